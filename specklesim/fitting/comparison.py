"""The comparison of an image with its twin, in figures and in a picture."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.figures import decibels, display_range, drawing, shortened, show
from specklesim.errors import warn
from specklesim.fitting.features import NEAR, Footprint
from specklesim.fitting.regions import MIN_REGION_PIXELS, FittedRegion

#: So many regions are drawn, or named in a warning.
MAX_SHOWN = 4
#: A twin is poor past these misses in mean (dB), Kolmogorov–Smirnov distance and log correlation. They are twice
#: what the twins of real land and sea are held to.
_POOR_MEAN_DB = 1.0
_POOR_DISTANCE = 0.08
_POOR_CORRELATION = 0.1
#: A histogram is drawn from at most so many values, and an image from so many pixels along a side.
_MAX_VALUES = 200_000
_MAX_SIDE = 700


@dataclass(frozen=True)
class RegionComparison:
    """The comparison of one region with its twin. `sorted_db` and `near` hold the image's values, then the twin's."""

    name: str
    mean_db: float
    distance: float
    sorted_db: Array
    near: Array

    @property
    def correlation(self) -> float:
        """The largest error in the short-lag correlations."""
        return float(np.abs(self.near[0] - self.near[1]).max())


def _ks_distance(real: Array, twin: Array) -> float:
    """Return the Kolmogorov–Smirnov distance of two sorted samples of one size, on both sides of each step.

    SciPy's `ks_2samp` holds several copies of both, which would set a large fit's peak memory.
    """
    below = np.searchsorted(twin, real, "left") - np.searchsorted(real, real, "left")
    up_to = np.searchsorted(twin, real, "right") - np.searchsorted(real, real, "right")
    return max(np.abs(below).max(), np.abs(up_to).max()) / len(real)


def compare_region(region: FittedRegion, tiles: list[Array], twin: list[Array]) -> RegionComparison | None:
    """Compare a region with its twin by mean, Kolmogorov–Smirnov distance and log correlation, bright points included."""
    if region.pixels < MIN_REGION_PIXELS:
        return None
    footprint = Footprint(region.inside, 2 * NEAR)
    real = np.sort(footprint.values(tiles))
    made = np.sort(footprint.values(twin))
    step = len(real) // _MAX_VALUES + 1
    return RegionComparison(
        region.name,
        mean_db=float(10 * np.log10(made.mean(dtype=float) / real.mean(dtype=float))),
        distance=_ks_distance(real, made),
        sorted_db=decibels(np.array([real[::step], made[::step]])),
        near=np.array([footprint.measure(tiles).near, footprint.measure(twin).near]),
    )


def _misses(region: RegionComparison) -> list[str]:
    misses = []
    if abs(region.mean_db) > _POOR_MEAN_DB:
        misses.append(f"its mean by {region.mean_db:+.1f} dB")
    if region.distance > _POOR_DISTANCE:
        misses.append(f"its histogram by a KS distance of {region.distance:.2f}")
    if region.correlation > _POOR_CORRELATION:
        misses.append(f"its correlation by {region.correlation:.2f}")
    return misses


def warn_if_poor(image: Path, comparisons: list[RegionComparison], quantity_assumed: bool) -> None:
    poor = [f"{each.name} misses {' and '.join(_misses(each))}" for each in comparisons if _misses(each)]
    if not poor:
        return
    listed = "; ".join(poor[:MAX_SHOWN])
    if len(poor) > MAX_SHOWN:
        listed += f", and {len(poor) - MAX_SHOWN} more regions miss too"
    if quantity_assumed:
        causes = "--quantity, --nodata and --looks"
    else:
        causes = "--nodata and --looks"
    warn(
        f"the twin of {image} is poor: {listed}. Check {causes}; labels that separate different kinds of ground help too"
    )


def _draw_images(figure: Any, real: Array, twin: Array) -> None:
    step = max(real.shape) // _MAX_SIDE + 1
    real_db = decibels(real[::step, ::step])
    limits = display_range(real_db)
    panels = figure.subplots(1, 2)
    show(panels[0], real_db, "the image", limits)
    shown = show(panels[1], decibels(twin[::step, ::step]), "its twin", limits)
    figure.colorbar(shown, ax=panels, label="dB", shrink=0.9, pad=0.01)


def _draw_region(histograms: Any, correlations: Any, region: RegionComparison) -> None:
    ends = np.percentile(region.sorted_db[0], [0.3, 99.97])
    lags = range(1, NEAR + 1)
    for which, name in enumerate(("image", "twin")):
        histograms.hist(region.sorted_db[which], 50, range=ends, density=True, histtype="step", label=name)
        along, down = np.split(region.near[which], 2)
        correlations.plot(lags, along, "o-", color=f"C{which}", markersize=3, label=f"{name}, x")
        correlations.plot(lags, down, "s--", color=f"C{which}", markersize=3, label=f"{name}, y")
    histograms.set(title=shortened(region.name), xlabel="dB")
    histograms.legend(loc="upper left")
    correlations.set(title="correlation of log intensity", xlabel="lag, pixels")
    correlations.legend()


def draw_comparison(path: Path, real: Array, twin: Array, comparisons: list[RegionComparison]) -> None:
    """Draw the image and its twin, and below them the histograms and correlations of the largest regions."""
    shown = comparisons[:MAX_SHOWN]
    rows = math.ceil(len(shown) / 2)
    # In inches.
    images_height = float(np.clip(6 * real.shape[0] / real.shape[1], 1.5, 6)) + 0.4
    plots_height = 2.4 * rows
    with drawing(path, (13, images_height + plots_height)) as figure:
        top, bottom = figure.subfigures(2, 1, height_ratios=[images_height, plots_height])
        _draw_images(top, real, twin)
        for index, region in enumerate(shown):
            histograms = bottom.add_subplot(rows, 4, 2 * index + 1)
            correlations = bottom.add_subplot(rows, 4, 2 * index + 2)
            _draw_region(histograms, correlations, region)
