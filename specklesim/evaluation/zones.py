"""The kinds of ground that a leaderboard tells apart: flat ground, edges, texture and bright points.

No pixel is of two kinds. The zones about edges and points are wide enough to hold the ground beside them, so a
filter gains nothing by leaving them alone.
"""

import numpy as np
from scipy import ndimage

from specklesim.base.arrays import Array, positive_logs
from specklesim.filters.local import window_statistics
from specklesim.stats.cumulants import log_bias

ZONES = ("flat", "edges", "texture", "points")
#: An edge or a point claims the square of this side about it: all that a filter's usual window mixes it into.
_CLAIMED = 7
#: In a real image, the level and the variation of the ground are taken in windows of this side.
_GROUND_WINDOW = 15
#: A point stands 12 dB above that level, which one-look speckle reaches in one pixel of three million.
_POINT_CONTRAST = 15
#: At an edge the windows of this side to either hand differ by 5 dB, which is over three deviations of speckle.
_EDGE_WINDOW = 9
_EDGE_CONTRAST = 10**0.5
#: Flat ground varies at most so many times as much as its speckle alone. The excess allows for sampling error.
_FLAT_VARIANCE = 1.2


def _parted(points: Array, edges: Array, varies: Array) -> dict[str, Array]:
    points = ndimage.maximum_filter(points, _CLAIMED)
    rest = ~points & ~edges
    return {"flat": rest & ~varies, "edges": edges & ~points, "texture": rest & varies, "points": points}


def known_zones(index: Array, varies: Array, targets: Array) -> dict[str, Array]:
    """From each pixel's region (−1 for none), whether its truth `varies`, and the (row, col) of targets."""
    points = np.zeros(index.shape, bool)
    points[tuple(targets.T)] = True
    highest = ndimage.maximum_filter(index, _CLAIMED)
    lowest = ndimage.minimum_filter(np.where(index < 0, highest.max(), index), _CLAIMED)
    return _parted(points, lowest < highest, varies)


def _local(image: Array, side: int, beyond: int = 0) -> tuple[Array, Array]:
    """The mean and Ci² about each pixel, and about those up to `beyond` pixels outside."""
    return window_statistics(np.pad(image, side // 2 + beyond, constant_values=np.nan), side)


def _has_step(intensity: Array) -> Array:
    step = _EDGE_WINDOW // 2 + 1
    means, _ = _local(intensity, _EDGE_WINDOW, step)
    across = means[step:-step, 2 * step :] / means[step:-step, : -2 * step]
    down = means[2 * step :, step:-step] / means[: -2 * step, step:-step]
    return np.fmax(np.abs(np.log(across)), np.abs(np.log(down))) > np.log(_EDGE_CONTRAST)


def found_zones(intensity: Array, looks: float) -> dict[str, Array]:
    """From the image that is filtered. The look that checks it has no say, so a score within a zone is unbiased."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_log, _ = _local(positive_logs(intensity), _GROUND_WINDOW)
        level = np.exp(mean_log - log_bias(looks))
        _, variation = _local(intensity, _GROUND_WINDOW)
        return _parted(
            intensity > _POINT_CONTRAST * level, _has_step(intensity), variation > _FLAT_VARIANCE / looks
        )
