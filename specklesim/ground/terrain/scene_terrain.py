"""A scene's terrain: its heights, the geometry that sees them, the image's frame, and the ground that any box shows."""

import math
from collections.abc import Callable, Iterator
from datetime import datetime, time
from functools import cached_property, partial

import numpy as np
from rasterio.control import GroundControlPoint

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import require_memory
from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.heights import DemHeights, RandomHeights
from specklesim.ground.terrain.over_relief import (
    SPARE_BINS,
    SPARE_PIXELS,
    Bounds,
    ReliefGeometry,
    box_holding,
)
from specklesim.ground.terrain.plane_wave import PlaneWave
from specklesim.ground.terrain.resampling import Resampler, cell_rim, sample_offsets
from specklesim.ground.terrain.zero_doppler import ZeroDoppler
from specklesim.raster.georeferencing.georef import Georef, as_matrix
from specklesim.scene.processing_checks import IW_GRD_SPACING, SAFE
from specklesim.scene.schema import Scene, is_interferometric, source_name
from specklesim.speckle.response import SENSOR_SPACINGS, SLANT_SPACINGS

#: Relief may displace and shade ground by at most so many pixels. A block holds about so many bytes for each of its heights.
MAX_HALO = 20_000
_BYTES_PER_HEIGHT = 30
_BLOCK_SIDE = 512
#: Each round takes the bounds of the ground that the last one left. More than these gain little.
_NARROWINGS = 2
#: Control points lie on a lattice of so many along each side of the grid.
_CONTROL_POINTS = 15
#: The grid's pixels may be so many times as large as the radar's, or as small. Past that, a block of either would not
#: fit in memory as a block of the other.
MAX_RESAMPLING = 50
#: A geocoded image's looks are found from the speckle's correlation over so many pairs of samples, on level ground.
_LOOKS_PAIRS = 10**6
_LOOKS_SIDE = 64
#: In the grid's pixels. Cells under the first are the pixels themselves, to within a projection's scale. The second is
#: what Earth Engine has at 83° of latitude.
_LEAST_CELL = 1.01
_MAX_CELL = 8


def radar_spacing(scene: Scene) -> tuple[float, float] | None:
    """Return the metres between the radar's pixels on level ground, or None if they take their size from the grid's."""
    terrain = scene.terrain
    if terrain is None or not (terrain.is_geocoded or (terrain.orbit and terrain.in_radar_geometry)):
        return None
    if scene.speckle.sensor:
        return SENSOR_SPACINGS[scene.speckle.sensor]
    if scene.output.format == SAFE:
        return IW_GRD_SPACING
    return terrain.annotation.spacing if terrain.annotation else None


def _check_grid(scene: Scene, grid: Grid) -> None:
    if grid.georef.transform is None and grid.georef.is_georeferenced:
        text = "the grid is georeferenced by control points, as an image in radar geometry is; geocode the labels first"
        raise report(source_name(scene), [(("terrain",), text)])
    if grid.pixel_metres is None:
        text = "missing; slopes need the pixels' size on the ground, as in pixel_size = 10"
        raise report(source_name(scene), [(("grid", "pixel_size"), text)])


def resampling_fault(scene: Scene, grid: Grid) -> str | None:
    """Say how the grid's pixels are too far in size from the radar's, or return None if they are not."""
    spacing = radar_spacing(scene)
    if spacing is None or grid.pixel_metres is None:
        return None
    too_fine = max(spacing) > MAX_RESAMPLING * min(grid.pixel_metres)
    too_coarse = max(grid.pixel_metres) > MAX_RESAMPLING * min(spacing)
    if too_fine or (too_coarse and scene.terrain and scene.terrain.is_geocoded):
        return (
            f"the grid's pixels of {max(grid.pixel_metres):.3g} m and the radar's of {min(spacing):g} m differ by more than "
            f'the limit of {MAX_RESAMPLING} times; give the grid another size, or write "map"'
        )
    return None


def plan_geometry(scene: Scene, grid: Grid, bounds: Bounds = (0, 0), relief: float = 0) -> ReliefGeometry:
    """Return the geometry of a scene with terrain.

    Its heights lie within `bounds`, and with those around the grid they span the `relief`.
    """
    settings = scene.terrain
    assert settings
    _check_grid(scene, grid)
    fault = resampling_fault(scene, grid)
    if fault:
        raise report(source_name(scene), [(("terrain", "geometry"), fault)])
    if not settings.orbit:
        return PlaneWave(settings, grid, bounds, radar_spacing(scene))
    try:
        crs = grid.alignment_georef.crs
        if not (crs and (crs.is_geographic or crs.is_projected)):
            asks = (
                'the format "safe" is seen from an orbit, which'
                if scene.output.format == SAFE
                else "an orbit"
            )
            raise InputError(
                f"{asks} needs to know where on Earth the grid lies; give [grid] a crs and an origin, or do without"
            )
        day = datetime.combine(scene.speckle.calendar[0], time())
        slant_spacing = (
            SLANT_SPACINGS.get(scene.speckle.sensor or "") if settings.geometry == "slant" else None
        )
        return ZeroDoppler(settings, grid, bounds, relief, radar_spacing(scene), day, slant_spacing)
    except InputError as error:
        raise report(source_name(scene), [(("terrain", "orbit"), str(error))]) from None


class Terrain:
    """A terrain relates the image to the ground.

    `box` and `georef` are the whole image's, which on the map are the grid's. In radar geometry a column is a range bin,
    from near to far, and a row is a line, in the order flown.

    `sensor_reach` is the halo of the sensor's response. A geocoded image is formed on the radar's pixels, so there it
    becomes the terrain's own `reach`. `offsets` place the samples within a pixel of the map, along the oriented x and y.
    """

    def __init__(self, scene: Scene, grid: Grid, sensor_reach: tuple[int, int] = (0, 0)) -> None:
        assert scene.terrain
        self.settings = settings = scene.terrain
        self.grid = grid
        #: Whether its views will be asked for the exact ground of each pixel.
        self.is_interferometric = is_interferometric(scene)
        _check_grid(scene, grid)
        self.heights: DemHeights | RandomHeights
        try:
            if settings.dem:
                self.heights = DemHeights(scene, grid)
            else:
                self.heights = RandomHeights(settings.heights, scene.seed, grid)
        except InputError as error:
            key = ("dem",) if settings.dem else ("heights", "correlation")
            raise report(source_name(scene), [(("terrain", *key), str(error))]) from None
        #: By the regions' numbers, with nodata at the end.
        self.exponents = np.array([*(region.exponent for region in scene.regions.values()), 1], np.float32)
        low, high = self.heights.everywhere
        self.geometry = geometry = plan_geometry(scene, grid, self.heights.under_grid, high - low)
        self.beam = geometry.beam
        self.reach = (0, 0)
        #: The width of a pixel of the map in those of the radar, along the oriented x and y.
        self.coarseness = (1.0, 1.0)
        if settings.is_geocoded:
            self.reach = sensor_reach
            self.coarseness = tuple(
                np.hypot(*(self.beam.to_ground[:, :2] / np.array(geometry.spacing)[:, None]))
            )
        self.offsets = (sample_offsets(self.coarseness[0]), sample_offsets(self.coarseness[1]))
        #: The sides in pixels of the cells on which the image is geocoded, along the oriented x and y.
        self.cells = self._cells(scene)
        self._check_halo(scene)
        self.box = Box.of_shape(geometry.image.shape) if settings.in_radar_geometry else grid.box

    def _cells(self, scene: Scene) -> tuple[float, float]:
        if self.settings.nearest_from is None:
            return 1, 1
        cells = (self.settings.nearest_from / np.hypot(*self.beam.to_ground[:, :2])).round(4)
        if cells.max() > _MAX_CELL:
            text = f"it is {cells.max():.3g} times the grid's pixels, past the limit of {_MAX_CELL}; give a smaller size"
            raise report(source_name(scene), [(("terrain", "nearest_from"), text)])
        x, y = np.where(cells < _LEAST_CELL, 1, cells).tolist()
        return x, y

    def _check_halo(self, scene: Scene) -> None:
        low, high = self.heights.everywhere
        halo = sum(self._halo((low, high)))
        what = f"{high - low:,.0f} m of relief over pixels of {self.beam.spacing[0]:.3g} m"
        fix = "check the unit of both, or make the pixels larger"
        if halo > MAX_HALO:
            text = f"{what} reaches across {halo:,} of them, past the limit of {MAX_HALO:,}; {fix}"
            raise report(source_name(scene), [(("terrain",), text)])
        width = _BLOCK_SIDE + halo
        size = _BYTES_PER_HEIGHT * width * (_BLOCK_SIDE + abs(self.beam.slope) * width)
        require_memory(size, f"{source_name(scene)}: terrain: {what}", fix)

    @property
    def _rows_reached(self) -> float:
        """Return how many oriented rows away, at the same x, the lines that form a pixel of the map may pass."""
        extremes = self.geometry.extremes
        return (self.reach[1] + 1) * extremes.rows_per_line + extremes.sideways

    def _halo(self, bounds: Bounds) -> tuple[int, int]:
        """Return how many map pixels towards the radar, and away from it, can affect a pixel."""
        relief = bounds[1] - bounds[0]
        extremes = self.geometry.extremes
        displaced = (relief + (SPARE_BINS + self.reach[0]) * extremes.bin_height) * extremes.layover
        # The lines on both sides of a pixel start a little before or after it.
        displaced += self._rows_reached * extremes.metres_per_row
        shaded = relief * extremes.shadow
        return math.ceil((displaced + shaded) / extremes.node_step), math.ceil(displaced / extremes.node_step)

    def _with_cell_rim(self, box: Box) -> Box:
        """Return the oriented pixels whose range and line a box of the map needs."""
        return self.beam.oriented_box(box).grow(*map(cell_rim, self.cells))

    def _swept(self, box: Box, bounds: Bounds) -> Box:
        """Return the oriented ground that can affect a box of the image, if all of its heights are within these bounds."""
        geometry = self.geometry
        if self.settings.in_radar_geometry:
            return geometry.swept(self.radar_box(box).grow(SPARE_BINS + 1, 0), bounds)
        near, far = self._halo(bounds)
        oriented = self._with_cell_rim(box)
        drifts = np.outer(geometry.extremes.slopes, [-near, far]).ravel()
        x = np.array([oriented.col - near, oriented.col + oriented.width + far])
        y = np.concatenate([oriented.row + drifts, oriented.row + oriented.height + drifts])
        return box_holding(x, y).grow(0, math.ceil(self._rows_reached) - 1)

    def radar_box(self, box: Box) -> Box:
        """Return the geometry's own bins and lines, for a box of an image in radar geometry."""
        return box.moved(self.geometry.image.col, self.geometry.image.row)

    def _narrowed(self, box: Box, swept: Box, bounds_of: Callable[[Box], Bounds]) -> Box:
        """Narrow the `swept` ground by its own bounds of height. Those suffice, as no ground outside it matters."""
        bounds = bounds_of(swept)
        if math.isnan(bounds[0]):
            bounds = (self.heights.everywhere[0],) * 2
        narrower = self._swept(box, bounds).clip(swept)
        return narrower if min(narrower.shape) > 4 * SPARE_PIXELS else swept

    def _source(self, box: Box) -> Box:
        swept = self._swept(box, self.heights.everywhere)
        for _ in range(_NARROWINGS):
            swept = self._narrowed(
                box, swept, lambda oriented: self.heights.bounds(self.beam.grid_box(oriented))
            )
        return swept

    def ground_under(self, box: Box) -> Box:
        """Return all of the grid that a box of the image can show. No heights are read."""
        return self.beam.grid_box(self._swept(box, self.heights.everywhere)).clip(self.grid.box)

    def _read_heights(self, box: Box) -> Array:
        """Read a box of the grid's heights.

        A geocoded image needs ground past the grid's edge. Where the DEM has none, the ground goes on as it ends.
        """
        heights = self.heights.read(box)
        inside = box.clip(self.grid.box)
        if self.settings.is_geocoded and inside != box and inside.area:
            repeated = np.pad(heights[inside.within(box)], inside.padding_to(box), mode="edge")
            np.copyto(heights, repeated, where=np.isnan(heights))
        return heights

    def _columns_in_reach(self, box: Box, lows: Array, highs: Array, source: Box) -> Box:
        """Cut the oriented `source` down to the columns that can affect a box of the map, by their `lows` and `highs`.

        The whole relief could reach much further, but peaks and valley floors seldom lie at the box's very edge.
        """
        own = self._with_cell_rim(box)
        _, inside = own.grow(1, 0).within(source)  # a pixel's samples lie as far off as its neighbours
        if np.isnan(lows[inside]).all():
            return source
        # Distances are in pixels along x. A point lies at the range of level ground that is nearer by `layover` a metre.
        extremes = self.geometry.extremes
        layover = extremes.layover / extremes.node_step
        shadow = extremes.shadow / extremes.node_step
        _, spare = self._halo((0, 0))
        x = np.arange(source.width)
        nearest = x - highs * layover
        farthest = x - lows * layover
        is_far_enough = farthest >= np.nanmin(nearest[inside]) - spare
        is_near_enough = nearest <= np.nanmax(farthest[inside]) + spare
        first = min(np.flatnonzero(is_far_enough)[0], inside.start)
        last = max(np.flatnonzero(is_near_enough)[-1], inside.stop)
        first = max(first - 1, 0)  # where the first facet starts
        can_shade = x + highs * shadow >= np.nanmin((x + lows * shadow)[first:])
        first = min(first, np.flatnonzero(can_shade)[0])
        columns = source._replace(col=source.col + int(first), width=int(last - first) + 1)
        return columns.grow(2 * SPARE_PIXELS, 0)

    def heights_for(self, box: Box) -> tuple[Array, Box]:
        """Read the oriented heights that can affect a box of the image, and return them with their box."""
        source = self._source(box)
        heights = self.beam.oriented(self._read_heights(self.beam.grid_box(source)))
        lows = np.fmin.reduce(heights)
        highs = np.fmax.reduce(heights)
        bounds = (float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs)))
        held = self._narrowed(box, source, lambda _: bounds)
        if not self.settings.in_radar_geometry:
            held = held.clip(self._columns_in_reach(box, lows, highs, source))
        return np.ascontiguousarray(heights[held.within(source)]), held

    def heights_at(self, cols: Array, rows: Array) -> Array:
        """Return the heights of single pixels of the grid, with NaN for voids."""
        pixels = map(partial(Box, width=1, height=1), cols.tolist(), rows.tolist())
        return np.array([self.heights.read(pixel).item() for pixel in pixels])

    def box_showing(self, ground: Box, side: int) -> Box:
        """Return a square of the radar-geometry image about the middle of this ground, as far as the image allows."""
        col = np.array([ground.col + ground.width // 2])
        row = np.array([ground.row + ground.height // 2])
        height = np.nan_to_num(self.heights_at(col, row), nan=float(np.mean(self.heights.under_grid)))
        x, y = self.geometry.radar_coordinates(col + 0.5, row + 0.5, height)
        left = min(max(int(x.item()) - side // 2, 0), self.box.width - side)
        top = min(max(int(y.item()) - side // 2, 0), self.box.height - side)
        return Box(left, top, side, side)

    def variance_share(
        self, along_range: Callable[[Array], Array], along_track: Callable[[Array], Array]
    ) -> float:
        """Return the share of the speckle's variance that geocoding keeps on level ground, given its correlations."""
        samples = len(self.offsets[0]) * len(self.offsets[1])
        side = min(max(math.isqrt(_LOOKS_PAIRS) // samples, 1), _LOOKS_SIDE)
        grid = self.beam.grid
        box = Box(grid.col + (grid.width - side) // 2, grid.row + (grid.height - side) // 2, side, side)
        held = box.grow(1, 1)
        level = np.full(held.shape, np.mean(self.heights.under_grid), np.float32)
        return Resampler(self.geometry, self.offsets, level, held, box).variance_share(
            along_range, along_track
        )

    def close(self) -> None:
        self.heights.close()

    @cached_property
    def georef(self) -> Georef:
        grid = self.grid
        if not self.settings.in_radar_geometry:
            return grid.georef
        assert grid.georef.transform is not None
        sides = (
            np.unique(np.linspace(0, side - 1, _CONTROL_POINTS).round().astype(int)) for side in grid.box[2:]
        )
        cols, rows = map(np.ravel, np.meshgrid(*sides))
        east, north, _ = as_matrix(grid.georef.transform) @ [cols + 0.5, rows + 0.5, np.ones(len(cols))]
        heights = self.heights_at(cols, rows)
        x, y = self.geometry.radar_coordinates(cols + 0.5, rows + 0.5, heights)
        heights += self.geometry.geoid
        known = np.column_stack([y, x, east, north, heights])[~np.isnan(heights)]
        points = [GroundControlPoint(*each, id=str(number)) for number, each in enumerate(known.tolist(), 1)]
        return Georef(grid.georef.crs, None, tuple(points))

    def warnings(self, needed: Box) -> Iterator[str]:
        for warning in self.heights.warnings(needed):
            yield f"terrain.{warning}"
        yield from self.geometry.warnings()
