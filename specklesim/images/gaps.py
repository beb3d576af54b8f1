"""Finding the zeros that mark missing data, although the file does not say so.

Ground-range products and most reprojected images have such a border. A lone zero is another thing: a
faint return that was rounded away. The rule is local, so it finds the same gaps in any tile.
"""

import numpy as np

from specklesim.base.arrays import Array

#: A gap holds a strip this long and this wide with no data, in which this many zeros lie in a line.
#: Even where half of all pixels are rounded to zero, chance makes no such strip.
_LENGTH = 16
_WIDTH = 3
_IN_LINE = 8
#: It then takes in the zeros that touch it, this far, which follows a ragged edge.
_GROWTH = 16
#: How far from a pixel the answer for it can depend.
REACH = _LENGTH + _GROWTH


def _run_starts(mask: Array, length: int) -> Array:
    """Where `length` true values follow each other down a column."""
    starts = mask[: max(len(mask) - length + 1, 0)].copy()
    for shift in range(1, length):
        starts &= mask[shift : shift + len(starts)]
    return starts


def _in_runs(starts: Array, length: int, shape: tuple[int, ...]) -> Array:
    covered = np.zeros(shape, bool)
    for shift in range(length):
        covered[shift : shift + len(starts)] |= starts
    return covered


def _seeds(zeros: Array, empty: Array) -> Array:
    """The zeros that lie in a line down a column, inside an empty strip."""
    lines = _run_starts(zeros, _IN_LINE)
    if not lines.any():
        return np.zeros(zeros.shape, bool)
    # Outside the image there is no data either, so a border one pixel wide counts.
    padded = np.pad(empty, _LENGTH, constant_values=True)
    tall = _run_starts(padded, _LENGTH)
    wide = _in_runs(_run_starts(tall.T, _WIDTH), _WIDTH, tall.T.shape).T
    strips = _in_runs(wide, _LENGTH, padded.shape)[_LENGTH:-_LENGTH, _LENGTH:-_LENGTH]
    return _in_runs(lines, _IN_LINE, zeros.shape) & strips


def solid_zeros(zeros: Array, missing: Array) -> Array:
    """Which `zeros` are gaps. `missing` is the declared nodata. Within `REACH` of a cut edge the answer may be wrong."""
    empty = zeros | missing
    gaps = _seeds(zeros, empty) | _seeds(zeros.T, empty.T).T
    if gaps.any() and not np.array_equal(gaps, zeros):
        from scipy import ndimage

        gaps = ndimage.binary_dilation(gaps, mask=zeros, iterations=_GROWTH)
    return gaps
