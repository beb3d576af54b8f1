"""Segmentation of an image into classes of clearly different brightness or roughness.

The mean log intensity of small cells is smoothed, and each mode of its histogram becomes a class. Each class is then
split in two wherever one stationary texture cannot explain it. A class with little texture then gives up, one by one,
the pixels that clearly belong to another.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal, stats

from specklesim.base.blocks import Array, Box, in_threads
from specklesim.fitting.class_splits import SPLITS, nearest_level, smoothed

#: Cells are at least this wide, which tames one-look speckle; and at most so many cover a side, which bounds memory.
_LEAST_CELL = 4
_MAX_CELLS = 1024
_BLOCK_SIDE = 512
#: The smoothing widths that are tried, in cells. The finest that shows the most modes is taken.
_WIDTHS = (1.5, 3, 6, 12)
_BINS = 256
#: The histogram is smoothed by a rule of Silverman's kind: this factor, the spread, and the count to the −1/5.
#: It is never by less than the least, in logs, which is a fifth of a dB.
_BLUR_FACTOR = 0.6
_LEAST_BLUR = 0.05
#: A mode stands this share of its height above the valley that separates it from a higher one.
_PROMINENCE = 0.6
#: A class holds at least this share of the image, and so many independent values.
_LEAST_SHARE = 0.03
_LEAST_VALUES = 8
#: However coarse the cells, no wider rim than this many pixels is left out of a region's measurement.
_MAX_MARGIN = 16
#: A class gives up pixels only to one that lies so many deviations of its own cells away. The border may move by so many
#: cells, as smoothing cuts that much off a sharp corner.
_CLEAR_GAP = 5
_BORDER_CELLS = 4
#: A class is textured if its cells scatter so many times as widely as the steps between neighbours imply. Speckle alone
#: gives 1 to 1.13, a real sea up to 1.17, and real land from 1.3.
_TEXTURED = 1.2
#: Pixels are then smoothed over this share of a cell, which tames speckle and keeps a line of two pixels.
_BORDER_WIDTH = 0.25
#: A sliver of one class within another has so many cells, which is more than a point has, and fills this share of each.
_SLIVER_CELLS = 3
_SLIVER_SHARE = 0.3


def _cell_logs(read: Callable[[Box], Array], image: Box, cell: int) -> Array:
    """Return the mean log intensity of each cell, or NaN."""
    out = np.empty([math.ceil(side / cell) for side in image.shape], np.float32)

    def reduced(box: Box) -> tuple[Box, Array]:
        logs = np.pad(np.log(read(box)), [(0, -side % cell) for side in box.shape], constant_values=np.nan)
        cells = logs.reshape(len(logs) // cell, cell, -1, cell)
        with np.errstate(invalid="ignore"):
            return box, np.nansum(cells, axis=(1, 3)) / np.isfinite(cells).sum(axis=(1, 3))

    side = cell * max(_BLOCK_SIDE // cell, 1)  # whole cells
    for box, means in in_threads(reduced, image.blocks(side, side), None):
        cells_box = Box.of_shape(means.shape).moved(box.col // cell, box.row // cell)
        out[cells_box.within(Box.of_shape(out.shape))] = means
    return out


def _levels(logs: Array, width: float) -> list[float]:
    """Return the modes of the smoothed image's histogram that deep valleys separate.

    One texture, however rough, has one.
    """
    values = smoothed(logs, width)[np.isfinite(logs)]
    independent = values.size / (4 * np.pi * width**2)
    counts, edges = np.histogram(values, _BINS, (values.min() - 1, values.max() + 1))
    blur = max(_BLUR_FACTOR * min(values.std(), 1) * independent**-0.2, _LEAST_BLUR)
    density = ndimage.gaussian_filter1d(counts / values.size, blur / (edges[1] - edges[0]))
    peaks, found = signal.find_peaks(density, prominence=0)
    peaks = peaks[found["prominences"] > _PROMINENCE * density[peaks]]
    valleys = [left + int(density[left:right].argmin()) for left, right in pairwise(peaks)]
    shares = [density[start:stop].sum() for start, stop in pairwise([0, *valleys, len(density)])]
    least = max(_LEAST_SHARE, _LEAST_VALUES / independent)
    return [float(edges[peak]) for peak, share in zip(peaks, shares, strict=False) if share > least]


def _classes(logs: Array, levels: list[float], width: float) -> Array:
    """Return each cell's class, from 1 for the darkest."""
    known = np.isfinite(logs)
    classes = np.zeros(logs.shape, int)
    if len(levels) > 1:
        classes = nearest_level(logs, levels, width)
    for split in SPLITS:
        classes *= 2  # which leaves a number free for each one's second part
        for label in np.unique(classes[known]):
            inside = classes == label
            second = split(np.where(inside, logs, np.nan))
            if second is not None:
                classes[inside & second] += 1
    labels = np.unique(classes[known])
    by_brightness = labels[np.argsort(ndimage.mean(logs[known], classes[known], labels))]
    ranks = np.zeros(classes.max() + 1, np.uint8)
    ranks[by_brightness] = np.arange(1, len(labels) + 1)
    return ranks[classes]


def _clear_gap(logs: Array) -> float:
    """Return how far from a class's level another must lie to take pixels from it. `logs` are NaN outside the class.

    A textured class keeps all its pixels, as its darkest and brightest patches are its own.
    """
    steps = np.concatenate([np.diff(logs, axis=axis).ravel() for axis in (0, 1)]) / math.sqrt(2)
    if not np.isfinite(steps).any():
        return math.inf
    deviation, local_deviation = (
        stats.median_abs_deviation(values[np.isfinite(values)], scale="normal") for values in (logs, steps)
    )
    if deviation > _TEXTURED * local_deviation:
        return math.inf
    return _CLEAR_GAP * deviation


class _BorderRefiner:
    """Refinement of borders from cells to pixels.

    Cells leave bright pixels in a dark class along its border, where they would pass for targets and raise its mean.
    """

    def __init__(self, logs: Array, classes: Array, cell: int) -> None:
        self._width = _BORDER_WIDTH * cell
        #: How many pixels away the image can matter to a label. SciPy cuts a Gaussian off at four widths.
        self.reach = math.ceil(4 * self._width) + 1
        self._levels = np.zeros(classes.max() + 1)
        clear_gaps = np.full(len(self._levels), np.inf)
        labels = np.unique(classes[np.isfinite(logs)]).tolist()
        for label in labels:
            own = np.where(classes == label, logs, np.nan)
            self._levels[label] = np.nanmedian(own)
            clear_gaps[label] = _clear_gap(own)
        gaps = np.abs(self._levels[:, None] - self._levels)
        #: For each class, the cells of other classes whose pixels it may take.
        self._claims: dict[int, Array] = {}
        for label in labels:
            foreign = (gaps[label] > clear_gaps)[classes]
            # A sliver is lost in smoothing, but its own cells look unlike the class about them.
            is_between = np.abs(logs - self._levels[label]) < (1 - _SLIVER_SHARE) * gaps[label][classes]
            pieces, _ = ndimage.label(foreign & is_between, np.ones((3, 3)))
            slivers = (pieces > 0) & (np.bincount(pieces.ravel()) >= _SLIVER_CELLS)[pieces]
            near = ndimage.maximum_filter(slivers | (classes == label), 2 * _BORDER_CELLS + 1)
            self._claims[label] = foreign & near

    def refined(self, labels: Array, intensity: Array, cells: tuple[Array, ...]) -> Array:
        """Give each pixel the class that it is nearest on average. `cells` index the cell of each."""
        claims = {label: claim[cells] for label, claim in self._claims.items()}
        if not any(claim.any() for claim in claims.values()):
            return labels
        logs = np.log(intensity)
        misses = {label: smoothed(np.abs(logs - self._levels[label]), self._width) for label in claims}
        least = np.select([labels == label for label in misses], list(misses.values()))
        for label, claim in claims.items():
            is_nearer = claim & (misses[label] < least)
            labels = np.where(is_nearer, np.uint8(label), labels)
            least = np.where(is_nearer, misses[label], least)
        return labels


def segment(read: Callable[[Box], Array], image: Box) -> tuple[Callable[[Box], Array], int]:
    """Segment an image, and return the function that reads a box's labels, and their precision in pixels.

    Labels count from 1 for the darkest class, and 0 is nodata.
    """
    cell = max(_LEAST_CELL, math.ceil(max(image.shape) / _MAX_CELLS))
    logs = _cell_logs(read, image, cell)
    if np.isnan(logs).all():
        return lambda box: np.zeros(box.shape, np.uint8), 0
    levels = {width: _levels(logs, width) for width in _WIDTHS}
    width = max(_WIDTHS, key=lambda each: len(levels[each]))
    classes = _classes(logs, levels[width], width)
    borders = _BorderRefiner(logs, classes, cell)

    def labels(box: Box) -> Array:
        outer = box.grow(borders.reach, borders.reach).clip(image)
        rows = np.arange(outer.row, outer.row + outer.height) // cell
        cols = np.arange(outer.col, outer.col + outer.width) // cell
        cells = np.ix_(rows, cols)
        intensity = read(outer)
        found = borders.refined(classes[cells], intensity, cells)
        return np.where(np.isfinite(intensity), found, 0)[box.within(outer)]

    return labels, min(round(cell * width), _MAX_MARGIN)
