"""`specklesim despeckle`."""

from pathlib import Path
from typing import Any

import click

from specklesim.cli.console import (
    PATH,
    force_option,
    looks_option,
    nodata_option,
    quantity_option,
    threads_option,
    working,
)
from specklesim.filters.registry import FILTERS, OPTIONS, STACK_FILTERS, option_text

_OPTION_TYPES: dict[str, tuple[type, str]] = {"real": (float, "X"), "name": (str, "NAME")}


def _listing() -> str:
    lines = ["\b", "Filters, and their options' defaults:"]  # the first tells Click not to wrap them
    for name in (*FILTERS, *STACK_FILTERS):
        entry = FILTERS.get(name) or STACK_FILTERS[name]
        defaults = ", ".join(f"{key} {option_text(value)}" for key, value in entry.defaults.items())
        lines.append(f"  {name:<13} {entry.summary} ({defaults or 'no options'})")
    return "\n".join(lines)


def _filter_options(function: Any) -> Any:
    for key, option in reversed(OPTIONS.items()):
        kind, metavar = _OPTION_TYPES.get(option.kind, (int, "N"))
        function = click.option(f"--{key}", type=kind, metavar=metavar, help=option.help)(function)
    return function


@click.command("despeckle", short_help="Filter the speckle out of an image.", epilog=_listing())
@click.argument("source", type=PATH, metavar="INPUT")
@click.argument("output", type=PATH)
@click.option(
    "--filter", "name", required=True, metavar="NAME", help="One of the filters below, or an .onnx network."
)
@looks_option
@quantity_option
@click.option(
    "--band",
    "bands",
    multiple=True,
    metavar="N|NAME",
    help="A band or variable to filter; repeat for more.  [default: all]",
)
@nodata_option
@_filter_options
@threads_option
@force_option
def command(
    source: Path,
    output: Path,
    name: str,
    looks: float | None,
    quantity: str | None,
    bands: tuple[str, ...],
    nodata: float | None,
    threads: int | None,
    force: bool,
    **options: Any,
) -> None:
    """Filter the bands of INPUT, and write the GeoTIFF OUTPUT in the same quantity and place.

    Complex input gives intensity. A stack is a file with a band for each date, or a folder or a quoted
    pattern of files, for which OUTPUT may be a folder. A C2, C3 or T3 folder takes boxcar or refined-lee,
    and gives such a folder.
    """
    from specklesim.filters.despeckle_file import despeckle_file
    from specklesim.filters.multitemporal import any_setup
    from specklesim.raster.matrix_files import holds_matrices
    from specklesim.speckle.images import Reading

    reading = Reading.checked(looks, quantity, None, nodata)
    with working("Filtering") as progress:
        setup = any_setup(name, options)
        if not bands and holds_matrices(source):
            from specklesim.filters.despeckle_matrices import despeckle_matrices

            summary = despeckle_matrices(source, output, setup, reading, threads, force, progress)
        else:
            summary = despeckle_file(source, output, setup, reading, bands, threads, force, progress)
    click.echo(f"Wrote {output}: {summary}")
