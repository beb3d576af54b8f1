"""A benchmark's tables for a paper. They need only booktabs, and fit the page of a plain `article`."""

import math
import unicodedata

from specklesim.evaluation.ranking.results import Results
from specklesim.evaluation.report.tables import (
    FAILED,
    Cell,
    ResultTable,
    headline_measures,
    in_parts,
    leaderboard_table,
    marks_note,
    own_measures,
    paper_tables,
    scene_table,
)

#: How LaTeX is told to print a character as it is.
_ESCAPES = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "∞": r"$\infty$",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
}
#: pdfLaTeX knows these letters, and plain ones with these accents, with no package.
_KNOWN_LETTERS = "ßæÆøØœŒłŁ"
_KNOWN_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u0327"
_ACCENTED = set("aeiouncyAEIOUNCY")

#: In points, at \scriptsize: the text's width in an `article`, the space beside a column, and a column that wraps.
_PAGE_WIDTH = 345
_COLUMN_SPACE = 6
_WRAPPED_WIDTH = 90
#: The widths of characters, by the widest of each kind. One that is unknown is printed as its code.
_WIDTHS = {" .,:;-ijl": 2.8, "0123456789/–acefgorstz": 4.0, "bdhknpquvxy": 4.5, "mw±_": 6.6}
_WIDEST = 8.2
_BOLD = 1.15
_CODE = 40
_SEPARATORS = tuple("/:,=> ")
#: The lines of a table that fit a page, and the tables that may wait for one.
_PAGE_LINES = 55
_WAITING_TABLES = 12


def _is_known(character: str) -> bool:
    if character.isascii() or character in _ESCAPES or character in _KNOWN_LETTERS:
        return True
    letter, *accents = list(unicodedata.normalize("NFD", character))
    return ord(character) < 256 and letter in _ACCENTED and all(each in _KNOWN_ACCENTS for each in accents)


def _character(character: str) -> str:
    if not character.isprintable():
        return " "
    if _is_known(character):
        return _ESCAPES.get(character, character)
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop at it.
    return rf"\ifdefined\Umathchar {character}\else{{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def _text(text: str) -> str:
    return "".join(map(_character, text))


def _width(text: str) -> float:
    total = 0.0
    for character in text:
        if not _is_known(character):
            total += _CODE
        else:
            total += next((width for kind, width in _WIDTHS.items() if character in kind), _WIDEST)
    return total


def _breakable(text: str) -> str:
    """Escape a long name so that it may break after a separator, and anywhere once a line is full."""
    pieces = [""]
    for character in text:
        if pieces[-1].endswith(_SEPARATORS) or _width(pieces[-1] + character) > _WRAPPED_WIDTH:
            pieces.append("")
        pieces[-1] += character
    return r"\allowbreak{}".join(map(_text, pieces))


def _cell_width(cell: Cell) -> float:
    width = min(_width(cell.text), _WRAPPED_WIDTH)
    if cell.best:
        width *= _BOLD
    if cell.margin:
        width += _width(f" ± {cell.margin}")
    return width


def _column_widths(table: ResultTable) -> list[float]:
    columns = zip([Cell(each.text) for each in table.headings], *table.rows, strict=True)
    return [max(map(_cell_width, column)) for column in columns]


def _cell(cell: Cell) -> str:
    if cell is FAILED:
        return r"\textit{failed}"
    wraps = _width(cell.text) > _WRAPPED_WIDTH
    text = _breakable(cell.text) if wraps else _text(cell.text)
    if cell.best:
        text = rf"\textbf{{{text}}}"
    if cell.margin:
        text = rf"{text} $\pm$ {cell.margin}"
    if wraps:
        return rf"\parbox[t]{{{_WRAPPED_WIDTH}pt}}{{\raggedright {text}\strut}}"
    return text


def _float(table: ResultTable, caption: str) -> str:
    def line(cells: list[Cell]) -> str:
        return " & ".join(map(_cell, cells)) + r" \\"

    lines = [
        r"\begin{table}[htbp]",
        rf"\caption{{{caption}}}\smallskip",
        rf"\centering\scriptsize\setlength{{\tabcolsep}}{{{_COLUMN_SPACE // 2}pt}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}",
        r"\toprule",
        line([Cell(each.text) for each in table.headings]),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _floats(table: ResultTable, marks: str) -> list[str]:
    """Return a table as LaTeX floats: several, if it is too wide or too long for a page."""
    widths = _column_widths(table)
    lines_in_a_row = max(math.ceil(_width(row[0].text) / _WRAPPED_WIDTH) for row in table.rows) or 1
    most = max(_PAGE_LINES // lines_in_a_row - 1, 1)
    spaced = [width + _COLUMN_SPACE for width in widths]
    title = _breakable(table.title) if _width(table.title) > _PAGE_WIDTH / 2 else _text(table.title)
    floats: list[str] = []
    for part in in_parts(table, spaced, _PAGE_WIDTH):
        for start in range(0, len(part.rows), most):
            if floats:
                caption = f"{title}, continued."
            else:
                caption = f"{title}. {_text(table.note)} {marks}"
            floats.append(
                _float(
                    part._replace(rows=part.rows[start : start + most]), rf"\protect\raggedright {caption}"
                )
            )
    return floats


def latex(results: Results) -> str:
    tables = [leaderboard_table(results)] if results.leaderboard else []
    tables += paper_tables(results, "psnr") + paper_tables(results, "ssim")
    for scene in results.summary:
        if scene not in results.settings.get("pictures", {}):
            measures = headline_measures(results, scene) + own_measures(results, scene)
            tables.append(scene_table(results, scene, measures))
    floats = [each for table in tables for each in _floats(table, marks_note(results, "Bold"))]
    parts = [rf"% {results.settings['software']}. Needs \usepackage{{booktabs}}."]
    for count, each in enumerate(floats):
        if count and count % _WAITING_TABLES == 0:
            parts.append("\\clearpage % LaTeX holds only so many tables that wait for a page\n")
        parts.append(each)
    return "\n".join(parts)
