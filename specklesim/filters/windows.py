"""Sums over the square window around each pixel of a tile, which has its halo and NaN in its gaps."""

from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import exp32, inlined, kernel
from specklesim.base.lanes import converted, filled, load, store, where

#: So many pixels of a row are summed side by side. The last of them step back, to end at the row's edge.
_PIXELS = 16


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


def tapered_means(tile: Array, size: int, steepness: Array, damping: float) -> Array:
    """Return each window's mean, weighted by exp(−damping · distance · steepness), where each window has a steepness."""
    values, valid = _values_and_validity(tile, size)
    width = steepness.shape[1]
    if width < _PIXELS:
        steepness = np.pad(steepness, ((0, 0), (0, _PIXELS - width)))
    # The pixels at one distance from the centre form a ring, and share one weight.
    rows, cols = np.indices((size, size)).reshape(2, -1)
    distances = np.sqrt((rows - size // 2) ** 2 + (cols - size // 2) ** 2)
    offsets = (rows * values.shape[1] + cols)[np.argsort(distances, kind="stable")]
    radii, ring_sizes = np.unique(distances, return_counts=True)
    return _tapered_means(values, valid, steepness, offsets, ring_sizes, damping * radii)[:, :width]


@kernel
def _tapered_means(
    values: Array, valid: Array | None, steepness: Array, offsets: Array, ring_sizes: Array, rates: Array
) -> Array:
    """Return Σ weight·value / Σ weight over each window, where a ring's weight is exp(−rate · steepness).

    `offsets` lists the window's pixels ring by ring, as flat indexes. Each ring has one of `ring_sizes` and of `rates`.
    """
    height, width = steepness.shape
    out = np.empty((height, width))
    weights = np.empty((len(rates), width), np.float32)
    zero = filled(0.0, _PIXELS)
    for y in range(height):
        for ring, rate in enumerate(rates):
            for x in range(width):
                weights[ring, x] = exp32(np.float32(-rate * steepness[y, x]))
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
