import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from specklesim.base.blocks import HUGE, Box
from specklesim.speckle.response import SENSORS, Response
from specklesim.speckle.response_filter import field_through, symmetric_filter, variance_through

# Between them: taps that are zero, a white axis, and every remainder of the four taps that go at once.
RESPONSES = [Response(**preset["response"]) for preset in SENSORS.values()]
RESPONSES.append(Response(y={"bandwidth": 0.3, "hamming": 0.5}))
WHOLE = Box(0, 0, 150, 23)
OUTER = WHOLE.grow(40, 40)
SCATTERERS = np.random.default_rng(0).standard_normal(OUTER.shape, dtype=np.float32)
DEVIATIONS = np.random.default_rng(1).random(OUTER.shape, dtype=np.float32)
LOPSIDED = Response(x={"spectrum": [[-0.3, 0], [-0.2, 1], [0.1, 0.3], [0.35, 0]]})


def convolved(values, x_taps, y_taps):
    across = ndimage.convolve1d(values.astype(float), x_taps, axis=1)
    return ndimage.convolve1d(across, y_taps, axis=0)[WHOLE.within(OUTER)]


@pytest.mark.parametrize("is_single_look", [True, False])
@pytest.mark.parametrize("response", RESPONSES)
def test_both_orders_of_summing_give_scipys_convolution(response, is_single_look):
    expected = convolved(SCATTERERS * DEVIATIONS, response.x.taps, response.y.taps)
    assert symmetric_filter(response.x.taps, response.y.taps)
    np.testing.assert_allclose(
        field_through(SCATTERERS, DEVIATIONS, response, OUTER, WHOLE, is_single_look), expected, atol=2e-6
    )


@given(st.sampled_from(RESPONSES), st.booleans(), st.data())
def test_any_box_has_the_bits_of_a_larger_one(response, is_single_look, data):
    col = data.draw(st.integers(0, WHOLE.width - 1))
    row = data.draw(st.integers(0, WHOLE.height - 1))
    box = Box(
        col, row, data.draw(st.integers(1, WHOLE.width - col)), data.draw(st.integers(1, WHOLE.height - row))
    )
    whole = field_through(SCATTERERS, DEVIATIONS, response, OUTER, WHOLE, is_single_look)
    assert np.array_equal(
        field_through(SCATTERERS, DEVIATIONS, response, OUTER, box, is_single_look), whole[box.within(WHOLE)]
    )


@given(st.integers(0, 40), st.floats(0, 0.8), st.integers(0, 99))
def test_taps_of_any_length_with_zeros_anywhere_give_scipys_convolution(reach, zero_share, seed):
    random = np.random.default_rng(seed)
    half = random.normal(0, 0.2, reach) * (random.random(reach) >= zero_share)
    taps = np.concatenate([half[::-1], [0.5], half])
    result = symmetric_filter(taps, taps).applied(SCATTERERS, DEVIATIONS, OUTER, WHOLE)
    np.testing.assert_allclose(result, convolved(SCATTERERS * DEVIATIONS, taps, taps), atol=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1, HUGE])
@pytest.mark.parametrize("response", RESPONSES)
def test_variances_of_any_size_pass_the_squared_response(response, size):
    variances = DEVIATIONS * np.float32(size)
    expected = convolved(variances, response.x.taps**2, response.y.taps**2)
    np.testing.assert_allclose(variance_through(variances, response, OUTER, WHOLE), expected, rtol=2e-6)


def test_a_lopsided_spectrum_is_not_taken_for_symmetric():
    assert symmetric_filter(LOPSIDED.x.taps, LOPSIDED.y.taps) is None
