"""`specklesim score`."""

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
    quantity_option,
)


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
    as_json: bool,
) -> None:
    """Measure FILTERED. With no truth it gives the ratio-image measures, so it works on real data."""
    from specklesim.evaluation.measures import AS_TRUTH, entry_of
    from specklesim.evaluation.scoring import score

    values = score(
        filtered, observed, truth, looks, labels=labels, quantity=quantity, band=band, nodata=nodata
    )
    if as_json:
        print_json(values)
        return
    known = values.pop("looks", None)
    ideals: dict[str, float] = {
        "mean": 1,
        "bias": 0,
        "ratio_mean": 1,
        "texture_variance": 1,
        "texture_length": 1,
    }
    ideals |= {"ratio_variance": 1 / known, "ratio_enl": known} if known else {}
    rows = []
    for name, value in values.items():
        ideal, better = ideals.get(name.partition(":")[0]), entry_of(name).better
        other = "as pure speckle" if name.startswith("ratio") else "as the truth"
        rows.append(
            [
                name,
                f"{value:.4g}",
                better if better != AS_TRUTH else other if ideal is None else f"nearer {ideal:.4g}",
            ]
        )
    print_table(["measure", "value", "better"], rows)
