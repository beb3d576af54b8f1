"""The views whose pixels are the radar's own: an image in radar geometry, and the source of a geocoded one."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from specklesim.base.blocks import HUGE, Array, Box, computed_once, pixel_centres
from specklesim.base.jit import kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.targets import in_order, inside_box
from specklesim.ground.terrain.ground_points import Layover, Stretches
from specklesim.ground.terrain.over_relief import SPARE_BINS
from specklesim.ground.terrain.plane_wave import PlaneWave
from specklesim.ground.terrain.resampling import Resampler
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.tracing import LAYOVER, SHADOW, Lines, RangeBins
from specklesim.ground.terrain.views import LEAST_COVER, SHADOW_FLOOR, TerrainView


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


class BinView(TerrainView):
    """In this view each pixel is one range bin of one line. Its σ is the sum of all that returns to it.

    Its label is that of the ground that gives it the most lit area. Its shares are those of the bins over `_wider`.
    """

    _wider: Box
    moves_targets = True

    def _keep_flags(self, lines: Lines) -> None:
        """Keep the nodes' masks for `moved`: those of the middle one of the lines that make each row."""
        self._node_flags = lines.flags[lines.per_row // 2 :: lines.per_row]

    def _keep_lines(self, lines: Lines, bins: RangeBins, wanted: Array) -> None:
        """Keep what `_stretches` needs, for the bins that are `wanted`."""
        self._traced = (lines, bins.first, wanted)
        self._folded = bins.folded

    @computed_once
    def _stretches(self) -> Stretches:
        return Stretches(*self._traced)

    def find_points(self) -> GroundPoints:
        x, y = map(self._own, self._stretches.centroids(self._folded))
        has_none = self._is_outside | np.isnan(x)
        points = self.points_at(np.where(has_none, self.held.col, x), np.where(has_none, self.held.row, y))
        points.heights[has_none] = np.nan
        return points

    def layover(self) -> Layover:
        rows, cols = np.nonzero(self._own(self._folded) & ~self._is_outside)
        bins = rows * self._wider.width + cols + self.box.col - self._wider.col
        return self._stretches.layover(rows * self.box.width + cols, bins, self._wider.area)

    def _own(self, of_bins: Array) -> Array:
        return of_bins.reshape(self._wider.shape)[self.box.within(self._wider)]

    @computed_once
    def _origins(self) -> Array:
        """Return the pixel of the ground that each bin stands for, or −1."""
        return np.ascontiguousarray(
            self._own(_strongest(self.bins, self.pixels, self.weights, self._wider.area))
        )

    @computed_once
    def _is_outside(self) -> Array:
        return self._origins < 0

    def radar_coordinates(self) -> tuple[Array, Array]:
        return pixel_centres(self.box)

    def sample_nearest(self, values: Array, missing: float) -> Array:
        nearest = np.take(values, self._origins, mode="clip")
        nearest[self._is_outside] = missing
        return nearest

    def area_weighted_mean(self, values: Array) -> Array:
        sums, weights = map(self._own, self.summed(values))
        return np.divide(sums, weights, out=np.full(self.box.shape, np.nan, np.float32), where=weights > 0)

    def _heights_at(self, x: Array, y: Array) -> Array:
        """Interpolate the heights bilinearly at oriented points. Beside a void, the nearest pixel's is taken."""
        left = np.floor(x)
        top = np.floor(y)
        cols = np.clip(left.astype(int) - self.held.col + [[0], [1], [0], [1]], 0, self.held.width - 1)
        rows = np.clip(top.astype(int) - self.held.row + [[0], [0], [1], [1]], 0, self.held.height - 1)
        right = x - left
        down = y - top
        weights = np.array([(1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down])
        corners = self.heights[rows, cols]
        heights = sum(weights * corners)
        return np.where(np.isnan(heights), corners[weights.argmax(axis=0), np.arange(len(x))], heights)

    def moved(self, targets: Array) -> Array:
        geometry = self.terrain.geometry
        x, y = geometry.beam.oriented_points(targets["x"], targets["y"])
        moved = targets.copy()
        moved["x"], moved["y"] = geometry.radar_coordinates(
            targets["x"], targets["y"], self._heights_at(x, y)
        )
        lines = np.floor(np.nan_to_num(moved["y"])).astype(int) - self.box.row
        lines = np.clip(lines, 0, self.box.height - 1)
        nodes = np.clip(np.floor(x + 0.5).astype(int) - self.held.col, 0, self.held.width - 1)
        is_lit = self._node_flags[lines, nodes] & SHADOW == 0
        return in_order([inside_box(moved[is_lit], self.box)])


class RadarView(BinView):
    """This is an image in slant or ground range."""

    def __init__(self, terrain: Terrain, box: Box) -> None:
        super().__init__(terrain, box, *terrain.heights_for(box))
        # A few more bins bring in the ground of every target that may appear in the box.
        self._wider = box.grow(SPARE_BINS, 0)
        traced = terrain.radar_box(self._wider)
        lines = terrain.geometry.trace(self.heights, self.held, traced.row, traced.height)
        self._keep_flags(lines)
        self._node_bins = lines.range_bins
        bins = lines.binned(traced.col, traced.width)
        wanted = np.ones(traced.shape, bool)
        self._keep_lines(lines, bins, wanted)
        self.take_shares(lines.shares(bins.first, wanted), traced.area)
        cover = self._own(bins.cover)
        self._is_outside = (self._origins < 0) | (cover <= LEAST_COVER)
        area = self._own(bins.area) / np.maximum(cover, LEAST_COVER)
        self.area = np.where(self._is_outside, np.nan, area).astype(np.float32)
        self.mask = np.uint8(SHADOW) * (area < SHADOW_FLOOR) + np.uint8(LAYOVER) * self._own(bins.folded)
        self.mask[self._is_outside] = 0

    def moved(self, targets: Array) -> Array:
        """Move targets to the image.

        Under a plane wave each has the height of the nearest node on the line over it, as stored scenes depend on.
        """
        geometry = self.terrain.geometry
        if not isinstance(geometry, PlaneWave):
            return super().moved(targets)
        beam = geometry.beam
        x, y = beam.oriented_points(targets["x"], targets["y"])
        u, _ = beam.on_ground(x, y)
        level = np.full(len(u), np.mean(self.terrain.heights.under_grid))
        moved = targets.copy()
        _, moved["y"] = geometry.radar_coordinates(targets["x"], targets["y"], level)
        lines = np.floor(moved["y"]).astype(int) - self.box.row
        is_here = (lines >= 0) & (lines < self.box.height)
        lines = np.where(is_here, lines, 0)
        whole_x = np.floor(x + 0.5).astype(int)
        nodes = np.clip(whole_x - self.held.col, 0, self.held.width - 1)
        intercepts = geometry.intercepts_of(lines + self.box.row + geometry.image.row)
        node_u, _ = beam.on_ground(whole_x, intercepts + beam.slope * whole_x)
        further = geometry.swath.range_bins(u, level) - geometry.swath.range_bins(node_u, level)
        further = np.clip(further, 1 - SPARE_BINS, SPARE_BINS - 1)
        moved["x"] = self._node_bins[lines, nodes] + further - geometry.image.col
        is_lit = self._node_flags[lines, nodes] & SHADOW == 0
        return in_order([inside_box(moved[is_here & is_lit], self.box)])


def _near_marks(marks: Array, cols: int, rows: int) -> Array:
    """Return a mask that holds every pixel within so many columns and rows of a mark, as one run in each row."""
    width = marks.shape[1]
    has_marks = marks.any(axis=1)
    starts = np.where(has_marks, marks.argmax(axis=1), width + cols)
    stops = np.where(has_marks, width - marks[:, ::-1].argmax(axis=1), -cols)
    starts, stops = (
        sliding_window_view(np.pad(each, rows, "edge"), 2 * rows + 1) for each in (starts, stops)
    )
    at = np.arange(width)
    return (at >= starts.min(axis=1)[:, None] - cols) & (at < stops.max(axis=1)[:, None] + cols)


@kernel
def _floored_area(area: Array, cover: Array) -> Array:
    """Return the `area` of flat bins over their `cover`, as float32. Shadow gets its floor, and a bin with no ground 0."""
    floored = np.empty(len(area), np.float32)
    for k in range(len(area)):
        floored[k] = max(area[k] / max(cover[k], LEAST_COVER), SHADOW_FLOOR) * (cover[k] > 0)
    return floored


@kernel
def _scaled_means(sums: Array, weights: Array, area: Array) -> Array:
    """Return each bin's weighted mean times its `area` as float32, or 0 if it has no weight. All arrays are flat."""
    sigma = np.empty(len(area), np.float32)
    for k in range(len(area)):
        sigma[k] = min(sums[k] / weights[k] * area[k], HUGE) if weights[k] > 0 else 0
    return sigma


class FootprintView(BinView):
    """These are the radar's pixels from which a map's view is geocoded, with the sensor's reach around them.

    The `lines` and their `bins` lie over the box `traced`. The map is turned against that box, so its corners matter to no
    pixel, and are left dark. `area` is 0 where there is no ground.
    """

    def __init__(
        self, on_map: TerrainView, resampler: Resampler, traced: Box, lines: Lines, bins: RangeBins
    ) -> None:
        terrain = on_map.terrain
        image = terrain.geometry.image
        super().__init__(terrain, traced.moved(-image.col, -image.row), on_map.heights, on_map.held)
        self._wider = self.box
        self._keep_flags(lines)
        wanted = _near_marks(resampler.sampled(resampler.is_seen, traced), *terrain.reach)
        if terrain.is_interferometric:
            self._keep_lines(lines, bins, wanted)
        self.take_shares(lines.shares(traced.col, wanted), traced.area, terrain.beam.oriented_box(on_map.box))
        self.area = _floored_area(bins.area.ravel(), bins.cover.ravel()).reshape(traced.shape)

    def sigma(self, values: Array) -> Array:
        """Return each bin's σ from that of the ground, with 0 where no ground with data returns to it."""
        return _scaled_means(*self.summed(values), self.area.ravel()).reshape(self.box.shape)
