"""The errors and the warning that specklesim raises.

It lies at the top of the package because users meet its name, in tracebacks and in filters of warnings.
"""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path

#: A word may have been meant if this share of its letters match, which allows one slip in a word of four.
_ALIKE = 0.7


class SpecklesimError(Exception):
    """A failure that is not the input's fault, such as a full disk. The command exits with 1.

    Parameters
    ----------
    message
        What failed, and what to do about it.

    Examples
    --------
    Catching it catches `InputError` too.

    >>> import specklesim
    >>> issubclass(specklesim.InputError, specklesim.SpecklesimError)
    True
    """


class InputError(SpecklesimError, ValueError):
    """Bad input. The message names the file, the key and the fix. The command exits with 2.

    It is also a `ValueError`.

    Parameters
    ----------
    message
        Every mistake that was found, each with its fix.

    Examples
    --------
    >>> import specklesim
    >>> try:
    ...     specklesim.add_speckle([1.0], looks=0)
    ... except specklesim.InputError as error:
    ...     print(error)
    looks must be from 0.5 to 1000000, not 0
    """


class SpecklesimWarning(UserWarning):
    """The result differs from what was asked for, in the way that the message gives.

    Parameters
    ----------
    message
        What differs, and how to get what was asked for.

    Examples
    --------
    To stop at the first one:

    >>> import warnings
    >>> import specklesim
    >>> with warnings.catch_warnings(action="error", category=specklesim.SpecklesimWarning):
    ...     specklesim.despeckle([[1.0]], "srad", looks=1, size=5)
    Traceback (most recent call last):
    specklesim.errors.SpecklesimWarning: srad has no window, so size is ignored
    """


def warn(message: str) -> None:
    """Issue a `SpecklesimWarning` that points at the caller's own code."""
    import inspect

    package = str(Path(__file__).parent)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, SpecklesimWarning, stacklevel=level)


def closest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a misspelt word may have meant, if any is near."""
    close = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=_ALIKE)
    if close:
        return close[0]
    return None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Say which of `choices` a misspelt word may have meant.

    >>> suggest("loks", ["looks", "seed"])
    'did you mean "looks"?'
    """
    known = list(choices)
    meant = closest(word, known)
    if meant:
        return f'did you mean "{meant}"?'
    return "choose from " + ", ".join(known)


def choose(word: object, choices: Iterable[str], what: str) -> str:
    """Return the choice that `word` spells, whatever its case and separators."""
    known = list(choices)
    name = plain_name(str(word))
    if name not in known:
        raise InputError(f'unknown {what} "{word}"; {suggest(name, known)}')
    return name


def plain_name(word: str) -> str:
    """Return the canonical spelling of a name: "Inverse_CDF" is "inverse-cdf"."""
    return "-".join(word.lower().replace("_", " ").replace("–", " ").split())
