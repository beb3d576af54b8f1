"""Correlated Gamma vectors as sums of shared independent Gammas, after Ronning (1977)."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.checked_numbers import MAX_SEED, whole
from specklesim.base.resources import require_memory
from specklesim.errors import InputError
from specklesim.fields.noise import stream_key, tail_table, white_noise
from specklesim.fields.quantiles import exact_gamma_quantiles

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
    box = Box(0, 0, whole(count, 1, 2**31, "count"), 1)
    require_memory(8 * box.area * (size + 2), "this many vectors", "draw fewer")
    key = stream_key(whole(seed, 0, MAX_SEED, "seed"), "vectors")
    out = np.zeros((size, box.width))
    shapes = np.triu(matrix, 1) + np.diag(own)
    for shape in np.unique(shapes[shapes > 0]):
        table = tail_table(partial(exact_gamma_quantiles, shape))
        for i, j in np.argwhere(shapes == shape).tolist():
            sharing = [i] if i == j else [i, j]
            out[sharing] += white_noise(key, i * MAX_COMPONENTS + j, box, table)
    return out.T
