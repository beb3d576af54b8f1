from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from specklesim import InputError, rough_surface
from specklesim.fields.surfaces import savgol_taps
from tests.support import agrees, read, run, same


def length_of(heights):
    """The 63% lag along a row, by plain differences."""
    before = 0
    for lag in range(1, heights.shape[1]):
        now = ((heights[:, lag:] - heights[:, :-lag]) ** 2).mean() / 2 / heights.var() / (1 - 1 / np.e)
        if now >= 1:
            return lag - (now - 1) / (now - before)
        before = now
    raise AssertionError


@pytest.mark.parametrize("method", ["savgol", "spectral"])
@pytest.mark.parametrize(
    ("x", "y", "side", "seeds"),
    [(4, 4, 200, 12), (5.5, 18, 300, 24), (18, 18, 200, 150), (100, 30, 1000, 40)],
)
@pytest.mark.slow
def test_mean_height_and_lengths(method, x, y, side, seeds):
    measured = []
    for seed in range(seeds):
        heights = rough_surface((side, side), 0.3, {"x": x / 100, "y": y / 100}, method, seed, spacing=0.01)
        assert abs(heights.mean()) < 1e-15
        assert heights.std() == pytest.approx(0.3, rel=1e-12)
        step = side // 200  # nearby lines add nothing
        measured.append((length_of(heights[::step]) / x, length_of(heights.T[::step]) / y))
    assert np.abs(np.mean(measured, axis=0) - 1).max() < 0.03
    assert agrees(measured, 1, 0.01)
    assert not agrees(measured, 1.12, 0.01)


def test_the_filter_is_savitzky_golay_after_linear_interpolation():
    np.testing.assert_allclose(
        savgol_taps(9 / 1.65 + 1e-12)[1:-1],
        np.convolve(signal.savgol_coeffs(19, 2), [0.5, 1, 0.5]),
        atol=1e-9,
    )


def test_a_periodic_surface_joins():
    heights = rough_surface((256, 256), length=8, method="spectral", periodic=True)
    assert (
        np.std(heights[0] - heights[-1])
        < 0.4
        < np.std(np.diff(rough_surface((256, 256), length=8)[[0, -1]], axis=0))
    )


@pytest.mark.parametrize(
    "arguments", [{"length": 1}, {"spacing": 0}, {"method": "fft"}, {"periodic": True}, {"length": {"x": 4}}]
)
def test_bad_input(arguments):
    with pytest.raises(InputError):
        rough_surface((64, 64), **arguments)


def test_the_command():
    run(
        "surface",
        "--size",
        40,
        30,
        "--spacing",
        0.002,
        "--length",
        0.01,
        "--length-y",
        0.02,
        "--rms-height",
        0.004,
    )
    assert same(read("surface.tif"), rough_surface((30, 40), 0.004, (0.01, 0.02), spacing=0.002))
    run("surface", "-o", "s.npy", "--size", 9, 3, "--method", "sinusoid", "--amplitude", 2, "--period", 8)
    np.testing.assert_allclose(np.load("s.npy")[1], 2 * np.sin(np.arange(-4, 5) * np.pi / 4), atol=1e-12)
    assert Path("s.png").stat().st_size > 10_000
    assert "--period" in run("surface", "--method", "sinusoid", status=2).stderr
