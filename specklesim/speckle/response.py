"""A sensor's impulse response, presets for real sensors, and the weights that give it any real number of looks.

Along each axis a SAR processor keeps a band of frequencies and weights it with a generalised Hamming window. The
response is that window's Fourier transform, a sum of three sincs. Where no such window fits, an axis may have a
measured spectrum in its place. docs/sensors.md gives the presets' sources.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Any

import numpy as np
from numpy import fft
from pydantic import BeforeValidator, PlainSerializer
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.number_tables import WRITTEN_NUMBERS, Numbers
from specklesim.base.settings import Settings, between, table_keys
from specklesim.errors import InputError
from specklesim.fields.laws import gamma
from specklesim.fields.quantiles import WEIGHTS

#: Half of the sampling rate, in cycles a pixel.
NYQUIST = 0.5
#: The spectrum is summed at so many frequencies. The response then repeats only after as many pixels.
_FREQUENCIES = 4096
#: The response is tabulated so many times a pixel, which makes straight lines between entries good to 1e-4.
_FINE = 128
#: The response is cut off where this share of its energy lies beyond; it rings for so many pixels at least and at most.
_LOST_ENERGY = 0.001
_LEAST_MEASURED_REACH = 8
_MAX_REACH = 480
#: The band holds the frequencies with at least this share of the mean power, and is at least this wide.
_IN_BAND = 0.2
_LEAST_BANDWIDTH = 0.05
MAX_PAIRS = 10_000


@dataclass(frozen=True)
class AxisSpectrum:
    """A spectrum is pairs of frequency and power, joined by straight lines and zero past their ends.

    With no negative frequency among them, the spectrum is symmetric.
    """

    pairs: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, value: Any) -> "AxisSpectrum":
        """Read a spectrum from a list of pairs or a file of them."""
        if isinstance(value, cls):
            return value
        frequencies, powers = Numbers(value).pairs("frequency and power")
        if len(frequencies) > MAX_PAIRS:
            raise InputError(f"has more pairs than the limit of {MAX_PAIRS:,}; thin them out")
        if np.abs(frequencies).max() > NYQUIST:
            raise InputError(
                "frequencies are in cycles a pixel, from -0.5 to 0.5; divide by the sampling rate"
            )
        if powers.min() < 0 or powers.max() == 0:
            raise InputError("power is linear, so never negative and somewhere positive; convert it from dB")
        spectrum = cls(tuple(zip(frequencies.tolist(), powers.tolist(), strict=True)))
        if not spectrum.bandwidth >= _LEAST_BANDWIDTH:
            raise InputError(f"its band is narrower than {_LEAST_BANDWIDTH} cycles a pixel; widen it")
        return spectrum

    def written(self) -> list[list[float]]:
        return [list(pair) for pair in self.pairs]

    @property
    def _is_symmetric(self) -> bool:
        lowest_frequency, _ = self.pairs[0]
        return lowest_frequency >= 0

    @cached_property
    def _power(self) -> Array:
        """Return the power at the frequencies of a Fourier transform, in its order."""
        frequencies, powers = np.transpose(self.pairs)
        wanted = fft.fftfreq(_FREQUENCIES)
        if self._is_symmetric:
            wanted = np.abs(wanted)
        return np.interp(wanted, frequencies, powers / powers.max(), left=0, right=0)

    @property
    def weights(self) -> Array:
        return np.sqrt(np.trim_zeros(fft.fftshift(self._power)))

    @property
    def bandwidth(self) -> float:
        return float(np.mean(self._power > _IN_BAND * self._power.mean()))

    @cached_property
    def _fine_impulse(self) -> tuple[Array, Array]:
        """Tabulate the response at steps of 1/`_FINE`, to a pixel past the longest reach on both sides."""
        padded = np.zeros(_FINE * _FREQUENCIES)
        half = _FREQUENCIES // 2
        padded[np.r_[:half, -half:0]] = np.sqrt(self._power)
        ends = _FINE * (_MAX_REACH + 1)
        steps = np.arange(-ends, ends + 1)
        impulse: Array = fft.ifft(padded)[steps]
        if self._is_symmetric:
            impulse = impulse.real
        return steps / _FINE, impulse / impulse[ends]

    def impulse(self, offsets: Array) -> Array:
        """Return the response at offsets in pixels, with a peak of 1."""
        return np.interp(offsets, *self._fine_impulse)

    @cached_property
    def reach(self) -> int:
        energy = np.abs(fft.ifft(np.sqrt(self._power))) ** 2
        # It is the same on both sides, and the first entry is the middle.
        within = 2 * np.cumsum(energy[: _MAX_REACH + 1]) - energy[0]
        reach = np.searchsorted(within, (1 - _LOST_ENERGY) * energy.sum())
        return int(np.clip(reach, _LEAST_MEASURED_REACH, _MAX_REACH))

    def field_correlation(self, lags: Array | int) -> Array:
        """Return the correlation of complex speckle, at integer lags."""
        correlation = fft.ifft(self._power) / self._power.mean()
        return correlation[np.rint(lags).astype(int)]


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
        """Return the response at offsets in pixels, with a peak of 1."""
        t = self.bandwidth * offsets
        side = (1 / self.hamming - 1) / 2
        return np.sinc(t) + side * (np.sinc(t - 1) + np.sinc(t + 1))

    @property
    def reach(self) -> int:
        """Return the offset in pixels at which the response is cut off.

        An unweighted band rings longest; past this lies 0.4% of its energy.
        """
        return math.ceil(max(_UNWEIGHTED_REACH * (2 * self.hamming - 1), _LEAST_REACH) / self.bandwidth)

    @property
    def taps(self) -> Array:
        """Return the response at integer offsets, with unit energy."""
        return _taps(self)

    @property
    def weights(self) -> Array:
        """Return the weights of amplitude across the band, at even steps of frequency."""
        count = round(self.bandwidth * _FREQUENCIES)
        shares = (np.arange(count) + 0.5) / count - 0.5
        return self.hamming + (1 - self.hamming) * np.cos(2 * np.pi * shares)

    def field_correlation(self, lags: Array | int) -> Array:
        """Return the correlation of complex speckle: the transform of the squared weighting."""
        a = self.hamming
        b = 1 - self.hamming
        t = self.bandwidth * lags
        sides = a * b * (np.sinc(t - 1) + np.sinc(t + 1)) + b * b / 4 * (np.sinc(t - 2) + np.sinc(t + 2))
        return np.sinc(t) + sides / (a * a + b * b / 2)

    def correlation(self, lags: Array | int) -> Array:
        """Return the correlation of speckle intensity."""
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

    @property
    def weights(self) -> Array:
        return self.spectrum.weights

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


@lru_cache(maxsize=64)
def band_overlaps(band: AnyAxis) -> tuple[float, Array]:
    """Return a band's whole width in cycles a pixel, and its overlap with itself at even shifts from none to that width."""
    weights = band.weights
    overlaps = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    return len(weights) / _FREQUENCIES, np.append(overlaps / overlaps[0], 0)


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
    """Return a preset's keys. Each axis is given as its bandwidth and its Hamming weight."""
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
#: The spacing of each preset's pixels on the ground, in metres along range and along the track. That of a single-look
#: image is for the middle of its swath.
SENSOR_SPACINGS = {
    "sentinel1-iw-grdh": (10.0, 10.0),
    "sentinel1-ew-grdm": (40.0, 40.0),
    "sentinel1-iw1-slc": (4.2, 13.9),
    "sentinel1-iw2-slc": (3.7, 13.9),
    "sentinel1-iw3-slc": (3.4, 13.9),
    "sentinel1-sm-slc": (4.2, 3.6),
    "sentinel1-iw-slc": (3.4, 13.9),
    "sentinel1-iw-grd": (10.0, 10.0),
    "sentinel1-ew-grd": (40.0, 40.0),
}
#: In metres. The single-look images of IW are all sampled at 64.345 MHz, so their spacing on the ground follows the incidence.
SLANT_SPACINGS = {
    name: 2.329562 for name in SENSORS if name.startswith("sentinel1-iw") and name.endswith("slc")
}


#: Each look is formed on its own, so time grows with them.
MAX_SENSOR_LOOKS = 100


def look_weights(looks: float) -> list[float]:
    """Return shares of ⌈looks⌉ independent looks, equal but for the last, with 1/Σw² = looks."""
    count = math.ceil(looks)
    if count == 1:
        return [1.0]
    last = (1 - math.sqrt((count - 1) * (count / looks - 1))) / count
    equal = (1 - last) / (count - 1)
    return [equal] * (count - 1) + [last]


def weighted_looks_cdf(looks: float, ratio: Array) -> Array:
    """Return the distribution function of the sum under `look_weights`, which for fractional looks is not quite Gamma."""
    *equal, last = look_weights(looks)
    if not equal:
        return -np.expm1(-ratio)
    # The equal looks add up to a Gamma. Average its law over the values of the last look.
    rest = np.maximum(ratio[:, None] - last * gamma(1).values, 0) / equal[0]
    return (special.gammainc(len(equal), rest) * WEIGHTS).sum(axis=1)


def conservative_gamma_looks(looks: float) -> float:
    """Return the looks of a Gamma law that scatters at least as much as the sum under `look_weights` does."""
    return max(math.floor(looks), min(looks, 1))
