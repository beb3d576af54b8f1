"""Scatterers that stay partly the same from date to date.

Their coherence over a gap Δt is (γ₀ − γ∞)·exp(−Δt/τ) + γ∞. That is the law of the sum of three independent parts: one
that lasts, one that fades as a first-order Markov process, and one that is new on each date.

The sum is drawn in its innovations form. A Kalman filter predicts each date from all those before, and a single draw
supplies what it cannot predict. So time is linear in the dates, however they are spaced, and ground with no coherence
gets its draws unchanged.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel

#: The columns of `steps`: what is kept of the lasting and of the fading part, and what the draw adds
#: to the scatterer and to each of those.
_KEEP_LASTING, _KEEP_FADING, _TO_SCATTERER, _TO_LASTING, _TO_FADING = range(5)
#: A variance that is left unpredicted is rounding if it is under this.
_NEGLIGIBLE_VARIANCE = 1e-14


class Decay(NamedTuple):
    """A decay gives the coherence γ₀ of close dates, γ∞ of distant ones, and the time constant τ in days."""

    initial: float
    long_term: float
    days: float

    def coherence(self, gap: float) -> float:
        """Return the coherence between two different dates, so many days apart."""
        return (self.initial - self.long_term) * math.exp(-abs(gap) / self.days) + self.long_term


INCOHERENT = Decay(0.0, 0.0, 1.0)


@lru_cache(maxsize=1024)
def steps(decay: Decay, days: tuple[int, ...]) -> Array:
    """Return a row of factors for each of these dates, on the first of which the scatterers are new."""
    fading = decay.initial - decay.long_term
    rows = np.zeros((len(days), 5), np.float32)
    # What is not yet known of the two parts: their variances, and their covariance.
    of_lasting = decay.long_term
    of_fading = fading
    of_both = 0.0
    for date, row in enumerate(rows):
        if date:
            kept = math.exp(-(days[date] - days[date - 1]) / decay.days)
            of_fading = kept**2 * of_fading + (1 - kept**2) * fading
            of_both = kept * of_both
            row[_KEEP_LASTING] = 1
            row[_KEEP_FADING] = kept
        unpredicted = of_lasting + 2 * of_both + of_fading + (1 - decay.initial)
        if unpredicted < _NEGLIGIBLE_VARIANCE:
            continue
        deviation = math.sqrt(unpredicted)
        to_lasting = (of_lasting + of_both) / deviation
        to_fading = (of_fading + of_both) / deviation
        row[_TO_SCATTERER:] = deviation, to_lasting, to_fading
        of_lasting -= to_lasting**2
        of_fading -= to_fading**2
        of_both -= to_lasting * to_fading
    return rows


class RunLengths(NamedTuple):
    """These are the runs of a flat image over which the ground's history is the same.

    Run k goes from `starts[k]` to `starts[k + 1]`.

    Its `kinds[k]` picks a row of `histories`, which holds a region and the date on which its scatterers were new.
    """

    starts: Array
    kinds: Array
    histories: list[tuple[int, int]]

    @classmethod
    def of(cls, regions: Array, since: Array, dates: int) -> "RunLengths":
        codes = (regions.astype(np.int32) * dates + since).ravel()
        starts = np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [codes.size]])
        found, kinds = np.unique(codes[starts[:-1]], return_inverse=True)
        return cls(starts, kinds, [divmod(code, dates) for code in found.tolist()])

    def factors(self, decays: Sequence[Decay], days: tuple[int, ...], dates: range) -> Array:
        """Return, for each of these dates, a row of `steps` for each kind."""
        by_kind = []
        for region, since in self.histories:
            by_kind.append(steps(decays[region], days[since:])[dates.start - since : dates.stop - since])
        return np.stack(by_kind, axis=1)


@kernel
def advance(draws: Array, memory: Array, starts: Array, kinds: Array, factors: Array) -> None:
    """Turn one date's flat float32 `draws` into its scatterers, in place.

    `memory` has two such rows, with what is known of the lasting and of the fading part, and is brought up to date.
    """
    for k in range(kinds.size):
        keep_lasting, keep_fading, to_scatterer, to_lasting, to_fading = factors[kinds[k]]
        values = draws[starts[k] : starts[k + 1]]
        lasting = memory[0, starts[k] : starts[k + 1]]
        fading = memory[1, starts[k] : starts[k + 1]]
        for i in range(values.size):
            draw = values[i]
            still_lasting = keep_lasting * lasting[i]
            still_fading = keep_fading * fading[i]
            values[i] = still_lasting + still_fading + to_scatterer * draw
            lasting[i] = still_lasting + to_lasting * draw
            fading[i] = still_fading + to_fading * draw
