"""The ground's slopes, its local incidence, and what that does to a region's σ."""

import math

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import inlined, kernel

#: At the rim of a cliff a lit facet may belong to a pixel that faces away. Its cosine is taken to be at least this, of 87°.
_LEAST_COSINE = 0.05


@inlined
def _difference(before: float, here: float, after: float) -> float:
    """Return the central difference, or a one-sided one beside a void."""
    if not np.isnan(after - before):
        return (np.float64(after) - before) / 2
    if not np.isnan(after):
        return np.float64(after) - here
    if not np.isnan(before):
        return np.float64(here) - before
    return 0.0


@inlined
def gradient(heights: Array, x: int, y: int) -> tuple[float, float]:
    """Return how much the heights grow for a step along x, and for one along y."""
    col = np.uint64(x)
    row = np.uint64(y)
    one = np.uint64(1)
    along_x = _difference(heights[row, col - one], heights[row, col], heights[row, col + one])
    along_y = _difference(heights[row - one, col], heights[row, col], heights[row + one, col])
    return along_x, along_y


@inlined
def local_cosine(cosine: float, sine: float, rise: float, tilt: float) -> float:
    """Return the cosine of the local incidence, on ground with a `rise` away from the radar and a `tilt` along the track.

    `cosine` and `sine` are those of the incidence on level ground.
    """
    return (cosine + rise * sine) / math.sqrt(1 + rise * rise + tilt * tilt)


def in_degrees(cosines: Array) -> Array:
    """Convert a float32 image of cosines to angles in degrees."""
    angles: Array = np.arccos(cosines)
    angles *= np.float32(180 / math.pi)
    return angles


@kernel
def falloff_gains(cosines: Array, middle: np.float32, regions: Array, exponents: Array) -> Array:
    """Return γ⁰ at each pixel's local incidence, over γ⁰ at the one whose cosine is `middle`, for σ⁰ ∝ cosⁿ with its
    region's n.
    """
    gains = np.empty(cosines.shape, np.float32)
    for y in range(cosines.shape[0]):
        for x in range(cosines.shape[1]):
            exponent = exponents[regions[y, x]]
            gains[y, x] = 1
            if exponent != 1 and not np.isnan(cosines[y, x]):
                gains[y, x] = (max(cosines[y, x], np.float32(_LEAST_COSINE)) / middle) ** (
                    exponent - np.float32(1)
                )
    return gains
