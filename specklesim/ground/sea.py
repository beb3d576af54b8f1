"""The factors of σ that make a region a sea: its wind, its swell and its slicks.

The wind gives σ⁰ itself, by the models in `ground.wind_models`. Swell and slicks are plausible patterns, and no physics.
Whatever is random here is new on each date.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.base.jit import exp32, kernel
from specklesim.fields.correlations import cos_and_sin
from specklesim.fields.noise import stream_key, uniform
from specklesim.fields.octaves import Octaves
from specklesim.ground.factors import NEPERS_PER_DB, Factor, Gain
from specklesim.ground.geometry import Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.natural_shapes import outline_octaves
from specklesim.ground.number_rasters import NumberRaster, Quantity
from specklesim.ground.regions import Partition
from specklesim.ground.ruler import of_region, require_pixel_size
from specklesim.ground.wind_models import C_BAND, INCIDENCES, LEAST_CROSS_SPEED, SPEEDS, tabulated_sigma
from specklesim.raster.reading.reader import spread_boxes
from specklesim.scene.schema import Scene
from specklesim.scene.sea_tables import MAX_DIRECTION, SlickSettings, SwellSettings, WindImage, WindSettings
from specklesim.stats.polarimetry import is_cross_polarized


class SeaPattern(ABC):
    """A pattern is one region's share of a `SeaFactor`, as if the region filled the grid."""

    @abstractmethod
    def over(self, box: Box) -> Gain:
        """Return its gain over a box."""

    def warnings(self, needed: Box) -> Iterator[str]:
        """Yield each way in which the part `needed` of the grid will differ from what the scene asks for."""
        yield from ()


class SeaFactor(Factor):
    """This factor is a pattern in each of some regions, which go by their numbers."""

    def __init__(self, patterns: Mapping[int, SeaPattern], channels: int) -> None:
        self._patterns = patterns
        self._channels = channels
        self.regions = set(patterns)

    def over(self, partition: Partition) -> Gain:
        present = self.regions & partition.counts.keys()
        gains = {number: self._patterns[number].over(partition.bounds[number]) for number in present}
        if len(partition.counts) == 1:
            return next(iter(gains.values()))

        def on_date(date: int) -> Array:
            gain = np.ones((self._channels, *partition.box.shape), np.float32)
            for number, gain_on in gains.items():
                part = gain[:, *partition.bounds[number].within(partition.box)]
                np.copyto(part, gain_on(date), where=partition.inside(number))
            return gain

        return on_date


@kernel
def _lognormal(scores: Array, deviation: np.float32) -> Array:
    """Return a gain of mean 1 whose logarithm has this deviation, from an image of normal `scores`."""
    gain = np.empty_like(scores)
    for y in range(scores.shape[0]):
        for x in range(scores.shape[1]):
            gain[y, x] = exp32(deviation * (scores[y, x] - np.float32(0.5) * deviation))
    return gain


def log_deviation(share: float | None) -> float:
    """Return the deviation of the logarithm of a lognormal value whose own deviation is this share of its mean."""
    return math.sqrt(math.log1p((share or 0) ** 2))


_SPEED = Quantity("m/s", 0, 100, "a wind's speed is from 0 to 100 m/s", math.nan)
_DIRECTION = Quantity(
    "degrees", -MAX_DIRECTION, MAX_DIRECTION, "a direction is within a turn of 0°", math.nan
)
_QUANTITIES = {"speed": _SPEED, "direction": _DIRECTION}
#: In metres. Gusts at sea are cells and rolls of about these sizes.
_USUAL_GUST_SCALES = (300, 2400)


class Wind(SeaPattern):
    """The wind gives a region its σ⁰ on level ground, in VV unless the scene names its polarizations.

    The terrain scales σ⁰ by cosⁿ of the local incidence, over that of the middle one. On level ground the wind's model takes
    the place of that. `rasters` go by the key and the image.
    """

    def __init__(
        self, scene: Scene, name: str, settings: WindSettings, grid: Grid, geometry: Geometry
    ) -> None:
        self.settings = settings
        self.polarizations = scene.speckle.polarizations or ("VV",)
        self._names = (scene.seed, "wind", name)
        self._wavelength = scene.speckle.wavelength
        self._geometry = geometry
        self.exponent = scene.regions[name].exponent
        self._dates = scene.speckle.date_count
        self.rasters: dict[tuple[str, WindImage], NumberRaster] = {}
        for key, quantity in _QUANTITIES.items():
            with of_region(scene, name, "wind", key):
                images = (each for each in settings.entries(key) if isinstance(each, WindImage))
                self.rasters |= {(key, image): NumberRaster(image, grid, quantity) for image in images}
        self.gusts = None
        if settings.gusts:
            with of_region(scene, name, "wind", "scales"):
                finest, coarsest = map(grid.ruler.pixels, settings.scales or (None, None), _USUAL_GUST_SCALES)
            self.gusts = Octaves(finest, coarsest, aspect=grid.ruler.aspect)

    def _given(self, key: str, date: int, box: Box) -> Array:
        entry = self.settings.entry(key, date)
        if isinstance(entry, WindImage):
            return self.rasters[key, entry].read(box)
        return np.full((1, 1), entry, np.float32)

    def _score(self, key: str, date: int) -> float:
        return float(special.ndtri(uniform(*self._names, key, date)))

    def _speed_factor(self, date: int) -> float:
        deviation = log_deviation(self.settings.speed_spread)
        return math.exp(deviation * self._score("speed", date) - deviation**2 / 2)

    def gust_factors(self, date: int, box: Box) -> Array:
        """Return what the gusts multiply the speed by."""
        assert self.gusts
        scores = self.gusts.sample(stream_key(*self._names, "gusts", date), box)
        return _lognormal(np.ascontiguousarray(scores), np.float32(log_deviation(self.settings.gusts)))

    def speed(self, date: int, box: Box) -> Array:
        """Return the speed in m/s, as an array that broadcasts to the box. It is held within the models' range."""
        speed = self._given("speed", date, box) * np.float32(self._speed_factor(date))
        if self.gusts:
            speed = speed * self.gust_factors(date, box)
        return np.clip(speed, *SPEEDS)

    def direction(self, date: int, box: Box) -> Array:
        """Return where the wind comes from in degrees, as an array that broadcasts to the box."""
        veer = (self.settings.direction_spread or 0) * self._score("direction", date)
        return (self._given("direction", date, box) + np.float32(veer)) % np.float32(360)

    def over(self, box: Box) -> Gain:
        geometry = self._geometry
        cosines = geometry.level_cosines(box)
        if cosines.min() == cosines.max():  # one pixel then serves for all
            cosines = cosines[:1, :1].copy()
        incidence = np.degrees(np.arccos(cosines))
        of_terrain = (cosines / np.float32(math.cos(geometry.middle_incidence))) ** np.float32(self.exponent)

        def on_date(date: int) -> Array:
            speed = self.speed(date, box)
            upwind = np.cos(np.radians(self.direction(date, box) - np.float32(geometry.bearing)))
            sigmas = [tabulated_sigma(name, speed, upwind, incidence) for name in self.polarizations]
            return np.array(sigmas) / of_terrain

        return on_date

    def _speeds_given(self) -> Iterator[float]:
        """Yield each date's speed before any gusts. Of a raster, they are the extremes of a sample."""
        extremes: dict[float | WindImage, list[float]] = {}
        for (key, image), reader in self.rasters.items():
            if key == "speed":
                values = np.concatenate(
                    [reader.read_own(box).ravel() for box in spread_boxes(reader.raster.box)]
                )
                extremes[image] = [np.fmin.reduce(values), np.fmax.reduce(values)]
        for date in range(self._dates):
            entry = self.settings.entry("speed", date)
            speeds = extremes[entry] if isinstance(entry, WindImage) else [entry]
            yield from (speed * self._speed_factor(date) for speed in speeds if not math.isnan(speed))

    def warnings(self, needed: Box) -> Iterator[str]:
        if self._wavelength and not C_BAND[0] <= self._wavelength <= C_BAND[1]:
            yield (
                f"its models are for C band, and the wavelength is {self._wavelength:g} m, so the sea's level is not that "
                "radar's; give the region a mean instead"
            )
        angles = np.degrees(self._geometry.incidence_span(needed))
        if angles[0] < INCIDENCES[0] or angles[1] > INCIDENCES[1]:
            yield (
                f"its models hold from {INCIDENCES[0]:g}° to {INCIDENCES[1]:g}° of incidence, and the sea is seen from "
                f"{angles[0]:.1f}° to {angles[1]:.1f}°; past their ends it keeps the level that it has there"
            )
        speeds = list(self._speeds_given()) or [LEAST_CROSS_SPEED]
        if min(speeds) < SPEEDS[0] or max(speeds) > SPEEDS[1]:
            yield (
                f"its models hold from {SPEEDS[0]:g} to {SPEEDS[1]:g} m/s, and the speed runs from {min(speeds):.3g} to "
                f"{max(speeds):.3g}; past their ends the sea keeps the level that it has there"
            )
        if min(speeds) < LEAST_CROSS_SPEED and any(map(is_cross_polarized, self.polarizations)):
            yield (
                f"the model of VH holds from {LEAST_CROSS_SPEED:g} m/s, and the speed falls to {min(speeds):.3g}, "
                "so VH is extrapolated; a real one would be lost in the noise"
            )
        for reader in self.rasters.values():
            yield from reader.alignment.warnings(needed)


#: A group of waves has a correlation length of so many wavelengths.
_GROUP_WAVELENGTHS = 2


class Swell(SeaPattern):
    """Swell is a narrow band of waves: a cosine and a sine, each times a smooth normal field. That is normal at every pixel.

    `cycles` are those in a pixel, along x and along y.
    """

    def __init__(
        self, scene: Scene, name: str, settings: SwellSettings, grid: Grid, geometry: Geometry
    ) -> None:
        require_pixel_size(scene, grid.pixel_metres, "swell")
        self._names = (scene.seed, "swell", name)
        self._deviation = np.float32(NEPERS_PER_DB * settings.deviation_db)
        north, east = cos_and_sin(settings.direction)
        self.cycles = (
            east * geometry.ground_steps[0] + north * geometry.ground_steps[1]
        ) / settings.wavelength
        with of_region(scene, name, "swell", "wavelength"):
            length = grid.ruler.pixels(None, _GROUP_WAVELENGTHS * settings.wavelength)
        self.groups = Octaves(length, length, aspect=grid.ruler.aspect)

    def over(self, box: Box) -> Gain:
        x, y = pixel_centres(box)
        along = 2 * np.pi * (self.cycles[0] * x % 1)
        down = 2 * np.pi * (self.cycles[1] * y % 1)
        cos_x, sin_x, cos_y, sin_y = (
            wave(turn).astype(np.float32) for turn in (along, down) for wave in (np.cos, np.sin)
        )
        cosine = cos_x * cos_y - sin_x * sin_y
        sine = sin_x * cos_y + cos_x * sin_y

        def on_date(date: int) -> Array:
            first, second = (
                self.groups.sample(stream_key(*self._names, date, part), box) for part in range(2)
            )
            return _lognormal(first * cosine + second * sine, self._deviation)[None]

        return on_date

    def warnings(self, needed: Box) -> Iterator[str]:
        if np.abs(self.cycles).max() > 0.5:
            yield "its waves are shorter than two pixels, so they alias into longer ones; lengthen them, or remove it"


#: In metres.
_USUAL_SLICK_SCALE = 600
_SLICK_ROUGHNESS = 0.4


class Slicks(SeaPattern):
    """Slicks lie where a normal field passes a threshold, as blobs do."""

    def __init__(self, scene: Scene, name: str, settings: SlickSettings, grid: Grid) -> None:
        self._names = (scene.seed, "slicks", name)
        self._threshold = np.float32(-special.ndtri(settings.share))
        self._damping = np.float32(10 ** (-settings.damping_db / 10))
        with of_region(scene, name, "slicks", "scale"):
            scale = grid.ruler.pixels(settings.scale, _USUAL_SLICK_SCALE)
        angle = 180 * uniform(*self._names) if settings.angle is None else settings.angle
        self.field = outline_octaves(scale, _SLICK_ROUGHNESS, settings.stretch, angle, grid.ruler)

    def mask(self, date: int, box: Box) -> Array:
        if self._threshold == np.inf:
            return np.zeros(box.shape, bool)
        return self.field.sample(stream_key(*self._names, date), box) > self._threshold

    def over(self, box: Box) -> Gain:
        return lambda date: np.where(self.mask(date, box), self._damping, np.float32(1))[None]


class Sea:
    """This holds the wind, the swell and the slicks of a scene's regions, each by the regions' numbers."""

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry) -> None:
        self._names = list(scene.regions)
        self.winds: dict[int, Wind] = {}
        self.swells: dict[int, Swell] = {}
        self.slicks: dict[int, Slicks] = {}
        for number, (name, region) in enumerate(scene.regions.items()):
            if region.wind:
                self.winds[number] = Wind(scene, name, region.wind, grid, geometry)
            if region.swell:
                self.swells[number] = Swell(scene, name, region.swell, grid, geometry)
            if region.slicks:
                self.slicks[number] = Slicks(scene, name, region.slicks, grid)
        self._by_key: dict[str, Mapping[int, SeaPattern]] = {
            "wind": self.winds,
            "swell": self.swells,
            "slicks": self.slicks,
        }
        self.factors = [
            SeaFactor(patterns, scene.speckle.channel_count) for patterns in self._by_key.values()
        ]

    def true_wind(self, partition: Partition, date: int) -> Array:
        """Return the speed and the direction as (2, rows, cols), with NaN in regions that have no wind."""
        planes = np.full((2, *partition.box.shape), np.nan, np.float32)
        for number in self.winds.keys() & partition.bounds:
            wind = self.winds[number]
            bounds = partition.bounds[number]
            for plane, values in zip(
                planes, (wind.speed(date, bounds), wind.direction(date, bounds)), strict=True
            ):
                np.copyto(plane[bounds.within(partition.box)], values, where=partition.inside(number))
        return planes

    def slick_mask(self, partition: Partition, date: int) -> Array:
        """Return the mask of the slicks, as (1, rows, cols)."""
        mask = np.zeros((1, *partition.box.shape), bool)
        for number in self.slicks.keys() & partition.bounds:
            bounds = partition.bounds[number]
            mask[0][bounds.within(partition.box)] |= self.slicks[number].mask(
                date, bounds
            ) & partition.inside(number)
        return mask

    def warnings(self, needed: Box) -> Iterator[str]:
        for key, patterns in self._by_key.items():
            for number, pattern in patterns.items():
                yield from (
                    f"regions.{self._names[number]}.{key}: {text}" for text in pattern.warnings(needed)
                )

    def close(self) -> None:
        for wind in self.winds.values():
            for reader in wind.rasters.values():
                reader.raster.close()
