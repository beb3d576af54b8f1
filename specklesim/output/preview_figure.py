"""Drawing a render's preview: its regions, its σ and its image, side by side, and any further panels below."""

import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.figures import decibels, display_range, drawing, shortened, show
from specklesim.output.map_colours import Colour, region_colours
from specklesim.output.more_panels import PanelPlan, in_false_colour
from specklesim.rendering.renderer import Renderer

MAX_LEGEND = 40
_LEGEND_COLUMNS = 6
_MAX_NAME = 22
#: A panel is at most this many times as long as it is wide, however thin the image.
_MAX_ASPECT = 8
# In inches. The panels are placed by hand, as a layout engine would draw everything twice.
_PANEL_SIDE = 4.6
_TITLE_WIDTH = 2.4
_GAP = 0.15
_LEGEND_ROW = 0.21
_BETWEEN_ROWS = 0.95  # for a title, and the colour bar of the panel above
_LEAST_HEIGHT = 1.5  # of the colour bar
_LEAST_WIDTH = 10  # of the figure, for its legend
#: A further panel's colour bar lies below it, within this share of its height.
_BAR_SHARE = 0.04


class Thumbnails(NamedTuple):
    """The pixels that the three panels show."""

    region_index: Array
    sigma: Array
    observed_db: Array


def _legend(names: list[str], colours: list[Colour], counts: Counter[int]) -> tuple[list[Any], list[str]]:
    """The patches and the names of the largest regions."""
    from matplotlib.patches import Patch

    listed = sorted(number for number, _ in counts.most_common(MAX_LEGEND))
    handles = [Patch(facecolor=colours[number], edgecolor="0.4", linewidth=0.5) for number in listed]
    labels = [shortened(names[number], _MAX_NAME) for number in listed]
    if len(counts) > MAX_LEGEND:
        handles.append(Patch(visible=False))
        labels.append(f"and {len(counts) - MAX_LEGEND:,} more")
    return handles, labels


def _draw_more(places: list[Any], more: list[tuple[PanelPlan, Array]], limits: tuple[float, float]) -> None:
    """Grey images share the `limits` of the observed one above them."""
    in_colour = [planes for plan, planes in more if plan.planes > 1]
    coloured = iter(in_false_colour(in_colour) if in_colour else ())
    for axes, (plan, planes) in zip(places, more, strict=True):
        if plan.planes > 1:
            show(axes, next(coloured), plan.title, (0, 1))
            continue
        image = show(axes, planes[0], plan.title, plan.limits or limits, plan.colours)
        if plan.names:
            image.set_cmap(image.get_cmap().resampled(len(plan.names)))
        if plan.limits:
            bar = axes.inset_axes((_BAR_SHARE, -_BAR_SHARE, 1 - 2 * _BAR_SHARE, _BAR_SHARE / 2))
            axes.figure.colorbar(image, cax=bar, orientation="horizontal")
            if plan.names:
                bar.set_xticks(range(len(plan.names)), plan.names)


def draw_preview(
    path: Path,
    renderer: Renderer,
    pictures: Thumbnails,
    counts: Counter[int],
    more: list[tuple[PanelPlan, Array]],
) -> None:
    """`counts` are the pixels of each region, by its number. `more` holds the planes of each further panel."""
    colours = region_colours(renderer)
    handles, labels = _legend([*renderer.regions.names, "nodata"], colours, counts)
    looks = renderer.scene.speckle.looks
    if looks == 1:
        observed_title = "observed, 1 look"
    else:
        observed_title = f"observed, {looks:g} looks"
    observed_title = renderer.layers["observed"].first_title(observed_title)
    sigma_title = renderer.layers["sigma"].first_title("σ, the ground truth")

    rows, cols = pictures.sigma.shape
    aspect = np.clip(rows / cols, 1 / _MAX_ASPECT, _MAX_ASPECT)
    panel_width = _PANEL_SIDE / max(aspect, 1)
    panel_height = _PANEL_SIDE * min(aspect, 1)
    cell = max(panel_width, _TITLE_WIDTH) + _GAP
    foot = 0.2 + _LEGEND_ROW * math.ceil(len(labels) / _LEGEND_COLUMNS)
    bar_height = max(panel_height, _LEAST_HEIGHT)
    row_height = panel_height + _BETWEEN_ROWS
    below = row_height * math.ceil(len(more) / 3)
    size = (max(3 * cell + 1, _LEAST_WIDTH), below + bar_height + foot + 0.4)
    left = (size[0] - 3 * cell - 0.7) / 2

    with drawing(path, size, layout=None) as figure:

        def axes(x: float, y: float, width: float, height: float) -> object:
            return figure.add_axes(np.array([left + x, y, width, height]) / np.tile(size, 2))

        def panel(column: int, y: float) -> object:
            return axes(column * cell + (cell - _GAP - panel_width) / 2, y, panel_width, panel_height)

        panels = [panel(column, below + foot) for column in range(3)]
        limits = display_range(pictures.observed_db)
        show(
            panels[0],
            np.array(colours)[pictures.region_index.astype(int)],
            renderer.layers["labels"].first_title("labels"),
            (0, 1),
        )
        show(panels[1], decibels(pictures.sigma), sigma_title, limits)
        image = show(panels[2], pictures.observed_db, observed_title, limits)
        figure.colorbar(image, cax=axes(3 * cell, below + foot, _GAP, bar_height), label="dB")
        places = [
            panel(i % 3, below - row_height * (i // 3 + 1) + _BETWEEN_ROWS / 2) for i in range(len(more))
        ]
        _draw_more(places, more, limits)
        figure.legend(
            handles,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, below / size[1]),
            ncols=_LEGEND_COLUMNS,
            frameon=False,
        )
