"""`specklesim new`."""

import shlex
from pathlib import Path

import click

from specklesim.cli.console import PATH, band_option, force_option, refuse_existing, scene_option, working
from specklesim.errors import InputError


def _channels(polarizations: str | None) -> tuple[str, ...]:
    if polarizations is None:
        return ()
    from specklesim.scene.channel_tables import polarizations_setting

    try:
        return polarizations_setting(polarizations)
    except InputError as error:
        raise InputError(f"--polarizations: {error}") from None


@click.command("new", short_help="Write a scene to start from.")
@click.argument("labels", type=PATH, required=False)
@scene_option
@click.option(
    "--legend",
    metavar="NAME|CSV",
    help="worldcover, nlcd, or a CSV file of label and name.  [default: the image's own names]",
)
@click.option(
    "--polarizations", "--polarisations", metavar="LIST", help="Give each class a mean in these, as in VV,VH."
)
@click.option(
    "--example", metavar="NAME", help="Copy a ready scene: demo, flood, coast, subsidence or training."
)
@band_option
@force_option
def command(
    labels: Path | None,
    output: Path,
    legend: str | None,
    polarizations: str | None,
    example: str | None,
    band: str | None,
    force: bool,
) -> None:
    """Write a commented scene that is ready to render.

    With LABELS, any raster or array file, it has a region for each class in that image, and
    illustrative C-band values for those with known names. Without, it needs no other file.
    """
    from specklesim.base.staging import refuse_overwriting, staged
    from specklesim.scene.starter import example_files, ready_scenes, scene_for_labels

    refuse_existing(output, force)
    inputs: list[Path] = []
    copies = {}
    if labels is None:
        for flag, value in {"--legend": legend, "--polarizations": polarizations, "--band": band}.items():
            if value:
                raise InputError(f"{flag} is for a label image; give LABELS too")
        ready, *beside = example_files(example) if example else [ready_scenes() / "starter.toml"]
        text = ready.read_text(encoding="utf-8")
        copies = {output.with_name(path.name): path.read_bytes() for path in beside}
    elif example:
        raise InputError("an example has labels of its own; give either LABELS or --example")
    else:
        channels = _channels(polarizations)
        with working("Counting classes") as progress:
            text, inputs = scene_for_labels(labels, band, output, legend, channels, progress)
    refuse_overwriting([output], inputs)
    refuse_overwriting(copies, inputs, lambda path: path.is_file() and path.read_bytes() == copies[path])
    with staged(output.parent) as stage:
        (stage / output.name).write_text(text, encoding="utf-8")
        for path, contents in copies.items():
            (stage / path.name).write_bytes(contents)
    count = sum(line.startswith("[regions.") for line in text.splitlines())
    click.echo(f"Wrote {output} with {count} regions. Next: specklesim render {shlex.quote(str(output))}")
