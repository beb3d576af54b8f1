"""The filters that use a window's mean m and its squared coefficient of variation Ci².

They are those of Lee (1980); Frost and others (1982); Kuan and others (1985); Lopes, Touzi and Nezry (1990) for
the enhanced Lee; and Lopes and others (1990) for Gamma MAP. Speckle alone gives Ci² = Cu² = 1/looks.

Each filter takes a `tile` of intensity, with its halo and with NaN in its gaps, and returns the tile without the halo.
"""

import math

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import exp32, inlined, kernel


def boxcar(tile: Array, looks: float, size: int) -> Array:
    """The boxcar filter gives the window's mean."""
    return window_statistics(tile, size)[0]


def lee(tile: Array, looks: float, size: int) -> Array:
    """Lee's filter gives m + W·(pixel − m), with W = 1 − Cu²/Ci², or 0 where that is negative."""
    mean, variation = window_statistics(tile, size)
    weight = 1 - 1 / np.maximum(looks * variation, 1)
    return mean + weight * (inner(tile, size // 2) - mean)


def kuan(tile: Array, looks: float, size: int) -> Array:
    """Kuan's filter is Lee's, with the weight divided by 1 + Cu²."""
    mean, variation = window_statistics(tile, size)
    weight = (1 - 1 / np.maximum(looks * variation, 1)) * (looks / (looks + 1))
    return mean + weight * (inner(tile, size // 2) - mean)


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
    mean, variation = window_statistics(tile, size)
    pixel = inner(tile, size // 2)
    # This is the usual formula divided through by α, which is infinite where Ci = Cu. There it gives m.
    excess = np.maximum(looks * variation - 1, 0)
    b = (1 - excess) * mean
    with np.errstate(invalid="ignore"):
        estimate = (b + np.sqrt(b * b + 4 * looks / (looks + 1) * excess * mean * pixel)) / 2
    return np.where(excess >= 1, pixel, estimate)


def frost(tile: Array, looks: float, size: int, damping: float) -> Array:
    """Frost's filter gives the window's mean, weighted by exp(−damping · distance · Ci²)."""
    _, variation = window_statistics(tile, size)
    # The pixels at one distance from the centre form a ring, and share one weight.
    rows, cols = np.indices((size, size)).reshape(2, -1)
    distances = np.sqrt((rows - size // 2) ** 2 + (cols - size // 2) ** 2)
    offsets = np.column_stack([rows, cols])[np.argsort(distances, kind="stable")]
    radii, ring_sizes = np.unique(distances, return_counts=True)
    return _frost_mean(*_values_and_validity(tile), variation, offsets, ring_sizes, damping * radii)


@kernel
def _frost_mean(
    values: Array, valid: Array | None, variation: Array, offsets: Array, ring_sizes: Array, rates: Array
) -> Array:
    """Return Σ weight·value / Σ weight over each window, where a ring's weight is exp(−rate · Ci²).

    `offsets` lists the window's (row, column) pairs ring by ring. Each ring has one of `ring_sizes` and of `rates`.
    """
    height, width = variation.shape
    out = np.empty((height, width))
    ring_sum, ring_count, weighted_sum, weight_sum = np.empty((4, width))
    for y in range(height):
        weighted_sum[:] = 0
        weight_sum[:] = 0
        first = 0
        for ring, ring_size in enumerate(ring_sizes):
            ring_sum[:] = 0
            ring_count[:] = ring_size if valid is None else 0
            for k in range(first, first + ring_size):
                row, col = y + offsets[k, 0], offsets[k, 1]
                _add_to(ring_sum, values[row, col:])
                if valid is not None:
                    _add_to(ring_count, valid[row, col:])
            first += ring_size
            rate = rates[ring]
            for x in range(width):
                weight = np.float64(exp32(np.float32(-rate * variation[y, x])))
                weighted_sum[x] += weight * ring_sum[x]
                weight_sum[x] += weight * ring_count[x]
        for x in range(width):
            out[y, x] = weighted_sum[x] / weight_sum[x]
    return out


def inner(tile: Array, halo: int) -> Array:
    """Return a tile without its halo."""
    return tile[halo : tile.shape[0] - halo, halo : tile.shape[1] - halo]


def window_statistics(tile: Array, size: int) -> tuple[Array, Array]:
    """Return m and Ci² of the valid pixels in each window. The variance has the divisor n − 1."""
    return _window_statistics(*_values_and_validity(tile), size)


def _values_and_validity(tile: Array) -> tuple[Array, Array | None]:
    """Return the tile with 0 in its gaps, and an array that is 1 at its valid pixels, or None if all are valid."""
    tile = np.ascontiguousarray(tile, float)
    if not np.isnan(tile.min()):
        return tile, None
    is_valid = ~np.isnan(tile)
    return np.where(is_valid, tile, 0), is_valid.astype(float)


@kernel
def _window_statistics(values: Array, valid: Array | None, size: int) -> tuple[Array, Array]:
    """Compute `window_statistics` row by row, from the two arrays of `_values_and_validity`."""
    height, width = len(values) - size + 1, values.shape[1] - size + 1
    mean = np.empty((height, width))
    variation = np.empty((height, width))
    squares = values * values
    columns = np.empty(values.shape[1])
    counts, sums, sums_of_squares = np.full((3, width), float(size * size))
    for y in range(height):
        _sum_windows(values[y : y + size], columns, sums)
        _sum_windows(squares[y : y + size], columns, sums_of_squares)
        if valid is not None:
            _sum_windows(valid[y : y + size], columns, counts)
        for x in range(width):
            n = counts[x]
            ci_squared = (n * sums_of_squares[x] / (sums[x] * sums[x]) - 1) * (n / (n - 1))
            mean[y, x] = sums[x] / n
            variation[y, x] = ci_squared if n > 1 and ci_squared > 0 else 0.0
    return mean, variation


@inlined
def _sum_windows(rows: Array, columns: Array, sums: Array) -> None:
    """Fill `sums` with the sum of each square window along these `rows`. `columns` is scratch space.

    Each window is summed afresh, because a running sum would carry a bright target's rounding along the row.
    """
    columns[:] = 0
    for row in range(len(rows)):
        _add_to(columns, rows[row])
    sums[:] = 0
    for col in range(len(rows)):
        _add_to(sums, columns[col:])


@inlined
def _add_to(sums: Array, values: Array) -> None:
    """Add the first of the `values` to `sums`. Numba vectorises this loop, but not ``sums += values``."""
    for x in range(sums.size):
        sums[x] += values[x]
