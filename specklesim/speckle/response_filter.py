"""Passing an image through a sensor's response, which is a separable filter of finite reach."""

from functools import lru_cache
from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import filled, store
from specklesim.fields.eight_taps import TAPS, row_stride, sum_of_eight, weighted
from specklesim.fields.wanted_runs import RUN, runs_over
from specklesim.speckle.response import Response
from specklesim.speckle.symmetric_filter import SymmetricFilter, symmetric_filter

#: Variances are summed at this share of their size, as a pair of the largest would overflow. It changes no digit.
_HEADROOM = 0.25


@inlined
def _sum_of_all(values: Array, start: int, stride: int, taps: Array) -> Any:
    """Runs of `values`, `stride` apart, each times its tap. The taps come in rows of eight."""
    sums = filled(np.float32(0), RUN)
    for k in range(len(taps)):
        sums = sums + sum_of_eight(
            values, start + TAPS * k * stride, stride, weighted(taps, k, np.float32(1))
        )
    return sums


@kernel
def _convolve(image: Array, x_taps: Array, y_taps: Array, height: int, width: int) -> Array:
    """Filter a float32 `image` that has its halo, and return (height, width) without it, padded to whole runs.

    The taps of each axis come in rows of eight, the last padded with zeros.
    """
    rows, cols = image.shape
    out = np.empty((height, RUN * runs_over(width)), np.float32)
    stride = row_stride(out.shape[1])
    across = np.zeros((rows + TAPS, stride), np.float32)  # the rows once they are filtered along x
    line = np.zeros(cols + TAPS + RUN, np.float32)
    for y in range(rows):
        source = image[y]
        for x in range(cols):
            line[x] = source[x]
        for x in range(0, width, RUN):
            store(across, y * stride + x, _sum_of_all(line, x, 1, x_taps))
    for x in range(0, width, RUN):  # down a run at a time, whose rows then stay in the nearest cache
        for y in range(height):
            store(out, y * out.shape[1] + x, _sum_of_all(across, y * stride + x, stride, y_taps))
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
    padded = _convolve(image, _in_eights(x_taps), _in_eights(y_taps), *box.shape)
    return np.ascontiguousarray(padded[:, : box.width])


@lru_cache(maxsize=64)
def _variance_filter(response: Response) -> SymmetricFilter | None:
    return symmetric_filter(np.abs(response.x.taps) ** 2, np.abs(response.y.taps) ** 2 / _HEADROOM)


@lru_cache(maxsize=64)
def _field_filter(response: Response) -> SymmetricFilter | None:
    return symmetric_filter(response.x.taps, response.y.taps)


def variance_through(variances: Array, response: Response | None, outer: Box, box: Box) -> Array:
    """Over `box`: the variance of independent scatterers, which lie over `outer`, once they have passed."""
    if response is None:
        return variances
    if faster := _variance_filter(response):
        return faster.applied(variances, np.full(outer.shape, _HEADROOM, np.float32), outer, box)
    return through_taps(variances, np.abs(response.x.taps) ** 2, np.abs(response.y.taps) ** 2, outer, box)


def field_through(
    unit: Array, deviations: Array, response: Response | None, outer: Box, box: Box, is_alone: bool
) -> Array:
    """Over `box`: one part of the `unit` scatterers, times their `deviations`, once it has passed. Both lie over `outer`.

    A look that `is_alone` has nulls, where its terms cancel so nearly that another order of summing would move a pixel
    by more than the 1e-4 that stored scenes are promised. Only a look that is added to others may take the faster order.
    """
    if response is None:
        return unit * deviations
    if not is_alone and (faster := _field_filter(response)):
        return faster.applied(unit, deviations, outer, box)
    # A convolution runs the response backwards, which for the transform of a real weighting is its conjugate.
    return through_taps(unit * deviations, response.x.taps.conj(), response.y.taps.conj(), outer, box)
