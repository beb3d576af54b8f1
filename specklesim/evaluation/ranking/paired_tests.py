"""Paired significance tests between filters, which saw the same draws or blocks.

Each test takes two arrays, with a row of values for each pair of filters, and returns a p-value for each row. A filter
that leaves a few very dark pixels has a divergence that is always poor, and now and then enormous. Student's test
alone would tie it with the best, so divergences have tests of their own.
"""

import warnings
from collections.abc import Callable

import numpy as np

from specklesim.base.blocks import Array

PairedTest = Callable[[Array, Array], Array]

#: This stands in for a divergence of zero, which has no logarithm.
_PERFECT = 1e-12


def student(first: Array, second: Array) -> Array:
    """Apply Student's paired t-test. Rows that it cannot judge, such as equal ones, count as ties."""
    from scipy import stats  # it is slow to import, and scoring one image never needs it

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        p_values = stats.ttest_rel(first, second, axis=-1).pvalue
    always_infinite = np.isinf(first - second).all(axis=-1)
    return np.where(always_infinite, 0, np.nan_to_num(p_values, nan=1))


def student_on_logs(first: Array, second: Array) -> Array:
    """Apply Student's test to the logarithms. A difference whose sign opposes that of the means is no evidence."""
    logs = np.log(np.maximum([first, second], _PERFECT))
    agrees = (logs[0] - logs[1]).mean(axis=-1) * (first - second).mean(axis=-1) > 0
    return np.where(agrees, student(logs[0], logs[1]), 1)


def wilcoxon(first: Array, second: Array) -> Array:
    """Apply the exact signed-rank test, in the direction of the means. A difference of zero counts against that."""
    from scipy import stats

    differences = first - second
    # The exact test needs distinct ranks, so ties are broken by position.
    ranks = np.abs(differences).argsort(axis=-1).argsort(axis=-1) + 1.0
    is_against = differences * differences.mean(axis=-1, keepdims=True) <= 0
    test = stats.wilcoxon(np.where(is_against, ranks, -ranks), alternative="less", method="exact", axis=-1)
    return np.minimum(2 * test.pvalue, 1)


def student_or_wilcoxon(first: Array, second: Array) -> Array:
    """Apply both tests, each at half the level, to values that may have either sign."""
    return np.minimum(2 * np.minimum(student(first, second), wilcoxon(first, second)), 1)
