"""The intensity-driven adaptive neighbourhood (IDAN) of Vasile and others (2006). docs/filters.md has the formulas.

From each pixel a neighbourhood grows breadth first, over the neighbours that resemble a seed value. Kuan's estimate is
then made from that neighbourhood. Indices are cast to `uint64`, so that Numba does not test each for being negative.
"""

import math

import numpy as np
from numpy import uint64

from specklesim.base.blocks import Array
from specklesim.base.jit import inlined, kernel
from specklesim.filters.median import median
from specklesim.filters.selective import kuan_estimate
from specklesim.filters.windows import inner

#: The neighbourhood grows over pixels within so many of the speckle's standard deviations of the seed.
_GROWTH_DEVIATIONS = 2 / 3
#: It then takes in the rejected pixels that are within so many of its own mean.
_SECOND_PASS_DEVIATIONS = 2


def idan(tile: Array, looks: float, size: int, pixels: int) -> Array:
    """Filter a tile with neighbourhoods of up to so many `pixels`, each seeded by its 3 × 3 median."""
    seeds = median(inner(tile, size // 2), looks, 3)
    return _idan(np.ascontiguousarray(tile), seeds, size, pixels, 1 / looks)


@kernel
def _idan(tile: Array, seeds: Array, size: int, max_pixels: int, noise: float) -> Array:
    """Filter each pixel that has one of the `seeds`. `noise` is the variance of speckle of mean 1."""
    out = np.empty_like(seeds)
    side = size + 2
    untried = np.full(side * side, np.nan)  # the window, within a border of NaN
    cells = np.empty(side * side, np.int64)
    members = np.empty(side * side)
    rejected = np.empty(side * side)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            for row in range(1, size + 1):
                for col in range(1, size + 1):
                    untried[uint64(row * side + col)] = tile[uint64(y + row), uint64(x + col)]
            margin = _GROWTH_DEVIATIONS * math.sqrt(noise) * seeds[y, x]
            count, rejected_count = _grow(
                untried, side, seeds[y, x], margin, max_pixels, cells, members, rejected
            )
            out[y, x] = _estimate(members[:count], rejected[:rejected_count], noise)
    return out


@inlined
def _grow(
    untried: Array,
    side: int,
    seed: float,
    margin: float,
    max_pixels: int,
    cells: Array,
    members: Array,
    rejected: Array,
) -> tuple[int, int]:
    """Grow a neighbourhood from the centre of the flat window `untried`, and count its members and the rejected pixels.

    It fills `members` and `rejected` with their values, and `cells` with the members' positions in the window.
    A pixel that has been tried becomes NaN, as gaps and the border are, and so joins neither list again.
    """
    centre = side * side // 2
    cells[0] = centre
    members[0] = untried[centre]
    untried[centre] = np.nan
    count = 1
    rejected_count = 0
    visited = 0
    while visited < count < max_pixels:
        cell = cells[uint64(visited)]
        for row in range(-1, 2):
            for col in range(-1, 2):
                if row == 0 and col == 0:
                    continue
                neighbour = cell + row * side + col
                value = untried[uint64(neighbour)]
                untried[uint64(neighbour)] = np.nan
                # The value is written to both lists, and one of them then grows. Speckle makes a branch slow.
                cells[uint64(count)] = neighbour
                members[uint64(count)] = value
                rejected[uint64(rejected_count)] = value
                distance = abs(value - seed)
                rejected_count += (distance > margin) & (count < max_pixels)
                count += distance <= margin
        visited += 1
    return min(count, max_pixels), rejected_count


@inlined
def _estimate(members: Array, rejected: Array, noise: float) -> float:
    """Make Kuan's estimate of the first member, from all members and the rejected pixels that are near their mean."""
    count = members.size
    total = 0.0
    total_of_squares = 0.0
    for k in range(members.size):
        total += members[k]
        total_of_squares += members[k] * members[k]
    mean = total / count
    margin = _SECOND_PASS_DEVIATIONS * math.sqrt(noise) * mean
    for k in range(rejected.size):
        is_near = abs(rejected[k] - mean) <= margin
        value = rejected[k] if is_near else 0.0
        count += is_near
        total += value
        total_of_squares += value * value
    return kuan_estimate(members[0], count, total, total_of_squares, noise)
