"""Correlated Gamma values as sums of shared independent Gammas, which are Gamma again.

Fields are the moving average of Blacknell (1994). One box gives a triangular correlation; here several of different
sizes share the shape, to come near any other. Short vectors follow Ronning (1977).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import MAX_SEED, integer
from specklesim.base.jit import kernel
from specklesim.base.resources import require_memory
from specklesim.errors import InputError
from specklesim.fields.convolution import torus_correlation
from specklesim.fields.correlations import GridCorrelation
from specklesim.fields.noise import stream_key, tail_table, white_noise
from specklesim.fields.quantiles import exact_gamma_quantiles

#: A box costs its sides for each pixel, so longer lengths are left to the other methods.
MAX_LENGTH = 32
#: The shares' sum is held to 1 by a row that counts so much more than the others. A box with less is dropped.
_SUM_EMPHASIS = 100
_LEAST_SHARE = 2e-3
#: The sides that a box may have, about a quarter apart.
_SIDES = np.array([1, 2, 3, 4, 5, 6, 8, 11, 14, 18, 23, 29, 37, 47, 60, 76, 96, 128])


@kernel
def _add_boxes(noise: Array, out: Array) -> None:
    """Add to each pixel of `out` the sum of a box of `noise`, which is larger by that box less a pixel."""
    # Plain sums: a running sum would round differently in each window, and cancel in the lower tail.
    height, width = out.shape
    column = np.empty(noise.shape[1], np.float32)
    for y in range(height):
        column.fill(0)
        for j in range(noise.shape[0] - height + 1):
            source = noise[y + j]
            for x in range(column.size):
                column[x] += source[x]
        line = out[y]
        for i in range(column.size - width + 1):
            shifted = column[i:]
            for x in range(width):
                line[x] += shifted[x]


def _triangles(sides: Array, x: Array, y: Array) -> Array:
    """Return the correlation of each box (last axis) at each lag."""
    along = np.maximum(1 - np.abs(x)[..., None] / sides[:, 0], 0)
    return along * np.maximum(1 - np.abs(y)[..., None] / sides[:, 1], 0)


@dataclass(frozen=True, eq=False)
class MovingAverage:
    """This generator sums boxes of `sides` (x, y), each of which takes a share of the Gamma shape and draws from `tables`."""

    sides: Array
    shares: Array
    tables: list[Array]
    error: float
    tile = 0

    def sample(self, key: np.uint64, index: int, box: Box, wanted: Array | None = None) -> Array:
        """Draw a Gamma field of mean 1."""
        out = np.zeros(box.shape, np.float32)
        for (cols, rows), table in zip(self.sides.tolist(), self.tables, strict=True):
            halo = Box(box.col, box.row, box.width + cols - 1, box.height + rows - 1)
            layer = index << 16 | rows << 8 | cols  # each size of box has its own noise
            _add_boxes(white_noise(key, layer, halo, table), out)
        return out

    def correlation(self, x: Array, y: Array) -> Array:
        return (_triangles(self.sides, x, y) * self.shares).sum(axis=-1)


def fit_moving_average(target: GridCorrelation, shape: float) -> MovingAverage:
    """Fit the shares whose mix of triangular correlations is nearest the target."""
    from scipy.optimize import nnls

    longest = target.lengths().max()
    if longest > MAX_LENGTH:
        raise InputError(
            f"a moving average takes lengths up to {MAX_LENGTH} pixels, and this is {longest:g}; "
            'use method = "inverse-cdf"'
        )
    widest = int(_SIDES[-1])
    wanted = torus_correlation(target, (4 * widest, 4 * widest))  # so that no lag of a box wraps round
    sides = np.array([(cols, rows) for cols in _SIDES for rows in _SIDES])
    lags = np.concatenate([[0], _SIDES, -_SIDES])
    x, y = (each.ravel() for each in np.meshgrid(lags, lags[lags >= 0]))
    rows = np.vstack([_triangles(sides, x, y), np.full(len(sides), _SUM_EMPHASIS)])
    shares = nnls(rows, np.append(wanted[y, x], _SUM_EMPHASIS), maxiter=20_000)[0].round(7)
    used = shares > _LEAST_SHARE
    sides = sides[used]
    shares = shares[used] / shares[used].sum()

    def table(cell_shape: float) -> Array:
        return tail_table(partial(exact_gamma_quantiles, cell_shape)) / np.float32(shape)

    x, y = np.ogrid[-widest : widest + 1, 0 : widest + 1]
    error = np.abs((_triangles(sides, x, y) * shares).sum(axis=-1) - wanted[y, x]).max()
    cell_shapes = shape * shares / sides.prod(axis=1)
    return MovingAverage(sides, shares, [table(each) for each in cell_shapes], float(error))


MAX_COMPONENTS = 64


def gamma_vectors(covariance: ArrayLike, count: int = 1, seed: int = 0) -> Array:
    """Draw short vectors of correlated Gamma values by Ronning's incidence matrix.

    Each pair of components shares one Gamma whose shape is their covariance, and each component
    adds one of its own to make up its shape.

    Parameters
    ----------
    covariance
        A symmetric matrix of up to 64 rows, with no negative entry. Component i is Γ(covariance[i, i],
        rate 1), and that shape must be at least the sum of the rest of its row.
    count
        How many vectors.
    seed
        The same seed gives the same vectors.

    Returns
    -------
    numpy.ndarray
        Of shape (count, components).

    References
    ----------
    Ronning (1977), as set out in Bustos, Flesia and Frery (2001), *Generalized Method for Sampling Spatially
    Correlated Heterogeneous Speckled Imagery*.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> np.cov(specklesim.gamma_vectors([[2, 1], [1, 3]], 100_000).T).round(1).tolist()
    [[2.0, 1.0], [1.0, 3.0]]
    """
    matrix = np.asarray(covariance, dtype=float)
    size = len(matrix) if matrix.ndim else 0
    if matrix.shape != (size, size) or not 1 <= size <= MAX_COMPONENTS or not np.allclose(matrix, matrix.T):
        raise InputError(
            f"covariance must be a symmetric matrix of 1 to {MAX_COMPONENTS} rows; for more, use random_field"
        )
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise InputError("shared Gammas cannot give a negative or infinite covariance; use random_field")
    # What is left of each shape once the rest of its row is shared out.
    own = 2 * matrix.diagonal() - matrix.sum(axis=1)
    if own.min() < -1e-12:
        raise InputError(
            f"row {own.argmin()} of covariance shares more than its shape; lower it, or use random_field"
        )
    box = Box(0, 0, integer(count, 1, 2**31, "count"), 1)
    require_memory(8 * box.area * (size + 2), "this many vectors", "draw fewer")
    key = stream_key(integer(seed, 0, MAX_SEED, "seed"), "vectors")
    out = np.zeros((size, box.width))
    shapes = np.triu(matrix, 1) + np.diag(own)
    for shape in np.unique(shapes[shapes > 0]):
        table = tail_table(partial(exact_gamma_quantiles, shape))
        for i, j in np.argwhere(shapes == shape).tolist():
            sharing = [i] if i == j else [i, j]
            out[sharing] += white_noise(key, i * MAX_COMPONENTS + j, box, table)
    return out.T
