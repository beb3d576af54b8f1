"""`verify` on a stored render: each layer and date is set against the scene."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from specklesim import Scene, render, verify, write_render
from specklesim.raster.gdal import open_dataset
from tests.support import failed, placed, plain_scene, run, textured

SENSOR = {"sensor": "sentinel1-iw3-slc"}
SCATTERED = {"mean": 1, "targets": {"density": 1e-3, "power_db": 25}}


def two_regions(split=128, speckle=None, **keys):
    return Scene(
        grid={"width": 256, "height": 256, "crs": "EPSG:32633", "origin": [5e5, 4e6], "pixel_size": 10},
        speckle=speckle or {},
        regions={"a": {"label": 0, **textured(length=2)}, "b": {"label": 1, "mean": 0.1}},
        shapes=[{"type": "rectangle", "label": 1, "corner": [split, 0], "size": [256, 256]}],
        **keys,
    )


@pytest.mark.parametrize(("right", "wrong"), [(-25, 0), (0, -25), (-20, None), (None, -20)])
def test_a_wrong_noise_floor(right, wrong):
    def scene(floor):
        return plain_scene({"mean": 0.05}, speckle={"noise_floor_db": floor} if floor is not None else {})

    assert verify(scene(right), render(scene(right))).passed
    assert "expected" in failed(verify(scene(right), render(scene(wrong))))
    # The right truth beside the wrong image.
    mixed = replace(render(scene(right)), observed=render(scene(wrong)).observed)
    assert "mean of the return" in failed(verify(scene(right), mixed))


@pytest.mark.parametrize("speckle", [{}, SENSOR])
def test_every_date_and_their_independence(speckle):
    scene = plain_scene(textured(), looks=1, speckle={"dates": 4, **speckle})
    image = render(scene)
    assert verify(scene, image).passed

    def with_last(values):
        return verify(scene, replace(image, observed=np.array([*image.observed[:3], values])))

    result = with_last(1.2 * image.observed[3])
    check = next(each for each in result.regions[0].checks if each.name == "mean of the return")
    assert check.status == "mismatch"
    assert check.detail.startswith("date 4")
    assert "looks" in failed(with_last(image.expected))
    assert failed(with_last(image.observed[1])) == {"independence of dates"}
    tenth = np.arange(256) < 26
    assert failed(with_last(np.where(tenth, image.observed[0], image.observed[3]))) == {
        "independence of dates"
    }
    assert "dates" in failed(verify(scene, replace(image, observed=image.observed[:3])))


def test_wrong_labels_and_a_wrong_place():
    image = render(two_regions())
    assert failed(verify(two_regions(), replace(image, labels=1 - image.labels))) == {"labels"}
    assert "labels" in failed(verify(two_regions(), render(two_regions(129))))
    assert failed(verify(two_regions(), replace(image, transform=placed(500_010)["transform"]))) == {"place"}


@pytest.mark.parametrize("region", [{"mean": 1}, textured(length=3)], ids=["flat", "textured"])
@pytest.mark.parametrize("other", [{}, {"sensor": "sentinel1-iw1-slc"}], ids=["white", "another swath"])
def test_a_wrong_speckle_correlation(region, other):
    right, wrong = (plain_scene(region, looks=1, speckle=each) for each in (SENSOR, other))
    assert verify(right, render(right)).passed
    assert "speckle correlation" in failed(verify(right, render(wrong)))
    assert "speckle correlation" in failed(verify(wrong, render(right)))


def test_speckle_of_the_right_mean_and_looks_but_the_wrong_law():
    scene = plain_scene(textured(4), 512, looks=3)
    image = render(scene)
    width = np.sqrt(np.log(1 + 1 / 3))
    draws = stats.lognorm(width, scale=np.exp(-(width**2) / 2)).rvs(
        image.sigma.shape, np.random.default_rng(0)
    )
    assert "law of the return" in failed(verify(scene, replace(image, observed=image.sigma * draws)))
    (check,) = (each for each in verify(scene).regions[0].checks if each.name == "law of the return")
    assert check.status == "ok"
    assert check.low < check.measured < check.high


def test_targets():
    target = {"position": [100.5, 80.5], "power_db": 30}
    scene = plain_scene(SCATTERED, looks=1, speckle=SENSOR, targets=[target])
    image = render(scene)
    assert verify(scene, image).passed

    def against(region=SCATTERED, **keys):
        return failed(verify(scene, render(plain_scene(region, looks=1, speckle=SENSOR, **keys))))

    assert "placed targets" in against(targets=[target | {"power_db": 29}])
    assert "scattered targets" in against({"mean": 1}, targets=[target])
    unlit = render(plain_scene(looks=1, speckle=SENSOR)).observed
    assert "targets in the image" in failed(verify(scene, replace(image, observed=unlit)))


def test_complex_pixels_with_no_phase():
    scene = plain_scene(looks=1, output={"quantity": "complex"})
    image = render(scene)
    assert verify(scene, image).passed
    assert failed(verify(scene, replace(image, observed=np.abs(image.observed) + 0j))) == {"phase"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["geotiff", "cog", "vrt", "zarr"])
def test_a_right_render_passes_in_any_format_window_and_seed(kind):
    scene = two_regions(speckle={**SENSOR, "dates": 2, "noise_floor_db": -15}, output={"quantity": "db"})
    write_render(scene, "whole")
    window = (20, 10, 200, 230)
    run("render", "whole/recipe.toml", "-o", "out", "--format", kind, "--seed", 5, "--window", *window)
    run("verify", "out/recipe.toml", "--render", "out")
    assert verify(scene, "out", window=window).passed


@pytest.mark.parametrize(
    ("layer", "check"), [("labels", "labels"), ("expected", "expected"), ("sigma", "expected")]
)
def test_one_wrong_pixel_in_a_file_of_truth(layer, check):
    write_render(two_regions(speckle=SENSOR), "out")
    with open_dataset(Path(f"out/{layer}.tif"), "r+") as file:
        values = file.read()
        values[0, 50, 50] += 1
        file.write(values)
    assert check in failed(verify(two_regions(speckle=SENSOR), "out"))
