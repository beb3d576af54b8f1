"""The names of a label image's classes: from the file itself, or from a table of label and name."""

import csv
import re
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import rasterio.shutil
from dbfread import DBF
from rasterio.io import MemoryFile

from specklesim.base.text import decode_text, read_text
from specklesim.errors import InputError
from specklesim.raster.gdal import GDAL_ERRORS, offline, open_local
from specklesim.raster.maps.labels import LabelFile, plain_label
from specklesim.raster.reading.reader import Raster

MAX_LEGEND_BYTES = 20_000_000
#: Words in a column's heading that say what it holds, the surest first.
_LABEL_HEADINGS = ("value", "label", "code", "id", "class", "index", "colour", "color")
_NAME_HEADINGS = ("name", "class", "label", "category", "cover", "type", "description")
#: GDAL's codes for what a column of an attribute table is used for.
_USAGE_NAME = "2"
_USAGE_VALUE = "5"
_LABEL = re.compile(r"[-+]?\d+([.,]0*)?|#[0-9a-fA-F]{6}")


_NO_VRT: tuple[type[Exception], ...] = (*GDAL_ERRORS, ElementTree.ParseError)


def _number(cell: str) -> int:
    return int(re.split("[.,]", cell)[0])


def _column(headings: Sequence[str], words: Iterable[str], among: Sequence[int]) -> int | None:
    """Find the column, `among` these, whose heading is or else holds the surest of these words."""
    plain = [heading.strip().lower() for heading in headings]
    for word in words:
        exact = [index for index in among if plain[index] == word]
        holding = [
            index for index in among if word in plain[index] and plain[index] not in ("oid", "objectid")
        ]
        if exact or holding:
            return (exact or holding)[0]
    return None


def _from_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> dict[int, str]:
    """Read class names from an attribute table.

    With no column of values, a row's number is its label, as in Erdas files.
    """
    columns = range(len(headings))
    of_integers = [
        index for index in columns if all(re.fullmatch(r"[-+]?\d+(\.0*)?", row[index]) for row in rows)
    ]
    worded = [index for index in columns if any(re.search(r"[^\W\deE]", row[index]) for row in rows)]
    if not worded:
        return {}
    name = _column(headings, _NAME_HEADINGS, worded)
    label = _column(headings, _LABEL_HEADINGS[:5], of_integers)
    if name is None:
        name = worded[0]
    if label is None:
        return {number: row[name] for number, row in enumerate(rows)}
    return {_number(row[label]): row[name] for row in rows}


def _from_gdal(raster: Raster) -> dict[int, str]:
    """Read class names from GDAL's categories or attribute table.

    Rasterio shows neither, but GDAL writes both into a VRT.
    """
    name = getattr(raster.source, "name", None)
    if name is None:
        return {}
    try:
        with (
            open_local(name, only_driver=raster.driver)[0] as dataset,
            offline(),
            MemoryFile(ext="vrt") as memory,
        ):
            rasterio.shutil.copy(dataset, memory.name, driver="VRT")
            root = ElementTree.fromstring(memory.read().decode(errors="replace"))
    except _NO_VRT:
        return {}
    band = root.findall("VRTRasterBand")[raster.indexes[0]]
    categories = [each.text or "" for each in band.iterfind("CategoryNames/Category")]
    if categories:
        return dict(enumerate(categories))
    roles = {_USAGE_NAME: "name", _USAGE_VALUE: "value"}
    headings = [
        roles.get(field.findtext("Usage", ""), field.findtext("Name", ""))
        for field in band.iterfind("GDALRasterAttributeTable/FieldDefn")
    ]
    rows = [
        [(cell.text or "").strip() for cell in row] for row in band.iterfind("GDALRasterAttributeTable/Row")
    ]
    return _from_table(headings, rows)


def _from_dbase(raster: Raster) -> dict[int, str]:
    """Read the class names from the dBase file in which ArcGIS keeps a raster's attribute table."""
    path = raster.path.with_name(f"{raster.path.name}.vat.dbf")
    if not path.is_file() or path.stat().st_size > MAX_LEGEND_BYTES:
        return {}
    try:
        table = DBF(path, encoding="latin-1", raw=True, ignorecase=False, ignore_missing_memofile=True)
        rows = [[decode_text(cell.strip(b" \0")) for cell in record.values()] for record in table]
    except (struct.error, ValueError):  # the table is damaged, and the classes keep their numbers
        return {}
    return _from_table(table.field_names, rows)


def _from_tags(raster: Raster) -> dict[int, str]:
    """Read class names from NetCDF's flags, or from a legend with a line for each class, as WorldCover has."""
    tags = raster.headers[0].tags
    values = re.findall(r"-?\d+(?:\.\d*)?", tags.get("flag_values", ""))
    meanings = tags.get("flag_meanings", "").split()
    if values and len(values) == len(meanings):
        return dict(zip(map(_number, values), meanings, strict=True))
    lines = re.findall(r"^\s*(\d+)\s+(\S.*)$", raster.tags.get("legend", ""), re.MULTILINE)
    return {int(label): name for label, name in lines}


def own_names(file: LabelFile) -> dict[int, str]:
    """Return the names that a label image, or a file beside it, gives its classes."""
    if file.raster.bands > 1:  # a mask for each class, under the class's name
        named = not file.coloured and file.raster.has_named_bands
        return {index: name for index, name in enumerate(file.raster.names) if name and named}
    for source in (_from_gdal, _from_dbase, _from_tags):
        names = {label: name.strip() for label, name in source(file.raster).items() if name.strip()}
        if names:
            return names
    return {}


def _legend_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the rows that hold anything, with their numbers.

    The separator is the one that most often sets a label apart.
    """
    lines = read_text(path, MAX_LEGEND_BYTES).split("\n")

    def split(separator: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip().replace("−", "-") for cell in row]) for row in reader]
        return [(number, row) for number, row in rows if any(row) and not re.match(r"#(\s|$)", row[0])]

    def labelled(rows: list[tuple[int, list[str]]]) -> int:
        return sum(len(row) > 1 and any(map(_LABEL.fullmatch, row)) for _, row in rows)

    try:
        best = max(map(split, ";\t,|"), key=labelled)
    except csv.Error as error:
        raise InputError(
            f"{path}: not a CSV file ({error}); write a label and its name on each line"
        ) from None
    spaced = [(number, line.split(maxsplit=1)) for number, line in enumerate(lines, 1) if line.strip()]
    if labelled(best):
        return best
    return [(number, [cell.strip() for cell in row]) for number, row in spaced]


def legend_names(path: Path, file: LabelFile | None) -> dict[int, str]:
    """Read class names from a CSV file with a column of labels, as numbers or "#rrggbb", and one of names.

    A heading is optional.

    `file` is the label image, if the labels are one.
    """
    is_coloured = bool(file and file.coloured)
    rows = _legend_rows(path)
    labelled = [len(row) > 1 and any(map(_LABEL.fullmatch, row)) for _, row in rows]
    if not any(labelled):
        raise InputError(f'{path}: no line holds a label and a name; write lines such as "1,water"')
    start = labelled.index(True)
    first = rows[start][1]
    headings = rows[start - 1][1] if start else []
    blanks = [""] * len(first)  # for a row that is cut short
    headings = [*headings, *blanks]
    candidates = [index for index, cell in enumerate(first) if _LABEL.fullmatch(cell)]
    # Beside numbers, a colour is the label only in an image of colours.
    of_its_kind = [index for index in candidates if first[index].startswith("#") == is_coloured]
    of_its_kind = of_its_kind or candidates
    label_at = _column(headings, _LABEL_HEADINGS, of_its_kind)
    if label_at is None:
        label_at = of_its_kind[0]
    others = [index for index in range(len(first)) if index not in candidates]
    others = [index for index in others if any(row[index : index + 1] > [""] for _, row in rows[start:])]
    if not others:
        raise InputError(f'{path}, line {rows[start][0]}: it holds no name; write lines such as "1,water"')
    name_at = _column(headings, _NAME_HEADINGS, others)
    if name_at is None:
        name_at = others[0]

    names: dict[int, str] = {}
    for number, row in rows[start:]:
        cell = (row + blanks)[label_at]
        name = (row + blanks)[name_at]
        if row == headings[: len(row)]:
            continue  # two tables were joined
        if not _LABEL.fullmatch(cell):
            raise InputError(f'{path}, line {number}: "{cell}" is no label; write an integer, or "#rrggbb"')
        written: int | str = cell.lower()
        if not cell.startswith("#"):
            written = _number(cell)
        labels = file.matching(written) if file else [plain_label(written)]
        for label in labels:
            if name and names.setdefault(label, name) != name:
                raise InputError(
                    f'{path}, line {number}: label {cell} is "{names[label]}" already; keep one name'
                )
    return names
