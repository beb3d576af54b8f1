"""Algebra on images of small matrices, which are complex64 arrays of (p, p, rows, cols).

A factor is lower triangular with a real diagonal, and what lies above its diagonal is never read.
Each kernel works through strips of pixels that stay in the first cache, with its innermost loop along the strip.
"""

import numpy as np

from specklesim.base.arrays import HUGE, TINY, Array
from specklesim.base.jit import kernel
from specklesim.stats.polarimetry import lexicographic_scale

_STRIP = 256
#: A pivot under this share of its diagonal entry is float32's rounding, and the matrix is singular.
_SINGULAR = np.float32(1e-6)


def flat(matrices: Array) -> Array:
    """A view with the pixels along one axis."""
    return matrices.reshape(*matrices.shape[:-2], -1)


def diagonal(matrices: Array) -> Array:
    """The real diagonal, as (..., p, rows, cols)."""
    return np.einsum("...iirc->...irc", matrices.real)


@kernel
def _cholesky(matrices: Array, out: Array) -> None:
    """Both are (p, p, pixels)."""
    count, _, pixels = matrices.shape
    for start in range(0, pixels, _STRIP):
        stop = min(start + _STRIP, pixels)
        for j in range(count):
            for i in range(j, count):
                entry = out[i, j, start:stop]
                given = matrices[i, j, start:stop]
                for x in range(entry.size):
                    entry[x] = given[x]
                for k in range(j):
                    own = out[i, k, start:stop]
                    other = out[j, k, start:stop]
                    for x in range(entry.size):
                        entry[x] -= own[x] * other[x].conjugate()
                if i == j:
                    for x in range(entry.size):
                        pivot = entry[x].real
                        entry[x] = np.sqrt(pivot) if pivot > _SINGULAR * given[x].real else np.float32(0)
                else:
                    roots = out[j, j, start:stop]
                    for x in range(entry.size):
                        root = roots[x].real
                        entry[x] *= np.float32(1) / root if root > 0 else np.float32(0)


def cholesky(matrices: Array) -> Array:
    """The factors F with F·Fᴴ equal to these positive semidefinite matrices."""
    out = np.zeros(matrices.shape, np.complex64)
    _cholesky(flat(matrices), flat(out))
    return out


@kernel
def _multiply_factors(left: Array, right: Array) -> None:
    """Both are (p, p, pixels), or `left` is one strip that serves all."""
    # Rows are done from the last, as each needs those above it.
    count, _, pixels = right.shape
    for start in range(0, pixels, _STRIP):
        stop = min(start + _STRIP, pixels)
        of_left = start % left.shape[2]
        for i in range(count - 1, -1, -1):
            for j in range(i + 1):
                entry = right[i, j, start:stop]
                weights = left[i, i, of_left:]
                for x in range(entry.size):
                    entry[x] *= weights[x]
                for k in range(j, i):
                    weights = left[i, k, of_left:]
                    above = right[k, j, start:stop]
                    for x in range(entry.size):
                        entry[x] += weights[x] * above[x]


def multiply_factors(left: Array, right: Array) -> None:
    """Replace the factors `right` with left·right."""
    is_one_matrix = left.strides[-2:] == (0, 0)  # as over a single region
    if is_one_matrix:
        left = np.repeat(left[..., :1, :1], _STRIP, axis=-1)
    _multiply_factors(flat(np.ascontiguousarray(left)), flat(right))


@kernel
def _square_factors(factors: Array, deviations: Array, out: Array) -> None:
    """`factors` and `out` are (p, p, pixels), and `deviations` is float32 (p, pixels)."""
    count, _, pixels = out.shape
    for start in range(0, pixels, _STRIP):
        stop = min(start + _STRIP, pixels)
        for i in range(count):
            for j in range(i + 1):
                entry = out[i, j, start:stop]
                entry[:] = 0
                for k in range(j + 1):
                    own = factors[i, k, start:stop]
                    other = factors[j, k, start:stop]
                    for x in range(entry.size):
                        entry[x] += own[x] * other[x].conjugate()
                of_row = deviations[i, start:stop]
                of_column = deviations[j, start:stop]
                if i == j:
                    for x in range(entry.size):
                        # Positive and finite, so that its dB are finite too. NaN fails both tests and stays.
                        power = entry[x].real * (of_row[x] * of_row[x])
                        power = TINY if power < TINY else power
                        entry[x] = HUGE if power > HUGE else power
                else:
                    mirrored = out[j, i, start:stop]
                    for x in range(entry.size):
                        entry[x] *= of_row[x] * of_column[x]
                        mirrored[x] = entry[x].conjugate()


def square_factors(factors: Array, deviations: Array, out: Array) -> None:
    """Fill `out` with D·F·Fᴴ·D, where D is the diagonal matrix of `deviations`, which are (p, rows, cols)."""
    _square_factors(flat(factors), flat(deviations), flat(out))


@kernel
def _scale_both_sides(matrices: Array, deviations: Array, out: Array) -> None:
    """`matrices` and `out` are (p, p, pixels), and `deviations` is float32 (p, pixels)."""
    for i in range(len(out)):
        for j in range(len(out)):
            entry = out[i, j]
            given = matrices[i, j]
            of_row = deviations[i]
            of_column = deviations[j]
            for x in range(entry.size):
                entry[x] = given[x] * (of_row[x] * of_column[x])


def scaled_both_sides(matrices: Array, deviations: Array) -> Array:
    """D·M·D, where D is the diagonal matrix of `deviations`, which are (p, rows, cols)."""
    out = np.empty(matrices.shape, np.complex64)
    _scale_both_sides(flat(matrices), flat(deviations), flat(out))
    return out


def mirror(matrices: Array) -> None:
    """Fill in what lies above the diagonal from what lies below it."""
    for i, j in zip(*np.tril_indices(len(matrices), -1), strict=True):
        np.conjugate(matrices[i, j], out=matrices[j, i])


def to_lexicographic(matrices: Array) -> None:
    """Turn the channels' own covariance into C2 or C3, in place."""
    scale = lexicographic_scale(len(matrices))
    for i, j in np.argwhere(scale != 1):
        matrices[i, j].view(np.float32)[...] *= np.float32(scale[i, j])
