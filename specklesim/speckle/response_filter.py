"""Passing an image through a sensor's response, which is a separable filter of finite reach."""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import kernel
from specklesim.fields.lattice import TAPS, add_rows, row_stride
from specklesim.speckle.response import Response


@kernel
def _convolve(image: Array, x_taps: Array, y_taps: Array, height: int, width: int) -> Array:
    """Filter a float32 `image` that has its halo, and return (height, width) without it.

    The taps of each axis come in rows of eight, the last padded with zeros.
    """
    rows, cols = image.shape
    stride = row_stride(width)
    across = np.zeros((rows + TAPS) * stride, np.float32)  # the rows once they are filtered along x
    line = np.zeros(cols + TAPS, np.float32)
    for y in range(rows):
        source = image[y]
        for x in range(cols):
            line[x] = source[x]
        for k in range(len(x_taps)):
            add_rows(line, TAPS * k, 1, x_taps[k], np.float32(1), across[y * stride : y * stride + width])
    out = np.zeros((height, width), np.float32)
    for y in range(height):
        for k in range(len(y_taps)):
            add_rows(across, (y + TAPS * k) * stride, stride, y_taps[k], np.float32(1), out[y])
    return out


def _in_eights(taps: Array) -> Array:
    padded = np.zeros(len(taps) + -len(taps) % TAPS, np.float32)
    padded[: len(taps)] = taps
    return padded.reshape(-1, TAPS)


def through_taps(values: Array, x_taps: Array, y_taps: Array, outer: Box, box: Box) -> Array:
    """`values` over `outer`, weighted by an odd number of taps along each axis, over `box`.

    The first tap weighs the pixel that lies furthest before. With complex taps the result is complex.
    """
    if np.iscomplexobj(x_taps):
        real = through_taps(values, x_taps.real, y_taps, outer, box)
        return real + 1j * through_taps(values, x_taps.imag, y_taps, outer, box)
    if np.iscomplexobj(y_taps):
        real = through_taps(values, x_taps, y_taps.real, outer, box)
        return real + 1j * through_taps(values, x_taps, y_taps.imag, outer, box)
    needed = box.grow(len(x_taps) // 2, len(y_taps) // 2)
    image = np.ascontiguousarray(values[needed.within(outer)])
    return _convolve(image, _in_eights(x_taps), _in_eights(y_taps), *box.shape)


def through_response(values: Array, response: Response | None, outer: Box, box: Box, power: int = 1) -> Array:
    """`values` over `outer`, over `box`. A field passes the response itself, and a variance its `power` 2."""
    if response is None:
        return values
    x_taps = response.x.taps
    y_taps = response.y.taps
    if power == 2:
        return through_taps(values, np.abs(x_taps) ** 2, np.abs(y_taps) ** 2, outer, box)
    # A convolution runs the response backwards, which for the transform of a real weighting is its conjugate.
    return through_taps(values, x_taps.conj(), y_taps.conj(), outer, box)
