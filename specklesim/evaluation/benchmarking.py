"""The benchmark: every filter on the same draws of every scene."""

import json
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.blocks import Progress, in_threads
from specklesim.errors import InputError, SpecklesimWarning
from specklesim.evaluation import wiener
from specklesim.evaluation.case import Case
from specklesim.evaluation.contestants import Contestant, FilterError, TimeLimitError
from specklesim.evaluation.measures import measure_all
from specklesim.evaluation.pictures import pictures
from specklesim.evaluation.reports import FILES, Results, write_reports
from specklesim.evaluation.specs import TRUTH, UNFILTERED, WIENER, contestants
from specklesim.evaluation.suite import named_scenes
from specklesim.evaluation.summary import Row, summarise
from specklesim.jit import Array
from specklesim.resources import require_memory
from specklesim.scene.inputs import scene_files, scene_fingerprint
from specklesim.scene.rendering import Renderer, render_arrays, settled
from specklesim.scene.saving import scene_keys
from specklesim.scene.schema import Scene, source_name
from specklesim.settings import MAX_SEED, number, whole
from specklesim.speckle.quantities import to_intensity
from specklesim.staging import MARK, has_mark, make_folder, refuse_overwriting, warn_if_named_like_a_file
from specklesim.swapping import recover
from specklesim.version import __version__

_JOURNAL = ".progress.jsonl"
#: The last release that changed what a measure gives. An interrupted benchmark from before it starts afresh.
_MEASURES_SINCE = "0.1.0"


class Journal:
    """Finished measurements, a line each, so that an interrupted benchmark goes on from where it was."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.entries: dict[str, Any] = {}
        if path and path.is_symlink():  # not ours, and writing through it would change another file
            path.unlink()
        for line in path.read_text(encoding="utf-8").splitlines() if path and path.exists() else ():
            with suppress(ValueError):  # a kill may cut the last line short
                self.entries.update(json.loads(line))

    def add(self, key: str, entry: dict[str, Any]) -> None:
        self.entries[key] = entry
        if self._path:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps({key: entry}))


def _draw(scene: Scene, run: int) -> tuple[Renderer, Case]:
    """Run n adds n to both of the scene's seeds, so `specklesim render --seed` shows any draw."""
    seeds = ((seed + run) % (MAX_SEED + 1) for seed in (scene.seed, scene.speckle.seed or 0))
    warns_once = warnings.catch_warnings(action="ignore" if run else None, category=SpecklesimWarning)
    with warns_once, Renderer(settled(scene, None, *seeds)) as renderer:
        arrays = render_arrays(renderer, None)
    window, targets = renderer.window, arrays["targets"]
    observed = to_intensity(arrays["observed"], scene.output.quantity, "the image")
    index, present = renderer.regions.classify(arrays["labels"], window)
    regions = {name: index == number for number, name in enumerate(scene.regions) if number in present}
    if not regions:
        raise InputError(f"{source_name(scene)}: every pixel is nodata; choose another window")
    textured = tuple(name for name in regions if scene.regions[name].texture)
    places = np.column_stack([targets["y"] - window.row, targets["x"] - window.col]).astype(int)
    return renderer, Case(
        observed.astype(float),
        arrays["expected"].astype(float),
        scene.speckle.looks,
        regions,
        textured,
        places,
    )


def _checked(result: Array, case: Case) -> Array:
    if result.shape != case.observed.shape:
        raise FilterError(f"it returned the shape {result.shape}, not {case.observed.shape}")
    if result.dtype.kind == "c":
        raise FilterError("it returned complex numbers, not intensity")
    if bad := np.count_nonzero(case.valid & ~np.isfinite(result)):
        raise FilterError(f"it returned NaN or infinity in {bad:,} pixels")
    return np.where(case.valid, result.astype(float), np.nan)


@dataclass
class _Runner:
    entrants: list[Contestant]
    limit: float
    journal: Journal
    failures: dict[tuple[str, str], str] = field(default_factory=dict)
    hung: set[str] = field(default_factory=set)

    def _filtered(self, name: str, renderer: Renderer, case: Case) -> tuple[Array, float | None]:
        if name in (UNFILTERED, TRUTH):
            assert case.truth is not None
            return case.observed if name == UNFILTERED else case.truth, None
        if name == WIENER:
            start = time.perf_counter()
            return wiener.wiener_filter(renderer)(case.observed), time.perf_counter() - start
        if name in self.hung:
            raise FilterError("it was not tried, having run past the time limit before")
        contestant = next(each for each in self.entrants if each.name == name)
        result, seconds = contestant.run(
            case.observed.astype(np.float32), renderer.scene.speckle.looks, self.limit
        )
        return _checked(result, case), seconds

    def run(self, scene_name: str, scene: Scene, run: int, keys: dict[str, str]) -> None:
        """Measure the rows of one draw, by name, that the journal lacks under their keys."""
        names = [
            name
            for name, key in keys.items()
            if key not in self.journal.entries and (scene_name, name) not in self.failures
        ]
        if not names:
            return
        renderer, case = _draw(scene, run)

        def measured(job: tuple[str, Array, float | None]) -> tuple[str, dict[str, Any]]:
            name, image, seconds = job
            values = measure_all(case, image) | ({} if seconds is None else {"seconds": seconds})
            return keys[name], {"values": values, "pictures": None if run else pictures(case, image)}

        for start in range(0, len(names), 4):
            jobs = []
            try:
                for name in names[start : start + 4]:  # one at a time, so that each has the machine to itself
                    try:
                        jobs.append((name, *self._filtered(name, renderer, case)))
                    except FilterError as error:
                        self.failures[scene_name, name] = str(error)
                        self.hung |= {name} if isinstance(error, TimeLimitError) else set()
            finally:
                for key, entry in in_threads(measured, jobs, None):
                    self.journal.add(key, entry)


def _prepared(scene: Scene) -> tuple[Scene, bool]:
    """The scene as it is benchmarked, and whether it has a Wiener filter."""
    scene = settled(scene)
    quantity = "complex" if scene.output.quantity == "complex" else "intensity"
    output, speckle = (
        scene.output.model_copy(update={"quantity": quantity}),
        scene.speckle.model_copy(update={"dates": 1}),
    )
    scene = scene.model_copy(update={"output": output, "speckle": speckle})
    with Renderer(scene, quiet=True) as renderer:
        size = renderer.window.area * (400 + len(scene.regions))
    require_memory(
        size, f"{source_name(scene)}: benchmarking a scene of this size", "set window in its [output]"
    )
    return scene, wiener.applies(renderer)


def run_benchmark(
    scenes: Any,
    filters: Any,
    commands: Mapping[str, str],
    runs: int,
    folder: Path | None,
    limit: float,
    progress: Progress,
) -> Results:
    runs, limit = whole(runs, 1, 10_000, "runs"), number(limit, 0.01, 1e6, "the time limit")
    entrants = contestants(filters, commands)
    prepared = {name: _prepared(scene) for name, scene in named_scenes(scenes).items()}
    if folder:
        warn_if_named_like_a_file(folder, "report.html")
        recover(folder)
        inputs = [path for scene, _ in prepared.values() for path in scene_files(scene)]
        ours = has_mark(folder / "results.json")  # a CSV has no room for the mark
        refuse_overwriting(
            [folder / name for name in FILES],
            inputs,
            lambda path: ours if path.suffix == ".csv" else has_mark(path),
        )
        make_folder(folder)
    journal, ticks = Journal(folder / _JOURNAL if folder else None), iter(range(1, runs * len(prepared) + 1))
    runner = _Runner(entrants, limit, journal)
    rows: list[Row] = []
    shown: dict[str, dict[str, Any]] = {}
    with ExitStack() as stack:
        for each in entrants:
            stack.callback(each.close)
        for scene_name, (scene, has_wiener) in prepared.items():
            identities = {name: name for name in (UNFILTERED, TRUTH, *[WIENER] * has_wiener)}
            identities |= {each.name: each.identity for each in entrants}
            own = scene_fingerprint(scene, _MEASURES_SINCE)
            keys = [
                {name: f"{own} {identity} {run}" for name, identity in identities.items()}
                for run in range(runs)
            ]
            for run in range(runs):
                runner.run(scene_name, scene, run, keys[run])
                progress(next(ticks), runs * len(prepared))
            # A filter that failed on any draw of a scene has no results for it: the rest would flatter it.
            sound = [name for name in identities if (scene_name, name) not in runner.failures]
            rows += _rows(scene_name, sound, keys, journal)
            shown[scene_name] = {name: journal.entries[keys[0][name]]["pictures"] for name in sound}
    settings = {
        "software": f"{MARK} {__version__}",
        "version": 1,
        "runs": runs,
        "time_limit": limit,
        "filters": {each.name: each.settings for each in entrants},
        "scenes": {name: scene_keys(scene, lambda path: path.name) for name, (scene, _) in prepared.items()},
    }
    results = Results(settings, rows, summarise(rows), runner.failures)
    if folder:
        write_reports(results, shown, folder)
        (folder / _JOURNAL).unlink(
            missing_ok=True
        )  # a finished benchmark is never reused: its filters may have changed
    return results


def _rows(scene: str, names: list[str], keys: list[dict[str, str]], journal: Journal) -> Iterator[Row]:
    for name in names:
        for run, of_run in enumerate(keys):
            for measure, value in journal.entries[of_run[name]]["values"].items():
                yield Row(scene, name, run, measure, value)


def benchmark(
    scenes: Any = None,
    filters: Any = None,
    commands: Mapping[str, str] | None = None,
    runs: int = 5,
    output: str | PathLike[str] | None = None,
    *,
    time_limit: float = 120,
) -> Results:
    """Compare despeckling filters on the same draws of scenes, as `specklesim benchmark` does.

    Parameters
    ----------
    scenes
        Scenes, paths of scene files, or names from the suite; or a dict of them by name. By
        default, the whole suite.
    filters
        Functions, or texts such as "lee", "lee:size=3,5,7" and "file.py:function"; or a dict of
        them by name. A function runs in its own process, gets float32 intensity, and `looks` if it
        takes that keyword. Unless a built-in filter is named, all of them are added.
    commands
        Programs by name, such as ``{"mine": "my-filter {input} {output} --looks {looks}"}``.
    runs
        Draws of each scene.
    output
        A folder for the tables and the report. With one, an interrupted benchmark resumes.
    time_limit
        Seconds that a function or program may take over one image.

    Returns
    -------
    Results
        With `rows` of (scene, filter, run, measure, value); `summary[scene][measure][filter]`, which
        has `mean`, `margin`, `rank` and `tied_with`; `failures` by (scene, filter); and `settings`.

    Examples
    --------
    >>> results = benchmark("homogeneous", "boxcar:size=3,7", runs=3)
    >>> round(results.summary["homogeneous"]["enl"]["boxcar:size=3"].mean)
    9
    """
    folder = None if output is None else Path(output)
    return run_benchmark(scenes, filters, commands or {}, runs, folder, time_limit, lambda *_: None)
