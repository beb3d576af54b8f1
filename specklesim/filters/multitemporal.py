"""Filters of a stack of dates. Each makes one image that all dates share, and multiplies a filtered date by it.

"quegan" is that of Quegan and Yu (2001), *Filtering of Multichannel SAR Images*. "ratio" follows Zhao and others (2019),
*Ratio-Based Multitemporal SAR Images Denoising: RABASAR*, with any of our filters in both of its steps.
An image here is the function that gives a box of its intensity. Dates are read one at a time, so memory does not grow with them.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from specklesim.base.blocks import Array, Box, positive_logs, squares
from specklesim.filters.tiling import Tiler
from specklesim.raster.georeferencing.aligning import Read
from specklesim.raster.reading.reader import spread_boxes
from specklesim.speckle.quantities import MAX_LOOKS

#: The looks of the mean are measured in squares of this side, if there are so many: in the one at this quantile of roughness.
_SQUARE = 12
_LEAST_SQUARES = 20
_FLATTEST = 0.1


def _mean(images: Iterable[Read], box: Box) -> Array:
    """Return the mean of those images that have data at each pixel."""
    total = np.zeros(box.shape)
    count = np.zeros(box.shape)
    for image in images:
        values = image(box)
        valid = np.isfinite(values)
        total += np.where(valid, values, 0)
        count += valid
    return total / np.where(count > 0, count, np.nan)


def _ratio(above: Read, below: Read, box: Box) -> Array:
    divisor = below(box)
    return above(box) / np.where(divisor > 0, divisor, np.nan)


def _product(level: Read, detail: Read, box: Box) -> Array:
    """Multiply a level by its detail. Where a level of zero or less gave no ratio, the level stands alone."""
    ratios = detail(box)
    return level(box) * np.where(np.isnan(ratios), 1, ratios)


def quegan(dates: Sequence[Read], looks: float, tiler: Tiler) -> list[Read]:
    local_means = [tiler.filtered(date, looks) for date in dates]
    ratios = [partial(_ratio, date, mean) for date, mean in zip(dates, local_means, strict=True)]
    detail = tiler.kept(partial(_mean, ratios))
    return [partial(_product, mean, detail) for mean in local_means]


def _looks_of_mean(mean: Read, whole: Box, looks: float, dates: int) -> float:
    """Estimate the looks of the temporal mean from its flattest squares. Coherent dates average to fewer than their sum."""
    from specklesim.stats.cumulants import inverse_trigamma  # SciPy takes longer to load than `lee` to run

    cells = np.concatenate([squares(positive_logs(mean(box)), _SQUARE) for box in spread_boxes(whole)])
    variances = cells.var(axis=(1, 2), ddof=1)
    variances = variances[variances > 0]
    if len(variances) < _LEAST_SQUARES:
        return looks * dates
    return float(np.clip(inverse_trigamma(float(np.quantile(variances, _FLATTEST))), looks, looks * dates))


def ratio(dates: Sequence[Read], looks: float, tiler: Tiler) -> list[Read]:
    mean = partial(_mean, dates)
    # A network is told of no more looks than it has learned.
    _, most = tiler.spatial.entry.learned_looks or (0, MAX_LOOKS)
    level = tiler.kept(tiler.filtered(mean, min(_looks_of_mean(mean, tiler.whole, looks, len(dates)), most)))
    return [partial(_product, level, tiler.filtered(partial(_ratio, date, level), looks)) for date in dates]
