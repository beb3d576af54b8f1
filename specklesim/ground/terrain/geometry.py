"""The terrain's geometry: its heights, the radar's beam, the image's frame, and the ground that any box shows."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from rasterio.control import GroundControlPoint

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import require_memory
from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.beam import Beam, Swath
from specklesim.ground.terrain.heights import DemHeights, RandomHeights
from specklesim.raster.georeferencing.georef import Georef, as_matrix
from specklesim.scene.schema import Scene, source_name

#: The lowest and the highest of some heights.
Bounds = tuple[float, float]

#: A view looks so many bins past its own, for interpolation and for targets; and so many pixels past any ground that matters.
SPARE_BINS = 3
SPARE_PIXELS = 3
#: Relief may displace and shade ground by at most so many pixels. A block holds about so many bytes for each of its heights.
MAX_HALO = 20_000
_BYTES_PER_HEIGHT = 30
_BLOCK_SIDE = 512
#: Each round takes the bounds of the ground that the last one left. More than these gain little.
_NARROWINGS = 2
#: Control points lie on a lattice of so many along each side of the grid.
_CONTROL_POINTS = 15
#: An extent that passes a whole bin by less than this does so only by rounding.
_ROUNDING = 1e-6
#: The beam and the pixel's size are taken at the grid's centre. A larger share of change to its corners is worth a warning.
_MOST_DISTORTION = 0.05


def _whole_span(range_bins: Array) -> tuple[int, int]:
    """Return the first and the count of the bins that hold these fractional positions."""
    first = math.floor(range_bins.min() + _ROUNDING)
    return first, max(math.ceil(range_bins.max() - _ROUNDING) - first, 1)


def _box_holding(x: Array, y: Array, margin: int) -> Box:
    left = math.floor(x.min())
    top = math.floor(y.min())
    return Box(left, top, math.ceil(x.max()) + 1 - left, math.ceil(y.max()) + 1 - top).grow(margin, margin)


def _check_grid(scene: Scene, grid: Grid) -> None:
    if grid.georef.transform is None and grid.georef.is_georeferenced:
        text = "the grid is georeferenced by control points, as an image in radar geometry is; geocode the labels first"
        raise report(source_name(scene), [(("terrain",), text)])
    if grid.pixel_metres is None:
        text = "missing; slopes need the pixels' size on the ground, as in pixel_size = 10"
        raise report(source_name(scene), [(("grid", "pixel_size"), text)])


class Terrain:
    """A terrain relates the image to the ground.

    `box` and `georef` are the whole image's, which on the map are the grid's.

    In radar geometry a column is a range bin, from near to far, and a row is a line, in the order flown.
    """

    def __init__(self, scene: Scene, grid: Grid) -> None:
        assert scene.terrain
        self.settings = settings = scene.terrain
        self.grid = grid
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
        self.beam = beam = Beam(settings, grid.georef, grid.box)

        # The middle pixel is the middle of a bin and of a line. So flat ground along the grid's own axes keeps its pixels.
        middle = beam.oriented_points(
            np.array(grid.box.width // 2 + 0.5), np.array(grid.box.height // 2 + 0.5)
        )
        middle_u, self._middle_v = map(float, beam.on_ground(*middle))
        corner_u, corner_v = beam.corners()
        low, high = self.heights.under_grid
        anchor = (middle_u - beam.spacing[0] / 2, (low + high) / 2)
        span = (corner_u.min(), corner_u.max())
        self.swath = Swath(settings.swath, span, beam.spacing[0], settings.geometry == "slant", anchor)
        self._check_halo(scene)

        self.box = grid.box
        self.first_bin = self._first_line = 0
        if settings.in_radar_geometry:
            self.first_bin, width = _whole_span(self.swath.range_bins(np.array(span), np.array([high, low])))
            self._first_line, height = _whole_span(self.rows_at(corner_v))
            self.box = Box(0, 0, width, height)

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

    def rows_at(self, v: Array) -> Array:
        """Convert distances along the track to rows of an image in radar geometry, counted from its top edge."""
        return (v - self._middle_v) / self.beam.spacing[1] + 0.5 - self._first_line

    def intercepts_of(self, rows: Array) -> Array:
        """Return the intercepts of the lines that these rows of an image in radar geometry show."""
        return self.beam.intercepts(self._middle_v + (rows + self._first_line) * self.beam.spacing[1])

    def _halo(self, bounds: Bounds) -> tuple[int, int]:
        """Return how many map pixels towards the radar, and away from it, can affect a pixel."""
        relief = bounds[1] - bounds[0]
        swath = self.swath
        # The lines on both sides of a pixel start a little before or after it.
        displaced = (relief + SPARE_BINS * swath.bin_height) * swath.layover + abs(self.beam.to_ground[0, 1])
        shaded = relief * swath.shadow
        return math.ceil((displaced + shaded) / self.beam.node_step), math.ceil(
            displaced / self.beam.node_step
        )

    def _swept(self, box: Box, bounds: Bounds) -> Box:
        """Return the oriented ground that can affect a box of the image, if all of its heights are within these bounds."""
        beam = self.beam
        margin = 2 * SPARE_PIXELS
        if not self.settings.in_radar_geometry:
            near, far = self._halo(bounds)
            oriented = beam.oriented_box(box)
            drifts = beam.slope * np.array([-near, far])
            x = np.array([oriented.col - near, oriented.col + oriented.width + far])
            y = np.concatenate([oriented.row + drifts, oriented.row + oriented.height + drifts])
            return _box_holding(x, y, margin)
        range_bins = self.first_bin + np.array(
            [box.col - SPARE_BINS - 1, box.col + box.width + SPARE_BINS + 1]
        )
        u = self.swath.distances(range_bins, np.array(bounds))
        u[0] -= (bounds[1] - bounds[0]) * self.swath.shadow
        intercepts = self.intercepts_of(np.array([[box.row], [box.row + box.height]]))
        x = (u - beam.on_ground(np.zeros(1), intercepts)[0]) / beam.node_step
        return _box_holding(x, intercepts + beam.slope * x, margin)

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

    def heights_for(self, box: Box) -> tuple[Array, Box]:
        """Read the oriented heights that can affect a box of the image, and return them with their box."""
        source = self._source(box)
        heights = self.heights.read(self.beam.grid_box(source))
        bounds = (float(np.fmin.reduce(heights, axis=None)), float(np.fmax.reduce(heights, axis=None)))
        held = self._narrowed(box, source, lambda _: bounds)
        return self.beam.oriented(heights[self.beam.grid_box(held).within(self.beam.grid_box(source))]), held

    def radar_coordinates(self, cols: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the radar coordinates of the centres of some grid pixels, and their heights. Voids give NaN."""
        pixels = map(partial(Box, width=1, height=1), cols.tolist(), rows.tolist())
        heights = np.array([self.heights.read(pixel).item() for pixel in pixels])
        u, v = self.beam.on_ground(*self.beam.oriented_points(cols + 0.5, rows + 0.5))
        return self.swath.range_bins(u, heights) - self.first_bin, self.rows_at(v), heights

    def box_showing(self, ground: Box, side: int) -> Box:
        """Return a square of the radar-geometry image about the middle of this ground, as far as the image allows."""
        col = np.array([ground.col + ground.width // 2])
        row = np.array([ground.row + ground.height // 2])
        x, y, _ = self.radar_coordinates(col, row)
        if np.isnan(x):
            u, _ = self.beam.on_ground(*self.beam.oriented_points(col + 0.5, row + 0.5))
            x = self.swath.range_bins(u, np.mean(self.heights.under_grid, keepdims=True)) - self.first_bin
        left = min(max(int(x.item()) - side // 2, 0), self.box.width - side)
        top = min(max(int(y.item()) - side // 2, 0), self.box.height - side)
        return Box(left, top, side, side)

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
        x, y, heights = self.radar_coordinates(cols, rows)
        known = np.column_stack([y, x, east, north, heights])[~np.isnan(heights)]
        points = [GroundControlPoint(*each, id=str(number)) for number, each in enumerate(known.tolist(), 1)]
        return Georef(grid.georef.crs, None, tuple(points))

    def warnings(self, needed: Box) -> Iterator[str]:
        for warning in self.heights.warnings(needed):
            yield f"terrain.{warning}"
        if not self.settings.dem:  # random heights have no location on Earth
            return
        box = self.grid.box
        middle = self.grid.georef.ground_steps(box.width / 2, box.height / 2)
        corners = [
            self.grid.georef.ground_steps(col, row) for col in (0, box.width) for row in (0, box.height)
        ]
        distortion = np.abs(np.array(corners) @ np.linalg.inv(middle) - np.eye(2)).max()
        if distortion > _MOST_DISTORTION:
            yield (
                f"terrain: the pixels' size and direction are taken at the grid's centre, and are {distortion:.0%} off "
                "at its corners; use a smaller grid, or one in UTM"
            )
