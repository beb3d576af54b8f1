"""A sensor's impulse response, and presets for real sensors.

Along each axis a SAR processor keeps a band of frequencies and weights it with a generalised Hamming window.
The response is that window's Fourier transform, a sum of three sincs. Where no such window fits, an axis may have
a measured spectrum in its place. docs/sensors.md gives the presets' sources.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from specklesim.base.arrays import Array
from specklesim.base.number_tables import WRITTEN_NUMBERS
from specklesim.base.settings import Settings, between, table_keys
from specklesim.speckle.spectrum import AxisSpectrum

#: The reach in resolution cells with no weighting. It falls with the step at the band's edge, but not below the least.
_UNWEIGHTED_REACH = 24
_LEAST_REACH = 8
#: In metres, at 5.405 GHz.
SENTINEL1_WAVELENGTH = 0.05546576
#: The keys of an axis that a spectrum takes the place of.
WINDOW_KEYS = ("bandwidth", "hamming")


class AxisResponse(Settings):
    """Along one axis, [the spectrum](sensors.md#the-response) is hamming + (1 − hamming)·cos(2πf/bandwidth) over the
    band."""

    section = "An axis of a response"
    example = "{ bandwidth = 0.665, hamming = 0.75 }"

    bandwidth: Annotated[float, between(0.05, 1)]
    """The band's width, as a share of the sampling rate."""
    hamming: Annotated[float, between(0.5, 1)] = 1.0
    """The weighting over that band, where 1 is none."""

    @classmethod
    def known_keys(cls, keys: dict[str, Any]) -> Iterable[str]:
        return [*WINDOW_KEYS, "spectrum"]  # so that a misspelt one is suggested

    def impulse(self, offsets: Array) -> Array:
        """The response at offsets in pixels, with a peak of 1."""
        t = self.bandwidth * offsets
        side = (1 / self.hamming - 1) / 2
        return np.sinc(t) + side * (np.sinc(t - 1) + np.sinc(t + 1))

    @property
    def reach(self) -> int:
        """Where the response is cut off. An unweighted band rings longest; past this lies 0.4% of its energy."""
        return math.ceil(max(_UNWEIGHTED_REACH * (2 * self.hamming - 1), _LEAST_REACH) / self.bandwidth)

    @property
    def taps(self) -> Array:
        """The response at whole offsets, with unit energy."""
        return _taps(self)

    def field_correlation(self, lags: Array | int) -> Array:
        """The correlation of complex speckle: the transform of the squared weighting."""
        a = self.hamming
        b = 1 - self.hamming
        t = self.bandwidth * lags
        sides = a * b * (np.sinc(t - 1) + np.sinc(t + 1)) + b * b / 4 * (np.sinc(t - 2) + np.sinc(t + 2))
        return np.sinc(t) + sides / (a * a + b * b / 2)

    def correlation(self, lags: Array | int) -> Array:
        """The correlation of speckle intensity."""
        return self.field_correlation(lags) ** 2


class MeasuredAxis(Settings):
    """An axis may have [a measured spectrum](sensors.md#a-measured-spectrum) instead. Unless that is symmetric, the
    response is complex."""

    section = "A measured axis"
    example = "{ spectrum = [[0, 1], [0.3, 0.4], [0.35, 0]] }"

    spectrum: Annotated[
        Any, BeforeValidator(AxisSpectrum.of, WRITTEN_NUMBERS), PlainSerializer(AxisSpectrum.written)
    ]
    """Pairs of frequency and power, or [a file of them](files.md#tables-of-numbers)."""

    @classmethod
    def misplaced(cls, key: str) -> str | None:
        if key in WINDOW_KEYS:
            return "a spectrum takes its place, so keep one of them"
        return None

    @property
    def bandwidth(self) -> float:
        return self.spectrum.bandwidth

    def impulse(self, offsets: Array) -> Array:
        return self.spectrum.impulse(offsets)

    @property
    def reach(self) -> int:
        return self.spectrum.reach

    @property
    def taps(self) -> Array:
        return _taps(self)

    def correlation(self, lags: Array | int) -> Array:
        return np.abs(self.spectrum.field_correlation(lags)) ** 2


AnyAxis = AxisResponse | MeasuredAxis


@lru_cache(maxsize=64)
def _taps(band: AnyAxis) -> Array:
    # Kept apart from the settings, which could not be compared if they held an array.
    taps = band.impulse(np.arange(-band.reach, band.reach + 1.0)).round(14)
    return taps / math.sqrt((np.abs(taps) ** 2).sum())


def _axis(value: Any) -> AnyAxis:
    if "spectrum" in table_keys(value):
        return MeasuredAxis.model_validate(value)
    return AxisResponse.model_validate(value)


class Response(Settings):
    """The impulse response is the product of one for each axis. An axis that is left out is white."""

    section = "`response`"
    example = f"{{ x = {AxisResponse.example}, y = {AxisResponse.example} }}"

    x: Annotated[AnyAxis, BeforeValidator(_axis)] = AxisResponse(bandwidth=1)
    """The response along a row, which is range."""
    y: Annotated[AnyAxis, BeforeValidator(_axis)] = AxisResponse(bandwidth=1)
    """The response down a column, which is azimuth."""

    def correlation(self, x: Array, y: Array) -> Array:
        return self.x.correlation(x) * self.y.correlation(y)


def _preset(looks: float, x: tuple[float, float], y: tuple[float, float]) -> dict[str, Any]:
    """Each axis is its bandwidth and its Hamming weight."""
    bands = {axis: {"bandwidth": width, "hamming": weight} for axis, (width, weight) in (("x", x), ("y", y))}
    return {"looks": looks, "response": bands, "wavelength": SENTINEL1_WAVELENGTH}


#: The docs give each value's source. Scenes keep their pixels, so no preset is ever changed.
SENSORS = {
    "sentinel1-iw-grdh": _preset(4.4, (0.509, 0.73), (0.469, 0.75)),
    "sentinel1-ew-grdm": _preset(10.7, (0.442, 0.72), (0.54, 0.61)),
    "sentinel1-iw1-slc": _preset(1, (0.878, 0.75), (0.672, 0.7)),
    "sentinel1-iw2-slc": _preset(1, (0.751, 0.75), (0.643, 0.75)),
    "sentinel1-iw3-slc": _preset(1, (0.665, 0.75), (0.645, 0.75)),
    "sentinel1-sm-slc": _preset(1, (0.89, 0.75), (0.727, 0.75)),
    "sentinel1-iw-slc": _preset(1, (0.665, 0.75), (0.645, 0.75)),
    "sentinel1-iw-grd": _preset(4.4, (0.5, 0.75), (0.455, 0.75)),
    "sentinel1-ew-grd": _preset(10.7, (0.43, 0.75), (0.46, 0.75)),
}
