"""The incidence across the swath, and the range bin in which any point falls.

The wave is plane wherever it meets the ground, at an incidence θ that grows linearly with u. So a point of height h lies on
the wavefront ∫tan θ du − h, and on the ray ∫cot θ du + h. Ground is in layover where its wavefront runs backwards, and in
shadow where its ray is under one that met the ground before. At one incidence these are the slant range over cos θ, and the
distance across the beam over sin θ.
"""

import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.jit import inlined

#: θ is constant within each row of a table, and steps by at most so many degrees to the next.
_ANGLE_STEP = 0.002
#: The columns of `Swath.angles`: the u at which a row starts, and the two integrals there; then what θ gives within it.
START, FRONT, RAY, TAN, COT, SIN, COS, GAIN = range(8)
#: The columns of `Swath.bins`, after `START`, which is a wavefront: the place in bins there, and its rate.
PLACE, RATE = range(1, 3)


@inlined
def row_at(table: Array, scale: float, value: float) -> int:
    """The row that holds `value`, in a table of `scale` rows to a unit. The first and the last go on for ever."""
    return int(min(max((value - table[0, START]) * scale, 0.0), len(table) - 1.0))


def _integral(rates: Array, step: float) -> Array:
    """At the edges of the rows."""
    return np.concatenate([[0], np.cumsum(rates * step)])


def _along(table: Array, known: int, wanted: int, rates: Array, values: Array) -> Array:
    """The column `wanted` where the column `known` has these values."""
    rows = np.clip(np.searchsorted(table[:, known], values, "right") - 1, 0, len(table) - 1)
    return table[rows, wanted] + (values - table[rows, known]) * rates[rows]


class Swath:
    """The incidence runs through `degrees` as u runs through `span`.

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

        bins_a_metre = np.full(count, 1 / spacing)
        if in_slant:
            bins_a_metre *= np.sin(theta) / math.sin(self.middle)
        even_fronts = np.linspace(0, fronts[-1], count + 1)
        places = np.interp(even_fronts, fronts, _integral(bins_a_metre, step))
        self.bin_scale = count / fronts[-1]
        self.bins = np.column_stack(
            [even_fronts[:-1] - anchor[1], places[:-1], np.diff(places) * self.bin_scale]
        )
        self.bins[:, PLACE] -= self.places(*np.array([anchor]).T)

        #: The most metres along u by which a metre of height displaces a point, and that it shades.
        self.layover = 1 / tan[0]
        self.shadow = tan[-1]
        #: The most metres of height that a bin spans.
        self.bin_height = 1 / self.bins[:, RATE].min()

    def places(self, u: Array, heights: Array) -> Array:
        """Where points lie, in bins."""
        fronts = _along(self.angles, START, FRONT, self.angles[:, TAN], u) - heights
        return _along(self.bins, START, PLACE, self.bins[:, RATE], fronts)

    def distances(self, places: Array, heights: Array) -> Array:
        """The u of the points of these heights that lie at these places."""
        fronts = _along(self.bins, PLACE, START, 1 / self.bins[:, RATE], places)
        return _along(self.angles, FRONT, START, self.angles[:, COT], fronts + heights)

    def incidence(self, u: Array) -> Array:
        """In radians."""
        rows = np.maximum(np.searchsorted(self.angles[:, START], u, "right") - 1, 0)
        return np.arctan(self.angles[rows, TAN])
