"""A small U-shaped network of residual blocks, run without PyTorch.

It learned from renders of the scenes in scenes/unet alone; examples/train_unet.py makes its weights. It sees each pixel's log
less the local mean of logs, so scale does not matter, and it is told the looks but not the sensor's response. It gives a
correction to that mean, and how far to trust the pixel itself, as Lee's weight does.

Layers have the axes (row, column, channel). In a gap every layer is zero, as it is outside the image.
"""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.filters.local import inner
from specklesim.filters.network_layer import convolved
from specklesim.filters.registry import UNET_HALO, UNET_LOOKS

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
    """At half size, a pixel is a gap only if all four of its own are."""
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
    """The local mean of the logs, and each pixel's log less that."""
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
    """For an image with NaN in its gaps, whose sides are multiples of `STRIDE`."""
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
