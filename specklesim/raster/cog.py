"""Writing a cloud-optimised GeoTIFF in flat memory, with each pixel written once.

GDAL can stream a COG only by copying a finished file, which takes several times as long as rendering it. So GDAL
makes a COG with no pixels, which has every tag, and the tiles are put behind that here. They lie as GDAL would lay
them: the smallest overview first, row by row, each between its size and a copy of its last four bytes.
"""

import math
import os
import struct
import tempfile
import threading
import zlib
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Self
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
from rasterio.windows import Window

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, for_each
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import MAX_CLASSIC, Layout, check_complete, gdal_writes, geotiff_writer
from specklesim.raster.overviews import Overviews, halved
from specklesim.raster.tiff_index import tile_lists

#: GDAL makes no COG of smaller tiles.
LEAST_TILE = 128
#: The bytes before a tile, and as many after it.
_FRAME = 4
#: The fastest; labels shrink a hundredfold even so.
_DEFLATE_LEVEL = 1
#: TIFF's number for this sample format.
_COMPLEX_FLOAT = 6


def _levels(shape: tuple[int, int], tile: int) -> list[Box]:
    """The whole image, and then each overview, down to one that fits in a tile."""
    levels = [Box.of_shape(shape)]
    while max(levels[-1].shape) > tile:
        levels.append(Box(0, 0, (levels[-1].width + 1) // 2, (levels[-1].height + 1) // 2))
    return levels


def _empty_vrt(scratch: Path, layout: Layout, tile: int) -> Path:
    """A raster with no pixels, which has the tags of `layout` and the overviews that it will need."""
    paths = []
    for number, level in enumerate(_levels(layout.shape, tile)):
        paths.append(scratch / f"{number}.tif")
        georef = Georef() if number else layout.georef
        with geotiff_writer(paths[-1], replace(layout, shape=level.shape, georef=georef, is_sparse=True)):
            pass
    vrt = scratch / "empty.vrt"
    rasterio.shutil.copy(paths[0], vrt, driver="VRT")
    tree = ElementTree.parse(vrt)
    # A tile is to hold every band, and some releases of GDAL follow their source in this.
    for item in tree.iterfind(".//MDI[@key='INTERLEAVE']"):
        item.text = "PIXEL"
    # GDAL rounds control points as it writes them as text.
    for item, point in zip(tree.iter("GCP"), layout.georef.gcps, strict=False):
        exact = {"Pixel": point.col, "Line": point.row, "X": point.x, "Y": point.y, "Z": point.z or 0}
        item.attrib.update({key: repr(float(value)) for key, value in exact.items()})
    for index, band in enumerate(tree.iter("VRTRasterBand"), 1):
        for path in paths[1:]:
            overview = ElementTree.SubElement(band, "Overview")
            ElementTree.SubElement(overview, "SourceFilename", relativeToVRT="1").text = path.name
            ElementTree.SubElement(overview, "SourceBand").text = str(index)
    tree.write(vrt, encoding="utf-8")
    return vrt


class Cog:
    """A COG on its way to `path`. A tile is (rows, cols, bands), and is known by its level and its box there.

    Open it, `write` the image, and `finish` it. Uncompressed tiles go straight to their places, so that it may be
    closed and opened again in between. Compressed ones wait in a file of their own.
    """

    def __init__(self, path: Path, layout: Layout, tile: int) -> None:
        self._path = path
        self._layout = layout
        self._tile = tile
        self._shape = (tile, tile, len(layout.descriptions))
        self._dtype = np.dtype(layout.dtype).newbyteorder("<")
        self._levels = _levels(layout.shape, tile)
        grids = [(math.ceil(level.height / tile), math.ceil(level.width / tile)) for level in self._levels]
        #: For each level and tile: its size, and where it starts in the file that holds it for now.
        self._sizes = [np.full(grid, math.prod(self._shape) * self._dtype.itemsize) for grid in grids]
        self._offsets = [np.zeros(grid, np.int64) for grid in grids]
        self._lock = threading.Lock()
        self._stack = ExitStack()

    def _final_offsets(self, header_size: int) -> list[Array]:
        offsets: list[Array] = []
        start = header_size
        for sizes in reversed(self._sizes):
            ends = start + np.cumsum(sizes + 2 * _FRAME).reshape(sizes.shape)
            offsets.insert(0, ends - sizes - _FRAME)
            start = int(ends.max())
        return offsets

    def _write_header(self) -> None:
        layout = self._layout
        if self._dtype.kind == "c":
            # GDAL would write every empty complex tile. So it is told of floats as long, and `_write_index` corrects that.
            layout = replace(layout, dtype=np.float64)
        size = sum(int(sizes.sum()) for sizes in self._sizes)
        with tempfile.TemporaryDirectory(dir=self._path.parent) as folder, gdal_writes():
            rasterio.shutil.copy(
                _empty_vrt(Path(folder).absolute(), layout, self._tile),
                self._path.absolute(),
                driver="COG",
                blocksize=self._tile,
                bigtiff="YES" if size > MAX_CLASSIC else "NO",
                compress="DEFLATE" if self._layout.compressed else "NONE",
                sparse_ok=True,
            )
            check_complete(self._path, is_sparse=True)

    def _write_index(self, offsets: list[Array]) -> None:
        images = list(tile_lists(self._file))
        for lists, starts, sizes in zip(images, offsets, self._sizes, strict=True):
            lists.offsets.write(self._file, starts)
            lists.sizes.write(self._file, sizes)
            if self._dtype.kind == "c":
                lists.sample_formats.write(self._file, np.full(self._shape[2], _COMPLEX_FLOAT))

    def __enter__(self) -> Self:
        is_new = not self._path.exists()
        if is_new:
            self._write_header()
        self._file = self._stack.enter_context(self._path.open("r+b"))
        self._holder: IO[bytes] = self._file
        if self._layout.compressed:
            self._holder = self._stack.enter_context(tempfile.TemporaryFile(dir=self._path.parent))
        elif is_new:
            self._offsets = self._final_offsets(self._path.stat().st_size)
            self._write_index(self._offsets)
        else:
            images = zip(list(tile_lists(self._file)), self._sizes, strict=True)
            self._offsets = [lists.offsets.read(self._file).reshape(sizes.shape) for lists, sizes in images]
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _put(self, level: int, box: Box, values: Array) -> None:
        if values.shape != self._shape:
            values = np.pad(values, [(0, self._tile - box.height), (0, self._tile - box.width), (0, 0)])
        data: bytes | memoryview = np.ascontiguousarray(values, self._dtype).reshape(-1).view(np.uint8).data
        if self._layout.compressed:
            data = zlib.compress(data, _DEFLATE_LEVEL)
        place = box.row // self._tile, box.col // self._tile
        with self._lock:
            if self._layout.compressed:
                self._sizes[level][place] = len(data)
                self._offsets[level][place] = self._holder.seek(0, os.SEEK_END) + _FRAME
            self._holder.seek(self._offsets[level][place] - _FRAME)
            self._holder.writelines([struct.pack("<I", len(data)), data, data[-_FRAME:]])

    def _get(self, level: int, box: Box) -> Array:
        place = box.row // self._tile, box.col // self._tile
        offset = self._offsets[level][place]
        size = self._sizes[level][place]
        if self._layout.compressed:
            with self._lock:
                self._holder.seek(offset)
                data = self._holder.read(size)
            data = zlib.decompress(data)
        else:
            # With a handle of its own, a thread need not wait while another writes.
            with self._path.open("rb") as file:
                file.seek(offset)
                data = file.read(size)
        return np.frombuffer(data, self._dtype).reshape(self._shape)[: box.height, : box.width]

    def write(self, box: Box, values: Array) -> None:
        """Write (bands, rows, cols) over a box of whole tiles, or of what the image's edge leaves of them."""
        for part in box.blocks(self._tile, self._tile):
            self._put(0, part, np.moveaxis(values[:, *part.within(box)], 0, -1))

    def copy(self, source: Path, threads: int | None) -> None:
        """`write` all of a plain GeoTIFF."""
        reading = threading.Lock()

        def copy_tile(box: Box) -> None:
            with reading:
                values = dataset.read(window=Window(*box))
            self.write(box, values)

        with open_dataset(source) as dataset:
            for_each(copy_tile, self._levels[0].blocks(self._tile, self._tile), threads)

    def _make_overview(self, method: Overviews, level: int, box: Box) -> None:
        under = Box(2 * box.col, 2 * box.row, 2 * box.width, 2 * box.height).clip(self._levels[level - 1])
        values = np.empty((*box.shape, self._shape[2]), self._dtype)
        for part in under.blocks(self._tile, self._tile):
            small = halved(self._get(level - 1, part), method, self._layout.nodata)
            at = Box(part.col // 2, part.row // 2, small.shape[1], small.shape[0])
            values[at.within(box)] = small
        self._put(level, box, values)

    def finish(self, method: Overviews, threads: int | None) -> None:
        """Make each overview from the one before, and put compressed tiles in their order."""
        for level in range(1, len(self._levels)):
            self._file.flush()  # for the handles that read the level before
            tiles = self._levels[level].blocks(self._tile, self._tile)
            for_each(partial(self._make_overview, method, level), tiles, threads)
        if not self._layout.compressed:
            return
        final = self._final_offsets(self._file.seek(0, os.SEEK_END))
        for offsets, sizes in zip(reversed(self._offsets), reversed(self._sizes), strict=True):
            for offset, size in zip(offsets.flat, sizes.flat, strict=True):
                self._holder.seek(int(offset) - _FRAME)
                self._file.write(self._holder.read(int(size) + 2 * _FRAME))
        self._write_index(final)
