"""A benchmark's results, with one ranking over all of its scenes.

A filter's score is the plain mean of its divergence over the scenes, as if they were one image. A real image ranks
filters in the same way: its hard parts count in proportion to their error.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from specklesim.base.text import count_text, listed_names, summary
from specklesim.evaluation.benchmark.filter_specs import TRUTH, WIENER
from specklesim.evaluation.measures import entry_of
from specklesim.evaluation.ranking.summary import Row, RunMean, compare
from specklesim.evaluation.scoring.case import ZONES


@dataclass(frozen=True)
class Standing:
    """A filter's row on the leaderboard. A lower `score` is better, and `margin` is its 95% half-width.

    `columns` give the score by "flat", "edges", "texture", "points", "change" and "bias", where those apply.
    """

    filter: str
    score: float
    margin: float
    rank: int
    best: bool
    tied_with: list[str]
    seconds_per_megapixel: float
    columns: dict[str, RunMean]


def column_measures(score: str) -> dict[str, str]:
    """Return the measure of each column on a leaderboard that ranks by `score`."""
    return {zone: f"{score}_{zone}" for zone in (*ZONES, "change")} | {"bias": "bias_db"}


def mean_over_scenes(rows: list[Row], measure: str) -> dict[str, RunMean]:
    """Compare filters by each run's mean over the scenes. Runs are independent, though scenes may not be."""
    values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.measure == measure:
            values[row.filter][row.run].append(row.value)
    if not values:
        return {}
    means = {name: {run: fmean(each) for run, each in runs.items()} for name, runs in values.items()}
    return compare(entry_of(measure), means)


def rows_in_common(rows: list[Row], scenes: Collection[str]) -> list[Row]:
    """Return the rows for these scenes, of the competing filters that have results on all of them."""
    seen = defaultdict(set)
    for row in rows:
        seen[row.filter].add(row.scene)
    competing = {name for name in seen if seen[name] >= set(scenes)} - {TRUTH, WIENER}
    return [row for row in rows if row.scene in scenes and row.filter in competing]


def leaderboard(rows: list[Row], score: str, pixels: dict[str, int]) -> list[Standing]:
    """Rank the filters, the best first. `pixels` gives, for each scene that counts, the pixels filtered in all its runs."""
    rows = rows_in_common(rows, pixels)
    columns = {title: mean_over_scenes(rows, measure) for title, measure in column_measures(score).items()}
    seconds: dict[str, float] = defaultdict(float)
    for row in rows:
        if row.measure == "seconds":
            seconds[row.filter] += row.value
    megapixels = sum(pixels.values()) / 1e6
    standings = []
    for name, overall in mean_over_scenes(rows, score).items():
        if overall.rank is None:
            continue
        own = {title: estimates[name] for title, estimates in columns.items() if estimates}
        speed = seconds.get(name, math.nan) / megapixels
        standings.append(
            Standing(
                name, overall.mean, overall.margin, overall.rank, overall.best, overall.tied_with, speed, own
            )
        )
    return sorted(standings, key=lambda each: each.rank)


#: So many rows of the leaderboard are printed.
_SHOWN = 10


@dataclass(frozen=True, repr=False)
class Results:
    """The results of `benchmark` or `benchmark_real`.

    `failures` holds a reason by (scene, filter). `skipped` lists the pairs in which the filter wants complex data
    and the scene has none. `command` filters a real image with the best filter that `despeckle` can run.
    """

    settings: dict[str, Any]
    rows: list[Row]
    summary: dict[str, dict[str, dict[str, RunMean]]]
    failures: dict[tuple[str, str], str]
    leaderboard: list[Standing] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    command: str | None = None

    def __repr__(self) -> str:
        facts = {"scenes": listed_names(list(self.summary))}
        for each in self.leaderboard[:_SHOWN]:
            margin = f" ± {each.margin:.2g}" if math.isfinite(each.margin) else ""
            facts[f"{each.rank}. {each.filter}"] = f"{each.score:.4g}{margin}"
        facts["more"] = (
            f"{len(self.leaderboard) - _SHOWN} in leaderboard" if len(self.leaderboard) > _SHOWN else ""
        )
        facts["failures"] = listed_names([f"{name} on {scene}" for scene, name in self.failures], most=3)
        facts["command"] = self.command or ""
        return summary(
            f"Results of {count_text(len(self.leaderboard), 'filter')}, by {self.score}; lower is better",
            facts,
        )

    @property
    def is_real(self) -> bool:
        """Return whether real images were scored with no truth. A run is then a block of the image."""
        return "real" in self.settings

    @property
    def score(self) -> str:
        """The measure that the leaderboard ranks by."""
        return self.settings["score"]
