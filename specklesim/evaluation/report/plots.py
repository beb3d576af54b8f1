"""The plots of a benchmark's page, which Matplotlib draws as SVG."""

import base64
import io
import math
from itertools import product
from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.figures import drawing, shortened
from specklesim.base.text import printable
from specklesim.evaluation.ranking.results import Standing
from specklesim.evaluation.ranking.summary import RunMean

_BEST_COLOUR = "#1e7d34"
_COLOUR = "#1558b0"
_GRID_COLOUR = "#e3e7ee"
#: A label is tried at these offsets from its marker, in points, until it covers nothing.
_LABEL_OFFSETS = list(product((0, 11, -11, 22, -22, 33, -33), (8, -8)))
#: The plot of intervals gives so many inches to each filter, and to its axis.
_ROW_HEIGHT = 0.16
_AXIS_HEIGHT = 0.3
_SCORE_TICKS = 6


def _data_url(svg: io.BytesIO) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _colour(result: RunMean | Standing) -> str:
    return _BEST_COLOUR if result.best else _COLOUR


def _finite_margin(result: RunMean | Standing) -> float:
    return result.margin if math.isfinite(result.margin) else 0


def interval_plot(estimates: dict[str, RunMean]) -> str | None:
    """Plot each filter's mean and confidence interval, in order of rank, and return the picture as a data URL."""
    names = [name for name in estimates if math.isfinite(estimates[name].mean)]
    if not names:
        return None
    names.sort(key=lambda name: estimates[name].rank or 0)
    shown = [estimates[name] for name in names]
    means = np.array([each.mean for each in shown])
    margins = np.array([_finite_margin(each) for each in shown])
    colours = [_colour(each) for each in shown]
    rows = range(len(names))
    height = _ROW_HEIGHT * len(names) + _AXIS_HEIGHT
    svg = io.BytesIO()
    with drawing(svg, (3.8, height), file_format="svg", layout="none") as figure:
        axes = figure.add_axes((0.4, _AXIS_HEIGHT / height, 0.55, 1 - _AXIS_HEIGHT / height), frame_on=False)
        axes.hlines(rows, means - margins, means + margins, colours)
        axes.scatter(means, rows, s=12, c=colours, zorder=3)
        # Filters of one kind differ in their options, so a long name keeps its end.
        labels = [printable(name if len(name) < 20 else "…" + name[-18:]) for name in names]
        axes.set(yticks=rows, yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
        axes.tick_params(length=0, labelsize=8)
        axes.locator_params("x", nbins=4)
        axes.grid(axis="x", color=_GRID_COLOUR)
    return _data_url(svg)


def _label_points(axes: Any, standings: list[Standing]) -> None:
    """Name each point at the nearest free position, the best filter first. A point that has none stays unnamed."""
    from matplotlib.transforms import Bbox

    points = [(each.seconds_per_megapixel, each.score) for each in standings]
    frame = axes.get_window_extent()
    taken = [Bbox([centre, centre]).padded(4) for centre in axes.transData.transform(points)]
    for standing, point in zip(standings, points, strict=True):
        for up, right in _LABEL_OFFSETS:
            label = axes.annotate(
                printable(shortened(standing.filter)),
                point,
                (right, up),
                textcoords="offset points",
                ha="left" if right > 0 else "right",
                va="center",
                color=_colour(standing),
            )
            extent = label.get_window_extent()
            if frame.count_contains(extent.corners()) == 4 and not extent.count_overlaps(taken):
                taken.append(extent)
                leader = {"arrowstyle": "-", "color": "#9aa3b2", "linewidth": 0.7, "shrinkA": 0}
                axes.annotate("", point, (right, up), textcoords="offset points", arrowprops=leader)
                break
            label.remove()


def quality_plot(standings: list[Standing]) -> str | None:
    """Plot each filter's score against its time, and return the picture as a data URL."""
    from matplotlib.ticker import LogLocator

    timed = [each for each in standings if each.seconds_per_megapixel > 0 and math.isfinite(each.score)]
    if len(timed) < 2:
        return None
    scores = np.array([each.score for each in timed])
    best = scores.min()
    linear_width = float(np.median(scores) - best) or float(np.ptp(scores)) or 1.0

    # The scale is linear among the leaders, and logarithmic far behind them.
    def compress(score: Array) -> Array:
        return np.arcsinh((score - best) / linear_width)

    def expand(position: Array) -> Array:
        return best + linear_width * np.sinh(position)

    svg = io.BytesIO()
    with drawing(svg, (5.4, 4), file_format="svg", layout="none") as figure:
        axes = figure.add_axes((0.15, 0.12, 0.82, 0.86), xscale="log")
        axes.set_yscale("function", functions=(compress, expand))
        seconds = [each.seconds_per_megapixel for each in timed]
        colours = [_colour(each) for each in timed]
        margins = np.array([_finite_margin(each) for each in timed])
        axes.scatter(seconds, scores, s=16, c=colours, zorder=3)
        axes.margins(0.1)
        # The points alone set the limits, since a poor filter's interval may be far wider than the rest.
        axes.set_ylim(axes.get_ylim())
        axes.vlines(seconds, scores - margins, scores + margins, colours, linewidth=0.8)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        ticks = expand(np.linspace(0, compress(scores.max()), _SCORE_TICKS))
        axes.set_yticks(ticks, [f"{tick:z.3g}" for tick in ticks])
        axes.invert_yaxis()
        axes.set(xlabel="seconds a megapixel", ylabel="score; better is up")
        axes.grid(color=_GRID_COLOUR)
        _label_points(axes, timed)
    return _data_url(svg)
