"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from specklesim.base.kernel_cache import keep_on_disk


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, keep it on disk, and release the GIL while it runs.

    There is no fast-math: if the compiler could reorder or fuse arithmetic, a pixel's bits would depend on
    where a vector loop happens to start, and so on the window. `base.lanes` does both in plain sight.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    keep_on_disk(compiled, function)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, compiled into its caller so that the loop around it can vectorise.

    It may not make or return an array. In return, the arrays that it is passed are not reference-counted at each call.
    """
    return numba.njit(forceinline=True, _nrt=False, error_model="numpy", no_cpython_wrapper=True)(function)


@intrinsic
def float_bits(_context: Any, _value: Any) -> Any:
    """The bits of a float32, as an int32."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int32))

    return numba.int32(numba.float32), generate


@intrinsic
def bits_float(_context: Any, _value: Any) -> Any:
    """The float32 that has the bits of an int32."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return numba.float32(numba.int32), generate
