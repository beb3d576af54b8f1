"""The filters that use a window's mean m and its squared coefficient of variation Ci².

They are those of Lee (1980); Frost and others (1982); Kuan and others (1985); Lopes, Touzi and Nezry (1990) for
the enhanced Lee; and Lopes and others (1990) for Gamma MAP. Speckle alone gives Ci² = Cu² = 1/looks.

Each filter takes a `tile` of intensity, with its halo and with NaN in its gaps, and returns the tile without the halo.
"""

import math
from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import exp32, inlined, kernel
from specklesim.base.lanes import converted, filled, load, store, where

#: So many pixels of a row are summed side by side. The last of them step back, to end at the row's edge.
_PIXELS = 16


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
    values, valid = _values_and_validity(tile, size)
    _, variation = _window_statistics(values, valid, size)
    # The pixels at one distance from the centre form a ring, and share one weight.
    rows, cols = np.indices((size, size)).reshape(2, -1)
    distances = np.sqrt((rows - size // 2) ** 2 + (cols - size // 2) ** 2)
    offsets = (rows * values.shape[1] + cols)[np.argsort(distances, kind="stable")]
    radii, ring_sizes = np.unique(distances, return_counts=True)
    means = _frost_mean(values, valid, variation, offsets, ring_sizes, damping * radii)
    return means[:, : tile.shape[1] - size + 1]


@kernel
def _frost_mean(
    values: Array, valid: Array | None, variation: Array, offsets: Array, ring_sizes: Array, rates: Array
) -> Array:
    """Return Σ weight·value / Σ weight over each window, where a ring's weight is exp(−rate · Ci²).

    `offsets` lists the window's pixels ring by ring, as flat indexes. Each ring has one of `ring_sizes` and of `rates`.
    """
    height, width = variation.shape
    out = np.empty((height, width))
    weights = np.empty((len(rates), width), np.float32)
    zero = filled(0.0, _PIXELS)
    for y in range(height):
        for ring, rate in enumerate(rates):
            for x in range(width):
                weights[ring, x] = exp32(np.float32(-rate * variation[y, x]))
        for start in range(0, width, _PIXELS):
            x = min(start, width - _PIXELS)
            corner = y * values.shape[1] + x
            weighted_sum = weight_sum = zero
            first = 0
            for ring, ring_size in enumerate(ring_sizes):
                ring_sum = zero
                count = zero + ring_size if valid is None else zero
                for k in range(first, first + ring_size):
                    ring_sum = ring_sum + load(values, corner + offsets[np.uint64(k)], _PIXELS)
                    if valid is not None:
                        count = count + load(valid, corner + offsets[np.uint64(k)], _PIXELS)
                first += ring_size
                weight = converted(load(weights, ring * width + x, _PIXELS), np.float64)
                weighted_sum = weighted_sum + weight * ring_sum
                weight_sum = weight_sum + weight * count
            store(out, y * width + x, weighted_sum / weight_sum)
    return out


def inner(tile: Array, halo: int) -> Array:
    """Return a tile without its halo."""
    return tile[halo : tile.shape[0] - halo, halo : tile.shape[1] - halo]


def window_statistics(tile: Array, size: int) -> tuple[Array, Array]:
    """Return m and Ci² of the valid pixels in each window. The variance has the divisor n − 1."""
    statistics = _window_statistics(*_values_and_validity(tile, size), size)
    mean, variation = (np.ascontiguousarray(each[:, : tile.shape[1] - size + 1]) for each in statistics)
    return mean, variation


def _values_and_validity(tile: Array, size: int) -> tuple[Array, Array | None]:
    """Return the tile with 0 in its gaps, and an array that is 1 at its valid pixels, or None if all are valid.

    A narrow tile is widened to hold `_PIXELS` windows.
    """
    tile = np.ascontiguousarray(tile, float)
    lacking = _PIXELS + size - 1 - tile.shape[1]
    if lacking > 0:
        tile = np.pad(tile, ((0, 0), (0, lacking)))
    if not np.isnan(tile.min()):
        return tile, None
    is_valid = ~np.isnan(tile)
    return np.where(is_valid, tile, 0), is_valid.astype(float)


@kernel
def _window_statistics(values: Array, valid: Array | None, size: int) -> tuple[Array, Array]:
    """Compute `window_statistics` row by row, from the two arrays of `_values_and_validity`.

    Each window is summed afresh, because a running sum would carry a bright target's rounding along the row.
    """
    rows, cols = values.shape
    height, width = rows - size + 1, cols - size + 1
    mean = np.empty((height, width))
    variation = np.empty((height, width))
    counts, sums, squares = np.empty(cols), np.empty(cols), np.empty(cols)  # down each column of a window
    for y in range(height):
        for start in range(0, cols, _PIXELS):
            x = min(start, cols - _PIXELS)
            total, total_of_squares = _sums(values, y * cols + x, cols, size)
            store(sums, x, total)
            store(squares, x, total_of_squares)
            if valid is not None:
                store(counts, x, _sums(valid, y * cols + x, cols, size)[0])
        for start in range(0, width, _PIXELS):
            x = min(start, width - _PIXELS)
            n = filled(float(size * size), _PIXELS) if valid is None else _sums(counts, x, 1, size)[0]
            total = _sums(sums, x, 1, size)[0]
            ci_squared = (n * _sums(squares, x, 1, size)[0] / (total * total) - 1) * (n / (n - 1))
            store(mean, y * width + x, total / n)
            store(variation, y * width + x, where(n > 1, where(ci_squared > 0, ci_squared, 0), 0))
    return mean, variation


@inlined
def _sums(values: Array, start: int, step: int, count: int) -> tuple[Any, Any]:
    """Sum `count` runs of `_PIXELS` values, which lie `step` apart from ``values.flat[start]`` on; and sum their squares."""
    total = total_of_squares = filled(0.0, _PIXELS)
    for k in range(count):
        run = load(values, start + k * step, _PIXELS)
        total = total + run
        total_of_squares = total_of_squares + run * run
    return total, total_of_squares
