"""The features that a fit compares: statistics of a region's log intensity, which bright points hardly move."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from specklesim.base.blocks import Array
from specklesim.stats.spatial import lag_sums

#: The lags along each axis whose correlations a twin should share.
NEAR = 8
#: The spectrum is averaged in up to so many bands on each side of zero, evenly spread in the log of the frequency.
_BANDS = 15
#: A band's power is at least this share of the variance, so that it has a log.
_LEAST_POWER = 1e-4
#: The lag window blurs the spectrum over about so many cycles in one reach, so no band is narrower in effect.
_RESOLUTION = 1.5
#: The relative error that the model itself is allowed in a band, however many pixels there are.
_MODEL_ERROR = 0.004
#: A lag with fewer pairs than this share of the pixels is shrunk towards zero, as it is mostly noise.
_LEAST_PAIRS = 0.02
#: The quantiles of the smoothed logs. They are centred on the median, and scaled by the span from 5% to 95%.
_OUTLINE_LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
#: The bulk of the logs lies between these quantiles: clear of rounded faint values, and of bright points.
_BULK = (0.25, 0.9)
_MAX_SORTED = 300_000


@cache
def _bands(reach: int) -> tuple[Array, Array]:
    """Return the matrix that takes a covariance by lag to mean power in bands of frequency, and each band's width."""
    upper = np.unique(np.rint(np.geomspace(1, reach, _BANDS))) / (2 * reach)
    edges = np.concatenate([-upper[::-1], upper])
    centres = (edges[1:] + edges[:-1])[:, None] / 2
    widths = np.diff(edges)
    lags = np.arange(-reach, reach + 1)
    # Parzen's lag window keeps the power positive, and a strong band from leaking into a weak one.
    weights = signal.windows.parzen(lags.size) * np.sinc(widths[:, None] * lags)
    return weights * np.exp(-2j * np.pi * centres * lags), widths


def band_powers(covariance: Array) -> Array:
    """Return the power in each band along y and each positive band along x. The other half mirrors those."""
    matrix, _ = _bands(len(covariance) // 2)
    power = (matrix @ covariance @ matrix[len(matrix) // 2 :].T).real.ravel()
    return np.maximum(power, _LEAST_POWER * covariance.max())


def near_correlations(covariance: Array) -> Array:
    """Return the correlations at lags 1 to `NEAR` along x, and then along y."""
    middle = len(covariance) // 2
    near = slice(middle + 1, middle + NEAR + 1)
    return np.concatenate([covariance[middle, near], covariance[near, middle]]) / covariance[middle, middle]


@dataclass
class Features:
    """The features of one region. `covariance` is that of the logs, with lag 0 in the middle.

    `outline` is the standardised quantiles of the smoothed logs, where the texture's law shows through speckle.
    `spread` is the squared width of the logs' bulk. Unlike their variance, it ignores the rounding of faint values.
    """

    covariance: Array
    outline: Array
    skewness: float
    spread: float

    @cached_property
    def powers(self) -> Array:
        return band_powers(self.covariance)

    @cached_property
    def near(self) -> Array:
        return near_correlations(self.covariance)

    @property
    def variance(self) -> float:
        middle = len(self.covariance) // 2
        return float(self.covariance[middle, middle])

    @classmethod
    def mean_of(cls, several: list["Features"]) -> "Features":
        return cls(
            np.mean([each.covariance for each in several], axis=0),
            np.mean([each.outline for each in several], axis=0),
            float(np.mean([each.skewness for each in several])),
            float(np.mean([each.spread for each in several])),
        )


class _Crop(NamedTuple):
    """A region's bounds in one tile, its mask there, and the share of each 3 × 3 window that the mask fills."""

    tile: int
    bounds: tuple[slice, slice]
    mask: Array
    filled: Array


class Footprint:
    """The pixels of one region that are measured in each tile. They are the same for the image and for its twins.

    Lags are measured up to `reach` pixels.
    """

    def __init__(self, masks: list[Array], reach: int) -> None:
        self.reach = reach
        self.pixels = sum(int(mask.sum()) for mask in masks)
        self._crops = []
        for tile, mask in enumerate(masks):
            for bounds in ndimage.find_objects(mask.view(np.uint8)):
                filled = ndimage.uniform_filter(mask[bounds].astype(np.float32), 3, mode="constant")
                self._crops.append(_Crop(tile, bounds, mask[bounds], filled))
        self._pairs = self._lag_sums([crop.mask.astype(np.float32) for crop in self._crops]).round()

    def _lag_sums(self, images: list[Array]) -> Array:
        return np.sum(
            [lag_sums(image, image, self.reach, self.reach) for image in images], axis=0, dtype=float
        )

    def values(self, tiles: list[Array]) -> Array:
        return np.concatenate([tiles[crop.tile][crop.bounds][crop.mask] for crop in self._crops])

    @cached_property
    def errors(self) -> Array:
        """The relative error of each band's power: the image's sampling error, a twin's, and a little for the model."""
        _, widths = _bands(self.reach)
        widths = np.maximum(widths, _RESOLUTION / self.reach)
        cells = self.pixels * np.outer(widths, widths[len(widths) // 2 :]).ravel()
        return np.sqrt(2 / cells + _MODEL_ERROR**2)

    def measure(self, tiles: list[Array]) -> Features:
        logs = np.log(self.values(tiles))
        mean_log = logs.mean(dtype=float)
        logs -= np.float32(mean_log)
        level = np.float32(np.exp(mean_log))
        # Over the geometric mean, and 1 outside the region, so that the logs there add nothing.
        images = [np.where(crop.mask, tiles[crop.tile][crop.bounds], level) / level for crop in self._crops]
        sums = self._lag_sums([np.log(image) for image in images])
        covariance = sums / np.maximum(self._pairs, _LEAST_PAIRS * self.pixels)
        skewness = (logs * logs * logs).mean(dtype=float) / max(logs.var(dtype=float), 1e-12) ** 1.5
        low, high = np.quantile(logs[:: logs.size // _MAX_SORTED + 1], _BULK)
        return Features(covariance, self._outline(images), float(skewness), float((high - low) ** 2 + 1e-12))

    def _outline(self, images: list[Array]) -> Array:
        smoothed = []
        for image, crop in zip(images, self._crops, strict=True):
            sums = ndimage.uniform_filter(image * crop.mask, 3, mode="constant")
            taken = crop.mask[::2, ::2]  # the windows overlap, so every other one tells as much
            smoothed.append(sums[::2, ::2][taken] / crop.filled[::2, ::2][taken])
        values = np.concatenate([*smoothed, [1]])  # never empty
        quantiles = np.quantile(np.log(np.maximum(values, 1e-9)), _OUTLINE_LEVELS)
        _, low, _, median, _, high, _ = quantiles
        return (quantiles - median) / max(high - low, 1e-9)
