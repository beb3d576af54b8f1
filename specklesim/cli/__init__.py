"""The `specklesim` command. Each subcommand imports what it needs when it runs, so help is quick."""

import atexit
import gc
from typing import Any

import click

from specklesim.cli import (
    benchmark,
    compile,
    dataset,
    despeckle,
    fit,
    info,
    new,
    probe,
    render,
    schema,
    score,
    surface,
    verify,
)
from specklesim.cli.console import reporting
from specklesim.version import __version__


class Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        # Importing Numba and Matplotlib makes a million lasting objects. Searching them for
        # garbage, as they come and again at exit, would take a third of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        with reporting():
            return super().invoke(context)

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="specklesim")
def main() -> None:
    """Simulate SAR images whose ground truth is known, and benchmark despeckling filters on them.

    Start with `specklesim new`, then `specklesim render scene.toml`.
    """


for module in (
    new,
    render,
    verify,
    info,
    fit,
    despeckle,
    benchmark,
    score,
    dataset,
    surface,
    probe,
    schema,
    compile,
):
    main.add_command(module.command)
