"""The keys of interferometry: baselines, a DEM's error, sources of deformation, and the interferograms to write."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.input_checks import integer, is_listed, number
from specklesim.base.settings import (
    Problem,
    Settings,
    between,
    integer_between,
    number_type,
    one_of,
    table_keys,
)
from specklesim.errors import InputError, plain_name
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.raster.reading.reader import Raster
from specklesim.scene.raster_keys import BandSetting, RasterPath, names_image
from specklesim.scene.shapes import Point
from specklesim.scene.time_tables import MAX_DATES, DateOrNumber, in_metres_between, metres, without_degrees

#: In metres. The phase is taken to first order in the baseline over the range, which is then under a tenth.
MAX_BASELINE = 50_000
#: In metres. No DEM errs by more than this, and no ground that keeps its coherence moves so far.
MAX_DEM_ERROR = 1000
MAX_MOVE = 1000
#: In metres: the depths and the sides of sources, up to those of the greatest earthquakes.
_SOURCE_SIZES = (1e-3, 2e6)
#: In m³. The largest eruptions known emptied less.
_MAX_VOLUME = 1e13
#: A fault that stands out of the ground by less than this share of its width was meant to reach the surface.
_ROUNDED_DEPTH = 1e-3
#: A cell of an interferogram is at most so many pixels along a side, as a block holds whole cells of every date.
MAX_CELL = 64
#: The components of a move, in the order in which arrays hold them.
COMPONENTS = ("east", "north", "up")

_CHOOSE_BAND = 'choose one by its number or name, as in { image = "...", band = 1 }'


class MetresImage(Settings):
    """A move or a DEM's error may be a raster. Its path alone will do in place of this table."""

    section = "A raster of metres"
    example = '{ image = "up.tif" }'

    image: RasterPath
    """A raster, in metres. It is [aligned](files.md#georeferencing), and its gaps count as 0."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND)


def _metres_or_image(value: Any, limit: float) -> float | MetresImage:
    if isinstance(value, Mapping | MetresImage):
        return MetresImage.model_validate(value)
    if isinstance(value, str | Path) and names_image(value):
        return MetresImage.model_validate({"image": value})
    return metres(value, -limit, limit)


class RandomBaselines(Settings):
    """Random baselines are normally distributed about the first date's track, and are drawn from the scene's seed."""

    section = "`baselines`"
    example = "{ rms = 60 }"

    rms: Annotated[float, in_metres_between(0, MAX_BASELINE / 10)]
    """Their standard deviation in metres."""


def _baselines(value: Any) -> tuple[float, ...] | RandomBaselines:
    if isinstance(value, Mapping | RandomBaselines):
        return RandomBaselines.model_validate(value)
    if not is_listed(value) or not 1 <= len(value) <= MAX_DATES:
        raise InputError(
            "must be a list of metres with one for each date, such as [0, 45, -80]; or { rms = 60 }"
        )
    return tuple(metres(each, -MAX_BASELINE, MAX_BASELINE) for each in value)


Baselines = Annotated[Any, BeforeValidator(_baselines, list[float | str] | RandomBaselines)]


class RandomDemError(Settings):
    """A DEM's error may be a Gaussian field, which is drawn from the scene's seed."""

    section = "`dem_error`"
    example = '{ rms = 5, correlation = { model = "gaussian", length = "300 m" } }'

    rms: Annotated[float, in_metres_between(0, MAX_DEM_ERROR)]
    """Its standard deviation in metres."""
    correlation: CorrelationSettings
    """Its correlation."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if table_keys(keys.get("correlation")).get("periodic"):
            yield ("correlation", "periodic"), "the whole field would stay in memory; remove this key"


def _dem_error(value: Any) -> float | MetresImage | RandomDemError:
    if table_keys(value).keys() & RandomDemError.model_fields:
        return RandomDemError.model_validate(value)
    return _metres_or_image(value, MAX_DEM_ERROR)


DemError = Annotated[
    Any,
    BeforeValidator(
        _dem_error, number_type(-MAX_DEM_ERROR, MAX_DEM_ERROR) | str | RandomDemError | MetresImage
    ),
]

#: The keys that each kind of source needs, and those that it may have.
_SOURCE_KEYS = {
    "mogi": (["position", "depth", "volume"], []),
    "okada": (["position", "depth", "length", "width", "strike", "dip"], ["rake", "slip", "opening"]),
    "image": ([], list(COMPONENTS)),
}
_TIME_KEYS = ("since", "until", "decay_days", "period_days")


def _depth(value: Any) -> float:
    try:
        is_above = number(str(value).rstrip("kcm ")) <= 0
    except InputError:
        is_above = False
    if is_above:
        raise InputError(
            f"at {value} the source is not under the ground; depth is in metres below it, so write one such as 1500"
        )
    return metres(value, *_SOURCE_SIZES)


def _degrees_between(low: float, high: float) -> BeforeValidator:
    def check(value: Any) -> float:
        return number(without_degrees(value), low, high, "in degrees it")

    return BeforeValidator(check, number_type(low, high) | str)


def _fault_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
    if not keys.keys() & {"slip", "opening"}:
        yield ("slip",), "missing; give the slip in metres with its rake, or an opening"
    # A key that is missing or wrong is reported under its own name.
    with suppress(InputError, KeyError):
        width = metres(keys["width"], *_SOURCE_SIZES)
        least_depth = width / 2 * math.sin(math.radians(number(without_degrees(keys["dip"]), 0, 90)))
        height = least_depth - _depth(keys["depth"])
        if height > _ROUNDED_DEPTH * width:
            yield (
                ("depth",),
                f"the fault's top would stand {height:.4g} m above the ground, as depth is that of its centre; "
                f"make it at least {least_depth:.6g}, or make the fault narrower",
            )


_Size = Annotated[float | None, in_metres_between(*_SOURCE_SIZES)]
_Slip = Annotated[float | None, in_metres_between(-MAX_MOVE, MAX_MOVE)]
_Move = Annotated[
    Any,
    BeforeValidator(
        lambda value: _metres_or_image(value, MAX_MOVE), number_type(-MAX_MOVE, MAX_MOVE) | str | MetresImage
    ),
]


class DeformationSettings(Settings):
    """Each [source](interferometry.md#deformation) moves the ground, and their moves add. With none of the last four keys,
    it grows steadily from the first date to the last."""

    section = "`[[deformation]]`"
    example = '[[deformation]] with source = "mogi", position = [150.5, 150.5], depth = 1500 and volume = 1e6'

    source: Annotated[str, one_of(_SOURCE_KEYS, "source")]
    """A point of pressure, a rectangular fault, or moves that are given."""
    position: Point | None = None
    """The `[x, y]` over its centre, in pixels from the grid's top left corner. It may lie outside the grid."""
    depth: Annotated[float | None, BeforeValidator(_depth, number_type(*_SOURCE_SIZES) | str)] = None
    """The depth of its centre under the ground, in metres."""
    volume: Annotated[float | None, between(-_MAX_VOLUME, _MAX_VOLUME)] = None
    """For `mogi`, the change of volume in m³. A negative one sinks the ground."""
    length: _Size = None
    """For `okada`, the fault's length along its strike, in metres."""
    width: _Size = None
    """Its width down the dip, in metres."""
    strike: Annotated[float | None, _degrees_between(-360, 360)] = None
    """Its direction in degrees clockwise from north. It dips to the right of that."""
    dip: Annotated[float | None, _degrees_between(0, 90)] = None
    """Its dip in degrees from the horizontal."""
    rake: Annotated[float | None, _degrees_between(-360, 360)] = None
    """The direction in which the hanging wall slips, in degrees: 0, the default, is left-lateral, and 90 is a thrust."""
    slip: _Slip = None
    """How far it slips, in metres."""
    opening: _Slip = None
    """How far it opens, in metres, as a dyke or a sill does."""
    east: _Move = None
    """For `image`, the move to the east in metres: a number or a raster."""
    north: _Move = None
    """The move to the north."""
    up: _Move = None
    """The move upwards."""
    since: DateOrNumber = None
    """When it starts: a date, or its number from 1. Alone it makes a step, which that date already shows."""
    until: DateOrNumber = None
    """When it ends. It makes a ramp, or stops a decay or a season."""
    decay_days: Annotated[float | None, between(1e-3, 1e9)] = None
    """The time constant τ of a decay, which goes as 1 − exp(−t/τ)."""
    period_days: Annotated[float | None, between(1e-3, 1e9)] = None
    """The period T of a season, such as 365.25, which goes as sin(2πt/T)."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if keys.keys() >= {"decay_days", "period_days"}:
            yield (), "has both decay_days and period_days; keep one, and give the other to a second source"
        source = plain_name(str(keys.get("source")))
        if source not in _SOURCE_KEYS:
            return
        needed, optional = _SOURCE_KEYS[source]
        for key in needed:
            if key not in keys:
                yield (key,), f'missing; the source "{source}" needs {", ".join(needed)}'
        for key in sorted(keys.keys() - {"source", *needed, *optional, *_TIME_KEYS}):
            yield (key,), f'the source "{source}" takes only {", ".join(needed + optional)}; remove this key'
        if source == "okada":
            yield from _fault_conflicts(keys)
        if source == "image" and not keys.keys() & set(COMPONENTS):
            yield ("up",), "missing; give at least one of east, north and up, in metres"

    @property
    def images(self) -> dict[str, MetresImage]:
        """Return the components that are rasters, by their keys."""
        return {key: getattr(self, key) for key in COMPONENTS if isinstance(getattr(self, key), MetresImage)}


def _cell(value: Any) -> tuple[int, int]:
    if not is_listed(value):
        value = [value, value]
    if len(value) != 2:
        raise InputError(f"must be one number, or two as [x, y]; not {value!r}")
    return integer(value[0], 1, MAX_CELL), integer(value[1], 1, MAX_CELL)


class InterferogramSettings(Settings):
    """These are [the interferograms](interferometry.md#a-network-of-interferograms) to form, in the first polarization. `true`
    will do in place of this table."""

    section = "`interferograms`"
    example = "{ looks = [8, 2], neighbours = 3 }"

    looks: Annotated[
        tuple[int, int], BeforeValidator(_cell, number_type(1, MAX_CELL, int) | tuple[int, int])
    ] = (4, 4)
    """The pixels that are averaged along each side of a cell: one number, or `[x, y]`."""
    neighbours: Annotated[int, integer_between(1, MAX_DATES)] = 3
    """Each date is paired with so many of those that follow it."""


def _interferograms(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    return value


Interferograms = Annotated[
    InterferogramSettings | None, BeforeValidator(_interferograms, bool | InterferogramSettings)
]
