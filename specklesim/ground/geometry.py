"""How the radar sees the grid: the one interface of flat ground, a plane wave and an orbit, and the first of those.

Every geometry has its own raster of *range bins*, from near to far, and *lines*, in the order flown. Both are counted
so that the pixel k spans k to k + 1. Positions on the grid are counted in the same way, from its top left corner.
The other two geometries are in `terrain.plane_wave` and `terrain.zero_doppler`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box, corners
from specklesim.ground.grid import Grid
from specklesim.ground.orbit import ORBITAL_SPEED, nominal_slant_range
from specklesim.ground.ruler import USUAL_PIXEL

#: With no terrain, the radar looks at so many degrees of incidence.
FLAT_INCIDENCE = 35.0


class GroundPoints(NamedTuple):
    """These are points of the ground: their positions on the grid, and their heights, which are NaN where there is none.

    The three arrays broadcast against each other.
    """

    cols: Array
    rows: Array
    heights: Array


class Geometry(ABC):
    """A geometry gives the incidence, the range and the radar coordinates of any point of the grid.

    Attributes
    ----------
    spacing
        The size on level ground of the radar's pixels, in metres along range and along the track.
    middle_incidence
        The incidence at the grid's centre, in radians. A region's mean is its σ on level ground there.
    bearing, heading
        The directions in which the radar looks and flies at the grid's centre, in degrees clockwise from true north.
    ground_steps
        The metres east and true north, as rows, for a step along a row of the grid and for one down a column.
    """

    spacing: tuple[float, float]
    middle_incidence: float
    bearing: float
    heading: float
    ground_steps: Array

    @abstractmethod
    def incidence(self, cols: Array, rows: Array) -> Array:
        """Return the incidence in radians on level ground, at these positions on the grid."""

    @abstractmethod
    def slant_range(self, cols: Array, rows: Array, heights: Array) -> Array:
        """Return the distance in metres from the radar to these points."""

    @abstractmethod
    def radar_coordinates(self, cols: Array, rows: Array, heights: Array) -> tuple[Array, Array]:
        """Return the fractional range bins and lines of these points."""

    @abstractmethod
    def bin_incidence(self, range_bins: Array) -> Array:
        """Return the incidence in radians of the level ground at these fractional range bins."""

    def incidence_span(self, box: Box) -> tuple[float, float]:
        """Return the least and the greatest incidence in radians at the corners of a box of the grid."""
        angles = self.incidence(*corners(box))
        return float(angles.min()), float(angles.max())

    def range_over_speed(self, cols: Array, rows: Array) -> Array:
        """Return the slant range over the radar's speed, in seconds. With no orbit, it is that of Sentinel-1."""
        return (
            np.array([nominal_slant_range(angle) for angle in self.incidence(cols, rows).tolist()])
            / ORBITAL_SPEED
        )

    def line_of_sight(self, points: GroundPoints) -> Array:
        """Return the unit vectors from these points to the radar, with east, north and up along the first axis."""
        angles = self.incidence(points.cols, points.rows)
        bearing = math.radians(self.bearing)
        return np.array(
            [-np.sin(angles) * math.sin(bearing), -np.sin(angles) * math.cos(bearing), np.cos(angles)]
        )

    def level_cosines(self, box: Box) -> Array:
        """Return the cosine of the incidence on level ground, for each pixel of a box of the grid, as float32."""
        return np.full(box.shape, math.cos(self.middle_incidence), np.float32)

    def along_track(self, lines: Array) -> Array:
        """Return the metres flown over the ground, from the start of line 0 to these fractional lines."""
        return lines * self.spacing[1]


class FlatGround(Geometry):
    """With no terrain, north is up and the radar looks along the rows, from the left. Its pixels are the grid's."""

    middle_incidence = math.radians(FLAT_INCIDENCE)
    bearing = 90.0
    heading = 0.0

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def spacing(self) -> tuple[float, float]:  # type: ignore[override]
        return self._grid.pixel_metres or USUAL_PIXEL

    @property
    def ground_steps(self) -> Array:  # type: ignore[override]
        return np.diag(np.multiply(self.spacing, (1, -1)))

    def incidence(self, cols: Array, rows: Array) -> Array:
        return self.bin_incidence(cols)

    def slant_range(self, cols: Array, rows: Array, heights: Array) -> Array:
        angle = self.middle_incidence
        from_middle = (cols - self._grid.box.width / 2) * self.spacing[0]
        return nominal_slant_range(angle) + from_middle * math.sin(angle) - heights * math.cos(angle)

    def radar_coordinates(self, cols: Array, rows: Array, heights: Array) -> tuple[Array, Array]:
        return cols - heights / math.tan(self.middle_incidence) / self.spacing[0], rows

    def bin_incidence(self, range_bins: Array) -> Array:
        return np.full(np.shape(range_bins), self.middle_incidence)
