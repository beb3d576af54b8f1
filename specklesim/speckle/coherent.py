"""Speckle formed as a sensor forms it: fully developed, from circular Gaussian scatterers.

One look is made in five steps, each a function here:

1. `draw_scatterers`: white complex noise, for each date.
2. A `Mixing` ties the dates together. `independent_dates` leaves them as they are.
3. `Reflectivity.scale`: by the root of the ground's σ.
4. `Reflectivity.pass_response`: through the sensor's impulse response. Point targets are added here.
5. `detect`: the squared modulus, summed over the looks. Complex data leaves this step out.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import HUGE, TINY, Array
from specklesim.base.blocks import Box
from specklesim.base.caching import computed_once
from specklesim.base.jit import kernel
from specklesim.fields.noise import stream_key, white_noise
from specklesim.speckle.response import Response
from specklesim.speckle.response_filter import through_response, through_taps
from specklesim.speckle.sensor_looks import look_weights


class Phasors(NamedTuple):
    """A complex image as two float32 arrays, which filter faster apart than interleaved."""

    real: Array
    imag: Array

    def as_complex(self) -> Array:
        return np.stack([self.real, self.imag], axis=-1).view(np.complex64)[..., 0]


#: From each date's independent scatterers, in order, to those that the sensor sees on each date.
Mixing = Callable[[Iterable[Phasors]], Iterable[Phasors]]


def scatterers_key(seed: int) -> np.uint64:
    return stream_key(seed, "scatterers")


def draw_scatterers(key: np.uint64, date: int, look: int, box: Box) -> Phasors:
    """White noise whose real and imaginary parts each have variance 1."""
    # Stored scenes depend on this numbering: a bit for the part, seven for the look, and the rest for the date.
    index = date << 8 | look << 1
    return Phasors(white_noise(key, index, box), white_noise(key, index | 1, box))


def independent_dates(scatterers: Iterable[Phasors]) -> Iterable[Phasors]:
    """The `Mixing` of dates that have no coherence."""
    return scatterers


@dataclass(frozen=True)
class Reflectivity:
    """The ground that lights `box` on one date. It spans `outer`, which is the box and the response's reach.

    Regions may be seen through different `responses`. For each, `variances` holds the power of the
    scatterers that are seen through it, and zero elsewhere. A response of None is white.
    """

    responses: list[Response | None]
    variances: list[Array]
    outer: Box
    box: Box

    @computed_once
    def _deviations(self) -> list[Array]:
        """The real and the imaginary part carry half of the power each."""
        return [np.sqrt(variance * np.float32(0.5)) for variance in self.variances]

    def scale(self, unit: Array) -> list[Array]:
        """One part of the unit scatterers, scaled to the ground under each response."""
        return [unit * deviation for deviation in self._deviations]

    def pass_response(self, scaled: list[Array], power: int = 1) -> Array:
        """The sum over `box` of what passes through each response."""
        parts = [
            through_response(values, response, self.outer, self.box, power)
            for values, response in zip(scaled, self.responses, strict=True)
        ]
        return reduce(np.add, parts)

    def expected(self) -> Array:
        """The mean intensity over `box`."""
        return self.pass_response(self.variances, power=2)

    def neighbour_correlation(self) -> Array:
        """For each pixel, the correlation of its intensity with the next one's along x, and along y; NaN at the end.

        It is the squared covariance of the two fields over their variances. Each scatterer adds to that covariance
        its own variance times the two taps through which the pixels see it.
        """
        covariance = np.zeros((2, *self.box.shape), complex)
        for response, values in zip(self.responses, self.variances, strict=True):
            if response is not None:
                x = response.x.taps
                y = response.y.taps
                x_pairs = x * np.append(0, x[:-1]).conj()
                y_pairs = y * np.append(0, y[:-1]).conj()
                covariance[0] += through_taps(values, x_pairs, np.abs(y) ** 2, self.outer, self.box)
                covariance[1] += through_taps(values, np.abs(x) ** 2, y_pairs, self.outer, self.box)
        variance = self.expected().astype(float)
        following = np.full(covariance.shape, np.nan)
        following[0, :, :-1] = variance[:, 1:]
        following[1, :-1] = variance[1:]
        with np.errstate(invalid="ignore", divide="ignore"):
            return (np.abs(covariance) ** 2 / (variance * following)).astype(np.float32)


def form_look(
    grounds: Sequence[Reflectivity], targets: Array | None, key: np.uint64, look: int, mix: Mixing
) -> Iterator[Phasors]:
    """One complex look for each date's ground. `targets` is the complex field of any point targets."""
    drawn = (draw_scatterers(key, date, look, ground.outer) for date, ground in enumerate(grounds))
    for ground, unit in zip(grounds, mix(drawn), strict=True):
        real = ground.pass_response(ground.scale(unit.real))
        imag = ground.pass_response(ground.scale(unit.imag))
        # It is freed before the next date is drawn, so that its memory is used again while it is in the cache.
        del unit
        if np.iscomplexobj(real):  # a lopsided spectrum has a complex response, which mixes the two parts
            field = real + 1j * imag
            real = field.real.copy()
            imag = field.imag.copy()
        if targets is not None:
            real += targets.real
            imag += targets.imag
        yield Phasors(real, imag)


@kernel
def _add_power(total: Array, real: Array, imag: Array, weight: np.float32) -> None:
    """All three are flat float32 arrays."""
    for i in range(total.size):
        total[i] = total[i] + weight * real[i] * real[i] + weight * imag[i] * imag[i]


def detect(look: Phasors, weight: float, total: Array) -> None:
    """Add a look's intensity, times its `weight`, to `total`."""
    _add_power(total.ravel(), look.real.ravel(), look.imag.ravel(), np.float32(weight))


def complex_images(
    grounds: Sequence[Reflectivity], targets: Array | None, key: np.uint64, mix: Mixing
) -> list[Array]:
    """Each date's single-look complex image."""
    return [look.as_complex() for look in form_look(grounds, targets, key, 0, mix)]


def intensity_images(
    grounds: Sequence[Reflectivity], targets: Array | None, key: np.uint64, mix: Mixing, looks: float
) -> list[Array]:
    """Each date's multilook intensity."""
    totals = [np.zeros(ground.box.shape, np.float32) for ground in grounds]
    for look, weight in enumerate(look_weights(looks)):
        for date, field in enumerate(form_look(grounds, targets, key, look, mix)):
            detect(field, weight, totals[date])
    return [np.clip(total, TINY, HUGE, out=total) for total in totals]
