"""`specklesim render`."""

import time
from pathlib import Path

import click

from specklesim.cli.console import PATH, cluster_options, seed_option, threads_option, window_option, working


@click.command("render", short_help="Render a scene to GeoTIFFs, with its ground truth.")
@click.argument("scene", type=PATH)
@click.option(
    "-o", "--output", type=PATH, metavar="DIR", help="The folder to write.  [default: the scene's name]"
)
@seed_option
@click.option("--speckle-seed", type=int, metavar="N", help="Draw other speckle over the same ground truth.")
@window_option
@click.option(
    "--format",
    "kind",
    metavar="NAME",
    help="geotiff, cog, vrt or zarr.  [default: the scene's; on a cluster, vrt]",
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
    from specklesim.errors import choose
    from specklesim.resources import readable_size
    from specklesim.scene.loading import load_scene
    from specklesim.scene.rendering import Renderer, settled
    from specklesim.scene.tables import FORMATS
    from specklesim.scene.writing import write_files

    with working("Rendering") as progress:
        made, folder = settled(load_scene(scene), window, seed, speckle_seed), output or Path(scene.stem)
        on_cluster = workers is not None or scheduler is not None
        kind = choose(kind or made.output.format, FORMATS, "format")
        kind = "vrt" if on_cluster and kind == "geotiff" else kind
        made = made.model_copy(update={"output": made.output.model_copy(update={"format": kind})})
        with Renderer(made) as renderer:
            if on_cluster or kind in ("vrt", "zarr"):
                from specklesim.datasets.chunked import write_chunks
                from specklesim.datasets.workers import pool

                with pool(threads, workers, scheduler) as run:
                    written = write_chunks(renderer, folder, run, chunk_size, progress)
            else:
                written = write_files(renderer, folder, threads, progress)
    box = renderer.window
    void = written.pixels.pop(renderer.regions.nodata, 0)
    click.echo(f"Rendered {box.width:,} × {box.height:,} pixels in {time.perf_counter() - started:.1f} s")
    click.echo(
        f"  {made.output.quantity}, looks {made.speckle.looks:g}, seed {made.seed}, speckle seed {made.speckle.seed}, "
        f"{len(written.pixels)} of {len(made.regions)} regions"
        + (f", {void / box.area:.1%} nodata" if void else "")
    )
    width = max(len(str(path)) for path in written.files)
    for path in written.files:
        click.echo(
            f"  {path!s:<{width}}  {readable_size(path.stat().st_size) if path.is_file() else 'folder':>9}"
        )
