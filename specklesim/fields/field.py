"""A random field with a law and a correlation: choosing its generator, and drawing from it.

There are three methods. "inverse-cdf" maps one Gaussian field through the law's quantiles, after Yura and Hanson
(2012). "reduction" sums the squares of several into a Gamma field, after Bustos, Flesia and Frery (2001).
"moving-average" sums independent Gamma values over boxes, after Blacknell (1994).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Protocol

import numpy as np
from scipy import fft

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import require_memory
from specklesim.errors import InputError
from specklesim.fields.convolution import Torus, fit_convolution, fit_torus, torus_correlation
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.correlations import GridCorrelation
from specklesim.fields.gamma_sums import fit_moving_average
from specklesim.fields.gaussian_sum import WHITE, fit_gaussian_sum, is_gaussian_sum
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.quantiles import (
    SQUARED,
    UNCHANGED,
    CorrelationMap,
    Law,
    apply_table,
    hermite_map,
    quantile_table,
)

#: A larger error in the correlation is worth a warning.
TOLERANCE = 0.02
#: The fast generator is kept up to this error, and past it unless the general one's is under this share of its own.
_FAST_ERROR = 0.015
_CLEARLY_LESS = 0.9
#: The share of an uncorrected field's spectrum that may be negative with no warning; and with no mention in one.
_CLIPPED = 1e-3
_CLIPPED_MENTIONED = 1e-4
#: By the number of axes, the side up to which a torus may grow to hide its period.
_MAX_TORUS_SIDE = {1: 2**24, 3: 192}
#: Fitting a torus holds about ten arrays of doubles.
_TORUS_BYTES = 80
#: So many planned fields are kept for the next seed or patch. A convolution may hold tens of megabytes; a sum of
#: Gaussians holds only its law's tables, so there is room for every class of a land cover.
_KEPT_FIELDS = 8
_KEPT_FAST_FIELDS = 64


class FieldGenerator(Protocol):
    """A generator gives correlated values at any position."""

    @property
    def error(self) -> float:
        """Return the largest difference from the correlation asked for, over all lags."""

    @property
    def tile(self) -> int:
        """Return the side of the tiles that it computes whole, or 0 if any box costs only its area."""

    def sample(self, key: np.uint64, index: int, box: Box, wanted: Array | None = None) -> Array:
        """Draw field number `index` of the stream `key` over `box`, as float32. It may skip runs that are not `wanted`."""

    def correlation(self, x: Array, y: Array) -> Array:
        """Return the correlation that it gives at integer lags."""


@dataclass(frozen=True, eq=False)
class Field:
    """A field is a law, with the generator and the method that give it a correlation.

    `transform` is what the method does to the generator's correlation. `target` is the correlation asked for: of
    the values if `corrected`, and otherwise of the Gaussian field beneath them.
    """

    law: Law
    method: str
    generator: FieldGenerator
    transform: CorrelationMap
    target: GridCorrelation | None = None
    corrected: bool = True

    @cached_property
    def _table(self) -> Array:
        return quantile_table(self.law)

    @property
    def torus(self) -> tuple[int, ...] | None:
        """Return the shape of the torus that the field lies on, if it does."""
        if isinstance(self.generator, Torus):
            return self.generator.power.shape
        return None

    @property
    def whole(self) -> Box | None:
        """Return for a field on a torus, the only box that it can draw."""
        if self.torus:
            return Box(0, 0, self.torus[-1], math.prod(self.torus[:-1]))
        return None

    def draw(self, key: np.uint64, box: Box, wanted: Array | None = None) -> Array:
        """Return the values over `box`, or at least in the `wanted` runs of it."""
        values = self.generator.sample(key, 0, box, wanted)
        if self.method == "inverse-cdf":
            apply_table(self._table, values, wanted)
        elif self.method == "reduction":
            count = round(2 / self.law.variance)  # twice the Gamma shape
            with np.errstate(all="ignore"):  # the runs that are not wanted may hold anything
                values *= values
                for index in range(1, count):
                    more = self.generator.sample(key, index, box, wanted)
                    values += np.square(more, out=more)
                values *= np.float32(1 / count)
        return values

    def correlation(self, x: Array, y: Array) -> Array:
        """Return the correlation of the drawn values at integer lags."""
        return self.transform.forward(self.generator.correlation(x, y))

    def wanted(self, x: Array, y: Array) -> Array:
        """Return the correlation asked for, where a formula in the lag gives it; otherwise the one planned."""
        if self.target is None or self.target.model.spectral or self.torus:
            return self.correlation(x, y)
        if self.corrected:
            return self.target.at(x, y)
        return self.transform.forward(self.target.at(x, y))

    def shortfall(self) -> str | None:
        """Return what to warn of, if the correlation asked for is out of reach."""
        if isinstance(self.generator, Torus):
            clipped = self.generator.clipped
        else:
            clipped = 0
        if self.generator.error <= TOLERANCE and (self.corrected or clipped < _CLIPPED):
            return None
        text = "this correlation is out of reach for this law and method; "
        text += f"the nearest valid one is used, which is off by up to {self.generator.error:.3f}"
        if clipped > _CLIPPED_MENTIONED:
            text += f" ({clipped:.2%} of its spectrum was negative)"
        return text


def check_pairing(law: LawSettings, correlation: CorrelationSettings) -> None:
    """Refuse a law and a correlation that cannot go together."""
    if law.method == "moving-average" and (correlation.periodic or correlation.of == "gaussian"):
        raise InputError('a moving average has no Gaussian field and no period; remove "of" and "periodic"')
    if correlation.of != "gaussian" and not math.isfinite(law.build().variance):
        raise InputError(
            "this law has no variance, so its values have no correlation; "
            'add of = "gaussian" to give the correlation to the underlying Gaussian field'
        )


def _torus_shape(target: GridCorrelation, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a torus so large that `shape`, cut from it, shows no period."""
    reach = np.ceil(target.extent()[::-1])
    # Long lengths would need a torus past all memory; a smaller one reports its error instead.
    limit = _MAX_TORUS_SIDE[len(shape)]
    sides = (min(max(n + r, 2 * r), max(2 * n, limit)) for n, r in zip(shape, reach, strict=True))
    return tuple(fft.next_fast_len(int(side), True) for side in sides)


def _assemble(
    law: LawSettings,
    spec: CorrelationSettings,
    target: GridCorrelation,
    fit: Callable[[CorrelationMap], FieldGenerator],
) -> Field:
    check_pairing(law, spec)
    built = law.build()
    if law.method == "reduction":
        transform = SQUARED
    else:
        transform = hermite_map(built)
    corrected = spec.of != "gaussian"
    generator = fit(transform if corrected else UNCHANGED)
    return Field(built, law.method, generator, transform, target, corrected)


@lru_cache(maxsize=_KEPT_FAST_FIELDS)
def _fast_field(
    law: LawSettings, spec: CorrelationSettings, pixel: tuple[float, float] | None
) -> Field | None:
    """Return the field by the fast generator, if that suits its correlation at all."""
    target = spec.target(2, pixel)
    if not is_gaussian_sum(target):
        return None
    return _assemble(law, spec, target, partial(fit_gaussian_sum, target))


@lru_cache(maxsize=_KEPT_FIELDS)
def _general_field(law: LawSettings, spec: CorrelationSettings, pixel: tuple[float, float] | None) -> Field:
    target = spec.target(2, pixel)
    return _assemble(law, spec, target, partial(fit_convolution, target))


@lru_cache(maxsize=_KEPT_FIELDS)
def _averaged_field(law: LawSettings, spec: CorrelationSettings, pixel: tuple[float, float] | None) -> Field:
    target = spec.target(2, pixel)
    check_pairing(law, spec)
    generator = fit_moving_average(target, law.parameters["shape"])
    return Field(law.build(), law.method, generator, UNCHANGED, target)


def _streamed_field(law: LawSettings, spec: CorrelationSettings, pixel: tuple[float, float] | None) -> Field:
    """Plan a field with the fast generator, unless it falls short and the general one does clearly better."""
    if law.method == "moving-average":
        return _averaged_field(law, spec, pixel)
    fast = _fast_field(law, spec, pixel)
    if fast and fast.generator.error <= _FAST_ERROR:
        return fast
    general = _general_field(law, spec, pixel)
    if not fast or general.generator.error < _CLEARLY_LESS * fast.generator.error:
        return general
    return fast


def plan_field(
    law: LawSettings,
    spec: CorrelationSettings | None,
    shape: tuple[int, ...],
    pixel: tuple[float, float] | None = None,
) -> Field:
    """Choose and fit the generator for a field of `shape`, whose pixels measure `pixel` metres."""
    if spec is None:
        return Field(law.build(), "inverse-cdf", WHITE, UNCHANGED)
    if len(shape) == 2 and not spec.periodic:
        return _streamed_field(law, spec, pixel)
    if law.method == "moving-average" and len(shape) != 2:
        raise InputError('a moving average makes 2-D fields only; use method = "inverse-cdf"')
    target = spec.target(len(shape), pixel)
    torus = shape if spec.periodic else _torus_shape(target, shape)
    if spec.periodic:
        what = "a periodic field"
    else:
        what = f"a {len(shape)}-D field"
    require_memory(
        _TORUS_BYTES * math.prod(torus), f"{what} of this size", "make it smaller, or 2-D and not periodic"
    )
    wanted = torus_correlation(target, torus)
    return _assemble(law, spec, target, partial(fit_torus, wanted))
