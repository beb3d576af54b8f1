"""Point targets: those placed one by one, and those that a region scatters."""

from typing import Annotated

import numpy as np
from scipy import special

from specklesim.blocks import Box
from specklesim.fields.noise import stream_key, white_noise
from specklesim.jit import Array
from specklesim.scene.shapes import Point
from specklesim.settings import Number, Settings, between

#: `region` is the number of the region that scattered a target, or −1 if it was placed.
TARGET = np.dtype([("x", float), ("y", float), ("power_db", float), ("phase", float), ("region", np.int64)])
NO_TARGETS = np.empty(0, TARGET)

MAX_DENSITY = 0.1

Power = Annotated[float, between(-200, 200)]


class Target(Settings):
    """One of `[[targets]]`. Its power is the peak intensity when it lies on a pixel's centre."""

    example = "[[targets]] with position = [100.5, 80.5] and power_db = 20"

    position: Point
    power_db: Power
    phase: Number = 0.0


class Scatter(Settings):
    """A region's `targets`: the chance of one in each pixel, and their power, normal in dB."""

    example = "{ density = 1e-4, power_db = 10 }"

    density: Annotated[float, between(1e-12, MAX_DENSITY)]
    power_db: Power
    spread_db: Annotated[float, between(0, 15)] = 0.0

    def within(self, seed: int, name: str, number: int, box: Box, inside: Array) -> Array:
        """The targets on the pixels of `box` that are `inside` the region."""
        key = stream_key(seed, "targets", name)
        rows, cols = np.nonzero(inside & (white_noise(key, 0, box) > -special.ndtri(self.density)))
        targets = np.empty(len(rows), TARGET)
        if len(rows):
            x, y, power, phase = (
                white_noise(key, layer, box)[rows, cols].astype(float) for layer in range(1, 5)
            )
            targets["x"] = box.col + cols + np.minimum(special.ndtr(x), 1 - 1e-6)
            targets["y"] = box.row + rows + np.minimum(special.ndtr(y), 1 - 1e-6)
            targets["power_db"], targets["phase"] = (
                self.power_db + self.spread_db * power,
                360 * special.ndtr(phase),
            )
            targets["region"] = number
        return targets


def inside_box(targets: Array, box: Box) -> Array:
    x, y = targets["x"] - box.col, targets["y"] - box.row
    return targets[(x >= 0) & (x < box.width) & (y >= 0) & (y < box.height)]


def in_order(parts: list[Array]) -> Array:
    """One list, from top to bottom, so that sums over targets round the same way in every window."""
    targets = np.concatenate([NO_TARGETS, *parts])
    return targets[np.lexsort((targets["x"], targets["y"]))]
