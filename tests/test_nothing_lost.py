"""Every command deletes or replaces only the exact files that it wrote, and never an input."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import specklesim
from specklesim.base import staging
from specklesim.output.preview import PreviewSink
from tests.support import ROOT, listing, placed, read, run, same, save, speckle, tree

RELEASE = ROOT / "tests" / "stored" / "0.2.0"
PLAIN = "grid = { width = 20, height = 20 }\nregions.a.mean = 1"
MATRICES = f"""{PLAIN}
speckle = {{ looks = 4, polarizations = "quad", dates = 2 }}
output.quantity = "covariance"
"""
PLAIN_FILES = ["labels.tif", "observed.tif", "preview.png", "recipe.toml", "sigma.tif"]


@pytest.fixture(autouse=True)
def scenes(in_own_folder):
    Path("plain.toml").write_text(PLAIN)
    Path("noisy.toml").write_text(f"{PLAIN}\nspeckle.noise_floor_db = -3")
    Path("matrices.toml").write_text(MATRICES)


def plant(path, content=b"mine"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)


def edit_a_pixel(path):
    """Its size and its tags stay as they are."""
    with rasterio.open(path, "r+") as dataset:
        dataset.write(dataset.read(1) + 1, 1)


def refused(*arguments, words):
    before = tree(".")
    assert words in run(*arguments, status=2).stderr
    assert tree(".") == before


pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.parametrize("by", ["this release", "0.2.0"])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("vrt", ["observed-tiles/notes.txt", "observed-tiles/9_9.tif", "sigma-tiles/mine/0_0.tif"]),
        ("zarr", ["render.zarr/notes.txt", "render.zarr/filtered/zarr.json", "render.zarr/observed/c/mine"]),
        ("polsarpro", ["20240101/notes.txt", "20240101/C3/T11.bin", "20240113/T3/T11.bin", "C2/C11.bin"]),
    ],
)
def test_what_a_user_saved_among_a_renders_files_stays(kind, names, by):
    if by == "0.2.0":
        shutil.copytree(RELEASE / f"render-{kind}", "s")
    else:
        run("render", "matrices.toml", "-o", "s", "--format", kind)
    # These copies carry our mark, and have names like those of a render's files.
    copy = (RELEASE / "render-geotiff/observed.tif").read_bytes()
    mine = dict.fromkeys([*names, "observed_20240101.tif", "input-7.tif", "targets.csv"], copy)
    for name, content in mine.items():
        plant(f"s/{name}", content)
    run("render", "matrices.toml", "-o", "s", "--format", kind, "--seed", 1)
    assert mine.items() <= tree("s").items()
    run("render", "plain.toml", "-o", "s")
    assert tree("s").keys() == {*mine, *PLAIN_FILES, ".specklesim-render"}


@pytest.mark.parametrize("by", ["this release", "0.2.0"])
def test_filtered_images_inside_a_render_stay(by):
    if by == "0.2.0":
        shutil.copytree(RELEASE / "render-polsarpro", "s")
    else:
        run("render", "matrices.toml", "-o", "s", "--format", "polsarpro")
    for target in ("s/20240101/C3_lee", "s/20240101/C2", "s/expected.tif"):
        run("despeckle", "s/20240101/C3", target, "--filter", "refined-lee")
    filtered = {name: data for name, data in tree("s").items() if "C3_lee" in name or "C2/" in name}
    filtered["expected.tif"] = tree("s")["expected.tif"]
    assert len(filtered) > 30
    run("render", "matrices.toml", "-o", "s", "--format", "polsarpro", "--seed", 1)
    assert filtered.items() <= tree("s").items()


@pytest.mark.parametrize("name", ["observed.tif", "labels.tif", "recipe.toml"])
def test_a_renders_file_that_was_edited_is_not_replaced(name):
    run("render", "plain.toml", "-o", "s")
    path = Path("s", name)
    if name.endswith(".tif"):
        edit_a_pixel(path)
    else:
        path.write_text(path.read_text().replace("seed = 0", "seed = 5"))
    refused("render", "plain.toml", "-o", "s", words=f"{path} has changed since")


def test_an_edited_file_that_is_not_in_the_way_stays_with_a_warning():
    run("render", "noisy.toml", "-o", "s")
    edit_a_pixel("s/expected.tif")
    edited = tree("s")["expected.tif"]
    assert "expected.tif has changed" in run("render", "plain.toml", "-o", "s").stderr
    assert tree("s")["expected.tif"] == edited


def test_a_copied_render_is_replaced_and_so_is_one_that_lost_its_record():
    run("render", "noisy.toml", "-o", "s", "--format", "vrt")
    shutil.copytree("s", "copy", copy_function=shutil.copyfile)
    Path("s/.specklesim-render").unlink()
    for folder in ("s", "copy"):
        run("render", "plain.toml", "-o", folder)
        assert listing(folder) == PLAIN_FILES


def test_copies_of_our_files_are_the_users_where_no_render_is():
    for name in ("render-polsarpro/20240101", "render-zarr/render.zarr"):
        shutil.copytree(RELEASE / name, Path("s", Path(name).name))
    shutil.copy(RELEASE / "render-geotiff/expected.tif", "s")
    copies = tree("s")
    run("render", "plain.toml", "-o", "s")
    assert copies.items() <= tree("s").items()


def test_an_earlier_releases_render_over_one_of_ours_is_replaced():
    run("render", "plain.toml", "-o", "s")
    shutil.copytree(RELEASE / "render-geotiff", "s", dirs_exist_ok=True)
    run("render", "plain.toml", "-o", "s")
    assert listing("s") == PLAIN_FILES


def test_files_too_large_to_sum_are_known_by_their_time(monkeypatch):
    monkeypatch.setattr(staging, "_SUMMED_BYTES", 0)
    run("render", "plain.toml", "-o", "s")
    run("render", "plain.toml", "-o", "s")
    edit_a_pixel("s/sigma.tif")
    refused("render", "plain.toml", "-o", "s", words="sigma.tif has changed")


def while_rendering(monkeypatch, action):
    """Do something once, after the next render has checked its folder and before it moves its files in."""
    finish = PreviewSink.finish

    def interrupted(*arguments):
        monkeypatch.setattr(PreviewSink, "finish", finish)
        action()
        finish(*arguments)

    monkeypatch.setattr(PreviewSink, "finish", interrupted)


@pytest.mark.parametrize("kind", ["geotiff", "vrt"])
def test_the_later_of_two_runs_leaves_nothing_of_the_earlier(monkeypatch, kind):
    while_rendering(monkeypatch, lambda: specklesim.write_render("noisy.toml", "s"))
    specklesim.write_render("plain.toml", "s", format=kind)
    specklesim.write_render("plain.toml", "alone", format=kind)
    assert tree("s") == tree("alone")


@pytest.mark.parametrize(("kind", "name"), [("geotiff", "sigma.tif"), ("vrt", "sigma-tiles/0_0.tif")])
def test_a_file_that_is_saved_during_a_render_stays(monkeypatch, kind, name):
    while_rendering(monkeypatch, lambda: plant(f"s/{name}"))
    assert "not written by" in run("render", "plain.toml", "-o", "s", "--format", kind, status=2).stderr
    assert {key: data for key, data in tree("s").items() if not key.startswith(".")} == {name: b"mine"}


def test_no_link_is_written_through_and_no_record_leads_out_of_its_folder():
    run("render", "plain.toml", "-o", "s", "--format", "vrt")
    shutil.move("s/sigma-tiles", "elsewhere")
    Path("s/sigma-tiles").symlink_to(Path("elsewhere").absolute())
    refused("render", "plain.toml", "-o", "s", "--format", "vrt", words="s/sigma-tiles was not written")
    record = json.loads(Path("s/.specklesim-render").read_text())
    for name in ("../elsewhere/0_0.tif", os.path.abspath("elsewhere/0_0.tif")):
        record[name] = record["sigma-tiles/0_0.tif"]
    Path("s/.specklesim-render").write_text(json.dumps(record))
    run("render", "plain.toml", "-o", "s")
    assert Path("elsewhere/0_0.tif").exists()


@pytest.fixture
def fit():
    save("image.tif", speckle(shape=(64, 64)))
    return ("fit", "image.tif", "--looks", 4, "-o")


@pytest.mark.slow
def test_fit_replaces_an_untouched_twin_alone(fit):
    run(*fit, "twin.toml")
    run(*fit, "twin.toml")
    twin = Path("twin.toml")
    twin.write_text(twin.read_text().replace("looks = 4", "looks = 5"))
    refused(*fit, twin, words="--force")
    with pytest.raises(specklesim.InputError, match="has changed"):
        specklesim.fit("image.tif", twin, looks=4)
    run(*fit, twin, "--force")
    assert specklesim.load_scene(twin).speckle.looks == 4
    edit_a_pixel("twin-labels.tif")
    refused(*fit, twin, "--force", words="twin-labels.tif has changed")
    run("render", "plain.toml", "-o", "s")
    refused(*fit, "s/recipe.toml", words="--force")
    refused(*fit, "image.tif", "--force", words="is an input")


@pytest.mark.slow
def test_an_earlier_releases_twin_is_replaced_unless_it_is_newer_than_its_picture(fit):
    shutil.copytree(RELEASE / "twin", "old")
    for name, seconds in {"twin-labels.tif": 1, "twin-fit.png": 2, "twin.toml": 3}.items():
        os.utime(f"old/{name}", (seconds, seconds))
    refused(*fit, "old/twin.toml", words="--force")
    os.utime("old/twin.toml", (1, 1))
    run(*fit, "old/twin.toml")
    assert specklesim.__version__ in Path("old/twin.toml").read_text()


def test_verify_writes_over_nothing_but_its_own_figure():
    run("render", "plain.toml", "-o", "s")
    run("despeckle", "s/observed.tif", "filtered.tif", "--filter", "boxcar")
    verify = ("verify", "s/recipe.toml", "--render", "s", "-o")
    for name in PLAIN_FILES:
        refused(*verify, f"s/{name}", words="is an input")
    refused(*verify, "filtered.tif", words="would be replaced")
    for name in ("s/observed.tif", "s/preview.png"):
        refused("verify", "plain.toml", "-o", name, words="would be replaced")
    for _ in range(2):
        run(*verify, "s/check.png")


def test_despeckle_replaces_its_own_output_or_needs_force():
    run("render", "plain.toml", "-o", "s")
    save("theirs.tif", speckle(), **placed())
    Path("empty.tif").touch()
    despeckle = ("despeckle", "s/observed.tif", "--filter", "boxcar")
    for name in ("theirs.tif", "s/sigma.tif"):
        refused(*despeckle, name, words="--force")
    refused(*despeckle, "s/observed.tif", "--force", words="is an input")
    for arguments in (["empty.tif"], ["theirs.tif", "--force"], ["theirs.tif"]):
        run(*despeckle, *arguments)
    assert same(read("theirs.tif"), read("empty.tif"))


@pytest.mark.parametrize("by", ["this release", "0.2.0"])
def test_a_filtered_folder_is_replaced_around_the_users_files(by):
    source = RELEASE / "render-polsarpro/20240113/C3"
    if by == "0.2.0":
        shutil.copytree(RELEASE / "filtered/C3_lee", "out")
    else:
        run("despeckle", source, "out", "--filter", "refined-lee")
    plant("out/T11.bin")
    run("despeckle", source, "out", "--filter", "boxcar")
    run("despeckle", source, "fresh", "--filter", "boxcar")
    assert tree("out") == tree("fresh") | {"T11.bin": b"mine"}
    shutil.copytree(source, "rendered")
    refused("despeckle", source, "rendered", "--filter", "boxcar", words="would be replaced")


@pytest.mark.parametrize("name", ["heights.npy", "heights.tif"])
def test_surface_replaces_its_own_output_or_needs_force(name):
    surface = ("surface", "--size", 40, 40, "--length", 6, "-o", name)
    run(*surface)
    Path(".specklesim-surface").unlink()  # as in earlier releases
    run(*surface)
    run(*surface)
    plant(name)
    refused(*surface, words="--force")
    run(*surface, "--force")


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["dataset", "plain.toml", "--count", 1, "--size", 8], "manifest.csv"),
        (["benchmark", "plain.toml", "--filter", "boxcar", "--runs", 1], "results.csv"),
        (["probe", "--sweep", 4e8, 5e8, 2], "dipole.csv"),
    ],
)
def test_a_table_that_was_edited_is_not_replaced(arguments, name):
    for _ in range(2):
        run(*arguments, "-o", "out")
    with Path("out", name).open("a") as file:
        file.write("my own row\n")
    refused(*arguments, "-o", "out", words=f"{name} has changed")


def test_an_earlier_releases_benchmark_is_replaced():
    shutil.copytree(RELEASE / "benchmark", "out")
    specklesim.benchmark("plain.toml", "boxcar", runs=1, output="out")
    assert specklesim.__version__ in Path("out/results.json").read_text()


def test_a_dataset_mends_a_sample_without_touching_its_other_layers():
    dataset = ("dataset", "plain.toml", "--count", 1, "--size", 8, "-o", "out")
    run(*dataset)
    edit_a_pixel("out/train/00000000-labels.tif")
    before = tree("out")
    Path("out/train/00000000-sigma.tif").unlink()
    run(*dataset)
    assert tree("out") == before
    assert np.all(read("out/train/00000000-labels.tif") == 1)
