"""How a scene is observed: its looks, dates and channels, its response and its thermal noise."""

import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.ground.channels import has_correlated_channels
from specklesim.ground.scene_ground import GroundBlock
from specklesim.ground.targets import has_targets
from specklesim.scene.schema import Scene
from specklesim.speckle.coherent import Reflectivity
from specklesim.speckle.decorrelation import INCOHERENT


def shifts_mean(scene: Scene) -> bool:
    """Whether the image's expected intensity is something other than σ."""
    speckle = scene.speckle
    effects = (speckle.response, speckle.noise_floor_db, speckle.rounding)
    return any(each is not None for each in effects) or has_targets(scene)


def filled(values: Array, gaps: Array, fill: float | np.float32) -> Array:
    """`values` with `fill` in the gaps. Most blocks have none, and are spared the copy."""
    if not gaps.any():
        return values
    return np.where(gaps, fill, values)


class Sensor:
    """How a scene is observed. `reach` is the halo of ground, along x and y, that a block needs."""

    def __init__(self, scene: Scene) -> None:
        settings = scene.speckle
        self.looks = settings.looks
        self.days = settings.days
        self.dates = len(self.days)
        self.channels = settings.channel_count
        self.quantity = scene.output.quantity
        self.response = settings.response
        self.rounding = settings.rounding
        #: Whether the complex image itself is needed, to be written or to be rounded.
        self.forms_complex = "complex" in (self.quantity, self.rounding and self.rounding.of)
        self.forms_matrices = self.quantity == "covariance"
        #: How each region's coherence falls; the last is for nodata.
        self.decays = [
            region.coherence.decay if region.coherence else INCOHERENT for region in scene.regions.values()
        ]
        self.decays.append(INCOHERENT)
        self.ties_dates = self.dates > 1 and any(decay.initial for decay in self.decays)
        self.ties_channels = has_correlated_channels(scene)
        #: Whether the image is the weighted sum of complex looks. Otherwise its law is Gamma or Wishart for any looks.
        self.is_coherent = (
            self.response is not None or self.forms_complex or (self.ties_dates and self.looks.is_integer())
        )
        #: The power of thermal noise.
        self.noise = np.float32(0)
        if settings.noise_floor_db is not None:
            self.noise = np.float32(10 ** (settings.noise_floor_db / 10))
        #: The response through which each region is seen; the last is for nodata, which only noise lights.
        self.region_responses = [region.response or self.response for region in scene.regions.values()]
        self.region_responses.append(self.response)
        self._distinct = list(dict.fromkeys([self.response, *self.region_responses]))
        responses = [each for each in self._distinct if each]
        self.reach = (
            max((each.x.reach for each in responses), default=0),
            max((each.y.reach for each in responses), default=0),
        )

    @property
    def memory_bytes(self) -> int:
        """What a pixel's scatterers carry from date to date: two float32 for each part of each look."""
        if not self.ties_dates:
            return 0
        return 16 * math.ceil(self.looks) * self.channels

    def padded(self, values: Array, ground: Box, box: Box) -> Array:
        """`values` over `ground`, over all that lights `box`. Past the grid's edge the ground goes on as it ends."""
        outer = box.grow(*self.reach)
        if outer == ground:
            return np.ascontiguousarray(values)
        leading = [(0, 0)] * (values.ndim - 2)
        return np.pad(values, [*leading, *ground.padding_to(outer)], mode="edge")

    def reflectivity(self, clutter: Array, ground: GroundBlock, box: Box) -> Reflectivity:
        """The scatterers that light `box`, from the power of `clutter` over the ground."""
        power = filled(clutter, np.isnan(clutter), self.noise)  # nodata scatters nothing
        shares = {self._distinct[0]: power}
        if len(self._distinct) > 1:
            numbers = np.array([self._distinct.index(each) for each in self.region_responses], np.uint16)
            seen_through = numbers[ground.partition.index]
            shares = {
                response: np.where(seen_through == n, power, 0) for n, response in enumerate(self._distinct)
            }
        # A response that sees nothing here is not worth a pass.
        responses = [response for response, share in shares.items() if share.any()] or self._distinct[:1]
        variances = [self.padded(shares[response], ground.box, box) for response in responses]
        return Reflectivity(responses, variances, box.grow(*self.reach), box)
