"""objects.geojson, which lists the ships and the other objects of a render or of a dataset, with their boxes."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box, Progress
from specklesim.ground.object_table import in_id_order
from specklesim.ground.targets import PLACED
from specklesim.output.sink import Note, RenderSink
from specklesim.raster.georeferencing.georef import as_matrix
from specklesim.rendering.block import Block
from specklesim.rendering.objects import rows_of, turned_corners
from specklesim.rendering.renderer import Renderer

OBJECT_LIST = "objects.geojson"
#: The masks of so many objects are held at once.
_AT_ONCE = 256
#: A degree's eighth decimal is a millimetre.
_DECIMALS = 8

Json = dict[str, Any]


def _located(renderer: Renderer, cols: Array, rows: Array) -> Array:
    """Return points of the grid as longitude and latitude; or, where those are not known, in the grid's own coordinates."""
    georef = renderer.grid.alignment_georef
    if georef.transform is None:
        return np.stack([cols, rows], axis=-1)
    points = georef.degrees_at(cols.ravel(), rows.ravel())
    if points is None or not np.isfinite(points).all():
        points = as_matrix(georef.transform)[:2] @ [cols.ravel(), rows.ravel(), np.ones(cols.size)]
    return points.T.reshape(*cols.shape, 2)


def _geometries(renderer: Renderer, table: Array) -> Iterator[Json]:
    """Yield each object's turned box on the map. An image in radar geometry is on no map, so there it is its true position."""
    if not renderer.is_on_grid:
        for point in _located(renderer, table["x"], table["y"]).round(_DECIMALS):
            yield {"type": "Point", "coordinates": point.tolist()}
        return
    corners = turned_corners(table) + renderer.window[:2]
    for ring in _located(renderer, corners[..., 0], corners[..., 1]).round(_DECIMALS):
        (x1, y1), (x2, y2) = ring[1:3] - ring[0]
        order = [0, 1, 2, 3, 0] if x1 * y2 > x2 * y1 else [0, 3, 2, 1, 0]  # GeoJSON's rings run anticlockwise
        yield {"type": "Polygon", "coordinates": [ring[order].tolist()]}


def object_features(renderer: Renderer, table: Array) -> Iterator[Json]:
    """Yield a GeoJSON feature for each row of the table of a window's objects."""
    if not len(table):
        return
    for row, geometry in zip(rows_of(table), _geometries(renderer, table), strict=True):
        properties: Json = {
            name: None if isinstance(value, float) and math.isnan(value) else value
            for name, value in row.items()
        }
        number = properties["region"]
        properties["region"] = None if number == PLACED else renderer.regions.names[number]
        yield {"type": "Feature", "geometry": geometry, "properties": properties}


@contextmanager
def json_list_writer(path: Path, head: Json, key: str) -> Iterator[Callable[[Iterable[Json]], None]]:
    """Open a JSON file that has the entries of `head` and then a long list under `key`. Give the function that adds to that."""
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps({**head, key: []}).removesuffix("]}"))
        separator = "\n"

        def write(entries: Iterable[Json]) -> None:
            nonlocal separator
            for entry in entries:
                file.write(separator + json.dumps(entry, allow_nan=False))
                separator = ",\n"

        yield write
        file.write("\n]}\n")


def feature_writer(path: Path) -> AbstractContextManager[Callable[[Iterable[Json]], None]]:
    return json_list_writer(path, {"type": "FeatureCollection"}, "features")


class ObjectListSink(RenderSink):
    """This sink writes objects.geojson. Chunks note the objects near them, and their boxes are found at the end."""

    patterns = (OBJECT_LIST,)

    @classmethod
    def applies(cls, renderer: Renderer) -> bool:
        return renderer.ground.ships is not None

    @classmethod
    def is_ours(cls, path: Path) -> bool:
        return False  # no release without a record wrote one

    def open(self, stack: ExitStack) -> None:
        self._found: list[Array] = []

    def write(self, block: Block) -> None:
        self._found.append(block.ground.ships)

    def close(self) -> Note:
        return {"ships": in_id_order(self._found)}

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        listed: set[int] = set()
        with feature_writer(self.folder / OBJECT_LIST) as write:
            for _, note in notes:
                ships = note["ships"]
                ships = ships[[key not in listed for key in ships["key"].tolist()]]
                listed.update(ships["key"].tolist())
                for first in range(0, len(ships), _AT_ONCE):
                    table = self.renderer.objects(ships[first : first + _AT_ONCE]).table()
                    write(object_features(self.renderer, table))
