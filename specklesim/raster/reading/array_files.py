"""Images kept as bare arrays: NumPy's and MATLAB's files, and raw numbers with no ENVI header.

PolSARpro's config.txt or GAMMA's .par file gives the size of raw numbers.
"""

import math
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import require_memory
from specklesim.base.text import read_text
from specklesim.errors import InputError
from specklesim.raster.formats.polsarpro import CONFIG, read_config
from specklesim.raster.reading.sources import ArraySource, Source

#: Image libraries put up to this many channels last: grey, RGB, and either with alpha.
MAX_CHANNELS = 4
#: MATLAB's classes that hold no image.
_NOT_NUMBERS = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")


def is_one_hot(layers: Array) -> bool:
    """Return whether (bands, rows, cols) holds a mask for each class: zeros and ones, and never two ones in a pixel."""
    ones = layers == 1
    return bool((ones | (layers == 0)).all() and ones.sum(axis=0).max() == 1)


def bands_first(array: Any, name: object, channels_last: bool = False) -> Array:
    """Return an image's array as (bands, rows, cols), without copying it."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
        raise InputError(f"{name}: holds no array of numbers; save one of rows and columns")
    if array.ndim not in (2, 3):
        raise InputError(f"{name}: holds an array of shape {array.shape}; save one of rows and columns")
    if array.ndim == 2:
        return array[None]
    last_first = np.moveaxis(array, 2, 0)
    if channels_last or array.shape[2] <= MAX_CHANNELS < array.shape[0]:
        return last_first
    if 0 < array.shape[2] < min(array.shape[:2]):  # masks for many classes come last too
        step = max(array.shape[:2]) // 64 + 1
        if is_one_hot(last_first[:, ::step, ::step]):
            return last_first
    return array


def open_npy(path: Path) -> Source:
    return ArraySource(lambda: bands_first(np.load(path, mmap_mode="r", allow_pickle=False), path), path)


def open_zipped_npy(path: Path, member: str) -> Source:
    """Open an array in a .npz or a .zip. It cannot be mapped, so it is held in memory."""

    def load() -> Array:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            require_memory(archive.getinfo(member).file_size, f"{path}: {member}", "unzip it")
            return bands_first(np.lib.format.read_array(file, allow_pickle=False), f"{path}, {member}")

    return ArraySource(load, path)


def matlab_variables(path: Path) -> dict[str, Callable[[], Source]]:
    """Return the images in a .mat file from before version 7.3. Numbers and vectors beside them are passed over."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        variables = whosmat(path)
    except (MatReadError, TypeError):
        return {}

    def load(name: str, shape: tuple[int, ...]) -> Array:
        require_memory(16 * math.prod(shape), f"{path}: {name}", "save it with -v7.3, or as GeoTIFF")
        return bands_first(loadmat(path, variable_names=[name])[name], f"{path}, {name}", channels_last=True)

    return {
        name: partial(ArraySource, partial(load, name, shape), path)
        for name, shape, kind in variables
        if kind not in _NOT_NUMBERS and min(shape[:2]) > 1
    }


#: For each of GAMMA's formats: the type of a number, and how many of them make a pixel. GAMMA writes big-endian.
_GAMMA_FORMATS = {"FLOAT": (">f4", 1), "FCOMPLEX": (">c8", 1), "SCOMPLEX": (">i2", 2), "SHORT": (">u2", 1)}
_MAX_PAR_BYTES = 1_000_000
#: Radar data lies between these. With its bytes swapped, half of it does not.
_PLAUSIBLE = (1e-20, 1e20)
_SAMPLED = 1000


class _RawSource(ArraySource):
    def read(self, box: Box, bands: Sequence[int]) -> tuple[Array, Array | None]:
        values = super().read(box, bands)
        self.close()  # a memory map that stayed open would come to hold the whole file
        return values


def _with_byte_order(path: Path, usual: np.dtype) -> np.dtype:
    """Return the type with the byte order that gives plausible values.

    Neither raw format records it, and exports differ.
    """

    def plausible(dtype: np.dtype) -> int:
        values = np.memmap(path, dtype, "r")
        sizes = np.abs(values[:: len(values) // _SAMPLED + 1].real)
        with np.errstate(invalid="ignore"):
            return int(np.count_nonzero((sizes > _PLAUSIBLE[0]) & (sizes < _PLAUSIBLE[1])))

    return max((usual, usual.newbyteorder()), key=plausible) if usual.kind in "fc" else usual


def _source(path: Path, notes: Path, sides: Sequence[str], dtype: str, parts: int = 1) -> Source:
    rows, cols = (int(side) if side.isdecimal() else 0 for side in sides)
    if not rows * cols or path.stat().st_size != rows * cols * parts * np.dtype(dtype).itemsize:
        raise InputError(
            f"{path}: its size is not that of the rows and columns in {notes.name}; copy both again"
        )
    stored = _with_byte_order(path, np.dtype(dtype))
    source = _RawSource(
        lambda: np.moveaxis(np.memmap(path, stored, "r", shape=(rows, cols, parts)), 2, 0), path
    )
    bands = source.header.bands
    if parts == 2:
        bands = (replace(bands[0], name="I"), replace(bands[1], name="Q"))
    source.header = replace(source.header, bands=bands, driver="raw", files=(path, notes))
    return source


def _has_header(path: Path) -> bool:
    return path.with_suffix(".hdr").exists() or path.with_name(f"{path.name}.hdr").exists()


def polsarpro_files(folder: Path) -> list[Path]:
    """List the files of a PolSARpro folder that have no header, as PolSARpro itself needs none."""
    if not (folder / CONFIG).is_file():
        return []
    return [path for path in sorted(folder.glob("[!.]*.bin")) if not _has_header(path)]


def raw_source(path: Path) -> Source | None:
    """Open a raw file of PolSARpro or GAMMA, or return None for any other."""
    if path.suffix == ".bin" and path in polsarpro_files(path.parent):
        config = read_config(path.parent)
        dtype = "<c8" if re.fullmatch(r"s[12]{2}", path.stem) else "<f4"
        return _source(path, path.with_name(CONFIG), [config.get("Nrow", ""), config.get("Ncol", "")], dtype)
    par = path.with_name(f"{path.name}.par")
    if not par.is_file() or _has_header(path) or path.suffix.lower() in (".tif", ".tiff"):
        return None
    keys = dict(re.findall(r"^(\w+):[ \t]*(\S*)", read_text(par, _MAX_PAR_BYTES), re.MULTILINE))
    if keys.get("image_format") not in _GAMMA_FORMATS:
        raise InputError(
            f"{par}: its image_format is none of {', '.join(_GAMMA_FORMATS)}; save {path.name} as GeoTIFF"
        )
    sides = [keys.get("azimuth_lines", ""), keys.get("range_samples", "")]
    return _source(path, par, sides, *_GAMMA_FORMATS[keys["image_format"]])
