"""The `benchmark` command, which ranks filters and prints their tables."""

import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from specklesim.base.text import printable
from specklesim.cli.console import (
    PATH,
    band_option,
    nodata_option,
    print_table,
    product_options,
    quantity_option,
    table_width,
    working,
)
from specklesim.errors import InputError, warn

if TYPE_CHECKING:
    from specklesim.evaluation.ranking.results import Results
    from specklesim.evaluation.report.tables import Cell, ResultTable

#: Up to so many scenes get a table each, after the leaderboard.
_FEW_SCENES = 3
#: The space between the columns of a table that is short of room.
_COLUMN_GAP = 1


def _text(cell: "Cell") -> str:
    text = f"*{cell.text}" if cell.best else cell.text
    if cell.margin:
        return f"{text} ± {cell.margin}"
    return text


def _print_table(table: "ResultTable") -> None:
    from specklesim.evaluation.report.tables import in_parts

    widths = [len(heading.text) for heading in table.headings]
    for row in table.rows:
        widths = [max(width, len(_text(cell))) for width, cell in zip(widths, row, strict=True)]
    for part in in_parts(table, [width + _COLUMN_GAP for width in widths], table_width() + _COLUMN_GAP):
        rows = [list(map(_text, row)) for row in part.rows]
        print_table([heading.text for heading in part.headings], rows, part.title)
        click.echo()


def _print(results: "Results") -> None:
    from specklesim.evaluation.report import tables

    if results.leaderboard:
        table = tables.leaderboard_table(results)
        _print_table(table)
        click.echo(textwrap.fill(f"{table.note} {tables.marks_note(results, '*')}", min(table_width(), 100)))
    for line in tables.remarks(results):
        click.echo(printable(line))
    click.echo()
    papers = tables.paper_tables(results, "psnr")
    for table in papers:
        _print_table(table)
    if len(results.summary) <= _FEW_SCENES and not papers and not results.is_real:
        for scene in results.summary:
            _print_table(tables.scene_table(results, scene, tables.headline_measures(results, scene)))


def _print_command(results: "Results") -> None:
    winner = results.leaderboard[0].filter
    if "filter" in results.settings["filters"].get(winner, {}):
        click.echo("To filter the image with the winner:")
    else:
        click.echo(
            f"The winner is {printable(winner)}. To filter the image with the best that despeckle can run:"
        )
    click.echo(results.command)


def _templates(commands: tuple[str, ...]) -> dict[str, str]:
    templates = {}
    for each in commands:
        # The name ends at the first equals sign that is not in maths, between dollars.
        name, template = re.findall(r"(?s)((?:\$[^$]*\$|[^=])*+)=?(.*)", each)[0]
        templates[name] = template
    if len(templates) < len(commands):
        raise InputError("two commands have the same name; give each its own, as NAME=TEMPLATE")
    return templates


def _listed_looks(text: str | None) -> list[float] | None:
    from specklesim.speckle.quantities import check_looks

    if text is None:
        return None
    return [check_looks(each) for each in text.replace(",", " ").split() or [text]]


@click.command("benchmark", short_help="Compare despeckling filters, with error bars and pictures.")
@click.argument("scenes", nargs=-1, metavar="[SCENE]...")
@click.option(
    "--real", is_flag=True, help="Rank on real images with no truth: a complex one, or a stack of dates."
)
@click.option(
    "--filter",
    "filters",
    multiple=True,
    metavar="SPEC",
    help="lee, a sweep such as lee:size=3,5,7, package.module:function, file.py:function or model.onnx. "
    "NAME= before it names its row. Repeat for more.",
)
@click.option(
    "--command",
    "commands",
    multiple=True,
    metavar="NAME=TEMPLATE",
    help="A program that reads {input}, {complex}, {stack} or {covariance} and writes {output}; {looks} is filled in too. "
    "No shell is used.",
)
@click.option("--runs", default=5, metavar="N", show_default=True, help="Draws of each scene.")
@click.option(
    "--looks",
    metavar="L,...",
    help="Run each picture or scene at these looks, as in 1,4. With --real, a stack's own, which are otherwise measured.",
)
@quantity_option
@band_option
@nodata_option
@product_options
@click.option(
    "--time-limit",
    default=120.0,
    metavar="S",
    show_default=True,
    help="Seconds that a function or program gets for an image.",
)
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="benchmark",
    metavar="DIR",
    show_default=True,
    help="The folder to write.",
)
def command(
    scenes: tuple[str, ...],
    real: bool,
    filters: tuple[str, ...],
    commands: tuple[str, ...],
    runs: int,
    looks: str | None,
    quantity: str | None,
    band: str | None,
    nodata: float | None,
    window: tuple[int, int, int, int] | None,
    calibrate: str | None,
    denoise: bool,
    time_limit: float,
    output: Path,
) -> None:
    """Rank filters on the same draws of scenes, and write tables and report.html.

    A SCENE is a file, a name from the built-in suite, or clean pictures or a folder of them; with
    none, the whole suite runs. The names multi-date and polarimetric are suites of their own.
    With --real it is a radar image, and --quantity, --band, --nodata, --window,
    --calibrate and --denoise say how to read it. Unless a built-in filter is named, all of them are added. Run it
    again to resume after an interruption.
    """
    from specklesim.evaluation.benchmark.runner import BenchmarkRun
    from specklesim.evaluation.real.benchmark import run_real_benchmark
    from specklesim.evaluation.simulated.benchmark import run_benchmark
    from specklesim.images.stack import ReadOptions

    listed = _listed_looks(looks)
    of_images = {
        "quantity": quantity,
        "band": band,
        "nodata": nodata,
        "window": window,
        "calibrate": calibrate,
    }
    for flag, value in (of_images | {"denoise": denoise or None}).items():
        if value is not None and not real:
            raise InputError(f"--{flag} says how to read a real image; add --real, or leave it out")
    if real and listed and len(listed) > 1:
        raise InputError(
            f"--looks {looks}: a real image has one number of looks; give that, with a decimal point"
        )
    if (
        real
        and click.get_current_context().get_parameter_source("runs") != click.core.ParameterSource.DEFAULT
    ):
        warn("with --real, intervals come from blocks of the image, so --runs is ignored")
    with working("Benchmarking") as progress:
        contest = BenchmarkRun(filters, _templates(commands), output, time_limit)
        if real:
            options = ReadOptions.checked(
                band, quantity, listed[0] if listed else None, nodata, calibrate, denoise
            )
            results = run_real_benchmark(scenes, options, window, contest, progress)
        else:
            results = run_benchmark(scenes, listed, runs, contest, progress)
    _print(results)
    click.echo(f"Wrote {output / 'report.html'}, and beside it results.csv, results.json and results.tex")
    if results.command:
        _print_command(results)
