"""The keys of what a scene puts at given positions, `[[shapes]]` and `[[targets]]`, and of a region's random `targets`.

Other tables share the types of labels and points with them.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from specklesim.base.input_checks import integer, number
from specklesim.base.settings import Number, Problem, Settings, between, one_of
from specklesim.errors import InputError, plain_name
from specklesim.raster.maps.labels import MAX_LABEL

#: The largest coordinate, in pixels; it lies well past any grid.
_FAR = 1e9
_LEAST_POINTS = {"polygon": 3, "line": 2}
#: The keys that each type needs, and those that it may have.
_KEYS = {
    "rectangle": (["size"], ["center", "corner", "angle"]),
    "ellipse": (["size"], ["center", "corner", "angle"]),
    "polygon": (["points"], []),
    "line": (["points"], ["width"]),
}


#: Set while a scene is read whose labels are vectors, as only their classes can be text.
TEXT_LABELS: ContextVar[bool] = ContextVar("text_labels", default=False)


@contextmanager
def text_labels(allowed: bool) -> Iterator[None]:
    token = TEXT_LABELS.set(allowed)
    try:
        yield
    finally:
        TEXT_LABELS.reset(token)


def one_label(value: Any) -> int | str:
    """Check a label: an integer, a colour as "#rrggbb", or any text if the labels are vectors."""
    if isinstance(value, str) and value.strip() and TEXT_LABELS.get():
        return value
    if isinstance(value, str) and not re.fullmatch(r"\s*[-+]?\d+\s*", value):
        colour = value.strip().lower()
        if not re.fullmatch(r"#[0-9a-f]{6}", colour):
            raise InputError(f'must be an integer or a colour such as "#1e90ff", not "{value}"')
        return colour
    return integer(value, -MAX_LABEL, MAX_LABEL)


def pair(value: Any, low: float = -_FAR) -> tuple[float, float]:
    """Check [x, y], and return it as two floats."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise InputError(f"must be two numbers, [x, y], with no decimal comma; not {value!r}")
    return number(value[0], low, _FAR), number(value[1], low, _FAR)


Label = Annotated[int | str, BeforeValidator(one_label)]
Point = Annotated[tuple[float, float], BeforeValidator(pair)]


class ShapeSettings(Settings):
    """Shapes paint their labels in order, over any others. A pixel is painted if its centre is inside. Coordinates
    are `[x, y]` in pixels from the grid's top left corner, never on the map."""

    section = "`[[shapes]]`"
    example = '[[shapes]] with type = "ellipse"'

    type: Annotated[str, one_of(_KEYS, "type")]
    """The kind of shape."""
    label: Label
    """The label that it paints."""
    center: Point | None = None
    """The centre of a rectangle or an ellipse."""
    corner: Point | None = None
    """In place of `center`, the top left corner before the shape is rotated."""
    size: Annotated[tuple[float, float] | None, BeforeValidator(lambda value: pair(value, 1e-3))] = None
    """The `[width, height]` of a rectangle or an ellipse."""
    angle: Number | None = None
    """The degrees by which a rectangle or an ellipse is rotated about its centre, by default 0."""
    points: tuple[Point, ...] | None = None
    """The corners of a polygon, or the course of a line."""
    width: Annotated[float | None, between(1e-3, _FAR)] = None
    """The width of a line in pixels, by default 1."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        kind = plain_name(str(keys.get("type")))
        if kind not in _KEYS:
            return
        needed, optional = _KEYS[kind]
        for key in set(needed) - keys.keys():
            yield (key,), f"missing; every {kind} needs it"
        for key in sorted(keys.keys() - {"type", "label", *needed, *optional}):
            yield (key,), f"no {kind} takes this key; it takes {', '.join(needed + optional)}"
        if "center" in optional:
            keys.setdefault("angle", 0)
            if "center" in keys and "corner" in keys:
                yield ("center",), "keep either center or corner"
            elif "center" not in keys and "corner" not in keys:
                yield ("center",), "missing; add it, or corner"
        elif isinstance(keys.get("points"), list | tuple) and len(keys["points"]) < _LEAST_POINTS[kind]:
            yield ("points",), f"a {kind} needs at least {_LEAST_POINTS[kind]} points; add more"
        if kind == "line":
            keys.setdefault("width", 1)


#: More targets than one in ten pixels are a texture, and slow to draw one by one.
MAX_DENSITY = 0.1
MAX_SPREAD_DB = 15

Power = Annotated[float, between(-200, 200)]


class TargetSettings(Settings):
    """Each target is [a steady point scatterer](sensors.md#targets)."""

    section = "`[[targets]]`"
    example = "[[targets]] with position = [100.5, 80.5] and power_db = 20"

    position: Point
    """Its `[x, y]` in pixels from the grid's top left corner, so a pixel's centre ends in .5."""
    power_db: Power
    """Its peak intensity, which a pixel shows if the target lies on its centre."""
    phase: Number = 0.0
    """Its phase in degrees."""


class ScatterSettings(Settings):
    """These point targets lie at random. They belong to the truth, so the speckle's seed leaves them alone."""

    section = "A region's `targets`"
    example = "{ density = 1e-4, power_db = 10 }"

    density: Annotated[float, between(1e-12, MAX_DENSITY)]
    """The probability of a target in each pixel."""
    power_db: Power
    """The mean of their peak intensity in dB, which is normally distributed."""
    spread_db: Annotated[float, between(0, MAX_SPREAD_DB)] = 0.0
    """The standard deviation of that."""
