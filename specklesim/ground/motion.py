"""The phase that motion and the atmosphere give each date.

A move d towards the radar multiplies the image by exp(+4πi·d/λ), and a one-way delay acts as a move away from it.
"""

import math

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import Problem, report
from specklesim.errors import InputError
from specklesim.fields.field import Field, plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.noise import stream_key
from specklesim.ground.grid import Grid
from specklesim.ground.number_rasters import NumberRaster, Quantity
from specklesim.ground.regions import Partition
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.time_tables import DAYS_IN_A_YEAR, MAX_VELOCITY, VelocityImage


def has_phase(scene: Scene) -> bool:
    """Return whether anything turns one date's phase against another's."""
    moves = any(region.velocity for region in scene.regions.values())
    return scene.speckle.date_count > 1 and (moves or scene.atmosphere is not None)


#: Where a raster of velocities has no data, nothing moves.
_VELOCITY = Quantity("metres a year", -MAX_VELOCITY, MAX_VELOCITY, "no ground moves so many metres a year", 0)


class MotionModel:
    """This model gives the phase of ground motion and of the atmosphere.

    `images` go by the regions' numbers. `atmosphere` is a standard normal field, if the scene has one.
    """

    def __init__(self, scene: Scene, grid: Grid) -> None:
        self._seed = scene.seed
        self._velocities = np.zeros(len(scene.regions) + 1, np.float32)  # the last is for nodata
        self.images: dict[int, NumberRaster] = {}
        self.atmosphere: Field | None = None
        problems: list[Problem] = []
        for number, (name, region) in enumerate(scene.regions.items()):
            try:
                if isinstance(region.velocity, VelocityImage):
                    self.images[number] = NumberRaster(region.velocity, grid, _VELOCITY)
                elif region.velocity:
                    self._velocities[number] = region.velocity
            except InputError as error:
                problems.append((("regions", name, "velocity"), str(error)))
        self._radians_per_metre = 4 * math.pi / (scene.speckle.wavelength or math.inf)
        #: The deviation of one date's phase that the atmosphere gives.
        self.delay_radians = 0.0
        if scene.atmosphere:
            correlation = scene.atmosphere.correlation
            pixel = grid.pixel_metres if correlation.is_on_ground else None
            self.delay_radians = self._radians_per_metre * scene.atmosphere.rms
            try:
                self.atmosphere = plan_field(LawSettings(law="norm"), correlation, grid.box.shape, pixel)
            except InputError as error:
                problems.append((("atmosphere", "correlation"), str(error)))
        if problems:
            raise report(source_name(scene), problems)

    def phase_rate(self, partition: Partition) -> Array:
        """Return the rate at which motion changes each pixel's phase, in radians a day."""
        velocity = self._velocities[partition.index]
        for number in self.images.keys() & partition.bounds:
            bounds = partition.bounds[number]
            own = self.images[number].read(bounds)
            np.copyto(velocity[bounds.within(partition.box)], own, where=partition.inside(number))
        return velocity * np.float32(self._radians_per_metre / DAYS_IN_A_YEAR)

    def delay_phase(self, date: int, box: Box) -> Array:
        """Return the phase that the atmosphere adds on one date."""
        if self.atmosphere is None:
            return np.zeros(box.shape, np.float32)
        scores = self.atmosphere.draw(stream_key(self._seed, "atmosphere", date), box)
        return scores * np.float32(-self.delay_radians)
