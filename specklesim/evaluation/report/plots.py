"""Where the marks of the page's plots go. The page itself draws them."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.figures import shortened
from specklesim.evaluation.leaderboard import Standing
from specklesim.evaluation.summary import RunMean

#: The plot of quality against time, in the page's pixels: its frame, and the size of a label's letters.
FRAME = {"left": 56, "right": 510, "top": 12, "bottom": 340}
_LETTER_WIDTH = 6.6
_LINE_HEIGHT = 14
#: Room within the frame, and between ticks.
_INSET = 16
_TICK_SPACING = 26
#: A label is tried beside its point, and then so many lines above or below it.
_LABEL_LINES = (0, -1, 1, -2, 2, -3, 3, -4, 4)
_POINT_RADIUS = 5


def interval_plot(estimates: dict[str, RunMean]) -> dict[str, Any] | None:
    """Positions from 0 to 1."""
    from matplotlib.ticker import MaxNLocator

    finite = {name: each for name, each in estimates.items() if math.isfinite(each.mean)}
    if not finite:
        return None
    margins = {name: each.margin if math.isfinite(each.margin) else 0 for name, each in finite.items()}
    lowest = min(each.mean - margins[name] for name, each in finite.items())
    highest = max(each.mean + margins[name] for name, each in finite.items())
    ticks = MaxNLocator(4).tick_values(lowest, highest)
    low = ticks[0]
    width = ticks[-1] - ticks[0]
    marks = []
    for name in sorted(finite, key=lambda name: finite[name].rank or 0):
        marks.append((name, (finite[name].mean - low) / width, margins[name] / width, finite[name].best))
    return {"ticks": [(f"{tick:zg}", (tick - low) / width) for tick in ticks], "marks": marks}


class _Rectangle(NamedTuple):
    left: float
    right: float
    top: float
    bottom: float

    def meets(self, other: "_Rectangle") -> bool:
        return (
            self.left < other.right
            and other.left < self.right
            and self.top < other.bottom
            and other.top < self.bottom
        )


def _place_labels(points: list[dict[str, Any]]) -> None:
    """Give each point, the best first, the nearest free place for its label. One that finds none goes without."""
    radius = _POINT_RADIUS
    taken = [
        _Rectangle(each["x"] - radius, each["x"] + radius, each["y"] - radius, each["y"] + radius)
        for each in points
    ]
    for point in points:
        width = _LETTER_WIDTH * len(point["label"])
        for line, side in product(_LABEL_LINES, (1, -1)):
            start = point["x"] + side * 2 * radius
            middle = point["y"] + line * _LINE_HEIGHT
            left, right = sorted((start, start + side * width))
            place = _Rectangle(left, right, middle - _LINE_HEIGHT / 2, middle + _LINE_HEIGHT / 2)
            is_inside = (
                FRAME["left"] < left
                and right < FRAME["right"]
                and FRAME["top"] < middle < FRAME["bottom"] - radius
            )
            if is_inside and not any(map(place.meets, taken)):
                taken.append(place)
                point.update(
                    label_x=round(start, 1), label_y=round(middle, 1), anchor="start" if side > 0 else "end"
                )
                break


def _round_ticks(position: Callable[[float], float], low: float, high: float) -> list[tuple[str, float]]:
    """Round numbers between two positions, the roundest first where they would crowd."""
    sizes = [digit * 10.0**power for digit in (1, 5, 2, 3, 1.5, 4, 7) for power in range(6, -5, -1)]
    ticks: list[tuple[str, float]] = []
    for value in (0.0, *(sign * size for size in sizes for sign in (1, -1))):
        at = position(value)
        if low <= at <= high and all(abs(at - other) > _TICK_SPACING for _, other in ticks):
            ticks.append((f"{value:g}", at))
    return ticks


def quality_plot(standings: list[Standing]) -> dict[str, Any] | None:
    """Score against time. Better is up; the scale is even among the leaders, and logarithmic far behind them."""
    timed = [each for each in standings if each.seconds_per_megapixel > 0 and math.isfinite(each.score)]
    if len(timed) < 2:
        return None
    scores = np.array([each.score for each in timed])
    even_part = float(np.median(scores) - scores.min()) or float(np.ptp(scores)) or 1.0
    span = math.asinh(np.ptp(scores) / even_part) or 1.0
    top = FRAME["top"] + 2 * _INSET

    def y(score: float) -> float:
        share = math.asinh((score - scores.min()) / even_part) / span
        return round(top + share * (FRAME["bottom"] - _INSET - top), 1)

    logs = [math.log10(each.seconds_per_megapixel) for each in timed]
    decades = range(math.floor(min(logs)), math.floor(max(logs)) + 2)

    def x(log: float) -> float:
        share = (log - decades[0]) / (decades[-1] - decades[0])
        return round(FRAME["left"] + _INSET + share * (FRAME["right"] - FRAME["left"] - 2 * _INSET), 1)

    points = []
    for each, log in zip(timed, logs, strict=True):
        margin = each.margin if math.isfinite(each.margin) else 0
        point = {
            "name": each.filter,
            "label": shortened(each.filter),
            "x": x(log),
            "y": y(each.score),
            "best": each.best,
        }
        point["high"] = max(y(each.score - margin), FRAME["top"])
        point["low"] = min(y(each.score + margin), FRAME["bottom"])
        points.append(point)
    _place_labels(points)
    return {
        "points": points,
        "x_ticks": [(f"{10.0**decade:g}", x(decade)) for decade in decades],
        "y_ticks": _round_ticks(y, FRAME["top"], FRAME["bottom"]),
        **FRAME,
    }
