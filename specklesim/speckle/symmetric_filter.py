"""A separable filter whose taps are symmetric, in about half the time of any other.

The two pixels that share a tap are added first, and the multiplication is fused with the sum. Every pixel takes the
same steps in the same order, so its bits do not depend on the window.
"""

from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.jit import inlined, kernel
from specklesim.base.lanes import REGISTER, filled, load, multiply_add, store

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
    """Each of four vectors needs one that lies so far before it, and one so far after. The last tap had all but two."""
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
def _along_x(line: Array, centre: int, taps: Array, series: Array, out: Array, place: int) -> None:
    """Four vectors side by side. The first pixel is ``line[centre]``, and goes to ``out.flat[place]``.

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
    store(out, place, sums[0])
    store(out, place + _LANES, sums[1])
    store(out, place + 2 * _LANES, sums[2])
    store(out, place + 3 * _LANES, sums[3])


@inlined
def _add_y_tap(so_far: _Progress, strip: Array, centre: int, taps: Array, k: int) -> _Progress:
    highest = load(strip, centre - k * _STRIP, REGISTER)
    lowest = load(strip, centre + (_AT_ONCE - 1 + k) * _STRIP, REGISTER)
    return _add_tap(so_far, taps[k], highest, lowest)


@inlined
def _along_y(strip: Array, centre: int, taps: Array, out: Array, place: int) -> None:
    """Four rows of one register's width. The first pixel is ``strip.flat[centre]``, and goes to ``out.flat[place]``."""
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
    store(out, place, sums[0])
    store(out, place + stride, sums[1])
    store(out, place + 2 * stride, sums[2])
    store(out, place + 3 * stride, sums[3])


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
    """The second half of the taps. The centre's is halved, as its pixel is paired with itself."""
    half = taps[len(taps) // 2 :].astype(np.float32)
    half[0] /= 2
    return half


def _tap_series(taps: Array) -> Array:
    """A row (first, count) for each series of taps that lie `_LANES` apart. Zeros at a series' end are left out.

    At a bandwidth of ½ every other tap is zero, and so is every other series.
    """
    counts = [len(np.trim_zeros(taps[first::_LANES], "b")) for first in range(_LANES)]
    return np.array([(first, count) for first, count in enumerate(counts) if count], np.int64)


class SymmetricFilter:
    """The filter of an odd number of real taps along each axis, which read the same backwards."""

    def __init__(self, x_taps: Array, y_taps: Array) -> None:
        self._reach = len(x_taps) // 2, len(y_taps) // 2
        self._x_taps = _from_centre(x_taps)
        self._x_series = _tap_series(self._x_taps)
        self._y_taps = _from_centre(y_taps)

    def applied(self, values: Array, scales: Array, outer: Box, box: Box) -> Array:
        """`values` times `scales`, filtered, over `box`. Both are float32, and lie over `outer`."""
        needed = box.grow(*self._reach).within(outer)
        out = np.empty((max(box.height, _AT_ONCE), max(box.width, _STRIP)), np.float32)
        factors = [np.ascontiguousarray(each[needed]) for each in (values, scales)]
        if out.shape != box.shape:
            padding = Box.of_shape(box.shape).padding_to(Box.of_shape(out.shape))
            factors = [np.pad(each, padding) for each in factors]
        _filter(*factors, self._x_taps, self._x_series, self._y_taps, out)
        return np.ascontiguousarray(out[: box.height, : box.width])


def symmetric_filter(x_taps: Array, y_taps: Array) -> SymmetricFilter | None:
    """None for other taps, such as the complex ones of a lopsided spectrum."""
    for taps in (x_taps, y_taps):
        if np.iscomplexobj(taps) or not np.array_equal(taps, taps[::-1]):
            return None
    return SymmetricFilter(x_taps, y_taps)
