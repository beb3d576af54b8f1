"""Numbers as users give them, in a file, a flag or an argument, held to their limits."""

import math
import re
from numbers import Real
from typing import Any, cast

from specklesim.errors import InputError

MAX_SEED = 2**63 - 1


def in_full(value: float) -> str:
    """A number with all of its digits, so that one just past a limit does not read as the limit itself."""
    return repr(float(value)).removesuffix(".0")


def number(value: Any, low: float = -math.inf, high: float = math.inf, what: str = "") -> float:
    """`value` as a finite float within limits. `what` starts the message."""
    subject = f"{what} must" if what else "must"
    if getattr(value, "shape", None) == ():  # a NumPy scalar
        value = value.item()
    if isinstance(value, str):
        if re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value):
            raise InputError(f'"{value}" has a decimal comma; write {value.strip().replace(",", ".")}')
        try:
            value = float(value.replace("−", "-"))
        except ValueError:
            raise InputError(f'{subject} be a number, not "{value}"') from None
    if isinstance(value, bool) or not isinstance(value, Real) or not -1e308 < cast(float, value) < 1e308:
        raise InputError(f"{subject} be a finite number, not {value!r}")
    if not low <= float(value) <= high:
        raise InputError(f"{subject} be from {in_full(low)} to {in_full(high)}, not {in_full(float(value))}")
    return float(value)


def whole(value: Any, low: int, high: int, what: str = "") -> int:
    """`value` as an int within limits. `what` starts the message."""
    result: float
    if hasattr(value, "__index__") and not isinstance(value, bool):
        result = int(value)  # a float would lose the last digits of a large seed
    else:
        result = number(value, what=what)
    if result != int(result) or not low <= result <= high:
        raise InputError(f"{what} must be a whole number from {low:,} to {high:,}, not {value}".lstrip())
    return int(result)


def is_listed(value: Any) -> bool:
    """Whether a raw value is a list, or an array that stands for one."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
