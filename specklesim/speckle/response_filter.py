"""Passing scatterers and point targets through a sensor's response, which is a separable filter of finite reach.

Symmetric taps take about half the time of any others: the two pixels that share a tap are added first, and the
multiplication is fused with the sum. Every pixel takes the same steps in the same order, so its bits do not depend on
the window. A point target's echo is the impulse response, centred on its exact position.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import REGISTER, filled, load, multiply_add, store
from specklesim.fields.lattice import TAPS, row_stride, sum_of_eight, weighted
from specklesim.fields.noise import RUN, runs_over
from specklesim.speckle.response import AnyAxis, Response

#: Along y the image is filtered in strips so many columns wide. The rows that one pixel needs stay in the nearest cache.
_STRIP = 64
#: So many vectors of pixels are summed at once, and share their loads. More would not fit in AVX2's registers.
_AT_ONCE = 4
#: The pixels in such a vector along x. It decides the order of the sum, so it is the same on every processor.
_LANES = 8

#: Four sums; and the three vectors before them and the three after them that carry over to the next tap.
_Progress = tuple[Any, Any, Any]


@inlined
def _add_tap(so_far: _Progress, tap: np.float32, earliest: Any, latest: Any) -> _Progress:
    """Add one symmetric tap to four sums.

    Each needs a vector before it and one after, and the last tap loaded all but two.
    """
    sums, before, after = so_far
    sums = (
        multiply_add(tap, earliest + after[0], sums[0]),
        multiply_add(tap, before[0] + after[1], sums[1]),
        multiply_add(tap, before[1] + after[2], sums[2]),
        multiply_add(tap, before[2] + latest, sums[3]),
    )
    return sums, (earliest, before[0], before[1]), (after[1], after[2], latest)


@inlined
def _add_x_tap(so_far: _Progress, line: Array, centre: int, taps: Array, k: int) -> _Progress:
    earliest = load(line, centre - k, _LANES)
    latest = load(line, centre + (_AT_ONCE - 1) * _LANES + k, _LANES)
    return _add_tap(so_far, taps[np.uint64(k)], earliest, latest)


@inlined
def _three_vectors(line: Array, start: int) -> tuple[Any, Any, Any]:
    return (
        load(line, start, _LANES),
        load(line, start + _LANES, _LANES),
        load(line, start + 2 * _LANES, _LANES),
    )


@inlined
def _along_x(line: Array, centre: int, taps: Array, series: Array, out: Array, index: int) -> None:
    """Filter four vectors of one row, side by side.

    The first pixel is ``line[centre]``, and goes to ``out.flat[index]``.

    Taps that lie a vector apart share their loads, so they are taken in the `series` of `_tap_series`.
    """
    zero = filled(np.float32(0), _LANES)
    sums = zero, zero, zero, zero
    for n in range(len(series)):
        first = series[n, 0]
        count = series[n, 1]
        so_far = sums, _three_vectors(line, centre + _LANES - first), _three_vectors(line, centre + first)
        # The first few are written out, so that no vector has to move to another register.
        so_far = _add_x_tap(so_far, line, centre, taps, first)
        if count > 1:
            so_far = _add_x_tap(so_far, line, centre, taps, first + _LANES)
        if count > 2:
            so_far = _add_x_tap(so_far, line, centre, taps, first + 2 * _LANES)
            for k in range(3, count):
                so_far = _add_x_tap(so_far, line, centre, taps, first + k * _LANES)
        sums = so_far[0]
    store(out, index, sums[0])
    store(out, index + _LANES, sums[1])
    store(out, index + 2 * _LANES, sums[2])
    store(out, index + 3 * _LANES, sums[3])


@inlined
def _add_y_tap(so_far: _Progress, strip: Array, centre: int, taps: Array, k: int) -> _Progress:
    highest = load(strip, centre - k * _STRIP, REGISTER)
    lowest = load(strip, centre + (_AT_ONCE - 1 + k) * _STRIP, REGISTER)
    return _add_tap(so_far, taps[k], highest, lowest)


@inlined
def _along_y(strip: Array, centre: int, taps: Array, out: Array, index: int) -> None:
    """Filter four rows of one register's width down their columns.

    The first pixel is ``strip.flat[centre]``, and goes to ``out.flat[index]``.
    """
    zero = filled(np.float32(0), REGISTER)
    first = load(strip, centre, REGISTER)
    second = load(strip, centre + _STRIP, REGISTER)
    third = load(strip, centre + 2 * _STRIP, REGISTER)
    fourth = load(strip, centre + 3 * _STRIP, REGISTER)
    so_far = (zero, zero, zero, zero), (second, third, fourth), (first, second, third)
    # After four taps every row is back in the register where it began, and need not be moved.
    whole = taps.size - taps.size % 4
    for k in range(0, whole, 4):
        so_far = _add_y_tap(so_far, strip, centre, taps, k)
        so_far = _add_y_tap(so_far, strip, centre, taps, k + 1)
        so_far = _add_y_tap(so_far, strip, centre, taps, k + 2)
        so_far = _add_y_tap(so_far, strip, centre, taps, k + 3)
    for k in range(whole, taps.size):
        so_far = _add_y_tap(so_far, strip, centre, taps, k)
    sums = so_far[0]
    stride = out.shape[1]
    store(out, index, sums[0])
    store(out, index + stride, sums[1])
    store(out, index + 2 * stride, sums[2])
    store(out, index + 3 * stride, sums[3])


@kernel
def _filter(image: Array, scales: Array, x_taps: Array, x_series: Array, y_taps: Array, out: Array) -> None:
    """Filter `image` times `scales`, which have their halo. `out` is at least `_AT_ONCE` by `_STRIP`.

    The taps are those of `_from_centre`.
    """
    rows, cols = image.shape
    height, width = out.shape
    x_reach = x_taps.size - 1
    y_reach = y_taps.size - 1
    # The last strip, and the last rows of each, step back to end at the edge.
    lefts = [min(left, width - _STRIP) for left in range(0, width, _STRIP)]
    strips = np.empty((len(lefts), rows, _STRIP), np.float32)
    line = np.empty(cols, np.float32)
    for y in range(rows):
        for x in range(cols):
            line[x] = image[y, x] * scales[y, x]
        for n, left in enumerate(lefts):
            for x in range(0, _STRIP, _AT_ONCE * _LANES):
                _along_x(line, x_reach + left + x, x_taps, x_series, strips, (n * rows + y) * _STRIP + x)
    for n, left in enumerate(lefts):
        strip = strips[n]
        for wanted_top in range(0, height, _AT_ONCE):
            top = min(wanted_top, height - _AT_ONCE)
            for x in range(0, _STRIP, REGISTER):
                _along_y(strip, (top + y_reach) * _STRIP + x, y_taps, out, top * width + left + x)


def _from_centre(taps: Array) -> Array:
    """Return the second half of the taps. The centre's is halved, as its pixel is paired with itself."""
    half = taps[len(taps) // 2 :].astype(np.float32)
    half[0] /= 2
    return half


def _tap_series(taps: Array) -> Array:
    """Return a row (first, count) for each series of taps that lie `_LANES` apart. Zeros at a series' end are left out.

    At a bandwidth of ½ every other tap is zero, and so is every other series.
    """
    counts = [len(np.trim_zeros(taps[first::_LANES], "b")) for first in range(_LANES)]
    return np.array([(first, count) for first, count in enumerate(counts) if count], np.int64)


class SymmetricFilter:
    """This is a separable filter with an odd number of real, symmetric taps along each axis."""

    def __init__(self, x_taps: Array, y_taps: Array) -> None:
        self._reach = len(x_taps) // 2, len(y_taps) // 2
        self._x_taps = _from_centre(x_taps)
        self._x_series = _tap_series(self._x_taps)
        self._y_taps = _from_centre(y_taps)

    def applied(self, values: Array, scales: Array, outer: Box, box: Box) -> Array:
        """Filter `values` times `scales`, and return the result over `box`. Both are float32, and lie over `outer`."""
        needed = box.grow(*self._reach).within(outer)
        out = np.empty((max(box.height, _AT_ONCE), max(box.width, _STRIP)), np.float32)
        factors = [np.ascontiguousarray(each[needed]) for each in (values, scales)]
        if out.shape != box.shape:
            padding = Box.of_shape(box.shape).padding_to(Box.of_shape(out.shape))
            factors = [np.pad(each, padding) for each in factors]
        _filter(*factors, self._x_taps, self._x_series, self._y_taps, out)
        return np.ascontiguousarray(out[: box.height, : box.width])


def symmetric_filter(x_taps: Array, y_taps: Array) -> SymmetricFilter | None:
    """Return the fast filter for these taps, or None if they are not real and symmetric."""
    for taps in (x_taps, y_taps):
        if np.iscomplexobj(taps) or not np.array_equal(taps, taps[::-1]):
            return None
    return SymmetricFilter(x_taps, y_taps)


#: Variances are summed at this share of their size, as a pair of the largest would overflow. It changes no digit.
_HEADROOM = 0.25


@inlined
def _sum_of_all(values: Array, start: int, stride: int, taps: Array) -> Any:
    """Sum runs of `values` that lie `stride` apart, each times its tap. The taps come in rows of eight."""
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
    """Filter `values`, which lie over `outer`, with an odd number of taps along each axis, and return the part `box`.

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
    """Return the variance over `box` of independent scatterers, which lie over `outer`, after the response."""
    if response is None:
        return variances
    if faster := _variance_filter(response):
        return faster.applied(variances, np.full(outer.shape, _HEADROOM, np.float32), outer, box)
    return through_taps(variances, np.abs(response.x.taps) ** 2, np.abs(response.y.taps) ** 2, outer, box)


def field_through(
    unit: Array, deviations: Array, response: Response | None, outer: Box, box: Box, is_single_look: bool
) -> Array:
    """Pass one part of the `unit` scatterers, times their `deviations`, through the response from `outer` to `box`.

    A look that `is_single_look` has nulls, where its terms cancel so nearly that another order of summing would move a pixel
    by more than the 1e-4 that stored scenes are promised. Only a look that is added to others may take the faster order.
    """
    if response is None:
        return unit * deviations
    if not is_single_look and (faster := _field_filter(response)):
        return faster.applied(unit, deviations, outer, box)
    # A convolution runs the response backwards, which for the transform of a real weighting is its conjugate.
    return through_taps(unit * deviations, response.x.taps.conj(), response.y.taps.conj(), outer, box)


@kernel
def _add_outer_products(field: Array, corners: Array, along: Array, down: Array) -> None:
    """Add to the complex `field` the outer product of row k of `down` and of `along`, at corner k (col, row)."""
    for k in range(len(corners)):
        col = corners[k, 0]
        row = corners[k, 1]
        for j in range(max(-row, 0), min(down.shape[1], field.shape[0] - row)):
            for i in range(max(-col, 0), min(along.shape[1], field.shape[1] - col)):
                field[row + j, col + i] += down[k, j] * along[k, i]


def _target_response(positions: Array, response: AnyAxis | None) -> tuple[Array, Array]:
    """Return the first pixel that each target reaches along one axis, and a row of its response from there on."""
    own = np.floor(positions).astype(np.int64)
    if response is None:
        return own, np.ones((len(positions), 1))
    first = own - response.reach
    centres = first[:, None] + np.arange(2 * response.reach + 1) + 0.5
    return first, response.impulse(centres - positions[:, None])


def target_field(response: Response | None, targets: Array, box: Box, weights: Array | float = 1) -> Array:
    """Return the complex field of point targets over `box`, each times its weight.

    With no response, each falls on one pixel.
    """
    cols, along = _target_response(targets["x"], response.x if response else None)
    rows, down = _target_response(targets["y"], response.y if response else None)
    amplitudes = weights * 10 ** (targets["power_db"] / 20) * np.exp(1j * np.radians(targets["phase"]))
    field = np.zeros(box.shape, np.complex64)
    corners = np.column_stack([cols - box.col, rows - box.row])
    _add_outer_products(field, corners, along, down * amplitudes[:, None])
    return field
