"""A render as one Zarr store, with an array for each layer."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from specklesim.base.blocks import Box
from specklesim.base.extras import extra
from specklesim.base.staging import MARK
from specklesim.output.layouts import (
    array_attributes,
    array_coordinates,
    axis_sizes,
    geotiff_layout,
    size_on_disk,
)
from specklesim.output.sink import Job, Note, RenderSink
from specklesim.output.zarr_arrays import add_array, open_array, type_and_fill, write_coordinates
from specklesim.rendering.block import Block
from specklesim.version import __version__

STORE = "render.zarr"


class ZarrSink(RenderSink):
    """A chunk of the render is a chunk of each array, so no two workers write to one file."""

    patterns = (STORE,)
    in_chunks = True
    holds_chunks = True

    def __init__(self, job: Job, chunk: Box) -> None:
        extra("zarr")  # so that a plain install is told before any folder is made
        super().__init__(job, chunk)

    @property
    def _store(self) -> Path:
        return self.folder / STORE

    def first_files(self) -> list[str]:
        return [f"{STORE}/zarr.json"]

    def disk_needed(self) -> float:
        layouts = [geotiff_layout(self.renderer, layer) for layer in self.renderer.layers.values()]
        return sum(size_on_disk(layout, layout.size) for layout in layouts)

    def prepare(self) -> None:
        renderer = self.renderer
        if not self.job.is_resumed:
            write_coordinates(self._store, array_coordinates(renderer), {"software": f"{MARK} {__version__}"})
        first_chunk = next(self.job.chunks())
        for name, layer in renderer.layers.items():
            dtype, fill = type_and_fill([(layer, renderer.window)])
            attributes = array_attributes(renderer, layer) | {"coordinates": "spatial_ref"}
            sizes = axis_sizes(layer, renderer.window)
            add_array(self._store, name, sizes, layer.shape(first_chunk), dtype, fill, attributes)

    def open(self, stack: ExitStack) -> None:
        layers = self.renderer.layers
        self._arrays = {
            name: np.empty(layer.shape(self.chunk), layer.stored_dtype) for name, layer in layers.items()
        }

    def write(self, block: Block) -> None:
        for name, array in self._arrays.items():
            array[..., *block.box.within(self.chunk)] = block[name]

    def close(self) -> Note:
        for name, array in self._arrays.items():
            open_array(self._store, name)[..., *self.chunk.within(self.renderer.window)] = array
        return {}
