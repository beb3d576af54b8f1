"""DEMs that show the floor of their water, or have voids. Each is set against the surface that it stands for."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

from specklesim import InputError, Scene, SpecklesimWarning, load_scene, render, write_render
from specklesim.base.blocks import Box
from specklesim.raster.maps.elevation import Elevation, bridged
from specklesim.raster.reading.reader import Raster
from tests.support import placed, read, run, same, save
from tests.terrain.scenes import decibels, dem, over

SIDE = 96
ROWS, COLS = np.indices((SIDE, SIDE))
ROUGH = gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 4)
ROUGH /= ROUGH.std()
#: WorldCover's codes.
GRASS = 30
WATER = 80

SEA = COLS < 48
#: Metres above the sea, rising from the shore.
COAST = 1.5 * (COLS - 47.5)
FROM_THE_MIDDLE = np.hypot(ROWS - 48, COLS - 48)
LAKE = FROM_THE_MIDDLE < 30
#: Metres above the lake, which is a bowl.
BOWL = 1.5 * (FROM_THE_MIDDLE - 30)


def sea_floor():
    return np.where(SEA, 8 * COAST * (1 + 0.2 * ROUGH), COAST)


def waterside(heights, wet, size=10, water=True, name="dem.tif", **terrain):
    labels = dem(np.where(wet, WATER, GRASS).astype("u1"), name="cover.tif")
    regions = {"land": {"label": GRASS, "mean": 1}, "sea": {"label": WATER, "mean": 1}}
    if water is not None:
        regions["sea"]["water"] = water
    keys = {"dem": dem(heights, size, name), "incidence": 35, "heading": 0} | terrain
    return Scene(grid={"labels": labels}, terrain=keys, regions=regions)


def strictly(scene, *window):
    with warnings.catch_warnings(action="error", category=SpecklesimWarning):
        return render(scene, *window)


def offshore(wet):
    return gaussian_filter(wet.astype(float), 2) > 0.999


BODIES = {
    "a sea floor": (sea_floor(), SEA, 0),
    "a sea that is void": (np.where(SEA, np.nan, COAST), SEA, 0),
    "a mountain lake's floor": (1800 + np.where(LAKE, 4 * BOWL, BOWL), LAKE, 1800),
    "a lake that is void": (np.where(LAKE, np.nan, 1800 + BOWL), LAKE, 1800),
    "a lake under sea level": (-400 + np.where(LAKE, 4 * BOWL, BOWL), LAKE, -400),
}


@pytest.mark.parametrize(("heights", "wet", "level"), BODIES.values(), ids=BODIES)
def test_water_lies_level_at_its_shore(heights, wet, level):
    scene = waterside(heights, wet)
    image = strictly(scene)
    assert image.incidence[offshore(wet)] == pytest.approx(35, abs=0.01)
    assert image.sigma[offshore(wet)] == pytest.approx(1, abs=0.01)
    assert not image.mask.any()
    write_render(scene, "out")
    surface = read(load_scene("out/recipe.toml").terrain.dem)
    assert surface[offshore(wet)] == pytest.approx(level, abs=1.5)  # the first step of the shore
    assert same(surface[offshore(~wet)], heights[offshore(~wet)].astype("f4"))


@pytest.mark.parametrize("size", [5, 40])
def test_the_dem_may_be_finer_or_coarser_than_the_labels(size):
    east = (np.arange(SIDE * 10 // size) + 0.5) * size - SIDE * 5
    heights = np.tile(np.where(east < 0, 1.2 * east, 0.15 * east), (len(east), 1))
    image = strictly(waterside(heights, SEA, size))
    assert image.sigma[:, :36] == pytest.approx(1, abs=0.01)
    assert not image.mask.any()


RIVER = np.abs(COLS - 48) < 8
LEFT_ALONE = {
    "a level lake": (np.where(LAKE, 1800, 1800 + BOWL), LAKE),
    "a river that runs downhill": (500 + 0.3 * ROWS + np.where(RIVER, 0, np.abs(COLS - 48) - 7.0), RIVER),
    "a level sea beside a polder": (np.where(SEA, 0, -5 + 0.3 * ROUGH), SEA),
    "a lake with a DEM's noise": (np.where(LAKE, 1800 + 0.5 * ROUGH, 1802 + BOWL), LAKE),
}


@pytest.mark.parametrize(("heights", "wet"), LEFT_ALONE.values(), ids=LEFT_ALONE)
def test_a_surface_that_the_dem_shows_is_left_alone(heights, wet):
    as_it_is = strictly(waterside(heights, wet, water=None))
    assert same(strictly(waterside(heights, wet)).sigma, as_it_is.sigma)


def test_dry_land_under_sea_level_keeps_its_relief():
    heights = np.where(COLS > 70, -20 + 5 * ROUGH, sea_floor())
    levelled = strictly(waterside(heights, SEA))
    as_it_is = strictly(waterside(heights, SEA, water=False))
    assert levelled.incidence[:, 75:].std() > 1
    assert same(levelled.incidence[:, 75:], as_it_is.incidence[:, 75:])


def test_without_the_key_the_floor_shows_as_it_did_and_there_is_a_warning():
    with pytest.warns(SpecklesimWarning, match=r"water = true in \[regions.sea\]"):
        unsaid = render(waterside(sea_floor(), SEA, water=None))
    assert unsaid.mask[SEA].mean() > 0.5
    assert same(unsaid.sigma, strictly(waterside(sea_floor(), SEA, water=False)).sigma)
    with pytest.warns(SpecklesimWarning, match="under any land on Earth"):
        render(over(dem(sea_floor())))


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_a_window_offshore_and_its_recipe_know_the_level(geometry):
    scene = waterside(*BODIES["a mountain lake's floor"][:2], geometry=geometry)
    whole = render(scene).observed
    row, col = (side // 2 for side in whole.shape)
    write_render(scene, "part", (col - 5, row - 5, 10, 10))
    assert same(read("part/observed.tif"), whole[row - 5 : row + 5, col - 5 : col + 5])
    assert same(strictly("part/recipe.toml").observed, read("part/observed.tif"))
    assert load_scene("part/recipe.toml").regions["sea"].water is False  # its DEM is level already


def test_new_writes_the_keys_and_the_sea_has_its_own_level():
    waterside(sea_floor(), SEA)
    dem(np.where(SEA, 0, COAST), name="level.tif")
    images = []
    for name in ("dem.tif", "level.tif"):
        run("new", "cover.tif", "--legend", "worldcover", "--dem", name, "-o", f"{name}.toml")
        images.append(strictly(f"{name}.toml"))
    assert not images[0].mask.any()
    assert images[0].sigma == pytest.approx(images[1].sigma, rel=1e-4)
    assert decibels(images[0].expected[0][offshore(SEA)].mean()) == pytest.approx(-22, abs=1.5)


HILLS = 900 + 25 * ROUGH
NARROW = {
    "a column": COLS == 40,
    "a cross of two": (np.abs(COLS - 40.5) < 1) | (np.abs(ROWS - 60.5) < 1),
    "a diagonal": ROWS == COLS,
    "dropouts": np.random.default_rng(1).random(ROWS.shape) < 0.02,
}


@pytest.mark.parametrize("void", NARROW.values(), ids=NARROW)
def test_narrow_voids_are_bridged(void):
    void = (
        void & (np.minimum(ROWS, COLS) > 1) & (np.maximum(ROWS, COLS) < SIDE - 2)
    )  # with ground on both sides
    whole = render(over(dem(HILLS, name="whole.tif")))
    image = strictly(over(dem(np.where(void, -32768, HILLS), nodata=-32768), bridge=8))
    straight = HILLS.copy()
    straight[void] = griddata((ROWS[~void], COLS[~void]), HILLS[~void], (ROWS[void], COLS[void]))
    by_scipy = render(over(dem(straight, name="linear.tif")))
    assert np.std(image.incidence - whole.incidence) < np.std(by_scipy.incidence - whole.incidence) / 3
    assert np.abs(decibels(image.sigma / whole.sigma)).mean() < 0.02


@given(st.integers(0, 2**32 - 1), st.integers(1, 8))
def test_a_bridge_follows_any_cubic_surface(seed, width):
    y, x = np.indices((40, 40)) / 20 - 1
    terms = np.array([x**i * y**j for i in range(4) for j in range(4 - i)])
    surface = np.tensordot(np.random.default_rng(seed).normal(size=len(terms)), terms, 1)
    heights = surface.copy()
    heights[15 : 15 + width, 12 : 12 + width] = np.nan
    assert bridged(heights, 8) == pytest.approx(surface, abs=1e-9)


@given(st.integers(0, 2**32 - 1), st.integers(1, 8), st.integers(0, 80), st.integers(0, 80))
def test_any_part_of_a_dem_is_bridged_as_the_whole_is(seed, widest, col, row):
    patches = gaussian_filter(np.random.default_rng(seed).normal(size=HILLS.shape), 2)
    with Raster(dem(np.where(patches > patches.std() / 2, np.nan, HILLS))) as raster:
        heights = Elevation(raster, "m", None, None, (1, 1), raster.box, bridge=widest)
        part = Box(col, row, 16, 16)
        assert same(heights.read_pixels(part), heights.read_pixels(raster.box)[part.within(raster.box)])


def test_a_wide_void_stays_and_its_share_is_given():
    path = dem(np.where(COLS < 0.625 * SIDE, np.nan, COAST))
    with pytest.warns(SpecklesimWarning, match=r"voids under 62% of the ground.*fill = 0"):
        image = render(over(path, bridge=8))
    assert np.isnan(image.sigma[:, :60]).all()
    assert np.isfinite(strictly(over(path, bridge=8, fill=0)).sigma).all()


def test_a_seam_without_the_key_is_announced_and_new_bridges_it():
    path = dem(np.where(NARROW["a column"], np.nan, HILLS))
    with pytest.warns(SpecklesimWarning, match="1% of the ground.*bridge = 8"):
        assert np.isnan(render(over(path)).sigma[:, 40]).all()
    with pytest.warns(SpecklesimWarning, match="trenches.*bridge = 8"):
        render(over(path, fill=0))
    assert not strictly(over(path, fill=0, bridge=8)).mask[:, 38:43].all()
    run("new", "--dem", path)
    assert np.isfinite(strictly("scene.toml").sigma).all()


@pytest.mark.parametrize(("name", "bands"), [("rgb.tif", 3), ("rgba.png", 4)])
def test_terrain_rgb_is_refused_whichever_band_is_chosen(name, bands):
    code = ((HILLS + 10_000) * 10).astype(int)
    colours = np.array([code >> 16, code >> 8 & 255, code & 255, 0 * code + 255], "u1")[:bands]
    save(name, colours, **placed())
    assert "colours, not heights" in run("new", "--dem", name, status=2).stderr
    for band in ({}, {"band": 1}):
        with pytest.raises(InputError, match="colours, not heights"):
            render(over(name, **band))


def test_srtm_comes_in_a_zip():
    heights = np.add.outer(np.arange(1201), 2 * np.arange(1201)).astype(">i2")
    with zipfile.ZipFile("N46E014.SRTMGL3.hgt.zip", "w") as archive:
        archive.writestr("N46E014.hgt", heights.tobytes())
    run("new", "--dem", "N46E014.SRTMGL3.hgt.zip")
    with Raster(Path(load_scene("scene.toml").terrain.dem)) as raster:
        assert same(raster.read_floats(raster.box), heights)
        assert raster.georef.transform * (0.5, 0.5) == pytest.approx((14, 47))
