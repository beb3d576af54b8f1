"""Recognising a vector file, and reading its features through pyogrio and off the network.

Distinguishing a vector file from a raster does not need the extra that reads it.
"""

import json
import re
import sqlite3
import tempfile
import threading
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from rasterio.crs import CRS
from rasterio.errors import CRSError

from specklesim.base.blocks import Array
from specklesim.base.resources import extra
from specklesim.base.text import one_line, printable, read_text
from specklesim.errors import InputError, closest
from specklesim.raster.gdal import NO_NETWORK, no_proxy_exceptions
from specklesim.raster.reading.containers import RASTER_SUFFIXES
from specklesim.raster.reading.file_checks import HEAD_BYTES, head_of, unreadable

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
    """Return whether a path holds vectors. A file that may hold pixels too counts as vectors if the user `names_field`."""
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


#: GDAL picks a driver by a file's content, and some drivers only point elsewhere. So a file must start as its kind does...
_STARTS = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb", ".parquet": b"PAR1"}
#: ...and none may be a virtual layer, a pipeline, or the description of a web service.
_POINTER = re.compile(
    rb"<(ogrvrtdatasource|ogr\w+datasource|(\w+:)?wfs_capabilities)|gdal_streamed_alg", re.IGNORECASE
)
#: The drivers of JSON other than GeoJSON, and what shows each at a file's start.
_JSON_DIALECTS = {
    "TopoJSON": rb'"type"\s*:\s*"Topology"',
    "ESRIJSON": rb'"geometryType"\s*:\s*"esriGeometry',
    "GeoJSONSeq": rb"\A\x1e|\A\s*\{.*\}\s*\n\{",
}
#: pyogrio has a GDAL of its own. One large feature is no reason to refuse a file.
_SETTINGS = NO_NETWORK | {"OGR_GEOJSON_MAX_OBJ_SIZE": "0", "GML_DOWNLOAD_SCHEMA": "NO"}
#: Latin-1 that is meant as such has letters alone, and at most two accented ones in a row, beside a plain one.
_WESTERN_ACCENTS = re.compile(r"(?<=[A-Za-z])[À-ÖØ-öø-ÿ]{1,2}|[À-ÖØ-öø-ÿ]{1,2}(?=[A-Za-z])|\bà\b")
#: GeoJSON that is not in UTF-8 is converted in memory, up to this size.
_MAX_CONVERTED = 500_000_000
#: A message lists at most so many names.
_MAX_LISTED = 40

_SETTING = threading.RLock()


class ChoiceError(InputError):
    """The `key`, "field" or "layer", is missing or wrong. The message lists the choices."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class VectorFeatures(NamedTuple):
    """This holds each feature's geometry as WKB or None, and its values in the fields that were asked for."""

    geometries: Array
    values: list[Array]
    crs: CRS | None
    warnings: list[str]


class _Table(NamedTuple):
    """This is a layer, as GDAL names its file and it. `member` is that file's name within an archive."""

    source: str
    layer: str | None = None
    member: PurePosixPath | None = None

    @property
    def is_geojson(self) -> bool:
        return self.source.startswith("GeoJSON:")

    @property
    def is_shapefile(self) -> bool:
        return self.source.lower().endswith(".shp")


@contextmanager
def _reading() -> Iterator[Any]:
    """Give pyogrio, with its network shut. What GDAL warns of, such as rings that are not closed, is mended later."""
    pyogrio = extra("pyogrio", "vector")
    with _SETTING, no_proxy_exceptions(), warnings.catch_warnings(action="ignore"):
        before = {key: pyogrio.get_gdal_config_option(key) for key in _SETTINGS}
        pyogrio.set_gdal_config_options(_SETTINGS)
        try:
            yield pyogrio
        finally:
            pyogrio.set_gdal_config_options(before)


def repaired(text: str) -> str:
    """Decode again, as UTF-8 if its bytes allow, text that was read as Latin-1 from a Shapefile that declares no encoding."""
    with suppress(UnicodeError):
        return text.encode("latin-1").decode()
    return text


def _choice(key: str, given: str | None, names: list[str], subject: str) -> str:
    """Return the one of `names` that is `given`, in any case."""
    shown = {repaired(name): name for name in names}
    if given in shown:
        return shown[given]
    alike = [name for name in shown if given is not None and name.casefold() == given.strip().casefold()]
    if len(alike) == 1:
        return shown[alike[0]]
    listed = ", ".join(f'"{printable(name)}"' for name in list(shown)[:_MAX_LISTED])
    if len(shown) > _MAX_LISTED:
        listed += f" and {len(shown) - _MAX_LISTED:,} more"
    if not names:
        raise ChoiceError(key, f"{subject} has no {key}s; add one that holds each feature's class")
    if given is None:
        what = "the one that holds the classes" if key == "field" else "one"
        raise ChoiceError(
            key, f"{subject} has the {key}s {listed}; name {what} with {key} in [grid], or --{key}"
        )
    meant = closest(given, [name.lower() for name in shown])
    hint = next(
        (f'did you mean "{printable(name)}"? It has' for name in shown if name.lower() == meant),
        "choose from",
    )
    raise ChoiceError(key, f'{subject} has no {key} "{given}"; {hint} {listed}')


def _encoding_warnings(path: Path, table: _Table, texts: Iterable[object]) -> list[str]:
    """Warn if a Shapefile has no .cpg file, and its text makes no sense in UTF-8 or in Latin-1."""
    if not table.is_shapefile:
        return []
    shapefile = table.member or path
    files = zip_members(path) if table.member else vector_files(path)
    if any(each.stem == shapefile.stem and each.suffix.lower() == ".cpg" for each in files):
        return []
    for text in sorted(each for each in set(texts) if isinstance(each, str)):
        is_read_as_latin1 = repaired(text) == text and max(text, default="") <= "ÿ"
        if is_read_as_latin1 and not _WESTERN_ACCENTS.sub("", text).isascii():
            return [
                f'{path}: {shapefile.stem}.cpg, which names the encoding of its text, is missing, so "{printable(text)}" is '
                "read as Latin-1. If that is wrong, save such a file beside the .shp file, holding GBK, CP1251 or the like"
            ]
    return []


def _source(path: Path, name: str, head: bytes) -> str:
    """Return the name by which GDAL is to open the file `name`, which is `path` or lies in it."""
    suffix = Path(name).suffix.lower()
    if head.startswith(b"version https://git-lfs") or not head:
        raise unreadable(path)
    if _POINTER.search(head.partition(b"\0")[0]):
        raise InputError(f"{path}: it only points to features that lie elsewhere; save them as GeoPackage")
    is_json = head.strip(b"\xef\xbb\xbf\xff\xfe\0\x1e \t\r\n").startswith(b"{")
    if (suffix in JSON_SUFFIXES and not is_json) or not head.startswith(_STARTS.get(suffix, b"")):
        raise InputError(
            f"{path}: it is not the {suffix} file that its name says; save it again as GeoPackage"
        )
    if is_json:
        dialects = (driver for driver, sign in _JSON_DIALECTS.items() if re.search(sign, head))
        return f"{next(dialects, 'GeoJSON')}:{name}"
    # Opened by its plain name, a GML file would get its schema saved beside it; and pyogrio takes !;? for parts of a URL.
    if not name.startswith("/vsi") and (b"opengis.net/gml" in head or set(name) & set("!;?")):
        return f"/vsisubfile/0,{name}"
    return name


def _files(path: Path) -> dict[str, _Table]:
    """Find each vector file by its own name, and how to open it."""
    whole = path.absolute().as_posix()
    if path.is_dir():
        return {path.stem: _Table(whole)}
    if not is_archive(path):
        return {path.stem: _Table(_source(path, whole, head_of(path)))}
    # GDAL would open a KMZ file too, but then misses the fields that its schema declares.
    members = zipped_vectors(path)
    stems_differ = len({member.stem for member in members}) == len(members)
    found = {}
    with zipfile.ZipFile(path) as archive:
        for member in members:
            source = f"/vsizip/{{{whole}}}/{member}"
            if member.suffix.lower() != ".gdb":
                with archive.open(str(member)) as file:
                    source = _source(path, source, file.read(HEAD_BYTES))
            found[member.stem if stems_differ else str(member.with_suffix(""))] = _Table(source, None, member)
    return found


def _layers(pyogrio: Any, file: _Table) -> list[str]:
    """List a file's layers that have geometry. Each folder of a KML file is one, but many hold only folders or links."""
    layers = [name for name, geometry in pyogrio.list_layers(file.source) if geometry]
    if file.source.lower().endswith(".kml"):
        return [name for name in layers if pyogrio.read_info(file.source, layer=name)["features"]]
    return layers


def _table(pyogrio: Any, path: Path, layer: str | None) -> _Table:
    tables: dict[str, _Table] = {}
    for name, file in _files(path).items():
        if file.is_geojson or file.is_shapefile:
            tables[name] = file
        else:
            tables |= {each: file._replace(layer=each) for each in _layers(pyogrio, file)}
    if not tables:
        raise InputError(f"{path}: has no layer of features; is it the right file?")
    only = next(iter(tables.values()))
    # A file of one kind of feature has no layers to speak of, whatever it was called when it was saved.
    if len(tables) == 1 and (layer is None or only.layer is None):
        return only
    return tables[_choice("layer", layer, list(tables), str(path))]


def _with_all_features(path: Path, table: _Table, scratch: Path) -> _Table:
    """Return a table with all of a GeoJSON file's features.

    GDAL drops any whose type is not spelt "Feature", so a copy is mended.
    """
    if table.member:
        with zipfile.ZipFile(path) as archive:
            content = archive.read(str(table.member))
    else:
        content = path.read_bytes()
    if content.count(b'"geometry"') <= content.count(b'"Feature"'):
        return table
    try:
        document = json.loads(content)
        features = [feature | {"type": "Feature"} for feature in document["features"]]
        content = json.dumps(document | {"type": "FeatureCollection", "features": features}).encode()
    except (
        ValueError,
        KeyError,
        TypeError,
    ):  # GDAL forgives more, such as a trailing comma, or says what is wrong
        content = re.sub(rb'(?i)("type"\s*:\s*)"feature"', rb'\1"Feature"', content)
    copy = scratch / "mended.geojson"
    copy.write_bytes(content)
    return _Table(f"GeoJSON:{copy}")


def _read(pyogrio: Any, path: Path, table: _Table, fields: dict[str, str | None]) -> VectorFeatures:
    def read(names: list[Any]) -> Any:
        return pyogrio.raw.read(
            table.source, columns=names, force_2d=True, datetime_as_string=True, layer=table.layer
        )

    names = list(fields.values())
    # Even to list its fields GeoJSON must be parsed, so the names are first tried as they are.
    result = read(names) if table.is_geojson and all(names) else None
    if result is None or not set(names) <= set(result[0]["fields"]):
        info = pyogrio.read_info(table.source, layer=table.layer)
        if not len(info["fields"]) and table.is_shapefile:
            raise InputError(
                f"{path}: its .dbf file, which holds the classes, is missing; put that beside the .shp file"
            )
        if info["features"] == 0:
            raise InputError(f"{path}: has no features; is it the right file?")
        names = []
        for key, given in fields.items():
            try:
                names.append(_choice("field", given, list(info["fields"]), str(path)))
            except ChoiceError as error:
                hints = _encoding_warnings(path, table, info["fields"])
                raise ChoiceError(key, ". ".join([str(error), *hints])) from None
        result = read(names)
    meta, _, geometries, columns = result
    if geometries is None:
        raise InputError(f"{path}: is a table with no geometry; is it the right file?")
    by_name = dict(zip(meta["fields"], columns, strict=True))
    values = [by_name[name] for name in names]
    crs = meta["crs"] and CRS.from_user_input(meta["crs"])
    return VectorFeatures(geometries, values, crs, _encoding_warnings(path, table, values[0]))


def _read_converted(pyogrio: Any, path: Path, fields: dict[str, str | None], scratch: Path) -> VectorFeatures:
    copy = scratch / "converted.geojson"
    copy.write_text(read_text(path, _MAX_CONVERTED), encoding="utf-8")
    return _read(pyogrio, path, _with_all_features(copy, _Table(f"GeoJSON:{copy}"), scratch), fields)


def read_features(path: Path, layer: str | None, fields: dict[str, str | None]) -> VectorFeatures:
    """Read the geometries and some fields of a layer. `fields` holds each field's name, under the key that gave it.

    Raises
    ------
    ChoiceError
        If the layer or a field is missing or wrong.
    """
    with tempfile.TemporaryDirectory() as folder, _reading() as pyogrio:
        scratch = Path(folder)
        failures = (
            pyogrio.errors.DataSourceError,
            pyogrio.errors.DataLayerError,
            zipfile.BadZipFile,
            CRSError,
        )
        try:
            table = _table(pyogrio, path, layer)
            can_convert = table.is_geojson and not table.member
            if can_convert and b"\0" in head_of(path):
                return _read_converted(pyogrio, path, fields, scratch)
            if table.is_geojson:
                table = _with_all_features(path, table, scratch)
            try:
                return _read(pyogrio, path, table, fields)
            except UnicodeDecodeError:
                if can_convert:
                    return _read_converted(pyogrio, path, fields, scratch)
                raise InputError(
                    f"{path}: its text is not in the encoding that it declares; save it again as UTF-8"
                ) from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; check the path") from None
        except (*failures, RuntimeError) as error:
            if ".shx" in str(error).lower():
                raise InputError(f"{path}: its .shx file is missing; put that beside the .shp file") from None
            if "not recognized" in str(error):
                raise InputError(
                    f"{path}: damaged, or in no vector format that pyogrio reads here; save it again as GeoPackage"
                ) from None
            raise InputError(
                f"{path}: damaged or cut short ({one_line(str(error))}); copy or save it again"
            ) from None
