"""Counting the pixels of each label."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, Progress, in_threads
from specklesim.raster.reader import SCAN_BLOCK, Raster

#: A label is a thin line if less than this share of its pixels lie inside a patch of it.
_THIN = 0.3
#: Labels look blurred if this share of them is thin, and at least so many. A few thin numbers may be roads and rivers.
_MOSTLY_THIN = 0.8
_LEAST_THIN_COLOURS = 3
_LEAST_THIN_NUMBERS = 6
#: An image with more labels than this is no label image, and counting them would fill memory.
_MAX_COUNTED = 100_000


@dataclass
class Census:
    """How many pixels hold each label, and how many of them lie inside a patch of it."""

    pixels: Counter[int] = field(default_factory=Counter)
    inner: Counter[int] = field(default_factory=Counter)

    def is_thin(self, label: int) -> bool:
        return self.inner[label] < _THIN * self.pixels[label]

    def looks_blurred(self, labels: Iterable[int], raster: Raster) -> bool:
        """Whether these labels look like antialiasing or JPEG damage: many of them, in thin lines."""
        chosen = list(labels)
        if raster.palette and raster.driver == "GTiff":  # a map of classes, from a GIS
            return False
        if raster.driver == "JPEG":
            return True
        thin = [label for label in chosen if self.is_thin(label)]
        if raster.bands >= 3:
            least = _LEAST_THIN_COLOURS
        else:
            least = _LEAST_THIN_NUMBERS
        return len(thin) >= max(least, _MOSTLY_THIN * len(chosen))


def labels_in(labels: Array) -> list[int]:
    """List the labels of an array. Each starts a run somewhere, and few pixels do, so only those are sorted."""
    flat = labels.ravel()
    return np.union1d(flat[:1], flat[1:][flat[1:] != flat[:-1]]).tolist()


def _count(labels: Array) -> dict[int, int]:
    if labels.dtype.kind == "u" and labels.itemsize <= 2:
        counts = np.bincount(labels.ravel())
        return {int(label): int(counts[label]) for label in np.flatnonzero(counts)}
    found, counts = np.unique(labels, return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))


def take_census(read: Callable[[Box], Array], window: Box, progress: Progress | None = None) -> Census:
    """Count the labels in a window. It stops early past 100,000 different ones."""

    def count(box: Box) -> tuple[dict[int, int], dict[int, int]]:
        labels = read(box)
        if labels.min() == labels.max():
            only = {int(labels[0, 0]): box.area}
            return only, only
        # A pixel is inside a patch if those below it and to its right have its label.
        corner = labels[:-1, :-1]
        is_inner = (corner == labels[1:, :-1]) & (corner == labels[:-1, 1:])
        return _count(labels), _count(corner[is_inner])

    census = Census()
    for pixels, inner in in_threads(count, window.blocks(*SCAN_BLOCK), None):
        census.pixels.update(pixels)
        census.inner.update(inner)
        if progress:
            progress(census.pixels.total(), window.area)
        if len(census.pixels) > _MAX_COUNTED:
            break
    return census
