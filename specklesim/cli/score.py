"""The `score` command, which measures an image that was filtered elsewhere."""

from collections import defaultdict
from pathlib import Path

import click

from specklesim.cli.console import (
    PATH,
    band_option,
    json_option,
    looks_option,
    nodata_option,
    print_json,
    print_table,
    product_options,
    quantity_option,
)

#: What a perfect filter scores, where that does not depend on the image.
_IDEALS = {"mean": 1.0, "bias": 0.0, "ratio_mean": 1.0, "texture_variance": 1.0, "texture_length": 1.0}


def _better(name: str, looks: float | None) -> str:
    """Return which values of a measure are better, in words."""
    from specklesim.evaluation.measures import CLOSEST, entry_of

    if entry_of(name).better != CLOSEST:
        return entry_of(name).better
    ideals = dict(_IDEALS)
    if looks:
        ideals["ratio_variance"] = 1 / looks
        ideals["ratio_enl"] = looks
    measure, _, _ = name.partition(":")
    if measure in ideals:
        return f"nearer {ideals[measure]:.4g}"
    if measure.startswith("ratio"):
        return "as pure speckle"
    return "as the truth"


@click.command("score", short_help="Measure an image that was filtered elsewhere.")
@click.argument("filtered", type=PATH)
@click.option("--observed", type=PATH, required=True, metavar="FILE", help="The image before filtering.")
@click.option(
    "--truth", type=PATH, metavar="FILE", help="A render's expected.tif, or its sigma.tif if it has none."
)
@click.option(
    "--labels", type=PATH, metavar="FILE", help="Labels, for the measures by region and at borders."
)
@looks_option
@quantity_option
@band_option
@nodata_option
@product_options
@json_option
def command(
    filtered: Path,
    observed: Path,
    truth: Path | None,
    labels: Path | None,
    looks: float | None,
    quantity: str | None,
    band: str | None,
    nodata: float | None,
    window: tuple[int, int, int, int] | None,
    calibrate: str | None,
    denoise: bool,
    as_json: bool,
) -> None:
    """Measure FILTERED. With no truth it gives the ratio-image measures and the ENL of flat areas, so it works on real data."""
    from specklesim.evaluation.scoring.score import score

    values = score(
        filtered,
        observed,
        truth,
        looks,
        labels=labels,
        quantity=quantity,
        band=band,
        nodata=nodata,
        window=window,
        calibrate=calibrate,
        denoise=denoise,
    )
    if as_json:
        print_json(values)
        return
    columns: dict[str, dict[str, float]] = defaultdict(dict)
    for key, value in values.items():
        name, _, label = key.partition("@")
        columns[label or "value"][name] = value
    if len(columns) > 1:  # the first polarization or date has its own column too
        del columns["value"]
    names = {
        name: None for each in columns.values() for name in each if name not in ("looks", "observed_enl")
    }
    rows = []
    for name in names:
        cells = [f"{each[name]:.4g}" if name in each else "–" for each in columns.values()]
        rows.append([name, *cells, _better(name, values.get("looks"))])
    print_table(["measure", *columns, "better"], rows)
    before = [f"{each['observed_enl']:.3g}" for each in columns.values() if "observed_enl" in each]
    if before:
        click.echo(f"Before filtering, the flat areas that were found have an ENL of {', '.join(before)}.")
    elif truth is None:
        click.echo("No flat area was found, so there is no ENL.")
