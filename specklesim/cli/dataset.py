"""The `dataset` command, which writes a training set."""

from pathlib import Path

import click

from specklesim.cli.console import PATH, cluster_options, seed_option, threads_option, working


@click.command("dataset", short_help="Write a training set of speckled patches and their truth.")
@click.argument("scene", type=PATH)
@click.option(
    "-o", "--output", type=PATH, metavar="DIR", help="The folder to write.  [default: SCENE-dataset]"
)
@click.option(
    "--count",
    default=1000,
    metavar="N",
    show_default=True,
    help="Samples in all; of each ten, one is for validation and one for testing.",
)
@click.option("--size", default=256, metavar="N", show_default=True, help="The side of a patch in pixels.")
@click.option(
    "--format",
    "kind",
    default="geotiff",
    metavar="NAME",
    show_default=True,
    help="geotiff or zarr; or for detectors, coco or yolo.",
)
@click.option(
    "--stretch",
    type=(float, float),
    metavar="BLACK WHITE",
    help="The dB of black and white in the pictures of coco and yolo.  [default: -35 10]",
)
@click.option("--second-draw", is_flag=True, help="Also write other speckle over the same truth.")
@seed_option
@threads_option
@cluster_options
def command(
    scene: Path,
    output: Path | None,
    count: int,
    size: int,
    kind: str,
    stretch: tuple[float, float] | None,
    second_draw: bool,
    seed: int | None,
    threads: int | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Write samples of SCENE, with manifest.csv and contact-sheet.png.

    Run it again to resume after an interruption, or with a larger count to add samples.
    """
    from specklesim.datasets.dataset_folder import write_dataset
    from specklesim.datasets.sampler import Sampler
    from specklesim.output.workers import Workers
    from specklesim.scene.loading import load_scene

    folder = output or Path(f"{scene.stem}-dataset")
    with working("Writing samples") as progress:
        sampler = Sampler(load_scene(scene), size, seed, second_draw)
        with Workers(threads, workers, scheduler).pool() as run:
            write_dataset(sampler, count, folder, kind, run, progress, stretch)
    click.echo(
        f"Wrote {count:,} samples of {size} × {size} pixels to {folder}, with manifest.csv and contact-sheet.png"
    )
