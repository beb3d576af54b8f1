"""The `schema` command, which writes the JSON Schema of scene files."""

from pathlib import Path

import click

from specklesim.cli.console import PATH, force_option, refuse_existing


@click.command("schema", short_help="Write the scene file's JSON Schema, for an editor.")
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="scene.schema.json",
    metavar="FILE",
    show_default=True,
    help="The file to write.",
)
@force_option
def command(output: Path, force: bool) -> None:
    """Write the JSON Schema of scene files, with which an editor completes and explains their keys."""
    from specklesim.base.staging import Destination
    from specklesim.scene.json_schema import schema_text

    refuse_existing(output, force)
    with Destination(output.parent, named=output, force=force).staged() as stage:
        (stage / output.name).write_text(schema_text(), encoding="utf-8")
    click.echo(
        f"Wrote {output}. To use it, start a scene in the same folder with the line\n#:schema ./{output.name}"
    )
