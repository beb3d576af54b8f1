"""Mapping a Gaussian field to another law, x(g) = F⁻¹(Φ(g)), and the change that this makes to its correlation.

Yura and Hanson (2012) map a Gaussian field through a law's quantiles, and accept the change in its correlation. Here
the change is computed from the map's Hermite expansion, and undone beforehand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from specklesim.base.blocks import HUGE, Array
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import clipped, converted, floor, load, store
from specklesim.fields.noise import LOOK_UPS, RUN, all_runs, interpolate

#: Tables span ±8 standard deviations, that is tail probabilities down to 6e-16.
SPAN = 8
#: Between so many entries, linear interpolation misses a smooth law by about a part in a million.
CELLS_PER_UNIT = 256
SCORES = np.linspace(-SPAN, SPAN, 2 * SPAN * CELLS_PER_UNIT + 1)
#: The trapezoid rule on `SCORES` under the normal density.
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


#: The Gamma law is wanted as far out as the tables of white noise reach, which is a little past 9.
_GAMMA_SPAN = 9.5
_NODES_PER_UNIT = 8
_GAMMA_NODES = np.linspace(-_GAMMA_SPAN, _GAMMA_SPAN, 153)


@dataclass(frozen=True, eq=False)
class Law:
    """A law is a continuous probability distribution, given by its quantiles at normal scores.

    `moments` is its mean and variance; without it they come from the quantiles.
    """

    quantiles: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    moments: tuple[float, float] | None = None
    minimum: float = 0.0

    @cached_property
    def values(self) -> Array:
        """Return the law at `SCORES`, within the range of float32."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.clip(self.quantiles(SCORES), -HUGE / 2, HUGE / 2)

    @cached_property
    def mean(self) -> float:
        if self.moments:
            return self.moments[0]
        return float((WEIGHTS * self.values).sum())

    @cached_property
    def variance(self) -> float:
        if self.moments:
            return self.moments[1]
        return float((WEIGHTS * (self.values - self.mean) ** 2).sum())


def quantile_table(law: Law) -> Array:
    """Return the float32 table for `apply_table`."""
    return np.append(law.values, law.values[-1]).astype(np.float32)


@inlined
def _locate(scores: Any, cells: Array, fractions: Array, x: int) -> None:
    """Store at `x` the table cell for each of a run's scores, and how far into that cell it lies."""
    positions = clipped(scores, -SPAN, SPAN) * CELLS_PER_UNIT
    below = floor(positions)
    store(cells, x, converted(below, np.uint32) + SPAN * CELLS_PER_UNIT)
    store(fractions, x, positions - below)


@kernel
def _apply_table(table: Array, wanted: Array, field: Array) -> None:
    """Apply a quantile table in place, in the `wanted` runs of the contiguous `field`."""
    height, width = field.shape
    starts = np.empty(wanted.shape[1], np.int64)
    cells = np.empty(starts.size * RUN, np.uint32)
    fractions = np.empty(starts.size * RUN, np.float32)
    last = np.empty(RUN, np.float32)  # a run that would jut out of the row goes through here
    whole = width - width % RUN
    for y in range(height):
        count = 0
        for run in range(width // RUN):
            starts[count] = y * width + run * RUN
            count += wanted[y, run]
        for n in range(count):
            _locate(load(field, starts[n], RUN), cells, fractions, n * RUN)
        for n in range(count):
            for i in range(0, RUN, LOOK_UPS):
                store(field, starts[n] + i, interpolate(table, cells, fractions, n * RUN + i))
        if whole < width:
            for x in range(whole, width):
                last[x - whole] = field[y, x]
            _locate(load(last, 0, RUN), cells, fractions, 0)
            for i in range(0, RUN, LOOK_UPS):
                store(last, i, interpolate(table, cells, fractions, i))
            for x in range(whole, width):
                field[y, x] = last[x - whole]


def apply_table(table: Array, field: Array, wanted: Array | None = None) -> None:
    """Replace each normal score in a 2-D float32 `field` with the law's value there, from its `quantile_table`."""
    if wanted is None:
        wanted = all_runs(*field.shape)
    _apply_table(table, wanted, field)


def from_both_tails(lower: Callable[[Array], Array], upper: Callable[[Array], Array], scores: Array) -> Array:
    """Return the quantiles at normal scores, each from its own tail, because 1 − p loses the far upper one."""
    tail = special.ndtr(-np.abs(scores))
    low = scores <= 0
    values = np.empty(scores.shape)
    values[low] = lower(tail[low])
    values[~low] = upper(tail[~low])
    return values


def exact_gamma_quantiles(shape: float, scores: Array) -> Array:
    """Return quantiles of Γ(shape, rate 1)."""
    return from_both_tails(
        lambda p: special.gammaincinv(shape, p), lambda p: special.gammainccinv(shape, p), scores
    )


@kernel
def _hermite(y: Array, slope: Array, positions: Array) -> Array:
    """Interpolate `y` at flat `positions` by cubic Hermite. Its nodes lie one apart, and have these slopes."""
    out = np.empty(positions.size)
    for k in range(positions.size):
        i = min(max(int(positions[k]), 0), y.size - 2)
        t = positions[k] - i
        rise = y[i + 1] - y[i]
        square = 3 * rise - 2 * slope[i] - slope[i + 1]
        cube = slope[i] + slope[i + 1] - 2 * rise
        out[k] = y[i] + t * (slope[i] + t * (square + t * cube))
    return out


def gamma_log_quantiles(shape: float, scores: Array) -> Array:
    """Return the log quantiles of Γ(shape, rate 1), for scores within ±9.5.

    The inverse incomplete Gamma function is slow, and a training set needs a new table for every
    sample. The log quantile is smooth and its slope is known, so 153 nodes and cubic Hermite
    interpolation give it to about 1e-6.
    """
    nodes = _GAMMA_NODES
    exact = exact_gamma_quantiles(shape, nodes)
    # Where the quantile underflows, the first term of the distribution's series gives its log.
    series = (special.log_ndtr(nodes) + special.gammaln(shape + 1)) / shape
    y = np.where(exact > 1e-30, np.log(np.maximum(exact, 1e-30)), series)
    # The slope is the normal density over that of the log, here for one step between nodes.
    log_ratio = exact - shape * y + special.gammaln(shape) - nodes**2 / 2
    slope = np.exp(log_ratio) / np.sqrt(2 * np.pi) / _NODES_PER_UNIT
    positions = (np.ravel(scores) + _GAMMA_SPAN) * _NODES_PER_UNIT
    return _hermite(y, slope, positions).reshape(np.shape(scores))


#: So many terms of the expansion are computed. What is left of the variance goes into one more.
ORDER = 48
#: The correlations at which the map is tabulated; they crowd towards ±1, where it is steepest.
_NODES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1025))


class CorrelationMap(NamedTuple):
    """`forward` gives the correlation after the transform; `inverse` the nearest one before it."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


UNCHANGED = CorrelationMap(np.asarray, np.asarray)
SQUARED = CorrelationMap(np.square, lambda wanted: np.sqrt(np.maximum(wanted, 0)))


@cache
def _bases() -> tuple[Array, Array]:
    """Return normalised Hermite polynomials times the quadrature weights, and the powers of `_NODES`."""
    polynomials = [np.ones_like(SCORES), SCORES]
    for k in range(1, ORDER):
        polynomials.append((SCORES * polynomials[k] - math.sqrt(k) * polynomials[k - 1]) / math.sqrt(k + 1))
    return np.array(polynomials[1:]) * WEIGHTS, _NODES[:, None] ** np.arange(1, ORDER + 2)


def hermite_map(law: Law) -> CorrelationMap:
    """Return how a law maps correlations. By Mehler's formula ρ becomes Σ cₖ²ρᵏ / Σ cₖ², for Hermite coefficients cₖ."""
    hermite, powers = _bases()
    values = law.values - (WEIGHTS * law.values).sum()
    # einsum, because a threaded BLAS could round differently from one process to the next.
    shares = np.einsum("kn,n->k", hermite, values) ** 2 / (WEIGHTS * values**2).sum()
    shares = np.append(shares, max(1 - shares.sum(), 0))
    after = np.einsum("nk,k->n", powers, shares / shares.sum())
    # Made to rise throughout, so that it has an inverse.
    after = np.minimum.accumulate(after[::-1])[::-1]
    return CorrelationMap(
        lambda rho: np.interp(rho, _NODES, after), lambda rho: np.interp(rho, after, _NODES)
    )
