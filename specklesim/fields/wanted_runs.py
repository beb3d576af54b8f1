"""Fields are computed in runs: stretches of `RUN` pixels along a row.

A region of real land cover fills only a part of the box that holds it. So a generator takes `wanted`, with a flag for
each run of each row, and may skip the runs that nobody will look at. What it leaves there may be anything, even NaN.
"""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import least, load

#: Four AVX2 registers of float32, which is enough to keep a core busy; and the words of eight Philox counters.
RUN = 32

#: Runs that follow each other down a column: that column's number, the first row, and the row past the last.
Span = tuple[int, int, int]


def run_count(width: int) -> int:
    """The runs that cover so many pixels."""
    return (width + RUN - 1) // RUN


runs_over = inlined(run_count)


def all_runs(height: int, width: int) -> Array:
    """The `wanted` of a whole box."""
    return np.ones((height, run_count(width)), np.bool_)


def in_whole_runs(box: Box) -> Box:
    """The box, widened to start and end at multiples of `RUN`."""
    early = box.col % RUN
    return Box(box.col - early, box.row, RUN * run_count(early + box.width), box.height)


@kernel
def runs_holding(index: Array, number: int, row: int, col: int, height: int, width: int) -> Array:
    """The `wanted` of the pixels that equal `number`, in that box of the uint16 `index`."""
    wanted = np.ones((height, runs_over(width)), np.bool_)  # a last run that is not whole stays so
    for y in range(height):
        start = (row + y) * index.shape[1] + col
        for run in range(width // RUN):
            wanted[y, run] = least(load(index, start + run * RUN, RUN) ^ np.uint16(number)) == 0
    return wanted


@kernel
def spans_of(wanted: Array) -> list[Span]:
    """Every span of wanted runs, column by column and from the top."""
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
