"""The exact ground that a range bin shows, which the phase needs. The nearest pixel's height would leave steps in its fringes.

Along a line, a *stretch* is ground over which the range only grows, or only falls. A bin in layover holds several
stretches, and any other holds one. Each is taken to lie at the centroid of what it returns to the bin.
"""

from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.terrain.resampling import bilinear
from specklesim.ground.terrain.tracing import SHADED_WEIGHT, Lines, bin_overlap, bins_touched, range_span

#: The columns of a stretch's sums: its weight, that times its x and its y, and the share of the bin that its lit part spans.
_WEIGHT, _X, _Y, _LIT = range(4)
#: Room for so many stretches in each bin is nearly always enough.
_STRETCHES_PER_BIN = 6


@kernel
def _list_stretches(
    range_bins: Array,
    hidden: Array,
    returns: Array,
    rows: Array,
    row_offsets: Array,
    first_x: int,
    per_row: int,
    first: int,
    wanted: Array,
    bins: Array,
    sums: Array,
) -> int:
    """List the stretches in the `wanted` bins, as far as the last two arrays have room, and count them all.

    The first arrays are those of `Lines`, which start at `first_x`. `wanted` starts at the bin `first`.
    """
    count = wanted.shape[1]
    last_stretch = np.full(count, -1)
    last_entry = np.zeros(count, np.int64)
    listed = 0
    stretch = 0
    for line in range(len(range_bins)):
        row = line // per_row
        if not wanted[row].any():
            continue
        stretch += 1
        was_growing = True
        for x in range(1, range_bins.shape[1]):
            start = range_bins[line, x - 1]
            end = range_bins[line, x]
            if np.isnan(start + end):
                stretch += 1
                continue
            stretch += (end >= start) != was_growing
            was_growing = end >= start
            begin, stop = bins_touched(*range_span(start, end), first, count)
            is_wanted = False
            for k in range(begin, stop):
                is_wanted |= wanted[row, np.uint64(k)]
            if not is_wanted:
                continue
            start_y = rows[line, x - 1] + np.float64(row_offsets[line, x - 1])
            end_y = rows[line, x] + np.float64(row_offsets[line, x])
            shaded = np.float64(hidden[line, x])
            # The shaded part of the facet comes first, if it has one, and then the lit part.
            for is_lit in range(shaded == 0, 2):
                near = shaded if is_lit else 0.0
                far = 1.0 if is_lit else shaded
                if near == far:
                    continue
                low, high = range_span(start + (end - start) * near, start + (end - start) * far)
                per_bin = 1 / (high - low)
                begin, stop = bins_touched(low, high, first, count)
                for k in range(begin, stop):
                    if not wanted[row, np.uint64(k)]:
                        continue
                    overlap = bin_overlap(low, high, first + k)
                    if overlap <= 0:
                        continue
                    is_new = last_stretch[np.uint64(k)] != stretch
                    if is_new:
                        last_stretch[np.uint64(k)] = stretch
                        last_entry[np.uint64(k)] = listed
                        listed += 1
                    at = np.uint64(last_entry[np.uint64(k)])
                    if at >= len(bins):
                        continue
                    if is_new:
                        bins[at] = row * count + k
                        for column in range(4):
                            sums[at, column] = 0
                    past_low = (max(low, first + k) + overlap / 2 - low) * per_bin
                    along = near + (far - near) * (past_low if was_growing else 1 - past_low)
                    weight = overlap * (returns[line, x] * per_bin if is_lit else SHADED_WEIGHT)
                    sums[at, _WEIGHT] += weight
                    sums[at, _X] += weight * (first_x + x - 1 + along)
                    sums[at, _Y] += weight * (start_y + (end_y - start_y) * along)
                    sums[at, _LIT] += overlap * is_lit
    return listed


@kernel
def _centroids(bins: Array, sums: Array, folded: Array) -> Array:
    """Return the x and the y that each bin stands for, or NaN. One that is `folded` stands for its strongest stretch."""
    totals = np.zeros((3, len(folded)))
    for n in range(len(bins)):
        k = bins[n]
        if not folded[k]:
            for column in range(3):
                totals[column, k] += sums[n, column]
        elif sums[n, _WEIGHT] > totals[_WEIGHT, k]:
            for column in range(3):
                totals[column, k] = sums[n, column]
    for k in range(len(folded)):
        totals[_X, k] /= totals[_WEIGHT, k]
        totals[_Y, k] /= totals[_WEIGHT, k]
    return totals[_X:]


class Layover(NamedTuple):
    """These are the lit stretches in some pixels, of which each has an entry in every array.

    They come in the order of their flat `pixels`, and `ranks` count them within each. `weights` are what they return, and `areas`
    what they would return if they filled the bin.
    """

    pixels: Array
    ranks: Array
    weights: Array
    areas: Array
    x: Array
    y: Array


class Stretches:
    """These are the stretches in the `wanted` bins of some `lines`. That mask starts at the bin `first`."""

    def __init__(self, lines: Lines, first: int, wanted: Array) -> None:
        facets = (lines.range_bins, lines.hidden, lines.returns, lines.rows, lines.row_offsets)
        bin_count = np.count_nonzero(wanted) * lines.per_row
        room = min(_STRETCHES_PER_BIN * bin_count, bin_count + lines.range_bins.size // 2)
        while True:
            bins = np.empty(room, np.int32)
            sums = np.empty((room, 4))
            count = _list_stretches(*facets, lines.box.col, lines.per_row, first, wanted, bins, sums)
            if count <= room:
                break
            room = count
        self._bins = bins[:count]
        self._sums = sums[:count]

    def centroids(self, folded: Array) -> Array:
        """Return the oriented x and y that each bin stands for, as (2, lines, bins), with NaN where it has no ground."""
        return _centroids(self._bins, self._sums, folded.ravel()).reshape(2, *folded.shape)

    def layover(self, pixels: Array, bins: Array, bin_count: int) -> Layover:
        """Return the lit stretches of some flat `pixels`, each of which shows one of the flat `bins`."""
        is_shown = np.zeros(bin_count, bool)
        is_shown[bins] = True
        entries = np.flatnonzero(is_shown[self._bins])
        entries = entries[(self._sums[entries, _LIT] > 0) & (self._sums[entries, _WEIGHT] > 0)]
        own_bins = self._bins[entries]
        entries = entries[np.argsort(own_bins, kind="stable")]
        by_bin = np.bincount(own_bins, minlength=bin_count)
        counts = by_bin[bins]
        starts = np.cumsum(by_bin)[bins] - counts
        ranks = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        weights, x, y, lit = self._sums.take(entries[np.repeat(starts, counts) + ranks], axis=0).T
        return Layover(np.repeat(pixels, counts), ranks, weights, weights / lit, x / weights, y / weights)


@kernel
def _interpolate(image: Array, first_x: int, first_y: int, x: Array, y: Array) -> Array:
    """Interpolate an `image` that starts at the pixel (first_x, first_y) at flat points. Pixels' centres are integers."""
    out = np.empty(len(x), np.float32)
    last_x = first_x + image.shape[1] - 2
    last_y = first_y + image.shape[0] - 2
    for n in range(len(x)):
        left = min(max(np.floor(x[n]), first_x), last_x)
        top = min(max(np.floor(y[n]), first_y), last_y)
        right = min(max(x[n] - left, 0), 1)
        down = min(max(y[n] - top, 0), 1)
        col = np.uint64(left - first_x)
        row = np.uint64(top - first_y)
        out[n] = bilinear(image, col, row, right, down)
        if np.isnan(out[n]):
            out[n] = image[row + np.uint64(down > 0.5), col + np.uint64(right > 0.5)]
    return out


def interpolated(image: Array, box: Box, x: Array, y: Array) -> Array:
    """Interpolate a float32 image over `box` bilinearly. Past its edge and beside a void, the nearest pixel is taken."""
    if min(box.shape) < 2:
        image = np.pad(image, [(0, 1), (0, 1)], "edge")
    image = np.require(image, np.float32, ["C", "W"])
    return _interpolate(image, box.col, box.row, x.ravel(), y.ravel()).reshape(x.shape)


def at_points(image: Array, box: Box, points: GroundPoints) -> Array:
    """Interpolate an image over a `box` of the grid at some points."""
    return interpolated(image, box, points.cols - 0.5, points.rows - 0.5)
