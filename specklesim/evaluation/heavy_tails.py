"""Differences between filters that Student's test can bear.

A filter that leaves a few very dark pixels has a divergence that is always poor, and now and then enormous. Its plain
differences would vary so much that it tied with the best. Each function here keeps a difference's sign, and changes
sign when the filters are swapped, so two equal filters still average zero.
"""

from collections.abc import Callable

import numpy as np

from specklesim.base.arrays import Array

#: From two arrays with a row of values for each pair of filters.
Differences = Callable[[Array, Array], Array]

#: It stands for a divergence of zero, which has no log.
_PERFECT = 1e-12


def log_ratios(first: Array, second: Array) -> Array:
    """For values that are never negative."""
    return np.log(np.maximum(first, _PERFECT) / np.maximum(second, _PERFECT))


def tamed(first: Array, second: Array) -> Array:
    """Differences of the usual size stay in proportion, and far larger ones count as their log."""
    differences = first - second
    usual = np.median(np.abs(differences), axis=-1, keepdims=True)
    return np.arcsinh(differences / np.maximum(usual, _PERFECT))
