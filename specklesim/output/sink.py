"""Sinks, the one loop that feeds them, and a layer's declaration in the terms of the files that hold it."""

import pkgutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from specklesim.base.blocks import Array, Box, Progress
from specklesim.base.staging import has_mark
from specklesim.raster.formats.geotiff import Layout, own_tags
from specklesim.raster.georeferencing.xarray_grids import map_coordinates
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Layer
from specklesim.rendering.renderer import Renderer
from specklesim.scene.formats import FORMATS

#: Labels are compressed to less than this share of their size.
_COMPRESSED_SHARE = 1 / 4
#: A file's tags, and the rounding of its size to the disk's blocks, take about so many bytes.
_FILE_OVERHEAD = 8192
_BAND_OVERHEAD = 128
#: Zarr has a standard type for text of any length, which objects become, but none for a fixed length.
_COORDINATE_TYPES: dict[type, str] = {str: "object", date: "datetime64[ns]"}


def tags(renderer: Renderer, layer: Layer) -> dict[str, object]:
    """Return the tags that say how a raster was made."""
    scene = renderer.scene
    return {
        "seed": scene.seed,
        "speckle_seed": scene.speckle.seed,
        "window": renderer.window.text,
        "quantity": layer.quantity,
        **layer.tags,
    }


def geotiff_layout(renderer: Renderer, layer: Layer, box: Box | None = None) -> Layout:
    """Return the GeoTIFF of a layer over the window, or over one `box` of the grid."""
    box = box or renderer.window
    at = box.relative_to(renderer.window)
    georef = renderer.georef
    if at.col or at.row:
        georef = georef.moved(at.col, at.row)
    return Layout(
        box.shape,
        layer.stored_dtype,
        georef,
        layer.band_names,
        layer.nodata,
        tags(renderer, layer),
        layer.palette,
        renderer.block_size,
    )


class LayerFile(NamedTuple):
    """This is one file of a layer: its name with no suffix, and which of the layer's bands it holds."""

    stem: str
    bands: slice

    def part_of(self, layout: Layout) -> Layout:
        return replace(layout, descriptions=layout.descriptions[self.bands])


def layer_files(name: str, layer: Layer, split: bool | None) -> list[LayerFile]:
    """List a layer's files: one for all of its bands or, if `split`, one for each."""
    if not split:
        return [LayerFile(name, slice(0, None))]
    return [LayerFile(name + ending, slice(band, band + 1)) for band, ending in enumerate(layer.file_endings)]


def size_on_disk(layout: Layout, tile_bytes: int) -> float:
    """Estimate the bytes that a file takes on disk, given those of its tiles before compression."""
    share = _COMPRESSED_SHARE if layout.compressed else 1
    return share * tile_bytes + _FILE_OVERHEAD + _BAND_OVERHEAD * len(layout.descriptions)


def axis_sizes(layer: Layer, box: Box) -> dict[str, int]:
    """Return the name and the length of every axis of a layer's array."""
    sizes = {axis.name: axis.size for axis in layer.axes}
    return sizes | {"y": box.height, "x": box.width}


def array_attributes(renderer: Renderer, layer: Layer) -> dict[str, Any]:
    """Return a layer's attributes in xarray and Zarr."""
    attributes = {"long_name": layer.description, "grid_mapping": "spatial_ref", **tags(renderer, layer)}
    if isinstance(layer.nodata, int):
        attributes["nodata"] = layer.nodata
    return attributes


def axis_coordinates(layers: dict[str, Layer]) -> dict[str, Array]:
    """Return the coordinates of those axes of these layers that have any."""
    coordinates = {}
    for layer in layers.values():
        for axis in layer.axes:
            if axis.coordinates:
                coordinates[axis.name] = np.array(
                    axis.coordinates, _COORDINATE_TYPES.get(type(axis.coordinates[0]))
                )
    return coordinates


def array_coordinates(renderer: Renderer) -> dict[str, Any]:
    """Return the pixel centres, the other axes, and the georeferencing in the form that rioxarray reads."""
    return map_coordinates(renderer.georef, renderer.window) | axis_coordinates(renderer.layers)


#: What a sink takes: a block of a render, or a sample of a dataset.
Piece = TypeVar("Piece")
#: Small arrays that a chunk's sinks leave for the end, under names that no two sinks share.
Note = Mapping[str, Array]


class Sink(Generic[Piece]):
    """A sink opens, takes pieces one at a time and in order, and closes. All three happen in one thread."""

    def open(self, stack: ExitStack) -> None:
        """Open any files on `stack`, which closes them whatever happens."""

    def write(self, piece: Piece, /) -> None:
        """Take the next piece."""

    def close(self) -> Note:
        """Finish, once all pieces were taken, and return the sink's note."""
        return {}


def feed(sinks: Sequence[Sink[Piece]], pieces: Iterable[Piece]) -> Note:
    """Pass every piece to every sink, and return all that they noted."""
    note: dict[str, Array] = {}
    with ExitStack() as stack:
        for sink in sinks:
            sink.open(stack)
        for piece in pieces:
            for sink in sinks:
                sink.write(piece)
        for sink in sinks:
            note.update(sink.close())
    return note


@dataclass
class Job:
    """A job is a render on its way into the hidden `folder`, in chunks of this `side`, or else all as one chunk.

    `is_resumed` says that an interrupted run has prepared the folder already. `threads` are those that
    the user allows to `finish`.
    """

    renderer: Renderer
    folder: Path
    side: int | None
    is_resumed: bool = False
    threads: int | None = None

    def chunks(self) -> Iterator[Box]:
        """Yield boxes of the grid, row by row."""
        window = self.renderer.window
        return window.blocks(self.side or window.width, self.side or window.height)

    def chunk_name(self, chunk: Box) -> str:
        at = chunk.relative_to(self.renderer.window)
        return f"{at.row}_{at.col}"


class RenderSink(Sink[Block]):
    """A render's sink writes one format, or one side file.

    Each chunk gets a sink of its own, in a thread or on a Dask worker. One more, whose chunk is the whole
    window, does `prepare` before all of those and `finish` after them, in the user's own process.
    """

    #: The files or folders that it leaves. One with "{layer}" in it stands for one for each layer.
    patterns: ClassVar[tuple[str, ...]] = ()
    #: For a format: whether workers can write it chunk by chunk, and so resume after an interruption.
    in_chunks: ClassVar[bool] = False
    #: For such a format: whether a chunk stays in memory until it is whole.
    holds_chunks: ClassVar[bool] = False
    #: How long `finish` takes, as a share of the time that rendering does; it is for the progress bar.
    finishing_work: ClassVar[float] = 0

    def __init__(self, job: Job, chunk: Box) -> None:
        self.job = job
        self.renderer = job.renderer
        self.chunk = chunk

    @property
    def folder(self) -> Path:
        """Return the folder to write in. Its files are moved to the user's folder when all sinks have finished."""
        return self.job.folder

    @classmethod
    def applies(cls, renderer: Renderer) -> bool:
        """Return whether this render has the side file."""
        return True

    def names(self) -> list[str]:
        """List the names that this sink will leave in the folder."""
        names = [pattern.format(layer=layer) for layer in self.renderer.layers for pattern in self.patterns]
        return list(dict.fromkeys(names))

    def first_files(self) -> list[str]:
        """List the files that show, before any work is done, whether something in the folder is in the way."""
        return self.names()

    @classmethod
    def is_ours(cls, path: Path) -> bool:
        """Return whether this sink wrote a file of its `patterns`, in a render from before release 0.3.0, which has
        no record.
        """
        return has_mark(path) or bool(own_tags(path))

    def disk_needed(self) -> float:
        """Return the bytes that this sink needs for the whole window, if they are worth counting."""
        return 0

    def prepare(self) -> None:
        """Make what all chunks share. When a render resumes, it is called again on what is there."""

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        """Write whatever depends on all the chunks, given each one's box and note."""


def format_sink(name: str) -> type[RenderSink]:
    """Return the sink that writes a registered format."""
    entry = FORMATS[name]
    if isinstance(entry, str):
        return pkgutil.resolve_name(entry)
    return entry
