"""The keys of a region's `variation`, `parcels` and `incidence_slope`, which are factors of σ beside its texture."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.input_checks import is_listed
from specklesim.base.settings import Number, Problem, Settings, between
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import in_metres, one_length
from specklesim.scene.channel_tables import between_by_channel
from specklesim.scene.shapes import Length, Stretch

#: Real ground varies by 1 to 3 dB. Past this, a few pixels would hold all of a region's power.
MAX_DEVIATION_DB = 10
#: In dB a degree. Calm water seen from nearly above falls about half as steeply.
_MAX_SLOPE_DB = 2
_MAX_STREET_DB = 30

Deviations = Annotated[Any, between_by_channel(0, MAX_DEVIATION_DB)]
Slopes = Annotated[Any, between_by_channel(-_MAX_SLOPE_DB, _MAX_SLOPE_DB)]


def _scales(value: Any) -> tuple[float | str, float | str]:
    if not is_listed(value) or len(value) != 2:
        raise InputError(
            f'must be the finest and the coarsest length, as in ["20 m", "640 m"]; not {value!r}'
        )
    finest, coarsest = map(one_length, value)
    if isinstance(finest, str) != isinstance(coarsest, str):
        raise InputError("give both lengths in pixels, or both on the ground")
    first, second = (in_metres(each) if isinstance(each, str) else each for each in (finest, coarsest))
    if first > second:
        raise InputError("give the finer length first")
    return finest, coarsest


Scales = Annotated[Any, BeforeValidator(_scales, tuple[float | str, float | str])]


class VariationSettings(Settings):
    """[Variation](land.md#variation) is Gaussian in dB, with the same variance in each octave of scale. Each
    deviation is a number, or one for each channel."""

    section = "`variation`"
    example = "{ shared_db = 1.2, own_db = 0.4 }"

    shared_db: Deviations = 0.0
    """The standard deviation of the part that all channels share."""
    own_db: Deviations = 0.0
    """That of the part that is each channel's own."""
    scales: Scales = None
    """The `[finest, coarsest]` correlation length, in pixels or on the ground. By default they are 20 m and 640 m."""
    stretch: Stretch | None = None
    """How many times as long as wide its patterns are, by default 1."""
    angle: Number | None = None
    """The direction of that length, in degrees anticlockwise from the rows."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if not keys.keys() & {"shared_db", "own_db"}:
            yield ("shared_db",), "missing; give it, or own_db"


class ParcelSettings(Settings):
    """[Parcels](land.md#parcels-and-towns) are fields, or a town's blocks. Each draws its own level in dB from a normal
    law. Each deviation is a number, or one for each channel."""

    section = "`parcels`"
    example = '{ size = "200 m", shared_db = 1.8, own_db = 0.8 }'

    size: Length | None = None
    """A parcel's typical side, in pixels or on the ground. By default it is 200 m; but with a mosaic, parcels
    that have no size, stretch or angle are its fields."""
    stretch: Stretch | None = None
    """How many times as long as wide they typically are: by default 2.2, or with streets 1.4."""
    angle: Number | None = None
    """The direction along which or across which they all lie, in degrees anticlockwise from the rows. By default each
    district has its own."""
    shared_db: Deviations = 0.0
    """The standard deviation between parcels of the part that all channels share."""
    own_db: Deviations = 0.0
    """That of the part that is each channel's own, which gives each parcel its own ratio."""
    season_db: Deviations = 0.0
    """That of a yearly cycle, whose strength and peak date are each parcel's own."""
    streets_db: Annotated[float | None, between(-_MAX_STREET_DB, _MAX_STREET_DB)] = None
    """If it is given, the parcels line up as blocks, and streets of this level against the region's mean run between them."""
    street_width: Length | None = None
    """The width of those streets, by default 15 m."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "street_width" in keys and "streets_db" not in keys:
            yield ("streets_db",), "missing; say how much darker the streets are, as in streets_db = -4"
