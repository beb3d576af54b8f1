"""The type of an array, the range of the float32 in which images are held, and small helpers for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: Intensities are kept between these, so that their dB are finite.
TINY = np.finfo(np.float32).tiny
HUGE = np.finfo(np.float32).max


def squares(image: Array, side: int) -> Array:
    """The whole squares of an image, row by row, as (count, side, side)."""
    down = image.shape[0] // side
    across = image.shape[1] // side
    cells = image[: down * side, : across * side].reshape(down, side, across, side)
    return cells.swapaxes(1, 2).reshape(-1, side, side)


def positive_logs(intensity: Array) -> Array:
    """Natural logs, with NaN where there is none."""
    return np.log(np.where(intensity > 0, intensity, np.nan))
