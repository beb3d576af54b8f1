"""A response whose axis is a table of its power spectrum."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from specklesim import InputError, load_scene, render, verify, write_render
from specklesim.evaluation.simulated.wiener import covariances
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved
from specklesim.speckle.response import AxisResponse, MeasuredAxis
from tests.support import agrees, bands, failed, lag_correlation, plain_scene, same, textured

LOPSIDED = [[-0.33, 0], [-0.3, 1], [0.2, 1], [0.28, 5], [0.32, 0]]
MIRRORED = [[-frequency, power] for frequency, power in LOPSIDED]


def seen_through(region=None, side=256, quantity="intensity", **axes):
    response = {axis: {"spectrum": spectrum} for axis, spectrum in axes.items()}
    return plain_scene(region, side, 1, {"response": response}, output={"quantity": quantity})


def transform(pairs, lag):
    """The field's correlation, by quadrature."""
    frequencies, powers = np.array(sorted(pairs)).T

    def integral(lag):
        def wave(f):
            return np.interp(f, frequencies, powers) * np.exp(2j * np.pi * f * lag)

        return integrate.quad(wave, frequencies[0], frequencies[-1], points=frequencies, complex_func=True)[0]

    return integral(lag) / integral(0)


def test_complex_speckle_has_the_spectrum_and_not_its_mirror_image():
    field = render(seen_through(side=768, quantity="complex", x=MIRRORED, y=LOPSIDED)).observed
    assert agrees([band.mean() for band in bands(np.abs(field) ** 2)], 1)
    for lag in (1, 2, 3, 6):
        along = field[:, lag:] * field[:, :-lag].conj()
        down = field[lag:] * field[:-lag].conj()
        for products, pairs in ((along, MIRRORED), (down, LOPSIDED)):
            wanted = transform(pairs, lag)
            assert agrees([band.mean() for band in bands(products.real)], wanted.real, 0.003)
            assert agrees([band.mean() for band in bands(products.imag)], wanted.imag, 0.003)
    assert abs(transform(LOPSIDED, 1).imag) > 0.1


def test_intensity_is_correlated_as_the_squared_modulus():
    scene = seen_through(side=768, y=LOPSIDED)
    image = render(scene).observed
    for lag in (1, 2, 4):
        wanted = abs(transform(LOPSIDED, lag)) ** 2
        assert scene.speckle.response.y.correlation(lag) == pytest.approx(wanted, abs=1e-3)
        assert agrees(lag_correlation(image, 0, lag), wanted, 0.003)


@given(st.floats(0.2, 0.95), st.floats(0.5, 1))
def test_a_table_of_a_hamming_window_is_that_window(bandwidth, hamming):
    frequencies = np.linspace(0, bandwidth / 2, 200)
    powers = (hamming + (1 - hamming) * np.cos(2 * np.pi * frequencies / bandwidth)) ** 2
    table = MeasuredAxis(spectrum=np.column_stack([frequencies, powers]).tolist())
    window = AxisResponse(bandwidth=bandwidth, hamming=hamming)
    offsets = np.linspace(-6, 6, 37)
    np.testing.assert_allclose(table.impulse(offsets), window.impulse(offsets), atol=3e-3)
    np.testing.assert_allclose(
        table.correlation(np.arange(-5, 6)), window.correlation(np.arange(-5, 6)), atol=3e-3
    )


def test_a_target_has_the_same_response_as_the_ground():
    """One bright pixel of ground echoes as a target there does, but for its own random amplitude."""
    mean = np.zeros((64, 64), np.float32)
    mean[30, 20] = 1
    np.save("point.npy", mean)
    ground = render(seen_through({"mean": "point.npy"}, 64, "complex", y=LOPSIDED)).observed[24:37, 20]
    keys = {"response": {"y": {"spectrum": LOPSIDED}}}
    targets = [{"position": [20.5, 30.5], "power_db": 20}]
    scene = plain_scene({"mean_db": -150}, 64, 1, keys, output={"quantity": "complex"}, targets=targets)
    target = render(scene).observed[24:37, 20]
    assert abs(target[6]) == pytest.approx(10, rel=1e-3)
    np.testing.assert_allclose(ground / ground[6], target / target[6], atol=1e-3)


def test_windows_recipes_and_verify():
    scene = seen_through(textured(), 300, x=MIRRORED, y=LOPSIDED)
    image = render(scene)
    assert same(render(scene, (101, 57, 90, 33)).observed, image.observed[57:90, 101:191])
    write_render(scene, "out")
    assert same(render("out/recipe.toml").observed, image.observed)
    assert verify(scene, "out").passed
    other = seen_through(textured(), 300, x=MIRRORED, y=[[0, 1], [0.2, 1]])
    assert "speckle correlation" in failed(verify(other, "out"))


def test_the_wiener_filter_knows_the_speckle():
    scene = seen_through(textured(), 768, y=LOPSIDED)
    image = render(scene)
    noise = image.observed - image.expected
    _, _, of_speckle = covariances(Renderer(resolved(scene)))
    row, col = np.array(of_speckle.shape) // 2
    for lag in (1, 2):
        assert agrees([band.mean() for band in bands(noise[lag:] * noise[:-lag])], of_speckle[row + lag, col])


def test_it_may_be_a_file_and_replaces_a_presets_axis():
    Path("azimuth.csv").write_text("frequency;power\n0;1\n0,25;0,5\n0,3;0\n")
    Path("s.toml").write_text(
        'grid = { width = 9, height = 9 }\nregions.a.mean = 1\n[speckle]\nsensor = "sentinel1-iw-slc"\n'
        'response.y.spectrum = "azimuth.csv"\n'
    )
    response = load_scene("s.toml").speckle.response
    assert response.x.bandwidth == 0.665
    assert response.y == MeasuredAxis(spectrum=[[0, 1], [0.25, 0.5], [0.3, 0]])


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        ({"spectrum": [[0, 1], [240, 1]]}, r"response\.y\.spectrum: frequencies are in cycles a pixel"),
        ({"spectrum": [[0, 0], [0.3, -20]]}, "convert it from dB"),
        ({"spectrum": [[0, 1], [0.01, 0]]}, "narrower than 0.05"),
        ({"spectrum": [[0.1, 1], [0.10001, 1]]}, "narrower than 0.05"),
        ({"spectrum": [1, 0.5, 0]}, "pairs of frequency and power"),
        ({"spectrum": LOPSIDED, "bandwidth": 0.5}, "a spectrum takes its place"),
        ({"spectra": LOPSIDED}, 'did you mean "spectrum"'),
    ],
)
def test_bad_spectra(axis, words):
    with pytest.raises(InputError, match=words) as raised:
        plain_scene(speckle={"response": {"y": axis}})
    assert "AxisResponse" not in str(raised.value)


def test_a_files_columns_go_by_their_headings_and_no_row_passes_for_one():
    Path("swapped.csv").write_text("power,frequency\n1,0\n1,0.25\n0,0.3\n")
    assert MeasuredAxis(spectrum="swapped.csv") == MeasuredAxis(spectrum=[[0, 1], [0.25, 1], [0.3, 0]])
    Path("brackets.csv").write_text("frequency,power\n(0.33),0\n(0.3),1\n0.2,1\n0.3,0\n")
    with pytest.raises(InputError, match="is not a row of numbers"):
        seen_through(y="brackets.csv")
