import numpy as np
import pytest
from scipy import ndimage, signal

from specklesim import InputError, stats
from tests.support import agrees


def masked(values, rng):
    mask = rng.random(values.shape) < 0.7
    return np.where(mask, values, 1e6), mask


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("fit", [stats.fit_k, stats.fit_g0])
def test_log_cumulants_recover_the_parameters(fit, known):
    rng, estimates = np.random.default_rng(0), []
    for _ in range(16):
        texture = rng.gamma(5, 1 / 5, 200_000) if fit is stats.fit_k else 4 / rng.gamma(5, 1, 200_000)
        image, mask = masked(0.2 * texture * rng.gamma(2, 1 / 2, texture.size), rng)
        image[:9], image[9:20] = 0, np.nan
        estimates.append(fit(image, 2 if known else None, mask))
    assert agrees(estimates, (5, 2, 0.2), 1e-12)
    assert not agrees(estimates, (5.75, 2, 0.2), 1e-12)


def test_pure_speckle():
    rng = np.random.default_rng(1)
    images = [masked(rng.gamma(4.4, 2, (200, 200)), rng) for _ in range(16)]
    assert agrees([stats.enl(*each) for each in images], 4.4)
    assert not agrees([stats.enl(*each) for each in images], 4.6)
    assert stats.fit_k(images[0][0], 4, images[0][1]).shape == np.inf


def test_autocorrelation_and_semivariogram_equal_plain_sums_over_pairs():
    rng = np.random.default_rng(2)
    image, mask = masked(ndimage.gaussian_filter(rng.normal(size=(40, 50)), 2), rng)
    holed = np.where(mask, image - image[mask].mean(), np.nan)
    rho = stats.autocorrelation(image, 6, mask)
    assert rho[6 + 2, 6 - 3] == pytest.approx(np.nanmean(holed[:-2, 3:] * holed[2:, :-3]) / np.nanvar(holed))
    for angle, lines in ((0, holed), (90, holed.T)):
        result = stats.semivariogram(image, angle, mask, spacing=2)
        plain = [np.nanmean((lines[:, lag:] - lines[:, :-lag]) ** 2) / 2 for lag in range(1, 15)]
        np.testing.assert_allclose(result.values[1:15], plain)
        assert np.interp(result.length, result.lags, result.values) == pytest.approx(
            0.63212 * np.nanvar(holed), rel=1e-5
        )


def test_lengths_by_direction():
    rng = np.random.default_rng(3)
    fields = [ndimage.gaussian_filter(rng.normal(size=(512, 512)), (1.5, 4), mode="wrap") for _ in range(10)]
    lengths = [[stats.semivariogram(field, angle).length for angle in (0, 90)] for field in fields]
    assert agrees(lengths, [8, 3], 0.02)
    diagonal = ndimage.convolve(fields[0], np.eye(25)[::-1])
    assert stats.semivariogram(diagonal, 45).length > 2 * stats.semivariogram(diagonal, -45).length
    series = [signal.lfilter([1], [1, -np.exp(-1 / 7)], rng.normal(size=50_000)) for _ in range(10)]
    assert agrees([stats.semivariogram(each).fitted_length for each in series], 7)


@pytest.mark.parametrize("taper", [True, False])
def test_spectrum_finds_a_wave_and_integrates_to_the_variance(taper):
    y, x = np.mgrid[:64, :128]
    result = stats.spectrum(3 * np.sin(2 * np.pi * (x / 16 + y / 8)), spacing=10, taper=taper)
    row, col = np.unravel_index(result.power.argmax(), result.power.shape)
    assert (abs(result.x[col]), abs(result.y[row])) == pytest.approx((1 / 160, 1 / 80))
    assert result.power.sum() / (64 * 128 * 100) == pytest.approx(4.5, rel=1e-3)


def test_bad_input():
    for arguments, words in [
        (([1, 2], [0, 0]), "True for the pixels"),
        (([1, 2], [1]), "shape"),
        (([-3, 2],), "not dB"),
    ]:
        with pytest.raises(InputError, match=words):
            stats.enl(*arguments)
