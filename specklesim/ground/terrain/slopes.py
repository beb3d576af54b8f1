"""The ground's slopes, its local incidence, and what that does to a region's σ."""

import math

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.ground.terrain.beam import COS, SIN, Beam, Swath, row_at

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


@kernel
def _slopes(
    heights: Array,
    col: int,
    row: int,
    row_u: Array,
    col_u: Array,
    to_pixels: Array,
    angles: Array,
    angle_scale: float,
    rises: Array,
    cosines: Array,
) -> None:
    """Fill `rises` and `cosines`, which start at (col, row) of the `heights` and leave a rim of those around them."""
    for y in range(cosines.shape[0]):
        above = heights[row + y - 1, col:]
        line = heights[row + y, col - 1 :]
        below = heights[row + y + 1, col:]
        for x in range(cosines.shape[1]):
            here = line[x + 1]
            along_x = _difference(line[x], here, line[x + 2])
            along_y = _difference(above[x], here, below[x])
            p = along_x * to_pixels[0, 0] + along_y * to_pixels[1, 0]
            q = along_x * to_pixels[0, 1] + along_y * to_pixels[1, 1]
            at = np.uint64(row_at(angles, angle_scale, row_u[y] + col_u[x]))
            cosine = (angles[at, COS] + p * angles[at, SIN]) / math.sqrt(1 + p * p + q * q)
            rises[y, x] = p
            cosines[y, x] = np.nan if np.isnan(here) else cosine


def distances_of(beam: Beam, box: Box) -> tuple[Array, Array]:
    """Return a term for each row and one for each column, whose sum is an oriented pixel's u."""
    across, down, offset = beam.to_ground[0]
    return down * np.arange(box.row, box.row + box.height) + offset, across * np.arange(
        box.col, box.col + box.width
    )


def slopes_over(beam: Beam, swath: Swath, heights: Array, held: Box, box: Box) -> tuple[Array, Array]:
    """Return the slope away from the radar and the cosine of the local incidence, over an oriented box within `held`."""
    assert held.contains(box.grow(1, 1))
    rises = np.empty(box.shape, np.float32)
    cosines = np.empty(box.shape, np.float32)
    at = box.relative_to(held)
    tables = (swath.angles, swath.angle_scale)
    _slopes(heights, at.col, at.row, *distances_of(beam, box), beam.to_pixels, *tables, rises, cosines)
    return rises, cosines


@kernel
def in_degrees(cosines: Array) -> Array:
    """Convert a float32 image of cosines to angles in degrees."""
    angles = np.empty_like(cosines)
    for y in range(cosines.shape[0]):
        for x in range(cosines.shape[1]):
            angles[y, x] = np.arccos(cosines[y, x]) * np.float32(180 / math.pi)
    return angles


@kernel
def falloff_gains(cosines: Array, middle: np.float32, regions: Array, exponents: Array) -> Array:
    """Return γ⁰ at each pixel's local incidence, over γ⁰ at the one whose cosine is `middle`, for σ⁰ ∝ cosⁿ with its
    region's n.
    """
    gains = np.ones_like(cosines)
    for y in range(cosines.shape[0]):
        for x in range(cosines.shape[1]):
            exponent = exponents[regions[y, x]]
            if exponent != 1 and not np.isnan(cosines[y, x]):
                gains[y, x] = (max(cosines[y, x], np.float32(_LEAST_COSINE)) / middle) ** (
                    exponent - np.float32(1)
                )
    return gains
