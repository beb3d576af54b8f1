"""Two looks with independent speckle from one complex image, by cutting its range spectrum in half.

Range runs along a row. It is the axis to cut because the Doppler ramp of a burst mode leaves it alone. The looks have
half the image's width and range resolution, and a steady point shows in both.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from specklesim.base.arrays import Array, squares
from specklesim.speckle.evening import evened

#: The spectrum is measured at so many frequencies.
_BINS = 128
#: The band holds the frequencies whose power is at least this share of the strongest. Dividing out a weaker one would
#: mostly raise noise. The edge of a Hamming weight of 0.75 has 0.25.
_IN_BAND = 0.1
#: Zeros after each row keep its two ends from meeting.
_PADDING = 64
#: Within so many of a look's pixels from a gap, it is darkened by it.
_GAP_RIM = 2
#: A window of this side holds enough speckle for the two looks' means to agree within about half a dB.
_BALANCE_SIDE = 32


@dataclass(frozen=True)
class RangeBand:
    """In cycles a pixel: its `centre` and `width`, and the spectrum's `amplitude` at `frequencies` from that centre."""

    centre: float
    width: float
    frequencies: Array
    amplitude: Array

    def weight(self, frequencies: Array) -> Array:
        return np.interp(frequencies, self.frequencies, self.amplitude)


def range_band(tiles: Iterable[Array]) -> RangeBand:
    """From complex tiles with NaN in their gaps."""
    # Summed over rows, the spectrum's transform is the correlation along a row.
    correlation = np.zeros(_BINS // 2, complex)
    for tile in tiles:
        spectra = fft.fft(evened(tile), tile.shape[1] + _BINS)
        correlation += fft.ifft((np.abs(spectra) ** 2).sum(axis=0))[: _BINS // 2]
    lags = np.arange(_BINS // 2)
    centre = float(np.angle(correlation[1])) / (2 * np.pi)
    centred = correlation * np.exp(-2j * np.pi * centre * lags)
    taper = np.cos(np.pi * lags / _BINS) ** 2  # it keeps the band's sharp edges from ringing
    power = fft.fftshift(fft.hfft(centred * taper, _BINS))
    frequencies = fft.fftshift(fft.fftfreq(_BINS))
    strong = frequencies[power >= _IN_BAND * power.max()]
    width = 2 * min(-strong.min(), strong.max()) + 1 / _BINS
    return RangeBand(centre, float(width), frequencies, np.sqrt(np.maximum(power / power.max(), _IN_BAND)))


def two_looks(tile: Array, band: RangeBand) -> tuple[Array, Array]:
    """Each is complex and as bright as the tile, with NaN in its gaps. Pixel k lies on the tile's column 2k."""
    columns = tile.shape[1]
    length = 2 * fft.next_fast_len((columns + _PADDING) // 2)
    ramp = np.exp(-2j * np.pi * band.centre * np.arange(columns))
    spectra = fft.fft(np.nan_to_num(tile) * ramp, length)
    # Each look gets an odd number of bins about its own middle, and they share none.
    reach = int(band.width * length / 4) - 1
    bins = np.arange(-reach, reach + 1)
    # It is weighted as the whole band was, so that its speckle is as coarse, in pixels, as the image's.
    stretched = 2 * bins / length
    shape = (band.weight(stretched) + band.weight(-stretched)) / 2

    gaps = ndimage.maximum_filter1d(np.isnan(tile), 4 * _GAP_RIM + 1, axis=1)[:, ::2]
    looks = []
    for middle in (-reach - 1, reach + 1):
        half = np.zeros((len(tile), length // 2), complex)
        half[:, bins] = spectra[:, middle + bins] * shape / band.weight((middle + bins) / length)
        look = fft.ifft(half)[:, : gaps.shape[1]] / np.sqrt(2)
        looks.append(np.where(gaps, np.nan, look))
    return looks[0], looks[1]


def imbalances(first: Array, second: Array) -> Array:
    """How far two looks' mean intensities differ, in dB, in each square that has no gap."""
    means = [squares(np.abs(look) ** 2, _BALANCE_SIDE).mean(axis=(1, 2)) for look in (first, second)]
    known = (means[0] > 0) & (means[1] > 0)
    return np.abs(10 * np.log10(means[0][known] / means[1][known]))
