"""The `fit` command, which writes a twin's scene and prints how well it matches."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from specklesim.base.text import count_text, printable
from specklesim.cli.console import (
    PATH,
    band_option,
    force_option,
    nodata_option,
    print_table,
    product_options,
    quantity_option,
    scene_option,
    working,
)

if TYPE_CHECKING:
    from specklesim.fitting.fit_image import Fitted


def _in_words(value: object) -> str:
    if isinstance(value, tuple):
        return " × ".join(map(_in_words, value))
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


def _described(table: Iterable[tuple[str, object]] | None) -> str:
    """Describe a texture or a correlation by its values alone, leaving out those that a fit never sets."""
    if table is None:
        return "–"
    return " ".join(
        _in_words(value) for key, value in table if value and key not in ("method", "of", "periodic")
    )


def _print_fit(fitted: "Fitted") -> None:
    scene = fitted.scene
    response = scene.speckle.response
    kind = "white"
    if response:
        kind = f"correlated by {response.x.correlation(1):.2f} along x and {response.y.correlation(1):.2f} along y"
    click.echo(
        f"Speckle: looks {scene.speckle.looks:g}, {kind}. Bright points placed: {len(scene.targets):,}."
    )
    if scene.speckle.rounding:
        click.echo(f"Its {scene.speckle.rounding.of} values are rounded, as the image's are.")
    comparisons = {each.name: each for each in fitted.comparisons}
    rows = []
    for name, region in scene.regions.items():
        misses = ["too small", "", ""]
        if name in comparisons:
            twin = comparisons[name]
            misses = [f"{twin.mean_db:+.2f}", f"{twin.distance:.3f}", f"{twin.correlation:.3f}"]
        rows.append(
            [
                name,
                f"{10 * math.log10(fitted.twin_levels[name]):.1f}",
                _described(region.texture),
                _described(region.correlation),
                *misses,
            ]
        )
    print_table(
        ["region", "mean, dB", "texture", "correlation", "twin: mean, dB", "KS", "log correlation"], rows
    )


def _print_stack(fitted: "Fitted") -> None:
    speckle = fitted.scene.speckle
    names = speckle.polarizations or ("the image",)
    click.echo(f"That is for {printable(fitted.reference)}. Over {count_text(speckle.date_count, 'date')}:")
    rows = []
    for name, region in fitted.scene.regions.items():
        coherence = "–"
        if region.coherence:
            coherence = "{:g} to {:g}, in {:g} days".format(*region.coherence.decay)
        rows.append(
            [name, *(f"{10 * math.log10(each):.1f}" for each in fitted.channel_levels[name]), coherence]
        )
    if fitted.channel_looks:
        rows.append(["looks, between dates", *(f"{each:.1f}" for each in fitted.channel_looks), ""])
    print_table(["region", *(f"{name}, dB" for name in names), "coherence"], rows)


@click.command(
    "fit",
    short_help="Fit a scene that renders a statistical twin of an image.",
    context_settings={"allow_extra_args": True},
)
@click.argument("image", type=PATH, metavar="IMAGE...")
@scene_option
@click.option(
    "--labels", type=PATH, metavar="FILE", help="Labels over the same ground.  [default: segment the image]"
)
@click.option(
    "--looks", type=float, metavar="L", help="The image's looks.  [default: its product's, or else measured]"
)
@click.option(
    "--keep-structure",
    is_flag=True,
    help="Keep the ground as it lies, from a despeckled estimate of the image.",
)
@quantity_option
@band_option
@nodata_option
@product_options
@force_option
def command(
    image: Path,
    output: Path,
    labels: Path | None,
    looks: float | None,
    keep_structure: bool,
    quantity: str | None,
    band: str | None,
    nodata: float | None,
    window: tuple[int, int, int, int] | None,
    calibrate: str | None,
    denoise: bool,
    force: bool,
) -> None:
    """Fit the speckle of IMAGE, and each region's mean, texture and bright points.

    Several files, a folder, or bands that are named by polarization or date give a twin with those
    channels and dates. Beside the scene it draws the image and its twin side by side.
    """
    from specklesim.fitting.fit_image import fit_files
    from specklesim.images.stack import ReadOptions, opened

    with working("Fitting") as progress:
        options = ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise)
        images = [image, *map(Path, click.get_current_context().args)]
        fitted = fit_files(opened(images, options), window, output, labels, keep_structure, force, progress)
    _print_fit(fitted)
    if fitted.channel_levels:
        _print_stack(fitted)
    click.echo(f"Wrote {', '.join(map(str, fitted.files))}")
