"""Evening out a complex image's brightness, so that a few bright points do not decide its spectrum."""

import numpy as np
from scipy import ndimage

from specklesim.base.arrays import Array

#: Brightness is measured over this many pixels along a side, which is far more than speckle is correlated over.
_WINDOW = 15


def evened(tile: Array) -> Array:
    """A complex tile over its local amplitude, with zeros for its NaN."""
    values = np.nan_to_num(tile)
    window = np.ones(_WINDOW)
    power = ndimage.correlate1d(ndimage.correlate1d(np.abs(values) ** 2, window, 0), window, 1)
    return values / np.sqrt(np.where(power > 0, power, 1))
