"""Following the beam along lines over the ground, and sharing what each facet returns among the range bins.

A line has a *node* at each x, and a *facet* from each node to the next. A facet returns in proportion to the rays that it
stops, which is the illuminated area of Small (2011), and spreads that evenly over the range that its lit part spans.
Every sum runs along one line, away from the radar, so it is the same for any window.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel, merged

#: The bits of a mask.
SHADOW = 1
LAYOVER = 2
#: A facet that lies along a wavefront is taken to span this share of a bin.
_LEAST_SPAN = 1e-6
#: Shaded ground returns nothing, but it has this weight for each bin that it spans, so that a dark bin has a label too.
SHADED_WEIGHT = 1e-9
#: Room for so many shares of each bin is nearly always enough.
_SHARES_PER_BIN = 16


@merged
def cast_shadows(
    range_bins: Array, rays: Array, gains: Array, hidden: Array, returns: Array, flags: Array
) -> None:
    """Follow one line away from the radar, and fill in the last three arrays as `Lines` describes them.

    Each node lies on one of the `rays`, which grow across the beam and are NaN in a void. A facet returns the rays that
    it stops, times the `gains`.
    """
    horizon = -np.inf  # the highest ray that has met the ground
    farthest = -np.inf
    last_ray = np.nan
    for x in range(len(range_bins)):
        ray = rays[x]
        if not np.isnan(ray):
            hidden[x] = 1
            if ray > horizon and not np.isnan(last_ray):
                hidden[x] = (horizon - last_ray) / (ray - last_ray)
                returns[x] = (ray - horizon) * gains[x]
            flags[x] = SHADOW * (ray < horizon) + LAYOVER * (range_bins[x] < farthest)
            horizon = max(horizon, ray)
            farthest = max(farthest, range_bins[x])
        last_ray = ray
    nearest = np.inf
    for x in range(len(range_bins) - 1, -1, -1):
        if range_bins[x] > nearest:
            flags[x] |= LAYOVER
        elif range_bins[x] < nearest:
            nearest = range_bins[x]


@inlined
def range_span(start: float, end: float) -> tuple[float, float]:
    low = min(start, end)
    return low, max(start, end, low + _LEAST_SPAN)


@inlined
def bins_touched(low: float, high: float, first: int, count: int) -> tuple[int, int]:
    """Return the start and the stop of the bins that a span touches, among `count` that start at `first`."""
    return max(int(np.floor(low)) - first, 0), min(int(np.floor(high)) + 1 - first, count)


@inlined
def bin_overlap(low: float, high: float, index: int) -> float:
    return min(high, index + 1.0) - max(low, np.float64(index))


@kernel
def _fill_bins(
    range_bins: Array, hidden: Array, returns: Array, first: int, area: Array, cover: Array, folded: Array
) -> None:
    """Spread each facet's return over its range bins, into the last three arrays as `RangeBins` describes them.

    They start at the bin `first`.
    """
    lines, nodes = range_bins.shape
    count = area.shape[1]
    for line in range(lines):
        nearest = np.inf  # of the ground since the last void
        farthest = -np.inf
        for x in range(1, nodes + 1):
            start = range_bins[line, x - 1]
            end = range_bins[line, x] if x < nodes else np.nan
            if np.isnan(start + end):
                if nearest < farthest:
                    begin, stop = bins_touched(nearest, farthest, first, count)
                    for k in range(begin, stop):
                        cover[line, k] = min(cover[line, k] + bin_overlap(nearest, farthest, first + k), 1)
                nearest = np.inf
                farthest = -np.inf
                continue
            nearest = min(nearest, start, end)
            farthest = max(farthest, start, end)
            if end < start:
                begin, stop = bins_touched(end, start, first, count)
                for k in range(begin, stop):
                    folded[line, k] = True
            if returns[line, x] > 0:
                low, high = range_span(start + (end - start) * hidden[line, x], end)
                density = returns[line, x] / (high - low)
                whole = np.floor(low)
                if high < whole + 2 and first <= whole < first + count - 1:
                    # Most facets span a bin or two. Adding 0 to the second is quicker than a loop of unforeseen length.
                    at = np.uint64(int(whole) - first)
                    area[line, at] += density * (min(high, whole + 1) - low)
                    area[line, at + np.uint64(1)] += density * max(high - (whole + 1), 0.0)
                elif first <= high and low < first + count:
                    begin, stop = bins_touched(low, high, first, count)
                    for k in range(begin, stop):
                        area[line, np.uint64(k)] += density * bin_overlap(low, high, first + k)


@kernel
def _list_shares(
    range_bins: Array,
    hidden: Array,
    returns: Array,
    rows: Array,
    first_x: int,
    per_row: int,
    first: int,
    wanted: Array,
    bins: Array,
    pixels: Array,
    weights: Array,
) -> int:
    """List what each node gives to the `wanted` bins, as far as the last three arrays have room, and count it all.

    Those are as in `Shares`, with the x and the y as the rows of `pixels`. The lines start at `first_x`, and
    `per_row` of them share each row of `wanted`.
    """
    count = wanted.shape[1]
    listed = 0
    weight = 0.0
    for line in range(len(range_bins)):
        row = line // per_row
        lowest = np.inf  # no facet matters that lies wholly outside these
        highest = -np.inf
        for k in range(count):
            if wanted[row, k]:
                lowest = min(lowest, first + k - 1.0)
                highest = first + k + 1.0
        if lowest > highest:
            continue
        last_bin = last_node = -1
        for x in range(1, range_bins.shape[1]):
            start = range_bins[line, x - 1]
            end = range_bins[line, x]
            if np.isnan(start + end) or max(start, end) < lowest or min(start, end) > highest:
                continue
            begin, stop = bins_touched(min(start, end), max(start, end) + 2 * _LEAST_SPAN, first, count)
            is_wanted = False
            for k in range(begin, stop):
                is_wanted |= wanted[row, np.uint64(k)]
            if not is_wanted:
                continue
            # Each half of a facet is the ground of the node at its end. The edge of a shadow cuts one of them again.
            shaded = np.float64(hidden[line, x])
            cuts = (0.0, min(shaded, 0.5), max(shaded, 0.5), 1.0)
            for piece in range(3):
                near = cuts[piece]
                far = cuts[piece + 1]
                if near == far:
                    continue
                low, high = range_span(start + (end - start) * near, start + (end - start) * far)
                node = x - (near < 0.5)
                density = SHADED_WEIGHT
                if near >= shaded:
                    density = returns[line, x] * (far - near) / ((1 - shaded) * (high - low))
                begin, stop = bins_touched(low, high, first, count)
                for k in range(begin, stop):
                    if not wanted[row, np.uint64(k)]:
                        continue
                    # A node's two halves mostly fall in one bin, and are then listed as one share.
                    if k != last_bin or node != last_node:
                        listed += 1
                        weight = 0.0
                    last_bin = k
                    last_node = node
                    weight += density * bin_overlap(low, high, first + k)
                    if listed <= len(bins):
                        at = np.uint64(listed - 1)
                        bins[at] = row * count + k
                        pixels[0, at] = first_x + node
                        pixels[1, at] = rows[line, np.uint64(node)]
                        weights[at] = weight
    return listed


class RangeBins(NamedTuple):
    """These are the range bins of some lines. Each array is (lines, bins), from the bin `first`.

    `area` is a bin's σ for ground whose σ would be 1 if it were flat. `cover` is the share of the bin for which heights
    are known, lit or not. A bin is `folded` if several stretches of ground lie at its range.
    """

    first: int
    area: Array
    cover: Array
    folded: Array


class Shares(NamedTuple):
    """In each share, the oriented pixel (x, y) gives its σ times a weight to a bin.

    `bins` are flat indexes, in order along each line.
    """

    bins: Array
    x: Array
    y: Array
    weights: Array


class Lines:
    """These are `count` paths of the beam over the oriented `box`, of which `per_row` make one line of the image.

    A geometry fills the arrays, which are (paths, x). `range_bins` are the nodes' fractional bins, with NaN for voids,
    `rows` the y of their pixels, `row_offsets` their own y less that, and `flags` their masks. Of the facet that ends at each
    node, `hidden` is the share that is in shadow, and `returns` is its return in whole bins.
    """

    def __init__(self, box: Box, count: int, per_row: int) -> None:
        self.box = box
        self.per_row = per_row
        shape = (count, box.width)
        self.range_bins = np.empty(shape)
        self.rows = np.empty(shape, np.int32)
        self.row_offsets = np.empty(shape, np.float32)
        self.hidden = np.empty(shape, np.float32)
        self.returns = np.zeros(shape)
        self.flags = np.zeros(shape, np.uint8)

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.range_bins, self.rows, self.row_offsets, self.hidden, self.returns, self.flags

    def binned(self, first: int, count: int) -> RangeBins:
        shape = (len(self.range_bins), count)
        bins = RangeBins(first, np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))
        _fill_bins(self.range_bins, self.hidden, self.returns, *bins)
        if self.per_row == 1:
            return bins
        # These sums keep one order, whatever the shape.
        area, cover, folded = (
            reduce(np.add, [each[part :: self.per_row] for part in range(self.per_row)]) for each in bins[1:]
        )
        return RangeBins(first, area / self.per_row, cover / self.per_row, folded)

    def shares(self, first: int, wanted: Array) -> Shares:
        """Return what each ground pixel gives to the `wanted` bins, a mask that starts at the bin `first`."""
        bin_count = np.count_nonzero(wanted) * self.per_row
        count = min(_SHARES_PER_BIN * bin_count, bin_count + self.range_bins.size)
        facets = (self.range_bins, self.hidden, self.returns, self.rows, self.box.col, self.per_row)
        while True:
            bins = np.empty(count, np.int32)
            pixels = np.empty((2, count), np.int32)
            weights = np.empty(count)
            count = _list_shares(*facets, first, wanted, bins, pixels, weights)
            if count <= len(bins):
                return Shares(bins[:count], pixels[0, :count], pixels[1, :count], weights[:count])
