"""Features' geometries as flat arrays, which take a fraction of the memory that their objects would."""

from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.extras import extra

#: So many features are objects at once.
_AT_ONCE = 50_000
#: Shapely's numbers for the types. Those from the last up are collections.
_POINT, _LINE, _RING, _POLYGON, _FIRST_COLLECTION = range(5)
#: A quarter of a line's round end has so many sides.
_SIDES = 6
#: No edge on Earth needs more pieces than this.
_MAX_PIECES = 10_000


class Outlines(NamedTuple):
    """Polygons, or lines. `points` is (n, 2).

    Ring i runs from `rings[i]` to `rings[i + 1]` among the points, and polygon j from `polygons[j]` to `polygons[j + 1]`
    among the rings, of which all but its first are holes. A line is a polygon of one ring. `features` says whose each is.
    """

    points: Array
    rings: Array
    polygons: Array
    features: Array


class Geometries(NamedTuple):
    """`unreadable` counts the features that have no geometry or one past mending, and `points` those that have no extent."""

    areas: Outlines
    lines: Outlines
    unreadable: int
    points: int


def joined(parts: list[Outlines]) -> Outlines:
    rings = [np.zeros(1, np.int64)]
    polygons = [np.zeros(1, np.int64)]
    point_count = ring_count = 0
    for part in parts:
        rings.append(part.rings[1:].astype(np.int64) + point_count)
        polygons.append(part.polygons[1:].astype(np.int64) + ring_count)
        point_count += len(part.points)
        ring_count += len(part.rings) - 1
    points = np.concatenate([np.empty((0, 2)), *(part.points for part in parts)])
    features = np.concatenate([np.empty(0, np.int64), *(part.features for part in parts)])
    return Outlines(points, np.concatenate(rings), np.concatenate(polygons), features)


def _single_parts(shapely: Any, geometries: Array, features: Array) -> tuple[Array, Array]:
    """Collections may lie within collections."""
    while (shapely.get_type_id(geometries) >= _FIRST_COLLECTION).any():
        geometries, owners = shapely.get_parts(geometries, return_index=True)
        features = features[owners]
    has_points = shapely.get_num_coordinates(geometries) > 0
    return geometries[has_points], features[has_points]


def _flattened(shapely: Any, geometries: Array, features: Array) -> list[Outlines]:
    """They are all polygons, or all lines."""
    if not len(geometries):
        return []
    _, points, (rings, *polygons) = shapely.to_ragged_array(geometries, include_z=False)
    return [Outlines(points, rings, polygons[0] if polygons else np.arange(len(rings)), features)]


def geometries_of(wkb: Array, wanted: Array) -> Geometries:
    """Of the features whose numbers are `wanted`. A ring that is not closed is closed."""
    shapely = extra("shapely", "vector")
    areas = []
    lines = []
    unreadable = points = 0
    for start in range(0, len(wanted), _AT_ONCE):
        features = wanted[start : start + _AT_ONCE]
        with np.errstate(invalid="ignore"):
            geometries = shapely.from_wkb(wkb[features], on_invalid="fix")
        # GDAL gives no geometry for a feature of GeoJSON that has a mistake in it, and does not say so.
        unreadable += int(shapely.is_missing(geometries).sum())
        geometries, features = _single_parts(shapely, geometries, features)
        kinds = shapely.get_type_id(geometries)
        areas += _flattened(shapely, geometries[kinds == _POLYGON], features[kinds == _POLYGON])
        lines += _flattened(shapely, geometries[kinds == _LINE], features[kinds == _LINE])
        points += len(np.unique(features[kinds == _POINT]))
    return Geometries(joined(areas), joined(lines), unreadable, points)


def densified(outlines: Outlines, step: float, turn: float | None) -> tuple[Outlines, Array]:
    """Cut every edge into equal pieces of at most `step`, and give the places of the old points among the new.

    Where x repeats after a `turn`, as longitude does, an edge goes the shorter way round.
    """
    points = outlines.points
    with np.errstate(invalid="ignore"):
        edges = np.nan_to_num(np.diff(points, axis=0, append=points[-1:]), posinf=0, neginf=0)
    edges[outlines.rings[1:] - 1] = 0  # no edge leads from one ring to the next
    if turn:
        edges[:, 0] -= turn * np.round(edges[:, 0] / turn)
    pieces = np.clip(np.ceil(np.hypot(*edges.T) / step), 1, _MAX_PIECES).astype(np.int64)
    if pieces.sum() == len(points):
        return outlines, np.arange(len(points))
    starts = np.concatenate([[0], np.cumsum(pieces)])
    owners = np.repeat(np.arange(len(points)), pieces)
    shares = (np.arange(starts[-1]) - starts[owners]) / pieces[owners]
    dense = points[owners] + edges[owners] * shares[:, None]
    return outlines._replace(points=dense, rings=starts[outlines.rings]), starts[:-1]


def widened(lines: Outlines, widths: Array, pixel: Array) -> Outlines:
    """The polygons of all that lies within half its width of each line.

    The points are in pixels, each of which measures `pixel` along x and y in the unit of the `widths`.
    """
    shapely = extra("shapely", "vector")
    parts = []
    for start in range(0, len(widths), _AT_ONCE):
        rings = lines.rings[start : start + _AT_ONCE + 1]
        points = lines.points[rings[0] : rings[-1]] * pixel
        is_finite = np.logical_and.reduceat(np.isfinite(points).all(axis=1), rings[:-1] - rings[0])
        strings = shapely.from_ragged_array(
            shapely.GeometryType.LINESTRING, np.nan_to_num(points, posinf=0, neginf=0), (rings - rings[0],)
        )
        some = np.arange(start, start + len(strings))[is_finite]
        buffered = shapely.buffer(strings[is_finite], widths[some] / 2, quad_segs=_SIDES)
        parts += _flattened(shapely, *_single_parts(shapely, buffered, lines.features[some]))
    result = joined(parts)
    return result._replace(points=result.points / pixel)
