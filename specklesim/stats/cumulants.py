"""Estimating looks and texture from an intensity image's moments and log-cumulants.

In logs, texture and speckle add, and so do their cumulants. Those of a Gamma value are polygamma functions of
its shape, which the method of log-cumulants inverts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from specklesim.base.blocks import Array
from specklesim.base.input_checks import number
from specklesim.errors import InputError
from specklesim.stats.spatial import usable


class Estimate(NamedTuple):
    """An estimate holds the parameters of a law, as in ``k_intensity(shape, looks, scale=scale)``.

    No texture is shape ∞.
    """

    shape: float
    looks: float
    scale: float


def trigamma(x: float) -> float:
    """Return the variance of the log of a Gamma value of shape x."""
    return float(special.polygamma(1, x))


def inverse_trigamma(variance: float) -> float:
    """Return the shape of the Gamma whose log has this variance."""
    if variance <= 1e-12:
        return math.inf
    return math.exp(optimize.brentq(lambda log: trigamma(math.exp(log)) - variance, -20, 30))


def log_bias(shape: float) -> float:
    """Return the mean log of a Gamma value of mean 1."""
    if math.isfinite(shape):
        return float(special.digamma(shape)) - math.log(shape)
    return 0.0


def _intensities(image: ArrayLike, mask: ArrayLike | None) -> Array:
    values, valid = usable(image, mask)
    if values[valid].min() < 0:
        raise InputError("the image has negative values; pass linear intensity, not dB")
    return values[valid]


def enl(image: ArrayLike, mask: ArrayLike | None = None) -> float:
    """Return the equivalent number of looks of an intensity image: mean² / variance.

    Parameters
    ----------
    image
        Linear intensities, of any shape. NaN and masked pixels are left out.
    mask
        True for the pixels to use; by default, all.

    Returns
    -------
    float
        Infinity for a constant image. It is the speckle's own looks only where the ground is flat.

    Examples
    --------
    >>> from specklesim import stats
    >>> stats.enl([1.0, 3.0, 99.0], mask=[True, True, False])
    2.0
    """
    values = _intensities(image, mask)
    if values.max() > values.min():
        return float(values.mean() ** 2 / values.var(ddof=1))
    return math.inf


def _texture_share(second: float, third: float, sign: int) -> float:
    """Return the texture's share of the log variance `second` that gives the third cumulant."""

    def miss(share: float) -> float:
        texture = inverse_trigamma(share * second)
        speckle = inverse_trigamma((1 - share) * second)
        return sign * special.polygamma(2, texture) + special.polygamma(2, speckle) - third

    most = 0.5 if sign > 0 else 1  # in the K law the two factors can swap places
    if miss(0) >= 0:
        return 0
    if miss(most) <= 0:
        return most
    return optimize.brentq(miss, 0, most)


def _fit(
    image: ArrayLike, looks: float | None, mask: ArrayLike | None, sign: int
) -> tuple[float, float, float]:
    """Estimate the shape, the looks and the mean log of the texture. `sign` is that of the Gamma's power in the texture."""
    values = _intensities(image, mask)
    logs = np.log(values[values > 0])
    if logs.size < 3 or logs.min() == logs.max():
        raise InputError("the image needs at least three positive values, not all the same")
    first = logs.mean()
    second = logs.var(ddof=1)
    if looks is None:
        third = ((logs - first) ** 3).mean()
        looks = inverse_trigamma((1 - _texture_share(second, third, sign)) * second)
    else:
        looks = number(looks, 0.01, 1e9, "looks")
    return inverse_trigamma(second - trigamma(looks)), looks, float(first) - log_bias(looks)


def fit_k(image: ArrayLike, looks: float | None = None, mask: ArrayLike | None = None) -> Estimate:
    """Fit the K law to intensities by log-cumulants, which bright points hardly move. Zeros are left out.

    Parameters
    ----------
    image
        Linear intensities, of any shape. NaN and masked pixels are left out.
    looks
        The image's looks, if they are known. Otherwise the third cumulant gives them, far less precisely.
        As the law is symmetric in shape and looks, the larger of the two is then called the shape.
    mask
        True for the pixels to use; by default, all.

    Returns
    -------
    Estimate
        The tuple (shape, looks, scale), for ``k_intensity(shape, looks, scale=scale)``. No texture is shape ∞.

    References
    ----------
    Brenn and Anfinsen, *A Framework for Mellin Kind Series Expansion Methods*, for the theory of log-cumulants.

    Examples
    --------
    >>> from specklesim import stats
    >>> values = stats.k_intensity(shape=3, looks=4).rvs(100_000, random_state=1)
    >>> round(stats.fit_k(values, looks=4).shape)
    3
    """
    shape, looks, level = _fit(image, looks, mask, 1)
    return Estimate(shape, looks, math.exp(level - log_bias(shape)))


def fit_g0(image: ArrayLike, looks: float | None = None, mask: ArrayLike | None = None) -> Estimate:
    """Fit the G⁰ law to intensities by log-cumulants, as `fit_k` does.

    Parameters
    ----------
    image
        Linear intensities, of any shape. NaN and masked pixels are left out.
    looks
        The image's looks, if they are known. Otherwise the third cumulant gives them, far less precisely.
    mask
        True for the pixels to use; by default, all.

    Returns
    -------
    Estimate
        The tuple (shape, looks, scale), for ``g0_intensity(shape, looks, scale=scale)``. No texture is shape ∞.

    References
    ----------
    Brenn and Anfinsen, *A Framework for Mellin Kind Series Expansion Methods*, for the theory of log-cumulants.

    Examples
    --------
    >>> from specklesim import stats
    >>> values = stats.g0_intensity(shape=3, looks=4).rvs(100_000, random_state=1)
    >>> round(stats.fit_g0(values, looks=4).shape)
    3
    """
    shape, looks, level = _fit(image, looks, mask, -1)
    # The texture is this over a Gamma of mean 1. Its scale is its mean where it has one, and otherwise γ.
    numerator = math.exp(level + log_bias(shape))
    to_scale = 1 / (1 - 1 / shape) if shape > 1 else shape
    return Estimate(shape, looks, numerator * to_scale)
