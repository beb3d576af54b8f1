"""Telling how an image was rounded when it was stored, and whether that shows in its speckle."""

import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.fitting.inputs import Intensities
from specklesim.speckle.quantities import to_intensity
from specklesim.speckle.rounding import Rounding

#: Rounding shows if a step is at least this share of the speckle's deviation on the darkest ground.
_SHOWS = 0.05
#: A value is whole if it is this near, as a share of itself. Float32 has that many digits to spare.
_WHOLE = 1e-6
#: Above this, that tolerance would pass any value.
_LARGEST = 1e5
#: Rounding toward zero doubles the count of zeros. It is believed from this factor on, given so many of them.
_MORE_ZEROS = 1.5
_LEAST_ZEROS = 100


def _are_whole(values: Array) -> bool:
    values = values[np.abs(values) < _LARGEST]
    return bool(values.any()) and np.allclose(values, values.round(), rtol=_WHOLE, atol=0)


def _were_cut_off(parts: Array) -> bool:
    """Whether the real and imaginary `parts` were rounded toward zero, as Sentinel-1's are."""
    zeros, ones, twos = (np.count_nonzero(np.abs(parts.round()) == size) for size in range(3))
    # Ones and twos have both signs. Their ratio allows for a density that falls away from zero.
    return bool(zeros >= _LEAST_ZEROS and zeros * twos > _MORE_ZEROS * (ones / 2) * ones)


def _are_sums_of_two_squares(intensity: Array) -> bool:
    """As the intensities of whole complex numbers are. Over 4, no such sum leaves 3, and no one square leaves 2."""
    if not _are_whole(intensity):
        return False
    remainders = intensity[intensity < _LARGEST].round() % 4
    return bool(np.count_nonzero(remainders == 2) >= _LEAST_ZEROS and not (remainders == 3).any())


def stored_rounding(source: Intensities) -> Rounding | None:
    """How the image was rounded, if it holds whole numbers."""
    values = np.concatenate([tile[np.isfinite(tile)] for tile in source.image.sample])
    step = abs(source.band.header.scale)
    quantity = source.image.quantity
    if source.band.is_complex:
        parts = np.concatenate([values.real, values.imag]) / step
        if _are_whole(parts):
            return Rounding(of="complex", step=step, toward_zero=_were_cut_off(parts))
        return None
    if quantity == "db" or values.min(initial=0) < 0:
        return None
    if quantity == "intensity" and step == 1 and _are_whole(np.sqrt(values)):
        return Rounding(of="amplitude")  # which was squared since
    intensity = to_intensity(values, quantity, "the image")
    if step == 1 and _are_sums_of_two_squares(intensity):
        # Rounding to the nearest gives a quarter as many zeros as twos, and toward zero as many.
        zeros, twos = (np.count_nonzero(intensity.round() == each) for each in (0, 2))
        return Rounding(of="complex", toward_zero=bool(zeros >= max(_LEAST_ZEROS, twos / 2)))
    if _are_whole(values / step):
        return Rounding(of=quantity, step=step)
    return None


def shows(rounding: Rounding, darkest_mean: float, looks: float) -> bool:
    """Whether a twin needs it. Rounding toward zero lowers every mean, so it always does."""
    if rounding.of == "complex":
        deviation = math.sqrt(darkest_mean / 2)
    elif rounding.of == "amplitude":
        deviation = math.sqrt(darkest_mean / looks) / 2
    else:
        deviation = darkest_mean / math.sqrt(looks)
    return rounding.toward_zero or rounding.step >= _SHOWS * deviation
