"""The table of a scene's objects: its ships, and those point targets that have a kind.

An object has an id, an extent and a power. A point is the simplest, with a length of 0; `ground.targets` gives its echo.
Each has axes, as `ground.hulls` describes them, on the grid and on the raster where the radar forms its image.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.ground.hulls import CENTRE, outline_runs
from specklesim.scene.object_tables import ShipSettings, TargetSettings
from specklesim.scene.schema import Scene
from specklesim.stats.polarimetry import QUAD

#: A list of objects is an array of this type.
SHIP = np.dtype(
    [
        ("id", np.int32),
        ("key", np.uint64),  # the hash that all of its draws come from
        ("kind", np.int32),  # its index in `object_kinds`
        ("region", np.int32),  # the number of the one that scattered it, or `PLACED`
        ("start", np.int32),  # it is there on the dates of range(start, stop)
        ("stop", np.int32),
        ("position", float, 2),  # where it truly is on the grid
        ("length", float),
        ("heading", float),
        ("speed", float),
        ("power_db", float, len(QUAD)),  # by channel: the sum of its intensity over the image's pixels
        ("section_db", float, len(QUAD)),  # the same as a cross-section, in dB m²
        ("on_grid", float, (2, 4)),
        ("on_radar", float, (2, 4)),  # only where that is not the grid
    ]
)
NO_SHIPS = np.empty(0, SHIP)


def placed_settings(scene: Scene) -> list[ShipSettings | TargetSettings]:
    return [*scene.ships, *(each for each in scene.targets if each.kind)]


def object_kinds(scene: Scene) -> list[str]:
    """List the kinds of a scene's objects by name. A scene with none has no objects."""
    of_fleets = {region.ships.kind for region in scene.regions.values() if region.ships}
    return sorted(of_fleets | {str(each.kind) for each in placed_settings(scene)})


def objects_vary(scene: Scene) -> bool:
    """Return whether a scene's objects may differ between its dates."""
    are_new = any(region.ships and not region.ships.stay for region in scene.regions.values())
    return are_new or any(each.since or each.until for each in placed_settings(scene))


def is_there(ships: Array, date: int) -> Array:
    return (ships["start"] <= date) & (date < ships["stop"])


def hulls_on(ships: Array, date: int) -> Array:
    """Return the objects that are there on a date and have a hull, which a point has not."""
    return ships.compress(is_there(ships, date) & (ships["length"] > 0))


def in_id_order(parts: Sequence[Array]) -> Array:
    """Join sorted lists of objects into one that has each once. Sums over them then round alike in every window."""
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        return parts[0] if parts else NO_SHIPS
    # As plain bytes, which NumPy joins many times faster than it does their fields.
    ships = np.concatenate([part.view(f"V{SHIP.itemsize}") for part in parts]).view(SHIP)
    ships = by_id(ships)
    return ships.compress(np.append(True, ships["key"][1:] != ships["key"][:-1]))


def by_id(ships: Array) -> Array:
    return ships.take(np.lexsort((ships["key"], ships["id"])))


def centred_in(ships: Array, box: Box) -> Array:
    """Return the objects whose centres appear in a box of the grid."""
    x, y = ships["on_grid"][..., CENTRE].T
    return ships.compress(
        (x >= box.col) & (x < box.col + box.width) & (y >= box.row) & (y < box.row + box.height)
    )


class Frame(NamedTuple):
    """A frame is a raster that ships are drawn on. `axes` names their field of axes, and `margin` is half of the resolution."""

    axes: str
    margin: tuple[float, float]

    def runs(self, ships: Array) -> Array:
        """Return the `outline_runs` of the ships' true masks."""
        return outline_runs(ships["key"], ships["length"], ships[self.axes], self.margin)
