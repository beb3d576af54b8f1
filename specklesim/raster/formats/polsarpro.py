"""PolSARpro's folders: a raw little-endian file for each element of a matrix, its ENVI header, and config.txt."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.control import GroundControlPoint

from specklesim.base.blocks import Array, Box
from specklesim.base.staging import MARK, has_mark
from specklesim.base.text import read_text
from specklesim.errors import warn
from specklesim.raster.formats.geotiff import gdal_writes
from specklesim.raster.formats.vrt import write_georef_beside
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georeferencing.georef import Georef, as_matrix

CONFIG = "config.txt"
#: Releases before 0.3.0 left an empty file of this name in each folder that they made.
FOLDER_MARK = ".specklesim"
#: In bytes, for it and for a header.
_MAX_TEXT = 100_000
#: A header holds a transform if no corner moves by more than this share of a pixel.
_MAX_CORNER_SHIFT = 0.01
#: What config.txt calls each set of channels, in the order in which its matrices have them.
POLAR_TYPES = {("HH", "HV", "VV"): "full", ("HH", "HV"): "pp1", ("VV", "VH"): "pp2", ("HH", "VV"): "pp3"}
#: For each such set, the files of an S2 folder and the channel that each holds. PolSARpro counts the receiver first.
SCATTERING_FILES = {
    "full": {"s11": 0, "s12": 1, "s21": 1, "s22": 2},
    "pp1": {"s11": 0, "s21": 1},
    "pp2": {"s22": 0, "s12": 1},
    "pp3": {"s11": 0, "s22": 1},
}


def elements(kind: str) -> Iterator[tuple[str, int, int, str]]:
    """Yield each file's name, row, column and part ("real" or "imag"), for a kind of matrix such as "C3".

    >>> [name for name, *_ in elements("C2")]
    ['C11', 'C12_real', 'C12_imag', 'C22']
    """
    for row, col in combinations_with_replacement(range(int(kind[1])), 2):
        name = f"{kind[0]}{row + 1}{col + 1}"
        if row == col:
            yield name, row, col, "real"
        else:
            yield f"{name}_real", row, col, "real"
            yield f"{name}_imag", row, col, "imag"


def to_elements(kind: str, matrices: Array) -> dict[str, Array]:
    """Split matrices of (p, p, rows, cols) into the real images of their elements."""
    return {name: getattr(matrices[row, col], part) for name, row, col, part in elements(kind)}


def from_elements(kind: str, images: Mapping[str, Array], dtype: Any = np.complex64) -> Array:
    """Join the images of elements into Hermitian matrices, as (p, p, rows, cols)."""
    size = int(kind[1])
    matrices = np.zeros((size, size, *images[f"{kind[0]}11"].shape), dtype)
    for name, row, col, part in elements(kind):
        getattr(matrices[row, col], part)[...] = images[name]
        if row != col:
            matrices[col, row] = matrices[row, col].conj()
    return matrices


def read_config(folder: Path) -> dict[str, str]:
    """Read a folder's config.txt, in which each name stands on a line with its value on the next. No file gives nothing."""
    path = folder / CONFIG
    if not path.is_file():
        return {}
    words = re.findall(r"\w+", read_text(path, _MAX_TEXT))
    return dict(zip(words[::2], words[1::2], strict=False))


def header_tags(element: Path) -> dict[str, str]:
    """Read the tags that we wrote into the header of an element's file."""
    header = element.with_name(f"{element.name}.hdr")
    if not has_mark(header):
        return {}
    return dict(re.findall(r"^(looks|filter) = (.*)$", read_text(header, _MAX_TEXT), re.MULTILINE))


def own_files(folder: Path, tag: str) -> list[Path]:
    """List what we wrote in a folder that has no record: each element with this `tag` in its header, and config.txt."""
    kinds = ("C3", "T3")  # those of 2 × 2 matrices are among these
    names = [name for kind in kinds for name, *_ in elements(kind)] + list(SCATTERING_FILES["full"])
    ours = [name for name in names if tag in header_tags(folder / f"{name}.bin")]
    files = [f"{name}{ending}" for name in ours for ending in (".bin", ".bin.hdr")]
    if files:
        files += [CONFIG, FOLDER_MARK]
    return [folder / name for name in files]


def _create_element(
    path: Path, shape: tuple[int, int], dtype: Any, georef: Georef, tags: Mapping[str, object]
) -> None:
    """Create an element's file and its ENVI header.

    That can hold a transform, but only four control points and no CRS of theirs.
    """
    profile = georef.profile() if georef.transform else {}
    options = {"driver": "ENVI", "suffix": "ADD", "count": 1, "dtype": dtype, **profile}
    with (
        gdal_writes(),
        rasterio.Env(GDAL_PAM_ENABLED=False),
        open_dataset(path, "w", height=shape[0], width=shape[1], **options) as dataset,
    ):
        # SNAP finds the file of a complex band by the band's name.
        dataset.descriptions = (path.name if np.dtype(dtype).kind == "c" else path.stem,)
    header = path.with_name(f"{path.name}.hdr")
    # GDAL describes the file by its path, which is that of a hidden folder.
    text = re.sub(
        r"description = \{\n.*\}\n", f"description = {{{MARK}}}\n", header.read_text(errors="replace")
    )
    header.write_text(text + "".join(f"{key} = {value}\n" for key, value in tags.items()))
    if georef.is_georeferenced and not georef.transform:
        write_georef_beside(path, georef)


def _keeps_transform(element: Path, transform: Affine) -> bool:
    with open_dataset(element) as dataset:
        corners = [[0, dataset.width, 0], [0, 0, dataset.height], [1, 1, 1]]
        found = np.linalg.solve(as_matrix(transform), as_matrix(dataset.transform) @ corners)
    return bool(np.abs(found - corners).max() < _MAX_CORNER_SHIFT)


def _by_corners(georef: Georef, shape: tuple[int, int]) -> Georef:
    """Return the same georeferencing as a control point at each corner."""
    assert georef.transform
    points = []
    for number, (row, col) in enumerate(product((0, shape[0]), (0, shape[1])), 1):
        x, y, _ = as_matrix(georef.transform) @ (col, row, 1)
        points.append(GroundControlPoint(row, col, float(x), float(y), id=str(number)))
    return Georef(georef.crs, None, tuple(points))


def create_folder(
    folder: Path,
    names: Sequence[str],
    shape: tuple[int, int],
    dtype: Any,
    georef: Georef,
    polar_type: str | None,
    tags: Mapping[str, object],
) -> None:
    """Make a folder with an empty file for each name. The `tags` go in their headers."""
    folder.mkdir(parents=True, exist_ok=True)
    items = {"Nrow": shape[0], "Ncol": shape[1], "PolarCase": "monostatic", "PolarType": polar_type}
    text = "---------\n".join(f"{key}\n{value}\n" for key, value in items.items() if value)
    (folder / CONFIG).write_text(text, encoding="ascii")
    first = folder / f"{names[0]}.bin"
    _create_element(first, shape, dtype, georef, tags)
    if georef.transform and not _keeps_transform(first, georef.transform):
        warn(
            "an ENVI header cannot hold this grid's shear or rotation, so the PolSARpro folder is located by control points "
            "in .aux.xml files, which only GDAL reads; for a transform, write GeoTIFF"
        )
        georef = _by_corners(georef, shape)
    for name in names:
        _create_element(folder / f"{name}.bin", shape, dtype, georef, tags)


def write_rows(path: Path, image: Array, box: Box, width: int) -> None:
    """Put an image at a box's corner in a raw file of float32 or complex64, whose rows have this `width`."""
    rows = np.ascontiguousarray(image, "<c8" if image.dtype.kind == "c" else "<f4")
    with path.open("r+b") as file:
        for row, values in enumerate(rows, box.row):
            file.seek((row * width + box.col) * rows.itemsize)
            file.write(values)


def write_elements(folder: Path, images: Mapping[str, Array], box: Box, width: int) -> None:
    """Put a box of each image into its file, whose rows have this `width`."""
    for name, image in images.items():
        write_rows(folder / f"{name}.bin", image, box, width)
