"""The convolution of a network's layer, (row, column, channel) in float32, with a matrix of weights.

Unlike NumPy's matrix product it needs no copy of each neighbourhood, starts no threads of its own, and sums every pixel
in the same order wherever the tile starts.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from specklesim.base.arrays import Array
from specklesim.base.jit import inlined, kernel

#: The sums of so many pixels and so many channels are held in registers. They take 12 of AVX2's 16.
_PIXELS = 6
_LANES = 16


@intrinsic
def _add_products(
    _context: Any, sums: Any, layer: Any, _start: Any, _step: Any, weights: Any, _first: Any, _count: Any
) -> Any:
    """``sums[p] += layer[start + p * step + k] * weights[first + k]``, for every pixel p and each k up to `count`.

    `layer` is taken as flat, and the rows of `sums` and `weights` are vectors of `_LANES`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, _, start, step, _, first, count = arguments
        vector = ir.VectorType(ir.FloatType(), _LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f32"
        )

        def data(at: int) -> Any:
            return context.make_array(signature.args[at])(context, builder, arguments[at]).data

        def row(at: int, index: Any) -> Any:
            return builder.gep(builder.bitcast(data(at), vector.as_pointer()), [index])

        def in_every_lane(value: Any) -> Any:
            lane = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(lane, lane, ir.VectorType(ir.IntType(32), _LANES)(None))

        pixels = [start.type(pixel) for pixel in range(_PIXELS)]
        sources = [builder.gep(data(1), [builder.add(start, builder.mul(pixel, step))]) for pixel in pixels]
        totals = [
            cgutils.alloca_once_value(builder, builder.load(row(0, pixel), align=4)) for pixel in pixels
        ]
        with cgutils.for_range(builder, count) as loop:
            weight = builder.load(row(4, builder.add(first, loop.index)), align=4)
            for source, total in zip(sources, totals, strict=True):
                value = in_every_lane(builder.load(builder.gep(source, [loop.index])))
                builder.store(builder.call(fused, [value, weight, builder.load(total)]), total)
        for pixel, total in zip(pixels, totals, strict=True):
            builder.store(builder.load(total), row(0, pixel), align=4)
        return context.get_dummy_value()

    whole = numba.int64
    return numba.void(sums, layer, whole, whole, weights, whole, whole), generate


@inlined
def _store(sums: Array, bias: Array, least: np.float32, out: Array, x: int, channel: int) -> None:
    """Write a run of pixels of one group of channels to the row `out`."""
    for pixel in range(min(_PIXELS, len(out) - x)):
        for lane in range(_LANES):
            place = np.uint64(channel + lane)  # unsigned, as a test for a negative index would not vectorise
            out[np.uint64(x + pixel), place] = max(sums[pixel, lane] + bias[place], least)


@kernel
def _convolve(layer: Array, weights: Array, bias: Array, side: int, least: np.float32, out: Array) -> None:
    """`weights` is (group of outputs × row × column × input, `_LANES`). No result is under `least`."""
    rows, cols, inputs = layer.shape
    height, width, outputs = out.shape
    stride = cols // width
    rim = (side - stride) // 2
    run = side * inputs  # along a row, a neighbourhood's values lie together
    # The rows in use, each with zeros at its ends and room for a last, partial run of pixels.
    lines = np.zeros((side, (cols + side + stride * _PIXELS) * inputs), np.float32)
    copied = 0
    sums = np.empty((_PIXELS, _LANES), np.float32)
    for y in range(height):
        top = stride * y - rim
        while copied < min(top + side, rows):
            source = layer[copied].reshape(-1)
            line = lines[copied % side, rim * inputs :]
            for index in range(source.size):
                line[index] = source[index]
            copied += 1
        out_row = out[y]
        for group in range(outputs // _LANES):
            for x in range(0, width, _PIXELS):
                sums.fill(0)
                for row in range(max(top, 0), copied):
                    start = row % side * lines.shape[1] + stride * x * inputs
                    first = (group * side + row - top) * run
                    _add_products(sums, lines, start, stride * inputs, weights, first, run)
                _store(sums, bias, least, out_row, x, group * _LANES)


def convolved(
    layer: Array, matrix: Array, bias: Array, side: int, rectify: bool = False, overwrite: bool = False
) -> Array:
    """`matrix` is (outputs, row × column × input). With `rectify`, negative results become zero.

    An odd `side` keeps the size, with zeros outside the layer; a side of 2 halves it. With `overwrite`, a result of the
    layer's own shape takes the layer's memory. That is safe, since each row is copied before it is written over.
    """
    stride = 2 if side == 2 else 1
    spare = -len(matrix) % _LANES
    groups = np.pad(matrix, ((0, spare), (0, 0))).reshape(-1, _LANES, matrix.shape[1])
    weights = np.ascontiguousarray(groups.swapaxes(1, 2)).reshape(-1, _LANES)
    least = np.float32(0 if rectify else -np.inf)
    shape = (layer.shape[0] // stride, layer.shape[1] // stride, len(matrix) + spare)
    out = layer if overwrite and layer.shape == shape else np.empty(shape, np.float32)
    _convolve(np.ascontiguousarray(layer), weights, np.pad(bias, (0, spare)), side, least, out)
    return out[..., : len(matrix)]
