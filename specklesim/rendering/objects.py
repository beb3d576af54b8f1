"""The truth of a window's objects: the table of their boxes, and the image of their ids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.ground.hulls import CENTRE, FORWARD
from specklesim.ground.object_table import Frame, is_there
from specklesim.ground.outlines import (
    clipped_runs,
    pixel_counts,
    pixels_in,
    polygons,
    turned_boxes,
    upright_boxes,
)
from specklesim.ground.ships import ShipModel
from specklesim.scene.object_tables import MAX_KIND
from specklesim.scene.schema import Scene

UPRIGHT_BOX = ("left", "top", "right", "bottom")
TURNED_BOX = tuple(f"{axis}{corner}" for corner in "1234" for axis in "xy")
_INTEGERS = ("id", "region", "since", "until", *UPRIGHT_BOX, "pixels")
_COLUMNS = (
    *("id", "kind", "region", "since", "until", "x", "y", "length", "heading", "speed", "col", "row"),
    *(*UPRIGHT_BOX, *TURNED_BOX, "pixels", "visible", "cross_section_db", "power_db"),
)


class ObjectTable(np.ndarray):
    """This structured array has a row for each object. It has a type of its own, so that a data loader can leave it whole."""


def empty_table(count: int = 0, polarizations: tuple[str, ...] = ()) -> ObjectTable:
    columns = [*_COLUMNS, *(f"power_db_{name}" for name in polarizations if len(polarizations) > 1)]
    types = {"kind": f"U{MAX_KIND}", **dict.fromkeys(_INTEGERS, "i8")}
    return np.zeros(count, [(name, types.get(name, "f8")) for name in columns]).view(ObjectTable)


def rows_of(table: Array) -> list[dict[str, Any]]:
    """Return a table's rows as dictionaries of plain values."""
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def turned_corners(table: Array) -> Array:
    """Return the x and y of the corners of a table's turned boxes, as (objects, 4, 2)."""
    return np.column_stack([table[name] for name in TURNED_BOX]).reshape(-1, 4, 2)


@dataclass(frozen=True)
class Objects:
    """These are the objects as a `window` of the image shows them. `ships` holds them all, and may hold more.

    `kinds` are the names that their numbers stand for. They are drawn in this `frame`.
    `dates` is the length of the axis of dates that their image has, or 0 if it has none.
    """

    ships: Array
    frame: Frame
    window: Box
    kinds: list[str]
    polarizations: tuple[str, ...]
    dates: int

    @computed_once
    def _whole_runs(self) -> Array:
        if not len(self.ships):  # most scenes have none, and need not compile the kernel
            return np.empty((0, 4), np.int64)
        return self.frame.runs(self.ships)

    @computed_once
    def _runs(self) -> Array:
        """Return the runs that lie in the window, counted from its corner."""
        window = self.window
        return clipped_runs(self._whole_runs, window) - (0, window.row, window.col, window.col)

    def numbered_by(self, kinds: list[str]) -> "Objects":
        """Return the same objects, with the numbers of a list of kinds that holds all of theirs."""
        if kinds == self.kinds:
            return self
        ships = self.ships.copy()
        ships["kind"] = np.array([kinds.index(kind) for kind in self.kinds], int)[ships["kind"]]
        return replace(self, ships=ships, kinds=kinds)

    def table(self) -> ObjectTable:
        """List the objects that have a pixel in the window. Their boxes bound those pixels."""
        pixels = pixel_counts(self._runs, len(self.ships))
        ships = self.ships[pixels > 0]
        table = empty_table(len(ships), self.polarizations)
        if not len(ships):
            return table
        for name in ("id", "region", "length", "speed"):
            table[name] = ships[name]
        table["kind"] = np.array(self.kinds)[ships["kind"]]
        table["heading"] = ships["heading"] % 360
        table["since"] = ships["start"] + 1
        table["until"] = ships["stop"]
        table["x"], table["y"] = ships["position"].T
        table["col"], table["row"] = (ships[self.frame.axes][..., CENTRE] - self.window[:2]).T
        turned = turned_boxes(self._runs, self.ships[self.frame.axes][..., FORWARD])
        boxes = np.column_stack([upright_boxes(self._runs), turned.reshape(len(ships), -1)])
        for name, values in zip((*UPRIGHT_BOX, *TURNED_BOX), boxes.T, strict=True):
            table[name] = values
        table["pixels"] = pixels[pixels > 0]
        table["visible"] = (pixels / pixel_counts(self._whole_runs, len(self.ships)))[pixels > 0]
        table["cross_section_db"] = ships["section_db"][:, 0]
        table["power_db"] = ships["power_db"][:, 0]
        for channel, name in enumerate(self.polarizations if len(self.polarizations) > 1 else ()):
            table[f"power_db_{name}"] = ships["power_db"][:, channel]
        return table

    def polygons(self) -> list[Array]:
        """Return the edge of the mask of each object of the `table`."""
        return polygons(self._runs)

    def instances(self) -> Array:
        """Return each pixel's id, or 0. Where objects overlap, it is the highest."""
        images = np.zeros((max(self.dates, 1), *self.window.shape), np.int32)
        owners, rows, cols = pixels_in(self._runs)
        for date, image in enumerate(images):
            shown = is_there(self.ships, date)[owners]
            np.maximum.at(image, (rows[shown], cols[shown]), self.ships["id"][owners[shown]])
        return images if self.dates else images[0]


def objects_of(scene: Scene, model: ShipModel | None, ships: Array, window: Box) -> Objects:
    """Return the truth of some of a scene's objects in a window. A scene with no `model` has none."""
    dates = scene.speckle.date_count
    frame, kinds = (model.view.on_image, model.kinds) if model else (Frame("on_grid", (0.5, 0.5)), [])
    has_dates = dates > 1 and model is not None and model.vary
    return Objects(ships, frame, window, kinds, scene.speckle.polarizations or (), dates * has_dates)
