"""A speckled image and what is known of it, which every filter's measures share.

Its ground is divided into zones: flat ground, edges, texture and bright points. No pixel is in two. The zones about
edges and points are wide enough to hold the ground beside them, so a filter gains nothing by leaving them alone.

With no truth, zones and flat areas are found in the observed image alone, so every filter is judged on the same ground.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import Array, positive_logs, squares
from specklesim.filters.windows import window_statistics
from specklesim.stats.cumulants import log_bias
from specklesim.stats.spatial import semivariogram

ZONES = ("flat", "edges", "texture", "points")
#: An edge or a point claims the square of this side about it: all that a filter's usual window mixes it into.
_ZONE_SIDE = 7
#: In a real image, the level and the variation of the ground are taken in windows of this side.
_GROUND_WINDOW = 15
#: A point stands 12 dB above that level, which one-look speckle reaches in one pixel of three million.
_POINT_CONTRAST = 15
#: At an edge the windows of this side on either side differ by 5 dB, which is over three deviations of speckle.
_EDGE_WINDOW = 9
_EDGE_CONTRAST = 10**0.5
#: Flat ground varies at most so many times as much as its speckle alone. The excess allows for sampling error.
_FLAT_VARIANCE = 1.2


def _disjoint_zones(points: Array, edges: Array, varies: Array) -> dict[str, Array]:
    points = ndimage.maximum_filter(points, _ZONE_SIDE)
    rest = ~points & ~edges
    return {"flat": rest & ~varies, "edges": edges & ~points, "texture": rest & varies, "points": points}


def known_zones(index: Array, varies: Array, targets: Array) -> dict[str, Array]:
    """Return the zones of a simulated image, from its region `index` (−1 for none), where it `varies`, and its targets."""
    points = np.zeros(index.shape, bool)
    points[tuple(targets.T)] = True
    highest = ndimage.maximum_filter(index, _ZONE_SIDE)
    lowest = ndimage.minimum_filter(np.where(index < 0, highest.max(), index), _ZONE_SIDE)
    return _disjoint_zones(points, lowest < highest, varies)


def _local(image: Array, side: int, beyond: int = 0) -> tuple[Array, Array]:
    """Return the local mean and Ci² at each pixel, and at positions up to `beyond` pixels outside the image."""
    return window_statistics(np.pad(image, side // 2 + beyond, constant_values=np.nan), side)


def _has_step(intensity: Array) -> Array:
    step = _EDGE_WINDOW // 2 + 1
    means, _ = _local(intensity, _EDGE_WINDOW, step)
    across = means[step:-step, 2 * step :] / means[step:-step, : -2 * step]
    down = means[2 * step :, step:-step] / means[: -2 * step, step:-step]
    return np.fmax(np.abs(np.log(across)), np.abs(np.log(down))) > np.log(_EDGE_CONTRAST)


def found_zones(intensity: Array, looks: float) -> dict[str, Array]:
    """Find the zones of a real image. The look that checks a filter is not used, so a score within a zone is unbiased."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_log, _ = _local(positive_logs(intensity), _GROUND_WINDOW)
        level = np.exp(mean_log - log_bias(looks))
        _, variation = _local(intensity, _GROUND_WINDOW)
        return _disjoint_zones(
            intensity > _POINT_CONTRAST * level, _has_step(intensity), variation > _FLAT_VARIANCE / looks
        )


#: The sides of the squares that are tried, in turn. A larger one sees more of what a wide filter leaves.
_SIDES = (32, 16)
_LEAST_SQUARES = 2
#: These lags lie past the correlation of any sensor's speckle, so what correlates at them is the ground.
_LAGS = (3, 4, 5, 6)
#: On flat ground that correlation stays under this over the square's side: about two of its deviations.
_CORRELATION = 1.0
#: This quantile of the squares' variation is taken as that of speckle alone...
_SPECKLE_QUANTILE = 0.1
#: ...and a square may exceed it by this over its side: about four deviations, so flat ground is not picked for luck.
_EXCESS = 12


class FlatAreas(NamedTuple):
    """The flat areas of an image: the `chosen` ones among its squares of this `side`."""

    side: int
    chosen: Array

    def enl(self, image: Array) -> float:
        """Return the equivalent number of looks, mean² / variance, as the median over the flat squares."""
        return float(1 / np.median(_variations(squares(image, self.side)[self.chosen])))


def _variations(cells: Array) -> Array:
    return cells.var(axis=(1, 2), ddof=1) / cells.mean(axis=(1, 2)) ** 2


def _correlations(cells: Array) -> Array:
    """Return each square's autocorrelation of amplitude, which a bright point or a zero sways little."""
    amplitudes = np.sqrt(np.maximum(cells, 0))
    amplitudes -= amplitudes.mean(axis=(1, 2), keepdims=True)
    products = []
    for values in (amplitudes, amplitudes.swapaxes(1, 2)):
        products += [(values[:, lag:] * values[:, :-lag]).mean(axis=(1, 2)) for lag in _LAGS]
    return np.mean(products, axis=0) / amplitudes.var(axis=(1, 2))


def find_flat_areas(observed: Array) -> FlatAreas | None:
    """Find flat squares in an `observed` intensity with NaN in its gaps, or return None if there are too few."""
    for side in _SIDES:
        cells = squares(observed, side)
        with np.errstate(invalid="ignore", divide="ignore"):
            variations = _variations(cells)
            chosen = (variations > 0) & (_correlations(cells) < _CORRELATION / side)
        if chosen.sum() < _LEAST_SQUARES:
            continue
        chosen &= variations < (1 + _EXCESS / side) * np.quantile(variations[chosen], _SPECKLE_QUANTILE)
        if chosen.sum() >= _LEAST_SQUARES:
            return FlatAreas(side, chosen)
    return None


#: Flat ground keeps this far from edges and targets, and edge profiles reach as far.
MARGIN = 8
#: A region needs this many pixels for its looks or its texture to be measured.
MIN_REGION_PIXELS = 2000
#: Textures are measured in so many regions, at lags up to half of this side; more would only cost time.
MAX_TEXTURES = 8
_MAX_SIDE = 512
#: Ground is flat where the truth lies within the first share of its median, if the second share of its region does.
_FLAT = 0.01
_FLAT_SHARE = 0.5
#: So many lines across a border average the speckle out of its profile.
_LEAST_LINES = 50
#: The range of amplitudes ends at this percentile of the truth, so that a few bright points do not set it.
_PEAK_PERCENTILE = 99
#: A filtered zero counts as 60 dB under the image's median.
_FLOOR_SHARE = 1e-6
#: An observed value under this is a zero, or float32's floor that stands for one.
_ZERO = 1e-37


def correlation_length(image: Array, mask: Array) -> float:
    """Return the geometric mean of the 63% lengths along x and y."""
    most = min(*image.shape, _MAX_SIDE) // 2
    along = semivariogram(image, 0, mask, max_lag=most).length
    down = semivariogram(image, 90, mask, max_lag=most).length
    return float(np.sqrt(along * down))


@dataclass
class Case:
    """A speckled image and what is known of it. All images are float64 intensity.

    `regions` holds a mask by name, and `targets` the pixels (row, col) of point targets. `objects` are those of ships.

    The regions in `pictured` take their mean from an image, or lie on relief. `peak` is the amplitude of white,
    if the truth is a picture.
    """

    observed: Array
    truth: Array | None = None
    looks: float | None = None
    regions: dict[str, Array] = field(default_factory=dict)
    textured: tuple[str, ...] = ()
    targets: Array = field(default_factory=lambda: np.empty((0, 2), int))
    pictured: tuple[str, ...] = ()
    peak: float | None = None
    objects: Array = field(default_factory=lambda: np.empty((0, 2), int))

    @property
    def bright_pixels(self) -> Array:
        return np.concatenate([self.targets, self.objects])

    @cached_property
    def valid(self) -> Array:
        valid = np.isfinite(self.observed)
        if self.truth is not None:
            valid &= np.isfinite(self.truth)
        return valid

    @cached_property
    def floor(self) -> float:
        """The value that replaces a filtered value of zero or less in ratios and logs."""
        positive = self.observed[self.valid & (self.observed > 0)]
        if not positive.size:
            return 1.0
        return _FLOOR_SHARE * float(np.median(positive))

    @cached_property
    def _has_negatives(self) -> bool:
        return bool((self.observed < 0).any())

    def ratio(self, filtered: Array) -> Array:
        """Return the observed image over the filtered one, with NaN where that means nothing."""
        counted = self.valid & (np.abs(self.observed) > _ZERO)
        # With the noise removed, a right estimate of dark ground may be below zero too.
        if self._has_negatives:
            counted &= filtered > self.floor
        return np.where(counted, self.observed / np.maximum(filtered, self.floor), np.nan)

    def amplitude(self, intensity: Array) -> Array:
        """Convert an intensity to amplitude, with zeros in the gaps."""
        return np.sqrt(np.where(self.valid, np.maximum(intensity, 0), 0))

    @cached_property
    def true_amplitude(self) -> Array:
        assert self.truth is not None
        return self.amplitude(self.truth)

    @cached_property
    def peak_amplitude(self) -> float:
        return self.peak or float(np.percentile(self.true_amplitude[self.valid], _PEAK_PERCENTILE))

    @cached_property
    def lit(self) -> Array:
        """The mask of pixels whose truth is above zero. Elsewhere there is no speckle, and no ratio to the truth."""
        assert self.truth is not None
        return self.valid & (self.truth > _ZERO)

    def truth_ratio(self, filtered: Array, mask: Array) -> Array:
        """Return the ratio truth / filtered at the pixels of a mask, all of which must be `lit`."""
        assert self.truth is not None
        truth = self.truth[mask]
        return truth / np.maximum(filtered[mask], np.minimum(self.floor, truth))

    @cached_property
    def zones(self) -> dict[str, Array]:
        """The mask of each zone, limited to the pixels that are `lit`."""
        varies = np.zeros(self.observed.shape, bool)
        for name in (*self.textured, *self.pictured):
            varies |= self.regions[name]
        zones = known_zones(self.index, varies, self.bright_pixels)
        # Where all flat ground is of one level, a constant would be the best filter of it.
        if len(self.regions) < 2:
            del zones["flat"]
        return {name: mask & self.lit for name, mask in zones.items()}

    @cached_property
    def found_flat(self) -> FlatAreas | None:
        """The flat areas that are found in the observed image alone."""
        return find_flat_areas(self.observed)

    def core(self, name: str) -> Array:
        """Return a region's mask without its rim and the ground near targets."""
        inside = self.regions[name] & self.valid
        inside[tuple(self.bright_pixels.T)] = False
        return ndimage.minimum_filter(inside, 2 * MARGIN + 1, mode="nearest")

    @cached_property
    def flat(self) -> Array | None:
        """The mask of the largest area whose truth is constant."""
        if self.truth is None:
            return None
        areas = {}
        for name in self.regions.keys() - set(self.textured):
            mask = self.core(name)
            if mask.sum() < MIN_REGION_PIXELS:
                continue
            mask &= np.abs(self.truth / np.median(self.truth[mask]) - 1) < _FLAT
            if mask.sum() >= max(MIN_REGION_PIXELS, _FLAT_SHARE * self.regions[name].sum()):
                areas[name] = mask
        if not areas:
            return None
        return areas[max(areas, key=lambda name: (areas[name].sum(), name))]

    @cached_property
    def textures(self) -> dict[str, tuple[Array, float]]:
        """The mask and the true correlation length of each of the larger textured regions."""
        assert self.truth is not None
        masks = {name: self.core(name) for name in self.textured}
        largest = sorted(masks, key=lambda name: -masks[name].sum())[:MAX_TEXTURES]
        return {
            name: (masks[name], correlation_length(self.truth, masks[name]))
            for name in largest
            if masks[name].sum() >= MIN_REGION_PIXELS
        }

    @cached_property
    def index(self) -> Array:
        """Each pixel's region as a number, or −1."""
        index = np.full(self.observed.shape, -1)
        for number, mask in enumerate(self.regions.values()):
            index[mask & self.valid] = number
        return index

    @cached_property
    def crossings(self) -> list[tuple[Array, Array]]:
        """Profiles across borders, with `MARGIN` pixels of one region on each side, grouped by pair of regions and by axis."""
        along_rows = self._crossings_along_rows(self.index)
        down_columns = [(rows, cols) for cols, rows in self._crossings_along_rows(self.index.T)]
        return along_rows + down_columns

    def _crossings_along_rows(self, index: Array) -> list[tuple[Array, Array]]:
        # Each line starts `MARGIN` pixels before a change of region.
        rows, starts = np.nonzero(index[:, MARGIN - 1 : -MARGIN] != index[:, MARGIN : -MARGIN + 1])
        rows, cols = np.broadcast_arrays(rows[:, None], starts[:, None] + np.arange(2 * MARGIN))
        lines = index[rows, cols]
        changes_once = np.count_nonzero(np.diff(lines), axis=1) == 1
        clean = changes_once & (lines.min(axis=1, initial=0) >= 0)
        pairs = np.where(clean, lines[:, 0] * len(self.regions) + lines[:, -1], -1)
        found, counts = np.unique(pairs[clean], return_counts=True)
        return [(rows[pairs == pair], cols[pairs == pair]) for pair in found[counts >= _LEAST_LINES]]

    @cached_property
    def edges(self) -> tuple[int, Array] | None:
        """The length of the borders and each pixel's distance to one, if the scene's regions are flat."""
        from skimage.segmentation import find_boundaries

        if self.textured or len(self.bright_pixels) or not self.crossings or not self.valid.all():
            return None
        border = find_boundaries(self.index)  # both sides, since a border lies between two pixels
        return int(border.sum()) // 2, ndimage.distance_transform_edt(~border)
