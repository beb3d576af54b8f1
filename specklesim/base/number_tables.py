"""Lists and tables of numbers in a scene: given in place, or in a text or .npy file."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from specklesim.base.blocks import Array
from specklesim.base.input_checks import existing_file
from specklesim.base.text import read_text, too_large
from specklesim.errors import InputError

MAX_NUMBERS_FILE = 200_000_000

#: What spreadsheets and people write for a value that is missing.
_MISSING = re.compile(r"(?i)#?n/?a|#[a-z/0]+[!?]|null|none|missing|[-–?.]+")
#: A number with a slip in it, such as "1.O" or "0.5%"; or a negative one in a spreadsheet's brackets.
_MISTYPED = re.compile(r"[-+−(]?\.?\d\S*|[OolI]\.\d+")
#: What pandas, R and spreadsheets call a column that only counts the rows.
_INDEX_HEADING = re.compile(r"(?i)|index|unnamed: ?0|row|no\.?|#")
#: What people call the second column of a pair, which is a function of the first.
_FUNCTION_HEADING = re.compile(r"(?i)(auto)?correlation|acf|density|pdf|psd|spectrum|power")
_ONE_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")


class _Line(NamedTuple):
    number: int
    text: str


def _lines(path: Path) -> list[_Line]:
    """Return the lines that hold anything, without their comments. A spreadsheet's "#N/A" is no comment."""
    comment = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
    lines = []
    for number, text in enumerate(read_text(path, MAX_NUMBERS_FILE).split("\n"), 1):
        if "#" in text:
            text = comment.sub("", text)
        if text.strip(" \t,;"):
            lines.append(_Line(number, text.strip(" ")))
    return lines


def _cells(text: str, decimal_comma: bool) -> list[str]:
    if decimal_comma:
        text = text.replace(",", ".")
    return re.findall(r"[^\s;,\"']+", text)


def _values(cells: list[str]) -> list[float] | None:
    try:
        return [float(cell.replace("−", "-")) for cell in cells]
    except ValueError:
        return None


def _headings(text: str) -> list[str]:
    """Return a line's cells by its own separator, the empty ones included."""
    separator = next((each for each in ";\t," if each in text), None)
    return [cell.strip(" \"'") for cell in text.split(separator)]


def _has_decimal_commas(path: Path, lines: list[_Line]) -> bool:
    # Another separator leaves the comma free, and so do quotes around a number.
    if any(re.search(r'[;\t]|\d,\d+ +[-\d]|^"[-+−]?\d+,\d+"$', line.text) for line in lines):
        return True
    start = next((index for index, line in enumerate(lines) if _ONE_COMMA.fullmatch(line.text)), len(lines))
    rows = [line.text for line in lines[start:]]
    if not any("," in row for row in rows) or not all(map(_ONE_COMMA.fullmatch, rows)):
        return False
    # Every row is like "0,78": one column with decimal commas, or two of integers.
    before = lines[start - 1].text if start else ""
    if "," in before:
        return False
    if any(re.search(r",0\d", row) for row in rows):  # no integer is written "018"
        return True
    firsts = [row.partition(",")[0] for row in rows]
    if len(set(firsts)) == len(firsts) and all("," in row for row in rows):
        return False
    if before:  # a heading of one word, over what could not be pairs
        return True
    line = next(line for line in lines[start:] if "," in line.text)
    raise InputError(
        f'{path}, line {line.number}: "{line.text}" may hold a decimal comma, or two numbers; '
        "write decimals with a point, or give each column a heading"
    )


def _not_numbers(path: Path, line: _Line) -> InputError:
    return InputError(
        f'{path}, line {line.number}: row {line.number}, "{line.text}", is not a row of numbers; correct it'
    )


def _heading(path: Path, above: list[_Line], columns: int) -> list[str]:
    """Return the cells of the last line before the numbers. A first row with a slip in it must not pass for a heading."""
    cells: list[str] = []
    for line in above:
        follows_heading = len(cells) == columns and all(_values([cell]) is None for cell in cells)
        cells = _headings(line.text)
        is_number = [_values([cell.replace(",", ".")]) is not None for cell in cells]
        words = [cell for cell, number in zip(cells, is_number, strict=True) if not number]
        if len(cells) != columns or line is not above[-1]:
            continue
        slips = all(_MISSING.fullmatch(word) or _MISTYPED.fullmatch(word) for word in words)
        if slips or (any(is_number) and follows_heading):
            raise _not_numbers(path, line)
    return cells


def _read_table(path: Path) -> tuple[Array, bool]:
    """Return a text file's numbers, and whether their first column only counts the rows."""
    lines = _lines(path)
    decimal_comma = _has_decimal_commas(path, lines)
    above: list[_Line] = []
    rows: list[list[float]] = []
    for line in lines:
        row = _values(_cells(line.text, decimal_comma))
        # Pandas heads an index with nothing, and columns that have no names with their numbers.
        numbers_its_columns = not rows and re.fullmatch(r"[,;\t]0([,;\t]1)?", line.text)
        if rows and not row:
            raise _not_numbers(path, line)
        if row and not all(map(math.isfinite, row)):
            raise _not_numbers(path, line)
        if not row or numbers_its_columns:
            above.append(line)
        elif rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {line.number}: {len(row)} numbers where other lines have {len(rows[0])}; "
                "complete the row, and write decimals with a point"
            )
        else:
            rows.append(row)
    if not rows:
        raise InputError(f"{path}: no line holds only numbers; add them, or remove any column of text")
    table = np.array(rows)
    columns = len(rows[0])
    heading = _heading(path, above, columns)
    is_function = [bool(_FUNCTION_HEADING.fullmatch(cell)) for cell in heading]
    if len(heading) == columns and is_function[-2:] == [True, False]:
        table[:, [-2, -1]] = table[:, [-1, -2]]
    counts = table[0, 0] in (0, 1) and bool((np.diff(table[:, 0]) == 1).all())
    named_so = len(heading) == columns and bool(_INDEX_HEADING.fullmatch(heading[0]))
    if columns == 2:
        return table, named_so and bool((table[:, 0] == np.rint(table[:, 0])).all())
    return table, columns == 3 and (named_so or counts)


def _read_array(path: Path) -> Array:
    if path.stat().st_size > MAX_NUMBERS_FILE:
        raise too_large(path, MAX_NUMBERS_FILE)
    # Mapped, so that a false size in its header fails.
    return np.load(path, mmap_mode="r", allow_pickle=False)


class Numbers:
    """This holds an array of finite numbers, given as a list or as a text or .npy file.

    A file's index column is left out.
    """

    def __init__(self, value: Any) -> None:
        self.path: Path | None = None
        if isinstance(value, str | Path):
            self.path = existing_file(value)
        has_index = False
        try:
            if self.path and self.path.suffix.lower() == ".npy":
                value = _read_array(self.path)
            elif self.path:
                value, has_index = _read_table(self.path)
            array = np.array(value, dtype=float)
        except InputError:
            raise
        except (ValueError, TypeError, EOFError):
            raise InputError(
                "must be a list of numbers, a list of pairs, or the path of a file of them"
            ) from None
        if array.size < 2 or not np.isfinite(array).all():
            raise InputError(f"{self.path or 'the list'} must hold at least two numbers, all finite")
        #: Beside one column of values, an index may be their lags or their places.
        self.index: Array | None = None
        if has_index:
            if array.shape[1] == 2:
                self.index = array[:, 0]
            array = array[:, 1:]
        self.array: Array = np.squeeze(array)

    def pairs(self, what: str) -> tuple[Array, Array]:
        """Return the two columns, sorted by the first."""
        if self.index is None:
            table = self.array
        else:
            table = np.column_stack([self.index, self.array])
        if table.ndim != 2 or table.shape[1] != 2:
            raise InputError(f"must be pairs of {what}, in a list or in a file of two columns")
        x, y = table[np.argsort(table[:, 0])].T
        if (np.diff(x) == 0).any():
            raise InputError(f"lists {x[np.diff(x).argmin()]:g} twice; keep one")
        return x, y

    def written(self) -> Any:
        return self.path or self.array.tolist()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbers) and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash(self.array.shape)


def as_numbers(value: Any) -> Any:
    if isinstance(value, Numbers) or callable(value):
        return value
    return Numbers(value)


#: A scene file writes numbers as a list, as a list of pairs, or as a path.
WRITTEN_NUMBERS: Any = list[float | tuple[float, float]] | str
NumbersOrFunction = Annotated[
    Any,
    BeforeValidator(as_numbers, WRITTEN_NUMBERS),
    PlainSerializer(lambda value: value.written() if isinstance(value, Numbers) else value),
]
