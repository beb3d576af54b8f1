"""The probabilistic patch-based filter: non-local means with weights from the speckle's own law.

It is that of Deledalle, Denis and Tupin (2009), on the schedule of their own demonstration. docs/filters.md has the
formulas.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from specklesim.base.blocks import HUGE, TINY, Array, Box
from specklesim.base.jit import F, exp2_negative, inlined, kernel, log32
from specklesim.filters.registry import Pass, schedule

#: The authors' quantiles of patch distances in pure speckle, which set the bandwidth: for several passes, and for one.
QUANTILE = 0.92
SINGLE_PASS_QUANTILE = 0.88
#: The authors' T. The earlier pass's divergence counts looks / T times its mean over the patch.
TRUST = 0.2
#: Costs are kept in bits, as a power of two is quicker than one of e.
_BITS = 1 / math.log(2)
#: Rows that are filtered at once. With their halo they stay in a core's cache through all of the offsets.
_STRIP = 96
#: Pixels that one loop takes, so that what it hands to the next stays in the nearest cache.
_RUN = 2048
#: So many terms of a sum are added in one loop. It is the side of the usual patch.
_UNROLLED = 7


class _Weighting(NamedTuple):
    """The constants of a pass: a pair of pixels costs (distance − `typical`) · `scale` + earlier divergence · `trust`."""

    typical: np.float32
    scale: np.float32
    trust: np.float32


def bandwidth(looks: float, size: int, quantile: float) -> tuple[float, float]:
    """Return the mean distance between two pixels of pure speckle, and the bandwidth h for a patch of them.

    For amplitudes a and b the distance ln((a/b + b/a)/2) is −½ ln of a Beta(looks, ½) value, so its
    moments are known. The sum over a patch is taken to be Gamma.
    """
    mean = float(special.digamma(looks + 0.5) - special.digamma(looks)) / 2
    variance = float(special.polygamma(1, looks) - special.polygamma(1, looks + 0.5)) / 4
    distance = special.gammaincinv(size**2 * mean**2 / variance, quantile) * variance / mean
    return mean, float(distance - size**2 * mean)


@inlined
def _pair_costs(planes: Array, here: int, there: int, weighting: _Weighting, out: Array, count: int) -> None:
    """Compute the costs of `count` pairs along a row. Where either pixel is missing, the pair counts as a typical match."""
    for x in range(count):
        i = np.uint64(here + x)
        j = np.uint64(there + x)
        ratios = (planes[0, i] * planes[1, j] + planes[0, j] * planes[1, i]) * F(0.5)
        cost = (log32(ratios) - weighting.typical) * weighting.scale
        step = planes[2, i] - planes[2, j]
        prior = weighting.trust * (step * planes[3, i]) * (step * planes[3, j])
        cost = cost if ratios == ratios else F(0)
        prior = prior if prior == prior else F(0)
        out[x] = cost + prior


@inlined
def _sum_of(values: Array, start: int, step: int, terms: int, out: Array, at: int, count: int) -> None:
    """Fill `count` of `out`, from `at`, with sums of an odd number of `terms` of `values`, `step` apart."""
    done = 1
    if terms >= _UNROLLED:
        done = _UNROLLED
        for x in range(count):
            total = F(0)
            for k in range(_UNROLLED):
                total += values[np.uint64(start + k * step + x)]
            out[np.uint64(at + x)] = total
    else:
        for x in range(count):
            out[np.uint64(at + x)] = values[np.uint64(start + x)]
    for k in range(done, terms, 2):
        first = start + k * step
        for x in range(count):
            out[np.uint64(at + x)] += values[np.uint64(first + x)] + values[np.uint64(first + step + x)]


@inlined
def _gather(costs: Array, image: Array, there: int, sums: Array, here: int, count: int) -> None:
    """Add the valid pixels from `there` to the weighted sum, the sum of weights and the least cost `here`.

    Costs span far more than float32's weights can, so each weight is taken against that of the best match so far.
    """
    for x in range(count):
        i = np.uint64(here + x)
        value = image[np.uint64(there + x)]
        least = sums[2, i]
        cost = costs[x]
        is_valid = value == value
        is_best = is_valid & (cost < least)
        lesser = exp2_negative(abs(cost - least))
        weight = F(1) if is_best else lesser
        kept = lesser if is_best else F(1)
        sums[0, i] = kept * sums[0, i] + (weight * value if is_valid else F(0))
        sums[1, i] = kept * sums[1, i] + (weight if is_valid else F(0))
        sums[2, i] = cost if is_best else least


@kernel
def _weighted_sums(
    image: Array, planes: Array, stride: int, size: int, reach: int, weighting: _Weighting
) -> Array:
    """Return for each pixel the weighted sum of the others, the sum of their weights, and the least cost.

    `image` and the four `planes` are flat, with rows `stride` apart. The planes hold the amplitude, its inverse,
    the earlier estimate and its inverse. Loops run on from one row into the next, which spoils only the halo.
    """
    half = size // 2
    first = (half + reach) * (stride + 1)
    end = image.size - first
    sums = np.zeros((3, image.size), F)
    sums[2].fill(HUGE)
    pairs = np.empty(_RUN + size, F)
    across = np.empty(image.size, F)
    costs = np.empty(image.size, F)
    # A weight serves both of its pixels, so only half of the offsets are visited.
    for dy in range(reach + 1):
        for dx in range(-reach if dy else 1, reach + 1):
            offset = dy * stride + dx
            above = half * stride
            for start in range(first - offset - above, end + above, _RUN):
                count = min(_RUN, end + above - start)
                _pair_costs(planes, start - half, start - half + offset, weighting, pairs, count + 2 * half)
                _sum_of(pairs, 0, 1, size, across, start, count)
            _sum_of(across, first - offset - above, stride, size, costs, first - offset, end - first + offset)
            _gather(costs[first:], image, first + offset, sums, first, end - first)
            _gather(costs[first - offset :], image, first - offset, sums, first, end - first)
    return sums


def _with_inverse(values: Array) -> list[Array]:
    """Return the values and their inverses. A zero has no ratio to another pixel, so it is treated as a gap."""
    positive = np.where(values >= TINY, values, math.nan)
    return [positive, 1 / positive]


def _one_pass(image: Array, earlier: Array, wanted: Box, each: Pass, weighting: _Weighting) -> Array:
    """Compute the next estimate within the box `wanted`, with NaN around it and in the gaps."""
    whole = Box.of_shape(image.shape)
    estimate = np.full_like(image, math.nan)
    for strip in wanted.blocks(wanted.width, _STRIP):
        outer = strip.grow(each.halo, each.halo)
        pixels = image[outer.within(whole)].ravel()
        planes = np.array(
            _with_inverse(np.sqrt(pixels)) + _with_inverse(earlier[outer.within(whole)].ravel())
        )
        sums = _weighted_sums(pixels, planes, outer.width, each.size, each.search // 2, weighting)
        others, weights, _ = sums.reshape(3, *outer.shape)[:, *strip.within(outer)]
        # A patch matches itself too well, so its own pixel counts only as much as the best of the others, which is 1.
        estimate[strip.within(whole)] = (others + image[strip.within(whole)]) / (weights + 1)
    return estimate


def ppb(tile: Array, looks: float, size: int, search: int, iterations: int) -> Array:
    passes = schedule(size, search, iterations)
    quantile = QUANTILE if len(passes) > 1 else SINGLE_PASS_QUANTILE
    image = tile.astype(F)
    whole = Box.of_shape(tile.shape)
    data = Box.around(~np.isnan(image))
    estimate = np.ones_like(image)
    wanted = whole
    for each in passes:
        typical, h = bandwidth(looks, each.size, quantile)
        trust = looks / (TRUST * each.size**2)
        weighting = _Weighting(F(typical), F(_BITS / h), F(_BITS * trust))
        wanted = wanted.grow(-each.halo, -each.halo)
        estimate = _one_pass(image, estimate, wanted.clip(data), each, weighting)
    return estimate[wanted.within(whole)]
