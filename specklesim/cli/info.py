"""The `info` command, which shows how an image is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from specklesim.base.text import listed_names, printable
from specklesim.cli.console import (
    PATH,
    json_option,
    looks_option,
    nodata_option,
    print_json,
    product_options,
    quantity_option,
)

if TYPE_CHECKING:
    from specklesim.images.stack import ImageStack

#: So many bands, and so many of those left out, are printed. The JSON has them all.
_MAX_LINES = 20


def _reasons(image: "ImageStack") -> dict[str, str]:
    """Say where the quantity, the looks, the dates and the grid come from."""
    first = image.first
    options = image.options

    def source(given: object, tag: str) -> str:
        if given:
            return f"as --{tag} says"
        return f'from its tag "{tag}"' if tag in first.tags else f"as in every such {first.product}"

    reasons = {"quantity": source(options.quantity == image.quantity, "quantity")}
    if image.quantity in ("complex", "covariance"):
        reasons["quantity"] = (
            "from the type or the names of its bands, or from two that vary evenly about zero"
        )
    elif image.is_assumed:
        reasons["quantity"] = "assumed, as nothing says; if not, pass --quantity"
    elif first.is_calibrated:
        steps = ["its thermal noise removed"] * options.denoise + [
            f"calibrated to {options.calibrate}"
        ] * bool(options.calibrate)
        reasons["quantity"] += f"; read with {' and '.join(steps)}"
    reasons["looks"] = source(options.looks, "looks")
    if image.looks is None:
        reasons["looks"] = "nothing says; despeckle assumes 1 unless you pass --looks, and fit measures them"
    elif first.is_complex and not options.looks:
        reasons["looks"] = "as complex data has"
    if image.dates:
        reasons["dates"] = "from names, or from a time axis"
    elif "date" in image.dims:
        reasons["dates"] = f"its {image.shape[0]} images are taken as dates, though not every name gives one"
    moved = sum(band.is_aligned for band in image.bands)
    if moved:
        grid = next(band for band in image.bands if not band.is_aligned)
        reasons["size"] = f"that of {grid.path}, to which {moved} more are aligned by nearest neighbour"
    return reasons


def _facts(image: "ImageStack") -> dict[str, Any]:
    bands = [
        {
            "name": band.title,
            "date": band.date,
            "polarization": band.polarization,
            "is_aligned": band.is_aligned,
        }
        for band in image.bands
    ]
    return {
        "product": image.first.product or None,
        "width": image.shape[-1],
        "height": image.shape[-2],
        "dims": image.dims,
        "shape": image.shape,
        "dates": image.dates,
        "polarizations": image.polarizations,
        "quantity": image.quantity,
        "looks": image.looks,
        "crs": image.crs.to_string() if image.crs else None,
        "transform": image.transform and image.transform[:6],
        "gcps": len(image.gcps),
        "bands": bands,
        "left_out": image.left_out,
        "why": _reasons(image),
    }


def _print_list(title: str, lines: list[str]) -> None:
    more = [f"and {len(lines) - _MAX_LINES:,} more, which --json lists"] * (len(lines) > _MAX_LINES)
    if lines:
        click.echo("\n  ".join(map(printable, [title, *lines[:_MAX_LINES], *more])))


def _print(image: "ImageStack") -> None:
    reasons = _reasons(image)
    facts = {
        "product": image.first.product or "no kind that is known by name",
        "size": f"{image.shape[-1]:,} × {image.shape[-2]:,} pixels",
        "dates": listed_names(list(map(str, image.dates))) or "unknown",
        "polarizations": ", ".join(image.polarizations) or "unknown",
        "quantity": image.quantity + f", as {image.first.matrix}" * bool(image.first.matrix),
        "looks": f"{image.looks:g}" if image.looks else "unknown",
        "georeferencing": image.first.georef.text,
    }
    for name, text in facts.items():
        reason = f"  ({reasons[name]})" if name in reasons else ""
        click.echo(printable(f"{name.capitalize():<15} {text}{reason}"))
    _print_list(
        "Read:", [": ".join(filter(None, [image.label_of(band), band.title])) for band in image.bands]
    )
    _print_list("Left out:", list(image.left_out))


@click.command("info", short_help="Show how an image or a product is read.")
@click.argument("images", type=PATH, nargs=-1, required=True, metavar="IMAGE...")
@click.option(
    "--band", "bands", multiple=True, metavar="N|NAME", help="A band or variable to read; repeat for more."
)
@looks_option
@quantity_option
@nodata_option
@product_options
@json_option
def command(
    images: tuple[Path, ...],
    bands: tuple[str, ...],
    looks: float | None,
    quantity: str | None,
    nodata: float | None,
    window: tuple[int, int, int, int] | None,
    calibrate: str | None,
    denoise: bool,
    as_json: bool,
) -> None:
    """Show what every command understands of IMAGE and why, and what it leaves out.

    IMAGE is a file, a product as it was delivered, a folder or a quoted pattern. Several are one stack.
    """
    from specklesim.images.stack import ReadOptions, opened

    with opened(images, ReadOptions.checked(bands, quantity, looks, nodata, calibrate, denoise)) as whole:
        image = whole.cropped(window)
        image.warn_if_unreadable()
        image.warn_if_not_intensity(image.looks)
    if as_json:
        print_json(_facts(image))
    else:
        _print(image)
