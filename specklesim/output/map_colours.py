"""The colours of a preview's regions: those of the label file, or else those that a map would give their names."""

from collections import Counter
from itertools import cycle

import numpy as np

from specklesim.raster.labels import COLOUR
from specklesim.rendering.renderer import Renderer
from specklesim.scene.legends import cover_for

Colour = tuple[float, ...]

_NODATA_COLOUR = (0.86, 0.89, 0.93)
#: Regions of one kind go in turn so far towards white, or if negative towards black.
_SHADES = (0, 0.4, -0.3, 0.65, -0.5, 0.2, -0.15)
#: For names that say nothing. None of these looks like water, forest or a town.
_NEUTRAL = (
    "#d9c7a3",
    "#9467bd",
    "#f29e4c",
    "#8c564b",
    "#e377c2",
    "#7f7f7f",
    "#c5b0d5",
    "#5b3a70",
    "#c49c94",
    "#a8741a",
)


def _shaded(colour: Colour, rank: int) -> Colour:
    shade = _SHADES[rank % len(_SHADES)]
    towards = 1 if shade > 0 else 0
    return tuple(part + abs(shade) * (towards - part) for part in colour)


def _by_name(renderer: Renderer) -> list[Colour]:
    """A region's own name counts first, and then those of its classes."""
    from matplotlib.colors import to_rgb

    regions = renderer.regions
    covers = [cover_for(name) for name in regions.names]
    for label, name in renderer.grid.class_names.items():
        number = regions.owners.get(label, regions.nodata)
        if number != regions.nodata:
            covers[number] = covers[number] or cover_for(name)

    neutral = cycle(_NEUTRAL)
    used: Counter[str] = Counter()
    colours = []
    for cover in covers:
        colour = cover.colour if cover else next(neutral)
        colours.append(_shaded(to_rgb(colour), used[colour]))
        used[colour] += 1
    return colours


def region_colours(renderer: Renderer) -> list[Colour]:
    """Red, green and blue from 0 to 1 for each region, and then for nodata."""
    regions = renderer.regions
    palette = renderer.layers["labels"].palette
    colours = _by_name(renderer)
    for label, number in reversed(regions.owners.items()):  # so that a region's first label decides
        if number == regions.nodata:
            continue
        if label in palette:
            colours[number] = tuple(np.divide(palette[label][:3], 255))
        elif COLOUR <= label < 2 * COLOUR:
            colours[number] = tuple(part / 255 for part in (label - COLOUR).to_bytes(3))
    return [*colours, _NODATA_COLOUR]
