"""The geometry of a radar on a straight track, whose wave is plane wherever it meets the ground.

The incidence θ grows linearly with u, the distance away from the radar. So a point of height h lies on the wavefront
∫tan θ du − h, and on the ray ∫cot θ du + h. Ground is in layover where its wavefront runs backwards, and in shadow
where its ray is under one that met the ground before. At one incidence these are the slant range over cos θ, and the
distance across the beam over sin θ.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.grid import Grid
from specklesim.ground.orbit import nominal_slant_range
from specklesim.ground.terrain.beam import Beam
from specklesim.ground.terrain.cubic import LANES, along_line
from specklesim.ground.terrain.over_relief import (
    AVERAGE_PHASE,
    Bounds,
    Extremes,
    ReliefGeometry,
    box_holding,
    whole_span,
)
from specklesim.ground.terrain.slopes import gradient, local_cosine
from specklesim.ground.terrain.tracing import Lines, cast_shadows
from specklesim.scene.terrain_tables import TerrainSettings

#: The beam and the pixel's size are taken at the grid's centre. A larger share of change to its corners is worth a warning.
_MOST_DISTORTION = 0.05
#: θ is constant within each row of a table, and steps by at most so many degrees to the next.
_ANGLE_STEP = 0.002
#: The columns of `Swath.angles`: the u at which a row starts, and the two integrals there; then what θ gives within it.
START, FRONT, RAY, TAN, COT, SIN, COS, GAIN = range(8)
#: The columns of `Swath.bins`, after `START`, which is a wavefront: the fractional bin there, and its rate.
BIN, RATE = range(1, 3)


@inlined
def _row_at(table: Array, scale: float, value: float) -> int:
    """Find the row that holds `value`, in a table of `scale` rows to a unit. The first and last rows extend without end."""
    return int(min(max((value - table[0, START]) * scale, 0.0), len(table) - 1.0))


def _integral(rates: Array, step: float) -> Array:
    """Integrate one rate for each row of a table, and return the integral at the rows' edges."""
    return np.concatenate([[0], np.cumsum(rates * step)])


def _interpolate_column(table: Array, known: int, wanted: int, rates: Array, values: Array) -> Array:
    """Return the column `wanted` where the column `known` has these values."""
    rows = np.clip(np.searchsorted(table[:, known], values, "right") - 1, 0, len(table) - 1)
    return table[rows, wanted] + (values - table[rows, known]) * rates[rows]


class Swath:
    """A swath maps ground points to range bins. The incidence runs through `degrees` as u runs through `span`.

    A bin is `spacing` metres of level ground: anywhere, or if `in_slant` at the middle incidence. Bins count from 0 at
    the point `anchor`, which is a u and a height. `angles` and `bins` are the tables that kernels read, and each has its
    scale of rows to a metre.
    """

    def __init__(
        self,
        degrees: tuple[float, float],
        span: tuple[float, float],
        spacing: float,
        in_slant: bool,
        anchor: tuple[float, float],
    ) -> None:
        near, far = degrees
        count = max(math.ceil((far - near) / _ANGLE_STEP), 1)
        edges = np.linspace(*span, count + 1)
        step = (span[1] - span[0]) / count
        theta = np.radians(near + (far - near) * (np.arange(count) + 0.5) / count)
        self.middle = math.radians((near + far) / 2)
        tan = np.tan(theta)
        fronts = _integral(tan, step)
        rays = _integral(1 / tan, step)
        # β⁰ is γ⁰·tan θ times the rays that fall between two wavefronts, and a product that is not flattened shows β⁰·sin θ.
        gain = tan * np.sin(theta) / math.cos(self.middle)
        columns = [edges[:-1], fronts[:-1], rays[:-1], tan, 1 / tan, np.sin(theta), np.cos(theta), gain]
        self.angles = np.column_stack(columns)
        self.angle_scale = 1 / step

        bins_per_metre = np.full(count, 1 / spacing)
        if in_slant:
            bins_per_metre *= np.sin(theta) / math.sin(self.middle)
        even_fronts = np.linspace(0, fronts[-1], count + 1)
        range_bins = np.interp(even_fronts, fronts, _integral(bins_per_metre, step))
        self.bin_scale = count / fronts[-1]
        self.bins = np.column_stack(
            [even_fronts[:-1] - anchor[1], range_bins[:-1], np.diff(range_bins) * self.bin_scale]
        )
        self.bins[:, BIN] -= self.range_bins(*np.array([anchor]).T)

    def range_bins(self, u: Array, heights: Array) -> Array:
        """Return the fractional range bins of points at these distances u and heights."""
        fronts = _interpolate_column(self.angles, START, FRONT, self.angles[:, TAN], u) - heights
        return _interpolate_column(self.bins, START, BIN, self.bins[:, RATE], fronts)

    def distances(self, range_bins: Array, heights: Array) -> Array:
        """Return the distances u of the points of these heights that lie at these fractional range bins."""
        fronts = _interpolate_column(self.bins, BIN, START, 1 / self.bins[:, RATE], range_bins)
        return _interpolate_column(self.angles, FRONT, START, self.angles[:, COT], fronts + heights)

    def incidence(self, u: Array) -> Array:
        """Return the incidence in radians at these distances u."""
        rows = np.maximum(np.searchsorted(self.angles[:, START], u, "right") - 1, 0)
        return np.arctan(self.angles[rows, TAN])


@kernel
def _trace(
    heights: Array,
    first_x: int,
    first_y: int,
    intercepts: Array,
    slope: float,
    line_u: Array,
    node_u: Array,
    angles: Array,
    angle_scale: float,
    bins: Array,
    bin_scale: float,
    range_bins: Array,
    rows: Array,
    row_offsets: Array,
    hidden: Array,
    returns: Array,
    flags: Array,
) -> None:
    """Fill in the last six arrays as `Lines` describes them, from `heights` that start at the pixel (first_x, first_y).

    A node's u is that of its line plus that of its x.
    """
    ys = np.empty(len(node_u) + LANES)
    under = np.empty(len(node_u) + LANES)
    starts = np.empty((4, len(ys)), np.int32)
    rays = np.empty(len(node_u))
    gains = np.empty(len(node_u))
    for line in range(len(intercepts)):
        for x in range(len(node_u)):
            y = intercepts[line] + slope * (first_x + x)
            nearest = np.floor(y + 0.5)
            rows[line, x] = nearest
            row_offsets[line, x] = y - nearest
            ys[x] = y
        along_line(heights, ys, first_y, starts, under)
        for x in range(len(node_u)):
            if np.isnan(under[x]):
                range_bins[line, x] = rays[x] = np.nan
                continue
            u = line_u[line] + node_u[x]
            at = np.uint64(_row_at(angles, angle_scale, u))
            past = u - angles[at, START]
            front = angles[at, FRONT] + past * angles[at, TAN] - under[x]
            rays[x] = angles[at, RAY] + past * angles[at, COT] + under[x]
            of_bin = np.uint64(_row_at(bins, bin_scale, front))
            range_bins[line, x] = bins[of_bin, BIN] + (front - bins[of_bin, START]) * bins[of_bin, RATE]
            gains[x] = angles[at, GAIN] * bins[of_bin, RATE]
        cast_shadows(range_bins[line], rays, gains, hidden[line], returns[line], flags[line])


@kernel
def _pixel_range_bins(
    heights: Array,
    row_u: Array,
    col_u: Array,
    angles: Array,
    angle_scale: float,
    bins: Array,
    bin_scale: float,
) -> Array:
    """Return each pixel's range, in bins from the middle of bin 0. Its u is the sum of its row's and its column's."""
    range_bins = np.empty(heights.shape)
    for y in range(heights.shape[0]):
        for x in range(heights.shape[1]):
            if np.isnan(heights[y, x]):
                range_bins[y, x] = np.nan
                continue
            u = row_u[y] + col_u[x]
            at = np.uint64(_row_at(angles, angle_scale, u))
            front = angles[at, FRONT] + (u - angles[at, START]) * angles[at, TAN] - heights[y, x]
            at = np.uint64(_row_at(bins, bin_scale, front))
            range_bins[y, x] = bins[at, BIN] + (front - bins[at, START]) * bins[at, RATE] - 0.5
    return range_bins


@kernel
def _slopes(
    heights: Array,
    col: int,
    row: int,
    row_u: Array,
    col_u: Array,
    to_pixels: Array,
    angles: Array,
    angle_scale: float,
    rises: Array,
    cosines: Array,
) -> None:
    """Fill `rises` and `cosines`, which start at (col, row) of the `heights` and leave a rim of those around them."""
    level_cosines = np.empty(len(col_u))
    level_sines = np.empty(len(col_u))
    rise_x, rise_y = to_pixels[0, 0], to_pixels[1, 0]
    tilt_x, tilt_y = to_pixels[0, 1], to_pixels[1, 1]
    for y in range(cosines.shape[0]):
        for x in range(cosines.shape[1]):  # apart, so that the next loop can vectorise
            at = np.uint64(_row_at(angles, angle_scale, row_u[y] + col_u[x]))
            level_cosines[x] = angles[at, COS]
            level_sines[x] = angles[at, SIN]
        for x in range(cosines.shape[1]):
            along_x, along_y = gradient(heights, col + x, row + y)
            rise = along_x * rise_x + along_y * rise_y
            cosine = local_cosine(level_cosines[x], level_sines[x], rise, along_x * tilt_x + along_y * tilt_y)
            rises[y, x] = rise
            cosines[y, x] = np.nan if np.isnan(heights[np.uint64(row + y), np.uint64(col + x)]) else cosine


class PlaneWave(ReliefGeometry):
    """A plane wave lights a grid whose heights lie within `bounds`.

    Its pixels have this `spacing`, or else the size of the grid's. On the map, its line j passes through the oriented
    pixel (0, j).
    """

    def __init__(
        self, settings: TerrainSettings, grid: Grid, bounds: Bounds, spacing: tuple[float, float] | None
    ) -> None:
        self._settings = settings
        self._grid = grid
        self._is_on_map = settings.geometry == "map"
        self.beam = beam = Beam(settings.heading, settings.look, grid.georef, grid.box)
        self.bearing = beam.bearing
        self.spacing = spacing or (beam.spacing[0], beam.spacing[1])
        if self._is_on_map:
            self.spacing = (self.spacing[0], abs(beam.to_ground[1, 1]))
        else:
            self.count_lines_per_row()

        # The middle pixel is the middle of a bin and of a line. So flat ground along the grid's own axes keeps its pixels.
        middle = beam.oriented_points(
            np.array(grid.box.width // 2 + 0.5), np.array(grid.box.height // 2 + 0.5)
        )
        middle_u, self._middle_v = map(float, beam.on_ground(*middle))
        if settings.is_geocoded:
            middle_u += AVERAGE_PHASE * self.spacing[0]
            self._middle_v += AVERAGE_PHASE * self.spacing[1]
        corner_u, corner_v = beam.corners()
        low, high = bounds
        self._level = (low + high) / 2
        anchor = (middle_u - self.spacing[0] / 2, self._level)
        span = (corner_u.min(), corner_u.max())
        self.swath = swath = Swath(
            settings.swath, span, self.spacing[0], settings.geometry == "slant", anchor
        )
        self.middle_incidence = swath.middle

        first_bin, width = whole_span(swath.range_bins(np.array(span), np.array([high, low])))
        first_line, height = whole_span(self._lines_at(corner_v))
        self.image = Box(first_bin, first_line, width, height)
        self.extremes = Extremes(
            layover=swath.angles[0, COT],
            shadow=swath.angles[-1, TAN],
            bin_height=1 / swath.bins[:, RATE].min(),
            node_step=beam.node_step,
            slopes=(beam.slope, beam.slope),
            rows_per_line=self.spacing[1] / abs(beam.to_ground[1, 1]),
            metres_per_row=abs(beam.to_ground[0, 1]),
        )

    def _lines_at(self, v: Array) -> Array:
        """Convert distances along the track to fractional lines."""
        if self._is_on_map:
            return self.beam.intercepts(v) + 0.5
        return (v - self._middle_v) / self.spacing[1] + 0.5

    def intercepts_of(self, lines: Array) -> Array:
        """Return the intercepts of these lines, of which the centre of the line k is at k."""
        if self._is_on_map:
            return lines
        return self.beam.intercepts(self._middle_v + lines * self.spacing[1])

    def _on_ground(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        return self.beam.on_ground(*self.beam.oriented_points(cols, rows))

    def _distances(self, box: Box) -> tuple[Array, Array]:
        """Return a term for each row and one for each column, whose sum is an oriented pixel's u."""
        across, down, offset = self.beam.to_ground[0]
        row_u = down * np.arange(box.row, box.row + box.height) + offset
        return row_u, across * np.arange(box.col, box.col + box.width)

    @property
    def _tables(self) -> tuple[Array, float, Array, float]:
        return self.swath.angles, self.swath.angle_scale, self.swath.bins, self.swath.bin_scale

    def incidence(self, cols: Array, rows: Array) -> Array:
        return self.swath.incidence(self._on_ground(cols, rows)[0])

    def slant_range(self, cols: Array, rows: Array, heights: Array) -> Array:
        u, _ = self._on_ground(cols, rows)
        angle = self.swath.incidence(u)
        on_the_way = (angle + self.swath.middle) / 2
        return nominal_slant_range(self.swath.middle) + u * np.sin(on_the_way) - heights * np.cos(angle)

    def radar_coordinates(self, cols: Array, rows: Array, heights: Array) -> tuple[Array, Array]:
        u, v = self._on_ground(cols, rows)
        return self.swath.range_bins(u, heights) - self.image.col, self._lines_at(v) - self.image.row

    def bin_incidence(self, range_bins: Array) -> Array:
        return self.swath.incidence(self.swath.distances(range_bins + self.image.col, np.array(self._level)))

    def _at_distances(self, of_rows: Array, u: Array) -> Array:
        """Look up a quantity that has a value for each row of the swath's angles."""
        if len(of_rows) == 1:
            return of_rows[0]
        rows = (u - self.swath.angles[0, START]) * self.swath.angle_scale
        return of_rows[np.clip(np.nan_to_num(rows), 0, len(of_rows) - 1).astype(int)]

    @cached_property
    def _ranges(self) -> Array:
        """Return a range for each row of the swath's angles. A plane wave has none, so it is Sentinel-1's at that incidence."""
        return np.array(
            [nominal_slant_range(angle) for angle in np.arctan(self.swath.angles[:, TAN]).tolist()]
        )

    def look_angle_rate(self, points: GroundPoints) -> Array:
        rates = 1 / (self._ranges * self.swath.angles[:, SIN])
        if len(rates) == 1:
            return rates[0]
        return self._at_distances(rates, self._on_ground(points.cols, points.rows)[0])

    def look_angle_over_ellipsoid(self, points: GroundPoints) -> Array:
        return self.look_angle_rate(points) * points.heights

    def look_angle_from_centre(self, points: GroundPoints) -> Array:
        # The flat-earth part is that of the ground of height 0 at the same range.
        angles = self.swath.angles
        u, _ = self._on_ground(points.cols, points.rows)
        level_u = u - points.heights * self._at_distances(angles[:, COT], u)
        rates = angles[:, COS] / self._ranges
        table = np.column_stack([angles[:, START], _integral(rates, 1 / self.swath.angle_scale)[:-1]])
        of_level, of_centre = (
            _interpolate_column(table, 0, 1, rates, each) for each in (level_u, np.zeros(1))
        )
        return of_level - of_centre + self.look_angle_over_ellipsoid(points)

    def trace(self, heights: Array, held: Box, first: int, count: int) -> Lines:
        beam = self.beam
        intercepts = self.intercepts_of(self.line_centres(first, count))
        line_u, _ = beam.on_ground(np.zeros(1), intercepts)
        node_u = beam.node_step * np.arange(held.col, held.col + held.width)
        lines = Lines(held, len(intercepts), self.lines_per_row)
        _trace(
            heights, held.col, held.row, intercepts, beam.slope, line_u, node_u, *self._tables, *lines.arrays
        )
        return lines

    def pixel_coordinates(self, heights: Array, box: Box) -> tuple[Array, Array]:
        drifts = -self.beam.slope * np.arange(box.col, box.col + box.width)
        lines = np.arange(box.row, box.row + box.height)[:, None] + drifts
        if not self._is_on_map:
            _, v = self.beam.on_ground(np.zeros(1), lines)
            lines = self._lines_at(v) - 0.5
        return _pixel_range_bins(heights, *self._distances(box), *self._tables), lines

    def slopes(self, heights: Array, held: Box, box: Box) -> tuple[Array, Array]:
        assert held.contains(box.grow(1, 1))
        rises = np.empty(box.shape, np.float32)
        cosines = np.empty(box.shape, np.float32)
        at = box.relative_to(held)
        _slopes(
            heights,
            at.col,
            at.row,
            *self._distances(box),
            self.beam.to_pixels,
            *self._tables[:2],
            rises,
            cosines,
        )
        return rises, cosines

    def swept(self, bins: Box, bounds: Bounds) -> Box:
        beam = self.beam
        u = self.swath.distances(np.array([bins.col, bins.col + bins.width]), np.array(bounds))
        u[0] -= (bounds[1] - bounds[0]) * self.extremes.shadow
        intercepts = self.intercepts_of(np.array([[bins.row], [bins.row + bins.height]]))
        x = (u - beam.on_ground(np.zeros(1), intercepts)[0]) / beam.node_step
        return box_holding(x, intercepts + beam.slope * x)

    def warnings(self) -> Iterator[str]:
        if self._settings.geoid is not None:
            yield "terrain.geoid does nothing without an orbit; add that, or remove this key"
        if not self._settings.dem:  # random heights have no location on Earth
            return
        box = self._grid.box
        georef = self._grid.georef
        middle = georef.ground_steps(box.width / 2, box.height / 2)
        corners = [georef.ground_steps(col, row) for col in (0, box.width) for row in (0, box.height)]
        distortion = np.abs(np.array(corners) @ np.linalg.inv(middle) - np.eye(2)).max()
        if distortion > _MOST_DISTORTION:
            yield (
                f"terrain: the pixels' size and direction are taken at the grid's centre, and are {distortion:.0%} off "
                'at its corners; use a smaller grid, one in UTM, or orbit = "sentinel1"'
            )
