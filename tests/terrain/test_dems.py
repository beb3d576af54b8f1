"""DEMs as users have them."""

from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from scipy.ndimage import gaussian_filter

from specklesim import InputError, SpecklesimWarning, load_scene, render
from specklesim.raster.gdal import open_dataset
from tests.support import data_file, placed, plain_scene, polynomials, read, run, same, save, zipped
from tests.terrain.scenes import NORTH, THETA, dem, hilly, over

#: Whole metres, which every type holds alike.
HEIGHTS = (1000 + 800 * gaussian_filter(np.random.default_rng(0).normal(size=(64, 80)), 5)).round()
GRID = {"crs": "EPSG:32633", "origin": [499_600, NORTH], "pixel_size": 10, "width": 80, "height": 64}
VOID = np.s_[20:30, 30:45]


def with_voids_announced(scene):
    with pytest.warns(SpecklesimWarning, match="has voids under"):
        return render(scene)


def scaled():
    path = dem(((HEIGHTS - 500) * 4).astype("u2"))
    with open_dataset(path, "r+") as file:
        file.scales = [0.25]
        file.offsets = [500]
    return {"path": path}


def in_declared_feet():
    path = dem(HEIGHTS / 0.3048)
    with open_dataset(path, "r+") as file:
        file.units = ["US survey foot"]
    return {"path": path}


def south_up():
    place = Affine(10, 0, 499_600, 0, 10, NORTH - 640)
    return {"path": save("up.tif", HEIGHTS[::-1], crs="EPSG:32633", transform=place)}


def as_array():
    np.save("dem.npy", HEIGHTS)
    return {"path": "dem.npy"}


SAVED = {
    "int16": lambda: {"path": dem(HEIGHTS.astype("i2"), nodata=-32768)},
    "scaled": scaled,
    "declared feet": in_declared_feet,
    "centimetres": lambda: {"path": dem((HEIGHTS * 100).astype("i4")), "unit": "cm"},
    "south up": south_up,
    "zipped": lambda: {"path": zipped(dem(HEIGHTS))},
    "an array": as_array,
    "a band": lambda: {"path": save("two.tif", [0 * HEIGHTS, HEIGHTS], **placed(499_600)), "band": 2},
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_however_it_was_saved_it_gives_the_same_image(saved):
    clean = render(over(dem(HEIGHTS, name="clean.tif"), grid=GRID))
    assert clean.mask.any()
    image = render(over(**saved(), grid=GRID))
    assert image.incidence == pytest.approx(clean.incidence, abs=0.01)
    assert np.mean(np.isclose(image.sigma, clean.sigma, rtol=0.01, atol=0.001)) > 0.999


def with_void(value, dtype="f4", **options):
    east = 10 * np.arange(80)
    heights = np.tile(1000 + 0.2 * east, (64, 1)).astype(dtype)
    heights[VOID] = value
    return dem(heights, **options)


@pytest.mark.parametrize(
    "saved",
    [
        lambda: {"path": with_void(np.nan)},
        lambda: {"path": with_void(-np.inf)},
        lambda: {"path": with_void(-32768, "i2", nodata=-32768)},
        lambda: {"path": with_void(-9999), "nodata": -9999},
        lambda: {"path": with_void(np.finfo("f4").min), "nodata": -3.4028235e38},
    ],
)
def test_a_void_is_nodata_and_leaves_the_ground_beside_it_alone(saved):
    image = with_voids_announced(over(**saved()))
    is_void = np.zeros((64, 80), bool)
    is_void[VOID] = True
    for name in ("observed", "sigma", "incidence"):
        assert same(np.isnan(getattr(image, name)), is_void)
    assert image.sigma[~is_void] == pytest.approx(np.tan(THETA) / np.tan(THETA - np.arctan(0.2)), rel=2e-3)
    assert not image.mask.any()


def test_a_coarse_plane_stays_one_up_to_its_voids_and_its_edges():
    heights = np.tile(1000 + 0.2 * 40 * np.arange(20), (16, 1))
    heights[5:8, 7:11] = np.nan
    sigma = with_voids_announced(over(dem(heights, 40), grid=GRID)).sigma
    assert same(np.isnan(sigma), np.kron(np.isnan(heights), np.ones((4, 4), bool)))
    assert sigma[~np.isnan(sigma)] == pytest.approx(np.tan(THETA) / np.tan(THETA - np.arctan(0.2)), rel=2e-3)


def test_small_voids_in_a_fine_dem_dig_no_pits():
    heights = np.full((320, 400), 1000.0)
    heights[np.random.default_rng(1).random(heights.shape) < 0.1] = np.nan
    assert (render(over(dem(heights, 2), grid=GRID)).sigma == 1).all()


def test_voids_may_be_filled_as_a_sea_is():
    heights = np.full((64, 80), 5.0)
    heights[VOID] = np.nan
    assert (render(over(dem(heights), fill=5)).sigma == 1).all()


@pytest.mark.parametrize(("value", "dtype"), [(-32768, "i2"), (-9999, "f4"), (65535, "u2"), (-3.4e38, "f4")])
def test_undeclared_nodata_is_refused_with_its_value(value, dtype):
    with pytest.raises(InputError, match=r"terrain.dem: .*dem.tif holds .* write nodata = \S+ in") as error:
        render(over(with_void(value, dtype)))
    advised = float(str(error.value).partition("nodata = ")[2].split()[0])
    assert np.isnan(with_voids_announced(over("dem.tif", nodata=advised)).sigma[VOID]).all()


def test_zeros_deep_under_the_mountains_get_a_warning():
    with pytest.warns(SpecklesimWarning, match="holds zeros far under .* nodata = 0"):
        render(over(with_void(0)))


def test_a_dem_that_misses_the_grid_says_where_both_are():
    with pytest.raises(InputError, match=r"terrain.dem: .*dem.tif .*grid"):
        render(over(dem(HEIGHTS), grid=GRID | {"origin": [600_000, NORTH]}))


def test_a_dem_that_covers_a_part_of_the_grid_gets_a_warning():
    with pytest.warns(SpecklesimWarning, match="terrain.dem"):
        sigma = render(over(dem(HEIGHTS), grid=GRID | {"width": 100})).sigma
    assert np.isfinite(sigma[:, :80]).all()
    assert np.isnan(sigma[:, 80:]).all()


def test_a_mountain_outside_the_grid_casts_its_shadow_into_it():
    whole = render(over(dem(HEIGHTS), incidence=65))
    part = render(over("dem.tif", grid=GRID | {"origin": [499_900, NORTH], "width": 30}, incidence=65))
    assert whole.mask[:, 30].any()
    assert np.mean(part.mask == whole.mask[:, 30:60]) > 0.995


@pytest.mark.parametrize(
    ("terrain", "message"),
    [
        ({"incidence": 0.6}, "terrain.incidence: in degrees it must"),
        ({"incidence": [46, 30]}, r"write \[near, far\] as \[30, 46\]"),
        ({"heading": "acending"}, 'terrain.heading: .*"ascending"'),
        ({"geometry": "radar"}, "terrain.geometry"),
        ({"fill": 0}, "terrain.fill: it needs a dem"),
    ],
)
def test_mistakes_name_their_key(terrain, message):
    with pytest.raises(InputError, match=message):
        hilly(terrain=terrain)


def test_a_grid_that_cannot_have_slopes_is_refused():
    with pytest.raises(InputError, match=r"grid\.pixel_size: missing"):
        render(plain_scene(terrain={"incidence": 30}))
    labels = save("labels.tif", np.zeros((128, 128), "u1"), rpcs=polynomials())
    with pytest.raises(InputError, match="geocode the labels first"):
        render(plain_scene(side=128, grid={"labels": labels}, terrain={"incidence": 30}))
    with pytest.raises(InputError, match="past the limit"):
        render(hilly(grid={"pixel_size": 0.01}))


def test_two_commands_turn_land_cover_and_a_dem_into_vv_and_vh():
    labels = data_file("nlcd2011_zion.tif")
    run("new", labels, "--legend", "nlcd", "--dem", data_file("terrain/srtm_zion.tif"))
    run("render", "scene.toml", "-o", "out", "--window", 400, 600, 256, 256)
    observed = read("out/observed.tif", None)
    assert observed.shape == (2, 256, 256)
    assert 4 < np.median(10 * np.log10(observed[0] / observed[1])) < 8
    assert read("out/mask.tif").any()
    assert Path("out/incidence.tif").exists()


def test_a_dem_alone_gives_the_grid():
    run("new", "--dem", dem(HEIGHTS))
    image = render(load_scene("scene.toml"))
    assert image.sigma.shape == (2, 64, 80)
    assert image.transform == placed(499_600)["transform"]
