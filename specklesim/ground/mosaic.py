"""An unbounded random map of fields.

The plane is cut into districts, the Voronoi cells of a jittered lattice. Each has its own
direction, is cut into strips of uneven width, and each strip into fields. Roads follow the
districts' borders. Every choice is a hash of its position, so any window can be drawn alone.
"""

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.fields.noise import stream_key
from specklesim.raster.maps.labels import plain_label
from specklesim.scene.schema import Scene

#: A district's side, in fields.
DISTRICT = 5
#: Sites and cuts stray over this share of their spacing, which keeps them in order and leaves no slivers.
_JITTER = 0.6
_MARGIN = 0.2  # what that leaves on each side of a lattice cell
#: With that jitter, the sites that matter to a pixel are those of the 5 × 5 cells around its own.
_NEAR = 5
_SITES = _NEAR * _NEAR
#: A field's mean sides, as shares of `field_size`. Their product is 1.
_WIDTH = 0.8
_LENGTH = 1.25
#: The columns of `sites`: where a district's site lies, and the cosine and sine of its direction.
_X, _Y, _COS, _SIN = range(4)


@inlined
def _mix(state: np.uint64, value: int) -> np.uint64:
    """Hash a state and a number with SplitMix64's finaliser."""
    z = (state ^ np.uint64(value)) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _uniform(state: np.uint64, value: int) -> float:
    """Return a number in [0, 1), from the hash's top 53 bits."""
    return float(np.int64(_mix(state, value) >> np.uint64(11))) * 2.0**-53


@inlined
def _interval(state: np.uint64, position: float) -> tuple[int, float]:
    """Find which of the uneven intervals of mean length 1 holds a position, and the distance to its nearer end."""
    index = int(np.floor(position + 0.5))
    cut = index + _JITTER * (_uniform(state, index) - 0.5)
    other = index + 1 if position >= cut else index - 1
    to_other = abs(position - other - _JITTER * (_uniform(state, other) - 0.5))
    return min(index, other), min(abs(position - cut), to_other)


@inlined
def _find_sites(key: np.uint64, cell_x: int, cell_y: int, side: float, sites: Array, states: Array) -> None:
    """Fill in a row of `sites` and a hash in `states` for each district near a lattice cell."""
    for k in range(_SITES):
        i = cell_x + k % _NEAR - _NEAR // 2
        j = cell_y + k // _NEAR - _NEAR // 2
        state = _mix(_mix(key, i), j)
        states[k] = state
        sites[k, _X] = (i + _MARGIN + _JITTER * _uniform(state, 0)) * side
        sites[k, _Y] = (j + _MARGIN + _JITTER * _uniform(state, 1)) * side
        direction = np.pi * _uniform(state, 2)
        sites[k, _COS] = np.cos(direction)
        sites[k, _SIN] = np.sin(direction)


@inlined
def _district_at(sites: Array, x: float, y: float) -> tuple[int, float]:
    """Find the nearest site, and the distance to its district's border."""
    own = 0
    least = np.inf
    for k in range(_SITES):
        square = (sites[k, _X] - x) ** 2 + (sites[k, _Y] - y) ** 2
        if square < least:
            own = k
            least = square
    border = np.inf  # squared, so that only one root is taken
    for k in range(_SITES):
        gap = (sites[k, _X] - x) ** 2 + (sites[k, _Y] - y) ** 2 - least
        apart = 4 * ((sites[k, _X] - sites[own, _X]) ** 2 + (sites[k, _Y] - sites[own, _Y]) ** 2)
        if k != own and gap * gap < border * apart:
            border = gap * gap / apart
    return own, np.sqrt(border)


@inlined
def _label_at(
    sites: Array, states: Array, x: float, y: float, size: float, half_road: float, shares: Array
) -> tuple[int, float]:
    """Return the index of the label at a point, and a distance within which it does not change."""
    own, border = _district_at(sites, x, y)
    to_road = border - half_road
    if to_road < 0:
        return len(shares), 0.0
    x -= sites[own, _X]
    y -= sites[own, _Y]
    cos = sites[own, _COS]
    sin = sites[own, _SIN]
    width = _WIDTH * size
    length = _LENGTH * size
    strip, across = _interval(_mix(states[own], 3), (x * cos - y * sin) / width)
    state = _mix(_mix(states[own], 4), strip)
    # Each strip starts at its own offset, so that the fields of neighbouring strips do not line up.
    field, along = _interval(_mix(state, 0), (x * sin + y * cos) / length + _uniform(state, 1))
    pick = _uniform(_mix(state, 2), field)
    label = 0
    while label < len(shares) - 1 and shares[label] <= pick:
        label += 1
    return label, min(to_road, across * width, along * length)


@kernel
def _draw(
    key: np.uint64,
    size: float,
    half_road: float,
    shares: Array,
    labels: Array,
    row: int,
    col: int,
    out: Array,
) -> None:
    """Fill `out`, whose corner is at (row, col), with `labels`, of which the last is the roads'.

    `shares` holds the cumulative share of the fields for each of the others.
    """
    height, width = out.shape
    side = DISTRICT * size
    sites = np.empty((_SITES, 4))
    states = np.empty(_SITES, np.uint64)
    for cell_y in range(int(row / side), int((row + height) / side) + 1):
        for cell_x in range(int(col / side), int((col + width) / side) + 1):
            _find_sites(key, cell_x, cell_y, side, sites, states)
            # The pixels whose centres lie in this lattice cell.
            left = max(int(np.ceil(cell_x * side - 0.5)) - col, 0)
            right = min(int(np.ceil((cell_x + 1) * side - 0.5)) - col, width)
            top = max(int(np.ceil(cell_y * side - 0.5)) - row, 0)
            bottom = min(int(np.ceil((cell_y + 1) * side - 0.5)) - row, height)
            for y in range(top, bottom):
                x = left
                while x < right:
                    label, clear = _label_at(
                        sites, states, col + x + 0.5, row + y + 0.5, size, half_road, shares
                    )
                    # No border is nearer than `clear`, so the pixels up to there need no work.
                    stop = min(x + 1 + int(max(clear - 1e-4, 0)), right)
                    for each in range(x, stop):
                        out[y, each] = labels[label]
                    x = stop


class Mosaic:
    """This source gives the labels of a scene that has `[mosaic]`. Each region is drawn as its first label."""

    def __init__(self, scene: Scene) -> None:
        settings = scene.mosaic
        assert settings is not None
        self._key = stream_key(scene.seed, "mosaic")
        self._field_size = settings.field_size
        self._half_road = settings.road_width / 2 if settings.roads else 0.0
        labels = {name: plain_label(region.claims[0]) for name, region in scene.regions.items()}
        self.extremes = list(labels.values())

        given = settings.weights or {}
        weights = {}
        for name in sorted(labels):  # so that the order in which regions are written does not matter
            default = 0 if name == settings.roads else 1
            weight = given.get(name, default)
            if weight:
                weights[name] = weight
        self._shares = np.cumsum(list(weights.values())) / sum(weights.values())
        roads = settings.roads or next(iter(weights))
        self.labels = np.array([labels[name] for name in (*weights, roads)], np.int64)
        if np.abs(self.labels).max() < 2**31:
            self.labels = self.labels.astype(np.int32)

    def read(self, box: Box) -> Array:
        out = np.empty(box.shape, self.labels.dtype)
        _draw(self._key, self._field_size, self._half_road, self._shares, self.labels, box.row, box.col, out)
        return out
