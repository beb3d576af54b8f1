"""The `despeckle` command, which filters an image into a file."""

from pathlib import Path
from typing import Any

import click

from specklesim.cli.console import (
    PATH,
    force_option,
    looks_option,
    nodata_option,
    product_options,
    quantity_option,
    threads_option,
    working,
)
from specklesim.filters.registry import FILTERS, OPTIONS, STACK_FILTERS, any_setup, option_text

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
    help="A band or variable to filter; repeat for more.  [default: all backscatter]",
)
@nodata_option
@product_options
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
    window: tuple[int, int, int, int] | None,
    calibrate: str | None,
    denoise: bool,
    threads: int | None,
    force: bool,
    **options: Any,
) -> None:
    """Filter the bands of INPUT, and write the GeoTIFF OUTPUT with the same quantity and georeferencing.

    INPUT is a file, a product as it was delivered, a folder or a quoted pattern; for several files OUTPUT may be a
    folder. Complex input gives intensity. A C2, C3 or T3 folder takes boxcar or refined-lee, and gives such a folder.
    """
    from specklesim.filters.despeckle_file import despeckle_file
    from specklesim.images.stack import ReadOptions, opened

    read_options = ReadOptions.checked(bands, quantity, looks, nodata, calibrate, denoise)
    with working("Filtering") as progress:
        setup = any_setup(name, options)
        with opened(source, read_options) as image:
            summary = despeckle_file(image, output, setup, image.box_of(window), threads, force, progress)
    click.echo(f"Wrote {output}: {summary}")
