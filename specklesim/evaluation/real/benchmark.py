"""The ranking of filters on the user's own images, which have no truth."""

import hashlib
import os
import shlex
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Box, Progress, no_progress
from specklesim.base.input_checks import StrPath
from specklesim.errors import InputError, warn
from specklesim.evaluation.benchmark.filter_specs import UNFILTERED, FilterChoice
from specklesim.evaluation.benchmark.filters import BuiltInFilter
from specklesim.evaluation.benchmark.runner import BenchmarkRun, Runner, SceneOutcome
from specklesim.evaluation.ranking.results import Results
from specklesim.evaluation.real.look_pairs import (
    LookPair,
    RealScene,
    date_pairs,
    filtered_dates,
    real_scenes,
    sampled_tiles,
    spectrum_pairs,
)
from specklesim.evaluation.real.trials import SCORE, RealTrial, block_rows, cuts_per_side
from specklesim.evaluation.report.thumbnails import picture_side
from specklesim.filters.registry import FilterSetup, Takes
from specklesim.images.date_survey import COHERENT, DateSurvey, survey_dates
from specklesim.images.finding import paths_in
from specklesim.images.stack import ImageLike, ImageStack, ReadOptions, opened
from specklesim.raster.gdal import flat_memory
from specklesim.raster.reading.reader import WindowLike

#: Change between dates lowers their measured looks a little. A factor past this is a wrong number or quantity.
_LOOKS_FACTOR = 2
#: Dates are compared on so many tiles.
_SURVEYED_TILES = 2


class _Sampled(NamedTuple):
    scene: RealScene
    tiles: list[Box]
    looks: float
    survey: DateSurvey | None = None

    def pairs(self) -> Iterator[LookPair]:
        if self.survey:
            return date_pairs(self.scene, self.tiles, self.survey.checks)
        return spectrum_pairs(self.scene, self.tiles)

    @property
    def trials(self) -> int:
        dates = sum(map(len, filtered_dates(self.scene, self.tiles)))
        return 2 * dates if self.scene.is_complex else dates

    def settings(self) -> dict[str, Any]:
        scene = self.scene
        return {
            "check": "spectrum" if scene.is_complex else "dates",
            "images": list(dict.fromkeys(date.path.name for date in scene.dates)),
            "dates": len(scene.dates),
            "coherent_pairs": self.survey and self.survey.coherent_pairs,
            "looks": self.looks,
            "looks_measured": scene.looks is None,
            "tiles": [list(tile) for tile in self.tiles],
            "share": sum(tile.area for tile in self.tiles) / scene.box.area,
        }


def _sampled(scene: RealScene) -> _Sampled:
    tiles = sampled_tiles(scene)
    if scene.is_complex:
        return _Sampled(scene, tiles, 1.0)
    first = scene.dates[0]
    ImageStack([first]).warn_if_not_intensity(scene.looks)
    survey = survey_dates(scene.dates, tiles[:_SURVEYED_TILES])
    if survey.shared > COHERENT:
        warn(
            f"the finest detail of {survey.closest} correlates at {survey.shared:.2f}. If that is coherent speckle and not the "
            "ground, filters that leave speckle rank too high; add dates that lie further apart"
        )
    measured = float(f"{survey.looks:.2g}")
    if scene.looks and not 1 / _LOOKS_FACTOR < measured / scene.looks < _LOOKS_FACTOR:
        warn(
            f"{first.path} is filtered as {scene.looks:g} looks, but its dates differ as {measured:g} would; "
            "check --looks and --quantity"
        )
    return _Sampled(scene, tiles, scene.looks or measured, survey)


def _fingerprint(pair: LookPair, looks: float, cuts: int) -> str:
    """Hash a pair's pixels. The files may be far too large to hash whole."""
    digest = hashlib.sha256(repr((pair.tile, looks, cuts)).encode())
    for image in (pair.observed, pair.check):
        digest.update(image.tobytes())
    return digest.hexdigest()[:20]


def _outcome(
    name: str,
    sampled: _Sampled,
    benchmark_run: BenchmarkRun,
    runner: Runner,
    side: int,
    advance: Callable[[], None],
) -> SceneOutcome:
    scene = sampled.scene
    cuts = cuts_per_side(len(sampled.tiles))
    keys: list[dict[str, str]] = []
    pixels = 0
    for pair in sampled.pairs():
        if ((pair.observed > 0) & np.isfinite(pair.check)).any():
            keys.append(benchmark_run.journal_keys(_fingerprint(pair, sampled.looks, cuts), 0))
            pixels += pair.observed.size
            pending = runner.pending(name, keys[-1])
            if pending:
                runner.run(name, RealTrial(pair, sampled.looks, cuts), pending, side if len(keys) == 1 else 0)
        advance()
    completed = [each for each in (UNFILTERED, *benchmark_run.filters) if runner.has_results(name, each)]
    rows = []
    for each in completed:
        rows += block_rows(name, each, (runner.journal.values(of_trial[each]) for of_trial in keys))
    if not rows:
        raise InputError(
            f"{scene.dates[0].path}: too few of its pixels are data; check its nodata and --window"
        )
    pictures = {each: runner.journal.entries[keys[0][each]]["pictures"] for each in completed}
    return SceneOutcome(rows, pixels, pictures)


def _despeckle_command(setup: FilterSetup, sampled: _Sampled, options: ReadOptions) -> str:
    """Build the command that despeckles the scene's first file, with the options that the benchmark was given or measured."""
    source = sampled.scene.dates[0].path
    # A name that starts with a dash would be read as an option.
    words = [
        f"./{each}" if each.startswith("-") else each for each in (str(source), f"{source.stem}_filtered.tif")
    ]
    flags: dict[str, object] = {"filter": setup.name}
    flags |= {key: value for key, value in setup.options.items() if value != setup.entry.defaults[key]}
    if not sampled.scene.is_complex:
        flags["looks"] = f"{sampled.looks:g}"
    flags |= {"quantity": options.quantity, "nodata": options.nodata, "calibrate": options.calibrate}
    for key, value in [*flags.items(), *(("band", band) for band in options.bands)]:
        if value is not None:
            words += [f"--{key}", str(value)]
    words += ["--denoise"] * options.denoise
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["specklesim", "despeckle", *words])


def run_real_benchmark(
    images: ImageLike,
    options: ReadOptions,
    window: WindowLike | None,
    benchmark_run: BenchmarkRun,
    progress: Progress,
) -> Results:
    with ExitStack() as stack:
        stack.enter_context(flat_memory())
        if isinstance(images, list | tuple) and not images:
            raise InputError("--real needs images: one that is complex, or the dates of a stack")
        image = stack.enter_context(opened(images, options))
        scenes = real_scenes(image, image.box_of(window))
        sampled = {name: _sampled(scene) for name, scene in scenes.items()}
        runner = stack.enter_context(benchmark_run.running(image.files))
        benchmark_run.add_standard_filters(Takes.INTENSITY)
        side = picture_side(len(scenes), len(benchmark_run.filters))
        total = sum(each.trials for each in sampled.values())
        done = 0

        def advance() -> None:
            nonlocal done
            done += 1
            progress(done, total)

        outcomes = {
            name: _outcome(name, each, benchmark_run, runner, side, advance) for name, each in sampled.items()
        }

    blocks = {row.run for each in outcomes.values() for row in each.rows}
    real = {name: each.settings() for name, each in sampled.items()}
    results = benchmark_run.results(runner, outcomes, SCORE, runs=len(blocks), real=real)
    for standing in results.leaderboard:
        winner = benchmark_run.filters.get(standing.filter)
        if isinstance(winner, BuiltInFilter) and not winner.setup.spatial and paths_in(image.source):
            results = replace(
                results, command=_despeckle_command(winner.setup, next(iter(sampled.values())), image.options)
            )
            break
    benchmark_run.finish(runner, results, outcomes)
    return results


def benchmark_real(
    images: ImageLike,
    filters: FilterChoice | None = None,
    commands: Mapping[str, str] | None = None,
    output: StrPath | None = None,
    *,
    looks: float | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    window: WindowLike | None = None,
    time_limit: float = 120,
    calibrate: str | None = None,
    denoise: bool = False,
) -> Results:
    """Rank despeckling filters on real images with no truth, as `specklesim benchmark --real` does.

    Parameters
    ----------
    images
        A complex image, or the dates of a stack: whatever `open_image` takes or returns.
    filters, commands, output, time_limit
        As for `benchmark`.
    looks
        Those of a stack; by default from its tags, or else measured between its dates.
    quantity, band, nodata, calibrate, denoise
        As for `open_image`.
    window
        (col, row, width, height), to rank on this part alone.

    Returns
    -------
    Results
        As from `benchmark`, with a scene for each polarization and a run for each block of the image.
        A score is the divergence less a 7 × 7 boxcar's. `command` filters the first image with the winner.

    Examples
    --------
    >>> import specklesim
    >>> grid = {"width": 256, "height": 128}
    >>> scene = specklesim.Scene(grid=grid, output={"quantity": "complex"}, regions={"sea": {"mean": 1}})
    >>> _ = specklesim.write_render(scene, "sea")
    >>> specklesim.benchmark_real("sea/observed.tif", "boxcar:size=3,9").command
    'specklesim despeckle sea/observed.tif observed_filtered.tif --filter boxcar --size 9'
    """
    options = ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise)
    benchmark_run = BenchmarkRun(
        filters, commands or {}, None if output is None else Path(output), time_limit
    )
    return run_real_benchmark(images, options, window, benchmark_run, no_progress)
