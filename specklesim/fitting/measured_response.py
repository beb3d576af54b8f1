"""The measurement of a sensor's response from complex data.

Whatever the ground, complex speckle is correlated as the transform of the sensor's power spectrum. That is measured along
each axis in short windows. In a burst mode such as TOPS the band sweeps through the spectrum from line to line, so the
sweep is taken out first, and each window is centred on its own band.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, signal

from specklesim.base.blocks import Array, Box
from specklesim.fitting.parameters import USUAL_HAMMING, FittedSpeckle, rounded
from specklesim.fitting.regions import FittedRegion
from specklesim.speckle.quantities import normalize_amplitude
from specklesim.speckle.response import AxisResponse, Response

#: A window is so long along the axis, which resolves the band's edges, and so broad across it.
_LENGTH = 64
_BREADTH = 16
#: Up to so many windows are used, and a response needs at least so many.
_MAX_WINDOWS = 400
_LEAST_WINDOWS = 4
#: The correlation is kept up to this lag. A Hamming window is fitted to the first few, where it is largest.
_LAGS = 32
_FITTED_LAGS = 12
#: The sweep is found on a grid of so many rates, and refined within so many radians a line² of the best.
_RATES = 1024
_RATE_MARGIN = 0.01
#: A spectrum is floored at this share of its mean, so that the depth of an empty stretch does not count.
_FLOOR = 0.01
#: The search for a band starts from each of these widths, as the correlation's lobes make false minima.
_START_BANDWIDTHS = (0.3, 0.5, 0.7, 0.9)
#: Two correlations agree if they are this near at every lag, beyond so many standard errors.
_AGREEING = 0.03
_ERRORS = 3
#: About so many neighbouring pixels of a single-look product hold one independent value.
_PIXELS_A_VALUE = 3
#: A region speaks for the sensor only if it holds this share of the image.
_LARGE_SHARE = 0.1


class AxisCorrelation(NamedTuple):
    """The correlation of complex speckle along one axis, from lag 0 on, with its standard error."""

    values: Array
    error: float

    def agrees_with(self, other: Array, other_error: float = 0) -> bool:
        misses = np.abs(self.values[: _FITTED_LAGS + 1] - other[: _FITTED_LAGS + 1])
        return bool(misses.max() <= _AGREEING + _ERRORS * math.hypot(self.error, other_error))


def _windows(tiles: list[Array], masks: list[Array]) -> Array:
    """Return the windows that lie wholly in the masks, as (window, row, column). The rows are the axis to be measured."""
    found = []
    for tile, mask in zip(tiles, masks, strict=True):
        whole = Box.of_shape(tile.shape)
        for box in whole.blocks(_BREADTH, _LENGTH):
            if box.shape == (_LENGTH, _BREADTH) and mask[box.within(whole)].all():
                found.append(tile[box.within(whole)])
    return np.array(found[:: len(found) // _MAX_WINDOWS + 1])


def _unswept(windows: Array, rate: float) -> Array:
    lines = np.arange(_LENGTH)[:, None]
    return windows * np.exp(-0.5j * rate * lines**2).astype(np.complex64)


def _log_spectra(windows: Array) -> Array:
    taper = signal.windows.hann(_LENGTH).astype(np.float32)[:, None]
    power = (np.abs(fft.fft(windows * taper, axis=1)) ** 2).mean(axis=2)
    return np.log(power + _FLOOR * power.mean())


def _sweep_rate(windows: Array) -> float:
    """Estimate the Doppler sweep in radians a line². The phase between lines gives it roughly; sharp spectra refine it."""
    between_lines = (windows[:, 1:] * windows[:, :-1].conj()).mean(axis=2)
    strength = (np.abs(fft.fft(between_lines, _RATES)) ** 2).sum(axis=0)
    rough = 2 * np.pi * fft.fftfreq(_RATES)[strength.argmax()]

    def blur(rate: float) -> float:
        return float(_log_spectra(_unswept(windows, rate)).mean())

    bounds = (rough - _RATE_MARGIN, rough + _RATE_MARGIN)
    return optimize.minimize_scalar(blur, bounds=bounds, options={"xatol": _RATE_MARGIN / 100}).x


def _correlation(windows: Array) -> AxisCorrelation:
    windows = _unswept(windows, _sweep_rate(windows))
    lags = np.arange(_LAGS + 1)
    power = (np.abs(fft.fft(windows, 2 * _LENGTH, axis=1)) ** 2).mean(axis=2)
    each_window = fft.ifft(power)[:, lags] / (_LENGTH - lags)
    # In logs it is the empty stretch that marks a band's middle, however lopsided the power within it.
    middles = np.angle(fft.ifft(_log_spectra(windows))[:, 1:2])
    total = (each_window * np.exp(-1j * middles * lags)).sum(axis=0)
    return AxisCorrelation(total / total[0].real, math.sqrt(_PIXELS_A_VALUE / windows.size))


def _axis_keys(measured: AxisCorrelation) -> dict[str, Any]:
    """Return the keys of a Hamming window if one fits the correlation, and otherwise those of the measured spectrum."""
    lags = np.arange(_FITTED_LAGS + 1)

    def of_window(values: Array) -> Array:
        bandwidth, hamming = values
        return AxisResponse.model_construct(bandwidth=bandwidth, hamming=hamming).field_correlation(lags)

    def misses(values: Array) -> Array:
        return of_window(values) - measured.values[lags].real

    starts = [(width, USUAL_HAMMING) for width in _START_BANDWIDTHS]
    tried = [optimize.least_squares(misses, start, bounds=([0.05, 0.5], [1, 1])) for start in starts]
    best = min(tried, key=lambda each: each.cost).x
    if measured.agrees_with(of_window(best)):
        return {"bandwidth": rounded(best[0]), "hamming": rounded(best[1])}

    taper = signal.windows.tukey(2 * _LAGS + 1)[_LAGS:]  # it keeps sharp edges from ringing
    power = fft.fftshift(fft.hfft(measured.values * taper, 2 * _LAGS)).clip(0)
    power = np.append(power, power[0]) / power.max()  # the two ends are the same frequency
    frequencies = np.linspace(-0.5, 0.5, len(power))
    return {"spectrum": np.column_stack([frequencies.round(4), power.round(3)]).tolist()}


class MeasuredResponse(NamedTuple):
    x: AxisCorrelation
    y: AxisCorrelation

    def keys(self) -> dict[str, Any]:
        return {"x": _axis_keys(self.x), "y": _axis_keys(self.y)}

    def agrees_with(self, other: "MeasuredResponse") -> bool:
        return all(ours.agrees_with(*theirs) for ours, theirs in zip(self, other, strict=True))

    @property
    def is_white(self) -> bool:
        white = np.eye(1, _LAGS)[0]
        return self.x.agrees_with(white) and self.y.agrees_with(white)


class _ComplexTiles:
    """An image's complex tiles, with NaN in their gaps."""

    def __init__(self, tiles: list[Array]) -> None:
        self._tiles = [normalize_amplitude(tile).astype(np.complex64) for tile in tiles]

    def response(self, masks: list[Array]) -> MeasuredResponse | None:
        """Measure the response of the pixels in the masks, or return None if they hold too few windows."""
        along = _windows([tile.T for tile in self._tiles], [mask.T for mask in masks])
        down = _windows(self._tiles, masks)
        if min(len(along), len(down)) < _LEAST_WINDOWS:
            return None
        return MeasuredResponse(_correlation(along), _correlation(down))


def _as_speckle(response: MeasuredResponse) -> FittedSpeckle:
    return FittedSpeckle(1, is_measured=True, measured=Response.model_validate(response.keys()))


def measure_speckle(tiles: list[Array], regions: list[FittedRegion]) -> FittedSpeckle | None:
    """Measure the sensor's speckle from complex tiles, or return None if they are too small.

    The sensor's response is that of the brightest large region, which noise and ambiguities touch least. A region
    whose response differs gets its own.
    """
    image = _ComplexTiles(tiles)
    found = {region: image.response(region.masks) for region in regions if region.is_large}
    own = {region: response for region, response in found.items() if response}
    pixels = sum(region.pixels for region in regions)
    large = [region for region in own if region.pixels >= _LARGE_SHARE * pixels]
    if large:
        shared = own[max(large, key=lambda each: each.mean)]
    else:
        everywhere = image.response([np.isfinite(tile) for tile in tiles])
        if everywhere is None:
            return None
        shared = everywhere
    if shared.is_white:
        return FittedSpeckle(1, is_measured=True)
    for region, response in own.items():
        if not response.agrees_with(shared):
            region.own_speckle = _as_speckle(response)
    return _as_speckle(shared)
