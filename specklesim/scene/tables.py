"""The keys of the tables that describe the scene as a whole: `[grid]`, `[mosaic]`, `[speckle]` and `[output]`."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import rasterio
from pydantic import BeforeValidator, Field
from rasterio.crs import CRS
from rasterio.errors import CRSError

from specklesim.base.input_checks import existing_file, number
from specklesim.base.settings import (
    Problem,
    Seed,
    Settings,
    between,
    choice_type,
    integer_between,
    number_type,
    one_of,
    table_keys,
)
from specklesim.errors import InputError, choose, plain_name
from specklesim.fields.correlation_settings import one_length
from specklesim.raster.reading.reader import MAX_SIDE, as_box
from specklesim.scene.channel_tables import polarizations_setting
from specklesim.scene.formats import FORMATS
from specklesim.scene.interferometry_tables import Interferograms
from specklesim.scene.raster_keys import BandSetting, MeanImage, RasterPath
from specklesim.scene.shapes import Label, pair
from specklesim.scene.time_tables import (
    MAX_DATES,
    USUAL_START,
    USUAL_STEP,
    EvenDates,
    dates_setting,
    even_dates,
    in_metres_between,
)
from specklesim.speckle.quantities import MAX_LOOKS, MIN_LOOKS, QUANTITIES
from specklesim.speckle.response import MAX_SENSOR_LOOKS, SENSORS, Response
from specklesim.speckle.rounding import Rounding
from specklesim.vector.features import is_vector

Side = Annotated[int | None, integer_between(1, MAX_SIDE)]
Offset = Annotated[int, integer_between(0, MAX_SIDE)]
#: Wavelengths in metres run from a millimetre wave to VHF.
_WAVELENGTHS = (1e-3, 15)
_POLARIZATIONS: Any = list[str] | str
#: The noise floor that is the sensor's own.
SENSOR_NOISE = "sensor"
_MAX_NOISE_DB = 200


def _crs(value: Any) -> str:
    if isinstance(value, int):
        text = f"EPSG:{value}"
    else:
        text = str(value).strip()
    # GDAL would also take a URL or a file's name here, and go and read it.
    if re.match(r"(?i)[a-z_0-9]+:+[\w+]+$|urn:ogc:|\+|[a-z_]+\s*\[", text):
        with suppress(CRSError, ValueError), rasterio.Env():
            CRS.from_user_input(text)
            return text
    raise InputError(f'"{value}" is not a known CRS; write it like "EPSG:32633", or as WKT or a PROJ string')


def _one_pixel_size(value: Any) -> float | str:
    """Check a pixel size, which is a number in the CRS's own unit, or text on the ground such as "10 m"."""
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


def _noise_floor(value: Any) -> float | str:
    if isinstance(value, str) and value.strip()[:1].isalpha() and plain_name(value) not in ("nan", "inf"):
        return choose(value, [SENSOR_NOISE], "noise floor")
    return number(value, -_MAX_NOISE_DB, _MAX_NOISE_DB)


def _over(preset: Any, own: Any) -> Any:
    """Return a preset's keys, with the scene's own laid over them at every depth."""
    if not isinstance(preset, dict) or not isinstance(own, Mapping):
        return own
    keys = table_keys(own)
    if "spectrum" in keys:  # it replaces an axis's whole window
        return own
    return preset | {key: _over(preset.get(key), value) for key, value in keys.items()}


def _name(value: Any) -> str:
    """Check the name of a field or a layer, which may look like a number."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise InputError(f"must be a name in quotes, not {value!r}")
    return str(value)


class WidthField(Settings):
    """A line's width may come from a field of the vector file."""

    section = "`line_width`"
    example = '{ field = "WIDTH" }'

    field: Annotated[str, BeforeValidator(_name, str | int)]
    """The field that holds each line's width in metres."""


def _line_width(value: Any) -> float | str | WidthField:
    if isinstance(value, Mapping | WidthField):
        return WidthField.model_validate(value)
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return WidthField(field=value)
    return one_length(value)


def names_vectors(grid: Mapping[str, Any]) -> bool:
    """Return whether the raw keys of a grid take its labels from a vector file."""
    names_field = grid.get("field") is not None
    try:
        return is_vector(existing_file(grid.get("labels"), or_folder=True), names_field)
    except InputError:  # which is reported under its own key, and should bring no others with it
        labels = grid.get("labels")
        return "labels" in grid and (
            names_field or (isinstance(labels, str | Path) and is_vector(Path(labels)))
        )


class GridSettings(Settings):
    """The grid gives the size, the labels and the georeferencing. Its last five keys are for [vector
    labels](vectors.md)."""

    section = "`[grid]`"
    example = "[grid] with width = 512 and height = 512"

    labels: RasterPath | None = None
    """[A label image](files.md#labels), which gives the size and the georeferencing, or [a vector file](vectors.md). From
    [a folder of label images](datasets.md#label-maps), each sample draws one."""
    band: BandSetting = None
    """The [band or variable](files.md#bands) of the labels, where they have several."""
    nearest_colour: bool | None = None
    """If true, a colour that no region has goes to the nearest that one has. It is for a smoothed or JPEG picture."""
    labels_offset: tuple[Offset, Offset] | None = None
    """The `[col, row]` at which labels that cover only part of the grid start. Recipes of windows use it."""
    width: Side = None
    """The width in pixels. A label image is resampled to it by nearest neighbour; one side alone keeps the aspect.
    Both sides are needed unless labels, a mean image, a DEM or a mosaic give them. With no labels, every pixel has
    label 0."""
    height: Side = None
    """The height in pixels, as for `width`."""
    nodata: Label | None = None
    """A label or class to leave out, beside any that the file declares."""
    crs: Annotated[str | None, BeforeValidator(_crs, str | int)] = None
    """The CRS of a grid that has none, as in `"EPSG:32633"`. Vectors default to their file's if that is projected, or
    else to their UTM zone."""
    origin: Annotated[tuple[float, float] | None, BeforeValidator(pair)] = None
    """The top left corner, as `[x, y]` in the CRS. By default a grid of vectors holds all the features, with its
    corner on a multiple of the pixel size."""
    pixel_size: Annotated[
        Any, BeforeValidator(_pixel_size, number_type(1e-12, 1e9) | str | tuple[float | str, float | str])
    ] = None
    """One size or `[x, y]`, in the unit of the CRS or as `"10 m"`. With no `crs` it is in metres. Vectors need it."""
    field: Annotated[str | None, BeforeValidator(_name, str | int)] = None
    """The field that holds the classes, as integers or text. Without it, the message lists the fields."""
    layer: Annotated[str | None, BeforeValidator(_name, str | int)] = None
    """The layer to read, where the file has several, or a zip holds several files."""
    line_width: Annotated[Any, BeforeValidator(_line_width, float | str | WidthField)] = None
    """The width of lines: in pixels, as `"10 m"`, or the name of a field that holds it in metres. By default it is
    1."""
    background: Label | None = None
    """The class of ground that no feature covers. Without it, that ground is nodata."""
    densify: bool | None = None
    """If true, [long edges](vectors.md#long-edges) follow their course in the file's own CRS."""

    @property
    def has_vectors(self) -> bool:
        return self.labels is not None and is_vector(self.labels, self.field is not None)

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if str(keys.get("nodata")).lower() == "nan":  # NaN is always nodata
            del keys["nodata"]
        if names_vectors(keys):
            for key in sorted(keys.keys() & {"band", "nearest_colour", "labels_offset"}):
                yield (key,), "it is for a label image, and these labels are vectors; remove it"
            return
        for key in sorted(keys.keys() & {"field", "layer", "line_width", "background", "densify"}):
            yield (
                (key,),
                "it is for labels in a vector file; give one, or remove this key",
            )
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
            yield ("pixel_size",), "missing; crs and origin need it to georeference the grid"


class MosaicSettings(Settings):
    """A [mosaic](datasets.md#mosaics) is an unbounded random map of fields."""

    section = "`[mosaic]`"
    example = "[mosaic] with field_size = 40"

    field_size: Annotated[float, between(2, 1e6)] = 40.0
    """A field's typical side in pixels. Fields line up within districts five times as wide."""
    weights: dict[str, Annotated[float, between(0, 1e9)]] | None = None
    """A weight for each region's name, 1 by default. A region's share of the fields is its weight over the sum."""
    roads: str | None = None
    """The region that runs between districts. It gets no fields unless it has a weight."""
    road_width: Annotated[float, between(0.1, 1e4)] = 3.0
    """The width of roads in pixels."""


class SpeckleSettings(Settings):
    """This table describes [the sensor](sensors.md), its [polarizations](polarizations.md) and its
    [dates](dates.md)."""

    section = "`[speckle]`"
    example = "[speckle] with looks = 3"

    looks: Annotated[float, between(MIN_LOOKS, MAX_LOOKS)] = 1.0
    """The number of looks, which need not be an integer. A response or coherence limits it to between 1 and 100."""
    seed: Seed | None = None
    """The speckle's own seed, by default the scene's. Changing it, or the looks, leaves σ alone."""
    sensor: Annotated[str | None, one_of(SENSORS, "sensor")] = None
    """[A preset](sensors.md#presets) for `looks`, `response` and `wavelength`. The scene's own keys override it, down
    to one number."""
    response: Response | None = None
    """The impulse response. Without it speckle is white."""
    noise_floor_db: Annotated[
        float | str | None,
        BeforeValidator(
            _noise_floor, number_type(-_MAX_NOISE_DB, _MAX_NOISE_DB) | choice_type([SENSOR_NOISE])
        ),
    ] = None
    """The thermal noise, which is added to σ before the response. `"sensor"` is [Sentinel-1's](sentinel1.md#noise), by
    sub-swath and with its scalloping."""
    range_trend_db: Annotated[float | None, between(-100, 100)] = None
    """How much σ changes from the first column to the last, linearly in dB and about the grid's centre."""
    dates: Annotated[
        Any, BeforeValidator(dates_setting, number_type(1, MAX_DATES, int) | str | list[str] | EvenDates)
    ] = 1
    """A count, a list of dates, or a table of even steps. A count starts on 2024-01-01 and steps by 12 days."""
    # The rest stay out of its repr, so that Scene's signature stays as released.
    rounding: Rounding | None = Field(default=None, repr=False)
    """How the image is rounded to integers, as stored products are."""
    polarizations: Annotated[
        tuple[str, ...] | None, BeforeValidator(polarizations_setting, _POLARIZATIONS)
    ] = Field(default=None, repr=False)
    """One or two of `HH`, `HV`, `VH` and `VV`; or `"quad"`, which is HH, HV and VV. A sole one adds no axis."""
    wavelength: Annotated[float | None, in_metres_between(*_WAVELENGTHS)] = Field(default=None, repr=False)
    """The wavelength in metres. Anything that gives a phase needs it, and the Sentinel-1 presets set it."""
    denoise: bool | None = Field(default=None, repr=False)
    """If true, the mean of the thermal noise is [subtracted again](sentinel1.md#noise), as processors do."""

    @property
    def channel_count(self) -> int:
        return len(self.polarizations or ()) or 1

    @property
    def date_count(self) -> int:
        if isinstance(self.dates, int):
            return self.dates
        return len(self.dates)

    @property
    def calendar(self) -> tuple[date, ...]:
        """Return the dates, even where they are only counted."""
        if isinstance(self.dates, int):
            return even_dates(USUAL_START, USUAL_STEP, self.dates)
        return self.dates

    @property
    def days(self) -> tuple[int, ...]:
        """Return the days from the first date to each."""
        calendar = self.calendar
        return tuple((each - calendar[0]).days for each in calendar)

    def dates_from(self, since: date | int | None, until: date | int | None) -> range:
        """Return the indices of the dates from `since` to `until`, both included. Each is a date or its number from 1."""
        start = 0
        if isinstance(since, int):
            start = since - 1
        elif since:
            start = bisect_left(self.calendar, since)
        stop = self.date_count
        if isinstance(until, int):
            stop = min(until, stop)
        elif until:
            stop = bisect_right(self.calendar, until)
        return range(start, stop)

    @classmethod
    def other_keys(cls) -> dict[str, Any]:
        return {
            "default_looks": Annotated[
                number_type(MIN_LOOKS, MAX_LOOKS),
                Field(description="The looks, unless a `sensor` or `looks` gives them."),
            ],
            "polarisations": Annotated[
                _POLARIZATIONS, Field(description="The British spelling of `polarizations`.")
            ],
        }

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        preset = SENSORS.get(plain_name(str(keys.get("sensor"))), {})
        keys.update(_over(preset, keys))
        if "polarisations" in keys and "polarizations" in keys:
            yield ("polarisations",), "it is given twice, in different spellings; keep one"
        elif "polarisations" in keys:
            keys["polarizations"] = keys.pop("polarisations")
        if "default_looks" in keys:  # unlike looks, it gives way to a sensor's
            try:
                default = number(keys.pop("default_looks"), MIN_LOOKS, MAX_LOOKS)
                keys.setdefault("looks", default)
            except InputError as error:
                yield ("default_looks",), str(error)
        with suppress(InputError):
            if "response" in keys and not 1 <= number(keys.get("looks", 1)) <= MAX_SENSOR_LOOKS:
                yield ("looks",), f"with a sensor's response it must be from 1 to {MAX_SENSOR_LOOKS}"


class OutputSettings(Settings):
    """This table says what [a render](renders.md) writes."""

    section = "`[output]`"
    example = '[output] with quantity = "db"'

    quantity: Annotated[str, one_of((*QUANTITIES, "complex", "covariance"), "quantity")] = "intensity"
    """What the observed image holds."""
    format: Annotated[str, one_of(FORMATS, "format")] = "geotiff"
    """The format of the files. `vrt` and `zarr` are written in [chunks](cluster.md), and `safe` is [a Sentinel-1
    product](sentinel1.md#a-product-that-other-tools-open)."""
    window: Annotated[Any, BeforeValidator(as_box, tuple[int, int, int, int])] = None
    """The part to render, as `[col, row, width, height]`."""
    split: bool | None = Field(default=None, repr=False)
    """If true, there is [a file for each date and polarization](renders.md#dates-and-polarizations)."""
    stac: bool | None = Field(default=None, repr=False)
    """If true, [a STAC item](renders.md#stac) is written too."""
    interferograms: Interferograms = Field(default=None, repr=False)
    """A network of multilooked interferograms, which is written too. It makes the quantity complex."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if keys.get("interferograms", False) is not False:
            keys.setdefault("quantity", "complex")
        if plain_name(str(keys.get("format"))) == "polsarpro":
            keys.setdefault("quantity", "covariance")
        yield from ()
