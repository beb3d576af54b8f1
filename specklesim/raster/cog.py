"""Turning a tiled GeoTIFF into a cloud-optimised one, in flat memory and with sound overviews."""

import itertools
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import TILE, Layout, check_complete, gdal_writes, geotiff_writer
from specklesim.raster.overviews import Overviews
from specklesim.raster.reader import Raster

#: GDAL makes no COG of smaller tiles.
_LEAST_TILE = 128


def _halve_decibels(decibels: Array) -> Array:
    """The dB of the mean intensity of each 2 × 2 cell, leaving NaN out."""
    padding = [(0, 0), *((0, side % 2) for side in decibels.shape[1:])]
    power = np.pad(10 ** (decibels.astype(np.float64) / 10), padding, constant_values=np.nan)
    corners = np.array([power[:, row::2, col::2] for row in (0, 1) for col in (0, 1)])
    with np.errstate(invalid="ignore"):
        mean = np.nansum(corners, axis=0) / np.isfinite(corners).sum(axis=0)
        return (10 * np.log10(mean)).astype(np.float32)


def _write_halved(path: Path, scratch: Path) -> Path | None:
    """Write a raster of dB at half its size, unless it fits in one tile already."""
    with Raster(path) as level:
        if max(level.box.shape) <= TILE:
            return None
        smaller = scratch / f"{level.width}x{level.height}.tif"
        shape = ((level.height + 1) // 2, (level.width + 1) // 2)
        with geotiff_writer(smaller, Layout(shape, np.float32, Georef(), ("dB",) * level.bands)) as write:
            for band, box in itertools.product(range(level.bands), level.box.blocks(2 * TILE, 2 * TILE)):
                values = _halve_decibels(level.read(box, band)[0])
                write(Box.of_shape(values.shape).moved(box.col // 2, box.row // 2), values, band)
    return smaller


def _with_decibel_overviews(path: Path, scratch: Path) -> Path:
    """A VRT of `path` with overviews of our own, since GDAL can only average the dB themselves."""
    vrt = scratch / "overviews.vrt"
    rasterio.shutil.copy(path.absolute(), vrt, driver="VRT")
    tree = ElementTree.parse(vrt)
    halved = _write_halved(path, scratch)
    while halved is not None:
        for index, band in enumerate(tree.iter("VRTRasterBand"), 1):
            overview = ElementTree.SubElement(band, "Overview")
            ElementTree.SubElement(overview, "SourceFilename", relativeToVRT="1").text = halved.name
            ElementTree.SubElement(overview, "SourceBand").text = str(index)
        halved = _write_halved(halved, scratch)
    tree.write(vrt, encoding="utf-8")
    return vrt


def convert_to_cog(path: Path, overviews: Overviews, compressed: bool, tile: int = TILE) -> None:
    """Replace a GeoTIFF with a COG. One of its tiles holds every band."""
    compression = "DEFLATE" if compressed else "NONE"
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, gdal_writes():
        scratch = Path(folder).absolute()
        source = path.absolute()
        if overviews == Overviews.DECIBELS:
            source = _with_decibel_overviews(path, scratch)
            overviews = Overviews.NEAREST  # GDAL only copies the ones that are there
        # A copy streams; opening a COG for writing would hold the whole raster in memory.
        with rasterio.Env(COG_TMP_COMPRESSION=compression):
            rasterio.shutil.copy(
                source,
                scratch / "cog.tif",
                driver="COG",
                blocksize=max(tile, _LEAST_TILE),
                bigtiff="IF_SAFER",
                compress=compression,
                overview_resampling=overviews.value,
            )
        check_complete(scratch / "cog.tif")
        (scratch / "cog.tif").replace(path)
