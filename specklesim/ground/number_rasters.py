"""Reading a raster of one physical quantity, such as a velocity or the wind's speed, on the scene's grid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import Problem, report
from specklesim.errors import InputError
from specklesim.ground.grid import Grid
from specklesim.ground.regions import Partition
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.raster.reading.reader import Raster
from specklesim.scene.schema import Scene, source_name


class NamesRaster(Protocol):
    """This is any table of a scene that names a raster."""

    def open(self) -> Raster: ...


class Quantity(NamedTuple):
    """A quantity has a `unit`, and lies from `low` to `high`. `past_limits` says why, and `in_gaps` stands for no data."""

    unit: str
    low: float
    high: float
    past_limits: str
    in_gaps: float


class NumberRaster:
    """This reads a raster of one band as float32, and refuses values that its quantity cannot have."""

    def __init__(self, settings: NamesRaster, grid: Grid, quantity: Quantity) -> None:
        self._quantity = quantity
        with settings.open() as self.raster:  # the first read opens it again
            if self.raster.bands > 1:
                raise InputError(self.raster.several_bands())
            if self.raster.dtype.kind == "c":
                raise InputError(f"{self.raster.path}: holds complex numbers; give {quantity.unit}")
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


class RegionValues:
    """This is a quantity that each region gives under its `key`, in `values`: a number, or a table that names a raster.

    `images` go by the regions' numbers. Nodata has the quantity's value for gaps.
    """

    def __init__(
        self, scene: Scene, grid: Grid, key: str, values: Sequence[float | NamesRaster], quantity: Quantity
    ) -> None:
        self._key = key
        self._names = list(scene.regions)
        self._numbers = np.full(len(values) + 1, quantity.in_gaps, np.float32)
        self.images: dict[int, NumberRaster] = {}
        problems: list[Problem] = []
        for number, value in enumerate(values):
            try:
                if isinstance(value, int | float):
                    self._numbers[number] = value
                else:
                    self.images[number] = NumberRaster(value, grid, quantity)
            except InputError as error:
                problems.append((("regions", self._names[number], key), str(error)))
        if problems:
            raise report(source_name(scene), problems)

    def over(self, partition: Partition) -> Array:
        """Return each pixel's value, as float32."""
        values = self._numbers[partition.index]
        for number in self.images.keys() & partition.bounds:
            bounds = partition.bounds[number]
            own = self.images[number].read(bounds)
            np.copyto(values[bounds.within(partition.box)], own, where=partition.inside(number))
        return values

    def warnings(self, needed: Box, rest: str) -> Iterator[str]:
        """Yield a warning for each raster that misses a part of the grid. `rest` is what becomes of that part."""
        for number, image in self.images.items():
            for warning in image.alignment.warnings(needed, rest):
                yield f"regions.{self._names[number]}.{self._key}: {warning}"

    def close(self) -> None:
        for image in self.images.values():
            image.raster.close()
