"""A raster's outline on the Earth, as GeoJSON wants it (RFC 7946): anticlockwise, and cut at the antimeridian."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.raster.coordinates import on_earth
from specklesim.raster.georef import Georef

#: Each side is followed in so many steps, as it is curved in degrees.
_STEPS = 8
#: This many decimals of a degree are about a centimetre.
_DECIMALS = 7
_TURN = 360
_ANTIMERIDIAN = 180


class EarthOutline(NamedTuple):
    """`bounds` are west, south, east and north. Across the antimeridian, west is the greater."""

    geometry: dict[str, Any]
    bounds: list[float]


def _rim(box: Box) -> tuple[Array, Array]:
    """The columns and rows of a closed ring along a box's edges."""
    corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)])
    places = np.linspace(0, 4, 4 * _STEPS + 1)
    across = np.interp(places, range(5), corners[:, 0])
    down = np.interp(places, range(5), corners[:, 1])
    return box.col + box.width * across, box.row + box.height * down


def _one_side(ring: Array, side: int) -> Array:
    """The part of a closed ring that lies west of the antimeridian, for a `side` of -1, or east of it, for 1."""
    kept = []
    for start, end in pairwise(ring):
        start_past = side * (start[0] - _ANTIMERIDIAN)
        end_past = side * (end[0] - _ANTIMERIDIAN)
        if start_past >= 0:
            kept.append(start)
        if start_past * end_past < 0:
            kept.append(start + (end - start) * start_past / (start_past - end_past))
    return np.array([*kept, kept[0]])


def _cap(latitudes: Array) -> Array:
    """A ring that holds all that lies nearer the pole than the furthest of these latitudes."""
    pole = np.copysign(90, latitudes.mean())
    edge = latitudes[np.abs(latitudes - pole).argmax()]
    return np.array([(-180, edge), (180, edge), (180, pole), (-180, pole), (-180, edge)])


def footprint(georef: Georef, box: Box) -> EarthOutline | None:
    """Of a box of a raster's pixels. None if its place on Earth is not known."""
    degrees = on_earth(georef, *_rim(box))
    if degrees is None or not np.isfinite(degrees).all():
        return None
    ring = np.column_stack([np.unwrap(degrees[0], period=_TURN), degrees[1]]).round(_DECIMALS)
    if abs(ring[-1, 0] - ring[0, 0]) > _ANTIMERIDIAN:  # it went round a pole
        ring = _cap(ring[:, 1])
    x, y = ring.T
    if x[:-1] @ y[1:] < x[1:] @ y[:-1]:  # its area is negative
        ring = ring[::-1]
    ring[:, 0] -= _TURN * np.floor((x.min() + _ANTIMERIDIAN) / _TURN)

    west, south = ring.min(axis=0).tolist()
    east, north = ring.max(axis=0).tolist()
    if east <= _ANTIMERIDIAN:
        return EarthOutline({"type": "Polygon", "coordinates": [ring.tolist()]}, [west, south, east, north])
    parts = [_one_side(ring, -1), _one_side(ring, 1) - (_TURN, 0)]
    geometry = {"type": "MultiPolygon", "coordinates": [[part.round(_DECIMALS).tolist()] for part in parts]}
    return EarthOutline(geometry, [west, south, round(east - _TURN, _DECIMALS), north])
