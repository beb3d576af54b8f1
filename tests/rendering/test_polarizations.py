"""Several channels: their mean matrix, their joint law, and one texture over all."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import specklesim
from specklesim.stats.polarimetry import compose, decompose
from tests.support import (
    DUAL,
    SEA,
    agrees,
    bands,
    last_two,
    plain_scene,
    quad_scene,
    same,
    sea_matrix,
    textured,
)

GRD = {"sensor": "sentinel1-iw-grdh"}
#: It has every kind of entry, and is written in each way that a scene can.
FULL = [[0.25, [0.06, 0.05], "-0.05+0.02j"], [[0.06, -0.05], 0.06, 0.01j], ["-0.05-0.02i", -0.01j, 0.2]]
FULL_MATRIX = np.array(
    [[0.25, 0.06 + 0.05j, -0.05 + 0.02j], [0.06 - 0.05j, 0.06, 0.01j], [-0.05 - 0.02j, -0.01j, 0.2]]
)


def band_means(planes):
    """An estimate of the mean matrix from each band of rows, as real numbers."""
    means = np.array([band.mean(axis=(0, 1)) for band in np.array_split(last_two(planes), 32)])
    return means.view(float)


def matrices_of(image):
    if image.observed.ndim == 4:
        return image.observed
    k = image.observed * np.array([1, np.sqrt(2), 1])[:, None, None]
    return k[:, None] * k.conj()


def log_determinants(image):
    return np.linalg.slogdet(last_two(image))[1]


@pytest.mark.parametrize(
    ("looks", "speckle", "quantity"),
    [
        (4, {}, "covariance"),
        (2.3, {}, "covariance"),
        (1, {}, "covariance"),
        (4.4, GRD, "covariance"),
        (1, {}, "complex"),
        (1, GRD, "complex"),
    ],
)
@pytest.mark.parametrize(("region", "matrix"), [(SEA, sea_matrix()), ({"covariance": FULL}, FULL_MATRIX)])
def test_the_mean_matrix_is_the_scenes(region, matrix, looks, speckle, quantity):
    image = specklesim.render(quad_scene(region, 384, looks, speckle, quantity))
    np.testing.assert_allclose(image.covariance[..., 7, 9], matrix, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(image.sigma[:, 7, 9] * [1, 2, 1], matrix.diagonal().real, rtol=1e-5)
    means = band_means(matrices_of(image))
    assert agrees(means, matrix.view(float), 1e-9)
    assert not agrees(means, matrix.conj().view(float))
    assert not agrees(means, 1.05 * matrix.view(float))


@pytest.mark.slow
@pytest.mark.parametrize(("looks", "speckle"), [(4, {}), (4.4, {}), (4.4, GRD)])
def test_the_mean_matrix_is_right_to_half_a_percent(looks, speckle):
    image = specklesim.render(quad_scene({"covariance": FULL}, 1536, looks, speckle))
    scale = np.sqrt(np.outer(FULL_MATRIX.diagonal(), FULL_MATRIX.diagonal())).real
    assert (abs(image.observed.mean(axis=(2, 3), dtype=complex) - FULL_MATRIX) / scale).max() < 0.005


@pytest.mark.parametrize(
    ("looks", "dates"), [(3, 1), (4.4, 1), (2.7, 1), (60.5, 1), (4, 2), (4.4, 2), (3.2, 2)]
)
def test_the_log_determinant_is_wisharts(looks, dates):
    """With two dates they are coherent, which is drawn in another way."""
    image = specklesim.render(quad_scene({**SEA, "coherence": 0.8}, 320, looks, {"dates": dates}))
    logs = (
        log_determinants(image.observed.reshape(-1, 3, 3, 320, 320)[-1]) - np.linalg.slogdet(sea_matrix())[1]
    )

    def fits(looks):
        mean = special.digamma(looks - np.arange(3)).sum() - 3 * np.log(looks)
        variance = special.polygamma(1, looks - np.arange(3)).sum()
        return agrees([(band.mean(), band.var()) for band in bands(logs)], (mean, variance))

    assert fits(looks)
    assert not fits(1.027 * looks)  # what a weighted sum of whole looks would give


@pytest.mark.parametrize("law", ["gamma", "inverse-gamma"])
def test_one_texture_multiplies_all_channels(law):
    image = specklesim.render(quad_scene({**SEA, "texture": {"law": law, "shape": 5}}, 320, 4.4))
    np.testing.assert_allclose(image.sigma[2] / image.sigma[0], 10**0.5, rtol=1e-5)
    variances = [band.var() for band in bands(log_determinants(image.observed))]
    of_speckle = special.polygamma(1, 4.4 - np.arange(3)).sum()
    assert agrees(variances, of_speckle + 9 * special.polygamma(1, 5))
    assert not agrees(variances, of_speckle + 3 * special.polygamma(1, 5))  # a texture for each channel


def test_sample_coherence_has_its_law():
    z = specklesim.render(quad_scene(side=200, looks=5)).observed
    found = (abs(z[0, 2]) / np.sqrt(z[0, 0].real * z[2, 2].real)).ravel()
    d = np.linspace(0, 1, 20001)

    def chance(gamma):
        density = 8 * (1 - gamma**2) ** 5 * d * (1 - d**2) ** 3 * special.hyp2f1(5, 5, 1, gamma**2 * d**2)
        return stats.kstest(found, lambda x: np.interp(x, d, np.cumsum(density) / density.sum())).pvalue

    assert chance(0.94) > 1e-3 > chance(0.935)


@pytest.mark.parametrize("looks", [1, 2])
def test_fewer_looks_than_channels_give_that_rank(looks):
    values = np.linalg.eigvalsh(
        last_two(specklesim.render(quad_scene({"covariance": FULL}, 32, looks)).observed)
    )
    assert (abs(values[..., : 3 - looks]) < 1e-5 * values[..., 2:]).all()
    assert np.median(values[..., 3 - looks] / values[..., 2]) > 0.01


@pytest.mark.parametrize(("looks", "speckle"), [(3.5, {}), (3.5, GRD)])
def test_intensities_are_the_diagonal_and_the_first_is_that_of_one_channel(looks, speckle):
    region = {**textured(), **SEA, "mean": None, "targets": {"density": 0.01, "power_db": 0}}
    matrices = specklesim.render(quad_scene(region, 48, looks, speckle)).observed
    powers = specklesim.render(quad_scene(region, 48, looks, speckle, "intensity")).observed
    np.testing.assert_allclose(
        np.einsum("iirc->irc", matrices).real / np.array([1, 2, 1])[:, None, None], powers, rtol=1e-4
    )
    assert same(matrices, matrices.swapaxes(0, 1).conj())
    assert (np.linalg.eigvalsh(last_two(matrices))[..., 0] > -1e-6 * powers.sum(axis=0)).all()
    del region["targets"]
    first = specklesim.render(quad_scene(region, 48, looks, speckle, "intensity")).observed[0]
    alone = specklesim.render(plain_scene(textured(mean=10**-2.1), 48, looks, speckle)).observed
    np.testing.assert_allclose(first, alone, rtol=1e-5)


def test_vv_and_vh_have_independent_speckle_and_no_root_of_two():
    image = specklesim.render(
        plain_scene({"mean": {"vv": 1, "VH": 0.25}}, 256, 1, {"polarisations": "VV, VH"})
    )
    assert image.polarizations == ("VV", "VH")
    assert same(
        pickle.loads(pickle.dumps(image)).covariance[..., 0, 0], np.diag([1, 0.25]).astype(np.complex64)
    )
    vv, vh = image.observed
    assert agrees([band.mean() for band in bands(vv * vh)], 0.25)


@pytest.mark.parametrize(
    ("looks", "speckle"), [(4.4, {}), (4.4, GRD), (4.4, {"dates": 2}), (3, {"dates": 2})]
)
def test_thermal_noise_is_each_channels_own(looks, speckle):
    scene = quad_scene({**SEA, "coherence": 1}, 256, looks, {**speckle, "noise_floor_db": -20})
    observed = specklesim.render(scene).observed.reshape(-1, 3, 3, 256, 256)[-1]
    assert agrees(band_means(observed), (sea_matrix() + np.diag([0.01, 0.02, 0.01])).view(float), 1e-9)


@pytest.mark.parametrize(("looks", "speckle"), [(4.4, {}), (2, {}), (3, {"dates": 2})])
def test_targets_scatter_as_their_ground_and_fluctuate_as_rice_says(looks, speckle):
    region = {**SEA, "coherence": 0.5, "targets": {"density": 0.1, "power_db": -10}}
    image = specklesim.render(quad_scene(region, 256, looks, speckle))
    at = image.observed.reshape(-1, 3, 3, 256, 256)[0][
        ..., image.targets["y"].astype(int), image.targets["x"].astype(int)
    ]
    k = np.sqrt(0.1 * np.array([10**-0.5, 2 * 10**-1.8, 1])) * np.exp(1j * np.radians([-8, 0, 0]))
    assert agrees(band_means(at[..., None]), (sea_matrix() + np.outer(k, k.conj())).view(float), 1e-9)
    for channel in range(3):
        clutter = sea_matrix()[channel, channel].real
        law = stats.ncx2(2 * looks, 2 * looks * abs(k[channel]) ** 2 / clutter, scale=clutter / (2 * looks))
        assert stats.kstest(at[channel, channel].real, law.cdf).pvalue > 1e-4


def test_a_singular_matrix_gives_equal_channels():
    region = {"mean": 1, "copolar": {"correlation": 1, "phase": 180}}
    hh, _, vv = specklesim.render(quad_scene(region, 16, 1, quantity="complex")).observed
    np.testing.assert_allclose(hh, -vv, atol=1e-5)
    pure = {"mean": 1, "scattering": {"entropy": 0, "alpha": 45}, "coherence": 0.7}
    assert np.isfinite(specklesim.render(quad_scene(pure, 64, 2.5, {"dates": 2})).observed).all()


@given(st.floats(0.05, 0.6), st.floats(0, 0.95), st.floats(0.01, 0.99))
def test_entropy_anisotropy_and_alpha_come_back(entropy, anisotropy, share):
    coherency = np.linalg.eigvalsh(compose(entropy, anisotropy, 45))[::-1]
    assert stats.entropy(coherency, base=3) == pytest.approx(entropy)
    alpha = 90 * (1 - coherency[0] + share * (coherency[0] - coherency[1]))
    found = decompose(compose(entropy, max(anisotropy, 1e-3), alpha))
    assert found.entropy == pytest.approx(entropy)
    assert found.alpha == pytest.approx(alpha, abs=0.1)


def test_scattering_shares_the_span():
    scene = quad_scene({"mean_db": -10, "scattering": {"entropy": 0, "alpha": 0}}, 4)
    np.testing.assert_allclose(
        specklesim.render(scene).covariance[..., 0, 0],
        [[0.05, 0, 0.05], [0, 0, 0], [0.05, 0, 0.05]],
        atol=1e-7,
    )


def test_a_sole_polarization_has_no_axis_and_one_mean_serves_all():
    assert specklesim.render(
        plain_scene({"mean_db": {"VH": -20}}, 8, speckle={"polarizations": ["VH"]})
    ).observed.shape == (8, 8)
    assert (specklesim.render(plain_scene({"mean": 2}, 8, speckle=DUAL)).sigma == np.full((2, 8, 8), 2)).all()
    assert specklesim.render(plain_scene(side=8)).covariance is None
