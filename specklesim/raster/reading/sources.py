"""The sources of pixels, which are GDAL datasets or arrays, and choosing a band or a variable by its number or name."""

import os
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.windows import Window

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import DOWNLOAD, integer, is_remote
from specklesim.errors import InputError
from specklesim.raster.gdal import make_room_for_strips, offline, open_local, release_strips
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.file_checks import check_complete

#: A number from 1, or a name. In a file of variables, "NAME:2" is the second band of one.
Band = int | str

MAX_LISTED = 20


class MissingBandError(InputError):
    """The file has no band of the number or name asked for."""


class SeveralImagesError(InputError):
    """The file holds several images, and none was chosen."""


def as_band(value: Any) -> Band:
    if isinstance(value, str) and value.strip():
        return value.strip()
    try:
        return integer(value, 1, 10**6)
    except InputError:
        raise InputError(f"a band is a name, or a number from 1; not {value!r}") from None


def listing(names: Sequence[str | None]) -> str:
    """List bands for a message, by number and name.

    >>> listing(["VV", None])
    '1 "VV", 2'
    """
    shown = [
        f'{number} "{name}"' if name else str(number) for number, name in enumerate(names[:MAX_LISTED], 1)
    ]
    if len(names) > MAX_LISTED:
        more = f", and {len(names) - MAX_LISTED:,} more"
    else:
        more = ""
    return ", ".join(shown) + more


def how_to_choose(names: Sequence[str | None]) -> str:
    in_scene = f'"{names[0]}"' if names[0] else "1"
    in_command = names[0] if names[0] and " " not in names[0] else "1"
    return f"choose one with --band {in_command}, or in a scene with band = {in_scene}"


def has_word(name: str, word: str) -> bool:
    """Say whether a name holds this word, in any case.

    >>> has_word("Sigma0_VH", "vh"), has_word("HHHH", "HH")
    (True, False)
    """
    return bool(re.search(rf"(?i)(?<![^\W_]){re.escape(word.strip('/'))}(?![^\W_])", name))


def find_band(band: Band, names: Sequence[str | None]) -> int | None:
    """Return the index that `band` stands for. A name matches in any case, and as a whole word of just one name.

    >>> find_band("vh", ["Sigma0_VV", "Sigma0_VH"]), find_band("1", ["VV"]), find_band("Sigma0", ["Sigma0_VV", "Sigma0_VH"])
    (1, 0, None)
    """
    text = str(band)
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    if isinstance(band, int):
        return None
    exact = re.escape(text.strip("/"))
    patterns = [exact, f"(?i){exact}"]
    if not text.isdecimal():
        patterns.append(rf"(?i)(.*[\W_])?{exact}([\W_].*)?")
    for pattern in patterns:
        found = [index for index, name in enumerate(names) if name and re.fullmatch(pattern, name)]
        if len(found) == 1:
            return found[0]
    return None


Palette = dict[int, tuple[int, int, int, int]]

#: These drivers open nothing further while they read.
_SELF_CONTAINED = ("GTiff", "PNG", "JPEG")
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
#: A VRT of up to so many files is a stack of whole images, which may be striped; one of more is a mosaic.
_STACK_FILES = 8


@dataclass(frozen=True)
class BandHeader:
    """This describes one band. A true value is the stored one times `scale`, plus `offset`."""

    dtype: np.dtype[Any]
    name: str | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    palette: Palette = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    """A header is what a source says of itself. `bands` are those that hold data; an alpha band is part of the mask."""

    box: Box
    bands: tuple[BandHeader, ...]
    driver: str
    files: tuple[Path, ...]
    georef: Georef = field(default_factory=Georef)
    tags: dict[str, str] = field(default_factory=dict)
    masked: bool = False
    says_rgb: bool = False


class Source(ABC):
    """A source is one stack of bands on one grid, which any thread may read.

    Closing frees its files until the next read.
    """

    header: Header
    #: As GDAL takes it, or else its file's path.
    name = ""

    @abstractmethod
    def read(self, box: Box, bands: Sequence[int]) -> tuple[Array, Array | None]:
        """Read the stored values as (bands, rows, cols), and return them with any mask of missing pixels."""

    @abstractmethod
    def close(self) -> None: ...


class GdalSource(Source):
    """This source is a GDAL dataset. `name` is as GDAL takes it, and `settings` are GDAL's own, for opening it."""

    def __init__(self, name: str, only_driver: str | None = None, **settings: str) -> None:
        self.name = name
        self._opener = lambda: open_local(name, only_driver, **settings)
        self._lock = threading.Lock()
        self._pid = os.getpid()
        self._dataset, has_georef = self._opener()
        try:
            with offline():
                self._describe(self._dataset, has_georef)
        except BaseException:
            self.close()
            raise

    def _describe(self, dataset: Any, has_georef: bool) -> None:
        # GDAL opens this file as soon as it is asked for masks or for the list of files.
        overviews = dataset.tags(ns="OVERVIEWS").get("OVERVIEW_FILE", "")
        if is_remote(overviews):
            raise InputError(f"{self.name}: its overviews are said to lie at {overviews}; {DOWNLOAD}")
        if os.path.isfile(self.name):
            check_complete(Path(self.name), dataset)
        listed = dataset.tags(ns="SUBDATASETS")
        #: GDAL's name for each variable or page, with its description.
        self.subdatasets = {
            name: listed.get(key.replace("_NAME", "_DESC"), "")
            for key, name in listed.items()
            if key.endswith("_NAME")
        }
        self._alpha = dataset.count > 1 and dataset.colorinterp[-1] == ColorInterp.alpha
        count = dataset.count - 1 if self._alpha else dataset.count
        flags = dataset.mask_flag_enums[0] if count else ()
        has_mask = MaskFlags.per_dataset in flags and MaskFlags.nodata not in flags
        self.header = Header(
            box=Box(0, 0, dataset.width, dataset.height),
            bands=_band_headers(dataset, count),
            driver=dataset.driver,
            files=tuple(Path(name) for name in dataset.files if not name.startswith("/vsi")),
            georef=_georef(dataset, has_georef),
            tags=dataset.tags(),
            masked=self._alpha or has_mask,
            says_rgb=tuple(dataset.colorinterp[:3]) == _RGB,
        )
        is_stack = dataset.driver == "VRT" and len(self.header.files) <= _STACK_FILES
        self._striped = bool(count) and (dataset.block_shapes[0][1] == dataset.width or is_stack)
        self._interleaved = dataset.interleaving == Interleaving.pixel

    def read(self, box: Box, bands: Sequence[int]) -> tuple[Array, Array | None]:
        if self._pid != os.getpid():  # a forked child must not share the parent's file position
            self._dataset = None
            self._lock = threading.Lock()
            self._pid = os.getpid()
        header = self.header
        window = Window(*box)
        if self._striped and box.width < header.box.width:
            if self._interleaved:
                cached = header.bands
            else:
                cached = tuple(header.bands[band] for band in bands)
            pixel_bytes = sum(band.dtype.itemsize for band in cached)
            make_room_for_strips(self, header.box.width * box.height * pixel_bytes)
        guard: AbstractContextManager[None]
        if header.driver in _SELF_CONTAINED:
            guard = nullcontext()
        else:
            guard = offline()
        with self._lock, guard:
            if self._dataset is None:
                self._dataset = self._opener()[0]
            values = self._dataset.read([band + 1 for band in bands], window=window)
            if not header.masked:
                return values, None
            if self._alpha:
                return values, self._dataset.read(self._dataset.count, window=window) == 0
            return values, self._dataset.read_masks(1, window=window) == 0

    def close(self) -> None:
        with self._lock:
            if self._dataset is not None:
                self._dataset.close()
                self._dataset = None
        release_strips(self)


def _georef(dataset: Any, has_georef: bool) -> Georef:
    # ISCE counts an image in radar geometry in pixels, which GDAL takes for degrees.
    if dataset.driver == "ISCE" and min(abs(dataset.transform.a), abs(dataset.transform.e)) >= 1:
        return Georef()
    return Georef.of(dataset, has_georef)


def _band_headers(dataset: Any, count: int) -> tuple[BandHeader, ...]:
    # SNAP writes the unit into an ENVI header's description.
    envi_unit = dataset.tags(ns="ENVI").get("description", "").partition("Unit:")[2].strip("} ")
    facts = zip(
        dataset.dtypes[:count],
        dataset.descriptions,
        dataset.nodatavals,
        dataset.scales,
        dataset.offsets,
        dataset.units,
        dataset.colorinterp,
        strict=False,
    )
    return tuple(
        BandHeader(
            np.dtype("complex64" if dtype == "complex_int16" else dtype),
            name or None,
            nodata,
            scale,
            offset,
            unit or envi_unit,
            dataset.colormap(index) if meaning == ColorInterp.palette else {},
            dataset.tags(index),
        )
        for index, (dtype, name, nodata, scale, offset, unit, meaning) in enumerate(facts, 1)
    )


class ArraySource(Source):
    """This source is the array that `load` gives as (bands, rows, cols), which may be a memory map."""

    def __init__(self, load: Callable[[], Array], path: Path) -> None:
        self.name = str(path)
        self._load = load
        array = load()
        self._array: Array | None = array
        if array.dtype == bool:
            dtype = np.dtype(np.uint8)
        else:
            dtype = array.dtype.newbyteorder("=")
        box = Box(0, 0, array.shape[2], array.shape[1])
        self.header = Header(box, (BandHeader(dtype),) * len(array), "NPY", (path,))

    def read(self, box: Box, bands: Sequence[int]) -> tuple[Array, Array | None]:
        array = self._array
        if array is None:
            array = self._array = self._load()
        window = box.within(self.header.box)
        return np.array([array[band][window] for band in bands], self.header.bands[0].dtype), None

    def close(self) -> None:
        self._array = None  # every read is a copy, so this was the last hold on a memory map


class OrientedSource(Source):
    """This is another source, transposed if asked and then flipped: the eight ways that a camera can store a picture."""

    def __init__(
        self, source: Source, transpose: bool, flip_rows: bool = False, flip_cols: bool = False
    ) -> None:
        self._source = source
        self._transpose = transpose
        self._flip_rows = flip_rows
        self._flip_cols = flip_cols
        stored = source.header.box
        if transpose:
            box = Box(0, 0, stored.height, stored.width)
        else:
            box = stored
        self.header = replace(source.header, box=box)

    def _oriented(self, values: Array) -> Array:
        if self._transpose:
            values = values.swapaxes(-1, -2)
        if self._flip_rows:
            values = values[..., ::-1, :]
        if self._flip_cols:
            values = values[..., ::-1]
        return np.ascontiguousarray(values)

    def read(self, box: Box, bands: Sequence[int]) -> tuple[Array, Array | None]:
        whole = self.header.box
        if self._flip_cols:
            col = whole.width - box.col - box.width
        else:
            col = box.col
        if self._flip_rows:
            row = whole.height - box.row - box.height
        else:
            row = box.row
        if self._transpose:
            stored = Box(row, col, box.height, box.width)
        else:
            stored = Box(col, row, box.width, box.height)
        values, missing = self._source.read(stored, bands)
        if missing is not None:
            missing = self._oriented(missing)
        return self._oriented(values), missing

    def close(self) -> None:
        self._source.close()
