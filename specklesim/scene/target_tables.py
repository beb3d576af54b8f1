"""What a scene may say of point targets: `[[targets]]`, and a region's `targets`."""

from typing import Annotated

from specklesim.base.settings import Number, Settings, between
from specklesim.scene.shapes import Point

#: More targets than one in ten pixels are a texture, and slow to draw one by one.
MAX_DENSITY = 0.1
MAX_SPREAD_DB = 15

Power = Annotated[float, between(-200, 200)]


class TargetSettings(Settings):
    """Each target is [a steady point scatterer](sensors.md#targets)."""

    section = "`[[targets]]`"
    example = "[[targets]] with position = [100.5, 80.5] and power_db = 20"

    position: Point
    """Its `[x, y]` in pixels from the grid's top left corner, so a pixel's centre ends in .5."""
    power_db: Power
    """Its peak intensity, which a pixel shows if the target lies on its centre."""
    phase: Number = 0.0
    """Its phase in degrees."""


class ScatterSettings(Settings):
    """These point targets lie at random. They belong to the truth, so the speckle's seed leaves them alone."""

    section = "A region's `targets`"
    example = "{ density = 1e-4, power_db = 10 }"

    density: Annotated[float, between(1e-12, MAX_DENSITY)]
    """The probability of a target in each pixel."""
    power_db: Power
    """The mean of their peak intensity in dB, which is normally distributed."""
    spread_db: Annotated[float, between(0, MAX_SPREAD_DB)] = 0.0
    """The standard deviation of that."""
