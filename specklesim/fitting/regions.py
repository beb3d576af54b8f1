"""A region of the image while it is being fitted, and the grain of its speckle.

The fit works in logs. Where thermal noise was subtracted, as Earth Engine and SNAP do, dark ground has values near
zero whose logs are spikes, and its speckle then seems finer than it is. So the grain is measured from differences of
linear intensity, which subtracting a level leaves as they were. It shows whether two regions really differ.
"""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import Array
from specklesim.fitting.bright_points import NO_POINTS
from specklesim.fitting.features import Features, Footprint
from specklesim.fitting.inputs import Classes
from specklesim.fitting.least_squares import Observation
from specklesim.fitting.parameters import FittedSpeckle, FittedTexture

#: Differences are divided by the level in a window of this side, so that bright patches do not outweigh the rest.
_WINDOW = 9
#: Grains differ clearly if they are this far apart along an axis. Sentinel-1's ground-range speckle has about 0.35, its
#: single-look speckle 0.6 and white speckle 1. Clipping the dark values of water moves it by up to 0.07.
_CLEAR_DIFFERENCE = 0.13


def grain(tiles: list[Array], masks: list[Array]) -> Array:
    """Return the square of the mean difference between neighbours over that between pixels two apart, along x and y."""
    sums = np.zeros((2, 2))
    for tile, mask in zip(tiles, masks, strict=True):
        values = np.where(mask, tile, 0).astype(float)
        shares = ndimage.uniform_filter(mask.astype(float), _WINDOW)
        with np.errstate(invalid="ignore", divide="ignore"):
            levels = (ndimage.uniform_filter(np.sqrt(values), _WINDOW) / shares) ** 2
        for axis, (image, inside, level) in enumerate([(values, mask, levels), (values.T, mask.T, levels.T)]):
            whole = inside[:, :-2] & inside[:, 1:-1] & inside[:, 2:]
            first = image[:, :-2][whole]
            weights = 1 / level[:, 1:-1][whole]
            sums[axis, 0] += (weights * np.abs(image[:, 1:-1][whole] - first)).sum()
            sums[axis, 1] += (weights * np.abs(image[:, 2:][whole] - first)).sum()
    with np.errstate(invalid="ignore"):
        return (sums[:, 0] / sums[:, 1]) ** 2


def differ_clearly(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) > _CLEAR_DIFFERENCE).any())


#: A smaller region has too few pixels to show a texture, and gets only its mean.
MIN_REGION_PIXELS = 3000
#: The lags that are measured, in pixels.
REACH = 48
#: A region's rim is left out only if more than one part in so many of the region is left.
_CORE_PARTS = 3


def _count(masks: list[Array]) -> int:
    return sum(int(mask.sum()) for mask in masks)


@dataclass(eq=False)
class FittedRegion:
    """One region of the image, with what has been fitted to it so far.

    `inside` holds all of its pixels in each tile, `core` those clear of a doubtful border, and `masks` those that are
    measured. `to_whole_image` is its mean over the whole image, divided by its mean in the tiles. `own_speckle` is
    set if it has a response of its own, and `twin` holds its last twin's features. A `mean_image` replaces its
    `mean`.
    """

    name: str
    label: int | str
    inside: list[Array]
    core: list[Array]
    masks: list[Array]
    mean: float
    to_whole_image: float
    texture: FittedTexture = field(default_factory=FittedTexture)
    own_speckle: FittedSpeckle | None = None
    twin: Features | None = None
    mean_image: Path | None = None
    points: Array = field(default_factory=NO_POINTS.copy)
    _observation: Observation | None = None

    @property
    def pixels(self) -> int:
        return _count(self.inside)

    @property
    def is_large(self) -> bool:
        return _count(self.masks) >= MIN_REGION_PIXELS

    @property
    def observation(self) -> Observation:
        """The region's features and corrections, which exist once it has been measured."""
        assert self._observation
        return self._observation

    def measure(self, tiles: list[Array]) -> None:
        """Measure the region's mean and features in the image, and keep the corrections from earlier twins."""
        footprint = Footprint(self.masks, REACH)
        self.mean = float(footprint.values(tiles).mean(dtype=float))
        features = footprint.measure(tiles)
        if self._observation:
            self._observation = replace(self._observation, footprint=footprint, features=features)
        else:
            self._observation = Observation(footprint, features)

    def start_over(self, mean_image: Path) -> None:
        """Discard the region's texture, its bright points and the corrections from earlier twins."""
        self.mean_image = mean_image
        self.texture = FittedTexture()
        self.points = NO_POINTS
        self.masks = self.core
        self._observation = None

    def keys(self, law: str | None = None, gain: float = 1) -> dict[str, Any]:
        """Return the region's table in a scene, with `law` instead of its own, and its mean times `gain`."""
        keys: dict[str, Any] = {"label": self.label}
        if self.mean_image:
            keys["mean"] = self.mean_image
        else:
            keys["mean_db"] = round(10 * math.log10(self.mean * gain), 2)
        keys |= self.texture.under(law or self.texture.law).keys()
        if self.own_speckle:
            keys["response"] = self.own_speckle.response_keys()
        return keys


def _mean(tiles: list[Array], masks: list[Array]) -> float | None:
    values = np.concatenate([tile[mask] for tile, mask in zip(tiles, masks, strict=True)])
    if values.size:
        return float(values.mean(dtype=float))
    return None


def _without_rim(inside: list[Array], labels: list[Array], value: int, margin: int) -> list[Array]:
    """Return a region's pixels that lie `margin` from any other region. Nodata, which is label 0, is no region."""
    cores = []
    for mask, each in zip(inside, labels, strict=True):
        cores.append(mask & ndimage.minimum_filter((each == value) | (each == 0), 2 * margin + 1))
    if _count(cores) > _count(inside) / _CORE_PARTS:
        return cores
    return inside


def regions_of(
    classes: Classes, labels: list[Array], tiles: list[Array], means: dict[int, float]
) -> list[FittedRegion]:
    """Build a region for each class, from its `labels` over the image's `tiles`. `means` are those of the whole image."""
    regions = []
    for value, (name, label) in classes.names.items():
        inside = [(each == value) & np.isfinite(tile) for each, tile in zip(labels, tiles, strict=True)]
        masks = inside
        if classes.margin:  # borders that are only roughly known are not measured
            masks = _without_rim(inside, labels, value, classes.margin)
        measured = _mean(tiles, masks) or means[value]
        in_tiles = _mean(tiles, inside) or means[value]
        regions.append(FittedRegion(name, label, inside, masks, masks, measured, means[value] / in_tiles))
    return regions
