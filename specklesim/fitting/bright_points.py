"""Detection of the bright points that no texture explains, which the twin gets as targets."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import Array, Box
from specklesim.fitting.parameters import FittedSpeckle, rounded
from specklesim.scene.object_tables import MAX_DENSITY, MAX_SPREAD_DB

#: Bright points are at most this share of a region's pixels.
_MAX_SHARE = 0.005
#: A pixel this many times the twin's brightest is always a point.
_FAR_ABOVE = 4
#: The rest may lift ln(mean / geometric mean) this far past the twin's, about a quarter of a dB, and stay texture.
_LIFT_SLACK = 0.06
#: The twin lacks the pixels above a level if the image has this many times its count, and so many more for chance.
_LACKING_FACTOR = 3
_LACKING_COUNT = 10
#: A peak owns its eight neighbours, and bright pixels up to the second distance: its side lobes.
_NEIGHBOURS = 1.5
_SIDE_LOBES = 4
#: In a point's centroid, a pixel that is no brighter than the ground weighs this share of the ground.
_LEAST_WEIGHT = 1e-3
#: Phases a golden angle apart keep neighbours from all adding in step.
_GOLDEN_ANGLE = 137.508

#: More bright points than this would swamp a scene file.
MAX_LISTED = 5000

#: A list of points has a row (x, y, energy) for each.
NO_POINTS = np.empty((0, 3))


def threshold(values: Array, twin: Array) -> float:
    """Return the intensity above which a region's pixels count as targets.

    A point far above the twin's brightest always does. If the rest still lifts the mean further
    above the geometric mean than the twin's, the threshold falls until it no longer does, but
    only while most of the pixels above it are ones that the twin lacks.
    """
    rising = np.sort(values)
    count = np.arange(1, len(rising) + 1)
    # Each entry is that of the pixels up to this one.
    mean_logs = np.cumsum(np.log(rising), dtype=float) / count
    lifts = np.log(np.cumsum(rising, dtype=float) / count) - mean_logs

    twin_rising = np.sort(twin)
    twin_mean_log = np.log(twin_rising).mean(dtype=float)
    twin_lift = np.log(twin.mean(dtype=float)) - twin_mean_log
    twin_rising = twin_rising * np.float32(np.exp(mean_logs[-1] - twin_mean_log))  # at the image's level

    level = _FAR_ABOVE * float(twin_rising[-1])
    last = int(np.searchsorted(rising, level)) - 1
    if lifts[last] <= twin_lift + _LIFT_SLACK:
        return level
    above = len(rising) - count
    twin_above = len(twin_rising) - np.searchsorted(twin_rising, rising)
    twin_lacks = above >= _LACKING_FACTOR * twin_above + _LACKING_COUNT
    few_enough = count > len(rising) * (1 - _MAX_SHARE)
    allowed = np.flatnonzero(twin_lacks & (lifts >= twin_lift) & few_enough)
    if allowed.size:
        return min(level, float(rising[allowed[0]]))
    return level


def find_points(tile: Array, above: Array, box: Box, ground: float) -> tuple[Array, Array]:
    """Return a point for each peak among the pixels `above`, with its energy over the `ground`, and the mask of their
    pixels.
    """
    image = np.nan_to_num(tile)
    peaks = above & (image == ndimage.maximum_filter(image, 3))
    if not peaks.any():
        return NO_POINTS, peaks
    distance, (peak_rows, peak_cols) = ndimage.distance_transform_edt(~peaks, return_indices=True)
    owned = (distance < _NEIGHBOURS) | (above & (distance < _SIDE_LOBES))
    owned &= np.isfinite(tile)
    rows, cols = np.nonzero(owned)
    _, owner = np.unique(peak_rows[owned] * box.width + peak_cols[owned], return_inverse=True)
    excess = image[owned].astype(float) - ground
    weight = np.maximum(excess, _LEAST_WEIGHT * ground)
    x = box.col + np.bincount(owner, weight * cols) / np.bincount(owner, weight) + 0.5
    y = box.row + np.bincount(owner, weight * rows) / np.bincount(owner, weight) + 0.5
    energy = np.bincount(owner, excess)
    return np.column_stack([x, y, energy])[energy > 0], owned


def peak_powers(energies: Array, speckle: FittedSpeckle) -> Array:
    """Convert points' energies to peak powers. The response spreads a point's energy over about 5 × 5 pixels."""
    offsets = np.arange(-2, 3.0)
    spread = math.prod(float((np.abs(axis.impulse(offsets)) ** 2).sum()) for axis in speckle.axes)
    return energies / spread


def scatter_keys(points: Array, density: float, speckle: FittedSpeckle) -> dict[str, float]:
    """Return the keys of a region's `targets`, with the mean power of these points."""
    powers = peak_powers(points[:, 2], speckle)
    spread_db = min(float((10 * np.log10(powers)).std()), MAX_SPREAD_DB)
    # The mean of a log-normal power lies this far above its middle.
    lift_db = math.log(10) / 20 * spread_db**2
    return {
        "density": rounded(min(density, MAX_DENSITY)),
        "power_db": round(10 * math.log10(powers.mean()) - lift_db, 1),
        "spread_db": round(spread_db, 1),
    }


def placed_keys(positions: Array, powers: Array) -> list[dict[str, Any]]:
    """Return the `[[targets]]` tables for these rows of x and y, the brightest first."""
    rows = np.column_stack([10 * np.log10(powers), positions]).tolist()
    return [
        {
            "position": [round(x, 2), round(y, 2)],
            "power_db": round(power, 1),
            "phase": round(_GOLDEN_ANGLE * i % 360),
        }
        for i, (power, x, y) in enumerate(sorted(rows, reverse=True))
    ]
