"""The checks that set one region's measured statistics against theory."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from specklesim.fields.field import Field
from specklesim.fields.laws import gamma
from specklesim.fields.quantiles import SCORES, WEIGHTS
from specklesim.jit import Array
from specklesim.speckle.coherent import weighted_looks_cdf
from specklesim.speckle.response import Response
from specklesim.stats.limits import (
    INDEPENDENT,
    Dependence,
    dependence,
    mean_limits,
    ratio_margin,
    share_limits,
)

OK, MISMATCH, TOO_SMALL = "ok", "mismatch", "too small"
#: Fewer independent values than this are too few to judge.
LEAST = 50
#: The comparisons that a region makes, at most; they share the risk of a false alarm.
COMPARISONS = 48
_LEVELS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])

Lag = tuple[int, int]
#: What is compared, its measured value, its theory, and the lowest and highest values allowed.
Comparison = tuple[str, float, float, float, float]


@dataclass(frozen=True)
class Check:
    """One statistic. It agrees if `measured` lies from `low` to `high`; of several comparisons, the worst is shown."""

    name: str
    status: str
    detail: str = ""
    measured: float | None = None
    theory: float | None = None
    low: float | None = None
    high: float | None = None


def _strain(measured: float, theory: float, low: float, high: float) -> float:
    """How far a value lies from theory, as a share of the room on that side."""
    room = high - theory if measured > theory else theory - low
    return abs(measured - theory) / max(room, 1e-300) if measured == measured else math.inf


def compare(name: str, comparisons: list[Comparison]) -> Check:
    """The one that strains its limits most."""
    if not comparisons:
        return Check(name, TOO_SMALL)
    detail, *figures = max(comparisons, key=lambda each: _strain(*each[1:]))
    return Check(name, OK if _strain(*figures) <= 1 else MISMATCH, detail, *map(float, figures))


def none_of(name: str, detail: str, count: float) -> Check:
    """A count of faults, which must be zero."""
    return compare(name, [(detail, count, 0, 0, 0)])


def worst_date(checks: Iterable[Check]) -> Check:
    """Of one check on each date, the one that strains its limits most, with its date."""

    def strain(check: Check) -> float:
        figures = (check.measured, check.theory, check.low, check.high)
        return -1 if check.status == TOO_SMALL else _strain(*(each or 0 for each in figures))

    dated = list(enumerate(checks, 1))
    date, worst = max(dated, key=lambda each: strain(each[1]))
    if len(dated) == 1 or worst.status == TOO_SMALL:
        return worst
    return replace(worst, detail=f"date {date}, {worst.detail}".removesuffix(", "))


@dataclass
class Sample:
    """Tiles of one quantity, with NaN outside the region, and how its pixels depend on each other."""

    tiles: list[Array]
    dependence: Dependence = INDEPENDENT

    @cached_property
    def values(self) -> Array:
        return np.concatenate([tile[~np.isnan(tile)] for tile in self.tiles]).astype(float)

    @property
    def count(self) -> float:
        """How many independent values it is worth."""
        return self.values.size / self.dependence.area

    def cell_sums(self, lag: Lag, mean: float) -> Array:
        """For cells wider than the correlation: Σ (a − b)², Σ (a − mean)² + (b − mean)², and the number of pairs."""
        (x, y), sums = lag, [np.zeros((3, 0))]
        cols, rows = (
            max(3 * reach + abs(step), 8) for reach, step in zip(self.dependence.reach, lag, strict=True)
        )
        for tile in self.tiles:
            height, width = tile.shape
            if y < height and abs(x) < width:
                a, b = (
                    tile[: height - y, max(-x, 0) : width - max(x, 0)],
                    tile[y:, max(x, 0) : width - max(-x, 0)],
                )
                a, b = a - np.float32(mean), b - np.float32(mean)
                paired = ~np.isnan(a + b)
                parts = [np.where(paired, each, 0) for each in ((a - b) ** 2, a * a + b * b, np.float32(1))]
                strips = [
                    np.add.reduceat(part, np.arange(0, a.shape[1], cols), axis=1).astype(float)
                    for part in parts
                ]
                sums.append(np.add.reduceat(strips, np.arange(0, len(a), rows), axis=1).reshape(3, -1))
        return np.concatenate(sums, axis=1)


def _lags(theory: Callable[[Array, Array], Array], reach: Lag) -> list[Lag]:
    """Neighbours, and along each axis and diagonal the lags where the correlation falls below 0.75 and 0.4."""
    lags, steps = [(1, 0), (0, 1)], np.arange(1, min(max(reach) + 3, 2000))
    for x, y in ((1, 0), (0, 1), (1, 1), (-1, 1)):
        rho = theory(x * steps, y * steps)
        for level in (0.75, 0.4) if x * y == 0 else (0.6,):
            lags += [(x * int(step), y * int(step)) for step in steps[rho < level][:1]]
    return list(dict.fromkeys(lags))


@dataclass
class Judge:
    """Makes the checks for one region, each with a chance `risk` of a false alarm, and keeps curves to draw."""

    risk: float
    curves: dict[str, list[tuple[float, ...]]] = field(default_factory=dict)

    def correlation(
        self,
        name: str,
        sample: Sample,
        mean: float,
        theory: Callable[[Array, Array], Array],
        slack: float,
        of: str = "",
    ) -> Check:
        lags = _lags(theory, sample.dependence.reach)
        values = {(x, y): theory(np.array([x]), np.array([y])).item() for x, y in lags}
        return self.correlation_at(name, sample, mean, values, slack, of)

    def correlation_at(
        self, name: str, sample: Sample, mean: float, theory: Mapping[Lag, float], slack: float, of: str = ""
    ) -> Check:
        comparisons = []
        for (x, y), wanted in theory.items():
            differences, squares, pairs = sample.cell_sums((x, y), mean)
            margin = ratio_margin(differences, squares, pairs, self.risk) + slack
            if math.isfinite(margin):
                measured = 1 - differences.sum() / squares.sum()
                comparisons.append(
                    (f"{of}lag ({x}, {y})", measured, wanted, wanted - margin, wanted + margin)
                )
                self.curves.setdefault(name, []).append((math.hypot(x, y), measured, wanted, margin))
        return compare(name, comparisons)

    def law(self, name: str, values: Array, edges: Array, p: Array, counts: Array | float) -> Check:
        """The shares of `values` below `edges`, which theory puts at `p`."""
        ordered = np.sort(values)
        # Rounding to float32 may move a value across an edge, and a table's law may have ties there.
        fewest, most = (np.searchsorted(ordered, edges * (1 + each)) / values.size for each in (-2e-5, 2e-5))
        low, high = share_limits(p, counts, self.risk)
        details = [f"share below the {level:.0%} point" for level in p]
        self.curves[name] = list(zip(p, np.clip(p, fewest, most), p, (high - low) / 2, strict=True))
        return compare(name, list(zip(details, np.clip(p, fewest, most), p, low, high, strict=True)))

    def constant(self, sample: Sample, level: float) -> Iterator[Check]:
        yield compare(
            "mean", [("", level * sample.values.mean(), level, level * (1 - 1e-5), level * (1 + 1e-5))]
        )
        yield compare("variance", [("over the mean squared", ((sample.values - 1) ** 2).mean(), 0, 0, 1e-10)])

    def texture(self, sample: Sample, level: float, made: Field) -> Iterator[Check]:
        """`sample` is σ over its mean."""
        law, count = made.law, sample.count
        if count < LEAST:
            yield from (Check(name, TOO_SMALL) for name in ("mean", "variance", "law of σ", "correlation"))
            return
        table, variance = law.values / law.mean, law.variance / law.mean**2
        low, high = mean_limits(table, count, self.risk)
        yield compare("mean", [("", level * sample.values.mean(), level, level * low, level * high)])
        if math.isfinite(variance):
            low, high = mean_limits((table - 1) ** 2, count, self.risk)
            measured = ((sample.values - 1) ** 2).mean()
            yield compare(
                "variance", [("over the mean squared", measured, variance, low, max(high, variance))]
            )
        edges = law.quantiles(special.ndtri(_LEVELS)) / law.mean
        held = edges * level > 1e-36  # float32 floors the lowest values of a very rough texture
        yield self.law("law of σ", sample.values, edges[held], _LEVELS[held], count)
        slack = made.generator.error + 1e-3
        kurtosis = (WEIGHTS * (table - 1) ** 4).sum() / variance**2
        if math.isfinite(variance) and count > 50 * kurtosis:
            yield self.correlation("correlation", sample, 1, made.wanted, slack)
        elif made.method == "inverse-cdf" and count > 150:
            # A few peaks would decide σ's own correlation, so look at the Gaussian field beneath it.
            scores = [np.interp(tile, table, SCORES).astype(np.float32) for tile in sample.tiles]
            beneath = Sample(scores, sample.dependence)
            yield self.correlation(
                "correlation", beneath, 0, made.generator.correlation, 0.015, "normal scores, "
            )
        else:
            yield Check("correlation", TOO_SMALL)

    def looks(self, ratio: Sample, looks: float) -> Check:
        """`ratio` is the observed intensity over its expected value."""
        if ratio.count < LEAST:
            return Check("looks", TOO_SMALL)
        low, high = mean_limits(
            (gamma(max(math.floor(looks), min(looks, 1))).values - 1) ** 2, ratio.count, self.risk
        )
        # Fractional looks from a sensor are not quite Gamma; the rougher whole law bounds their scatter.
        scale = looks / max(math.floor(looks), min(looks, 1))
        measured = 1 / max(((ratio.values - 1) ** 2).mean(), 1e-300)
        return compare("looks", [("", measured, looks, scale / high, scale / max(low, 1e-9))])

    def mean_return(self, ratio: Sample, looks: float) -> Check:
        if ratio.count < LEAST:
            return Check("mean of the return", TOO_SMALL)
        low, high = mean_limits(gamma(looks).values, ratio.count, self.risk)
        return compare("mean of the return", [("over the expected", ratio.values.mean(), 1, low, high)])

    def circularity(self, phases: Array, area: float) -> Check:
        """Speckle's phase is uniform, so twice that phase points nowhere on average."""
        count = phases.size / area
        if count < LEAST:
            return Check("phase", TOO_SMALL)
        resultant = abs(np.exp(2j * phases).mean(dtype=complex))
        limit = math.sqrt(-math.log(self.risk) / count)  # Rayleigh's test
        return compare("phase", [("mean resultant of twice the phase", resultant, 0, 0, limit)])

    def independence(self, ratios: Array, area: float) -> Check:
        """`ratios` has a row for each date: the observed intensity over the expected, at the same pixels."""
        name, count = "independence of dates", ratios.shape[1] / area
        if count < LEAST:
            return Check(name, TOO_SMALL)
        with np.errstate(invalid="ignore", divide="ignore"):
            # Bounded scores, so that no few bright pixels decide and the limit may be the normal one.
            correlations = np.corrcoef(ratios / (1 + ratios))
        pairs = np.transpose(np.triu_indices(len(ratios), 1))
        margin = -special.stdtrit(count - 2, self.risk / 2 / len(pairs)) / math.sqrt(count)
        return compare(
            name, [(f"dates {a + 1} and {b + 1}", correlations[a, b], 0, -margin, margin) for a, b in pairs]
        )

    def speckle(self, ratio: Sample, looks: float, coherent: bool) -> Iterator[Check]:
        """Where the image's mean is not σ, its law is known only as a ratio to the expected intensity."""
        if ratio.count < LEAST:
            yield Check("law of the return", TOO_SMALL)
            return
        edges = gamma(looks).quantiles(special.ndtri(_LEVELS))
        yield self.mean_return(ratio, looks)
        p = weighted_looks_cdf(looks, edges) if coherent else _LEVELS
        yield self.law("law of the return", ratio.values, edges, p, ratio.count)

    def returns(self, observed: Sample, looks: float, made: Field | None) -> Check:
        """`observed` is the intensity over the mean of σ."""
        if observed.count < LEAST:
            return Check("law of the return", TOO_SMALL)
        texture = np.maximum(made.law.values / made.law.mean, 1e-60) if made else np.ones(SCORES.size)

        def given_texture(edges: Array) -> Array:
            return special.gammainc(looks, looks * edges[:, None] / texture)

        # Edges near the usual levels; their exact probabilities follow.
        mixed = np.outer(
            np.interp(special.ndtri(np.arange(0.5, 200) / 200), SCORES, texture), _speckle_points(looks)
        )
        edges = np.maximum(np.quantile(mixed, _LEVELS), 1e-16)
        chances = given_texture(edges)
        p = (chances * WEIGHTS).sum(axis=1)
        shared = ((chances - p[:, None]) ** 2 * WEIGHTS).sum(axis=1) / (p * (1 - p))
        counts = observed.values.size / (1 + shared * (observed.dependence.area - 1))
        return self.law("law of the return", observed.values, edges, p, counts)


def _speckle_points(looks: float) -> Array:
    return gamma(looks).quantiles(special.ndtri(np.arange(0.5, 200) / 200))


def speckle_dependence(response: Response | None) -> Dependence:
    if response is None:
        return INDEPENDENT
    area, reach = dependence(response.correlation, (response.x.reach, response.y.reach))
    return Dependence(
        1.5 * area, reach
    )  # a bright scatterer ties its neighbours closer than flat ground does


def texture_dependence(made: Field | None, shape: tuple[int, int]) -> Dependence:
    if made is None or made.target is None:
        return INDEPENDENT
    x, y = np.minimum(made.target.extent(), np.array(shape[::-1]) / (2 if made.torus else 1))
    return dependence(
        made.generator.correlation if made.method == "inverse-cdf" else made.correlation, (x, y)
    )
