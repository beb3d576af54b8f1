import csv
import importlib.util
import multiprocessing
import pickle
import signal
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from specklesim import InputError, Patches, Scene, SpecklesimWarning, load_scene, render
from tests.support import COMMAND, ROOT, agrees, data_file, plain_scene, read, run, same, save, textured, tree

TRAINING = ROOT / "scenes" / "training.toml"


def fields(**mosaic):
    return Scene(mosaic=mosaic, regions={name: {"mean": 1} for name in "abc"})


def test_a_mosaics_shares_field_size_and_roads():
    scene = fields(field_size=20, weights={"a": 3}, roads="c", road_width=2)
    maps = [render(scene, (10**5 * seed, 0, 500, 500), seed).labels for seed in range(9)]
    shares = [(labels == 1).sum() / (labels != 3).sum() for labels in maps]
    assert agrees(shares, 0.75)
    assert not agrees(shares, 0.67)
    # Districts of side 100 have about 2/100 of border to a pixel of area.
    assert np.mean([(labels == 3).mean() for labels in maps]) == pytest.approx(2 * 2 / 100, rel=0.08)
    borders = [
        (np.diff(render(fields(field_size=size), (0, 0, 900, 900)).labels) != 0).mean() for size in (10, 20)
    ]
    assert borders[0] / borders[1] == pytest.approx(2, rel=0.1)


@given(st.integers(0, 300), st.integers(0, 300), st.floats(2, 70), st.sampled_from([None, "c"]))
def test_any_window_of_a_mosaic_is_the_same_map(col, row, size, roads):
    scene = fields(field_size=size, roads=roads)
    whole = render(scene, (9000, 700, 400, 400)).labels
    for width in (1, 90):
        assert same(
            render(scene, (9000 + col, 700 + row, width, 99)).labels, whole[row : row + 99, col : col + width]
        )


def test_ranges_follow_their_laws_and_shape_the_sample():
    region = textured({"log_uniform": [1, 9]}, length={"uniform": ["20 m", "60 m"]}, mean={"uniform": [1, 2]})
    patches = Patches(plain_scene(region, 8, {"choice": [1, 4]}, grid={"pixel_size": 10}), size=16, count=400)
    drawn = {
        key: [sample["params"][key] for sample in samples]
        for samples in [list(patches)]
        for key in samples[0]["params"]
    }
    shapes = drawn["regions.a.texture.shape"]
    assert (
        stats.kstest(shapes, stats.loguniform(1, 9).cdf).pvalue
        > 0.01
        > stats.kstest(shapes, stats.uniform(1, 8).cdf).pvalue
    )
    assert stats.kstest(drawn["regions.a.mean"], stats.uniform(1, 1).cdf).pvalue > 0.01
    assert stats.binomtest(drawn["speckle.looks"].count(4), 400).pvalue > 0.01
    assert abs(np.corrcoef(shapes, drawn["regions.a.mean"])[0, 1]) < 0.2
    scene = patches.scene(7)
    assert scene.regions["a"].correlation.length == drawn["regions.a.correlation.length"][7]
    assert same(render(scene).observed, patches[7]["observed"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"looks": {"uniform": [0.1, 2]}}, r"speckle\.looks: must be from 0\.5"),
        ({"looks": {"choice": [1, 0, 2]}}, r"speckle\.looks: must be from 0\.5"),
        ({"looks": {"uniform": [4, 2]}}, "lower end first"),
        ({"looks": {"uniform": [1, 5, 4]}}, "decimal comma"),
        ({"side": {"choice": [8, 9]}}, "cannot be a range"),
        ({"region": textured({"uniform": [1, 2]}, method="reduction")}, "twice the shape"),
        ({"mosaic": {"roads": "b"}}, "must name a region"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        plain_scene(**keys)


def test_a_sample_depends_only_on_scene_seed_and_index():
    few, many = (
        Patches(TRAINING, 48, 20),
        pickle.loads(pickle.dumps(Patches(load_scene(TRAINING), 48, 10**12, second_draw=True))),
    )
    assert len(few) == 20
    assert same(few[-1]["observed"], many[np.int64(19)]["observed"])
    assert few[19]["params"] == many[19]["params"]
    assert same(Patches(TRAINING, 48, split="test")[1]["observed"], few[19]["observed"])
    assert not same(Patches(TRAINING, 48, seed=1)[19]["labels"], few[19]["labels"])
    ratios = [
        [each[name] / each["sigma"] - 1 for name in ("observed", "observed2")]
        for each in map(many.__getitem__, range(30))
    ]
    assert agrees([(a * b).mean() for a, b in ratios], 0)
    assert agrees([(a * b).mean() for (a, _), (b, _) in pairwise(ratios)], 0)
    with pytest.raises(IndexError):
        few[20]


@pytest.mark.parametrize("side", [40, 100, 300])
def test_splits_share_no_pixel_of_a_label_image(side):
    scene = Scene(
        grid={"labels": save("l.tif", np.arange(side**2, dtype="int32").reshape(side, side))},
        regions={"a": {"mean": 1}},
    )
    seen = [
        set(np.ravel([each["labels"] for each in Patches(scene, 16, 60, split=split)]))
        for split in ("train", "validation", "test")
    ]
    assert all(seen)
    assert sum(map(len, seen)) == len(set.union(*seen))
    with pytest.warns(SpecklesimWarning, match="share its layout"):
        Patches(scene, side)


def test_patches_avoid_nodata():
    scene = Scene(grid={"labels": data_file("worldcover_2021_N00E006.tif")}, regions={"a": {"mean": 1}})
    assert all(np.isfinite(each["observed"]).mean() >= 0.5 for each in Patches(scene, 64, 20))


def _observed(index):
    return _PATCHES[index]["observed"]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.slow
def test_forked_and_spawned_workers(method):
    global _PATCHES
    labels = save("l.tif", np.random.default_rng(0).integers(0, 9, (300, 300), "uint8"), compress="deflate")
    _PATCHES = Patches(Scene(grid={"labels": labels}, regions={"a": textured({"uniform": [1, 3]})}), 32, 12)
    expected = list(_PATCHES)
    if importlib.util.find_spec("torch"):
        from torch.utils.data import DataLoader

        batches = list(DataLoader(_PATCHES, batch_size=6, num_workers=2, multiprocessing_context=method))
        assert same(batches[1]["observed"][0].numpy(), expected[6]["observed"])
    with multiprocessing.get_context(method).Pool(1) as pool:
        got = (
            pool.map(_observed, range(12))
            if method == "fork"
            else [each["observed"] for each in pool.map(_PATCHES.__getitem__, range(12))]
        )
    assert same(np.array(got), np.array([each["observed"] for each in expected]))


def test_pytorch_is_not_imported():
    code = f"import sys, specklesim; specklesim.Patches({str(TRAINING)!r}, 8)[0]; assert 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", ["geotiff", "zarr"])
@pytest.mark.slow
def test_a_killed_dataset_resumes_to_the_same_files(kind):
    zarr = pytest.importorskip("zarr") if kind == "zarr" else None
    arguments = [
        "dataset",
        str(TRAINING),
        "--count",
        "120",
        "--size",
        "16",
        "--format",
        kind,
        "--second-draw",
        "-o",
    ]
    with subprocess.Popen([*COMMAND, *arguments, "a", "--threads", "1"], stderr=subprocess.DEVNULL) as child:
        while child.poll() is None and len(list(Path("a").rglob("*"))) < 60:
            time.sleep(0.01)
        child.send_signal(signal.SIGKILL)
    assert not Path("a/manifest.csv").exists()
    run(*arguments, "a")
    run(*arguments, "b", "--count", 70)
    run(*arguments, "b")
    assert tree("a") == tree("b")
    sample = Patches(TRAINING, 16, second_draw=True)[118]
    with open("a/manifest.csv") as file:
        row = list(csv.DictReader(file))[118]
    assert row["split"] == "validation"
    assert float(row["mosaic.field_size"]) == sample["params"]["mosaic.field_size"]
    stored = (
        zarr.open("a/dataset.zarr")["observed2"][118] if zarr else read("a/validation/00000118-observed2.tif")
    )
    assert same(stored, sample["observed2"])


def test_a_changed_scene_is_not_mixed_in():
    Path("s.toml").write_text(TRAINING.read_text())
    run("dataset", "s.toml", "--count", 3, "--size", 16)
    before = tree("s-dataset")
    Path("s.toml").write_text("# a comment changes nothing\n" + TRAINING.read_text())
    run("dataset", "s.toml", "--count", 3, "--size", 16)
    Path("s.toml").write_text(TRAINING.read_text().replace("[1, 2, 4.4]", "[1, 2, 5]"))
    assert "another scene" in run("dataset", "s.toml", "--count", 3, "--size", 16, status=2).stderr
    assert tree("s-dataset") == before
