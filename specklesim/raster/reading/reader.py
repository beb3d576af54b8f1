"""The one reader of users' rasters, which reads windows of the chosen bands from any thread or process.

Beside it are the ways to sample a large raster in bounded memory, and to fingerprint one with its side files.
"""

import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias
from xml.etree import ElementTree

import numpy as np
from rasterio.windows import Window

from specklesim.base.blocks import Array, Box, in_threads
from specklesim.base.input_checks import DOWNLOAD, integer, is_remote
from specklesim.base.unfinished_work import fingerprint
from specklesim.errors import InputError, warn
from specklesim.raster.gdal import GDAL_ERRORS
from specklesim.raster.reading.containers import Contents, contents, sole_hdf5_variable_is
from specklesim.raster.reading.file_checks import unreadable
from specklesim.raster.reading.sources import (
    Band,
    BandHeader,
    MissingBandError,
    SeveralImagesError,
    Source,
    find_band,
    how_to_choose,
    listing,
)

#: A rasterio Window, or (col, row, width, height).
WindowLike: TypeAlias = Window | Sequence[int]

MAX_SIDE = 100_000_000
#: The width and height in which a whole raster is scanned: few reads, each of a few megabytes.
SCAN_BLOCK = (2048, 1024)
#: An image is judged by so many tiles along each side, of this size.
_SAMPLE_TILES = 4
_SAMPLE_SIDE = 256
#: How the libraries say that a file is not what it seemed.
_UNREADABLE: tuple[type[Exception], ...] = (
    *GDAL_ERRORS,
    OSError,
    ValueError,
    EOFError,
    IndexError,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
)


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    if not path.exists():
        if is_remote(path.as_posix()):
            raise InputError(f"{path}: this is a URL or a cloud path; {DOWNLOAD}")
        raise InputError(f"{path}: no such file; check the path")
    try:
        yield
    except InputError:
        raise
    except _UNREADABLE:
        raise unreadable(path) from None


def variables_in(path: Path) -> list[str]:
    """List the images of a file that holds several side by side. A plain raster, or one of pages, has none."""
    with _explaining_failure(path):
        found = contents(path)
    return [] if found.first_is_usual or len(found.images) == 1 else list(found.images)


class Raster:
    """A raster is an image file, or the one `band` of it.

    `bands` counts those that hold data; alpha is part of the mask.

    Close it, or use it in `with`, to free its files. A later read opens them again.
    `advice` says how to choose a band, where neither `--band` nor a scene's `band` can.
    """

    def __init__(self, path: Path, band: Band | None = None, advice: str | None = None) -> None:
        self.path = path
        self.band = band
        self._advice = advice
        with _explaining_failure(path):
            self.source, variable, band = self._choose_image(contents(path), band)
        try:
            self._describe(variable, band)
        except InputError:
            self.close()
            raise

    def _choose_image(self, found: Contents, band: Band | None) -> tuple[Source, str, Band | None]:
        """Return the image that `band` names, the image's own name, and what is left of `band` to choose within it."""
        names = list(found.images)
        if not names:
            raise unreadable(self.path)
        index: int | None = 0
        if len(names) > 1 and band is None:
            message = f"{self.path}: holds {len(names)} images: {listing(names)}; {self.advice(names)}"
            if not found.first_is_usual:
                raise SeveralImagesError(message)
            warn(f"{message}. The first is used")
        elif len(names) > 1 and band is not None:
            index = find_band(band, names)
            variable, colon, within = str(band).rpartition(":")
            if index is None and colon:
                index = find_band(variable, names)
                band = within
            else:
                band = None
        if index is None:
            raise MissingBandError(f'{self.path}: has no band "{self.band}"; choose from {listing(names)}')
        return found.images[names[index]](), names[index], band

    def _choose_bands(self, names: list[str | None], variable: str, band: Band | None) -> list[int]:
        everything = list(range(len(names)))
        if band is None:
            return everything
        index = find_band(band, names)
        if index is not None:
            return [index]
        if isinstance(band, str) and not band.isdecimal():
            if find_band(band, [variable]) == 0:
                return everything
            if not variable and sole_hdf5_variable_is(self.source, band):
                return everything
        raise MissingBandError(f'{self.path}: has no band "{self.band}"; choose from {listing(names)}')

    def _describe(self, variable: str, band: Band | None) -> None:
        header = self.source.header
        self.box = header.box
        self.width = header.box.width
        self.height = header.box.height
        if max(self.box.shape) > MAX_SIDE or not self.box.area or not header.bands:
            raise InputError(f"{self.path}: each side must be from 1 to {MAX_SIDE:,} pixels; crop it")
        #: The name of the image within a file of several, or "".
        self.variable = variable
        named = [_named(each, variable, index, len(header.bands)) for index, each in enumerate(header.bands)]
        #: The index of each chosen band among those of the image.
        self.indexes = self._choose_bands([each.name for each in named], variable, band)
        self.headers = [named[index] for index in self.indexes]
        self.bands = len(self.headers)
        self.names = [each.name for each in self.headers]
        self.dtype = self.headers[0].dtype
        self.palette = self.headers[0].palette
        self.driver = header.driver
        self.georef = header.georef
        self.tags = header.tags
        self.masked = header.masked
        self.says_rgb = header.says_rgb and self.bands == 3
        own = [self.path] if self.path.is_file() else []
        #: Every file that its pixels or their meaning come from.
        self.files = list(dict.fromkeys(path.absolute() for path in (*own, *header.files)))

    def advice(self, names: list[Any]) -> str:
        return self._advice or how_to_choose(names)

    def several_bands(self) -> str:
        """Return the start of a message for a raster of several bands, where one is needed."""
        return f"{self.path}: has {self.bands} bands: {listing(self.names)}; {self.advice(self.names)}"

    @property
    def has_named_bands(self) -> bool:
        """Return whether the bands have names of their own, which are not colours or mere numbers."""
        stored = [self.source.header.bands[index].name or "" for index in self.indexes]
        words = {name.lower().strip("0123456789 _:") for name in stored}
        return bool(words - {"", "band", "layer", "channel", "r", "g", "b", "red", "green", "blue"})

    def read(self, box: Box, band: int | None = None) -> tuple[Array, Array | None]:
        """Read the stored values as (bands, rows, cols), and return them with any mask of missing pixels."""
        indexes = self.indexes
        if band is not None:
            indexes = [self.indexes[band]]
        try:
            return self.source.read(box, indexes)
        except GDAL_ERRORS:
            raise InputError(
                f"{self.path}: damaged or cut short near row {box.row:,}; copy it again"
            ) from None

    def read_floats(self, box: Box, band: int = 0, nodata: float | None = None) -> Array:
        """Read one band as float or complex numbers in their true scale, with NaN where there is no data.

        `nodata` is a stored value that marks missing pixels, beside any that the file declares.
        """
        header = self.headers[band]
        (stored,), missing = self.read(box, band)
        is_float = stored.dtype.kind in "fc" and stored.dtype.itemsize >= 4
        values = stored if is_float else stored.astype(np.float32)
        for marker in (header.nodata, nodata):
            if marker is not None and not np.isnan(marker):
                with np.errstate(over="ignore"):
                    values[stored == marker] = np.nan
        if missing is not None:
            values[missing] = np.nan
        if (header.scale, header.offset) != (1, 0):
            values = values * header.scale + header.offset
        return values

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Raster, (self.path, self.band, self._advice)


def _named(band: BandHeader, variable: str, index: int, count: int) -> BandHeader:
    """Return a band with no name of its own takes that of its variable."""
    if not variable or (band.name and not band.name.startswith("Band ")):
        return band
    if count == 1:
        return replace(band, name=variable)
    return replace(band, name=f"{variable}:{index + 1}")


def as_box(window: WindowLike) -> Box:
    """Convert a rasterio Window, or (col, row, width, height), to a checked box."""
    parts = window.flatten() if hasattr(window, "col_off") else window  # type: ignore[union-attr]
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise InputError("a window is four integers: column, row, width and height")
    return Box(
        integer(parts[0], 0, MAX_SIDE, "the window's column"),
        integer(parts[1], 0, MAX_SIDE, "the window's row"),
        integer(parts[2], 1, MAX_SIDE, "the window's width"),
        integer(parts[3], 1, MAX_SIDE, "the window's height"),
    )


def spread_boxes(image: Box) -> Iterator[Box]:
    """Yield tiles spread evenly over an image, row by row, to judge it by. They cover a small one whole."""

    def spans(side: int) -> list[tuple[int, int]]:
        if side <= _SAMPLE_TILES * _SAMPLE_SIDE:
            return [(0, side)]
        middles = (np.arange(_SAMPLE_TILES) + 0.5) * side / _SAMPLE_TILES
        return [(int(middle) - _SAMPLE_SIDE // 2, _SAMPLE_SIDE) for middle in middles]

    for row, height in spans(image.height):
        for col, width in spans(image.width):
            yield Box(col, row, width, height)


SIDE = 512
#: A window of up to this many pixels is taken whole.
WHOLE = 2048 * 2048
MAX_TILES = 24
#: The tiles are chosen from among so many, which is all those of a land-cover tile of 36,000² pixels.
MAX_SCANNED = 5200
#: A region counts as having so many pixels already, as fewer than that are of little use.
_HEAD_START = 2000


def _candidates(window: Box, count: int, side: int) -> list[Box]:
    """List up to `count` tiles, in a random but fixed order. In a thin window they are long."""
    width = min(window.width, max(side, side**2 // window.height))
    height = min(window.height, side**2 // width)
    across = math.ceil(window.width / width)
    total = across * math.ceil(window.height / height)
    random = np.random.RandomState(0)  # the legacy generator, whose draws no release of NumPy may change
    if total <= count:
        picks = random.permutation(total)
    else:
        picks = random.randint(total, size=count, dtype=np.int64)
    boxes = []
    for pick in dict.fromkeys(picks.tolist()):
        row, col = divmod(pick, across)
        boxes.append(Box(window.col + col * width, window.row + row * height, width, height).clip(window))
    return boxes


def sample_boxes(
    window: Box,
    label_counts: Callable[[Box], Mapping[int, int]],
    scanned: int = MAX_SCANNED,
    most: float = math.inf,
) -> list[Box]:
    """Choose tiles of a window so that every region is seen, or the window itself if it is small.

    `label_counts` counts a tile's pixels by region.

    They hold at `most` so many pixels.
    """
    if window.area <= min(WHOLE, most):
        return [window]
    boxes = _candidates(window, scanned, int(min(SIDE, math.sqrt(most / MAX_TILES))))
    left = {
        box: counts
        for box, counts in zip(boxes, in_threads(label_counts, boxes, None), strict=True)
        if counts
    }
    seen: Counter[int] = Counter()

    def worth(box: Box) -> float:
        """Return what a tile adds to the log of each region's pixels, so that rare regions count most."""
        return sum(np.log1p(count / (seen[region] + _HEAD_START)) for region, count in left[box].items())

    chosen: list[Box] = []
    while left and len(chosen) < MAX_TILES:
        best = max(left, key=worth)
        seen.update(left.pop(best))
        chosen.append(best)
    return chosen


def _says_more_than_statistics(notes: Path) -> bool:
    """Return whether a .aux.xml file holds more than statistics, which a GIS program writes by only showing the raster."""
    try:
        root = ElementTree.parse(notes).getroot()
    except ElementTree.ParseError:
        return True
    for parent in [root, *root.iterfind("PAMRasterBand")]:
        for child in parent:
            if child.tag == "Metadata":
                keys = [item.get("key", "") for item in child]
                if child.get("domain") != "IMAGE_STRUCTURE" and not all(map(_is_statistic, keys)):
                    return True
            elif child.tag not in ("Histograms", "PAMRasterBand"):
                return True
    return False


def _is_statistic(key: str) -> bool:
    return key.startswith("STATISTICS_")


def _is_notes(path: Path) -> bool:
    return path.name.endswith(".aux.xml")


def sidecars(raster: Raster) -> list[Path]:
    """List the other files that hold a raster's pixels, or their scale, nodata or georeferencing."""
    others = [path for path in raster.files if path != raster.path.absolute() and path.is_file()]
    others = [path for path in others if path.suffix.lower() not in (".ovr", ".dbf", ".cpg")]
    return [path for path in others if not _is_notes(path) or _says_more_than_statistics(path)]


def _meaning(raster: Raster) -> list[object]:
    """Return all that a .aux.xml file can change. Its text would not do, as GDAL rewrites that in its own way."""
    georef = raster.georef
    bands = [(each.name, each.nodata, each.scale, each.offset, each.palette) for each in raster.headers]
    points = [(each.row, each.col, each.x, each.y) for each in georef.gcps]
    transform = georef.transform and tuple(georef.transform)
    polynomials = georef.rpcs and georef.rpcs.to_dict()
    return [bands, georef.crs and georef.crs.to_string(), transform, points, polynomials]


def raster_fingerprint(raster: Raster) -> str:
    """Return a hash of all that decides how a raster reads. For one that stands alone it is that of its file."""
    others = sidecars(raster)
    data = [path for path in (raster.path, *others) if path.is_file() and not _is_notes(path)]
    if any(map(_is_notes, others)):
        return fingerprint(_meaning(raster), data)
    return fingerprint("", data)
