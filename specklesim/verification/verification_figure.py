"""The figure that `verify` draws: measured values inside the band that theory allows."""

from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.figures import drawing, shortened
from specklesim.verification.checks import MISMATCH, TOO_SMALL
from specklesim.verification.verifying import RegionReport, Verification

MAX_DRAWN = 8


def _draw_blank(axes: Any, region: RegionReport, name: str) -> None:
    is_too_small = any(check.name == name and check.status == TOO_SMALL for check in region.checks)
    if is_too_small or not region.checks:
        text = "too small to judge"
    else:
        text = "none to check"
    axes.text(0.5, 0.5, text, ha="center")
    axes.set(xticks=[], yticks=[])


def _draw_curve(axes: Any, region: RegionReport, name: str) -> None:
    x, measured, theory, margin = np.transpose(sorted(region.curves[name]))
    if "correlation" in name:
        axes.set(xlabel="lag, pixels", ylabel="correlation")
    else:  # a law's band is too narrow to see, except about zero
        measured = measured - theory
        theory = np.zeros_like(theory)
        axes.set(xlabel="probability", ylabel="measured − theory")
    axes.errorbar(x, theory, margin, fmt="_", color="0.6", elinewidth=5, label="theory, and its tolerance")
    colour = "C3" if region.status == MISMATCH else "C0"
    axes.plot(x, measured, "o", markersize=4, color=colour, label="measured")


def draw_verification(result: Verification, path: Path) -> None:
    """A row for each region, those that fail first and then the largest; and a column for each kind of curve."""
    # The atmosphere's report has checks, but none that is drawn.
    drawn = [region for region in result.regions if not any(check.name == "rms" for check in region.checks)]
    ranked = sorted(drawn, key=lambda region: (region.status != MISMATCH, -region.pixels))
    shown = ranked[:MAX_DRAWN]
    names = list(dict.fromkeys(name for region in shown for name in region.curves)) or ["law of the return"]
    with drawing(path, (3.6 * max(len(names), 2), 0.5 + 1.9 * len(shown))) as figure:
        rows = figure.subplots(len(shown), len(names), squeeze=False)
        for region, row in zip(shown, rows, strict=True):
            for name, axes in zip(names, row, strict=True):
                axes.set_title(f"{shortened(region.name)}: {name}")
                if name in region.curves:
                    _draw_curve(axes, region, name)
                else:
                    _draw_blank(axes, region, name)
        with_curves = [axes for axes in figure.axes if axes.lines]
        if with_curves:
            handles, labels = with_curves[0].get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
