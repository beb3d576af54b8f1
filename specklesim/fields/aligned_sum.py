"""The sum of white noise and of lattice fields whose axes are the grid's.

It is made in tiles that stay in a core's own cache from term to term. In a tile the work goes down one column of runs
at a time: a region's runs lie in long spans there, and the rows that a span needs fit in the nearest cache.
"""

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel, merged
from specklesim.base.lanes import filled, load, store
from specklesim.fields.lattice import (
    SHORT,
    TAPS,
    axis_taps,
    row_stride,
    spread_along_x,
    sum_of_eight,
    weighted,
)
from specklesim.fields.noise import RUN, Span, fill_noise, runs_over, spans_of

#: A tile's sums, and the noise of its finest term, then take about 256 kB each.
_TILE_ROWS = 128
_TILE_RUNS = 16


@kernel
def _counted_from(origin: int, nodes: Array) -> Array:
    """Subtract `origin` from `nodes`. An expression of arrays would take long to compile."""
    counted = np.empty(nodes.size, np.int64)
    for i in range(nodes.size):
        counted[i] = nodes[i] - origin
    return counted


@merged
def _wanted_nodes(spans: list[Span], xs: Array, ys: Array) -> Array:
    """Return the runs of nodes that the `spans` need.

    `xs` and `ys` are the first node for each column and row of pixels.
    """
    wanted = np.zeros((ys[-1] + TAPS, runs_over(xs[-1] + TAPS)), np.bool_)
    for run, top, bottom in spans:
        first = xs[run * RUN] // RUN
        last = (xs[run * RUN + RUN - 1] + TAPS - 1) // RUN
        for under in range(np.uint64(first), np.uint64(last + 1)):
            for j in range(np.uint64(ys[top]), np.uint64(ys[bottom - 1] + TAPS)):
                wanted[j, under] = True
    return wanted


@merged
def _add_term(
    tables: tuple[Array, Array],
    key: np.uint64,
    layer: int,
    term: Array,
    row: int,
    columns: tuple[Array, Array],
    spans: list[Span],
    sums: Array,
) -> None:
    """Add a field with correlation exp(−x²/a² − y²/b²) to the `spans` of `sums`; `term` is (weight, a, b, 0).

    `sums` is a tile as (runs, rows, `RUN`). It starts at `row`, and `columns` are its `axis_taps` along x.
    """
    normal, phases = tables
    height = sums.shape[1]
    first_columns, x_taps = columns
    first_rows, y_taps = axis_taps(phases, term[2], row, height)
    weight = np.float32(term[0])
    for y in range(height):
        store(y_taps, TAPS * y, load(y_taps, TAPS * y, TAPS) * weight)
    left = first_columns[0] - first_columns[0] % 4  # where a counter of the noise starts
    xs = _counted_from(left, first_columns)
    ys = _counted_from(first_rows[0], first_rows)
    wanted = _wanted_nodes(spans, xs, ys)
    nodes = np.empty((len(wanted), RUN * wanted.shape[1]), np.float32)
    fill_noise(normal, key, layer, first_rows[0], left, wanted, nodes)

    across = np.empty((len(nodes), RUN), np.float32)  # one run of each row of nodes, spread to its pixels
    held = -1  # the run that it holds,
    done = 0  # down to this row
    for run, top, bottom in spans:
        start = ys[top]
        if run == held:
            start = max(start, done)
        held = run
        done = ys[bottom - 1] + TAPS
        if term[1] < SHORT:
            taps = weighted(x_taps, 0, np.float32(1))
            for j in range(start, done):
                store(across, j * RUN, sum_of_eight(nodes, j * nodes.shape[1] + xs[0] + run * RUN, 1, taps))
        else:
            spread_along_x(nodes, xs, x_taps, run, start, done, across)
        for y in range(top, bottom):
            taps = weighted(y_taps, np.uint64(y), np.float32(1))
            at = (run * height + y) * RUN
            store(sums, at, load(sums, at, RUN) + sum_of_eight(across, ys[np.uint64(y)] * RUN, RUN, taps))


@merged
def _start_sums(
    normal: Array,
    key: np.uint64,
    layer: int,
    white: np.float32,
    row: int,
    col: int,
    wanted: Array,
    spans: list[Span],
) -> Array:
    """Return a tile as (runs, rows, `RUN`), whose `spans` hold white noise of the standard deviation `white`."""
    height, runs = wanted.shape
    sums = np.empty((runs, height, RUN), np.float32)
    if not white:
        for run, top, bottom in spans:
            for y in range(top, bottom):
                store(sums, (run * height + y) * RUN, filled(np.float32(0), RUN))
        return sums
    stride = row_stride(runs * RUN)
    noise = np.empty((height, stride), np.float32)
    fill_noise(normal, key, layer, row, col, wanted, noise)
    for run, top, bottom in spans:
        for y in range(top, bottom):
            store(sums, (run * height + y) * RUN, load(noise, y * stride + run * RUN, RUN) * white)
    return sums


@merged
def _put_tile(sums: Array, wanted: Array, top: int, left: int, out: Array) -> None:
    """Copy the `wanted` runs of a tile's `sums` into `out`, from (top, left) on."""
    height, runs = wanted.shape
    width = out.shape[1]
    whole = min(runs, (width - left) // RUN)
    for y in range(height):
        for run in range(whole):
            if wanted[y, run]:
                store(out, (top + y) * width + left + run * RUN, load(sums, (run * height + y) * RUN, RUN))
        if whole < runs and wanted[y, whole]:  # it juts out of the row
            for x in range(width % RUN):
                out[top + y, left + whole * RUN + x] = sums[whole, y, x]


@kernel
def sum_aligned(
    tables: tuple[Array, Array],
    key: np.uint64,
    layer: int,
    white: np.float32,
    terms: Array,
    row: int,
    col: int,
    wanted: Array,
    out: Array,
) -> None:
    """Put white noise of the deviation `white`, plus a field for each of the `terms`, into the `wanted` runs of `out`.

    `tables` are the `normal_table` and the `phase_table`. `out` is float32, and its corner is at (row, col).
    The layers of noise count up from `layer`.
    """
    height, runs = wanted.shape
    for first in range(0, runs, _TILE_RUNS):
        last = min(first + _TILE_RUNS, runs)
        left = first * RUN
        columns = [
            axis_taps(tables[1], terms[n, 1], col + left, (last - first) * RUN) for n in range(len(terms))
        ]
        for top in range(0, height, _TILE_ROWS):
            own = wanted[top : top + _TILE_ROWS, first:last].copy()
            spans = spans_of(own)
            if not spans:
                continue
            sums = _start_sums(tables[0], key, layer, white, row + top, col + left, own, spans)
            for n in range(len(terms)):
                _add_term(tables, key, layer + 1 + n, terms[n], row + top, columns[n], spans, sums)
            _put_tile(sums, own, top, left, out)
