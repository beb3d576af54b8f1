"""The statistical tests of one region's σ and speckle. Their limits come from `stats.spatial`."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.fields.field import Field
from specklesim.fields.laws import gamma
from specklesim.fields.quantiles import SCORES, WEIGHTS
from specklesim.speckle.response import conservative_gamma_looks, weighted_looks_cdf
from specklesim.stats.spatial import mean_limits, ratio_margin, share_limits
from specklesim.verification.checks import (
    MIN_INDEPENDENT_VALUES,
    TOO_SMALL,
    Check,
    Comparison,
    Lag,
    RegionPixels,
    compare,
)

#: The comparisons that a region makes, at most; they share the risk of a false alarm.
COMPARISONS = 48

#: A law is judged by the shares of pixels below these quantiles.
_LEVELS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
#: A correlation is judged where it first falls below these, along each axis and each diagonal.
_DIRECTIONS = {(1, 0): (0.75, 0.4), (0, 1): (0.75, 0.4), (1, 1): (0.6,), (-1, 1): (0.6,)}
_MAX_LAG = 2000
#: Rounding to float32 moves a value by less than this share.
_ROUNDING = 1e-5
#: Float32 floors the lowest values of a very rough texture, so no quantile under this is judged.
_FLOORED = 1e-36
#: σ's own correlation is judged if there are so many independent values for each unit of its kurtosis.
_VALUES_PER_KURTOSIS = 50
#: Otherwise that of its normal scores is, if there are so many.
_LEAST_FOR_SCORES = 150
#: What interpolating in tables may move a correlation by: σ's own, and that of the scores found from σ.
_TABLE_SLACK = 1e-3
_SCORES_SLACK = 0.015
#: The normal scores of 200 evenly spread quantiles, which stand for a law when only rough edges are needed.
_EVEN_SCORES = special.ndtri(np.arange(0.5, 200) / 200)

Correlation = Callable[[Array, Array], Array]
#: For the figure: a lag or a probability, the measured value, its theory, and the margin.
CurvePoint = tuple[float, float, float, float]


def _lags(theory: Correlation, reach: Lag) -> list[Lag]:
    """Choose the lags to check: the two neighbours, and those that `_DIRECTIONS` picks."""
    lags = [(1, 0), (0, 1)]
    steps = np.arange(1, min(max(reach) + 3, _MAX_LAG))
    for (x, y), levels in _DIRECTIONS.items():
        rho = theory(x * steps, y * steps)
        for level in levels:
            below = steps[rho < level]
            if below.size:
                lags.append((x * int(below[0]), y * int(below[0])))
    return list(dict.fromkeys(lags))


@dataclass
class RegionTests:
    """The statistical tests of one region. Each has a chance `risk` of a false alarm, and some keep `curves` to draw."""

    risk: float
    curves: dict[str, list[CurvePoint]] = field(default_factory=dict)

    def correlation(
        self, name: str, pixels: RegionPixels, mean: float, theory: Correlation, slack: float, of: str = ""
    ) -> Check:
        """Check a correlation against its `theory`. `slack` widens the limits, and `of` starts the check's detail."""
        lags = _lags(theory, pixels.dependence.reach)
        values = {(x, y): theory(np.array([x]), np.array([y])).item() for x, y in lags}
        return self.correlation_at(name, pixels, mean, values, slack, of)

    def correlation_at(
        self,
        name: str,
        pixels: RegionPixels,
        mean: float,
        theory: Mapping[Lag, float],
        slack: float,
        of: str = "",
    ) -> Check:
        comparisons = []
        for (x, y), wanted in theory.items():
            differences, squares, pairs = pixels.cell_sums((x, y), mean)
            margin = ratio_margin(differences, squares, pairs, self.risk) + slack
            if math.isfinite(margin):
                measured = 1 - differences.sum() / squares.sum()
                comparisons.append(Comparison.within(f"{of}lag ({x}, {y})", measured, wanted, margin))
                self.curves.setdefault(name, []).append((math.hypot(x, y), measured, wanted, margin))
        return compare(name, *comparisons)

    def law(self, name: str, values: Array, edges: Array, p: Array, counts: Array | float) -> Check:
        """Check the shares of `values` below `edges`, which theory puts at `p`.

        They are worth `counts` independent values.
        """
        ordered = np.sort(values)
        # Rounding may move a value across an edge, and a table's law may have ties there.
        fewest = np.searchsorted(ordered, edges * (1 - 2 * _ROUNDING)) / values.size
        most = np.searchsorted(ordered, edges * (1 + 2 * _ROUNDING)) / values.size
        measured = np.clip(p, fewest, most)
        low, high = share_limits(p, counts, self.risk)
        self.curves[name] = list(zip(p, measured, p, (high - low) / 2, strict=True))
        details = [f"share below the {level:.0%} point" for level in p]
        return compare(name, *map(Comparison, details, measured, p, low, high))

    def constant(self, texture: RegionPixels, level: float) -> Iterator[Check]:
        """Check that σ is constant. `texture` is σ over its mean, which is `level`."""
        mean = level * texture.values.mean()
        yield compare("mean", Comparison("", mean, level, level * (1 - _ROUNDING), level * (1 + _ROUNDING)))
        variance = ((texture.values - 1) ** 2).mean()
        yield compare("variance", Comparison("over the mean squared", variance, 0, 0, 1e-10))

    def texture(self, texture: RegionPixels, level: float, planned: Field) -> Iterator[Check]:
        """Check the mean, variance, law and correlation of σ. `texture` is σ over its mean, which is `level`."""
        if texture.count < MIN_INDEPENDENT_VALUES:
            yield from (Check(name, TOO_SMALL) for name in ("mean", "variance", "law of σ", "correlation"))
            return
        law = planned.law
        table = law.values / law.mean
        variance = law.variance / law.mean**2

        low, high = mean_limits(table, texture.count, self.risk)
        yield compare("mean", Comparison("", level * texture.values.mean(), level, level * low, level * high))

        if math.isfinite(variance):
            low, high = mean_limits((table - 1) ** 2, texture.count, self.risk)
            measured = ((texture.values - 1) ** 2).mean()
            yield compare(
                "variance", Comparison("over the mean squared", measured, variance, low, max(high, variance))
            )

        edges = law.quantiles(special.ndtri(_LEVELS)) / law.mean
        held = edges * level > _FLOORED
        yield self.law("law of σ", texture.values, edges[held], _LEVELS[held], texture.count)

        yield self._texture_correlation(texture, planned, table, variance)

    def _texture_correlation(
        self, texture: RegionPixels, planned: Field, table: Array, variance: float
    ) -> Check:
        kurtosis = (WEIGHTS * (table - 1) ** 4).sum() / variance**2
        if math.isfinite(variance) and texture.count > _VALUES_PER_KURTOSIS * kurtosis:
            slack = planned.generator.error + _TABLE_SLACK
            return self.correlation("correlation", texture, 1, planned.wanted, slack)
        if planned.method == "inverse-cdf" and texture.count > _LEAST_FOR_SCORES:
            # A few peaks would decide σ's own correlation, so look at the Gaussian field beneath it.
            tiles = [np.interp(tile, table, SCORES).astype(np.float32) for tile in texture.tiles]
            scores = RegionPixels(tiles, texture.dependence)
            theory = planned.generator.correlation
            return self.correlation("correlation", scores, 0, theory, _SCORES_SLACK, of="normal scores, ")
        return Check("correlation", TOO_SMALL)

    def looks(self, ratio: RegionPixels, looks: float) -> Check:
        """Check the number of looks. Here and below, `ratio` is the observed intensity over its expected value."""
        if ratio.count < MIN_INDEPENDENT_VALUES:
            return Check("looks", TOO_SMALL)
        # Fractional looks from a sensor are not quite Gamma; the rougher law of integer looks bounds their scatter.
        rougher = conservative_gamma_looks(looks)
        low, high = mean_limits((gamma(rougher).values - 1) ** 2, ratio.count, self.risk)
        scale = looks / rougher
        measured = 1 / max(((ratio.values - 1) ** 2).mean(), 1e-300)
        return compare("looks", Comparison("", measured, looks, scale / high, scale / max(low, 1e-9)))

    def mean_return(self, ratio: RegionPixels, looks: float) -> Check:
        if ratio.count < MIN_INDEPENDENT_VALUES:
            return Check("mean of the return", TOO_SMALL)
        low, high = mean_limits(gamma(looks).values, ratio.count, self.risk)
        return compare(
            "mean of the return", Comparison("over the expected", ratio.values.mean(), 1, low, high)
        )

    def speckle(self, ratio: RegionPixels, looks: float, coherent: bool) -> Iterator[Check]:
        """Check the law of the ratio to the expected intensity, for images whose mean is not σ."""
        if ratio.count < MIN_INDEPENDENT_VALUES:
            yield Check("law of the return", TOO_SMALL)
            return
        yield self.mean_return(ratio, looks)
        edges = gamma(looks).quantiles(special.ndtri(_LEVELS))
        p = weighted_looks_cdf(looks, edges) if coherent else _LEVELS
        yield self.law("law of the return", ratio.values, edges, p, ratio.count)

    def returns(self, observed: RegionPixels, looks: float, planned: Field | None) -> Check:
        """Check the law of texture times speckle, such as the K law. `observed` is the intensity over the mean of σ."""
        if observed.count < MIN_INDEPENDENT_VALUES:
            return Check("law of the return", TOO_SMALL)
        texture = np.ones(SCORES.size)
        if planned:
            texture = np.maximum(planned.law.values / planned.law.mean, 1e-60)
        # Edges near the usual levels; their exact probabilities follow.
        products = np.outer(np.interp(_EVEN_SCORES, SCORES, texture), gamma(looks).quantiles(_EVEN_SCORES))
        edges = np.maximum(np.quantile(products, _LEVELS), 1e-16)
        given_texture = special.gammainc(looks, looks * edges[:, None] / texture)
        p = (given_texture * WEIGHTS).sum(axis=1)
        # Only the texture's share of the variance is correlated between pixels.
        shared = ((given_texture - p[:, None]) ** 2 * WEIGHTS).sum(axis=1) / (p * (1 - p))
        counts = observed.values.size / (1 + shared * (observed.dependence.area - 1))
        return self.law("law of the return", observed.values, edges, p, counts)

    def circularity(self, phases: Array, area: float) -> Check:
        """Check that the speckle's phase is uniform, by Rayleigh's test on twice that phase."""
        count = phases.size / area
        if count < MIN_INDEPENDENT_VALUES:
            return Check("phase", TOO_SMALL)
        resultant = abs(np.exp(2j * phases).mean(dtype=complex))
        limit = math.sqrt(-math.log(self.risk) / count)
        return compare("phase", Comparison("mean resultant of twice the phase", resultant, 0, 0, limit))

    def independence(self, ratios: Array, area: float) -> Check:
        """Check that dates are independent. `ratios` has a row for each date, of observed over expected intensity."""
        name = "independence of dates"
        count = ratios.shape[1] / area
        if count < MIN_INDEPENDENT_VALUES:
            return Check(name, TOO_SMALL)
        with np.errstate(invalid="ignore", divide="ignore"):
            # Bounded scores, so that no few bright pixels decide and the limit may be the normal one.
            correlations = np.corrcoef(ratios / (1 + ratios))
        pairs = np.transpose(np.triu_indices(len(ratios), 1))
        margin = -special.stdtrit(count - 2, self.risk / 2 / len(pairs)) / math.sqrt(count)
        a, b = pairs[np.abs(correlations[*pairs.T]).argmax()]
        return compare(name, Comparison.within(f"dates {a + 1} and {b + 1}", correlations[a, b], 0, margin))
