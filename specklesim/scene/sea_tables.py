"""The keys of a region's `wind`, `swell` and `slicks`, which make it a sea."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.input_checks import is_listed, number
from specklesim.base.settings import Number, Problem, Settings, between, number_type
from specklesim.errors import InputError
from specklesim.raster.reading.reader import Raster
from specklesim.scene.land_tables import MAX_DEVIATION_DB, Scales
from specklesim.scene.raster_keys import BandSetting, RasterPath, names_image
from specklesim.scene.shapes import Length, Stretch
from specklesim.scene.time_tables import MAX_DATES, in_metres_between

#: In m/s. CMOD5.N ends here.
MAX_WIND_SPEED = 50
#: In degrees. Any direction can be written within a turn either way.
MAX_DIRECTION = 360
_CHOOSE_BAND = 'choose one by its number or name, as in speed = { image = "...", band = 1 }'


class WindImage(Settings):
    """The wind's speed or direction may be a raster. Its path alone will do in place of this table."""

    section = "A wind image"
    example = '{ image = "wind.tif", band = 1 }'

    image: RasterPath
    """A raster, in m/s or in degrees. It is [aligned](files.md#georeferencing), and the sea is nodata in its gaps."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND)


def _by_date(low: float, high: float, unit: str) -> BeforeValidator:
    """Return the check of a key that holds a number or a raster, or a list with one of those for each date."""

    def one(value: Any) -> float | WindImage:
        if isinstance(value, WindImage | Mapping):
            return WindImage.model_validate(value)
        if isinstance(value, str | Path) and names_image(value):
            return WindImage.model_validate({"image": value})
        return number(value, low, high, f"in {unit} it")

    def check(value: Any) -> Any:
        if not is_listed(value):
            return one(value)
        if not 1 <= len(value) <= MAX_DATES:
            raise InputError(f"a list needs one entry for each date, and this has {len(value):,}")
        return tuple(map(one, value))

    kind = number_type(low, high) | str | WindImage
    return BeforeValidator(check, kind | list[kind])  # type: ignore[valid-type]


class WindSettings(Settings):
    """[The wind](sea.md#wind) gives a sea its σ⁰ in C band, in place of a mean. Its speed and its direction are each a number,
    a raster, or a list with one of those for each date."""

    section = "`wind`"
    example = "{ speed = 7, direction = 45 }"

    speed: Annotated[Any, _by_date(0, MAX_WIND_SPEED, "m/s")]
    """The neutral wind at a height of 10 m, in m/s."""
    direction: Annotated[Any, _by_date(-MAX_DIRECTION, MAX_DIRECTION, "degrees")] = 45.0
    """Where it comes from, in degrees clockwise from north."""
    gusts: Annotated[float | None, between(0, 0.5)] = None
    """The standard deviation of the speed from place to place, as a share of it. Gusts are new on each date."""
    scales: Scales = None
    """The `[finest, coarsest]` correlation length of the gusts, in pixels or on the ground. By default they are
    300 m and 2.4 km."""
    speed_spread: Annotated[float | None, between(0, 1)] = None
    """The standard deviation of the speed from date to date, as a share of it."""
    direction_spread: Annotated[float | None, between(0, MAX_DIRECTION)] = None
    """The standard deviation of the direction from date to date, in degrees."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "scales" in keys and "gusts" not in keys:
            yield (
                ("gusts",),
                "missing; scales are those of gusts, so say how strong they are, as in gusts = 0.1",
            )

    @property
    def lists(self) -> dict[str, tuple[Any, ...]]:
        """Return the keys that have an entry for each date, with those entries."""
        return {
            key: value for key in ("speed", "direction") if isinstance(value := getattr(self, key), tuple)
        }

    def entries(self, key: str) -> tuple[float | WindImage, ...]:
        """Return the entries of the speed or of the direction: one for each date, or one for them all."""
        return self.lists.get(key) or (getattr(self, key),)

    def entry(self, key: str, date: int) -> float | WindImage:
        entries = self.entries(key)
        return entries[min(date, len(entries) - 1)]

    @property
    def images(self) -> list[WindImage]:
        entries = (*self.entries("speed"), *self.entries("direction"))
        return [each for each in entries if isinstance(each, WindImage)]

    @property
    def is_random(self) -> bool:
        return bool(self.gusts or self.speed_spread or self.direction_spread)

    @property
    def varies_by_date(self) -> bool:
        return self.is_random or bool(self.lists)


class SwellSettings(Settings):
    """[Swell](sea.md#swell-and-slicks) is a pattern of groups of waves, which is Gaussian in dB and new on each date."""

    section = "`swell`"
    example = "{ wavelength = 200, direction = 270 }"

    wavelength: Annotated[float, in_metres_between(1, 2000)]
    """The metres from one crest to the next."""
    direction: Number
    """Where it comes from, in degrees clockwise from north."""
    deviation_db: Annotated[float, between(0, MAX_DEVIATION_DB)] = 1.0
    """The standard deviation of the pattern."""


class SlickSettings(Settings):
    """[Slicks](sea.md#swell-and-slicks) are dark patches with sharp edges, which are new on each date."""

    section = "`slicks`"
    example = "{ share = 0.05, damping_db = 8 }"

    share: Annotated[float, between(0, 1)]
    """The share of the region that they cover."""
    damping_db: Annotated[float, between(0, 40)] = 8.0
    """How much darker they are than the sea, in every channel."""
    scale: Length | None = None
    """About their width, in pixels or on the ground. By default it is 600 m."""
    stretch: Stretch = 4.0
    """How many times as long as wide they are."""
    angle: Number | None = None
    """The direction of that length, in degrees anticlockwise from the rows. By default it is random."""
