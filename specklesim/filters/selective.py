"""Filters that choose which neighbours to trust, then make Kuan's estimate from those.

They are the refined filter of Lee (1981), and the improved sigma filter of Lee and others (2009).
docs/filters.md has the formulas.

In every kernel, `tile` has its halo and NaN in its gaps, and `noise` is the variance of speckle of mean 1.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.jit import inlined, kernel
from specklesim.filters.local import kuan
from specklesim.filters.windows import inner, window_statistics

#: In the sigma filter, a point target is a 3 × 3 group with more than five pixels above this percentile.
_BRIGHT_PERCENTILE = 98
_BRIGHT_SHARE = 5.5 / 9
#: Gradients that differ by less than this share of the mean are tied, as at a repeated edge, at any scale.
_TIE = 1e-9


@inlined
def kuan_weight(n: int, total: float, total_of_squares: float, noise: float) -> float:
    """Return Kuan's weight from the count, sum and sum of squares of the chosen pixels.

    `noise` is the speckle's variance.
    """
    mean = total / n
    variance = (total_of_squares - total * mean) / (n - 1) if n > 1 else 0.0
    if variance <= mean * mean * noise:
        return 0.0
    return (1 - mean * mean * noise / variance) / (1 + noise)


@inlined
def kuan_estimate(pixel: float, n: int, total: float, total_of_squares: float, noise: float) -> float:
    mean = total / n
    return mean + kuan_weight(n, total, total_of_squares, noise) * (pixel - mean)


#: Normals (y, x) of the four edge directions.
_NORMALS = np.array([(0, 1), (1, 1), (1, 0), (1, -1)])


@kernel
def _half_windows(means: Array, step: int) -> Array:
    """Choose each pixel's half window from the `means` of its nine sub-windows, which lie `step` apart."""
    out = np.empty((means.shape[0] - 2 * step, means.shape[1] - 2 * step, 2), np.int8)
    near = np.empty((3, 3))
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            centre = means[y + step, x + step]
            for j in range(3):
                for i in range(3):
                    value = means[y + j * step, x + i * step]
                    near[j, i] = value if value == value else centre
            strongest = -1.0
            dy = 0
            dx = 1
            for k in range(4):
                gradient = 0.0
                for j in range(3):
                    for i in range(3):
                        gradient += np.sign(_NORMALS[k, 0] * (j - 1) + _NORMALS[k, 1] * (i - 1)) * near[j, i]
                if abs(gradient) > strongest + _TIE * centre:
                    strongest = abs(gradient)
                    dy = _NORMALS[k, 0]
                    dx = _NORMALS[k, 1]
            # Of the edge's two sides, take the one that is more like the centre.
            if abs(near[1 - dy, 1 - dx] - centre) < abs(near[1 + dy, 1 + dx] - centre) - _TIE * centre:
                dy = -dy
                dx = -dx
            out[y, x, 0] = dy
            out[y, x, 1] = dx
    return out


def half_windows(tile: Array, size: int) -> Array:
    """Return for each pixel the direction (y, x) of the half window that lies on its own side of the strongest edge."""
    part = 2 * (size // 4) + 1  # nine overlapping sub-windows: 3 × 3 for a window of 7
    return _half_windows(window_statistics(tile, part)[0], (size - part) // 2)


@kernel
def _refined_lee(tile: Array, sides: Array, half: int, noise: float) -> Array:
    """Make Kuan's estimate in each pixel's half window. `sides` are the `half_windows`, which reach `half` pixels."""
    out = np.empty((sides.shape[0], sides.shape[1]))
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            dy = sides[y, x, 0]
            dx = sides[y, x, 1]
            n = 0
            total = 0.0
            total_of_squares = 0.0
            for j in range(-half, half + 1):
                for i in range(-half, half + 1):
                    value = tile[y + half + j, x + half + i]
                    if dy * j + dx * i >= 0 and value == value:
                        n = n + 1
                        total = total + value
                        total_of_squares = total_of_squares + value * value
            out[y, x] = kuan_estimate(tile[y + half, x + half], n, total, total_of_squares, noise)
    return out


def refined_lee(tile: Array, looks: float, size: int) -> Array:
    return _refined_lee(tile, half_windows(tile, size), size // 2, 1 / looks)


@lru_cache(maxsize=16)
def sigma_range(looks: float, share: float) -> tuple[float, float, float]:
    """Return the range that holds `share` of the speckle and has a mean of 1, and the standard deviation within it."""
    from scipy.optimize import brentq

    def ends(t: float) -> tuple[float, float]:
        # The mean is 1 where x·e^(−x) is the same at both ends; t is the log of their ratio.
        return t / math.expm1(t), -t / math.expm1(-t)

    def mass(shape: float, t: float) -> float:
        below_low, below_high = special.gammainc(shape, looks * np.array(ends(t)))
        return float(below_high - below_low)

    t = brentq(lambda t: mass(looks, t) - share, 1e-6, 100, xtol=1e-14)
    second_moment = (1 + 1 / looks) * mass(looks + 2, t) / share
    return *ends(t), math.sqrt(second_moment - 1)


def bright_level(sample: Array) -> dict[str, float]:
    """Return the level above which `lee_sigma` takes a pixel for part of a point target."""
    if not sample.size:
        return {"bright": math.inf}
    return {"bright": float(np.percentile(sample, _BRIGHT_PERCENTILE))}


@kernel
def _within_range(tile: Array, prior: Array, size: int, low: float, high: float, noise: float) -> Array:
    """Make Kuan's estimate from the pixels between `low` and `high` times the first guess `prior`, which has no halo."""
    out = np.empty_like(prior)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            least = low * prior[y, x]
            most = high * prior[y, x]
            n = 0
            total = 0.0
            total_of_squares = 0.0
            for j in range(size):
                for i in range(size):
                    value = tile[np.uint64(y + j), np.uint64(x + i)]
                    inside = (value >= least) & (value <= most)
                    value = value if inside else 0.0
                    n = n + inside
                    total = total + value
                    total_of_squares = total_of_squares + value * value
            if n:
                out[y, x] = kuan_estimate(
                    tile[y + size // 2, x + size // 2], n, total, total_of_squares, noise
                )
            else:
                out[y, x] = prior[y, x]
    return out


def lee_sigma(tile: Array, looks: float, size: int, sigma: float, bright: float) -> Array:
    halo = max(size // 2, 2)

    def around(reach: int) -> Array:
        return np.ascontiguousarray(inner(tile, halo - reach))

    low, high, deviation = sigma_range(looks, sigma)
    first_guess = kuan(around(1), looks, 3)
    smooth = _within_range(around(size // 2), first_guess, size, low, high, deviation**2)
    # Point targets stay as they are: the bright pixels in or beside the middle of a bright group.
    strong = around(2) > bright
    cores = inner(strong, 1) & (window_statistics(strong.astype(float), 3)[0] > _BRIGHT_SHARE)
    targets = inner(strong, 2) & (window_statistics(cores.astype(float), 3)[0] > 0)
    return np.where(targets, inner(tile, halo), smooth)
