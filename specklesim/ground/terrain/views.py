"""The ground that each pixel of the image shows, on the map or in radar geometry.

A view depends on the heights alone, so it serves every date and channel.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.base.jit import kernel
from specklesim.ground.targets import in_order, inside_box, pixels_of
from specklesim.ground.terrain.beam import BIN, FRONT, RATE, START, TAN, row_at
from specklesim.ground.terrain.geometry import SPARE_BINS, SPARE_PIXELS, Terrain
from specklesim.ground.terrain.slopes import distances_of, slopes_over
from specklesim.ground.terrain.tracing import LAYOVER, SHADOW, Lines, Shares

#: Shadow returns nothing, which has no dB. So no pixel is darker than this share, −40 dB, of what its ground gives when flat.
SHADOW_FLOOR = 1e-4
#: A bin says nothing of the ground's brightness if heights are known for less than this share of it.
LEAST_COVER = 0.25


@kernel
def _add_shares(values: Array, bins: Array, pixels: Array, weights: Array, sums: Array) -> None:
    """Add to each bin's two `sums`: its pixels' weighted `values`, and their weights. NaN is left out."""
    for i in range(len(bins)):
        value = values[pixels[i]]
        if not np.isnan(value):
            sums[0, bins[i]] += weights[i] * value
            sums[1, bins[i]] += weights[i]


class TerrainView(ABC):
    """A view relates the pixels of `box` to the ground that they show, which lies in the grid's `ground_box`.

    `area` is σ for ground whose σ would be 1 if it were flat, with NaN where there is no ground. `heights` lie over the
    turned box `held`. Each share of a return is an entry of `bins`, of `pixels` in the ground's box, and of `weights`.
    """

    area: Array
    mask: Array
    ground_box: Box

    def __init__(self, terrain: Terrain, box: Box) -> None:
        self.terrain = terrain
        self.box = box
        self.heights, self.held = terrain.heights_for(box)

    def slopes(self, oriented: Box) -> tuple[Array, Array]:
        return slopes_over(self.terrain.beam, self.terrain.swath, self.heights, self.held, oriented)

    def take_shares(self, shares: Shares, bin_count: int, also: Box | None = None) -> None:
        """Set `ground_box` to hold these shares' pixels, and the turned box `also`. Ground past the grid has no σ to share."""
        beam = self.terrain.beam
        known = beam.oriented_box(self.terrain.grid.known)
        bins, x, y, weights = shares
        oriented = also or Box(0, 0, 0, 0)
        if len(bins):
            shared = Box(int(x.min()), int(y.min()), int(np.ptp(x)) + 1, int(np.ptp(y)) + 1)
            if also:
                oriented = also.joined(shared)
            else:  # targets may lie beside the pixels that are shown
                oriented = shared.grow(SPARE_PIXELS, SPARE_PIXELS).clip(self.held.grow(-1, -1)).joined(shared)
        if not known.contains(oriented):
            oriented = oriented.clip(known)
            inside = (
                (x >= oriented.col)
                & (x < oriented.col + oriented.width)
                & (y >= oriented.row)
                & (y < oriented.row + oriented.height)
            )
            bins, x, y, weights = (each[inside] for each in shares)
        self._shows_ground = bool(oriented.area)
        self.ground_box = beam.grid_box(oriented if oriented.area else known._replace(width=1, height=1))
        rows, cols = beam.grid_pixels(x, y)
        self.pixels = (rows - self.ground_box.row) * self.ground_box.width + (cols - self.ground_box.col)
        self.bins = bins
        self.weights = weights
        self._bin_count = bin_count

    def summed(self, values: Array) -> tuple[Array, Array]:
        """Return, for each bin, the weighted sum of the ground's values that are not NaN, and the sum of their weights."""
        sums = np.zeros((2, self._bin_count))
        _add_shares(np.ravel(values), self.bins, self.pixels, self.weights, sums)
        return sums[0], sums[1]

    @computed_once
    def ground_cosines(self) -> Array:
        """Return the cosines of the local incidence over the `ground_box`."""
        if not self._shows_ground:
            return np.full(self.ground_box.shape, np.nan, np.float32)
        beam = self.terrain.beam
        return beam.to_grid_orientation(self.slopes(beam.oriented_box(self.ground_box))[1])

    @abstractmethod
    def sample_nearest(self, values: Array, missing: float) -> Array:
        """Give each pixel the value of the one ground pixel that it stands for."""

    @abstractmethod
    def area_weighted_mean(self, values: Array) -> Array:
        """Give each pixel the mean of float32 ground values over all that returns to it, weighted by illuminated area."""

    @abstractmethod
    def moved(self, targets: Array) -> Array:
        """Return the ground's targets that are illuminated and appear in the box, at their positions in the image."""


#: One facet's area has no bound as it turns to face the radar, where a bin's has. This is about the most that one holds.
_MOST_AREA = 30


@kernel
def _pixel_range_bins(
    heights: Array,
    row_u: Array,
    col_u: Array,
    angles: Array,
    angle_scale: float,
    bins: Array,
    bin_scale: float,
) -> Array:
    """Return each pixel's range, in bins from the middle of bin 0. Its u is the sum of its row's and its column's."""
    range_bins = np.full(heights.shape, np.nan)
    for y in range(heights.shape[0]):
        for x in range(heights.shape[1]):
            if np.isnan(heights[y, x]):
                continue
            u = row_u[y] + col_u[x]
            at = np.uint64(row_at(angles, angle_scale, u))
            front = angles[at, FRONT] + (u - angles[at, START]) * angles[at, TAN] - heights[y, x]
            at = np.uint64(row_at(bins, bin_scale, front))
            range_bins[y, x] = bins[at, BIN] + (front - bins[at, START]) * bins[at, RATE] - 0.5
    return range_bins


@kernel
def _sample_ratios(
    above: Array,
    below: Array,
    least: float,
    first: int,
    range_bins: Array,
    lines: Array,
    parts: Array,
    where: Array,
    out: Array,
) -> None:
    """Sample two arrays of bins bilinearly `where` asked, and put their ratio in `out` if `below` is over the `least`.

    A pixel lies at its row plus its column's entry of `lines`, and that of `parts` of the way to the next line.
    """
    for y in range(range_bins.shape[0]):
        for x in range(range_bins.shape[1]):
            if not where[y, x]:
                continue
            whole = np.floor(range_bins[y, x])
            right = range_bins[y, x] - whole
            k = np.uint64(int(whole) - first)
            next_k = k + np.uint64(1)
            j = np.uint64(y + lines[x])
            next_j = j + np.uint64(1)
            a = (1 - parts[x]) * (1 - right)
            b = (1 - parts[x]) * right
            c = parts[x] * (1 - right)
            d = parts[x] * right
            top = a * above[j, k] + b * above[j, next_k] + c * above[next_j, k] + d * above[next_j, next_k]
            bottom = a * below[j, k] + b * below[j, next_k] + c * below[next_j, k] + d * below[next_j, next_k]
            if bottom > least:
                out[y, x] = top / bottom


@kernel
def _masks(
    flags: Array,
    nodes: Array,
    offset: int,
    first: int,
    range_bins: Array,
    lines: Array,
    parts: Array,
    wanted: Array,
) -> Array:
    """Return each pixel's mask, from the nearer of its two lines that has a node there.

    Those start `offset` before the pixels.

    The bins that any masked pixel samples are marked as `wanted`.
    """
    mask = np.zeros(range_bins.shape, np.uint8)
    for y in range(range_bins.shape[0]):
        for x in range(range_bins.shape[1]):
            j = y + lines[x]
            nearer = j + (parts[x] > 0.5)
            if np.isnan(nodes[nearer, offset + x]):
                nearer = 2 * j + 1 - nearer
            if flags[nearer, offset + x] and not np.isnan(range_bins[y, x]):
                mask[y, x] = flags[nearer, offset + x]
                k = int(np.floor(range_bins[y, x])) - first
                wanted[j, k] = wanted[j, k + 1] = wanted[j + 1, k] = wanted[j + 1, k + 1] = True
    return mask


class MapView(TerrainView):
    """This is a geocoded product that is not flattened: each pixel samples the radar image at its own range and line.

    A pixel that is neither in layover nor in shadow keeps its own ground's σ, times the area found there. So flat ground
    keeps its texture and its edges to the bit. Any other pixel shows the mean of all the ground at its range.
    """

    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box)
        beam = terrain.beam
        swath = terrain.swath
        self._oriented = oriented = beam.oriented_box(box)

        # Line j passes through the pixel (0, j), so all the pixels of a column lie alike between two lines.
        drifts = -beam.slope * np.arange(oriented.col, oriented.col + oriented.width)
        whole = np.floor(drifts).astype(int)
        intercepts = oriented.row + np.arange(whole.min(), whole.max() + oriented.height + 1, dtype=float)
        lines = Lines(beam, swath, self.heights, self.held, intercepts)
        own = np.ascontiguousarray(self.heights[oriented.within(self.held)])
        tables = (swath.angles, swath.angle_scale, swath.bins, swath.bin_scale)
        range_bins = _pixel_range_bins(own, *distances_of(beam, oriented), *tables)
        has_height = ~np.isnan(own)
        first = last = 0
        if has_height.any():
            first = math.floor(np.fmin.reduce(range_bins, axis=None))
            last = math.floor(np.fmax.reduce(range_bins, axis=None))
        bins = lines.binned(first, last + 2 - first)
        self._sampling = (first, range_bins, whole - whole.min(), drifts - whole)

        area = np.full(oriented.shape, np.nan, np.float32)
        _sample_ratios(bins.area, bins.cover, LEAST_COVER, *self._sampling, has_height, area)
        wanted = np.zeros(bins.area.shape, bool)
        mask = _masks(lines.flags, lines.range_bins, oriented.col - self.held.col, *self._sampling, wanted)
        self._is_mixed = mask > 0
        self._from_own_slope(has_height & np.isnan(area), area, mask)
        self.area = beam.to_grid_orientation(area)
        self.mask = beam.to_grid_orientation(mask)
        self._bin_shape = wanted.shape
        self.take_shares(lines.shares(first, wanted & (bins.area > 0)), wanted.size, also=oriented)

    def _from_own_slope(self, where: Array, area: Array, mask: Array) -> None:
        """Use the closed form of one facet for the few pixels that no line comes near, as in a DEM's corners."""
        if not where.any():
            return
        swath = self.terrain.swath
        rows, cols = np.nonzero(where)
        row_u, col_u = distances_of(self.terrain.beam, self._oriented)
        tan = np.tan(swath.incidence(row_u[rows] + col_u[cols]))
        rises = self.slopes(self._oriented)[0][where].astype(float)
        with np.errstate(divide="ignore"):
            cotangent = np.maximum(1 + rises * tan, 0) / np.abs(tan - rises)
        sine = tan / np.sqrt(1 + tan**2)
        area[where] = np.minimum(cotangent * sine / math.cos(swath.middle), _MOST_AREA)
        mask[where] = SHADOW * (rises * tan < -1) + LAYOVER * (rises > tan)

    def sample_nearest(self, values: Array, missing: float) -> Array:
        return values[self.box.within(self.ground_box)]

    def area_weighted_mean(self, values: Array) -> Array:
        own = self.sample_nearest(values, np.nan)
        if not len(self.bins):
            return own
        beam = self.terrain.beam
        sums, weights = (each.reshape(self._bin_shape) for each in self.summed(values))
        means = beam.oriented(own.copy())
        _sample_ratios(sums, weights, 0.0, *self._sampling, self._is_mixed, means)
        return beam.to_grid_orientation(means)

    def moved(self, targets: Array) -> Array:
        targets = inside_box(targets, self.box)
        return targets[self.mask[pixels_of(targets, self.box)] & SHADOW == 0]


@kernel
def _strongest(bins: Array, pixels: Array, weights: Array, count: int) -> Array:
    """Find the pixel whose shares weigh most in each of `count` bins, or −1.

    A pixel's shares of a bin follow each other.
    """
    strongest = np.full(count, -1, np.int32)
    most = np.zeros(count)
    last = np.full(count, -1, np.int32)
    running = np.zeros(count)
    for i in range(len(bins)):
        k = bins[i]
        if last[k] != pixels[i]:
            last[k] = pixels[i]
            running[k] = 0
        running[k] += weights[i]
        if running[k] > most[k]:
            most[k] = running[k]
            strongest[k] = pixels[i]
    return strongest


class RadarView(TerrainView):
    """This is an image in slant or ground range: each pixel is one range bin of one line.

    Its σ is the sum of all that returns to it, and its label is that of the ground that gives it the most lit area.
    """

    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box)
        intercepts = terrain.intercepts_of(np.arange(box.row, box.row + box.height))
        lines = Lines(terrain.beam, terrain.swath, self.heights, self.held, intercepts)
        self._intercepts = intercepts
        self._node_bins = lines.range_bins
        self._node_flags = lines.flags
        # A few more bins bring in the ground of every target that may appear in the box.
        self._wider = box.grow(SPARE_BINS, 0)
        bins = lines.binned(terrain.first_bin + self._wider.col, self._wider.width)
        self.take_shares(lines.shares(bins.first, np.ones(self._wider.shape, bool)), self._wider.area)
        strongest = _strongest(self.bins, self.pixels, self.weights, self._wider.area)
        self._origins = np.ascontiguousarray(self._own(strongest))
        cover = self._own(bins.cover)
        self._is_outside = (self._origins < 0) | (cover <= LEAST_COVER)
        area = self._own(bins.area) / np.maximum(cover, LEAST_COVER)
        self.area = np.where(self._is_outside, np.nan, area).astype(np.float32)
        self.mask = np.uint8(SHADOW) * (area < SHADOW_FLOOR) + np.uint8(LAYOVER) * self._own(bins.folded)
        self.mask[self._is_outside] = 0

    def _own(self, of_bins: Array) -> Array:
        return of_bins.reshape(self._wider.shape)[self.box.within(self._wider)]

    def sample_nearest(self, values: Array, missing: float) -> Array:
        sample_nearest = np.take(values, self._origins, mode="clip")
        sample_nearest[self._is_outside] = missing
        return sample_nearest

    def area_weighted_mean(self, values: Array) -> Array:
        sums, weights = map(self._own, self.summed(values))
        return np.divide(sums, weights, out=np.full(self.box.shape, np.nan, np.float32), where=weights > 0)

    def moved(self, targets: Array) -> Array:
        """Move targets to the image. Each has the height of the nearest node on the line that passes over it."""
        terrain = self.terrain
        beam = terrain.beam
        x, y = beam.oriented_points(targets["x"], targets["y"])
        u, v = beam.on_ground(x, y)
        moved = targets.copy()
        moved["y"] = terrain.rows_at(v)
        lines = np.floor(moved["y"]).astype(int) - self.box.row
        is_here = (lines >= 0) & (lines < self.box.height)
        lines = np.where(is_here, lines, 0)
        whole_x = np.floor(x + 0.5).astype(int)
        nodes = np.clip(whole_x - self.held.col, 0, self.held.width - 1)
        node_u, _ = beam.on_ground(whole_x, self._intercepts[lines] + beam.slope * whole_x)
        level = np.full(len(u), np.mean(terrain.heights.under_grid))
        further = terrain.swath.range_bins(u, level) - terrain.swath.range_bins(node_u, level)
        further = np.clip(further, 1 - SPARE_BINS, SPARE_BINS - 1)
        moved["x"] = self._node_bins[lines, nodes] + further - terrain.first_bin
        is_lit = self._node_flags[lines, nodes] & SHADOW == 0
        return in_order([inside_box(moved[is_here & is_lit], self.box)])
