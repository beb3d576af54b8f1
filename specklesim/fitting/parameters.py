"""The parameters of a fit, their keys in a scene, and the approximate covariance of log intensity that they give.

In logs, speckle and texture add. The speckle's part follows from Kibble's bivariate Gamma law. The texture's is
approximate, for it blurs the log of σ and takes σ's correlation for its log's. Twins correct that.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.fields.correlations import MODELS
from specklesim.speckle.response import AnyAxis, AxisResponse, Response
from specklesim.stats.cumulants import inverse_trigamma, trigamma

#: The laws among which a fit chooses.
LAWS = ("gamma", "lognormal", "inverse-gamma")
#: The Hamming weight of most of Sentinel-1's products.
USUAL_HAMMING = 0.75
#: An inverse Gamma has a variance only for shapes above 2; this leaves a margin.
_LEAST_INVERSE_SHAPE = 2.2
#: The largest shape that a scene takes.
_MAX_SHAPE = 1000


def rounded(value: float) -> float:
    """Round to three significant digits, which is as precise as a fit is."""
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class FittedSpeckle:
    """The fitted speckle. `x` and `y` are the response's bandwidths. With none, the speckle is white.

    A response that `is_measured` was read from complex data, and is not fitted. It is `measured`, or None if white.
    """

    looks: float
    x: float | None = None
    y: float | None = None
    x_hamming: float = USUAL_HAMMING
    y_hamming: float = USUAL_HAMMING
    is_measured: bool = False
    measured: Response | None = None

    @property
    def is_correlated(self) -> bool:
        return self.x is not None or self.measured is not None

    @property
    def axes(self) -> list[AnyAxis]:
        """The response along x and along y, or nothing for white speckle.

        Validation is skipped, as it would slow the search.
        """
        if not self.is_correlated:
            return []
        if self.measured:
            return [self.measured.x, self.measured.y]
        return [
            AxisResponse.model_construct(bandwidth=self.x, hamming=self.x_hamming),
            AxisResponse.model_construct(bandwidth=self.y, hamming=self.y_hamming),
        ]

    def response_keys(self) -> dict[str, Any]:
        if self.measured:
            return self.measured.model_dump()
        return {
            name: {key: rounded(value) for key, value in axis}
            for name, axis in zip("xy", self.axes, strict=True)
        }

    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"looks": rounded(self.looks)}
        if self.is_correlated:
            keys["response"] = self.response_keys()
        return keys


@dataclass(frozen=True)
class FittedTexture:
    """A fitted texture. `variance` is that of the log, and `x` and `y` are correlation lengths.

    With no `model` σ is constant, with "white" it has no correlation, and with no `y` it is isotropic.
    """

    model: str | None = None
    variance: float = 0.0
    x: float = 4.0
    y: float | None = None
    angle: float | None = None
    nu: float | None = None
    law: str = "gamma"

    @property
    def length(self) -> float:
        return math.sqrt(self.x * (self.y or self.x))

    def under(self, law: str) -> "FittedTexture":
        """Return this texture with another law. Log-normal replaces an inverse Gamma that would have no variance."""
        if law == "inverse-gamma" and self.variance > trigamma(_LEAST_INVERSE_SHAPE):
            law = "lognormal"
        return replace(self, law=law)

    def _law_keys(self) -> dict[str, Any]:
        law = self.under(self.law).law
        if law == "lognormal":
            return {"law": law, "log_variance": rounded(self.variance)}
        return {"law": law, "shape": rounded(min(inverse_trigamma(self.variance), _MAX_SHAPE))}

    def _correlation_keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"model": self.model, "length": rounded(self.x)}
        if self.y is not None:
            keys["length"] = {"x": rounded(self.x), "y": rounded(self.y)}
        if self.angle is not None:
            keys["angle"] = rounded(self.angle)
        if self.nu is not None:
            keys["nu"] = rounded(self.nu)
        return keys

    def keys(self) -> dict[str, Any]:
        if self.model is None:
            return {}
        if self.model == "white":
            return {"texture": self._law_keys()}
        return {"texture": self._law_keys(), "correlation": self._correlation_keys()}


#: The speckle's correlation and the blur are followed over so many lags; by then a sensor's have died away.
_SPREAD = 12
_LAGS = np.arange(-_SPREAD, _SPREAD + 1)
#: The terms of Kibble's series that are summed. Past lag 0, which has a closed form, later ones are negligible.
_ORDERS = np.arange(1, 60)
#: Matérn's Bessel function is slow, so it is interpolated between these distances, in lengths.
_MATERN_NODES = np.append(0, np.geomspace(1e-4, 30, 250))


def _blur_matrix(axis: AnyAxis, reach: int) -> Array:
    """Return the matrix that takes a covariance at lags up to `reach + _SPREAD` to the blurred one at lags up to `reach`."""
    power = np.abs(axis.impulse(_LAGS)) ** 2
    spread = np.correlate(power, power, "same")
    apart = np.arange(-_SPREAD, 2 * reach + _SPREAD + 1) - np.arange(2 * reach + 1)[:, None]
    return np.interp(apart, _LAGS, spread / spread.sum(), left=0, right=0)


@lru_cache(maxsize=64)
def _speckle_terms(speckle: FittedSpeckle, reach: int) -> tuple[Array, Array, Array]:
    """Return the covariance of log speckle, and the matrices that blur a texture's covariance along x and along y."""
    side = 2 * reach + 1
    covariance = np.zeros((side, side))
    along = down = np.eye(side, side + 2 * _SPREAD, _SPREAD)
    if speckle.is_correlated:
        x, y = speckle.axes
        # Σ sᵏ · B(k, looks) / k, for an intensity correlation s.
        correlation = np.outer(y.correlation(_LAGS), x.correlation(_LAGS))
        coefficients = np.append(0, special.beta(_ORDERS, speckle.looks) / _ORDERS)
        covariance[np.ix_(_LAGS + reach, _LAGS + reach)] = np.polynomial.polynomial.polyval(
            correlation, coefficients
        )
        along = _blur_matrix(x, reach)
        down = _blur_matrix(y, reach)
    covariance[reach, reach] = trigamma(speckle.looks)
    return covariance, along, down


@lru_cache(maxsize=64)
def _texture_term(texture: FittedTexture, reach: int) -> Array:
    x = np.arange(-reach - _SPREAD, reach + _SPREAD + 1.0)
    y = x[:, None]
    turn = math.radians(texture.angle or 0)
    u = x * math.cos(turn) - y * math.sin(turn)
    v = x * math.sin(turn) + y * math.cos(turn)
    distance = np.sqrt((u / texture.x) ** 2 + (v / (texture.y or texture.x)) ** 2)
    if texture.model == "white":
        correlation = distance == 0
    elif texture.nu is None:
        correlation = MODELS[str(texture.model)].function([distance])
    else:
        correlation = np.interp(
            distance, _MATERN_NODES, MODELS["matern"].function([_MATERN_NODES], texture.nu)
        )
    return texture.variance * correlation


def log_covariance(speckle: FittedSpeckle, texture: FittedTexture, reach: int) -> Array:
    """Return the approximate covariance of log intensity at lags up to `reach`, with lag 0 in the middle."""
    covariance, along, down = _speckle_terms(speckle, reach)
    if texture.model is None:
        return covariance
    return covariance + down @ _texture_term(texture, reach) @ along.T
