import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from specklesim.base.blocks import Box
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.field import plan_field
from specklesim.fields.gaussian_sum import GaussianSum
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.noise import RUN, runs_holding, spans_of, stream_key

CORRELATIONS = {
    "white": None,
    "short": {"model": "gaussian", "length": 1.2},
    "long": {"model": "gaussian", "length": {"x": 2.3, "y": 40}},
    "turned": {"model": "gaussian", "length": {"x": 9, "y": 3}, "angle": 30},
    "sum": {"model": "exponential", "length": 6},
}


def planned(correlation, side, method="inverse-cdf"):
    keys = CORRELATIONS[correlation]
    law = LawSettings(law="gamma", shape=1, method=method)
    return plan_field(law, keys and CorrelationSettings(**keys), (side, side))


@pytest.mark.parametrize("method", ["inverse-cdf", "reduction"])
@pytest.mark.parametrize("correlation", CORRELATIONS)
@given(st.integers(-70, 70), st.integers(1, 700), st.integers(1, 150), st.integers(0, 99))
def test_a_few_scattered_pixels_have_the_bits_of_the_whole_field(
    correlation, method, col, width, height, seed
):
    field = planned(correlation, 1000, method)
    box = Box(col, -9, width, height)
    index = (np.random.default_rng(seed).random(box.shape) < 0.003).astype(np.uint16)
    wanted = runs_holding(index, 1, 0, 0, height, width)
    some = field.draw(stream_key(seed), box, wanted)
    assert np.array_equal(some[index == 1], field.draw(stream_key(seed), box)[index == 1])


@pytest.mark.parametrize("correlation", CORRELATIONS)
@pytest.mark.parametrize("width", [512, 513, 1024, 1571])
def test_a_wide_box_has_the_bits_of_narrow_ones_side_by_side(correlation, width):
    """The widths give one tile, and several whose last is short or whole."""
    field = planned(correlation, 2000)
    box = Box(-37, 5, width, 140)
    whole = field.draw(stream_key(1), box)
    for part in box.blocks(300, 100):
        assert np.array_equal(field.draw(stream_key(1), part), whole[part.within(box)])


def test_only_the_runs_that_hold_the_region_are_wanted():
    index = np.random.default_rng(1).integers(0, 60, (20, 10 + 4 * RUN), np.uint16)
    expected = (index[3:, 10:] == 7).reshape(17, 4, RUN).any(axis=2)
    assert np.array_equal(runs_holding(index, 7, 3, 10, 17, 4 * RUN), expected)
    assert 0.2 < expected.mean() < 0.8


@given(st.integers(1, 40), st.integers(1, 5), st.floats(0, 1), st.integers(0, 99))
def test_spans_are_the_connected_stretches_down_each_column(height, runs, share, seed):
    wanted = np.random.default_rng(seed).random((height, runs)) < share
    labelled, _ = ndimage.label(wanted.T, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    expected = [(run.start, rows.start, rows.stop) for run, rows in ndimage.find_objects(labelled)]
    assert spans_of(wanted) == expected


@pytest.mark.parametrize("method", ["inverse-cdf", "reduction"])
@pytest.mark.parametrize("left_over", [np.nan, np.inf, -3e38])
def test_what_lies_in_the_other_runs_neither_shows_nor_warns(method, left_over, monkeypatch):
    field = planned("sum", 100, method)
    box = Box(0, 0, 2 * RUN + 5, 20)
    expected = field.draw(stream_key(1), box)
    wanted = np.random.default_rng(0).random((20, 3)) < 0.5
    own = wanted.repeat(RUN, axis=1)[:, : box.width]
    sample = GaussianSum.sample
    monkeypatch.setattr(
        GaussianSum, "sample", lambda *given: np.where(own, sample(*given), np.float32(left_over))
    )
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(field.draw(stream_key(1), box, wanted)[own], expected[own])


def test_the_fields_of_many_regions_are_planned_once():
    law = LawSettings(law="gamma", shape=2)
    textures = [CorrelationSettings(model="exponential", length=3 + n) for n in range(20)]
    first = [plan_field(law, texture, (99, 99)) for texture in textures]
    assert [plan_field(law, texture, (99, 99)) for texture in textures] == first
