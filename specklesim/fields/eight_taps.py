"""Sums of eight values, each times its tap: the step of which separable filters are made.

Stored scenes depend on how each of these sums pairs up its terms.
"""

from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.jit import inlined
from specklesim.base.lanes import dealt, joined, load, store, total
from specklesim.fields.wanted_runs import RUN

TAPS = 8
_HALF = TAPS // 2
#: Where the taps of four pixels in a row start.
_TAP_ROWS = (0, TAPS, 2 * TAPS, 3 * TAPS)
#: So many rows of nodes stay in the nearest cache while they are spread along x.
_ROWS_AT_ONCE = 32


@inlined
def row_stride(width: int) -> int:
    """Floats from one row of a buffer to the next: an odd number of cache lines, so that rows do not collide."""
    return (width + 15) // 16 * 16 | 16


@inlined
def dot(a: Array, i: int, b: Array, j: int) -> np.float32:
    """The dot product of eight values from ``a.flat[i]`` on, and eight from ``b.flat[j]`` on."""
    return total(load(a, i, TAPS) * load(b, j, TAPS))


@inlined
def weighted(taps: Array, row: int, weight: np.float32) -> tuple[np.float32, ...]:
    """A row of eight taps, times `weight`. As a tuple they stay in registers."""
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
    """Eight runs of `values`, from ``values.flat[start]`` on and `stride` apart, each times its tap."""
    first = taps[0] * load(values, start, RUN) + taps[1] * load(values, start + stride, RUN)
    second = taps[2] * load(values, start + 2 * stride, RUN) + taps[3] * load(values, start + 3 * stride, RUN)
    near = first + second
    third = taps[4] * load(values, start + 4 * stride, RUN) + taps[5] * load(values, start + 5 * stride, RUN)
    fourth = taps[6] * load(values, start + 6 * stride, RUN) + taps[7] * load(values, start + 7 * stride, RUN)
    return near + (third + fourth)


@inlined
def _four_halves(values: Array, start: int, places: tuple[int, int, int, int]) -> Any:
    """Four values from each of four `places` past `start`, end to end."""
    front = joined(load(values, start + places[0], _HALF), load(values, start + places[1], _HALF))
    return joined(
        front, joined(load(values, start + places[2], _HALF), load(values, start + places[3], _HALF))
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
            places = xs[np.uint64(x)], xs[np.uint64(x + 1)], xs[np.uint64(x + 2)], xs[np.uint64(x + 3)]
            near_taps = _four_halves(taps, TAPS * x, _TAP_ROWS)
            far_taps = _four_halves(taps, TAPS * x + _HALF, _TAP_ROWS)
            for j in range(first, min(first + _ROWS_AT_ONCE, bottom)):
                start = j * nodes.shape[1]
                near = _four_halves(nodes, start, places) * near_taps
                far = _four_halves(nodes, start + _HALF, places) * far_taps
                front, back = dealt(near + far, 2)
                even, odd = dealt(front + back, 1)
                store(out, j * RUN + i, even + odd)
