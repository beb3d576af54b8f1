"""Comparing the dates of a stack, to find which have independent speckle and how many looks they have.

Dry or built-up ground stays coherent for weeks, and then repeats much of its speckle. Checked by such a date, a
filter would be rewarded for leaving speckle in.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box, positive_logs, squares
from specklesim.errors import InputError
from specklesim.images.image_bands import ImageBand
from specklesim.speckle.quantities import MAX_LOOKS, MIN_LOOKS
from specklesim.stats.cumulants import inverse_trigamma

#: Dates are compared in squares of this side.
SQUARE = 16
#: A square counts if more than this share of it is positive.
_MOSTLY = 0.9
#: Fine texture correlates between all dates alike. This quantile of a date's correlations is taken as that of the
#: ground, and a date that correlates more by the margin shares speckle with it.
_GROUND_QUANTILE = 0.25
_MARGIN = 0.1
#: If all dates are coherent, only the squares with the least texture can show it: those at this quantile.
_FLATTEST = 0.1
#: There, a correlation past the first is coherence, and past the second the same image.
COHERENT = 0.4
_SAME = 0.98


class DateSurvey(NamedTuple):
    """A survey says which dates can check each other: `checks[i, j]` is true if date j may check date i.

    `logs` are (date, square, row, col), with NaN in the gaps. Of the pairs that may, those named in `closest` share
    the most of their finest detail, which correlates at `shared`.
    """

    checks: Array
    looks: float
    logs: Array
    closest: str
    shared: float

    @property
    def coherent_pairs(self) -> int:
        return int(np.triu(~(self.checks & self.checks.T), 1).sum())


def _correlations(logs: Array) -> Array:
    """Correlate the dates' steps from pixel to pixel, which are mostly speckle, as (date, date, square). Gaps give NaN."""
    steps = np.diff(logs, axis=3).reshape(*logs.shape[:2], -1)
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    correlations = np.einsum("isk,jsk->ijs", steps, steps)
    correlations[np.diag_indices(len(logs))] = np.nan
    return correlations


def _closest_pair(dates: Sequence[ImageBand], correlations: Array, checks: Array) -> tuple[str, float]:
    flattest = np.where(checks, np.nanquantile(correlations, _FLATTEST, axis=2), 0)
    pair = np.unravel_index(flattest.argmax(), flattest.shape)
    names = " and ".join(dates[int(each)].title for each in pair)
    if flattest[pair] > _SAME:
        raise InputError(
            f"{names} have the same speckle, so neither can check the other; give different dates"
        )
    return names, float(flattest[pair])


def _looks(logs: Array, checks: Array) -> float:
    """Estimate the looks from ratios of dates, in which the ground cancels. A ratio's log has the variance 2·ψ′(looks)."""
    variances = [(logs[i] - logs[j]).var(axis=(1, 2), ddof=1) for i, j in np.argwhere(checks)]
    looks = inverse_trigamma(float(np.nanmedian(variances)) / 2)
    return float(np.clip(looks, MIN_LOOKS, MAX_LOOKS / 2))


def _without_lone_zeros(cells: Array) -> Array:
    """Give a square's mean to the few pixels that have no log, as rounding and noise removal leave them."""
    is_mostly_data = np.isfinite(cells).mean(axis=(1, 2), keepdims=True) > _MOSTLY
    return np.where(np.isnan(cells) & is_mostly_data, np.nanmean(cells, axis=(1, 2), keepdims=True), cells)


def survey_dates(dates: Sequence[ImageBand], tiles: list[Box]) -> DateSurvey:
    # NumPy warns of every square, pair or date that has no data.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        by_date = []
        for date in dates:
            cells = [squares(positive_logs(date.image.read_with_nan(tile)), SQUARE) for tile in tiles]
            by_date.append(_without_lone_zeros(np.concatenate(cells)))
        logs = np.array(by_date)
        correlations = _correlations(logs)
        typical = np.nanmedian(correlations, axis=2)
        checks = typical <= np.nanquantile(typical, _GROUND_QUANTILE, axis=1, keepdims=True) + _MARGIN
        if not checks.any():
            raise InputError(
                f"{dates[0].path}: its dates share no square of {SQUARE} × {SQUARE} pixels of speckle; check "
                "their nodata, or point --window at ground that they all show"
            )
        closest, shared = _closest_pair(dates, correlations, checks)
        # A date that has no data on these tiles may have some on others, and nothing speaks against it.
        unseen = np.isnan(typical) & ~np.eye(len(logs), dtype=bool)
        return DateSurvey(checks | unseen, _looks(logs, checks), logs, closest, shared)
