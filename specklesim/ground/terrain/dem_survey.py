"""A coarse survey of a DEM beside the labels over it, which finds its water and its voids."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.water import UNKNOWN, kinds_of_ground, surface_levels
from specklesim.raster.aligning import Alignment
from specklesim.raster.elevation import USUAL_BRIDGE, Elevation, WaterSurface
from specklesim.scene.schema import Scene

#: A survey has at most about so many squares, and so many of the DEM's pixels are read at once.
_MAX_SQUARES = 2**20
_MAX_READ = 2**22
#: A void that is filled so many metres from the ground on both sides of it becomes a trench or a wall.
_TRENCH_METRES = 20
#: Stands for the label of a square that lies past the grid. No label file holds it.
_PAST_THE_GRID = np.int64(-(2**63))


class DemSurvey:
    """The `held` part of a DEM in squares of whole pixels, and the labels of the part `ground` of the grid over them."""

    def __init__(self, dem: Elevation, alignment: Alignment, scene: Scene, grid: Grid, ground: Box) -> None:
        self._dem = dem
        self._scene = scene
        self._grid = grid
        self._pixels = pixels = dem.pixels_of(dem.held)
        self._side = side = max(math.ceil(math.sqrt(pixels.area / _MAX_SQUARES)), min(dem.factor))
        self._squares = Box(0, 0, math.ceil(pixels.width / side), math.ceil(pixels.height / side))
        corner = (pixels.col, pixels.row)
        self._labels = alignment.read_back(grid.read, ground, corner, side, self._squares, _PAST_THE_GRID)

    def _by_square(self, read: Callable[[Box], Array], reduce: Callable[[Array], Array]) -> Array:
        """Reduce each square's pixels, which `reduce` gets as (rows of squares, side, columns of squares, side)."""
        side = self._side
        strips = []
        rows = side * max(_MAX_READ // (side * self._pixels.width), 1)
        for strip in self._pixels.blocks(self._pixels.width, rows):
            values = np.pad(read(strip), [(0, -length % side) for length in strip.shape], mode="edge")
            strips.append(reduce(values.reshape(-1, side, self._squares.width, side)))
        return np.concatenate(strips)

    def _kinds(self, water: Collection[str]) -> Array:
        kinds = kinds_of_ground(self._labels, self._scene, self._grid, water)
        kinds[self._labels == _PAST_THE_GRID] = UNKNOWN
        return kinds

    def _share_of_ground(self, read: Callable[[Box], Array]) -> float:
        """Return the share of the labelled ground on which `read` is true."""
        shares = self._by_square(read, lambda squares: squares.mean(axis=(1, 3)))[self._kinds(()) != UNKNOWN]
        return float(shares.mean()) if shares.size else 0.0

    def water_surface(self, water: Collection[str]) -> WaterSurface | None:
        """Find the surface of the regions named in `water`, where the DEM does not show it."""
        kinds = self._kinds(water)
        middle = self._side // 2
        heights = self._by_square(self._dem.read_pixels, lambda squares: squares[:, middle, :, middle].copy())
        levels = surface_levels(heights, kinds)
        if np.isnan(levels).all():
            return None
        return WaterSurface(levels, self._pixels, self._side)

    def void_warnings(self) -> Iterator[str]:
        dem = self._dem
        path = dem.raster.path
        with_bridges = replace(dem, bridge=USUAL_BRIDGE)
        bridge_them = f"write bridge = {USUAL_BRIDGE} in [terrain]"

        def is_trench(box: Box) -> Array:
            return np.abs(dem.read_pixels(box) - with_bridges.read_pixels(box)) > _TRENCH_METRES

        if dem.fill is not None:
            if dem.bridge is None and self._share_of_ground(is_trench):
                yield f"fill = {dem.fill:g} turns narrow voids of {path} into trenches or walls; to bridge them, {bridge_them}"
            return
        share = self._share_of_ground(dem.in_void_cells)
        if share:
            amount = f"{share:.0%}" if share >= 0.01 else "under 1%"
            narrow = f"To bridge narrow voids, {bridge_them}. " if dem.bridge is None else ""
            yield (
                f"{path} has voids under {amount} of the ground, which render as nodata. "
                f"{narrow}If they are the sea, write fill = 0 in [terrain]"
            )
