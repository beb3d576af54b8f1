"""Finding a DEM's water and voids, and levelling the water where the DEM shows its floor. A radar sees the surface.

Each connected body of water is judged alone. One that the DEM shows level already, and a river that runs downhill,
are left as they are. Any other gets the height of its shore: 0 m for the sea, and for a lake nearly the shore's
lowest.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
import scipy  # which imports `ndimage` only when it is used

from specklesim.base.blocks import Array, Box
from specklesim.ground.grid import Grid
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.raster.maps.elevation import USUAL_BRIDGE, Elevation, WaterSurface
from specklesim.scene.legends import names_water
from specklesim.scene.schema import Scene

#: What lies on a cell. It is unknown past the grid, and where the labels are nodata.
UNKNOWN, LAND, WATER = range(3)
#: In metres. Less relief than this is within the error of a global DEM.
_LEAST_RELIEF = 3
#: A body shows a floor only if it has so many cells that do not touch its shore, which a DEM blurs.
_LEAST_CELLS = 16
#: Labels and DEM never agree exactly, so this share of a shore may lie under the water's level.
_LOW_SHARE = 0.1
_NEIGHBOURS = np.ones((3, 3), bool)


def water_regions(scene: Scene) -> tuple[list[str], list[str]]:
    """Name the regions that are declared as water, and those that say nothing but are named like water."""
    declared = [name for name, region in scene.regions.items() if region.water]
    likely = [name for name, region in scene.regions.items() if region.water is None and names_water(name)]
    return declared, likely


def kinds_of_ground(labels: Array, grid: Grid, water: Collection[str]) -> Array:
    """Say what lies on each of these labels, if the regions named in `water` are water."""
    kinds = np.where(grid.regions_mask(water)(labels), WATER, LAND).astype(np.uint8)
    if grid.nodata is not None:
        kinds[labels == grid.nodata] = UNKNOWN
    return kinds


def _nearest(heights: Array, among: Array) -> Array:
    """Give each cell the height of the nearest one `among` these."""
    nearest = scipy.ndimage.distance_transform_edt(~among, return_distances=False, return_indices=True)
    return heights[tuple(nearest)]


def _level(heights: Array, body: Array, land: Array) -> float | None:
    """Return the height of a body's surface, unless the DEM has that already."""
    inner = body & ~scipy.ndimage.binary_dilation(land, _NEIGHBOURS)
    floor = heights[inner]
    if floor.size < _LEAST_CELLS:
        return None
    is_void = np.isnan(floor).mean() > 0.5
    low = high = np.nan
    if not is_void:
        low, high = np.nanquantile(floor, [_LOW_SHARE, 1 - _LOW_SHARE])
    has_relief = high - low > _LEAST_RELIEF
    is_under_the_sea = low < -_LEAST_RELIEF
    if not (is_void or has_relief or is_under_the_sea):
        return None
    shore = land & scipy.ndimage.binary_dilation(body, _NEIGHBOURS) & ~np.isnan(heights)
    if not shore.any():  # the open sea
        return 0.0 if is_void or is_under_the_sea else None
    # Each cell counts its nearest shore, so that a long river does not outweigh the sea that it runs into.
    shore_low, shore_high = np.quantile(_nearest(heights, shore)[inner], [_LOW_SHARE, 0.75])
    rim = body & ~inner & ~np.isnan(heights)
    if is_void or not rim.any():
        return float(shore_low)
    rim_heights = _nearest(heights, rim)[inner]
    if (
        is_under_the_sea
        and np.quantile(rim_heights, _LOW_SHARE) < _LEAST_RELIEF
        and shore_high > -_LEAST_RELIEF
    ):
        return 0.0
    if has_relief and np.nanmedian(rim_heights - floor) > _LEAST_RELIEF / 2:
        return float(shore_low)
    return None


def surface_levels(heights: Array, kinds: Array) -> Array:
    """Return the height to which each cell is to be raised if it lies lower, or NaN."""
    levels = np.full(heights.shape, np.nan, np.float32)
    bodies, _ = scipy.ndimage.label(kinds == WATER, _NEIGHBOURS)
    sizes = np.bincount(bodies.ravel())
    for number, extent in enumerate(scipy.ndimage.find_objects(bodies), 1):
        if sizes[number] < _LEAST_CELLS:
            continue
        around = tuple(slice(max(each.start - 1, 0), each.stop + 1) for each in extent)
        level = _level(heights[around], bodies[around] == number, kinds[around] == LAND)
        if level is None:
            continue
        # The water goes on past the grid, over all lower ground. A cliff at the grid's edge would lie over it.
        body = bodies == number
        parts, _ = scipy.ndimage.label(body | ((kinds == UNKNOWN) & ~(heights >= level)), _NEIGHBOURS)
        flooded = parts == parts[body][0]
        # A cell on the shore may be mostly water, and so lie deep.
        flooded = scipy.ndimage.binary_dilation(flooded, _NEIGHBOURS)
        levels[flooded] = np.fmax(levels[flooded], level)
    return levels


#: A survey has at most about so many squares, and so many of the DEM's pixels are read at once.
_MAX_SQUARES = 2**20
_MAX_READ = 2**22
#: A void that is filled so many metres from the ground on both sides of it becomes a trench or a wall.
_TRENCH_METRES = 20
#: Stands for the label of a square that lies past the grid. No label file holds it.
_PAST_THE_GRID = np.int64(-(2**63))


class DemSurvey:
    """A survey compares the `held` part of a DEM, in coarse squares, with the labels of the grid's part `ground`."""

    def __init__(self, dem: Elevation, alignment: Alignment, grid: Grid, ground: Box) -> None:
        self._dem = dem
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
        kinds = kinds_of_ground(self._labels, self._grid, water)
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
