"""The keys of point targets and ships: those placed in `[[targets]]` and `[[ships]]`, and those that a region scatters."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.input_checks import is_listed, number
from specklesim.base.settings import Number, Problem, Settings, between, number_type
from specklesim.errors import InputError
from specklesim.scene.channel_tables import between_by_channel, names_channels
from specklesim.scene.shapes import Point
from specklesim.scene.time_tables import DateOrNumber, in_metres_between, metres

#: More targets than one in ten pixels are a texture, and slow to draw one by one.
MAX_DENSITY = 0.1
MAX_SPREAD_DB = 15
#: In metres, from a dinghy to more than the longest tanker.
SHIP_LENGTHS = (2, 500)
#: In m/s, which is 58 knots.
_MAX_SPEED = 30
#: A kind names a class in other tools' files, so it is short.
MAX_KIND = 40
SHIP = "ship"

_MAX_POWER_DB = 200
Power = Annotated[Any, between_by_channel(-_MAX_POWER_DB, _MAX_POWER_DB)]
Spread = Annotated[float | None, between(0, MAX_SPREAD_DB)]


def _kind(value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= MAX_KIND or not value.isprintable():
        raise InputError(
            f'must be a name in quotes of at most {MAX_KIND} letters, such as "tanker"; not {value!r}'
        )
    return value.strip()


Kind = Annotated[str, BeforeValidator(_kind, str)]


class TargetSettings(Settings):
    """Each target is [a steady point scatterer](sensors.md#targets)."""

    section = "`[[targets]]`"
    example = "[[targets]] with position = [100.5, 80.5] and power_db = 20"

    position: Point
    """Its `[x, y]` in pixels from the grid's top left corner, so a pixel's centre ends in .5."""
    power_db: Power
    """Its peak intensity, which a pixel shows if the target lies on its centre: one number, or one for each channel as
    in `{ VV = 20, VH = 5 }`."""
    phase: Number = 0.0
    """Its phase in degrees."""
    since: DateOrNumber = None
    """The first date on which it is there: a date, or its number from 1."""
    until: DateOrNumber = None
    """The last date, which is included."""
    kind: Kind | None = None
    """A name such as `"buoy"`. With one, the target is also [an object](ships.md#labels), which has a box."""


class ScatterSettings(Settings):
    """These point targets lie at random. They belong to the truth, so the speckle's seed leaves them alone."""

    section = "A region's `targets`"
    example = "{ density = 1e-4, power_db = 10 }"

    density: Annotated[float, between(1e-12, MAX_DENSITY)]
    """The probability of a target in each pixel."""
    power_db: Power
    """The mean of their peak intensity in dB, which is normally distributed: one number, or one for each channel."""
    spread_db: Annotated[float, between(0, MAX_SPREAD_DB)] = 0.0
    """The standard deviation of that, which the channels share."""
    own_db: Spread = None
    """With a power for each channel, a further standard deviation that is each channel's own."""
    stay: bool | None = None
    """If false, they are new on each date. By default they stay."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "own_db" in keys and "power_db" in keys and not names_channels(keys["power_db"]):
            yield ("own_db",), "it needs a power for each channel, as in power_db = { VV = 3, VH = -12 }"


class ShipSettings(Settings):
    """Each ship is [a hull of steady scatterers](ships.md#the-model). The grid needs a known pixel size."""

    section = "`[[ships]]`"
    example = "[[ships]] with position = [200.5, 150.5], length = 180 and heading = 70"

    position: Point
    """The `[x, y]` of its centre, in pixels from the grid's top left corner."""
    length: Annotated[float, in_metres_between(*SHIP_LENGTHS)]
    """Its length in metres."""
    heading: Number = 0.0
    """Where its bow points, in degrees clockwise from north."""
    speed: Annotated[float, between(0, _MAX_SPEED)] = 0.0
    """Its speed in m/s, which [displaces it in azimuth](ships.md#motion-and-dates)."""
    power_db: Power = None
    """The sum of its intensity over all pixels: one number for the first channel, or one for each. By default it follows from
    its length."""
    spread_db: Spread = None
    """The standard deviation of that power, by default 5 dB, or 0 if `power_db` is given."""
    since: DateOrNumber = None
    """The first date on which it is there: a date, or its number from 1."""
    until: DateOrNumber = None
    """The last date, which is included."""
    kind: Kind = SHIP
    """The name of its class in the labels."""


def _span(check: Callable[[Any], float], kind: Any) -> BeforeValidator:
    """Return the check of a key that holds one number or [least, most]. It gives both ends."""

    def ends(value: Any) -> tuple[float, float]:
        if not is_listed(value):
            value = [value, value]
        if len(value) != 2:
            raise InputError(
                f"must be one number, or two as [least, most], with no decimal comma; not {value!r}"
            )
        least, most = map(check, value)
        if least > most:
            raise InputError("give the lower end first; for headings about north, write [-10, 10]")
        return least, most

    return BeforeValidator(ends, kind | tuple[kind, kind])


Span = tuple[float, float]


class FleetSettings(Settings):
    """These ships lie at random, wholly within their region and clear of each other. Each draws its own length, heading and
    speed, where those are given as `[least, most]`."""

    section = "A region's `ships`"
    example = "{ density = 0.2 }"

    density: Annotated[float, between(0, 1000)]
    """The mean number of ships on a km² of open water."""
    length: Annotated[
        Span, _span(lambda value: metres(value, *SHIP_LENGTHS), number_type(*SHIP_LENGTHS) | str)
    ] = (50.0, 300.0)
    """Their length in metres, which is uniform in its logarithm."""
    heading: Annotated[Span, _span(number, float)] = (0.0, 360.0)
    """Their heading, in degrees clockwise from north."""
    speed: Annotated[Span, _span(partial(number, low=0, high=_MAX_SPEED), number_type(0, _MAX_SPEED))] = (
        0.0,
        0.0,
    )
    """Their speed in m/s."""
    power_db: Power = None
    """The mean of their power in dB, as for [a placed ship](#ships). By default it follows from each one's length."""
    spread_db: Spread = None
    """The standard deviation of that power, by default 5 dB, or 0 if `power_db` is given."""
    stay: bool = False
    """If true, the same ships are there on every date."""
    kind: Kind = SHIP
    """The name of their class in the labels."""
