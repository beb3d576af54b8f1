"""The looks of a stack, and each region's coherence, from how its dates differ.

The ground cancels in the log of the ratio of two dates. What is left has the variance 2ψ′(looks)·(1 − ρ), where ρ is the
correlation of the logs of their speckle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from specklesim.base.arrays import Array, squares
from specklesim.base.blocks import Box
from specklesim.errors import warn
from specklesim.fitting.stack_inputs import RealStack
from specklesim.images.date_survey import SQUARE, DateSurvey, survey_dates
from specklesim.raster.reader import spread_boxes
from specklesim.scene.dates import USUAL_STEP
from specklesim.speckle.decorrelation import Decay
from specklesim.stats.cumulants import inverse_trigamma, trigamma

#: The first so many dates are compared, as a run of them holds the short gaps too; on about so many pixels.
_MAX_DATES = 32
_MAX_PIXELS = 2**18
#: A region's own coherence is fitted if it fills so many squares. Otherwise it gets that of the whole image.
_LEAST_SQUARES = 8
#: Logs that correlate less than this, even between the closest dates, count as independent. It is a coherence of about 0.35.
_LEAST_CORRELATION = 0.1
#: Past this correlation of the finest detail of far dates, their looks are in doubt.
_SHARED_DETAIL = 0.2
#: Channels whose looks differ by more than this factor are worth a warning.
_UNLIKE_LOOKS = 1.25
#: The series for the logs' correlation has converged after so many terms, to 0.003 at one look.
_TERMS = np.arange(1, 201)
#: Where the gaps cannot tell a lower first coherence from a faster fall, this weight prefers the fall.
_PREFERENCE = 0.02
#: In days: the limits of a coherence's time constant.
_SHORTEST = 1
_LONGEST = 3650


def log_correlation(coherence: Array, looks: float) -> Array:
    """Of two multilook intensities. It is a series in γ², from the Laguerre expansion of their joint law."""
    weights = special.beta(looks, _TERMS) / _TERMS
    return (weights * np.asarray(coherence)[..., None] ** (2 * _TERMS)).sum(axis=-1) / trigamma(looks)


def _tiles(whole: Box) -> list[Box]:
    """Spread over the image."""
    side = int(_MAX_PIXELS**0.5) // 2
    tiles = [part for box in spread_boxes(whole) for part in box.blocks(side, side)]
    step = -(-sum(tile.area for tile in tiles) // _MAX_PIXELS)
    return tiles[:: step | 1]  # an odd step does not keep to one column


@dataclass(frozen=True)
class StackSpeckle:
    """`looks` are the twin's, and `measured` those of each channel.

    Unless the looks `are_known`, far dates are taken as independent.
    """

    looks: float
    measured: list[float]
    are_known: bool
    surveys: list[DateSurvey]
    tiles: list[Box]
    days: Array

    @classmethod
    def of(cls, stack: RealStack, known_looks: float | None) -> "StackSpeckle":
        tiles = _tiles(stack.reference.image.box)
        surveys = [survey_dates(dates[:_MAX_DATES], tiles) for dates in stack.images]
        measured = [survey.looks for survey in surveys]
        days = USUAL_STEP * np.arange(len(surveys[0].logs))
        if stack.dates:
            days = np.array([(each - stack.dates[0]).days for each in stack.dates[:_MAX_DATES]])
        looks = known_looks or inverse_trigamma(float(np.mean([trigamma(each) for each in measured])))
        if known_looks is None and surveys[0].shared > _SHARED_DETAIL:
            warn(
                f"the finest detail of {surveys[0].closest} correlates at {surveys[0].shared:.2f}. If that is coherent speckle "
                f"and not the ground, {looks:.2g} looks are too many; if they are known, give --looks"
            )
        if max(measured) > _UNLIKE_LOOKS * min(measured):
            listed = " and ".join(
                f"{name} {each:.2g}" for name, each in zip(stack.polarizations, measured, strict=True)
            )
            warn(
                f"the channels' looks differ ({listed}), and a scene has one number for all; fit each alone to keep its own"
            )
        return cls(looks, measured, known_looks is not None, surveys, tiles, days)

    def _correlations(self, chosen: Array) -> tuple[Array, Array]:
        """The gap of each pair of dates that has data, and the correlation of their logs in the `chosen` squares."""
        gaps = []
        correlations = []
        for survey, own_looks in zip(self.surveys, self.measured, strict=True):
            of_speckle = 2 * trigamma(self.looks if self.are_known else own_looks)
            logs = survey.logs[:, chosen]
            for earlier, later in zip(*np.triu_indices(len(logs), 1), strict=True):
                variances = (logs[later] - logs[earlier]).var(axis=(1, 2), ddof=1)
                if np.isfinite(variances).any():
                    gaps.append(self.days[later] - self.days[earlier])
                    correlations.append(1 - np.nanmedian(variances) / of_speckle)
        return np.array(gaps), np.array(correlations)

    def decay(self, labels: Callable[[Box], Array], label: int) -> Decay | None:
        """That of a class, if it has any coherence."""
        cells = np.concatenate([squares(labels(tile), SQUARE) for tile in self.tiles])
        chosen = (cells == label).all(axis=(1, 2))
        if chosen.sum() < _LEAST_SQUARES:
            chosen[:] = True
        gaps, correlations = self._correlations(chosen)
        if not gaps.size or correlations[gaps == gaps.min()].mean() < _LEAST_CORRELATION:
            return None

        def decay_of(parameters: Array) -> Decay:
            initial, lasting_share, log_days = map(float, parameters)
            return Decay(initial, initial * lasting_share * self.are_known, float(np.exp(log_days)))

        def misses(parameters: Array) -> Array:
            coherences = np.array([decay_of(parameters).coherence(gap) for gap in gaps])
            preferred = _PREFERENCE * np.array([1 - parameters[0], parameters[1]])
            return np.append(log_correlation(coherences, self.looks) - correlations, preferred)

        limits = ([0, 0, np.log(_SHORTEST)], [1, 1, np.log(_LONGEST)])
        start = [0.9, 0.3, np.log(np.clip(2 * gaps.min(), _SHORTEST + 1, _LONGEST - 1))]
        return decay_of(optimize.least_squares(misses, start, bounds=limits).x)
