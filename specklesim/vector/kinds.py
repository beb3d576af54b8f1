"""Telling a vector file from a raster, with no need for the extra that reads it."""

import sqlite3
import zipfile
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath

from specklesim.raster.containers import RASTER_SUFFIXES

JSON_SUFFIXES = (".geojson", ".json")
_USUAL_SUFFIXES = (".gpkg", ".shp", ".geojson")
#: These too hold nothing but vectors. A file of any other format is taken for vectors if a field is named.
_OTHER_SUFFIXES = (
    *(".kml", ".kmz", ".fgb", ".gdb", ".gml", ".tab", ".mif", ".topojson", ".geojsonl", ".geojsons"),
    *(".parquet", ".dxf", ".gpx"),
)
#: For each format of several files, what the others end in.
_SIDE_FILES = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
    ".csv": (".csvt", ".prj"),
}


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in (".zip", ".kmz")


def zip_members(path: Path) -> list[PurePosixPath]:
    """List the files in a zip archive, less those that macOS adds; none if it is no archive."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = map(PurePosixPath, archive.namelist())
        return [name for name in names if "__MACOSX" not in name.parts and not name.name.startswith(".")]
    return []


def zipped_vectors(path: Path) -> list[PurePosixPath]:
    """List the vector files in an archive. Beside a usual one, a KML file is its preview and a .json file its metadata."""
    members = zip_members(path)
    databases = {name.parent for name in members if name.parent.suffix.lower() == ".gdb"}
    for suffixes in (_USUAL_SUFFIXES, _OTHER_SUFFIXES, JSON_SUFFIXES):
        found = sorted(name for name in {*members, *databases} if name.suffix.lower() in suffixes)
        if found:
            return found
    return []


def _holds_tiles(package: Path) -> bool:
    address = f"{package.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
        return bool(kinds & {"tiles", "2d-gridded-coverage"})
    return False


def is_vector(path: Path, names_field: bool = False) -> bool:
    """A file that may hold pixels or vectors counts as vectors if the user `names_field`."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        vectors = zipped_vectors(path)
        if names_field:
            return bool(vectors)
        has_raster = any(name.suffix.lower() in RASTER_SUFFIXES for name in zip_members(path))
        return not has_raster and any(name.suffix.lower() != ".json" for name in vectors)
    if suffix == ".gpkg":
        return names_field or not _holds_tiles(path)
    if path.is_dir():
        return names_field or suffix == ".gdb"
    if suffix in (*_USUAL_SUFFIXES, *_OTHER_SUFFIXES, *JSON_SUFFIXES):
        return True
    return names_field and suffix not in (*RASTER_SUFFIXES, ".vrt", ".npz", ".mat", ".hdr")


def vector_files(path: Path) -> list[Path]:
    """List every file that its features come from."""
    if path.is_dir():
        return sorted(each for each in path.iterdir() if each.is_file() and each.suffix != ".lock")
    suffixes = _SIDE_FILES.get(path.suffix.lower(), ())
    beside = [path.with_suffix(each) for suffix in suffixes for each in (suffix, suffix.upper())]
    beside.append(path.with_name(f"{path.name}-wal"))  # edits to a database that a GIS has not merged yet
    return [path, *(each for each in beside if each.is_file() and each.stat().st_size)]
