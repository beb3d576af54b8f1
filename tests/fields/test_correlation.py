import numpy as np
import pytest
from scipy import signal, special, stats

import specklesim
from specklesim import SpecklesimWarning, random_field
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.field import plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.laws import gamma, lognormal
from specklesim.fields.quantiles import hermite_map
from tests.support import agrees, bands, lag_correlation, plain_scene, textured

FORMULAS = {
    "gaussian": lambda u, v: np.exp(-(u**2) - v**2),
    "exponential": lambda u, v: np.exp(-np.hypot(u, v)),
    "separable-exponential": lambda u, v: np.exp(-abs(u) - abs(v)),
}


def asked(model, x, y, lx, ly, angle=0):
    """Rows run down the screen, so the turned x axis points to (cos, −sin)."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return FORMULAS[model]((x * cos - y * sin) / lx, (x * sin + y * cos) / ly)


def test_hermite_map_matches_closed_forms_and_quadrature():
    rho = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(hermite_map(lognormal(1)).forward(rho), np.expm1(rho) / np.expm1(1), atol=1e-5)
    assert hermite_map(gamma(1)).forward(-1.0) == pytest.approx(1 - np.pi**2 / 6, abs=1e-5)
    g, w = special.roots_hermitenorm(80)
    value = lambda g: stats.gamma(0.5).isf(special.ndtr(-g))  # noqa: E731
    product = w @ (value(g[:, None]) * value(0.6 * g[:, None] + 0.8 * g)) @ w / (2 * np.pi)
    assert hermite_map(gamma(0.5)).forward(0.6) == pytest.approx((product - 0.25) / 0.5, abs=1e-5)


@pytest.mark.parametrize("model", FORMULAS)
@pytest.mark.parametrize(
    "lengths", [(0.5, 0.5, 0), (1, 1, 0), (2, 2, 0), (8, 8, 0), (200, 200, 0), (30, 6, 30), (150, 20, -70)]
)
@pytest.mark.parametrize(("shape", "limit"), [(0.5, 0.015), (1, 0.01), (7.5, 0.01)])
def test_the_planned_correlation_is_within_the_promise_at_every_lag(model, lengths, shape, limit):
    lx, ly, angle = lengths
    spec = CorrelationSettings(model=model, length={"x": lx, "y": ly}, angle=angle)
    field = plan_field(LawSettings(law="gamma", shape=shape), spec, (64, 64))
    lags = np.unique(np.rint(np.geomspace(1, 2000, 150)))
    x, y = np.ix_(np.r_[-lags, 0, lags], np.r_[0, lags])
    assert np.abs(field.correlation(x, y) - asked(model, x, y, *lengths)).max() < limit
    assert field.generator.error < limit


@pytest.mark.parametrize(
    ("model", "lengths", "shape", "method"),
    [
        ("gaussian", (1, 1, 0), 1, "inverse-cdf"),
        ("gaussian", (1.8, 2.1, 0), 0.5, "inverse-cdf"),
        ("gaussian", (6, 6, 0), 1, "inverse-cdf"),
        ("gaussian", (6, 6, 0), 1.5, "reduction"),
        ("gaussian", (9, 2, 30), 2, "inverse-cdf"),
        ("gaussian", (5, 0.7, 120), 1, "reduction"),
        ("exponential", (4, 4, 0), 0.5, "inverse-cdf"),
        ("exponential", (6, 2, 90), 1, "reduction"),
        ("exponential", (9, 3, 30), 2, "inverse-cdf"),
        pytest.param("exponential", (90, 3, 10), 2, "inverse-cdf", marks=pytest.mark.slow),
        ("separable-exponential", (4, 4, 0), 1, "inverse-cdf"),
        ("separable-exponential", (3, 3, 0), 2, "moving-average"),
    ],
)
def test_sigma_has_the_law_and_correlation_asked_for(model, lengths, shape, method):
    lx, ly, angle = lengths
    region = textured(shape, model, {"x": lx, "y": ly}, method, mean=0.3, angle=angle)
    sigma = specklesim.render(plain_scene(region, 2048)).sigma
    lags = [(1, 0), (0, 1), (2, -1), (2, 1), (3, 3), (5, -3), (8, 0), (0, 12)]
    measured = np.transpose([lag_correlation(sigma, *lag) for lag in lags])
    slack = 0.015 if shape < 1 else 0.01
    assert agrees(measured, asked(model, *np.transpose(lags), *lengths), slack)
    assert not agrees(measured, asked(model, *np.transpose(lags), 1.2 * lx, 1.2 * ly, angle), slack)
    p = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    for factor in (1, 1.15):
        edges = stats.gamma(shape * factor, scale=0.3 / shape / factor).ppf(p)
        assert agrees([[(band < edge).mean() for edge in edges] for band in bands(sigma)], p) == (factor == 1)


@pytest.mark.parametrize(
    "correlation",
    [
        {"model": "gaussian", "length": 8},
        {"model": "gaussian", "length": {"x": 8, "y": 3}, "angle": 20},
        {"model": "exponential", "length": 6},
        {"model": "separable-exponential", "length": 3},
        {"model": "spherical", "length": 512},
    ],
)
def test_no_seam_grid_or_period_shows(correlation):
    field = random_field((2048, 2048), correlation=correlation, seed=3).astype(float)
    for image in (field, field.T):
        # A seam or a lattice would make the variance of the steps depend on the column.
        steps = (np.diff(image, axis=1) ** 2).mean(axis=0)
        if correlation["length"] != 512:  # there, four cells of variation between pixels are smooth
            assert np.abs(steps - steps.mean()).max() < 5.5 * steps.std()
            power = signal.periodogram((image**2).mean(axis=0), window="hann")[1][16:]
            assert (power / signal.medfilt(power, 41))[20:-20].max() < 30
        else:
            assert steps.max() < 4 * np.median(steps)
    if correlation["length"] != 512:
        lags = np.fft.irfft2(np.abs(np.fft.rfft2(field)) ** 2) / field.size
        assert np.abs(lags[64:-64]).max() < 0.05
        assert np.abs(lags[:, 64:-64]).max() < 0.05


def test_the_spectrum_has_no_image_of_the_lattice():
    field = random_field((1024, 4096), correlation={"model": "gaussian", "length": 16}).astype(float)
    frequency, power = signal.welch(field, nperseg=2048, window="blackmanharris")
    power = power.mean(axis=0)
    assert power[frequency > 0.09].max() < 1e-6 * power.max()


def test_an_error_that_must_remain_is_warned_of_with_its_figure():
    with pytest.warns(SpecklesimWarning, match=r"regions\.a\.correlation: .* off by up to 0\.02[1-9]"):
        image = specklesim.render(plain_scene(textured(0.05, length=8), output={"quantity": "db"}))
    assert np.isfinite(image.observed).all()
    assert (image.sigma > 0).all()
