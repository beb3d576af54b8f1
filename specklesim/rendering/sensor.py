"""The sensor that observes a scene, and one date's ground as it sees it before any speckle is drawn."""

import math
from collections.abc import Sequence

import numpy as np

from specklesim.base.blocks import HUGE, Array, Box, computed_once
from specklesim.ground.geometry import Geometry
from specklesim.ground.object_table import object_kinds
from specklesim.ground.scene_ground import GroundBlock, GroundSeries
from specklesim.ground.sigma import has_correlated_channels
from specklesim.ground.targets import has_targets
from specklesim.rendering.noise import ThermalNoise
from specklesim.scene.schema import Scene, has_baselines
from specklesim.speckle.coherent import Reflectivity
from specklesim.speckle.decorrelation import INCOHERENT
from specklesim.speckle.matrices import cholesky, scaled_both_sides


def has_echoes(scene: Scene) -> bool:
    """Return whether a scene has point targets or ships."""
    return has_targets(scene) or bool(object_kinds(scene))


def expected_differs_from_sigma(scene: Scene) -> bool:
    """Return whether the image's expected intensity is something other than σ."""
    speckle = scene.speckle
    effects = (speckle.response, speckle.noise_floor_db, speckle.rounding)
    return any(each is not None for each in effects) or has_echoes(scene) or is_geocoded(scene)


def is_geocoded(scene: Scene) -> bool:
    return bool(scene.terrain and scene.terrain.is_geocoded)


def sensor_reach(scene: Scene) -> tuple[int, int]:
    """Return the halo that a block needs for the responses of the sensor and of its regions, along x and y."""
    responses = list(
        filter(None, [scene.speckle.response, *(region.response for region in scene.regions.values())])
    )
    return max((each.x.reach for each in responses), default=0), max(
        (each.y.reach for each in responses), default=0
    )


def filled(values: Array, gaps: Array, fill: Array | float | np.float32) -> Array:
    """Return `values` with `fill` in the gaps. Most blocks have none, and are spared the copy."""
    if not gaps.any():
        return values
    return np.where(gaps, fill, values)


class Sensor:
    """A sensor holds a scene's looks, dates, channels, response and noise.

    `reach` is the halo that a block needs, along x and y. Baselines split a scatterer into about so many `components`.
    """

    def __init__(self, scene: Scene, geometry: Geometry, components: int = 1) -> None:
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
        self.has_temporal_coherence = self.dates > 1 and any(decay.initial for decay in self.decays)
        #: Whether the phase is given to the image, and not to its scatterers. Dense fringes would alias in the response.
        self.turns_after_response = has_baselines(scene) or bool(scene.deformation)
        self._components = components
        self.has_channel_correlation = has_correlated_channels(scene)
        #: Whether the image is the weighted sum of complex looks. Otherwise its law is Gamma or Wishart for any looks.
        self.needs_complex_looks = (
            self.response is not None
            or self.forms_complex
            or (self.has_temporal_coherence and self.looks.is_integer())
        )
        self.noise = ThermalNoise(scene, geometry)
        self.denoises = bool(settings.denoise and self.noise)
        #: Whether a processor changes the detected image.
        self.is_processed = self.denoises or is_geocoded(scene)
        #: The response through which each region is seen; the last is for nodata, which only noise lights.
        self.region_responses = [region.response or self.response for region in scene.regions.values()]
        self.region_responses.append(self.response)
        self._distinct = list(dict.fromkeys([self.response, *self.region_responses]))
        self.reach = sensor_reach(scene)

    @property
    def memory_bytes(self) -> int:
        """Return the bytes that a pixel's scatterers keep from date to date: two complex64 for each component of each look."""
        if not self.has_temporal_coherence:
            return 0
        return 16 * self._components * math.ceil(self.looks) * self.channels

    def padded(self, values: Array, ground: Box, box: Box) -> Array:
        """Pad `values` from the box `ground` to all that reaches `box`. Past the grid's edge, the edge is repeated."""
        outer = box.grow(*self.reach)
        if outer == ground:
            return np.ascontiguousarray(values)
        leading = [(0, 0)] * (values.ndim - 2)
        return np.pad(values, [*leading, *ground.padding_to(outer)], mode="edge")

    def reflectivity(self, power: Array, ground: GroundBlock, box: Box) -> Reflectivity:
        """Return the scatterers that light `box`, from their `power` over the ground."""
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


#: Where fractional looks are made from integer ones, correlations are weakened by this share, so that no matrix is singular.
_WEAKENED = 1e-4


def power_of(fields: Array) -> Array:
    return np.minimum(fields.real**2 + fields.imag**2, HUGE)


class DateView:
    """A view is one date's ground as the sensor sees it, and serves every date that has the same σ.

    Its arrays have a first axis of channels, and lie over the ground's box unless they say otherwise.
    """

    def __init__(self, sensor: Sensor, series: GroundSeries, date: int, box: Box) -> None:
        self._sensor = sensor
        self._series = series
        self._channels = series.channels
        self.ground = series.on(date)
        self.sigma = series.sigma(date)
        self.box = box

    def padded(self, values: Array) -> Array:
        return self._sensor.padded(values, self.ground.box, self.box)

    @computed_once
    def noise(self) -> Array:
        """Return the power of the thermal noise, as an array that broadcasts to σ."""
        noise = self._sensor.noise
        if noise.sub_swaths:
            return noise.at(*self._series.radar_coordinates())
        return np.full((len(self.sigma), 1, 1), noise.level)

    @computed_once
    def clutter(self) -> Array:
        """Return σ plus thermal noise."""
        if self._sensor.noise:
            return self.sigma + self.noise
        return self.sigma

    @computed_once
    def deviations(self) -> Array:
        return np.sqrt(self.clutter)

    @computed_once
    def signal_share(self) -> Array:
        """Return the share of the clutter's amplitude that is the ground's, and not thermal noise."""
        return np.sqrt(np.nan_to_num(self.sigma / self.clutter))

    @computed_once
    def reflectivities(self) -> list[Reflectivity]:
        powers = filled(self.clutter, np.isnan(self.clutter), self.noise)  # nodata scatters nothing
        return [self._sensor.reflectivity(each, self.ground, self.box) for each in powers]

    @computed_once
    def gaps(self) -> Array:
        """Return the mask of nodata over `box`, which is the same in every channel."""
        return np.isnan(self.sigma[0][self.box.within(self.ground.box)])

    @computed_once
    def _correlations(self) -> Array:
        """Return each region's correlation between channels, as (channels, channels, regions)."""
        table = self._channels.correlations
        if self._sensor.has_temporal_coherence and not self._sensor.needs_complex_looks:
            identity = np.eye(len(table), dtype=np.float32)[..., None]
            return table + np.float32(_WEAKENED) * (identity - table)
        return table

    @computed_once
    def _factors(self) -> Array:
        return self.ground.by_region(cholesky(self._correlations[..., None])[..., 0])

    @computed_once
    def mixing(self) -> Array:
        """Return the Cholesky factors of the ground's correlation between channels, over all that reaches `box`."""
        return self.padded(self._factors)

    @computed_once
    def colouring(self) -> Array:
        """Return the Cholesky factors of the correlation with thermal noise included, for white speckle."""
        if not self._sensor.noise:
            return self._factors
        correlations = scaled_both_sides(
            self.padded(self.ground.by_region(self._correlations)), self.signal_share
        )
        for channel in range(len(correlations)):
            correlations[channel, channel] = 1
        return cholesky(correlations)

    def covariance(self) -> Array:
        """Return a new array of the ground's own covariance, with no noise and no √2."""
        correlations = np.ascontiguousarray(self.ground.by_region(self._channels.correlations))
        return scaled_both_sides(correlations, np.sqrt(self.sigma))

    @computed_once
    def clutter_planes(self) -> Sequence[Array] | Array:
        """Return each channel's mean intensity of the clutter and the thermal noise over `box`, blurred by the response."""
        if not self._sensor.response:
            return self.clutter
        return [filled(each.expected(), self.gaps, np.nan) for each in self.reflectivities]

    @computed_once
    def clutter_power(self) -> Array:
        """Return the `clutter_planes` as one array."""
        planes = np.asarray(self.clutter_planes)
        self.clutter_planes = planes  # so that they are held once
        return planes

    def through_response(self, products: Array) -> Array:
        """Return the mean of one image times another's conjugate over `box`, from that of their scatterers."""
        products = np.nan_to_num(products)
        real = self._sensor.reflectivity(products.real, self.ground, self.box).expected()
        imag = self._sensor.reflectivity(products.imag, self.ground, self.box).expected()
        return real + np.complex64(1j) * imag
