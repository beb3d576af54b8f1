"""The checks of σ's random factors: a region's variation and its parcels.

A stored σ is held to the scene's own draw pixel by pixel. Here that draw is held to the deviations that the scene gives.
Both factors are Gaussian in dB, so each statistic is a mean square of normal values.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.ground.factors import NEPERS_PER_DB
from specklesim.ground.regions import Partition
from specklesim.ground.scene_ground import GroundSeries
from specklesim.rendering.renderer import Renderer
from specklesim.scene.channel_tables import for_each_channel
from specklesim.scene.time_tables import DAYS_IN_A_YEAR
from specklesim.stats.spatial import dependence
from specklesim.verification.checks import (
    MIN_INDEPENDENT_VALUES,
    Check,
    Comparison,
    Lag,
    compare,
    mean_square_limits,
    step_covariance,
)

#: The variation's steps are taken over these lags. The first stands for its values themselves.
_LAGS = ((0, 0), (2, 0), (0, 2), (16, 0), (0, 16))
#: Interpolation in the generator moves a deviation by up to this share, and float32 by so many dB.
GENERATOR_SLACK = 0.02
_ROUNDING_DB = 1e-3
#: Where 1 − ρ is under this, a step is mostly that interpolation's error.
_LEAST_STEP = 1e-2
#: Fewer parcels than this are too few to judge.
_LEAST_PARCELS = 20


def _decibels(gain: Array) -> Array:
    return 10 * np.log10(gain)


class _Contrasts:
    """These are the images that are judged, with their theory in dB: each channel, and the difference of each pair.

    `shared` are the deviations of parts that the channels share, and `own` that of the part which they do not.
    """

    def __init__(self, polarizations: tuple[str, ...], shared: list[Any], own: Any) -> None:
        names = polarizations or ("",)
        single = np.eye(len(names))
        pairs = list(itertools.combinations(range(len(names)), 2))
        self.names = [*names, *(f"{names[a]} over {names[b]}" for a, b in pairs)]
        self._weights = np.array([*single, *(single[a] - single[b] for a, b in pairs)])
        self.deviations = np.sqrt(
            sum((self._weights @ for_each_channel(each, polarizations)) ** 2 for each in shared)
            + self._weights**2 @ np.square(for_each_channel(own, polarizations))
        )
        # A factor whose linear mean is 1 lies so far under 0 dB.
        self.means = self._weights @ (-NEPERS_PER_DB * self.deviations[: len(names)] ** 2 / 2)

    def of(self, decibels: Array) -> Array:
        """Return each contrast of values whose first axis is the channels."""
        return np.tensordot(self._weights.astype(np.float32), decibels, 1)


def rms_comparison(
    detail: str, measured: float, theory: float, limits: Array, slack: float = 0
) -> Comparison:
    """Compare a root mean square with its theory. `limits` are those of the mean square over its own."""
    low, high = theory * np.sqrt(np.maximum(limits, 0)) * [1 - slack, 1 + slack] + [
        -_ROUNDING_DB,
        _ROUNDING_DB,
    ]
    return Comparison(detail.strip(", "), measured, theory, low, high)


def correlated_square_limits(
    covariance: Callable[[Array, Array], Array], extent: Array, count: int, risk: float
) -> Array | None:
    """Bound the mean square of `count` correlated normal values over its mean, or return None if they are too few.

    It is a weighted sum of χ², whose tails Laurent and Massart (2000) bound by the weights' norm and the largest.
    """
    variance = covariance(np.zeros(1), np.zeros(1)).item()
    of_squares = dependence(lambda x, y: (covariance(x, y) / variance) ** 2, tuple(extent)).area
    if count < MIN_INDEPENDENT_VALUES * of_squares:
        return None
    of_moduli = dependence(lambda x, y: np.abs(covariance(x, y)) / variance, tuple(extent)).area
    exponent = math.log(2 / risk)
    margin = 2 * math.sqrt(exponent * of_squares / count)
    return np.array([1 - margin, 1 + margin + 2 * exponent * of_moduli / count])


class FactorEvidence:
    """This gathers what the factors give each region in some `boxes` of the grid, and judges it."""

    def __init__(self, renderer: Renderer, boxes: list[Box]) -> None:
        self.boxes = boxes
        self._scene = renderer.scene
        self._sigma = renderer.ground.sigma
        self._regions = list(self._scene.regions.values())
        self._polarizations = self._scene.speckle.polarizations or ()
        #: By region and lag: the pixels, and the sum of squares of each contrast.
        self._sums: dict[tuple[int, Lag], Array] = defaultdict(lambda: np.zeros(1))
        #: By region and by a parcel's hash: its gains in dB, as (first and last date, channels).
        self._parcels: dict[int, dict[int, Array]] = defaultdict(dict)
        self._streets: dict[int, list[Array]] = defaultdict(list)
        for box in boxes if self._sigma.variation.regions or self._sigma.parcels.regions else ():
            partitions = [epoch.ground.partition for epoch in GroundSeries(renderer.ground, box).epochs]
            largest = defaultdict(list)  # each region is judged in the epoch in which it is largest
            for number in range(len(self._regions)):
                counts = [partition.counts.get(number, 0) for partition in partitions]
                if any(counts):
                    largest[int(np.argmax(counts))].append(number)
            for epoch, numbers in largest.items():
                self._add_variation(partitions[epoch], self._sigma.variation.regions.intersection(numbers))
                self._add_parcels(partitions[epoch], self._sigma.parcels.regions.intersection(numbers))

    def _variation_contrasts(self, number: int) -> _Contrasts:
        settings = self._regions[number].variation
        assert settings
        return _Contrasts(self._polarizations, [settings.shared_db], settings.own_db)

    def _add_variation(self, partition: Partition, numbers: set[int]) -> None:
        if not numbers:
            return
        decibels = _decibels(self._sigma.variation.over(partition)(0))
        for number in numbers:
            contrasts = self._variation_contrasts(number)
            images = contrasts.of(decibels[:, *partition.bounds[number].within(partition.box)])
            images = np.where(partition.inside(number), images - contrasts.means[:, None, None], np.nan)
            for x, y in _LAGS:
                steps = images[:, y:, x:]
                if x or y:
                    steps = steps - images[:, : steps.shape[1], : steps.shape[2]]
                sums = [np.count_nonzero(~np.isnan(steps[0])), *np.nansum(steps**2, axis=(1, 2))]
                self._sums[number, (x, y)] = self._sums[number, (x, y)] + sums

    def _add_parcels(self, partition: Partition, numbers: set[int]) -> None:
        if not numbers:
            return
        gain = self._sigma.parcels.over(partition)
        decibels = _decibels(np.array([gain(0), gain(self._scene.speckle.date_count - 1)]))
        for number in numbers:
            bounds = partition.bounds[number]
            inside = partition.inside(number)
            parcels = self._sigma.parcels.by_region[number].layout.over(bounds, inside)
            of_pixels = decibels[..., *bounds.within(partition.box)][..., inside]
            off_streets = np.flatnonzero(parcels.streets == 0)
            seen, first_pixels = np.unique(parcels.numbers[off_streets], return_index=True)
            values = np.moveaxis(of_pixels[..., off_streets[first_pixels]], -1, 0)
            self._parcels[number].update(zip(parcels.hashes[seen].tolist(), values, strict=True))
            self._streets[number].append(of_pixels[..., parcels.streets == 1].ravel())

    def _variation_comparisons(self, number: int, risk: float) -> Iterator[Comparison]:
        contrasts = self._variation_contrasts(number)
        (octaves,) = (group.octaves for group in self._sigma.variation.groups if number in group.regions)
        for lag in _LAGS:
            pixels, *squares = self._sums[number, lag]
            covariance = (
                partial(step_covariance, octaves.correlation, lag) if any(lag) else octaves.correlation
            )
            variance = covariance(np.zeros(1), np.zeros(1)).item()
            if not pixels or variance < 2 * _LEAST_STEP:
                continue
            limits = correlated_square_limits(
                covariance, np.add(octaves.extent, lag), pixels, risk / len(_LAGS) / len(squares)
            )
            if limits is None:
                continue
            what = f"dB of steps over ({lag[0]}, {lag[1]})" if any(lag) else "deviation, dB"
            for name, square, deviation in zip(contrasts.names, squares, contrasts.deviations, strict=True):
                theory = deviation * math.sqrt(variance)
                yield rms_comparison(
                    f"{name}, {what}", math.sqrt(square / pixels), theory, limits, GENERATOR_SLACK
                )

    def _parcel_comparisons(self, number: int, risk: float) -> Iterator[Comparison]:
        settings = self._regions[number].parcels
        assert settings
        count = len(self._parcels[number])
        if count < _LEAST_PARCELS:
            return
        contrasts = _Contrasts(self._polarizations, [settings.shared_db, settings.season_db], settings.own_db)
        first, last = map(contrasts.of, np.moveaxis(np.array(list(self._parcels[number].values())), 0, -1))
        risk /= 3 * len(contrasts.names)
        limits = mean_square_limits(count, risk)
        # Two points of a yearly cycle differ by the chord between them.
        chord = 2 * abs(math.sin(math.pi * self._scene.speckle.days[-1] / DAYS_IN_A_YEAR))
        seasons = chord * _Contrasts(self._polarizations, [settings.season_db], 0.0).deviations
        for k, name in enumerate(contrasts.names):
            mean = contrasts.means[k]
            deviation = contrasts.deviations[k]
            margin = -special.ndtri(risk / 2) * deviation / math.sqrt(count) + _ROUNDING_DB
            yield Comparison.within(f"{name}, mean, dB".strip(", "), first[k].mean(), mean, margin)
            yield rms_comparison(
                f"{name}, deviation, dB", np.sqrt(np.mean((first[k] - mean) ** 2)), deviation, limits
            )
            change = np.sqrt(np.mean((last[k] - first[k]) ** 2))
            yield rms_comparison(f"{name}, dB from the first date to the last", change, seasons[k], limits)
        streets = np.concatenate(self._streets[number])
        if streets.size and settings.streets_db is not None:
            yield Comparison.within(
                "streets, dB", streets.mean(dtype=float), settings.streets_db, _ROUNDING_DB
            )

    def checks(self, number: int, risk: float) -> Iterator[Check]:
        """Yield the checks of one region's factors. Each has a chance `risk` of a false alarm."""
        if number in self._sigma.variation.regions:
            yield compare("variation", *self._variation_comparisons(number, risk))
        if number in self._sigma.parcels.regions:
            yield compare("parcels", *self._parcel_comparisons(number, risk))
