"""The radar's beam at the centre of a grid: its direction, and the orientation of arrays along it.

On the ground, u is the distance away from the radar and v the distance along its track, both in metres from the
grid's centre. Arrays are *oriented*, by a flip and a transposition, so that the beam runs along their rows, more
nearly than down their columns, and towards higher x. A *line* is the beam's path over the ground. Under a plane wave it
is straight: y = intercept + slope·x.
"""

import math

import numpy as np

from specklesim.base.blocks import Array, Box, corners
from specklesim.raster.georeferencing.georef import Georef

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
    ground_steps
        As the `Georef` gives them at the grid's centre.
    to_ground
        The 2 × 3 matrix from a turned pixel's (x, y, 1) to the (u, v) of its centre.
    to_pixels
        The 2 × 2 matrix from a step in (u, v) to that in (x, y).
    slope, node_step
        What y and u grow by along a line, from one x to the next.
    spacing
        The length of a pixel in metres, along u and along v.
    """

    def __init__(self, heading: float | str, look: str, georef: Georef, box: Box) -> None:
        middle = (box.width / 2, box.height / 2)
        self.heading = heading_at(heading, georef.latitude(*middle))
        side = 90 if look == "right" else -90
        self.bearing = self.heading + side
        self.ground_steps = georef.ground_steps(*middle)
        steps = np.array([_towards(self.bearing), _towards(self.heading)]) @ self.ground_steps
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
            values = values[..., ::-1]
        if self._is_transposed:
            values = values.swapaxes(-1, -2)
        return np.ascontiguousarray(values)

    def oriented_points(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        """Convert grid coordinates, counted from its corner, to the oriented x and y, which are integers at pixel centres."""
        x, y = (rows, cols) if self._is_transposed else (cols, rows)
        if self._is_flipped:
            x = -x
        return x - 0.5, y - 0.5

    def grid_points(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Convert oriented points to grid coordinates, as columns and rows. This undoes `oriented_points`."""
        x = x + 0.5
        y = y + 0.5
        if self._is_flipped:
            x = -x
        if self._is_transposed:
            return y, x
        return x, y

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
        x, y = corners(self.grid)
        return self.on_ground(x - 0.5, y - 0.5)
