"""Images of small complex matrices: their algebra, and white Wishart speckle for any real number of looks.

An image is a complex64 array of (p, p, rows, cols). A *factor* is lower triangular with a real diagonal, and what
lies above its diagonal is never read. Each kernel works through strips of pixels that stay in the first cache.

A Wishart matrix is drawn as B·Bᴴ by Bartlett's decomposition. Row i of the lower triangular B, counted from 0, has
unit complex normals before the diagonal, and on it the root of a Γ(looks − i). The time does not depend on the looks.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from specklesim.base.blocks import HUGE, TINY, Array, Box
from specklesim.base.jit import kernel
from specklesim.fields.noise import stream_key, white_noise
from specklesim.speckle.multilook import speckle_key, speckle_table
from specklesim.stats.polarimetry import lexicographic_scale

_STRIP = 256
#: A pivot under this share of its diagonal entry is float32's rounding, and the matrix is singular.
_SINGULAR = np.float32(1e-6)


def flat(matrices: Array) -> Array:
    """Return a view with the pixels along one axis."""
    return matrices.reshape(*matrices.shape[:-2], -1)


def diagonal(matrices: Array) -> Array:
    """Return the real diagonal, as (..., p, rows, cols)."""
    return np.einsum("...iirc->...irc", matrices.real)


@kernel
def _cholesky(matrices: Array, out: Array) -> None:
    """Put the Cholesky factors of `matrices` in `out`. Both are (p, p, pixels)."""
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
    """Return the factors F with F·Fᴴ equal to these positive semidefinite matrices."""
    out = np.zeros(matrices.shape, np.complex64)
    _cholesky(flat(matrices), flat(out))
    return out


@kernel
def _multiply_factors(left: Array, right: Array) -> None:
    """Replace `right` with left·right. Both are (p, p, pixels), or `left` is one strip that serves all."""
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
    """Compute `square_factors`. `factors` and `out` are (p, p, pixels), and `deviations` is float32 (p, pixels)."""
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
    """Compute `scaled_both_sides`. `matrices` and `out` are (p, p, pixels), and `deviations` is float32 (p, pixels)."""
    for i in range(len(out)):
        for j in range(len(out)):
            entry = out[i, j]
            given = matrices[i, j]
            of_row = deviations[i]
            of_column = deviations[j]
            for x in range(entry.size):
                entry[x] = given[x] * (of_row[x] * of_column[x])


def scaled_both_sides(matrices: Array, deviations: Array) -> Array:
    """Return D·M·D, where D is the diagonal matrix of `deviations`, which are (p, rows, cols)."""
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


#: A Gamma value is mapped to another shape by a table over its log, at so many points between these two.
_MAP_POINTS = 4096
_MAP_ENDS = (1e-12, 400.0)


def _entry_key(seed: int, row: int, col: int) -> np.uint64:
    """Return the noise key of a Bartlett entry. The first is that of the speckle of a scene with one channel."""
    if row == 0:
        return speckle_key(seed)
    return stream_key(seed, "wishart", row, col)


@kernel
def _fill_entry(real: Array, imag: Array, scale: np.float32, out: Array) -> None:
    """Fill the complex64 `out` with scaled parts, which are flat float32 arrays."""
    for i in range(out.size):
        out[i] = np.complex64(complex(real[i] * scale, imag[i] * scale))


@kernel
def _fill_root(values: Array, scale: np.float32, out: Array) -> None:
    """Fill the complex64 `out` with the square roots of scaled flat float32 `values`."""
    for i in range(out.size):
        out[i] = np.sqrt(values[i] * scale)


def bartlett_factors(seed: int, date: int, channels: int, looks: float, box: Box) -> Array:
    """Return B/√looks over a box. With fewer integer looks than channels, only so many columns are not zero."""
    factors = np.empty((channels, channels, *box.shape), np.complex64)
    for row in range(channels):
        for col in range(row + 1):
            key = _entry_key(seed, row, col)
            entry = factors[row, col].ravel()
            if col >= looks:
                entry[:] = 0
            elif row == col:
                of_mean_one = white_noise(key, date, box, speckle_table(looks - row))
                _fill_root(of_mean_one.ravel(), np.float32((looks - row) / looks), entry)
            else:
                real = white_noise(key, 2 * date, box)
                imag = white_noise(key, 2 * date + 1, box)
                _fill_entry(real.ravel(), imag.ravel(), np.float32(math.sqrt(0.5 / looks)), entry)
    return factors


@lru_cache(maxsize=16)
def _shape_map(shape: float, new_shape: float) -> tuple[Array, Array]:
    """Return the logs of Γ(shape) values, and of the Γ(new_shape) values that have the same probability."""
    values = np.geomspace(*_MAP_ENDS, _MAP_POINTS)
    from_below = special.gammaincinv(new_shape, special.gammainc(shape, values))
    from_above = special.gammainccinv(new_shape, special.gammaincc(shape, values))
    mapped = np.where(values < shape, from_below, from_above)
    return np.log(values), np.log(np.clip(mapped, TINY, HUGE))


def with_fewer_looks(matrices: Array, colouring: Array, whole: int, looks: float) -> Array:
    """Return the factors of Wishart matrices of fractional `looks`, from `matrices` of the next `whole` number.

    `colouring` holds the factors of their mean. The two laws differ only in the shapes on Bartlett's diagonal, so each
    value there is replaced by that of the same probability. That is nearly linear, and so keeps the dates' coherence.
    """
    factors = cholesky(matrices) * np.float32(math.sqrt(whole))
    for col, scale in enumerate(diagonal(colouring)):
        with np.errstate(divide="ignore", invalid="ignore"):
            root = factors[col, col].real / scale
            logs = np.interp(2 * np.log(root.astype(float)), *_shape_map(whole - col, looks - col))
        step = (np.exp(logs / 2) - root).astype(np.float32)
        factors[col:, col] += colouring[col:, col] * step
    return factors * np.float32(1 / math.sqrt(looks))


def _directions(seed: int, date: int, channels: int, looks: float, box: Box, hit: Array) -> Array:
    """Draw a random unit vector of one entry a look at each pixel `hit`, and return its first entries as (pixels, channels)."""
    key = stream_key(seed, "wishart", "targets", date)
    parts = [white_noise(key, index, box)[hit].astype(float) for index in range(2 * channels)]
    vectors = (np.transpose(parts[::2]) + 1j * np.transpose(parts[1::2])) / math.sqrt(2)
    vectors[:, math.ceil(looks) :] = 0
    squared_length = (np.abs(vectors) ** 2).sum(axis=1)
    if looks > channels:
        scores = white_noise(key, 2 * channels, box)[hit].astype(float)
        squared_length += special.gammainccinv(looks - channels, special.ndtr(scores))
    return vectors / np.sqrt(squared_length)[:, None]


def add_matrix_targets(
    matrices: Array,
    factors: Array,
    deviations: Array,
    fields: Array,
    looks: float,
    seed: int,
    date: int,
    box: Box,
) -> None:
    """Add steady targets, whose complex `fields` are one for each channel, to the `square_factors` of the clutter.

    A target is the same in every look, so it meets the clutter's mean over the looks: its factor times a random direction.
    """
    hit = np.asarray(fields.any(axis=0))
    if not hit.any():
        return
    targets = fields[:, hit].T.astype(complex)
    roots = np.tril(np.moveaxis(factors[:, :, hit], -1, 0)) * deviations[:, hit].T[:, :, None]
    clutter = np.einsum("nij,nj->ni", roots, _directions(seed, date, len(fields), looks, box, hit))
    added = np.einsum("ni,nj->nij", targets, (targets / 2 + clutter).conj())
    total = matrices[:, :, hit] + np.moveaxis(added + added.conj().swapaxes(1, 2), 0, -1)
    for channel in range(len(fields)):
        total[channel, channel] = np.clip(total[channel, channel].real, TINY, HUGE)
    matrices[:, :, hit] = total
