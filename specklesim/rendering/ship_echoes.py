"""Forming the echoes of ships.

A ship's scatterers each add the sensor's impulse response. Their sum is formed whole, whatever part of it a block needs, and
scaled to the ship's own power. So that power is exact, however its scatterers happen to interfere.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import kernel
from specklesim.base.lanes import filled, load, multiply_add, store
from specklesim.ground.hulls import CENTRE, IMAG, REAL, X, Y, half_extent, pixels_per_area, scatterers
from specklesim.rendering.sensor import Sensor
from specklesim.speckle.echoes import STRIP, STRIP_PARTS, Echoes, strips_within
from specklesim.speckle.response import AnyAxis, Response

#: The floats in a vector, which are the parts of half as many complex values. It decides the order of a sum, so it is fixed.
_LANES = 16
#: A scatterer is moved by less than this share of a pixel, to where the response is tabulated. Its position is random anyway.
_FINE = 32


class _Taps(NamedTuple):
    """These are the response's taps, with a row for each position of a scatterer within its pixel.

    Along x, the parts of complex values take turns, between a vector of zeros and some more. `x_times_i` is `x` times i. Along
    y they are (parts, positions, taps), and only a lopsided spectrum has a second, imaginary part.
    """

    x: Array
    x_times_i: Array
    y: Array
    x_reach: int
    y_reach: int
    #: The resolution cells in a pixel.
    cells_per_pixel: float


def _shifted_taps(axis: AnyAxis | None) -> Array:
    if axis is None:
        return np.ones((_FINE, 1), np.complex64)
    within_pixel = (np.arange(_FINE)[:, None] + 0.5) / _FINE
    return axis.impulse(np.arange(-axis.reach, axis.reach + 1) + 0.5 - within_pixel).astype(np.complex64)


@lru_cache(maxsize=64)
def _taps_of(response: Response | None) -> _Taps:
    x = _shifted_taps(response.x if response else None)
    y = _shifted_taps(response.y if response else None)
    padded = np.pad(x, [(0, 0), (_LANES // 2, _LANES // 2)])
    y_parts = np.array([y.real, y.imag] if y.imag.any() else [y.real])
    return _Taps(
        padded.view(np.float32),
        (padded * np.complex64(1j)).view(np.float32),
        y_parts,
        x.shape[1] // 2,
        y.shape[1] // 2,
        response.x.bandwidth * response.y.bandwidth if response else 1.0,
    )


@kernel
def _aligned_zeros(height: int, width: int) -> Array:
    """Return float32 zeros that start on a cache line, as a vector that straddles two takes twice as long to store."""
    room = np.zeros(height * width + _LANES, np.float32)
    first = -(np.int64(room.ctypes.data) // room.itemsize) % _LANES
    return room[first : first + height * width].reshape(height, width)


@kernel
def _echo(points: Array, taps: _Taps, col: int, row: int, width: int, height: int) -> Array:
    """Return the field of some `scatterers` over a box that holds all of it. Its real and imaginary parts take turns."""
    echo = _aligned_zeros(height, _LANES * math.ceil(2 * width / _LANES))
    stride = echo.shape[1]
    for k in range(len(points)):
        x = math.floor(points[k, X])
        y = math.floor(points[k, Y])
        x_place = min(int((points[k, X] - x) * _FINE), _FINE - 1)
        y_place = min(int((points[k, Y] - y) * _FINE), _FINE - 1)
        start = (y - taps.y_reach - row) * stride + 2 * (x - taps.x_reach - col)
        early = start % _LANES  # its rows start so much sooner, with zeros, so as to lie on whole vectors
        real = np.float32(points[k, REAL])
        imag = np.float32(points[k, IMAG])
        for part in range(len(taps.y)):
            for along in range(-early, 4 * taps.x_reach + 2, _LANES):
                tap = x_place * taps.x.shape[1] + _LANES + along
                values = load(taps.x, tap, _LANES) * real + load(taps.x_times_i, tap, _LANES) * imag
                for down in range(taps.y.shape[2]):
                    at = start + down * stride + along
                    weight = taps.y[part, np.uint64(y_place), down]
                    store(echo, at, multiply_add(weight, values, load(echo, at, _LANES)))
            real, imag = -imag, real  # times i, for the imaginary part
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
def _bounds(lengths: Array, axes: Array, taps: _Taps, corner: tuple[int, int]) -> Array:
    """Return the left, top, right and bottom of each ship's echo, counted from the pixel `corner`."""
    bounds = np.empty((len(lengths), 4), np.int64)
    for ship in range(len(lengths)):
        for axis, reach in enumerate((taps.x_reach, taps.y_reach)):
            centre = axes[ship, axis, CENTRE]
            extent = half_extent(lengths[ship], axes[ship], axis)
            bounds[ship, axis] = math.floor(centre - extent) - reach - corner[axis]
            bounds[ship, 2 + axis] = math.floor(centre + extent) + 1 + reach - corner[axis]
    return bounds


@kernel
def _add_ships(
    ships: tuple[Array, Array, Array, Array],
    bounds: Array,
    taps: _Taps,
    corner: tuple[int, int],
    slots: Array,
    strips: Array,
) -> None:
    """Add ships to the `slots` and `strips` of echoes whose first pixel is at `corner`.

    The `ships` are their keys, lengths, axes and cross-sections in dB.
    """
    keys, lengths, axes, sections_db = ships
    for ship in range(len(keys)):
        left, top, right, bottom = bounds[ship]
        rows, across = strips_within(left, top, right, bottom, slots)
        if not (len(rows) and len(across)):
            continue
        per_area = pixels_per_area(axes[ship])
        for channel in range(len(strips)):
            points = scatterers(
                keys[ship], channel, lengths[ship], axes[ship], taps.cells_per_pixel * per_area
            )
            # With a strip's zeros on either side, so that whole strips can be taken from it.
            echo = _echo(
                points,
                taps,
                corner[0] + left - STRIP,
                corner[1] + top,
                right - left + 2 * STRIP,
                bottom - top,
            )
            scale = np.float32(math.sqrt(10 ** (sections_db[ship, channel] / 10) * per_area / _energy(echo)))
            for y in rows:
                for strip in across:
                    source = (y - top) * echo.shape[1] + 2 * ((strip + 1) * STRIP - left)
                    at = (channel * strips.shape[1] + slots[y, strip]) * STRIP_PARTS
                    store(strips, at, load(strips, at, STRIP_PARTS) + load(echo, source, STRIP_PARTS) * scale)


def ship_echoes(ships: Array, axes_name: str, sensor: Sensor, box: Box, of_points: Echoes | None) -> Echoes:
    """Return the echoes of ships over a box of the raster on which they have these axes, added to any of point targets."""
    keys, lengths, axes, sections_db = (
        np.array(ships[name]) for name in ("key", "length", axes_name, "section_db")
    )
    taps = _taps_of(sensor.response)
    bounds = _bounds(lengths, axes, taps, box[:2])
    echoes = of_points or Echoes(bounds, sensor.channels, *box.shape)
    _add_ships((keys, lengths, axes, sections_db), bounds, taps, box[:2], echoes.slots, echoes.strips)
    return echoes
