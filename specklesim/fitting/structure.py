"""The ground as it lies, for a twin's mean: a despeckled estimate, less its steady points and the response's blur."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, Progress, in_threads
from specklesim.base.resources import require_disk
from specklesim.filters.registry import UNET_LOOKS
from specklesim.filters.running import FilterSetup
from specklesim.filters.tiling import Tiler
from specklesim.fitting.bright_points import MAX_LISTED
from specklesim.fitting.inputs import Intensities
from specklesim.fitting.parameters import FittedSpeckle
from specklesim.fitting.steady_points import SIDE_LOBES, PointCleaner, SteadyPoint
from specklesim.images.intensity import ComputedImage
from specklesim.raster.geotiff import Layout, geotiff_writer, stream_geotiff
from specklesim.raster.reader import Raster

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
    """As many as a scene file has room for. The rest stay in the mean."""

    def points_in(box: Box) -> list[SteadyPoint]:
        outer = box.grow(2 * SIDE_LOBES, 2 * SIDE_LOBES).clip(estimate.box)
        found = cleaner.find(source.image.read_with_nan(outer), estimate.read_floats(outer), outer)
        return _lying_in(found, box)

    points: list[SteadyPoint] = []
    for more in in_threads(points_in, estimate.box.blocks(_BLOCK, _BLOCK), None):
        points = sorted(points + more, key=lambda each: each.ground / each.power)[:MAX_LISTED]
    return points


def _sharpened(mean: Array, speckle: FittedSpeckle) -> Array:
    """The estimate holds the response's blur, which a twin adds again. Richardson and Lucy's steps take it out."""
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
