"""A raster's outline on the Earth, as GeoJSON wants it (RFC 7946): anticlockwise, and cut at the antimeridian."""

from typing import Any, NamedTuple

import numpy as np
from rasterio.warp import transform_geom

from specklesim.base.blocks import Array, Box
from specklesim.raster.georeferencing.coordinates import to_longitude_latitude
from specklesim.raster.georeferencing.georef import Georef

#: Each side is followed in so many steps, as it is curved in degrees.
_STEPS = 8
#: This many decimals of a degree are about a centimetre.
_DECIMALS = 7
_TURN = 360
_ANTIMERIDIAN = 180
#: GDAL cuts a polygon at the antimeridian when it comes from a map. This map's unit is the degree, and its centre 180°.
_PACIFIC_MAP = "+proj=eqc +lon_0=180 +datum=WGS84 +to_meter=111319.49079327357"


class Footprint(NamedTuple):
    """This is a footprint in GeoJSON, with its `bounds` as west, south, east and north.

    Across the antimeridian, west is the greater.
    """

    geometry: dict[str, Any]
    bounds: list[float]


def _rim(box: Box) -> tuple[Array, Array]:
    """Return the columns and rows of a closed ring along a box's edges."""
    corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)])
    steps = np.linspace(0, 4, 4 * _STEPS + 1)
    across = np.interp(steps, range(5), corners[:, 0])
    down = np.interp(steps, range(5), corners[:, 1])
    return box.col + box.width * across, box.row + box.height * down


def _signed_area(ring: Array) -> float:
    """Return a closed ring's area, which is negative if the ring runs clockwise."""
    x, y = (ring - ring[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _anticlockwise(ring: Array) -> Array:
    return ring[::-1] if _signed_area(ring) < 0 else ring


def _cap(latitudes: Array) -> Array:
    """Return a ring that holds all that lies nearer the pole than the furthest of these latitudes."""
    pole = np.copysign(90, latitudes.mean())
    edge = latitudes[np.abs(latitudes - pole).argmax()]
    return np.array([(-180, edge), (180, edge), (180, pole), (-180, pole), (-180, edge)])


def footprint(georef: Georef, box: Box) -> Footprint | None:
    """Return the footprint of a box of a raster's pixels, or None if the raster is not georeferenced on the Earth."""
    degrees = to_longitude_latitude(georef, *_rim(box))
    if degrees is None or not np.isfinite(degrees).all():
        return None
    ring = np.column_stack([np.unwrap(degrees[0], period=_TURN), degrees[1]]).round(_DECIMALS)
    if abs(ring[-1, 0] - ring[0, 0]) > _ANTIMERIDIAN:  # it went round a pole
        ring = _cap(ring[:, 1])
    ring = _anticlockwise(ring)
    ring[:, 0] -= _TURN * np.floor((ring[:, 0].min() + _ANTIMERIDIAN) / _TURN)

    west, south = ring.min(axis=0).tolist()
    east, north = ring.max(axis=0).tolist()
    geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
    if east > _ANTIMERIDIAN:
        centred = {"type": "Polygon", "coordinates": [(ring - (_ANTIMERIDIAN, 0)).tolist()]}
        cut = transform_geom(_PACIFIC_MAP, "EPSG:4326", centred, precision=_DECIMALS)
        halves = cut["coordinates"] if cut["type"] == "MultiPolygon" else [cut["coordinates"]]
        rings = [_anticlockwise(np.array(outer)) for outer, *_ in halves]
        # A corner that lies on the antimeridian can leave a part with no area.
        parts = [[each.tolist()] for each in rings if _signed_area(each) > 0]
        geometry = {"type": "MultiPolygon", "coordinates": parts}
        east = round(east - _TURN, _DECIMALS)
    return Footprint(geometry, [west, south, east, north])
