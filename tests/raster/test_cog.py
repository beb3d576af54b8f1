import struct
from collections import Counter
from functools import partialmethod
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from rasterio.crs import CRS
from rio_cogeo.cogeo import cog_validate

from specklesim.base.blocks import Box
from specklesim.raster import cog
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import Layout, write_geotiff
from specklesim.raster.overviews import Overviews, halved

TILE = 128
PLACE = Georef(CRS.from_epsg(32633), Affine(10, 0, 500_000, 0, -10, 4_000_000))
KINDS = [
    ("float32", np.nan, Overviews.AVERAGE),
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


def check_tile_frames(path, dataset):
    """GDAL's readers trust a tile only if its size stands before it, and its last four bytes after it."""
    data = Path(path).read_bytes()
    for (row, col), _ in dataset.block_windows(1):
        start = int(dataset.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", bidx=1))
        end = start + int(dataset.get_tag_item(f"BLOCK_SIZE_{col}_{row}", "TIFF", bidx=1))
        assert struct.unpack("<I", data[start - 4 : start]) == (end - start,)
        assert data[end - 4 : end] == data[end : end + 4]
    assert len(data) == end + 4


@pytest.mark.parametrize("is_big", [False, True])
@pytest.mark.parametrize("shape", [(1, 5, 7), (3, 301, 515)])
@pytest.mark.parametrize(("dtype", "nodata", "method"), KINDS)
def test_gdal_reads_what_a_plain_geotiff_would_hold(dtype, nodata, method, shape, is_big, monkeypatch):
    if is_big:
        monkeypatch.setattr(cog, "MAX_CLASSIC", 0)
    values = random_image(shape, dtype, nodata)
    layout = Layout(shape[1:], dtype, PLACE, tuple("abc"[: shape[0]]), nodata, {"seed": 4})
    write_geotiff(Path("plain.tif"), layout, values)
    with cog.Cog(Path("cog.tif"), layout, TILE) as file:
        file.write(Box.of_shape(shape), values)
        file.finish(method, threads=2)
    assert cog_validate("cog.tif", strict=True, quiet=True)[0]
    header = Path("cog.tif").read_bytes()
    assert (header[2] == 43) == is_big
    with open_dataset(Path("cog.tif")) as ours, open_dataset(Path("plain.tif")) as plain:
        assert ours.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        for name in ("crs", "transform", "descriptions", "dtypes", "colorinterp"):
            assert getattr(ours, name) == getattr(plain, name)
        assert ours.tags() == plain.tags()
        assert str(ours.nodata) == str(plain.nodata)
        assert np.array_equal(ours.read(), values, equal_nan=True)
        check_tile_frames("cog.tif", ours)
        levels = len(ours.overviews(1))
    assert levels == (3 if shape[1] > TILE else 0)
    assert len(header) < 1.8 * shape[0] * np.dtype(dtype).itemsize * max(TILE**2, 384 * 640 * (levels > 0))
    smaller = np.moveaxis(values, 0, -1)
    for level in range(levels):
        smaller = halved(smaller, method, nodata)
        with open_dataset(Path("cog.tif"), overview_level=level) as overview:
            assert np.array_equal(np.moveaxis(overview.read(), 0, -1), smaller, equal_nan=True)


def test_overviews_see_tiles_that_a_large_buffer_held_back(monkeypatch):
    """Python's buffer can be larger than a tile."""
    monkeypatch.setattr(Path, "open", partialmethod(Path.open, buffering=2**22))
    values = np.ones((1, 4 * TILE, 4 * TILE), np.float32)
    layout = Layout(values.shape[1:], values.dtype, Georef(), ("ones",))
    with cog.Cog(Path("cog.tif"), layout, TILE) as file:
        file.write(Box.of_shape(layout.shape), values)
        file.finish(Overviews.AVERAGE, threads=1)
    with open_dataset(Path("cog.tif"), overview_level=1) as overview:
        assert (overview.read() == 1).all()


def of_cell(cell, method, nodata):
    data = [float(each) for each in cell if each == each and each != nodata]
    if not data:
        return nodata
    if method == Overviews.MODE:
        return Counter(data).most_common(1)[0][0]
    if method == Overviews.DECIBELS:
        return 10 * np.log10(np.mean([10 ** (each / 10) for each in data]))
    if method == Overviews.RMS:
        return np.sqrt(np.mean(np.square(data)))
    return np.mean(data)


@pytest.mark.parametrize(
    ("dtype", "nodata", "method", "scale"),
    [
        ("float32", np.nan, Overviews.AVERAGE, 1),
        ("float32", np.nan, Overviews.AVERAGE, 1.5e37),
        ("float32", np.nan, Overviews.RMS, 1),
        ("float32", np.nan, Overviews.RMS, 1e19),
        ("float32", np.nan, Overviews.DECIBELS, -3),
        ("float32", np.nan, Overviews.DECIBELS, 30),
        ("uint8", 3, Overviews.MODE, 1),
    ],
)
def test_halving_leaves_nodata_out_and_does_not_overflow(dtype, nodata, method, scale):
    values = random_image((21, 33, 1), dtype, nodata) * np.dtype(dtype).type(scale)
    result = halved(values, method, nodata)
    assert result.shape == (11, 17, 1)
    for row, col in np.ndindex(11, 17):
        cell = values[2 * row : 2 * row + 2, 2 * col : 2 * col + 2].ravel()
        assert result[row, col, 0] == pytest.approx(of_cell(cell, method, nodata), rel=1e-5, nan_ok=True)
