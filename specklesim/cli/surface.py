"""The `surface` command, which writes a rough surface or a sinusoidal sheet."""

from pathlib import Path

import click

from specklesim.cli.console import PATH, force_option, working
from specklesim.errors import InputError, choose

#: In samples. It is well past the least that a surface takes, and the default size holds eleven.
_DEFAULT_LENGTH = 18


@click.command("surface", short_help="Make a rough surface, or a sinusoidal sheet.")
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="surface.tif",
    metavar="FILE",
    show_default=True,
    help="A .tif or .npy file.",
)
@click.option(
    "--size",
    type=int,
    nargs=2,
    default=(200, 200),
    metavar="WIDTH HEIGHT",
    show_default=True,
    help="In samples.",
)
@click.option(
    "--spacing",
    default=1.0,
    metavar="D",
    show_default=True,
    help="Between samples; its unit is that of all lengths.",
)
@click.option(
    "--method", default="savgol", metavar="NAME", show_default=True, help="savgol, spectral or sinusoid."
)
@click.option(
    "--rms-height",
    type=float,
    metavar="H",
    help="The standard deviation of the heights.  [default: the spacing]",
)
@click.option("--length", type=float, metavar="L", help="The correlation length.  [default: 18 samples]")
@click.option("--length-y", type=float, metavar="L", help="The correlation length along y, if it differs.")
@click.option("--periodic", is_flag=True, help="Make opposite edges join (spectral only).")
@click.option("--seed", default=0, metavar="N", show_default=True, help="Picks the random surface.")
@click.option("--amplitude", type=float, metavar="A", help="The sinusoid's amplitude.")
@click.option("--period", type=float, metavar="P", help="The sinusoid's period.")
@click.option("--angle", type=float, metavar="DEGREES", help="Rotate the sinusoid counter-clockwise.")
@force_option
def command(
    output: Path,
    size: tuple[int, int],
    spacing: float,
    method: str,
    rms_height: float | None,
    length: float | None,
    length_y: float | None,
    periodic: bool,
    seed: int,
    amplitude: float | None,
    period: float | None,
    angle: float | None,
    force: bool,
) -> None:
    """Write a surface's heights, and beside them a 3-D picture as PNG.

    For `specklesim probe`, give all lengths in metres.
    """
    from specklesim.base.figures import is_own_figure
    from specklesim.base.staging import Destination, is_no_newer
    from specklesim.fields.surfaces import METHODS, rough_surface, sinusoidal_surface
    from specklesim.raster.formats.geotiff import draw_heights, own_tags, save_heights

    if output.suffix.lower() not in (".tif", ".tiff", ".npy"):
        raise InputError(f"{output}: the output must end in .tif or .npy")
    picture = output.with_suffix(".png")
    method = choose(method, (*METHODS, "sinusoid"), "method")

    def unrecorded_files() -> list[Path]:
        """List the earlier output that no record names.

        A .npy file has no room for a tag, but its picture was drawn after it.
        """
        figures = list(filter(is_own_figure, [picture]))
        is_drawn = output.suffix.lower() == ".npy" and figures and is_no_newer(output, picture)
        return [output, *figures] if is_drawn or "surface" in own_tags(output) else figures

    destination = Destination(output.parent, "surface", (), unrecorded_files, named=output, force=force)
    destination.check([output.name, picture.name])
    with working("Drawing"):
        if method == "sinusoid":
            if amplitude is None or period is None or periodic or {rms_height, length, length_y} != {None}:
                raise InputError(
                    "a sinusoid needs --amplitude and --period, and takes no rms height or length"
                )
            heights = sinusoidal_surface(size[::-1], amplitude, period, spacing=spacing, angle=angle or 0)
            title = f"sinusoid of amplitude {amplitude:g} and period {period:g}"
        else:
            if {amplitude, period, angle} != {None}:
                raise InputError(
                    "--amplitude, --period and --angle go with --method sinusoid; add it, or remove them"
                )
            x = _DEFAULT_LENGTH * spacing if length is None else length
            y = x if length_y is None else length_y
            rms = spacing if rms_height is None else rms_height
            heights = rough_surface(size[::-1], rms, (x, y), method, seed, spacing=spacing, periodic=periodic)
            title = f"{method} surface of rms height {rms:g} and lengths {x:g} × {y:g}, seed {seed}"
    with destination.staged() as stage:
        save_heights(stage / output.name, heights, spacing, {"surface": title})
        draw_heights(stage / picture.name, heights, spacing, title)
    click.echo(f"Wrote {output} and {picture}: {size[0]} × {size[1]} samples, {title}")
