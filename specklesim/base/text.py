"""Reading text files however they were saved, wording messages, and writing JSON and CSV in which text stays text."""

import csv
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from specklesim.base.resources import readable_size
from specklesim.errors import InputError

#: What a terminal takes as colours, cursor moves, titles and links.
_ESCAPE_CODE = re.compile(r"(\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(\x07|\x1b\\)|\x1b[ -/]*[0-~]")
#: Western words seldom hold three accented letters in a row, but other scripts do when they are read as Windows-1252.
_OTHER_SCRIPT = re.compile(r"^[^#\n]*[^\x00-\x7f]{3}", re.MULTILINE)
#: A quoted message is cut to so many characters.
_LONGEST_QUOTE = 200


def without_escape_codes(text: str) -> str:
    return _ESCAPE_CODE.sub("", text)


def printable(text: str) -> str:
    """Replace each character that a terminal would act on with a space."""
    return "".join(each if each.isprintable() else " " for each in text)


def listed_names(names: Sequence[str], most: int = 8) -> str:
    """List up to `most` names for a message.

    >>> listed_names(["sea", "town", "forest"], most=2)
    'sea, town, and 1 more'
    """
    more = [f"and {len(names) - most:,} more"] if len(names) > most else []
    return ", ".join([*names[:most], *more])


def summary(title: str, facts: Mapping[str, object]) -> str:
    """Lay out what an object prints as: its title, and a line for each fact that it has."""
    return "\n".join([f"<{title}>", *(f"  {name}: {text}" for name, text in facts.items() if text)])


def count_text(count: float, noun: str) -> str:
    """Write a count with its noun, in the singular or the plural.

    >>> count_text(1, "look"), count_text(4.4, "look")
    ('1 look', '4.4 looks')
    """
    if count == 1:
        return f"1 {noun}"
    return f"{count:g} {noun}s"


def one_line(text: str) -> str:
    """Reduce another program's message to one short line of plain text.

    >>> one_line("\\x1b[31mout of\\n  memory\\x1b[0m")
    'out of memory'
    """
    line = " ".join(printable(without_escape_codes(text)).split())
    if len(line) > _LONGEST_QUOTE:
        return line[: _LONGEST_QUOTE - 1] + "…"
    return line


def too_large(path: Path, limit: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {readable_size(limit)}; is it the right file?")


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and anything else as Windows-1252."""
    from bs4.dammit import UnicodeDammit

    # UTF-16 with no byte-order mark shows only in ASCII characters, such as a line end. A heading may have none.
    line_end = re.search(rb"\n\0|\0\n", data)
    unicode = json.detect_encoding(data[line_end.start() // 2 * 2 :] if line_end else data)
    # Detectors that work by statistics take some short UTF-8 files for UTF-16. This one tries the encodings in order.
    return UnicodeDammit(data, user_encodings=[unicode, "cp1252", "latin-1"]).unicode_markup or ""


def read_text(path: Path, limit: int) -> str:
    """Read a text file of up to `limit` bytes, however it was saved, and return it with plain line ends."""
    try:
        with path.open("rb") as file:
            if path.stat().st_size > limit:
                raise too_large(path, limit)
            data = file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(data) > limit:
        raise too_large(path, limit)
    text = decode_text(data)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; check the path, or save the file as UTF-8")
    is_code_page = len(text) == len(data) and not text.isascii()  # each byte gave a letter
    if is_code_page and (garbled := _OTHER_SCRIPT.search(text)):
        line = text.count("\n", 0, garbled.end()) + 1
        raise InputError(f"{path}, line {line}: the code page is not known; save the file as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def to_json(value: Any) -> str:
    """Strict JSON: NaN and infinity, which it lacks, become null."""

    def plain(each: Any) -> Any:
        if hasattr(each, "tolist"):
            each = each.tolist()
        if isinstance(each, dict):
            return {key: plain(item) for key, item in each.items()}
        if isinstance(each, list | tuple):
            return [plain(item) for item in each]
        if isinstance(each, float) and not math.isfinite(each):
            return None
        return each

    return json.dumps(plain(value), indent=2, default=str)


def spreadsheet_safe(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


@contextmanager
def csv_writer(path: Path, header: Sequence[str]) -> Iterator[Callable[[Iterable[Sequence[Any]]], object]]:
    """Open a CSV file, and give the function that adds rows to it."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_safe, header))
        yield lambda rows: writer.writerows(map(spreadsheet_safe, row) for row in rows)
