"""Reading the features of a GeoPackage, a Shapefile or GeoJSON, through pyogrio and off the network."""

import tempfile
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from rasterio.crs import CRS
from rasterio.errors import CRSError

from specklesim.base.arrays import Array
from specklesim.base.extras import extra
from specklesim.base.text import one_line, printable, read_text
from specklesim.errors import InputError, closest
from specklesim.raster.gdal import NO_NETWORK
from specklesim.raster.pointers import HEAD_BYTES, head_of
from specklesim.raster.unreadable import unreadable
from specklesim.vector.kinds import GEOJSON_SUFFIXES, zipped_vectors

#: GDAL picks a driver by a file's content, and some drivers only point elsewhere. So each file must start as its kind does.
_STARTS = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
#: pyogrio has a GDAL of its own. One large feature is no reason to refuse a file.
_SETTINGS = NO_NETWORK | {"OGR_GEOJSON_MAX_OBJ_SIZE": "0"}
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
    """Each feature's geometry as WKB or None, and its values in the fields that were asked for."""

    geometries: Array
    values: list[Array]
    crs: CRS | None


class _Table(NamedTuple):
    """A layer, as GDAL names its file and it."""

    source: str
    layer: str | None


@contextmanager
def _reading() -> Iterator[Any]:
    """Give pyogrio, with its network shut. What GDAL warns of, such as rings that are not closed, is mended later."""
    pyogrio = extra("pyogrio", "vector")
    with _SETTING, warnings.catch_warnings(action="ignore"):
        before = {key: pyogrio.get_gdal_config_option(key) for key in _SETTINGS}
        pyogrio.set_gdal_config_options(_SETTINGS)
        try:
            yield pyogrio
        finally:
            pyogrio.set_gdal_config_options(before)


def repaired(text: str) -> str:
    """A Shapefile that declares no encoding is read as Latin-1. If its bytes are UTF-8, that is what they meant."""
    with suppress(UnicodeError):
        return text.encode("latin-1").decode()
    return text


def _choice(key: str, given: str | None, names: list[str], subject: str) -> str:
    """The one of `names` that is `given`, in any case."""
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


def _source(path: Path, name: str, head: bytes) -> str:
    """How GDAL is to open the file `name`, which is `path` or lies in it."""
    suffix = Path(name).suffix.lower()
    if suffix in GEOJSON_SUFFIXES and head.strip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return f"GeoJSON:{name}"
    if suffix in _STARTS and head.startswith(_STARTS[suffix]):
        if not name.startswith("/vsi") and set(name) & set(
            "!;?"
        ):  # pyogrio would take these for parts of a URL
            return f"/vsisubfile/0,{name}"
        return name
    if head.startswith(b"version https://git-lfs") or not head:
        raise unreadable(path)
    raise InputError(f"{path}: it is not the {suffix} file that its name says; save it again as GeoPackage")


def _sources(path: Path) -> list[tuple[str, str]]:
    """Each vector file's own name and its source."""
    if path.suffix.lower() != ".zip":
        return [(path.stem, _source(path, path.absolute().as_posix(), head_of(path)))]
    found = []
    with zipfile.ZipFile(path) as archive:
        for member in zipped_vectors(path):
            with archive.open(str(member)) as file:
                name = f"/vsizip/{{{path.absolute().as_posix()}}}/{member}"
                found.append((str(member.with_suffix("")), _source(path, name, file.read(HEAD_BYTES))))
    stems = [Path(name).name for name, _ in found]
    if len(set(stems)) < len(stems):
        return found
    return [(stem, source) for stem, (_, source) in zip(stems, found, strict=True)]


def _table(pyogrio: Any, path: Path, layer: str | None) -> _Table:
    tables: dict[str, _Table] = {}
    for name, source in _sources(path):
        if source.lower().endswith(".gpkg"):
            tables |= {
                each: _Table(source, each) for each, geometry in pyogrio.list_layers(source) if geometry
            }
        else:
            tables[name] = _Table(source, None)
    if not tables:
        raise InputError(f"{path}: has no layer of features; is it the right file?")
    only = next(iter(tables.values()))
    # A file of one kind of feature has no layers to speak of, whatever it was called when it was saved.
    if len(tables) == 1 and (layer is None or only.layer is None):
        return only
    return tables[_choice("layer", layer, list(tables), str(path))]


def _read(pyogrio: Any, path: Path, table: _Table, fields: dict[str, str | None]) -> VectorFeatures:
    def read(names: list[Any]) -> Any:
        return pyogrio.raw.read(
            table.source, layer=table.layer, columns=names, force_2d=True, datetime_as_string=True
        )

    names = list(fields.values())
    # Even to list its fields GeoJSON must be parsed, so the names are first tried as they are.
    result = read(names) if table.source.startswith("GeoJSON:") and all(names) else None
    if result is None or not set(names) <= set(result[0]["fields"]):
        info = pyogrio.read_info(table.source, layer=table.layer)
        if not len(info["fields"]) and table.source.lower().endswith(".shp"):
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
                raise ChoiceError(key, str(error)) from None
        result = read(names)
    meta, _, geometries, columns = result
    if geometries is None:
        raise InputError(f"{path}: is a table with no geometry; is it the right file?")
    by_name = dict(zip(meta["fields"], columns, strict=True))
    return VectorFeatures(
        geometries, [by_name[name] for name in names], meta["crs"] and CRS.from_user_input(meta["crs"])
    )


def _read_converted(pyogrio: Any, path: Path, fields: dict[str, str | None]) -> VectorFeatures:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "converted.geojson")
        copy.write_text(read_text(path, _MAX_CONVERTED), encoding="utf-8")
        return _read(pyogrio, path, _Table(f"GeoJSON:{copy}", None), fields)


def read_features(path: Path, layer: str | None, fields: dict[str, str | None]) -> VectorFeatures:
    """`fields` holds each one's name, under the key that gave it.

    Raises
    ------
    ChoiceError
        If the layer or a field is missing or wrong.
    """
    is_geojson = path.suffix.lower() in GEOJSON_SUFFIXES
    with _reading() as pyogrio:
        failures = (
            pyogrio.errors.DataSourceError,
            pyogrio.errors.DataLayerError,
            zipfile.BadZipFile,
            CRSError,
        )
        try:
            table = _table(pyogrio, path, layer)
            if is_geojson and b"\0" in head_of(path):
                return _read_converted(pyogrio, path, fields)
            try:
                return _read(pyogrio, path, table, fields)
            except UnicodeDecodeError:
                if is_geojson:
                    return _read_converted(pyogrio, path, fields)
                raise InputError(
                    f"{path}: its text is not in the encoding that it declares; save it again as UTF-8"
                ) from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; check the path") from None
        except (*failures, RuntimeError) as error:
            if ".shx" in str(error).lower():
                raise InputError(f"{path}: its .shx file is missing; put that beside the .shp file") from None
            raise InputError(
                f"{path}: damaged or cut short ({one_line(str(error))}); copy or save it again"
            ) from None
