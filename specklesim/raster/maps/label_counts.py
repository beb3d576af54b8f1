"""Counting the pixels of each label, and distinguishing painted colours from the blends that smoothing or JPEG made of them."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from specklesim.base.blocks import Array, Box, Progress, in_threads
from specklesim.errors import warn
from specklesim.raster.maps.labels import LabelFile
from specklesim.raster.reading.reader import SCAN_BLOCK, Raster

#: A label is a thin line if less than this share of its pixels lie inside a patch of it.
_THIN = 0.3
#: Labels look blurred if this share of them is thin, and at least so many. A few thin numbers may be roads and rivers.
_MOSTLY_THIN = 0.8
_LEAST_THIN_COLOURS = 3
_LEAST_THIN_NUMBERS = 6
#: An image with more labels than this is no label image, and counting them would fill memory.
_MAX_COUNTED = 100_000


@dataclass
class LabelCounts:
    """These count the pixels that hold each label, and those of them that lie inside a patch of it."""

    pixels: Counter[int] = field(default_factory=Counter)
    inner: Counter[int] = field(default_factory=Counter)

    def is_thin(self, label: int) -> bool:
        return self.inner[label] < _THIN * self.pixels[label]

    def looks_blurred(self, labels: Iterable[int], raster: Raster) -> bool:
        """Return whether these labels look like antialiasing or JPEG damage: many of them, in thin lines."""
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
    """List the labels of an array. Each starts a run somewhere, and few pixels do, so only those are counted."""
    flat = labels.ravel()
    starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)[: flat.size]
    return list(_count(flat[starts]))


def _count(labels: Array) -> dict[int, int]:
    if labels.dtype.kind == "u" and labels.itemsize <= 2:
        counts = np.bincount(labels.ravel())
        return {int(label): int(counts[label]) for label in np.flatnonzero(counts)}
    found, counts = np.unique(labels, return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))


def count_labels(read: Callable[[Box], Array], window: Box, progress: Progress | None = None) -> LabelCounts:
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

    label_counts = LabelCounts()
    for pixels, inner in in_threads(count, window.blocks(*SCAN_BLOCK), None):
        label_counts.pixels.update(pixels)
        label_counts.inner.update(inner)
        if progress:
            progress(label_counts.pixels.total(), window.area)
        if len(label_counts.pixels) > _MAX_COUNTED:
            break
    return label_counts


ADVICE = "save the labels as PNG or GeoTIFF with smoothing off, one value for each class"

# Distances are between (red, green, blue), each from 0 to 255.
#: Patches of nearer colours than this are one class; JPEG moves a flat colour further than other formats do.
_SAME_PATCH = 10
_SAME_PATCH_IN_JPEG = 40
#: A thin line is a class, such as a road, if it is this far from every blend of two others...
_NO_BLEND = 60
#: ...and holds this share of the pixels.
_THIN_CLASS_SHARE = 0.001
#: In a painted image, this share of the pixels lies within `_SAME_PATCH` of a class. In a photograph less does.
_PAINTED_SHARE = 0.6
#: Greys that are painted to be seen lie this many levels apart. Nearer ones are the numbers of classes.
_GREY_STEP = 16
#: Nobody paints with more colours than this.
_MAX_PAINTED = 100


def _distance_to_blends(colour: Array, painted: Array) -> float:
    """Return how far a colour lies from the nearest mixture of two painted ones."""
    start = painted[:, None]
    span = painted[None] - start
    share = ((colour - start) * span).sum(axis=-1) / np.maximum((span**2).sum(axis=-1), 1)
    nearest = start + np.clip(share, 0, 1)[..., None] * span
    return float(np.linalg.norm(colour - nearest, axis=-1).min())


def _distinct_patches(patches: list[int], colours: Array, counts: Array, same_patch: float) -> list[int]:
    """Return those `patches`, commonest first, that are a class of their own, or none if there are too many."""
    painted: list[int] = []
    for index in patches:
        if (np.linalg.norm(colours[painted] - colours[index], axis=1) <= same_patch).any():
            continue
        # JPEG leaves small flat patches of blended colour along a border.
        is_rare = counts[index] < _THIN_CLASS_SHARE * counts.sum()
        if painted and is_rare and _distance_to_blends(colours[index], colours[painted]) < _NO_BLEND:
            continue
        painted.append(index)
        if len(painted) > _MAX_PAINTED:
            return []
    return painted


def painted_labels(file: LabelFile, label_counts: LabelCounts) -> list[int] | None:
    """Return the labels that were meant, if the rest are plainly their blends."""
    raster = file.raster
    labels = [label for label, _ in label_counts.pixels.most_common() if label != file.nodata]
    colours = file.colours(labels)
    counts = np.array([label_counts.pixels[label] for label in labels])
    is_grey = bool((np.ptp(colours, axis=1) == 0).all())
    if is_grey and (raster.dtype != np.uint8 or raster.georef.is_georeferenced):
        return None  # a map of numbered classes

    if raster.driver == "JPEG":
        same_patch = _SAME_PATCH_IN_JPEG
    else:
        same_patch = _SAME_PATCH
    patches = [index for index, label in enumerate(labels) if not label_counts.is_thin(label)]
    if is_grey and raster.driver != "JPEG" and (np.diff(np.sort(colours[patches, 0])) < _GREY_STEP).any():
        return None
    painted = _distinct_patches(patches, colours, counts, same_patch)
    if not painted:
        return None
    for index in np.flatnonzero(counts >= _THIN_CLASS_SHARE * counts.sum()).tolist():
        if _distance_to_blends(colours[index], colours[painted]) > _NO_BLEND:
            painted.append(index)

    distances = np.min([np.linalg.norm(colours - colours[index], axis=1) for index in painted], axis=0)
    is_photograph = counts[distances <= _SAME_PATCH].sum() < _PAINTED_SHARE * counts.sum()
    if is_photograph or not 2 <= len(painted) < len(labels):
        return None
    return [labels[index] for index in painted]


def count_classes(file: LabelFile, progress: Progress | None = None) -> LabelCounts:
    """Count a label image's classes. If it was smoothed, the file from now on gives the nearest painted colour."""
    label_counts = count_labels(file.read, file.raster.box, progress)
    found = [label for label in label_counts.pixels if label != file.nodata]
    if not found or not label_counts.looks_blurred(found, file.raster):
        return label_counts
    painted = painted_labels(file, label_counts)
    if painted is None:
        return label_counts
    warn(
        f"{file.raster.path}: its {len(found):,} colours look like {len(painted)} with antialiasing or JPEG damage, "
        f"so each pixel goes to the nearest of those; if that is wrong, {ADVICE}"
    )
    file.keep_only(painted)
    return count_labels(file.read, file.raster.box, progress)
