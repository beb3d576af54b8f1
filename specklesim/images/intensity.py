"""One radar image as linear intensity, with its gaps found and its negative pixels checked.

Zeros may mark missing data although the file does not say so: ground-range products and most reprojected images have
such a border. A lone zero is another thing, a faint return that was rounded away. The rule that separates them is
local, so it finds the same gaps in any tile.
"""

from functools import cached_property

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError, warn
from specklesim.images import hints
from specklesim.raster.georeferencing.aligning import Read
from specklesim.raster.reading.reader import spread_boxes
from specklesim.speckle.quantities import negative_error, to_intensity

#: A gap holds a strip this long and this wide with no data, in which this many zeros lie in a line.
#: Even where half of all pixels are rounded to zero, chance makes no such strip.
_LENGTH = 16
_WIDTH = 3
_IN_LINE = 8
#: It then takes in the zeros that touch it, this far, which follows a ragged edge.
_GROWTH = 16
#: How far from a pixel the answer for it can depend.
REACH = _LENGTH + _GROWTH


def _run_starts(mask: Array, length: int) -> Array:
    """Return the mask of the pixels at which `length` true values start to follow each other down a column."""
    starts = mask[: max(len(mask) - length + 1, 0)].copy()
    for shift in range(1, length):
        starts &= mask[shift : shift + len(starts)]
    return starts


def _in_runs(starts: Array, length: int, shape: tuple[int, ...]) -> Array:
    covered = np.zeros(shape, bool)
    for shift in range(length):
        covered[shift : shift + len(starts)] |= starts
    return covered


def _seeds(zeros: Array, empty: Array) -> Array:
    """Return the mask of the zeros that lie in a line down a column, inside an empty strip."""
    lines = _run_starts(zeros, _IN_LINE)
    if not lines.any():
        return np.zeros(zeros.shape, bool)
    # Outside the image there is no data either, so a border one pixel wide counts.
    padded = np.pad(empty, _LENGTH, constant_values=True)
    tall = _run_starts(padded, _LENGTH)
    wide = _in_runs(_run_starts(tall.T, _WIDTH), _WIDTH, tall.T.shape).T
    strips = _in_runs(wide, _LENGTH, padded.shape)[_LENGTH:-_LENGTH, _LENGTH:-_LENGTH]
    return _in_runs(lines, _IN_LINE, zeros.shape) & strips


def nodata_zeros(zeros: Array, missing: Array) -> Array:
    """Return the mask of the `zeros` that are gaps.

    `missing` is the declared nodata. Within `REACH` of a cut edge the answer may be wrong.
    """
    empty = zeros | missing
    gaps = _seeds(zeros, empty) | _seeds(zeros.T, empty.T).T
    if gaps.any() and not np.array_equal(gaps, zeros):
        from scipy import ndimage

        gaps = ndimage.binary_dilation(gaps, mask=zeros, iterations=_GROWTH)
    return gaps


#: Removing thermal noise leaves dark pixels below zero: at most this share of an image...
_MAX_NEGATIVE_SHARE = 1 / 3
#: ...and by no more than the noise, which is at most this many times the mean of the other pixels.
_MAX_NEGATIVE_DEPTH = 3
#: So many negative pixels of one value, if they are most of them, are a marker such as −1.
_MARKER_COUNT = 10


def _in_double(values: Array) -> Array:
    return values.astype(complex if values.dtype.kind == "c" else float)


class RadarImage:
    """This reads a radar image as linear intensity.

    `read` gives any box as float or complex numbers in `quantity`, with NaN for declared nodata.

    Messages call the image `name`. Unless it `finds_gaps`, all zeros are data.
    """

    def __init__(self, read: Read, box: Box, quantity: str, name: str, finds_gaps: bool = True) -> None:
        self._read = read
        self.box = box
        self.quantity = quantity
        self.name = name
        self.finds_gaps = finds_gaps

    def _valid(self, values: Array, box: Box) -> Array:
        """Return the mask of the stored values of a box that are data."""
        valid = np.isfinite(values)
        if self.quantity == "db":
            valid |= values == -np.inf  # the dB of a zero
        if self.finds_gaps and self._zeros(values).any():
            outer = box.grow(REACH, REACH).clip(self.box)
            around = values if outer == box else self._read(outer)
            valid &= ~nodata_zeros(self._zeros(around), np.isnan(around))[box.within(outer)]
        return valid

    def _zeros(self, values: Array) -> Array:
        """Return the mask of zeros. In dB, a border holds either 0 itself or the dB of 0."""
        if self.quantity == "db":
            return (values == 0) | (values == -np.inf)
        return values == 0

    def read_stored(self, box: Box) -> Array:
        """Return the values as they are stored, with NaN in the gaps."""
        values = _in_double(self._read(box))
        return np.where(self._valid(values, box), values, np.nan)

    @cached_property
    def sample(self) -> list[Array]:
        """Return stored tiles from all over the image."""
        return [self.read_stored(box) for box in spread_boxes(self.box)]

    @cached_property
    def _lowest(self) -> float:
        """Return the lowest intensity that removing noise can explain here."""
        values = np.concatenate([tile[np.isfinite(tile)] for tile in self.sample])
        negative = values[values < 0]
        if len(negative) >= _MAX_NEGATIVE_SHARE * len(values) or hints.skewed_like_decibels(self.sample):
            return 0.0
        at_lowest = np.count_nonzero(negative == negative.min(initial=0))
        if at_lowest >= max(_MARKER_COUNT, len(negative) / 2):
            return 0.0
        return -_MAX_NEGATIVE_DEPTH * float(values[values >= 0].mean())

    def _negative_error(self, least: float) -> InputError:
        if hints.is_complex_part(self.sample):
            return InputError(
                f"{self.name} varies evenly about zero, as the I or the Q of complex data does, and its other part is "
                "unknown; give both, under names such as i_VV and q_VV, or save them as complex numbers"
            )
        return negative_error(self.name, least, self.quantity)

    def read(self, box: Box) -> tuple[Array, Array]:
        """Read float64 intensity, a few pixels of which may be slightly negative, and return it with the mask of
        valid pixels.
        """
        stored = self._read(box)
        values = _in_double(stored)
        is_intensity = self.quantity == "intensity" and values.dtype.kind != "c"
        # Most tiles are positive and finite throughout. NaN fails both tests.
        if is_intensity and stored.min(initial=1) > 0 and stored.max(initial=1) < np.inf:
            return values, np.ones(values.shape, bool)
        valid = self._valid(values, box)
        if is_intensity:
            least = values.min(where=valid, initial=0)
            if least < 0 and least < self._lowest:
                raise self._negative_error(least)
            return values, valid
        if self.quantity == "amplitude" and values.dtype.kind != "c" and (values < 0).any():
            raise self._negative_error(np.nanmin(values))
        intensity = to_intensity(values, self.quantity, self.name)
        return intensity, valid & np.isfinite(intensity)

    def read_with_nan(self, box: Box) -> Array:
        intensity, valid = self.read(box)
        return np.where(valid, intensity, np.nan)


class ComputedImage(RadarImage):
    """This is intensity that was computed from images which are checked already.

    Only NaN is a gap, and any value may be negative.
    """

    def __init__(self, compute: Read, box: Box, name: str = "the stack") -> None:
        super().__init__(compute, box, "intensity", name, finds_gaps=False)

    def read(self, box: Box) -> tuple[Array, Array]:
        values = _in_double(self._read(box))
        return values, np.isfinite(values)


class MatrixImage(RadarImage):
    """This reads polarimetric matrices as (p, p, rows, cols).

    A pixel is a gap if its span is one, or if any element is missing.
    """

    @cached_property
    def _span(self) -> RadarImage:
        def span(box: Box) -> Array:
            return np.trace(self._read(box).real, dtype=float)

        return RadarImage(span, self.box, "intensity", f"the span of {self.name}", self.finds_gaps)

    def read(self, box: Box) -> tuple[Array, Array]:
        matrices = self._read(box)
        _, valid = self._span.read(box)
        return matrices, valid & np.isfinite(matrices).all(axis=(0, 1))


def warn_of_negatives(name: str, negative: int, valid: int) -> None:
    if negative:
        warn(
            f"{name} has {100 * negative / valid:.2g}% of its pixels slightly below zero, as removing thermal noise "
            "leaves them; these negative values count as they are, so that means stay unbiased"
        )
