"""Where a region's ships lie: at random, and clear of each other, so that any window can find them alone.

The plane is cut into square cells, each of which holds a Poisson number of ships. They are thrown in one by one, the longest
first, and each is thrown again until the circle about it lies within the cell and meets no other. All lengths are in metres.
"""

import math

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel
from specklesim.ground.districts import hashed_uniform, mix
from specklesim.scene.object_tables import FleetSettings

#: A cell's side is so many times the longest ship, and at least this, so that few ships lie near its edges.
_SHIPS_IN_A_SIDE = 8
_LEAST_SIDE = 1000.0
#: The circles cover at most this share of the sea. So many throws then find room for all but one ship in a thousand.
_MOST_COVER = 0.4
_THROWS = 2000
#: A cell has places for so many ships that it wants more only once in so many cells.
_RARELY = 1e-9

#: The columns of `Fleet.within`: the ship's cell, its place among those of the cell, its centre and its length.
CELL_X, CELL_Y, PLACE, X, Y, LENGTH = range(6)


@kernel
def _throw(
    key: np.uint64,
    span: tuple[float, float, float, float],
    side: float,
    counts: Array,
    lengths: tuple[float, float],
    radius: tuple[float, float],
    ships: Array,
    keys: Array,
) -> int:
    """Put the ships whose centres lie in `span` into the first rows of `ships` and `keys`, and return their number.

    `counts` is the distribution function of a cell's ships. A circle's `radius` is a share of the length, plus some metres.
    """
    left, top, right, bottom = span
    circles = np.empty((len(counts), 3))
    found = 0
    for cell_y in range(math.floor(top / side), math.floor(bottom / side) + 1):
        for cell_x in range(math.floor(left / side), math.floor(right / side) + 1):
            cell = mix(mix(key, cell_x), cell_y)
            count = 0
            while count < len(counts) and counts[count] <= hashed_uniform(cell, -1):
                count += 1
            rank = 1.0
            placed = 0
            for place in range(count):
                state = mix(cell, place)
                rank *= hashed_uniform(state, 0) ** (
                    1 / (count - place)
                )  # the largest of the uniform values that are left
                length = lengths[0] * (lengths[1] / lengths[0]) ** rank
                own = radius[0] * length + radius[1]
                for throw in range(1, _THROWS):
                    x = side * hashed_uniform(state, 2 * throw)
                    y = side * hashed_uniform(state, 2 * throw + 1)
                    is_clear = min(x, y, side - x, side - y) >= own
                    for other in range(placed if is_clear else 0):
                        is_clear &= (x - circles[other, 0]) ** 2 + (y - circles[other, 1]) ** 2 >= (
                            own + circles[other, 2]
                        ) ** 2
                    if is_clear:
                        break
                if not is_clear:
                    continue
                circles[placed, 0] = x
                circles[placed, 1] = y
                circles[placed, 2] = own
                placed += 1
                x += cell_x * side
                y += cell_y * side
                if left <= x < right and top <= y < bottom:
                    for column, value in enumerate(
                        (float(cell_x), float(cell_y), float(place), x, y, length)
                    ):
                        ships[found, column] = value
                    keys[found] = mix(state, -1)
                    found += 1
    return found


class Fleet:
    """A fleet lays out one region's ships. Each keeps clear a circle whose radius is a `share` of its length, plus a `margin`.

    `density` is the number on a km², which is the scene's unless no more fit. A cell has this `side`, and so many `places`.
    """

    def __init__(self, settings: FleetSettings, share: float, margin: float) -> None:
        self.settings = settings
        self._radius = (share, margin)
        shortest, longest = settings.length
        self.side = max(_SHIPS_IN_A_SIDE * longest, _LEAST_SIDE)
        radii = share * np.geomspace(shortest, longest, 200) + margin
        room = max(1 - radii.mean() / self.side, 0) ** 2 if 2 * radii[-1] < self.side else 0
        self.density = min(settings.density, _MOST_COVER * room * 1e6 / (math.pi * np.mean(radii**2)))
        mean = self.density * self.side**2 / 1e6
        self.places = math.ceil(special.pdtrik(1 - _RARELY, mean)) + 1 if mean else 1
        self._counts = special.pdtr(np.arange(self.places), mean)

    def within(
        self, key: np.uint64, left: float, top: float, right: float, bottom: float
    ) -> tuple[Array, Array]:
        """Return a row for each ship of the stream `key` whose centre lies within these limits, and a hash for each."""
        cells = (math.floor(right / self.side) - math.floor(left / self.side) + 1) * (
            math.floor(bottom / self.side) - math.floor(top / self.side) + 1
        )
        ships = np.empty((cells * self.places, 6))
        keys = np.empty(len(ships), np.uint64)
        span = (float(left), float(top), float(right), float(bottom))
        count = _throw(key, span, self.side, self._counts, self.settings.length, self._radius, ships, keys)
        return ships[:count], keys[:count]
