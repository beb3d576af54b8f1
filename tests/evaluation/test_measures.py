import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special
from skimage import metrics

from specklesim import InputError, add_speckle, despeckle, render, score, write_render
from specklesim.evaluation.measures import MEASURES, measure_all, pratt
from specklesim.evaluation.scoring.case import Case
from specklesim.evaluation.simulated.wiener import covariances, wiener_filter
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved
from tests.support import agrees, bands, data_file, plain_scene, run, textured

FLAT = np.full((256, 256), 0.2)
HALVES = np.tile(np.arange(256) >= 128, (256, 1))
STEP = np.where(HALVES, 4.0, 1.0)


def test_a_boxcar_on_flat_ground_has_known_measures():
    values = []
    for seed in range(12):
        image = add_speckle(FLAT, 2, seed)
        values.append(score(ndimage.uniform_filter(image, 5, mode="wrap"), image, FLAT))
    # A pixel over the sum of its window is Beta(2, 48).
    variance = 25**2 * 2 * 48 / (50**2 * 51)
    known = {
        "gain": 10 * np.log10(25),
        "enl": 50,
        "mean": 1,
        "ratio_mean": 1,
        "ratio_variance": variance,
        "ratio_enl": 1 / variance,
    }
    for name, value in known.items():
        assert agrees([each[name] for each in values], value)
        assert not agrees([each[name] for each in values], 1.08 * value)


def test_psnr_and_ssim_are_those_of_amplitude():
    image = add_speckle(STEP, 3)
    values = score(image, image, STEP)
    assert values["psnr"] == pytest.approx(
        metrics.peak_signal_noise_ratio(STEP**0.5, image**0.5, data_range=2)
    )
    assert values["ssim"] == pytest.approx(metrics.structural_similarity(STEP**0.5, image**0.5, data_range=2))
    assert values["gain"] == 0
    assert np.isnan(values["ratio_structure"])


def test_bias_and_edges():
    image = add_speckle(STEP, 1)
    values = score(STEP * np.where(HALVES, 0.9, 1.05), image, STEP, labels=HALVES.astype(int))
    assert (values["bias:0"], values["bias:1"]) == pytest.approx((5, -10))
    assert values["figure_of_merit"] > 0.98
    # Three pixels of smoothing move the two beside the edge by a third of the step: a quarter of the bright side.
    weights = np.exp(-(np.arange(0.5, 8) ** 2) / 8)
    blurred = score(ndimage.uniform_filter(STEP, 3), image, STEP, labels=HALVES)
    assert blurred["edge_smearing"] == pytest.approx(weights[0] / weights.sum() / 16)
    shifted = score(np.where(np.arange(256) >= 131, 4.0, FLAT * 5), image, STEP, labels=HALVES)
    assert 0.5 <= shifted["figure_of_merit"] <= 0.7
    assert pratt(np.array([True, True, False]), 4, np.array([0, 3, 9])) == (1 + 0.5) / 4


def test_structure_in_the_ratio_image():
    stripes = np.tile(np.exp((-1.0) ** np.arange(256)), (256, 1))
    image = add_speckle(stripes, 1)
    assert score(stripes, image)["ratio_structure"] == pytest.approx(1 / 256, rel=0.25)
    assert score(FLAT, image)["ratio_structure"] == pytest.approx(1 / (1 + np.pi**2 / 6), rel=0.03)


def test_texture_kept():
    noise = np.random.default_rng(0).normal(size=(512, 512))
    truth, smoother = (1 + ndimage.gaussian_filter(noise, width, mode="wrap") for width in (2, 3))
    values = score(smoother, add_speckle(truth), truth)
    assert (values["texture_variance:all"], values["texture_length:all"]) == pytest.approx(
        (4 / 9, 1.5), rel=0.04
    )
    assert values["variation"] == pytest.approx(1 / (6 * np.pi**0.5), rel=0.04)


def test_corner_and_building():
    truth, line = FLAT.copy(), np.zeros(FLAT.shape, bool)
    line[50:100, 70] = True
    truth[line], truth[200, 200] = 20, 200
    case = Case(truth, truth, 1, {"ground": ~line, "double-bounce": line}, (), np.array([[200, 200]]))
    filtered = truth.copy()
    filtered[199:202, 199:202], filtered[200, 200], filtered[line] = 2, 20, 2
    values = measure_all(case, filtered)
    names = ("peak_to_neighbours", "peak_to_background", "double_bounce", "profile_error")
    assert [values[name] for name in names] == pytest.approx([10, 20, 10, 10 / 129])


def test_every_measure_says_what_it_means():
    assert all(len(entry.meaning) > 20 for entry in MEASURES.values())


@pytest.mark.parametrize("speckle", [{}, {"sensor": "sentinel1-iw-slc", "noise_floor_db": -3}])
def test_the_wiener_filter_is_the_best_linear_one(speckle):
    scene = resolved(plain_scene(textured(2, length=3), 768, 1, speckle))
    image = render(scene)
    z, x = image.observed.astype(float), image.expected.astype(float)
    error = wiener_filter(Renderer(scene))(z) - x
    # What marks the best linear filter: its error is orthogonal to every observed pixel.
    for lag in ((0, 0), (0, 1), (1, 0), (2, 2), (0, 5)):
        assert agrees([band.mean() for band in bands(error * np.roll(z - z.mean(), lag, (0, 1)))], 0)
    assert not agrees([band.mean() for band in bands((error + 0.02 * (z - x)) * (z - z.mean()))], 0)
    assert all(
        (error**2).mean() < ((despeckle(z, "boxcar", size=size) - x) ** 2).mean() for size in (3, 5, 7)
    )
    assert covariances(Renderer(scene))[0] == pytest.approx(x.mean(), rel=0.02)


@pytest.mark.parametrize(("model", "length"), [("gaussian", 30), ("exponential", 22), ("exponential", 100)])
def test_the_wiener_filter_beats_every_boxcar_where_its_equations_are_all_but_singular(model, length):
    scene = resolved(plain_scene(textured(3, model, length), 192, 10.7, {"sensor": "sentinel1-ew-grdm"}))
    image = render(scene)
    z = image.observed.astype(float)
    boxcars = [despeckle(z, "boxcar", size=size) for size in (3, 5, 7, 11, 15)]
    errors = [((each - image.expected) ** 2).mean() for each in (wiener_filter(Renderer(scene))(z), *boxcars)]
    assert np.argmin(errors) == 0


def test_score_files_in_any_quantity():
    write_render(plain_scene(textured(), output={"quantity": "db"}), "r")
    run("despeckle", "r/observed.tif", "f.tif", "--filter", "kuan")
    values = json.loads(
        run("score", "f.tif", "--observed", "r/observed.tif", "--truth", "r/sigma.tif", "--json").stdout
    )
    image = render(plain_scene(textured()))
    assert values == pytest.approx(
        score(despeckle(image.observed, "kuan", 3), image.observed, image.sigma, 3), rel=1e-3
    )
    with pytest.raises(InputError, match="has the shape"):
        score(np.ones((4, 4)), "r/observed.tif")


def test_score_on_real_data():
    run("despeckle", source := data_file("s1_iw_slc_vv.tif"), "f.tif", "--filter", "boxcar")
    text = run("score", "f.tif", "--observed", source).stdout
    assert "ratio_structure" in text
    assert "nearer 1" in text
    assert "gain" not in text
    before = float(re.search(r"an ENL of ([\d.]+)\.$", text)[1])
    assert 0.85 < before < 1.1
    assert 10 < float(re.search(r"^enl +([\d.]+)", text, re.MULTILINE)[1]) < 20


def test_the_peak_of_psnr_is_the_truths_99th_percentile():
    amplitude = np.linspace(0, 100, 101 * 101).reshape(101, 101) + 1e-3
    values = score((amplitude + 0.99) ** 2, add_speckle(amplitude**2), amplitude**2)
    assert values["psnr"] == pytest.approx(40, abs=1e-3)


@pytest.mark.parametrize("looks", [0.5, 4])
def test_on_white_texture_the_wiener_filter_is_a_known_blend(looks):
    scene = resolved(plain_scene({"mean": 2, "texture": {"law": "gamma", "shape": 3}}, 64, looks))
    image = render(scene).observed.astype(float)
    weight = 1 / (1 + (3 + 1) / looks)
    np.testing.assert_allclose(wiener_filter(Renderer(scene))(image), 2 + weight * (image - 2), rtol=2e-3)


def test_the_divergence_of_a_boxcar_and_the_bias_of_speckle_are_known():
    values = []
    for seed in range(12):
        image = add_speckle(FLAT, 2, seed)
        smooth = score(ndimage.uniform_filter(image, 3, mode="wrap"), image, FLAT)
        values.append((smooth["divergence"], score(image, image, FLAT)["bias_db"]))
    # The mean of nine pixels is Gamma of shape 18.
    known = np.array(
        [1 / 17 + special.digamma(18) - np.log(18), (np.log(2) - special.digamma(2)) * 10 / np.log(10)]
    )
    assert agrees(values, known)
    assert not any(agrees(each, 1.05 * one) for each, one in zip(np.transpose(values), known, strict=True))


@given(st.floats(1e-9, 1e9), st.floats(0.1, 10))
def test_divergence_is_of_the_ratio_alone(scale, factor):
    truth = scale * STEP[:16, 120:136]
    assert score(factor * truth, truth, truth)["divergence"] == pytest.approx(
        1 / factor + np.log(factor) - 1, abs=1e-9
    )


def test_each_zone_sees_only_its_own_ground_and_black_counts_for_nothing():
    truth = STEP.copy()
    truth[:9, :9] = 0
    case = Case(truth, truth, 1, {"flat": ~HALVES, "rough": HALVES}, ("rough",), np.array([[99, 50]]))
    zones = {
        "flat": np.s_[200:, :125],
        "edges": np.s_[:, 125:131],
        "texture": np.s_[:, 131:],
        "points": np.s_[96:103, 47:54],
    }
    for zone, place in zones.items():
        filtered = STEP.copy()
        filtered[place] /= np.e
        values = measure_all(case, filtered)
        assert [each for each in zones if values[f"divergence_{each}"] > 0] == [zone]
        assert zone == "flat" or values[f"divergence_{zone}"] == pytest.approx(np.e - 2)
    assert measure_all(case, STEP * np.where(HALVES, 2, 0.5))["bias_db"] == pytest.approx(3.0103)


@pytest.mark.parametrize("speckle", [{}, {"sensor": "sentinel1-iw-slc"}])
@pytest.mark.parametrize("looks", [1, 4.4])
def test_the_enl_of_flat_areas_that_it_finds_itself(looks, speckle):
    flat = render(plain_scene(None, 384, looks, speckle)).observed
    image = flat * render(plain_scene(textured(1.5, length=5), 384)).sigma
    image[:, :150] = 0.1 * flat[:, :150]
    image[::50, 20] = 100
    values = score(despeckle(image, "boxcar", size=3), image)
    smooth = despeckle(flat, "boxcar", size=3)
    # The median of some 40 squares, each good to 10%.
    assert values["observed_enl"] == pytest.approx(looks, rel=0.08)
    assert values["enl"] == pytest.approx(smooth.mean() ** 2 / smooth.var(), rel=0.08)


def test_no_enl_where_nothing_is_flat():
    image = add_speckle(np.tile(np.exp(np.arange(128) / 4 % 6), (128, 1)), 4)
    assert "enl" not in score(image, image)
