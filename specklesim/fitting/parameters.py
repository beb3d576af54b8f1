"""The fit's parameters, and their keys in a scene."""

import math
from dataclasses import dataclass, replace
from typing import Any

from specklesim.speckle.response import AnyAxis, AxisResponse, Response
from specklesim.stats.cumulants import inverse_trigamma, trigamma

#: The laws among which a fit chooses.
LAWS = ("gamma", "lognormal", "inverse-gamma")
#: The Hamming weight of most of Sentinel-1's products.
USUAL_HAMMING = 0.75
#: An inverse Gamma has a variance only for shapes above 2; this leaves a margin.
_LEAST_INVERSE_SHAPE = 2.2
#: The largest shape that a scene takes.
_MAX_SHAPE = 1000


def rounded(value: float) -> float:
    """To three digits, which is as far as a fit can tell."""
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class FittedSpeckle:
    """`x` and `y` are the response's bandwidths. With none, the speckle is white.

    A response that `is_measured` was read from complex data, and is not fitted. It is `measured`, or None if white.
    """

    looks: float
    x: float | None = None
    y: float | None = None
    x_hamming: float = USUAL_HAMMING
    y_hamming: float = USUAL_HAMMING
    is_measured: bool = False
    measured: Response | None = None

    @property
    def is_correlated(self) -> bool:
        return self.x is not None or self.measured is not None

    @property
    def axes(self) -> list[AnyAxis]:
        """The response along x and along y, or nothing. They are not checked, which would slow the search."""
        if not self.is_correlated:
            return []
        if self.measured:
            return [self.measured.x, self.measured.y]
        return [
            AxisResponse.model_construct(bandwidth=self.x, hamming=self.x_hamming),
            AxisResponse.model_construct(bandwidth=self.y, hamming=self.y_hamming),
        ]

    def response_keys(self) -> dict[str, Any]:
        if self.measured:
            return self.measured.model_dump()
        return {
            name: {key: rounded(value) for key, value in axis}
            for name, axis in zip("xy", self.axes, strict=True)
        }

    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"looks": rounded(self.looks)}
        if self.is_correlated:
            keys["response"] = self.response_keys()
        return keys


@dataclass(frozen=True)
class FittedTexture:
    """`variance` is that of the log, and `x` and `y` are lengths.

    With no `model` σ is constant, with "white" it has no correlation, and with no `y` it is isotropic.
    """

    model: str | None = None
    variance: float = 0.0
    x: float = 4.0
    y: float | None = None
    angle: float | None = None
    nu: float | None = None
    law: str = "gamma"

    @property
    def length(self) -> float:
        return math.sqrt(self.x * (self.y or self.x))

    def under(self, law: str) -> "FittedTexture":
        """The same with another law. Log-normal stands in for an inverse Gamma that would have no variance."""
        if law == "inverse-gamma" and self.variance > trigamma(_LEAST_INVERSE_SHAPE):
            law = "lognormal"
        return replace(self, law=law)

    def _law_keys(self) -> dict[str, Any]:
        law = self.under(self.law).law
        if law == "lognormal":
            return {"law": law, "log_variance": rounded(self.variance)}
        return {"law": law, "shape": rounded(min(inverse_trigamma(self.variance), _MAX_SHAPE))}

    def _correlation_keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"model": self.model, "length": rounded(self.x)}
        if self.y is not None:
            keys["length"] = {"x": rounded(self.x), "y": rounded(self.y)}
        if self.angle is not None:
            keys["angle"] = rounded(self.angle)
        if self.nu is not None:
            keys["nu"] = rounded(self.nu)
        return keys

    def keys(self) -> dict[str, Any]:
        if self.model is None:
            return {}
        if self.model == "white":
            return {"texture": self._law_keys()}
        return {"texture": self._law_keys(), "correlation": self._correlation_keys()}
