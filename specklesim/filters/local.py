"""Filters made of a window's mean m and its squared coefficient of variation Ci²; speckle's is Cu² = 1/looks.

They are those of Lee (1980); Frost and others (1982); Kuan and others (1985); Lopes, Touzi and Nezry (1990) for
the enhanced Lee; and Lopes and others (1990) for Gamma MAP. docs/filters.md has the formulas.

In every kernel, `tile` has its halo and NaN in its gaps, and only NaN differs from itself.
"""

import math
from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import converted, filled, load, store, where
from specklesim.filters.vector_math import F, exp32

#: So many pixels of a row are summed side by side, in four AVX2 registers.
_PIXELS = 16


def inner(tile: Array, halo: int) -> Array:
    """A tile less its halo."""
    return tile[halo : tile.shape[0] - halo, halo : tile.shape[1] - halo]


@inlined
def _down_columns(tile: Array, y: int, size: int, has_gaps: bool, columns: Array) -> None:
    """Fill the rows of `columns` with the count, the sum and the sum of squares, down `size` rows from `y`."""
    width = tile.shape[1]
    zero = filled(0.0, _PIXELS)
    for wanted in range(0, width, _PIXELS):
        x = min(wanted, width - _PIXELS)  # the last pixels step back to end at the edge
        count = first = second = zero
        for j in range(y, y + size):
            values = load(tile, j * width + x, _PIXELS)
            if has_gaps:
                count = where(values == values, count + 1, count)
                values = where(values == values, values, 0)
            first = first + values
            second = second + values * values
        store(columns, x, count)
        store(columns, width + x, first)
        store(columns, 2 * width + x, second)


@inlined
def _across(columns: Array, start: int, size: int) -> Any:
    sums = filled(0.0, _PIXELS)
    for i in range(start, start + size):
        sums = sums + load(columns, i, _PIXELS)
    return sums


@kernel
def _window_statistics(tile: Array, size: int, has_gaps: bool, mean: Array, variation: Array) -> None:
    """The results are at least `_PIXELS` wide."""
    height, width = mean.shape
    stride = tile.shape[1]
    columns = np.empty((3, stride))
    for y in range(height):
        _down_columns(tile, y, size, has_gaps, columns)
        for wanted in range(0, width, _PIXELS):
            x = min(wanted, width - _PIXELS)
            n = filled(float(size * size), _PIXELS)
            unbiasing = filled(size * size / (size * size - 1), _PIXELS)
            if has_gaps:
                n = _across(columns, x, size)
                unbiasing = n / (n - 1)
            first = _across(columns, stride + x, size)
            second = _across(columns, 2 * stride + x, size)
            ratio = (n * second / (first * first) - 1) * unbiasing
            store(mean, y * width + x, first / n)
            store(variation, y * width + x, where(n > 1, where(ratio > 0, ratio, 0), 0))


def _has_gaps(tile: Array) -> bool:
    return bool(np.isnan(tile.min()))


def window_statistics(tile: Array, size: int) -> tuple[Array, Array]:
    """m and Ci² of the valid pixels in each window, the variance with divisor n − 1.

    Each window is summed afresh: a running sum would carry a bright target's rounding along the row.
    """
    height = tile.shape[0] - size + 1
    width = tile.shape[1] - size + 1
    if width < _PIXELS:
        mean, variation = window_statistics(np.pad(tile, ((0, 0), (0, _PIXELS - width))), size)
        return mean[:, :width].copy(), variation[:, :width].copy()
    mean = np.empty((height, width))
    variation = np.empty((height, width))
    _window_statistics(np.ascontiguousarray(tile, float), size, _has_gaps(tile), mean, variation)
    return mean, variation


def boxcar(tile: Array, looks: float, size: int) -> Array:
    return window_statistics(tile, size)[0]


@kernel
def _linear(tile: Array, statistics: tuple[Array, Array], looks: float, gain: float) -> Array:
    """m + gain · (1 − Cu²/Ci²) · (pixel − m), from the `window_statistics`, whose mean it overwrites."""
    mean, variation = statistics
    half = (len(tile) - len(mean)) // 2
    for y in range(len(mean)):
        line = mean[y]
        pixels = tile[y + half, half:]
        for x in range(line.size):
            line[x] += gain * (1 - 1 / max(looks * variation[y, x], 1.0)) * (pixels[x] - line[x])
    return mean


def lee(tile: Array, looks: float, size: int) -> Array:
    return _linear(tile, window_statistics(tile, size), looks, 1.0)


def kuan(tile: Array, looks: float, size: int) -> Array:
    return _linear(tile, window_statistics(tile, size), looks, looks / (looks + 1))


def enhanced_lee(tile: Array, looks: float, size: int, damping: float) -> Array:
    mean, variation = window_statistics(tile, size)
    ci = np.sqrt(variation)
    cu = looks**-0.5
    most = math.sqrt(1 + 2 / looks)
    weight = np.exp(-damping * np.maximum(ci - cu, 0) / np.maximum(most - ci, 1e-9))
    weight[ci >= most] = 0  # a strong point stays as it is
    return weight * mean + (1 - weight) * inner(tile, size // 2)


@kernel
def _gamma_map(tile: Array, statistics: tuple[Array, Array], looks: float) -> Array:
    """The most probable σ, from the `window_statistics`, whose mean it overwrites."""
    mean, variation = statistics
    half = (len(tile) - len(mean)) // 2
    for y in range(len(mean)):
        line = mean[y]
        pixels = tile[y + half, half:]
        for x in range(line.size):
            # The usual formula divided through by α, which is infinite where Ci = Cu. There it gives m.
            excess = max(looks * variation[y, x] - 1, 0.0)
            b = (1 - excess) * line[x]
            estimate = (b + np.sqrt(b * b + 4 * looks / (looks + 1) * excess * line[x] * pixels[x])) / 2
            line[x] = pixels[x] if excess >= 1 else estimate
    return mean


def gamma_map(tile: Array, looks: float, size: int) -> Array:
    return _gamma_map(tile, window_statistics(tile, size), looks)


@kernel
def _frost(
    tile: Array, stride: int, has_gaps: bool, variation: Array, offsets: Array, ends: Array, rates: Array
) -> Array:
    """The mean weighted by exp(−rate · Ci²), where `variation` is Ci².

    `tile` is flat, with rows `stride` long and `_PIXELS` to spare. Pixels at one distance from the centre form a ring,
    and share one of the `rates`. `offsets` are the window's places in the tile, ring by ring, up to each ring's `ends`.
    """
    height, width = variation.shape
    out = np.empty((height, width))
    weights = np.zeros((rates.size, width + _PIXELS), F)
    line = np.empty(width + _PIXELS)
    zero = filled(0.0, _PIXELS)
    for y in range(height):
        for ring in range(rates.size):
            rate = rates[ring]
            for x in range(width):
                weights[ring, x] = exp32(F(-rate * variation[y, x]))
        for x in range(0, width, _PIXELS):
            above = below = zero
            start = 0
            for ring in range(rates.size):
                sums = zero
                count = filled(float(ends[ring] - start), _PIXELS)
                for k in range(start, ends[ring]):
                    values = load(tile, y * stride + x + offsets[np.uint64(k)], _PIXELS)
                    if has_gaps:
                        count = where(values == values, count, count - 1)
                        values = where(values == values, values, 0)
                    sums = sums + values
                weight = converted(load(weights, ring * weights.shape[1] + x, _PIXELS), np.float64)
                above = above + weight * sums
                below = below + weight * count
                start = ends[ring]
            store(line, x, above / below)
        for x in range(width):
            out[y, x] = line[x]
    return out


def frost(tile: Array, looks: float, size: int, damping: float) -> Array:
    stride = tile.shape[1]
    rows, cols = np.indices((size, size)).reshape(2, -1)
    squares = (rows - size // 2) ** 2 + (cols - size // 2) ** 2
    offsets = (rows * stride + cols)[np.argsort(squares, kind="stable")]
    rings, counts = np.unique(squares, return_counts=True)
    _, variation = window_statistics(tile, size)
    flat = np.append(tile, np.zeros(_PIXELS))
    return _frost(
        flat, stride, _has_gaps(tile), variation, offsets, np.cumsum(counts), damping * np.sqrt(rings)
    )
