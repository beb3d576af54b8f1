"""The scene keys that name a raster and its band, and the table of a mean image.

An array that is given in place of a raster is saved as a temporary file, so that the rest of the code reads only files.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from specklesim.base.input_checks import existing_file
from specklesim.base.settings import Problem, Settings, canonical_key, one_of, table_keys
from specklesim.errors import InputError, plain_name, warn
from specklesim.images.hints import hint_from_names
from specklesim.images.image_bands import tagged_quantity
from specklesim.raster.formats.geotiff import Layout, write_geotiff
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.georeferencing.xarray_grids import as_image, georef_of, is_xarray
from specklesim.raster.reading.reader import Raster, spread_boxes
from specklesim.raster.reading.sources import Band, as_band
from specklesim.scene.channel_tables import names_channels
from specklesim.speckle.quantities import QUANTITIES

if TYPE_CHECKING:
    LocalPath = Path
else:
    LocalPath = type(Path())  # Python 3.11 lets only this system's kind of path have subclasses

#: The keys that take a raster. An array of `heights` stands for a `dem`.
_RASTER_KEYS = (
    "labels",
    "mean",
    "mean_db",
    "image",
    "velocity",
    "speed",
    "direction",
    "dem",
    "heights",
    "coherence",
    "east",
    "north",
    "up",
    "dem_error",
)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker shares its parent's file
        shutil.rmtree(folder, ignore_errors=True)


class ArrayFile(LocalPath):
    """This is the path of a temporary file, which lasts as long as this object does and is pickled with its contents."""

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
        if not (georef.is_georeferenced or tags or nodata is not None):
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


def _raster_path(value: Any) -> Path:
    """Check the path of a raster, which may be a folder.

    An array's path is kept, as its file lasts only as long as that does.
    """
    return value if isinstance(value, ArrayFile) else existing_file(value, or_folder=True)


RasterPath = Annotated[Path, BeforeValidator(_raster_path, str)]
BandSetting = Annotated[Band | None, BeforeValidator(as_band, int | str)]


_CHOOSE_BAND = 'choose one by its number or name, as in mean = { image = "...", band = 1 }'


class MeanImage(Settings):
    """A region's mean may be [an image](scenes.md#a-mean-from-an-image). Its path alone will do in place of this
    table."""

    section = "A mean image"
    example = '{ image = "clean.png", quantity = "amplitude" }'
    with_band: ClassVar[str] = '{ image = "clean.tif", band = "VV" }'

    image: RasterPath
    """A raster. A folder or a pattern gives [one picture for each draw](datasets.md#pictures)."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""
    quantity: Annotated[str, one_of(QUANTITIES, "quantity")] = "intensity"
    """What it holds. The file's own tag, if it has one, overrides the default."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        try:
            path = existing_file(keys.get("image"), or_folder=True)
            band = as_band(keys["band"]) if "band" in keys else None
        except InputError:
            return  # reported under their own keys
        try:
            with Raster(path, band, _CHOOSE_BAND) as raster:
                check_bands(raster)
        except InputError as error:
            yield (), str(error)
            return
        tagged = tagged_quantity(raster)
        if tagged:
            keys.setdefault("quantity", tagged)
        if tagged and plain_name(str(keys["quantity"])) != tagged:
            warn(
                f"{path} is tagged as {tagged}, but the scene reads it as {keys['quantity']}; check its quantity"
            )
        if "quantity" in keys or raster.dtype.kind == "c":
            return
        hint = hint_from_names(raster, raster.headers[0])
        if hint:
            warn(
                f"{path} is taken as intensity, but it looks like {hint.quantity}: {hint.reason}. "
                f'Say which, as in mean = {{ image = "...", quantity = "{hint.quantity}" }}'
            )

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND)


def check_bands(raster: Raster) -> None:
    """Refuse a mean image of several bands, unless they are the colours of a picture."""
    if raster.bands == 1:
        return
    if raster.bands != 3 or (raster.has_named_bands and not raster.says_rgb):
        raise InputError(raster.several_bands())
    if raster.dtype == np.uint8 or (raster.dtype == np.uint16 and raster.says_rgb):
        return
    tiles = [raster.read(box)[0] for box in spread_boxes(raster.box)]
    if all(np.array_equal(tile[0], tile[band], equal_nan=True) for tile in tiles for band in (1, 2)):
        return  # a grey picture
    if raster.dtype.kind not in "iu":
        raise InputError(f"{raster.several_bands()}. If they are colours, save the picture with 8 or 16 bits")
    warn(f"{raster.several_bands()}. Until then they are read as red, green and blue")


def names_image(value: Any) -> bool:
    """Return whether a raw `mean` is an image and not a number."""
    if isinstance(value, str):
        return Path(value).suffix[1:2].isalpha()  # "a.tif", but not "0.5"
    return isinstance(value, Mapping | MeanImage | Path) and not names_channels(value)


def as_mean(region: Mapping[str, Any]) -> Any:
    """Return a raw region's `mean`; or, if its `mean_db` is an image, the `mean` that says the same."""
    in_db = region.get("mean_db")
    if "mean" in region or not names_image(in_db):
        return region.get("mean")
    if isinstance(in_db, str | Path):
        return {"quantity": "db", "image": in_db}
    return {"quantity": "db", **table_keys(in_db)}
