"""A benchmark's results as tables of text, which the terminal, the page and LaTeX each lay out in their own way."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from specklesim.base.text import count_text
from specklesim.evaluation.benchmark.filter_specs import TRUTH
from specklesim.evaluation.measures import entry_of
from specklesim.evaluation.ranking.results import (
    Results,
    Standing,
    column_measures,
    mean_over_scenes,
    rows_in_common,
)
from specklesim.evaluation.ranking.summary import LEAST_RUNS, RunMean, formatted

#: Every scene has these, so they say nothing of what one scene is there to test.
_GENERAL = ("mean", "bias", "ratio_mean", "ratio_variance", "ratio_enl", "ratio_structure", "ssim", "seconds")
#: Beside the score, these judge a filter as a whole.
_OVERALL = ("gain", "psnr")
#: These do so for a polarimetric one, though doing nothing wins some.
_POLARIMETRIC = ("span_bias", "coherence_bias", "entropy_bias", "alpha_bias")
#: The decimals to which papers give these.
_PAPER_DECIMALS = {"psnr": 2, "ssim": 3}
_UNET_REMARK = (
    "unet learned from this simulator, though from none of its suite, so it has an edge on simulated scenes. "
    "Like any network, it can invent or erase detail."
)


class Cell(NamedTuple):
    """A cell of a table. Its column sorts by `value`."""

    text: str
    margin: str = ""
    best: bool = False
    value: float = math.nan


class Heading(NamedTuple):
    text: str
    meaning: str = ""


class ResultTable(NamedTuple):
    """A table of results. The first cell of each row is the row's name."""

    title: str
    note: str
    headings: list[Heading]
    rows: list[list[Cell]]


FAILED = Cell("failed")
_NOTHING = Cell("–")


def _cell(estimate: RunMean | None, may_mark: bool = True) -> Cell:
    if estimate is None:
        return _NOTHING
    return Cell(*formatted(estimate), may_mark and estimate.best, estimate.mean)


def _short_cell(estimate: RunMean, decimals: int) -> Cell:
    return Cell(_short(estimate.mean, decimals), "", estimate.best, estimate.mean)


def _short(value: float, decimals: int) -> str:
    """Format a number to so many decimals, and to fewer as it grows."""
    if math.isnan(value):
        return "–"
    if abs(value) >= 1e4:
        return f"{value:.0e}"
    if abs(value) >= 10:
        return f"{value:.0f}"
    if abs(value) >= 1:
        return f"{value:.2f}"
    return f"{value:z.{decimals}f}"


def _heading(measure: str, text: str | None = None) -> Heading:
    entry = entry_of(measure)
    return Heading(text or measure, f"{entry.meaning} {entry.better.capitalize()} is better.")


def runs_text(results: Results) -> str:
    return count_text(results.settings["runs"], "block" if results.is_real else "run")


def _ranges(numbers: Iterable[int]) -> str:
    """
    >>> _ranges([5, 1, 2, 3, 7, 8])
    '1–3,5,7,8'
    """
    runs: list[list[int]] = []
    for number in sorted(set(numbers)):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}–{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)


def _standing_row(standing: Standing, ranks: dict[str, int]) -> list[Cell]:
    overall = RunMean(standing.score, standing.margin, standing.rank, [], 0, standing.best)
    speed = standing.seconds_per_megapixel
    row = [Cell(standing.filter), Cell(str(standing.rank), value=standing.rank), _cell(overall)]
    row.append(Cell(_ranges(ranks[name] for name in standing.tied_with)))
    for title, estimate in standing.columns.items():
        row.append(_short_cell(estimate, 2 if title == "bias" else 3))
    return [*row, Cell(_short(speed, 2), value=speed)]


def leaderboard_table(results: Results) -> ResultTable:
    standings = results.leaderboard
    measures = column_measures(results.score)
    headings = [Heading("filter"), Heading("rank"), _heading(results.score, "score")]
    headings.append(Heading("ties", "The ranks that it cannot be distinguished from."))
    headings += [_heading(measures[title], title) for title in standings[0].columns]
    headings.append(Heading("s/Mpx", "Seconds a megapixel. Built-in filters and networks get one thread."))
    ranks = {each.filter: each.rank for each in standings}
    scenes = results.settings["ranked_scenes"]
    where = scenes[0] if len(scenes) == 1 else f"{len(scenes)} scenes"
    if results.is_real:
        where = " and ".join(scenes)
        note = "The score is the divergence from the ground less a 7 × 7 boxcar's, with its 95% interval."
    elif results.score == "wishart_distance":
        note = "The score is the mean Wishart distance from the true matrix, with its 95% interval."
    else:
        note = "The score is the mean divergence from the truth, with its 95% interval."
    note += " The next columns are the same on each kind of ground, then the bias in dB. Lower is better throughout."
    rows = [_standing_row(each, ranks) for each in standings]
    return ResultTable(f"Leaderboard: {where}, {runs_text(results)}", note, headings, rows)


def marks_note(results: Results, mark: str) -> str:
    """Return the sentence that explains the `mark` of the best filters, or says why no filter has it."""
    if results.settings["runs"] < LEAST_RUNS:
        return f"Nothing is marked as best: that takes at least {LEAST_RUNS} runs."
    if not any(each.best for each in results.leaderboard):
        return f"No score stands out from the rest. {mark} marks the best of a column where one does."
    return f"{mark} marks the best, and those that cannot be distinguished from it."


def remarks(results: Results) -> list[str]:
    """Return a remark for each filter that failed or was left out somewhere, and for each real image."""
    lines = []
    total = len(results.summary)
    failed = defaultdict(list)
    for scene, name in results.failures:
        failed[name].append(scene)
    for name, scenes in failed.items():
        reason = results.failures[scenes[0], name]
        lines.append(
            f"{name} failed on {len(scenes)} of {count_text(total, 'scene')}, first on {scenes[0]}: {reason}"
        )
    if results.skipped:
        names = ", ".join(dict.fromkeys(name for _, name in results.skipped))
        kept = len(results.settings["ranked_scenes"])
        lines.append(
            f"The leaderboard is of the {kept} of {total} scenes that have what is needed by {names}."
        )
    if any(
        "unet" in (each.get("filter"), each.get("using")) for each in results.settings["filters"].values()
    ):
        lines.append(_UNET_REMARK)
    for scene, real in results.settings.get("real", {}).items():
        if real["check"] == "spectrum":
            how = "each half of the range spectrum is checked by the other"
        else:
            source = "measured between them" if real["looks_measured"] else "given"
            how = (
                f"{real['dates']} dates check each other, at {count_text(real['looks'], 'look')} as {source}"
            )
        lines.append(f"{scene}: {how}, on {100 * real['share']:.3g}% of the image.")
        if real["coherent_pairs"]:
            pairs = count_text(real["coherent_pairs"], "pair")
            lines[-1] += f" {pairs} of dates seem to share speckle, and are kept apart."
    return lines


def ranking(results: Results, scene: str) -> list[str]:
    """Order a scene's rows: the truth, then the filters from the best, and failures last."""
    by_measure = results.summary[scene]
    scores = by_measure.get(results.score, {})

    def sort_key(name: str) -> tuple[bool, float]:
        return name != TRUTH, scores[name].mean if name in scores else math.inf

    failed = [name for where, name in results.failures if where == scene]
    # One that failed everywhere has its line among the remarks, which says all that there is to say.
    failed = [
        name for name in failed if any((each, name) not in results.failures for each in results.summary)
    ]
    return [*sorted(next(iter(by_measure.values())), key=sort_key), *failed]


def headline_measures(results: Results, scene: str) -> list[str]:
    """Return the measures that judge a filter as a whole.

    Many others are won by doing nothing or by flattening everything.
    """
    return [name for name in (results.score, *_OVERALL, *_POLARIMETRIC) if name in results.summary[scene]]


def _is_marked(results: Results, measure: str) -> bool:
    return measure in (results.score, *_OVERALL, *column_measures(results.score).values())


def own_measures(results: Results, scene: str) -> list[str]:
    """Return two of the measures that this scene is designed to test."""
    names = [name for name in results.summary[scene] if name.partition(":")[0] not in _GENERAL]
    return [name for name in names if not _is_marked(results, name)][-2:]


def scene_table(results: Results, scene: str, measures: Iterable[str]) -> ResultTable:
    columns = {name: results.summary[scene][name] for name in measures}
    rows = []
    for name in ranking(results, scene):
        if (scene, name) in results.failures:
            cells = [FAILED] * len(columns)
        else:
            cells = [_cell(each.get(name), _is_marked(results, measure)) for measure, each in columns.items()]
        rows.append([Cell(name), *cells])
    note = f"Means of {runs_text(results)} with 95% intervals."
    return ResultTable(scene, note, [Heading("filter"), *map(_heading, columns)], rows)


def _by_filter(results: Results) -> list[str]:
    """Return the filters' names in the leaderboard's order, followed by those that have results on some scenes only."""
    names = [each.filter for each in results.leaderboard]
    names += [row.filter for row in results.rows if row.filter in results.settings["filters"]]
    return list(dict.fromkeys(names))


def score_table(results: Results) -> ResultTable:
    """Build the table of scores, with a row for each scene."""
    names = _by_filter(results)
    rows = []
    for scene, by_measure in results.summary.items():
        scores = by_measure.get(results.score, {})
        rows.append(
            [Cell(scene), *(_short_cell(scores[name], 3) if name in scores else _NOTHING for name in names)]
        )
    return ResultTable("Scores by scene", "", [Heading("scene"), *map(Heading, names)], rows)


def _paper_table(results: Results, scenes: dict[str, str], measure: str, looks: float) -> ResultTable:
    names = _by_filter(results)
    lines = [(picture, results.summary[scene].get(measure, {})) for scene, picture in scenes.items()]
    if len(lines) > 1:
        lines.append(("mean", mean_over_scenes(rows_in_common(results.rows, scenes), measure)))
    rows = []
    margins = []
    for title, estimates in lines:
        cells = [Cell(title)]
        for name in names:
            each = estimates.get(name)
            if each is None:
                cells.append(_NOTHING)
            else:
                cells.append(Cell(f"{each.mean:.{_PAPER_DECIMALS[measure]}f}", "", each.best, each.mean))
                margins.append(each.margin)
        rows.append(cells)
    note = f"Of amplitude with peak 255, not clipped. Means of {runs_text(results)}"
    widest = max(filter(math.isfinite, margins), default=None)
    if widest is not None:
        note += f", whose 95% intervals are within ±{widest:.2g}"
    title = "PSNR in dB" if measure == "psnr" else "SSIM"
    return ResultTable(
        f"{title}, {count_text(looks, 'look')}", f"{note}.", [Heading("picture"), *map(Heading, names)], rows
    )


def paper_tables(results: Results, measure: str) -> list[ResultTable]:
    """Build tables as papers print them: one for each number of looks, with a row for each picture and for their mean."""
    by_looks: dict[float, dict[str, str]] = defaultdict(dict)
    for scene, facts in results.settings.get("pictures", {}).items():
        by_looks[facts["looks"]][scene] = facts["picture"]
    return [_paper_table(results, scenes, measure, looks) for looks, scenes in by_looks.items()]


def in_parts(table: ResultTable, widths: list[float], room: float) -> list[ResultTable]:
    """Cut a table into as few parts as fit the `room`, given its columns' widths. Each part repeats the rows' names."""
    groups: list[list[int]] = [[]]
    for column in range(1, len(widths)):
        if groups[-1] and sum(widths[each] for each in (0, *groups[-1], column)) > room:
            groups.append([])
        groups[-1].append(column)
    parts = []
    for group in groups:
        kept = [0, *group]
        rows = [[row[each] for each in kept] for row in table.rows]
        parts.append(table._replace(headings=[table.headings[each] for each in kept], rows=rows))
    return parts
