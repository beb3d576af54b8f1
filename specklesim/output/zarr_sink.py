"""Zarr stores: making their arrays, for renders and for datasets, and the sink that writes a render as one."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Box
from specklesim.base.resources import extra
from specklesim.base.staging import MARK
from specklesim.output.resuming import atomic_file, require_visible
from specklesim.output.sink import (
    Job,
    Note,
    RenderSink,
    array_attributes,
    array_coordinates,
    axis_sizes,
    geotiff_layout,
    size_on_disk,
)
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Layer
from specklesim.version import __version__

#: GDAL holds nodata as a double, and JSON readers may too, so a fill stays within 32 bits.
_MAX_FILL = 2**31 - 1


def type_and_fill(parts: Sequence[tuple[Layer, Box]]) -> tuple[np.dtype[Any], float]:
    """Return the type of an array that holds these parts of a layer, and its fill: their nodata, or a value that none has."""
    dtype = np.result_type(*(layer.stored_dtype for layer, _ in parts))
    if dtype.kind not in "iu":
        return dtype, np.nan
    nodata = parts[0][0].nodata
    if nodata is not None and all(layer.nodata == nodata for layer, _ in parts):
        return dtype, nodata
    used: set[int] = set()
    for values_within, box in {(layer.values_within, box) for layer, box in parts}:  # each grid once
        if values_within:
            used.update(values_within(box))
    for value in range(min(np.iinfo(dtype).max, _MAX_FILL), -1, -1):
        if value not in used:
            return dtype, value
    return np.dtype(np.int32), _MAX_FILL


def write_coordinates(store: Path, coordinates: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
    """Start a store afresh, with coordinates and no layers."""
    frame = extra("xarray").Dataset(coords=coordinates, attrs=attributes)
    # A coordinate has no gaps, and some releases of xarray cannot open a store that says it may.
    encoding = {axis: {"_FillValue": None} for axis in frame.dims}
    frame.to_zarr(store, mode="w", consolidated=False, encoding=encoding)


def _set_fill(path: Path, dtype: np.dtype[Any], fill: float) -> None:
    """Set a stored array's fill value, which release 0.1.0 left at 0.

    Every chunk is written in full, so no pixel changes.
    """
    metadata = json.loads(path.read_bytes())
    wanted = {"f": "NaN", "c": ["NaN", 0.0]}.get(dtype.kind, fill)
    if metadata["fill_value"] != wanted and metadata["data_type"] == dtype.name:
        with atomic_file(path) as temporary:
            temporary.write_text(json.dumps(metadata | {"fill_value": wanted}, indent=2), encoding="utf-8")


def add_array(
    store: Path,
    name: str,
    sizes: Mapping[str, int],
    chunks: Sequence[int],
    dtype: Any,
    fill: float,
    attributes: Mapping[str, Any],
) -> None:
    """Make an empty Zarr array, or lengthen the one that is there. Only labels are worth compressing.

    GDAL takes `fill` as nodata, so it must be a value that no pixel with data has.
    """
    group = extra("zarr").open_group(store, mode="a")
    shape = tuple(sizes.values())
    if name in group:
        group[name].resize(shape)
        _set_fill(store / name / "zarr.json", np.dtype(dtype), fill)
        return
    compressors = "auto" if dtype.kind in "iu" else None
    group.create_array(
        name,
        shape=shape,
        chunks=tuple(chunks),
        dtype=dtype,
        fill_value=fill,
        compressors=compressors,
        dimension_names=tuple(sizes),
        attributes=dict(attributes),
    )


def open_array(store: Path, name: str) -> Any:
    require_visible(store)
    return extra("zarr").open_array(store / name, mode="r+").with_config({"write_empty_chunks": True})


STORE = "render.zarr"


class ZarrSink(RenderSink):
    """This sink writes a render as one Zarr store.

    A chunk of the render is a chunk of each array, so no two workers share a file.
    """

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
