import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ks_2samp

from specklesim import (
    InputError,
    Scene,
    SpecklesimWarning,
    fit,
    load_scene,
    open_image,
    render,
    stats,
    write_render,
)
from specklesim.base.blocks import Box
from specklesim.fitting.comparison import compare_region
from specklesim.fitting.inputs import Intensities
from specklesim.fitting.regions import FittedRegion
from specklesim.fitting.segmentation import segment
from specklesim.raster.reading.reader import Raster
from tests.support import (
    agrees,
    data_file,
    lag_correlation,
    plain_scene,
    read,
    run,
    same,
    save,
    speckle,
    textured,
)


def assert_recovered(found, wanted):
    assert found.level == pytest.approx(wanted.level, rel=0.05)
    assert (found.texture.law, found.correlation.model) == (wanted.texture.law, wanted.correlation.model)
    assert found.texture.parameters == pytest.approx(wanted.texture.parameters, rel=0.15)
    assert found.correlation.lengths(2) == pytest.approx(wanted.correlation.lengths(2), rel=0.15)


@pytest.mark.parametrize(
    ("speckle", "region"),
    [
        ({"looks": 2.5}, textured(8, "exponential", 16, mean=1e-3)),
        ({"looks": 4.4, "sensor": "sentinel1-iw-grd"}, textured(1, "gaussian", 3, mean=500)),
        (
            {"looks": 1, "sensor": "sentinel1-iw-slc"},
            {**textured(length={"x": 10, "y": 4}), "texture": {"law": "inverse-gamma", "shape": 4}},
        ),
    ],
)
def test_our_own_renders_are_recovered(speckle, region):
    scene = plain_scene(region, 1024, speckle=speckle)
    fitted = fit(render(scene).observed, "twin.toml")
    (found,) = fitted.regions.values()
    assert_recovered(found, scene.regions["a"])
    assert fitted.speckle.looks == pytest.approx(speckle["looks"], rel=0.05)
    assert not fitted.targets
    ours, theirs = fitted.speckle.response, scene.speckle.response
    assert ours is theirs is None or all(
        abs(ours.correlation(*lag) - theirs.correlation(*lag)) < 0.03 for lag in ((1, 0), (0, 1))
    )


def test_regions_targets_and_nodata_in_a_db_file():
    regions = {
        "a": {"label": 0, "mean_db": -20},
        "b": {"label": 1, **textured(), "texture": {"law": "lognormal", "log_variance": 0.3}},
    }
    shapes = [
        {"type": "rectangle", "label": label, "corner": [x, 0], "size": [900, 512]}
        for label, x in ((1, 300), (2, 850))
    ]
    targets = [{"position": [100.5, 200.5], "power_db": 30}]
    grid = {"width": 900, "height": 512, "nodata": 2, "crs": "EPSG:32633", "pixel_size": 10}
    scene = Scene(
        grid=grid,
        speckle={"looks": 3},
        output={"quantity": "db"},
        regions=regions,
        shapes=shapes,
        targets=targets,
    )
    write_render(scene, "r")
    assert "class_1" in run("fit", "r/observed.tif", "--labels", "r/labels.tif", "-o", "out/twin.toml").stdout
    fitted = load_scene("out/twin.toml")
    assert fitted.regions["class_0"].texture is None
    assert fitted.regions["class_0"].mean_db == pytest.approx(-20, abs=0.1)
    assert_recovered(fitted.regions["class_1"], scene.regions["b"])
    assert [(*each.position, each.power_db) for each in fitted.targets] == [
        pytest.approx((100.5, 200.5, 30), abs=0.2)
    ]
    twin = render(fitted)
    assert same(np.isnan(twin.observed), np.isnan(read("r/observed.tif")))
    assert twin.crs.to_epsg() == 32633
    assert Path("out/twin-fit.png").exists()


@pytest.mark.slow
def test_white_texture_needs_the_looks():
    image = render(plain_scene({"mean": 1, "texture": {"law": "gamma", "shape": 2}}, 400)).observed
    assert "--looks" in run("fit", save("i.tif", image), status=2).stderr
    assert not Path("scene.toml").exists()
    (found,) = fit("i.tif", "scene.toml", looks=3).regions.values()
    assert found.texture.parameters["shape"] == pytest.approx(2, rel=0.15)
    assert found.correlation is None


def test_segmenting_separates_levels_but_not_a_rough_texture():
    shapes = [{"type": "ellipse", "label": 1, "center": [300, 300], "size": [400, 300]}]
    regions = {"a": {"label": 0, **textured(3)}, "b": {"label": 1, **textured(3, mean=6)}}
    image = render(Scene(grid={"width": 600, "height": 600}, regions=regions, shapes=shapes))

    def labels(values):
        raster = Raster(save("i.tif", values))
        return segment(Intensities(open_image(raster.path).first).read, raster.box)[0](raster.box)

    image.observed[:20], image.observed[99, 99] = 0, 0
    found = labels(image.observed)
    assert (found[20:] == image.labels[20:] + 1).mean() > 0.98
    assert not found[:20].any()
    assert found[99, 99]
    for seed, model in enumerate(("gaussian", "exponential") * 3):
        assert (labels(render(plain_scene(textured(1, model, 16), 1024, 1), seed=seed).observed) == 1).all()


@pytest.mark.slow
def test_a_large_image_is_sampled_and_its_points_become_a_density(monkeypatch):
    monkeypatch.setattr("specklesim.raster.reading.reader.MAX_TILES", 6)
    write_render(plain_scene({"mean": 1, "targets": {"density": 4e-4, "power_db": 30}}, 5000), "r")
    tracemalloc.start()
    (found,) = fit("r/observed.tif", "twin.toml", "r/labels.tif").regions.values()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6
    assert (found.targets.density, found.targets.power_db) == pytest.approx((4e-4, 30), rel=0.15)


@pytest.mark.slow
def test_a_twin_of_sentinel_1():
    source = data_file("s1_iw_slc_vv.tif")
    real, twin = np.abs(read(source)).astype(float) ** 2, render(fit(source, "twin.toml")).observed

    def near(image):
        rho = stats.autocorrelation(np.log(np.where(image > 0, image, np.nan)), 8)
        return np.r_[rho[8, 9:], rho[9:, 8]]

    for rows in (np.s_[:250], np.s_[420:]):
        assert abs(10 * np.log10(twin[rows].mean() / real[rows].mean())) < 0.5
        assert ks_2samp(twin[rows].ravel(), real[rows].ravel()).statistic < 0.04
        assert np.abs(near(twin[rows]) - near(real[rows])).max() < 0.05


def test_a_region_can_have_its_own_response():
    own = {"x": {"bandwidth": 1}, "y": {"bandwidth": 0.3, "hamming": 0.6}}
    keys = {
        "grid": {"width": 800, "height": 800},
        "regions": {"a": {"label": 0, "mean": 1}, "b": {"label": 1, "mean": 1, "response": own}},
        "shapes": [{"type": "rectangle", "label": 1, "corner": [400, 0], "size": [400, 800]}],
    }
    scene = Scene(**keys, speckle={"sensor": "sentinel1-iw-slc"})
    image = render(scene).observed
    assert agrees(lag_correlation(image[:, :370], 1, 0), 0.386, 0.003)
    assert agrees(lag_correlation(image[:, 430:], 1, 0), 0)
    assert same(render(scene, (390, 5, 200, 30)).observed, image[5:35, 390:590])
    with pytest.raises(InputError, match="set response or sensor"):
        Scene(**keys)


@pytest.mark.parametrize(
    ("image", "labels", "words"),
    [
        (np.ones((99, 99)), None, "is constant"),
        (np.ones((9, 9)), None, "valid pixels that a fit needs"),
        (np.zeros((99, 99)), None, "no valid pixels"),
        (-np.ones((99, 99)), None, "Is it in dB"),
        (np.ones((99, 99)), np.ones((9, 99), int), "same ground"),
    ],
)
def test_bad_input(image, labels, words):
    with pytest.raises(InputError, match=words):
        fit(image, "twin.toml", labels)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_class_that_the_tiles_miss_has_its_own_mean(monkeypatch):
    monkeypatch.setattr("specklesim.fitting.fit_image.sample_boxes", lambda *_: [Box(0, 0, 96, 96)])
    labels = np.ones((96, 400), "uint8")
    labels[:, 200:] = 3
    labels[40:60, 380:] = 2
    image = speckle(np.array([0, 0.01, 1, 0.1])[labels])
    image[:, 150:200] *= 3  # the class that the tile does see is brighter elsewhere
    twin = fit(image, "twin.toml", labels, looks=4)
    for region in twin.regions.values():
        assert region.level == pytest.approx(image[labels == region.label].mean(), rel=0.003)


@pytest.mark.slow
def test_a_poor_twin_is_called_so():
    squares = np.indices((96, 96)).sum(axis=0) // 3 % 2
    with pytest.warns(SpecklesimWarning, match=r"twin of .* is poor: class_1 misses.*Check --quantity"):
        fit(speckle(np.where(squares, 1, 0.01)), "twin.toml", np.ones((96, 96), "uint8"), looks=4)


def test_the_comparison_with_a_twin_gives_the_difference_of_means_and_the_ks_distance():
    image, twin = np.random.default_rng(0).exponential(size=(2, 300, 300)).astype(np.float32)
    everywhere = [np.ones(image.shape, bool)]
    region = FittedRegion("a", 1, everywhere, everywhere, everywhere, mean=1, to_whole_image=1)
    comparison = compare_region(region, [image], [2 * twin])
    # Exponential laws of means 1 and 2 lie furthest apart at 2 ln 2, by ¼. The tolerances are four standard errors.
    assert comparison.distance == pytest.approx(0.25, abs=0.009)
    assert comparison.mean_db == pytest.approx(10 * np.log10(2), abs=0.08)
