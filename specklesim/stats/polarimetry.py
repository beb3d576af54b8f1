"""The algebra of polarimetric matrices, whose last two axes are the matrix's.

The covariance C3 is that of k = (HH, √2·HV, VV), and the coherency T3 is the same in the Pauli basis. C2 has no √2.
Entropy, anisotropy and α are those of Cloude and Pottier (1997), *An Entropy Based Classification Scheme for Land
Applications of Polarimetric SAR*.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which imports `special` only when it is used

from specklesim.base.blocks import Array
from specklesim.errors import InputError

POLARIZATIONS = ("HH", "HV", "VH", "VV")
#: A monostatic radar measures the same in HV and VH, so it has three channels.
QUAD = ("HH", "HV", "VV")
#: T = PAULI · C · PAULIᵀ.
PAULI = np.array([[1, 0, 1], [1, 0, -1], [0, math.sqrt(2), 0]]) / math.sqrt(2)
#: A value that was typed to three digits may lie so far past its limit, as a share of its range.
_TYPING_TOLERANCE = 1e-3


class Decomposition(NamedTuple):
    """These are the Cloude–Pottier entropy, anisotropy and mean α, the last in degrees."""

    entropy: Array
    anisotropy: Array
    alpha: Array


def is_cross_polarized(polarization: str) -> bool:
    return polarization[0] != polarization[1]


def lexicographic_weights(channels: int) -> Array:
    """Return the weights that turn the channels into the lexicographic vector k."""
    weights = np.ones(channels)
    if channels == len(QUAD):
        weights[QUAD.index("HV")] = math.sqrt(2)
    return weights


def lexicographic_scale(channels: int) -> Array:
    """Return the weights that turn the channels' own covariance into C2 or C3."""
    weights = lexicographic_weights(channels)
    return np.outer(weights, weights)


def _entropy(shares: Array) -> Array:
    return scipy.special.entr(shares).sum(axis=-1) / math.log(3)


def decompose(covariance: Array) -> Decomposition:
    """Return the entropy, anisotropy and mean α of C3 matrices."""
    values, vectors = np.linalg.eigh(PAULI @ covariance @ PAULI.T)  # in rising order
    values = np.maximum(values, 0)
    shares = values / values.sum(axis=-1, keepdims=True)
    lesser = shares[..., 1] + shares[..., 0]
    anisotropy = (shares[..., 1] - shares[..., 0]) / np.where(lesser > 0, lesser, 1)
    angles = np.degrees(np.arccos(np.minimum(np.abs(vectors[..., 0, :]), 1)))
    return Decomposition(_entropy(shares), anisotropy, (shares * angles).sum(axis=-1))


def _shares(entropy: float, anisotropy: float) -> Array:
    """Return the three eigenvalues, which add up to 1, largest first."""
    from scipy.optimize import brentq

    def shares(first: float) -> Array:
        rest = (1 - first) / 2
        return np.array([first, rest * (1 + anisotropy), rest * (1 - anisotropy)])

    least = (1 + anisotropy) / (3 + anisotropy)  # where the first two are equal
    most_entropy = float(_entropy(shares(least)))
    if entropy > most_entropy + _TYPING_TOLERANCE:
        raise InputError(
            f"no matrix has it: with an anisotropy of {anisotropy:g}, the entropy is at most {most_entropy:.3f}; lower either"
        )
    if entropy >= most_entropy:
        return shares(least)
    return shares(brentq(lambda first: _entropy(shares(first)) - entropy, least, 1, xtol=1e-15))


def compose(entropy: float, anisotropy: float, alpha: float) -> Array:
    """Return the C3 of span 1 that has this entropy, anisotropy and α, and in which HV is uncorrelated with HH and VV."""
    shares = _shares(entropy, anisotropy)
    lowest = 90 * (1 - shares[0])
    room = 90 * (shares[0] - shares[1])
    if not -90 * _TYPING_TOLERANCE <= alpha - lowest <= room + 90 * _TYPING_TOLERANCE:
        raise InputError(
            f"no matrix has it: with this entropy and anisotropy, alpha must be from {lowest:.1f} to {lowest + room:.1f} degrees"
        )
    turn = 0.0
    if room > 0:
        turn = math.pi / 2 * min(max((alpha - lowest) / room, 0), 1)
    vectors = np.array([[math.cos(turn), -math.sin(turn), 0], [math.sin(turn), math.cos(turn), 0], [0, 0, 1]])
    coherency = vectors @ np.diag(shares) @ vectors.T
    return PAULI.T @ coherency @ PAULI


def correlation_of(covariance: Array) -> Array:
    """Return the same matrices with a diagonal of 1."""
    deviations = np.sqrt(np.einsum("...ii->...i", covariance).real)
    return covariance / (deviations[..., :, None] * deviations[..., None, :])


def matrices_last(planes: Array) -> Array:
    """Move the axes from (p, p, rows, cols), as images hold them, to (rows, cols, p, p), as NumPy's algebra takes them."""
    return np.moveaxis(planes, (-4, -3), (-2, -1))


def log_determinant_moments(channels: int, looks: float) -> tuple[float, float]:
    """Return the mean and the variance of ln|C⁻¹Z| for a Wishart matrix Z of mean C."""
    shapes = looks - np.arange(channels)
    mean = scipy.special.digamma(shapes).sum() - channels * math.log(looks)
    return float(mean), float(scipy.special.polygamma(1, shapes).sum())
