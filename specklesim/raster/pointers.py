"""Looking at a raster before GDAL reads it, so that no file can make it reach the network.

GDAL picks a driver by a file's content, not its name, and several formats are only pointers: to a
URL, to cloud storage, or to raw bytes of any local file. Pointers are read and checked
here. Behind that, `open_local` leaves out the drivers of web services and shuts GDAL's network access.
"""

import gzip
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from rasterio.errors import RasterioError

from specklesim.base.local_paths import CLOUD_PATH, DOWNLOAD, is_remote
from specklesim.errors import InputError
from specklesim.raster.gdal import open_local
from specklesim.raster.truncation import check_complete

#: GDAL tells a format from this much of a file's start, or less.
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
    """Each value in a VRT, under its key in lower case. To GDAL an attribute and an element are alike."""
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
    places = [start / spelling for spelling in spellings for start in (vrt.parent, Path())]
    files = list(dict.fromkeys(place.absolute() for place in places if place.is_file()))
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
    """A VRT's source in an archive must be a plain picture, since we cannot try the drivers on it."""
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
