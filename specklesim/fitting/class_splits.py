"""Splits of a class that holds two kinds of ground: by uneven roughness, a shoulder in its histogram, or a drift.

Each split takes the mean logs of cells, with NaN outside the class. It returns the mask of one part, or None.
"""

import math

import numpy as np
from scipy import ndimage, spatial
from skimage.filters import threshold_otsu

from specklesim.base.blocks import Array, squares

#: The two cells along a class's border may belong to its neighbour, so a window of this side must lie inside it.
_CORE = 5

#: A shoulder is looked for in logs that are smoothed over so many cells, among this share of them that is flattest.
_FINE = 0.8
_FLAT_SHARE = 0.5
_BINS = 128
#: Their histogram is smoothed over this share of their deviation. Its ends, of so many cells each, are too noisy to judge.
_BLUR = 0.2
_END_CELLS = 15
#: A shoulder's dip lies this far under the concave outline of the histogram's log. One blob of a coarse texture makes
#: a dip too, so it must lie further by the second number over the root of the smaller part's cells.
_LEAST_DIP = 0.4
_DIP_BY_CHANCE = 5
#: The two kinds are at least this far apart in logs, which is 6 dB; and this many deviations of the flatter one.
_LEAST_GAP = 1.4
_GAP_DEVIATIONS = 3.5
#: Water has a floor, where the pits of a rough texture have none: all but this share of it is within 6 dB of its level.
_DEEPEST = 0.02
_FLOOR = 1.4
#: A shore is within so many cells of what is surely dark.
_SHORE = 2
#: A dark part holds at least this share of a class. Scattered points make a bright tail, so a bright part needs more.
_LEAST_DARK = 0.005
_LEAST_BRIGHT = 0.05

#: Slow change is looked for between squares of this many cells a side, with one such square between them.
_SQUARE = 8
_LEAST_SQUARES = 30
_ALONG = (0, 2)
_DOWN = (2, 0)
_DIAGONALS = ((2, 1), (2, -1), (1, 2), (1, -2))
#: There is one if those squares correlate by this much, and three standard errors more...
_SLOW_CORRELATION = 0.2
#: ...and what they share is at least this large, in logs: under half a dB of brightness, or 40% of variance.
_LEAST_DRIFT = 0.1
_LEAST_UNEVENNESS = 0.35
#: Mountains may be riddled with another class, their shadows, so this share of a square must do for roughness.
_ROUGH_SHARE = 0.25
#: Roughness is the variance of the cells within about so many of each other.
_ROUGHNESS_WIDTH = 2
#: Far under that of any speckle, so that constant ground has a log.
_LEAST_VARIANCE = 1e-6


def smoothed(values: Array, width: float) -> Array:
    """Smooth an image with a Gaussian that leaves NaN out."""
    known = np.isfinite(values)
    sums = ndimage.gaussian_filter(np.where(known, values, 0).astype(float), width)
    weights = ndimage.gaussian_filter(known.astype(float), width)
    return sums / np.maximum(weights, 1e-9)


def nearest_level(values: Array, levels: list[float], width: float) -> Array:
    """Return the level that is nearest to the values on average.

    The one nearest to their average would line each border.
    """
    return np.argmin([smoothed(np.abs(values - level), width) for level in levels], axis=0)


def _core(logs: Array) -> Array:
    return ndimage.minimum_filter(np.isfinite(logs), _CORE)


def _local_variance(logs: Array, width: float) -> Array:
    centred = logs.astype(float) - np.nanmean(logs)
    return np.maximum(smoothed(centred**2, width) - smoothed(centred, width) ** 2, _LEAST_VARIANCE)


def _deepest_dip(values: Array) -> tuple[float, float]:
    """Return where the log of the values' histogram lies furthest under its concave envelope, and by how much."""
    low, high = np.sort(values)[[_END_CELLS, -_END_CELLS]]
    spread = values.std()
    counts, edges = np.histogram(values, _BINS, (low - spread, high + spread))
    middles = (edges[1:] + edges[:-1]) / 2
    density = ndimage.gaussian_filter1d(counts.astype(float), _BLUR * spread / (edges[1] - edges[0]))
    judged = (middles > low) & (middles < high)
    levels = middles[judged]
    heights = np.log1p(density[judged])
    # With two corners below the curve, the rest of the convex hull is its outline.
    corners = [[levels[0], -1], [levels[-1], -1]]
    hull = spatial.ConvexHull(np.vstack([np.column_stack([levels, heights]), corners]))
    touching = np.sort(hull.vertices[hull.vertices < len(levels)])
    dips = np.interp(levels, levels[touching], heights[touching]) - heights
    return float(levels[dips.argmax()]), float(dips.max())


def split_by_shoulder(logs: Array) -> Array | None:
    """Split a class at a dip in the log of its histogram.

    Under every law that is fitted, the log of one texture's histogram is concave. Floodwater makes a dip in it, even
    where it is too little or too ragged to make a mode.
    """
    core = _core(logs)
    if core.sum() < _LEAST_SQUARES * _SQUARE**2:
        return None
    # Cells on a shore lie between the two kinds, and would fill the dip.
    variance = _local_variance(logs, _FINE)[core]
    smooth = smoothed(logs, _FINE)
    values = smooth[core][variance <= np.quantile(variance, _FLAT_SHARE)]
    if np.ptp(np.sort(values)[_END_CELLS:-_END_CELLS]) < _LEAST_GAP:
        return None
    dip_level, depth = _deepest_dip(values)
    dark = values[values < dip_level]
    bright = values[values >= dip_level]
    if depth < _LEAST_DIP + _DIP_BY_CHANCE / math.sqrt(min(dark.size, bright.size)):
        return None
    levels = [float(np.median(dark)), float(np.median(bright))]
    if levels[1] - levels[0] < max(_LEAST_GAP, _GAP_DEVIATIONS * min(dark.std(), bright.std())):
        return None
    if levels[0] - np.quantile(smooth[core & (smooth < dip_level)], _DEEPEST) > _FLOOR:
        return None
    # A shore lies halfway between the two levels. Away from what is surely dark, such a value is only a dark field.
    near_dark = ndimage.binary_dilation(smooth < dip_level, iterations=_SHORE)
    is_bright = ~near_dark | (smoothed(logs, _FINE / 2) > np.mean(levels))
    if not _LEAST_BRIGHT <= is_bright[core].mean() <= 1 - _LEAST_DARK:
        return None
    return is_bright


def _squares(logs: Array, least_share: float) -> np.ma.MaskedArray:
    """Cut the class's core into squares, as (row, column, cell).

    A square with less than `least_share` of core is masked.
    """
    core = np.where(_core(logs), logs, np.nan)
    down, across = (side // _SQUARE for side in core.shape)
    cells = squares(core, _SQUARE).reshape(down, across, _SQUARE**2)
    cells[np.isfinite(cells).mean(axis=2) < least_share] = np.nan
    return np.ma.masked_invalid(cells)


def _changes_slowly(values: Array, lags: list[tuple[int, int]], least: float) -> bool:
    """Return whether squares at these lags correlate more than chance and any fitted texture would explain."""
    count = np.isfinite(values).sum()
    if count < _LEAST_SQUARES:
        return False
    centred = np.pad(values - np.nanmean(values), 2, constant_values=np.nan)
    products = np.array([centred * np.roll(centred, lag, (0, 1)) for lag in lags])
    covariance = np.nansum(products) / max(np.isfinite(products).sum(), 1)
    by_chance = np.nanvar(values) * (_SLOW_CORRELATION + 3 / math.sqrt(count))
    return bool(covariance >= max(by_chance, least**2))


def split_by_roughness(logs: Array) -> Array | None:
    """Split a class by roughness, as a flat valley may be as bright as the mountains. Each direction is tried alone."""
    roughness = np.log(_squares(logs, _ROUGH_SHARE).var(axis=2).filled(np.nan) + _LEAST_VARIANCE)
    directions = (_ALONG, _DOWN, *_DIAGONALS)
    if not any(_changes_slowly(roughness, [lag], _LEAST_UNEVENNESS) for lag in directions):
        return None
    known = np.isfinite(logs)
    local = np.where(known, np.log(_local_variance(logs, _ROUGHNESS_WIDTH)), np.nan)
    smooth = smoothed(local, _ROUGHNESS_WIDTH)
    return smooth > threshold_otsu(smooth[known])


def split_by_drift(logs: Array) -> Array | None:
    """Split a class whose brightness drifts over longer distances than any fitted texture, as wind changes the sea's."""
    if not _changes_slowly(_squares(logs, 1).mean(axis=2).filled(np.nan), [_ALONG, _DOWN], _LEAST_DRIFT):
        return None
    smooth = smoothed(logs, _SQUARE / 2)
    return smooth > smooth[np.isfinite(logs)].mean()


SPLITS = (split_by_roughness, split_by_shoulder, split_by_drift)
