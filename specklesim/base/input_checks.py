"""Checking the numbers and paths that users give, in a file, a flag or an argument.

Numbers are held to their limits. Paths name files on this machine, and never on the network.
"""

import math
import re
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, cast

from specklesim.errors import InputError, closest, suggest

MAX_SEED = 2**63 - 1


def in_full(value: float) -> str:
    """Return a number with all of its digits, so that one just past a limit does not read as the limit itself."""
    return repr(float(value)).removesuffix(".0")


def number(value: Any, low: float = -math.inf, high: float = math.inf, what: str = "") -> float:
    """Return `value` as a finite float within limits. `what` starts the message."""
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


def integer(value: Any, low: int, high: int, what: str = "") -> int:
    """Return `value` as an int within limits. `what` starts the message."""
    result: float
    if hasattr(value, "__index__") and not isinstance(value, bool):
        result = int(value)  # a float would lose the last digits of a large seed
    else:
        result = number(value, what=what)
    if result != int(result) or not low <= result <= high:
        raise InputError(f"{what} must be an integer from {low:,} to {high:,}, not {value}".lstrip())
    return int(result)


def is_listed(value: Any) -> bool:
    """Return whether a raw value is a list, or an array that stands for one."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


#: Relative paths in the settings being read start here.
BASE_FOLDER: ContextVar[Path] = ContextVar("base_folder", default=Path())

#: A file or a folder, as users name it.
StrPath = str | PathLike[str]

#: GDAL's names for files on the web and in cloud storage.
CLOUD_PATH = re.compile(
    r"[/\\]vsi(curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)(_streaming)?[/\\?]", re.IGNORECASE
)
_URL = re.compile(r"""(^|[\s:"'{=,])(https?|ftps?|s3|gs|az|abfss?|dap4|dods|vrt):[/\\]""", re.IGNORECASE)
DOWNLOAD = "specklesim reads only local files, so download it first"


@contextmanager
def paths_from(folder: Path) -> Iterator[None]:
    """Read relative paths in settings as starting from `folder`."""
    token = BASE_FOLDER.set(folder)
    try:
        yield
    finally:
        BASE_FOLDER.reset(token)


def is_remote(name: str) -> bool:
    """Return whether a name is a URL or a path in cloud storage."""
    return bool(CLOUD_PATH.search(name) or _URL.search(name))


def existing_file(value: Any, or_folder: bool = False) -> Path:
    """Return the absolute path of a file that the settings name."""
    if not isinstance(value, str | Path):
        raise InputError(f"must be a file's path in quotes, not {reprlib.repr(value)}")
    text = str(value)
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(
            f"{text!r} holds a control character, made by a backslash in a Windows path; use forward slashes"
        )
    for spelling in (text, text.replace("\\", "/")):
        path = (BASE_FOLDER.get() / Path(spelling).expanduser()).absolute()
        if path.is_file() or (or_folder and text.strip() and path.is_dir()):
            return path
    if is_remote(text):
        raise InputError(f"{text} is a URL or a cloud path; {DOWNLOAD}")
    if "\\" in text:
        raise InputError(f'no file "{text}"; this is a Windows path with backslashes, so give its path here')
    if path.parent.is_dir():
        near = [entry.name for entry in path.parent.iterdir()]
    else:
        near = []
    if closest(path.name, near):
        raise InputError(f"no file {path}; {suggest(path.name, near)}")
    raise InputError(f"no file {path}; correct the path")
