"""The runner that benchmarks on simulated and on real images share.

A `Trial` is one speckled image. The `Runner` applies every filter to it, and adds the measures to a `Journal`, from
which an interrupted benchmark resumes. A `BenchmarkRun` holds the filters and the output folder, and builds the
results.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Array, in_threads
from specklesim.base.input_checks import number
from specklesim.base.staging import MARK, Destination, has_mark, make_folder, warn_if_named_like_a_file
from specklesim.base.text import one_line
from specklesim.evaluation.benchmark.filter_specs import (
    UNFILTERED,
    FilterChoice,
    named_filters,
    standard_filters,
)
from specklesim.evaluation.benchmark.filters import BenchmarkedFilter, FilterError, TimeLimitError
from specklesim.evaluation.ranking.results import Results, leaderboard
from specklesim.evaluation.ranking.summary import Row, summarise
from specklesim.evaluation.report.files import FILES, write_reports
from specklesim.evaluation.report.thumbnails import pictures
from specklesim.evaluation.scoring.case import Case
from specklesim.filters.registry import Takes
from specklesim.version import __version__

_FILE = ".progress.jsonl"
#: It rises when a release adds or changes a measure. Entries from before 0.2.0 have none.
_EDITION = 3


class Journal:
    """The finished measurements, stored one to a line. With no `folder`, they are kept in memory alone."""

    def __init__(self, folder: Path | None) -> None:
        self.entries: dict[str, Any] = {}
        self._path = folder / _FILE if folder else None
        if self._path is None:
            return
        if self._path.is_symlink():  # not ours, and writing through it would change another file
            self._path.unlink()
        if self._path.exists():
            for line in self._path.read_text(encoding="utf-8").splitlines():
                with suppress(ValueError):  # a kill may cut the last line short
                    self.entries.update(json.loads(line))

    def has(self, key: str) -> bool:
        """Return whether the journal holds a measurement for this key, with all of this release's measures."""
        return self.entries.get(key, {}).get("edition") == _EDITION

    def values(self, key: str) -> dict[str, Any]:
        return self.entries.get(key, {}).get("values", {})

    def add(self, key: str, entry: dict[str, Any]) -> None:
        entry = entry | {"edition": _EDITION}
        self.entries[key] = entry
        if self._path:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps({key: entry}))

    def remove(self) -> None:
        """Delete the journal's file. A finished benchmark is never reused, as its filters may have changed."""
        if self._path:
            self._path.unlink(missing_ok=True)


#: So many filtered images are held, and then measured side by side on threads.
_BATCH = 4


class Filtered(NamedTuple):
    image: Array
    seconds: float | None = None

    def with_time(self, values: dict[str, float]) -> dict[str, float]:
        """Add the filter's run time, if there is one, to its measured `values`."""
        if self.seconds is None:
            return values
        return values | {"seconds": self.seconds}


class Trial(ABC):
    """One speckled image, with the means to score a filter's result on it."""

    case: Case
    looks: float
    #: Whether there is a complex image whose squared modulus is the observed one.
    has_complex: bool

    def complex_image(self) -> Array:
        raise NotImplementedError

    def filtered_by(self, chosen: BenchmarkedFilter, limit: float) -> Filtered | None:
        """Run a filter on this trial, or return None if the trial has no input of the kind that the filter takes."""
        takes = chosen.takes(limit)
        if takes == Takes.INTENSITY:
            image = self.case.observed.astype(np.float32)
        elif takes == Takes.COMPLEX and self.has_complex:
            image = self.complex_image().astype(np.complex64)
        else:
            return None
        result, seconds = chosen.run(image, self.looks, limit)
        return Filtered(checked(result, self.case.observed, self.case.valid), seconds)

    def shown(self, filtered: Filtered) -> Array:
        """Return the image that the report shows for a filter's result."""
        return filtered.image

    @abstractmethod
    def measure(self, filtered: Filtered) -> dict[str, Any]:
        """Measure a filter's result, and return the values for the journal."""

    def reference(self, name: str) -> Filtered:
        """Return the image for a reference row, such as "unfiltered", which the benchmark adds by itself."""
        assert name == UNFILTERED
        return Filtered(self.case.observed)


def checked(result: Array, like: Array, valid: Array) -> Array:
    """Check that a filter's result has the shape and the type of `like`, and return it with NaN in the gaps."""
    if result.shape != like.shape:
        raise FilterError(f"it returned the shape {result.shape}, not {like.shape}")
    if result.dtype.kind == "c" and like.dtype.kind != "c":
        raise FilterError("it returned complex numbers, not intensity")
    bad = np.count_nonzero(valid & ~np.isfinite(result))
    if bad:
        raise FilterError(f"it returned NaN or infinity in {bad:,} pixels")
    return np.where(valid, result.astype(like.dtype), np.nan)


def _with_earlier_time(values: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """Keep the run time from an earlier release's journal entry, if measuring it again gave the same result."""
    if (
        "seconds" in earlier
        and "gain" in earlier
        and math.isclose(earlier["gain"], values["gain"], rel_tol=1e-4)
    ):
        return values | {"seconds": earlier["seconds"]}
    return values


@dataclass
class Runner:
    """The runner applies filters to trials, and records the measures and the failures.

    `failures` says why a filter failed on a scene, and `skipped` what input it needed that the scene did not have.
    """

    filters: dict[str, BenchmarkedFilter]
    time_limit: float
    journal: Journal
    failures: dict[tuple[str, str], str] = field(default_factory=dict)
    skipped: dict[tuple[str, str], Takes] = field(default_factory=dict)
    _timed_out: set[str] = field(default_factory=set)

    def has_results(self, scene: str, name: str) -> bool:
        """Return whether a filter ran on all of a scene's images so far. Results on only some of them would flatter it."""
        return (scene, name) not in self.failures and (scene, name) not in self.skipped

    def pending(self, scene: str, keys: dict[str, str]) -> dict[str, str]:
        """Return those of the filters' journal keys that are still to be measured."""
        return {
            name: key
            for name, key in keys.items()
            if self.has_results(scene, name) and not self.journal.has(key)
        }

    def _filtered(self, name: str, trial: Trial) -> Filtered | None:
        if name not in self.filters:
            return trial.reference(name)
        if name in self._timed_out:
            raise FilterError("it was not tried, having run past the time limit before")
        try:
            return trial.filtered_by(self.filters[name], self.time_limit)
        except TimeLimitError:
            self._timed_out.add(name)
            raise

    def _filter_into(self, batch: dict[str, Filtered], scene: str, name: str, trial: Trial) -> None:
        try:
            filtered = self._filtered(name, trial)
        except FilterError as error:
            self.failures[scene, name] = one_line(str(error))
            return
        if filtered is None:
            self.skipped[scene, name] = self.filters[name].takes(self.time_limit)
        else:
            batch[name] = filtered

    def run(self, scene: str, trial: Trial, keys: dict[str, str], picture_side: int) -> None:
        """Measure the filters that `keys` names. With a `picture_side` of 0, no pictures are made."""

        def measured(item: tuple[str, Filtered]) -> tuple[str, dict[str, Any]]:
            name, filtered = item
            values = _with_earlier_time(trial.measure(filtered), self.journal.values(keys[name]))
            shown = None
            if picture_side:
                shown = pictures(trial.case, trial.shown(filtered), picture_side)
            return keys[name], {"values": values, "pictures": shown}

        names = list(keys)
        for start in range(0, len(names), _BATCH):
            batch: dict[str, Filtered] = {}
            try:
                # One at a time, so that each has the machine to itself.
                for name in names[start : start + _BATCH]:
                    self._filter_into(batch, scene, name, trial)
            finally:  # after Ctrl-C too, so that what was filtered is not lost
                for key, entry in in_threads(measured, batch.items(), None):
                    self.journal.add(key, entry)


#: For each kind of input, the end of the message that says why a filter had nothing to run on.
_WHY_SKIPPED = {
    Takes.INTENSITY: "and these scenes hold covariance",
    Takes.COMPLEX: "which only an image of one look has",
    Takes.STACK: "which only scenes with dates have, such as the suite multi-date",
    Takes.COVARIANCE: "which only scenes with polarizations have, such as the suite polarimetric",
}


def _claim_folder(folder: Path, inputs: Iterable[Path]) -> Destination:
    def unrecorded_files() -> list[Path]:
        """List an earlier benchmark's files by their mark. The CSV file has none, so results.json stands for it."""
        marked = {name: "results.json" if name.endswith(".csv") else name for name in FILES}
        return [folder / name for name in FILES if has_mark(folder / marked[name])]

    warn_if_named_like_a_file(folder, "report.html")
    destination = Destination(folder, "benchmark", list(inputs), unrecorded_files)
    destination.check(FILES)
    make_folder(folder)
    return destination


@dataclass(frozen=True)
class SceneOutcome:
    """The results on one scene: its rows, the number of `pixels` that each filter got, and each filter's pictures."""

    rows: list[Row]
    pixels: int
    pictures: dict[str, Any]


class BenchmarkRun:
    """One benchmark: the filters that take part, and the folder for their results, if any."""

    def __init__(
        self,
        filters: FilterChoice | None,
        commands: Mapping[str, str],
        folder: Path | None,
        time_limit: float,
    ) -> None:
        self._time_limit = number(time_limit, 0.01, 1e6, "the time limit")
        self._folder = folder
        self._destination: Destination | None = None
        self.filters = {each.name: each for each in named_filters(filters, commands)}

    def wanted(self) -> set[Takes]:
        """Return the kinds of input that the named filters take.

        A filter that cannot be loaded fails later, when it is run.
        """
        wanted = set()
        for each in self.filters.values():
            with suppress(FilterError):
                wanted.add(each.takes(self._time_limit))
        return wanted

    def add_standard_filters(self, input_kind: Takes) -> None:
        self.filters.update({each.name: each for each in standard_filters(self.filters.values(), input_kind)})

    @contextmanager
    def running(self, inputs: Iterable[Path]) -> Iterator[Runner]:
        """Yield the runner, and end the filters' processes afterwards. The results may not replace the `inputs`."""
        if self._folder:
            self._destination = _claim_folder(self._folder, inputs)
        with closing(self):
            yield Runner(self.filters, self._time_limit, Journal(self._folder))

    def close(self) -> None:
        """End the filters' processes."""
        with ExitStack() as stack:
            for each in self.filters.values():
                stack.callback(each.close)

    def journal_keys(self, image: str, run: int, references: Iterable[str] = ()) -> dict[str, str]:
        """Return each row's key in the journal. A key changes with the `image` fingerprint, the filter and the run."""
        identities = {name: name for name in (UNFILTERED, *references)}
        identities |= {name: each.identity for name, each in self.filters.items()}
        return {name: f"{image} {identity} {run}" for name, identity in identities.items()}

    def results(
        self, runner: Runner, outcomes: dict[str, SceneOutcome], score: str, **settings: Any
    ) -> Results:
        failures = dict(runner.failures)
        skipped = []
        for (scene, name), takes in runner.skipped.items():
            if any(runner.has_results(other, name) for other in outcomes):
                skipped.append((scene, name))
            else:
                failures[scene, name] = f"it takes {takes}, {_WHY_SKIPPED[takes]}"
        # Filters are ranked on the scenes that all of them can take.
        left_out = {scene for scene, _ in skipped}
        pixels = {scene: each.pixels for scene, each in outcomes.items() if scene not in left_out}
        settings = {
            "software": f"{MARK} {__version__}",
            "version": 1,
            "score": score,
            "time_limit": self._time_limit,
            "filters": {name: each.settings for name, each in self.filters.items()},
            "ranked_scenes": list(pixels),
            **settings,
        }
        rows = [row for each in outcomes.values() for row in each.rows]
        return Results(settings, rows, summarise(rows), failures, leaderboard(rows, score, pixels), skipped)

    def finish(self, runner: Runner, results: Results, outcomes: dict[str, SceneOutcome]) -> None:
        if self._destination:
            with self._destination.staged() as stage:
                write_reports(results, {scene: each.pictures for scene, each in outcomes.items()}, stage)
        runner.journal.remove()
