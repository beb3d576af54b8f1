"""`specklesim fit`."""

from pathlib import Path
from typing import Any

import click

from specklesim.cli.console import (
    PATH,
    band_option,
    force_option,
    nodata_option,
    print_table,
    quantity_option,
    refuse_existing,
    scene_option,
    working,
)


def _described(table: Any) -> str:
    def text(value: Any) -> str:
        return (
            " × ".join(map(text, value))
            if isinstance(value, tuple)
            else f"{value:g}"
            if isinstance(value, float)
            else value
        )

    skipped = ("method", "of", "periodic")
    return " ".join(text(value) for key, value in table or () if value and key not in skipped) or "–"


@click.command("fit", short_help="Fit a scene that renders a statistical twin of an image.")
@click.argument("image", type=PATH)
@scene_option
@click.option(
    "--labels", type=PATH, metavar="FILE", help="Labels over the same ground.  [default: segment the image]"
)
@click.option("--looks", type=float, metavar="L", help="The image's looks.  [default: measured]")
@quantity_option
@band_option
@nodata_option
@force_option
def command(
    image: Path,
    output: Path,
    labels: Path | None,
    looks: float | None,
    quantity: str | None,
    band: str | None,
    nodata: float | None,
    force: bool,
) -> None:
    """Fit the speckle of IMAGE, and each region's mean, texture and bright points.

    Beside the scene it draws the image and its twin side by side.
    """
    from specklesim.scene.fitting.files import fit_files
    from specklesim.speckle.images import Reading
    from specklesim.staging import has_mark

    if not has_mark(output):  # an earlier fit is replaced; a scene of the user's is not
        refuse_existing(output, force)
    with working("Fitting") as progress:
        fitted = fit_files(image, output, labels, Reading.checked(looks, quantity, band, nodata), progress)
    scene, likenesses = fitted.scene, {each.name: each for each in fitted.likenesses}
    response = scene.speckle.response
    lags = (
        f"correlated by {response.x.correlation(1):.2f} along x and {response.y.correlation(1):.2f} along y"
        if response
        else "white"
    )
    click.echo(
        f"Speckle: looks {scene.speckle.looks:g}, {lags}. Bright points placed: {len(scene.targets):,}."
    )
    rows = []
    for name, region in scene.regions.items():
        each = likenesses.get(name)
        misses = (
            [f"{each.mean_db:+.2f}", f"{each.distance:.3f}", f"{each.correlation:.3f}"]
            if each
            else ["too small", "", ""]
        )
        rows.append(
            [
                name,
                f"{region.mean_db:.1f}",
                _described(region.texture),
                _described(region.correlation),
                *misses,
            ]
        )
    print_table(
        ["region", "mean, dB", "texture", "correlation", "twin: mean, dB", "KS", "log correlation"], rows
    )
    click.echo(f"Wrote {', '.join(map(str, fitted.files))}")
