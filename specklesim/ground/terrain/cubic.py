"""Catmull-Rom interpolation. It keeps a plane a plane, its slope has no jumps, and it reads only two samples each way.

Its result is held between the least and the greatest of those samples, so that a cliff does not ring.
"""

import math
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel, merged
from specklesim.base.lanes import (
    clipped,
    converted,
    deinterleaved,
    floor,
    gather,
    load,
    maximum,
    minimum,
    store,
    where,
)

#: So many heights are interpolated side by side.
LANES = 8
_LANE_NUMBERS = np.arange(float(LANES))
#: A DEM's cells are located under every so many pixels, and linearly in between.
_NODE_STEP = 16
#: A cubic reads two cells each way, and one more allows for rounding.
CUBIC_REACH = 3

_Four = tuple[Any, Any, Any, Any]


@inlined
def _weights(t: Any) -> _Four:
    """Return the weights of the samples at −1, 0, 1 and 2, for a position t between 0 and 1."""
    half = 0.5 * t
    return (
        half * (t * (2 - t) - 1),
        1 + half * t * (3 * t - 5),
        half * (1 + t * (4 - 3 * t)),
        half * t * (t - 1),
    )


@inlined
def _weighted(weights: _Four, samples: _Four) -> Any:
    return (weights[0] * samples[0] + weights[1] * samples[1]) + (
        weights[2] * samples[2] + weights[3] * samples[3]
    )


@inlined
def _least(four: _Four) -> Any:
    return minimum(minimum(four[0], four[1]), minimum(four[2], four[3]))


@inlined
def _greatest(four: _Four) -> Any:
    return maximum(maximum(four[0], four[1]), maximum(four[2], four[3]))


@inlined
def _four_in_a_row(cells: Array, starts: Array, x: int) -> _Four:
    """Return the flat `cells` at the lanes of `starts` from x on, and the three after each, in double precision."""
    even, odd = deinterleaved(gather(cells, starts, x, LANES, 4), 1)
    first, third = deinterleaved(converted(even, np.float64), 1)
    second, fourth = deinterleaved(converted(odd, np.float64), 1)
    return first, second, third, fourth


@inlined
def _between_nodes(nodes: Array, y: int, x: int) -> Any:
    """Interpolate `nodes` at the lanes of pixels from (x, y) on."""
    j = np.uint64(y) // np.uint64(_NODE_STEP)
    i = np.uint64(x) // np.uint64(_NODE_STEP)
    one = np.uint64(1)
    down = (y % _NODE_STEP) / _NODE_STEP
    start = nodes[j, i] + (nodes[j + one, i] - nodes[j, i]) * down
    end = nodes[j, i + one] + (nodes[j + one, i + one] - nodes[j, i + one]) * down
    return start + (end - start) * ((load(_LANE_NUMBERS, 0, LANES) + x % _NODE_STEP) / _NODE_STEP)


@kernel
def _under_pixels(cells: tuple[Array, ...], known: Array, xs: Array, ys: Array, row: int, out: Array) -> None:
    """Fill `out` with heights. `known` is 1 for a cell that has a height, and NaN for any other.

    `cells` are the flattened heights from their first row on, from their second, their third and their fourth. `xs` and
    `ys` are the positions among them of every 16th pixel. `out` spans their columns, and starts `row` under the first.
    """
    rows, cols = known.shape
    height, width = out.shape
    last_x = np.nextafter(cols - 2.0, 0.0)
    last_y = np.nextafter(rows - 2.0, 0.0)
    corners = np.empty(width, np.int32)
    nearest = np.empty(width, np.int32)
    across = np.empty(width)
    down = np.empty(width)
    for y in range(height):
        # The cells are found in a loop of their own, so that the next need not wait for its addresses.
        for x in range(0, width, LANES):
            at_x = _between_nodes(xs, row + y, x)
            at_y = _between_nodes(ys, row + y, x)
            inner_x = clipped(at_x, 1.0, last_x)
            inner_y = clipped(at_y, 1.0, last_y)
            left = floor(inner_x)
            top = floor(inner_y)
            store(corners, x, converted((top - 1) * cols + (left - 1), np.int32))
            store(nearest, x, converted(floor(inner_y + 0.5) * cols + floor(inner_x + 0.5), np.int32))
            store(across, x, where(at_x == inner_x, at_x - left, np.nan))
            store(down, x, where(at_y == inner_y, at_y - top, np.nan))
        for x in range(0, width, LANES):
            a = _four_in_a_row(cells[0], corners, x)
            b = _four_in_a_row(cells[1], corners, x)
            c = _four_in_a_row(cells[2], corners, x)
            d = _four_in_a_row(cells[3], corners, x)
            along = _weights(load(across, x, LANES))
            in_rows = (_weighted(along, a), _weighted(along, b), _weighted(along, c), _weighted(along, d))
            cubic = _weighted(_weights(load(down, x, LANES)), in_rows)
            low = _least((_least(a), _least(b), _least(c), _least(d)))
            high = _greatest((_greatest(a), _greatest(b), _greatest(c), _greatest(d)))
            heights = converted(minimum(maximum(cubic, low), high), np.float32)
            store(out, y * width + x, heights * gather(known, nearest, x, LANES, 1))


def node_positions(box: Box) -> tuple[Array, Array]:
    """Return the x and the y of the centres of every 16th pixel of the grid, all around a box."""
    cols = np.arange(box.col // _NODE_STEP, (box.col + box.width - 1) // _NODE_STEP + 2)
    rows = np.arange(box.row // _NODE_STEP, (box.row + box.height - 1) // _NODE_STEP + 2)
    x, y = np.meshgrid(cols * _NODE_STEP + 0.5, rows * _NODE_STEP + 0.5)
    return x, y


def cells_around(x: Array, y: Array) -> Box:
    """Return the whole cells that hold these points."""
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return Box(0, 0, 0, 0)
    left = math.floor(x[known].min())
    top = math.floor(y[known].min())
    return Box(left, top, max(math.ceil(x[known].max()) - left, 1), max(math.ceil(y[known].max()) - top, 1))


def interpolated(heights: Array, known: Array, cells: Box, x: Array, y: Array, box: Box) -> Array:
    """Interpolate a box of the grid from the `heights` of some `cells`.

    Its `node_positions` lie at (x, y) among all cells.
    """
    out = np.empty((box.height, _NODE_STEP * (x.shape[1] - 1)), np.float32)
    # A cell's height is that of its centre.
    x = x - (cells.col + 0.5)
    y = y - (cells.row + 0.5)
    factors = np.where(known, np.float32(1), np.float32(np.nan))
    from_rows = tuple(np.ravel(heights[row:]) for row in range(4))
    _under_pixels(from_rows, np.ascontiguousarray(factors), x, y, box.row % _NODE_STEP, out)
    left = box.col % _NODE_STEP
    return np.ascontiguousarray(out[:, left : left + box.width])


@merged
def along_line(heights: Array, ys: Array, first_y: int, starts: Array, out: Array) -> None:
    """Interpolate each column of `heights`, whose rows start at `first_y`, at its fractional row among `ys`.

    Past the rows, the result in `out` is NaN. `starts` is room for four rows of int32. Those rows, `ys` and `out` are
    `LANES` longer than a row of the heights.
    """
    rows, cols = heights.shape
    stride = starts.shape[1]
    for x in range(0, cols, LANES):
        row = floor(load(ys, x, LANES)) - first_y
        col = load(_LANE_NUMBERS, 0, LANES) + x
        for step in range(4):
            pixels = clipped((row + (step - 1)) * cols + col, 0.0, rows * cols - 1.0)
            store(starts, step * stride + x, converted(pixels, np.int32))
    for x in range(0, cols, LANES):
        y = load(ys, x, LANES)
        t = y - floor(y)
        a = gather(heights, starts, x, LANES, 1)
        b = gather(heights, starts, stride + x, LANES, 1)
        c = gather(heights, starts, 2 * stride + x, LANES, 1)
        d = gather(heights, starts, 3 * stride + x, LANES, 1)
        samples = (
            converted(a, np.float64),
            converted(b, np.float64),
            converted(c, np.float64),
            converted(d, np.float64),
        )
        cubic = minimum(maximum(_weighted(_weights(t), samples), _least(samples)), _greatest(samples))
        straight = samples[1] + t * converted(c - b, np.float64)
        # Beside a void the cubic is NaN, which equals nothing.
        height = where(cubic == cubic, cubic, straight)
        height = where(t == 0, samples[1], height)
        height = converted(converted(height, np.float32), np.float64)  # heights are float32 everywhere
        row = floor(y) - first_y
        store(out, x, where(row > 0, where(row < rows - 2, height, np.nan), np.nan))
