"""Bringing an image from the radar's pixels to the grid's, as geocoding does.

A pixel of the grid is interpolated bilinearly at its own range and line. One that is larger than the radar's takes the
mean of several such samples, which amounts to weighting the radar's pixels by the area that it covers. The samples
follow the relief: on a slope that faces the radar they fall close together, so the speckle there runs in streaks.

An image may be geocoded on square *cells* first, of which each pixel takes the nearest. The pixels of one cell then have
its samples, and so the same value.
"""

import math
from collections.abc import Callable

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import prefetch
from specklesim.ground.terrain.over_relief import ReliefGeometry, pixels_across
from specklesim.ground.terrain.slopes import gradient

#: A row of pixels crosses many lines, which the processor does not foresee. So it is told to fetch those so far ahead.
_LINES_AHEAD = 4


def sample_offsets(width: float) -> Array:
    """Return the places of the samples across a pixel that is `width` of the radar's wide, as shares of it from its centre.

    Together with the interpolation, they spread as far as the pixel's own area does.
    """
    count = pixels_across(width)
    if count == 1:
        return np.zeros(1)
    step = math.sqrt((width**2 - 1) / (count**2 - 1))
    return (np.arange(count) - (count - 1) / 2) * step / width


@kernel
def _spread_samples(centres: Array, x_offsets: Array, y_offsets: Array) -> Array:
    """Return a coordinate at each sample of each pixel, from that of the pixels' `centres`, which have a rim around them."""
    rows, cols = centres.shape
    samples = np.empty((rows - 2, cols - 2, len(x_offsets) * len(y_offsets)))
    for y in range(1, rows - 1):
        for x in range(1, cols - 1):
            here = centres[y, x]
            along_x, along_y = gradient(centres, x, y)
            # Even at a cliff, no sample lies past the neighbours. A comparison with NaN is false.
            low = high = here
            for neighbour in (centres[y, x - 1], centres[y, x + 1], centres[y - 1, x], centres[y + 1, x]):
                low = neighbour if neighbour < low else low
                high = neighbour if neighbour > high else high
            for j in range(len(y_offsets)):
                for i in range(len(x_offsets)):
                    sample = here + along_x * x_offsets[i] + along_y * y_offsets[j]
                    samples[y - 1, x - 1, j * len(x_offsets) + i] = min(max(sample, low), high)
    return samples


@kernel
def _extents(bins: Array, lines: Array, where: Array) -> tuple[float, float, float, float]:
    """Return the least and the most bin and line of the samples of the pixels `where` asked."""
    first_bin = first_line = np.inf
    last_bin = last_line = -np.inf
    for y in range(where.shape[0]):
        for x in range(where.shape[1]):
            if where[y, x]:
                for sample in range(bins.shape[2]):
                    first_bin = min(first_bin, bins[y, x, sample])
                    last_bin = max(last_bin, bins[y, x, sample])
                    first_line = min(first_line, lines[y, x, sample])
                    last_line = max(last_line, lines[y, x, sample])
    return first_bin, last_bin, first_line, last_line


@inlined
def cell_at(range_bin: float, line: float, col: int, row: int) -> tuple[np.uint64, np.uint64, float, float]:
    """Return the pixel before a position, in an image that starts at (col, row), and the shares of the way to the next."""
    whole_bin = np.floor(range_bin)
    whole_line = np.floor(line)
    return (
        np.uint64(int(whole_bin) - col),
        np.uint64(int(whole_line) - row),
        range_bin - whole_bin,
        line - whole_line,
    )


@inlined
def bilinear(image: Array, k: np.uint64, j: np.uint64, right: float, down: float) -> float:
    """Interpolate an image at so many shares of a pixel to the right of the column k, and down from the row j."""
    next_k = k + np.uint64(1)
    next_j = j + np.uint64(1)
    upper = (1 - down) * (1 - right) * image[j, k] + (1 - down) * right * image[j, next_k]
    return upper + down * (1 - right) * image[next_j, k] + down * right * image[next_j, next_k]


@kernel
def _sample_means(
    images: Array, col: int, row: int, bins: Array, lines: Array, where: Array, out: Array
) -> None:
    """Put the mean of each pixel's samples of each of the `images`, which start at (col, row), in `out` `where` asked."""
    count = bins.shape[2]
    for image in range(len(images)):
        own = images[image]
        for y in range(where.shape[0]):
            for x in range(where.shape[1]):
                if where[y, x]:
                    total = 0.0
                    for sample in range(count):
                        k, j, right, down = cell_at(bins[y, x, sample], lines[y, x, sample], col, row)
                        total += bilinear(own, k, j, right, down)
                    out[image, y, x] = total * (1 / count)


@kernel
def _sample_ratios(
    above: Array,
    below: Array,
    least: float,
    col: int,
    row: int,
    bins: Array,
    lines: Array,
    where: Array,
    out: Array,
) -> None:
    """Sample two images that start at (col, row) `where` asked, and put their ratio in `out` if `below` is over the `least`."""
    count = bins.shape[2]
    for y in range(where.shape[0]):
        for x in range(where.shape[1]):
            if where[y, x]:
                top = bottom = 0.0
                for sample in range(count):
                    k, j, right, down = cell_at(bins[y, x, sample], lines[y, x, sample], col, row)
                    ahead = (np.int64(j) + _LINES_AHEAD) * above.shape[1] + np.int64(k)
                    prefetch(above, ahead)
                    prefetch(below, ahead)
                    top += bilinear(above, k, j, right, down)
                    bottom += bilinear(below, k, j, right, down)
                if bottom > least * count:
                    out[y, x] = top / bottom


@kernel
def _mark_sampled(col: int, row: int, bins: Array, lines: Array, where: Array, marks: Array) -> None:
    """Mark the pixels of an image that starts at (col, row), which the pixels `where` asked are interpolated from."""
    one = np.uint64(1)
    for y in range(where.shape[0]):
        for x in range(where.shape[1]):
            if where[y, x]:
                for sample in range(bins.shape[2]):
                    k, j, _, _ = cell_at(bins[y, x, sample], lines[y, x, sample], col, row)
                    marks[j, k] = marks[j, k + one] = marks[j + one, k] = marks[j + one, k + one] = True


def cell_rim(cell: float) -> int:
    """Return how many pixels past its own a pixel looks, to find the centre of a cell that is so many wide."""
    return 0 if cell == 1 else math.ceil(cell / 2) + 1


def _at_cell_centres(values: Array, axis: int, start: int, cell: float) -> Array:
    """Interpolate coordinates along one axis at the centre of each pixel's cell, and cut off their `cell_rim`.

    The first pixel within that rim is number `start`.
    """
    rim = cell_rim(cell)
    if not rim:
        return values
    pixels = start + np.arange(values.shape[axis] - 2 * rim)
    centres = (np.floor((pixels + 0.5) / cell) + 0.5) * cell - 0.5
    before = np.floor(centres).astype(int)
    shares = np.expand_dims(centres - before, [each for each in range(values.ndim) if each != axis])
    low, high, own = (values.take(each - start + rim, axis) for each in (before, before + 1, pixels))
    moved = low + shares * (high - low)
    return np.where(np.isnan(moved + own), own, moved)  # beside a void, a pixel keeps its own


class Resampler:
    """A resampler brings the radar's pixels to those of the `oriented` box, whose `heights` lie over the box `held`.

    Its arrays are oriented. `bins` and `lines` are those of the pixels' centres, and `is_seen` marks the pixels that the
    radar records. `source` is the box of bins and lines that they are interpolated from. `cells` are the sides in pixels
    of any cells, along x and y.
    """

    def __init__(
        self,
        geometry: ReliefGeometry,
        offsets: tuple[Array, Array],
        heights: Array,
        held: Box,
        oriented: Box,
        cells: tuple[float, float] = (1, 1),
    ) -> None:
        def in_cells(values: Array) -> Array:
            across = _at_cell_centres(values, 1, oriented.col, cells[0])
            return np.ascontiguousarray(_at_cell_centres(across, 0, oriented.row, cells[1]))

        has_one_sample = len(offsets[0]) == len(offsets[1]) == 1
        with_rim = oriented.grow(*map(cell_rim, cells))
        outer = with_rim if has_one_sample else with_rim.grow(1, 1)
        centres = geometry.pixel_coordinates(np.ascontiguousarray(heights[outer.within(held)]), outer)
        if with_rim != oriented:  # a line is known even where there is no height
            centres[1][np.isnan(centres[0])] = np.nan
        self.bins, self.lines = (in_cells(each[with_rim.within(outer)]) for each in centres)
        self.is_seen = geometry.sees(self.bins, self.lines)
        if has_one_sample:
            self._samples = (self.bins.reshape(*oriented.shape, 1), self.lines.reshape(*oriented.shape, 1))
        else:
            bins, lines = (in_cells(_spread_samples(each, *offsets)) for each in centres)
            self._samples = (bins, lines)
        self.source = Box(0, 0, 2, 2)
        if self.is_seen.any():
            first_bin, last_bin, first_line, last_line = map(
                math.floor, _extents(*self._samples, self.is_seen)
            )
            self.source = Box(first_bin, first_line, last_bin + 2 - first_bin, last_line + 2 - first_line)

    def means(self, images: Array) -> Array:
        """Resample float32 `images` of (count, lines, bins), which lie over the `source`. Pixels that are not seen get NaN."""
        out = np.full((len(images), *self.is_seen.shape), np.nan, np.float32)
        _sample_means(images, self.source.col, self.source.row, *self._samples, self.is_seen, out)
        return out

    def put_ratios(
        self, above: Array, below: Array, least: float, box: Box, where: Array, out: Array
    ) -> None:
        """Resample two images over a `box` of bins `where` asked, and put their ratio in `out` if `below` is over the `least`."""
        _sample_ratios(above, below, least, box.col, box.row, *self._samples, where, out)

    def sampled(self, where: Array, box: Box) -> Array:
        """Return the mask of the bins in a `box` that the pixels `where` asked are interpolated from."""
        marks = np.zeros(box.shape, bool)
        _mark_sampled(box.col, box.row, *self._samples, where, marks)
        return marks

    def variance_share(
        self, along_range: Callable[[Array], Array], along_track: Callable[[Array], Array]
    ) -> float:
        """Return the share of the speckle's variance that the pixels keep, given its correlation along each axis."""
        bins, lines = (each.reshape(self.is_seen.size, -1) for each in self._samples)
        products = _pair_correlations(bins, along_range) * _pair_correlations(lines, along_track)
        return float(products.mean())


def _pair_correlations(samples: Array, correlation: Callable[[Array], Array]) -> Array:
    """Return the covariance of each pair of a pixel's samples, for values of variance 1 that are interpolated along one axis."""
    whole = np.floor(samples)
    sides = ((whole, 1 - (samples - whole)), (whole + 1, samples - whole))
    table = correlation(np.arange(np.ptp(whole, axis=1).max() + 2))
    total = np.zeros((*samples.shape, samples.shape[1]))
    for first, first_weight in sides:
        for second, second_weight in sides:
            lags = np.abs(first[:, :, None] - second[:, None]).astype(int)
            total += first_weight[:, :, None] * second_weight[:, None] * table[lags]
    return total
