"""A small U-shaped network of residual blocks, which runs without PyTorch.

It learned from renders of the scenes in scenes/unet alone; examples/train_unet.py makes its weights. It sees each
pixel's log less the local mean of logs, so scale does not matter, and it is told the looks but not the sensor's
response. It gives a correction to that mean, and how far to trust the pixel itself, as Lee's weight does.

Layers are float32 with the axes (row, column, channel). In a gap every layer is zero, as it is outside the image. The
convolution is written out here because, unlike NumPy's matrix product, it then needs no copy of each neighbourhood,
starts no threads of its own, and sums every pixel in the same order wherever the tile starts.
"""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from scipy import ndimage, special

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.filters.local import inner
from specklesim.filters.registry import UNET_HALO, UNET_LOOKS

#: The sums of so many pixels and so many channels are held in registers. They take 12 of AVX2's 16.
_PIXELS = 6
_LANES = 16


@intrinsic
def _add_products(
    _context: Any, sums: Any, layer: Any, _start: Any, _step: Any, weights: Any, _first: Any, _count: Any
) -> Any:
    """Add ``layer[start + p * step + k] * weights[first + k]`` to ``sums[p]``, for every pixel p and each k below `count`.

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
            index = np.uint64(channel + lane)  # unsigned, as a test for a negative index would not vectorise
            out[np.uint64(x + pixel), index] = max(sums[pixel, lane] + bias[index], least)


@kernel
def _convolve(layer: Array, weights: Array, bias: Array, side: int, least: np.float32, out: Array) -> None:
    """Convolve a layer into `out`, with no result under `least`.

    `weights` is (group of outputs × row × column × input, `_LANES`).
    """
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
    """Convolve a layer with a `matrix` of (outputs, row × column × input). With `rectify`, negative results become zero.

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


WEIGHTS = Path(__file__).with_name("unet.npz")
MIN_LOOKS, MAX_LOOKS = UNET_LOOKS
#: The image is halved twice, so tiles start on multiples of this. So many residual blocks work at that size.
STRIDE = 4
DEEP_BLOCKS = 3
#: The local mean of logs has triangular weights, 25 pixels wide.
MEAN_WEIGHTS = np.convolve(np.ones(13), np.ones(13))
#: A log is taken to be no further from that mean than these, about −30 and +39 dB.
DARKEST = -7.0
BRIGHTEST = 9.0
#: This is taken off the logit of the trust in a pixel, so that a network starts by smoothing.
DISTRUST = 3.0
#: A pixel this far over the local mean, which is 24 dB, is trusted by half at least, and its logit rises by the slope
#: from there. The network alone would take a few dB off the brightest points of an oversampled image.
POINT_CONTRAST = 5.5
POINT_SLOPE = 4.0
#: A result stays within the range of the pixels in a window of this side, so a constant stays as it is.
RANGE_WINDOW = 17

Weights = Mapping[str, Array]


@cache
def shipped_weights() -> Weights:
    with np.load(WEIGHTS) as file:
        return dict(file)


def _convolved(layer: Array, weights: Weights, name: str, side: int = 3, **options: bool) -> Array:
    return convolved(layer, weights[f"{name}.weight"], weights[f"{name}.bias"], side, **options)


def _add_doubled(finer: Array, layer: Array, weights: Weights, name: str) -> None:
    """Turn each pixel of a layer into 2 × 2, and add those to the layer of twice its size."""
    height, width, _ = layer.shape
    matrix = weights[f"{name}.weight"].T
    cells = convolved(layer, matrix, np.zeros(len(matrix), np.float32), side=1)
    cells = cells.reshape(height, width, 2, 2, -1)
    for row, col in np.ndindex(2, 2):
        finer[row::2, col::2] += cells[:, :, row, col]


def _cleared(layer: Array, gaps: Array) -> Array:
    layer[gaps] = 0
    return layer


def _residual(layer: Array, gaps: Array, weights: Weights, name: str) -> Array:
    hidden = _cleared(_convolved(layer, weights, f"{name}.first", rectify=True), gaps)
    layer += _convolved(hidden, weights, f"{name}.second", overwrite=True)
    return _cleared(layer, gaps)


def _coarser(gaps: Array) -> Array:
    """Return the gaps at half size, where a pixel is a gap only if all four of its finer pixels are."""
    return gaps[::2, ::2] & gaps[1::2, ::2] & gaps[::2, 1::2] & gaps[1::2, 1::2]


def _layers(features: Array, gaps: Array, weights: Weights) -> Array:
    middle_gaps = _coarser(gaps)
    coarse_gaps = _coarser(middle_gaps)
    fine = _cleared(_convolved(features, weights, "head", rectify=True), gaps)
    middle = _cleared(_convolved(fine, weights, "halve", side=2), middle_gaps)
    middle = _residual(middle, middle_gaps, weights, "descend")
    coarse = _cleared(_convolved(middle, weights, "quarter", side=2), coarse_gaps)
    for block in range(DEEP_BLOCKS):
        coarse = _residual(coarse, coarse_gaps, weights, f"deep.{block}")
    _add_doubled(middle, coarse, weights, "to_middle")
    middle = _residual(_cleared(middle, middle_gaps), middle_gaps, weights, "ascend")
    _add_doubled(fine, middle, weights, "to_fine")
    del coarse, middle  # The last block takes the most memory, so it runs without them.
    fine = _residual(_cleared(fine, gaps), gaps, weights, "finish")
    return _convolved(fine, weights, "tail")


def _window_sums(image: Array) -> Array:
    for axis in (0, 1):
        image = ndimage.correlate1d(image, MEAN_WEIGHTS, axis, mode="constant")
    return image


def _level_and_contrast(image: Array) -> tuple[Array, Array]:
    """Return the local mean of the logs, and each pixel's log less that mean."""
    positive = image > 0
    logs = np.log(np.where(positive, image, 1))
    counts = _window_sums(positive.astype(float))
    level = _window_sums(logs) / np.maximum(counts, 1)
    zeros = image == 0
    if zeros.any():
        # A zero is a faint return that was rounded away. The faintest share p of speckle has logs of about ln p − 1.
        zero_counts = _window_sums(zeros.astype(float))
        share = zero_counts / np.maximum(counts + zero_counts, 1)
        depth = np.log(np.maximum(share, math.exp(DARKEST))) - 1
        logs = np.where(zeros, level + depth, logs)
        level += share * depth
    return level, (logs - level).clip(DARKEST, BRIGHTEST).astype(np.float32)


def _within_local_range(values: Array, image: Array, gaps: Array) -> Array:
    lowest = ndimage.minimum_filter(np.where(gaps, np.inf, image), RANGE_WINDOW)
    highest = ndimage.maximum_filter(np.where(gaps, 0, image), RANGE_WINDOW)
    return np.clip(values, lowest, highest)


def estimate(image: Array, looks: float, weights: Weights) -> Array:
    """Run the network on an image that has NaN in its gaps, and sides that are multiples of `STRIDE`."""
    gaps = np.isnan(image)
    level, contrast = _level_and_contrast(image)
    # Contrast is counted in the speckle's own deviations, so that the task is much the same for any looks.
    deviation = 1 / math.sqrt(np.clip(looks, MIN_LOOKS, MAX_LOOKS))
    features = np.empty((*image.shape, 4), np.float32)
    features[..., 0] = contrast / (2 * deviation)
    features[..., 1] = np.log((1 + np.exp(contrast)) / 2) / deviation  # nearly linear, which averages better
    features[..., 2] = deviation
    features[..., 3] = 1  # which shows where the gaps are
    outputs = _layers(_cleared(features, gaps), gaps, weights)
    # The mean of speckle's logs lies about deviation²/2 under the log of its mean.
    smooth = np.exp(level + deviation * outputs[..., 0] + deviation**2 / 2)
    trust = np.maximum(outputs[..., 1] - DISTRUST, POINT_SLOPE * (contrast - POINT_CONTRAST))
    mixed = special.expit(trust) * image + special.expit(-trust) * smooth
    return _within_local_range(mixed, image, gaps)


def unet(tile: Array, looks: float) -> Array:
    # What lies outside the data changes nothing, so it is cut off, in whole strides.
    data = Box.around(~np.isnan(tile))
    rows, cols = (
        slice(part.start - part.start % STRIDE, part.stop + -part.stop % STRIDE)
        for part in data.within(Box.of_shape(tile.shape))
    )
    result = np.pad(tile, (0, STRIDE), constant_values=np.nan)
    result[rows, cols] = estimate(result[rows, cols], looks, shipped_weights())
    return inner(result[:-STRIDE, :-STRIDE], UNET_HALO)
