import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats

from specklesim import InputError, Scene, benchmark, benchmark_real, fit, render, verify
from specklesim.fitting import structure
from tests.support import (
    ROOT,
    data_file,
    listing,
    placed,
    plain_scene,
    read,
    run,
    same,
    save,
    speckle,
    textured,
)

POINTS = [(60.3, 50.5, 30), (128.0, 127.9, 24), (200.5, 180.2, 36)]


@pytest.fixture(scope="module")
def farmland(tmp_path_factory):
    """A render with fields, fine texture and three points; and its twin."""
    regions = {
        "grass": textured(3, length=2, mean=0.1),
        "crops": textured(3, length=2, mean=0.5),
        "road": {"mean": 0.02},
    }
    scene = Scene(
        grid={"width": 256, "height": 256},
        mosaic={"field_size": 30, "roads": "road"},
        speckle={"sensor": "sentinel1-iw-slc"},
        output={"quantity": "complex"},
        regions=regions,
        targets=[{"position": [x, y], "power_db": power} for x, y, power in POINTS],
    )
    image = render(scene)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structure, "_BLOCK", 128)  # so that a point lies on the corner of four
        twin = fit(image.observed, tmp_path_factory.mktemp("twin") / "twin.toml", keep_structure=True)
    return image, twin


def fine_detail(image):
    logs = np.log(image)
    return logs - ndimage.gaussian_filter(logs, 2)


def test_the_ground_lies_where_it_did(farmland):
    image, twin = farmland
    smooth = [ndimage.gaussian_filter(np.log(each.expected), 2).ravel() for each in (image, render(twin))]
    assert np.corrcoef(smooth)[0, 1] > 0.9


def test_the_truth_is_as_rough_as_the_ground_and_not_as_smooth_as_the_estimate(farmland):
    image, twin = farmland
    wanted = fine_detail(image.expected).std()
    assert fine_detail(render(twin).expected).std() == pytest.approx(wanted, rel=0.12)
    (path,) = {region.mean.image for region in twin.regions.values()}
    assert fine_detail(read(path)).std() < 0.8 * wanted


def test_points_become_targets_and_leave_the_mean(farmland):
    _, twin = farmland
    found = sorted((*each.position, each.power_db) for each in twin.targets if each.power_db > 15)
    for ours, theirs in zip(found, POINTS, strict=True):
        assert ours[:2] == pytest.approx(theirs[:2], abs=0.2)
        assert ours[2] == pytest.approx(theirs[2], abs=1.2)
    assert len(twin.targets) < 10
    assert render(twin).sigma.max() < 30


def test_the_twin_verifies_and_keeps_the_mean_with_other_speckle(farmland):
    image, twin = farmland
    made = render(twin).observed
    assert verify(twin).passed
    clear = np.s_[:, :50]  # of the points, which would decide the mean
    assert made[clear].mean() == pytest.approx(image.expected[clear].mean(), rel=0.08)
    assert made.mean() == pytest.approx(image.expected.mean(), rel=0.04)
    assert twin.seed != 0


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [{"looks": 1}, {"looks": 4.4, "sensor": "sentinel1-iw-grdh"}])
def test_the_truth_holds_none_of_the_images_own_speckle(sensor):
    image = render(plain_scene(speckle=sensor, side=192)).observed
    twin = fit(image, "twin.toml", looks=sensor["looks"], keep_structure=True)
    truth = render(twin).sigma
    assert not twin.targets
    assert np.log(truth).var() < 0.01 * np.log(image).var()
    assert fine_detail(truth).var() < 0.001 * fine_detail(image).var()


def test_the_command_keeps_georeferencing_gaps_and_labels_and_spares_a_users_file():
    mean = np.where(np.indices((100, 140))[1] < 70, 0.02, 0.3)
    image = 10 * np.log10(speckle(mean))
    image[:10] = -9999
    save("image.tif", image, nodata=-9999, **placed())
    save("labels.tif", (mean > 0.1).astype("uint8"), **placed())
    command = [
        "fit",
        "image.tif",
        "--labels",
        "labels.tif",
        "--quantity",
        "db",
        "--looks",
        4,
        "--keep-structure",
    ]
    for _ in range(2):  # its own files are replaced
        assert "twin-mean.tif" in run(*command, "-o", "out/twin.toml").stdout
    assert listing("out") == [
        "twin-fit.png",
        "twin-mean.tif",
        "twin.toml",
    ]
    twin = render("out/twin.toml")
    assert same(np.isnan(twin.observed), image == -9999)
    assert twin.crs.to_epsg() == 32633
    assert np.median(np.abs(twin.sigma / mean - 1)[10:]) < 0.05

    mine = Path(save("other-mean.tif", mean)).read_bytes()
    with pytest.raises(InputError, match="other-mean"):
        fit("image.tif", "other.toml", quantity="db", keep_structure=True)
    assert Path("other-mean.tif").read_bytes() == mine


@pytest.mark.slow
def test_negative_pixels_leave_a_positive_mean():
    image = speckle(np.where(np.indices((96, 192))[1] < 48, 0.0105, 1)) - 0.01
    with pytest.warns(UserWarning):
        twin = fit(image, "twin.toml", looks=4, keep_structure=True)
    assert read("twin-mean.tif").min() > 0
    assert np.isfinite(render(twin).observed).all()


@pytest.mark.slow
def test_a_twin_of_sentinel_1_passes_for_real_and_ranks_filters_alike():
    pytest.importorskip("sklearn")
    accuracy = runpy.run_path(str(ROOT / "benchmarks" / "classifier.py"))["accuracy"]
    source = data_file("s1_iw_slc_vv.tif")
    real = np.abs(read(source).astype(complex)) ** 2
    twin = render(fit(source, "twin.toml", keep_structure=True)).observed
    land = np.s_[:256, 300:1324]
    assert accuracy(real[land], twin[land]) <= 0.65
    assert accuracy(real[430:], twin[430:]) <= 0.70
    assert accuracy(real[land], ndimage.gaussian_filter(twin[land], 0.4)) > 0.9

    on_real = benchmark_real(source, window=(300, 0, 1024, 256)).leaderboard
    on_twin = benchmark(fit(read(source)[land], "land.toml", keep_structure=True), runs=1).leaderboard
    scores = {each.filter: each.rank for each in on_twin}
    assert (
        stats.spearmanr([each.rank for each in on_real], [scores[each.filter] for each in on_real])[0] >= 0.85
    )
