"""The chance that two equal filters would differ as much as two did, on the same draws or blocks.

Each test takes two arrays, with a row of values for each pair of filters. A filter that leaves a few very dark pixels
has a divergence that is always poor, and now and then enormous. By Student's test alone that would tie it with the
best, so divergences have tests of their own.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from specklesim.base.arrays import Array

PairedTest = Callable[[Array, Array], Array]

#: It stands for a divergence of zero, which has no log.
_PERFECT = 1e-12


def student(first: Array, second: Array) -> Array:
    differences = first - second
    count = differences.shape[-1]
    chances = np.ones(len(differences))
    if count > 1:
        errors = differences.std(axis=-1, ddof=1) / math.sqrt(count)
        chances = 2 * special.stdtr(count - 1, -np.abs(differences.mean(axis=-1)) / errors)
    chances[np.isinf(differences).all(axis=-1)] = 0
    return np.nan_to_num(chances, nan=1)


def student_on_logs(first: Array, second: Array) -> Array:
    """For values that are never negative. Logs that lean the other way than the means do are no evidence."""
    logs = np.log(np.maximum([first, second], _PERFECT))
    agrees = (logs[0] - logs[1]).mean(axis=-1) * (first - second).mean(axis=-1) > 0
    return np.where(agrees, student(logs[0], logs[1]), 1)


def wilcoxon(first: Array, second: Array) -> Array:
    """The exact signed-rank test, in the direction of the means. A difference of zero counts against that."""
    differences = first - second
    count = differences.shape[-1]
    ranks = np.abs(differences).argsort(axis=-1).argsort(axis=-1) + 1
    is_against = differences * differences.mean(axis=-1, keepdims=True) <= 0
    # If the filters are equal, each rank is against with a chance of a half.
    law = np.ones(1)
    for rank in range(1, count + 1):
        law = (np.pad(law, (0, rank)) + np.pad(law, (rank, 0))) / 2
    return np.minimum(2 * law.cumsum()[(ranks * is_against).sum(axis=-1)], 1)


def student_or_wilcoxon(first: Array, second: Array) -> Array:
    """For values of either sign. Either test may tell the filters apart, at half the level."""
    return np.minimum(2 * np.minimum(student(first, second), wilcoxon(first, second)), 1)
