"""Gaussian fields with Gaussian correlation, at a cost that does not grow with the length.

White noise on a lattice with two nodes to a length is spread by a separable kernel of eight taps. The taps at every
position have unit energy, so the variance is the same at every pixel. Stored scenes depend on how each sum of eight
pairs up its terms.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import converted, deinterleaved, joined, load, store, total
from specklesim.fields.noise import RUN, fill_noise, runs_over

TAPS = 8
_HALF = TAPS // 2
#: Where the taps of four pixels in a row start.
_TAP_ROWS = (0, TAPS, 2 * TAPS, 3 * TAPS)
#: So many rows of nodes stay in the nearest cache while they are spread along x.
_ROWS_AT_ONCE = 32


@inlined
def row_stride(width: int) -> int:
    """Return the floats from one row of a buffer to the next: an odd number of cache lines, so that rows do not collide."""
    return (width + 15) // 16 * 16 | 16


@inlined
def dot(a: Array, i: int, b: Array, j: int) -> np.float32:
    """Return the dot product of eight values from ``a.flat[i]`` on, and eight from ``b.flat[j]`` on."""
    return total(load(a, i, TAPS) * load(b, j, TAPS))


@inlined
def weighted(taps: Array, row: int, weight: np.float32) -> tuple[np.float32, ...]:
    """Return a row of eight taps, times `weight`. As a tuple they stay in registers."""
    return (
        taps[row, 0] * weight,
        taps[row, 1] * weight,
        taps[row, 2] * weight,
        taps[row, 3] * weight,
        taps[row, 4] * weight,
        taps[row, 5] * weight,
        taps[row, 6] * weight,
        taps[row, 7] * weight,
    )


@inlined
def sum_of_eight(values: Array, start: int, stride: int, taps: tuple[np.float32, ...]) -> Any:
    """Sum eight runs of `values`, from ``values.flat[start]`` on and `stride` apart, each times its tap."""
    first = taps[0] * load(values, start, RUN) + taps[1] * load(values, start + stride, RUN)
    second = taps[2] * load(values, start + 2 * stride, RUN) + taps[3] * load(values, start + 3 * stride, RUN)
    near = first + second
    third = taps[4] * load(values, start + 4 * stride, RUN) + taps[5] * load(values, start + 5 * stride, RUN)
    fourth = taps[6] * load(values, start + 6 * stride, RUN) + taps[7] * load(values, start + 7 * stride, RUN)
    return near + (third + fourth)


@inlined
def _four_halves(values: Array, start: int, offsets: tuple[int, int, int, int]) -> Any:
    """Load four values from each of four `offsets` past `start`, end to end."""
    front = joined(load(values, start + offsets[0], _HALF), load(values, start + offsets[1], _HALF))
    return joined(
        front, joined(load(values, start + offsets[2], _HALF), load(values, start + offsets[3], _HALF))
    )


@inlined
def spread_along_x(nodes: Array, xs: Array, taps: Array, run: int, top: int, bottom: int, out: Array) -> None:
    """Fill the rows from `top` to `bottom` of `out`, which is one run wide, with that `run` of each row of pixels.

    Each pixel is the `dot` of its taps and eight nodes, from its one in `xs` on. Four pixels go at once, down a few
    rows, so that their taps are loaded once.
    """
    for first in range(top, bottom, _ROWS_AT_ONCE):
        for i in range(0, RUN, 4):
            x = run * RUN + i
            offsets = xs[np.uint64(x)], xs[np.uint64(x + 1)], xs[np.uint64(x + 2)], xs[np.uint64(x + 3)]
            near_taps = _four_halves(taps, TAPS * x, _TAP_ROWS)
            far_taps = _four_halves(taps, TAPS * x + _HALF, _TAP_ROWS)
            for j in range(first, min(first + _ROWS_AT_ONCE, bottom)):
                start = j * nodes.shape[1]
                near = _four_halves(nodes, start, offsets) * near_taps
                far = _four_halves(nodes, start + _HALF, offsets) * far_taps
                front, back = deinterleaved(near + far, 2)
                even, odd = deinterleaved(front + back, 1)
                store(out, j * RUN + i, even + odd)


#: The taps are tabulated for 2¹² positions between two nodes.
PHASE_BITS = 12
PHASES = 1 << PHASE_BITS
#: Below this length the lattice is the pixel grid itself.
SHORT = 2.0


@cache
def phase_table() -> Array:
    """Return the taps for each position between two lattice nodes."""
    distance = (np.arange(PHASES + 1) / PHASES)[:, None] + 3 - np.arange(TAPS)
    # Lowered to end at zero, so that a node enters and leaves the sum without a step.
    taps = np.exp(-(distance**2) / 2) - math.exp(-8)
    return (taps / np.sqrt((taps**2).sum(axis=1, keepdims=True))).astype(np.float32)


@kernel
def axis_taps(phases: Array, length: float, start: int, count: int) -> tuple[Array, Array]:
    """Return the first lattice node of each of `count` pixels along an axis, and a row of its taps.

    `phases` is the `phase_table`.
    """
    first = np.empty(count, np.int64)
    taps = np.empty((count, TAPS), np.float32)
    if length < SHORT:
        # Jacobi's triple product factors Σ q^(n²) zⁿ exactly: the taps are q^(n²) / (q²; q²)ₙ.
        q = math.exp(-1 / length**2)
        exact = np.empty(TAPS)
        exact[0] = energy = 1.0
        for n in range(1, TAPS):
            exact[n] = exact[n - 1] * q ** (2 * n - 1) / (1 - q ** (2 * n))
            if exact[n] <= 1e-9:  # denormal products are slow
                exact[n] = 0
            energy += exact[n] ** 2
        same = converted(load(exact, 0, TAPS) / math.sqrt(energy), np.float32)
        for i in range(count):
            first[i] = start + i
            store(taps, TAPS * i, same)
    else:
        for i in range(count):
            position = (start + i) * (2 / length)
            first[i] = math.floor(position)
            offset = (position - first[i]) * PHASES
            phase = min(int(offset), PHASES - 1)
            before = load(phases, TAPS * phase, TAPS)
            rise = load(phases, TAPS * (phase + 1), TAPS) - before
            between = converted(before, np.float64) + (offset - phase) * converted(rise, np.float64)
            store(taps, TAPS * i, converted(between, np.float32))
    return first, taps


@kernel
def add_sheared(
    tables: tuple[Array, Array],
    key: np.uint64,
    layer: int,
    term: Array,
    row: int,
    col: int,
    wanted: Array,
    out: Array,
) -> None:
    """Add a field with correlation exp(−(x − my)²/a² − y²/b²); `term` is (weight, a, b, m).

    `tables` are the `normal_table` and the `phase_table`. `out` is float32, a multiple of a run wide, and its corner
    is at (row, col). Each row meets the lattice at its own shift, so y is filtered first.
    """
    normal, phases = tables
    height, width = out.shape
    rate = 2 / term[1]
    slope = term[3]
    ys, y_taps = axis_taps(phases, term[2], row, height)
    top = slope * row
    bottom = slope * (row + height - 1)
    left = math.floor((col - max(top, bottom)) * rate)
    right = math.floor((col + width - 1 - min(top, bottom)) * rate)
    everywhere = np.ones((ys[-1] - ys[0] + TAPS, runs_over(right - left + TAPS)), np.bool_)
    noise = np.empty((len(everywhere), RUN * everywhere.shape[1]), np.float32)
    fill_noise(normal, key, layer, ys[0], left, everywhere, noise)
    stride = noise.shape[1]
    nodes = np.empty(stride, np.float32)
    offsets = np.empty(width, np.int64)
    for y in range(height):
        taps = weighted(y_taps, y, np.float32(term[0]))
        for i in range(0, stride, RUN):
            store(nodes, i, sum_of_eight(noise, (ys[y] - ys[0]) * stride + i, stride, taps))
        line = out[y]
        shift = slope * (row + y)
        for x in range(width):
            offsets[x] = np.int64(np.floor((col + x - shift) * rate * PHASES)) - left * PHASES
        for run in range(wanted.shape[1]):
            if wanted[y, run]:
                for x in range(np.uint64(run * RUN), np.uint64(run * RUN + RUN)):
                    line[x] += dot(
                        nodes, offsets[x] >> PHASE_BITS, phases, TAPS * (offsets[x] & (PHASES - 1))
                    )
