"""White noise as a function of key and position, from Philox4x32-10 and quantile tables.

The value at (row, col) comes from word ``col % 4`` of the counter ``(col // 4, row, layer, 0)``. Its top bit picks a
tail and the other 31 give the probability in that tail. Where those are below `FAR`, the counter ``(..., 1)`` adds 32
more bits, so tails reach 2⁻⁶⁵ without steps. Stored scenes depend on this layout: it never changes.

Noise and fields are computed in *runs* of `RUN` pixels along a row. A region of real land cover fills only a part of
the box that holds it. So a generator takes `wanted`, with a flag for each run of each row, and may skip the other
runs. What it leaves there may be anything, even NaN.
"""

import hashlib
import json
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from specklesim.base.blocks import HUGE, Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import (
    converted,
    deinterleaved,
    filled,
    gather,
    interleaved,
    least,
    load,
    store,
    viewed,
    where,
)

#: Four AVX2 registers of float32, which is enough to keep a core busy; and the words of eight Philox counters.
RUN = 32

#: Runs that follow each other down a column: that column's number, the first row, and the row past the last.
Span = tuple[int, int, int]


def run_count(width: int) -> int:
    """Return the runs that cover so many pixels."""
    return (width + RUN - 1) // RUN


runs_over = inlined(run_count)


def all_runs(height: int, width: int) -> Array:
    """Return the `wanted` of a whole box."""
    return np.ones((height, run_count(width)), np.bool_)


def in_whole_runs(box: Box) -> Box:
    """Return the box, widened to start and end at multiples of `RUN`."""
    early = box.col % RUN
    return Box(box.col - early, box.row, RUN * run_count(early + box.width), box.height)


@kernel
def runs_holding(index: Array, number: int, row: int, col: int, height: int, width: int) -> Array:
    """Return the `wanted` of the pixels that equal `number`, in that box of the uint16 `index`."""
    wanted = np.ones((height, runs_over(width)), np.bool_)  # a last run that is not whole stays so
    for y in range(height):
        start = (row + y) * index.shape[1] + col
        for run in range(width // RUN):
            wanted[y, run] = least(load(index, start + run * RUN, RUN) ^ np.uint16(number)) == 0
    return wanted


@kernel
def spans_of(wanted: Array) -> list[Span]:
    """Return every span of wanted runs, column by column and from the top."""
    height, runs = wanted.shape
    spans = []
    for run in range(runs):
        y = 0
        while y < height:
            top = y
            while y < height and wanted[np.uint64(y), run]:
                y += 1
            if y > top:
                spans.append((run, top, y))
            y += 1
    return spans


#: Under this, 31 bits leave steps of more than one part in 4,096 of the probability.
FAR = 4096
#: A table covers so many halvings of the probability. A float32's exponent and first bits then find its cell.
OCTAVES = 64
STEP_BITS = 6  # 64 table cells to each octave of tail probability
NODES = (OCTAVES << STEP_BITS) + 1
_SHIFT = 23 - STEP_BITS
_FRACTION_BITS = (1 << _SHIFT) - 1
_TAIL_BITS = 0x7FFFFFFF
_FIRST_CELL = (127 - 33) << STEP_BITS  # the float32 exponent of 2⁻³³
_LOW = np.uint64(0xFFFFFFFF)
_32 = np.uint64(32)
#: A run takes so many counters, which go through Philox side by side.
_COUNTERS = RUN // 4
_STEPS = np.arange(_COUNTERS, dtype=np.uint64)
#: So many table entries are fetched at once.
LOOK_UPS = 4

Words = tuple[Any, Any, Any, Any]


def stream_key(*names: float | str) -> np.uint64:
    """Return the Philox key of the stream that a seed and some names pick."""
    text = unicodedata.normalize("NFC", json.dumps(names, ensure_ascii=False))
    return np.uint64(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little"))


def derived_seed(*names: int | str) -> int:
    """Return another seed, which a seed and some names pick."""
    return int(stream_key(*names)) >> 1  # a seed has 63 bits


def uniform(*names: int | str) -> float:
    """Return one number in [0, 1) that a seed and some names pick."""
    return (int(stream_key(*names)) >> 11) / 2**53


@cache
def tail_probabilities() -> Array:
    """Return the probabilities at which each tail is tabulated, from 2⁻⁶⁵ to ½."""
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
def _round(counter: Words, key: np.uint64, number: np.int64) -> Words:
    """Apply one round of Philox. The upper halves of the results are not cleared."""
    c0, c1, c2, c3 = counter
    k0 = (key & _LOW) + np.uint64(number * 0x9E3779B9)
    k1 = (key >> _32) + np.uint64(number * 0xBB67AE85)
    p0 = (c0 & _LOW) * np.uint64(0xD2511F53)
    p1 = (c2 & _LOW) * np.uint64(0xCD9E8D57)
    return (p1 >> _32) ^ (c1 ^ k0), p1, (p0 >> _32) ^ (c3 ^ k1), p0


@inlined
def _five_rounds(counter: Words, key: np.uint64, first: np.int64) -> Words:
    # Written out: the compiler would leave a loop over lanes as a loop, which takes a third longer.
    counter = _round(counter, key, first)
    counter = _round(counter, key, first + 1)
    counter = _round(counter, key, first + 2)
    counter = _round(counter, key, first + 3)
    return _round(counter, key, first + 4)


@inlined
def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: np.uint64) -> Words:
    """Apply Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) to a counter.

    Each word is held in a uint64, or in lanes of them.
    """
    # Numba would compile the rounds again for each plain number.
    halfway = _five_rounds((c0, c1, c2, c3), key, np.int64(0))
    c0, c1, c2, c3 = _five_rounds(halfway, key, np.int64(5))
    return c0 & _LOW, c1 & _LOW, c2 & _LOW, c3 & _LOW


@inlined
def _run_words(key: np.uint64, layer: int, row: int, first: int, part: np.uint64) -> Any:
    """Return the uint32 words of the run that starts at the counter `first`. `part` is the counters' last word."""
    c0 = load(_STEPS, 0, _COUNTERS) + np.uint64(first)
    c1 = filled(np.uint64(row), _COUNTERS)
    c2 = filled(np.uint64(layer), _COUNTERS)
    w0, w1, w2, w3 = philox(c0, c1, c2, filled(part, _COUNTERS), key)
    return viewed(interleaved(w0 | (w1 << _32), w2 | (w3 << _32)), np.uint32)


@inlined
def _within_last_bit(words: Any, more: Any) -> Any:
    """Return where each value lies within its word's last bit, from 0 to 1. Far in a tail, the words `more` decide that."""
    # Each half of a word fits a signed integer.
    finer = converted(more >> 16, np.float64) * 2.0**16 + converted(more & 0xFFFF, np.float64)
    return where(words & _TAIL_BITS < FAR, converted((finer + 0.5) * 2.0**-32, np.float32), 0.5)


@inlined
def _locate(words: Any, within_bit: Any, cells: Array, fractions: Array, x: int) -> None:
    """Store at `x` the table cell for each of a run's words, and how far into that cell it lies."""
    bits = viewed(converted(words & _TAIL_BITS, np.float32) + within_bit, np.uint32)
    store(cells, x, (bits >> _SHIFT) - _FIRST_CELL + (words >> 31) * NODES)
    store(fractions, x, converted(bits & _FRACTION_BITS, np.float32) * 2.0**-_SHIFT)


@inlined
def interpolate(table: Array, cells: Array, fractions: Array, x: int) -> Any:
    """Interpolate `LOOK_UPS` values from `x` on, each its fraction of the way from the table's entry in `cells` to the next."""
    low, high = deinterleaved(gather(table, cells, x, LOOK_UPS, 2), 1)
    return low + load(fractions, x, LOOK_UPS) * (high - low)


@kernel
def fill_noise(
    table: Array, key: np.uint64, layer: int, row: int, col: int, wanted: Array, out: Array
) -> None:
    """Fill the `wanted` runs of `out`, whose corner is at (row, col), with independent draws from a `tail_table`.

    `out` is float32 and contiguous. Each `layer` of a `key` is noise of its own.
    """
    height, width = out.shape
    # A counter's four words start at a multiple of 4, so the runs that are drawn start so far before those of `out`.
    early = col & 3
    runs = runs_over(early + width)
    starts = np.empty(runs, np.int64)
    words = np.empty(runs * RUN, np.uint32)
    cells = np.empty(runs * RUN, np.uint32)
    values = np.empty(runs * RUN, np.float32)
    for y in range(height):
        count = 0
        for run in range(runs):
            starts[count] = run * RUN - early
            is_wanted = run < wanted.shape[1] and wanted[y, run]
            count += is_wanted or (early > 0 and 0 < run <= wanted.shape[1] and wanted[y, run - 1])
        # Each step has a loop of its own, so that the processor can work on several runs at once.
        for n in range(count):
            store(words, n * RUN, _run_words(key, layer, row + y, (col + starts[n]) >> 2, np.uint64(0)))
        smallest = filled(np.uint32(FAR), RUN)
        for x in range(0, count * RUN, RUN):
            tails = load(words, x, RUN) & _TAIL_BITS
            smallest = where(tails < smallest, tails, smallest)
            _locate(load(words, x, RUN), filled(np.float32(0.5), RUN), cells, values, x)
        if least(smallest) < FAR:
            for n in range(count):
                own = load(words, n * RUN, RUN)
                if least(own & _TAIL_BITS) < FAR:
                    more = _run_words(key, layer, row + y, (col + starts[n]) >> 2, np.uint64(1))
                    _locate(own, _within_last_bit(own, more), cells, values, n * RUN)
        for n in range(count):
            start = starts[n]
            if 0 <= start <= width - RUN:
                for i in range(0, RUN, LOOK_UPS):
                    store(out, y * width + start + i, interpolate(table, cells, values, n * RUN + i))
            else:  # it juts out of the row
                for x in range(n * RUN, n * RUN + RUN, LOOK_UPS):
                    store(values, x, interpolate(table, cells, values, x))
                for i in range(max(-start, 0), min(width - start, RUN)):
                    out[y, np.uint64(start + i)] = values[np.uint64(n * RUN + i)]


def white_noise(
    key: np.uint64, layer: int, box: Box, table: Array | None = None, out: Array | None = None
) -> Array:
    """Draw independent float32 values over `box`, which are standard normal unless a `tail_table` is given."""
    if out is None:
        out = np.empty(box.shape, np.float32)
    if table is None:
        table = normal_table()
    fill_noise(table, key, layer, box.row, box.col, all_runs(*box.shape), out)
    return out
