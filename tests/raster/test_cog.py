from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from rasterio.crs import CRS
from rio_cogeo.cogeo import cog_validate

import specklesim
from specklesim.output import writing
from specklesim.raster.formats import cog
from specklesim.raster.formats.cog import Overviews, convert_to_cog
from specklesim.raster.formats.geotiff import Layout, write_geotiff
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georeferencing.georef import Georef
from tests.support import plain_scene

GEOREF = Georef(CRS.from_epsg(32633), Affine(10, 0, 500_000, 0, -10, 4_000_000))
KINDS = [
    ("float32", np.nan, Overviews.AVERAGE),
    ("float32", np.nan, Overviews.DECIBELS),
    ("complex64", np.nan, Overviews.NEAREST),
    ("uint8", 3, Overviews.MODE),
    ("int16", None, Overviews.MODE),
]


def random_image(shape, dtype, nodata):
    rng = np.random.default_rng(0)
    values = rng.gamma(2, 2, shape).astype(dtype)
    if nodata is not None:
        values[rng.random(shape) < 0.4] = nodata
    return values


def write_cog(values, nodata, method):
    layout = Layout(values.shape[1:], values.dtype, GEOREF, tuple("abc"[: len(values)]), nodata, {"seed": 4})
    for name in ("plain.tif", "cog.tif"):
        write_geotiff(Path(name), layout, values)
    convert_to_cog(Path("cog.tif"), layout, method, threads=2)


def first_overview(values, nodata, method):
    """Return the first overview of a 2 × 1024 image, and the four pixels under each of its own."""
    write_cog(values, nodata, method)
    with open_dataset(Path("cog.tif"), overview_level=0) as overview:
        return overview.read(1)[0], values[0].T.reshape(-1, 4)


@pytest.mark.parametrize("is_big", [False, True])
@pytest.mark.parametrize("shape", [(1, 5, 7), (3, 41, 1515)])
@pytest.mark.parametrize(("dtype", "nodata", "method"), KINDS)
def test_a_cog_holds_what_the_plain_geotiff_held(dtype, nodata, method, shape, is_big, monkeypatch):
    if is_big:
        monkeypatch.setattr(cog, "MAX_CLASSIC", 0)
    values = random_image(shape, dtype, nodata)
    write_cog(values, nodata, method)
    assert sorted(path.name for path in Path().iterdir()) == ["cog.tif", "plain.tif"]
    assert cog_validate("cog.tif", strict=True, quiet=True)[0]
    assert (Path("cog.tif").read_bytes()[2] == 43) == is_big
    with open_dataset(Path("cog.tif")) as ours, open_dataset(Path("plain.tif")) as plain:
        assert ours.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        for name in ("crs", "transform", "descriptions", "dtypes", "colorinterp"):
            assert getattr(ours, name) == getattr(plain, name)
        assert ours.tags() == plain.tags()
        assert str(ours.nodata) == str(plain.nodata)
        assert np.array_equal(ours.read(), values, equal_nan=True)
        assert len(ours.overviews(1)) == (2 if shape[2] > 512 else 0)


@pytest.mark.parametrize(
    ("method", "scale"),
    [
        (Overviews.AVERAGE, 1),
        (Overviews.AVERAGE, 1.5e37),
        (Overviews.RMS, 1),
        (Overviews.RMS, 1e18),
        (Overviews.DECIBELS, -3),
        (Overviews.DECIBELS, 15),
    ],
)
def test_overviews_average_the_linear_intensity_of_valid_pixels(method, scale):
    values = random_image((1, 2, 1024), "float32", np.nan) * np.float32(scale)
    overview, cells = first_overview(values, np.nan, method)
    to_intensity = {"average": lambda v: v, "rms": np.square, "decibels": lambda v: 10 ** (v / 10)}[method]
    expected = np.ma.masked_invalid(to_intensity(cells.astype(float))).mean(axis=1).filled(np.nan)
    np.testing.assert_allclose(to_intensity(overview.astype(float)), expected, rtol=1e-4)


def test_an_overview_of_labels_takes_a_commonest_one():
    overview, cells = first_overview(random_image((1, 2, 1024), "uint8", 3), 3, Overviews.MODE)
    for label, cell in zip(overview, cells, strict=True):
        counts = np.bincount(cell[cell != 3], minlength=4)
        assert counts[label] == counts.max()


@pytest.mark.parametrize(
    ("side", "speckle", "output"),
    [
        (40, {"dates": 30}, {"split": True}),
        (8, {"dates": 100, "polarizations": ["VV", "VH"]}, {"quantity": "covariance"}),
        (600, {}, {"quantity": "db"}),
    ],
)
def test_the_disk_check_foresees_what_cogs_take(side, speckle, output, monkeypatch):
    foreseen = []
    monkeypatch.setattr(writing, "require_disk", lambda size, *_: foreseen.append(size))
    monkeypatch.setattr(writing, "_SMALL_FILES", 0)
    files = specklesim.write_render(
        plain_scene(side=side, speckle=speckle, output=output), "out", format="cog"
    )
    taken = sum(path.stat().st_size for path in files if path.suffix == ".tif")
    assert taken < foreseen[0] < 4 * taken


def test_a_deep_stack_gets_tiles_that_fit_in_memory():
    layout = Layout((600, 600), "complex64", Georef(), ("C11",) * 9000)
    assert cog._tile_side(layout) == 16
