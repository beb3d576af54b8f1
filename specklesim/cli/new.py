"""The `new` command, which writes a scene to start from."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from specklesim.base.text import count_text
from specklesim.cli.console import PATH, band_option, force_option, refuse_existing, scene_option, working
from specklesim.errors import InputError, warn

if TYPE_CHECKING:
    from specklesim.scene.found_labels import FoundLabels
    from specklesim.scene.starter import Viewing


def _channels(polarizations: str | None) -> tuple[str, ...]:
    if polarizations is None:
        return ()
    from specklesim.scene.channel_tables import polarizations_setting

    try:
        return polarizations_setting(polarizations)
    except InputError as error:
        raise InputError(f"--polarizations: {error}") from None


def _refuse(options: Mapping[str, object], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def _found(
    labels: Path | None, band: str | None, legend: str | None, of_vectors: dict[str, str | None], output: Path
) -> "FoundLabels":
    from specklesim.scene.found_labels import classes_in_image, classes_in_vectors, grid_under_dem
    from specklesim.vector.features import is_vector

    if labels is None:
        unused = {"legend": legend, "band": band, "field": of_vectors["field"], "layer": of_vectors["layer"]}
        _refuse(unused, "is for labels; give LABELS too")
        return grid_under_dem(of_vectors["pixel_size"], of_vectors["crs"])
    with working("Counting classes") as progress:
        if labels.exists() and is_vector(labels, of_vectors["field"] is not None):
            _refuse({"band": band}, f"is for a label image, and {labels} holds vectors; use --field")
            return classes_in_vectors(labels, of_vectors, output, legend, progress)
        if labels.exists():
            _refuse(of_vectors, f"is for vectors, and {labels} is not named as a vector file; leave it out")
        return classes_in_image(labels, band, output, legend, progress)


def _as_the_grid_allows(seen: "Viewing", text: str, output: Path) -> "Viewing":
    """Leave out an orbit or geocoding that the grid of this scene cannot have. A real product's orbit is never left out."""
    from specklesim.ground.grid import Grid
    from specklesim.ground.terrain.scene_terrain import plan_geometry, resampling_fault
    from specklesim.scene.loading import scene_from_text, with_keys

    try:
        scene = scene_from_text(text, output)
        grid = Grid(scene)
        if grid.file:
            grid.file.close()
        if resampling_fault(scene, grid):
            seen = seen._replace(is_geocoded=False)
            scene = with_keys(scene, "terrain", geometry="map")
        geometry = plan_geometry(scene, grid)
    except InputError:
        if seen.like:
            raise
        return seen._replace(has_orbit=False)
    for warning in geometry.warnings():
        warn(f"{output}: {warning}")
    return seen


@click.command("new", short_help="Write a scene to start from.")
@click.argument("labels", type=PATH, required=False)
@scene_option
@click.option(
    "--legend",
    metavar="NAME|CSV",
    help="worldcover, nlcd, or a CSV file of label and name.  [default: the image's own names]",
)
@click.option("--field", metavar="NAME", help="The field of a vector file that holds the classes.")
@click.option("--layer", metavar="NAME", help="Its layer, where it has several.")
@click.option(
    "--pixel-size", metavar="METRES", help="For vectors, or a DEM alone.  [default: 10; a DEM's own]"
)
@click.option(
    "--crs", metavar="CRS", help="For the same.  [default: the file's if projected, or else its UTM zone]"
)
@click.option(
    "--dem", type=PATH, metavar="FILE", help="Add this terrain, as Sentinel-1 sees it in VV and VH."
)
@click.option(
    "--like",
    type=PATH,
    metavar="PRODUCT",
    help="Take the orbit, date, polarizations and noise of this Sentinel-1 product.",
)
@click.option(
    "--polarizations", "--polarisations", metavar="LIST", help="Give each class a mean in these, as in VV,VH."
)
@click.option(
    "--example",
    metavar="NAME",
    help="Copy a ready scene: demo, estuary, flood, coast, subsidence, earthquake, volcano, training, landscape or ships.",
)
@band_option
@force_option
def command(
    labels: Path | None,
    output: Path,
    legend: str | None,
    field: str | None,
    layer: str | None,
    pixel_size: str | None,
    crs: str | None,
    dem: Path | None,
    like: Path | None,
    polarizations: str | None,
    example: str | None,
    band: str | None,
    force: bool,
) -> None:
    """Write a commented scene that is ready to render.

    With LABELS, which is any raster, array or vector file, it has a region for each class
    there, and measured or illustrative C-band values for those with known names. Without, it needs no other file.
    """
    from specklesim.base.input_checks import existing_file
    from specklesim.base.staging import Destination
    from specklesim.images.annotation import annotation_files, read_annotation
    from specklesim.raster.maps.elevation import require_heights
    from specklesim.raster.reading.reader import Raster
    from specklesim.scene.starter import (
        ENDLESS_EXAMPLES,
        Viewing,
        example_files,
        ready_scenes,
        starter_text,
    )

    refuse_existing(output, force)
    of_vectors = {"field": field, "layer": layer, "pixel_size": pixel_size, "crs": crs}
    inputs: list[Path] = []
    copies: dict[Path, bytes] = {}
    found = None
    if labels is None and dem is None:
        _refuse({"like": like}, "needs an area to look at; give LABELS or --dem too")
        _refuse(
            {"legend": legend, "polarizations": polarizations, "band": band},
            "is for a label image; give LABELS too",
        )
        _refuse(of_vectors, "is for a vector file; give LABELS too")
        ready, *beside = example_files(example) if example else [ready_scenes() / "starter.toml"]
        text = ready.read_text(encoding="utf-8")
        copies = {output.with_name(path.name): path.read_bytes() for path in beside}
    elif example:
        raise InputError("an example has labels of its own; give either LABELS and --dem, or --example")
    else:
        channels = _channels(polarizations)
        if dem:
            with Raster(
                dem, advice="write a scene without --dem, and give [terrain] its dem and band"
            ) as heights:
                require_heights(heights)
                inputs += heights.files
        seen = Viewing(dem, read_annotation(existing_file(like, or_folder=True)) if like else None)
        found = _found(labels, band, legend, of_vectors, output)
        text = starter_text(found, seen, output, channels)
        inputs += found.files + (annotation_files(like) if like else [])

    def identical_copies() -> list[Path]:
        return [path for path, contents in copies.items() if path.is_file() and path.read_bytes() == contents]

    destination = Destination(output.parent, None, inputs, identical_copies, named=output, force=force)
    with destination.staged() as stage:
        if found and (dem or like):  # only now is the scene's folder there, from which its paths start
            text = starter_text(found, _as_the_grid_allows(seen, text, output), output, channels)
        (stage / output.name).write_text(text, encoding="utf-8")
        for path, contents in copies.items():
            (stage / path.name).write_bytes(contents)
    count = sum(line.startswith("[regions.") for line in text.splitlines())
    next_step = f"specklesim render {shlex.quote(str(output))}"
    if example and example_files(example)[0].stem in ENDLESS_EXAMPLES:
        next_step += " --window 0 0 1024 1024"
    click.echo(f"Wrote {output} with {count_text(count, 'region')}. Next: {next_step}")
