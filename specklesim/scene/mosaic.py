"""An unbounded random map of fields.

The plane is cut into districts, the Voronoi cells of a jittered lattice. Each has its own
direction, is cut into strips of uneven width, and each strip into fields. Roads follow the
districts' borders. Every choice is a hash of its place, so any window can be drawn alone.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np

from specklesim.blocks import Box
from specklesim.fields.noise import stream_key
from specklesim.jit import Array, inlined, kernel
from specklesim.settings import Settings, between

#: A district's side, in fields.
DISTRICT = 5


class MosaicSettings(Settings):
    """`[mosaic]`. A region's share of the fields is its weight, 1 by default, over the sum."""

    example = "[mosaic] with field_size = 40"

    field_size: Annotated[float, between(2, 1e6)] = 40.0
    weights: dict[str, Annotated[float, between(0, 1e9)]] | None = None
    roads: str | None = None
    road_width: Annotated[float, between(0.1, 1e4)] = 3.0


@inlined
def _mix(state: np.uint64, value: int) -> np.uint64:
    """SplitMix64's finaliser over a state and a number."""
    z = (state ^ np.uint64(value)) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _uniform(state: np.uint64, value: int) -> float:
    return float(np.int64(_mix(state, value) >> np.uint64(11))) * 2.0**-53


@inlined
def _interval(state: np.uint64, place: float) -> tuple[int, float]:
    """Which of the uneven intervals of mean length 1 holds `place`, and how far off its nearer end is."""
    index = int(np.floor(place + 0.5))
    cut = index + 0.6 * (_uniform(state, index) - 0.5)
    other = index + 1 if place >= cut else index - 1
    return min(index, other), min(abs(place - cut), abs(place - other - 0.6 * (_uniform(state, other) - 0.5)))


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
    """`shares` are cumulative, one for each label but the last, which is the roads'."""
    side, sites, states = DISTRICT * size, np.empty((25, 4)), np.empty(25, np.uint64)
    for cell_y in range(int(row / side), int((row + len(out)) / side) + 1):
        for cell_x in range(int(col / side), int((col + out.shape[1]) / side) + 1):
            for k in range(25):
                i, j = cell_x + k % 5 - 2, cell_y + k // 5 - 2
                state = states[k] = _mix(_mix(key, i), j)
                sites[k, 0], sites[k, 1] = (
                    (i + 0.2 + 0.6 * _uniform(state, 0)) * side,
                    (j + 0.2 + 0.6 * _uniform(state, 1)) * side,
                )
                sites[k, 2], sites[k, 3] = (
                    np.cos(np.pi * _uniform(state, 2)),
                    np.sin(np.pi * _uniform(state, 2)),
                )
            right = min(int(np.ceil((cell_x + 1) * side - 0.5)) - col, out.shape[1])
            bottom = min(int(np.ceil((cell_y + 1) * side - 0.5)) - row, len(out))
            for y in range(max(int(np.ceil(cell_y * side - 0.5)) - row, 0), bottom):
                x = max(int(np.ceil(cell_x * side - 0.5)) - col, 0)
                while x < right:
                    label, clear = _label_at(
                        sites, states, col + x + 0.5, row + y + 0.5, size, half_road, shares
                    )
                    # No border is nearer than `clear`, so the pixels up to there need no work.
                    stop = min(x + 1 + int(max(clear - 1e-4, 0)), right)
                    for each in range(x, stop):
                        out[y, each] = labels[label]
                    x = stop


@inlined
def _label_at(
    sites: Array, states: Array, x: float, y: float, size: float, half_road: float, shares: Array
) -> tuple[int, float]:
    own, least = 0, np.inf
    for k in range(25):
        square = (sites[k, 0] - x) ** 2 + (sites[k, 1] - y) ** 2
        if square < least:
            own, least = k, square
    border = np.inf  # squared, so that only one root is taken
    for k in range(25):
        gap = (sites[k, 0] - x) ** 2 + (sites[k, 1] - y) ** 2 - least
        apart = 4 * ((sites[k, 0] - sites[own, 0]) ** 2 + (sites[k, 1] - sites[own, 1]) ** 2)
        if k != own and gap * gap < border * apart:
            border = gap * gap / apart
    border = np.sqrt(border) - half_road
    if border < 0:
        return len(shares), 0.0
    x, y, width, length = x - sites[own, 0], y - sites[own, 1], 0.8 * size, 1.25 * size
    strip, across = _interval(_mix(states[own], 3), (x * sites[own, 2] - y * sites[own, 3]) / width)
    state = _mix(_mix(states[own], 4), strip)
    field, along = _interval(
        _mix(state, 0), (x * sites[own, 3] + y * sites[own, 2]) / length + _uniform(state, 1)
    )
    pick, label = _uniform(_mix(state, 2), field), 0
    while label < len(shares) - 1 and shares[label] <= pick:
        label += 1
    return label, min(border, across * width, along * length)


class Mosaic:
    """`labels` gives each region's label, by its name."""

    def __init__(self, settings: MosaicSettings, labels: Mapping[str, int], seed: int) -> None:
        self._settings, self._key = settings, stream_key(seed, "mosaic")
        weights = {
            name: (settings.weights or {}).get(name, name != settings.roads) for name in sorted(labels)
        }
        weights = {name: weight for name, weight in weights.items() if weight}
        self._shares = np.cumsum(list(weights.values())) / sum(weights.values())
        self.labels = np.array(
            [labels[name] for name in (*weights, settings.roads or next(iter(weights)))], np.int64
        )
        if np.abs(self.labels).max() < 2**31:
            self.labels = self.labels.astype(np.int32)

    def read(self, box: Box) -> Array:
        out, settings = np.empty(box.shape, self.labels.dtype), self._settings
        half_road = settings.road_width / 2 if settings.roads else 0.0
        _draw(self._key, settings.field_size, half_road, self._shares, self.labels, box.row, box.col, out)
        return out
