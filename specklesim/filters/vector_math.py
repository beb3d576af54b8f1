"""exp and log in float32, good to a few parts in 1e7. Unlike the C library's, they vectorise."""

import math

import numpy as np

from specklesim.base.jit import bits_float, float_bits, inlined

#: Inside a kernel a bare number is a double, and would widen the whole loop.
F = np.float32


@inlined
def exp32(x: np.float32) -> np.float32:
    """For x beyond ±60 it gives the value at that end, far from denormals."""
    x = min(max(x, F(-60)), F(60))
    # x = n · ln 2 + r. A Taylor series gives e^r, and the exponent bits 2^n.
    n = np.floor(x * F(1.442695041) + F(0.5))
    r = x - n * F(0.693359375) + n * F(2.12194440e-4)  # ln 2 in two parts
    series = F(1) + r * (
        F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))))
    )
    return series * bits_float(np.int32((np.int32(n) + 127) << 23))


#: (−ln 2)^k / k!, the terms of the series for 2^−r.
_H1, _H2, _H3, _H4, _H5, _H6 = (F((-math.log(2)) ** k / math.factorial(k)) for k in range(1, 7))


@inlined
def half_to_the(x: np.float32) -> np.float32:
    """2^−x, for x of 0 or more. Beyond 80 it gives the value there."""
    x = x if x < F(80) else F(80)
    n = np.floor(x + F(0.5))
    r = x - n
    # The terms are taken in pairs, which a core can work on side by side.
    square = r * r
    series = F(1) + r * _H1 + square * (_H2 + r * _H3 + square * (_H4 + r * _H5 + square * _H6))
    return series * bits_float(np.int32((127 - np.int32(n)) << 23))


@inlined
def log32(x: np.float32) -> np.float32:
    """For positive normal numbers."""
    n = np.int32(np.int32(float_bits(x) - 0x3F3504F3) >> 23)  # leaves a mantissa from √½ to √2
    m = bits_float(np.int32(float_bits(x) - (n << 23)))
    # ln m = 2 atanh s, by its series.
    s = (m - F(1)) / (m + F(1))
    t = s * s
    return F(n) * F(0.693147181) + s * (F(2) + t * (F(2 / 3) + t * (F(2 / 5) + t * F(2 / 7))))
