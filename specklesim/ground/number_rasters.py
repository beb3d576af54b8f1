"""Reading a raster of one physical quantity, such as a velocity or the wind's speed, on the scene's grid."""

from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.ground.grid import Grid
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.scene.sea_tables import WindImage
from specklesim.scene.time_tables import VelocityImage


class Quantity(NamedTuple):
    """A quantity has a `unit`, and lies from `low` to `high`. `past_limits` says why, and `in_gaps` stands for no data."""

    unit: str
    low: float
    high: float
    past_limits: str
    in_gaps: float


class NumberRaster:
    """This reads a raster of one band as float32, and refuses values that its quantity cannot have."""

    def __init__(self, settings: VelocityImage | WindImage, grid: Grid, quantity: Quantity) -> None:
        self._quantity = quantity
        with settings.open() as self.raster:  # the first read opens it again
            if self.raster.bands > 1:
                raise InputError(self.raster.several_bands())
            if self.raster.dtype.kind == "c":
                raise InputError(f"{settings.image}: holds complex numbers; give {quantity.unit}")
            self.alignment = Alignment(self.raster, grid.alignment_georef, grid.box, "the scene's grid")

    def read_own(self, box: Box) -> Array:
        """Read a box of the raster's own grid."""
        quantity = self._quantity
        values = self.raster.read_floats(box)
        impossible = values[(values < quantity.low) | (values > quantity.high)]
        if impossible.size:
            raise InputError(
                f"{self.raster.path}: holds {impossible[np.abs(impossible).argmax()]:g}, and {quantity.past_limits}; "
                "if that marks missing data, declare it as nodata in the file"
            )
        return np.where(np.isnan(values), quantity.in_gaps, values).astype(np.float32)

    def read(self, box: Box) -> Array:
        return self.alignment.read(self.read_own, box, np.float32(self._quantity.in_gaps))
