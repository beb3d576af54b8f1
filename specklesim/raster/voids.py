"""Bridging a DEM's narrow voids, such as the seam between two tiles.

Each cell of one is interpolated along its row, its column and both diagonals, by the cubic through the two known cells
on each side. The four are averaged, each weighted by one over the square of its gap.
"""

import numpy as np
from scipy import ndimage

from specklesim.base.arrays import Array
from specklesim.base.jit import inlined, kernel


@inlined
def _height_at(heights: Array, y: int, x: int) -> float:
    if 0 <= y < heights.shape[0] and 0 <= x < heights.shape[1]:
        return float(heights[y, x])
    return np.nan


@inlined
def _steps_to_known(heights: Array, y: int, x: int, dy: int, dx: int, most: int) -> int:
    """Count the steps to the first known cell, and give more than `most` if there is none."""
    steps = 1
    while steps <= most and np.isnan(_height_at(heights, y + steps * dy, x + steps * dx)):
        steps += 1
    return steps


@kernel
def _bridge(heights: Array, wanted: Array, widest: int, out: Array) -> None:
    """Fill `out` where it is `wanted`, from `heights` on both sides of a gap of at most `widest` cells."""
    for y, x in zip(*np.nonzero(wanted)):  # noqa: B905 - Numba's zip has no `strict`
        total = weights = 0.0
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            back = _steps_to_known(heights, y, x, -dy, -dx, widest)
            ahead = _steps_to_known(heights, y, x, dy, dx, widest)
            span = back + ahead
            if span > widest + 1:
                continue
            start = _height_at(heights, y - back * dy, x - back * dx)
            end = _height_at(heights, y + ahead * dy, x + ahead * dx)
            slope = (end - start) / span
            # The second divided differences at the two ends. They are 0 where the next cell is void too.
            before = _height_at(heights, y - (back + 1) * dy, x - (back + 1) * dx)
            after = _height_at(heights, y + (ahead + 1) * dy, x + (ahead + 1) * dx)
            bend_in = (slope - (start - before)) / (span + 1)
            bend_out = ((after - end) - slope) / (span + 1)
            bend_in = 0.0 if np.isnan(bend_in) else bend_in
            bend_out = 0.0 if np.isnan(bend_out) else bend_out
            bend = (bend_in * (ahead + 1) + bend_out * (back + 1)) / (span + 2)
            weight = 1 / (span**2 * (dy**2 + dx**2))
            total += weight * (start + slope * back - bend * back * ahead)
            weights += weight
        if weights:
            out[y, x] = total / weights


def bridging_reach(widest: int) -> int:
    """Return how many cells away the heights can matter to a bridged one."""
    return 2 * widest + 2


def bridged(heights: Array, widest: int) -> Array:
    """Return the heights with their voids of up to `widest` cells across bridged. The bays of a larger void stay."""
    voids = np.isnan(heights)
    deep_inside = ndimage.minimum_filter(voids, widest + 1, mode="constant")
    near_large = ndimage.maximum_filter(deep_inside, 3 * widest + 1, mode="constant")
    out = heights.copy()
    _bridge(heights, voids & ~near_large, widest, out)
    return out
