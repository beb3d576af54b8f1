"""A second raster is read by its georeferencing. GDAL's warper is the judge."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform

from specklesim import InputError, Scene, SpecklesimWarning, fit, render, score, write_render
from specklesim.raster.gdal import open_dataset
from tests.support import placed, polynomials, read, run, same, save, speckle

NUMBERED = 1 + np.arange(400 * 400, dtype="float32").reshape(400, 400)
GRID = {"width": 150, "height": 130, "crs": "EPSG:32633", "origin": [500_003, 4_000_007], "pixel_size": 10}
SOURCES = {
    "wider": placed(499_000, 4_001_000),
    "finer": placed(499_990.5, 4_000_020.5, 4.1),
    "coarser": placed(490_000, 4_010_000, 70),
    "south up": {"crs": "EPSG:32633", "transform": Affine(10, 0, 499_000, 0, 10, 3_998_000)},
    "turned": {"crs": "EPSG:32633", "transform": Affine(9, 4, 498_000, 4, -9, 4_000_400)},
    "degrees": placed(14.99, 36.155, 1e-4, "EPSG:4326"),
    "next zone": placed(1_039_000, 4_018_000, 10, "EPSG:32632"),
}


def with_mean(path, grid=GRID, **keys):
    return Scene(grid=grid, regions={"a": {"mean": path}}, **keys)


def warped(path, image):
    grid = {
        "crs": image.crs,
        "transform": image.transform,
        "height": len(image.sigma),
        "width": image.sigma.shape[1],
    }
    with (
        open_dataset(Path(path)) as file,
        WarpedVRT(file, **grid, resampling=Resampling.nearest, tolerance=1e-6) as view,
    ):
        return view.read(1)


@pytest.mark.parametrize("source", SOURCES)
def test_a_mean_is_aligned_and_its_recipe_repeats_it(source):
    scene = with_mean(save("mean.tif", NUMBERED, **SOURCES[source]), speckle={"sensor": "sentinel1-iw3-slc"})
    image = render(scene)
    assert (image.sigma == warped("mean.tif", image)).mean() > 0.999
    write_render(scene, "out", (60, 50, 30, 20))
    Path("mean.tif").unlink()
    assert same(render("out/recipe.toml").observed, image.observed[50:70, 60:90])


@given(st.sampled_from(list(SOURCES)), *[st.integers(0, 99)] * 2, *[st.integers(1, 30)] * 2)
def test_any_window_has_the_same_bits(source, col, row, width, height):
    scene = with_mean(save("mean.tif", NUMBERED, **SOURCES[source]))
    part = render(scene, (col, row, width, height)).sigma
    assert same(part, render(scene).sigma[row : row + height, col : col + width])


@pytest.mark.parametrize(
    ("grid", "west"),
    [
        (
            {"crs": "EPSG:3413", "origin": [-2e6, 2e6], "pixel_size": 3e4},
            -180,
        ),  # the pole, and the antimeridian
        ({"crs": "EPSG:32610", "origin": [2e5, 5e6], "pixel_size": 5e3}, 0),  # longitudes from 0 to 360
    ],
)
def test_a_global_mean(grid, west):
    values = NUMBERED[:180, :360]
    image = render(with_mean(save("mean.tif", values, **placed(west, 90, 1, "EPSG:4326")), GRID | grid))
    x, y = np.meshgrid(np.arange(150) + 0.5, np.arange(130) + 0.5)
    east, north = grid["origin"][0] + x * grid["pixel_size"], grid["origin"][1] - y * grid["pixel_size"]
    longitude, latitude = np.array(transform(grid["crs"], "EPSG:4326", east.ravel(), north.ravel()))
    exact = values[(90 - latitude).astype(int), ((longitude - west) % 360).astype(int)]
    assert (image.sigma.ravel() == exact).mean() > 0.998


def test_partial_overlap_warns_and_none_is_refused():
    scene = with_mean(save("mean.tif", NUMBERED, **placed(500_753, 4_001_000)))
    with pytest.warns(SpecklesimWarning, match=r"regions\.a\.mean: .*overlaps only part.*(49|50|51)%"):
        sigma = render(scene).sigma
    assert np.isnan(sigma[:, :75]).all()
    assert np.isfinite(sigma[:, 75:]).all()
    assert same(render(scene, (80, 0, 9, 9)).sigma, sigma[:9, 80:89])
    with pytest.warns(SpecklesimWarning, match="overlaps only part"):
        assert (
            np.isfinite(
                render(with_mean(save("speck.tif", [[1.0]], **placed(500_013, 3_999_997)))).sigma
            ).sum()
            == 1
        )
    for place in (placed(300_000, 5_000_000), placed(-120, 40, 1e-4, "EPSG:4326"), placed(crs="EPSG:32733")):
        with pytest.raises(InputError, match=r"regions\.a\.mean: .*do not overlap"):
            render(with_mean(save("far.tif", NUMBERED, **place)))


@pytest.mark.parametrize("grid", [{}, {"pixel_size": 10}, {"pixel_size": 10, "crs": "EPSG:32633"}])
def test_with_no_true_place_a_mean_is_stretched_and_so_is_its_recipe(grid):
    labels = save("labels.tif", np.ones((200, 200), "uint8"))
    write_render(with_mean(save("mean.tif", NUMBERED, **placed()), {"labels": labels, **grid}), "out")
    assert same(read("out/sigma.tif"), NUMBERED[1::2, 1::2])
    assert same(render("out/recipe.toml").sigma, NUMBERED[1::2, 1::2])
    if grid:  # release 0.1.0 copied the mean, place and all
        shutil.copy("mean.tif", "out/input-1.tif")
        with pytest.warns(SpecklesimWarning, match="so it is stretched"):
            assert same(render("out/recipe.toml").sigma, NUMBERED[1::2, 1::2])


HALVES = np.repeat(np.uint8([1, 2]), 64)[:, None].repeat(128, axis=1)
TRUTH = np.where(HALVES == 1, 0.01, 0.2).astype("float32")
IMAGE = speckle(TRUTH)


def control_points():
    """The image's usual place, given as Sentinel-1 gives it."""
    pixels = [(row, col) for row in (0, 50, 128) for col in (0, 70, 128)]
    east, north = zip(*((500_000 + 10 * col, 4_000_000 - 10 * row) for row, col in pixels), strict=True)
    places = zip(*transform("EPSG:32633", "EPSG:4326", east, north), strict=True)
    return {
        "crs": "EPSG:4326",
        "gcps": [GroundControlPoint(*at, *on) for at, on in zip(pixels, places, strict=True)],
    }


def labels_at(kind):
    if kind == "south up":
        return save(
            "l.tif", HALVES[::-1], crs="EPSG:32633", transform=Affine(10, 0, 500_000, 0, 10, 3_998_720)
        )
    wide = np.pad(np.pad(HALVES, 8, mode="edge"), 40, constant_values=3)
    save("l.tif", wide, **placed(499_520, 4_000_480))
    if kind == "degrees":
        with (
            open_dataset(Path("l.tif")) as file,
            WarpedVRT(file, **placed(14.99, 36.15, 2e-5, "EPSG:4326"), width=1500, height=1200) as view,
        ):
            return save("d.tif", view.read(1), crs=view.crs, transform=view.transform)
    return "l.tif"


@pytest.mark.parametrize("image_place", [placed(), control_points()], ids=["transform", "control points"])
@pytest.mark.parametrize("kind", ["south up", "wider", "degrees"])
def test_score_aligns_the_labels_and_the_truth(kind, image_place):
    observed = save("observed.tif", IMAGE, **image_place)
    truth = save(
        "truth.tif", np.pad(TRUTH, ((7, 0), (3, 9)), constant_values=9), **placed(499_970, 4_000_070)
    )
    filtered = TRUTH * np.where(HALVES == 1, 1.1, 0.8)
    assert score(filtered, observed, truth, labels=labels_at(kind)) == pytest.approx(
        score(filtered, IMAGE, TRUTH, labels=HALVES), nan_ok=True, rel=1e-5
    )


def test_score_on_part_and_on_none_of_the_ground():
    observed = save("observed.tif", IMAGE, **placed())
    cropped = save("cropped.tif", TRUTH[8:, :100], **placed(y=3_999_920))
    with pytest.warns(SpecklesimWarning, match="overlaps only part"):
        assert score(cropped, observed)["ratio_mean"] == pytest.approx((IMAGE / TRUTH)[8:, :100].mean())
    for role in ("truth", "labels"):
        with pytest.raises(InputError, match="do not overlap"):
            score(observed, observed, **{role: save("far.tif", HALVES, **placed(300_000))})


@pytest.mark.parametrize("in_sensor_geometry", ["gcps", "rpcs"])
def test_a_window_in_sensor_geometry_is_found_in_the_whole(in_sensor_geometry):
    place = control_points() if in_sensor_geometry == "gcps" else {"rpcs": polynomials()}
    scene = with_mean(save("mean.tif", TRUTH * NUMBERED[:128, :128], **place), {})
    write_render(scene, "whole")
    write_render(scene, "part", (30, 40, 50, 60))
    assert score("whole/sigma.tif", "part/observed.tif", "part/sigma.tif")["psnr"] == np.inf


@pytest.mark.slow
def test_fit_aligns_its_labels_and_its_twin_has_them():
    image = save("image.tif", IMAGE, **placed())
    twin = fit(image, "twin.toml", labels_at("south up"), looks=4)
    assert [each.mean_db for each in twin.regions.values()] == pytest.approx([-20, -7], abs=0.1)
    assert same(render(twin).labels, HALVES)
    assert render(twin).transform == placed()["transform"]
    far = save("far.tif", HALVES, **placed(300_000))
    assert "do not overlap" in run("fit", image, "--labels", far, status=2).stderr
    with warnings.catch_warnings(record=True, action="always") as caught:
        twin = fit(image, "twin.toml", save("top.tif", HALVES[:50], **placed()), looks=4)
    assert "overlaps only part" in str(caught[0].message)
    assert list(twin.regions) == ["class_1"]
    assert np.isnan(render(twin).sigma[50:]).all()
