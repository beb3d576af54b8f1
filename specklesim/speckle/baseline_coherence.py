"""Scatterers whose coherence falls with the baseline between two dates, as well as with the time between them.

A baseline shifts the ground's spectrum along range, and the coherence that is left is the overlap of the sensor's band with its
shifted self. Turning one scatterer a pixel by the fringe and then filtering would alias that shift. So each pixel's dates are
given the right covariance directly, which also holds for white speckle and on the map.

The shift depends on the slope, so pixels are sorted into *classes* of nearly the same shift. For each class, a pivoted Cholesky
factorization writes the overlaps of all pairs as the products of a few *components*. The first date is the first pivot, so its
pairs are exact. Each component lasts and fades as the scatterers of `decorrelation` do, and the same innovations form draws
their sum with one draw a date.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import F, cos_sin32, kernel, log32
from specklesim.base.lanes import filled, gather, load, multiply_add, store
from specklesim.fields.noise import philox
from specklesim.speckle.coherent import Phasors
from specklesim.speckle.decorrelation import Decay
from specklesim.speckle.response import AnyAxis, band_overlaps

#: A shift is that between the two dates that lie furthest apart, in widths of the band. Classes are evenly spaced in
#: log(1 + shift/`_KNEE`), by the step. That moves no coherence by more than 0.015.
_KNEE = 0.2
_STEP = 0.025
_GREATEST_SHIFT = 100
_CLASSES = math.ceil(math.log1p(_GREATEST_SHIFT / _KNEE) / _STEP) + 1
#: Components are added until no pair's overlap is short by more than this, or until there are so many.
_TOLERANCE = 0.02
_MOST_COMPONENTS = 64
_MOST_PIVOTS = 4 * _MOST_COMPONENTS
#: Variances that differ by less than this are the same but for rounding.
_ROUNDING = 1e-9
#: So many pixels of one class go through a date side by side.
_LANES = 16


@kernel
def _components(positions: Array, overlaps: Array) -> Array:
    """Return the components as rows, for dates whose bands lie at these `positions`, in widths of the band.

    `overlaps` are those at even shifts from 0 to 1.
    """
    count = len(positions)
    components = np.zeros((_MOST_COMPONENTS, count))
    unexplained = np.ones(count)
    column = np.empty(count)
    rank = 0
    for _ in range(_MOST_PIVOTS):
        pivot = 0
        for date in range(count):
            if unexplained[date] > unexplained[pivot] + _ROUNDING:
                pivot = date
        if unexplained[pivot] <= _TOLERANCE or rank == _MOST_COMPONENTS:
            break
        for date in range(count):
            place = min(abs(positions[date] - positions[pivot]), 1) * (len(overlaps) - 1)
            entry = min(int(place), len(overlaps) - 2)
            column[date] = overlaps[entry] + (overlaps[entry + 1] - overlaps[entry]) * (place - entry)
        for k in range(rank):
            for date in range(count):
                column[date] -= components[k, pivot] * components[k, date]
        # What a date shares with no other needs no component, as it is drawn anew anyway.
        is_shared = rank == 0
        for date in range(count):
            is_shared |= date != pivot and abs(column[date]) > _TOLERANCE
        if is_shared:
            for date in range(count):
                components[rank, date] = column[date] / math.sqrt(column[pivot])
                unexplained[date] -= components[rank, date] ** 2
            rank += 1
        unexplained[pivot] = 0
    return components[:rank]


@kernel
def _classes_of(factors: Array, least: np.float32, scale: np.float32, offset: np.float32) -> Array:
    """Return the class of each of the flat `factors` of level ground's shift. One under the `least`, or NaN, gets the last."""
    classes = np.empty(len(factors), np.uint8)
    for n in range(len(factors)):
        has_class = factors[n] >= least
        shift = min(factors[n] * scale, F(_GREATEST_SHIFT / _KNEE)) if has_class else F(0)
        nearest = min(max(log32(F(1) + shift) * F(1 / _STEP) - offset + F(0.5), F(0)), F(_CLASSES - 1))
        classes[n] = np.int32(nearest) if has_class else _CLASSES
    return classes


class ShiftClasses:
    """These are the classes of shift for some `baselines`. Level ground, which has this `critical` one, lies exactly on a class.

    `components` is float32 of (dates, components), in which class k has those from `starts[k]` to `starts[k + 1]`. One more
    class has none, and is `incoherent`.
    """

    incoherent = _CLASSES

    def __init__(self, baselines: tuple[float, ...], critical: float, band: AnyAxis) -> None:
        span = max(baselines) - min(baselines)
        self._level_shift = span / critical
        place = math.log1p(self._level_shift / _KNEE) / _STEP
        self._offset = place - round(place)
        shifts = _KNEE * np.expm1(_STEP * (np.arange(_CLASSES) + self._offset)).clip(0)
        shares = np.array(baselines) / (span or 1)
        by_class = [_components(shares * shift, band_overlaps(band)[1]) for shift in shifts]
        self.ranks = np.array([*map(len, by_class), 0])
        self.starts = np.concatenate([[0], np.cumsum(self.ranks)])
        self.exact_components = np.ascontiguousarray(np.concatenate(by_class).T)
        self.components = self.exact_components.astype(np.float32)

    def of(self, factors: Array, least: float) -> Array:
        """Return the classes of ground that has so many times the shift of level ground, and is lit if that is the `least`."""
        scale = F(min(self._level_shift, 1e30) / _KNEE)
        return _classes_of(factors.ravel(), F(least), scale, F(self._offset)).reshape(factors.shape)

    def overlaps(self, earlier: int, later: int) -> Array:
        """Return each class's coherence between two different dates, as float32."""
        products = self.exact_components[earlier] * self.exact_components[later]
        return np.append(np.add.reduceat(products, self.starts[:_CLASSES]), 0).clip(0, 1).astype(np.float32)

    @property
    def can_fall_short(self) -> bool:
        """Return whether any class needs more components than it may have."""
        return bool(self.ranks.max() == _MOST_COMPONENTS)

    def falls_short(self, factors: Array) -> Array:
        """Return where ground with so many times the shift of level ground needs more components than a class may have."""
        return self.ranks[self.of(factors.astype(np.float32), 0)] == _MOST_COMPONENTS

    @property
    def usual_rank(self) -> int:
        """Return the most components of any class up to twice the shift of level ground, as most pixels are."""
        return int(self.ranks[: self.of(np.array([2], np.float32), 0).item() + 1].max())


shift_classes = lru_cache(maxsize=8)(ShiftClasses)


@kernel
def _fill_gains(components: Array, powers: Array, keeps: Array, gains: Array) -> None:
    """Fill a row of `gains` for each date: what its draw adds to the scatterer, and then to each part of each component.

    `components` is (dates, components). The parts have these `powers`, and on each date they keep these shares of themselves.
    """
    dates, rank = components.shape
    size = len(powers) * rank
    known = np.zeros((size, size))  # the covariance of what the dates so far have shown of the parts
    seen = np.empty(size)
    kept = np.empty(size)
    news = np.empty(size)
    for date in range(dates):
        for part in range(len(powers)):
            for k in range(rank):
                seen[part * rank + k] = components[date, k]
                kept[part * rank + k] = keeps[date, part]
                news[part * rank + k] = powers[part] * components[date, k]
        unpredicted = 1.0
        for i in range(size):
            for j in range(size):
                known[i, j] *= kept[i] * kept[j]
                news[j] -= known[i, j] * seen[i]
        for part in range(len(powers)):
            for k in range(rank):
                unpredicted -= components[date, k] * (
                    powers[part] * components[date, k] - news[part * rank + k]
                )
        if unpredicted < _ROUNDING:
            continue
        deviation = math.sqrt(unpredicted)
        gains[date, 0] = deviation
        for i in range(size):
            news[i] /= deviation
            gains[date, 1 + i] = news[i]
        for i in range(size):
            for j in range(size):
                known[i, j] += news[i] * news[j]


#: The parts of a scatterer that are remembered.
LASTING, FADING = range(2)


def remembered_parts(decays: Sequence[Decay]) -> tuple[int, ...]:
    """Return the parts that any of these decays has."""
    has_lasting = any(decay.long_term for decay in decays)
    has_fading = any(decay.initial > decay.long_term for decay in decays)
    return (LASTING,) * has_lasting + (FADING,) * has_fading


class Gains:
    """These are the gains of ground with this `decay`, whose scatterers were new on the date `since`.

    The flat `table` holds a row for each date from then on, class after class. Most scenes have few of the classes, so each is
    filled when it is first needed. Threads that race to do so write the same values.
    """

    def __init__(
        self, classes: ShiftClasses, decay: Decay, days: tuple[int, ...], since: int, parts: tuple[int, ...]
    ) -> None:
        self._classes = classes
        self.since = since
        self._powers = np.array([decay.long_term, decay.initial - decay.long_term])[list(parts)]
        keeps = np.column_stack(
            [np.ones(len(days) - since), np.exp(-np.diff(days[since:], prepend=days[since]) / decay.days)]
        )
        keeps[0] = 0
        self._exact_keeps = np.ascontiguousarray(keeps[:, list(parts)])
        self.keeps = self._exact_keeps.astype(np.float32)
        self.starts = np.concatenate([[0], np.cumsum(len(keeps) * (1 + len(parts) * classes.ranks))])
        self.table = np.zeros(self.starts[-1], np.float32)
        self._is_filled = np.zeros(len(classes.ranks), bool)

    def fill(self, wanted: Array) -> None:
        classes = self._classes
        for k in wanted[~self._is_filled[wanted]]:
            components = classes.exact_components[
                self.since :, classes.starts[k] : classes.starts[k + 1]
            ].copy()
            rows = self.table[self.starts[k] : self.starts[k + 1]].reshape(len(components), -1)
            _fill_gains(components, self._powers, self._exact_keeps, rows)
            self._is_filled[k] = True


gains_of = lru_cache(maxsize=64)(Gains)


@kernel
def _sorted_by_class(classes: Array, members: Array, ranks: Array) -> tuple[Array, Array]:
    """Sort the flat pixels that are `members` by class, and return them with where each class starts.

    A class is filled up to whole vectors with copies of its last pixel. One with no components is left out.
    """
    counts = np.zeros(len(ranks), np.int64)
    for n in range(len(classes)):
        counts[classes[n]] += members[n]
    starts = np.zeros(len(ranks) + 1, np.int64)
    for k in range(len(ranks)):
        starts[k + 1] = starts[k] + (counts[k] + _LANES - 1) // _LANES * _LANES * (ranks[k] > 0)
    order = np.empty(starts[-1], np.uint32)
    ends = starts[:-1].copy()
    for n in range(len(classes)):
        k = classes[n]
        if members[n] and ranks[k]:
            order[np.uint64(ends[k])] = n
            ends[k] += 1
    for k in range(len(ranks)):
        for n in range(ends[k], starts[k + 1]):
            order[n] = order[ends[k] - 1]
    return order, starts


@kernel
def _advance(
    real: Array,
    imag: Array,
    order: Array,
    starts: Array,
    memory: Array,
    components: Array,
    component_starts: Array,
    gains: Array,
    gain_starts: Array,
    keeps: Array,
    step: int,
) -> None:
    """Turn one date's flat draws into its scatterers in place, for the pixels that `_sorted_by_class` gave.

    `components` and `keeps` are that date's, which has the row `step` of the gains. `memory` is brought up to date.
    """
    results = np.empty(2 * _LANES, np.float32)
    at = 0
    for k in range(len(starts) - 1):
        first = component_starts[k]
        rank = component_starts[k + 1] - first
        row = gain_starts[k] + step * (1 + len(keeps) * rank)
        for n in range(starts[k], starts[k + 1], _LANES):
            drawn_real = gather(real, order, n, _LANES, 1)
            drawn_imag = gather(imag, order, n, _LANES, 1)
            sum_real = drawn_real * gains[row]
            sum_imag = drawn_imag * gains[row]
            for part in range(len(keeps)):
                keep = filled(keeps[part], _LANES)
                for m in range(rank):
                    component = components[np.uint64(first + m)]
                    gain = gains[np.uint64(row + 1 + part * rank + m)]
                    kept_real = load(memory, at, _LANES) * keep
                    kept_imag = load(memory, at + _LANES, _LANES) * keep
                    sum_real = multiply_add(component, kept_real, sum_real)
                    sum_imag = multiply_add(component, kept_imag, sum_imag)
                    store(memory, at, multiply_add(gain, drawn_real, kept_real))
                    store(memory, at + _LANES, multiply_add(gain, drawn_imag, kept_imag))
                    at += 2 * _LANES
            store(results, 0, sum_real)
            store(results, _LANES, sum_imag)
            for lane in range(_LANES):
                pixel = order[np.uint64(n + lane)]
                real[pixel] = results[lane]
                imag[pixel] = results[_LANES + lane]


class SortedScatterers:
    """These are the `members` of some scatterers that share one history of regions, sorted by their flat `classes`."""

    def __init__(self, shifts: ShiftClasses, classes: Array, members: Array, parts: int) -> None:
        self._shifts = shifts
        self._order, self._starts = _sorted_by_class(classes, members, shifts.ranks)
        counts = np.diff(self._starts)
        self.classes = np.flatnonzero(counts)
        self._memory_size = 2 * parts * int(counts @ shifts.ranks)

    def new_memory(self) -> Array:
        """Return what one look of one channel remembers of the dates before the first."""
        return np.zeros(self._memory_size, np.float32)

    def advance(self, draws: Phasors, memory: Array, gains: Gains, date: int) -> None:
        """Turn a date's draws into its scatterers, in place. The `gains` must be filled for these `classes`."""
        shifts = self._shifts
        step = date - gains.since
        tables = (shifts.components[date], shifts.starts, gains.table, gains.starts, gains.keeps[step])
        _advance(*draws.flat, self._order, self._starts, memory, *tables, step)


@kernel
def _fill_normals(
    key: np.uint64, layer: int, cols: Array, rows: Array, ranks: Array, real: Array, imag: Array
) -> None:
    """Draw a pair of standard normals for each rank at each pixel, by the method of Box and Muller. The positions are uint32."""
    for n in range(len(real)):
        words = philox(np.uint64(cols[n]), np.uint64(rows[n]), np.uint64(layer), np.uint64(ranks[n]), key)
        # 24 bits fit a float32, and reach 5.9 standard deviations.
        share = (F(np.int32(words[0] >> np.uint64(8))) + F(0.5)) * F(2.0**-24)
        modulus = np.sqrt(max(F(-2) * log32(share), F(0)))
        cosine, sine = cos_sin32(F(np.int32(words[1] >> np.uint64(8))) * F(2 * math.pi * 2.0**-24))
        real[n] = modulus * cosine
        imag[n] = modulus * sine


def draw_stretches(key: np.uint64, date: int, look: int, cols: Array, rows: Array, ranks: Array) -> Phasors:
    """Draw the scatterers of stretches in layover, which are too few to draw whole images for."""
    draws = Phasors(np.empty(len(ranks), np.float32), np.empty(len(ranks), np.float32))
    _fill_normals(key, date << 7 | look, cols, rows, ranks, *draws)
    return draws


@kernel
def add_up_stretches(
    starts: Array, pixels: Array, weights: Array, real: Array, imag: Array, out_real: Array, out_imag: Array
) -> None:
    """Sum the weighted stretches from each of the `starts` to the next, into the flat `pixels` of the last two arrays."""
    for n in range(len(pixels)):
        sum_real = sum_imag = F(0)
        for entry in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            sum_real += weights[entry] * real[entry]
            sum_imag += weights[entry] * imag[entry]
        out_real[np.uint64(pixels[n])] = sum_real
        out_imag[np.uint64(pixels[n])] = sum_imag
