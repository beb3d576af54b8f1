"""The radar's beam over a grid: its direction, its incidence across the swath, and the range bin of any point.

On the ground, u is the distance away from the radar and v the distance along its track, both in metres from the
grid's centre. Arrays are *oriented*, by a flip and a transposition, so that the beam runs along their rows, more
nearly than down their columns, and towards higher x. A *line* is the beam's path over the ground, y = intercept +
slope·x.

The wave is plane wherever it meets the ground, at an incidence θ that grows linearly with u. So a point of height h
lies on the wavefront ∫tan θ du − h, and on the ray ∫cot θ du + h. Ground is in layover where its wavefront runs
backwards, and in shadow where its ray is under one that met the ground before. At one incidence these are the slant
range over cos θ, and the distance across the beam over sin θ.
"""

import math

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined
from specklesim.raster.georeferencing.georef import Georef
from specklesim.scene.terrain_tables import TerrainSettings

#: The headings of the middle of Sentinel-1's IW swath at these latitudes. In between they hold to about 2°.
_LATITUDES = (-70, -65, -60, -50, -40, 0, 60, 70, 80)
_HEADINGS = {
    "ascending": (321, 329, 334, 340, 343, 349, 349, 346, 336),
    "descending": (219, 211, 206, 200, 197, 190, 190, 194, 204),
}


def heading_at(heading: float | str, latitude: float | None) -> float:
    """Return the heading in degrees clockwise from true north, looking up that of a named Sentinel-1 pass."""
    if isinstance(heading, str):
        return round(float(np.interp(latitude or 0, _LATITUDES, _HEADINGS[heading])), 3)
    return heading


def _towards(bearing: float) -> Array:
    """Return the east and north components of a bearing. They are rounded, so that a quarter turn is exact."""
    angle = math.radians(bearing % 360)
    return np.round([math.sin(angle), math.cos(angle)], 14)


class Beam:
    """A beam converts between the pixels of the grid `box`, oriented pixels, and distances on the ground.

    Attributes
    ----------
    heading, bearing
        Of the track and of the beam, in degrees clockwise from true north.
    to_ground
        The 2 × 3 matrix from a turned pixel's (x, y, 1) to the (u, v) of its centre.
    to_pixels
        The 2 × 2 matrix from a step in (u, v) to that in (x, y).
    slope, node_step
        What y and u grow by along a line, from one x to the next.
    spacing
        The length of a pixel in metres, along u and along v.
    """

    def __init__(self, settings: TerrainSettings, georef: Georef, box: Box) -> None:
        middle = (box.width / 2, box.height / 2)
        self.heading = heading_at(settings.heading, georef.latitude(*middle))
        side = 90 if settings.look == "right" else -90
        self.bearing = self.heading + side
        steps = np.array([_towards(self.bearing), _towards(self.heading)]) @ georef.ground_steps(*middle)
        along_beam = np.linalg.inv(steps)[:, 0]
        self._is_transposed = bool(abs(along_beam[1]) > abs(along_beam[0]))
        self._is_flipped = bool(along_beam[int(self._is_transposed)] < 0)
        if self._is_transposed:
            steps = steps[:, ::-1]
        if self._is_flipped:
            steps = steps * [-1, 1]
        self.grid = self.oriented_box(box)
        centre = np.array([self.grid.col + self.grid.width / 2, self.grid.row + self.grid.height / 2])
        self.to_ground = np.column_stack([steps, steps @ (0.5 - centre)])
        self.to_pixels = np.linalg.inv(steps)
        self.slope = float(-steps[1, 0] / steps[1, 1])
        self.node_step = float(steps[0, 0] + self.slope * steps[0, 1])
        self.spacing = 1 / np.hypot(*self.to_pixels)

    def oriented_box(self, box: Box) -> Box:
        if self._is_transposed:
            box = Box(box.row, box.col, box.height, box.width)
        return self._flipped(box)

    def grid_box(self, oriented: Box) -> Box:
        box = self._flipped(oriented)
        if self._is_transposed:
            return Box(box.row, box.col, box.height, box.width)
        return box

    def _flipped(self, box: Box) -> Box:
        if self._is_flipped:
            return box._replace(col=-box.col - box.width)
        return box

    def oriented(self, values: Array) -> Array:
        if self._is_transposed:
            values = values.T
        if self._is_flipped:
            values = values[:, ::-1]
        return np.ascontiguousarray(values)

    def to_grid_orientation(self, values: Array) -> Array:
        if self._is_flipped:
            values = values[:, ::-1]
        if self._is_transposed:
            values = values.T
        return np.ascontiguousarray(values)

    def oriented_points(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        """Convert grid coordinates, counted from its corner, to the oriented x and y, which are integers at pixel centres."""
        x, y = (rows, cols) if self._is_transposed else (cols, rows)
        if self._is_flipped:
            x = -x
        return x - 0.5, y - 0.5

    def grid_pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the grid's rows and columns for some oriented pixels."""
        if self._is_flipped:
            x = -1 - x
        if self._is_transposed:
            return x, y
        return y, x

    def on_ground(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the ground distances u and v of oriented points."""
        of_u, of_v = self.to_ground
        return of_u[0] * x + of_u[1] * y + of_u[2], of_v[0] * x + of_v[1] * y + of_v[2]

    def intercepts(self, v: Array) -> Array:
        """Return the intercepts of the lines that lie at these distances along the track."""
        return (v - self.to_ground[1, 2]) / self.to_ground[1, 1]

    def corners(self) -> tuple[Array, Array]:
        """Return the u and the v of the grid's outer corners."""
        grid = self.grid
        x, y = np.meshgrid([grid.col, grid.col + grid.width], [grid.row, grid.row + grid.height])
        return self.on_ground(x.ravel() - 0.5, y.ravel() - 0.5)


#: θ is constant within each row of a table, and steps by at most so many degrees to the next.
_ANGLE_STEP = 0.002
#: The columns of `Swath.angles`: the u at which a row starts, and the two integrals there; then what θ gives within it.
START, FRONT, RAY, TAN, COT, SIN, COS, GAIN = range(8)
#: The columns of `Swath.bins`, after `START`, which is a wavefront: the fractional bin there, and its rate.
BIN, RATE = range(1, 3)


@inlined
def row_at(table: Array, scale: float, value: float) -> int:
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

        #: The most metres along u by which a metre of height displaces a point, and that it shades.
        self.layover = 1 / tan[0]
        self.shadow = tan[-1]
        #: The most metres of height that a bin spans.
        self.bin_height = 1 / self.bins[:, RATE].min()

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
