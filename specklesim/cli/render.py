"""The `render` command, which writes a scene's image and its ground truth."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from specklesim.cli.console import (
    PATH,
    cluster_options,
    seed_option,
    speckle_seed_option,
    threads_option,
    window_option,
    working,
)

if TYPE_CHECKING:
    from specklesim.output.writing import WrittenRender
    from specklesim.rendering.renderer import Renderer

#: With a file for each date, the first and the last few are listed.
_MAX_LISTED = 16


def _print_summary(renderer: "Renderer", written: "WrittenRender", seconds: float) -> None:
    from specklesim.base.resources import readable_size

    scene = renderer.scene
    window = renderer.window
    click.echo(f"Rendered {window.width:,} × {window.height:,} pixels in {seconds:.1f} s")
    present = written.pixels.keys() - {renderer.regions.nodata}
    facts = [
        scene.output.quantity,
        f"looks {renderer.looks:g}",
        f"seed {scene.seed}",
        f"speckle seed {scene.speckle.seed}",
        f"{len(present)} of {len(scene.regions)} regions",
    ]
    if scene.speckle.date_count > 1:
        facts.insert(1, f"{scene.speckle.date_count} dates")
    if scene.speckle.polarizations:
        facts.insert(1, " ".join(scene.speckle.polarizations))
    if scene.terrain and scene.terrain.in_radar_geometry:
        facts.append(f"{scene.terrain.geometry} range")
    if renderer.sensor.denoises:
        facts.append("denoised")
    if scene.terrain and scene.terrain.is_geocoded:
        facts.append(scene.terrain.geometry)
    nodata = written.pixels[renderer.regions.nodata]
    if nodata:
        facts.append(f"{nodata / window.area:.1%} nodata")
    click.echo(f"  {', '.join(facts)}")
    files = written.files
    if len(files) > _MAX_LISTED:
        files = [*files[: _MAX_LISTED // 2], *files[-_MAX_LISTED // 2 :]]
    width = max(len(str(path)) for path in files)
    for path in files:
        if path.is_file():
            size = readable_size(path.stat().st_size)
        else:
            size = "folder"
        click.echo(f"  {path!s:<{width}}  {size:>9}")
    if len(files) < len(written.files):
        click.echo(f"  and {len(written.files) - len(files):,} more")


@click.command("render", short_help="Render a scene to GeoTIFFs, with its ground truth.")
@click.argument("scene", type=PATH)
@click.option(
    "-o", "--output", type=PATH, metavar="DIR", help="The folder to write.  [default: the scene's name]"
)
@seed_option
@speckle_seed_option
@window_option
@click.option(
    "--format",
    "kind",
    metavar="NAME",
    help="geotiff, cog, polsarpro, safe, vrt or zarr.  [default: the scene's; on a cluster, vrt]",
)
@click.option(
    "--chunk-size",
    default=2048,
    metavar="N",
    show_default=True,
    help="The side of a vrt tile or a zarr chunk.",
)
@threads_option
@cluster_options
def command(
    scene: Path,
    output: Path | None,
    seed: int | None,
    speckle_seed: int | None,
    window: tuple[int, int, int, int] | None,
    kind: str | None,
    chunk_size: int,
    threads: int | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Render SCENE to observed.tif, sigma.tif (the ground truth), labels.tif, preview.png and recipe.toml.

    An earlier render in the folder is replaced once the new one is whole. The formats vrt and
    zarr are written in chunks, and resume after an interruption.
    """
    started = time.perf_counter()
    from specklesim.base.compiler_process import compiling_on_a_second_core
    from specklesim.output.workers import Workers
    from specklesim.output.writing import in_format, write_files
    from specklesim.rendering.renderer import Renderer
    from specklesim.scene.loading import load_scene, resolved

    folder = output or Path(scene.stem)
    who = Workers(threads, workers, scheduler)
    with working("Rendering") as progress:
        chosen = in_format(resolved(load_scene(scene), window, seed, speckle_seed), kind, who)
        with compiling_on_a_second_core(threads), Renderer(chosen) as renderer:
            written = write_files(renderer, folder, who, chunk_size, progress)
    _print_summary(renderer, written, time.perf_counter() - started)
