"""The checks of one region's point targets: those that a render lists, and whether its image shows them."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from specklesim.jit import Array
from specklesim.scene.targets import Scatter
from specklesim.scene.verification.checks import LEAST, Check, Comparison, compare, none_of
from specklesim.stats.limits import share_limits

_FIELDS = ("x", "y", "power_db", "phase")
#: Rounding to float32, or to its dB, moves an amplitude by less than this share.
_ROUNDING = 1e-4


def placed_check(listed: Array, placed: Array) -> Check:
    theirs, ours = (
        {tuple(np.round(each, 6)) for each in targets[list(_FIELDS)].tolist()} for targets in (listed, placed)
    )
    return none_of("placed targets", "missing, moved or added", len(theirs ^ ours))


def scattered_checks(listed: Array, pixels: int, scatter: Scatter | None, risk: float) -> Iterator[Check]:
    if scatter is None:
        yield none_of("scattered targets", "where the scene has none", len(listed))
        return
    low, high = share_limits(np.array(scatter.density), pixels, risk)
    # The limits are those of a smooth law, so take in the whole numbers on either side.
    limits = math.floor(pixels * low), math.ceil(pixels * high)
    comparisons: list[Comparison] = [("how many", len(listed), pixels * scatter.density, *limits)]
    if len(listed):
        power, spread, count = scatter.power_db, scatter.spread_db, len(listed)
        margin = -special.ndtri(risk / 2) * spread / math.sqrt(count) + 1e-6
        comparisons.append(
            ("mean power, dB", listed["power_db"].mean(), power, power - margin, power + margin)
        )
        deviation = math.sqrt(((listed["power_db"] - power) ** 2).mean())
        least, most = spread * np.sqrt(special.chdtri(count, [1 - risk / 2, risk / 2]) / count)
        comparisons.append(("spread, dB", deviation, spread, least - 1e-6, most + 1e-6))
    yield compare("scattered targets", comparisons)


def brightness_check(
    observed: Array, clutter: Array, steady: Array, looks: float, area: float, risk: float
) -> Check:
    """Over the pixels that targets light: their intensity on one date, and the two parts of its expected value."""
    # Clutter moves a target's amplitude by no more than its own, whose square is Gamma. So each pixel has a limit.
    moved = np.maximum(np.abs(np.sqrt(observed) - np.sqrt(steady)) - _ROUNDING * np.sqrt(steady), 0)
    whole_looks = max(math.floor(looks), min(looks, 1))  # the rougher law bounds a sensor's fractional looks
    limit = special.gammainccinv(whole_looks, risk / observed.size) / whole_looks
    comparisons: list[Comparison] = [
        ("largest miss, over the clutter", (moved**2 / clutter).max(), 0, 0, limit)
    ]
    # Faint targets pass that test even if they are absent, but not this one of them all together.
    faint = steady < 4 * limit * clutter
    if (count := faint.sum() / area) >= LEAST:
        scores = (observed - clutter - steady)[faint] / np.sqrt(
            (clutter * (clutter + 2 * steady))[faint] / looks
        )
        z = -special.ndtri(risk / 2)
        margin = z / math.sqrt(count) + z * z / count / math.sqrt(
            looks
        )  # the second term allows for the skew
        comparisons.append(("mean miss, in deviations", scores.mean(), 0, -margin, margin))
    return compare("targets in the image", comparisons)
