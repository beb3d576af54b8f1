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

import numpy as np
from scipy import ndimage, special

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import REGISTER, filled, load, maximum, multiply_add, store
from specklesim.filters.registry import UNET_HALO, UNET_LOOKS

#: The sums of so many pixels are held in registers, two for each. They take 12 of AVX2's 16.
_PIXELS = 6
_WIDE = 2 * REGISTER
#: The thinnest layers have so many channels, and are summed so many at once on any processor.
_NARROW = 16


@inlined
def _add_products(sums: Any, lines: Array, start: int, step: int, weights: Any) -> Any:
    """Add ``lines[start + p * step]`` times the lanes of `weights` to the sums of each pixel p."""
    return (
        multiply_add(lines[np.uint64(start)], weights, sums[0]),
        multiply_add(lines[np.uint64(start + step)], weights, sums[1]),
        multiply_add(lines[np.uint64(start + 2 * step)], weights, sums[2]),
        multiply_add(lines[np.uint64(start + 3 * step)], weights, sums[3]),
        multiply_add(lines[np.uint64(start + 4 * step)], weights, sums[4]),
        multiply_add(lines[np.uint64(start + 5 * step)], weights, sums[5]),
    )


@inlined
def _convolve_row(
    lines: Array,
    starts: Array,
    step: int,
    weights: Array,
    bias: Array,
    least: np.float32,
    out: Array,
    count: int,
) -> None:
    """Fill the row `out` from the `lines` around it, which begin at `starts` and have a neighbourhood at every `step`.

    `count` channels are summed at once.
    """
    width, outputs = out.shape
    groups, side, run, _ = weights.shape
    zero = filled(np.float32(0), count)
    for group in range(groups):
        for x in range(0, width, _PIXELS):
            sums = zero, zero, zero, zero, zero, zero
            for row in range(side):
                start = starts[row] + x * step
                first = (group * side + row) * run
                for k in range(run):
                    sums = _add_products(
                        sums, lines, start + k, step, load(weights, (first + k) * count, count)
                    )
            for pixel in range(_PIXELS):
                if x + pixel < width:
                    result = maximum(sums[0] + load(bias, group * count, count), filled(least, count))
                    store(out, (x + pixel) * outputs + group * count, result)
                sums = sums[1], sums[2], sums[3], sums[4], sums[5], zero


@kernel
def _convolve(layer: Array, weights: Array, bias: Array, least: np.float32, out: Array) -> None:
    """Convolve a layer into `out`, with no result under `least`.

    `weights` is (group of outputs, row, column × input, output). Along a row, a neighbourhood's values lie together.
    """
    rows, cols, inputs = layer.shape
    height, width, _ = out.shape
    side = weights.shape[1]
    stride = cols // width
    rim = (side - stride) // 2
    # The rows in use, each with zeros at its ends and room for a last, partial run of pixels. One more stays zero.
    length = (cols + side + stride * _PIXELS) * inputs
    lines = np.zeros((side + 1) * length, np.float32)
    starts = np.empty(side, np.int64)
    copied = 0
    for y in range(height):
        top = stride * y - rim
        while copied < min(top + side, rows):
            source = layer[copied].reshape(-1)
            line = lines[copied % side * length + rim * inputs :]
            for index in range(source.size):
                line[index] = source[index]
            copied += 1
        for row in range(side):
            starts[row] = length * ((top + row) % side if 0 <= top + row < rows else side)
        if weights.shape[3] == _NARROW:
            _convolve_row(lines, starts, stride * inputs, weights, bias, least, out[y], _NARROW)
        else:
            _convolve_row(lines, starts, stride * inputs, weights, bias, least, out[y], _WIDE)


def convolved(
    layer: Array, matrix: Array, bias: Array, side: int, rectify: bool = False, overwrite: bool = False
) -> Array:
    """Convolve a layer with a `matrix` of (outputs, row × column × input). With `rectify`, negative results become zero.

    An odd `side` keeps the size, with zeros outside the layer; a side of 2 halves it. With `overwrite`, a result of the
    layer's own shape takes the layer's memory. That is safe, since each row is copied before it is written over.
    """
    stride = 2 if side == 2 else 1
    count = _NARROW if len(matrix) % _WIDE else _WIDE
    spare = -len(matrix) % count
    groups = np.pad(matrix, ((0, spare), (0, 0))).reshape(-1, count, side, matrix.shape[1] // side)
    weights = np.ascontiguousarray(np.moveaxis(groups, 1, -1))
    least = np.float32(0 if rectify else -np.inf)
    shape = (layer.shape[0] // stride, layer.shape[1] // stride, len(matrix) + spare)
    layer = np.ascontiguousarray(layer)
    out = layer if overwrite and layer.shape == shape else np.empty(shape, np.float32)
    _convolve(layer, weights, np.pad(bias, (0, spare)), least, out)
    return out[..., : len(matrix)]


WEIGHTS = Path(__file__).with_name("unet.npz")
MIN_LOOKS, MAX_LOOKS = UNET_LOOKS
#: The image is halved twice, so tiles start on multiples of this. So many residual blocks work at that size.
STRIDE = 4
DEEP_BLOCKS = 3
#: The layers reach so many pixels, and those after the deep blocks so many. Each is rounded up to a whole stride.
_REACH = 40
_LATE_REACH = 8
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
    pairs = finer.reshape(height, 2, width, -1)
    pairs += cells.reshape(height, width, 2, -1).swapaxes(1, 2)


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


def _cut(layer: Array, held: Box, part: Box) -> Array:
    """Cut a `part` out of a layer of any size that lies over `held`. Both boxes are in the image's pixels."""
    scale = held.height // len(layer)
    rows, cols = (slice(each.start // scale, each.stop // scale) for each in part.within(held))
    return np.ascontiguousarray(layer[rows, cols])


def _layers(features: Array, gaps: Array, weights: Weights, wanted: Box) -> Array:
    """Return the network's outputs over the box that is `wanted`, which is in whole strides."""
    whole = Box.of_shape(gaps.shape)
    middle_gaps = _coarser(gaps)
    coarse_gaps = _coarser(middle_gaps)
    fine = _cleared(_convolved(features, weights, "head", rectify=True), gaps)
    middle = _cleared(_convolved(fine, weights, "halve", side=2), middle_gaps)
    middle = _residual(middle, middle_gaps, weights, "descend")
    coarse = _cleared(_convolved(middle, weights, "quarter", side=2), coarse_gaps)

    # Each block spoils two pixels at the edge, so the halo is cut off as it is used up.
    held = whole
    for block in range(DEEP_BLOCKS):
        coarse = _residual(coarse, _cut(coarse_gaps, whole, held), weights, f"deep.{block}")
        reach = _LATE_REACH + 2 * STRIDE * (DEEP_BLOCKS - 1 - block)
        needed = wanted.grow(reach, reach).clip(whole)
        coarse = _cut(coarse, held, needed)
        held = needed
    fine, gaps, middle, middle_gaps = (_cut(each, whole, held) for each in (fine, gaps, middle, middle_gaps))

    _add_doubled(middle, coarse, weights, "to_middle")
    middle = _residual(_cleared(middle, middle_gaps), middle_gaps, weights, "ascend")
    _add_doubled(fine, middle, weights, "to_fine")
    del coarse, middle  # The last block takes the most memory, so it runs without them.
    fine = _residual(_cleared(fine, gaps), gaps, weights, "finish")
    return _convolved(fine, weights, "tail")[wanted.within(held)]


def _window_sums(image: Array) -> Array:
    for axis in (0, 1):
        image = ndimage.correlate1d(image, MEAN_WEIGHTS, axis, mode="constant")
    return image


def _level_and_contrast(image: Array) -> tuple[Array, Array]:
    """Return the local mean of the logs, and each pixel's log less that mean."""
    positive = image > 0
    logs = np.log(np.where(positive, image, 1))
    if positive.all():  # as in most tiles; the counts are then a product of one for each axis
        counts = np.outer(
            *(ndimage.correlate1d(np.ones(side), MEAN_WEIGHTS, mode="constant") for side in image.shape)
        )
    else:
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


def _window_extremes(image: Array, extreme: np.ufunc) -> Array:
    """Return the least or the greatest of each `RANGE_WINDOW` that fits in an image. Each step doubles the run it covers."""
    for _ in range(2):
        covered = 1
        while covered < RANGE_WINDOW:
            step = min(covered, RANGE_WINDOW - covered)
            image = extreme(image[:-step], image[step:])
            covered += step
        image = image.T
    return image


def _within_local_range(values: Array, image: Array, wanted: Box) -> Array:
    """Clip the `values` of a box to the range of the image's pixels near each."""
    outer = wanted.grow(RANGE_WINDOW // 2, RANGE_WINDOW // 2)
    held = outer.clip(Box.of_shape(image.shape))
    near = np.pad(image[held.within(Box.of_shape(image.shape))], held.padding_to(outer), mode="edge")
    return np.clip(values, _window_extremes(near, np.fmin), _window_extremes(near, np.fmax))


def estimate(image: Array, looks: float, weights: Weights, wanted: Box | None = None) -> Array:
    """Run the network on an image that has NaN in its gaps, and return all of it, or the box that is `wanted`.

    The image and the box are in whole multiples of `STRIDE`.
    """
    whole = Box.of_shape(image.shape)
    wanted = wanted or whole
    seen = wanted.grow(_REACH, _REACH).clip(whole)
    level, contrast = (each[seen.within(whole)] for each in _level_and_contrast(image))
    gaps = np.isnan(image[seen.within(whole)])
    # Contrast is counted in the speckle's own deviations, so that the task is much the same for any looks.
    deviation = 1 / math.sqrt(np.clip(looks, MIN_LOOKS, MAX_LOOKS))
    features = np.empty((*seen.shape, 4), np.float32)
    features[..., 0] = contrast / (2 * deviation)
    features[..., 1] = np.log((1 + np.exp(contrast)) / 2) / deviation  # nearly linear, which averages better
    features[..., 2] = deviation
    features[..., 3] = 1  # which shows where the gaps are
    outputs = _layers(_cleared(features, gaps), gaps, weights, wanted.relative_to(seen))
    level, contrast = (each[wanted.within(seen)] for each in (level, contrast))
    # The mean of speckle's logs lies about deviation²/2 under the log of its mean.
    smooth = np.exp(level + deviation * outputs[..., 0] + deviation**2 / 2)
    trust = np.maximum(outputs[..., 1] - DISTRUST, POINT_SLOPE * (contrast - POINT_CONTRAST))
    mixed = special.expit(trust) * image[wanted.within(whole)] + special.expit(-trust) * smooth
    return _within_local_range(mixed, image, wanted)


def _in_strides(box: Box) -> Box:
    """Widen a box to start and end on multiples of `STRIDE`."""
    early = box.col % STRIDE
    above = box.row % STRIDE
    width = early + box.width
    height = above + box.height
    return Box(box.col - early, box.row - above, width + -width % STRIDE, height + -height % STRIDE)


def unet(tile: Array, looks: float) -> Array:
    own = Box.of_shape(tile.shape).grow(-UNET_HALO, -UNET_HALO)
    # What lies outside the data changes nothing, so it is cut off.
    data = _in_strides(Box.around(~np.isnan(tile)))
    wanted = _in_strides(own).clip(data)
    result = np.pad(tile, (0, STRIDE), constant_values=np.nan)
    whole = Box.of_shape(result.shape)
    image = result[data.within(whole)]
    result[wanted.within(whole)] = estimate(image, looks, shipped_weights(), wanted.relative_to(data))
    return result[own.within(whole)]
