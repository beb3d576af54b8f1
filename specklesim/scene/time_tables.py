"""The keys of a scene's dates, and of what happens between them: coherence, seasons, motion, atmosphere and change."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError

from specklesim.base.input_checks import integer, is_listed, number
from specklesim.base.settings import (
    MISSING,
    Problem,
    Settings,
    between,
    integer_between,
    number_type,
    problems_of,
    table_keys,
)
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import CorrelationSettings, in_metres, one_length
from specklesim.raster.reading.reader import Raster
from specklesim.scene.channel_tables import by_channel
from specklesim.scene.raster_keys import BandSetting, RasterPath, names_image
from specklesim.scene.shapes import ShapeSettings, one_label
from specklesim.speckle.decorrelation import Decay

MAX_DATES = 1000
#: Dates that are only counted start here, and repeat as one Sentinel-1 satellite does.
USUAL_START = date(2024, 1, 1)
USUAL_STEP = 12
DAYS_IN_A_YEAR = 365.25
#: xarray holds no date past 2262.
_FIRST_YEAR = 1900
_LAST_YEAR = 2200


def is_written_as_date(value: Any) -> bool:
    """Return whether a value is a date, and not a count or a date's number. No count has eight digits."""
    if isinstance(value, date | np.datetime64):
        return True
    return bool(re.search(r"\d[-/.]\d+[-/.]\d|^\s*\d{8}\s*$", str(value)))


def one_date(value: Any) -> date:
    """Read a TOML date, or 2024-03-01 or 20240301 as text. A time of day is dropped."""
    found = None
    with suppress(ValueError):
        found = datetime.fromisoformat(str(value).strip()).date()
    if found is None:
        raise InputError(f"must be a date as year, month and day, such as 2024-03-01; not {value!r}")
    if not _FIRST_YEAR <= found.year <= _LAST_YEAR:
        raise InputError(f"{found} must lie in the years {_FIRST_YEAR} to {_LAST_YEAR}")
    return found


def date_or_number(value: Any) -> date | int:
    if is_written_as_date(value):
        return one_date(value)
    try:
        return integer(value, 1, MAX_DATES)
    except InputError:
        raise InputError(f"must be a date such as 2024-03-01, or its number from 1; not {value!r}") from None


DateOrNumber = Annotated[date | int | None, BeforeValidator(date_or_number, str | int)]


class EvenDates(Settings):
    """Evenly spaced dates may be written as a table."""

    section = "`dates`"
    example = "{ start = 2024-01-01, step = 12, count = 20 }"

    start: Annotated[date, BeforeValidator(one_date, str)] = USUAL_START
    """The first date."""
    step: Annotated[int, integer_between(1, 10_000)] = USUAL_STEP
    """The days from each to the next."""
    count: Annotated[int, integer_between(1, MAX_DATES)]
    """The number of dates."""


def even_dates(start: date, step: int, count: int) -> tuple[date, ...]:
    return tuple(start + timedelta(step * number) for number in range(count))


def dates_setting(value: Any) -> int | tuple[date, ...]:
    """Check the key `dates`. A count stays a count, and anything else becomes the dates themselves."""
    if isinstance(value, Mapping):
        even = EvenDates.model_validate(value)
        if even.step * (even.count - 1) > (date(_LAST_YEAR, 12, 31) - even.start).days:
            raise InputError(f"its last date lies past the year {_LAST_YEAR}; lower its step or its count")
        return even_dates(even.start, even.step, even.count)
    if not is_listed(value):
        if is_written_as_date(value):
            return (one_date(value),)
        return integer(value, 1, MAX_DATES)
    if not 1 <= len(value) <= MAX_DATES:
        raise InputError(f"must list from 1 to {MAX_DATES:,} dates, not {len(value):,}")
    dates = tuple(map(one_date, value))
    for earlier, later in pairwise(dates):
        if later <= earlier:
            raise InputError(f"{later} follows {earlier}; list each date once, the earliest first")
    return dates


#: In metres a year. The fastest glaciers move a fifth as fast.
MAX_VELOCITY = 1e5
#: In metres. The whole troposphere delays by about a quarter of this.
_MAX_DELAY = 10
_CHOOSE_BAND = 'choose one by its number or name, as in {} = {{ image = "...", band = 1 }}'


class CoherenceSettings(Settings):
    """The coherence between two dates [falls exponentially](dates.md#the-model) with the time between them."""

    section = "`coherence`"
    example = "{ initial = 1, long_term = 0.3, days = 40 }"

    initial: Annotated[float, between(0, 1)] = 1.0
    """The coherence of dates that are very close."""
    long_term: Annotated[float, between(0, 1)] = 0.0
    """The coherence of dates that are far apart."""
    days: Annotated[float | None, between(1e-3, 1e9)] = None
    """The time constant of its fall."""
    image: RasterPath | None = None
    """A raster from 0 to 1 that multiplies it, whose gaps have none. Its path alone will do in place of this table."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "band" in keys and "image" not in keys:
            yield ("band",), "it needs an image; give one, or remove this key"
        if "image" in keys and "days" not in keys:
            keys.setdefault("long_term", keys.get("initial", 1))
        with suppress(InputError):  # reported under their own keys
            initial = number(keys.get("initial", 1), 0, 1)
            long_term = number(keys.get("long_term", 0), 0, 1)
            if long_term > initial:
                yield ("long_term",), f"coherence cannot grow with time; make it at most initial, {initial:g}"
            elif long_term < initial and "days" not in keys:
                yield (
                    ("days",),
                    "missing; add how long coherence takes to fall, or write coherence = 0.7 for a steady one",
                )

    @property
    def decay(self) -> Decay:
        return Decay(self.initial, self.long_term, self.days or 1.0)

    def open(self) -> Raster:
        assert self.image
        return Raster(self.image, self.band, _CHOOSE_BAND.format("coherence"))


def coherence_setting(value: Any) -> Any:
    """Check the key `coherence`, where a bare number is the same coherence for every pair of dates."""
    if isinstance(value, Mapping | CoherenceSettings):
        return value
    if isinstance(value, str | Path) and names_image(value):
        return {"image": value}
    steady = number(value, 0, 1)
    return {"initial": steady, "long_term": steady}


def _offsets(value: Any) -> tuple[float, ...]:
    if not is_listed(value) or not len(value):
        raise InputError(f"must be a list with a number for each date, such as [0, 0.5, 1]; not {value!r}")
    return tuple(number(each, -100, 100) for each in value)


def offsets_setting(value: Any) -> Any:
    return by_channel(value, _offsets)


class VelocityImage(Settings):
    """A region's velocity may be a raster. Its path alone will do in place of this table."""

    section = "A velocity image"
    example = '{ image = "velocity.tif" }'

    image: RasterPath
    """A raster, in metres a year."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND.format("velocity"))


def velocity_setting(value: Any) -> float | VelocityImage:
    if isinstance(value, VelocityImage):
        return value
    if not names_image(value):
        return number(value, -MAX_VELOCITY, MAX_VELOCITY)
    if isinstance(value, str | Path):
        value = {"image": value}
    return VelocityImage.model_validate(value)


def metres(value: Any, low: float, high: float) -> float:
    """Read a length in metres from a number, or from text such as "4 mm"."""
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        size = re.sub(r"^\s*[-−]", "", value)
        sign = 1 if size == value else -1
        if re.fullmatch(r"\s*0+(\.0*)?\s*[kcm]?m\s*", size):
            value = 0
        elif isinstance(length := one_length(size), str):
            value = sign * in_metres(length)
    return number(value, low, high, "in metres it")


def without_degrees(value: Any) -> Any:
    """Strip any written unit from an angle in degrees."""
    if isinstance(value, str):
        return re.sub(r"(?i)(?<=[\d.])\s*(°|deg(rees?)?)\s*$", "", value)
    return value


def in_metres_between(low: float, high: float) -> BeforeValidator:
    return BeforeValidator(lambda value: metres(value, low, high), number_type(low, high) | str)


class AtmosphereSettings(Settings):
    """The atmosphere is a Gaussian one-way delay, drawn afresh for each date from the scene's seed. It needs `rms` and
    `correlation`, or `stratified`, or all three."""

    section = "`[atmosphere]`"
    example = '[atmosphere] with rms = 0.004 and correlation = { model = "exponential", length = "2 km" }'

    rms: Annotated[float | None, in_metres_between(0, _MAX_DELAY)] = None
    """The standard deviation of its turbulent part, in metres."""
    correlation: CorrelationSettings | None = None
    """The correlation of that part."""
    stratified: Annotated[float | None, in_metres_between(0, _MAX_DELAY)] = None
    """[The part that follows height](interferometry.md#the-atmosphere): the standard deviation of its slope, in metres of delay
    for each km."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        turbulent = ("rms", "correlation")
        if "stratified" not in keys or keys.keys() & turbulent:
            yield from (((key,), MISSING) for key in turbulent if key not in keys)
        if table_keys(keys.get("correlation")).get("periodic"):
            yield (
                ("correlation", "periodic"),
                "every date's whole field would stay in memory; remove this key",
            )


class ChangeSettings(Settings):
    """Changes paint over the labels in order. Each has either `labels`, or all the keys of [a shape](#shapes)."""

    section = "`[[changes]]`"
    example = '[[changes]] with since = 2024-03-01 and labels = "flood.tif"'

    since: Annotated[date | int, BeforeValidator(date_or_number, str | int)]
    """The first date on which it holds: a date, or its number from 1."""
    until: DateOrNumber = None
    """The last date, **which is included**. Without it the change lasts."""
    labels: RasterPath | None = None
    """A raster that is aligned with the grid, and paints where it is not nodata."""
    band: BandSetting = None
    """Its [band](files.md#bands)."""
    nodata: Annotated[Any, BeforeValidator(one_label, int | str)] = None
    """A value that marks unchanged ground, as 0 does in a mask of 0 and 1."""
    shape: ShapeSettings | None = None
    """A shape's keys as one table, which is how recipes write them."""

    @classmethod
    def other_keys(cls) -> dict[str, Any]:
        return {
            key: Annotated[field.annotation, *field.metadata, Field(description="A key of its shape.")]
            for key, field in ShapeSettings.model_fields.items()
        }

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        of_shape = {key: keys.pop(key) for key in ShapeSettings.model_fields if key in keys}
        if "labels" in keys:
            for key in [*of_shape, *keys.keys() & {"shape"}]:
                yield (
                    (key,),
                    "a change is a labels file or a shape; keep one, and make the other a change of its own",
                )
            return
        for key in keys.keys() & {"band", "nodata"}:
            yield (key,), "it needs a labels file; give one, or remove this key"
        if not of_shape and "shape" not in keys:
            yield ("labels",), "missing; give a labels file, or a shape's type, label and position"
        elif of_shape:
            try:
                keys["shape"] = ShapeSettings.model_validate(of_shape)
            except ValidationError as error:
                yield from problems_of(error)
