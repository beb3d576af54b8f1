"""A picture of a dataset's first samples, each beside its σ."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.figures import decibels, display_range, drawing, show
from specklesim.datasets.sampler import RenderedSample, Sampler
from specklesim.datasets.splits import split_of
from specklesim.speckle.quantities import as_intensity

_MAX_SAMPLES = 16
_PAIRS_IN_A_ROW = 4
#: A larger patch shows only every n-th pixel.
_MAX_SIDE = 384


class _Panel(NamedTuple):
    title: str
    image_db: Array


def _panel(sample: RenderedSample, name: str, title: str) -> _Panel:
    layer = sample.renderer.declared[name]
    intensity = as_intensity(layer.first_image(sample.arrays[name]), layer.quantity)
    step = len(intensity) // _MAX_SIDE + 1
    return _Panel(layer.first_title(title), decibels(intensity[::step, ::step]))


def draw_contact_sheet(path: Path, sampler: Sampler, count: int) -> None:
    """`count` is the dataset's length."""
    shown = min(count, _MAX_SAMPLES)
    panels = []
    for index in range(shown):
        sample = sampler.render(index)
        panels.append(_panel(sample, "observed", f"{index}, {split_of(index)}"))
        panels.append(_panel(sample, "sigma", "its σ"))
    limits = display_range(np.array([panel.image_db for panel in panels[::2]]))
    rows = math.ceil(shown / _PAIRS_IN_A_ROW)
    # Placed by hand, in shares of the figure: a layout engine is slow on 32 panels.
    edges = {
        "left": 0.005,
        "right": 0.93,
        "bottom": 0.05 / rows,
        "top": 1 - 0.13 / rows,
        "wspace": 0.04,
        "hspace": 0.16,
    }
    with drawing(path, (14, 1.85 * rows), layout=None) as figure:
        places = figure.subplots(rows, 2 * _PAIRS_IN_A_ROW, squeeze=False, gridspec_kw=edges).ravel()
        for axes, panel in zip(places, panels, strict=False):
            image = show(axes, panel.image_db, panel.title, limits)
        for axes in places[len(panels) :]:
            axes.axis("off")
        figure.colorbar(image, cax=figure.add_axes((0.94, 0.1, 0.01, 0.8)), label="dB")
