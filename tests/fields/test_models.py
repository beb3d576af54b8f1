import numpy as np
import pytest
from scipy import integrate, special

from specklesim import InputError, SpecklesimWarning, random_field
from specklesim.base.blocks import Box
from specklesim.fields.noise import stream_key, white_noise
from tests.support import agrees, bands, lag_correlation

GAMMA = {"law": "gamma", "shape": 6}


def hankel(power, r, top):
    def moment(r):
        return integrate.quad(lambda k: k * power(k) * special.j0(k * r), 0.01, top, limit=400)[0]

    return moment(r) / moment(0)


MODELS = {
    "sinc": ({"model": "sinc", "length": 5}, lambda r: np.sinc(r / 5)),
    "matern": ({"model": "Matérn", "length": 4}, lambda r: (1 + 3**0.5 * r / 4) * np.exp(-(3**0.5) * r / 4)),
    "rough matern": ({"model": "matern", "length": 4, "nu": 0.5}, lambda r: np.exp(-r / 4)),
    "spherical": ({"model": "spherical", "length": 8}, lambda r: 1 - 1.5 * r / 8 + 0.5 * (r / 8) ** 3),
    "aperture": (
        {"model": "circular-aperture", "length": 7.5},
        lambda r: (2 * special.j1(np.pi * r / 7.5) * 7.5 / np.pi / r) ** 2,
    ),
    "ocean": (
        {"model": "pierson-moskowitz", "length": 3},
        lambda r: hankel(lambda k: k**-5 * np.exp(-(k**-4)), r / 3, 40),
    ),
    "values": (
        {"model": "table", "values": np.exp(-np.arange(200) / 10), "length": 0.4},
        lambda r: np.exp(-r / 4),
    ),
    "separable": ({"model": "table", "values": [1, 0], "length": 8, "separable": True}, lambda r: 1 - r / 8),
    "spectrum": (
        {
            "model": "table",
            "spectrum": [[k, np.exp(-(k**2) / 4)] for k in np.linspace(0, 8, 200)],
            "length": 4,
        },
        lambda r: np.exp(-(r**2) / 16),
    ),
    "function": (lambda r: (1 + r**2 / 16) ** -3, lambda r: (1 + r**2 / 16) ** -3),
    "function of axes": (lambda x, y: np.exp(-abs(x) / 3 - y**2), lambda r: np.exp(-r / 3)),
    "spectrum function": (
        {"model": "table", "spectrum": lambda k: np.exp(-4 * k**2)},
        lambda r: np.exp(-(r**2) / 16),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_model_against_its_closed_form(name):
    correlation, exact = MODELS[name]
    field, lags = random_field((2048, 1024), GAMMA, correlation, seed=1), [1, 2, 4, 7]
    measured = np.transpose([lag_correlation(field, lag, 0) for lag in lags])
    assert agrees(measured, [exact(lag) for lag in lags], 0.012)
    assert not agrees(measured, [exact(1.15 * lag) for lag in lags], 0.012)


@pytest.mark.slow
def test_a_long_correlation_keeps_its_variance_and_its_short_lags():
    correlation = {"model": "separable-exponential", "length": 150}
    fields = [
        random_field((700, 700), correlation=correlation, seed=seed).astype(float) for seed in range(16)
    ]
    steps = [[((f[:, lag:] - f[:, :-lag]) ** 2).mean() / 2 for lag in (1, 10, 40)] for f in fields]
    assert agrees(steps, 1 - np.exp(-np.array([1, 10, 40]) / 150), 0.01)
    assert agrees([(field**2).mean() for field in fields], 1)


@pytest.mark.parametrize("shape", [(400_000,), (96, 96, 96), (640, 640)])
@pytest.mark.parametrize("periodic", [False, True])
def test_one_two_and_three_dimensions(shape, periodic):
    lengths = (2, 3, 1.5)[: len(shape)]
    length = dict(zip("xyz", lengths, strict=False)) if len(shape) > 1 else 2
    correlation = {"model": "exponential", "length": length, "periodic": periodic}
    fields = [
        random_field(shape, {"law": "gamma", "shape": 1}, correlation, seed=seed) - 1 for seed in range(8)
    ]
    assert fields[0].shape == shape
    for axis, own in enumerate(lengths, 1):
        lines = [np.moveaxis(field, -axis, 0) for field in fields]
        measured = [(line[1:] * line[:-1]).mean() / (line**2).mean() for line in lines]
        assert agrees(measured, np.exp(-1 / own), 0.002)
        assert not agrees(measured, np.exp(-1.15 / own), 0.002)
        if len(shape) > 1:
            wrapped = np.mean([(line[0] * line[-1]).mean() for line in lines])
            assert (wrapped > 0.3) == periodic


def noise(seed, index, side):
    return white_noise(stream_key(seed, "field"), index, Box(0, 0, side, side)).astype(float)


@pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")
@pytest.mark.parametrize(
    ("model", "length", "e1"),
    [
        ("gaussian", 4 * 2**0.5, lambda s: np.exp(-(s**2) / 32)),
        ("separable-exponential", 4, lambda s: np.exp(-s / 4)),
        ("sinc", np.pi, lambda s: np.sinc(s / np.pi)),
    ],
)
def test_bustos_construction_step_by_step(model, length, e1):
    along = np.fft.fft(e1(np.minimum(np.arange(128), 128 - np.arange(128)))).real
    power = np.maximum(np.outer(along, along), 0)
    mask = np.sqrt(power / power.mean())
    paper = sum(np.fft.ifft2(mask * np.fft.fft2(noise(3, i, 128) * 0.5**0.5)).real ** 2 for i in range(3))
    correlation = {"model": model, "length": length, "of": "gaussian", "periodic": True}
    ours = random_field(
        (128, 128), {"law": "gamma", "shape": 1.5, "method": "reduction"}, correlation, seed=3
    )
    np.testing.assert_allclose(1.5 * ours, paper, rtol=1e-3, atol=1e-4)


def test_the_cost_of_clipping_the_sinc_is_reported():
    # 1.6% of the paper's 1-D spectrum is negative for N = 128 and ℓ = 1.
    with pytest.warns(SpecklesimWarning, match=r"1\.[56]\d% of its spectrum was negative"):
        random_field(
            128, correlation={"model": "sinc", "length": 2 * np.pi, "of": "gaussian", "periodic": True}
        )


def test_yura_construction_step_by_step():
    k = 10 * np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(100)] * 2))
    power = np.where(k > 0, np.maximum(k, 0.1) ** -5 * np.exp(-(np.maximum(k, 0.1) ** -4)), 0)
    coloured = np.fft.ifft2(np.sqrt(power / power.mean()) * np.fft.fft2(noise(0, 0, 100))).real
    correlation = {"model": "pierson-moskowitz", "length": 10, "of": "gaussian", "periodic": True}
    ours = random_field((100, 100), {"law": "beta", "a": 4, "b": 2}, correlation)
    np.testing.assert_allclose(ours, special.betaincinv(4, 2, special.ndtr(coloured)), rtol=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("shape", "correlation"),
    [(6, {"model": "table", "values": [1, 1, 1, 1, 0]}), (0.5, {"model": "table", "values": [1, -0.9, 0.5]})],
)
def test_out_of_reach_gives_a_valid_field_and_an_honest_figure(shape, correlation, periodic):
    with pytest.warns(SpecklesimWarning, match="off by up to") as caught:
        field = random_field(
            (1024, 1024), {"law": "gamma", "shape": shape}, {**correlation, "periodic": periodic}
        )
    assert agrees([(band.mean(), ((band - 1) ** 2).mean()) for band in bands(field)], [1, 1 / shape])
    values, lags = correlation["values"], [(x, y) for x in range(6) for y in range(x + 1) if x]
    errors = [
        np.mean(lag_correlation(field, *lag)) - np.interp(np.hypot(*lag), range(len(values)), values, right=0)
        for lag in lags
    ]
    figure = float(str(caught[0].message).split("up to ")[1][:5])
    assert np.abs(errors).max() == pytest.approx(figure, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (((2, 2, 2, 2),), "1 or 2 or 3 sides"),
        (((10**6, 10**6),), "of memory"),
        (((9, 9), "norm", lambda r: np.sin(r) / r), "NaN"),
        (((9, 9), "norm", lambda r: 2 * np.exp(-r)), "1 at lag 0"),
        (((9, 9), {**GAMMA, "method": "moving-average"}, {"model": "gaussian", "length": 99}), "up to 32"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        random_field(*arguments)
