"""The intensity-driven adaptive neighbourhood of Vasile and others (2006). docs/filters.md has the formulas.

From each pixel a neighbourhood grows breadth first, over the neighbours that are like it. In every kernel, `tile` has
its halo and NaN in its gaps, and `noise` is the variance of speckle of mean 1.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.jit import count_ones, inlined, kernel
from specklesim.base.lanes import as_bits, filled, gather, load, magnitude, store, total, where
from specklesim.filters.local import inner
from specklesim.filters.median import median
from specklesim.filters.selective import kuan_estimate

#: It grows within the first so many of the speckle's deviations, and then takes in neighbours within the second.
_GROWING = 2 / 3
_TAKING_IN = 2
#: A row of a narrow window, with a closed cell at each end, is so many bits. Its cells are numbered row · 32 + column.
_ROW_BITS = 5
_ROW = 1 << _ROW_BITS
#: One integer holds two such rows: of the untried cells that are like the seed, and above it of those that are not.
_BOTH_ROWS = 1 | 1 << _ROW
#: So many cells are compared at once, and so many summed.
_COMPARED = 16
_SUMMED = 4
_LANE_NUMBERS = np.arange(float(_SUMMED))
#: The sets that 3 × 3 cells can form.
_SETS = 2**9


@cache
def _neighbour_steps() -> Array:
    """For each set of a cell's neighbours, as nine bits in reading order: the steps to them."""
    steps = np.zeros((_SETS, 8), np.int16)
    for bits in range(_SETS):
        chosen = [bit for bit in range(9) if bits >> bit & 1 and bit != 4]
        steps[bits, : len(chosen)] = [(bit // 3 - 1) * _ROW + bit % 3 - 1 for bit in chosen]
    return steps


@inlined
def _mark_cells(window: Array, size: int, seed: float, margin: float, untried: Array) -> None:
    """Mark each open cell of the flat `window` as like the seed or not."""
    inside = (1 << size) - 1
    for j in range(1, size + 1):
        alike = as_bits(magnitude(load(window, j * _ROW + 1, _COMPARED) - seed) <= margin)
        if size > _COMPARED:
            rest = load(window, j * _ROW + 1 + _COMPARED, _COMPARED)
            alike |= as_bits(magnitude(rest - seed) <= margin) << _COMPARED
        untried[np.uint64(j)] = ((alike & inside) | (~alike & inside) << _ROW) << 1


@inlined
def _listed(window: Array, cells: Array, k: int, count: int, fill: float) -> Any:
    """The values of some `cells` from number `k` on, with `fill` past the `count` that there are."""
    return where(load(_LANE_NUMBERS, 0, _SUMMED) < count - k, gather(window, cells, k, _SUMMED, 1), fill)


@inlined
def _grow(untried: Array, steps: Array, most: int, members: Array, refused: Array) -> tuple[int, int]:
    """Fill the two lists of cells from the first member on, and return their lengths."""
    head = others = first_new = 0
    n = 1
    while head < n < most:
        cell = np.int64(np.uint16(members[np.uint64(head)]))
        level = np.uint64(cell >> _ROW_BITS)
        above = level - np.uint64(1)
        below = level + np.uint64(1)
        shift = (cell - 1) & (_ROW - 1)
        three = (0b111 * _BOTH_ROWS) << shift
        upper = untried[above] & three
        middle = untried[level] & three
        lower = untried[below] & three
        untried[above] ^= upper
        untried[level] ^= middle
        untried[below] ^= lower
        near = (upper >> shift) + (middle >> shift << 3) + (lower >> shift << 6)
        taken = near & (_SETS - 1)
        unlike = near >> _ROW
        store(members, n, load(steps, 8 * taken, 8) + cell)
        store(refused, others, load(steps, 8 * unlike, 8) + cell)
        first_new = others
        # A member has been tried, so its own bit is clear, and each bit that is set has a step.
        n += count_ones(taken)
        others += count_ones(unlike)
        head += 1
    if n < most:
        return n, others
    # The neighbours that come after the last member count as never tried.
    while others > first_new and refused[others - 1] > members[most - 1]:
        others -= 1
    return most, others


@kernel
def _in_strip(
    strip: Array,
    seeds: Array,
    left: int,
    right: int,
    half: int,
    most: int,
    noise: float,
    steps: Array,
    out: Array,
) -> None:
    """Fill the columns of `out` from `left` up to `right`. Their windows lie in `strip`, `_ROW` columns of the tile.

    A cell's number is then its place from the window's corner. `steps` are the `_neighbour_steps`.
    """
    values = strip.ravel()
    size = 2 * half + 1
    centre = (half + 1) * (_ROW + 1)
    untried = np.zeros(size + 2, np.int64)
    members = np.empty(size * size + 8, np.int16)
    refused = np.empty(size * size + 8, np.int16)
    for y in range(out.shape[0]):
        for x in range(left, right):
            window = values[y * _ROW + x - left :]
            seed = seeds[y, x]
            _mark_cells(window, size, seed, _GROWING * math.sqrt(noise) * seed, untried)
            untried[half + 1] &= ~(_BOTH_ROWS << (half + 1))
            members[0] = centre
            n, others = _grow(untried, steps, most, members, refused)
            # The lists are read in whole vectors, so they must end in cells that exist.
            store(members, n, filled(np.int16(0), _SUMMED))
            store(refused, others, filled(np.int16(0), _SUMMED))
            firsts = seconds = added = filled(0.0, _SUMMED)
            for k in range(0, n, _SUMMED):
                some = _listed(window, members, k, n, 0.0)
                firsts = firsts + some
                seconds = seconds + some * some
            # A second look at the refused, against the neighbourhood's own mean.
            refined = total(firsts) / n
            wider = _TAKING_IN * math.sqrt(noise) * refined
            for k in range(0, others, _SUMMED):
                some = _listed(window, refused, k, others, np.nan)
                is_near = magnitude(some - refined) <= wider
                some = where(is_near, some, 0)
                added = added + where(is_near, filled(1.0, _SUMMED), 0)
                firsts = firsts + some
                seconds = seconds + some * some
            out[y, x] = kuan_estimate(
                window[centre], n + int(total(added)), total(firsts), total(seconds), noise
            )


@kernel
def _in_narrow_window(tile: Array, seeds: Array, half: int, most: int, noise: float, steps: Array) -> Array:
    """As `_in_any_window`, but all of a cell's neighbours are tried at once, by the `_neighbour_steps`."""
    out = np.empty_like(seeds)
    strip = np.zeros((len(tile), _ROW))
    fitting = _ROW - 2 * half - 2  # so many windows, with their closed cells, fit in a strip
    for left in range(0, out.shape[1], fitting):
        for y in range(len(tile)):
            for x in range(min(_ROW, tile.shape[1] - left)):
                strip[y, x] = tile[y, np.uint64(left + x)]
        right = min(left + fitting, out.shape[1])
        _in_strip(strip, seeds, left, right, half, most, noise, steps, out)
    return out


@kernel
def _in_any_window(tile: Array, seeds: Array, half: int, most: int, noise: float) -> Array:
    """Grow up to `most` pixels like each of the `seeds`, which have no halo, no further than `half` from it.

    The neighbourhood is a queue: `cells` holds each member's place in the window, and `places` that in the tile.
    `unseen` marks the window's cells that are yet to be tried, and `refused` holds the values that were too unlike.
    """
    out = np.empty_like(seeds)
    side = 2 * half + 3
    stride = tile.shape[1]
    values = tile.ravel()
    window = np.zeros((side, side), np.uint8)  # its border stays closed
    for j in range(1, side - 1):
        window[j, 1:-1].fill(1)
    fresh = window.ravel()
    unseen = np.empty(side * side, np.uint8)
    cells = np.empty(side * side, np.int64)
    places = np.empty(side * side, np.int64)
    refused = np.empty(side * side)
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            for k in range(unseen.size):
                unseen[k] = fresh[k]
            cells[0] = (half + 1) * (side + 1)
            places[0] = (y + half + 1) * stride + x + half + 1
            unseen[cells[0]] = 0
            head = 0
            n = 1
            others = 0
            seed = seeds[y, x]
            margin = _GROWING * math.sqrt(noise) * seeds[y, x]
            while head < n < most:
                cell = cells[head]
                place = places[head]
                # No branch on the values: speckle would defeat every prediction.
                for j, i in ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)):
                    to = cell + j * side + i
                    at = place + j * stride + i
                    value = values[np.uint64(at)]
                    new = np.int64(unseen[np.uint64(to)]) & (n < most)
                    taken = new & (abs(value - seed) <= margin)
                    unseen[np.uint64(to)] = 0
                    refused[np.uint64(others)] = value
                    cells[np.uint64(n)] = to
                    places[np.uint64(n)] = at
                    n = n + taken
                    others = others + new - taken
                head += 1
            first = 0.0
            second = 0.0
            for k in range(n):
                value = values[np.uint64(places[k])]
                first = first + value
                second = second + value * value
            # A second look at the refused, against the neighbourhood's own mean.
            refined = first / n
            for k in range(others):
                near = abs(refused[k] - refined) <= _TAKING_IN * math.sqrt(noise) * refined
                value = refused[k] if near else 0.0
                n = n + near
                first = first + value
                second = second + value * value
            out[y, x] = kuan_estimate(values[places[0]], n, first, second, noise)
    return out


def idan(tile: Array, looks: float, size: int, pixels: int) -> Array:
    seeds = median(inner(tile, size // 2), looks, 3)
    if size + 2 > _ROW:
        return _in_any_window(tile, seeds, size // 2, pixels, 1 / looks)
    return _in_narrow_window(tile, seeds, size // 2, pixels, 1 / looks, _neighbour_steps())
