"""Statistics over a benchmark's runs: means, confidence intervals, ties, and which filters are marked as best."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.evaluation.benchmark.filter_specs import TRUTH, UNFILTERED, WIENER
from specklesim.evaluation.measures import CLOSEST, HIGHER, Measure, entry_of

#: The family-wise error rate: the probability that any two equal filters in one column are found to differ.
_LEVEL = 0.05
#: An interval from fewer runs than this says too little to mark a filter as the best.
LEAST_RUNS = 3
#: An interval that is over so many times as wide as its column's usual one ties for its width, and not for its filter's merit.
_TOO_WIDE = 3
#: A margin under this comes from float32's rounding.
_ROUNDING = 1e-8


class Row(NamedTuple):
    """One line of results.csv."""

    scene: str
    filter: str
    run: int
    measure: str
    value: float


@dataclass(frozen=True)
class RunMean:
    """A mean over runs and the half-width of its 95% interval.

    `rank` is 1 for the best, and None for the truth and the Wiener filter, which know too much to
    compete. `tied_with` lists the filters whose paired difference from this one could be zero.
    `runs` is fewer than the benchmark's where a random layout left a region out of some.
    `best` is true if the runs show it to be the best, or one of a few that cannot be distinguished.
    """

    mean: float
    margin: float
    rank: int | None
    tied_with: list[str]
    runs: int
    best: bool = False


def margin(values: Array) -> Array:
    """Return the half-width of Student's 95% interval along the last axis, or NaN for one run."""
    count = values.shape[-1]
    if count < 2:
        return np.full(values.shape[:-1], np.nan)
    return special.stdtrit(count - 1, 1 - _LEVEL / 2) * values.std(axis=-1, ddof=1) / math.sqrt(count)


def _losses(values: Array, names: list[str], better: str) -> Array:
    """Convert each filter's row of values to losses, so that less is better."""
    if better == CLOSEST:
        return np.abs(values - values[names.index(TRUTH)])
    if better == HIGHER:
        return -values
    return values


def significant_differences(losses: Array, entry: Measure) -> Array:
    """Return a matrix that is true where two filters differ significantly, by paired tests with Holm's correction."""
    first, second = np.triu_indices(len(losses), 1)
    p_values = entry.test(losses[first], losses[second])
    order = np.argsort(p_values)
    passes = p_values[order] <= _LEVEL / np.arange(len(order), 0, -1)
    passed = order[np.logical_and.accumulate(passes)]
    differ = np.zeros((len(losses), len(losses)), bool)
    differ[first[passed], second[passed]] = True
    return differ | differ.T


def _marked(
    losses: dict[str, Array], ties: dict[str, list[str]], margins: dict[str, float], entry: Measure
) -> list[str]:
    """Return the filters to mark as best: the leader, and those right behind it that do not differ significantly.

    The leader must be distinguished from at least half of the rest.

    `losses` are in order of rank. Correcting for many pairs makes ties of clear losers, so closeness is tested
    without it.
    """
    leader, *rest = losses
    if leader == UNFILTERED or not rest or 2 * len(set(rest) - set(ties[leader])) < len(rest):
        return []
    leaders = [leader]
    for name in rest:
        if name == UNFILTERED or entry.test(losses[name][None], losses[leader][None])[0] <= _LEVEL:
            break
        leaders.append(name)
    if len(leaders) == 1:
        return leaders
    # A real image's reference has no interval, and so says nothing of what is usual.
    widths = [margins[name] for name in losses if name != UNFILTERED and margins[name] > 0]
    usual = statistics.median_low(widths or [math.inf])
    narrow = [name for name in leaders if not margins[name] > _TOO_WIDE * usual]
    return narrow if leader in narrow else []


def compare(entry: Measure, by_filter: dict[str, dict[int, float]]) -> dict[str, RunMean]:
    """Compute each filter's mean, rank and ties, over the runs that all filters have. Every filter saw the same draws."""
    names = list(by_filter)
    runs = sorted(set.intersection(*map(set, by_filter.values())))
    values = np.array([[by_filter[name][run] for run in runs] for name in names])
    with np.errstate(invalid="ignore", divide="ignore"):
        losses = _losses(values, names, entry.better)
        means = dict(zip(names, values.mean(axis=-1).tolist(), strict=True))
        scores = dict(zip(names, losses.mean(axis=-1).tolist(), strict=True))
        margins = dict(zip(names, margin(values).tolist(), strict=True))
        compared = [name for name in names if name != TRUTH and not math.isnan(scores[name])]
        differ = significant_differences(losses[[names.index(name) for name in compared]], entry)
    ties = {}
    for name, differs in zip(compared, differ, strict=True):
        ties[name] = [
            other
            for other, is_different in zip(compared, differs, strict=True)
            if other != name and not is_different
        ]
    order = sorted((name for name in compared if name != WIENER), key=scores.__getitem__)
    ranks = {name: 1 + sum(scores[other] < scores[name] for other in order) for name in order}
    marked = []
    if order and len(runs) >= LEAST_RUNS:
        with np.errstate(invalid="ignore", divide="ignore"):
            marked = _marked({name: losses[names.index(name)] for name in order}, ties, margins, entry)
    return {
        name: RunMean(
            means[name], margins[name], ranks.get(name), ties.get(name, []), len(runs), name in marked
        )
        for name in names
    }


def summarise(rows: Iterable[Row]) -> dict[str, dict[str, dict[str, RunMean]]]:
    """Summarise the rows by scene, measure and filter."""
    groups: dict[tuple[str, str], dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        groups[row.scene, row.measure][row.filter][row.run] = row.value
    summary: dict[str, dict[str, dict[str, RunMean]]] = defaultdict(dict)
    for (scene, measure), by_filter in groups.items():
        summary[scene][measure] = compare(entry_of(measure), by_filter)
    return dict(summary)


def formatted(estimate: RunMean | None) -> tuple[str, str]:
    """Format a mean and its margin, to the digits that the margin supports."""
    if estimate is None or math.isnan(estimate.mean):
        return "–", ""
    if estimate.mean == math.inf:
        return "∞", ""
    if estimate.mean == -math.inf:
        return "−∞", ""
    size = abs(estimate.mean)
    if not estimate.margin > max(1e-9 * size, _ROUNDING):
        return f"{estimate.mean:.4g}", ""
    if size >= 1e5 or estimate.margin >= 1e5:
        return f"{estimate.mean:.2g}", f"{estimate.margin:.1g}"
    # The last digit shown is at most a third of the margin.
    digits = int(np.clip(-math.floor(math.log10(estimate.margin / 3)), 0, 5))
    return f"{estimate.mean:z.{digits}f}", f"{estimate.margin:.{digits}f}"
