"""Naming the cause when shapes paint nothing."""

import numpy as np

from specklesim.errors import closest
from specklesim.ground.grid import Grid
from specklesim.ground.painting import Shape
from specklesim.raster.georef import as_matrix
from specklesim.scene.region_table import RegionSettings

#: A shape in degrees falls on the grid's first pixels, but is smaller than one: its bounds are at most this large.
_SPECK_PIXELS = 36
_IN_PIXELS = "shapes take [x, y] in pixels from the grid's top left corner, not map coordinates"


def _paints_nothing(shape: Shape, grid: Grid) -> bool:
    part = shape.bounds.clip(grid.box)
    if not part.area:
        return True
    return part.area <= _SPECK_PIXELS and not shape.covers(part).any()


def _named_shapes(grid: Grid) -> dict[str, Shape]:
    named = {f"shapes[{number}]": shape for number, shape in enumerate(grid.shapes, 1)}
    for number, change in enumerate(grid.changes, 1):
        if isinstance(change, Shape):
            named[f"changes[{number}]"] = change
    return named


def map_coordinates_warning(grid: Grid) -> str | None:
    """A warning if some shape misses the grid, but would lie on it if its coordinates were the map's."""
    shapes = _named_shapes(grid)
    if grid.georef.transform is None or not shapes:
        return None
    to_pixels = np.linalg.inv(as_matrix(grid.georef.transform))
    for name, shape in shapes.items():
        settings = shape.settings
        for x, y in settings.points or [settings.center or settings.corner or (0, 0)]:
            col, row, _ = to_pixels @ (x, y, 1)
            if not (0 <= col <= grid.box.width and 0 <= row <= grid.box.height):
                continue
            if not _paints_nothing(shape, grid):
                break
            return (
                f"{name} paints nothing: {_IN_PIXELS}. On this grid, [{x:.10g}, {y:.10g}] "
                f"on the map is [{col:.1f}, {row:.1f}]; sizes are in pixels too"
            )
    return None


def why_unused(region: RegionSettings, grid: Grid) -> str:
    """What to check for a region that has no pixel."""
    shapes = [shape for shape in _named_shapes(grid).values() if shape.settings.label in region.claims]
    if shapes and all(_paints_nothing(shape, grid) for shape in shapes):
        return f"its shapes miss the grid of {grid.box.width:,} × {grid.box.height:,}: {_IN_PIXELS}"
    if grid.vector:
        classes = {name.lower(): name for name in grid.vector.grid.classes.names}
        for claim in region.claims:
            meant = closest(str(claim), classes)
            if meant and meant != str(claim).lower():
                return f'did you mean "{classes[meant]}"?'
        return "check its label, and that its features are not hidden or smaller than a pixel"
    return "check its label"
