"""How many looks an image may have. Reading a file needs this, and none of the SciPy that making speckle loads."""

from typing import Any

from specklesim.base.checked_numbers import number

#: Half a look is one real part. At a million, speckle is a thousandth of the mean.
MIN_LOOKS = 0.5
MAX_LOOKS = 1e6


def check_looks(looks: Any) -> float:
    return number(looks, MIN_LOOKS, MAX_LOOKS, "looks")
