"""What a radar image's pixels hold: the limits on its looks, and its quantity, to and from linear intensity.

Reading a file needs this module, which loads none of the SciPy that making speckle does.
"""

from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.input_checks import number
from specklesim.errors import InputError

#: Half a look is one real part. At a million, speckle is a thousandth of the mean.
MIN_LOOKS = 0.5
MAX_LOOKS = 1e6


def check_looks(looks: Any) -> float:
    return number(looks, MIN_LOOKS, MAX_LOOKS, "looks")


QUANTITIES = ("intensity", "amplitude", "db")
#: Float32 holds no intensity above this.
MAX_DB = 380


def from_intensity(intensity: Array, quantity: str) -> Array:
    if quantity == "amplitude":
        return np.sqrt(intensity)
    if quantity == "db":
        with np.errstate(divide="ignore"):
            return 10 * np.log10(intensity)
    return intensity


def as_floats(image: Any, what: str) -> Array:
    """Return `image` with masked pixels as NaN: float64 and complex stay, and all else becomes float32."""
    array = np.asarray(np.ma.getdata(image))
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be an array of numbers, not of {array.dtype}")
    if array.dtype.kind != "c":
        double = array.dtype.kind == "f" and array.itemsize >= 8
        array = array.astype(np.float64 if double else np.float32, copy=False)
    if np.ma.is_masked(image):
        return np.where(image.mask, np.nan, array)
    return array


def masked_like(image: object, result: Array) -> Array:
    """Return `result` with the mask of the `image` that it was made from, if that has one."""
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.array(result, mask=image.mask.copy())
    return result


def negative_error(what: str, least: float, quantity: str) -> InputError:
    return InputError(
        f"{what} has negative values (down to {least:g}), which no {quantity} has. "
        'Is it in dB? Then set the quantity to "db". If they mark missing data, declare them as nodata'
    )


def to_intensity(values: Array, quantity: str, what: str) -> Array:
    """Convert floats in any quantity to linear intensity. Complex values give their squared modulus."""
    if values.dtype.kind == "c":
        return values.real**2 + values.imag**2
    if quantity == "db":
        if ((values > MAX_DB) & (values < np.inf)).any():
            raise InputError(f"{what} reaches {np.nanmax(values):g}, too much for dB; check the quantity")
        return 10 ** (values / 10)
    if (values < 0).any():
        raise negative_error(what, np.nanmin(values), quantity)
    if quantity == "amplitude":
        return values**2
    return values


def as_intensity(values: Array, quantity: str) -> Array:
    """Convert a render's own pixels to intensity. For a covariance, they must be entries on its diagonal."""
    if quantity == "covariance":
        return values.real
    return to_intensity(values, quantity, "the image")


#: Brightness is measured over this many pixels along a side, which is far more than speckle is correlated over.
_WINDOW = 15


def normalize_amplitude(tile: Array) -> Array:
    """Divide a complex tile by its local amplitude, so that a few bright points do not decide its spectrum.

    NaN becomes zero.
    """
    from scipy import ndimage  # it is slow to import, and every command converts quantities

    values = np.nan_to_num(tile)
    window = np.ones(_WINDOW)
    power = ndimage.correlate1d(ndimage.correlate1d(np.abs(values) ** 2, window, 0), window, 1)
    return values / np.sqrt(np.where(power > 0, power, 1))
