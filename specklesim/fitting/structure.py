"""The mean image of a twin that keeps the structure: a despeckled estimate, less its steady points and its blur.

The twin gets the points as targets. Left in its mean, a point would be speckled, and blurred a second time. As in
radio astronomy's CLEAN, the brightest point goes first, with its whole response, so that its side lobes are not taken
for further points.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from specklesim.base.blocks import Array, Box, Progress, in_threads
from specklesim.base.resources import require_disk
from specklesim.filters.registry import UNET_LOOKS, FilterSetup
from specklesim.filters.tiling import Tiler
from specklesim.fitting.bright_points import MAX_LISTED
from specklesim.fitting.inputs import Intensities
from specklesim.fitting.parameters import FittedSpeckle
from specklesim.images.intensity import ComputedImage
from specklesim.raster.formats.geotiff import Layout, geotiff_writer, stream_geotiff
from specklesim.raster.reading.reader import Raster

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
    """A steady point: the pixel of its `peak`, its exact position, its peak `power`, and the level of the `ground` about it."""

    peak: Box
    x: float
    y: float
    power: float
    ground: float


class PointCleaner:
    """It finds steady points and subtracts them.

    Its methods take arrays over a `box` of the image, with NaN in their gaps.
    """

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
        """Return the intensity pattern of a target of power 1. With no response, the box must be the target's own pixel."""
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
        """List the peaks that speckle does not explain, the brightest first.

        Each has its row, its column, the level that the estimate must reach there, and the ground's level.
        """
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


#: Removing thermal noise may leave an estimate at or under zero. It is raised to this share of the darkest class.
_FAINTEST = 1e-3
_BLOCK = 512
#: The response's blur is followed over so many pixels, and taken out in so many steps. More would ring at edges.
_BLUR_REACH = 4
_SHARPENING_STEPS = 4
_SHARPENING_REACH = 2 * _BLUR_REACH * _SHARPENING_STEPS


@dataclass(frozen=True)
class Structure:
    """The file of the mean, and a row (x, y, power) for each point that was taken out of it."""

    path: Path
    points: Array


def _write_estimate(
    source: Intensities, looks: float, path: Path, layout: Layout, progress: Progress
) -> None:
    box = source.image.box
    linear = ComputedImage(source.image.read_with_nan, box)
    (tiles,) = Tiler(FilterSetup.of("unet", {}), box, box, None).run(
        [linear], float(np.clip(looks, *UNET_LOOKS))
    )
    done = 0
    with geotiff_writer(path, layout) as write:
        for tile in tiles:
            write(tile.box, tile.values.astype(np.float32))
            done += tile.box.area
            progress(done, box.area)


def _lying_in(points: list[SteadyPoint], box: Box) -> list[SteadyPoint]:
    return [point for point in points if box.contains(point.peak)]


def _clearest_points(source: Intensities, estimate: Raster, cleaner: PointCleaner) -> list[SteadyPoint]:
    """Find the clearest steady points, as many as a scene file has room for. The rest stay in the mean."""

    def points_in(box: Box) -> list[SteadyPoint]:
        outer = box.grow(2 * SIDE_LOBES, 2 * SIDE_LOBES).clip(estimate.box)
        found = cleaner.find(source.image.read_with_nan(outer), estimate.read_floats(outer), outer)
        return _lying_in(found, box)

    points: list[SteadyPoint] = []
    for more in in_threads(points_in, estimate.box.blocks(_BLOCK, _BLOCK), None):
        points = sorted(points + more, key=lambda each: each.ground / each.power)[:MAX_LISTED]
    return points


def _sharpened(mean: Array, speckle: FittedSpeckle) -> Array:
    """Deconvolve the response's blur, which a twin adds again, by Richardson and Lucy's iteration."""
    if not speckle.is_correlated:
        return mean
    known = np.isfinite(mean)
    offsets = np.arange(-_BLUR_REACH, _BLUR_REACH + 1)
    along, down = (np.abs(axis.impulse(offsets)) ** 2 for axis in speckle.axes)

    def blurred(values: Array) -> Array:
        values = np.where(known, values, 0)
        values = ndimage.correlate1d(values, along, axis=1, mode="nearest")
        return ndimage.correlate1d(values, down, axis=0, mode="nearest")

    weights = np.where(known, blurred(np.ones_like(mean)), np.nan)
    sharp = mean
    for _ in range(_SHARPENING_STEPS):
        shortfall = mean * weights / blurred(sharp)
        sharp = sharp * blurred(shortfall) / weights
    return sharp


def write_structure(
    source: Intensities, speckle: FittedSpeckle, darkest_mean: float, path: Path, progress: Progress
) -> Structure:
    """Write the twin's mean image at `path`."""
    image = source.band
    layout = Layout(image.box.shape, np.float32, image.georef, ("mean",), np.nan, {"quantity": "intensity"})
    require_disk(2 * layout.size, path.parent, "choose a larger disk")
    with_points = path.with_name(f"with-points-{path.name}")
    _write_estimate(source, speckle.looks, with_points, layout, progress)
    with Raster(with_points) as estimate:
        cleaner = PointCleaner(speckle)
        points = _clearest_points(source, estimate, cleaner)

        def mean_over(box: Box) -> Array:
            outer = box.grow(_SHARPENING_REACH + SIDE_LOBES, _SHARPENING_REACH + SIDE_LOBES).clip(image.box)
            mean = np.maximum(estimate.read_floats(outer), _FAINTEST * darkest_mean).astype(np.float32)
            for point in _lying_in(points, outer):
                cleaner.remove(point, mean, outer)
            return _sharpened(mean, speckle)[box.within(outer)]

        stream_geotiff(path, layout, mean_over, image.box)
    with_points.unlink()
    return Structure(path, np.reshape([(each.x, each.y, each.power) for each in points], (-1, 3)))
