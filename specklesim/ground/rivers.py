"""Rivers without end, which join as they flow and never close into rings.

Nodes lie on a staggered lattice, and each drains to one of the two
next downstream, at random. So courses merge, and never part or cross. A link is wider the more nodes drain through it.

The whole net is then bent by a series of shears, each by a sum of two sines. A shear can be undone, so it keeps the
courses apart however far it moves them.
"""

import math

import numpy as np

from specklesim.base.blocks import Array, Box, corners
from specklesim.base.jit import inlined, kernel
from specklesim.fields.noise import uniform
from specklesim.ground.districts import hashed_uniform, mix

# Lengths are in units of the spacing between courses, which is also that between rows of nodes.
#: The nodes that drain through a link are counted so many rows upstream.
_ROWS_COUNTED = 5
#: A river has its full width where so many drain through it, which about one link in ten reaches. A spring has none.
_FULL_DRAINAGE = 11
#: A link is drawn as so many straight pieces, which is eight or more to a meander.
_PIECES = 96
#: The shears, as wavelength and amplitude: meanders first, and then the bends of the valleys.
_SHEARS = ((0.13, 0.014), (0.17, 0.017), (0.37, 0.038), (0.45, 0.045), (1.1, 0.09), (1.7, 0.14))
#: The two sines of a shear have wavelengths in the golden ratio, so that their sum never repeats.
_SECOND_WAVE = 0.618
#: No point moves further than this.
_MOST_MOVED = 2 * sum(amplitude for _, amplitude in _SHEARS)
#: Along its course a river's width swells and narrows by this share.
_SWELL = 0.25
#: In pixels. A narrower stream would break into dots.
_LEAST_HALF_WIDTH = 0.6


@inlined
def _outlet(key: np.uint64, row: int, place: int) -> int:
    """Return the place in the next row to which a node drains. Places count half spacings, so a row has every other one."""
    return place + 1 if hashed_uniform(mix(key, row), place) < 0.5 else place - 1


@inlined
def _drainage(key: np.uint64, row: int, place: int) -> int:
    """Count the nodes that drain through one, up to `_ROWS_COUNTED` upstream. Those of each row lie side by side."""
    count = 0
    first = last = place
    for upstream in range(row - 1, row - 1 - _ROWS_COUNTED, -1):
        first += -1 if _outlet(key, upstream, first - 1) == first else 1
        last += 1 if _outlet(key, upstream, last + 1) == last else -1
        if first > last:
            break
        count += (last - first) // 2 + 1
    return count


@inlined
def _bent(shears: Array, x: float, y: float) -> tuple[float, float]:
    """Move a point by each shear in turn. A row of `shears` is its cosine, sine, wavenumber, amplitude and two phases."""
    for k in range(len(shears)):
        cos = shears[k, 0]
        sin = shears[k, 1]
        phase = (x * cos + y * sin) * shears[k, 2]
        shift = shears[k, 3] * (
            math.sin(phase + shears[k, 4]) + math.sin(phase * _SECOND_WAVE + shears[k, 5])
        )
        x -= shift * sin
        y += shift * cos
    return x, y


@inlined
def _draw_piece(
    x0: float, y0: float, x1: float, y1: float, half: float, aspect: float, row: int, col: int, out: Array
) -> None:
    """Mark the pixels of `out` whose centres lie within `half` of a straight piece."""
    dx = x1 - x0
    dy = y1 - y0
    square = max(dx * dx + dy * dy, 1e-12)
    top = max(int((min(y0, y1) - half) / aspect) - 1 - row, 0)
    bottom = min(int((max(y0, y1) + half) / aspect) + 1 - row, out.shape[0])
    left = max(int(min(x0, x1) - half) - 1 - col, 0)
    right = min(int(max(x0, x1) + half) + 1 - col, out.shape[1])
    for y in range(top, bottom):
        v = (row + y + 0.5) * aspect - y0
        for x in range(left, right):
            u = col + x + 0.5 - x0
            along = min(max((u * dx + v * dy) / square, 0.0), 1.0)
            out[y, x] |= (u - along * dx) ** 2 + (v - along * dy) ** 2 <= half * half


@kernel
def _draw_links(
    key: np.uint64,
    links: Array,
    shears: Array,
    frame: Array,
    half: float,
    aspect: float,
    row: int,
    col: int,
    out: Array,
) -> None:
    """Mark the rivers of the `links`, each a row and a place, in `out`. `frame` is the matrix from the net to the grid."""
    for k in range(len(links)):
        start = links[k, 0]
        place = links[k, 1]
        outlet = _outlet(key, start, place)
        drained = _drainage(key, start, place)
        if not drained:
            continue
        # A stream starts as a thread, and one that joins a larger keeps its own width.
        upper = math.sqrt(min((drained - 1) / _FULL_DRAINAGE, 1.0))
        lower = math.sqrt(min((drained + 0.5) / _FULL_DRAINAGE, 1.0))
        swell = _SWELL * (2 * hashed_uniform(mix(key, start), ~place) - 1)
        x0 = y0 = 0.0
        for piece in range(_PIECES + 1):
            share = piece / _PIECES
            u, v = _bent(shears, start + share, (place + share * (outlet - place)) / 2)
            x1 = frame[0, 0] * u + frame[0, 1] * v + frame[0, 2]
            y1 = frame[1, 0] * u + frame[1, 1] * v + frame[1, 2]
            if piece:
                own = half * (upper + share * (lower - upper)) * (1 + swell * math.sin(4 * math.pi * share))
                _draw_piece(
                    x0, y0, x1, y1, max(own, _LEAST_HALF_WIDTH * max(aspect, 1.0)), aspect, row, col, out
                )
            x0 = x1
            y0 = y1


class Rivers:
    """These rivers lie about `spacing` apart, and the largest are `width` wide, both in widths of a pixel.

    They flow towards `angle`, in degrees anticlockwise from the rows, or else in a random direction.
    """

    def __init__(
        self, key: np.uint64, spacing: float, width: float, angle: float | None, aspect: float
    ) -> None:
        self._key = key
        self._half = width / 2
        self._aspect = aspect
        self._margin = _MOST_MOVED + (1 + _SWELL) * max(self._half, aspect, 1) / spacing
        draws = np.array(
            [[uniform(int(key), row, col) for col in range(3)] for row in range(len(_SHEARS) + 1)]
        )
        direction = 2 * math.pi * draws[-1, 0] if angle is None else math.radians(angle)
        cos, sin = round(math.cos(direction), 12), round(math.sin(direction), 12)
        self._frame = spacing * np.array([[cos, sin, draws[-1, 1]], [-sin, cos, draws[-1, 2]]])
        rows = []
        for number, ((wavelength, amplitude), draw) in enumerate(zip(_SHEARS, draws, strict=False)):
            # The shears lie to the left and to the right of the flow in turn, so that meanders can swing back.
            turn = (-1) ** number * (0.15 + 0.6 * draw[0])
            rows.append(
                [
                    math.cos(turn),
                    math.sin(turn),
                    2 * math.pi / wavelength,
                    amplitude,
                    *(2 * math.pi * draw[1:]),
                ]
            )
        self._shears = np.round(rows, 12)

    def covers(self, box: Box) -> Array:
        """Return the mask of a box's pixels that lie in a river."""
        x, y = corners(box)
        offsets = np.array([x, y * self._aspect]) - self._frame[:, 2:]
        along, across = np.linalg.solve(self._frame[:, :2], offsets)
        rows = np.arange(math.floor(along.min() - self._margin), along.max() + self._margin)
        places = np.arange(
            math.floor(2 * (across.min() - self._margin)), 2 * (across.max() + self._margin) + 1
        )
        links = np.stack(np.meshgrid(rows, places), axis=-1).reshape(-1, 2).astype(np.int64)
        links = links[links.sum(axis=1) % 2 == 0]
        out = np.zeros(box.shape, bool)
        _draw_links(
            self._key, links, self._shears, self._frame, self._half, self._aspect, box.row, box.col, out
        )
        return out
