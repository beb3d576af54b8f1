"""The registry of probability laws. A law is one function from its parameters to a `Law`.

In each, g is a standard normal score. "beta", "rice" and "wave-height" are the examples of Yura and Hanson (2012). A
law may also be a table of its density, or any continuous law of SciPy's.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.input_checks import number
from specklesim.base.number_tables import Numbers, as_numbers
from specklesim.errors import InputError
from specklesim.fields.quantiles import SPAN, Law, from_both_tails, gamma_log_quantiles


def _pieces(x: Array, density: Array) -> tuple[Array, Array]:
    """Return the probability below each point, and the density's slope from each to the next."""
    masses = np.diff(x) * (density[1:] + density[:-1]) / 2
    return np.append(0, np.cumsum(masses)), np.diff(density) / np.diff(x)


def _quantiles(x: Array, density: Array, p: Array) -> Array:
    below, slope = _pieces(x, density)
    i = np.clip(np.searchsorted(below, p) - 1, 0, len(slope) - 1)
    rest = p - below[i]
    # The quadratic's root, in the form that holds where the slope is zero.
    return x[i] + 2 * rest / (density[i] + np.sqrt(np.maximum(density[i] ** 2 + 2 * slope[i] * rest, 0)))


def density_law(x: Array, density: Array) -> Law:
    """Build a law from its density at the rising points `x`, which need not integrate to 1.

    The density is linear between the points, so the distribution function is quadratic.
    """
    if density.min() < 0 or density.max() == 0:
        raise InputError("a density must be positive somewhere and never negative")
    density = density / np.trapezoid(density, x)

    def cdf(values: Array) -> Array:
        below, slope = _pieces(x, density)
        i = np.clip(np.searchsorted(x, values) - 1, 0, len(slope) - 1)
        step = np.clip(values, x[0], x[-1]) - x[i]
        return below[i] + step * (density[i] + slope[i] * step / 2)

    def upper_quantiles(p: Array) -> Array:
        return -_quantiles(-x[::-1], density[::-1], p)

    first_positive = int(np.argmax(density > 0))
    quantiles = partial(from_both_tails, partial(_quantiles, x, density), upper_quantiles)
    return Law(quantiles, cdf, minimum=x[max(first_positive - 1, 0)])


_MIDDLE = 256
_NODES = np.linspace(-SPAN, SPAN, 2 * _MIDDLE + 1)


class FrozenLaw(Protocol):
    """This is what we use of a frozen continuous SciPy law, such as ``scipy.stats.beta(4, 2)``."""

    dist: Any

    def support(self) -> tuple[float, float]: ...
    def stats(self, moments: str, /) -> tuple[float, ...]: ...
    def cdf(self, x: Array, /) -> Array: ...
    def ppf(self, p: Array, /) -> Array: ...
    def isf(self, p: Array, /) -> Array: ...


def _guarded(function: Callable[[Array], Array], p: Array) -> Array:
    """Call `function`, and give NaN for each value on which it fails. Those are found by halving the array."""
    try:
        return function(p)
    except (ValueError, RuntimeError, OverflowError):
        if p.size == 1:
            return np.full(1, np.nan)
        return np.concatenate([_guarded(function, half) for half in np.array_split(p, 2)])


def _at_nodes(frozen: FrozenLaw, low: float, high: float) -> Array:
    """Return the quantiles at `_NODES`, mended so that they rise throughout and lie from `low` to `high`."""
    with warnings.catch_warnings(action="ignore"):
        x = from_both_tails(partial(_guarded, frozen.ppf), partial(_guarded, frozen.isf), _NODES)
    good = np.isfinite(x) & (x >= low) & (x <= high)
    if not good[_MIDDLE]:
        raise InputError(f"SciPy gives no quantiles for {frozen.dist.name} with these parameters")
    x = np.interp(_NODES, _NODES[good], x[good])
    # Outwards from the median, which is the surest.
    downwards = np.minimum.accumulate(x[_MIDDLE::-1])
    upwards = np.maximum.accumulate(x[_MIDDLE:])
    return np.append(downwards[:0:-1], upwards)


def scipy_law(frozen: FrozenLaw) -> Law:
    """Wrap a frozen continuous SciPy law as one of ours.

    Many invert their distribution by root finding, so quantiles are taken at a few hundred scores and interpolated.
    Far out in a tail some give NaN or fail; there the last good value stands.
    """
    from scipy.interpolate import PchipInterpolator

    low, high = map(float, frozen.support())
    if not low < high:
        raise InputError(f"SciPy's {frozen.dist.name} does not allow these parameters; see its documentation")

    def quantiles(scores: Array) -> Array:
        x = _at_nodes(frozen, low, high)
        scores = np.clip(scores, -SPAN, SPAN)
        with np.errstate(over="ignore"):
            if low < 0:
                return PchipInterpolator(_NODES, x)(scores)
            # A positive law spans many decades, and is smooth in logs.
            return np.exp(PchipInterpolator(_NODES, np.log(np.maximum(x, 1e-300)))(scores))

    with warnings.catch_warnings(action="ignore"):
        mean, variance = map(float, frozen.stats("mv"))
    if not variance > 0:  # SciPy gives NaN where there is none
        variance = math.inf
    return Law(quantiles, frozen.cdf, (mean, variance), low)


def scipy_names() -> list[str]:
    from scipy import stats

    return [
        name.replace("_", "-") for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous)
    ]


@dataclass(frozen=True)
class LawEntry:
    """An entry says how to build a law. `parameters` maps each key to the function that checks its value."""

    build: Callable[..., Law]
    parameters: dict[str, Callable[[Any], Any]]
    optional: tuple[str, ...] = ()
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)


LAWS: dict[str, LawEntry] = {}


def law(name: str, **limits: tuple[float, float]) -> Callable[[Callable[..., Law]], Callable[..., Law]]:
    """Register a law and its parameters' limits. Its docstring is its line in the docs."""

    def register(build: Callable[..., Law]) -> Callable[..., Law]:
        checks = {key: partial(number, low=low, high=high) for key, (low, high) in limits.items()}
        LAWS[name] = LawEntry(build, dict(checks), limits=limits)
        return build

    return register


@law("gamma", shape=(0.05, 1000))
def gamma(shape: float) -> Law:
    """Γ(shape, rate shape), of mean 1; gives K returns"""
    return Law(
        lambda g: np.exp(gamma_log_quantiles(shape, g)) / shape,
        lambda x: special.gammainc(shape, shape * x),
        (1.0, 1 / shape),
    )


@law("inverse-gamma", shape=(0.05, 1000))
def inverse_gamma(shape: float) -> Law:
    """(shape − 1) / Γ(shape, rate 1), of mean 1 (for shape ≤ 1 the numerator is 1); gives G⁰ returns"""
    scale = shape - 1 if shape > 1 else 1.0
    mean = 1.0 if shape > 1 else math.inf
    variance = 1 / (shape - 2) if shape > 2 else math.inf
    return Law(
        lambda g: scale * np.exp(-gamma_log_quantiles(shape, -g)),
        lambda x: special.gammaincc(shape, scale / x),
        (mean, variance),
    )


@law("lognormal", log_variance=(1e-6, 9))
def lognormal(log_variance: float) -> Law:
    """exp(s·g − s²/2) for a standard normal g, with s² the log variance"""
    s = math.sqrt(log_variance)
    return Law(
        lambda g: np.exp(s * g - log_variance / 2),
        lambda x: special.ndtr(np.log(x) / s + s / 2),
        (1.0, math.expm1(log_variance)),
    )


@law("weibull", shape=(0.1, 1000))
def weibull(shape: float) -> Law:
    """F = 1 − exp(−x^shape)"""
    mean = math.gamma(1 + 1 / shape)
    return Law(
        lambda g: (-special.log_ndtr(-g)) ** (1 / shape),
        lambda x: -np.expm1(-(x**shape)),
        (mean, math.gamma(1 + 2 / shape) - mean**2),
    )


@law("beta", a=(0.05, 1000), b=(0.05, 1000))
def beta(a: float, b: float) -> Law:
    """density ∝ x^(a−1) (1 − x)^(b−1) on (0, 1)"""
    from scipy import stats

    return scipy_law(stats.beta(a, b))


@law("rice", c=(0, 100))
def rice(c: float) -> Law:
    """density 2x · exp(−x² − c²) · I₀(2xc)"""
    from scipy import stats

    # SciPy's own Rice law has no upper-tail quantile and no moments for large c; its square has both.
    square = scipy_law(stats.ncx2(2, 2 * c**2, scale=0.5) if c else stats.expon())
    return Law(lambda g: np.sqrt(square.quantiles(g)), lambda x: square.cdf(x**2))


@law("wave-height", kappa=(0, 0.99))
def wave_height(kappa: float) -> Law:
    """F = 1 − exp(−φ² (x / (1 − κx))²) below 1/κ, with φ = (1 − κ^0.944)^1.187"""
    phi = (1 - kappa**0.944) ** 1.187

    def quantiles(g: Array) -> Array:
        # Yura and Hanson print an inverse that is 0/0 near the median; this form has no such point.
        t = np.sqrt(-special.log_ndtr(-g))
        return t / (phi + kappa * t)

    return Law(quantiles, lambda x: -np.expm1(-((phi * x / np.maximum(1 - kappa * x, 1e-100)) ** 2)))


def tabulated(density: Numbers | None = None, sample: Numbers | None = None) -> Law:
    """`density`: pairs of value and density, joined by straight lines; or `sample`: values to imitate"""
    if isinstance(density, Numbers) and sample is None:
        return density_law(*density.pairs("value and density"))
    if not isinstance(sample, Numbers) or density is not None:
        raise InputError("a table needs either density, as pairs of value and density, or sample")
    if sample.path and sample.path.suffix.lower() != ".npy" and sample.array.ndim > 1:
        raise InputError(f"{sample.path} has several columns; keep one, and write decimals with a point")
    values = np.sort(sample.array, axis=None)
    if values[0] == values[-1]:
        raise InputError("the sample holds one value only; give values that differ")
    ranks = (np.arange(values.size) + 0.5) / values.size
    return Law(
        lambda g: np.interp(special.ndtr(g), ranks, values),
        lambda x: np.interp(x, values, ranks, left=0, right=1),
        minimum=values[0],
    )


LAWS["table"] = LawEntry(tabulated, {"density": as_numbers, "sample": as_numbers}, ("density", "sample"))


def find_law(name: str) -> LawEntry | None:
    """Return a registered law, or else a continuous SciPy law, by its plain name."""
    if name in LAWS:
        return LAWS[name]
    if name not in scipy_names():
        return None
    from scipy import stats

    family = getattr(stats, name.replace("-", "_"))
    # A scene's keys are in lower case, and some of SciPy's are not.
    spellings = {key.strip().lower(): key.strip() for key in (family.shapes or "").split(",") if key}

    def build(**given: float) -> Law:
        return scipy_law(family(**{spellings.get(key, key): value for key, value in given.items()}))

    return LawEntry(build, dict.fromkeys([*spellings, "loc", "scale"], number), optional=("loc", "scale"))
