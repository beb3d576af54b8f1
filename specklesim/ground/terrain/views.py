"""How one box of the image draws on the ground: on the map, or in radar geometry.

A view depends on the heights alone, so it serves every date and channel.
"""

from abc import ABC, abstractmethod

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.caching import computed_once
from specklesim.base.jit import kernel
from specklesim.ground.terrain.sighting import SPARE_PIXELS, Terrain
from specklesim.ground.terrain.slopes import slopes_over
from specklesim.ground.terrain.tracing import Shares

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
    """Its arrays lie over `box`, unless they say that they lie on the `ground_box` of the grid, which is what it shows.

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

    def slopes(self, turned: Box) -> tuple[Array, Array]:
        return slopes_over(self.terrain.beam, self.terrain.swath, self.heights, self.held, turned)

    def take_shares(self, shares: Shares, bin_count: int, also: Box | None = None) -> None:
        """Set `ground_box` to hold these shares' pixels, and the turned box `also`. Ground past the grid has no σ to share."""
        beam = self.terrain.beam
        known = beam.turned_box(self.terrain.grid.known)
        bins, x, y, weights = shares
        turned = also or Box(0, 0, 0, 0)
        if len(bins):
            shared = Box(int(x.min()), int(y.min()), int(np.ptp(x)) + 1, int(np.ptp(y)) + 1)
            if also:
                turned = also.joined(shared)
            else:  # targets may lie beside the pixels that are shown
                turned = shared.grow(SPARE_PIXELS, SPARE_PIXELS).clip(self.held.grow(-1, -1)).joined(shared)
        if not known.contains(turned):
            turned = turned.clip(known)
            inside = (
                (x >= turned.col)
                & (x < turned.col + turned.width)
                & (y >= turned.row)
                & (y < turned.row + turned.height)
            )
            bins, x, y, weights = (each[inside] for each in shares)
        self._shows_ground = bool(turned.area)
        self.ground_box = beam.grid_box(turned if turned.area else known._replace(width=1, height=1))
        rows, cols = beam.grid_pixels(x, y)
        self.pixels = (rows - self.ground_box.row) * self.ground_box.width + (cols - self.ground_box.col)
        self.bins = bins
        self.weights = weights
        self._bin_count = bin_count

    def summed(self, values: Array) -> tuple[Array, Array]:
        """For each bin: the weighted sum of those values on the ground that are not NaN, and the sum of their weights."""
        sums = np.zeros((2, self._bin_count))
        _add_shares(np.ravel(values), self.bins, self.pixels, self.weights, sums)
        return sums[0], sums[1]

    @computed_once
    def ground_cosines(self) -> Array:
        """Of the local incidence, on the ground."""
        if not self._shows_ground:
            return np.full(self.ground_box.shape, np.nan, np.float32)
        beam = self.terrain.beam
        return beam.turned_back(self.slopes(beam.turned_box(self.ground_box))[1])

    @abstractmethod
    def carried(self, values: Array, missing: float) -> Array:
        """From values on the ground, that of the one pixel of ground that each pixel stands for."""

    @abstractmethod
    def mixed(self, values: Array) -> Array:
        """From float32 values on the ground, their mean over all that returns to each pixel, weighted by its lit area."""

    @abstractmethod
    def moved(self, targets: Array) -> Array:
        """From the targets on the ground, those that are lit and appear in the box, at their places in the image."""
