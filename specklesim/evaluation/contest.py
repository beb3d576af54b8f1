"""What a benchmark of scenes and one of real images share: the filters, the folder, the journal and the results."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specklesim.base.checked_numbers import number
from specklesim.base.staging import MARK, Destination, has_mark, make_folder, warn_if_named_like_a_file
from specklesim.evaluation.benchmarked_filters import FilterError
from specklesim.evaluation.filter_specs import UNFILTERED, FilterChoice, named_filters, standard_filters
from specklesim.evaluation.journal import Journal
from specklesim.evaluation.leaderboard import leaderboard
from specklesim.evaluation.report.reports import FILES, write_reports
from specklesim.evaluation.results import Results
from specklesim.evaluation.runs import Runner
from specklesim.evaluation.summary import Row, summarise
from specklesim.filters.registry import Takes
from specklesim.version import __version__

#: Why a filter had nothing to run on.
_ONLY_IN = {
    Takes.INTENSITY: "and these scenes hold covariance",
    Takes.COMPLEX: "which only an image of one look has",
    Takes.STACK: "which only scenes with dates have, such as the suite multi-date",
    Takes.COVARIANCE: "which only scenes with polarizations have, such as the suite polarimetric",
}


def _claim_folder(folder: Path, inputs: Iterable[Path]) -> Destination:
    def unrecorded_files() -> list[Path]:
        """The table has no room for the mark, so the document beside it speaks for it."""
        marked = {name: "results.json" if name.endswith(".csv") else name for name in FILES}
        return [folder / name for name in FILES if has_mark(folder / marked[name])]

    warn_if_named_like_a_file(folder, "report.html")
    destination = Destination(folder, "benchmark", list(inputs), unrecorded_files)
    destination.check(FILES)
    make_folder(folder)
    return destination


@dataclass(frozen=True)
class SceneOutcome:
    """A scene's rows, the `pixels` that each filter got, and each filter's pictures."""

    rows: list[Row]
    pixels: int
    pictures: dict[str, Any]


class Contest:
    """The filters that take part, and the folder for their results, if any."""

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
        """What the filters that were named take. One that cannot say fails when it is run."""
        wanted = set()
        for each in self.filters.values():
            with suppress(FilterError):
                wanted.add(each.takes(self._time_limit))
        return wanted

    def add_standard_filters(self, scenes_hold: Takes) -> None:
        self.filters.update(
            {each.name: each for each in standard_filters(self.filters.values(), scenes_hold)}
        )

    @contextmanager
    def running(self, inputs: Iterable[Path]) -> Iterator[Runner]:
        """The filters' processes last as long as this does. The results must not replace the `inputs`."""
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
        """Each row's key. It changes with all that the measurement depends on, given a fingerprint of the `image`."""
        identities = {name: name for name in (UNFILTERED, *references)}
        identities |= {name: each.identity for name, each in self.filters.items()}
        return {name: f"{image} {identity} {run}" for name, identity in identities.items()}

    def results(
        self, runner: Runner, outcomes: dict[str, SceneOutcome], score: str, **settings: Any
    ) -> Results:
        failures = dict(runner.failures)
        skipped = []
        for (scene, name), takes in runner.skipped.items():
            if any(runner.is_sound(other, name) for other in outcomes):
                skipped.append((scene, name))
            else:
                failures[scene, name] = f"it takes {takes}, {_ONLY_IN[takes]}"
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
