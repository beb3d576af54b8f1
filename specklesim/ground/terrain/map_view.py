"""The view of an image that lies on the grid: the radar's pixels, sampled at each pixel's own range and line."""

import math

import numpy as np

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.base.jit import kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.targets import inside_box, pixels_of
from specklesim.ground.terrain.ground_points import Layover, Stretches
from specklesim.ground.terrain.radar_views import FootprintView
from specklesim.ground.terrain.resampling import Resampler
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.tracing import LAYOVER, SHADOW
from specklesim.ground.terrain.views import LEAST_COVER, TerrainView

#: One facet's area has no bound as it turns to face the radar, where a bin's has. This is about the most that one holds.
_MOST_AREA = 30


@kernel
def _fill_mask(
    flags: Array,
    nodes: Array,
    offset: int,
    first: int,
    per_row: int,
    lines: Array,
    is_seen: Array,
    mask: Array,
) -> None:
    """Fill in the `mask`, which starts as zeros, from the nearer of each pixel's two traced lines that has a node there.

    Those start `offset` before the pixels, and at the line `first`, of which each is traced `per_row` times.
    """
    for y in range(lines.shape[0]):
        for x in range(lines.shape[1]):
            if not is_seen[y, x]:
                continue
            traced = lines[y, x] * per_row + (per_row - 1) / 2
            before = np.floor(traced)
            j = int(before) - first * per_row
            if not flags[j, offset + x] | flags[j + 1, offset + x]:  # as for most pixels
                continue
            nearer = j + (traced - before > 0.5)
            if np.isnan(nodes[nearer, offset + x]):
                nearer = 2 * j + 1 - nearer
            mask[y, x] = flags[nearer, offset + x]


class MapView(TerrainView):
    """This view lies on the grid: each pixel samples the radar's pixels at its own range and line, by its `resampler`.

    A pixel that is neither in layover nor in shadow keeps its own ground's σ, times the area found there. So flat ground
    keeps its texture and its edges to the bit. Any other pixel shows the mean of all the ground at its range.

    A geocoded image's speckle is formed on the `radar` view.
    """

    radar: FootprintView

    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box, *terrain.heights_for(box))
        beam = terrain.beam
        self._oriented = oriented = beam.oriented_box(box)
        self.resampler = resampler = Resampler(
            terrain.geometry, terrain.offsets, self.heights, self.held, oriented, terrain.cells
        )
        self._traced = traced = resampler.source.grow(*terrain.reach)
        lines = terrain.geometry.trace(self.heights, self.held, traced.row, traced.height)
        bins = lines.binned(traced.col, traced.width)

        area = np.full(oriented.shape, np.nan, np.float32)
        resampler.put_ratios(bins.area, bins.cover, LEAST_COVER, traced, resampler.is_seen, area)
        nodes = (lines.flags, lines.range_bins, oriented.col - self.held.col, traced.row, lines.per_row)
        mask = np.zeros(oriented.shape, np.uint8)
        _fill_mask(*nodes, resampler.lines, resampler.is_seen, mask)
        self._is_mixed = mask > 0
        if terrain.is_interferometric:
            self._lines = lines
        self._from_own_slope(resampler.is_seen & np.isnan(area), area, mask)
        self.area = beam.to_grid_orientation(area)
        self.mask = beam.to_grid_orientation(mask)
        if terrain.settings.is_geocoded:
            self.radar = FootprintView(self, resampler, traced, lines, bins)
            oriented = beam.oriented_box(self.radar.ground_box)
        wanted = resampler.sampled(self._is_mixed, traced) & (bins.area > 0)
        self.take_shares(lines.shares(traced.col, wanted), traced.area, also=oriented)

    def _from_own_slope(self, where: Array, area: Array, mask: Array) -> None:
        """Use the closed form of one facet for the few pixels that no line comes near, as in a DEM's corners."""
        if not where.any():
            return
        geometry = self.terrain.geometry
        y, x = np.nonzero(where)
        tan = np.tan(
            geometry.incidence(*geometry.beam.grid_points(self._oriented.col + x, self._oriented.row + y))
        )
        rises = self.slopes(self._oriented)[0][where].astype(float)
        with np.errstate(divide="ignore"):
            cotangent = np.maximum(1 + rises * tan, 0) / np.abs(tan - rises)
        sine = tan / np.sqrt(1 + tan**2)
        area[where] = np.minimum(cotangent * sine / math.cos(geometry.middle_incidence), _MOST_AREA)
        mask[where] = SHADOW * (rises * tan < -1) + LAYOVER * (rises > tan)

    def geocoded(self, images: Array) -> Array:
        """Bring float32 images of (count, lines, bins) to the box. They lie over the `radar` view, less the sensor's reach."""
        return self.terrain.beam.to_grid_orientation(self.resampler.means(images))

    def radar_coordinates(self) -> tuple[Array, Array]:
        image = self.terrain.geometry.image
        bins = np.nan_to_num(self.resampler.bins) + (0.5 - image.col)
        lines = np.nan_to_num(self.resampler.lines) + (0.5 - image.row)
        return self.terrain.beam.to_grid_orientation(bins), self.terrain.beam.to_grid_orientation(lines)

    def find_points(self) -> GroundPoints:
        heights = self.terrain.beam.to_grid_orientation(self.heights[self._oriented.within(self.held)])
        return GroundPoints(*pixel_centres(self.box), heights)

    def layover(self) -> Layover:
        """Each pixel holds the stretches of the bin that lies nearest to it."""
        beam = self.terrain.beam
        traced = self._traced
        rows, cols = np.nonzero(self.mask & LAYOVER)
        x, y = beam.oriented_points(self.box.col + cols + 0.5, self.box.row + rows + 0.5)
        at = (y.astype(int) - self._oriented.row, x.astype(int) - self._oriented.col)
        bins = np.floor(self.resampler.bins[at] + 0.5).astype(int) - traced.col
        lines = np.floor(self.resampler.lines[at] + 0.5).astype(int) - traced.row
        wanted = np.zeros(traced.shape, bool)
        wanted[lines, bins] = True
        stretches = Stretches(self._lines, traced.col, wanted)
        return stretches.layover(rows * self.box.width + cols, lines * traced.width + bins, traced.area)

    def sample_nearest(self, values: Array, missing: float) -> Array:
        return values[self.box.within(self.ground_box)]

    def area_weighted_mean(self, values: Array) -> Array:
        own = self.sample_nearest(values, np.nan)
        if not len(self.bins):
            return own
        beam = self.terrain.beam
        sums, weights = (each.reshape(self._traced.shape) for each in self.summed(values))
        means = beam.oriented(own.copy())
        self.resampler.put_ratios(sums, weights, 0.0, self._traced, self._is_mixed, means)
        return beam.to_grid_orientation(means)

    def moved(self, targets: Array) -> Array:
        targets = inside_box(targets, self.box)
        return targets[self.mask[pixels_of(targets, self.box)] & SHADOW == 0]
