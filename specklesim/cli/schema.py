"""`specklesim schema`."""

from pathlib import Path

import click

from specklesim.cli.console import PATH, force_option, refuse_existing

SCHEMA = Path(__file__).parents[1] / "scene" / "scene.schema.json"


@click.command("schema", short_help="Write the scene file's JSON Schema, for an editor.")
@click.option(
    "-o",
    "--output",
    type=PATH,
    default=SCHEMA.name,
    metavar="FILE",
    show_default=True,
    help="The file to write.",
)
@force_option
def command(output: Path, force: bool) -> None:
    """Write the JSON Schema of scene files, with which an editor completes and explains their keys."""
    from specklesim.base.staging import Destination

    refuse_existing(output, force)
    with Destination(output.parent, named=output, force=force).staged() as stage:
        (stage / output.name).write_bytes(SCHEMA.read_bytes())
    click.echo(
        f"Wrote {output}. To use it, start a scene in the same folder with the line\n#:schema ./{output.name}"
    )
