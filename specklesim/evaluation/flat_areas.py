"""Finding flat ground in a speckled image, with no truth and no looks, and measuring the looks there.

The choice rests on the observed image alone, so every filter is judged on the same ground.
"""

from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import Array, squares

#: The sides of the squares that are tried, in turn. A larger one sees more of what a wide filter leaves.
_SIDES = (32, 16)
_LEAST_SQUARES = 2
#: These lags lie past the correlation of any sensor's speckle, so what correlates at them is the ground.
_LAGS = (3, 4, 5, 6)
#: On flat ground that correlation stays under this over the square's side: about two of its deviations.
_CORRELATION = 1.0
#: This quantile of the squares' variation is taken as that of speckle alone...
_SPECKLE_QUANTILE = 0.1
#: ...and a square may exceed it by this over its side: about four deviations, so flat ground is not picked for luck.
_EXCESS = 12


class FlatAreas(NamedTuple):
    """Which of an image's squares of this `side` are flat."""

    side: int
    chosen: Array

    def enl(self, image: Array) -> float:
        """mean² / variance, the median over the squares."""
        return float(1 / np.median(_variations(squares(image, self.side)[self.chosen])))


def _variations(cells: Array) -> Array:
    return cells.var(axis=(1, 2), ddof=1) / cells.mean(axis=(1, 2)) ** 2


def _correlations(cells: Array) -> Array:
    """Of amplitude, which a bright point sways less than intensity, and a zero less than the log."""
    amplitudes = np.sqrt(np.maximum(cells, 0))
    amplitudes -= amplitudes.mean(axis=(1, 2), keepdims=True)
    products = []
    for values in (amplitudes, amplitudes.swapaxes(1, 2)):
        products += [(values[:, lag:] * values[:, :-lag]).mean(axis=(1, 2)) for lag in _LAGS]
    return np.mean(products, axis=0) / amplitudes.var(axis=(1, 2))


def find_flat_areas(observed: Array) -> FlatAreas | None:
    """`observed` is intensity with NaN in its gaps."""
    for side in _SIDES:
        cells = squares(observed, side)
        with np.errstate(invalid="ignore", divide="ignore"):
            variations = _variations(cells)
            chosen = (variations > 0) & (_correlations(cells) < _CORRELATION / side)
        if chosen.sum() < _LEAST_SQUARES:
            continue
        chosen &= variations < (1 + _EXCESS / side) * np.quantile(variations[chosen], _SPECKLE_QUANTILE)
        if chosen.sum() >= _LEAST_SQUARES:
            return FlatAreas(side, chosen)
    return None
