"""Choosing a band, or a variable of a file that holds several, by its number or its name."""

import re
from collections.abc import Sequence
from typing import Any

from specklesim.base.checked_numbers import whole
from specklesim.errors import InputError

#: A number from 1, or a name. In a file of variables, "NAME:2" is the second band of one.
Band = int | str

MAX_LISTED = 20


class MissingBandError(InputError):
    """The file has no band of the number or name asked for."""


class SeveralImagesError(InputError):
    """The file holds several images, and none was chosen."""


def as_band(value: Any) -> Band:
    if isinstance(value, str) and value.strip():
        return value.strip()
    try:
        return whole(value, 1, 10**6)
    except InputError:
        raise InputError(f"a band is a name, or a number from 1; not {value!r}") from None


def listing(names: Sequence[str | None]) -> str:
    """
    >>> listing(["VV", None])
    '1 "VV", 2'
    """
    shown = [
        f'{number} "{name}"' if name else str(number) for number, name in enumerate(names[:MAX_LISTED], 1)
    ]
    if len(names) > MAX_LISTED:
        more = f", and {len(names) - MAX_LISTED:,} more"
    else:
        more = ""
    return ", ".join(shown) + more


def how_to_choose(names: Sequence[str | None]) -> str:
    in_scene = f'"{names[0]}"' if names[0] else "1"
    in_command = names[0] if names[0] and " " not in names[0] else "1"
    return f"choose one with --band {in_command}, or in a scene with band = {in_scene}"


def has_word(name: str, word: str) -> bool:
    """Say whether a name holds this word, in any case.

    >>> has_word("Sigma0_VH", "vh"), has_word("HHHH", "HH")
    (True, False)
    """
    return bool(re.search(rf"(?i)(?<![^\W_]){re.escape(word.strip('/'))}(?![^\W_])", name))


def find_band(band: Band, names: Sequence[str | None]) -> int | None:
    """The index that `band` stands for. A name matches in any case, and as a whole word of just one name.

    >>> find_band("vh", ["Sigma0_VV", "Sigma0_VH"]), find_band("1", ["VV"]), find_band("Sigma0", ["Sigma0_VV", "Sigma0_VH"])
    (1, 0, None)
    """
    text = str(band)
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    if isinstance(band, int):
        return None
    exact = re.escape(text.strip("/"))
    patterns = [exact, f"(?i){exact}"]
    if not text.isdecimal():
        patterns.append(rf"(?i)(.*[\W_])?{exact}([\W_].*)?")
    for pattern in patterns:
        found = [index for index, name in enumerate(names) if name and re.fullmatch(pattern, name)]
        if len(found) == 1:
            return found[0]
    return None
