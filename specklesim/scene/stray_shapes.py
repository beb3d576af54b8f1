"""Naming the cause when shapes paint nothing."""

import numpy as np

from specklesim.scene.grid import Grid
from specklesim.scene.schema import Scene
from specklesim.scene.shapes import Shape

#: A shape in degrees falls on the grid's first pixels, but is smaller than one: its bounds are at most this large.
_SPECK_PIXELS = 36
_IN_PIXELS = "shapes take [x, y] in pixels from the grid's top left corner, not map coordinates"


def _paints_nothing(shape: Shape, grid: Grid) -> bool:
    part = shape.bounds.clip(grid.box)
    return not part.area or (part.area <= _SPECK_PIXELS and not shape.covers(part).any())


def map_coordinates_doubt(scene: Scene, grid: Grid) -> str | None:
    """A warning if some shape misses the grid, but would lie on it if its coordinates were the map's."""
    if grid.georef.transform is None or not scene.shapes:
        return None
    to_pixels = np.linalg.inv(np.reshape(tuple(grid.georef.transform), (3, 3)))
    for number, shape in enumerate(scene.shapes, 1):
        for x, y in shape.points or [shape.center or shape.corner or (0, 0)]:
            col, row, _ = to_pixels @ (x, y, 1)
            if 0 <= col <= grid.box.width and 0 <= row <= grid.box.height:
                if _paints_nothing(shape, grid):
                    return (
                        f"shapes[{number}] paints nothing: {_IN_PIXELS}. On this grid, [{x:.10g}, {y:.10g}] "
                        f"on the map is [{col:.1f}, {row:.1f}]; sizes are in pixels too"
                    )
                break
    return None


def why_unused(scene: Scene, grid: Grid, name: str) -> str:
    """What to check for a region that has no pixel."""
    claims = scene.regions[name].claims
    shapes = [shape for shape in scene.shapes if shape.label in claims]
    if shapes and all(_paints_nothing(shape, grid) for shape in shapes):
        return f"its shapes miss the grid of {grid.box.width:,} × {grid.box.height:,}: {_IN_PIXELS}"
    return "check its label"
