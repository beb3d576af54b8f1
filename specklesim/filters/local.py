"""The filters that use a window's mean m and its squared coefficient of variation Ci².

They are those of Lee (1980); Frost and others (1982); Kuan and others (1985); Lopes, Touzi and Nezry (1990) for
the enhanced Lee; and Lopes and others (1990) for Gamma MAP. Speckle alone gives Ci² = Cu² = 1/looks.

Each filter takes a `tile` of intensity, with its halo and with NaN in its gaps, and returns the tile without the halo.
"""

import math

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel
from specklesim.filters.windows import inner, tapered_means
from specklesim.filters.windows import window_statistics as window_statistics  # users' filters import it here


def boxcar(tile: Array, looks: float, size: int) -> Array:
    """The boxcar filter gives the window's mean."""
    return window_statistics(tile, size)[0]


def lee(tile: Array, looks: float, size: int) -> Array:
    """Lee's filter gives m + W·(pixel − m), with W = 1 − Cu²/Ci², or 0 where that is negative."""
    return _linear_estimate(tile, *window_statistics(tile, size), float(looks), 1.0)


def kuan(tile: Array, looks: float, size: int) -> Array:
    """Kuan's filter is Lee's, with the weight divided by 1 + Cu²."""
    return _linear_estimate(tile, *window_statistics(tile, size), float(looks), looks / (looks + 1))


@kernel
def _linear_estimate(tile: Array, mean: Array, variation: Array, looks: float, gain: float) -> Array:
    """Return Lee's estimate with its weight times `gain`, in the memory of the `mean`."""
    half = (len(tile) - len(mean)) // 2
    for y in range(len(mean)):
        pixels = tile[y + half, half:]
        for x in range(mean.shape[1]):
            weight = (1 - 1 / max(looks * variation[y, x], 1.0)) * gain
            mean[y, x] += weight * (pixels[x] - mean[y, x])
    return mean


def enhanced_lee(tile: Array, looks: float, size: int, damping: float) -> Array:
    """The enhanced Lee filter goes from the mean at Ci = Cu to the pixel itself at Ci = Cmax."""
    mean, variation = window_statistics(tile, size)
    ci = np.sqrt(variation)
    cu = looks**-0.5
    cmax = math.sqrt(1 + 2 / looks)
    weight = np.exp(-damping * np.maximum(ci - cu, 0) / np.maximum(cmax - ci, 1e-9))
    weight[ci >= cmax] = 0  # a strong point stays as it is
    return weight * mean + (1 - weight) * inner(tile, size // 2)


def gamma_map(tile: Array, looks: float, size: int) -> Array:
    """Gamma MAP gives the most probable σ under Gamma texture, and keeps the pixel where Ci² ≥ 2·Cu²."""
    return _most_probable(tile, *window_statistics(tile, size), float(looks))


@kernel
def _most_probable(tile: Array, mean: Array, variation: Array, looks: float) -> Array:
    """Return Gamma MAP's estimate, in the memory of the `mean`."""
    half = (len(tile) - len(mean)) // 2
    for y in range(len(mean)):
        pixels = tile[y + half, half:]
        for x in range(mean.shape[1]):
            # This is the usual formula divided through by α, which is infinite where Ci = Cu. There it gives m.
            excess = max(looks * variation[y, x] - 1, 0.0)
            b = (1 - excess) * mean[y, x]
            estimate = (b + np.sqrt(b * b + 4 * looks / (looks + 1) * excess * mean[y, x] * pixels[x])) / 2
            mean[y, x] = pixels[x] if excess >= 1 else estimate
    return mean


def frost(tile: Array, looks: float, size: int, damping: float) -> Array:
    """Frost's filter gives the window's mean, weighted by exp(−damping · distance · Ci²)."""
    _, variation = window_statistics(tile, size)
    return tapered_means(tile, size, variation, damping)
