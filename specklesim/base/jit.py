"""Compiling kernels with Numba, and the float32 maths that they inline.

The exp, log and sine here are good to a few parts in 1e7. Unlike the C library's, they vectorise.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from specklesim.base.kernel_cache import keep_on_disk

#: Nothing calls a kernel from C, so that entry is not compiled.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, keep it on disk, and release the GIL while it runs.

    There is no fast-math: if the compiler could reorder or fuse arithmetic, a pixel's bits would depend on
    where a vector loop happens to start, and so on the window. `base.lanes` does both in plain sight.
    """
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled, function)
    return compiled


def merged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Merge a part of a kernel into its caller's text. This suits a long part that is called once for a row or a tile.

    Any other part is compiled twice, once alone and once with its caller, and so is all that it calls.
    """
    return numba.njit(inline="always", **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel into its caller, so that the loop around it can vectorise.

    It may not make or return an array. In return, the arrays that it is passed are not reference-counted at each call.
    """
    return numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def float_bits(_context: Any, _value: Any) -> Any:
    """Return the bits of a float32, as an int32."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int32))

    return numba.int32(numba.float32), generate


@intrinsic
def bits_float(_context: Any, _value: Any) -> Any:
    """Return the float32 that has the bits of an int32."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return numba.float32(numba.int32), generate


#: Inside a kernel a bare number is a double, and would widen the whole loop.
F = np.float32


@inlined
def exp32(x: np.float32) -> np.float32:
    """Return exp(x) in float32. For x beyond ±60 it gives the value at that end, far from denormals."""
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
def exp2_negative(x: np.float32) -> np.float32:
    """Return 2^−x in float32, for x of 0 or more. Beyond 80 it gives the value there."""
    x = x if x < F(80) else F(80)
    n = np.floor(x + F(0.5))
    r = x - n
    # The terms are taken in pairs, which a core can work on side by side.
    square = r * r
    series = F(1) + r * _H1 + square * (_H2 + r * _H3 + square * (_H4 + r * _H5 + square * _H6))
    return series * bits_float(np.int32((127 - np.int32(n)) << 23))


@inlined
def log32(x: np.float32) -> np.float32:
    """Return ln x in float32, for a positive x that is not denormal."""
    n = np.int32(np.int32(float_bits(x) - 0x3F3504F3) >> 23)  # leaves a mantissa from √½ to √2
    m = bits_float(np.int32(float_bits(x) - (n << 23)))
    # ln m = 2 atanh s, by its series.
    s = (m - F(1)) / (m + F(1))
    t = s * s
    return F(n) * F(0.693147181) + s * (F(2) + t * (F(2 / 3) + t * (F(2 / 5) + t * F(2 / 7))))


#: The terms of the series for sin(πr)/r and for cos(πr), in powers of r².
_S0, _S1, _S2, _S3, _S4, _S5 = (
    F((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)) for k in range(6)
)
_C1, _C2, _C3, _C4, _C5, _C6 = (
    F((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k)) for k in range(1, 7)
)


@inlined
def cos_sin32(radians: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and the sine in float32. They come from those of half the angle, once whole turns are taken off."""
    # In double precision, as the flat Earth's phase may run to a million turns.
    turns = radians * (0.5 / math.pi)
    r = F(turns - np.floor(turns + 0.5))
    t = r * r
    sine = r * (_S0 + t * (_S1 + t * (_S2 + t * (_S3 + t * (_S4 + t * _S5)))))
    cosine = F(1) + t * (_C1 + t * (_C2 + t * (_C3 + t * (_C4 + t * (_C5 + t * _C6)))))
    return cosine * cosine - sine * sine, F(2) * sine * cosine
