"""From the values of a field, which may be numbers or text, to labels."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Array
from specklesim.errors import InputError
from specklesim.raster.maps.labels import MAX_LABEL
from specklesim.vector.features import repaired

#: The index of a feature whose class is empty.
NO_CLASS = -1
_INTEGER = re.compile(r"[-+]?\d{1,15}")


class FieldClasses(NamedTuple):
    """These are a field's classes: `labels` are their numbers, and `of_features` holds each feature's index among them.

    Classes that are text are numbered from 1 in the order of their `names`. Others have none.
    """

    labels: list[int]
    names: list[str]
    of_features: Array


def normalize_text(text: str) -> str:
    """Return one spelling for text that looks the same."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def _as_text(value: Any) -> str:
    if isinstance(value, bytes | np.ndarray | list | dict):
        raise InputError("holds lists or binary data, not classes; choose another field")
    if value is None or value != value:
        return ""
    return normalize_text(repaired(str(value)))


def _of_numbers(values: Array) -> FieldClasses:
    has_class = ~np.isnan(values) if values.dtype.kind == "f" else np.ones(len(values), bool)
    labels, indices = np.unique(values[has_class], return_inverse=True)
    for label in labels.tolist():
        if not abs(label) <= MAX_LABEL or label != int(label):
            raise InputError(f"holds {label:g}, and classes are integers or text; choose another field")
    of_features = np.full(len(values), NO_CLASS, np.int32)
    of_features[has_class] = indices
    return FieldClasses(list(map(int, labels.tolist())), [], of_features)


def classes_of(values: Array) -> FieldClasses:
    """Find the classes among a field's values.

    Text that is all integers, as CORINE's codes are, counts as those numbers.
    """
    if values.dtype.kind in "biuf":
        return _of_numbers(values)
    listed = values.tolist()
    try:
        texts = {value: _as_text(value) for value in set(listed)}
    except TypeError:  # a list cannot be in a set
        texts = {None: _as_text([])}
    names = sorted(set(texts.values()) - {""})
    indices = {name: index for index, name in enumerate(names)} | {"": NO_CLASS}
    of_features = np.array([indices[texts[value]] for value in listed], np.int32)
    numbers = [int(name) for name in names if _INTEGER.fullmatch(name)]
    if len(set(numbers)) == len(names):
        return FieldClasses(numbers, [], of_features)
    return FieldClasses(list(range(1, len(names) + 1)), names, of_features)


class Legend:
    """A legend gives the label that any number or text stands for, from a file's classes and all that a scene has `named`.

    Text that the file lacks, such as that of a flood which a change paints, gets a number of its own.
    """

    def __init__(self, classes: FieldClasses, named: Iterable[int | str]) -> None:
        named = list(named)
        self._by_name = dict(zip(classes.names, classes.labels, strict=False))
        self._by_folded = {name.casefold(): label for name, label in reversed(self._by_name.items())}
        numbers = [self._known(each) for each in named]
        highest = max([0, *classes.labels, *(each for each in numbers if each is not None)])
        for name in sorted(
            normalize_text(str(each)) for each, number in zip(named, numbers, strict=True) if number is None
        ):
            if name.casefold() not in self._by_folded:
                highest += 1
                self._by_name[name] = self._by_folded[name.casefold()] = highest
        self.highest = highest
        self.names = {label: name for name, label in self._by_name.items()}

    def _known(self, label: int | str) -> int | None:
        text = normalize_text(str(label))
        if text in self._by_name:
            return self._by_name[text]
        if isinstance(label, int) or _INTEGER.fullmatch(text):
            return int(text)
        return self._by_folded.get(text.casefold())

    def label_of(self, label: int | str) -> int:
        number = self._known(label)
        assert number is not None, "it was not named"
        return number
