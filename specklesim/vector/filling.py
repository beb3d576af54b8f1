"""Filling polygons on a grid. A pixel belongs to one if its centre does, which depends on nothing but its position.

A ring holds all that it winds around, so one that crosses itself needs no repair. A centre on a border that two polygons
share belongs to exactly one of them.
"""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import inlined, kernel
from specklesim.vector.outlines import Outlines

#: Where no polygon lies.
NOTHING = -1
#: Polygons that lie near each other are looked for in groups of so many.
_GROUP = 256
#: The columns of bounds.
_LEFT, _TOP, _RIGHT, _BOTTOM = range(4)


@kernel
def _ring_bounds(points: Array, rings: Array) -> Array:
    """A row for each ring. One that is empty, or has a point that is not finite, gets bounds that meet nothing."""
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
def _next_centre(place: float, start: int, count: int) -> int:
    """The first of `count` pixels from `start` whose centre is not before a place; `count` if there is none."""
    return int(min(max(np.ceil(place - 0.5) - start, 0.0), count))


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


def _meet(bounds: Array, box: Box) -> Array:
    across = (bounds[..., _LEFT] < box.col + box.width) & (bounds[..., _RIGHT] > box.col)
    return across & (bounds[..., _TOP] < box.row + box.height) & (bounds[..., _BOTTOM] > box.row)


class Polygons:
    """Outlines in pixels from a grid's corner. A later feature lies over an earlier one.

    `lost` counts the features that have a point with no place.
    """

    def __init__(self, outlines: Outlines) -> None:
        self._outlines = outlines
        self._ring_bounds = _ring_bounds(outlines.points, outlines.rings)
        self._bounds = bounds = self._ring_bounds[outlines.polygons[:-1]]
        has_place = np.isfinite(bounds).all(axis=1)
        self.lost = len(np.unique(outlines.features[~has_place]))

        # As in a packed R-tree: strips from top to bottom, each cut into groups from left to right.
        order = np.flatnonzero(has_place)
        order = order[np.argsort(bounds[order, _TOP] + bounds[order, _BOTTOM], kind="stable")]
        strips = np.arange(len(order)) // (_GROUP * max(int(np.sqrt(len(order) / _GROUP)), 1))
        order = order[np.lexsort((bounds[order, _LEFT] + bounds[order, _RIGHT], strips))]
        self._groups = np.append(order, np.repeat(order[-1:], -len(order) % _GROUP)).reshape(-1, _GROUP)
        grouped = bounds[self._groups]
        self._group_bounds = np.hstack([grouped[..., :_RIGHT].min(axis=1), grouped[..., _RIGHT:].max(axis=1)])

    def features_over(self, box: Box) -> Array:
        """The number of the feature that lies on top at each pixel, or `NOTHING`."""
        points, rings, polygons, features = self._outlines
        near = self._groups[_meet(self._group_bounds, box)].ravel()
        chosen = np.unique(near[_meet(self._bounds[near], box)])
        chosen = chosen[np.argsort(features[chosen], kind="stable")]
        found = np.full(box.shape, NOTHING, np.int64)
        if not len(chosen):
            return found
        _fill(points, rings, polygons, self._ring_bounds, chosen, box.col, box.row, found)
        return np.where(found == NOTHING, NOTHING, features[found])
