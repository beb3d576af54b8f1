"""Terrain goes wherever a scene does: into windows, channels, dates, files, recipes, datasets and `verify`."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import specklesim
from specklesim import Scene, render, verify, write_render
from specklesim.evaluation.simulated.scenes import named_scenes
from specklesim.raster.gdal import open_dataset
from tests.support import DUAL, FADING, SEA, read, same, textured
from tests.terrain.scenes import HILLS, LAYOVER, SHADOW, THETA, dem, hilly, over, profile

GEOMETRIES = ["map", "slant", "ground"]
LAYERS = ("observed", "sigma", "labels", "incidence", "mask")
TWO_REGIONS = {
    "regions": {"a": {"label": 0, **textured()}, "b": {"label": 1, "mean": 4, "falloff": 2}},
    "shapes": [{"type": "ellipse", "label": 1, "center": [40, 50], "size": [50, 30]}],
}
PLACE = {"crs": "EPSG:32633", "origin": [499_500, 3_999_700]}

pytestmark = pytest.mark.filterwarnings("ignore:.*dem.* has voids under")


def rough_dem():
    """Coarser than the grid and larger, with a void."""
    heights = 900 + 700 * gaussian_filter(np.random.default_rng(2).normal(size=(60, 70)), 3)
    heights[25:28, 30:34] = np.nan
    return dem(heights, 27)


def on_dem(geometry="map", speckle=None, **terrain):
    return Scene(
        grid={"width": 96, "height": 96, "pixel_size": 10, **PLACE},
        terrain={"dem": rough_dem(), "incidence": [33, 36], "geometry": geometry, **terrain},
        speckle=speckle or {"sensor": "sentinel1-iw-grdh"},
        **TWO_REGIONS,
    )


@pytest.mark.parametrize("geometry", ["map", "slant", pytest.param("ground", marks=pytest.mark.slow)])
@given(st.floats(0, 360), st.floats(20, 60), st.booleans(), st.data())
def test_any_window_has_the_bits_of_the_whole(geometry, heading, incidence, is_random, data):
    keys = {"geometry": geometry, "heading": heading, "incidence": [incidence, incidence + 2]}
    scene = hilly(terrain=keys, **TWO_REGIONS) if is_random else on_dem(**keys)
    whole = render(scene)
    rows, cols = whole.sigma.shape
    col = data.draw(st.integers(0, cols - 1))
    row = data.draw(st.integers(0, rows - 1))
    width = data.draw(st.integers(1, cols - col))
    height = data.draw(st.integers(1, rows - row))
    part = render(scene, window=(col, row, width, height))
    for name in LAYERS:
        assert same(getattr(part, name), getattr(whole, name)[row : row + height, col : col + width])


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_a_window_is_shaded_by_a_cliff_far_outside_it(geometry):
    """At 70° a shadow is over seven times as long as the layover of the same height."""
    scene = over(profile(lambda u: 300 * (u < 0)), incidence=70, geometry=geometry)
    whole = render(scene)
    shaded = np.flatnonzero(whole.mask[20] == SHADOW)
    assert len(shaded) > 75
    end = int(shaded[-1])
    part = render(scene, window=(end - 4, 20, 10, 1))
    for name in LAYERS:
        assert same(getattr(part, name), getattr(whole, name)[20:21, end - 4 : end + 6])


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("window", [None, (50, 40, 30, 20)])
def test_a_recipe_needs_no_dem(geometry, window):
    write_render(on_dem(geometry), "first", window)
    Path("dem.tif").unlink()
    write_render("first/recipe.toml", "again")
    for name in LAYERS:
        assert same(read(f"first/{name}.tif"), read(f"again/{name}.tif"))


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_every_format_holds_the_same_pixels_and_place(geometry):
    import xarray

    scene = on_dem(geometry)
    image = render(scene)
    for name in ("cog", "vrt", "zarr"):
        write_render(scene, name, format=name, chunk_size=48)
    stored = xarray.open_zarr("zarr/render.zarr", mask_and_scale=False, consolidated=False)
    lazy = specklesim.open_scene(scene, chunk_size=48)
    for name in LAYERS:
        copies = [read(f"cog/{name}.tif"), read(f"vrt/{name}.vrt"), stored[name].values, lazy[name].values]
        assert all(same(each, getattr(image, name)) for each in copies)
    assert bool(image.gcps) == (geometry == "slant")
    for path in ("cog/observed.tif", "vrt/observed.vrt"):
        with open_dataset(Path(path)) as file:
            places = [(point.col, point.x, point.z) for point in file.gcps[0]]
        assert np.ravel(places) == pytest.approx(
            np.ravel([(each.col, each.x, each.z) for each in image.gcps])
        )


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_each_channel_and_date_gets_the_same_relief(geometry):
    terrain = {"geometry": geometry}
    relief = render(hilly(terrain=terrain)).sigma
    region = {"mean": {"VV": 2, "VH": 0.5}, "offsets_db": [0, 10]}
    sigma = render(hilly(terrain=terrain, region=region, speckle={**DUAL, "dates": 2})).sigma
    np.testing.assert_allclose(sigma, relief * np.array([[2, 0.5], [20, 5]])[..., None, None], rtol=1e-5)


def test_channels_keep_their_correlation_on_any_slope():
    image = render(hilly(region=SEA, speckle={"polarizations": "quad"}, output={"quantity": "covariance"}))
    matrices = image.covariance
    coherence = matrices[0, 2] / np.sqrt(matrices[0, 0] * matrices[2, 2])
    assert coherence == pytest.approx(0.94 * np.exp(-1j * np.radians(8)), rel=1e-4)
    assert matrices[2, 2].real == pytest.approx(image.sigma[2], rel=1e-5)


def test_layover_mixes_what_lies_at_one_range_and_a_change_there_shows():
    """The foot of a wall is flooded on the second date. The top, which shares its range, darkens by as much."""
    heights = np.tile(300.0 * (np.arange(200) >= 100), (20, 1))
    scene = Scene(
        terrain={"dem": dem(heights), "heading": 0},
        speckle={"dates": 2},
        regions={"land": {"label": 0, "mean": 1}, "water": {"label": 1, "mean": 0.01}},
        changes=[{"since": 2, "label": 1, "type": "rectangle", "corner": [0, 0], "size": [95, 20]}],
    )
    image = render(scene)
    assert image.mask[10, 120] == LAYOVER
    assert (image.sigma[0] - image.sigma[1])[10, [20, 80, 120, 180]] == pytest.approx(
        [0.99] * 3 + [0], abs=1e-3
    )
    assert image.change[1, 10, [80, 120]].tolist() == [True, False]


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_each_region_brings_its_own_channels_and_season_into_layover(geometry):
    """So each band is what a scene of that band's means alone would give."""

    def sigma_of(top, foot, **speckle):
        scene = Scene(
            terrain={"dem": profile(lambda u: 300 * (u > 0)), "heading": 0, "geometry": geometry},
            speckle=speckle,
            regions={"top": {"label": 0, **top}, "foot": {"label": 1, **foot}},
            shapes=[{"type": "rectangle", "label": 1, "corner": [0, 0], "size": [195, 40]}],
        )
        return render(scene).sigma

    top = {"mean": {"VV": 1, "VH": 0.5}}
    foot = {"mean": {"VV": 2, "VH": 0.01}, "offsets_db": [0, 10]}
    bands = np.concatenate(sigma_of(top, foot, **DUAL, dates=2))
    for band, (of_top, of_foot) in zip(bands, [(1, 2), (0.5, 0.01), (1, 20), (0.5, 0.1)], strict=True):
        np.testing.assert_allclose(band, sigma_of({"mean": of_top}, {"mean": of_foot}), rtol=1e-5)


@pytest.mark.parametrize(("geometry", "displaced"), [("ground", 30 / np.tan(THETA)), ("map", 0)])
def test_targets_move_with_their_ground_and_shadow_hides_them(geometry, displaced):
    heights = np.tile(300.0 * (np.arange(200) < 100), (20, 1))
    scene = Scene(
        terrain={"dem": dem(heights), "heading": 0, "geometry": geometry},
        regions={"a": {"mean": 1}},
        targets=[{"position": [x, 10.5], "power_db": 40} for x in (50.5, 110.5, 150.5)],
    )
    image = render(scene)
    high, low = image.targets["x"]
    assert low - high == pytest.approx(100 + displaced, abs=0.01)
    assert (image.observed > 1000).sum() == 2
    assert (image.mask == SHADOW).any()


@pytest.mark.parametrize("geometry", ["slant", "ground"])
def test_motion_and_the_atmosphere_move_with_their_ground(geometry):
    """At 45° a plateau 300 m high lies 30 pixels nearer. The phase on flat ground says what each pixel must have."""
    keys = {
        "speckle": {"dates": 2, "looks": 1, "wavelength": 0.2},
        "output": {"quantity": "complex"},
        "atmosphere": {"rms": "4 mm", "correlation": {"model": "gaussian", "length": "50 m"}},
        "regions": {"a": {"label": 0, "mean": 1}, "mine": {"label": 1, "mean": 1, "velocity": -0.5}},
        "shapes": [{"type": "rectangle", "label": 1, "corner": [190, 0], "size": [20, 40]}],
    }
    path = profile(lambda u: 300 * np.clip((1500 - abs(u)) / 1000, 0, 1))
    image = render(Scene(terrain={"dem": path, "heading": 0, "incidence": 45, "geometry": geometry}, **keys))
    flat = render(Scene(grid={"width": 400, "height": 40, "pixel_size": 10}, **keys))
    first = np.flatnonzero(np.isfinite(image.incidence[20]))[0]
    shown = image.phase[1, ::-1, first + 130 : first + 210]  # the south is flown over first
    np.testing.assert_allclose(shown, flat.phase[1, :, 160:240], atol=1e-5)


def test_each_sample_of_a_dataset_has_its_own_mountains():
    terrain = {"heights": HILLS | {"rms": {"uniform": [30, 90]}}, "incidence": {"uniform": [30, 45]}}
    for geometry in ("map", "slant"):
        patches = specklesim.Patches(hilly(64, terrain | {"geometry": geometry}), size=64, count=2)
        first, second = patches[0], patches[1]
        assert np.nanstd(first["sigma"]) > 0.3
        assert not same(first["sigma"], second["sigma"])
        assert same(first["observed"], patches[0]["observed"])
        assert np.shape(first["incidence"])[-2:] == np.shape(first["mask"])[-2:] == (64, 64)


def judged(geometry, **keys):
    return hilly(192, {"geometry": geometry}, grid=PLACE, **TWO_REGIONS, **keys)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_verify_passes_a_true_render(geometry):
    write_render(judged(geometry, speckle={"sensor": "sentinel1-iw-grdh", "noise_floor_db": -20}), "out")
    assert verify("out/recipe.toml", "out").passed


def test_verify_passes_a_stack():
    region = {**textured(), "mean": {"VV": 1, "VH": 0.2}, "coherence": FADING}
    scene = hilly(
        128, region=region, speckle={**DUAL, "dates": 3, "looks": 1}, output={"quantity": "complex"}
    )
    assert verify(scene).passed


def rewritten(path, change):
    with open_dataset(Path(path), "r+") as file:
        file.write(change(file.read()))


@pytest.mark.parametrize("geometry", ["map", "slant"])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("observed", lambda values: 1.1 * values),
        ("sigma", lambda values: np.roll(values, 1, -1)),
        ("incidence", lambda values: values + 1),
        ("mask", lambda values: 0 * values),
    ],
)
def test_verify_fails_a_render_that_was_changed(geometry, name, change):
    write_render(judged(geometry), "out")
    rewritten(f"out/{name}.tif", change)
    assert not verify("out/recipe.toml", "out").passed


def test_the_benchmark_takes_no_relief_for_flat_ground():
    measures = specklesim.benchmark("terrain-grd", "lee", runs=1).summary["terrain-grd"]
    assert "divergence_texture" in measures
    assert "divergence_flat" not in measures


def test_the_suites_scene_has_shadow_and_layover_and_keeps_its_noise_under_a_sensor():
    image = render(named_scenes("terrain-s1", None)["terrain-s1"].scene)
    assert np.isfinite(image.observed).all()
    assert image.observed.shape == (256, 256)
    assert {SHADOW, LAYOVER} <= set(image.mask.ravel())
    assert image.expected[image.mask == SHADOW].min() == pytest.approx(10**-2.5, rel=0.1)
