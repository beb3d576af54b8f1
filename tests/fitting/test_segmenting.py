"""Classes that no deep valley of the histogram parts."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from specklesim import Scene, fit, open_image, render
from specklesim.base.blocks import Box
from specklesim.fitting.fit_image import fit_files
from specklesim.fitting.segmentation import segment
from tests.support import plain_scene, read, run, save, speckle, textured


def classes(image):
    box = Box.of_shape(image.shape)
    labels, _ = segment(lambda part: image[part.within(box)], box)
    return labels(box)


def blobs(width, seed, side=512):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), width, mode="wrap")
    return field / field.std()


def overlap(a, b):
    return (a & b).sum() / (a | b).sum()


@pytest.mark.parametrize(("share", "width"), [(0.04, 14), (0.1, 8), (0.3, 30), (0.7, 6)])
def test_floodwater_is_found_in_varied_land(share, width):
    heights = blobs(width, 1) + 0.2 * blobs(3, 2)
    water = heights < np.quantile(heights, share)
    db = np.where(water, -12 + blobs(10, 3), 2.5 * blobs(5, 4))
    np.save("mean.npy", 10 ** (db / 10))
    image = render(plain_scene({"mean": "mean.npy"}, 512, 4.4, {"sensor": "sentinel1-iw-grdh"})).observed
    found = classes(image)
    dark = [label for label in np.unique(found) if np.median(db[found == label]) < -10]
    assert overlap(np.isin(found, dark), water) > 0.6  # labels are in cells of 4 × 4, and shores are ragged


@pytest.mark.parametrize("slope", [0, 0.5])
def test_a_flat_valley_is_found_between_mountains_as_bright(slope):
    rows, cols = np.indices((512, 512)) - 256
    valley = np.abs(cols - slope * rows) < 60
    found = classes(speckle(np.where(valley, 1, np.exp(1.2 * blobs(4, 5))), looks=1))
    assert found.max() == 2
    assert overlap(found == found[256, 256], valley) > 0.8


@pytest.mark.parametrize("law", [{"law": "gamma", "shape": 1}, {"law": "lognormal", "log_variance": 1.5}])
def test_one_coarse_texture_stays_one_class(law):
    for seed in range(20):
        scene = plain_scene(
            {**textured(length=16, of="gaussian"), "texture": law}, 512, looks=[1, 4, 10][seed % 3]
        )
        assert classes(render(scene, seed=seed).observed).max() == 1


@pytest.mark.slow
def test_no_texture_is_invented_in_a_small_flat_image():
    mean = np.full((128, 128), 0.01)
    mean[64:] = 0.2
    for seed in (0, 1):
        twin = fit(speckle(mean, seed=seed), "twin.toml")
        assert [region.texture for region in twin.regions.values()] == [None, None]


@pytest.mark.slow
def test_a_faint_texture_is_still_found():
    (region,) = fit(render(plain_scene(textured(30), 192, 4)).observed, "twin.toml").regions.values()
    assert region.texture.parameters["shape"] == pytest.approx(30, rel=0.35)


def two_flat_classes():
    regions = {"a": {"mean_db": -10}, "b": {"mean_db": -20}}
    speckle = {"sensor": "sentinel1-iw-grdh"}
    return render(Scene(grid={"width": 256, "height": 256}, mosaic={}, speckle=speckle, regions=regions))


def test_a_clear_border_leaves_no_bright_ground_in_the_dark_class():
    image = two_flat_classes()
    is_bright = image.sigma > 0.05
    found = classes(image.observed)
    assert found.max() == 2
    assert is_bright[found == 1].mean() < 0.005  # whole cells would leave 2%
    assert overlap(found == 2, is_bright) > 0.95


def test_a_textured_class_takes_its_pixels_from_a_smooth_one_and_keeps_its_own_dark_patches():
    rough = {"texture": {"law": "gamma", "shape": 2}, "correlation": {"model": "gaussian", "length": 4}}
    scene = Scene(
        grid={"width": 384, "height": 384},
        speckle={"looks": 4},
        regions={"sea": {"label": 0, "mean_db": -30}, "land": {"label": 1, "mean_db": -10, **rough}},
        shapes=[{"type": "rectangle", "label": 1, "corner": [0, 0], "size": [194, 384]}],
    )
    found = classes(render(scene).observed)
    assert found.max() == 2
    assert (found[:, :186] == 2).all()
    assert (found[:, 192:194] == 2).mean() > 0.9  # half of a cell, which would go either way


@pytest.mark.slow
def test_two_flat_classes_get_their_levels_and_nothing_else():
    twin = fit(two_flat_classes().observed, "twin.toml")
    assert [each.mean_db for each in twin.regions.values()] == pytest.approx([-20, -10], abs=0.15)
    assert [each.texture for each in twin.regions.values()] == [None, None]
    assert [each.targets for each in twin.regions.values()] == [None, None]
    assert not twin.targets


@pytest.mark.slow
def test_the_printed_means_are_the_twins_and_the_levels_are_the_images():
    image = two_flat_classes().observed
    save("image.tif", image)
    printed = re.findall(r"class_\d +(\S+)", run("fit", "image.tif", "-o", "twin.toml").stdout)
    assert printed[:2] == ["-20.0", "-10.0"]
    fitted = fit_files(open_image("image.tif"), None, Path("twin.toml"), None, False, False, lambda *_: None)
    labels = read("twin-labels.tif")
    means = [image[labels == label].mean() for label in (1, 2)]
    assert list(fitted.levels.values()) == pytest.approx(means, rel=1e-3)
