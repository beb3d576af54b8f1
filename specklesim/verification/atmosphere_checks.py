"""The checks of what is left of the true phase once the scene's motion is taken out, which must be its atmosphere.

An atmosphere is often as wide as the image, so that each date is worth a single value. But it is Gaussian, so even those
few have a known law; and its steps between near pixels are many.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from specklesim.base.arrays import Array
from specklesim.fields.field import TOLERANCE, Field
from specklesim.rendering.renderer import Renderer
from specklesim.scene.dates import DAYS_IN_A_YEAR
from specklesim.stats.limits import dependence
from specklesim.verification.checks import Check, Comparison, compare
from specklesim.verification.pixels import Lag, texture_dependence

#: Steps are taken over so many pixels, along x and along y.
_LAGS = [(2, 0), (0, 2), (8, 0), (0, 8)]
#: Interpolation in the generators moves the variance of a step by up to this share.
_STEP_SLACK = 0.1
#: Where 1 − ρ is under this, a step is mostly that interpolation's error, and float32's.
_LEAST_STEP = 1e-3


def _square_limits(count: float, risk: float) -> Array:
    """For the mean square of so many independent standard normals."""
    return special.chdtri(count, [1 - risk / 2, risk / 2]) / count


def _variance_over_dates(delays: list[Array]) -> float:
    """Each date is known only against the first, which the variance does not mind."""
    pixels = sum(each[0].size for each in delays)
    return sum(each.var(axis=0, ddof=1, dtype=float).sum() for each in delays) / pixels


def _step_comparison(field: Field, scores: list[Array], lag: Lag, risk: float) -> Comparison | None:
    x, y = lag

    def between(dx: Array, dy: Array) -> Array:
        """The covariance of two steps that lie so far apart."""
        return (
            2 * field.correlation(dx, dy)
            - field.correlation(dx + x, dy + y)
            - field.correlation(dx - x, dy - y)
        )

    theory = between(np.zeros(1, int), np.zeros(1, int)).item()
    steps = [
        each[:, y:, x:] - each[:, : each.shape[1] - y, : each.shape[2] - x]
        for each in scores
        if min(each.shape[1:]) > max(lag)
    ]
    if theory < 2 * _LEAST_STEP or not steps:
        return None
    assert field.target
    extent = np.minimum(field.target.extent(), scores[0].shape[:0:-1]) + lag
    area = dependence(lambda dx, dy: (between(dx, dy) / theory) ** 2, tuple(extent)).area
    count = (len(steps[0]) - 1) * max(sum(each[0].size for each in steps) / area, 1)
    slack = _STEP_SLACK
    # A generator of tiles works on a coarser grid, between whose points its correlation is known only roughly.
    if field.generator.tile:
        slack += 2 * TOLERANCE / theory
    low, high = _square_limits(count, risk) * [max(1 - slack, 0), 1 + slack]
    return Comparison(
        f"variance over its theory, lag ({x}, {y})", _variance_over_dates(steps) / theory, 1, low, high
    )


def atmosphere_checks(renderer: Renderer, delays: list[Array], risk: float) -> Iterator[Check]:
    """`delays` are each tile's, as (dates, rows, cols) in radians."""
    motion = renderer.ground.motion
    field = motion.atmosphere
    assert field and renderer.scene.atmosphere
    rms = renderer.scene.atmosphere.rms
    scores = [each / np.float32(motion.delay_radians) for each in delays]
    pixels = sum(each[0].size for each in scores)

    area = texture_dependence(field, renderer.grid.box.shape).area
    low, high = rms * np.sqrt(_square_limits((len(scores[0]) - 1) * max(pixels / area, 1), risk))
    yield compare(
        "rms", Comparison("in metres", rms * math.sqrt(_variance_over_dates(scores)), rms, low, high)
    )

    comparisons = [_step_comparison(field, scores, lag, risk / len(_LAGS)) for lag in _LAGS]
    yield compare("steps between pixels", *filter(None, comparisons))

    # A wrong velocity is left as a trend over the dates.
    years = np.array(renderer.sensor.days) / DAYS_IN_A_YEAR
    years -= years.mean()
    weights = years / (years**2).sum()
    fastest = rms * max(np.abs(np.tensordot(weights, each, 1)).max() for each in scores)
    limit = -special.ndtri(risk / 2 / pixels) * rms * np.linalg.norm(weights)
    yield compare("motion", Comparison("the fastest that is left, in metres a year", fastest, 0, 0, limit))
