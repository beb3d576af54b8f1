"""`specklesim despeckle`."""

from pathlib import Path
from typing import Any

import click

from specklesim.cli.console import PATH, looks_option, nodata_option, quantity_option, threads_option, working
from specklesim.filters.registry import FILTERS, OPTIONS


def _listing() -> str:
    lines = ["\b", "Filters, and their options' defaults:"]  # the first tells Click not to wrap them
    for name, entry in FILTERS.items():
        defaults = ", ".join(f"{key} {value:g}" for key, value in entry.defaults.items())
        lines.append(f"  {name:<13} {entry.summary} ({defaults or 'no options'})")
    return "\n".join(lines)


def _filter_options(function: Any) -> Any:
    for key, option in reversed(OPTIONS.items()):
        kind, metavar = (float, "X") if option.kind == "real" else (int, "N")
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
def command(
    source: Path,
    output: Path,
    name: str,
    looks: float | None,
    quantity: str | None,
    bands: tuple[str, ...],
    nodata: float | None,
    threads: int | None,
    **options: Any,
) -> None:
    """Filter the bands of INPUT, and write the GeoTIFF OUTPUT in the same quantity and place.

    Complex input gives intensity.
    """
    from specklesim.filters.despeckle_file import despeckle_file
    from specklesim.filters.running import FilterSetup
    from specklesim.speckle.images import Reading

    reading = Reading.checked(looks, quantity, None, nodata)
    with working("Filtering") as progress:
        summary = despeckle_file(
            source, output, FilterSetup.of(name, options), reading, bands, threads, progress
        )
    click.echo(f"Wrote {output}: {summary}")
