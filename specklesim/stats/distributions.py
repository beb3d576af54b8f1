"""The K and G⁰ laws of a speckled return, as SciPy distributions.

K is Gamma texture times Gamma speckle, after Jakeman and Pusey (1976). Its density is a power of z times a modified
Bessel function of the second kind, and its tails are integrated numerically. G⁰ has inverse-Gamma texture, after
Frery and others (1997); up to a shift, its log is the logit of a Beta value. Both are computed in terms of v = ln z,
which keeps them accurate far into both tails.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special, stats

from specklesim.base.blocks import Array

_NODES, _WEIGHTS = special.roots_sh_legendre(7)
#: From this order on, nine terms of Debye's expansion of the Bessel function are good to about 1e-13.
_LARGE_ORDER = 20
#: Past this argument SciPy's scaled Bessel function fails, and its limit is exact enough.
_LARGE_ARGUMENT = 1e8
#: The law is searched over this span of v, and kept where its log density is above what a double can hold.
_LOWEST_V = -1400
_HIGHEST_V = 40
_UNDERFLOW = -730
#: Over a panel the log density changes by at most the first, and v by the second share of the law's width.
#: Seven Gauss nodes are then exact.
_PANEL_RISE = 1.5
_PANEL_WIDTH = 0.7


@cache
def _debye_polynomials() -> list[Polynomial]:
    """Return uₖ(p) of the uniform expansion for large order, by their recurrence."""
    p = Polynomial([0, 1])
    terms = [Polynomial([1])]
    for _ in range(9):
        terms.append(p**2 * (1 - p**2) * terms[-1].deriv() / 2 + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return terms


def log_bessel_k(order: float, log_x: Array) -> Array:
    """Return ln K_order(x), also where K itself overflows."""
    x = np.exp(np.minimum(log_x, 700))
    if order >= _LARGE_ORDER:
        root = np.hypot(1, x / order)
        series = sum(u * (-1 / order) ** k for k, u in enumerate(_debye_polynomials()))
        eta = root + log_x - math.log(order) - np.log1p(root)
        return np.log(np.pi / (2 * order * root)) / 2 - order * eta + np.log(series(1 / root))  # type: ignore[operator]
    limit = np.sqrt(np.pi / 2 / np.maximum(x, 1))
    scaled = np.where(x < _LARGE_ARGUMENT, special.kve(order, np.clip(x, 1e-300, _LARGE_ARGUMENT)), limit)
    if order:
        near_zero = special.gammaln(order) + (order - 1) * math.log(2) - order * log_x
    else:
        near_zero = log_x
    return np.where(np.isfinite(scaled), np.log(scaled) - x, near_zero)


def log_density(v: Array, shape: float, looks: float) -> Array:
    """Return the log density of v."""
    t = v + math.log(shape * looks)
    constant = math.log(2) - math.lgamma(shape) - math.lgamma(looks)
    return constant + (shape + looks) / 2 * t + log_bessel_k(abs(shape - looks), t / 2 + math.log(2))


class Tails:
    """This gives both tails of a K law, as sums of the density over panels. All terms are positive, so nothing cancels."""

    def __init__(self, shape: float, looks: float) -> None:
        self._law = (shape, looks)
        width = min(math.sqrt(1 / shape + 1 / looks), 1)
        v = width * np.sinh(np.linspace(math.asinh(_LOWEST_V / width), math.asinh(_HIGHEST_V / width), 8001))
        level = log_density(v, shape, looks)
        held = level > _UNDERFLOW
        v = v[held]
        level = level[held]
        effort = np.append(
            0, np.cumsum(np.abs(np.diff(level)) / _PANEL_RISE + np.diff(v) / width / _PANEL_WIDTH)
        )
        self.edges = np.interp(np.linspace(0, effort[-1], math.ceil(effort[-1])), effort, v)
        masses = self._mass(self.edges[:-1], self.edges[1:])
        self._slope = (level[1] - level[0]) / (v[1] - v[0])  # of the power law further left
        self._below = np.cumsum(np.append(math.exp(level[0]) / self._slope, masses))
        self._above = np.cumsum(np.append(0, masses[::-1]))[::-1]

    def _mass(self, start: Array, stop: Array) -> Array:
        parts = (
            w * np.exp(log_density(start + (stop - start) * x, *self._law))
            for x, w in zip(_NODES, _WEIGHTS, strict=True)
        )
        return (stop - start) * sum(parts)

    def tail(self, v: Array, upper: bool) -> Array:
        inside = np.clip(v, self.edges[0], self.edges[-1])
        i = np.clip(np.searchsorted(self.edges, inside), 1, len(self.edges) - 1)
        if upper:
            return np.minimum(self._above[i] + self._mass(inside, self.edges[i]), 1)
        lower = self._below[i - 1] + self._mass(self.edges[i - 1], inside)
        return np.minimum(lower * np.exp(self._slope * np.minimum(v - inside, 0)), 1)

    def quantile(self, p: Array, upper: bool) -> Array:
        """Return the v whose tail is p ≤ ½, by Newton's method on the log of the tail."""
        if upper:
            table = self._above[::-1]
            edges = self.edges[::-1]
        else:
            table = self._below
            edges = self.edges
        v = np.interp(np.log(p), np.log(np.maximum(table, 1e-320)), edges)
        for _ in range(4):
            log_tail = np.log(np.maximum(self.tail(v, upper), 1e-320))
            step = (np.log(p) - log_tail) * np.exp(np.minimum(log_tail - log_density(v, *self._law), 10))
            v = v - step if upper else v + step
        return v


tails = lru_cache(maxsize=32)(Tails)


def _by_parameters(function: Callable[[Array, float, float], Array], *arguments: Any) -> Array:
    """Call a function of (values, shape, looks) once for each distinct pair of parameters."""
    values, shape, looks = np.broadcast_arrays(*arguments)
    pairs = shape + 1j * looks
    out = np.empty(values.shape)
    distinct = pairs.flat[:1]
    if not (pairs == distinct).all():  # seldom so, and sorting is slow
        distinct = np.unique(pairs)
    for pair in distinct:
        out[pairs == pair] = function(values[pairs == pair], pair.real, pair.imag)
    return out


class _Return(stats.rv_continuous):
    """This is the law of texture times speckle.

    Subclasses describe v, the log of the intensity; `power` is 2 for amplitude.
    """

    power = 1

    def _log_density(self, v: Array, shape: Any, looks: Any) -> Array:
        raise NotImplementedError

    def _tail(self, v: Array, shape: Any, looks: Any, upper: bool) -> Array:
        raise NotImplementedError

    def _quantile(self, p: Array, shape: Any, looks: Any, upper: bool) -> Array:
        raise NotImplementedError

    def _logpdf(self, x: Array, shape: Any, looks: Any) -> Array:
        log_x = np.log(np.clip(x, 1e-300, 1e300))
        return self._log_density(self.power * log_x, shape, looks) + np.log(self.power) - log_x

    def _pdf(self, x: Array, shape: Any, looks: Any) -> Array:
        return np.exp(self._logpdf(x, shape, looks))

    def _cdf(self, x: Array, shape: Any, looks: Any) -> Array:
        return self._tail(self.power * np.log(x), shape, looks, False)

    def _sf(self, x: Array, shape: Any, looks: Any) -> Array:
        return self._tail(self.power * np.log(x), shape, looks, True)

    def _invert(self, p: Array, shape: Any, looks: Any, upper: bool) -> Array:
        p, shape, looks = np.broadcast_arrays(p, shape, looks)
        # Each from its own tail, because 1 − p loses the far one.
        v = np.empty(p.shape)
        small = p <= 0.5
        v[small] = self._quantile(p[small], shape[small], looks[small], upper)
        v[~small] = self._quantile(1 - p[~small], shape[~small], looks[~small], not upper)
        return np.exp(v / self.power)

    def _ppf(self, p: Array, shape: Any, looks: Any) -> Array:
        return self._invert(p, shape, looks, False)

    def _isf(self, p: Array, shape: Any, looks: Any) -> Array:
        return self._invert(p, shape, looks, True)


def _gamma_moment(order: Any, shape: Any) -> Array:
    return special.poch(shape, order) / np.power(shape, order)


class _K(_Return):
    """The K law of intensity: Gamma texture of `shape` times speckle of `looks`. `scale` is the mean.

    It has the methods of any continuous SciPy law, such as `pdf`, `sf`, `isf` and `rvs`.

    Parameters
    ----------
    shape
        That of the Gamma texture. A smaller one is rougher.
    looks
        Those of the speckle.
    scale
        The mean.

    Returns
    -------
    scipy.stats.rv_continuous
        Called with its parameters, it gives the law frozen at them.

    References
    ----------
    Jakeman and Pusey (1976), *A model for non-Rayleigh sea echo*.

    Examples
    --------
    >>> from specklesim import stats
    >>> round(float(stats.k_intensity(shape=2, looks=1).var()), 6)
    2.0
    """

    def _log_density(self, v: Array, shape: Any, looks: Any) -> Array:
        return _by_parameters(log_density, v, shape, looks)

    def _tail(self, v: Array, shape: Any, looks: Any, upper: bool) -> Array:
        return _by_parameters(lambda v, *law: tails(*law).tail(v, upper), v, shape, looks)

    def _quantile(self, p: Array, shape: Any, looks: Any, upper: bool) -> Array:
        return _by_parameters(lambda p, *law: tails(*law).quantile(p, upper), p, shape, looks)

    def _munp(self, n: int, shape: Any, looks: Any) -> Array:
        return _gamma_moment(n / self.power, shape) * _gamma_moment(n / self.power, looks)

    def _rvs(self, shape: Any, looks: Any, size: Any = None, random_state: Any = None) -> Array:
        texture = random_state.gamma(shape, 1 / shape, size)
        speckle = random_state.gamma(looks, 1 / looks, size)
        return (texture * speckle) ** (1 / self.power)


def g0_numerator(shape: Any) -> Array:
    """Return what makes the inverse-Gamma texture's mean 1, where it has a mean."""
    return np.where(shape > 1, shape - 1, 1.0)


def _logit_beta_cdf(t: Array, a: Any, b: Any) -> Array:
    """Return the law of the logit of a Beta(a, b) value, from whichever end keeps its digits."""
    return np.where(t < 0, special.betainc(a, b, special.expit(t)), special.betaincc(b, a, special.expit(-t)))


def _logit_beta_quantile(p: Array, a: Any, b: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(special.betaincinv(a, b, p)) - np.log(special.betainccinv(b, a, p))


class _G0(_Return):
    """The G⁰ law of intensity: inverse-Gamma texture of `shape` (−α in the literature) times speckle of `looks`.

    It has the methods of any continuous SciPy law, such as `pdf`, `sf`, `isf` and `rvs`.

    Parameters
    ----------
    shape
        That of the inverse-Gamma texture. A smaller one is rougher.
    looks
        Those of the speckle.
    scale
        The mean, so γ = scale · (shape − 1). For shape ≤ 1 there is no mean, and it is γ.

    Returns
    -------
    scipy.stats.rv_continuous
        Called with its parameters, it gives the law frozen at them.

    References
    ----------
    Frery, Müller, Yanasse and Sant'Anna (1997), *A model for extremely heterogeneous clutter*.

    Examples
    --------
    >>> from specklesim import stats
    >>> round(float(stats.g0_intensity(shape=3, looks=1, scale=0.1).mean()), 6)
    0.1
    """

    def _log_density(self, v: Array, shape: Any, looks: Any) -> Array:
        t = v + np.log(looks / g0_numerator(shape))
        return looks * special.log_expit(t) + shape * special.log_expit(-t) - special.betaln(looks, shape)

    def _tail(self, v: Array, shape: Any, looks: Any, upper: bool) -> Array:
        t = v + np.log(looks / g0_numerator(shape))
        if upper:
            return _logit_beta_cdf(-t, shape, looks)
        return _logit_beta_cdf(t, looks, shape)

    def _quantile(self, p: Array, shape: Any, looks: Any, upper: bool) -> Array:
        if upper:
            t = -_logit_beta_quantile(p, shape, looks)
        else:
            t = _logit_beta_quantile(p, looks, shape)
        return t - np.log(looks / g0_numerator(shape))

    def _munp(self, n: int, shape: Any, looks: Any) -> Array:
        order = n / self.power
        rest = np.where(shape > order, shape - order, 1)  # the 1 only stands in where there is no moment
        texture = g0_numerator(shape) ** order / special.poch(rest, order)
        return np.where(shape > order, texture * _gamma_moment(order, looks), np.inf)

    def _stats(self, shape: Any, looks: Any) -> tuple[Any, ...]:
        mean = self._munp(1, shape, looks)
        square = self._munp(2, shape, looks)
        return mean, square - np.where(np.isfinite(square), mean, 0) ** 2, None, None

    def _rvs(self, shape: Any, looks: Any, size: Any = None, random_state: Any = None) -> Array:
        speckle = random_state.gamma(looks, 1 / looks, size)
        return (g0_numerator(shape) * speckle / random_state.gamma(shape, 1, size)) ** (1 / self.power)


class _KAmplitude(_K):
    """The square root of `k_intensity`. `scale` is the root of the mean intensity.

    It has the methods of any continuous SciPy law, such as `pdf`, `sf`, `isf` and `rvs`.

    Parameters
    ----------
    shape
        That of the Gamma texture. A smaller one is rougher.
    looks
        Those of the speckle.
    scale
        The root of the mean intensity.

    Returns
    -------
    scipy.stats.rv_continuous
        Called with its parameters, it gives the law frozen at them.

    References
    ----------
    Jakeman and Pusey (1976), *A model for non-Rayleigh sea echo*.

    Examples
    --------
    >>> from specklesim import stats
    >>> round(float(stats.k_amplitude(shape=2, looks=1, scale=3).moment(2)), 6)
    9.0
    """

    power = 2


class _G0Amplitude(_G0):
    """The square root of `g0_intensity`. `scale` is the root of its scale.

    It has the methods of any continuous SciPy law, such as `pdf`, `sf`, `isf` and `rvs`.

    Parameters
    ----------
    shape
        That of the inverse-Gamma texture. A smaller one is rougher.
    looks
        Those of the speckle.
    scale
        The root of the scale of `g0_intensity`.

    Returns
    -------
    scipy.stats.rv_continuous
        Called with its parameters, it gives the law frozen at them.

    References
    ----------
    Frery, Müller, Yanasse and Sant'Anna (1997), *A model for extremely heterogeneous clutter*.

    Examples
    --------
    >>> from specklesim import stats
    >>> round(float(stats.g0_amplitude(shape=3, looks=1, scale=3).moment(2)), 6)
    9.0
    """

    power = 2


k_intensity = _K(a=0, name="k_intensity", shapes="shape, looks")
k_amplitude = _KAmplitude(a=0, name="k_amplitude", shapes="shape, looks")
g0_intensity = _G0(a=0, name="g0_intensity", shapes="shape, looks")
g0_amplitude = _G0Amplitude(a=0, name="g0_amplitude", shapes="shape, looks")
