"""From the ground to the observed image: speckle, the sensor's response, thermal noise and targets.

White detected speckle has a closed form, which `speckle.multilook` draws at once. Complex data, or any
response, takes the steps of `speckle.coherent`.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box
from specklesim.base.caching import computed_once
from specklesim.ground.scene_ground import GroundBlock
from specklesim.ground.targets import has_targets
from specklesim.scene.schema import Scene
from specklesim.speckle.coherent import (
    Mixing,
    Reflectivity,
    complex_images,
    independent_dates,
    intensity_images,
    scatterers_key,
)
from specklesim.speckle.multilook import add_targets, speckle_key, speckled
from specklesim.speckle.quantities import from_intensity, to_intensity
from specklesim.speckle.target_echo import target_field

Item = TypeVar("Item")


def shifts_mean(scene: Scene) -> bool:
    """Whether the image's expected intensity is something other than σ."""
    speckle = scene.speckle
    effects = (speckle.response, speckle.noise_floor_db, speckle.rounding)
    return any(each is not None for each in effects) or has_targets(scene)


def _filled(values: Array, gaps: Array, fill: float | np.float32) -> Array:
    """`values` with `fill` in the gaps. Most blocks have none, and are spared the copy."""
    if not gaps.any():
        return values
    return np.where(gaps, fill, values)


class Sensor:
    """How a scene is observed. `reach` is the halo of ground, along x and y, that a block needs."""

    def __init__(self, scene: Scene) -> None:
        settings = scene.speckle
        self.looks = settings.looks
        self.dates = settings.dates
        self.quantity = scene.output.quantity
        self.response = settings.response
        self.mixing: Mixing = independent_dates
        self.rounding = settings.rounding
        #: Whether the complex image itself is needed, to be written or to be rounded.
        self.forms_complex = "complex" in (self.quantity, self.rounding and self.rounding.of)
        self.is_coherent = self.response is not None or self.forms_complex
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

    def reflectivity(self, clutter: Array, ground: GroundBlock, box: Box) -> Reflectivity:
        """The scatterers that light `box`, from the power of `clutter` over the ground."""
        power = _filled(clutter, np.isnan(clutter), self.noise)  # nodata scatters nothing
        shares = {self._distinct[0]: power}
        if len(self._distinct) > 1:
            numbers = np.array([self._distinct.index(each) for each in self.region_responses], np.uint16)
            seen_through = numbers[ground.partition.index]
            shares = {
                response: np.where(seen_through == n, power, 0) for n, response in enumerate(self._distinct)
            }
        # A response that sees nothing here is not worth a pass.
        responses = [response for response, share in shares.items() if share.any()] or self._distinct[:1]
        # Past the grid's edge the ground goes on as it ends.
        outer = box.grow(*self.reach)
        padding = ground.box.padding_to(outer)
        variances = [np.pad(shares[response], padding, mode="edge") for response in responses]
        return Reflectivity(responses, variances, outer, box)


class Acquisition:
    """What a sensor makes of one block's ground, over `box`. All draws of speckle share the work that they can.

    Its lists hold an entry for each date on which σ differs: one in all, unless σ has an axis of dates.
    """

    def __init__(self, sensor: Sensor, ground: GroundBlock, box: Box) -> None:
        self._sensor = sensor
        self._ground = ground
        self._box = box

    @computed_once
    def _clutter(self) -> list[Array]:
        """σ plus thermal noise, over the ground."""
        sigma = self._ground.sigma
        if self._sensor.noise:
            sigma = sigma + self._sensor.noise
        return list(sigma.reshape(-1, *self._ground.box.shape))

    @computed_once
    def _reflectivities(self) -> list[Reflectivity]:
        return [self._sensor.reflectivity(each, self._ground, self._box) for each in self._clutter]

    @computed_once
    def _gaps(self) -> list[Array]:
        return [np.isnan(each[self._box.within(self._ground.box)]) for each in self._clutter]

    @computed_once
    def _target_field(self) -> Array | None:
        if not len(self._ground.targets):
            return None
        return target_field(self._sensor.response, self._ground.targets, self._box)

    def _for_each_date(self, entries: list[Item]) -> list[Item]:
        if len(entries) == 1:
            return entries * self._sensor.dates
        return entries

    @staticmethod
    def _stacked(images: Sequence[Array]) -> Array:
        """One image as it is, or several along an axis of dates."""
        if len(images) == 1:
            return images[0]
        return np.array(images)

    @computed_once
    def target_power(self) -> Array | None:
        """The intensity of the point targets alone, if any reach the box."""
        field = self._target_field
        if field is None:
            return None
        return np.minimum(field.real**2 + field.imag**2, HUGE)

    @computed_once
    def clutter_power(self) -> Array:
        """The mean intensity of the clutter and the thermal noise, blurred by the response."""
        if not self._sensor.is_coherent:
            return self._stacked(self._clutter)
        means = [each.expected() for each in self._reflectivities]
        return self._stacked(
            [_filled(mean, gaps, np.nan) for mean, gaps in zip(means, self._gaps, strict=True)]
        )

    @property
    def expected(self) -> Array:
        """The mean of the observed intensity over all speckle."""
        mean = self.clutter_power
        if self.target_power is not None:
            mean = mean + self.target_power
        if self._sensor.rounding:
            mean = self._sensor.rounding.mean_after(mean, self._sensor.looks)
        return mean

    def neighbour_correlation(self) -> Array:
        """The correlation of each pixel's speckle intensity with the next pixel's along x, and along y."""
        return self._stacked([each.neighbour_correlation() for each in self._reflectivities])

    def before_rounding(self, seed: int) -> Array:
        """The image under the speckle that `seed` picks: complex if the sensor forms that, and otherwise intensity."""
        if self._sensor.is_coherent:
            return self._stacked(self._coherent_images(seed))
        return self._stacked(self._white_images(seed))

    def observe(self, seed: int) -> Array:
        """The image as it is stored, in the scene's quantity."""
        sensor = self._sensor
        image = self.before_rounding(seed)
        if sensor.rounding:
            image = sensor.rounding.applied(image)
            if sensor.forms_complex and sensor.quantity != "complex":
                image = to_intensity(image, "intensity", "the rounded image")
            if sensor.quantity == "db":
                # What was rounded to zero has no dB, so it is put 6 dB under one step.
                image = np.where(image == 0, np.float32(sensor.rounding.unit / 4), image)
        return from_intensity(image, sensor.quantity)

    def _white_images(self, seed: int) -> list[Array]:
        key = speckle_key(seed)
        looks = self._sensor.looks
        images = []
        for date, clutter in enumerate(self._for_each_date(self._clutter)):
            image = speckled(clutter, looks, key, self._box, date)
            if self.target_power is not None:
                add_targets(image, self.target_power, looks, key, self._box, date)
            images.append(image)
        return images

    def _coherent_images(self, seed: int) -> list[Array]:
        sensor = self._sensor
        key = scatterers_key(seed)
        grounds = self._for_each_date(self._reflectivities)
        if sensor.forms_complex:
            images = complex_images(grounds, self._target_field, key, sensor.mixing)
        else:
            images = intensity_images(grounds, self._target_field, key, sensor.mixing, sensor.looks)
        for image, gaps in zip(images, self._for_each_date(self._gaps), strict=True):
            image[gaps] = np.nan
        return images
