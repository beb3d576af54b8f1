"""The two filters that select by rank or by likeness."""

import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from specklesim.filters import idan
from specklesim.filters.median import median
from tests.filters import plain


@st.composite
def tiles(draw, halo):
    """Speckle with or without gaps, and with or without the ties of integers."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = draw(st.integers(1, 70)) + 2 * halo, draw(st.integers(1, 70)) + 2 * halo
    tile = rng.gamma(2, 10, shape)
    if draw(st.booleans()):
        tile = tile.round()
    tile[rng.random(shape) < draw(st.sampled_from([0, 0, 0.05, 0.9]))] = np.nan
    return tile


@given(st.sampled_from([1, 3, 5, 7, 11]), st.data())
def test_median_is_numpys(size, data):
    tile = data.draw(tiles(size // 2))
    windows = sliding_window_view(tile, (size, size))
    has_data = ~np.isnan(windows).all(axis=(2, 3))
    result = median(tile, 1, size)
    assert np.array_equal(result[has_data], np.nanmedian(windows[has_data], axis=(1, 2)))
    assert np.isnan(result[~has_data]).all()


@given(st.sampled_from([3, 5, 15, 33]), st.sampled_from([1, 2, 9, 50, 1000]), st.data())
def test_idan_is_its_definition_at_any_size(size, pixels, data):
    image = data.draw(tiles(0))[:12, :14]
    tile = np.pad(image, size // 2 + 1, constant_values=np.nan)
    is_valid = ~np.isnan(image)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # windows that are all gaps
        expected = plain.idan(image, 2, size, pixels)
    np.testing.assert_allclose(idan.idan(tile, 2, size, pixels)[is_valid], expected[is_valid], rtol=1e-10)
