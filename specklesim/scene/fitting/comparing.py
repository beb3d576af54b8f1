"""The image beside its twin: in figures, and in a picture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from specklesim.errors import warn
from specklesim.figures import decibels, display_range, drawing, shortened, show
from specklesim.jit import Array
from specklesim.scene.fitting.features import NEAR, Footprint
from specklesim.scene.fitting.twins import LEAST, Region

MAX_DRAWN = 4
#: A twin is poor past these misses in mean (dB), Kolmogorov–Smirnov distance and log correlation. They are twice
#: what the twins of real land and sea are held to.
_POOR_MEAN_DB, _POOR_DISTANCE, _POOR_CORRELATION = 1.0, 0.08, 0.1


@dataclass(frozen=True)
class Likeness:
    """One region of the image and of its twin. `sorted_db` and `near` hold the image's, then the twin's."""

    name: str
    mean_db: float
    distance: float
    sorted_db: Array
    near: Array

    @property
    def correlation(self) -> float:
        return float(np.abs(self.near[0] - self.near[1]).max())


def likeness(region: Region, tiles: list[Array], twin: list[Array]) -> Likeness | None:
    """The difference of means, the Kolmogorov–Smirnov distance and the log correlations, bright points included."""
    if region.pixels < LEAST:
        return None
    footprint = Footprint(region.inside, 2 * NEAR)
    real, made = (np.sort(footprint.values(each)) for each in (tiles, twin))
    distance = max(
        np.abs(np.searchsorted(made, real, side) - np.searchsorted(real, real, side)).max()
        for side in ("left", "right")
    )
    near = np.array([footprint.measure(each).near for each in (tiles, twin)])
    shift = float(10 * np.log10(made.mean(dtype=float) / real.mean(dtype=float)))
    return Likeness(
        region.name,
        shift,
        distance / len(real),
        decibels(np.array([real, made])[:, :: len(real) // 200_000 + 1]),
        near,
    )


def warn_if_poor(image: Path, likenesses: list[Likeness], quantity_assumed: bool) -> None:
    def misses(each: Likeness) -> str:
        found = {
            f"its mean by {each.mean_db:+.1f} dB": abs(each.mean_db) > _POOR_MEAN_DB,
            f"its histogram by a KS distance of {each.distance:.2f}": each.distance > _POOR_DISTANCE,
            f"its correlation by {each.correlation:.2f}": each.correlation > _POOR_CORRELATION,
        }
        return " and ".join(text for text, is_poor in found.items() if is_poor)

    poor = [f"{each.name} misses {misses(each)}" for each in likenesses if misses(each)]
    if poor:
        more = f", and {len(poor) - MAX_DRAWN} more regions miss too" if len(poor) > MAX_DRAWN else ""
        causes = "--quantity, --nodata and --looks" if quantity_assumed else "--nodata and --looks"
        warn(
            f"the twin of {image} is poor: {'; '.join(poor[:MAX_DRAWN])}{more}. "
            f"Check {causes}; labels that part different kinds of ground help too"
        )


def draw_likeness(path: Path, real: Array, twin: Array, likenesses: list[Likeness]) -> None:
    drawn, step = likenesses[:MAX_DRAWN], max(real.shape) // 700 + 1
    high = float(np.clip(6 * real.shape[0] / real.shape[1], 1.5, 6))
    with drawing(path, (13, high + 0.4 + 2.4 * -(-len(drawn) // 2))) as figure:
        top, bottom = figure.subfigures(2, 1, height_ratios=[high + 0.4, 2.4 * -(-len(drawn) // 2)])
        limits, panels = display_range(decibels(real[::step, ::step])), top.subplots(1, 2)
        for axes, image, title in zip(panels, (real, twin), ("the image", "its twin"), strict=True):
            shown = show(axes, decibels(image[::step, ::step]), title, limits)
        top.colorbar(shown, ax=panels, label="dB", shrink=0.9, pad=0.01)
        for index, each in enumerate(drawn):
            left, right = (bottom.add_subplot(-(-len(drawn) // 2), 4, 2 * index + n) for n in (1, 2))
            for which, name in enumerate(("image", "twin")):
                ends = np.percentile(each.sorted_db[0], [0.3, 99.97])
                left.hist(each.sorted_db[which], 50, range=ends, density=True, histtype="step", label=name)
                for axis, values, style in zip(
                    "xy", np.split(each.near[which], 2), ("o-", "s--"), strict=True
                ):
                    right.plot(
                        range(1, NEAR + 1),
                        values,
                        style,
                        color=f"C{which}",
                        markersize=3,
                        label=f"{name}, {axis}",
                    )
            left.set(title=shortened(each.name), xlabel="dB")
            right.set(title="correlation of log intensity", xlabel="lag, pixels")
            left.legend(loc="upper left")
            right.legend()
