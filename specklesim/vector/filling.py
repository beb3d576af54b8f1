"""Filling polygons on a grid. A pixel belongs to one if its centre does, which depends on nothing but its position.

A ring holds all that it winds around, so one that crosses itself needs no repair. A centre on a border that two
polygons share belongs to exactly one of them. Geometries are kept as flat arrays, which take a fraction of the memory
that their objects would.
"""

from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.resources import extra

#: So many features are objects at once.
_AT_ONCE = 50_000
#: Shapely's numbers for the types. Those from the last up are collections.
_POINT, _LINE, _RING, _POLYGON, _FIRST_COLLECTION = range(5)
#: A quarter of a line's round end has so many sides.
_SIDES = 6
#: No edge on Earth needs more pieces than this.
_MAX_PIECES = 10_000


class Outlines(NamedTuple):
    """These are polygons, or lines, as flat arrays. `points` is (n, 2).

    Ring i runs from `rings[i]` to `rings[i + 1]` among the points, and polygon j from `polygons[j]` to `polygons[j + 1]`
    among the rings, of which all but its first are holes. A line is a polygon of one ring. `features` says whose each is.
    """

    points: Array
    rings: Array
    polygons: Array
    features: Array


class Geometries(NamedTuple):
    """These are the areas and the lines of some features.

    `unreadable` counts the features that have no geometry or one past mending, and `points` those that have no extent.
    """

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
    """Break collections, which may lie within collections, into their single parts."""
    while (shapely.get_type_id(geometries) >= _FIRST_COLLECTION).any():
        geometries, owners = shapely.get_parts(geometries, return_index=True)
        features = features[owners]
    has_points = shapely.get_num_coordinates(geometries) > 0
    return geometries[has_points], features[has_points]


def _flattened(shapely: Any, geometries: Array, features: Array) -> list[Outlines]:
    """Convert geometries that are all polygons, or all lines, to flat arrays."""
    if not len(geometries):
        return []
    _, points, (rings, *polygons) = shapely.to_ragged_array(geometries, include_z=False)
    return [Outlines(points, rings, polygons[0] if polygons else np.arange(len(rings)), features)]


def geometries_of(wkb: Array, wanted: Array) -> Geometries:
    """Decode the geometries of the features whose numbers are `wanted`. A ring that is not closed is closed."""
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
    """Cut every edge into equal pieces of at most `step`, and return the result with the old points' indices among the new.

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


def buffered_lines(lines: Outlines, widths: Array, pixel: Array) -> Outlines:
    """Return the polygons of all that lies within half its width of each line.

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


#: Where no polygon lies.
NOTHING = -1
#: Polygons that lie near each other are looked for in groups of so many.
_GROUP = 256
#: The columns of bounds.
_LEFT, _TOP, _RIGHT, _BOTTOM = range(4)


@kernel
def _ring_bounds(points: Array, rings: Array) -> Array:
    """Return a row of bounds for each ring.

    One that is empty, or has a point that is not finite, gets bounds that meet nothing.
    """
    bounds = np.empty((len(rings) - 1, 4))
    for ring in range(len(bounds)):
        left = top = np.inf
        right = bottom = -np.inf
        for i in range(rings[ring], rings[ring + 1]):
            if not np.isfinite(points[i, 0] + points[i, 1]):
                left = top = np.inf
                right = bottom = -np.inf
                break
            left = min(left, points[i, 0])
            right = max(right, points[i, 0])
            top = min(top, points[i, 1])
            bottom = max(bottom, points[i, 1])
        bounds[ring, _LEFT] = left
        bounds[ring, _TOP] = top
        bounds[ring, _RIGHT] = right
        bounds[ring, _BOTTOM] = bottom
    return bounds


@inlined
def _next_centre(position: float, start: int, count: int) -> int:
    """Return the first of `count` pixels from `start` whose centre is not before a position, or `count` if there is none."""
    return int(min(max(np.ceil(position - 0.5) - start, 0.0), count))


@kernel
def _fill(
    points: Array, rings: Array, polygons: Array, bounds: Array, chosen: Array, col: int, row: int, out: Array
) -> None:
    """Put the number of each `chosen` polygon, in turn, into its pixels of `out`, whose corner is at (col, row)."""
    height, width = out.shape
    turns = np.zeros(
        (height, width + 1), np.int32
    )  # what each edge adds to the winding of all the pixels to its right
    last_hole = np.full((height, width), NOTHING, np.int64)  # the last polygon that had a hole here
    for polygon in chosen:
        for ring in range(polygons[polygon + 1] - 1, polygons[polygon] - 1, -1):  # the holes come first
            left = _next_centre(bounds[ring, _LEFT], col, width)
            right = _next_centre(bounds[ring, _RIGHT], col, width)
            top = _next_centre(bounds[ring, _TOP], row, height)
            bottom = _next_centre(bounds[ring, _BOTTOM], row, height)
            if left >= right or top >= bottom:
                continue
            for i in range(rings[ring], rings[ring + 1] - 1):
                # An edge is followed downwards, so that both polygons beside it find the same crossings.
                is_down = points[i, 1] < points[i + 1, 1]
                upper = i + 1 - is_down
                lower = i + is_down
                for y in range(
                    _next_centre(points[upper, 1], row, height), _next_centre(points[lower, 1], row, height)
                ):
                    share = (row + y + 0.5 - points[upper, 1]) / (points[lower, 1] - points[upper, 1])
                    crossing = points[upper, 0] + share * (points[lower, 0] - points[upper, 0])
                    turns[y, min(max(_next_centre(crossing, col, width), left), right)] += 2 * is_down - 1
            is_hole = ring > polygons[polygon]
            for y in range(top, bottom):
                winding = 0
                for x in range(left, right):
                    winding += turns[y, x]
                    turns[y, x] = 0
                    if winding and is_hole:
                        last_hole[y, x] = polygon
                    elif winding and last_hole[y, x] != polygon:
                        out[y, x] = polygon
                turns[y, right] = 0


def _intersects(bounds: Array, box: Box) -> Array:
    across = (bounds[..., _LEFT] < box.col + box.width) & (bounds[..., _RIGHT] > box.col)
    return across & (bounds[..., _TOP] < box.row + box.height) & (bounds[..., _BOTTOM] > box.row)


class Polygons:
    """These are outlines in pixels from a grid's corner, indexed for filling. A later feature lies over an earlier one.

    `lost` counts the features that have a point with no finite position.
    """

    def __init__(self, outlines: Outlines) -> None:
        self._outlines = outlines
        self._ring_bounds = _ring_bounds(outlines.points, outlines.rings)
        self._bounds = bounds = self._ring_bounds[outlines.polygons[:-1]]
        is_finite_polygon = np.isfinite(bounds).all(axis=1)
        self.lost = len(np.unique(outlines.features[~is_finite_polygon]))

        # As in a packed R-tree: strips from top to bottom, each cut into groups from left to right.
        order = np.flatnonzero(is_finite_polygon)
        order = order[np.argsort(bounds[order, _TOP] + bounds[order, _BOTTOM], kind="stable")]
        strips = np.arange(len(order)) // (_GROUP * max(int(np.sqrt(len(order) / _GROUP)), 1))
        order = order[np.lexsort((bounds[order, _LEFT] + bounds[order, _RIGHT], strips))]
        self._groups = np.append(order, np.repeat(order[-1:], -len(order) % _GROUP)).reshape(-1, _GROUP)
        grouped = bounds[self._groups]
        self._group_bounds = np.hstack([grouped[..., :_RIGHT].min(axis=1), grouped[..., _RIGHT:].max(axis=1)])

    def features_over(self, box: Box) -> Array:
        """Return the number of the feature that lies on top at each pixel, or `NOTHING`."""
        points, rings, polygons, features = self._outlines
        near = self._groups[_intersects(self._group_bounds, box)].ravel()
        chosen = np.unique(near[_intersects(self._bounds[near], box)])
        chosen = chosen[np.argsort(features[chosen], kind="stable")]
        found = np.full(box.shape, NOTHING, np.int64)
        if not len(chosen):
            return found
        _fill(points, rings, polygons, self._ring_bounds, chosen, box.col, box.row, found)
        return np.where(found == NOTHING, NOTHING, features[found])
