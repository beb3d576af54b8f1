"""How far a statistic of correlated pixels may lie from its theory by chance alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from specklesim.base.arrays import Array
from specklesim.fields.quantiles import WEIGHTS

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
    """`area` is how many pixels count as one independent value; `reach` is (x, y) in pixels."""

    area: float
    reach: tuple[int, int]


INDEPENDENT = Dependence(1.0, (0, 0))


def dependence(correlation: Callable[[Array, Array], Array], extent: tuple[float, float]) -> Dependence:
    """From the correlation of the underlying field, which no function of it exceeds (Gebelein's inequality)."""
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
    """Limits on the mean of `count` independent draws of a non-negative law, tabulated at `SCORES`.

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
    """Limits on the share of `count` independent draws that fall below the quantile p: binomial, by the Beta law."""
    return _least_share(p, count, risk / 2), 1 - _least_share(1 - p, count, risk / 2)


def ratio_margin(above: Array, below: Array, weights: Array, risk: float) -> float:
    """The margin of Σ above / Σ below, from its scatter over nearly independent cells; ∞ if too few."""
    cells = weights.sum() ** 2 / max((weights**2).sum(), 1)
    if cells < _LEAST_CELLS or below.sum() <= 0:
        return math.inf
    residual = above - below * above.sum() / below.sum()
    # A few cells may carry most of the scatter, which leaves fewer degrees of freedom.
    freedom = min(cells - 1, 2 * (residual**2).sum() ** 2 / max((residual**4).sum(), 1e-300))
    return float(
        -special.stdtrit(freedom, risk / 2) * _SHARING * math.sqrt((residual**2).sum()) / below.sum()
    )
