"""Lengths as users write them: in pixels, or on the ground."""

import re
from typing import Any

from specklesim.base.checked_numbers import in_full, number
from specklesim.errors import InputError, choose

#: In pixels.
MIN_LENGTH = 0.001
MAX_LENGTH = 1e6
METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}


def _unit(word: str) -> str:
    word = word.lower()
    if re.fullmatch("met(re|er)s?", word):
        return "m"
    if word.startswith("pixel"):
        return "px"
    return choose(word, [*METRES, "px"], "unit")


def one_length(value: Any) -> float | str:
    """A length in pixels as a number, or on the ground as text such as "300 m"."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(.*[\d.])\s*([A-Za-z]+)\s*", value)
    else:
        match = None
    if not match:
        return number(value, MIN_LENGTH, MAX_LENGTH)
    digits = match[1]
    unit = _unit(match[2])
    if unit == "px":
        return number(digits, MIN_LENGTH, MAX_LENGTH)
    if re.fullmatch(r"\d{1,3},\d{3}", digits):
        raise InputError(f'"{value}" has a decimal comma or a thousands mark; write it without a comma')
    size = in_full(number(digits, 1e-9, 1e9))
    return f"{size} {unit}"


def in_metres(length: str) -> float:
    """From a length on the ground as `one_length` writes it."""
    size, unit = length.split()
    return float(size) * METRES[unit]
