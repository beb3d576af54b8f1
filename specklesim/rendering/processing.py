"""What a processor does to a detected image: it subtracts the thermal noise, geocodes, and flattens the terrain.

The steps come in that order, and each is applied to the image's mean as well, so that `expected` stays true.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from specklesim.base.blocks import HUGE, TINY, Array, Box, computed_once
from specklesim.base.jit import kernel
from specklesim.ground.scene_ground import GroundSeries
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.series import GeocodedSeries
from specklesim.rendering.acquisition import Acquisition
from specklesim.rendering.sensor import DateView, Sensor, power_of
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.response import weighted_looks_cdf
from specklesim.speckle.response_filter import variance_through

#: A denoised pixel keeps at least this share of the noise, so that it has a dB. Earth Engine's floor lies about so far under.
DENOISED_FLOOR = np.float32(0.01)
#: What the floor adds to the mean is tabulated in so many steps, up to a noise of so many times the mean.
_TABLE_STEPS = 2048
_TABLE_END = 4.0
_CORRECTION_STEPS = 64
_PLACES_PER_NOISE = np.float32((1 + DENOISED_FLOOR) * _TABLE_STEPS / _TABLE_END)
#: A target changes the speckle's law where it gives more than this share of the clutter's power.
_TARGET_SHARE = 0.01
#: A target with so many times the clutter's power never falls to the floor.
_NEVER_FLOORED = 100


def _shortfall(threshold: Array, looks: float, steady: Array | float = 0.0) -> Array:
    """Return the mean of max(threshold − X, 0), where X is speckle of mean 1 over a `steady` target of this power.

    2·looks·X has the noncentral χ² law.
    """

    def share_below(more_degrees: int) -> Array:
        return special.chndtr(2 * looks * threshold, 2 * looks + more_degrees, 2 * looks * steady)

    return threshold * share_below(0) - share_below(2) - steady * share_below(4)


@lru_cache(maxsize=16)
def _shortfalls(looks: float, is_weighted: bool) -> Array:
    """Tabulate the mean of max(threshold − X, 0). It is the integral of the distribution function of the speckle X."""
    thresholds = np.linspace(0, _TABLE_END, _TABLE_STEPS + 1)
    of_gamma = _shortfall(thresholds, looks)
    if not is_weighted or looks.is_integer():
        return of_gamma
    # Weighted looks differ from Gamma's law so little, and so smoothly, that few steps integrate the difference.
    edges, step = np.linspace(0, _TABLE_END, _CORRECTION_STEPS + 1, retstep=True)
    middles = edges[1:] - step / 2
    excess = weighted_looks_cdf(looks, middles) - special.gammainc(looks, looks * middles)
    return of_gamma + np.interp(thresholds, edges, np.r_[0, np.cumsum(excess) * step])


@kernel
def _denoised_means(means: Array, noise: Array, shortfalls: Array) -> Array:
    """Return the mean after denoising, from that before and the noise. Both are images of float32."""
    out = np.empty_like(means)
    places = np.empty(means.shape[1], np.float32)
    for y in range(means.shape[0]):
        for x in range(means.shape[1]):  # apart, so that the divisions vectorise
            places[x] = _PLACES_PER_NOISE * noise[y, x] / max(means[y, x], TINY)
        for x in range(means.shape[1]):
            place = places[x]
            entry = np.uint64(place if place < _TABLE_STEPS - 1 else _TABLE_STEPS - 1)
            before = shortfalls[entry]
            shortfall = before + (shortfalls[entry + np.uint64(1)] - before) * (place - entry)
            out[y, x] = np.float64(means[y, x]) - noise[y, x] + means[y, x] * shortfall
    return out


def processed_looks(sensor: Sensor, terrain: Terrain | None) -> float:
    """Return the equivalent looks of the image as it is written, on level ground that is well above the noise."""
    if terrain is None or not terrain.settings.is_geocoded:
        return sensor.looks
    if sensor.response:
        share = terrain.variance_share(sensor.response.x.correlation, sensor.response.y.correlation)
    else:
        # White speckle has a correlation of 1 at lag 0, and of 0 at any other.
        share = terrain.variance_share(np.logical_not, np.logical_not)
    return float(f"{sensor.looks / share:.3g}")


class ProcessedAcquisition(Acquisition):
    """This acquisition's images are denoised, or geocoded to `box`, or both. `raw` forms them on the radar's own pixels."""

    def __init__(self, sensor: Sensor, series: GroundSeries, box: Box) -> None:
        super().__init__(sensor, series, box)
        self._on_map = series if isinstance(series, GeocodedSeries) else None

    @computed_once
    def raw(self) -> Acquisition:
        if self._on_map is None:
            return Acquisition(self.sensor, self.series, self.box)
        radar = self._on_map.radar
        cols, rows = self.sensor.reach
        return Acquisition(self.sensor, radar, radar.box.grow(-cols, -rows))

    def view(self, date: int) -> DateView:
        return super().view(date) if self._on_map else self.raw.view(date)

    @computed_once
    def _noise(self) -> Array:
        """Return the noise that is subtracted, as (channels, lines, bins). It is the same on every date."""
        view = self.raw.view(0)
        over_ground = np.broadcast_to(view.noise, view.sigma.shape)
        return over_ground[:, *view.box.within(view.ground.box)]

    @computed_once
    def _to_gamma(self) -> Array:
        """Return what flattening multiplies each pixel by.

        The illuminated area is blurred and resampled as the image is, so that even ground comes out even.
        """
        assert self._on_map
        view = self._on_map.map_view
        outer = view.radar.box
        cols, rows = self.sensor.reach
        area = variance_through(view.radar.area, self.sensor.response, outer, outer.grow(-cols, -rows))
        with np.errstate(divide="ignore"):
            return self._on_map.gamma_over_sigma / view.geocoded(np.ascontiguousarray(area)[None])[0]

    def on_grid(self, images: Array, date: int) -> Array:
        """Geocode and flatten one date's images of power, which have one axis of channels or two."""
        if self._on_map is None:
            return images
        if images.dtype.kind == "c":
            matrices = self._resampled(images.real) + np.complex64(1j) * self._resampled(images.imag)
            powers = diagonal(matrices)
        else:
            matrices = powers = self._resampled(images)
        np.clip(powers, TINY, HUGE, out=powers)
        gaps = self.view(date).gaps
        if gaps.any():
            matrices[..., gaps] = np.nan
        return matrices

    def _resampled(self, images: Array) -> Array:
        assert self._on_map
        planes = self._on_map.map_view.geocoded(np.ascontiguousarray(images).reshape(-1, *images.shape[-2:]))
        if self._on_map.is_flattened:
            with np.errstate(over="ignore", invalid="ignore"):
                planes = np.clip(planes * self._to_gamma, -HUGE, HUGE)
        return planes.reshape(*images.shape[:-2], *self.box.shape)

    def detected(self, seed: int) -> Array:
        images = self.raw.detected(seed)
        if self.sensor.denoises:
            images -= self._noise
            np.maximum(images, DENOISED_FLOOR * self._noise, out=images)
        if self._on_map is None:
            return images
        return np.array([self.on_grid(image, date) for date, image in enumerate(images)])

    def _denoised_mean(self, date: int) -> Array:
        """Return the mean of max(I − noise, floor), which is above σ where the ground is not well above the noise."""
        sensor = self.sensor
        means = self.raw.expected(date)
        table = _shortfalls(sensor.looks, sensor.needs_complex_looks)
        denoised = np.array(
            [
                _denoised_means(mean, np.array(noise), table)
                for mean, noise in zip(means, self._noise, strict=True)
            ]
        )
        fields = self.raw.target_fields(date)
        if fields is None:
            return denoised
        clutter = self.raw.view(date).clutter_power
        is_lit = power_of(fields) > _TARGET_SHARE * clutter
        mean, clutter, noise = (each[is_lit].astype(float) for each in (means, clutter, self._noise))
        steady = np.minimum(mean / clutter - 1, _NEVER_FLOORED)
        denoised[is_lit] = (
            mean - noise + clutter * _shortfall((1 + DENOISED_FLOOR) * noise / clutter, sensor.looks, steady)
        )
        return denoised

    def clutter_on_grid(self, date: int) -> Array:
        """Return the mean of the clutter and the thermal noise, as if that were not subtracted."""
        return self.on_grid(self.raw.view(date).clutter_power.copy(), date)

    def expected(self, date: int) -> Array:
        if self.sensor.denoises:
            return self.on_grid(self._denoised_mean(date), date)
        return self.on_grid(self.raw.expected(date), date)

    def expected_covariance(self, date: int) -> Array:
        return self.on_grid(self.raw.expected_covariance(date), date)
