"""What `fit` reads from the stored values: the response of complex data, and rounding."""

import numpy as np
import pytest
from scipy import fft

from specklesim import fit, open_image, render
from specklesim.fitting.inputs import Intensities, rounding_shows, stored_rounding
from specklesim.raster.reading.reader import Raster
from specklesim.speckle.rounding import Rounding
from tests.support import data_file, read, run, save, speckle


def hamming(bandwidth, weight):
    def amplitude(f):
        return (np.abs(f) < bandwidth / 2) * (weight + (1 - weight) * np.cos(2 * np.pi * f / bandwidth))

    return amplitude


def lopsided(f):
    return (np.abs(f) < 0.32) * np.where(f > 0.25, 2.2, 1)


def single_look(along, down, shape=(256, 256), mean=1.0):
    """Formed with NumPy's own generator and transform, so that it owes nothing to our sensor."""
    real, imag = np.random.default_rng(1).normal(size=(2, *shape))
    weights = np.outer(down(fft.fftfreq(shape[0])), along(fft.fftfreq(shape[1])))
    field = fft.ifft2(fft.fft2((real + 1j * imag) * np.sqrt(mean / 2)) * weights)
    return (field / np.sqrt((weights**2).mean())).astype(np.complex64)


def swept(field, rate):
    """With a Doppler centroid, a shifted range band, and a TOPS ramp of `rate` radians a line²."""
    rows, cols = np.indices(field.shape)
    return field * np.exp(1j * (rate / 2 * rows**2 + 2.1 * rows + 0.4 * cols)).astype(np.complex64)


@pytest.mark.parametrize(
    ("rate", "turned"),
    [
        pytest.param(0, False, marks=pytest.mark.slow),
        (-0.07, False),
        pytest.param(0.04, True, marks=pytest.mark.slow),
    ],
)
def test_a_hamming_window_is_read_with_or_without_a_ramp(rate, turned):
    mean = np.ones((256, 256))
    mean[::37, ::41] = 100
    field = swept(single_look(hamming(0.85, 0.6), hamming(0.55, 0.8), mean=mean), rate)
    response = fit(field.T if turned else field, "twin.toml").speckle.response
    along, down = (response.y, response.x) if turned else (response.x, response.y)
    assert (along.bandwidth, along.hamming) == pytest.approx((0.85, 0.6), abs=0.03)
    assert (down.bandwidth, down.hamming) == pytest.approx((0.55, 0.8), abs=0.03)


@pytest.mark.slow
def test_white_complex_speckle_has_no_response():
    assert fit(single_look(np.ones_like, np.ones_like, (128, 128)), "twin.toml").speckle.response is None


@pytest.mark.slow
def test_a_region_that_no_window_fits_gets_its_spectrum():
    window = hamming(0.65, 0.75)
    field = np.vstack([single_look(window, window, mean=100), single_look(window, lopsided)])
    twin = fit(swept(field, 0.04), "twin.toml")
    sea, land = twin.regions.values()
    assert land.response is None
    assert twin.speckle.response.y.hamming == pytest.approx(0.75, abs=0.03)
    assert sea.response.x.hamming == pytest.approx(0.75, abs=0.03)
    power = lopsided(fft.fftfreq(4096)) ** 2
    wanted = np.abs(fft.ifft(power)[:9] / power.mean()) ** 2
    np.testing.assert_allclose(sea.response.y.correlation(np.arange(9)), wanted, atol=0.02)


@pytest.mark.slow
def test_the_bandwidths_of_sentinel_1_are_its_annotated_ones():
    land = read(data_file("s1_iw_slc_vv.tif"))[:256, 300:1324]
    for image in (land, land * np.exp(-0.0204j * np.arange(256)[:, None] ** 2)):
        response = fit(image, "twin.toml").speckle.response
        assert (response.x.bandwidth, response.y.bandwidth) == pytest.approx((0.665, 0.645), abs=0.01)


def parts(whole, mean=150):
    field = single_look(np.ones_like, np.ones_like, mean=mean)
    return whole(field.real) + 1j * whole(field.imag)


AMPLITUDE = np.rint(np.sqrt(speckle(900)))
CUT_OFF = Rounding(of="complex", toward_zero=True)


@pytest.mark.parametrize(
    ("values", "quantity", "wanted"),
    [
        (parts(np.rint), None, Rounding(of="complex")),
        (parts(np.rint, mean=2), None, Rounding(of="complex")),
        (parts(np.trunc), None, CUT_OFF),
        (np.abs(parts(np.trunc)) ** 2, None, CUT_OFF),
        (np.abs(parts(np.rint)), "amplitude", Rounding(of="complex")),
        (parts(np.asarray), None, None),
        (AMPLITUDE.astype("uint16"), "amplitude", Rounding(of="amplitude")),
        (AMPLITUDE**2, None, Rounding(of="amplitude")),
        (speckle(20).round(), None, Rounding(of="intensity")),
        (speckle(1e9), None, None),
        (speckle(1e-9), None, None),
    ],
)
def test_rounding_is_told_from_the_values(values, quantity, wanted):
    with Raster(save("image.tif", values)) as raster:
        assert stored_rounding(Intensities(open_image(raster.path, quantity=quantity).first)) == wanted


@pytest.mark.slow
def test_rounding_is_imitated_only_where_it_shows():
    assert not rounding_shows(Rounding(of="amplitude"), darkest_mean=300**2, looks=4)
    path = save("image.tif", AMPLITUDE.astype("uint16"))
    assert "rounded" in run("fit", path, "--quantity", "amplitude", "-o", "twin.toml").stdout
    amplitude = np.sqrt(render("twin.toml").observed)
    assert (amplitude == amplitude.round()).all()


@pytest.mark.slow
def test_rounding_toward_zero_is_not_taken_off_the_mean_twice():
    stored = parts(np.trunc, mean=60)
    twin = fit(stored, "twin.toml")
    (region,) = twin.regions.values()
    assert region.level == pytest.approx(60, rel=0.02)
    assert region.texture is None
    image = render(twin).observed
    assert image.mean() == pytest.approx((np.abs(stored) ** 2).mean(), rel=0.02)
    assert (image == 0).mean() == pytest.approx((stored == 0).mean(), rel=0.15)
