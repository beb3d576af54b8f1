"""The keys of a grid that is to cover something on the ground: a DEM, or the features of a vector file."""

from typing import Any

import numpy as np
from rasterio.crs import CRS

from specklesim.base.arrays import Array
from specklesim.errors import InputError
from specklesim.fields.lengths import in_metres
from specklesim.raster.coordinates import reprojected
from specklesim.raster.covering import covering, projected_crs, units_per_metre
from specklesim.raster.georef import as_matrix
from specklesim.raster.reader import MAX_SIDE, Raster
from specklesim.scene.tables import GridSettings

#: A DEM's edges may curve in the grid's CRS, so each is followed through so many points.
_EDGE_POINTS = 17


def grid_crs(settings: GridSettings, own: CRS | None, x: Array, y: Array) -> CRS | None:
    """The CRS of a grid over these points, which are in their `own`."""
    if settings.crs:
        return CRS.from_user_input(settings.crs)
    return projected_crs(own, x, y)


def pixel_units(settings: GridSettings, crs: CRS | None, x: Array, y: Array) -> Array:
    """The pixel's size along x and y in the CRS's unit, in the middle of these points."""
    given = settings.pixel_size
    if not isinstance(given, tuple):
        given = (given, given)
    scale = units_per_metre(crs, (x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
    sizes = [
        in_metres(size) * each if isinstance(size, str) else size
        for size, each in zip(given, scale, strict=True)
    ]
    return np.array(sizes)


def covering_keys(
    settings: GridSettings, crs: CRS | None, x: Array, y: Array, pixel: Array
) -> dict[str, Any]:
    """The CRS, the origin and the size of a grid over these points, where the settings leave them open."""
    found = covering(x, y, pixel, settings.origin)
    width = settings.width or found.width
    height = settings.height or found.height
    if max(width, height) > MAX_SIDE:
        raise InputError(
            f"the grid would be {width:,} × {height:,} pixels, past the limit of {MAX_SIDE:,} a side; make pixel_size larger"
        )
    return {
        "crs": settings.crs or (crs and crs.to_string()),
        "origin": found.origin,
        "width": width,
        "height": height,
    }


def keys_over(raster: Raster, settings: GridSettings) -> dict[str, Any]:
    """Those of a grid over a raster: its own pixels, unless the settings give them another size."""
    transform = raster.georef.transform
    if not settings.pixel_size or transform is None:
        scale = (settings.width or 0) / raster.width or (settings.height or 0) / raster.height or 1
        width = settings.width or max(round(raster.width * scale), 1)
        return {"width": width, "height": settings.height or max(round(raster.height * scale), 1)}
    cols, rows = np.meshgrid(
        np.linspace(0, raster.width, _EDGE_POINTS), np.linspace(0, raster.height, _EDGE_POINTS)
    )
    x, y, _ = as_matrix(transform) @ [cols.ravel(), rows.ravel(), np.ones(cols.size)]
    own = raster.georef.crs
    crs = grid_crs(settings, own, x, y)
    if own and crs != own:
        x, y = reprojected(own, crs, x, y)
    if not np.isfinite([x, y]).all():
        raise InputError(
            f"{raster.path} reaches past where {crs} holds; give origin, width and height, or another crs"
        )
    return covering_keys(settings, crs, x, y, pixel_units(settings, crs, x, y))
