"""The true masks of objects, and the boxes and polygons that detectors' labels take from them.

A mask is held as *runs*. Each is a row of four integers: the object's number, the row of pixels, their first column, and the
column past their last. They come object by object and from the top, and an object has one run in each of its rows.
"""

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import kernel

OWNER, ROW, START, STOP = range(4)


def clipped_runs(runs: Array, box: Box) -> Array:
    """Return the parts of the runs that lie in a box."""
    runs = runs.copy()
    runs[:, START:] = np.clip(runs[:, START:], box.col, box.col + box.width)
    return runs[
        (runs[:, ROW] >= box.row) & (runs[:, ROW] < box.row + box.height) & (runs[:, START] < runs[:, STOP])
    ]


def pixels_in(runs: Array) -> tuple[Array, Array, Array]:
    """Return the object, the row and the column of each pixel."""
    widths = runs[:, STOP] - runs[:, START]
    cols = np.arange(widths.sum()) + np.repeat(runs[:, STOP] - np.cumsum(widths), widths)
    return np.repeat(runs[:, OWNER], widths), np.repeat(runs[:, ROW], widths), cols


@kernel
def strays(
    runs: Array, objects: int, index: Array, corner: tuple[int, int], number: int
) -> tuple[Array, Array]:
    """Mark the objects that have a pixel where `index` is not `number`, and those with one outside it. It starts at `corner`."""
    elsewhere = np.zeros(objects, np.bool_)
    outside = np.zeros(objects, np.bool_)
    for run in runs:
        row = run[ROW] - corner[1]
        for col in range(run[START] - corner[0], run[STOP] - corner[0]):
            if 0 <= row < index.shape[0] and 0 <= col < index.shape[1]:
                elsewhere[run[OWNER]] |= index[row, col] != number
            else:
                outside[run[OWNER]] = True
    return elsewhere, outside


def pixel_counts(runs: Array, objects: int) -> Array:
    return np.bincount(runs[:, OWNER], runs[:, STOP] - runs[:, START], objects).astype(np.int64)


def _first_runs(runs: Array) -> Array:
    return np.flatnonzero(np.diff(runs[:, OWNER], prepend=-1))


def upright_boxes(runs: Array) -> Array:
    """Return the left, top, right and bottom edge of each object that has runs."""
    firsts = _first_runs(runs)
    least = np.minimum.reduceat(runs[:, [START, ROW]], firsts)
    return np.column_stack([least, np.maximum.reduceat(runs[:, [STOP, ROW]], firsts) + np.array([0, 1])])


def turned_boxes(runs: Array, keels: Array) -> Array:
    """Return, as (objects, 4, 2), the corners of the rectangle along its keel that bounds each object that has runs.

    `keels` are the directions in which the objects point, as x and y. A rectangle reaches half a pixel past the centres of
    the pixels. Its corners start at the bow, and go clockwise as the image is shown.
    """
    firsts = _first_runs(runs)
    forward = keels / np.hypot(*keels.T)[:, None]
    sideways = forward[:, ::-1] * [-1, 1]
    x = runs[:, START:] + np.array([0.5, -0.5])
    y = runs[:, ROW, None] + 0.5
    limits = []
    for direction in (forward, sideways):
        of_runs = direction[runs[:, OWNER]]
        along = x * of_runs[:, :1] + y * of_runs[:, 1:]
        least = np.minimum.reduceat(along.min(axis=1), firsts)
        most = np.maximum.reduceat(along.max(axis=1), firsts)
        limits.append((least - 0.5, most + 0.5))
    (stern, bow), (left, right) = limits
    present = runs[firsts, OWNER]
    corners = [(bow, left), (bow, right), (stern, right), (stern, left)]
    return np.stack(
        [a[:, None] * forward[present] + b[:, None] * sideways[present] for a, b in corners], axis=1
    )


def polygons(runs: Array) -> list[Array]:
    """Return the x and y of the corners along the edges of each object's pixels, for those that have runs."""
    found = []
    for own in np.split(runs, _first_runs(runs))[1:]:
        y = (own[:, ROW, None] + np.array([0, 1])).ravel()
        right, left = (np.column_stack([np.repeat(own[:, edge], 2), y]) for edge in (STOP, START))
        corners = np.concatenate([right, left[::-1]])
        is_straight = (np.roll(corners, 1, axis=0)[:, 0] == corners[:, 0]) & (
            np.roll(corners, -1, axis=0)[:, 0] == corners[:, 0]
        )
        found.append(corners[~is_straight])
    return found
