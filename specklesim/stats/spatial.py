"""Statistics of correlated pixels: estimating how they depend on each other, and the sampling error that follows.

Only pairs of usable pixels count.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from specklesim.base.blocks import Array
from specklesim.base.input_checks import integer, number
from specklesim.errors import InputError
from specklesim.fields.quantiles import WEIGHTS


def usable(image: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """Return the image as float64, and where it is finite, not masked, and chosen by `mask`."""
    if np.iscomplexobj(image):
        raise InputError("the image is complex; pass its intensity, abs(image) ** 2")
    values = np.asarray(np.ma.getdata(image), dtype=float)
    valid = np.isfinite(values) & ~np.ma.getmaskarray(np.asanyarray(image))
    if mask is not None:
        if np.shape(mask) != values.shape:
            raise InputError(
                f"mask has the shape {np.shape(mask)} and the image {values.shape}; they must agree"
            )
        valid &= np.asarray(mask, dtype=bool)
    if valid.sum() < 2:
        raise InputError("fewer than two pixels are left; mask is True for the pixels to use")
    return values, valid


class Spectrum(NamedTuple):
    """`power[row, col]` lies at the frequencies `y[row]` and `x[col]`, in cycles for each unit of length."""

    x: Array
    y: Array
    power: Array


class Semivariogram(NamedTuple):
    """`length` is the lag where `values` reach 63% of `variance`, or NaN if they never do.

    `fitted_length` is ℓ in the least-squares fit of variance · (1 − exp(−lag/ℓ)), up to three lengths.
    """

    lags: Array
    values: Array
    variance: float
    length: float
    fitted_length: float


def _centred(image: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array]:
    """Return the image less its mean, with zeros where it is not usable; and where it is."""
    values, valid = map(np.atleast_2d, usable(image, mask))
    if values.ndim != 2:
        raise InputError(f"the image must have rows and columns, not {values.ndim} axes")
    return np.where(valid, values - values[valid].mean(), 0), valid.astype(float)


def _sums_along_rows(a: Array, b: Array, most: int) -> Array:
    """Compute `lag_sums` along rows alone. Their spectra can then be summed before the one transform back."""
    size = fft.next_fast_len(a.shape[1] + most, True)
    spectrum = (fft.rfft(a, size).conj() * fft.rfft(b, size)).sum(axis=0)
    return fft.irfft(spectrum, size)[np.arange(-most, most + 1) % size]


def lag_sums(a: Array, b: Array, rows: int, cols: int) -> Array:
    """Return Σ a(p) · b(p + lag) for lags up to ±rows and ±cols, with lag 0 in the middle and no wrapping."""
    if not rows:
        return _sums_along_rows(a, b, cols)[None]
    if not cols:
        return _sums_along_rows(a.T, b.T, rows)[:, None]
    size = [fft.next_fast_len(n + lag, True) for n, lag in zip(a.shape, (rows, cols), strict=True)]
    first = fft.rfft2(a, size)
    second = first
    if b is not a:
        second = fft.rfft2(b, size)
    sums = fft.irfft2(first.conj() * second, size)
    return sums[np.ix_(np.arange(-rows, rows + 1) % size[0], np.arange(-cols, cols + 1) % size[1])]


def _per_pair(sums: Array, valid: Array) -> Array:
    pairs = lag_sums(valid, valid, len(sums) // 2, sums.shape[1] // 2).round()
    return sums / np.where(pairs > 0, pairs, np.nan)


def autocorrelation(image: ArrayLike, max_lag: int = 32, mask: ArrayLike | None = None) -> Array:
    """Return the 2-D autocorrelation: ``result[max_lag + y, max_lag + x]`` is that at x columns and y rows.

    Parameters
    ----------
    image
        Rows and columns of real numbers. NaN and masked pixels are left out.
    max_lag
        In pixels, along both axes.
    mask
        True for the pixels to use; by default, all.

    Returns
    -------
    numpy.ndarray
        With sides of 2 · max_lag + 1. It is NaN at a lag that no pair of pixels has, and for a constant image.

    Examples
    --------
    >>> from specklesim import stats
    >>> stats.autocorrelation([[1, -1, 1, -1]] * 2, max_lag=1)[1].round(6).tolist()
    [-1.0, 1.0, -1.0]
    """
    values, valid = _centred(image, mask)
    lag = integer(max_lag, 0, 10_000, "max_lag")
    covariance = _per_pair(lag_sums(values, values, lag, lag), valid)
    return covariance / (covariance[lag, lag] or np.nan)


def spectrum(
    image: ArrayLike, mask: ArrayLike | None = None, *, spacing: float = 1.0, taper: bool = True
) -> Spectrum:
    """Return the power spectral density, with frequency 0 in the middle. It integrates to the variance.

    Parameters
    ----------
    image
        Rows and columns of real numbers. NaN and masked pixels are left out.
    mask
        True for the pixels to use; by default, all. A mask smears the spectrum by its own.
    spacing
        The distance between pixels.
    taper
        Apply a Hann window, without which the edges of a field that is not periodic swamp the weak frequencies.

    Returns
    -------
    Spectrum
        The tuple (x, y, power): ``power[row, col]`` lies at the frequencies ``y[row]`` and ``x[col]``, in cycles
        for each unit of length.

    Examples
    --------
    >>> from specklesim import stats
    >>> x, y, power = stats.spectrum([[0, 1, 0, -1] * 8] * 4)
    >>> float(abs(x[power.max(axis=0).argmax()]))
    0.25
    """
    values, weights = _centred(image, mask)
    spacing = number(spacing, 1e-30, 1e30, "spacing")
    if taper:
        weights *= np.outer(*(np.hanning(n + 2)[1:-1] for n in values.shape))
    power = np.abs(fft.fft2(values * weights)) ** 2 * spacing**2 / (weights**2).sum()
    y, x = (fft.fftshift(fft.fftfreq(n, spacing)) for n in values.shape)
    return Spectrum(x, y, fft.fftshift(power))


def crossing(lags: Array, values: Array, level: float) -> float:
    """Return the first lag at which rising `values` reach `level`, interpolated; NaN if they never do."""
    known = np.isfinite(values)
    lags = lags[known]
    values = values[known]
    reached = np.flatnonzero(values >= level)
    if not reached.size or reached[0] == 0:
        return math.nan
    across = slice(reached[0] - 1, reached[0] + 1)
    return float(np.interp(level, values[across], lags[across]))


def _along(surface: Array, positions: Array) -> Array:
    """Return a surface of lags, interpolated at (rows, cols); NaN where any lag that counts there is."""
    known = ndimage.map_coordinates(np.isfinite(surface).astype(float), positions, order=1, mode="nearest")
    values = ndimage.map_coordinates(np.nan_to_num(surface), positions, order=1, mode="nearest")
    return np.where(known > 0.999, values, np.nan)


def _fitted_length(lags: Array, shares: Array, length: float) -> float:
    """Return ℓ in the least-squares fit of 1 − exp(−lag/ℓ) to `shares` of the variance, up to three times `length`."""
    from scipy import optimize  # it is slow to import, and `verify` needs only the limits below

    near = np.isfinite(shares) & (lags <= max(3 * length, 1))

    def misfit(ratio: float) -> float:
        return float(((shares[near] + np.expm1(-lags[near] / (ratio * length))) ** 2).sum())

    return length * float(optimize.minimize_scalar(misfit, bounds=(0.05, 20), method="bounded").x)


def semivariogram(
    image: ArrayLike,
    angle: float = 0.0,
    mask: ArrayLike | None = None,
    *,
    spacing: float = 1.0,
    max_lag: int | None = None,
) -> Semivariogram:
    """Return half the mean squared difference of pixels against their distance, in one direction.

    Parameters
    ----------
    image
        Rows and columns of real numbers. NaN and masked pixels are left out.
    angle
        Counter-clockwise from a row as displayed, in degrees.
    mask
        True for the pixels to use; by default, all.
    spacing
        The distance between pixels. Lags and lengths come in its unit.
    max_lag
        In pixels; by default, half the image.

    Returns
    -------
    Semivariogram
        With `lags`, `values` and `variance`; the `length` at which the values reach 63% of the variance, or NaN;
        and the `fitted_length` of an exponential model.

    References
    ----------
    Matheron (1963), *Principles of geostatistics*, for the estimator.

    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*, for the 63% length.

    Examples
    --------
    >>> from specklesim import stats
    >>> stats.semivariogram([[0.0, 1, 2, 3, 4]]).values.round(6).tolist()
    [0.0, 0.5, 2.0]
    """
    values, valid = _centred(image, mask)
    radians = math.radians(number(angle, what="angle"))
    spacing = number(spacing, 1e-30, 1e30, "spacing")
    step = np.round([-math.sin(radians), math.cos(radians)], 14)  # in rows and columns
    half_image = min(int(n / 2 / abs(part)) for n, part in zip(values.shape, step, strict=True) if part)
    longest = half_image
    if max_lag is not None:
        longest = integer(max_lag, 1, 2 * half_image + 1, "max_lag")
    lags = np.arange(longest + 1)

    # ½ (a − b)² = ½ (a² + b²) − ab, and each of those is a sum over pairs that an FFT gives for all lags.
    rows, cols = np.ceil(np.abs(step) * lags[-1]).astype(int)
    squares = lag_sums(values**2, valid, rows, cols)
    products = lag_sums(values, values, rows, cols)
    surface = _per_pair((squares + squares[::-1, ::-1]) / 2 - products, valid)
    gamma = _along(surface, step[:, None] * lags + [[rows], [cols]])
    gamma[0] = 0

    variance = float((values**2).sum() / valid.sum())
    length = crossing(lags, gamma, (1 - 1 / math.e) * variance)
    fitted = length
    if length > 0:
        fitted = _fitted_length(lags, gamma / variance, length)
    return Semivariogram(lags * spacing, np.maximum(gamma, 0), variance, length * spacing, fitted * spacing)


#: A correlation is summed over about so many lags on each side, however far it reaches.
_LAGS = 200
#: Its reach is where it last exceeds this.
_STILL_CORRELATED = 0.2
#: The normal approximation serves the law up to where so many draws are expected beyond.
_DRAWS_BEYOND = 5
#: Fewer cells than this give no usable estimate of their own scatter.
_LEAST_CELLS = 20
#: Neighbouring cells share a little, which widens a margin by up to this factor.
_SHARING = 1.15


class Dependence(NamedTuple):
    """`area` is how many pixels count as one independent value, and `reach` is how far they are correlated, as (x, y)."""

    area: float
    reach: tuple[int, int]


INDEPENDENT = Dependence(1.0, (0, 0))


def dependence(correlation: Callable[[Array, Array], Array], extent: tuple[float, float]) -> Dependence:
    """Bound the dependence by the underlying field's correlation, which no function of it exceeds (Gebelein's inequality)."""
    strides = [math.ceil(max(each, 1) / _LAGS) for each in extent]
    x, y = (
        step * np.arange(-int(each / step) - 1, int(each / step) + 2)
        for each, step in zip(extent, strides, strict=True)
    )
    rho = correlation(x[None], y[:, None])
    # Where the correlation swings about zero, its lobes cancel, except in even powers.
    area = min(np.maximum(rho, 0).sum(), 2 * max(rho.sum(), (rho**2).sum())) * math.prod(strides)
    rows, cols = np.nonzero(np.abs(rho) > _STILL_CORRELATED)
    return Dependence(max(float(area), 1), (int(np.abs(x[cols]).max()), int(np.abs(y[rows]).max())))


def mean_limits(values: Array, count: float, risk: float) -> tuple[float, float]:
    """Return limits on the mean of `count` independent draws of a non-negative law, tabulated at `SCORES`.

    A normal approximation fails for heavy tails. So it serves only the law cut off where five draws
    are expected to lie beyond; the upper limit adds the rest, and the largest single draw to be feared.
    """
    order = np.argsort(values)[::-1]
    beyond = np.cumsum(WEIGHTS[order])
    falling = values[order]
    body = np.minimum(values, np.interp(min(_DRAWS_BEYOND / count, 0.5), beyond, falling))
    middle = (WEIGHTS * body).sum()
    spread = -special.ndtri(risk / 2) * math.sqrt((WEIGHTS * (body - middle) ** 2).sum() / count)
    largest = np.interp(risk / count, beyond, falling)
    return float(middle - spread), float((WEIGHTS * values).sum() + spread + (largest - middle) / count)


def _least_share(p: Array, count: Array | float, risk: float) -> Array:
    smooth = special.betaincinv(p * count, (1 - p) * count + 1, risk)
    # Where few are expected, the binomial's own tail reaches further than that smooth law's, down to none at all.
    fewest = np.floor(np.nan_to_num(special.bdtrik(risk, count, p)))
    return np.minimum(smooth, fewest / count)


def share_limits(p: Array, count: Array | float, risk: float) -> tuple[Array, Array]:
    """Return limits on the share of `count` independent draws that fall below the quantile p: binomial, by the Beta law."""
    return _least_share(p, count, risk / 2), 1 - _least_share(1 - p, count, risk / 2)


def ratio_margin(above: Array, below: Array, weights: Array, risk: float) -> float:
    """Return the margin of Σ above / Σ below, from its scatter over nearly independent cells; ∞ if too few."""
    cells = weights.sum() ** 2 / max((weights**2).sum(), 1)
    if cells < _LEAST_CELLS or below.sum() <= 0:
        return math.inf
    residual = above - below * above.sum() / below.sum()
    # A few cells may carry most of the scatter, which leaves fewer degrees of freedom.
    freedom = min(cells - 1, 2 * (residual**2).sum() ** 2 / max((residual**4).sum(), 1e-300))
    return float(
        -special.stdtrit(freedom, risk / 2) * _SHARING * math.sqrt((residual**2).sum()) / below.sum()
    )
