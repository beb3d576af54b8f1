"""Saying what a file is, and what to do with it, when it holds no image that can be read."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from specklesim.base.local_paths import DOWNLOAD
from specklesim.errors import InputError
from specklesim.raster.folders import is_zarr_store
from specklesim.raster.pointers import head_of

_SAVE = "save it as GeoTIFF, PNG or a .npy of numbers"
_RASTERIZE = (
    "holds vectors, not pixels. They may be a scene's labels, given their field; "
    "for any other use, rasterize it first, as with gdal_rasterize"
)
_UNPACK = "is a compressed archive; unpack it, and name the image in it"
_DAMAGED = "that is damaged or cut short; copy it again"
_NO_IMAGE = (
    "with no variable of rows and columns that can be read; save the image as a plain array of numbers"
)

_BY_START = {
    b"version https://git-lfs": "is a Git LFS pointer, not the file itself; run `git lfs pull`",
    b"\x1f\x8b": _UNPACK,
    b"BZh": _UNPACK,
    b"\xfd7zXZ": _UNPACK,
    b"7z\xbc\xaf": _UNPACK,
    b"Rar!": _UNPACK,
    b"II*\0": f"is a TIFF {_DAMAGED}",
    b"MM\0*": f"is a TIFF {_DAMAGED}",
    b"II+\0": f"is a TIFF {_DAMAGED}",
    b"\x89PNG": f"is a PNG {_DAMAGED}",
    b"\xff\xd8\xff": f"is a JPEG {_DAMAGED}",
    b"\x93NUMPY": "is a .npy file that is cut short or holds Python objects; save an array of numbers",
    b"CDF": f"is a NetCDF file {_NO_IMAGE}",
    b"\x89HDF": f"is an HDF5 or NetCDF file {_NO_IMAGE}",
    b"MATLAB": f"is a MATLAB file {_NO_IMAGE}, outside any struct or cell",
    b"\x0e\x03\x13\x01": "is an HDF4 file; convert it to GeoTIFF, as with gdal_translate",
    b"%PDF": f"is a PDF; {_SAVE}",
}
_BY_SUFFIX = {
    **dict.fromkeys(
        (".shp", ".gpkg", ".geojson", ".kml", ".kmz", ".gml", ".fgb", ".dbf", ".shx"), _RASTERIZE
    ),
    **dict.fromkeys((".tar", ".tgz"), _UNPACK),
    **dict.fromkeys(
        (".pkl", ".pickle", ".pt", ".pth"), "is a pickle, which can run code; save the array as .npy"
    ),
    **dict.fromkeys(
        (".aux", ".ovr", ".tfw", ".prj", ".qml"), "describes another file; name the image itself"
    ),
    **dict.fromkeys(
        (".img", ".dat", ".bin", ".raw", ".slc"),
        "looks like raw numbers, with no header that gives their size; put its ENVI .hdr beside it",
    ),
    **dict.fromkeys(
        (".mli", ".rmli", ".rslc"),
        "looks like GAMMA's big-endian numbers; put its .par beside it, which gives their size",
    ),
    ".hdr": "is a header that cannot be read, or whose data is cut short; copy both again",
    ".dim": "is a SNAP product whose .data folder is missing; put that beside it",
    ".toml": "is a scene, not an image; render it first",
    ".csv": "is a table, not an image; save its array as .npy",
}


def _folder(path: Path) -> str:
    if is_zarr_store(path):
        return "is a Zarr store; save the array that you want as GeoTIFF, NetCDF or .npy"
    images = sorted(
        each.name for each in path.iterdir() if each.suffix.lower() in (".tif", ".tiff", ".vrt", ".png")
    )
    if images:
        return f"is a folder; name an image in it, such as {path / images[0]}"
    return "is a folder; name an image in it"


def _archive(path: Path) -> str:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if any(name.lower().endswith((".shp", ".gpkg", ".geojson", ".kml")) for name in archive.namelist()):
            return f"is a zip archive that {_RASTERIZE}"
        return "is a zip archive with no raster that can be read in place; unzip it, and name the image in it"
    return f"is a zip archive {_DAMAGED}"


def _kind(path: Path) -> str:
    if path.is_dir():
        return _folder(path)
    head = head_of(path)
    if not head:
        return "is empty; copy it again"
    if head.startswith(b"PK\3\4"):
        return _archive(path)
    for start, kind in _BY_START.items():
        if head.startswith(start):
            return kind
    if path.suffix.lower() in (".xml", ".par") and path.with_suffix("").is_file():
        return f"describes another file; name the image itself, {path.with_suffix('')}"
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()]
    if re.match(rb"\s*<(!doctype html|html)", head, re.IGNORECASE):
        return "is a web page, as a failed download leaves; download the image again"
    if re.search(rb"GDAL_WM|WCS_GDAL|GDALTileIndex|MRF_META|stac_version|Capabilities", head):
        return f"describes a web service, or pixels that lie elsewhere; {DOWNLOAD}"
    if b"\0" in head:
        return f"is of an unknown format, not a readable image; {_SAVE}"
    return f"is text, not a readable image; {_SAVE}"


def unreadable(path: Path) -> InputError:
    try:
        return InputError(f"{path}: this {_kind(path)}")
    except OSError as error:
        return InputError(f"{path}: {error.strerror}; check its permissions")
