"""Stacks over simple ground, and the closed forms that they are held to."""

import numpy as np

import specklesim
from tests.support import SENTINEL1, placed, save

PLACE = {"crs": "EPSG:32633", "origin": [500_000, 4_000_000]}
RADIANS_PER_METRE = 4 * np.pi / SENTINEL1
INCIDENCE = 38
#: At that incidence, in metres.
RANGE = 865e3
LIGHT = 299_792_458
HILLS = {"rms": 150, "correlation": {"model": "gaussian", "length": "900 m"}}
MOUNTAINS = {"rms": 200, "correlation": {"model": "gaussian", "length": "500 m"}}


def stack(
    terrain=None, dates=None, coherence=1, side=192, pixel=10, speckle=None, region=None, output=None, **keys
):
    """A complex stack, with as many dates as it has baselines."""
    if terrain is not None:
        keys["terrain"] = {"incidence": INCIDENCE, **terrain}
        dates = dates or len(terrain.get("baselines", "ab"))
    return specklesim.Scene(
        grid={"width": side, "height": side, "pixel_size": pixel, **PLACE},
        speckle={"dates": dates or 2, "wavelength": SENTINEL1, **(speckle or {})},
        output={"quantity": "complex", **(output or {})},
        **{"regions": {"a": {"mean": 1, "coherence": coherence, **(region or {})}}, **keys},
    )


def profile(heights_at, side=192, pixel=10, name="dem.tif"):
    """A DEM whose heights depend on the metres east of the grid's left edge. It reaches well past the grid."""
    east = (np.arange(-side, 2 * side) + 0.5) * pixel
    heights = np.broadcast_to(heights_at(east), (3 * side, 3 * side)).astype("f4")
    return str(save(name, heights, **placed(500_000 - side * pixel, 4_000_000 + side * pixel, pixel)))


def overlap(shift, hamming=1.0):
    """The overlap of a weighted band with itself, at shifts in widths of the band."""
    share = np.linspace(-0.5, 0.5, 2001)

    def weight(at):
        return (hamming + (1 - hamming) * np.cos(2 * np.pi * at)) * (np.abs(at) <= 0.5)

    shifts = np.linspace(0, 1, 201)
    overlaps = [(weight(share) * weight(share + each)).sum() for each in shifts]
    return np.interp(np.abs(shift), shifts, np.divide(overlaps, overlaps[0]), right=0)


def spectral_shift(baseline, slope=0.0):
    """In Hz, on ground that faces the radar by so many degrees."""
    return LIGHT * baseline / (SENTINEL1 * RANGE * np.tan(np.radians(INCIDENCE - slope)))


def band_in_hertz(bandwidth, pixel=10):
    return bandwidth * LIGHT / (2 * pixel * np.sin(np.radians(INCIDENCE)))


def products(image, earlier, later, phase=None):
    """Each pixel's interferogram over its mean power, with a phase taken out: by default the true one."""
    if phase is None:
        phase = image.phase[later] - image.phase[earlier]
    power = (
        image.expected
        if image.expected.ndim == 2
        else np.sqrt(image.expected[earlier] * image.expected[later])
    )
    return image.observed[later] * image.observed[earlier].conj() * np.exp(-1j * phase) * (1 / power)


def by_band(values, where=True, count=16):
    """The mean of each band of rows, as its real and its imaginary part."""
    values = np.where(where, values, np.nan)
    means = np.array([np.nanmean(band) for band in np.array_split(values, count)])
    return np.column_stack([means.real, means.imag])
