"""Pairs of looks at the same real ground: one to filter, and one with independent speckle to check the result.

The looks are two dates of a stack, or the two halves of a complex image's range spectrum. Range runs along a row. It
is the axis to split because the Doppler ramp of a burst mode leaves it alone. The halves have half the image's width
and range resolution, and a steady point shows in both.

A large image is sampled in tiles, so memory and time are bounded.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from specklesim.base.blocks import Array, Box, positive_logs, squares
from specklesim.errors import InputError, warn
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ImageStack
from specklesim.speckle.quantities import normalize_amplitude

#: So many dates are used, spread evenly. The mean of more would check a filter no better.
MAX_DATES = 32


@dataclass(frozen=True)
class RealScene:
    """The dates of one polarization, and the `box` of their grid that is used. `looks` is None if it is unknown."""

    dates: list[ImageBand]
    box: Box
    is_complex: bool
    looks: float | None


def _scene(bands: list[ImageBand], box: Box) -> RealScene:
    first = bands[0]
    for band in bands:
        if band.is_complex != first.is_complex:
            raise InputError(
                f"only one of {first.path} and {band.path} is complex; benchmark each kind alone"
            )
    if len(bands) == 1 and not first.is_complex:
        raise InputError(
            f"{first.path}: a single detected image cannot rank filters, as nothing in it distinguishes speckle from ground. "
            "Give the complex image, or other dates of the same polarization. With this one alone, benchmark on its "
            "twin from `specklesim fit`, or measure a filtered image with `specklesim score`"
        )
    if first.is_complex and first.looks != 1:
        raise InputError(
            f"{first.path}: a complex image has one look, not {first.looks:g}; leave out --looks"
        )
    chosen = np.linspace(0, len(bands) - 1, min(len(bands), MAX_DATES)).round().astype(int)
    return RealScene([bands[index] for index in chosen], box, first.is_complex, first.looks)


def real_scenes(image: ImageStack, box: Box) -> dict[str, RealScene]:
    """Return a scene for each polarization. The first is the one that the winner's command is for."""
    image.warn_if_dates_are_guessed()
    # The colours of a picture repeat one speckle.
    bands = [
        band for band in image.bands if band.number == 1 or not any(each.says_rgb for each in band.rasters)
    ]
    unnamed = image.first.path.stem if len({band.path for band in bands}) == 1 else "stack"
    return {
        name or unnamed: _scene(dates, box)
        for name, dates in ImageStack(bands).intensities().channels.items()
    }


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
    """The band of a range spectrum, in cycles a pixel. `amplitude` is given at `frequencies` from the band's `centre`."""

    centre: float
    width: float
    frequencies: Array
    amplitude: Array

    def weight(self, frequencies: Array) -> Array:
        return np.interp(frequencies, self.frequencies, self.amplitude)


def range_band(tiles: Iterable[Array]) -> RangeBand:
    """Measure the range band of complex tiles, which have NaN in their gaps."""
    # Summed over rows, the spectrum's transform is the correlation along a row.
    correlation = np.zeros(_BINS // 2, complex)
    for tile in tiles:
        spectra = fft.fft(normalize_amplitude(tile), tile.shape[1] + _BINS)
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
    """Split a complex tile into two looks, each from one half of its range band.

    Each is complex and as bright as the tile, with NaN in its gaps. Pixel k lies on the tile's column 2k.
    """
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
    """Return the difference in dB between two looks' mean intensities, in each square that has no gap."""
    means = [squares(np.abs(look) ** 2, _BALANCE_SIDE).mean(axis=(1, 2)) for look in (first, second)]
    known = (means[0] > 0) & (means[1] > 0)
    return np.abs(10 * np.log10(means[0][known] / means[1][known]))


#: The side of an image that is filtered, as in the suite. A complex tile is twice as wide.
_TILE = 256
#: So many tiles are taken, of the first so many that are tried, if this share of a tile is data.
_MAX_TILES = 32
_TRIES = 1000
_ENOUGH_DATA = 0.1
#: Each filter gets about so many pixels of a scene, which takes the built-in ones a minute in all.
_FILTERED_PIXELS = 2**22
#: An image has room for an interval's blocks if its looks have this many pixels along a side.
LEAST_SIDE = 32
#: Two looks of the same ground differ by about 0.4 dB in a square. Past this, they do not see the same.
_IMBALANCE_DB = 1.5


class LookPair(NamedTuple):
    """Two intensity looks at one numbered tile, with NaN in their gaps. `field` is `observed` as complex numbers."""

    tile: int
    observed: Array
    check: Array
    field: Array | None = None


def _cuts(start: int, length: int, most: int) -> list[tuple[int, int]]:
    """Cut an interval into even parts no longer than `most`, and return the start and the length of each."""
    ends = np.linspace(start, start + length, math.ceil(length / most) + 1).astype(int).tolist()
    return [(low, high - low) for low, high in pairwise(ends)]


def sampled_tiles(scene: RealScene) -> list[Box]:
    """Return the tiles that hold data, or a seeded random sample of them if there are too many."""
    path = scene.dates[0].path
    widening = 2 if scene.is_complex else 1
    if min(scene.box.height, scene.box.width // widening) < LEAST_SIDE:
        raise InputError(
            f"{path}: too small to rank filters on; give at least {widening * LEAST_SIDE} × {LEAST_SIDE} pixels"
        )
    cols = _cuts(scene.box.col, scene.box.width, widening * _TILE)
    rows = _cuts(scene.box.row, scene.box.height, _TILE)
    count = len(cols) * len(rows)
    first_and_last = scene.dates[:1] + scene.dates[1:][-1:]
    tiles = []
    for number in np.random.default_rng(0).choice(count, min(count, _TRIES), replace=False):
        col, width = cols[number % len(cols)]
        row, height = rows[number // len(cols)]
        tile = Box(col, row, width, height)
        if any((date.image.read_with_nan(tile) > 0).mean() >= _ENOUGH_DATA for date in first_and_last):
            tiles.append(tile)
        if len(tiles) == _MAX_TILES:
            break
    if not tiles:
        raise InputError(f"{path}: hardly any of it is data; check its nodata, or point --window at the data")
    return tiles


def filtered_dates(scene: RealScene, tiles: list[Box]) -> list[list[int]]:
    """Return the dates to filter in each tile. If there are too many pixels to filter all, the dates take turns."""
    dates = len(scene.dates)
    each = min(max(_FILTERED_PIXELS // sum(tile.area for tile in tiles), 1), dates)
    return [[(number + turn * dates // each) % dates for turn in range(each)] for number in range(len(tiles))]


def spectrum_pairs(scene: RealScene, tiles: list[Box]) -> Iterator[LookPair]:
    """Yield pairs from the two halves of each date's spectrum. Complex dates may be coherent, so they are never paired."""
    turns = filtered_dates(scene, tiles)
    for index, date in enumerate(scene.dates):
        own = {number: tile for number, tile in enumerate(tiles) if index in turns[number]}
        if not own:
            continue
        band = range_band(map(date.image.read_stored, own.values()))
        differences = []
        for number, tile in own.items():
            first, second = two_looks(date.image.read_stored(tile), band)
            differences += imbalances(first, second).tolist()
            yield LookPair(number, np.abs(first) ** 2, np.abs(second) ** 2, first)
            yield LookPair(number, np.abs(second) ** 2, np.abs(first) ** 2, second)
        if differences and np.median(differences) > _IMBALANCE_DB:
            warn(
                f"{date.path}: the two halves of its spectrum differ by {np.median(differences):.1f} dB from place to "
                "place, so this ranking is not to be trusted. Range must run along the rows: is it transposed, or on a map?"
            )


def _gains(stack: Array) -> Array:
    """Return each date's brightness relative to the others, as rain or frost changes a whole scene."""
    logs = positive_logs(stack)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of pixels or dates with no data
        offsets = np.nanmedian(logs - np.nanmean(logs, axis=0), axis=(1, 2))
    return np.exp(np.nan_to_num(offsets))


def date_pairs(scene: RealScene, tiles: list[Box], checks: Array) -> Iterator[LookPair]:
    """Yield pairs of a date and the mean of the others that its row of `checks` allows, scaled to the date's own level."""
    for number, (tile, turn) in enumerate(zip(tiles, filtered_dates(scene, tiles), strict=True)):
        stack = np.array([date.image.read_with_nan(tile) for date in scene.dates])
        gains = _gains(stack)
        levelled = stack / gains[:, None, None]
        for index in turn:
            others = levelled[checks[index]]
            counts = np.isfinite(others).sum(axis=0)
            mean = np.nansum(others, axis=0) / np.where(counts, counts, np.nan)
            yield LookPair(number, stack[index], gains[index] * mean)
