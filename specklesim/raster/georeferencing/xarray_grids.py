"""Georeferencing as the coordinates of an xarray object, in the form that rioxarray keeps it, and back."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from specklesim.base.blocks import Box
from specklesim.base.resources import extra, require_memory
from specklesim.raster.georeferencing.georef import Georef, is_real_transform

_ROW_NAMES = ("y", "lat", "latitude", "row", "line", "azimuth", "azimuth_time")
_COLUMN_NAMES = ("x", "lon", "longitude", "column", "col", "pixel", "range", "ground_range")
#: Coordinates are a grid's if none lies further from it than this share of a pixel, as those in single precision may.
_EVEN = 0.25


def is_xarray(value: object) -> bool:
    """Say whether it is a DataArray or a Dataset, without importing xarray."""
    return type(value).__module__.startswith("xarray.") and hasattr(value, "coords")


def _rows_and_columns_last(array: Any) -> Any:
    """Transpose a DataArray so that rows and columns come last. Dimensions whose names say nothing stay as they are."""
    for names in (_ROW_NAMES, _COLUMN_NAMES):
        if not set(names) & {str(dim).lower() for dim in array.dims}:
            return array
    rows, cols = (
        next(dim for dim in array.dims if str(dim).lower() in names) for names in (_ROW_NAMES, _COLUMN_NAMES)
    )
    return array.transpose(..., rows, cols)


def as_image(array: Any) -> Any:
    """Return a DataArray with its rows and columns last, and with any scale and offset applied, as a file's are."""
    if array.attrs.get("scale_factor", 1) != 1 or array.attrs.get("add_offset", 0) != 0:
        decoded = extra("xarray").decode_cf(
            array.drop_encoding().to_dataset(name="image"), decode_times=False
        )
        array = decoded["image"].rename(array.name)
    return _rows_and_columns_last(array)


def _as_geojson(points: Iterable[GroundControlPoint]) -> str:
    """Write control points as GeoJSON, as rioxarray keeps them."""
    features = [
        {
            "type": "Feature",
            "properties": {"id": each.id, "info": each.info, "row": each.row, "col": each.col},
            "geometry": {"type": "Point", "coordinates": [each.x, each.y, each.z or 0]},
        }
        for each in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def map_coordinates(georef: Georef, window: Box) -> dict[str, Any]:
    """Return the pixel centres and "spatial_ref" of a window whose georeferencing is `georef`."""
    require_memory(16 * sum(window.shape), "the coordinates of a scene of this size", "open a window of it")
    transform = georef.transform or Affine.translation(window.col, window.row)
    a, b, c, d, e, f = transform[:6]
    grid_mapping = {}
    if georef.crs:
        grid_mapping["crs_wkt"] = georef.crs.to_wkt()
        grid_mapping["spatial_ref"] = grid_mapping["crs_wkt"]
    if georef.gcps:  # as rioxarray's write_gcps leaves it: with their CRS, and no transform
        grid_mapping["gcps"] = _as_geojson(georef.gcps)
        grid_mapping["gcps_crs_wkt"] = grid_mapping.get("crs_wkt", "")  # where release 0.2.0 kept it
        if window.col or window.row:  # the points count from the window's corner, and x and y from the grid's
            grid_mapping["gcps_corner"] = [window.col, window.row]
    else:
        grid_mapping["GeoTransform"] = " ".join(repr(float(term)) for term in (c, a, b, f, d, e))
    coordinates: dict[str, Any] = {"spatial_ref": ((), 0, grid_mapping)}
    if not b and not d:  # on a rotated grid, x and y each depend on both the row and the column
        coordinates["x"] = c + a * (np.arange(window.width) + 0.5)
        coordinates["y"] = f + e * (np.arange(window.height) + 0.5)
    return coordinates


def _edge_and_step(array: Any, dim: object, usual_step: float) -> tuple[float, float] | None:
    """Return where evenly spaced pixel centres start, and their spacing."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return None
    centres = array[dim].values.astype(float)
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else usual_step
    if not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < _EVEN * abs(step):
        return None
    return centres[0] - step / 2, step


def georef_of(array: Any) -> Georef:
    """Read the georeferencing of a DataArray whose rows and columns come last."""
    mappings = [each.attrs for each in array.coords.values() if {"crs_wkt", "spatial_ref"} & set(each.attrs)]
    grid_mapping = mappings[0] if mappings else {}
    wkt = str(grid_mapping.get("crs_wkt") or grid_mapping.get("spatial_ref", ""))
    crs = CRS.from_wkt(wkt) if "[" in wkt else None
    stored = Affine.from_gdal(*map(float, grid_mapping.get("GeoTransform", "0 1 0 0 0 1").split()))
    # Slicing changes the coordinates and leaves the attributes as they were, so the coordinates decide.
    y = _edge_and_step(array, array.dims[-2], stored.e)
    x = _edge_and_step(array, array.dims[-1], stored.a)
    if "gcps" in grid_mapping:
        points = (
            grid_mapping["gcps"]
            if isinstance(grid_mapping["gcps"], dict)
            else json.loads(grid_mapping["gcps"])
        )
        gcps = tuple(
            GroundControlPoint(
                each["properties"]["row"], each["properties"]["col"], *each["geometry"]["coordinates"]
            )
            for each in points["features"]
        )
        left, top = grid_mapping.get("gcps_corner", (0, 0))
        return (
            Georef(crs, None, gcps).moved(x[0] - left, y[0] - top, x[1], y[1])
            if x and y
            else Georef(crs, None, gcps)
        )
    if x and y:
        transform = Affine(x[1], 0, x[0], 0, y[1], y[0])
        return Georef(crs, transform if crs or abs(x[1]) != 1 else None)  # or else they only count pixels
    return Georef(crs, stored if is_real_transform(stored) and (stored.b or stored.d) else None)
