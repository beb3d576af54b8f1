"""The recipe, which renders the same pixels again from a render's own folder, and the inputs that go with it."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.blocks import Box
from specklesim.jit import Array
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import Layout, stream_geotiff
from specklesim.raster.sidecars import sidecars
from specklesim.scene.mean_image import MeanImage, MeanReader
from specklesim.scene.rendering import Renderer
from specklesim.scene.saving import scene_keys, to_toml
from specklesim.staging import MARK
from specklesim.version import __version__

#: The labels that the render needs, where they are not just those of labels.tif.
_OWN_LABELS = "input-labels.tif"
#: A file of these kinds means the same under any name.
_COPIED_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy")


class Recipe:
    """`labels` is the layout of the render's labels; `labels_written` says that they go to labels.tif."""

    def __init__(self, renderer: Renderer, labels: Layout, labels_written: bool = True) -> None:
        self._renderer = renderer
        #: For each input by its new name, the function that writes it to a path.
        self._inputs: dict[str, Callable[[Path], object]] = {}
        self._named: dict[Path | MeanImage, str] = {}
        #: The bytes that the inputs take.
        self.size = 0

        keys = self._keys()
        grid, needed = renderer.grid, renderer.needed
        if grid.file:  # the render's own labels carry the size, the place and the nodata
            keys["grid"] = {"labels": "labels.tif", "width": grid.box.width, "height": grid.box.height}
            if needed != renderer.window or not labels_written:
                layout = replace(labels, shape=needed.shape, georef=grid.georef.moved(needed.col, needed.row))
                self._inputs[_OWN_LABELS] = partial(
                    stream_geotiff, layout=layout, read=grid.read, window=needed
                )
                keys["grid"]["labels"] = _OWN_LABELS
            if needed != grid.box:
                keys["grid"]["labels_offset"] = [needed.col, needed.row]
        if renderer.window != grid.box:
            keys["output"]["window"] = list(renderer.window)
        comment = f"{MARK} {__version__}. It renders the same pixels again:\n  specklesim render recipe.toml -o again"
        self._text = to_toml(keys, comment)
        self.names = ["recipe.toml", *self._inputs]

    def _keys(self) -> dict[str, Any]:
        renderer, scene = self._renderer, self._renderer.scene
        keys = scene_keys(scene, lambda path: path)
        keys["grid"].pop("labels", None)
        for number, (name, region) in enumerate(scene.regions.items()):
            if isinstance(region.mean, MeanImage):
                keys["regions"][name]["mean"] = self._mean(region.mean, renderer.truth.images[number])
        if renderer.grid.file and renderer.grid.file.raster.palette:
            self._number_the_colours(keys)
        return self._with_copies(keys)

    def _with_copies(self, value: Any) -> Any:
        """The same keys, with a copy in place of each file that they still name."""
        if isinstance(value, dict):
            return {key: self._with_copies(each) for key, each in value.items()}
        return self._copy(value) if isinstance(value, Path) else value

    def _number_the_colours(self, keys: dict[str, Any]) -> None:
        """A TIFF cannot keep every palette as it was, so colours are written as the indexes that they matched."""

        def indexes(label: Any) -> list[Any]:
            is_colour = isinstance(label, str) and label.startswith("#")
            return (is_colour and self._renderer.grid.matching(label)) or [label]

        for region in keys["regions"].values():
            claims = region["label"] if isinstance(region["label"], list) else [region["label"]]
            labels = [index for claim in claims for index in indexes(claim)]
            region["label"] = labels if len(labels) > 1 else labels[0]
        for shape in keys.get("shapes", ()):
            shape["label"] = indexes(shape["label"])[0]

    def _add(self, source: Path | MeanImage, suffix: str, write: Callable[[Path], object], size: int) -> str:
        if source not in self._named:
            name = self._named[source] = f"input-{len(self._named) + 1}{suffix}"
            self._inputs[name] = write
            self.size += size
        return self._named[source]

    def _copy(self, path: Path) -> str:
        return self._add(path, path.suffix.lower(), partial(shutil.copyfile, path), path.stat().st_size)

    def _mean(self, settings: MeanImage, reader: MeanReader) -> dict[str, Any]:
        """A mean is copied only if the copy must read the same. Otherwise it is saved as it was read."""
        grid, raster, alignment = self._renderer.grid, reader.raster, reader.alignment
        if not alignment.stretches:
            # On the grid itself, so that no rounding in the recipe's place can pick another pixel.
            needed = self._renderer.needed
            return self._saved(settings, reader.read, needed, grid.georef.moved(needed.col, needed.row))
        # With no labels file, the grid may take its place from this image.
        keeps_place = alignment.by_place or not raster.georef.is_placed or grid.file is None
        stands_alone = raster.path.suffix.lower() in _COPIED_SUFFIXES and not sidecars(raster)
        if keeps_place and stands_alone and settings.band is None:
            return {"image": self._copy(raster.path), "quantity": settings.quantity}
        return self._saved(settings, reader.read_own, raster.box, Georef() if grid.file else raster.georef)

    def _saved(
        self, settings: MeanImage, read: Callable[[Box], Array], box: Box, georef: Georef
    ) -> dict[str, Any]:
        layout = Layout(box.shape, np.float32, georef, ("mean",), tags={"quantity": "intensity"})
        write = partial(stream_geotiff, layout=layout, read=read, window=box)
        return {"image": self._add(settings, ".tif", write, layout.size), "quantity": "intensity"}

    def write(self, folder: Path) -> None:
        (folder / "recipe.toml").write_text(self._text, encoding="utf-8")
        for name, write in self._inputs.items():
            write(folder / name)
