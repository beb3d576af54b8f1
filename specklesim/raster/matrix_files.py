"""A user's polarimetric matrices: a C2, C3, T2 or T3 folder, a file with a band for each element, or a render's covariance."""

import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.errors import InputError, SpecklesimWarning
from specklesim.raster.georef import Georef
from specklesim.raster.polsarpro import CONFIG, POLAR_TYPES, elements, from_elements, header_tags, read_config
from specklesim.raster.reader import Raster

_ELEMENT = re.compile(r"([CT])([1-4])([1-4])(_real|_imag)?", re.IGNORECASE)
_SUFFIXES = (".bin", ".img", ".dat", ".tif", ".tiff")


def _spelt(name: str | None) -> str | None:
    """An element's name as PolSARpro spells it, if it is one."""
    if not name or not _ELEMENT.fullmatch(name):
        return None
    return name.capitalize()


def _element_files(path: Path) -> dict[str, Path]:
    if path.suffix.lower() == ".dim":
        path = path.with_suffix(".data")
    if not path.is_dir():
        return {}
    named = {_spelt(each.stem): each for each in sorted(path.iterdir()) if each.suffix.lower() in _SUFFIXES}
    return {name: each for name, each in named.items() if name}


def holds_matrices(path: Path) -> bool:
    if _element_files(path):
        return True
    try:
        # Whatever reads it next gives its warnings.
        with warnings.catch_warnings(action="ignore", category=SpecklesimWarning), Raster(path) as raster:
            has_elements = any(_spelt(name) in ("C12_real", "T12_real") for name in raster.names)
            return has_elements or raster.tags.get("quantity") == "covariance"
    except InputError:
        return False


def _kind_of(path: Path, names: list[str]) -> str:
    letter = min(name[0] for name in names)
    kind = letter + max(name[2] for name in names if name[0] == letter)
    if kind[1] not in "23":
        raise InputError(f"{path}: holds a {kind} matrix; convert it to C2, C3 or T3")
    missing = [name for name, *_ in elements(kind) if name not in names]
    if missing:
        raise InputError(
            f"{path}: its {kind} matrix lacks {', '.join(missing)}; copy it again, or filter one element with --band"
        )
    return kind


def _read_raw(path: Path, whole: Box, box: Box) -> Array:
    return np.array(np.memmap(path, "<f4", "r", shape=whole.shape)[box.within(whole)], np.float32)


class MatrixFile:
    """`read(date, box)` gives complex64 (p, p, rows, cols), with NaN for nodata. Only a render's file has several `dates`.

    `kind` is such as "C3". `is_complex` says that the file has a complex band for every entry, named as in `raster`.
    """

    def __init__(self, path: Path, nodata: float | None = None) -> None:
        self.path = path
        self._nodata = nodata
        self._rasters: list[Raster] = []
        self._readers: dict[str, Callable[[Box], Array]] = {}
        self.georef = Georef()
        self.tags: dict[str, str] = {}
        self.dates = 1
        self.is_complex = False
        self.polar_type: str | None = None
        files = _element_files(path)
        try:
            if files:
                self._open_folder(files)
            else:
                self._open_bands()
        except InputError:
            self.close()
            raise
        if self.kind[1] == "3":
            self.polar_type = "full"
        self.files = [*files.values(), *(each for raster in self._rasters for each in raster.files)]

    def _opened(self, path: Path) -> Raster:
        raster = Raster(path)
        self._rasters.append(raster)
        if len(self._rasters) == 1:
            self.raster = raster
            self.box = raster.box
            self.georef = raster.georef
            self.tags = dict(raster.tags)
        elif raster.box != self.box:
            raise InputError(f"{path} has another size than {self.raster.path}; copy the folder again")
        return raster

    def _open_folder(self, files: dict[str, Path]) -> None:
        self.kind = _kind_of(self.path, list(files))
        config = read_config(self.path)
        self.polar_type = config.get("PolarType")
        for name, *_ in elements(self.kind):
            path = files[name]
            has_header = path.with_suffix(".hdr").exists() or path.with_name(f"{path.name}.hdr").exists()
            if path.suffix.lower() == ".bin" and not has_header:
                self._open_raw(name, path, config)
            else:
                self._readers[name] = partial(self._opened(path).read_floats, nodata=self._nodata)
        self.tags |= header_tags(files[f"{self.kind[0]}11"])

    def _open_raw(self, name: str, path: Path, config: dict[str, str]) -> None:
        """PolSARpro itself needs no headers."""
        sides = [
            int(side) if side.isdecimal() else 0 for side in (config.get("Ncol", ""), config.get("Nrow", ""))
        ]
        self.box = Box(0, 0, *sides)
        if not self.box.area or path.stat().st_size != self.box.area * np.dtype("<f4").itemsize:
            raise InputError(
                f"{path}: has no header, and no {CONFIG} beside it gives its Nrow and Ncol; copy the folder again"
            )
        self._readers[name] = partial(_read_raw, path, self.box)

    def _open_bands(self) -> None:
        raster = self._opened(self.path)
        polarizations = tuple(raster.tags.get("polarizations", "").split())
        self.polar_type = POLAR_TYPES.get(polarizations)
        if raster.dtype.kind != "c":
            bands = {name: band for band, name in enumerate(map(_spelt, raster.names)) if name}
            self.kind = _kind_of(self.path, list(bands) or ["C11"])
            self._readers = {
                name: partial(raster.read_floats, band=band, nodata=self._nodata)
                for name, band in bands.items()
            }
            return
        count = len(polarizations) or math.isqrt(raster.bands)
        if count not in (2, 3) or raster.bands % count**2:
            raise InputError(f"{self.path}: holds only a part of a covariance; render it again without split")
        self.kind = f"C{count}"
        self.dates = raster.bands // count**2
        self.is_complex = True

    def read(self, date: int, box: Box) -> Array:
        if not self.is_complex:
            return from_elements(self.kind, {name: read(box) for name, read in self._readers.items()})
        count = int(self.kind[1])
        bands = range(date * count**2, (date + 1) * count**2)
        return np.reshape([self.raster.read_floats(box, band) for band in bands], (count, count, *box.shape))

    def close(self) -> None:
        for raster in self._rasters:
            raster.close()
