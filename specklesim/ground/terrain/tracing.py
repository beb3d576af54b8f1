"""Following the beam along lines over the ground, and sharing what each facet returns among the range bins.

A line has a *node* at each x, and a *facet* from each node to the next. A facet returns in proportion to the rays that it
stops, which is the illuminated area of Small (2011), and spreads that evenly over the range that its lit part spans.
Every sum runs along one line, away from the radar, so it is the same for any window.
"""

from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.ground.terrain.beam import BIN, COT, FRONT, GAIN, RATE, RAY, START, TAN, Beam, Swath, row_at
from specklesim.ground.terrain.cubic import along_lines

#: The bits of a mask.
SHADOW = 1
LAYOVER = 2
#: A facet that lies along a wavefront is taken to span this share of a bin.
_LEAST_SPAN = 1e-6
#: Shaded ground returns nothing, but it has this weight for each bin that it spans, so that a dark bin has a label too.
_SHADED_WEIGHT = 1e-9
#: Room for so many shares of each bin is nearly always enough.
_SHARES_PER_BIN = 16


@kernel
def _trace_lines(
    heights: Array,
    line_u: Array,
    node_u: Array,
    angles: Array,
    angle_scale: float,
    bins: Array,
    bin_scale: float,
    range_bins: Array,
    hidden: Array,
    returns: Array,
    flags: Array,
) -> None:
    """Trace each line away from the radar, and fill in the last four arrays as `Lines` describes them.

    A node's u is that of its line plus that of its x.
    """
    lines, nodes = heights.shape
    for line in range(lines):
        horizon = -np.inf  # the highest ray that has met the ground
        farthest = -np.inf
        last_ray = np.nan
        for x in range(nodes):
            height = heights[line, x]
            if np.isnan(height):
                range_bins[line, x] = last_ray = np.nan
                continue
            u = line_u[line] + node_u[x]
            at = np.uint64(row_at(angles, angle_scale, u))
            past = u - angles[at, START]
            front = angles[at, FRONT] + past * angles[at, TAN] - height
            ray = angles[at, RAY] + past * angles[at, COT] + height
            of_bin = np.uint64(row_at(bins, bin_scale, front))
            range_bin = bins[of_bin, BIN] + (front - bins[of_bin, START]) * bins[of_bin, RATE]
            range_bins[line, x] = range_bin
            hidden[line, x] = 1
            if ray > horizon and not np.isnan(last_ray):
                hidden[line, x] = (horizon - last_ray) / (ray - last_ray)
                returns[line, x] = (ray - horizon) * angles[at, GAIN] * bins[of_bin, RATE]
            flags[line, x] = SHADOW * (ray < horizon) + LAYOVER * (range_bin < farthest)
            horizon = max(horizon, ray)
            farthest = max(farthest, range_bin)
            last_ray = ray
        nearest = np.inf
        for x in range(nodes - 1, -1, -1):
            if range_bins[line, x] > nearest:
                flags[line, x] |= LAYOVER
            elif range_bins[line, x] < nearest:
                nearest = range_bins[line, x]


@inlined
def _span(start: float, end: float) -> tuple[float, float]:
    low = min(start, end)
    return low, max(start, end, low + _LEAST_SPAN)


@inlined
def _touched(low: float, high: float, first: int, count: int) -> tuple[int, int]:
    """Return the start and the stop of the bins that a span touches, among `count` that start at `first`."""
    return max(int(np.floor(low)) - first, 0), min(int(np.floor(high)) + 1 - first, count)


@inlined
def _overlap(low: float, high: float, index: int) -> float:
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
                    begin, stop = _touched(nearest, farthest, first, count)
                    for k in range(begin, stop):
                        cover[line, k] = min(cover[line, k] + _overlap(nearest, farthest, first + k), 1)
                nearest = np.inf
                farthest = -np.inf
                continue
            nearest = min(nearest, start, end)
            farthest = max(farthest, start, end)
            if end < start:
                begin, stop = _touched(end, start, first, count)
                for k in range(begin, stop):
                    folded[line, k] = True
            if returns[line, x] > 0:
                low, high = _span(start + (end - start) * hidden[line, x], end)
                density = returns[line, x] / (high - low)
                begin, stop = _touched(low, high, first, count)
                for k in range(begin, stop):
                    area[line, np.uint64(k)] += density * _overlap(low, high, first + k)


@kernel
def _list_shares(
    range_bins: Array,
    hidden: Array,
    returns: Array,
    first: int,
    wanted: Array,
    first_x: int,
    intercepts: Array,
    slope: float,
    bins: Array,
    pixels: Array,
    weights: Array,
) -> int:
    """List what each node gives to the `wanted` bins, as far as the last three arrays have room, and count it all.

    Those are as in `Shares`, with the x and the y as the rows of `pixels`. The lines start at `first_x`.
    """
    count = wanted.shape[1]
    listed = 0
    weight = 0.0
    for line in range(len(range_bins)):
        last_bin = last_node = -1
        for x in range(1, range_bins.shape[1]):
            start = range_bins[line, x - 1]
            end = range_bins[line, x]
            if np.isnan(start + end):
                continue
            begin, stop = _touched(min(start, end), max(start, end) + 2 * _LEAST_SPAN, first, count)
            is_wanted = False
            for k in range(begin, stop):
                is_wanted |= wanted[line, np.uint64(k)]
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
                low, high = _span(start + (end - start) * near, start + (end - start) * far)
                node = x - (near < 0.5)
                density = _SHADED_WEIGHT
                if near >= shaded:
                    density = returns[line, x] * (far - near) / ((1 - shaded) * (high - low))
                begin, stop = _touched(low, high, first, count)
                for k in range(begin, stop):
                    if not wanted[line, k]:
                        continue
                    # A node's two halves mostly fall in one bin, and are then listed as one share.
                    if k != last_bin or node != last_node:
                        listed += 1
                        weight = 0.0
                    last_bin = k
                    last_node = node
                    weight += density * _overlap(low, high, first + k)
                    if listed <= len(bins):
                        at = np.uint64(listed - 1)
                        bins[at] = line * count + k
                        pixels[0, at] = first_x + node
                        pixels[1, at] = np.floor(intercepts[line] + slope * (first_x + node) + 0.5)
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
    """These are the beam's paths of these `intercepts`, traced over `heights` that lie on the oriented `box`.

    The arrays are (lines, x). `range_bins` are the nodes' fractional bins, with NaN for voids, and `flags` their masks.
    """

    def __init__(self, beam: Beam, swath: Swath, heights: Array, box: Box, intercepts: Array) -> None:
        self._beam = beam
        self._intercepts = intercepts
        self.box = box
        shape = (len(intercepts), box.width)
        under = np.empty(shape, np.float32)
        along_lines(heights, box.col, box.row, intercepts, beam.slope, under)
        self.range_bins = np.empty(shape)
        self.flags = np.zeros(shape, np.uint8)
        # Of the facet that ends at each node: the share of it that is in shadow, and its return in whole bins.
        self._hidden = np.empty(shape, np.float32)
        self._returns = np.zeros(shape)
        line_u, _ = beam.on_ground(np.zeros(1), intercepts)
        node_u = beam.node_step * np.arange(box.col, box.col + box.width)
        tables = (swath.angles, swath.angle_scale, swath.bins, swath.bin_scale)
        _trace_lines(under, line_u, node_u, *tables, self.range_bins, self._hidden, self._returns, self.flags)

    def binned(self, first: int, count: int) -> RangeBins:
        shape = (len(self.range_bins), count)
        bins = RangeBins(first, np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))
        _fill_bins(self.range_bins, self._hidden, self._returns, *bins)
        return bins

    def shares(self, first: int, wanted: Array) -> Shares:
        """Return what each ground pixel gives to the `wanted` bins, a mask that starts at the bin `first`."""
        bin_count = np.count_nonzero(wanted)
        count = min(_SHARES_PER_BIN * bin_count, bin_count + self.range_bins.size)
        facets = (self.range_bins, self._hidden, self._returns)
        paths = (self.box.col, self._intercepts, self._beam.slope)
        while True:
            bins = np.empty(count, np.int32)
            pixels = np.empty((2, count), np.int32)
            weights = np.empty(count)
            count = _list_shares(*facets, first, wanted, *paths, bins, pixels, weights)
            if count <= len(bins):
                return Shares(bins[:count], pixels[0, :count], pixels[1, :count], weights[:count])
