"""The steady field of point targets and ships, which is the same in every look.

Most of a block is far from any ship, and going through all of it for each look would take longer than forming the ships does.
So rows are cut into strips, and only those that are lit are held.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from specklesim.base.blocks import HUGE, Array, computed_once
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import clipped, deinterleaved, load, store
from specklesim.speckle.coherent import Phasors

#: The pixels in a strip, and the floats: a real and an imaginary part in turn.
STRIP = 16
STRIP_PARTS = 2 * STRIP


@inlined
def strips_within(left: int, top: int, right: int, bottom: int, slots: Array) -> tuple[range, range]:
    """Return the rows and the columns of `slots` whose strips hold any pixel within these bounds."""
    across = range(max(left, 0) // STRIP, min((right - 1) // STRIP + 1, slots.shape[1]))
    return range(max(top, 0), min(bottom, slots.shape[0])), across


@kernel
def _number_strips(bounds: Array, slots: Array) -> int:
    """Number from 1, row by row, the strips within any of the `bounds`. Return how many slots that takes, with the slot 0."""
    for left, top, right, bottom in bounds:
        rows, across = strips_within(left, top, right, bottom, slots)
        for y in rows:
            for n in across:
                slots[y, n] = 1
    count = 0
    for y in range(slots.shape[0]):
        for n in range(slots.shape[1]):
            count += slots[y, n]
            slots[y, n] *= count
    return count + 1


@inlined
def _strip(strips: Array, slot: int) -> Any:
    """Return a strip's real parts and its imaginary parts."""
    return deinterleaved(load(strips, slot * STRIP_PARTS, STRIP_PARTS), 1)


@kernel
def _add(slots: Array, strips: Array, real: Array, imag: Array) -> None:
    """Add one channel's `strips` to a complex image that is held as two parts."""
    height, width = real.shape
    for y in range(height):
        for n in range(width // STRIP):
            if slots[y, n]:
                at = y * width + n * STRIP
                of_real, of_imag = _strip(strips, slots[y, n])
                store(real, at, load(real, at, STRIP) + of_real)
                store(imag, at, load(imag, at, STRIP) + of_imag)
        for x in range(width % STRIP):
            real[y, x - width % STRIP] += strips[slots[y, -1], 2 * x]
            imag[y, x - width % STRIP] += strips[slots[y, -1], 2 * x + 1]


@kernel
def _detect(slots: Array, strips: Array, real: Array, imag: Array, weight: np.float32, total: Array) -> None:
    """Add to `total` the weighted intensity of a complex image plus one channel's `strips`."""
    height, width = real.shape
    for y in range(height):
        for n in range(width // STRIP):
            at = y * width + n * STRIP
            of_real, of_imag = _strip(strips, slots[y, n])
            a = load(real, at, STRIP) + of_real
            b = load(imag, at, STRIP) + of_imag
            store(total, at, load(total, at, STRIP) + a * weight * a + b * weight * b)
        for x in range(width % STRIP):
            col = x - width % STRIP
            c = real[y, col] + strips[slots[y, -1], 2 * x]
            d = imag[y, col] + strips[slots[y, -1], 2 * x + 1]
            total[y, col] = total[y, col] + c * weight * c + d * weight * d


@kernel
def _with_power(slots: Array, strips: Array, clutter: Array, total: Array) -> None:
    """Fill `total` with the `clutter` plus the intensity of one channel's `strips`."""
    height, width = total.shape
    for y in range(height):
        for n in range(width // STRIP):
            at = y * width + n * STRIP
            a, b = _strip(strips, slots[y, n])
            store(total, at, load(clutter, at, STRIP) + clipped(a * a + b * b, np.float32(0), HUGE))
        for x in range(width % STRIP):
            c = strips[slots[y, -1], 2 * x]
            d = strips[slots[y, -1], 2 * x + 1]
            total[y, x - width % STRIP] = clutter[y, x - width % STRIP] + min(c * c + d * d, HUGE)


class Echoes:
    """Echoes are a complex field in each channel, over an image of this `width`.

    `strips` is float32 of (channels, slots, parts), and `slots` numbers each strip of each row. Those that are not lit all have
    the slot 0, which holds zeros.
    """

    def __init__(self, bounds: Array, channels: int, height: int, width: int) -> None:
        """Make a field of zeros with room within some `bounds`, each of which is a row of left, top, right and bottom."""
        self.width = width
        self.slots = np.zeros((height, math.ceil(width / STRIP)), np.int32)
        self.strips = np.zeros((channels, _number_strips(bounds, self.slots), STRIP_PARTS), np.float32)

    @classmethod
    def of(cls, fields: Array) -> "Echoes":
        """Hold complex64 `fields` of (channels, rows, cols), with room in every strip."""
        channels, height, width = fields.shape
        echoes = cls(np.array([(0, 0, width, height)]), channels, height, width)
        for strips, field in zip(echoes.strips, fields, strict=True):
            strips[1:].view(np.complex64).reshape(height, -1)[:, :width] = field
        return echoes

    @computed_once
    def fields(self) -> Array:
        """Return them as complex64 of (channels, rows, cols)."""
        rows = (
            self.strips.take(self.slots, axis=1)
            .view(np.complex64)
            .reshape(len(self.strips), len(self.slots), -1)
        )
        return np.ascontiguousarray(rows[..., : self.width])

    def add_to(self, look: list[Phasors]) -> None:
        """Add them to the channels of one look."""
        for strips, image in zip(self.strips, look, strict=True):
            _add(self.slots, strips, image.real, image.imag)

    def detect_with(self, look: list[Phasors], weight: float, total: Array) -> None:
        """Add to `total` the weighted intensity that a look has with them. It saves a pass over `add_to` and `detect`."""
        for strips, image, of_channel in zip(self.strips, look, total, strict=True):
            _detect(self.slots, strips, image.real, image.imag, np.float32(weight), of_channel)

    def with_power(self, clutter: Sequence[Array] | Array) -> Array:
        """Return each channel's mean intensity of the clutter, with theirs added."""
        total = np.empty((len(self.strips), len(self.slots), self.width), np.float32)
        for strips, power, of_channel in zip(self.strips, clutter, total, strict=True):
            _with_power(self.slots, strips, np.require(power, requirements=["C", "W"]), of_channel)
        return total
