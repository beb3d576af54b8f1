"""Random fields as arrays."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from specklesim.base.blocks import Array, Box, for_each
from specklesim.base.input_checks import MAX_SEED, integer
from specklesim.base.resources import require_memory
from specklesim.base.settings import parse
from specklesim.errors import InputError, warn
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.field import plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.laws import FrozenLaw
from specklesim.fields.noise import stream_key

#: A block of this side stays in a core's cache.
_BLOCK_SIDE = 512


def array_shape(shape: int | Sequence[int], dimensions: Sequence[int]) -> tuple[int, ...]:
    sides = tuple(integer(side, 1, 2**31, "each side of shape") for side in np.atleast_1d(shape).tolist())
    if len(sides) not in dimensions:
        raise InputError(f"shape must have {' or '.join(map(str, dimensions))} sides, not {len(sides)}")
    return sides


def random_field(
    shape: int | Sequence[int],
    law: str | Mapping[str, object] | FrozenLaw = "norm",
    correlation: Mapping[str, object] | Callable[..., ArrayLike] | None = None,
    seed: int = 0,
    *,
    threads: int | None = None,
) -> Array:
    """Draw a stationary random field with a given law and correlation.

    Parameters
    ----------
    shape
        One, two or three sides. x runs along the last axis, y along the one before.
    law
        A frozen continuous SciPy law, a dict like a scene's ``texture``, or the name of a law
        that has no parameters. It is not scaled. The default is the standard normal.
    correlation
        A dict like a scene's ``correlation``, or a function of the distance in pixels, or of one
        lag for each axis. It holds for the values returned. None gives independent values.
    seed
        The same seed gives the same field.
    threads
        By default, all cores. It does not change the result.

    Returns
    -------
    numpy.ndarray
        float32.

    References
    ----------
    Yura and Hanson (2012), *Digital simulation of two-dimensional random fields with arbitrary power spectra and
    non-Gaussian probability distribution functions*, Applied Optics 51(10), for the default method.

    Bustos, Flesia and Frery (2001), *Generalized Method for Sampling Spatially Correlated Heterogeneous
    Speckled Imagery*, for the methods "reduction" and "moving-average".

    Examples
    --------
    >>> import specklesim
    >>> law = {"law": "beta", "a": 4, "b": 2}
    >>> field = specklesim.random_field((512, 512), law, {"model": "gaussian", "length": 3})
    >>> round(float(field.mean()), 2)
    0.67
    """
    sides = array_shape(shape, (1, 2, 3))
    key = stream_key(integer(seed, 0, MAX_SEED, "seed"), "field")
    require_memory(4 * math.prod(sides), "a field of this shape", "make it smaller")
    if isinstance(law, Mapping | LawSettings):
        law_table = law
    else:
        law_table = {"law": law}
    law_spec = parse(LawSettings, law_table, "law")
    correlation_spec = None
    if correlation is not None:
        if callable(correlation):
            correlation = {"model": correlation}
        correlation_spec = parse(CorrelationSettings, correlation, "correlation")
    field = plan_field(law_spec, correlation_spec, sides)
    shortfall = field.shortfall()
    if shortfall:
        warn(shortfall)
    if field.torus and field.whole:
        torus = field.draw(key, field.whole).reshape(field.torus)
        return torus[tuple(map(slice, sides))].copy()
    everything = Box(0, 0, sides[-1], math.prod(sides[:-1]))
    out = np.empty(everything.shape, np.float32)

    def fill(box: Box) -> None:
        out[box.within(everything)] = field.draw(key, box)

    side = field.generator.tile or _BLOCK_SIDE
    for_each(fill, everything.blocks(side, side), threads)
    return out.reshape(sides)
