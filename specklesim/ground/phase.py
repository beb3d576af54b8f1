"""The phase of each date against the first, as a sum of terms: velocities, sources, the atmosphere and the topography.

A move d towards the radar multiplies the image by exp(+4πi·d/λ), and a one-way delay acts as a move away from it. Most
terms are one pattern over the ground, which is computed once for a block, times a weight for each date.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import Problem, report
from specklesim.errors import InputError
from specklesim.fields.field import plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.noise import stream_key, uniform
from specklesim.ground.baselines import BaselineModel
from specklesim.ground.deformation import Source, history
from specklesim.ground.geometry import Geometry, GroundPoints
from specklesim.ground.grid import Grid
from specklesim.ground.number_rasters import Quantity, RegionValues
from specklesim.ground.ruler import require_pixel_size
from specklesim.scene.schema import Scene, has_baselines, source_name
from specklesim.scene.time_tables import DAYS_IN_A_YEAR, MAX_VELOCITY


def has_motion(scene: Scene) -> bool:
    moves = any(region.velocity for region in scene.regions.values()) or bool(scene.deformation)
    return scene.speckle.date_count > 1 and moves


def has_phase(scene: Scene) -> bool:
    """Return whether anything turns one date's phase against another's."""
    has_delay = scene.speckle.date_count > 1 and scene.atmosphere is not None
    return has_motion(scene) or has_delay or has_baselines(scene)


class SeenGround(Protocol):
    """This is what a term needs to know of the ground that the pixels of a `box` show."""

    box: Box

    @property
    def points(self) -> GroundPoints: ...
    def nearest(self, read: Callable[[Box], Array]) -> Array: ...
    def interpolated(self, read: Callable[[Box], Array]) -> Array: ...
    def velocity(self, date: int) -> Array: ...


class Term(ABC):
    """A term is one part of the phase. `key` is the one that sets it."""

    key: str
    #: Whether it is a move of the ground, and so a part of the true displacement.
    is_motion = False
    #: What its pattern is multiplied by on each date.
    weights: Array

    @abstractmethod
    def pattern(self, ground: SeenGround) -> Array:
        """Return what it needs over some ground on every date, as an array that broadcasts to the box."""

    def pattern_over(self, ground: SeenGround) -> Array:
        """Return its `pattern` as a whole image of float32, with 0 for pixels that show no ground."""
        pattern = self.pattern(ground)
        image = np.zeros(ground.box.shape, np.float32)
        np.copyto(image, pattern, "same_kind", where=~np.isnan(pattern))
        return image

    def phase(self, date: int, pattern: Array, ground: SeenGround) -> Array:
        """Return its phase against the first date, as a new array of float32."""
        return pattern * np.float32(self.weights[date])

    def warnings(self, needed: Box) -> Iterator[str]:
        yield from ()


#: Where a raster of velocities has no data, nothing moves.
_VELOCITY = Quantity("metres a year", -MAX_VELOCITY, MAX_VELOCITY, "no ground moves so many metres a year", 0)


class Velocity(Term):
    """Each region moves steadily along the line of sight. Regions may change between dates, so it has no one pattern."""

    key = "velocity"
    is_motion = True

    def __init__(self, days: tuple[int, ...], radians_per_metre: float) -> None:
        self.weights = np.array(days)
        self._radians_a_day = np.float32(radians_per_metre / DAYS_IN_A_YEAR)

    def pattern(self, ground: SeenGround) -> Array:
        return np.array(self._radians_a_day)

    def phase(self, date: int, pattern: Array, ground: SeenGround) -> Array:
        return super().phase(date, ground.velocity(date) * pattern, ground)


class Deformation(Term):
    """One source's moves are seen along each pixel's line of sight."""

    is_motion = True

    def __init__(
        self, scene: Scene, number: int, grid: Grid, geometry: Geometry, radians_per_metre: float
    ) -> None:
        settings = scene.deformation[number]
        self.key = f"deformation[{number + 1}]"
        self._geometry = geometry
        steps = geometry.ground_steps
        if (
            settings.position and scene.terrain and scene.terrain.orbit
        ):  # under a plane wave the Earth is flat
            steps = grid.georef.ground_steps(*np.clip(settings.position, 0, grid.box[2:]))
        self.source = Source(settings, grid, steps)
        self.weights = radians_per_metre * history(settings, scene.speckle)

    def pattern(self, ground: SeenGround) -> Array:
        east, north, up = self.source.moves(ground.points, ground.interpolated)
        to_radar = self._geometry.line_of_sight(ground.points)
        towards = east * to_radar[0] + north * to_radar[1] + up * to_radar[2]
        return np.where(np.isnan(ground.points.heights), np.nan, towards)

    def warnings(self, needed: Box) -> Iterator[str]:
        if not self.weights.any():
            yield (
                f"{self.key} moves nothing between the scene's dates, as a step on the first date or after the last does not; "
                "correct since or until"
            )
        for key, raster in self.source.rasters.items():
            for warning in raster.alignment.warnings(needed, rest="does not move"):
                yield f"{self.key}.{key}: {warning}"


class Turbulence(Term):
    """The turbulent delay is a new `field` of standard normals on each date, which gives a phase of so many `radians`."""

    key = "atmosphere"

    def __init__(self, scene: Scene, grid: Grid, radians_per_metre: float) -> None:
        assert scene.atmosphere
        correlation = scene.atmosphere.correlation
        assert correlation
        self._seed = scene.seed
        self.radians = radians_per_metre * (scene.atmosphere.rms or 0)
        pixel = grid.pixel_metres if correlation.is_on_ground else None
        self.field = plan_field(LawSettings(law="norm"), correlation, grid.box.shape, pixel)

    def _drawn(self, date: int, box: Box) -> Array:
        return self.field.draw(stream_key(self._seed, "atmosphere", date), box) * np.float32(-self.radians)

    def pattern(self, ground: SeenGround) -> Array:
        return ground.nearest(partial(self._drawn, 0))

    def phase(self, date: int, pattern: Array, ground: SeenGround) -> Array:
        return ground.nearest(partial(self._drawn, date)) - pattern

    def warnings(self, needed: Box) -> Iterator[str]:
        if shortfall := self.field.shortfall():
            yield f"atmosphere.correlation: {shortfall}"


_METRES_IN_A_KM = 1000


class Stratification(Term):
    """This delay is in proportion to the height, with a normally distributed slope that is new on each date."""

    key = "atmosphere.stratified"

    def __init__(self, scene: Scene, radians_per_metre: float) -> None:
        assert scene.atmosphere
        assert scene.atmosphere.stratified
        self._has_relief = bool(scene.terrain and (scene.terrain.dem or scene.terrain.heights))
        shares = [uniform(scene.seed, "stratified", date) for date in range(scene.speckle.date_count)]
        slopes = special.ndtri(shares) * scene.atmosphere.stratified / _METRES_IN_A_KM
        self.weights = -radians_per_metre * (slopes - slopes[0])

    def pattern(self, ground: SeenGround) -> Array:
        return ground.points.heights

    def warnings(self, needed: Box) -> Iterator[str]:
        if not self._has_relief:
            yield f"{self.key} does nothing without a dem or heights in [terrain]; add those, or remove this key"


class Topography(Term):
    """This is the phase of the baselines that flattening has left."""

    key = "terrain.baselines"

    def __init__(self, model: BaselineModel) -> None:
        self._model = model
        self.weights = np.array(model.baselines)

    def pattern(self, ground: SeenGround) -> Array:
        return self._model.phase_rates(ground.points, ground.interpolated)


class PhaseModel:
    """This model holds the `terms` of a scene's phase, and the regions' `velocities`. A scene of one date has no terms."""

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, baselines: BaselineModel | None) -> None:
        self.radians_per_metre = radians_per_metre = 4 * math.pi / (scene.speckle.wavelength or math.inf)
        velocities = [region.velocity or 0 for region in scene.regions.values()]
        self.velocities = RegionValues(scene, grid, "velocity", velocities, _VELOCITY)
        if any(source.position for source in scene.deformation):
            require_pixel_size(scene, grid.pixel_metres, "a source of deformation")

        problems: list[Problem] = []
        self.deformations = []
        for number in range(len(scene.deformation)):
            try:
                self.deformations.append(Deformation(scene, number, grid, geometry, radians_per_metre))
            except InputError as error:
                problems.append((("deformation", number), str(error)))
        self.turbulence: Turbulence | None = None
        if scene.atmosphere and scene.atmosphere.correlation:
            try:
                self.turbulence = Turbulence(scene, grid, radians_per_metre)
            except InputError as error:
                problems.append((("atmosphere", "correlation"), str(error)))
        if problems:
            raise report(source_name(scene), problems)

        self.terms: list[Term] = []
        if not has_phase(scene):
            return
        if any(velocities):
            self.terms.append(Velocity(scene.speckle.days, radians_per_metre))
        self.terms += self.deformations
        if self.turbulence:
            self.terms.append(self.turbulence)
        if scene.atmosphere and scene.atmosphere.stratified:
            self.terms.append(Stratification(scene, radians_per_metre))
        if baselines and baselines.leaves_phase:
            self.terms.append(Topography(baselines))

    def warnings(self, needed: Box) -> Iterator[str]:
        yield from self.velocities.warnings(needed, rest="does not move")
        for term in self.terms:
            yield from term.warnings(needed)

    def close(self) -> None:
        self.velocities.close()
        for deformation in self.deformations:
            for raster in deformation.source.rasters.values():
                raster.raster.close()
