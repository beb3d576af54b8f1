"""White noise as a function of key and position, from Philox4x32-10 and quantile tables.

The value at (row, col) comes from word ``col % 4`` of the counter ``(col // 4, row, layer, 0)``.
Its top bit picks a tail and the other 31 give the probability in that tail. Where those are
below `FAR`, the counter ``(..., 1)`` adds 32 more bits, so tails reach 2⁻⁶⁵ without steps.
Stored scenes depend on this layout: it never changes.
"""

import hashlib
import json
import unicodedata
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box
from specklesim.base.jit import float_bits, inlined, kernel

#: Under this, 31 bits leave steps of more than one part in 4,096 of the probability.
FAR = 4096
#: A table covers so many halvings of the probability. A float32's exponent and first bits then find its cell.
OCTAVES = 64
STEP_BITS = 6  # 64 table cells to each octave of tail probability
NODES = (OCTAVES << STEP_BITS) + 1
_SHIFT = 23 - STEP_BITS
_FIRST_CELL = (127 - 33) << STEP_BITS  # the float32 exponent of 2⁻³³
_LOW = np.uint64(0xFFFFFFFF)
_32 = np.uint64(32)


def stream_key(*names: int | str) -> np.uint64:
    """The Philox key of the stream that a seed and some names pick."""
    text = unicodedata.normalize("NFC", json.dumps(names, ensure_ascii=False))
    return np.uint64(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little"))


def derived_seed(*names: int | str) -> int:
    """Another seed, which a seed and some names pick."""
    return int(stream_key(*names)) >> 1  # a seed has 63 bits


def uniform(*names: int | str) -> float:
    """One number in [0, 1) that a seed and some names pick."""
    return (int(stream_key(*names)) >> 11) / 2**53


@cache
def tail_probabilities() -> Array:
    """The probabilities at which each tail is tabulated, from 2⁻⁶⁵ to ½."""
    octave, step = np.divmod(np.arange(NODES), 1 << STEP_BITS)
    return np.ldexp(1 + step / (1 << STEP_BITS), octave - OCTAVES - 1)


@cache
def _tail_scores() -> Array:
    scores = ndtri(tail_probabilities())
    return np.concatenate([scores, -scores])


def tail_table(quantiles: Callable[[Array], Array]) -> Array:
    """Tabulate a law, given as its value at normal scores: the lower tail, then the upper."""
    values = np.clip(quantiles(_tail_scores()), -HUGE, HUGE).astype(np.float32)
    return np.append(values, values[-1])


@cache
def normal_table() -> Array:
    return tail_table(lambda scores: scores)


@inlined
def philox(
    c0: np.uint64, c1: np.uint64, c2: np.uint64, c3: np.uint64, key: np.uint64
) -> tuple[np.uint64, ...]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), in 64-bit lanes so that it vectorises."""
    k0 = key & _LOW
    k1 = key >> _32
    for _ in range(10):
        p0 = (c0 & _LOW) * np.uint64(0xD2511F53)
        p1 = (c2 & _LOW) * np.uint64(0xCD9E8D57)
        c0 = (p1 >> _32) ^ c1 ^ k0
        c1 = p1
        c2 = (p0 >> _32) ^ c3 ^ k1
        c3 = p0
        k0 += np.uint64(0x9E3779B9)
        k1 += np.uint64(0xBB67AE85)
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inlined
def _locate(word: np.uint32, extra: np.float32) -> tuple[np.uint32, np.float32]:
    """The table cell and the place within it for a word, with `extra` in (0, 1) below its last bit."""
    bits = float_bits(np.float32(np.int32(word & 0x7FFFFFFF)) + extra)
    cell = np.uint32((bits >> _SHIFT) - _FIRST_CELL + (word >> 31) * NODES)
    return cell, np.float32(np.int32(bits & ((1 << _SHIFT) - 1))) * np.float32(2.0**-_SHIFT)


@inlined
def interpolate(table: Array, cell: np.uint32, fraction: np.float32) -> np.float32:
    """Linearly, from the entry `cell` to the next."""
    low = table[np.uint64(cell)]
    return low + fraction * (table[np.uint64(cell) + np.uint64(1)] - low)


@kernel
def fill_noise(table: Array, key: np.uint64, layer: int, row: int, col: int, out: Array) -> None:
    """Fill `out`, whose corner is at (row, col), with independent draws from a `tail_table`.

    `out` is float32. Each `layer` of a `key` is noise of its own.
    """
    height, width = out.shape
    first = col >> 2
    skip = col & 3
    groups = ((skip + width + 3) // 4 + 15) & ~15  # of four words each, in whole vectors
    pairs = np.empty(2 * groups, np.uint64)
    words = pairs.view(np.uint32)[skip : skip + width]
    cells = np.empty(width, np.uint32)
    for y in range(height):
        c1 = np.uint64(row + y)
        c2 = np.uint64(layer)
        for i in range(groups):
            w0, w1, w2, w3 = philox(np.uint64(first + i), c1, c2, np.uint64(0), key)
            pairs[2 * i] = w0 | (w1 << _32)
            pairs[2 * i + 1] = w2 | (w3 << _32)
        line = out[y]
        far = False
        # The look-ups cannot vectorise, so they get a loop of their own.
        for x in range(width):
            cells[x], line[x] = _locate(words[x], np.float32(0.5))
            far |= bool(np.int32(words[x] & 0x7FFFFFFF) < FAR)
        if far:
            for x in range(width):
                if words[x] & 0x7FFFFFFF < FAR:
                    more = philox(np.uint64((col + x) >> 2), c1, c2, np.uint64(1), key)[(col + x) & 3]
                    cells[x], line[x] = _locate(words[x], np.float32((more + 0.5) * 2.0**-32))
        for x in range(width):
            line[x] = interpolate(table, cells[x], line[x])


def white_noise(
    key: np.uint64, layer: int, box: Box, table: Array | None = None, out: Array | None = None
) -> Array:
    """Independent float32 draws over `box`: standard normal unless a `tail_table` is given."""
    if out is None:
        out = np.empty(box.shape, np.float32)
    if table is None:
        table = normal_table()
    fill_noise(table, key, layer, box.row, box.col, out)
    return out
