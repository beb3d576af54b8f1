"""White multilook speckle: independent Γ(n, n) factors of mean 1.

That is the law of the mean intensity of n independent looks, as in Bustos, Flesia and Frery (2001).
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from specklesim.base.blocks import HUGE, TINY, Array, Box, for_each
from specklesim.base.input_checks import MAX_SEED, integer
from specklesim.base.jit import kernel
from specklesim.errors import InputError, choose
from specklesim.fields.laws import gamma
from specklesim.fields.noise import stream_key, tail_table, white_noise
from specklesim.speckle.quantities import (
    QUANTITIES,
    as_floats,
    check_looks,
    from_intensity,
    masked_like,
    to_intensity,
)

#: The noise that turns the clutter against a target is numbered from here, past that of any date.
_TARGET_NOISE = 1 << 16
#: An array is speckled in blocks of so many pixels, which stay in a core's cache.
_BLOCK_PIXELS = 2**17


@lru_cache(maxsize=16)
def speckle_table(looks: float) -> Array:
    return tail_table(gamma(looks).quantiles)


@lru_cache(maxsize=16)  # every block asks
def speckle_key(seed: int) -> np.uint64:
    return stream_key(seed, "speckle")


@kernel
def _multiply(speckle: Array, mean: Array) -> None:
    """Multiply speckle in place by its mean. Both are flat float32 arrays."""
    for i in range(speckle.size):
        value = speckle[i] * mean[i]
        # Positive and finite, so that its dB are finite too. NaN fails both tests and stays.
        value = TINY if value < TINY else value
        speckle[i] = HUGE if value > HUGE else value


def fill_speckled(mean: Array, looks: float, key: np.uint64, box: Box, date: int, out: Array) -> None:
    """Fill `out` with the float32 intensity `mean`, which lies over `box`, times speckle."""
    white_noise(key, date, box, speckle_table(looks), out)
    _multiply(out.ravel(), mean.ravel())


def add_speckle(
    clean: ArrayLike,
    looks: float = 1,
    seed: int = 0,
    *,
    quantity: str = "intensity",
    threads: int | None = None,
) -> Array:
    """Multiply an image's intensity by independent Γ(looks, looks) speckle of mean 1.

    Parameters
    ----------
    clean
        An array of any shape and real type. It is not changed. NaN and masked pixels stay so.
    looks
        Any real number from 0.5 up.
    seed
        A 2-D image gets the same speckle as a scene with this speckle seed.
    quantity
        What `clean` and the result hold: "intensity", "amplitude" or "db".
    threads
        By default, all cores. It does not change the result.

    Returns
    -------
    numpy.ndarray
        float64 if `clean` is, and float32 otherwise. Nothing is clipped or rounded.

    References
    ----------
    Bustos, Flesia and Frery (2001), *Generalized Method for Sampling Spatially Correlated Heterogeneous
    Speckled Imagery*.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> image = specklesim.add_speckle(np.ones((1000, 1000)), looks=4, seed=1)
    >>> round(float(image.mean() ** 2 / image.var()), 1)
    4.0
    """
    table = speckle_table(check_looks(looks))
    key = speckle_key(integer(seed, 0, MAX_SEED, "seed"))
    quantity = choose(quantity, QUANTITIES, "quantity")
    values = as_floats(clean, "clean")
    if values.dtype.kind == "c":
        raise InputError("clean is complex; pass its intensity, abs(clean) ** 2")
    everything = Box(0, 0, math.prod(values.shape[-1:]), math.prod(values.shape[:-1]))
    rows = values.reshape(everything.shape)
    out = np.empty(everything.shape, values.dtype)

    def fill(box: Box) -> None:
        part = box.within(everything)
        intensity = to_intensity(rows[part], quantity, "clean")
        out[part] = from_intensity(intensity * white_noise(key, 0, box, table), quantity)

    width = min(max(everything.width, 1), _BLOCK_PIXELS)
    for_each(fill, everything.blocks(width, _BLOCK_PIXELS // width), threads)
    result = out.reshape(values.shape)
    return masked_like(clean, result)


def add_targets(intensity: Array, power: Array, looks: float, key: np.uint64, box: Box, date: int) -> None:
    """Add point targets of this power to speckled clutter, coherently and in place.

    The clutter is a vector of 2·looks real parts with a random direction. The squared cosine
    between it and the target is Beta(½, looks − ½), which gives the exact law for any looks.
    """
    hit = power > 0
    if not hit.any():
        return
    # A normal score's sign gives the cosine's sign, and its size the cosine's size.
    scores = white_noise(key, _TARGET_NOISE | date, box)[hit].astype(float)
    squared_cosine = 1.0
    if looks > 0.5:
        squared_cosine = special.betaincinv(0.5, looks - 0.5, special.erf(np.abs(scores) / 2**0.5))
    clutter = intensity[hit].astype(float)
    cross_term = 2 * np.sign(scores) * np.sqrt(squared_cosine * clutter * power[hit])
    intensity[hit] = np.clip(clutter + power[hit] + cross_term, TINY, HUGE)
