"""Speckle formed as a sensor forms it: complex scatterers through the impulse response."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from specklesim.blocks import Box
from specklesim.fields.lattice import TAPS, add_rows
from specklesim.fields.laws import gamma
from specklesim.fields.noise import white_noise
from specklesim.fields.quantiles import WEIGHTS
from specklesim.jit import HUGE, TINY, Array, kernel
from specklesim.speckle.response import Response

#: Each look is formed on its own, so time grows with them.
MAX_LOOKS = 100


def look_weights(looks: float) -> list[float]:
    """Shares of ⌈looks⌉ independent looks, equal but for the last, with 1/Σw² = looks."""
    count = math.ceil(looks)
    if count == 1:
        return [1.0]
    last = (1 - math.sqrt((count - 1) * (count / looks - 1))) / count
    return [(1 - last) / (count - 1)] * (count - 1) + [last]


def weighted_looks_cdf(looks: float, ratio: Array) -> Array:
    """The law of that weighted sum, which for fractional looks is not quite Gamma."""
    *equal, last = look_weights(looks)
    if not equal:
        return -np.expm1(-ratio)
    rest = np.maximum(ratio[:, None] - last * gamma(1).values, 0) / equal[0]
    return (special.gammainc(len(equal), rest) * WEIGHTS).sum(axis=1)


@kernel
def _convolve(image: Array, x_taps: Array, y_taps: Array, height: int, width: int) -> Array:
    """Filter along both axes, eight taps at a time. The taps are padded with zeros to whole eights."""
    rows, cols = image.shape
    stride = (width + 15) // 16 * 16 | 16
    across, line = np.zeros((rows + TAPS) * stride, np.float32), np.zeros(cols + TAPS, np.float32)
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


@kernel
def _stamp(field: Array, corners: Array, along: Array, down: Array) -> None:
    """Add each target's response, the outer product of `down` and `along`, at its corner (col, row)."""
    for k in range(len(corners)):
        col, row = corners[k, 0], corners[k, 1]
        for j in range(max(-row, 0), min(down.shape[1], field.shape[0] - row)):
            for i in range(max(-col, 0), min(along.shape[1], field.shape[1] - col)):
                field[row + j, col + i] += down[k, j] * along[k, i]


def _through(values: Array, x_taps: Array, y_taps: Array, outer: Box, box: Box) -> Array:
    """`values` over `outer`, weighted by an odd number of taps along each axis, over `box`."""
    x, y = (
        np.pad(taps, (0, -len(taps) % TAPS)).astype(np.float32).reshape(-1, TAPS) for taps in (x_taps, y_taps)
    )
    needed = box.grow(len(x_taps) // 2, len(y_taps) // 2).within(outer)
    return _convolve(np.ascontiguousarray(values[needed]), x, y, *box.shape)


def _filtered(values: Array, response: Response | None, outer: Box, box: Box, power: int = 1) -> Array:
    """`values` over `outer`, through a response or its square, over `box`."""
    if response is None:
        return values
    return _through(values, response.x.taps**power, response.y.taps**power, outer, box)


def steady_field(response: Response | None, targets: Array, box: Box) -> Array:
    """The complex field of point targets over `box`. With no response, each falls on one pixel."""
    places = np.column_stack([targets["x"], targets["y"]])
    corners = np.floor(places).astype(np.int64)
    along, down = (np.ones((len(targets), 1)),) * 2
    if response:
        corners -= (response.x.reach, response.y.reach)
        along, down = (
            band.impulse(corners[:, [axis]] + np.arange(2 * band.reach + 1) + 0.5 - places[:, [axis]])
            for axis, band in enumerate((response.x, response.y))
        )
    amplitudes = 10 ** (targets["power_db"] / 20) * np.exp(1j * np.radians(targets["phase"]))
    field = np.zeros(box.shape, np.complex64)
    _stamp(field, corners - box[:2], along, down * amplitudes[:, None])
    return field


@dataclass(frozen=True)
class Scatterers:
    """The scatterers that light `box`: for each response, the variance of those seen through it, over `outer`."""

    variances: list[tuple[Response | None, Array]]
    outer: Box
    box: Box

    def expected(self) -> Array:
        return reduce(
            np.add,
            (_filtered(values, response, self.outer, self.box, 2) for response, values in self.variances),
        )

    def neighbour_correlation(self) -> Array:
        """For each pixel, the correlation of its intensity with the next one's along x, and along y; NaN at the end.

        It is the squared covariance of the two fields over their variances. Each scatterer adds to that covariance
        its own variance times the two taps through which the pixels see it.
        """
        covariance = np.zeros((2, *self.box.shape))
        for response, values in self.variances:
            if response is not None:
                x, y = response.x.taps, response.y.taps
                covariance[0] += _through(values, x * np.append(0, x[:-1]), y**2, self.outer, self.box)
                covariance[1] += _through(values, x**2, y * np.append(0, y[:-1]), self.outer, self.box)
        variance = self.expected().astype(float)
        following = np.full(covariance.shape, np.nan)
        following[0, :, :-1] = variance[:, 1:]
        following[1, :-1] = variance[1:]
        with np.errstate(invalid="ignore", divide="ignore"):
            return (covariance**2 / (variance * following)).astype(np.float32)

    @cached_property
    def _deviations(self) -> list[tuple[Response | None, Array]]:
        return [(response, np.sqrt(values * np.float32(0.5))) for response, values in self.variances]

    def image(self, steady: Array | None, looks: float, key: np.uint64, date: int, as_complex: bool) -> Array:
        """One date's intensity, or its one complex look."""

        def part(look: int, imaginary: int) -> Array:
            noise = white_noise(key, date << 8 | look << 1 | imaginary, self.outer)
            field = reduce(
                np.add,
                (
                    _filtered(noise * each, response, self.outer, self.box)
                    for response, each in self._deviations
                ),
            )
            return field if steady is None else field + (steady.imag if imaginary else steady.real)

        if as_complex:
            return np.stack([part(0, 0), part(0, 1)], axis=-1).view(np.complex64)[..., 0]
        total = np.zeros(self.box.shape, np.float32)
        for look, weight in enumerate(look_weights(looks)):
            for imaginary in (0, 1):
                _add_square(total.ravel(), part(look, imaginary).ravel(), np.float32(weight))
        return np.clip(total, TINY, HUGE, out=total)


@kernel
def _add_square(total: Array, values: Array, weight: np.float32) -> None:
    for i in range(total.size):
        total[i] += weight * values[i] * values[i]
