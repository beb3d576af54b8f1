"""Rounding an image to integers, as most products do. It shows on dark ground, where few steps are used."""

from functools import lru_cache
from typing import Annotated

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.settings import Settings, between, one_of
from specklesim.speckle.quantities import from_intensity, to_intensity

#: What rounding does to the mean is tabulated at these means, in steps' worth of intensity, from so many quantiles of speckle.
_MEANS = np.geomspace(1e-2, 1e8, 201)
_QUANTILES = 50_000
#: Even ground that always rounds to zero keeps this share of its mean, as a truth must be positive.
_LEAST_KEPT = 1e-6


class Rounding(Settings):
    """The image is [rounded to integers](sensors.md#rounding), or to multiples of a step."""

    section = "`rounding`"
    example = '{ of = "amplitude", step = 1 }'

    of: Annotated[str, one_of(("complex", "amplitude", "intensity"), "quantity")]
    """What is rounded: `amplitude` in ground-range products, or each part of one `complex` look. It need not be the
    output's quantity."""
    step: Annotated[float, between(1e-15, 1e15)] = 1.0
    """Values become multiples of this."""
    toward_zero: bool = False
    """If true, the fraction is dropped, and not rounded to the nearest."""

    def applied(self, image: Array) -> Array:
        """Round complex data if that is what `of` names, and otherwise intensity. The result has the type of `image`."""
        if self.of == "complex":
            stored = self._rounded(image.real) + 1j * self._rounded(image.imag)
        else:
            stored = to_intensity(self._rounded(from_intensity(image, self.of)), self.of, "the rounded image")
        return stored.astype(image.dtype)

    def _rounded(self, values: Array) -> Array:
        steps = values.astype(float) / self.step
        if self.toward_zero:
            return self.step * np.trunc(steps)
        return self.step * np.rint(steps)

    @property
    def unit(self) -> float:
        """Return the intensity of one step."""
        if self.of == "intensity":
            return self.step
        return self.step**2

    def mean_after(self, mean: Array, looks: float) -> Array:
        """Return the mean intensity of speckle once it is rounded, from that before."""
        with np.errstate(divide="ignore"):  # a mean image may be black
            logs = np.log(mean.astype(float) / self.unit)
        kept = np.interp(logs, np.log(_MEANS), _kept(self, looks))
        return (mean * kept).astype(np.float32)


@lru_cache(maxsize=16)
def _kept(rounding: Rounding, looks: float) -> Array:
    """Return the mean after rounding over that before, at each of `_MEANS`."""
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    if rounding.of == "complex":
        speckle = special.ndtri(shares) * (1 + 1j) / np.sqrt(2)  # each part is rounded alone
    else:
        speckle = special.gammaincinv(looks, shares) / looks
    kept = []
    for mean in rounding.unit * _MEANS:
        if rounding.of == "complex":
            image = speckle * np.sqrt(mean)
        else:
            image = speckle * mean
        after = to_intensity(rounding.applied(image), "intensity", "speckle")
        kept.append(after.mean() / to_intensity(image, "intensity", "speckle").mean())
    return np.maximum(kept, _LEAST_KEPT)
