"""The score of a filter on a real image, which has no truth.

If z is an independent look at the ground x, the mean of ln x̂ + z/x̂ differs from the divergence of the estimate x̂
from x only by a term that is the same for every filter. Taking a boxcar's score off removes that term, and most of
the noise of z.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.evaluation.benchmark.runner import Filtered, Trial
from specklesim.evaluation.ranking.summary import Row
from specklesim.evaluation.real.look_pairs import LookPair
from specklesim.evaluation.scoring.case import Case, found_zones
from specklesim.filters.despeckling import despeckle
from specklesim.stats.cumulants import log_bias

SCORE = "relative_divergence"
#: Tiles are cut until there are so many blocks. A whole tile is the better block, as its parts hold like ground.
_LEAST_BLOCKS = 16
#: A block or a zone with fewer scored pixels than this is left out, since every block counts alike.
_LEAST_PIXELS = 49
_DB_PER_NEPER = 10 / math.log(10)


def cuts_per_side(tiles: int) -> int:
    return math.ceil(math.sqrt(_LEAST_BLOCKS / tiles))


class RealTrial(Trial):
    """A trial on a real tile, which is cut into `cuts` × `cuts` blocks. Each block's measure is a sum and a pixel count."""

    def __init__(self, pair: LookPair, looks: float, cuts: int) -> None:
        self._pair = pair
        self.looks = looks
        self.has_complex = pair.field is not None
        # The boxcar stands where a truth would: it sets the range of the pictures.
        boxcar = np.asarray(despeckle(pair.observed.astype(np.float32), "boxcar", size=7), float)
        self.case = Case(pair.observed, boxcar, looks)
        # Removing thermal noise may leave dark ground below zero, where no ratio means anything.
        self._scored = self.case.valid & np.isfinite(pair.check) & (boxcar > self.case.floor)
        self._boxcar_losses = self._losses(boxcar)
        self._zones = found_zones(pair.observed, looks)
        rows, cols = (np.arange(side) * cuts // side for side in pair.observed.shape)
        self._blocks = pair.tile * cuts**2 + rows[:, None] * cuts + cols

    def complex_image(self) -> Array:
        assert self._pair.field is not None
        return self._pair.field

    def _losses(self, filtered: Array) -> Array:
        estimate = np.maximum(filtered, self.case.floor)
        return np.log(estimate) + self._pair.check / estimate

    def _by_block(self, values: Array, mask: Array) -> list[tuple[int, float, int]]:
        blocks = self._blocks[mask]
        sums = np.bincount(blocks, values[mask])
        counts = np.bincount(blocks)
        return [(int(block), float(sums[block]), int(counts[block])) for block in np.flatnonzero(counts)]

    def measure(self, filtered: Filtered) -> dict[str, Any]:
        excess = self._losses(filtered.image) - self._boxcar_losses
        values: dict[str, Any] = {SCORE: self._by_block(excess, self._scored)}
        for zone, mask in self._zones.items():
            values[f"{SCORE}_{zone}"] = self._by_block(excess, self._scored & mask)
        # The mean log of speckle is known, so the observed image gives that of the ground.
        has_log = self._scored & (self.case.observed > self.case.floor)
        ratio = np.where(has_log, self.case.observed / np.maximum(filtered.image, self.case.floor), 1)
        errors = log_bias(self.looks) - np.log(ratio)
        values["bias_db"] = self._by_block(_DB_PER_NEPER * errors, has_log)
        if filtered.seconds is not None:
            share = filtered.seconds / self._scored.sum()
            values["seconds"] = self._by_block(np.full(excess.shape, share), self._scored)
        return values


def block_rows(scene: str, name: str, measured: Iterable[dict[str, Any]]) -> list[Row]:
    """Pool a filter's trials into a row for each block and measure. A block's looks and dates share its ground."""
    sums: dict[tuple[int, str], float] = defaultdict(float)
    counts: dict[tuple[int, str], int] = defaultdict(int)
    for values in measured:
        for measure, by_block in values.items():
            for block, total, count in by_block:
                sums[block, measure] += total
                counts[block, measure] += count
    rows = []
    for (block, measure), total in sums.items():
        count = counts[block, measure]
        if count < _LEAST_PIXELS:
            continue
        if measure == "seconds":
            value = total
        elif measure == "bias_db":
            value = abs(total / count)
        else:
            value = total / count
        rows.append(Row(scene, name, block, measure, value))
    return rows
