"""What a scene may say of what happens between its dates: coherence, seasons, motion, atmosphere and change."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError

from specklesim.base.checked_numbers import is_listed, number
from specklesim.base.settings import Problem, Settings, between, number_type, problems_of, table_keys
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.lengths import in_metres, one_length
from specklesim.raster.reader import Raster
from specklesim.scene.channel_tables import by_channel
from specklesim.scene.dates import date_or_number
from specklesim.scene.mean_image import names_image
from specklesim.scene.raster_keys import BandSetting, RasterPath
from specklesim.scene.shapes import ShapeSettings, one_label
from specklesim.speckle.decorrelation import Decay

#: In metres a year. The fastest glaciers move a fifth as fast.
MAX_VELOCITY = 1e5
#: In metres. The whole troposphere delays by about a quarter of this.
_MAX_DELAY = 10
_CHOOSE_BAND = 'choose one by its number or name, as in velocity = { image = "...", band = 1 }'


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

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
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


def coherence_setting(value: Any) -> Any:
    """A bare number is the same coherence for every pair of dates."""
    if isinstance(value, Mapping | CoherenceSettings):
        return value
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
        return Raster(self.image, self.band, _CHOOSE_BAND)


def velocity_setting(value: Any) -> float | VelocityImage:
    if isinstance(value, VelocityImage):
        return value
    if not names_image(value):
        return number(value, -MAX_VELOCITY, MAX_VELOCITY)
    if isinstance(value, str | Path):
        value = {"image": value}
    return VelocityImage.model_validate(value)


def metres(value: Any, low: float, high: float) -> float:
    """From a number of metres, or from text such as "4 mm"."""
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        length = one_length(value)
        if isinstance(length, str):
            value = in_metres(length)
    return number(value, low, high, "in metres it")


class AtmosphereSettings(Settings):
    """The atmosphere is a Gaussian one-way delay, drawn afresh for each date from the scene's seed."""

    section = "`[atmosphere]`"
    example = '[atmosphere] with rms = 0.004 and correlation = { model = "exponential", length = "2 km" }'

    rms: Annotated[
        float, BeforeValidator(lambda value: metres(value, 0, _MAX_DELAY), number_type(0, _MAX_DELAY) | str)
    ]
    """The delay's standard deviation in metres."""
    correlation: CorrelationSettings
    """The delay's correlation."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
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
    until: Annotated[date | int | None, BeforeValidator(date_or_number, str | int)] = None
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
            yield ("labels",), "missing; give a labels file, or a shape's type, label and place"
        elif of_shape:
            try:
                keys["shape"] = ShapeSettings.model_validate(of_shape)
            except ValidationError as error:
                yield from problems_of(error)
