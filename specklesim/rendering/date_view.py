"""One date's ground as the sensor sees it, before any speckle is drawn."""

import numpy as np

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box
from specklesim.base.caching import computed_once
from specklesim.ground.scene_ground import GroundSeries
from specklesim.ground.targets import pixels_of
from specklesim.rendering.sensor import Sensor, filled
from specklesim.speckle.coherent import Reflectivity
from specklesim.speckle.matrices import cholesky, scaled_both_sides
from specklesim.speckle.target_echo import target_field

#: Where fractional looks are made from whole ones, correlations are weakened by this share, so that no matrix is singular.
_WEAKENED = 1e-4


def power_of(fields: Array) -> Array:
    return np.minimum(fields.real**2 + fields.imag**2, HUGE)


class DateView:
    """It serves every date that has the same σ. Its arrays have a first axis of channels, and lie over the ground's box
    unless they say otherwise."""

    def __init__(self, sensor: Sensor, series: GroundSeries, date: int, box: Box) -> None:
        self._sensor = sensor
        self._channels = series.channels
        self.ground = series.on(date)
        self.sigma = series.sigma(date)
        self.box = box

    def padded(self, values: Array) -> Array:
        return self._sensor.padded(values, self.ground.box, self.box)

    @computed_once
    def clutter(self) -> Array:
        """σ plus thermal noise."""
        if self._sensor.noise:
            return self.sigma + self._sensor.noise
        return self.sigma

    @computed_once
    def deviations(self) -> Array:
        return np.sqrt(self.clutter)

    @computed_once
    def signal_share(self) -> Array:
        """The share of the clutter's amplitude that is the ground's, and not thermal noise."""
        return np.sqrt(np.nan_to_num(self.sigma / self.clutter))

    @computed_once
    def reflectivities(self) -> list[Reflectivity]:
        return [self._sensor.reflectivity(each, self.ground, self.box) for each in self.clutter]

    @computed_once
    def gaps(self) -> Array:
        """Over `box`, and the same in every channel."""
        return np.isnan(self.sigma[0][self.box.within(self.ground.box)])

    @computed_once
    def _correlations(self) -> Array:
        """(p, p, regions)."""
        table = self._channels.correlations
        if self._sensor.ties_dates and not self._sensor.is_coherent:
            identity = np.eye(len(table), dtype=np.float32)[..., None]
            return table + np.float32(_WEAKENED) * (identity - table)
        return table

    @computed_once
    def _factors(self) -> Array:
        return self.ground.by_region(cholesky(self._correlations[..., None])[..., 0])

    @computed_once
    def mixing(self) -> Array:
        """The Cholesky factors of the ground's correlation between channels, over all that lights `box`."""
        return self.padded(self._factors)

    @computed_once
    def colouring(self) -> Array:
        """The same with thermal noise, which is each channel's own. It is for white speckle."""
        if not self._sensor.noise:
            return self._factors
        correlations = scaled_both_sides(
            self.padded(self.ground.by_region(self._correlations)), self.signal_share
        )
        for channel in range(len(correlations)):
            correlations[channel, channel] = 1
        return cholesky(correlations)

    def covariance(self) -> Array:
        """A fresh array of the ground's own, with no noise and no √2."""
        correlations = np.ascontiguousarray(self.ground.by_region(self._channels.correlations))
        return scaled_both_sides(correlations, np.sqrt(self.sigma))

    @computed_once
    def clutter_power(self) -> Array:
        """Over `box`: the mean intensity of the clutter and the thermal noise, blurred by the response."""
        if not self._sensor.response:
            return self.clutter
        return np.array([filled(each.expected(), self.gaps, np.nan) for each in self.reflectivities])

    def seen(self, products: Array) -> Array:
        """Over `box`: the mean of one image times another's conjugate, from that of their scatterers."""
        products = np.nan_to_num(products)
        real = self._sensor.reflectivity(products.real, self.ground, self.box).expected()
        imag = self._sensor.reflectivity(products.imag, self.ground, self.box).expected()
        return real + np.complex64(1j) * imag

    @computed_once
    def _steady_fields(self) -> Array:
        return self._fields_turned(1)

    def _fields_turned(self, turns: Array | float) -> Array:
        targets = self.ground.targets
        under = self.ground.partition.index[pixels_of(targets, self.ground.box)]
        weights = self._channels.target_weights[:, under] * turns
        return np.array([target_field(self._sensor.response, targets, self.box, each) for each in weights])

    def target_fields(self, phase: Array | None) -> Array | None:
        """Over `box`: the complex field of the point targets, if there are any. They turn with the ground's `phase`."""
        if not len(self.ground.targets):
            return None
        if phase is None:
            return self._steady_fields
        return self._fields_turned(
            np.exp(1j * phase[pixels_of(self.ground.targets, self.ground.box)].astype(float))
        )
