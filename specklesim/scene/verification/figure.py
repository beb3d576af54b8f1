"""The figure that `verify` draws."""

from pathlib import Path

import numpy as np

from specklesim.figures import drawing, shortened
from specklesim.scene.verification.checks import MISMATCH, TOO_SMALL
from specklesim.scene.verification.verifying import Verification

MAX_DRAWN = 8


def draw_verification(result: Verification, path: Path) -> None:
    """For the regions that fail, then the largest: measured less theory, inside the allowed band."""
    ranked = sorted(result.regions, key=lambda region: (region.status != MISMATCH, -region.pixels))[
        :MAX_DRAWN
    ]
    names = list(dict.fromkeys(name for region in ranked for name in region._curves)) or ["law of the return"]
    with drawing(path, (3.6 * max(len(names), 2), 0.5 + 1.9 * len(ranked))) as figure:
        for region, row in zip(ranked, figure.subplots(len(ranked), len(names), squeeze=False), strict=True):
            for name, axes in zip(names, row, strict=True):
                axes.set_title(f"{shortened(region.name)}: {name}")
                if name not in region._curves:
                    small = any(check.name == name and check.status == TOO_SMALL for check in region.checks)
                    axes.text(
                        0.5,
                        0.5,
                        "too small to judge" if small or not region.checks else "none to check",
                        ha="center",
                    )
                    axes.set(xticks=[], yticks=[])
                    continue
                x, measured, theory, margin = np.transpose(sorted(region._curves[name]))
                base = 0 if "correlation" in name else theory
                axes.errorbar(
                    x,
                    theory - base,
                    margin,
                    fmt="_",
                    color="0.6",
                    elinewidth=5,
                    label="theory, and its tolerance",
                )
                axes.plot(
                    x,
                    measured - base,
                    "o",
                    markersize=4,
                    color="C3" if region.status == MISMATCH else "C0",
                    label="measured",
                )
                lags = "correlation" in name
                axes.set(
                    xlabel="lag, pixels" if lags else "probability",
                    ylabel="correlation" if lags else "measured − theory",
                )
        handles = next((axes.get_legend_handles_labels() for axes in figure.axes if axes.lines), None)
        if handles:
            figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
