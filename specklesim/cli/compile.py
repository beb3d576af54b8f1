"""The `compile` command, which compiles every kernel ahead of its first use."""

import time

import click

from specklesim.cli.console import working
from specklesim.errors import InputError


@click.command("compile", short_help="Compile every kernel now, so that no later run waits for that.")
@click.option("--assist", type=click.Choice(["common", "all"]), hidden=True)
def command(assist: str | None) -> None:
    """Compile every kernel for this processor, so that no later run waits for that.

    Run it once after installing or upgrading. Kernels are kept in the folder that NUMBA_CACHE_DIR names, or else
    beside the package, or else in your own cache folder.
    """
    from specklesim.base.compiler_process import compiling_on_a_second_core
    from specklesim.base.kernel_cache import cache_folder
    from specklesim.cli.rehearsals import COMMON, all_rehearsals, rehearse
    from specklesim.fields.noise import fill_noise

    if assist:  # another process has started this one, and works from the other end
        rehearse(COMMON if assist == "common" else all_rehearsals())
        return
    if cache_folder(fill_noise) is None:
        raise InputError("no folder can be written to keep the kernels in; name one in NUMBA_CACHE_DIR")
    started = time.perf_counter()
    with working("Compiling") as progress, compiling_on_a_second_core(None, "all"):
        rehearse(all_rehearsals()[::-1], progress)
    click.echo(f"All kernels are ready, after {time.perf_counter() - started:.0f} s.")
