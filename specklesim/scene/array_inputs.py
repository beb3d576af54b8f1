"""Arrays in place of a scene's rasters. Each is saved as a temporary file, so that the rest of the code reads only files."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from specklesim.base.settings import canonical_key
from specklesim.errors import InputError
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import Layout, write_geotiff
from specklesim.raster.xarray_grids import as_image, georef_of, is_xarray
from specklesim.speckle.quantities import QUANTITIES

if TYPE_CHECKING:
    LocalPath = Path
else:
    LocalPath = type(Path())  # Python 3.11 lets only this system's kind of path have subclasses

#: The keys that take a raster. An array of `heights` stands for a `dem`.
_RASTER_KEYS = ("labels", "mean", "mean_db", "image", "velocity", "dem", "heights")


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker shares its parent's file
        shutil.rmtree(folder, ignore_errors=True)


class ArrayFile(LocalPath):
    """The path of a temporary file, which lasts as long as this object does and is pickled with its contents."""

    @classmethod
    def holding(cls, contents: bytes, name: str) -> "ArrayFile":
        folder = tempfile.mkdtemp(prefix="specklesim-")
        path = cls(folder, name)
        weakref.finalize(path, _remove, folder, os.getpid())
        path.write_bytes(contents)
        return path

    @classmethod
    def of(cls, array: Any, key: str) -> "ArrayFile":
        """Save an array. A DataArray keeps its georeferencing, its nodata and its quantity."""
        georef = Georef()
        attributes = {}
        if is_xarray(array):
            array = as_image(array)
            georef = georef_of(array)
            attributes = array.attrs
        values = np.asanyarray(array)
        if values.dtype.kind not in "biufc" or values.ndim not in (2, 3) or not values.size:
            raise InputError(
                f"{key}: an array must hold numbers in rows and columns, not {values.dtype} of shape {values.shape}"
            )
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
        nodata = attributes.get("_FillValue", attributes.get("nodata"))
        tags = {"quantity": attributes["quantity"]} if attributes.get("quantity") in QUANTITIES else {}
        if not (georef.is_placed or tags or nodata is not None):
            path = cls.holding(b"", f"array-of-{key}.npy")
            np.save(path, np.asarray(values))
            return path
        path = cls.holding(b"", f"array-of-{key}.tif")
        dtype = np.uint8 if values.dtype == bool else values.dtype
        names = ("",) * (len(values) if values.ndim == 3 else 1)
        write_geotiff(Path(path), Layout(values.shape[-2:], dtype, georef, names, nodata, tags), values)
        return path

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.is_file():  # a path that was derived from one
            return Path, (str(self),)
        return ArrayFile.holding, (self.read_bytes(), self.name)


def with_arrays_saved(value: Any, key: str = "") -> Any:
    """Copy a scene's raw keys, with a file in place of each array that stands for a raster."""
    if isinstance(value, Mapping):
        copy = {}
        for name, each in value.items():
            copy[name] = with_arrays_saved(each, key if name == "choice" else canonical_key(name))
        if isinstance(copy.get("heights"), ArrayFile) and copy.get("dem") is None:
            copy["dem"] = copy.pop("heights")
        return copy
    if type(value) in (list, tuple):
        return type(value)(with_arrays_saved(each, key) for each in value)
    if key in _RASTER_KEYS and getattr(value, "ndim", 0) > 1:
        return ArrayFile.of(value, key)
    return value
