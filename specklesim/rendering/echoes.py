"""The steady field of point targets and ships, which is the same in every look.

A ship's scatterers each add the sensor's impulse response. Their sum is formed whole, whatever part of it a block needs, and
scaled to the ship's own power. So that power is exact, however its scatterers happen to interfere.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import HUGE, Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import clipped, deinterleaved, filled, load, multiply_add, store
from specklesim.ground.hulls import CENTRE, IMAG, REAL, X, Y, half_extents, scatterers
from specklesim.ground.ships import pixel_areas
from specklesim.speckle.coherent import Phasors
from specklesim.speckle.response import AnyAxis, Response

#: The floats in a vector, which are the parts of half as many complex values. It decides the order of a sum, so it is fixed.
_LANES = 16
#: A scatterer is moved by less than this share of a pixel, to where the response is tabulated. Its position is random anyway.
_FINE = 32
#: Most of a block is far from any ship, so its rows are cut into strips of so many pixels, and those that are lit are marked.
_STRIP = 16
_STRIP_PARTS = 2 * _STRIP


@kernel
def _add_lit(field: Array, lit: Array, real: Array, imag: Array) -> None:
    """Add the lit strips of a `field`, whose real and imaginary parts take turns, to an image that holds them apart."""
    height, width = real.shape
    for y in range(height):
        for strip in range(width // _STRIP):
            if lit[y, strip]:
                at = y * width + strip * _STRIP
                of_real, of_imag = deinterleaved(load(field, 2 * at, _STRIP_PARTS), 1)
                store(real, at, load(real, at, _STRIP) + of_real)
                store(imag, at, load(imag, at, _STRIP) + of_imag)
        for x in range(width - width % _STRIP, width):
            real[y, x] += field[y, 2 * x]
            imag[y, x] += field[y, 2 * x + 1]


@kernel
def _add_lit_power(field: Array, lit: Array, power: Array) -> None:
    """Add the intensity of the lit strips of such a `field` to an image of `power`."""
    height, width = power.shape
    for y in range(height):
        for strip in range(width // _STRIP):
            if lit[y, strip]:
                at = y * width + strip * _STRIP
                real, imag = deinterleaved(load(field, 2 * at, _STRIP_PARTS), 1)
                store(
                    power,
                    at,
                    load(power, at, _STRIP) + clipped(real * real + imag * imag, np.float32(0), HUGE),
                )
        for x in range(width - width % _STRIP, width):
            power[y, x] += min(
                field[y, 2 * x] * field[y, 2 * x] + field[y, 2 * x + 1] * field[y, 2 * x + 1], HUGE
            )


class Echoes(NamedTuple):
    """Echoes are complex `fields` of (channels, rows, cols), which are zero but in the strips that are `lit`."""

    fields: Array
    lit: Array

    @classmethod
    def of(cls, fields: Array, is_lit: bool) -> "Echoes":
        """Return these fields, with every strip lit or with none."""
        _, height, width = fields.shape
        return cls(fields, np.full((height, math.ceil(width / _STRIP)), is_lit))

    def add_to(self, look: list[Phasors]) -> None:
        """Add them to the channels of one look."""
        for field, image in zip(self.fields.view(np.float32), look, strict=True):
            _add_lit(field, self.lit, image.real, image.imag)

    def with_power(self, clutter: Array) -> Array:
        """Return the clutter's mean intensity with theirs added."""
        total = np.array(clutter, order="C")
        for field, power in zip(self.fields.view(np.float32), total, strict=True):
            _add_lit_power(field, self.lit, power)
        return total


@lru_cache(maxsize=64)
def _shifted_taps(axis: AnyAxis | None) -> Array:
    """Return a row of the response for each position of a scatterer within its pixel, as complex64."""
    if axis is None:
        return np.ones((_FINE, 1), np.complex64)
    within_pixel = (np.arange(_FINE)[:, None] + 0.5) / _FINE
    return axis.impulse(np.arange(-axis.reach, axis.reach + 1) + 0.5 - within_pixel).astype(np.complex64)


@inlined
def _add_rows(line: Array, count: int, weights: Array, part: int, echo: Array, corner: int) -> None:
    """Add `count` values of `line` to rows of `echo` from the flat index `corner` on, scaled by one `part` of each weight."""
    for x in range(0, count, _LANES):
        values = load(line, x, _LANES)
        at = corner + x
        for row in range(len(weights) // 2):
            store(echo, at, multiply_add(weights[np.uint64(2 * row + part)], values, load(echo, at, _LANES)))
            at += echo.shape[1]


@kernel
def _aligned_zeros(height: int, width: int) -> Array:
    """Return float32 zeros that start on a cache line, as a vector that straddles two takes twice as long to store."""
    room = np.zeros(height * width + _LANES, np.float32)
    first = -(np.int64(room.ctypes.data) // room.itemsize) % _LANES
    return room[first : first + height * width].reshape(height, width)


@kernel
def _echo(points: Array, x_taps: Array, y_taps: Array, col: int, row: int, width: int, height: int) -> Array:
    """Return the field of some `scatterers` over a box that holds all of it. Its real and imaginary parts take turns.

    So do those of the `y_taps`.
    """
    x_reach = x_taps.shape[1] // 2
    y_reach = y_taps.shape[1] // 4
    line = np.empty(_LANES * math.ceil((2 * x_taps.shape[1] - 2) / _LANES + 1), np.float32)
    echo = _aligned_zeros(height, _LANES * math.ceil(2 * width / _LANES + 2))
    parts = 1
    for k in range(1, y_taps.shape[1], 2):  # only a lopsided spectrum has imaginary parts
        parts = 2 if y_taps[0, k] else parts
    for point in points:
        x = math.floor(point[X])
        y = math.floor(point[Y])
        along = x_taps[min(int((point[X] - x) * _FINE), _FINE - 1)]
        down = y_taps[min(int((point[Y] - y) * _FINE), _FINE - 1)]
        amplitude = np.complex64(complex(point[REAL], point[IMAG]))
        start = (y - y_reach - row) * echo.shape[1] + 2 * (x - x_reach - col)
        early = start % _LANES  # the line starts so much sooner, with zeros, so as to lie on whole vectors
        for at in range(0, line.size, _LANES):
            store(line, at, filled(np.float32(0), _LANES))
        for part in range(parts):
            for i in range(len(along)):
                value = amplitude * along[i]
                line[np.uint64(early + 2 * i)] = value.real
                line[np.uint64(early + 2 * i + 1)] = value.imag
            _add_rows(line, early + 2 * len(along), down, part, echo, start - early)
            amplitude *= np.complex64(1j)
    return echo


@kernel
def _energy(echo: Array) -> float:
    """Return the sum of the squares of an array that holds whole vectors."""
    sums = filled(np.float32(0), _LANES)
    for at in range(0, echo.size, _LANES):
        values = load(echo, at, _LANES)
        sums = multiply_add(values, values, sums)
    lanes = np.empty(_LANES, np.float32)
    store(lanes, 0, sums)
    total = 0.0
    for value in lanes:
        total += float(value)
    return total


@kernel
def _add_ships(
    keys: Array,
    lengths: Array,
    axes: Array,
    powers: Array,
    bounds: Array,
    taps: tuple[Array, Array],
    cell_densities: Array,
    corner: tuple[int, int],
    fields: Array,
    lit: Array,
) -> None:
    """Add ships to `fields`, whose two parts take turns, and whose first pixel is at `corner`.

    Each ship has a row of `powers` by channel, and one of `bounds`: the left, top, right and bottom of its echo.
    """
    col, row = corner
    for ship in range(len(keys)):
        left, top, right, bottom = bounds[ship, 0], bounds[ship, 1], bounds[ship, 2], bounds[ship, 3]
        first = max(left, col)
        last = min(right, col + fields.shape[2] // 2)
        rows = range(max(top, row), min(bottom, row + fields.shape[1]))
        if first >= last or not len(rows):
            continue
        for channel in range(len(fields)):
            points = scatterers(keys[ship], channel, lengths[ship], axes[ship], cell_densities[ship])
            echo = _echo(points, taps[0], taps[1], left, top, right - left, bottom - top)
            scale = np.float32(math.sqrt(powers[ship, channel] / _energy(echo)))
            for y in rows:
                source = echo[y - top, 2 * (first - left) :]
                target = fields[channel, y - row, 2 * (first - col) :]
                for x in range(2 * (last - first)):
                    target[x] += scale * source[x]
        for y in rows:
            for strip in range((first - col) // _STRIP, (last - 1 - col) // _STRIP + 1):
                lit[y - row, strip] = True


def add_ships(echoes: Echoes, ships: Array, axes_name: str, response: Response | None, box: Box) -> None:
    """Add ships to the echoes over a box of the raster on which they have the axes of this name."""
    axes = np.array(ships[axes_name])
    lengths = np.array(ships["length"])
    x_taps = _shifted_taps(response.x if response else None)
    y_taps = _shifted_taps(response.y if response else None)
    extents = half_extents(lengths, axes) + np.array([x_taps.shape[1], y_taps.shape[1]]) // 2
    bounds = np.floor(np.column_stack([axes[..., CENTRE] - extents, axes[..., CENTRE] + extents + 1])).astype(
        np.int64
    )
    areas = pixel_areas(axes)
    powers = 10 ** (ships["section_db"] / 10) / areas[:, None]
    cell_densities = (response.x.bandwidth * response.y.bandwidth if response else 1) / areas
    taps = (x_taps, y_taps.view(np.float32))
    parts = echoes.fields.view(np.float32)
    _add_ships(
        np.array(ships["key"]),
        lengths,
        axes,
        powers,
        bounds,
        taps,
        cell_densities,
        box[:2],
        parts,
        echoes.lit,
    )
