"""The inputs of a fit: the image's intensities, its classes on the same grid, and each class's mean.

The fit also finds out how the image was rounded when it was stored, and whether that shows in its speckle.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import HUGE, Array, Box, in_threads
from specklesim.errors import InputError, warn
from specklesim.fitting.segmentation import segment
from specklesim.images.image_bands import ImageBand
from specklesim.images.intensity import RadarImage, warn_of_negatives
from specklesim.raster.formats.geotiff import Layout, stream_geotiff
from specklesim.raster.georeferencing.aligning import Alignment, resampled
from specklesim.raster.maps.label_counts import count_classes, count_labels
from specklesim.raster.maps.labels import LabelFile, label_text
from specklesim.speckle.quantities import to_intensity
from specklesim.speckle.rounding import Rounding

#: Each class is measured and fitted on its own, so time grows with them.
MAX_CLASSES = 256
#: Labels with no georeferencing must have the image's proportions, to this share.
_SAME_ASPECT = 0.02
#: What stands for a mean of zero or less, which noise removal can leave, as a share of the whole image's.
_FAINTEST = 1e-4
#: Even a patch of zeros of this side would wreck the logs, so it is left out.
_PATCH = 3
#: The whole image is summed in blocks of this width and height, a few megabytes in double precision.
_SUMMED_BLOCK = (1024, 512)
_LABEL_TAGS = {"quantity": "labels"}


def without_zeros(values: Array) -> Array:
    """Replace each zero by the geometric mean of the faint returns that were rounded to it.

    Such returns lay below the least value that the image holds, and their geometric mean is 1/e of that.
    """
    least = values[values > 0].min(initial=np.inf)
    return np.where(values <= 0, least / np.float32(np.e), values)


def _with_logs(intensity: Array) -> Array:
    """Convert an intensity to float32 in which every pixel is positive, and so has a log, or else is NaN."""
    values = np.where(intensity > HUGE, np.nan, intensity).astype(np.float32)
    faint = values <= 0
    if faint.any():
        empty = (values == 0) | np.isnan(values)
        in_patch = ndimage.maximum_filter(ndimage.minimum_filter(empty, _PATCH), _PATCH)
        values = without_zeros(values)
        values[faint & (in_patch | np.isinf(values))] = np.nan
    return values


class Intensities:
    """One band of an image as positive intensities, with NaN in its gaps."""

    def __init__(self, band: ImageBand) -> None:
        self.band = band
        self.image = band.image

    def before_truncation(self, step: float) -> "Intensities":
        """Undo the bias of complex data that was truncated toward zero, which took half a step off each part on average."""

        def restored(box: Box) -> Array:
            if self.band.is_complex:
                values = self.image.read_stored(box)
                return values + step / 2 * (np.sign(values.real) + 1j * np.sign(values.imag))
            # It was detected since. Over all phases, the two half steps lengthen the amplitude by 2/π of a step.
            amplitude = np.sqrt(self.image.read_with_nan(box))
            return (amplitude + 2 / np.pi * step * np.sign(amplitude)) ** 2

        result = copy(self)
        result.image = RadarImage(restored, self.image.box, "intensity", self.image.name, finds_gaps=False)
        return result

    def read(self, box: Box) -> Array:
        outer = box.grow(_PATCH - 1, _PATCH - 1).clip(self.band.box)
        intensity = self.image.read_with_nan(outer)
        return _with_logs(intensity)[box.within(outer)]


@dataclass(frozen=True)
class Classes:
    """The labels that the twin will read, which cover the image's `box`.

    `names` gives each label its region's name, and the label as a scene writes it. Borders are known to `margin` pixels.
    """

    file: LabelFile
    box: Box
    names: dict[int, tuple[str, int | str]]
    margin: int = 0

    def read(self, box: Box) -> Array:
        return resampled(self.file.read, self.file.raster.box, self.box, box)


def _classes(file: LabelFile, image: ImageBand, source: Path, coloured: bool, margin: int = 0) -> Classes:
    try:
        label_counts = count_labels(file.read, file.raster.box)
    finally:
        file.close()
    labels = sorted(label for label in label_counts.pixels if label != file.nodata)
    if not labels:
        raise InputError(f"{image.path}: has no valid pixels with a label; check its nodata and quantity")
    if len(labels) > MAX_CLASSES:
        raise InputError(
            f"{source}: has {len(labels):,} classes, past the limit of {MAX_CLASSES}; merge some"
        )
    written = {label: label_text(label, coloured).strip('"') for label in labels}
    names = {
        label: (f"class_{text.lstrip('#')}", text if coloured else label) for label, text in written.items()
    }
    return Classes(file, image.box, names, margin)


def segmented_classes(source: Intensities, labels_path: Callable[[], Path]) -> Classes:
    """Segment an image into classes of brightness, and save them at the path that `labels_path` returns."""
    image = source.band
    path = labels_path()
    read, margin = segment(source.read, image.box)
    layout = Layout(image.box.shape, np.uint8, image.georef, ("labels",), nodata=0, tags=_LABEL_TAGS)
    stream_geotiff(path, layout, read, image.box)
    return _classes(LabelFile(path), image, image.path, coloured=False, margin=margin)


def given_classes(
    given: LabelFile, image: ImageBand, labels_path: Callable[[], Path], must_save: bool
) -> Classes:
    """Take the classes from the user's labels. If their file cannot be used as it is, they are saved at `labels_path()`."""
    own = given.raster
    alignment = Alignment(own, image.georef, image.box, str(image.path))
    same_aspect = math.isclose(
        own.width / own.height, image.box.width / image.box.height, rel_tol=_SAME_ASPECT
    )
    if not alignment.by_georef and not same_aspect:
        raise InputError(
            f"{own.path} has {own.width} × {own.height} pixels and the image {image.box.width} × {image.box.height}; "
            "they must cover the same ground, or both be georeferenced"
        )
    for warning in alignment.warnings(image.box):
        warn(warning)
    if alignment.stretches or given.coloured:  # a map of numbers may be far larger than the image
        count_classes(given)
    if alignment.stretches and not must_save and not given.takes_nearest_colour:
        return _classes(given, image, own.path, given.coloured)

    path = labels_path()
    if alignment.stretches:
        georef = image.georef.stretched(image.box, own.box)
        layout = Layout(own.box.shape, given.dtype, georef, ("labels",), given.nodata, _LABEL_TAGS)
        stream_geotiff(path, layout, given.read, own.box)
    else:
        # Where the labels do not reach, the twin is nodata. A wider type has room for that.
        if given.nodata is None:
            missing = np.int32(-(2**31))
        else:
            missing = given.dtype.type(given.nodata)
        layout = Layout(image.box.shape, missing.dtype, image.georef, ("labels",), int(missing), _LABEL_TAGS)
        stream_geotiff(path, layout, lambda box: alignment.read(given.read, box, missing), image.box)
    return _classes(LabelFile(path), image, own.path, given.coloured)


def class_means(source: Intensities, classes: Classes) -> dict[int, float]:
    """Return each class's mean intensity over the whole image, which a sample of tiles may miss."""
    labels = np.array(sorted(classes.names))

    def summed(box: Box) -> tuple[Array, Array, int]:
        """Return each class's count and sum in a box, and how many pixels are negative."""
        intensity, valid = source.image.read(box)
        if (intensity[valid] == 0).any():  # leave out the patches of zeros that the fit does
            valid &= np.isfinite(source.read(box))
        found = classes.read(box)[valid]
        indices = np.minimum(np.searchsorted(labels, found), len(labels) - 1)
        known = labels[indices] == found
        values = intensity[valid][known]
        counts = np.bincount(indices[known], minlength=len(labels))
        return counts, np.bincount(indices[known], values, len(labels)), int((values < 0).sum())

    counts = np.zeros(len(labels), int)
    sums = np.zeros(len(labels))
    negative = 0
    for more_counts, more_sums, more_negative in in_threads(summed, classes.box.blocks(*_SUMMED_BLOCK), None):
        counts += more_counts
        sums += more_sums
        negative += more_negative
    path = source.band.title
    if not sums.sum() > 0:
        raise InputError(f"{path}: has no valid pixels under the labels; check its nodata and quantity")
    if not source.band.is_calibrated:
        warn_of_negatives(path, negative, int(counts.sum()))
    overall = sums.sum() / counts.sum()
    unseen = [classes.names[label][0] for label in labels[counts == 0].tolist()]
    if unseen:
        warn(
            f"{path} has no data under {', '.join(unseen)}, so the twin has the whole image's mean there; set your own"
        )
    means = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return dict(zip(labels.tolist(), np.where(means > 0, means, _FAINTEST * overall).tolist(), strict=True))


#: Rounding shows if a step is at least this share of the speckle's deviation on the darkest ground.
_SHOWS = 0.05
#: A value counts as an integer if it is this near to one, as a share of itself. Float32 has that many digits to spare.
_INTEGER = 1e-6
#: Above this, that tolerance would pass any value.
_LARGEST = 1e5
#: Rounding toward zero doubles the count of zeros. It is believed from this factor on, given so many of them.
_MORE_ZEROS = 1.5
_LEAST_ZEROS = 100


def _are_integers(values: Array) -> bool:
    values = values[np.abs(values) < _LARGEST]
    return bool(values.any()) and np.allclose(values, values.round(), rtol=_INTEGER, atol=0)


def _were_truncated(parts: Array) -> bool:
    """Return whether the real and imaginary `parts` were rounded toward zero, as Sentinel-1's are."""
    zeros, ones, twos = (np.count_nonzero(np.abs(parts.round()) == size) for size in range(3))
    # Ones and twos have both signs. Their ratio allows for a density that falls away from zero.
    return bool(zeros >= _LEAST_ZEROS and zeros * twos > _MORE_ZEROS * (ones / 2) * ones)


def _are_sums_of_two_squares(intensity: Array) -> bool:
    """Return whether the values could be intensities of complex integers. Modulo 4, those may be 2 but never 3."""
    if not _are_integers(intensity):
        return False
    remainders = intensity[intensity < _LARGEST].round() % 4
    return bool(np.count_nonzero(remainders == 2) >= _LEAST_ZEROS and not (remainders == 3).any())


def stored_rounding(source: Intensities) -> Rounding | None:
    """Detect how the image was rounded when it was stored, or return None if it does not hold integers."""
    values = np.concatenate([tile[np.isfinite(tile)] for tile in source.image.sample])
    step = abs(source.band.header.scale)
    quantity = source.image.quantity
    if source.band.is_complex:
        parts = np.concatenate([values.real, values.imag]) / step
        if _are_integers(parts):
            return Rounding(of="complex", step=step, toward_zero=_were_truncated(parts))
        return None
    if quantity == "db" or values.min(initial=0) < 0:
        return None
    if quantity == "intensity" and step == 1 and _are_integers(np.sqrt(values)):
        return Rounding(of="amplitude")  # which was squared since
    intensity = to_intensity(values, quantity, "the image")
    if step == 1 and _are_sums_of_two_squares(intensity):
        # Rounding to the nearest gives a quarter as many zeros as twos, and toward zero as many.
        zeros, twos = (np.count_nonzero(intensity.round() == each) for each in (0, 2))
        return Rounding(of="complex", toward_zero=bool(zeros >= max(_LEAST_ZEROS, twos / 2)))
    if _are_integers(values / step):
        return Rounding(of=quantity, step=step)
    return None


def rounding_shows(rounding: Rounding, darkest_mean: float, looks: float) -> bool:
    """Return whether the rounding is coarse enough for a twin to need it. Truncation lowers every mean, so it always is."""
    if rounding.of == "complex":
        deviation = math.sqrt(darkest_mean / 2)
    elif rounding.of == "amplitude":
        deviation = math.sqrt(darkest_mean / looks) / 2
    else:
        deviation = darkest_mean / math.sqrt(looks)
    return rounding.toward_zero or rounding.step >= _SHOWS * deviation
