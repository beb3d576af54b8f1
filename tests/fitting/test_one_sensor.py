"""A region gets a response of its own only where the evidence is clear."""

import numpy as np
import pytest
from scipy import fft

from specklesim import fit
from specklesim.fitting.regions import differ_clearly, grain
from tests.support import data_file, save

SHAPE = (256, 256)


def four_looks(bandwidth, seed):
    """From NumPy's own generator and transform, so that it owes nothing to our sensor."""
    frequency = fft.fftfreq(SHAPE[0])
    window = (np.abs(frequency) < bandwidth / 2) * (0.75 + 0.25 * np.cos(2 * np.pi * frequency / bandwidth))
    real, imag = np.random.default_rng(seed).normal(size=(2, 4, *SHAPE))
    image = (np.abs(fft.ifft2(fft.fft2(real + 1j * imag) * np.outer(window, window))) ** 2).sum(axis=0)
    return image / image.mean()


def less_its_noise(image):
    """A third of it is taken for noise and subtracted, and what falls under zero is clipped, as Earth Engine does."""
    return np.maximum(image - 1 / 3, 1e-3)


def grain_of(image):
    return grain([image], [np.ones(SHAPE, bool)])


def test_the_grain_tells_bandwidths_apart_and_ignores_subtracted_noise():
    land = grain_of(four_looks(0.45, 0))
    assert grain_of(np.random.default_rng(0).gamma(4, size=SHAPE)) == pytest.approx([1, 1], abs=0.03)
    assert not differ_clearly(land, grain_of(0.01 * less_its_noise(four_looks(0.45, 1))))
    assert differ_clearly(land, grain_of(four_looks(0.8, 1)))


def twin_of(water):
    labels = save("labels.tif", np.repeat(np.array([1, 2], "u1"), water.size).reshape(-1, SHAPE[1]))
    image = np.vstack([0.1 * four_looks(0.45, 0), 0.01 * water]).astype("f4")
    return fit(image, "twin.toml", labels=labels)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")  # no law has subtracted noise
def test_water_whose_noise_was_subtracted_shares_the_lands_sensor():
    twin = twin_of(less_its_noise(four_looks(0.45, 1)))
    assert [each.response for each in twin.regions.values()] == [None, None]
    assert twin.speckle.response.x.bandwidth == pytest.approx(0.45, abs=0.06)


@pytest.mark.slow
def test_water_that_truly_has_a_wider_band_gets_it():
    twin = twin_of(four_looks(0.9, 1))
    (own,) = (each.response for each in twin.regions.values() if each.response)
    assert own.x.bandwidth > 0.75
    assert twin.speckle.response.x.bandwidth == pytest.approx(0.45, abs=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")
@pytest.mark.parametrize("chip", ["India_900498", "USA_905409"])
def test_an_earth_engine_chip_has_one_sensor(chip):
    image, labels = (data_file(f"flood/{chip}_{kind}Hand.tif") for kind in ("S1", "Label"))
    twin = fit(image, "twin.toml", labels=labels, band=1, quantity="db")
    assert not any(each.response for each in twin.regions.values())
    assert twin.speckle.response.x.bandwidth < 0.65
