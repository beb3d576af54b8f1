"""A sensor's power spectrum along one axis, given as a table, and the response that follows from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy import fft

from specklesim.base.arrays import Array
from specklesim.base.number_tables import Numbers
from specklesim.errors import InputError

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
    """Pairs of frequency and power, joined by straight lines and zero past their ends.

    With no negative frequency among them, the spectrum is symmetric.
    """

    pairs: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, value: Any) -> "AxisSpectrum":
        """From a list of pairs or a file of them."""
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
        """At the frequencies of a Fourier transform, in its order."""
        frequencies, powers = np.transpose(self.pairs)
        wanted = fft.fftfreq(_FREQUENCIES)
        if self._is_symmetric:
            wanted = np.abs(wanted)
        return np.interp(wanted, frequencies, powers / powers.max(), left=0, right=0)

    @property
    def bandwidth(self) -> float:
        return float(np.mean(self._power > _IN_BAND * self._power.mean()))

    @cached_property
    def _fine_impulse(self) -> tuple[Array, Array]:
        """Offsets and the response at them, at steps of 1/`_FINE`, to a pixel past the longest reach on both sides."""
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
        """The response at offsets in pixels, with a peak of 1."""
        return np.interp(offsets, *self._fine_impulse)

    @cached_property
    def reach(self) -> int:
        energy = np.abs(fft.ifft(np.sqrt(self._power))) ** 2
        # It is the same on both sides, and the first entry is the middle.
        within = 2 * np.cumsum(energy[: _MAX_REACH + 1]) - energy[0]
        reach = np.searchsorted(within, (1 - _LOST_ENERGY) * energy.sum())
        return int(np.clip(reach, _LEAST_MEASURED_REACH, _MAX_REACH))

    def field_correlation(self, lags: Array | int) -> Array:
        """The correlation of complex speckle, at whole lags."""
        correlation = fft.ifft(self._power) / self._power.mean()
        return correlation[np.rint(lags).astype(int)]
