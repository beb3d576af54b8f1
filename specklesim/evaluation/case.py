"""One speckled image and what is known of it, shared by every filter's measures."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from specklesim.jit import Array
from specklesim.stats.spatial import semivariogram

#: Flat ground keeps this far from edges and targets, and edge profiles reach as far.
MARGIN = 8
#: A region needs this many pixels for its looks or its texture to be measured.
LEAST = 2000
MAX_TEXTURES = 8


def correlation_length(image: Array, mask: Array) -> float:
    """The geometric mean of the 63% lengths along x and y."""
    most = min(*image.shape, 512) // 2
    return float(
        np.sqrt(np.prod([semivariogram(image, angle, mask, max_lag=most).length for angle in (0, 90)]))
    )


@dataclass
class Case:
    """All images are float64 intensity. `regions` holds a mask by name; `targets` the pixels (row, col) of points."""

    observed: Array
    truth: Array | None = None
    looks: float | None = None
    regions: dict[str, Array] = field(default_factory=dict)
    textured: tuple[str, ...] = ()
    targets: Array = field(default_factory=lambda: np.empty((0, 2), int))

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.observed) & (True if self.truth is None else np.isfinite(self.truth))

    @cached_property
    def floor(self) -> float:
        """What stands for a filtered value of zero or less in ratios and logs."""
        positive = self.observed[self.valid & (self.observed > 0)]
        return 1e-6 * float(np.median(positive)) if positive.size else 1.0

    @cached_property
    def _has_negatives(self) -> bool:
        return bool((self.observed < 0).any())

    def ratio(self, filtered: Array) -> Array:
        counted = self.valid & (np.abs(self.observed) > 1e-37)
        if (
            self._has_negatives
        ):  # with the noise removed, a right estimate of dark ground may be below zero too
            counted &= filtered > self.floor
        return np.where(counted, self.observed / np.maximum(filtered, self.floor), np.nan)

    def core(self, name: str) -> Array:
        """A region less its rim and the ground near targets."""
        inside = self.regions[name] & self.valid
        inside[tuple(self.targets.T)] = False
        return ndimage.minimum_filter(inside, 2 * MARGIN + 1, mode="nearest")

    @cached_property
    def flat(self) -> Array | None:
        """The largest area whose truth is one value."""
        best = None
        for name in self.regions.keys() - set(self.textured) if self.truth is not None else ():
            assert self.truth is not None
            mask = self.core(name)
            if mask.sum() >= LEAST:
                mask &= np.abs(self.truth / np.median(self.truth[mask]) - 1) < 0.01
                if mask.sum() >= max(LEAST, 0.5 * self.regions[name].sum()):
                    best = max(best or (0, "", mask), (mask.sum(), name, mask), key=lambda each: each[:2])
        return best[2] if best else None

    @cached_property
    def textures(self) -> dict[str, tuple[Array, float]]:
        """For the larger textured regions: a mask, and the truth's correlation length in it."""
        masks = sorted(((name, self.core(name)) for name in self.textured), key=lambda each: -each[1].sum())
        truth = self.truth
        assert truth is not None
        return {
            name: (mask, correlation_length(truth, mask))
            for name, mask in masks[:MAX_TEXTURES]
            if mask.sum() >= LEAST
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
        """Lines of pixels across borders, with `MARGIN` of one region on each side, grouped by pair and axis."""
        groups, steps = [], np.arange(-MARGIN + 1, MARGIN + 1)
        for axis, index in enumerate((self.index, self.index.T)):
            rows, cols = np.nonzero(index[:, MARGIN - 1 : -MARGIN] != index[:, MARGIN : -MARGIN + 1])
            rows, cols = np.broadcast_arrays(rows[:, None], cols[:, None] + MARGIN - 1 + steps)
            lines = index[rows, cols]
            clean = (np.count_nonzero(np.diff(lines), axis=1) == 1) & (lines.min(axis=1, initial=0) >= 0)
            pairs = np.where(clean, lines[:, 0] * len(self.regions) + lines[:, -1], -1)
            for pair, count in zip(*np.unique(pairs[clean], return_counts=True), strict=True):
                if count >= 50:
                    chosen = rows[pairs == pair], cols[pairs == pair]
                    groups.append(chosen[::-1] if axis else chosen)
        return groups

    @cached_property
    def edges(self) -> tuple[int, Array] | None:
        """For a scene of flat regions: the length of its borders, and each pixel's distance to one."""
        from skimage.segmentation import find_boundaries

        if self.textured or len(self.targets) or not self.crossings or not self.valid.all():
            return None
        border = find_boundaries(self.index)  # both sides, since a border lies between two pixels
        return int(border.sum()) // 2, ndimage.distance_transform_edt(~border)
