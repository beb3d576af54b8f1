"""The keys of a scene's `[[shapes]]`.

Other tables share the types of labels and points with them.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from specklesim.base.input_checks import integer, is_listed, number
from specklesim.base.settings import Number, Problem, Settings, between, number_type, one_of
from specklesim.errors import InputError, plain_name
from specklesim.fields.correlation_settings import MAX_LENGTH, MIN_LENGTH, one_length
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
    "blobs": (["share", "scale"], ["roughness", "stretch", "angle", "over", "parcels"]),
    "river": (["width", "scale"], ["angle", "over"]),
    "flood": (["width"], ["scale", "roughness", "spreads_from", "over", "parcels"]),
    "piers": (["width", "scale", "over"], ["share"]),
}
#: These types have no position, and go on without end.
NATURAL_TYPES = ("blobs", "river", "flood", "piers")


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


def _width(value: Any) -> float | str:
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        return one_length(value)
    return number(value, 1e-3, _FAR)


def _region_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"must be a region's name in quotes, not {value!r}")
    return str(value)


def _region_names(value: Any) -> tuple[str, ...]:
    if not is_listed(value):
        value = [value]
    if not len(value):
        raise InputError("the list is empty; name at least one region, or remove this key")
    return tuple(map(_region_name, value))


Length = Annotated[float | str, BeforeValidator(one_length, number_type(MIN_LENGTH, MAX_LENGTH) | str)]
Stretch = Annotated[float, between(1, 20)]
RegionNames = Annotated[tuple[str, ...], BeforeValidator(_region_names, str | list[str])]
Label = Annotated[int | str, BeforeValidator(one_label)]
Point = Annotated[tuple[float, float], BeforeValidator(pair)]


class ShapeSettings(Settings):
    """Shapes paint their labels in order, over any others. A pixel is painted if its centre is inside. Coordinates
    are `[x, y]` in pixels from the grid's top left corner, never on the map. The types `blobs`, `river`, `flood` and `piers` are
    [natural shapes](land.md#natural-shapes), which have no position."""

    section = "`[[shapes]]`"
    example = '[[shapes]] with type = "ellipse"'

    type: Annotated[str, one_of(_KEYS, "type")]
    """The kind of shape."""
    label: Label | None = None
    """The label that it paints. It needs this key or `region`."""
    center: Point | None = None
    """The centre of a rectangle or an ellipse."""
    corner: Point | None = None
    """In place of `center`, the top left corner before the shape is rotated."""
    size: Annotated[tuple[float, float] | None, BeforeValidator(lambda value: pair(value, 1e-3))] = None
    """The `[width, height]` of a rectangle or an ellipse."""
    angle: Number | None = None
    """The degrees by which a rectangle, an ellipse or blobs are rotated, by default 0; or towards which rivers flow, by
    default at random. They count anticlockwise from the rows."""
    points: tuple[Point, ...] | None = None
    """The corners of a polygon, or the course of a line."""
    width: Annotated[Any, BeforeValidator(_width, number_type(1e-3, _FAR) | str)] = None
    """The width of a line in pixels, by default 1. In pixels or on the ground, that of the largest rivers or of piers, or how
    far a flood typically reaches from the water."""
    region: Annotated[str | None, BeforeValidator(_region_name, str)] = None
    """In place of `label`, the name of the region whose first label it paints."""
    share: Annotated[float | None, between(0, 1)] = None
    """The share of the ground that blobs cover; or of the places for piers that have one, by default all."""
    scale: Length | None = None
    """In pixels or on the ground: about the width of a blob, the distance between rivers, the length of the longest
    piers, or the size of the hollows that a flood finds, which is 600 m by default."""
    roughness: Annotated[float | None, between(0, 1)] = None
    """How ragged the outline of blobs or of a flood is, by default 0.5."""
    stretch: Stretch | None = None
    """How many times as long as wide blobs are, by default 1."""
    over: RegionNames | None = None
    """The regions that a natural shape may paint over, by default all. Piers run out into these."""
    spreads_from: RegionNames | None = None
    """The regions that a flood spreads from. By default they are its own, and all that are marked or named as water."""
    parcels: bool | None = None
    """If true, it takes whole parcels where a region has them. A flood does so by default, and blobs do not."""

    @property
    def is_natural(self) -> bool:
        return self.type in NATURAL_TYPES

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "label" in keys and "region" in keys:
            yield ("region",), "keep either label or region"
        elif "label" not in keys and "region" not in keys:
            yield ("label",), "missing; add it, or the name of a region as region"
        kind = plain_name(str(keys.get("type")))
        if kind not in _KEYS:
            return
        needed, optional = _KEYS[kind]
        noun = f"shape of {kind}" if kind in ("blobs", "piers") else kind
        for key in sorted(set(needed) - keys.keys()):
            yield (key,), f"missing; every {noun} needs it"
        for key in sorted(keys.keys() - {"type", "label", "region", *needed, *optional}):
            yield (key,), f"no {noun} takes this key; it takes {', '.join(needed + optional)}"
        if "center" in optional:
            keys.setdefault("angle", 0)
            if "center" in keys and "corner" in keys:
                yield ("center",), "keep either center or corner"
            elif "center" not in keys and "corner" not in keys:
                yield ("center",), "missing; add it, or corner"
        elif isinstance(keys.get("points"), list | tuple) and len(keys["points"]) < _LEAST_POINTS.get(
            kind, 0
        ):
            yield ("points",), f"a {kind} needs at least {_LEAST_POINTS[kind]} points; add more"
        if kind == "line":
            width = keys.setdefault("width", 1)
            if isinstance(width, str) and width.strip()[-1:].isalpha():
                yield ("width",), "a line's width is in pixels, as its points are; write a bare number"
        if kind == "flood":
            keys.setdefault("parcels", True)
