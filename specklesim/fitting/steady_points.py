"""Taking the steady points out of a despeckled estimate, so that a twin can have them as targets.

Left in its mean, a point would be speckled, and blurred a second time. As in radio astronomy's CLEAN, the brightest point
goes first, with its whole response, so that its side lobes are not taken for further points.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.fitting.parameters import FittedSpeckle

#: A point is brighter than speckle would make the ground around it in all but this share of pixels.
_BY_CHANCE = 1e-6
#: The filter must agree, having kept this share of that.
_KEPT = 0.5
#: That ground is this quantile of a ring about the point, so that a peak of speckle on a bright line is no point.
_RING_QUANTILE = 0.8
_RING_WIDTH = 2
#: However coarse the speckle, a point's main lobe reaches no further than this; and its side lobes are followed so far.
_MAX_RADIUS = 4
SIDE_LOBES = 24


@dataclass(frozen=True)
class SteadyPoint:
    """The pixel of its `peak`, its exact place, its peak `power`, and the level of the `ground` about it."""

    peak: Box
    x: float
    y: float
    power: float
    ground: float


class PointCleaner:
    """Its methods take arrays that lie over a `box` of the image, with NaN in their gaps."""

    def __init__(self, speckle: FittedSpeckle) -> None:
        self._axes = speckle.axes
        self._least_ratio = special.gammainccinv(speckle.looks, _BY_CHANCE) / speckle.looks
        # A response's main lobe reaches about one over its bandwidth.
        self._radius = min(max((round(1 / axis.bandwidth) for axis in self._axes), default=0), _MAX_RADIUS)
        self._reach = self._radius + _RING_WIDTH
        down, along = np.mgrid[-self._reach : self._reach + 1, -self._reach : self._reach + 1]
        in_ring = np.maximum(np.abs(down), np.abs(along)) > self._radius
        self._ring = (down[in_ring], along[in_ring])

    def _pattern(self, x: float, y: float, box: Box) -> Array:
        """The intensity of a target of power 1. With no response, the box must be its own pixel."""
        if not self._axes:
            return np.ones(box.shape)
        along = self._axes[0].impulse(box.col + 0.5 + np.arange(box.width) - x)
        down = self._axes[1].impulse(box.row + 0.5 + np.arange(box.height) - y)
        return np.abs(np.outer(down, along)) ** 2

    def _core(self, peak: Box, box: Box) -> Box:
        return peak.grow(self._radius, self._radius).clip(box)

    def remove(self, point: SteadyPoint, estimate: Array, box: Box) -> None:
        """Take a point off the estimate, in place, but never below the ground about it."""
        if self._axes:
            lit = point.peak.grow(SIDE_LOBES, SIDE_LOBES).clip(box)
            values = estimate[lit.within(box)]
            rest = values - point.power * self._pattern(point.x, point.y, lit)
            values[:] = np.maximum(rest, np.minimum(values, point.ground))
        values = estimate[self._core(point.peak, box).within(box)]
        values[:] = np.minimum(values, point.ground)

    def _peaks(self, image: Array, estimate: Array) -> list[tuple[int, int, float, float]]:
        """Those that speckle does not explain, the brightest first: the row, the column, the level that the
        estimate must keep there, and the ground's."""
        image = np.nan_to_num(image)
        estimate = np.nan_to_num(estimate)
        darkest = ndimage.minimum_filter(estimate, 2 * self._reach + 1)
        is_peak = (image == ndimage.maximum_filter(image, 3)) & (image > self._least_ratio * darkest)
        rows, cols = np.nonzero(is_peak)
        padded = np.pad(estimate, self._reach, mode="symmetric")
        rings = padded[
            rows[:, None] + self._reach + self._ring[0], cols[:, None] + self._reach + self._ring[1]
        ]
        grounds, around = np.quantile(rings, [0.5, _RING_QUANTILE], axis=1)
        levels = self._least_ratio * around
        brightness = image[rows, cols]
        chosen = np.flatnonzero((brightness > levels) & (grounds > 0))
        chosen = chosen[np.argsort(-brightness[chosen])]
        return list(zip(rows[chosen], cols[chosen], _KEPT * levels[chosen], grounds[chosen], strict=True))

    def find(self, image: Array, estimate: Array, box: Box) -> list[SteadyPoint]:
        left = estimate.astype(float)
        points = []
        for row, col, level, ground in self._peaks(image, estimate):
            if not left[row, col] > level:
                continue
            peak = Box(box.col + int(col), box.row + int(row), 1, 1)
            core = self._core(peak, box)
            excess = np.fmax(left[core.within(box)] - ground, 0)
            down, along = ndimage.center_of_mass(excess)
            x = float(core.col + 0.5 + along)
            y = float(core.row + 0.5 + down)
            power = excess.sum() / self._pattern(x, y, core).sum()
            points.append(SteadyPoint(peak, x, y, float(power), float(ground)))
            self.remove(points[-1], left, box)
        return points
