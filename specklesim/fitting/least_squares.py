"""The least-squares fit of the parameters of speckle and texture to regions' features.

Each residual is an error divided by its expected size, so costs are in units of χ².
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from specklesim.base.blocks import Array
from specklesim.fitting.features import Features, Footprint, band_powers, near_correlations
from specklesim.fitting.parameters import USUAL_HAMMING, FittedSpeckle, FittedTexture, log_covariance
from specklesim.speckle.response import MAX_SENSOR_LOOKS

#: The speckle's parameters, but for its looks.
RESPONSE = ("x", "y", "x_hamming", "y_hamming")
_SPECKLE_LIMITS = {
    "looks": (0.5, 100),
    "x": (0.1, 1),
    "y": (0.1, 1),
    "x_hamming": (0.5, 1),
    "y_hamming": (0.5, 1),
}
#: A length reaches from under a pixel to about three times the lags that are measured.
_LONGEST = 150
_TEXTURE_LIMITS = {
    "variance": (1e-3, 8),
    "x": (0.4, _LONGEST),
    "y": (0.4, _LONGEST),
    "angle": (-180, 180),
    "nu": (0.1, 2.5),
}

#: The misses that count as 1: in a short-lag correlation, and in the log of the variance.
_NEAR_MISS = 0.01
_VARIANCE_MISS = 0.02
#: Their sampling errors, times the root of the pixels.
_NEAR_ERROR = 1.5
_VARIANCE_ERROR = 3
#: The miss that counts as 1 for a move, in logs, away from the texture at which the last twin was measured.
_MOVE = 0.03
#: The same for a Hamming weight's distance from the usual one. It is weakly determined, and mostly near that.
_HAMMING_MISS = 0.07
#: So many degrees are a step of 1 in the search, as a factor of e is for every other parameter.
_ANGLE_STEP = 50
#: The search starts this far inside its limits.
_INSIDE = 1e-3
#: The search is coarse, since the next twin moves its goal anyway.
_STOPPING = {"ftol": 1e-3, "xtol": 1e-4, "max_nfev": 40}


@dataclass
class Observation:
    """One region's features, with the corrections to the approximate model that the last twin gave."""

    footprint: Footprint
    features: Features
    power_factor: Array | float = 1.0
    near_shift: Array | float = 0.0
    spread_factor: float | None = None
    #: The spectrum's residuals are divided by this. Before any fit, it is trusted only a little.
    spectral_misfit: float = 4.0
    #: The last twin's texture, in the final rounds. Far from it, that twin's corrections do not hold.
    anchor: FittedTexture | None = None
    #: The covariance of the logs of the twin's mean, where that is an image.
    structure: Array | float = 0.0
    #: A texture's length is fitted up to this.
    longest: float = _LONGEST

    def _approximate(self, speckle: FittedSpeckle, texture: FittedTexture) -> Array:
        return log_covariance(speckle, texture, self.footprint.reach) + self.structure

    def residuals(self, speckle: FittedSpeckle, texture: FittedTexture) -> Array:
        covariance = self._approximate(speckle, texture)
        variance = self.features.variance
        if self.spread_factor:
            variance = self.features.spread / self.spread_factor
        # In a small region chance alone misses by more than the model is allowed to.
        error = 1 / math.sqrt(self.footprint.pixels)
        near = near_correlations(covariance) + self.near_shift - self.features.near
        near /= math.hypot(_NEAR_MISS, _NEAR_ERROR * error)
        in_variance = math.log(covariance.max() / variance) / math.hypot(
            _VARIANCE_MISS, _VARIANCE_ERROR * error
        )
        misses = np.append(near, in_variance)
        # The largest miss matters most, so a miss counts for more than its square.
        misses = misses * np.sqrt(1 + misses**2 / 4)
        return np.concatenate(
            [self._spectral(covariance) / self.spectral_misfit, misses, self._moves(texture)]
        )

    def _spectral(self, covariance: Array) -> Array:
        powers = band_powers(covariance) * self.power_factor
        return np.log(powers / self.features.powers) / self.footprint.errors

    def _moves(self, texture: FittedTexture) -> Array:
        anchor = self.anchor
        if not anchor or not anchor.model or anchor.model != texture.model:
            return np.zeros(2)
        moves = [math.log(texture.variance / anchor.variance), math.log(texture.length / anchor.length)]
        return np.divide(moves, _MOVE)

    def learn(self, speckle: FittedSpeckle, texture: FittedTexture, twin: Features) -> None:
        """Correct the approximate model by a `twin` that was rendered from these parameters."""
        rough = self._approximate(speckle, texture)
        self.power_factor = twin.powers / band_powers(rough)
        self.near_shift = twin.near - near_correlations(rough)
        self.spread_factor = twin.spread / rough.max()

    def weigh(self, speckle: FittedSpeckle, texture: FittedTexture) -> None:
        """Weight the spectrum by how well the model fits it. Where it fits poorly, the short-lag correlations decide."""
        misses = self._spectral(self._approximate(speckle, texture))
        self.spectral_misfit = max(float((misses**2).mean()), 1)


class Solution(NamedTuple):
    speckle: FittedSpeckle
    textures: list[FittedTexture]
    cost: float


class _Unknown(NamedTuple):
    """One unknown of the search: the parameter `key` of the speckle, which is `item` 0, or of a texture."""

    item: int
    key: str
    low: float
    high: float

    def coded(self, value: float) -> float:
        if self.key == "angle":
            return value / _ANGLE_STEP
        return math.log(value)

    def decoded(self, value: float) -> float:
        if self.key == "angle":
            return float(value * _ANGLE_STEP)
        return math.exp(value)


def _unknowns(
    observations: list[Observation],
    speckle: FittedSpeckle,
    textures: list[FittedTexture],
    free: Iterable[str],
) -> list[_Unknown]:
    unknowns = []
    for key in free:
        if key == "looks" and speckle.is_correlated:
            unknowns.append(_Unknown(0, key, 1, MAX_SENSOR_LOOKS))
        elif key == "looks" or speckle.is_correlated:
            unknowns.append(_Unknown(0, key, *_SPECKLE_LIMITS[key]))
    for item, texture in enumerate(textures, 1):
        if texture.model is None:
            continue
        if texture.model == "white":
            keys = ["variance"]
        else:
            keys = list(_TEXTURE_LIMITS)
        for key in keys:
            low, high = _TEXTURE_LIMITS[key]
            if key in ("x", "y"):
                high = observations[item - 1].longest
            if getattr(texture, key) is not None:
                unknowns.append(_Unknown(item, key, low, high))
    return unknowns


def solve(
    observations: list[Observation],
    speckle: FittedSpeckle,
    textures: list[FittedTexture],
    free: Iterable[str],
) -> Solution:
    """Fit each observation's texture, and those parameters of their shared speckle that are `free`."""
    items: list[Any] = [speckle, *textures]
    unknowns = _unknowns(observations, speckle, textures, free)

    def decoded(values: Array) -> list[Any]:
        changes: list[dict[str, float]] = [{} for _ in items]
        for unknown, value in zip(unknowns, values, strict=True):
            changes[unknown.item][unknown.key] = unknown.decoded(value)
        return [replace(item, **change) for item, change in zip(items, changes, strict=True)]

    def residuals(values: Array) -> Array:
        tried_speckle, *tried_textures = decoded(values)
        weights = [tried_speckle.x_hamming, tried_speckle.y_hamming]
        parts = [np.subtract(weights, USUAL_HAMMING) / _HAMMING_MISS]
        for observation, texture in zip(observations, tried_textures, strict=True):
            parts.append(observation.residuals(tried_speckle, texture))
        return np.concatenate(parts)

    best = np.empty(0)
    if unknowns:
        low = np.array([each.coded(each.low) for each in unknowns])
        high = np.array([each.coded(each.high) for each in unknowns])
        given = [each.coded(getattr(items[each.item], each.key)) for each in unknowns]
        start = np.clip(given, low + _INSIDE, high - _INSIDE)
        best = optimize.least_squares(residuals, start, bounds=(low, high), **_STOPPING).x
    best_speckle, *best_textures = decoded(best)
    return Solution(best_speckle, best_textures, float((residuals(best) ** 2).sum()))
