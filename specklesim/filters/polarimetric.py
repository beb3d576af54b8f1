"""Filters of covariance or coherency matrices.

The refined filter follows Lee, Grunes and De Grandi (1999), *Polarimetric SAR Speckle Filtering and Its Implication for
Classification*. Each result is a mean of matrices with weights of 0 or more, and so is positive semidefinite as they are.

A tile is (p, p, rows, cols). It has its halo, and NaN in its gaps.
"""

from collections.abc import Iterable

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel
from specklesim.filters import local
from specklesim.filters.selective import half_windows, kuan_weight
from specklesim.raster.formats.polsarpro import elements, from_elements, to_elements


def _elements(tile: Array) -> list[Array]:
    """Return the real numbers that make up each pixel's matrix, with NaN in all of them in a gap."""
    gaps = np.isnan(tile[0, 0])
    return [
        np.where(gaps, np.nan, each.astype(float)) for each in to_elements(f"C{len(tile)}", tile).values()
    ]


def _matrices(images: Iterable[Array], like: Array) -> Array:
    kind = f"C{len(like)}"
    return from_elements(
        kind, dict(zip((name for name, *_ in elements(kind)), images, strict=True)), like.dtype
    )


def boxcar(tile: Array, looks: float, size: int) -> Array:
    return _matrices((local.boxcar(each, looks, size) for each in _elements(tile)), tile)


@kernel
def _refined_lee(tile: Array, span: Array, sides: Array, half: int, noise: float) -> Array:
    """Apply the refined Lee filter to a `tile` of (rows, cols, elements).

    `sides` are the `half_windows` of the `span`, which reach `half` pixels.

    A single image keeps its own kernel in `selective`, because the loop over elements would slow it by about a quarter.
    """
    count = tile.shape[2]
    out = np.zeros((sides.shape[0], sides.shape[1], count))
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            dy = sides[y, x, 0]
            dx = sides[y, x, 1]
            n = 0
            total = 0.0
            total_of_squares = 0.0
            for j in range(-half, half + 1):
                for i in range(-half, half + 1):
                    value = span[y + half + j, x + half + i]
                    if dy * j + dx * i >= 0 and value == value:
                        n = n + 1
                        total = total + value
                        total_of_squares = total_of_squares + value * value
                        for k in range(count):
                            out[y, x, k] += tile[y + half + j, x + half + i, k]
            weight = kuan_weight(n, total, total_of_squares, noise)
            for k in range(count):
                mean = out[y, x, k] / n
                out[y, x, k] = mean + weight * (tile[y + half, x + half, k] - mean)
    return out


def refined_lee(tile: Array, looks: float, size: int) -> Array:
    """The polarimetric refined Lee filter takes its half window and weight from the span, so no element leaks into another."""
    span = np.trace(tile.real, dtype=float)
    filtered = _refined_lee(
        np.stack(_elements(tile), axis=-1), span, half_windows(span, size), size // 2, 1 / looks
    )
    return _matrices(np.moveaxis(filtered, -1, 0), tile)
