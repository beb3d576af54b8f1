"""Raw numbers with no ENVI header, whose size PolSARpro's config.txt or GAMMA's .par file gives."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.text import read_text
from specklesim.errors import InputError
from specklesim.raster.polsarpro import CONFIG, read_config
from specklesim.raster.sources import ArraySource, Source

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
    """Neither format records the order of a float's bytes, and other programs export both in the other one."""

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
    """Open a file if it is one of these."""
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
