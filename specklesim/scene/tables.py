"""What each table of a scene may say: the grid, the speckle, the output and a region."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import rasterio
from pydantic import BeforeValidator, ValidationError
from rasterio.crs import CRS
from rasterio.errors import CRSError

from specklesim.blocks import Box
from specklesim.errors import InputError, plain_name
from specklesim.fields.field import check_pairing
from specklesim.fields.quantiles import Law
from specklesim.fields.specs import CorrelationSpec, LawSpec, one_length
from specklesim.raster.bands import BandSetting
from specklesim.raster.reader import MAX_SIDE
from specklesim.scene.mean_image import MeanImage, as_mean, names_image
from specklesim.scene.shapes import Label, one_label, pair
from specklesim.scene.targets import Scatter
from specklesim.settings import (
    Problem,
    RasterPath,
    Seed,
    Settings,
    between,
    number,
    one_of,
    table_keys,
    whole,
    whole_between,
)
from specklesim.speckle import coherent
from specklesim.speckle.multilook import MAX_LOOKS, MIN_LOOKS
from specklesim.speckle.quantities import QUANTITIES
from specklesim.speckle.response import SENSORS, Response

MAX_DATES = 100
FORMATS = ("geotiff", "cog", "vrt", "zarr")
REST = "rest"

Side = Annotated[int | None, whole_between(1, MAX_SIDE)]
Offset = Annotated[int, whole_between(0, MAX_SIDE)]


def _crs(value: Any) -> str:
    text = f"EPSG:{value}" if isinstance(value, int) else str(value).strip()
    # GDAL would also take a URL or a file's name here, and go and read it.
    if re.match(r"(?i)[a-z_0-9]+:+[\w+]+$|urn:ogc:|\+|[a-z_]+\s*\[", text):
        with suppress(CRSError, ValueError), rasterio.Env():
            CRS.from_user_input(text)
            return text
    raise InputError(f'"{value}" is not a known CRS; write it like "EPSG:32633", or as WKT or a PROJ string')


def as_box(window: Any) -> Box:
    """A rasterio Window, or (col, row, width, height)."""
    parts = window.flatten() if hasattr(window, "col_off") else window
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise InputError("a window is four whole numbers: column, row, width and height")
    names = ("column", "row", "width", "height")
    return Box(*(whole(parts[i], int(i > 1), MAX_SIDE, f"the window's {names[i]}") for i in range(4)))


def label_setting(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == REST:
        return REST
    if isinstance(value, list | tuple | range):
        if not value:
            raise InputError("the list is empty; give at least one label")
        return tuple(map(one_label, value))
    if isinstance(value, str) and not re.match(r"\s*[-+#\d]", value):
        raise InputError(
            f'must be a whole number, a colour such as "#1e90ff", a list of them, or "rest"; not "{value}"'
        )
    return one_label(value)


def _one_pixel_size(value: Any) -> float | str:
    """In the CRS's own unit as a number, or on the ground as text such as "10 m"."""
    if isinstance(value, str) and re.search(r"[a-zA-Z]\s*$", value):
        size = one_length(value)
        if not isinstance(size, str):
            raise InputError('must be a number in the unit of the CRS, or a length such as "10 m"')
        return size
    return number(value, 1e-12, 1e9)


def _pixel_size(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _one_pixel_size(value)
    if len(value) != 2:
        raise InputError(f"must be one size, or two as [x, y], with no decimal comma; not {value!r}")
    return tuple(map(_one_pixel_size, value))


def _over(preset: Any, own: Any) -> Any:
    """A preset's keys, with the scene's own laid over them at every depth."""
    if not isinstance(preset, dict) or not isinstance(own, Mapping):
        return own
    return preset | {key: _over(preset.get(key), value) for key, value in table_keys(own).items()}


def mean_setting(value: Any) -> Any:
    if not names_image(value):
        return number(value, 1e-20, 1e20)
    return MeanImage.model_validate({"image": value} if isinstance(value, str | Path) else value)


class GridSettings(Settings):
    """`[grid]`: the size, the labels and the place on the ground."""

    example = "[grid] with width = 512 and height = 512"

    labels: RasterPath | None = None
    band: BandSetting = None
    nearest_colour: bool | None = None
    labels_offset: tuple[Offset, Offset] | None = None
    width: Side = None
    height: Side = None
    nodata: Label | None = None
    crs: Annotated[str | None, BeforeValidator(_crs)] = None
    origin: Annotated[tuple[float, float] | None, BeforeValidator(pair)] = None
    pixel_size: Annotated[Any, BeforeValidator(_pixel_size)] = None

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if str(keys.get("nodata")).lower() == "nan":  # NaN is always nodata
            del keys["nodata"]
        if "band" in keys and "labels" not in keys:
            yield (
                ("band",),
                f"it chooses a band of the labels file; for a mean, write mean = {MeanImage.with_band}",
            )
        if "nearest_colour" in keys and "labels" not in keys:
            yield ("nearest_colour",), "it needs a labels file; give one, or remove this key"
        for key in ("width", "height"):
            if key not in keys and ("labels" not in keys or "labels_offset" in keys):
                yield (key,), "missing; give width and height in pixels, or a labels file"
        if "pixel_size" not in keys and ("origin" in keys or ("crs" in keys and "labels" not in keys)):
            yield ("pixel_size",), "missing; crs and origin need it to place the grid"


class SpeckleSettings(Settings):
    """`[speckle]`. Its seed follows the scene's unless it is given."""

    example = "[speckle] with looks = 3"

    looks: Annotated[float, between(MIN_LOOKS, MAX_LOOKS)] = 1.0
    seed: Seed | None = None
    sensor: Annotated[str | None, one_of(SENSORS, "sensor")] = None
    response: Response | None = None
    noise_floor_db: Annotated[float | None, between(-200, 200)] = None
    range_trend_db: Annotated[float | None, between(-100, 100)] = None
    dates: Annotated[int, whole_between(1, MAX_DATES)] = 1

    @classmethod
    def known_keys(cls, keys: dict[str, Any]) -> Iterable[str]:
        return [*cls.model_fields, "default_looks"]

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        keys.update(_over(SENSORS.get(plain_name(str(keys.get("sensor"))), {}), keys))
        if "default_looks" in keys:  # unlike looks, it gives way to a sensor's
            try:
                keys.setdefault("looks", number(keys.pop("default_looks"), MIN_LOOKS, MAX_LOOKS))
            except InputError as error:
                yield ("default_looks",), str(error)
        with suppress(InputError):
            if "response" in keys and not 1 <= number(keys.get("looks", 1)) <= coherent.MAX_LOOKS:
                yield ("looks",), f"with a sensor's response it must be from 1 to {coherent.MAX_LOOKS}"


class OutputSettings(Settings):
    """`[output]`."""

    example = '[output] with quantity = "db"'

    quantity: Annotated[str, one_of((*QUANTITIES, "complex"), "quantity")] = "intensity"
    format: Annotated[str, one_of(FORMATS, "format")] = "geotiff"
    window: Annotated[Any, BeforeValidator(as_box)] = None


class Texture(LawSpec):
    """A law for σ, which is scaled to mean 1."""

    @classmethod
    def admit(cls, law: Law) -> None:
        if law.minimum < 0:
            raise InputError("this law can be negative, and σ cannot; choose a law of positive values")
        if not math.isfinite(law.mean):
            raise InputError("this law has no mean, so σ cannot be scaled to one; give it a lighter tail")


class Region(Settings):
    """One of `[regions]`: σ is its mean times its texture."""

    example = "[regions.forest] with mean_db = -7"

    label: Annotated[Any, BeforeValidator(label_setting)] = REST
    mean: Annotated[Any, BeforeValidator(mean_setting)] = None
    mean_db: Annotated[float | None, between(-200, 200)] = None
    texture: Texture | None = None
    correlation: CorrelationSpec | None = None
    targets: Scatter | None = None
    response: Response | None = None

    @classmethod
    def misplaced(cls, key: str) -> str | None:
        if key in ("band", "quantity"):
            return f"it belongs beside the mean's image, as in mean = {MeanImage.with_band}"
        return super().misplaced(key)

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "mean" in keys and "mean_db" in keys:
            yield (), "has both mean and mean_db; keep one"
        elif "mean" not in keys and "mean_db" not in keys:
            yield ("mean",), "missing; give mean (linear) or mean_db"
        elif isinstance(keys.get("mean"), int | float) and keys["mean"] < 0:
            yield (
                ("mean",),
                f"is linear and must be positive; for decibels write mean_db = {keys.pop('mean')}",
            )
        elif names_image(keys.get("mean_db")):
            keys["mean"] = as_mean(keys)
            del keys["mean_db"]
        if "correlation" not in keys:
            return
        if "texture" not in keys:
            yield ("texture",), f"missing; a correlation needs one, such as {Texture.example}"
            return
        try:
            keys["texture"] = Texture.model_validate(keys["texture"])
            keys["correlation"] = CorrelationSpec.model_validate(keys["correlation"])
            check_pairing(keys["texture"], keys["correlation"])
        except ValidationError:
            pass  # reported under their own keys
        except InputError as error:
            yield ("correlation",), str(error)

    @property
    def level(self) -> float:
        """The mean of σ, linear; 1 where an image gives it."""
        if self.mean_db is not None:
            return 10 ** (self.mean_db / 10)
        return 1.0 if isinstance(self.mean, MeanImage) else self.mean

    @property
    def claims(self) -> tuple[int | str, ...]:
        return self.label if isinstance(self.label, tuple) else (self.label,)
