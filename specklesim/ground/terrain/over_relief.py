"""What a geometry adds in order to see relief: its beam's lines over the grid, and the ground that can affect a pixel."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.ground.geometry import Geometry, GroundPoints
from specklesim.ground.terrain.beam import Beam
from specklesim.ground.terrain.tracing import Lines

#: The lowest and the highest of some heights.
Bounds = tuple[float, float]

#: A view looks so many bins past its own, for interpolation and for targets; and so many pixels past any ground that matters.
SPARE_BINS = 3
SPARE_PIXELS = 3
#: An extent that passes a whole bin by less than this does so only by rounding.
_ROUNDING = 1e-6
#: A pixel gets one more sample when it is this much wider than a whole number of those that it covers.
_SPARE_WIDTH = 0.25
#: Interpolating at this share of the way between two pixels smooths as much as interpolating does on average. So a grid that
#: lies along the radar's own pixels gets the looks of one that is turned against them.
AVERAGE_PHASE = (1 - 1 / math.sqrt(3)) / 2


def pixels_across(width: float) -> int:
    """Return how many samples a pixel needs along an axis, if it is `width` times as wide as those that it covers."""
    return max(math.ceil(width - _SPARE_WIDTH), 1)


def whole_span(positions: Array) -> tuple[int, int]:
    """Return the first and the count of the bins or lines that hold these fractional positions."""
    first = math.floor(positions.min() + _ROUNDING)
    return first, max(math.ceil(positions.max() - _ROUNDING) - first, 1)


def box_holding(x: Array, y: Array) -> Box:
    """Return the oriented pixels around these points, with room to spare."""
    left = math.floor(x.min())
    top = math.floor(y.min())
    box = Box(left, top, math.ceil(x.max()) + 1 - left, math.ceil(y.max()) + 1 - top)
    return box.grow(2 * SPARE_PIXELS, 2 * SPARE_PIXELS)


class Extremes(NamedTuple):
    """These are the most that a geometry reaches anywhere on the grid. They bound the ground that affects a pixel."""

    #: The metres along the beam by which a metre of height displaces a point, and those that it shades.
    layover: float
    shadow: float
    #: The metres of height that a range bin spans.
    bin_height: float
    #: The least metres along a line from one x to the next, and the least and the most that y grows by on that step.
    node_step: float
    slopes: tuple[float, float]
    #: The oriented rows from one line to the next, and the metres along the beam from one row to the next.
    rows_per_line: float
    metres_per_row: float
    #: The rows by which the relief moves a line sideways.
    sideways: float = 0


class ReliefGeometry(Geometry):
    """This is a geometry that can be traced over heights.

    Its lines and range bins are counted from an origin of its own. `image` is the box of them that shows the grid, and
    the methods of `Geometry` count from that box's corner. `lines_per_row` lines are traced for each line of an
    image, so that none of the grid's pixels is missed where they are smaller than the radar's.
    """

    beam: Beam
    extremes: Extremes
    image: Box
    lines_per_row = 1
    #: What is added to the heights, to give those above the ellipsoid.
    geoid = 0.0

    @property
    def heading(self) -> float:  # type: ignore[override]
        return self.beam.heading

    @property
    def ground_steps(self) -> Array:  # type: ignore[override]
        return self.beam.ground_steps

    def count_lines_per_row(self) -> None:
        """Set `lines_per_row`, once the beam and the spacing are known."""
        self.lines_per_row = pixels_across(self.spacing[1] / self.beam.spacing[1])

    def line_centres(self, first: int, count: int) -> Array:
        """Return the lines to trace for `count` lines of the image, with the centre of the line k at k."""
        parts = (np.arange(self.lines_per_row) + 0.5) / self.lines_per_row - 0.5
        return (np.arange(first, first + count)[:, None] + parts).ravel()

    @abstractmethod
    def trace(self, heights: Array, held: Box, first: int, count: int) -> Lines:
        """Trace `count` lines from the line `first`, over `heights` that lie on the oriented box `held`."""

    @abstractmethod
    def pixel_coordinates(self, heights: Array, box: Box) -> tuple[Array, Array]:
        """Return the range bin and the line of each pixel of an oriented box, with the centre of the bin k at k.

        The range bin is NaN where the pixel has no height.
        """

    @abstractmethod
    def slopes(self, heights: Array, held: Box, box: Box) -> tuple[Array, Array]:
        """Return the slope away from the radar and the cosine of the local incidence, over an oriented box within `held`."""

    @abstractmethod
    def swept(self, bins: Box, bounds: Bounds) -> Box:
        """Return the oriented ground that can affect a box of range bins, if all of its heights are within these bounds."""

    @abstractmethod
    def look_angle_rate(self, points: GroundPoints) -> Array:
        """Return the radians by which the look angle grows for each metre of height at the same range, which is 1/(R sin θ)."""

    @abstractmethod
    def look_angle_over_ellipsoid(self, points: GroundPoints) -> Array:
        """Return the points' look angles in radians, less those of the ellipsoid at the same ranges."""

    @abstractmethod
    def look_angle_from_centre(self, points: GroundPoints) -> Array:
        """Return the sine of the points' look angles, counted from that of the grid's centre."""

    def level_cosines(self, box: Box) -> Array:
        oriented = self.beam.oriented_box(box)
        held = oriented.grow(1, 1)
        _, cosines = self.slopes(np.zeros(held.shape, np.float32), held, oriented)
        return self.beam.to_grid_orientation(cosines)

    def sees(self, bins: Array, lines: Array) -> Array:
        """Return which of the `pixel_coordinates` the radar records."""
        return ~np.isnan(bins)

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each way in which the geometry differs from what the scene asks for."""
        yield from ()
