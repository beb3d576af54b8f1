"""Converting a tiled GeoTIFF to a cloud-optimised one (COG) with GDAL's driver, in bounded memory."""

import math
import tempfile
from enum import StrEnum
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling
from rasterio.windows import Window

from specklesim.base.blocks import Box
from specklesim.raster.formats.geotiff import MAX_CLASSIC, TILE, Layout, check_complete, gdal_writes
from specklesim.raster.gdal import open_dataset

#: TIFF requires a tile's side to be a multiple of this.
_TILE_STEP = 16
#: A tile holds every band, and GDAL keeps a few in memory. So a deep stack gets smaller tiles.
_MAX_TILE_BYTES = 8 << 20
_GDAL_SETTINGS = {
    # The driver's own scratch overviews hold every band in each tile, which takes gigabytes for a deep stack.
    "TIFF_USE_OVR": "YES",
    "INTERLEAVE_OVERVIEW": "BAND",
    "GDAL_VALIDATE_CREATION_OPTIONS": "NO",  # it would warn of tiles under 128 pixels, which are valid
}


class Overviews(StrEnum):
    """An overview either averages linear intensity, or picks a value that occurs in the image.

    GDAL's default, cubic resampling, would give negative intensities and invent labels.
    """

    AVERAGE = "average"
    RMS = "rms"
    DECIBELS = "decibels"
    MODE = "mode"
    NEAREST = "nearest"


def _tile_side(layout: Layout) -> int:
    """Choose square tiles that are small enough to hold, and no larger than the image's shorter side needs."""
    pixel_bytes = len(layout.descriptions) * np.dtype(layout.dtype).itemsize
    side = TILE
    while side > _TILE_STEP and side**2 * pixel_bytes > _MAX_TILE_BYTES:
        side //= 2
    return min(side, math.ceil(min(layout.shape) / _TILE_STEP) * _TILE_STEP)


def _overview_factors(layout: Layout) -> list[int]:
    """Halve the image until no side is longer than an ordinary tile's."""
    levels = math.ceil(math.log2(max(layout.shape) / TILE))
    return [2**level for level in range(1, levels + 1)]


def cog_size(layout: Layout) -> int:
    """Return the bytes that a COG's tiles take before compression, with their padding and the overviews."""
    side = _tile_side(layout)
    tiles = 0
    for factor in [1, *_overview_factors(layout)]:
        tiles += math.prod(math.ceil(length / factor / side) for length in layout.shape)
    return tiles * side**2 * len(layout.descriptions) * np.dtype(layout.dtype).itemsize


def _as_linear_intensity(decibels: Path) -> Path:
    """Write a VRT that shows an image in dB as linear intensity, and return its path."""
    linear = decibels.with_suffix(".vrt")
    rasterio.shutil.copy(decibels, linear, driver="VRT")
    document = ElementTree.parse(linear)
    for band in document.iter("VRTRasterBand"):
        band.set("subClass", "VRTDerivedRasterBand")
        ElementTree.SubElement(band, "PixelFunctionType").text = "dB2pow"
    document.write(linear, encoding="utf-8")
    return linear


def _build_overviews(source: Path, factors: list[int], method: Overviews) -> None:
    """Give a GeoTIFF its overviews, in the file SOURCE.ovr."""
    in_decibels = method == Overviews.DECIBELS
    averaged = _as_linear_intensity(source) if in_decibels else source
    with open_dataset(averaged, "r+") as dataset:
        dataset.build_overviews(factors, Resampling.average if in_decibels else Resampling[method])
    overviews = Path(f"{averaged}.ovr").replace(f"{source}.ovr")
    check_complete(overviews)
    if in_decibels:
        for number in range(-1, len(factors) - 1):  # the largest overview is that file's own image
            with open_dataset(overviews, "r+", overview_level=number) as level, np.errstate(divide="ignore"):
                for box in Box.of_shape(level.shape).blocks(TILE, TILE):
                    for band in level.indexes:
                        linear = level.read(band, window=Window(*box))
                        level.write(10 * np.log10(linear), band, window=Window(*box))


def convert_to_cog(path: Path, layout: Layout, method: Overviews, threads: int | None) -> None:
    """Replace the GeoTIFF at `path`, which has this `layout`, by a COG with the same pixels and tags."""
    factors = _overview_factors(layout)
    compression = {"compress": "DEFLATE", "level": 1} if layout.compressed else {"compress": "NONE"}
    with (
        tempfile.TemporaryDirectory(dir=path.absolute().parent) as scratch,
        rasterio.Env(GDAL_NUM_THREADS=str(threads or "ALL_CPUS"), **_GDAL_SETTINGS),
        gdal_writes(),
    ):
        source = path.rename(Path(scratch, "source.tif"))
        if factors:
            _build_overviews(source, factors, method)
        with open_dataset(source, "r+") as dataset:
            # A COG's tile holds every band, but some releases of GDAL follow what the source declares.
            dataset.update_tags(ns="IMAGE_STRUCTURE", INTERLEAVE="PIXEL")
            rasterio.shutil.copy(
                dataset,
                path.absolute(),
                driver="COG",
                blocksize=_tile_side(layout),
                overviews="FORCE_USE_EXISTING",
                bigtiff="YES" if cog_size(layout) > MAX_CLASSIC else "NO",
                **compression,
            )
        check_complete(path)
