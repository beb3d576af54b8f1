"""The picture that `Render.plot` shows in a notebook."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.figures import decibels, display_range, shortened, show
from specklesim.scene.legends import names_water

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A panel shows at most so many pixels along a side. They are picked, not averaged, so that the speckle keeps its strength.
_MAX_SIDE = 1024
_LEGEND_COLUMNS = 6
#: In inches.
_PANEL_WIDTH = 3.6


def plot_render(
    labels: Array, names: Mapping[int, str], sigma: Array, observed: Array, title: str
) -> "Figure":
    """Draw one date and polarization. `sigma` and `observed` are linear intensity."""
    from matplotlib import colormaps, pyplot
    from matplotlib.patches import Patch

    step = math.ceil(max(labels.shape) / _MAX_SIDE)
    labels, sigma, observed = (each[::step, ::step] for each in (labels, sigma, observed))
    masks = {
        name: np.isin(labels, [label for label in names if names[label] == name])
        for name in dict.fromkeys(names.values())
    }
    largest = [name for name in sorted(masks, key=lambda name: -masks[name].sum()) if masks[name].any()]
    # The largest classes get a colour each, and the others are grey. Blue is kept for water.
    paired = [colour for colour in colormaps["tab20"](np.arange(20))[:, :3] if np.ptp(colour)]
    blue, *others = paired[::2] + paired[1::2]
    water = [name for name in largest if names_water(name)][:1]
    colours = dict.fromkeys(water, blue)
    colours |= dict(zip([name for name in largest if name not in water], others, strict=False))
    picture = np.full((*labels.shape, 3), 0.8)
    for name, colour in colours.items():
        picture[masks[name]] = colour

    height = _PANEL_WIDTH * np.clip(labels.shape[0] / labels.shape[1], 0.3, 1.5) + 1
    figure, panels = pyplot.subplots(1, 3, figsize=(3 * _PANEL_WIDTH + 1, height), layout="constrained")
    limits = display_range(decibels(observed))
    show(panels[0], picture, "labels", (0, 1))
    show(panels[1], decibels(sigma), "σ, the ground truth", limits)
    figure.colorbar(
        show(panels[2], decibels(observed), title, limits), ax=panels, label="dB", shrink=0.8, pad=0.01
    )
    patches = [Patch(facecolor=colour) for colour in colours.values()]
    texts = [shortened(name) for name in colours]
    legend = figure.legend(patches, texts, loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # users' names are never read as maths
    return figure
