"""A user's radar image as linear intensity: the one way in for every filter, measure and fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError, choose, warn
from specklesim.raster.bands import Band, as_band
from specklesim.raster.reader import Raster, spread_boxes
from specklesim.speckle import gaps, hints
from specklesim.speckle.look_limits import check_looks
from specklesim.speckle.quantities import QUANTITIES, negative_error, to_intensity

#: An array, or the path of a file.
ImageLike = ArrayLike | StrPath

#: Removing thermal noise leaves dark pixels below zero: at most this share of an image...
_MAX_NEGATIVE_SHARE = 1 / 3
#: ...and by no more than the noise, which is at most this many times the mean of the other pixels.
_MAX_NEGATIVE_DEPTH = 3
#: So many negative pixels of one value, if they are most of them, are a marker such as −1.
_MARKER_COUNT = 10


@dataclass(frozen=True)
class Reading:
    """What the user says of an image, in flags or in keywords."""

    looks: float | None = None
    quantity: str | None = None
    band: Band | None = None
    nodata: float | None = None

    @classmethod
    def checked(
        cls, looks: float | None, quantity: str | None, band: Band | None, nodata: float | None
    ) -> "Reading":
        if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
            raise InputError(f"nodata must be a number, not {nodata!r}")
        if looks is not None:
            looks = check_looks(looks)
        if quantity:
            quantity = choose(quantity, QUANTITIES, "quantity")
        if band is not None:
            band = as_band(band)
        return cls(looks, quantity or None, band, nodata)


def stored_values(raster: Raster, band: int, nodata: float | None, box: Box) -> Array:
    """A band's values as floats. A picture with a palette of greys gives those greys, not their indexes."""
    values = raster.read_floats(box, band, nodata)
    colours = np.array(list(raster.headers[band].palette.values()), float).reshape(-1, 4)[:, :3]
    if len(colours) and not np.ptp(colours, axis=1).any():
        return np.interp(values, np.arange(len(colours)), colours[:, 0])
    return values


def _in_double(values: Array) -> Array:
    return values.astype(complex if values.dtype.kind == "c" else float)


class RadarImage:
    """`read` gives any box as float or complex numbers in `quantity`, with NaN for declared nodata.

    Messages call the image `name`. A `nodata` of NaN says that nothing else is missing, so that zeros are data.
    """

    def __init__(
        self, read: Callable[[Box], Array], box: Box, quantity: str, name: str, nodata: float | None = None
    ) -> None:
        self._read = read
        self.box = box
        self.quantity = quantity
        self.name = name
        self.finds_gaps = nodata is None or not np.isnan(nodata)

    @classmethod
    def of(cls, raster: Raster, band: int, quantity: str, nodata: float | None = None) -> "RadarImage":
        """One band of a file."""
        name = str(raster.path)
        if raster.bands > 1:
            name = f"{raster.path}, band {raster.names[band] or band + 1},"
        return cls(partial(stored_values, raster, band, nodata), raster.box, quantity, name, nodata)

    def _valid(self, values: Array, box: Box) -> Array:
        """Which of the stored values of a box are data."""
        valid = np.isfinite(values)
        if self.quantity == "db":
            valid |= values == -np.inf  # the dB of a zero
        if self.finds_gaps and self._zeros(values).any():
            outer = box.grow(gaps.REACH, gaps.REACH).clip(self.box)
            around = values if outer == box else self._read(outer)
            valid &= ~gaps.solid_zeros(self._zeros(around), np.isnan(around))[box.within(outer)]
        return valid

    def _zeros(self, values: Array) -> Array:
        """In dB a border holds either 0 itself, or the dB of 0."""
        if self.quantity == "db":
            return (values == 0) | (values == -np.inf)
        return values == 0

    def read_stored(self, box: Box) -> Array:
        """The values as they are stored, with NaN in the gaps."""
        values = _in_double(self._read(box))
        return np.where(self._valid(values, box), values, np.nan)

    @cached_property
    def sample(self) -> list[Array]:
        """Stored tiles from all over the image."""
        return [self.read_stored(box) for box in spread_boxes(self.box)]

    @cached_property
    def _lowest(self) -> float:
        """The lowest intensity that removing noise can explain here."""
        values = np.concatenate([tile[np.isfinite(tile)] for tile in self.sample])
        negative = values[values < 0]
        if len(negative) >= _MAX_NEGATIVE_SHARE * len(values) or hints.skewed_like_decibels(self.sample):
            return 0.0
        at_lowest = np.count_nonzero(negative == negative.min(initial=0))
        if at_lowest >= max(_MARKER_COUNT, len(negative) / 2):
            return 0.0
        return -_MAX_NEGATIVE_DEPTH * float(values[values >= 0].mean())

    def read(self, box: Box) -> tuple[Array, Array]:
        """Float64 intensity, a few pixels of which may be slightly negative; and which pixels are data."""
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
                raise negative_error(self.name, least, self.quantity)
            return values, valid
        intensity = to_intensity(values, self.quantity, self.name)
        return intensity, valid & np.isfinite(intensity)

    def read_with_nan(self, box: Box) -> Array:
        intensity, valid = self.read(box)
        return np.where(valid, intensity, np.nan)


def warn_if_not_intensity(raster: Raster, band: int, image: RadarImage, looks: float | None) -> None:
    """For an image that is taken as intensity only because nothing says what it is."""
    if raster.headers[band].dtype.kind == "c":
        return
    if any((tile < 0).any() for tile in image.sample):
        return  # it is either refused with its own message, or intensity with the noise removed
    named = hints.hint_from_names(raster, band)
    measured = hints.hint_from_skew(image.sample)
    shown: dict[str, float] = {}
    if looks is not None and not measured:
        shown = hints.too_many_looks(image.sample, looks)
        measured = hints.hint_from_looks(shown, looks)
    measured = measured or hints.hint_from_whole_numbers(image.sample)
    # Sentinel-1's names outlive a conversion to dB.
    hint = named or measured
    if measured and measured.quantity == "db":
        hint = measured
    if hint:
        quantity, reason = hint
        warn(
            f"{image.name} is taken as intensity, but it looks like {quantity.replace('db', 'dB')}: {reason}. "
            f"If so, pass --quantity {quantity}; if not, pass --quantity intensity"
        )
    elif looks is not None and shown:
        warn(
            f"{image.name} is taken as intensity, but {hints.describe_looks(shown, looks, 'amplitude')}. "
            "Check --looks, and pass --quantity intensity or --quantity amplitude"
        )


def warn_of_negatives(name: str, negative: int, valid: int) -> None:
    if negative:
        warn(
            f"{name} has {100 * negative / valid:.2g}% of its pixels slightly below zero, as removing thermal noise "
            "leaves them; these negative values count as they are, so that means stay unbiased"
        )
