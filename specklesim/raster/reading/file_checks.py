"""Checking a raster before GDAL reads it, and explaining a file that cannot be read.

GDAL picks a driver by a file's content, not its name, and several formats are only pointers: to a URL, to cloud
storage, or to raw bytes of any local file. Pointers are read and checked here, so that no file can make GDAL reach
the network. Behind that, `open_local` leaves out the drivers of web services and shuts GDAL's network access.

In some formats GDAL reads zeros in place of what is missing, so a file that is cut short is refused here too.
"""

import gzip
import re
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from rasterio.errors import RasterioError

from specklesim.base.input_checks import CLOUD_PATH, DOWNLOAD, is_remote
from specklesim.errors import InputError
from specklesim.raster.gdal import open_local
from specklesim.raster.reading.folders import is_zarr_store

#: The two forms of NetCDF that SciPy reads. Later ones are HDF5, which notices by itself.
_CLASSIC_NETCDF = (b"CDF\1", b"CDF\2")


def check_complete(path: Path, dataset: Any) -> None:
    """Refuse `path`, which GDAL has opened as `dataset`, if it ends before its header says that it does."""
    if dataset.driver == "ENVI":
        complete = _envi_is_complete(path, dataset)
    elif dataset.driver == "netCDF":
        complete = _netcdf_is_complete(path)
    else:
        return
    if not complete:
        raise InputError(f"{path}: it is shorter than its header says, so it is cut short; copy it again")


def _envi_is_complete(path: Path, dataset: Any) -> bool:
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    if header.get("file_compression", "0") != "0":
        return True
    start = int(header.get("header_offset") or 0)
    samples = dataset.count * dataset.height * dataset.width
    return path.stat().st_size >= start + samples * np.dtype(dataset.dtypes[0]).itemsize


def _netcdf_is_complete(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) not in _CLASSIC_NETCDF:
            return True
        from scipy.io import netcdf_file

        file.seek(0)
        # SciPy maps each variable without reading it, and fails if one reaches past the end.
        try:
            with warnings.catch_warnings(action="ignore"), netcdf_file(file, mmap=True):
                return True
        except (ValueError, TypeError, IndexError):
            return False


#: GDAL recognises a format from this much of a file's start, or less.
HEAD_BYTES = 65536
MAX_VRT_BYTES = 200_000_000
MAX_VRT_DEPTH = 16

#: TIFF, BigTIFF, PNG, JPEG and Erdas files hold their own pixels.
_PLAIN_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"\xff\xd8\xff", b"EHFA_HEADER")
#: GDAL opens the overviews and the mask beside a raster with any driver.
_OPENED_BESIDE = (".ovr", ".OVR", ".msk", ".MSK")

_SUBDATASET = re.compile(r"(NETCDF|HDF5|GTIFF_DIR|DERIVED_SUBDATASET|SENTINEL1_\w+):(.*)", re.IGNORECASE)
_IN_ARCHIVE = re.compile(
    r"/vsi(zip|tar|gzip)/\{?(.+?\.(?:zip|tar|tgz|tar\.gz|gz))\}?(?:/(.*))?", re.IGNORECASE
)
#: The parts of a VRT that GDAL opens as a dataset, and those that it only shows.
_SOURCE_KEYS = ("sourcefilename", "sourcedataset", "dempath", "x_dataset", "y_dataset", "overview_file")
_SHOWN_ONLY = ("mdi", "description", "category", "f", "unittype")


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def is_vrt(head: bytes) -> bool:
    return b"<vrtdataset" in head.partition(b"\0")[0].lower()


def check_content(name: object, head: bytes) -> None:
    """Refuse a file that should hold pixels, but whose start shows that it points elsewhere."""
    if is_vrt(head):
        raise InputError(
            f"{name}: this is a VRT, which only points to other files, under another name or in an archive. "
            "If you trust what it names, make it a plain file that ends in .vrt"
        )
    if b"\0" not in head and CLOUD_PATH.search(head.decode("latin-1")):
        raise InputError(f"{name}: it points to a URL or to cloud storage; {DOWNLOAD}")


def check_zip(path: Path) -> None:
    """Check every member, as GDAL may open any of them beside the one that is read."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            # Notes and metadata may mention anything, and GDAL does not open them as rasters.
            if not member.filename.lower().endswith((".xml", ".hdr", ".txt", ".json", ".html", ".vrt")):
                with archive.open(member) as file:
                    check_content(f"{path}, {member.filename}", file.read(HEAD_BYTES))


def check_file(path: Path, within: tuple[Path, ...] = ()) -> list[Path]:
    """Refuse a raster that would lead GDAL astray. For a VRT, return the files that it reads.

    `within` are the VRTs that lead to this file.
    """
    for ending in _OPENED_BESIDE:
        beside = path.with_name(path.name + ending)
        if beside.is_file() and not head_of(beside).startswith(_PLAIN_STARTS) and beside.stat().st_size:
            raise InputError(
                f"{beside}: GDAL would open this beside {path.name}, and it is no TIFF; remove it"
            )
    head = head_of(path)
    if path.suffix.lower() == ".vrt" and is_vrt(head):
        return _check_vrt(path, within)
    check_content(path, head)
    if within and not head.startswith(_PLAIN_STARTS):
        # A VRT's sources are opened with any driver, so make sure that a local one takes this.
        try:
            with open_local(str(path.absolute()))[0] as dataset:
                check_complete(path, dataset)
        except RasterioError:
            raise InputError(
                f"{within[-1]}: its source {path} is no raster that holds its own pixels; {DOWNLOAD}"
            ) from None
    return []


def _vrt_values(path: Path) -> Iterator[tuple[str, str]]:
    """Yield each value in a VRT, under its key in lower case. To GDAL an attribute and an element are alike."""
    if path.stat().st_size > MAX_VRT_BYTES:
        raise InputError(f"{path}: larger than the limit of 200 MB for a VRT; merge its tiles")
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    try:
        if "<!DOCTYPE" in text.upper():
            raise ElementTree.ParseError("it has a DOCTYPE")
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not a valid VRT ({error}); make it again") from None
    for element in root.iter():
        attributes = {key.rpartition("}")[2].lower(): value for key, value in element.attrib.items()}
        key = element.tag.rpartition("}")[2].lower()
        if key == "mdi" and attributes.get("key", "").lower() in _SOURCE_KEYS:
            key = attributes["key"].lower()
        yield key, (element.text or "").strip()
        yield from attributes.items()


def _check_vrt(path: Path, within: tuple[Path, ...]) -> list[Path]:
    if len(within) >= MAX_VRT_DEPTH or any(path.samefile(each) for each in within):
        raise InputError(f"{path}: the VRT leads back to itself, or nests too deeply; make it again")
    names: dict[str, None] = {}
    for key, value in _vrt_values(path):
        if key == "subclass" and value.lower() == "vrtrawrasterband":
            if path.with_suffix(".xml").is_file() and path.with_suffix("").is_file():  # as ISCE leaves them
                raise InputError(
                    f"{path}: describes another file; name the image itself, {path.with_suffix('')}"
                )
            raise InputError(
                f"{path}: has a raw band, which can read the bytes of any file. If you trust it, "
                "convert it with gdal_translate, or give the raw file an ENVI header"
            )
        if key == "pixelfunctionlanguage" and value.lower() == "python":
            raise InputError(f"{path}: holds Python code, which is not run; convert it with gdal_translate")
        # A CRS in WKT may cite a web page, but GDAL fetches only one that is nothing but a URL.
        cites = key in _SHOWN_ONLY or (key.endswith(("srs", "projection")) and "[" in value)
        if not cites and is_remote(value):
            raise InputError(f"{path}: its source {value[:200]} is a URL or a cloud path; {DOWNLOAD}")
        if key in _SOURCE_KEYS and value:
            names[value] = None
    return [file for name in names for file in _check_source(name, (*within, path))]


def _check_source(name: str, within: tuple[Path, ...]) -> list[Path]:
    vrt = within[-1]
    archived = _IN_ARCHIVE.fullmatch(name)
    subdataset = _SUBDATASET.fullmatch(name)
    if archived:
        spellings = [archived[2]]
    elif subdataset:
        spellings = re.findall(r'"([^"]+)"', subdataset[2]) or subdataset[2].split(":")
    else:
        spellings = [name]
    # A relative name counts from the VRT's folder or from the current one. Check whichever exist.
    candidates = [start / spelling for spelling in spellings for start in (vrt.parent, Path())]
    files = list(dict.fromkeys(candidate.absolute() for candidate in candidates if candidate.is_file()))
    # With a prefix of its own GDAL would not read the name as a file, even if there is one so named.
    if not files or (spellings == [name] and re.match(r"\w{2,}:|/vsi\w+/|<", name)):
        raise InputError(
            f"{vrt}: its source {name[:200]} is no local file; correct the path, or fetch the file"
        )
    if archived:
        for file in files:
            _check_archived(archived[1].lower(), file, archived[3])
        return files
    return [each for file in files for each in (file, *check_file(file, within))]


def _check_archived(kind: str, path: Path, member: str | None) -> None:
    """Refuse a VRT's source in an archive unless it is a plain picture, since we cannot try the drivers on it."""
    head = b""
    with suppress(OSError, KeyError, zipfile.BadZipFile, tarfile.TarError):
        if kind == "gzip":
            with gzip.open(path) as unpacked:
                head = unpacked.read(HEAD_BYTES)
        elif kind == "zip":
            check_zip(path)
            with zipfile.ZipFile(path) as archive, archive.open(member or archive.namelist()[0]) as file:
                head = file.read(HEAD_BYTES)
        else:
            with tarfile.open(path) as bundle:
                content = bundle.extractfile(member or "")
                head = content.read(HEAD_BYTES) if content else b""
    if not head.startswith(_PLAIN_STARTS):
        raise InputError(
            f"{path}: a VRT reads {member or 'it'} from here, which is no TIFF, PNG or JPEG; unpack it"
        )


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
