"""A ship's shape and its scatterers, in shares of its length: forward from its centre, to starboard, and up.

The hull is a rectangle whose front fifth tapers as a parabola. It bears bright scatterers on its deck, on a bridge near the
stern and on its bow, and many weak ones that fill it. The numbers were set by Sentinel-1 chips of OpenSARShip;
docs/ships.md has the test.

A ship's *axes* are a 2 × 4 matrix to the x and y of some raster. Its columns are the steps for a metre forward, to starboard
and up, and then the position of the ship's centre.
"""

import math

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import exp32, inlined, kernel
from specklesim.ground.districts import hashed_uniform, mix
from specklesim.ground.factors import NEPERS_PER_DB

FORWARD, STARBOARD, UP, CENTRE = range(4)

BEAM = 0.17
#: The bow tapers from here.
_SHOULDER = 0.3
_DECK_HEIGHT = 0.03
_BRIDGE_HEIGHT = 0.09

#: A row for each group of scatterers: where it starts and ends, and its height. Then its power in dB against the deck's, the
#: deviation of that between ships, and the deviation between its scatterers.
_GROUPS = np.array(
    [
        (-0.5, 0.5, _DECK_HEIGHT, 0, 0, 5),  # the deck
        (-0.45, -0.3, _BRIDGE_HEIGHT, -2, 7, 5),  # the bridge
        (0.36, 0.5, _DECK_HEIGHT, -8, 7, 5),  # the bow
        (-0.5, 0.5, _DECK_HEIGHT, -5, 0, 0),  # the weak ones
    ]
)
_BRIDGE = 1
#: How many scatterers each group has. The weak ones are counted in the radar's resolution cells, so that they fill the hull.
_DECK_PER_METRE = 0.15
_LEAST_ON_DECK = 3
_ON_BRIDGE = 4
_ON_BOW = 2
_WEAK_IN_A_CELL = 4
_LEAST_WEAK = 12
_MOST_WEAK = 200_000

#: The columns of `scatterers`.
X, Y, REAL, IMAG = range(4)


@inlined
def _half_beam(forward: float) -> float:
    return BEAM / 2 * (1 - (max(forward - _SHOULDER, 0.0) / (0.5 - _SHOULDER)) ** 2)


@inlined
def _decibels(state: np.uint64, first: int, mean: float, deviation: float) -> float:
    """Return a linear power that is normal in dB. It uses two of a hash's numbers, by Box and Muller's method."""
    radius = math.sqrt(-2 * math.log(1 - hashed_uniform(state, first)))
    score = radius * np.cos(np.float32(2 * math.pi * hashed_uniform(state, first + 1)))
    return exp32(np.float32(NEPERS_PER_DB * (mean + deviation * score)))


@inlined
def _point_of(state: np.uint64, group: int) -> tuple[float, float, float]:
    """Return how far forward, to starboard and up a scatterer lies, which is uniform over its group's part of the hull."""
    attempt = 0
    while True:
        attempt -= 2
        forward = _GROUPS[group, 0] + (_GROUPS[group, 1] - _GROUPS[group, 0]) * hashed_uniform(state, attempt)
        starboard = BEAM * (hashed_uniform(state, attempt + 1) - 0.5)
        if abs(starboard) <= _half_beam(forward):
            return forward, starboard, _GROUPS[group, 2] * hashed_uniform(state, 0)


@inlined
def _in_pixels(
    axes: Array, length: float, forward: float, starboard: float, up: float
) -> tuple[float, float]:
    """Return the x and the y at which a point of a ship appears."""
    x = axes[X, FORWARD] * forward + axes[X, STARBOARD] * starboard + axes[X, UP] * up
    y = axes[Y, FORWARD] * forward + axes[Y, STARBOARD] * starboard + axes[Y, UP] * up
    return axes[X, CENTRE] + length * x, axes[Y, CENTRE] + length * y


@inlined
def half_extent(length: float, axes: Array, axis: int) -> float:
    """Return the most pixels along x or y by which any scatterer lies from its ship's centre."""
    return length * (
        abs(axes[axis, FORWARD]) / 2
        + abs(axes[axis, STARBOARD]) * BEAM / 2
        + abs(axes[axis, UP]) * _BRIDGE_HEIGHT
    )


@inlined
def pixels_per_area(axes: Array) -> float:
    """Return the pixels in a m² of level ground, on the raster where a ship has these axes."""
    return abs(axes[X, FORWARD] * axes[Y, STARBOARD] - axes[Y, FORWARD] * axes[X, STARBOARD])


@kernel
def scatterers(key: np.uint64, channel: int, length: float, axes: Array, cell_density: float) -> Array:
    """Return a row for each of a ship's scatterers: its x and y, and the two parts of its field, on any scale.

    Each channel has the same positions, with powers and phases of its own. `cell_density` counts the resolution cells in a m².
    """
    on_deck = max(round(_DECK_PER_METRE * length), _LEAST_ON_DECK)
    weak = min(max(round(_WEAK_IN_A_CELL * BEAM * length**2 * cell_density), _LEAST_WEAK), _MOST_WEAK)
    points = np.empty((on_deck + _ON_BRIDGE + _ON_BOW + weak, 4))
    first = 0
    for group, count in enumerate((on_deck, _ON_BRIDGE, _ON_BOW, weak)):
        level_db, between_ships, between_scatterers = _GROUPS[group, 3:]
        of_group = mix(key, group)
        total = 0.0
        for k in range(count):
            state = mix(of_group, k)
            forward, starboard, up = _point_of(state, group)
            power = _decibels(state, 1 + 3 * channel, 0, between_scatterers) if between_scatterers else 1.0
            phase = np.float32(2 * math.pi * hashed_uniform(state, 3 + 3 * channel))
            points[first + k, X], points[first + k, Y] = _in_pixels(axes, length, forward, starboard, up)
            points[first + k, REAL] = math.sqrt(power) * np.cos(phase)
            points[first + k, IMAG] = math.sqrt(power) * np.sin(phase)
            total += power
        scale = math.sqrt(_decibels(of_group, -2, level_db, between_ships) / total)
        for k in range(first, first + count):
            points[k, REAL] *= scale
            points[k, IMAG] *= scale
        first += count
    return points


def _edges() -> Array:
    """Return the ends of the straight edges of the hull up to its deck, as (edges, ends, forward starboard up)."""
    stations = [-0.5, *np.linspace(_SHOULDER, 0.5, 4).tolist()]
    side = [(forward, _half_beam.py_func(forward)) for forward in stations]  # type: ignore[attr-defined]
    corners = [*side, *((forward, -starboard) for forward, starboard in reversed(side))]
    floor, deck = (np.column_stack([corners, np.full(len(corners), up)]) for up in (0, _DECK_HEIGHT))
    pairs = [(floor, np.roll(floor, 1, axis=0)), (deck, np.roll(deck, 1, axis=0)), (floor, deck)]
    return np.concatenate([np.stack(pair, axis=1) for pair in pairs])


_EDGES = _edges()


def radius_share(incidence: float) -> float:
    """Return the share of its length within which a ship appears about its centre, at this incidence in radians."""
    starts, ends, heights = np.abs(_GROUPS[:, :3]).T
    return float(np.max(np.hypot(np.maximum(starts, ends), BEAM / 2) + heights / math.tan(incidence)))


@inlined
def _widen_rows(
    start: tuple[float, float], end: tuple[float, float], margin: float, top: int, spans: Array
) -> None:
    """Widen each row's span of x to hold the part of an edge that lies within `margin` of the row's centre."""
    (x0, y0), (x1, y1) = (start, end) if start[1] < end[1] else (end, start)
    slope = (x1 - x0) / (y1 - y0) if y1 > y0 else 0.0
    for row in range(math.floor(y0 - margin + 0.5), math.floor(y1 + margin + 0.5)):
        upper = x0 + slope * max(row + 0.5 - margin - y0, 0.0)
        lower = x1 - slope * max(y1 - row - 0.5 - margin, 0.0)
        spans[row - top, 0] = min(spans[row - top, 0], upper, lower)
        spans[row - top, 1] = max(spans[row - top, 1], upper, lower)


@kernel
def _outline_runs(keys: Array, lengths: Array, axes: Array, margin: tuple[float, float]) -> Array:
    """Return `outline_runs`, from the edges of each hull and from a mast up to each scatterer of its bridge."""
    room = [
        2 * math.ceil(half_extent(lengths[ship], axes[ship], Y) + margin[Y]) + 3
        for ship in range(len(lengths))
    ]
    runs = np.empty((sum(room), 4), np.int64)
    count = 0
    for ship in range(len(lengths)):
        own = axes[ship]
        length = lengths[ship]
        top = math.floor(own[Y, CENTRE]) - room[ship] // 2
        spans = np.empty((room[ship], 2))
        for row in range(len(spans)):
            spans[row, 0] = np.inf
            spans[row, 1] = -np.inf
        for edge in range(len(_EDGES)):
            start = _in_pixels(own, length, _EDGES[edge, 0, 0], _EDGES[edge, 0, 1], _EDGES[edge, 0, 2])
            end = _in_pixels(own, length, _EDGES[edge, 1, 0], _EDGES[edge, 1, 1], _EDGES[edge, 1, 2])
            _widen_rows(start, end, margin[Y], top, spans)
        for k in range(_ON_BRIDGE):
            forward, starboard, up = _point_of(mix(mix(keys[ship], _BRIDGE), k), _BRIDGE)
            foot = _in_pixels(own, length, forward, starboard, 0.0)
            _widen_rows(foot, _in_pixels(own, length, forward, starboard, up), margin[Y], top, spans)
        for row in range(len(spans)):
            if spans[row, 0] <= spans[row, 1]:
                runs[count, 0] = ship
                runs[count, 1] = top + row
                runs[count, 2] = math.floor(spans[row, 0] - margin[X] + 0.5)
                runs[count, 3] = math.floor(spans[row, 1] + margin[X] + 0.5)
                count += 1
    return runs[:count]


def outline_runs(keys: Array, lengths: Array, axes: Array, margin: tuple[float, float]) -> Array:
    """Return the pixels whose centres lie within `margin`, along x and y, of each ship as it leans.

    A run is a row of the ship's number, the pixels' row, their first column and the column past their last. They come ship by
    ship, from the top. With a margin of at least ½ they hold every pixel that the ship touches.
    """
    return _outline_runs(np.array(keys), np.array(lengths), np.array(axes), margin)
