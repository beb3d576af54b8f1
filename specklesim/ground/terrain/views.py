"""The ground that each pixel of the image shows, on the map or in radar geometry.

A view depends on the heights alone, so it serves every date and channel.
"""

from abc import ABC, abstractmethod

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.base.jit import kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.terrain.ground_points import Layover, interpolated
from specklesim.ground.terrain.over_relief import SPARE_PIXELS
from specklesim.ground.terrain.scene_terrain import Terrain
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
    """A view relates the pixels of `box` to the ground that they show, which lies in the grid's `ground_box`.

    `area` is σ for ground whose σ would be 1 if it were flat, with NaN where there is no ground. `heights` lie over the
    oriented box `held`. Each share of a return is an entry of `bins`, of `pixels` in the ground's box, and of `weights`.
    """

    area: Array
    mask: Array
    ground_box: Box
    moves_targets = False

    def __init__(self, terrain: Terrain, box: Box, heights: Array, held: Box) -> None:
        self.terrain = terrain
        self.box = box
        self.heights = heights
        self.held = held

    def slopes(self, oriented: Box) -> tuple[Array, Array]:
        return self.terrain.geometry.slopes(self.heights, self.held, oriented)

    def take_shares(self, shares: Shares, bin_count: int, also: Box | None = None) -> None:
        """Set `ground_box` to hold these shares' pixels, and the oriented box `also`.

        Ground past the grid has no σ to share, unless the image is geocoded: there it goes on as it ends.
        """
        beam = self.terrain.beam
        known = beam.oriented_box(self.terrain.grid.known)
        bins, x, y, weights = shares
        oriented = also or Box(0, 0, 0, 0)
        if len(bins):
            left = int(x.min())
            top = int(y.min())
            shared = Box(left, top, int(x.max()) + 1 - left, int(y.max()) + 1 - top)
            # Targets may lie beside the pixels that are shown, and exact points are interpolated from there.
            if self.moves_targets or self.terrain.is_interferometric:
                shared = shared.grow(SPARE_PIXELS, SPARE_PIXELS).clip(self.held.grow(-1, -1)).joined(shared)
            oriented = also.joined(shared) if also else shared
        if not known.contains(oriented) and self.terrain.settings.is_geocoded:
            oriented = oriented.clip(known)
            x = np.clip(x, known.col, known.col + known.width - 1)
            y = np.clip(y, known.row, known.row + known.height - 1)
        elif not known.contains(oriented):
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

    def points_at(self, x: Array, y: Array) -> GroundPoints:
        """Return the ground at oriented points."""
        return GroundPoints(*self.terrain.beam.grid_points(x, y), interpolated(self.heights, self.held, x, y))

    @abstractmethod
    def find_points(self) -> GroundPoints:
        """Return the exact point of the ground that each pixel stands for."""

    @computed_once
    def points(self) -> GroundPoints:
        return self.find_points()

    @abstractmethod
    def layover(self) -> Layover:
        """Return the lit stretches of ground in the pixels that are in layover."""

    @abstractmethod
    def radar_coordinates(self) -> tuple[Array, Array]:
        """Return the fractional range bin and line of each pixel's centre, as arrays that broadcast to the box."""

    @abstractmethod
    def sample_nearest(self, values: Array, missing: float) -> Array:
        """Give each pixel the value of the one ground pixel that it stands for."""

    @abstractmethod
    def area_weighted_mean(self, values: Array) -> Array:
        """Give each pixel the mean of float32 ground values over all that returns to it, weighted by illuminated area."""

    @abstractmethod
    def moved(self, targets: Array) -> Array:
        """Return the ground's targets that are illuminated and appear in the box, at their positions in the image."""
