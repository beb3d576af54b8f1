"""The median of each window, at a cost that grows only with the window's side.

The image is cut into squares, and each square's pixels are sorted once. A window is then a set of ranks, held as bits.
When it slides on by a pixel, only its two edges change, and the middle rank is never far from where it was.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.lib.stride_tricks import sliding_window_view

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel

#: The side of a square, without its halo, is at least this. A larger one is slower to sort, and a smaller one is all halo.
_SIDE = 64
#: A word holds 2⁶ ranks.
_WORD_BITS = 6
_IN_WORD = (1 << _WORD_BITS) - 1


@inlined
def _toggle(words: Array, counts: Array, rank: int, change: int) -> int:
    """Put a rank into the set (`change` 1) or take it out (−1). Return its word."""
    word = rank >> _WORD_BITS
    words[np.uint64(word)] ^= 1 << (rank & _IN_WORD)
    counts[np.uint64(word)] += change
    return word


@inlined
def _nth_rank(words: Array, counts: Array, word: int, below: int, n: int) -> tuple[int, int, int]:
    """Return the set's rank number `n`, counted from 0.

    The search starts at `word`, under which the set has `below` ranks.

    Those two are returned too, as they are where it ends.
    """
    while below > n:
        word -= 1
        below -= counts[np.uint64(word)]
    while below + counts[np.uint64(word)] <= n:
        below += counts[np.uint64(word)]
        word += 1
    bits = words[np.uint64(word)]
    for _ in range(n - below):
        bits &= bits - 1  # clears the lowest
    return (word << _WORD_BITS) + trailing_zeros(bits), word, below


@kernel
def _slide(square: Array, order: Array, valid: int, size: int, out: Array) -> None:
    """Slide the window over a flat `square` with its halo, and write each median to `out`.

    `order` sorts the square. Its first `valid` pixels are data, and the others are gaps.
    """
    height, width = out.shape
    stride = width + size - 1
    # All gaps share one rank, in a word of their own past the data's. Only its count means anything.
    gap_word = (valid + _IN_WORD) >> _WORD_BITS
    ranks = np.empty(order.size, np.uint32)
    for rank in range(order.size):
        ranks[np.uint64(order[rank])] = rank if rank < valid else gap_word << _WORD_BITS
    words = np.zeros(gap_word + 1, np.int64)
    counts = np.zeros(gap_word + 1, np.int32)
    for j in range(size):
        for i in range(size):
            _toggle(words, counts, np.int64(ranks[j * stride + i]), 1)
    word = below = x = 0
    for y in range(height):
        direction = -1 if y % 2 else 1  # to and fro, so that the window never has to be filled again
        for step in range(width):
            count = size * size - counts[gap_word]
            value = np.nan
            if count:
                rank, word, below = _nth_rank(words, counts, word, below, (count - 1) // 2)
                value = square[np.uint64(order[np.uint64(rank)])]
                if count % 2 == 0:
                    rank, word, below = _nth_rank(words, counts, word, below, count // 2)
                    value = (value + square[order[rank]]) / 2
            out[y, x] = value
            corner = y * stride + x
            if step < width - 1:
                leaving = corner if direction > 0 else corner + size - 1
                entering = leaving + direction * size
                along = stride
                x += direction
            elif y < height - 1:
                leaving = corner
                entering = corner + size * stride
                along = 1
            else:
                return
            for k in range(size):
                below -= _toggle(words, counts, np.int64(ranks[np.uint64(leaving + k * along)]), -1) < word
                below += _toggle(words, counts, np.int64(ranks[np.uint64(entering + k * along)]), 1) < word


@inlined
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@kernel
def _median_of_nine(tile: Array) -> Array:
    """Return each 3 × 3 median: the median of the columns' largest minimum, median median and smallest maximum."""
    out = np.empty((tile.shape[0] - 2, tile.shape[1] - 2))
    low = np.empty(tile.shape[1])
    mid = np.empty(tile.shape[1])
    high = np.empty(tile.shape[1])
    for y in range(len(out)):
        for x in range(tile.shape[1]):
            low[x] = min(tile[y, x], tile[y + 1, x], tile[y + 2, x])
            mid[x] = _middle(tile[y, x], tile[y + 1, x], tile[y + 2, x])
            high[x] = max(tile[y, x], tile[y + 1, x], tile[y + 2, x])
        for x in range(out.shape[1]):
            out[y, x] = _middle(
                max(low[x], low[x + 1], low[x + 2]),
                _middle(mid[x], mid[x + 1], mid[x + 2]),
                min(high[x], high[x + 1], high[x + 2]),
            )
    return out


def _three_by_three(tile: Array) -> Array:
    """Return each 3 × 3 median. The few windows that have gaps are sorted one by one."""
    medians = _median_of_nine(np.ascontiguousarray(tile))
    gaps = np.isnan(tile)
    if gaps.any():
        in_rows = gaps[:-2] | gaps[1:-1] | gaps[2:]
        in_window = in_rows[:, :-2] | in_rows[:, 1:-1] | in_rows[:, 2:]
        ordered = np.sort(sliding_window_view(tile, (3, 3))[in_window].reshape(-1, 9))  # NaN sorts last
        count = np.count_nonzero(~np.isnan(ordered), axis=1)
        each = np.arange(len(ordered))
        medians[in_window] = (ordered[each, (count - 1) // 2] + ordered[each, count // 2]) / 2
    return medians


def _by_ranks(tile: Array, size: int) -> Array:
    """Return the medians of one square, which has its halo."""
    gaps = np.isnan(tile)
    # Infinity sorts last too, and with NaN NumPy's sort is several times slower.
    square = np.where(gaps, np.inf, tile).ravel()
    medians = np.empty((tile.shape[0] - size + 1, tile.shape[1] - size + 1))
    _slide(square, np.argsort(square), square.size - np.count_nonzero(gaps), size, medians)
    return medians


def median(tile: Array, looks: float, size: int) -> Array:
    """The median filter gives the median of the window's valid pixels."""
    if size == 3:
        return _three_by_three(tile)
    out = np.empty((tile.shape[0] - size + 1, tile.shape[1] - size + 1))
    whole = Box.of_shape(out.shape)
    side = max(_SIDE, 2 * size)
    for box in whole.blocks(side, side):
        square = tile[box.row : box.row + box.height + size - 1, box.col : box.col + box.width + size - 1]
        out[box.within(whole)] = _by_ranks(square, size)
    return out
