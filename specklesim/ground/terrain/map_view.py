"""The terrain in a geocoded product that is not flattened: each pixel samples the radar's image at its own range and line.

A pixel that is neither in layover nor in shadow keeps its own ground's σ, times the area found there. So flat ground keeps
its texture and its edges to the bit. Any other shows the mean of all the ground at its range.
"""

import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import kernel
from specklesim.ground.targets import inside_box, pixels_of
from specklesim.ground.terrain.sighting import Terrain
from specklesim.ground.terrain.slopes import distances_of
from specklesim.ground.terrain.swath import FRONT, PLACE, RATE, START, TAN, row_at
from specklesim.ground.terrain.tracing import LAYOVER, SHADOW, Lines
from specklesim.ground.terrain.views import LEAST_COVER, TerrainView

#: One facet's area has no bound as it turns to face the radar, where a bin's has. This is about the most that one holds.
_MOST_AREA = 30


@kernel
def _places(
    heights: Array,
    row_u: Array,
    col_u: Array,
    angles: Array,
    angle_scale: float,
    bins: Array,
    bin_scale: float,
) -> Array:
    """Where each pixel lies, in bins from the middle of bin 0. Its u is the sum of its row's and its column's."""
    places = np.full(heights.shape, np.nan)
    for y in range(heights.shape[0]):
        for x in range(heights.shape[1]):
            if np.isnan(heights[y, x]):
                continue
            u = row_u[y] + col_u[x]
            at = np.uint64(row_at(angles, angle_scale, u))
            front = angles[at, FRONT] + (u - angles[at, START]) * angles[at, TAN] - heights[y, x]
            at = np.uint64(row_at(bins, bin_scale, front))
            places[y, x] = bins[at, PLACE] + (front - bins[at, START]) * bins[at, RATE] - 0.5
    return places


@kernel
def _ratios(
    above: Array,
    below: Array,
    least: float,
    first: int,
    places: Array,
    lines: Array,
    parts: Array,
    where: Array,
    out: Array,
) -> None:
    """Where asked: sample two arrays of bins bilinearly, and put their ratio in `out` if `below` is over the `least`.

    A pixel lies at its row plus its column's entry of `lines`, and that of `parts` of the way to the next line.
    """
    for y in range(places.shape[0]):
        for x in range(places.shape[1]):
            if not where[y, x]:
                continue
            whole = np.floor(places[y, x])
            right = places[y, x] - whole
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
    places: Array,
    lines: Array,
    parts: Array,
    wanted: Array,
) -> Array:
    """Each pixel's mask, from the nearer of its two lines that has a node there. Those start `offset` before the pixels.

    The bins that any masked pixel samples are marked as `wanted`.
    """
    mask = np.zeros(places.shape, np.uint8)
    for y in range(places.shape[0]):
        for x in range(places.shape[1]):
            j = y + lines[x]
            nearer = j + (parts[x] > 0.5)
            if np.isnan(nodes[nearer, offset + x]):
                nearer = 2 * j + 1 - nearer
            if flags[nearer, offset + x] and not np.isnan(places[y, x]):
                mask[y, x] = flags[nearer, offset + x]
                k = int(np.floor(places[y, x])) - first
                wanted[j, k] = wanted[j, k + 1] = wanted[j + 1, k] = wanted[j + 1, k + 1] = True
    return mask


class MapView(TerrainView):
    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box)
        beam = terrain.beam
        swath = terrain.swath
        self._turned = turned = beam.turned_box(box)

        # Line j passes through the pixel (0, j), so all the pixels of a column lie alike between two lines.
        drifts = -beam.slope * np.arange(turned.col, turned.col + turned.width)
        whole = np.floor(drifts).astype(int)
        intercepts = turned.row + np.arange(whole.min(), whole.max() + turned.height + 1, dtype=float)
        lines = Lines(beam, swath, self.heights, self.held, intercepts)
        own = np.ascontiguousarray(self.heights[turned.within(self.held)])
        tables = (swath.angles, swath.angle_scale, swath.bins, swath.bin_scale)
        places = _places(own, *distances_of(beam, turned), *tables)
        has_height = ~np.isnan(own)
        first = last = 0
        if has_height.any():
            first = math.floor(np.fmin.reduce(places, axis=None))
            last = math.floor(np.fmax.reduce(places, axis=None))
        bins = lines.binned(first, last + 2 - first)
        self._sampling = (first, places, whole - whole.min(), drifts - whole)

        area = np.full(turned.shape, np.nan, np.float32)
        _ratios(bins.area, bins.cover, LEAST_COVER, *self._sampling, has_height, area)
        wanted = np.zeros(bins.area.shape, bool)
        mask = _masks(lines.flags, lines.places, turned.col - self.held.col, *self._sampling, wanted)
        self._is_mixed = mask > 0
        self._from_own_slope(has_height & np.isnan(area), area, mask)
        self.area = beam.turned_back(area)
        self.mask = beam.turned_back(mask)
        self._bin_shape = wanted.shape
        self.take_shares(lines.shares(first, wanted & (bins.area > 0)), wanted.size, also=turned)

    def _from_own_slope(self, where: Array, area: Array, mask: Array) -> None:
        """For the few pixels that no line comes near, as in a DEM's corners: the closed form of one facet."""
        if not where.any():
            return
        swath = self.terrain.swath
        rows, cols = np.nonzero(where)
        row_u, col_u = distances_of(self.terrain.beam, self._turned)
        tan = np.tan(swath.incidence(row_u[rows] + col_u[cols]))
        rises = self.slopes(self._turned)[0][where].astype(float)
        with np.errstate(divide="ignore"):
            cotangent = np.maximum(1 + rises * tan, 0) / np.abs(tan - rises)
        sine = tan / np.sqrt(1 + tan**2)
        area[where] = np.minimum(cotangent * sine / math.cos(swath.middle), _MOST_AREA)
        mask[where] = SHADOW * (rises * tan < -1) + LAYOVER * (rises > tan)

    def carried(self, values: Array, missing: float) -> Array:
        return values[self.box.within(self.ground_box)]

    def mixed(self, values: Array) -> Array:
        own = self.carried(values, np.nan)
        if not len(self.bins):
            return own
        beam = self.terrain.beam
        sums, weights = (each.reshape(self._bin_shape) for each in self.summed(values))
        means = beam.turned(own.copy())
        _ratios(sums, weights, 0.0, *self._sampling, self._is_mixed, means)
        return beam.turned_back(means)

    def moved(self, targets: Array) -> Array:
        targets = inside_box(targets, self.box)
        return targets[self.mask[pixels_of(targets, self.box)] & SHADOW == 0]
