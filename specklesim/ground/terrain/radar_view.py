"""The terrain in slant or ground range: each pixel is one range bin of one line.

Its σ is the sum of all that returns to it, and its label is that of the ground that gives it the most lit area.
"""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import kernel
from specklesim.ground.targets import in_order, inside_box
from specklesim.ground.terrain.sighting import SPARE_BINS, Terrain
from specklesim.ground.terrain.tracing import LAYOVER, SHADOW, Lines
from specklesim.ground.terrain.views import LEAST_COVER, SHADOW_FLOOR, TerrainView


@kernel
def _strongest(bins: Array, pixels: Array, weights: Array, count: int) -> Array:
    """For each of `count` bins, the pixel whose shares of it weigh most, or −1. A pixel's shares of a bin follow each other."""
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
    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box)
        intercepts = terrain.intercepts_of(np.arange(box.row, box.row + box.height))
        lines = Lines(terrain.beam, terrain.swath, self.heights, self.held, intercepts)
        self._intercepts = intercepts
        self._node_places = lines.places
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

    def carried(self, values: Array, missing: float) -> Array:
        carried = np.take(values, self._origins, mode="clip")
        carried[self._is_outside] = missing
        return carried

    def mixed(self, values: Array) -> Array:
        sums, weights = map(self._own, self.summed(values))
        return np.divide(sums, weights, out=np.full(self.box.shape, np.nan, np.float32), where=weights > 0)

    def moved(self, targets: Array) -> Array:
        """A target has the height of the nearest node on the line that passes over it."""
        terrain = self.terrain
        beam = terrain.beam
        x, y = beam.turned_points(targets["x"], targets["y"])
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
        further = terrain.swath.places(u, level) - terrain.swath.places(node_u, level)
        further = np.clip(further, 1 - SPARE_BINS, SPARE_BINS - 1)
        moved["x"] = self._node_places[lines, nodes] + further - terrain.first_bin
        is_lit = self._node_flags[lines, nodes] & SHADOW == 0
        return in_order([inside_box(moved[is_here & is_lit], self.box)])
