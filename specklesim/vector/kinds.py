"""Telling a vector file from a raster, with no need for the extra that reads it."""

import sqlite3
import zipfile
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath

GEOJSON_SUFFIXES = (".geojson", ".json")
_SUFFIXES = (".gpkg", ".shp", *GEOJSON_SUFFIXES)
#: A zip archive that also holds one of these is that raster's, unless a field is named.
_RASTER_SUFFIXES = (
    ".tif",
    ".tiff",
    ".img",
    ".png",
    ".jp2",
    ".npy",
    ".nc",
    ".h5",
    ".bin",
    ".dat",
    ".asc",
    ".bil",
)


def _members(path: Path) -> list[PurePosixPath]:
    """The files in a zip archive, less those that macOS adds; none if it is no archive."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = map(PurePosixPath, archive.namelist())
        return [name for name in names if "__MACOSX" not in name.parts and not name.name.startswith(".")]
    return []


def zipped_vectors(path: Path) -> list[PurePosixPath]:
    """A .json file beside others is taken for their metadata."""
    found = sorted(name for name in _members(path) if name.suffix.lower() in _SUFFIXES)
    return [name for name in found if name.suffix.lower() != ".json"] or found


def _holds_tiles(package: Path) -> bool:
    address = f"{package.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
        return bool(kinds & {"tiles", "2d-gridded-coverage"})
    return False


def is_vector(path: Path, names_field: bool = False) -> bool:
    """A file that holds both pixels and vectors counts as vectors if the user `names_field`."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        vectors = zipped_vectors(path)
        if names_field:
            return bool(vectors)
        has_raster = any(name.suffix.lower() in _RASTER_SUFFIXES for name in _members(path))
        return not has_raster and any(name.suffix.lower() != ".json" for name in vectors)
    if suffix == ".gpkg":
        return names_field or not _holds_tiles(path)
    return suffix in _SUFFIXES and not path.is_dir()


def vector_files(path: Path) -> list[Path]:
    """Every file that its features come from."""
    if path.suffix.lower() == ".gpkg":
        beside = [path.with_name(f"{path.name}-wal")]  # edits that a GIS has not merged yet
    elif path.suffix.lower() == ".shp":
        suffixes = (".shx", ".dbf", ".prj", ".cpg")
        beside = [path.with_suffix(each) for suffix in suffixes for each in (suffix, suffix.upper())]
    else:
        beside = []
    return [path, *(each for each in beside if each.is_file() and each.stat().st_size)]
