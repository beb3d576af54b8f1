"""A layer's declaration, in the terms of the files that hold it: as bands, and as an array with named axes."""

from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.raster.geotiff import Layout
from specklesim.raster.xarray_grids import map_coordinates
from specklesim.rendering.declaration import Layer
from specklesim.rendering.renderer import Renderer

#: Labels are compressed to less than this share of their size.
_COMPRESSED_SHARE = 1 / 4
#: A file's tags, and the rounding of its size to the disk's blocks, take about so many bytes.
_FILE_OVERHEAD = 8192
_BAND_OVERHEAD = 128
#: Zarr has a standard type for text of any length, which objects become, but none for a fixed length.
_COORDINATE_TYPES: dict[type, str] = {str: "object", date: "datetime64[ns]"}


def tags(renderer: Renderer, layer: Layer) -> dict[str, object]:
    """What says how a raster was made."""
    scene = renderer.scene
    return {
        "seed": scene.seed,
        "speckle_seed": scene.speckle.seed,
        "window": renderer.window.text,
        "quantity": layer.quantity,
        **layer.tags,
    }


def geotiff_layout(renderer: Renderer, layer: Layer, box: Box | None = None) -> Layout:
    """The GeoTIFF of a layer over the window, or over one `box` of the grid."""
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
    """One file of a layer: its name with no suffix, and which of the layer's bands it holds."""

    stem: str
    bands: slice

    def part_of(self, layout: Layout) -> Layout:
        return replace(layout, descriptions=layout.descriptions[self.bands])


def layer_files(name: str, layer: Layer, split: bool | None) -> list[LayerFile]:
    """One for all of its bands, or if `split`, one for each."""
    if not split:
        return [LayerFile(name, slice(0, None))]
    return [LayerFile(name + ending, slice(band, band + 1)) for band, ending in enumerate(layer.file_endings)]


def size_on_disk(layout: Layout, tile_bytes: int) -> float:
    """Estimate the bytes that a file takes on disk, given those of its tiles before compression."""
    share = _COMPRESSED_SHARE if layout.compressed else 1
    return share * tile_bytes + _FILE_OVERHEAD + _BAND_OVERHEAD * len(layout.descriptions)


def axis_sizes(layer: Layer, box: Box) -> dict[str, int]:
    """The name and the length of every axis of a layer's array."""
    sizes = {axis.name: axis.size for axis in layer.axes}
    return sizes | {"y": box.height, "x": box.width}


def array_attributes(renderer: Renderer, layer: Layer) -> dict[str, Any]:
    """A layer's attributes in xarray and Zarr."""
    attributes = {"long_name": layer.description, "grid_mapping": "spatial_ref", **tags(renderer, layer)}
    if isinstance(layer.nodata, int):
        attributes["nodata"] = layer.nodata
    return attributes


def axis_coordinates(layers: dict[str, Layer]) -> dict[str, Array]:
    """The coordinates of those axes of these layers that have any."""
    coordinates = {}
    for layer in layers.values():
        for axis in layer.axes:
            if axis.coordinates:
                coordinates[axis.name] = np.array(
                    axis.coordinates, _COORDINATE_TYPES.get(type(axis.coordinates[0]))
                )
    return coordinates


def array_coordinates(renderer: Renderer) -> dict[str, Any]:
    """Pixel centres, the other axes, and the place on the ground in the form that rioxarray reads."""
    return map_coordinates(renderer.georef, renderer.window) | axis_coordinates(renderer.layers)
