"""The covariance of log intensity that a speckle and a texture roughly give.

In logs the two multiply no longer, but add. The speckle's part follows from Kibble's bivariate Gamma law. The
texture's is rough, for it blurs the log of σ and takes σ's correlation for its log's. Twins correct that.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from specklesim.base.arrays import Array
from specklesim.fields.correlations import MODELS
from specklesim.fitting.parameters import FittedSpeckle, FittedTexture
from specklesim.speckle.response import AnyAxis
from specklesim.stats.cumulants import trigamma

#: The speckle's correlation and the blur are followed over so many lags; by then a sensor's have died away.
_SPREAD = 12
_LAGS = np.arange(-_SPREAD, _SPREAD + 1)
#: The terms of Kibble's series that are summed. Past lag 0, which has a closed form, later ones are negligible.
_ORDERS = np.arange(1, 60)
#: Matérn's Bessel function is slow, so it is interpolated between these distances, in lengths.
_MATERN_NODES = np.append(0, np.geomspace(1e-4, 30, 250))


def _blur_matrix(axis: AnyAxis, reach: int) -> Array:
    """It takes a covariance at lags up to `reach + _SPREAD` to the blurred one at lags up to `reach`."""
    power = np.abs(axis.impulse(_LAGS)) ** 2
    spread = np.correlate(power, power, "same")
    apart = np.arange(-_SPREAD, 2 * reach + _SPREAD + 1) - np.arange(2 * reach + 1)[:, None]
    return np.interp(apart, _LAGS, spread / spread.sum(), left=0, right=0)


@lru_cache(maxsize=64)
def _speckle_terms(speckle: FittedSpeckle, reach: int) -> tuple[Array, Array, Array]:
    """The covariance of log speckle, and the matrices that blur a texture's along x and along y."""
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
    """At lags up to `reach`, with lag 0 in the middle."""
    covariance, along, down = _speckle_terms(speckle, reach)
    if texture.model is None:
        return covariance
    return covariance + down @ _texture_term(texture, reach) @ along.T
