"""Smooth quantities over a grid with relief: their fits, and the kernels that take them to pixels and along lines.

A quantity is known at three heights, whose *levels* are −1, 0 and 1, and is a parabola between them. It is fitted over
the grid by Chebyshev polynomials. Those are evaluated on a lattice that is fixed to the grid, so that no window moves a
bit, and are linear between its nodes.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.ground.terrain.cubic import LANES, along_line
from specklesim.ground.terrain.resampling import bilinear, cell_at
from specklesim.ground.terrain.slopes import gradient, local_cosine
from specklesim.ground.terrain.tracing import cast_shadows

#: Polynomials of this degree fit the geometry of a whole frame to a millimetre.
_DEGREE = 12
#: The quantities of a lattice that lines are traced over. Their paths have the y in place of the line.
_LINE, _BIN, _RAY, _GAIN = range(4)


def at_height(low: Any, middle: Any, high: Any, level: Any) -> Any:
    """Return the parabola through a quantity's values at the three heights, which have the levels −1, 0 and 1."""
    return middle + level * (0.5 * (high - low) + level * (0.5 * (high + low) - middle))


_at_height = inlined(at_height)


@kernel
def on_pixels(lattice: Array, step: int, col: int, row: int, levels: Array) -> Array:
    """Interpolate a `lattice` of (3 heights, rows, cols) at pixels of these `levels`, which start at (col, row) of it."""
    out = np.empty(levels.shape)
    nodes = np.empty((3, lattice.shape[2]))
    along = np.empty((3, step * (lattice.shape[2] - 1)))
    for y in range(levels.shape[0]):
        j, past = divmod(row + y, step)
        for height in range(3):
            for i in range(nodes.shape[1]):
                above = lattice[height, j, i]
                nodes[height, i] = above + (lattice[height, j + 1, i] - above) * (past / step)
            _between_nodes(nodes[height], step, along[height])
        low, middle, high = along[0, col:], along[1, col:], along[2, col:]
        for x in range(levels.shape[1]):
            out[y, x] = _at_height(low[x], middle[x], high[x], levels[y, x])
    return out


@kernel
def on_points(
    lattice: Array, step: int, first_x: int, first_y: int, x: Array, y: Array, levels: Array
) -> Array:
    """Interpolate a `lattice` of (3 heights, rows, cols) at points, whose coordinates are images of one shape.

    Its first node is number (first_x, first_y) of the grid's.
    """
    out = np.empty(x.shape)
    per_pixel = 1 / step
    lows, middles, highs = lattice[0], lattice[1], lattice[2]
    for row in range(x.shape[0]):
        for col in range(x.shape[1]):
            i, j, right, down = cell_at(x[row, col] * per_pixel, y[row, col] * per_pixel, first_x, first_y)
            low = bilinear(lows, i, j, right, down)
            middle = bilinear(middles, i, j, right, down)
            high = bilinear(highs, i, j, right, down)
            out[row, col] = _at_height(low, middle, high, levels[row, col])
    return out


@inlined
def _between_nodes(nodes: Array, step: int, out: Array) -> None:
    """Fill `out` with straight lines between `nodes` that are `step` apart."""
    for i in range(len(nodes) - 1):
        start = nodes[i]
        rate = (nodes[i + 1] - start) / step
        first = np.uint64(i * step)
        for past in range(step):
            out[first + np.uint64(past)] = start + rate * past


@kernel
def line_paths(lattice: Array, ys: Array, lines: Array) -> Array:
    """Return each quantity where each of the `lines` crosses each column of the lattice, or NaN where it does not.

    The `lattice` is (quantities, 3 heights, rows, cols). Its rows lie at `ys`, and are in the order flown.
    """
    quantities, _, rows, cols = lattice.shape
    paths = np.full((len(lines), quantities, 3, cols), np.nan)
    for height in range(3):
        for i in range(cols):
            own = lattice[_LINE, height, :, i]
            j = 0
            for k in range(len(lines)):
                while j < rows - 2 and own[j + 1] <= lines[k]:
                    j += 1
                if not own[j] <= lines[k] < own[j + 1]:
                    continue
                share = (lines[k] - own[j]) / (own[j + 1] - own[j])
                for quantity in range(quantities):
                    before = lattice[quantity, height, j, i]
                    paths[k, quantity, height, i] = (
                        before + (lattice[quantity, height, j + 1, i] - before) * share
                    )
                paths[k, _LINE, height, i] = ys[j] + (ys[j + 1] - ys[j]) * share
    return paths


@kernel
def trace_paths(
    heights: Array,
    first_y: int,
    paths: Array,
    step: int,
    col: int,
    middle_height: float,
    height_step: float,
    range_bins: Array,
    rows: Array,
    row_offsets: Array,
    hidden: Array,
    returns: Array,
    flags: Array,
) -> None:
    """Fill in the last six arrays as `Lines` describes them, along these `paths`.

    The `heights` start at the row `first_y`, and `col` pixels past the paths' first node.
    """
    count = heights.shape[1]
    along = np.empty((4, 3, step * (paths.shape[3] - 1)))
    levels = np.empty(count)
    found = np.empty((4, count + LANES))
    under = np.empty(count + LANES)
    starts = np.empty((4, len(under)), np.int32)
    per_metre = 1 / height_step
    for line in range(len(paths)):
        for quantity in range(4):
            for height in range(3):
                _between_nodes(paths[line, quantity, height], step, along[quantity, height])
        # The plane leans a little, so where it cuts the ground depends on the height. A nearby height settles that.
        for x in range(count):
            row = along[_LINE, 1, col + x] + 0.5 - first_y
            nearby = heights[np.uint64(row), x] if 0 <= row < len(heights) else np.nan
            levels[x] = 0 if np.isnan(nearby) else (nearby - middle_height) * per_metre
        for quantity in range(4):
            low, middle, high = along[quantity, 0, col:], along[quantity, 1, col:], along[quantity, 2, col:]
            values = found[quantity]
            for x in range(count):
                values[x] = _at_height(low[x], middle[x], high[x], levels[x])
            if quantity == _LINE:
                along_line(heights, values, first_y, starts, under)
                for x in range(count):
                    levels[x] = (under[x] - middle_height) * per_metre
                    nearest = np.floor(values[x] + 0.5)
                    rows[line, x] = 0 if np.isnan(levels[x]) else nearest
                    row_offsets[line, x] = values[x] - nearest
        for x in range(count):
            range_bins[line, x] = found[_BIN, x]
        cast_shadows(range_bins[line], found[_RAY], found[_GAIN], hidden[line], returns[line], flags[line])


@kernel
def fill_slopes(
    heights: Array,
    col: int,
    row: int,
    level_cosines: Array,
    to_pixels: Array,
    cell_cols: Array,
    cell_rows: Array,
    rises: Array,
    cosines: Array,
) -> None:
    """Fill `rises` and `cosines`, which start at (col, row) of the `heights` and leave a rim of those around them.

    `to_pixels` is a lattice of the 2 × 2 matrices of `Beam`, in which each column and each row has its cell.
    """
    for y in range(cosines.shape[0]):
        j = np.uint64(cell_rows[y])
        for x in range(cosines.shape[1]):
            i = np.uint64(cell_cols[x])
            along_x, along_y = gradient(heights, col + x, row + y)
            rise = along_x * to_pixels[0, 0, j, i] + along_y * to_pixels[1, 0, j, i]
            tilt = along_x * to_pixels[0, 1, j, i] + along_y * to_pixels[1, 1, j, i]
            cosine = level_cosines[y, x]
            rises[y, x] = rise
            cosines[y, x] = local_cosine(cosine, math.sqrt(1 - cosine * cosine), rise, tilt)


class SmoothFit:
    """A fit holds smooth quantities as Chebyshev polynomials over an oriented `domain`.

    Their `values` end in two axes, and are those at the domain's `nodes`.
    """

    def __init__(self, domain: Box, values: Array) -> None:
        self._domain = domain
        inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(_DEGREE + 1), _DEGREE))
        self._coefficients = np.einsum("aj,bi,...ji->ab...", inverse, inverse, values)

    @staticmethod
    def nodes(domain: Box) -> list[Array]:
        shares = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
        return list(np.meshgrid(domain.col + domain.width * shares, domain.row + domain.height * shares))

    def _scaled(self, x: Array, y: Array) -> tuple[Array, Array]:
        domain = self._domain
        return 2 * (y - domain.row) / domain.height - 1, 2 * (x - domain.col) / domain.width - 1

    def at_points(self, x: Array, y: Array, quantities: slice | int) -> Array:
        return chebyshev.chebval2d(*self._scaled(x, y), self._coefficients[:, :, quantities])

    def on_lattice(self, x: Array, y: Array, quantities: slice | int) -> Array:
        return chebyshev.chebgrid2d(*self._scaled(x, y), self._coefficients[:, :, quantities])
