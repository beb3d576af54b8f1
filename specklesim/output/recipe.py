"""The recipe, which renders the same pixels again from a render's own folder, and the inputs that go with it."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Box, Progress
from specklesim.base.settings import Settings
from specklesim.base.staging import MARK, has_mark
from specklesim.ground.number_rasters import NumberRaster
from specklesim.ground.painting import EXTREMES_TAG, UNCHANGED, ChangeRaster
from specklesim.ground.sea import Wind
from specklesim.ground.sigma import MeanReader
from specklesim.ground.terrain.heights import DemHeights
from specklesim.output.sink import Note, RenderSink, format_sink, geotiff_layout
from specklesim.raster.formats.geotiff import TILE, Layout, geotiff_writer, stream_geotiff
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.reader import sidecars
from specklesim.rendering.renderer import Renderer
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.region_table import REST
from specklesim.scene.saving import scene_keys, to_toml
from specklesim.scene.sea_tables import WindImage
from specklesim.scene.time_tables import VelocityImage
from specklesim.version import __version__

RECIPE = "recipe.toml"
#: The labels that the render needs, where they are not just those of labels.tif.
_OWN_LABELS = "input-labels.tif"
#: A file of these kinds means the same under any name.
_COPIED_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy")
#: How inputs are saved as they were read. Each gets its own shape and georeferencing.
_MEAN = Layout((0, 0), np.float32, Georef(), ("mean",), tags={"quantity": "intensity"})
_VELOCITY = Layout((0, 0), np.float32, Georef(), ("velocity, in metres a year",))
_METRES = Layout((0, 0), np.float32, Georef(), ("metres",))
_COHERENCE = Layout((0, 0), np.float32, Georef(), ("coherence",))
_WIND = Layout((0, 0), np.float32, Georef(), ("wind",))
_HEIGHTS = Layout((0, 0), np.float32, Georef(), ("height, in metres",), is_sparse=True)
_CHANGE = Layout((0, 0), np.int32, Georef(), ("labels",), UNCHANGED, {"quantity": "labels"})


class Recipe:
    """A recipe is the scene file and the inputs that render the same pixels again.

    `has_labels_file` says that the render's own labels go to labels.tif, where the recipe can read them.

    `names` are its files, and `size` is the bytes that its inputs take.
    """

    def __init__(self, renderer: Renderer, has_labels_file: bool) -> None:
        self._renderer = renderer
        #: For each input by its new name, the function that writes it to a path.
        self._inputs: dict[str, Callable[[Path], object]] = {}
        self._named: dict[Path | Settings, str] = {}
        self.size = 0
        # A window in a corner of an image in radar geometry may need none, but a file must hold some.
        self._needed = (
            renderer.needed if renderer.needed.area else renderer.grid.known._replace(width=1, height=1)
        )
        keys = self._keys()
        if renderer.grid.has_stored_labels:
            keys["grid"] = self._grid_keys(has_labels_file)
            if any(shape.is_natural for shape in renderer.scene.shapes):
                del keys["shapes"]  # the saved labels hold them, and a flood would spread again
        if renderer.window != renderer.box:
            keys["output"]["window"] = list(renderer.window)
        comment = f"{MARK} {__version__}. It renders the same pixels again:\n  specklesim render recipe.toml -o again"
        self._text = to_toml(keys, comment)
        self.names = [RECIPE, *self._inputs]

    def _grid_keys(self, has_labels_file: bool) -> dict[str, Any]:
        """Return the recipe's `[grid]`.

        The labels as they were rendered carry the size, the georeferencing and the nodata.
        """
        renderer = self._renderer
        grid = renderer.grid
        needed = self._needed
        keys: dict[str, Any] = {"labels": "labels.tif", "width": grid.box.width, "height": grid.box.height}
        if needed != renderer.window or not (has_labels_file and renderer.is_on_grid) or grid.changes:
            layout = geotiff_layout(renderer, renderer.declared["labels"])
            georef = grid.georef.moved(needed.col, needed.row)
            layout = replace(layout, shape=needed.shape, georef=georef, descriptions=("labels",))
            self._inputs[_OWN_LABELS] = partial(stream_geotiff, layout=layout, read=grid.read, window=needed)
            keys["labels"] = _OWN_LABELS
        if needed != grid.box:
            keys["labels_offset"] = [needed.col, needed.row]
        return keys

    def _keys(self) -> dict[str, Any]:
        renderer = self._renderer
        scene = self._renderer.scene
        keys = scene_keys(scene, lambda path: path)
        keys["grid"].pop("labels", None)
        for number, (name, region) in enumerate(scene.regions.items()):
            if isinstance(region.mean, MeanImage):
                keys["regions"][name]["mean"] = self._mean(
                    region.mean, renderer.ground.sigma.modulation.images[number]
                )
            if isinstance(region.velocity, VelocityImage):
                reader = renderer.ground.phase.velocities.images[number]
                keys["regions"][name]["velocity"] = {
                    "image": self._as_read(region.velocity, reader, _VELOCITY)
                }
            if region.coherence and region.coherence.image:
                reader = renderer.ground.coherences.images[number]
                keys["regions"][name]["coherence"]["image"] = self._as_read(
                    region.coherence, reader, _COHERENCE
                )
                keys["regions"][name]["coherence"].pop("band", None)
            if region.wind:
                self._take_wind(renderer.ground.sigma.sea.winds[number], keys["regions"][name]["wind"])
        for settings, change, of_change in zip(
            scene.changes, renderer.grid.changes, keys.get("changes", ()), strict=True
        ):
            if isinstance(change, ChangeRaster):
                extremes = f"{min(change.extremes)} {max(change.extremes)}"
                layout = replace(_CHANGE, dtype=change.dtype, tags={**_CHANGE.tags, EXTREMES_TAG: extremes})
                of_change["labels"] = self._as_read(settings, change, layout)
                of_change.pop("band", None)
                of_change.pop("nodata", None)
        self._take_rasters_of_metres(keys)
        if renderer.terrain and isinstance(renderer.terrain.heights, DemHeights):
            self._take_dem(renderer.terrain.heights, keys["terrain"])
            # The copy shows the water's surface, which a window's labels could not find again.
            for region in keys["regions"].values():
                if region.get("water"):
                    region["water"] = False
        if scene.terrain and (annotation := scene.terrain.annotation):
            size = sum(map(len, annotation.files.values()))
            keys["terrain"]["orbit"] = self._add(annotation.path, ".zip", annotation.save, size)
        if renderer.grid.vector or renderer.grid.palette:
            self._number_the_labels(keys)
        return self._with_copies(keys)

    def _with_copies(self, value: Any) -> Any:
        """Return the same keys, with a copy in place of each file that they still name."""
        if isinstance(value, dict):
            return {key: self._with_copies(each) for key, each in value.items()}
        if isinstance(value, Path):
            return self._copy(value)
        return value

    def _take_rasters_of_metres(self, keys: dict[str, Any]) -> None:
        ground = self._renderer.ground
        for term, of_source in zip(ground.phase.deformations, keys.get("deformation", ()), strict=True):
            for key, image in term.source.settings.images.items():
                of_source[key] = self._as_read(image, term.source.rasters[key], _METRES)
        terrain = self._renderer.scene.terrain
        if terrain and ground.baselines and isinstance(ground.baselines.error_source, NumberRaster):
            keys["terrain"]["dem_error"] = self._as_read(
                terrain.dem_error, ground.baselines.error_source, _METRES
            )

    def _take_wind(self, wind: Wind, keys: dict[str, Any]) -> None:
        for key in ("speed", "direction"):
            entries = [
                self._as_read(each, wind.rasters[key, each], _WIND) if isinstance(each, WindImage) else each
                for each in wind.settings.entries(key)
            ]
            keys[key] = entries if key in wind.settings.lists else entries[0]

    def _take_dem(self, heights: DemHeights, keys: dict[str, Any]) -> None:
        """Save the part that is read, in metres and with its voids and water mended.

        It keeps the whole file's frame, so that no rounding can move a height.
        """
        dem = heights.dem
        raster = dem.raster
        held = dem.pixels_of(dem.held)
        georef = raster.georef
        if self._renderer.grid.has_stored_labels and not heights.alignment.by_georef:
            georef = Georef()  # with no georeferencing, it is stretched as it was
        layout = replace(_HEIGHTS, shape=raster.box.shape, georef=georef)

        def write(path: Path) -> None:
            with geotiff_writer(path, layout) as write_tile:
                for tile in held.tiles(TILE, TILE):
                    write_tile(tile.clip(held), dem.read_pixels(tile.clip(held)))

        assert self._renderer.scene.terrain
        size = replace(layout, shape=held.shape).size
        keys["dem"] = self._add(self._renderer.scene.terrain, ".tif", write, size)
        keys["unit"] = "m"
        for key in ("band", "nodata", "bridge"):
            keys.pop(key, None)

    def _number_the_labels(self, keys: dict[str, Any]) -> None:
        """Rewrite labels as the numbers that they matched, since a TIFF keeps no text, nor every palette as it was."""
        grid = self._renderer.grid

        def indexes(label: Any) -> list[Any]:
            if isinstance(label, str) or grid.vector:
                return grid.matching(label) or [label]
            return [label]

        for region in keys["regions"].values():
            if region["label"] == REST:
                continue
            if isinstance(region["label"], list):
                claims = region["label"]
            else:
                claims = [region["label"]]
            labels = [index for claim in claims for index in indexes(claim)]
            region["label"] = labels if len(labels) > 1 else labels[0]
        for shape in (*keys.get("shapes", ()), *keys.get("changes", ())):
            if "label" in shape:
                shape["label"] = indexes(shape["label"])[0]

    def _add(self, source: Path | Settings, suffix: str, write: Callable[[Path], object], size: int) -> str:
        """Return the new name of an input. One that is used twice is written once."""
        if source not in self._named:
            name = f"input-{len(self._named) + 1}{suffix}"
            self._named[source] = name
            self._inputs[name] = write
            self.size += size
        return self._named[source]

    def _copy(self, path: Path) -> str:
        return self._add(path, path.suffix.lower(), partial(shutil.copyfile, path), path.stat().st_size)

    def _mean(self, settings: MeanImage, reader: MeanReader) -> dict[str, Any]:
        """Return the recipe's keys for a mean image, which is copied if the copy must read the same, and otherwise
        saved as read.
        """
        raster = reader.raster
        alignment = reader.alignment
        # With no labels file, the grid may take its georeferencing from this image.
        keeps_georef = (
            alignment.by_georef
            or not raster.georef.is_georeferenced
            or not self._renderer.grid.has_stored_labels
        )
        stands_alone = raster.path.suffix.lower() in _COPIED_SUFFIXES and not sidecars(raster)
        if alignment.stretches and keeps_georef and stands_alone and settings.band is None:
            return {"image": self._copy(raster.path), "quantity": settings.quantity}
        return {"image": self._as_read(settings, reader, _MEAN), "quantity": "intensity"}

    def _as_read(
        self, settings: Settings, reader: MeanReader | NumberRaster | ChangeRaster, layout: Layout
    ) -> str:
        """Return the name of a GeoTIFF that holds what the `reader` gives."""
        grid = self._renderer.grid
        if reader.alignment.stretches:
            read = reader.read_own
            box = reader.raster.box
            # With no georeferencing, it is stretched as it was.
            georef = Georef() if grid.has_stored_labels else reader.raster.georef
        else:
            # On the grid itself, so that no rounding in the recipe's georeferencing can pick another pixel.
            read = reader.read
            box = self._needed
            georef = grid.georef.moved(box.col, box.row)
        layout = replace(layout, shape=box.shape, georef=georef)
        write = partial(stream_geotiff, layout=layout, read=read, window=box)
        return self._add(settings, ".tif", write, layout.size)

    def write(self, folder: Path) -> None:
        (folder / RECIPE).write_text(self._text, encoding="utf-8")
        for name, write in self._inputs.items():
            write(folder / name)


def recipe_text(folder: Path) -> str:
    """Return the text of the recipe that a render left in this folder, or nothing."""
    if has_mark(folder / RECIPE):
        return (folder / RECIPE).read_text(encoding="utf-8", errors="replace")
    return ""


class RecipeSink(RenderSink):
    """This sink writes the recipe, for which it needs no blocks."""

    patterns = (RECIPE,)

    @cached_property
    def _recipe(self) -> Recipe:
        rasters = format_sink(self.renderer.scene.output.format)(self.job, self.chunk)
        return Recipe(self.renderer, has_labels_file="labels.tif" in rasters.names())

    def names(self) -> list[str]:
        return self._recipe.names

    def disk_needed(self) -> float:
        return self._recipe.size

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        self._recipe.write(self.folder)
