"""Giving every option of a choice the same form, so that samples stack into a batch.

PyTorch's DataLoader stacks tables key by key, and lists entry by entry. It fails where two samples differ in those.
"""

import json
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from specklesim.scene.schema import Scene, ranges_of

#: Stands for the value of a key that an option's table lacks.
_ABSENT = object()

Conform = Callable[[Any], Any]


def _as_text(value: Any) -> str:
    if value is _ABSENT:
        return ""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def common_form(options: list[Any]) -> Conform:
    """Return the function that brings any of these options to a form that all share.

    Tables get each other's keys, with NaN or "" where they had none. Options of different kinds become text, in JSON.

    >>> conform = common_form([{"law": "gamma", "shape": 2}, {"law": "lognormal", "log_variance": 0.5}])
    >>> conform({"law": "gamma", "shape": 2})
    {'law': 'gamma', 'shape': 2, 'log_variance': nan}
    >>> common_form([4, {"x": 2, "y": 8}])(4)
    '4'
    """
    given = [each for each in options if each is not _ABSENT]
    if not all(isinstance(each, Real | str | Mapping | list | tuple) for each in given):
        return lambda value: "" if value is _ABSENT else value  # a Python object is the caller's to stack
    if all(isinstance(each, Real) for each in given):
        return lambda value: math.nan if value is _ABSENT else value
    if all(isinstance(each, Mapping) for each in given):
        keys = dict.fromkeys(key for each in given for key in each)
        by_key = {key: common_form([each.get(key, _ABSENT) for each in given]) for key in keys}

        def table(value: Any) -> dict[str, Any]:
            entries = {} if value is _ABSENT else value
            return {key: conform(entries.get(key, _ABSENT)) for key, conform in by_key.items()}

        return table
    if all(isinstance(each, list | tuple) for each in given) and len(set(map(len, given))) == 1:
        by_place = [common_form(list(entries)) for entries in zip(*given, strict=True)]

        def row(value: Any) -> Any:
            entries = [_ABSENT] * len(by_place) if value is _ABSENT else value
            return type(entries)(conform(entry) for conform, entry in zip(by_place, entries, strict=True))

        return row
    return _as_text


def stackable(params: dict[str, Any], scene: Scene) -> dict[str, Any]:
    """Return a sample's drawn values, with each choice in the form that all of its options share."""
    params = dict(params)
    for each in ranges_of(scene):
        if each.kind == "choice":
            count = len(each.values)
            options = [each.at((index + 0.5) / count) for index in range(count)]
            params[each.name] = common_form(options)(params[each.name])
    return params
