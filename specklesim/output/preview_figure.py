"""Drawing a render's preview: its regions, its σ and its image side by side.

A scene with polarizations, dates, slicks or terrain gets further panels below. Regions take the colours of the label file, or
else those that a map would give their names.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.figures import decibels, display_range, drawing, shortened, show
from specklesim.raster.maps.labels import COLOUR
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.scene.legends import cover_for
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.quantities import as_intensity
from specklesim.stats.polarimetry import PAULI, lexicographic_weights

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
    """Choose each region's colour from its own name, or else from those of its classes."""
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
    """Return red, green and blue from 0 to 1 for each region, and then for nodata."""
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


#: So many dates are shown, from the first to the last.
_MAX_DATES = 6
_CENTIMETRES = 100
#: These limits stand for the largest modulus that a panel holds, on both sides of 0.
_ABOUT_ZERO = (-math.inf, math.inf)
_MASK_NAMES = ("neither", "shadow", "layover", "both")
_SEA_NAMES = ("neither", "slick", "object")

#: Takes the pixels that a panel shows from an array over a block.
Pick = Callable[[Array], Array]


class PanelPlan(NamedTuple):
    """This plans a further panel. `gather` gives one plane, or three for false colour. With no `limits` they are in dB.

    A plane of the integers from 0 has `names` for them.
    """

    title: str
    planes: int
    gather: Callable[[Block, Pick], Array]
    limits: tuple[float, float] | None = None
    colours: str = "gray"
    names: tuple[str, ...] = ()


def _pauli_powers(channels: Array, quantity: str) -> Array:
    """Return the Pauli powers of double bounce, volume and surface."""
    if quantity == "covariance":
        powers = np.einsum("ki,ijrc,kj->krc", PAULI, channels, PAULI).real
    else:
        weights = PAULI * lexicographic_weights(len(PAULI))
        powers = np.abs(np.einsum("ki,irc->krc", weights, channels)) ** 2
    return powers[[1, 2, 0]]


def _is_pauli(renderer: Renderer) -> bool:
    return renderer.sensor.channels == len(PAULI) and renderer.sensor.quantity in ("complex", "covariance")


def _colour_names(renderer: Renderer) -> str:
    names = renderer.scene.speckle.polarizations or ()
    if _is_pauli(renderer):
        return "HH − VV, HV, HH + VV"
    if len(names) == 2:
        return f"{names[0]}, {names[1]}, {names[0]}/{names[1]}"
    return ", ".join(names)


def _image_of(renderer: Renderer, date: int, title: str) -> PanelPlan:
    """Plan the panel of one date, in grey for one channel and otherwise in false colour."""
    sensor = renderer.sensor

    def gather(block: Block, pick: Pick) -> Array:
        channels = pick(block["observed"][date] if sensor.dates > 1 else block["observed"])
        if _is_pauli(renderer):
            return decibels(_pauli_powers(channels, sensor.quantity))
        if sensor.forms_matrices:
            channels = diagonal(channels)
        in_db = decibels(as_intensity(channels, sensor.quantity))
        if sensor.channels == 2:
            return np.array([*in_db, in_db[0] - in_db[1]])
        return in_db

    return PanelPlan(title, 1 if sensor.channels == 1 else 3, gather)


def _coherence(block: Block, pick: Pick) -> Array:
    coherence = pick(block.acquisition.image_coherence(1)[0])
    return np.where(pick(block.cropped(block.ground.has_data_on_any_date)), coherence, np.nan)


def _last_displacement(block: Block, pick: Pick) -> Array:
    return _CENTIMETRES * pick(block["displacement"][-1])


def _last_phase(block: Block, pick: Pick) -> Array:
    return np.angle(np.exp(1j * pick(block["phase"][-1])))


def _interferogram(renderer: Renderer) -> PanelPlan:
    def gather(block: Block, pick: Pick) -> Array:
        images = pick(block["observed"])
        if renderer.sensor.channels > 1:
            images = images[:, 0]
        return np.angle(images[-1] * images[0].conj())

    return PanelPlan("interferogram, last date against first", 1, gather, (-np.pi, np.pi), "twilight")


def _first_change(block: Block, pick: Pick) -> Array:
    changed = pick(block["change"])
    return np.where(changed.any(axis=0), changed.argmax(axis=0) + 1, np.nan)


def _objects_and_slicks(block: Block, pick: Pick) -> Array:
    instances, slicks = (
        pick(block[name].reshape(-1, *block.box.shape)[0]) for name in ("instances", "slicks")
    )
    return np.where(instances, 2, slicks)


def _of_layer(name: str, title: str, limits: tuple[float, float], colours: str) -> PanelPlan:
    def gather(block: Block, pick: Pick) -> Array:
        return np.where(np.isnan(pick(block["incidence"])), np.nan, pick(block[name]))

    return PanelPlan(title, 1, gather, limits, colours)


def plan_panels(renderer: Renderer) -> list[PanelPlan]:
    """Plan the preview's further panels, of which one image of flat ground has none."""
    sensor = renderer.sensor
    colours = f"RGB: {_colour_names(renderer)}" if sensor.channels > 1 else ""
    plans = []
    if sensor.dates > 1:
        names = renderer.layers["observed"].axes[0].labels
        for date in np.linspace(0, sensor.dates - 1, min(sensor.dates, _MAX_DATES)).round().astype(int):
            plans.append(_image_of(renderer, date, f"{names[date]}  {colours}".strip()))
    elif colours:
        plans.append(_image_of(renderer, 0, colours))
    if sensor.has_temporal_coherence:
        plans.append(PanelPlan("true coherence, first two dates", 1, _coherence, (0, 1), "viridis"))
    if "displacement" in renderer.layers:
        plans.append(
            PanelPlan("cm towards the radar, last date", 1, _last_displacement, _ABOUT_ZERO, "RdBu_r")
        )
    if "phase" in renderer.layers:
        plans.append(
            PanelPlan("true phase, last date against first", 1, _last_phase, (-np.pi, np.pi), "twilight")
        )
    if sensor.has_temporal_coherence and sensor.quantity == "complex":
        plans.append(_interferogram(renderer))
    if "change" in renderer.layers:
        plans.append(PanelPlan("the date of the first change", 1, _first_change, (1, sensor.dates), "plasma"))
    if "slicks" in renderer.layers:
        title = "slicks and objects" + ", first date" * (sensor.dates > 1)
        plans.append(
            PanelPlan(title, 1, _objects_and_slicks, (-0.5, len(_SEA_NAMES) - 0.5), "magma", _SEA_NAMES)
        )
    if renderer.terrain:
        plans.append(_of_layer("incidence", "local incidence, degrees", (0, 90), "cividis"))
        mask = _of_layer("mask", "mask", (-0.5, len(_MASK_NAMES) - 0.5), "gnuplot2_r")
        plans.append(mask._replace(names=_MASK_NAMES))
    return plans


def in_false_colour(panels: list[Array]) -> list[Array]:
    """Convert panels of three planes of dB to (rows, cols, RGBA). All share each colour's range, so that dates compare."""
    planes = np.array(panels, np.float32)
    for plane in planes.swapaxes(0, 1):
        low, high = display_range(plane)
        plane[...] = np.clip((plane - low) / (high - low), 0, 1)
    alpha = np.isfinite(planes).all(axis=1, keepdims=True)
    return list(np.moveaxis(np.concatenate([np.nan_to_num(planes), alpha], axis=1), 1, -1))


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
    """These are the pixels that the three main panels show."""

    region_index: Array
    sigma: Array
    observed_db: Array


def _legend(names: list[str], colours: list[Colour], counts: Counter[int]) -> tuple[list[Any], list[str]]:
    """Return the patches and the names of the largest regions."""
    from matplotlib.patches import Patch

    listed = sorted(number for number, _ in counts.most_common(MAX_LEGEND))
    handles = [Patch(facecolor=colours[number], edgecolor="0.4", linewidth=0.5) for number in listed]
    labels = [shortened(names[number], _MAX_NAME) for number in listed]
    if len(counts) > MAX_LEGEND:
        handles.append(Patch(visible=False))
        labels.append(f"and {len(counts) - MAX_LEGEND:,} more")
    return handles, labels


def _draw_more(
    further_axes: list[Any], more: list[tuple[PanelPlan, Array]], limits: tuple[float, float]
) -> None:
    """Draw the further panels. Grey images share the `limits` of the observed one above them."""
    in_colour = [planes for plan, planes in more if plan.planes > 1]
    coloured = iter(in_false_colour(in_colour) if in_colour else ())
    for axes, (plan, planes) in zip(further_axes, more, strict=True):
        if plan.planes > 1:
            show(axes, next(coloured), plan.title, (0, 1))
            continue
        own_limits = plan.limits or limits
        if own_limits == _ABOUT_ZERO:
            largest = float(np.abs(np.nan_to_num(planes)).max()) or 1.0
            own_limits = (-largest, largest)
        image = show(axes, planes[0], plan.title, own_limits, plan.colours)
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
    """Draw the preview.

    `counts` are the pixels of each region, by its number. `more` holds the planes of each further panel.
    """
    colours = region_colours(renderer)
    handles, labels = _legend([*renderer.regions.names, "nodata"], colours, counts)
    looks = renderer.looks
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
        further_axes = [
            panel(i % 3, below - row_height * (i // 3 + 1) + _BETWEEN_ROWS / 2) for i in range(len(more))
        ]
        _draw_more(further_axes, more, limits)
        figure.legend(
            handles,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, below / size[1]),
            ncols=_LEGEND_COLUMNS,
            frameon=False,
        )
