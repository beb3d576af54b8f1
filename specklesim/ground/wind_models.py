"""The σ⁰ of a wind-driven sea in C band, by geophysical model functions.

VV is CMOD5.N (Hersbach, ECMWF; Verhoef, KNMI, 2008). VH is Sentinel-1's `gmf_s1_v2`, and HH is VV over the ratio of Mouche and
others (2005), both as xsarsea 2.1.2 has them. The speed is the neutral wind at 10 m in m/s, and the incidence is in degrees.
The azimuth φ is 0 where the wind blows towards the radar.

The formulas take long at each pixel, so their terms are tabulated over the incidence and the speed.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import expit

from specklesim.base.blocks import Array
from specklesim.base.jit import exp32, inlined, kernel, log32
from specklesim.stats.polarimetry import is_cross_polarized

#: The models' ranges. Past them the value at the nearer end is taken, but VH's power law goes on below its least speed.
SPEEDS = (0.2, 50.0)
LEAST_CROSS_SPEED = 3.0
INCIDENCES = (16.0, 66.0)
#: In metres: 8 to 4 GHz.
C_BAND = (0.0375, 0.075)

#: CMOD5.N's coefficients, which are numbered from 1.
_C = (
    *(math.nan, -0.6878, -0.7957, 0.338, -0.1728, 0, 0.004, 0.1103, 0.0159, 6.7329, 2.7713, -2.2885, 0.4971, -0.725, 0.045),
    *(0.0066, 0.3222, 0.012, 22.7, 2.0813, 3, 8.3659, -3.3428, 1.3236, 6.2437, 2.3893, 0.3249, 4.159, 1.693),
)  # fmt: skip
_AZIMUTH_POWER = 1.6
#: The (A, B, C) of VV / HH = A·exp(B·incidence) + C: upwind, crosswind and downwind.
_RATIOS = (
    (0.00650704, 0.128983, 0.992839),
    (0.00782194, 0.121405, 0.992839),
    (0.00598416, 0.140952, 0.992885),
)


def _cmod5n_terms(speed: Array, incidence: Array) -> tuple[Array, Array, Array]:
    """Return B0, B1 and B2 of σ⁰ = B0·(1 + B1·cos φ + B2·cos 2φ)^1.6."""
    x = (incidence - 40) / 25

    def polynomial(first: int, last: int) -> Array:
        return polyval(x, _C[first : last + 1])

    s = speed * polynomial(7, 8)
    s0 = polynomial(12, 13)
    below_s0 = expit(s0) * (s / np.maximum(s0, s)) ** (s0 * expit(-s0))
    saturation = np.where(s < s0, below_s0, expit(s))
    b0 = saturation ** polynomial(9, 11) * 10 ** (polynomial(1, 4) + speed * polynomial(5, 6))

    turning = 0.5 + x - np.tanh(4 * (x + _C[16] + _C[17] * speed))
    b1 = (_C[14] * (1 + x) - _C[15] * speed * turning) * expit(0.34 * (_C[18] - speed))

    y = 1 + speed / polynomial(21, 23)
    y0, power = _C[19:21]
    y = np.where(y < y0, y0 - (y0 - 1) / power * (1 - ((y - 1) / (y0 - 1)) ** power), y)
    b2 = (y * polynomial(27, 28) - polynomial(24, 26)) * np.exp(-y)
    return b0, b1, b2


def _cross_polarized(speed: Array, incidence: Array) -> Array:
    """Return σ⁰ in VH, with no noise. It blends a power law for light winds with one for strong winds."""
    light = 2.13755392e-6 * speed ** polyval(incidence, (2.47395267, -2.85775085e-3))
    scale = polyval(incidence, (6.54058552e-5, -2.43845137e-6, 2.87698338e-8))
    strong = scale * speed ** polyval(incidence, (1.14509104, 3.41828829e-2, -4.79715441e-4))
    return light * expit(-0.23257086 * (speed - 12.39717002)) + strong * expit(
        0.21667263 * (speed - 12.22862991)
    )


def _ratio_terms(incidence: Array) -> tuple[Array, Array, Array]:
    """Return R0, R1 and R2 of VV / HH = R0·(1 + R1·cos φ + R2·cos 2φ)."""
    upwind, crosswind, downwind = (a * np.exp(b * incidence) + c for a, b, c in _RATIOS)
    mean = (upwind + downwind + 2 * crosswind) / 4
    return mean, (upwind - downwind) / 2 / mean, (upwind + downwind - 2 * crosswind) / 4 / mean


def _terms(polarization: str, speed: Array, incidence: Array) -> list[Array]:
    """Return σ⁰'s level, the B1 and B2 that shape it, and the R1 and R2 of the ratio that divides it."""
    none = np.zeros(())
    if is_cross_polarized(polarization):
        return [_cross_polarized(speed, incidence), none, none, none, none]
    b0, b1, b2 = _cmod5n_terms(speed, incidence)
    if polarization == "VV":
        return [b0, b1, b2, none, none]
    r0, r1, r2 = _ratio_terms(incidence)
    return [b0 / r0, b1, b2, r1, r2]


def sea_sigma(polarization: str, speed: Array, azimuth: Array, incidence: Array) -> Array:
    """Return the sea's linear σ⁰ by the formulas themselves. The azimuth is in degrees."""
    level, b1, b2, r1, r2 = _terms(polarization, np.clip(speed, *SPEEDS), np.clip(incidence, *INCIDENCES))
    once = np.cos(np.radians(azimuth))
    twice = np.cos(2 * np.radians(azimuth))
    return level * (1 + b1 * once + b2 * twice) ** _AZIMUTH_POWER / (1 + r1 * once + r2 * twice)


#: The table has so many steps over the incidence, and over the logarithm of the speed. It is good to 0.005 dB.
_INCIDENCE_STEPS = 250
_SPEED_STEPS = 400
_STEPS_PER_DEGREE = np.float32(_INCIDENCE_STEPS / (INCIDENCES[1] - INCIDENCES[0]))
_STEPS_PER_NEPER = np.float32(_SPEED_STEPS / math.log(SPEEDS[1] / SPEEDS[0]))


@cache
def _table(polarization: str) -> Array:
    """Tabulate the `_terms` as (incidences, speeds, terms), with the level's logarithm. The last row and column repeat."""
    incidence = np.linspace(*INCIDENCES, _INCIDENCE_STEPS + 1)[:, None]
    level, *shapes = _terms(polarization, np.geomspace(*SPEEDS, _SPEED_STEPS + 1), incidence)
    table = np.stack(np.broadcast_arrays(np.log(level), *shapes), axis=-1).astype(np.float32)
    return np.pad(table, [(0, 1), (0, 1), (0, 0)], "edge")


@inlined
def _between(table: Array, row: np.float32, col: np.float32, term: int) -> np.float32:
    """Interpolate one term bilinearly, at a fractional row and column."""
    top = np.uint32(row)
    left = np.uint32(col)
    across = col - np.float32(left)
    upper = table[top, left, term] + across * (table[top, left + 1, term] - table[top, left, term])
    lower = table[top + 1, left, term] + across * (
        table[top + 1, left + 1, term] - table[top + 1, left, term]
    )
    return upper + (row - np.float32(top)) * (lower - upper)


@kernel
def _look_up(table: Array, speeds: Array, cosines: Array, incidences: Array, sigma: Array) -> None:
    """Fill `sigma` from the speeds, the cosines of the azimuth and the incidences. All four are flat float32 arrays."""
    one = np.float32(1)
    rows = np.empty_like(sigma)
    cols = np.empty_like(sigma)
    shapes = np.empty_like(sigma)
    ratios = np.empty_like(sigma)
    # Each step has a loop of its own, so that the first and the last vectorise.
    for i in range(sigma.size):
        row = (incidences[i] - np.float32(INCIDENCES[0])) * _STEPS_PER_DEGREE
        col = log32(max(speeds[i] / np.float32(SPEEDS[0]), one)) * _STEPS_PER_NEPER
        rows[i] = min(row, np.float32(_INCIDENCE_STEPS)) if row > 0 else np.float32(0)
        cols[i] = min(col, np.float32(_SPEED_STEPS)) if col > 0 else np.float32(0)
    for i in range(sigma.size):
        row = rows[i]
        col = cols[i]
        once = cosines[i]
        twice = np.float32(2) * once * once - one
        sigma[i] = _between(table, row, col, 0)
        shapes[i] = one + _between(table, row, col, 1) * once + _between(table, row, col, 2) * twice
        ratios[i] = one + _between(table, row, col, 3) * once + _between(table, row, col, 4) * twice
    for i in range(sigma.size):
        value = exp32(sigma[i] + np.float32(_AZIMUTH_POWER) * log32(shapes[i])) / ratios[i]
        sigma[i] = np.float32(np.nan) if np.isnan(speeds[i] + cosines[i]) else value


def tabulated_sigma(polarization: str, speed: Array, azimuth_cosine: Array, incidence: Array) -> Array:
    """Return `sea_sigma` from its table, as float32. The arrays broadcast together, and NaN in the wind gives NaN."""
    arrays = [
        np.array(each, np.float32, order="C")
        for each in np.broadcast_arrays(speed, azimuth_cosine, incidence)
    ]
    sigma = np.empty_like(arrays[0])
    _look_up(_table(polarization), *(each.ravel() for each in arrays), sigma.ravel())
    return sigma
