"""Opening datasets with GDAL: quietly, off the network, and with a cache of bounded size."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import rasterio
from rasterio._env import del_gdal_config
from rasterio._err import CPLE_BaseError
from rasterio.env import env_ctx_if_needed, get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from specklesim.base.resources import free_memory

#: Rasterio lets some of GDAL's errors through under a class that it does not export.
GDAL_ERRORS: tuple[type[Exception], ...] = (RasterioError, CPLE_BaseError)

#: By default GDAL's block cache takes 5% of all memory.
CACHE_BYTES = 64 << 20

#: The cache is given this many times the strips that one row of windows spans.
_STRIP_ROOM = 1.25
#: Drivers whose files only say where the pixels are, which may be anywhere.
_POINTING_DRIVERS = {
    *("VRT", "DERIVED", "GTI", "MRF", "MAP", "KMLSUPEROVERLAY", "STACIT", "STACTA", "MEM", "TileDB"),
    *("HTTP", "WMS", "WMTS", "WCS", "OGCAPI", "DAAS", "EEDA", "EEDAI", "NGW", "PLMOSAIC", "PLSCENES"),
    *("PostGISRaster", "GeoRaster", "JPIPKAK"),
}
#: With these settings GDAL's cloud paths open nothing, and its other requests fail before they connect.
NO_NETWORK = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "nothing",
    "GDAL_HTTP_PROXY": "offline://nowhere",
    "GDAL_HTTPS_PROXY": "offline://nowhere",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}

#: The hosts in these variables of the environment would be reached past that proxy.
_PROXY_EXCEPTIONS = ("no_proxy", "NO_PROXY")
_threads_offline = 0
_COUNTING = threading.Lock()

#: The settings that `offline` holds in this thread.
_HELD: ContextVar[Mapping[str, str]] = ContextVar("held", default=MappingProxyType({}))

#: Python's warning filters are shared by all threads.
_OPENING = threading.RLock()
#: For each reader of a striped file, the bytes that one row of its windows spans.
_STRIP_BYTES: WeakKeyDictionary[object, int] = WeakKeyDictionary()


def open_dataset(path: Path, mode: str = "r", **options: Any) -> Any:
    """Open a file of our own with rasterio, which here does not warn of missing georeferencing."""
    with _OPENING, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path.absolute(), mode, **options)


@cache
def _local_drivers() -> list[str]:
    with rasterio.Env() as environment:
        return [name for name in environment.drivers() if name not in _POINTING_DRIVERS]


@contextmanager
def no_proxy_exceptions() -> Iterator[None]:
    """Have curl send every request to the false proxy, even one to a host that `no_proxy` lists.

    Only C libraries see the change, since `os.environ` is left alone. It lasts while any thread needs it.
    """
    global _threads_offline
    with _COUNTING:
        _threads_offline += 1
        for name in filter(os.environ.get, _PROXY_EXCEPTIONS):
            os.putenv(name, "")  # removing it could upset a thread that reads the environment
    try:
        yield
    finally:
        with _COUNTING:
            _threads_offline -= 1
            if not _threads_offline:
                for name in filter(os.environ.get, _PROXY_EXCEPTIONS):
                    os.putenv(name, os.environ[name])


@contextmanager
def offline(**more: str) -> Iterator[None]:
    """Shut GDAL's network access, and make any further settings. It is cheap enough for every read."""
    # What this thread has set already must stay when an inner use ends, as when a read opens its file again.
    outer = _HELD.get()
    settings = {key: value for key, value in (NO_NETWORK | more).items() if outer.get(key) != value}
    before = {key: get_gdal_config(key, normalize=False) for key in settings}
    for key, value in settings.items():
        set_gdal_config(key, value, normalize=False)
    token = _HELD.set({**outer, **settings})
    try:
        with no_proxy_exceptions():
            yield
    finally:
        _HELD.reset(token)
        for key, value in before.items():
            if value in (None, settings[key]):
                del_gdal_config(key)
            else:
                set_gdal_config(key, value, normalize=False)


def open_local(name: str, only_driver: str | None = None, **settings: str) -> tuple[Any, bool]:
    """Open a user's raster with the drivers of local formats alone, and say whether GDAL found any georeferencing.

    A VRT opens only if its driver is named, which is for one that has been checked.
    """
    drivers = [only_driver] if only_driver else _local_drivers()
    with _OPENING, env_ctx_if_needed(), offline(**settings), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NotGeoreferencedWarning)
        dataset = DatasetReader(name, driver=drivers, sharing=False)
    return dataset, not any(each.category is NotGeoreferencedWarning for each in caught)


def flat_memory(cache_bytes: int = CACHE_BYTES) -> rasterio.Env:
    """Return a context in which GDAL's block cache stays small."""
    return rasterio.Env(GDAL_CACHEMAX=cache_bytes)


def make_room_for_strips(reader: object, size: int) -> None:
    """Let GDAL's cache hold `size` bytes of strips for this reader.

    A strip spans the file's width. If a row of windows does not fit in the cache, every window decodes
    all of its strips again.
    """
    with _OPENING:
        _STRIP_BYTES[reader] = max(size, _STRIP_BYTES.get(reader, 0))
        # Threads work on two rows of windows at a row's end, and what is written passes through the cache too.
        wanted = int(_STRIP_ROOM * sum(_STRIP_BYTES.values())) + CACHE_BYTES // 2
    if get_gdal_config("GDAL_CACHEMAX") < wanted and wanted < free_memory() / 4:
        set_gdal_config("GDAL_CACHEMAX", wanted)


def release_strips(reader: object) -> None:
    with _OPENING:
        _STRIP_BYTES.pop(reader, None)
