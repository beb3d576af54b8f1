"""The grain of a region's speckle, measured in linear intensity and with no model.

The fit works in logs. Where thermal noise was subtracted, as Earth Engine and SNAP do, dark ground has values near zero
whose logs are spikes, and its speckle then seems finer than it is. Subtracting a level leaves differences of intensity as
they were, so those show whether two regions really differ.
"""

import numpy as np
from scipy import ndimage

from specklesim.base.arrays import Array

#: Differences are divided by the level in a window of this side, so that bright patches do not outweigh the rest.
_WINDOW = 9
#: Grains differ clearly if they are this far apart along an axis. Sentinel-1's ground-range speckle has about 0.35, its
#: single-look speckle 0.6 and white speckle 1. Clipping the dark values of water moves it by up to 0.07.
_CLEAR_DIFFERENCE = 0.13


def grain(tiles: list[Array], masks: list[Array]) -> Array:
    """Return the square of the mean difference between neighbours over that between pixels two apart, along x and y."""
    sums = np.zeros((2, 2))
    for tile, mask in zip(tiles, masks, strict=True):
        values = np.where(mask, tile, 0).astype(float)
        shares = ndimage.uniform_filter(mask.astype(float), _WINDOW)
        with np.errstate(invalid="ignore", divide="ignore"):
            levels = (ndimage.uniform_filter(np.sqrt(values), _WINDOW) / shares) ** 2
        for axis, (image, inside, level) in enumerate([(values, mask, levels), (values.T, mask.T, levels.T)]):
            whole = inside[:, :-2] & inside[:, 1:-1] & inside[:, 2:]
            first = image[:, :-2][whole]
            weights = 1 / level[:, 1:-1][whole]
            sums[axis, 0] += (weights * np.abs(image[:, 1:-1][whole] - first)).sum()
            sums[axis, 1] += (weights * np.abs(image[:, 2:][whole] - first)).sum()
    with np.errstate(invalid="ignore"):
        return (sums[:, 0] / sums[:, 1]) ** 2


def differ_clearly(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) > _CLEAR_DIFFERENCE).any())
