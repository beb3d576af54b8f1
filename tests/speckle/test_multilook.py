import numpy as np
import pytest
from scipy import stats

import specklesim
from specklesim import InputError, add_speckle
from tests.support import plain_scene, same


@pytest.mark.parametrize("looks", [0.5, 1, 2.7, 50])
def test_speckle_is_gamma_and_white(looks):
    values = add_speckle(np.ones((700, 700), np.float32), looks, seed=2)
    assert stats.kstest(values.ravel(), stats.gamma(looks, scale=1 / looks).cdf).pvalue > 1e-3
    assert stats.kstest(values.ravel(), stats.gamma(1.05 * looks, scale=1 / looks / 1.05).cdf).pvalue < 1e-6
    for a, b in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1]), (values[:, 4:], values[:, :-4])):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4.5 / 700


def test_it_is_the_speckle_of_a_render():
    image = specklesim.render(plain_scene({"mean": 0.2}, 600), speckle_seed=4)
    assert same(add_speckle(image.sigma, 3, seed=4), image.observed)


def test_quantities_agree():
    clean = np.linspace(0.1, 9, 600).reshape(20, 30)
    intensity = add_speckle(clean, 2)
    np.testing.assert_allclose(add_speckle(clean**0.5, 2, quantity="Amplitude") ** 2, intensity)
    np.testing.assert_allclose(10 ** (add_speckle(10 * np.log10(clean), 2, quantity="dB") / 10), intensity)


@pytest.mark.parametrize("shape", [(), (0,), (5,), (3, 0), (2, 3, 4), (200_000,)])
def test_any_shape_and_integers_are_never_clipped(shape):
    result = add_speckle(np.full(shape, 255, np.uint8))
    assert result.shape == shape
    assert result.dtype == np.float32
    assert result.size < 20 or result.max() > 255


def test_nan_zero_and_masks_stay_and_the_input_is_untouched():
    clean = np.ma.array([np.nan, 0, -9999, 1], mask=[0, 0, 1, 0])
    result = add_speckle(clean)
    assert np.isnan(result[0])
    assert result[1] == 0
    assert result.mask.tolist() == [False, False, True, False]
    assert clean[3] == 1 != result[3]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([-3.0],), "in dB"),
        (([1], 0.4), "looks must be from 0.5"),
        (([1j],), "complex"),
        (([1], 1, -1), "seed"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        add_speckle(*arguments)
