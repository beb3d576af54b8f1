"""Speckle formed as a sensor forms it: fully developed, from circular Gaussian scatterers.

One look of one date is made in four steps. `rendering.acquisition` takes them in turn:

1. `draw_scatterers`: white complex noise, for each channel.
2. `decorrelation.advance` correlates them with the dates before, and `mix_channels` with each other.
   `shift_phase` gives them the ground's phase.
3. `Reflectivity.apply_response`: times the root of the ground's σ, and through the sensor's impulse response.
   In a scene with baselines or sources, `turn` gives the phase only now, so that it is exactly each pixel's.
   Point targets are added here.
4. `detect`: the squared modulus, summed over the looks. Complex data leaves this step out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.base.jit import cos_sin32, kernel
from specklesim.fields.noise import stream_key, white_noise
from specklesim.speckle.response import Response
from specklesim.speckle.response_filter import field_through, through_taps, variance_through


class Phasors(NamedTuple):
    """Phasors hold a complex image as two float32 arrays, which filter faster apart than interleaved."""

    real: Array
    imag: Array

    @property
    def flat(self) -> tuple[Array, Array]:
        """Return flat views of both parts, for a kernel."""
        return self.real.ravel(), self.imag.ravel()


def scatterers_key(seed: int, channel: int) -> np.uint64:
    """Return the noise key of a channel's scatterers. The first channel's is that of a scene with only one."""
    if channel == 0:
        return stream_key(seed, "scatterers")
    return stream_key(seed, "scatterers", channel)


def draw_scatterers(key: np.uint64, date: int, look: int, box: Box) -> Phasors:
    """Draw complex white noise whose real and imaginary parts each have variance 1."""
    # Stored scenes depend on this numbering: a bit for the part, seven for the look, and the rest for the date.
    index = date << 8 | look << 1
    return Phasors(white_noise(key, index, box), white_noise(key, index | 1, box))


@kernel
def _scale_parts(real: Array, imag: Array, weights: Array) -> None:
    """Multiply a flat complex image in place by the real part of the complex64 `weights`."""
    for i in range(real.size):
        real[i] *= weights[i].real
        imag[i] *= weights[i].real


@kernel
def _add_weighted(real: Array, imag: Array, other_real: Array, other_imag: Array, weights: Array) -> None:
    """Add another complex image, times the complex64 `weights`. All are flat."""
    for i in range(real.size):
        real[i] += weights[i].real * other_real[i] - weights[i].imag * other_imag[i]
        imag[i] += weights[i].real * other_imag[i] + weights[i].imag * other_real[i]


def mix_channels(channels: Sequence[Phasors], factors: Array) -> None:
    """Correlate independent channels in place, given the Cholesky `factors` of each pixel's correlation matrix."""
    for row in range(len(channels) - 1, 0, -1):  # from the last, as each needs those before it unmixed
        own = channels[row].flat
        _scale_parts(*own, factors[row, row].ravel())
        for col in range(row):
            _add_weighted(*own, *channels[col].flat, factors[row, col].ravel())


@kernel
def _shift_phase(real: Array, imag: Array, cosines: Array, sines: Array) -> None:
    """Shift the phase of a complex image in place. All arguments are flat float32 arrays."""
    for i in range(real.size):
        shifted = real[i] * cosines[i] - imag[i] * sines[i]
        imag[i] = real[i] * sines[i] + imag[i] * cosines[i]
        real[i] = shifted


def shift_phase(scatterers: Phasors, by: Phasors) -> None:
    """Multiply scatterers in place by phasors of modulus 1."""
    _shift_phase(*scatterers.flat, *by.flat)


@kernel
def _turn(real: Array, imag: Array, phases: Array) -> None:
    """Shift the phase of a complex image in place by so many radians. All arguments are flat float32 arrays."""
    for i in range(real.size):
        cosine, sine = cos_sin32(phases[i])
        shifted = real[i] * cosine - imag[i] * sine
        imag[i] = real[i] * sine + imag[i] * cosine
        real[i] = shifted


def turn(image: Phasors, phases: Array) -> None:
    """Do as `shift_phase` does, from the phases themselves. It is faster, but rounds otherwise than stored scenes did."""
    _turn(*image.flat, phases.ravel())


@dataclass(frozen=True)
class Reflectivity:
    """This is the ground's reflectivity as it contributes to `box` on one date.

    It spans `outer`, which is the box and the response's reach.

    Regions may be seen through different `responses`. For each, `variances` holds the power of the
    scatterers that are seen through it, and zero elsewhere. A response of None is white.
    """

    responses: list[Response | None]
    variances: list[Array]
    outer: Box
    box: Box

    @computed_once
    def _deviations(self) -> list[Array]:
        """Return the standard deviation of each part, as the real and the imaginary part carry half of the power each."""
        return [np.sqrt(variance * np.float32(0.5)) for variance in self.variances]

    def apply_response(self, unit: Array, is_single_look: bool) -> Array:
        """Scale one part of the unit scatterers to the ground, and sum what passes each response over `box`."""
        parts = [
            field_through(unit, deviations, response, self.outer, self.box, is_single_look)
            for deviations, response in zip(self._deviations, self.responses, strict=True)
        ]
        return reduce(np.add, parts)

    def field(self, unit: Phasors, is_single_look: bool) -> Phasors:
        """Form the complex image over `box`, from unit scatterers over `outer`.

        It `is_single_look` if no look of its weight is added.
        """
        real = self.apply_response(unit.real, is_single_look)
        imag = self.apply_response(unit.imag, is_single_look)
        if np.iscomplexobj(real):  # a lopsided spectrum has a complex response, which mixes the two parts
            mixed = real + 1j * imag
            return Phasors(mixed.real.copy(), mixed.imag.copy())
        return Phasors(real, imag)

    def expected(self) -> Array:
        """Return the mean intensity over `box`."""
        parts = [
            variance_through(values, response, self.outer, self.box)
            for values, response in zip(self.variances, self.responses, strict=True)
        ]
        return reduce(np.add, parts)

    def neighbour_correlation(self) -> Array:
        """Return the correlation of each pixel's intensity with the next one's, along x and along y, with NaN at the end.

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


@kernel
def _add_power(total: Array, real: Array, imag: Array, weight: np.float32) -> None:
    """Add a complex image's weighted intensity to `total`. All three are flat float32 arrays."""
    for i in range(total.size):
        total[i] = total[i] + weight * real[i] * real[i] + weight * imag[i] * imag[i]


def detect(look: Phasors, weight: float, total: Array) -> None:
    """Add a look's intensity, times its `weight`, to `total`."""
    _add_power(total.ravel(), look.real.ravel(), look.imag.ravel(), np.float32(weight))


@kernel
def _add_product(
    total: Array, real: Array, imag: Array, other_real: Array, other_imag: Array, weight: np.float32
) -> None:
    """Add one image times another's conjugate to the flat complex64 `total`. Their parts are flat float32."""
    for i in range(total.size):
        along = real[i] * other_real[i] + imag[i] * other_imag[i]
        across = imag[i] * other_real[i] - real[i] * other_imag[i]
        total[i] += np.complex64(complex(weight * along, weight * across))


def detect_matrix(channels: Sequence[Phasors], weight: float, total: Array) -> None:
    """Add a look's outer product, times its `weight`, to the lower triangle of `total`."""
    for row, own in enumerate(channels):
        for col in range(row + 1):
            _add_product(total[row, col].ravel(), *own.flat, *channels[col].flat, np.float32(weight))


@kernel
def _interleave(real: Array, imag: Array, out: Array) -> None:
    """Interleave two flat float32 arrays into `out`, which is twice as long."""
    for i in range(real.size):
        out[2 * i] = real[i]
        out[2 * i + 1] = imag[i]


def store_complex(field: Phasors, out: Array) -> None:
    _interleave(*field.flat, out.ravel().view(np.float32))
