"""Rough surfaces by the two methods of Soliman and others, and their sinusoidal sheet.

Theirs smooths white noise with a Savitzky–Golay filter; the one that they compare it with shapes its spectrum.
Source: *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter for Simulation of
Electromagnetic Polarimetric Systems*.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft, optimize, signal

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import MAX_SEED, integer, number
from specklesim.base.resources import require_memory
from specklesim.base.settings import table_keys
from specklesim.errors import InputError, choose, warn
from specklesim.fields.noise import stream_key, white_noise
from specklesim.fields.random_field import array_shape

METHODS = ("savgol", "spectral")
MIN_LENGTH = 2
MAX_LENGTH = 10_000
#: A length is where the semivariogram reaches this share of the variance.
_LEVEL = 1 - 1 / math.e
#: Half of the Savitzky–Golay window for a length of 1. It is only the start from which `_calibrate` works.
_HALF_WINDOW = 1.65
#: If the mean takes more of the variance than this, no filter gives the length that was asked for.
_MAX_LOST = 0.4
_CALIBRATION_ROUNDS = 8
#: A Gaussian correlation is 1e-4 at so many lengths, so that much padding hides the FFT's period.
_PADDING = 3
_PERIODIC_LENGTHS = 4
#: From so many taps on, an FFT is faster than the direct sums.
_FFT_TAPS = 40
_STRIP = 64


def savgol_taps(size: float) -> Array:
    """Return one filter that interpolates linearly to twice the resolution, and then applies a quadratic
    Savitzky–Golay filter.

    The window is about 3.3 · `size` points. Windows are odd, which is too coarse a step for short
    lengths, so the two nearest are blended.
    """
    half = max(_HALF_WINDOW * size, 1)
    m = math.floor(half)

    def quadratic(m: int) -> Array:
        weights = 3 * m * (m + 1) - 1 - 5 * np.arange(-m, m + 1.0) ** 2
        return weights / weights.sum()

    blended = (m + 1 - half) * np.pad(quadratic(m), 1) + (half - m) * quadratic(m + 1)
    return np.convolve(blended, [0.5, 1, 0.5])


def _savgol_correlation(size: float, samples: int) -> Array:
    taps = savgol_taps(size)
    lags = signal.correlate(taps, taps)[len(taps) - 1 :]
    return np.append(lags / lags[0], 0)


def _gaussian_correlation(size: float, samples: int, periodic: bool) -> Array:
    if periodic:
        lags = fft.ifft(_gaussian_power(size, samples)).real
        return lags / lags[0]
    return np.exp(-((np.arange(5 * size + 2) / size) ** 2))


def _gaussian_power(size: float, samples: int) -> Array:
    return np.exp(-((np.pi * fft.fftfreq(samples) * size) ** 2))


@lru_cache(maxsize=32)
def _calibrate(
    method: str, periodic: bool, lengths: tuple[float, ...], sides: tuple[int, ...]
) -> tuple[list[float], float]:
    """Find the filter sizes at which the semivariogram of a surface of these sides has these lengths.

    Taking out the mean takes some of the variance with it, the more the smaller the surface, and
    the 63% level falls with it. Left alone, that would shorten the lengths. That share is returned too.
    """
    if method == "savgol":
        correlation = _savgol_correlation
    else:
        correlation = partial(_gaussian_correlation, periodic=periodic)

    def in_mean(size: float, n: int) -> float:
        """Return the share of the variance that lies in the mean of n samples."""
        rho = correlation(size, n)[:n]
        return float(2 * (rho * (n - np.arange(len(rho)))).sum() - n) / n**2

    def miss(size: float, length: float, n: int, level: float) -> float:
        rho = correlation(size, n)
        return float(1 - np.interp(length, np.arange(len(rho)), rho)) - level

    lost = 0.0
    sizes = list(lengths)
    for _ in range(_CALIBRATION_ROUNDS):
        level = _LEVEL * (1 - min(lost, _MAX_LOST))
        sizes = [
            optimize.brentq(miss, 0.3 * length, 3 * length, (length, n, level), rtol=1e-9)
            for length, n in zip(lengths, sides, strict=True)
        ]
        lost = math.prod(map(in_mean, sizes, sides))
    return sizes, lost


def _savgol(key: np.uint64, sizes: list[float], sides: list[int]) -> Array:
    taps = [savgol_taps(size) for size in sizes]
    cols, rows = ((n + len(each)) // 2 + 1 for n, each in zip(sides, taps, strict=True))
    heights = white_noise(key, 0, Box(0, 0, cols, rows)).T
    for n, each in zip(sides[::-1], taps[::-1], strict=True):
        out = np.empty((len(heights), n))
        for start in range(0, len(heights), _STRIP):  # a strip at a time, so that no second copy is held
            strip = np.ascontiguousarray(heights[start : start + _STRIP], float)
            out[start : start + _STRIP] = _upsample(strip, each)[:, len(each) - 1 :][:, :n]
        heights = out.T
    return heights.T


def _upsample(lines: Array, taps: Array) -> Array:
    if len(taps) < _FFT_TAPS:
        return signal.upfirdn(taps, lines, up=2)
    spaced = np.zeros((len(lines), 2 * lines.shape[1]))  # the same sums, by FFT, for a long window
    spaced[:, ::2] = lines
    return signal.fftconvolve(spaced, taps[None], axes=1)


def _spectral(key: np.uint64, sizes: list[float], sides: list[int], periodic: bool) -> Array:
    padded = [
        fft.next_fast_len(math.ceil(max(n, _PADDING * size) + _PADDING * size), True)
        for n, size in zip(sides, sizes, strict=True)
    ]
    cols, rows = sides if periodic else padded
    spectrum = fft.rfft2(white_noise(key, 0, Box(0, 0, cols, rows)).astype(float))
    spectrum *= np.sqrt(_gaussian_power(sizes[0], cols)[: cols // 2 + 1])
    spectrum *= np.sqrt(_gaussian_power(sizes[1], rows))[:, None]
    return np.ascontiguousarray(fft.irfft2(spectrum, (rows, cols), overwrite_x=True)[: sides[1], : sides[0]])


def _in_samples(length: object, spacing: float) -> float:
    # Rounded so that 0.006 / 0.003 is 2, and not just under it.
    samples = round(number(length, what="length") / spacing, 9)
    return number(samples, MIN_LENGTH, MAX_LENGTH, "length over spacing")


def rough_surface(
    shape: Sequence[int],
    rms_height: float = 1.0,
    length: float | Sequence[float] | Mapping[str, float] = 10.0,
    method: str = "savgol",
    seed: int = 0,
    *,
    spacing: float = 1.0,
    periodic: bool = False,
) -> Array:
    """Draw a Gaussian rough surface with mean 0 and exactly this rms height.

    Parameters
    ----------
    shape
        Rows and columns. x runs along a row.
    rms_height
        In any unit; the heights have the same.
    length
        The lag at which the semivariogram reaches 63% of the variance, in the unit of `spacing`:
        one number, or ``{"x": ..., "y": ...}``, or the pair (x, y). From 2 to 10,000 samples.
    method
        "savgol" smooths noise with a Savitzky–Golay filter, which leaves a negative lobe in the
        correlation. "spectral" gives a Gaussian correlation.
    seed
        The same seed gives the same surface.
    spacing
        The distance between samples.
    periodic
        Make opposite edges join, with the spectral method.

    Returns
    -------
    numpy.ndarray
        The heights, as float64.

    References
    ----------
    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*.

    Examples
    --------
    >>> import specklesim
    >>> heights = specklesim.rough_surface((101, 101), 0.004, length={"x": 0.02, "y": 0.1}, spacing=0.002)
    >>> round(float(heights.std()), 12)
    0.004
    """
    sides = list(array_shape(shape, (2,)))[::-1]
    method = choose(method, METHODS, "method")
    spacing = number(spacing, 1e-30, 1e30, "spacing")
    rms_height = number(rms_height, 0, 1e30, "rms_height")
    key = stream_key(integer(seed, 0, MAX_SEED, "seed"), "surface")
    pair: Any = length
    if isinstance(length, Mapping):
        pair = [table_keys(length).get(axis) for axis in "xy"]
    if np.shape(pair) not in ((), (2,)) or min(sides) < 2:
        raise InputError("a surface needs at least 2 × 2 samples, and one length or one for each of x and y")
    if np.ndim(pair) == 0:
        pair = [length, length]
    lengths = [_in_samples(each, spacing) for each in pair]
    if periodic:
        is_too_small = any(n < _PERIODIC_LENGTHS * each for n, each in zip(sides, lengths, strict=True))
        if method == "savgol" or is_too_small:
            raise InputError(
                'a periodic surface needs the method "spectral", and sides of at least four lengths'
            )
    area = math.prod(n + 2 * _PADDING * each for n, each in zip(sides, lengths, strict=True))
    require_memory(32 * area, "a surface of this size and length", "use a larger spacing")
    sizes, lost = _calibrate(method, periodic, tuple(lengths), tuple(sides))
    if lost > _MAX_LOST:
        warn("the surface is too small to show this length: its measured length will be shorter")
    if method == "savgol":
        heights = _savgol(key, sizes, sides)
    else:
        heights = _spectral(key, sizes, sides, periodic)
    heights -= heights.mean()
    heights *= rms_height / math.sqrt(np.einsum("ij,ij", heights, heights) / heights.size)
    return heights


def sinusoidal_surface(
    shape: Sequence[int], amplitude: float, period: float, *, spacing: float = 1.0, angle: float = 0.0
) -> Array:
    """Return the sheet z = amplitude · sin(2πx / period), with x from the centre.

    Parameters
    ----------
    shape
        Rows and columns.
    amplitude
        In any unit; the heights have the same.
    period
        In the unit of `spacing`, and at least two samples.
    spacing
        The distance between samples.
    angle
        It turns x counter-clockwise as displayed, in degrees.

    Returns
    -------
    numpy.ndarray
        The heights, as float64.

    References
    ----------
    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*.

    Examples
    --------
    >>> import specklesim
    >>> specklesim.sinusoidal_surface((1, 3), amplitude=2, period=4).tolist()
    [[-2.0, 0.0, 2.0]]
    """
    rows, cols = array_shape(shape, (2,))
    require_memory(24 * rows * cols, "a surface of this size", "use a larger spacing")
    samples = number(period, what="period") / number(spacing, 1e-30, 1e30, "spacing")
    radians = math.radians(number(angle, what="angle"))
    amplitude = number(amplitude, what="amplitude")
    samples = number(samples, 2, 1e30, "period over spacing")
    across = np.arange(cols) - (cols - 1) / 2
    down = np.arange(rows)[:, None] - (rows - 1) / 2
    x = across * math.cos(radians) - down * math.sin(radians)
    return amplitude * np.sin(2 * np.pi * x / samples)
