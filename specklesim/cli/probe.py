"""The `probe` command, which solves for crossed dipoles over a surface."""

import re
from pathlib import Path
from typing import Any

import click

from specklesim.cli.console import PATH, print_table, working
from specklesim.errors import InputError

#: A whole turn in tenths of a degree.
_MAX_STEPS = 3600
#: Under this anisotropy an orientation means little. A rough surface whose lengths differ tenfold gives about −34.
_ISOTROPIC_DB = -45


def _angles(text: str) -> list[float]:
    from specklesim.base.input_checks import number

    parts = [number(each, what="--angles: each part") for each in re.split(r"[:,\s]+", text.strip())]
    if ":" not in text:
        return parts
    if len(parts) == 3 and parts[2] > 0:
        first, last, step = parts
        steps = (last - first) / step
        if 0 <= steps <= _MAX_STEPS:
            return [
                first + i * step for i in range(int(steps + 1e-9) + 1)
            ]  # the last is kept, however it rounds
    raise InputError(
        f"--angles: write FIRST:LAST:STEP, rising, in at most {_MAX_STEPS} steps; or a list such as 0,45,90"
    )


def _sweep(span: tuple[float, float, int], dipole: Any, reference: float | None, stage: Path) -> None:
    import numpy as np

    from specklesim.base.input_checks import integer
    from specklesim.scattering.dipole import dipole_sweep
    from specklesim.scattering.probe_files import write_sweep

    frequencies = np.linspace(*span[:2], integer(span[2], 1, 100_000, "the sweep's count"))
    result = dipole_sweep(frequencies, dipole.length, dipole.radius, gap=dipole.gap, reference=reference)
    write_sweep(result, stage)
    if result.resonance > 0:
        click.echo(
            f"The dipole alone resonates at {result.resonance / 1e6:.5g} MHz, with {dipole.port(None):.1f} Ω."
        )


def _print(result: Any) -> None:
    from specklesim.base.figures import decibels
    from specklesim.scattering.probe_files import PORTS

    rows = [
        [f"{angle:g}", *(f"{db[at]:.2f}" for at in PORTS.values())]
        for angle, db in zip(result.angles, decibels(result.power), strict=True)
    ]
    print_table(["angle", *(f"{port}, dB" for port in PORTS)], rows)
    click.echo(
        f"Ports of {result.reference:.1f} Ω; {result.unknowns:,} unknowns; {len(result.s)} surface(s)."
    )
    strength = decibels(result.anisotropy**2)
    if strength < _ISOTROPIC_DB:
        click.echo(f"The surface shows no orientation: its anisotropy is {strength:.0f} dB.")
    else:
        click.echo(
            f"Orientation: the grain lies at {result.orientation:z.1f}° or {result.orientation + 90:.1f}° from x, "
            f"counter-clockwise; anisotropy {strength:.1f} dB."
        )


@click.command("probe", short_help="Probe a conducting surface with two crossed dipoles.")
@click.argument("surfaces", type=PATH, nargs=-1, metavar="[SURFACE]...")
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="probe",
    metavar="DIR",
    show_default=True,
    help="The folder to write.",
)
@click.option(
    "--spacing",
    type=float,
    metavar="D",
    help="Between the surface's samples.  [default: the file's pixel size]",
)
@click.option("--frequency", default=4.343e9, metavar="HZ", help="In hertz.  [default: 4.343e9]")
@click.option("--height", default=0.0172, metavar="H", show_default=True, help="Of the dipoles above z = 0.")
@click.option(
    "--angles",
    default="0:90:5",
    metavar="LIST",
    show_default=True,
    help="Rotations of the surface in degrees: FIRST:LAST:STEP, or 0,45,90.",
)
@click.option("--length", default=0.027, metavar="L", show_default=True, help="Of each dipole.")
@click.option("--radius", type=float, metavar="R", help="Of each dipole.  [default: length / 40]")
@click.option("--gap", type=float, metavar="G", help="Of each feed.  [default: length / 18]")
@click.option(
    "--reference", type=float, metavar="OHMS", help="The ports' impedance.  [default: matched at resonance]"
)
@click.option(
    "--mesh-size", type=float, metavar="D", help="The side of a mesh cell.  [default: chosen for each axis]"
)
@click.option(
    "--sweep",
    type=(float, float, int),
    metavar="FIRST LAST COUNT",
    help="Sweep the frequency for the dipole alone.",
)
def command(
    surfaces: tuple[Path, ...],
    output: Path,
    spacing: float | None,
    frequency: float,
    height: float,
    angles: str,
    length: float,
    radius: float | None,
    gap: float | None,
    reference: float | None,
    mesh_size: float | None,
    sweep: tuple[float, float, int] | None,
) -> None:
    """Solve for S11, S22, S12 and S21 against the angle of SURFACE, a GeoTIFF or .npy of heights.

    Several surfaces are averaged as an ensemble. All lengths are in metres.
    """
    from specklesim.base.staging import Destination, has_mark, warn_if_named_like_a_file
    from specklesim.scattering.dipole import Dipole
    from specklesim.scattering.probe_files import PROBE_FILES, SWEEP_FILES, read_surfaces, write_probe
    from specklesim.scattering.probing import probe_surfaces

    if not surfaces and not sweep:
        raise InputError(
            "give a SURFACE, such as one from `specklesim surface`, or --sweep for the dipole alone"
        )
    dipole = Dipole.of(length, radius, gap)
    turns = _angles(angles)
    loaded = [each for path in surfaces for each in read_surfaces(path, spacing)]
    files = []
    if surfaces:
        files += [output / name for name in PROBE_FILES]
    if sweep:
        files += [output / name for name in SWEEP_FILES]
    warn_if_named_like_a_file(output, files[0].name)

    def unrecorded_files() -> list[Path]:
        return [path for path in files if has_mark(path.with_suffix(".png"))]

    destination = Destination(output, "probe", surfaces, unrecorded_files)
    destination.check(path.name for path in files)
    with destination.staged() as stage:
        if sweep:
            _sweep(sweep, dipole, reference, stage)
        if loaded:
            with working("Solving") as progress:
                result = probe_surfaces(
                    loaded, frequency, height, turns, dipole, reference, mesh_size, progress
                )
            title = f"{frequency / 1e6:g} MHz, {height:g} m up"
            write_probe(result, [each.name for each in loaded], title, stage)
            _print(result)
    click.echo(f"Wrote {', '.join(map(str, files))}")
