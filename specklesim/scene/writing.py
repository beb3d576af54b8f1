"""Streaming a render to a folder of GeoTIFFs, with its preview and its recipe."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from specklesim.blocks import Progress
from specklesim.errors import InputError
from specklesim.exports import csv_writer
from specklesim.jit import Array
from specklesim.raster.cog import convert_to_cog
from specklesim.raster.geotiff import TILE, Layout, geotiff_writer, written_by_us
from specklesim.raster.reader import flat_memory
from specklesim.resources import require_disk
from specklesim.scene.inputs import scene_files
from specklesim.scene.loading import as_scene
from specklesim.scene.preview import Preview
from specklesim.scene.recipe import Recipe
from specklesim.scene.rendering import Renderer, settled
from specklesim.scene.schema import Scene
from specklesim.staging import has_mark, refuse_overwriting, staged, warn_if_named_like_a_file
from specklesim.swapping import recover

TARGET_COLUMNS = ("col", "row", "x", "y", "map_x", "map_y", "power_db", "phase", "region")


@dataclass(frozen=True)
class Written:
    """The files of a render, and how many pixels each region has in it."""

    files: list[Path]
    pixels: Counter[int]


def layouts(renderer: Renderer) -> dict[str, Layout]:
    """The layout of each raster of a render."""
    scene, grid, quantity = renderer.scene, renderer.grid, renderer.scene.output.quantity
    shared = {
        "seed": scene.seed,
        "speckle_seed": scene.speckle.seed,
        "window": " ".join(map(str, renderer.window)),
    }
    looks, dates = f"{scene.speckle.looks!r}".removesuffix(".0"), scene.speckle.dates
    observed = f"observed {quantity.replace('db', 'dB')}, looks = {looks}"
    contents = {
        "observed": (
            [observed + f", date {date + 1}" * (dates > 1) for date in range(dates)],
            {"quantity": quantity, "looks": looks},
        ),
        "sigma": (["sigma, the ground truth, as linear intensity"], {"quantity": "intensity"}),
        "expected": (["the expected intensity, with blur, targets and noise"], {"quantity": "intensity"}),
        "labels": (["labels"], {"quantity": "labels"}),
    }
    result = {
        name: Layout(
            renderer.window.shape,
            dtype,
            renderer.georef,
            tuple(contents[name][0]),
            tags=shared | contents[name][1],
        )
        for name, (dtype, _) in renderer.layers.items()
    }
    result["labels"] = replace(
        result["labels"], nodata=grid.nodata, palette=grid.file.raster.palette if grid.file else {}
    )
    return result


def target_rows(renderer: Renderer, targets: Array) -> Iterator[tuple[Any, ...]]:
    """Rows of targets.csv: the pixel in the written rasters, and the exact place in the grid and on the map."""
    window, transform = renderer.window, renderer.grid.georef.transform
    for x, y, power, phase, number in targets.tolist():
        on_map = [a * x + b * y + c for a, b, c in (transform[:3], transform[3:6])] if transform else ["", ""]
        name = renderer.regions.names[number] if number >= 0 else ""
        yield int(x) - window.col, int(y) - window.row, x, y, *on_map, power, phase, name


def _is_ours(path: Path) -> bool:
    """Copies of inputs and the list of targets carry no mark; the earlier recipe vouches for them."""
    earlier = path.parent / "recipe.toml"
    text = (
        earlier.read_text(encoding="utf-8", errors="replace")
        if earlier.is_file() and has_mark(earlier)
        else ""
    )
    if path.name.startswith("input-"):
        return f'"{path.name}"' in text
    if path.name == "targets.csv":
        return "targets" in text
    return written_by_us(path)


def claim_folder(renderer: Renderer, folder: Path, names: list[str]) -> list[str]:
    """Refuse to write `names` over inputs or strangers' files, and list what an earlier render leaves obsolete."""
    warn_if_named_like_a_file(folder, "preview.png")
    recover(folder)
    inputs = scene_files(renderer.scene)
    rasters = [
        f"{name}{end}"
        for name in ("observed", "sigma", "expected", "labels")
        for end in (".tif", ".vrt", "-tiles")
    ]
    others = [*folder.glob("input-*"), *(folder / name for name in (*rasters, "targets.csv", "render.zarr"))]
    earlier = [path for path in others if path.exists() and _is_ours(path)]
    refuse_overwriting([*(folder / name for name in names), *earlier], inputs, _is_ours)
    return [path.name for path in earlier]


def disk_needed(rasters: dict[str, Layout], as_cog: bool = False) -> float:
    sizes = [layout.size / (4 if layout.compressed else 1) for layout in rasters.values()]
    # A COG adds a third for overviews, and for a while stands beside its source and those overviews.
    return 2e6 + (4 / 3 * (sum(sizes) + max(sizes)) if as_cog else sum(sizes))


def write_files(
    renderer: Renderer, folder: Path, threads: int | None, progress: Progress = lambda *_: None
) -> Written:
    window, rasters = renderer.window, layouts(renderer)
    recipe = Recipe(renderer, rasters["labels"])
    if renderer.scene.output.format not in ("geotiff", "cog"):
        raise InputError(
            f'the format "{renderer.scene.output.format}" is written in chunks; use `specklesim render`'
        )
    as_cog, listed = renderer.scene.output.format == "cog", renderer.sensor.has_targets
    names = [
        *(f"{name}.tif" for name in rasters),
        *["targets.csv"] * listed,
        "preview.png",
        *recipe.names,
    ]
    obsolete = claim_folder(renderer, folder, names)
    require_disk(
        disk_needed(rasters, as_cog) + recipe.size, folder, "render a window, or choose a larger disk"
    )

    preview, done, total = Preview(renderer), 0, window.area * (1 + as_cog)
    with flat_memory(), staged(folder, obsolete) as stage:
        renderer.regions.check_early(renderer.needed)
        with ExitStack() as stack:
            writers = {
                name: stack.enter_context(geotiff_writer(stage / f"{name}.tif", each))
                for name, each in rasters.items()
            }
            write_rows = (
                stack.enter_context(csv_writer(stage / "targets.csv", TARGET_COLUMNS)) if listed else list
            )
            for block in renderer.each_block(lambda block: block, (TILE, TILE), threads):
                for name, write in writers.items():
                    write(block.box.relative_to(window), block.layers[name])
                write_rows(target_rows(renderer, block.targets))
                preview.add(block)
                progress(done := done + block.box.area, total)
        for count, (name, layout) in enumerate(rasters.items() if as_cog else (), 1):
            convert_to_cog(stage / f"{name}.tif", str(layout.tags["quantity"]))
            progress(done + window.area * count // len(rasters), total)
        preview.save(stage / "preview.png")
        recipe.write(stage)
    return Written([folder / name for name in names], preview.counts)


def write_render(
    scene: Scene | str | PathLike[str],
    folder: str | PathLike[str],
    window: Any = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    threads: int | None = None,
) -> list[Path]:
    """Stream a render into `folder` in flat memory, as `specklesim render` does; return its files.

    The other parameters are those of `render`. An earlier render there is replaced only once the
    new one is whole.
    """
    with Renderer(settled(as_scene(scene), window, seed, speckle_seed)) as renderer:
        return write_files(renderer, Path(folder), threads).files
