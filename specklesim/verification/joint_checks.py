"""The checks that take several images at once: between channels, between dates, and of the atmosphere.

Between channels and dates, every pixel gives a statistic whose mean and variance follow from the scene, even where
the response blurs regions together. A tile keeps only their sums by region.

The atmosphere is what is left of the true phase once the scene's other terms are taken out. It is often as wide as the
image, so that each date is worth a single value. But it is Gaussian, so even those few have a known law; and its
steps between near pixels are many.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.fields.field import TOLERANCE, Field
from specklesim.rendering.acquisition import Acquisition
from specklesim.rendering.renderer import Renderer
from specklesim.scene.time_tables import DAYS_IN_A_YEAR
from specklesim.speckle.matrices import cholesky, diagonal, scaled_both_sides
from specklesim.speckle.response import conservative_gamma_looks
from specklesim.stats.polarimetry import log_determinant_moments
from specklesim.stats.spatial import dependence
from specklesim.verification.checks import (
    MIN_INDEPENDENT_VALUES,
    Check,
    Comparison,
    Lag,
    compare,
    mean_square_limits,
    step_covariance,
    texture_dependence,
)
from specklesim.verification.tile_evidence import FAINTEST, ImageTheory, Tallies, Tally, TileEvidence

#: A weak eigenvalue feels a target long before an intensity does, so a pixel counts only if targets give under this share.
_TARGET_SHARE = 1e-4
#: What making fractional looks from integer ones, and float32, may move a correlation by.
_SLACK = 0.005
#: Float32 holds no pivot under the first, so the determinant is judged only where the mean's are over the second.
#: Flooring them then moves the log's variance by less than the third.
_LEAST_PIVOT = 1e-6
_LEAST_MEAN_PIVOT = 1e-3
_DETERMINANT_SLACK = 0.03
#: The statistics are skewed, the squared ones by up to 12. Cornish and Fisher's term allows a sixth of that.
_SKEW_ALLOWANCE = 2


def has_joint_laws(renderer: Renderer) -> bool:
    """Return whether the scene's images have any joint law to check, beyond being independent."""
    sensor = renderer.sensor
    return sensor.channels > 1 or sensor.has_temporal_coherence or bool(renderer.scene.changes)


def _date_pairs(dates: int) -> list[tuple[int, int]]:
    """List the pairs to check: each date with the next, and the first with those at doubling distances and with the last."""
    far = {2**power for power in range(1, dates.bit_length())} | {dates - 1}
    return [(date - 1, date) for date in range(1, dates)] + [
        (0, date) for date in sorted(far) if 1 < date < dates
    ]


def _is_pure(theory: ImageTheory) -> Array:
    pure = theory.clutter > FAINTEST
    if theory.target_power is not None:
        pure &= theory.target_power < _TARGET_SHARE * theory.clutter
    return pure


class _Tallier:
    """It gathers one tile's `tallies`."""

    def __init__(self, renderer: Renderer) -> None:
        self._count = renderer.regions.nodata + 1
        self._looks = renderer.sensor.looks
        self._is_weighted = renderer.sensor.needs_complex_looks
        self.tallies: Tallies = defaultdict(dict)

    def pair(
        self,
        name: str,
        detail: str,
        theories: tuple[ImageTheory, ImageTheory],
        mean: Array,
        powers: tuple[Array, Array],
        product: Array | None,
    ) -> None:
        """Tally the correlation of two images.

        `product` is the first times the second's conjugate, or None without phase.

        `mean` is its expected value.
        """
        first, second = theories
        pure = _is_pure(first) & _is_pure(second)
        regions = first.region_index[pure]
        clutters = [each.clutter[pure].astype(float) for each in theories]
        scale = np.sqrt(clutters[0] * clutters[1])
        squared = np.minimum(np.abs(mean[pure] / scale) ** 2, 1)

        def add(what: str, values: Array, theory: Array | float, variance: Array) -> None:
            self.tallies[name][f"{detail}, {what}"] = Tally.of(
                regions, self._count, values, theory, variance, _SLACK
            )

        if product is None:
            # Their difference is that of two independent images, times √(1 − γ²). So this is sharp where γ is near 1.
            difference = powers[0][pure] / clutters[0] - powers[1][pure] / clutters[1]
            variance = (1 - squared) ** 2 * (2 + 3 / conservative_gamma_looks(self._looks))
            add("of intensity", 1 - self._looks * difference**2 / 2, squared, variance)
            return
        turned = product[pure] / scale * np.exp(-1j * np.angle(mean[pure]))
        add("at the true phase", turned.real, np.sqrt(squared), (1 + squared) / (2 * self._looks))
        add("across the true phase", turned.imag, 0.0, (1 - squared) / (2 * self._looks))

    def determinant(self, detail: str, theories: list[ImageTheory], mean: Array, matrices: Array) -> None:
        looks = self._looks
        count = len(theories)
        if looks < count:
            return
        to_unit = 1 / np.sqrt(np.maximum(diagonal(mean), FAINTEST))
        ours = diagonal(cholesky(scaled_both_sides(mean, to_unit))) ** 2
        theirs = diagonal(cholesky(scaled_both_sides(np.ascontiguousarray(matrices), to_unit))) ** 2
        pure = np.all([*map(_is_pure, theories), *(ours > _LEAST_MEAN_PIVOT)], axis=0)
        logs = np.log(np.maximum(theirs[:, pure], _LEAST_PIVOT) / ours[:, pure]).sum(axis=0)
        centre, variance = log_determinant_moments(count, looks)
        slacks = np.array([_SLACK, _DETERMINANT_SLACK])
        # Fractional looks through a response lie between this law and that of the next integer.
        if self._is_weighted:
            slacks += np.abs(
                np.subtract(log_determinant_moments(count, math.ceil(looks)), (centre, variance))
            )
        of_square = special.polygamma(3, looks - np.arange(count)).sum() + 2 * variance**2
        regions = theories[0].region_index[pure]
        tallies = self.tallies["log-determinant"]
        tallies[f"{detail}mean"] = Tally.of(regions, self._count, logs, centre, variance, slacks[0])
        tallies[f"{detail}variance"] = Tally.of(
            regions, self._count, (logs - centre) ** 2, variance, of_square, slacks[1]
        )


def joint_tallies(
    renderer: Renderer,
    acquisition: Acquisition,
    theories: list[list[ImageTheory]],
    observed: Array,
    images: Array,
) -> Tallies:
    """Tally a tile's joint statistics.

    `observed` is the intensity of the `images`, which have an axis of dates and one or two of channels, and no √2.
    """
    names = renderer.scene.speckle.polarizations or ("",)
    are_matrices = images.ndim > observed.ndim
    are_fields = images.dtype.kind == "c" and not are_matrices
    tallier = _Tallier(renderer)
    for date, of_date in enumerate(theories if len(names) > 1 else ()):
        when = f"date {date + 1}, " if len(theories) > 1 else ""
        if date == 0 or of_date is not theories[date - 1]:
            mean = acquisition.clutter_covariance(date)
        for row, col in zip(*np.triu_indices(len(names), 1), strict=True):
            product = None
            if are_matrices:
                product = images[date, row, col]
            elif are_fields:
                product = images[date, row] * images[date, col].conj()
            powers = (observed[date, row], observed[date, col])
            detail = f"{when}{names[row]} and {names[col]}"
            tallier.pair(
                "correlation of channels",
                detail,
                (of_date[row], of_date[col]),
                mean[row, col],
                powers,
                product,
            )
        if are_matrices:
            tallier.determinant(when, of_date, mean, images[date])

    for earlier, later in _date_pairs(len(theories)):
        for channel, mean in enumerate(acquisition.clutter_cross_product(earlier, later)):
            product = None
            if are_fields:
                product = images[later, channel] * images[earlier, channel].conj()
            powers = (observed[later, channel], observed[earlier, channel])
            detail = f"dates {earlier + 1} and {later + 1} {names[channel]}".strip()
            tallier.pair(
                "coherence",
                detail,
                (theories[later][channel], theories[earlier][channel]),
                mean,
                powers,
                product,
            )
    return dict(tallier.tallies)


def joint_checks(tiles: list[TileEvidence], number: int, area: float, risk: float) -> Iterator[Check]:
    """Yield one region's joint checks. `area` pixels count as one, and the comparisons of each check share the `risk`."""
    for name, tallies in tiles[0].tallies.items():
        z = -special.ndtri(risk / 2 / len(tallies))
        comparisons = []
        for detail, tally in tallies.items():
            pixels, *sums = sum(tile.tallies[name][detail].sums[:, number] for tile in tiles) + np.zeros(4)
            count = pixels / area
            if count >= MIN_INDEPENDENT_VALUES:
                measured, theory, variance = np.divide(sums, pixels)
                margin = math.sqrt(variance) * (z / math.sqrt(count) + _SKEW_ALLOWANCE * z * z / count)
                comparisons.append(Comparison.within(detail, measured, theory, margin + tally.slack))
        yield compare(name, *comparisons)


#: Steps are taken over so many pixels, along x and along y.
_LAGS = [(2, 0), (0, 2), (8, 0), (0, 8)]
#: Interpolation in the generators moves the variance of a step by up to this share.
_STEP_SLACK = 0.1
#: Where 1 − ρ is under this, a step is mostly that interpolation's error, and float32's.
_LEAST_STEP = 1e-3


def _variance_over_dates(delays: list[Array]) -> float:
    """Return the delays' variance over the dates. That each is known only against the first date does not change it."""
    pixels = sum(each[0].size for each in delays)
    return sum(each.var(axis=0, ddof=1, dtype=float).sum() for each in delays) / pixels


def _step_comparison(field: Field, scores: list[Array], lag: Lag, risk: float) -> Comparison | None:
    x, y = lag
    between = partial(step_covariance, field.correlation, lag)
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
    low, high = mean_square_limits(count, risk) * [max(1 - slack, 0), 1 + slack]
    return Comparison(
        f"variance over its theory, lag ({x}, {y})", _variance_over_dates(steps) / theory, 1, low, high
    )


def atmosphere_checks(renderer: Renderer, delays: list[Array], risk: float) -> Iterator[Check]:
    """Yield the checks of the atmosphere. `delays` are each tile's, as (dates, rows, cols) in radians."""
    turbulence = renderer.ground.phase.turbulence
    assert turbulence
    field = turbulence.field
    rms = turbulence.radians / renderer.ground.phase.radians_per_metre
    scores = [each / np.float32(turbulence.radians) for each in delays]
    pixels = sum(each[0].size for each in scores)

    area = texture_dependence(field, renderer.grid.box.shape).area
    low, high = rms * np.sqrt(mean_square_limits((len(scores[0]) - 1) * max(pixels / area, 1), risk))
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
