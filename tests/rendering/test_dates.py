"""Coherence, seasons, motion, atmosphere and change."""

import tracemalloc
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import specklesim
from specklesim.speckle.decorrelation import Decay, advance, steps
from tests.support import (
    DUAL,
    FADING,
    SEA,
    SENTINEL1,
    agrees,
    bands,
    fading_matrix,
    lag_correlation,
    placed,
    plain_scene,
    same,
    save,
    textured,
)

DAYS = [0, 6, 12, 48, 49, 200]
UNEVEN = [date(2024, 1, 1) + timedelta(day) for day in DAYS]
SLC = {"sensor": "sentinel1-iw3-slc"}
COMPLEX = {"quantity": "complex"}
RIGHT_HALF = {"type": "rectangle", "label": 1, "corner": [128, 0], "size": [128, 256]}


def products(stack):
    """From each band of rows: the mean of each date times each one's conjugate."""
    rows = [band.reshape(len(stack), -1).astype(complex) for band in np.array_split(stack, 32, axis=1)]
    return np.array([band @ band.conj().T / band.shape[1] for band in rows])


def has_coherence(stack, matrix):
    return agrees(products(stack).view(float), np.asarray(matrix, complex).view(float), 1e-6)


@given(
    st.floats(0, 1),
    st.floats(0, 1),
    st.floats(0.1, 1000),
    st.lists(st.integers(1, 300), min_size=1, max_size=12),
)
def test_the_recursion_gives_the_model_for_any_dates(initial, share, tau, gaps):
    """Fed one unit draw at a time, it shows the weight of each draw in each date."""
    days = tuple(np.cumsum([0, *gaps]).tolist())
    weights = np.eye(len(days), dtype=np.float32)
    memory = np.zeros((2, len(days)), np.float32)
    for draws, factors in zip(weights, steps(Decay(initial, initial * share, tau), days), strict=True):
        advance(draws, memory, np.array([0, len(days)]), np.array([0]), factors[None])
    np.testing.assert_allclose(
        weights @ weights.T, fading_matrix(days, initial, initial * share, tau), atol=1e-5
    )


@pytest.mark.parametrize("speckle", [{}, SLC])
def test_every_pair_has_the_models_coherence(speckle):
    scene = plain_scene(
        {"mean": 1, "coherence": FADING}, 640, 1, {**speckle, "dates": UNEVEN}, output=COMPLEX
    )
    stack = specklesim.render(scene).observed
    assert abs(products(stack).mean(axis=0) - fading_matrix(DAYS)).max() < 0.01
    assert has_coherence(stack, fading_matrix(DAYS))
    assert not has_coherence(stack, fading_matrix(DAYS, tau=46))
    assert not has_coherence(stack, fading_matrix(12 * np.arange(6)))


@pytest.mark.parametrize(
    ("looks", "speckle"), [(1, {}), (3, {}), (4.4, {}), (1.5, {}), (4.4, {"sensor": "sentinel1-iw-grdh"})]
)
def test_detected_dates_correlate_as_its_square(looks, speckle):
    scene = plain_scene({"mean": 1, "coherence": FADING}, 384, looks, {**speckle, **DUAL, "dates": UNEVEN})
    stack = specklesim.render(scene).observed[:, 1]
    estimates = looks * products(stack - 1).real
    assert agrees(estimates, fading_matrix(DAYS) ** 2, 0.004)
    assert not agrees(estimates, fading_matrix(DAYS), 0.004)
    if not speckle:
        assert stats.kstest(stack[-1].ravel(), stats.gamma(looks, scale=1 / looks).cdf).pvalue > 1e-3


def two_regions(left, right, speckle, **keys):
    regions = {"left": {"label": 0, **left}, "right": {"label": 1, **right}}
    return specklesim.Scene(
        grid={"width": 256, "height": 256}, speckle=speckle, regions=regions, **{"output": COMPLEX} | keys
    )


def test_coherence_goes_by_region_and_leaves_other_pixels_as_they_were():
    tied = specklesim.render(
        two_regions({"mean": 1}, {"mean": 1, "coherence": 0.6}, {"dates": 3}, shapes=[RIGHT_HALF])
    ).observed
    free = specklesim.render(
        two_regions({"mean": 1}, {"mean": 1}, {"dates": 3}, shapes=[RIGHT_HALF])
    ).observed
    assert same(tied[..., :128], free[..., :128])
    assert same(tied[0], free[0])
    assert has_coherence(tied[..., :128], np.eye(3))
    assert has_coherence(tied[..., 128:], fading_matrix([0, 1, 2], 0.6, 0.6))


def test_thermal_noise_has_no_coherence():
    scene = plain_scene(
        {"mean": 1, "coherence": 1}, 256, 1, {"dates": 2, "noise_floor_db": 0}, output=COMPLEX
    )
    assert has_coherence(specklesim.render(scene).observed, [[2, 1], [1, 2]])


def test_a_season_scales_sigma_and_the_same_speckle():
    def image(**keys):
        return specklesim.render(plain_scene({**textured(), **keys}, 32, 2, {**DUAL, **SLC, "dates": 3}))

    steady = image()
    assert steady.sigma.shape == (2, 32, 32)
    assert not steady.change.any()
    assert not steady.phase.any()
    for offsets, gains in (
        ([0, 10, -10], [[1], [10], [0.1]]),
        ({"VH": [10, 0, 0], "VV": [0, 0, 20]}, [[1, 10], [1, 1], [100, 1]]),
    ):
        seasonal = image(offsets_db=offsets)
        for name in ("sigma", "expected", "observed"):
            np.testing.assert_allclose(
                getattr(seasonal, name), getattr(steady, name) * np.array(gains)[..., None, None], rtol=1e-4
            )


@pytest.mark.parametrize("speckle", [{"wavelength": "5.546576 cm"}, SLC])
def test_a_move_towards_the_radar_advances_the_phase_of_ground_and_targets(speckle):
    region = {"mean": 1, "coherence": 1, "velocity": 0.02}
    point = [{"position": [5.5, 9.5], "power_db": 30}]
    image = specklesim.render(
        plain_scene(region, 24, 1, {**speckle, "dates": UNEVEN}, output=COMPLEX, targets=point)
    )
    phase = 4 * np.pi * 0.02 * np.array(DAYS) / 365.25 / SENTINEL1
    np.testing.assert_allclose(image.phase[:, 3, 4], phase, rtol=1e-5)
    np.testing.assert_allclose(
        image.observed, image.observed[0] * np.exp(1j * phase)[:, None, None], atol=1e-4
    )


def test_a_target_stays_coherent_on_ground_that_does_not():
    scene = plain_scene(
        {"mean": 1e-4, "velocity": -0.1},
        9,
        1,
        {**SLC, "dates": 9},
        output=COMPLEX,
        targets=[{"position": [4.5, 4.5], "power_db": 20, "phase": 90}],
    )
    image = specklesim.render(scene)
    np.testing.assert_allclose(image.observed[:, 4, 4], 10j * np.exp(1j * image.phase[:, 4, 4]), atol=0.05)


def test_a_target_moves_with_its_ground_so_their_intensity_does_not_change():
    region = {"mean": 1, "coherence": 1, "velocity": 0.3, "targets": {"density": 0.1, "power_db": 0}}
    first, second = specklesim.render(plain_scene(region, 16, 2, {"dates": 2, "wavelength": 0.055})).observed
    np.testing.assert_allclose(second, first, rtol=1e-4)


def test_a_velocity_image_is_aligned_and_its_gaps_stand_still():
    save("v.tif", np.array([[0.1, np.nan], [-0.2, 0.3]], np.float32), **placed(size=20))
    grid = {"crs": "EPSG:32633", "origin": [500_000, 4_000_000], "pixel_size": 10}
    scene = plain_scene({"mean": 1, "velocity": "v.tif"}, 6, 1, {**SLC, "dates": 2}, grid)
    with pytest.warns(specklesim.SpecklesimWarning, match="the rest does not move"):
        phase = specklesim.render(scene).phase[1]
    wanted = np.kron([[0.1, 0, 0], [-0.2, 0.3, 0], [0, 0, 0]], np.ones((2, 2)))
    np.testing.assert_allclose(phase * SENTINEL1 / (4 * np.pi) * 365.25 / 12, wanted, atol=1e-6)
    save("v.tif", np.array([[0.1, -9999e3]], np.float32))
    with pytest.raises(specklesim.InputError, match="declare it as nodata"):
        specklesim.render(scene)


def test_the_atmosphere_is_new_on_each_date_and_is_in_the_image():
    air = {"rms": "4 mm", "correlation": {"model": "gaussian", "length": "40 m"}}
    keys = {"output": COMPLEX, "atmosphere": air}
    scene = plain_scene(
        {"mean": 1, "coherence": 1}, 512, 1, {"dates": 3, "wavelength": 0.2}, {"pixel_size": 10}, **keys
    )
    image = specklesim.render(scene)
    delays = image.phase * 0.2 / (4 * np.pi * 0.004)
    assert agrees(products(delays).real, [[0, 0, 0], [0, 2, 1], [0, 1, 2]], 1e-9)
    assert agrees(lag_correlation(delays[2], 4, 0), np.exp(-1), 0.01)
    np.testing.assert_allclose(image.observed, image.observed[0] * np.exp(1j * image.phase), atol=1e-4)
    assert same(specklesim.render(scene, speckle_seed=5).phase, image.phase)
    assert not same(specklesim.render(scene, seed=5).phase, image.phase)


@pytest.mark.parametrize(
    ("since", "until"), [(3, 4), ("2024-01-20", date(2024, 2, 6)), (20240125, "2024-02-17")]
)
def test_changed_ground_loses_its_coherence_and_keeps_its_texture(since, until):
    land = {**textured(length=1), "coherence": 0.8}
    flood = [{"since": since, "until": until, **RIGHT_HALF}]
    image = specklesim.render(two_regions(land, {"mean": 0.1, "coherence": 0.5}, {"dates": 6}, changes=flood))
    assert image.labels[:, 9, 200].tolist() == [0, 0, 1, 1, 0, 0]
    assert image.change.dtype == bool
    assert image.change[:, 9, 200].tolist() == [0, 0, 1, 0, 1, 0]
    assert not image.change[..., :128].any()
    assert not image.labels[..., :128].any()
    assert (image.sigma[..., :128] == image.sigma[0, :, :128]).all()
    assert same(image.sigma[5], image.sigma[0])
    unit = image.observed / np.sqrt(image.sigma)
    assert has_coherence(unit[..., :128], fading_matrix(range(6), 0.8, 0.8))
    epochs = np.kron(np.diag([0.8, 0.5, 0.8]), [[0, 1], [1, 0]]) + np.eye(6)
    assert has_coherence(unit[..., 128:], epochs)


def test_another_label_of_the_same_region_is_no_change():
    scene = plain_scene(
        {"mean": 1, "coherence": 1}, 256, 1, {"dates": 2}, changes=[{"since": 2, **RIGHT_HALF}]
    )
    image = specklesim.render(scene)
    assert image.labels[1].any()
    assert not image.change.any()
    assert same(image.observed[0], image.observed[1])


def test_a_regions_targets_come_and_go_with_it():
    town = {"mean": 1e-3, "targets": {"density": 0.01, "power_db": 20}}
    image = specklesim.render(
        two_regions(town, town, {"dates": 3}, changes=[{"since": 2, "until": 2, **RIGHT_HALF}])
    )
    x, y, region = (image.targets[key].astype(int) for key in ("x", "y", "region"))
    assert len(np.unique(image.targets)) == len(x)
    assert 200 < region.sum() < len(x) / 2
    for on, labels in zip(image.expected, image.labels, strict=True):
        there = labels[y, x] == region
        assert (on > 1).sum() == there.sum()
        assert (on[y, x][there] > 1).all()


def test_a_raster_paints_where_it_has_data():
    painted = np.array([[255, 1], [1, 255]], np.uint8)
    save("declared.tif", painted, nodata=255)
    save("mask.png", (painted == 1).astype(np.uint8))
    save("palette.png", (painted == 1).astype(np.uint8) * 7, colormap={0: (0, 0, 0, 0), 7: (0, 0, 255, 255)})
    for change, label in (
        ({"labels": "declared.tif"}, 1),
        ({"labels": "mask.png", "nodata": 0}, 1),
        ({"labels": "palette.png"}, "#0000ff"),
    ):
        regions = {"land": {"label": 0, "mean": 1}, "water": {"label": label, "mean": 0.5}}
        scene = specklesim.Scene(
            grid={"width": 4, "height": 4},
            speckle={"dates": 2},
            regions=regions,
            changes=[{"since": 2, **change}],
        )
        image = specklesim.render(scene)
        assert same(image.change[1], np.kron(painted == 1, np.ones((2, 2), bool)))
        assert same(image.sigma[1] == 0.5, image.change[1])
    save("stray.tif", np.array([[255, 9]], np.uint8), nodata=255)
    with pytest.raises(specklesim.InputError, match=r"changes\[1\]: it paints labels that have no region: 9"):
        specklesim.render(
            two_regions({"mean": 1}, {"mean": 1}, {"dates": 2}, changes=[{"since": 2, "labels": "stray.tif"}])
        )


def crowded(looks, speckle, quantity):
    """Everything at once, with nodata that comes and goes."""
    town = {
        "mean_db": -5,
        "scattering": {"entropy": 0.5, "alpha": 60},
        "targets": {"density": 0.01, "power_db": 9},
    }
    return specklesim.Scene(
        grid={"width": 600, "height": 70, "nodata": 7},
        speckle={
            "looks": looks,
            "polarizations": "quad",
            "dates": UNEVEN[:4],
            "wavelength": 0.2,
            "noise_floor_db": -22,
            **speckle,
        },
        output={"quantity": quantity},
        atmosphere={"rms": 0.01, "correlation": {"model": "gaussian", "length": 30}},
        regions={
            "sea": {
                **textured(),
                **SEA,
                "mean": None,
                "label": 0,
                "offsets_db": [0, 1, 2, 3],
                "coherence": 0.3,
            },
            "town": {**town, "label": 1, "coherence": FADING, "velocity": 0.1},
        },
        shapes=[{"type": "ellipse", "label": 1, "center": [400, 30], "size": [350, 50]}],
        changes=[
            {"since": 2, "type": "ellipse", "label": 1, "center": [120, 40], "size": [90, 40]},
            {"since": 3, "until": 3, "type": "line", "label": 7, "points": [[100, 0], [560, 70]], "width": 4},
        ],
    )


@pytest.mark.parametrize(
    ("looks", "speckle", "quantity"),
    [
        (1, SLC, "complex"),
        (2.5, SLC, "covariance"),
        (3.5, {}, "covariance"),
        (3, {}, "db"),
        (3.5, {"dates": 4}, "amplitude"),
    ],
)
def test_any_window_has_the_same_bits_and_verifies(looks, speckle, quantity):
    scene = crowded(looks, speckle, quantity)
    whole = specklesim.render(scene)
    for col, row, width, height in ((93, 11, 37, 41), (501, 33, 99, 37), (300, 30, 1, 1)):
        part = specklesim.render(scene, (col, row, width, height), threads=1)
        for name in ("observed", "sigma", "expected", "labels", "covariance", "phase", "change"):
            assert same(
                getattr(part, name), getattr(whole, name)[..., row : row + height, col : col + width]
            ), name
    gaps = np.isnan(whole.observed).reshape(4, -1, 70, 600)
    assert (gaps == (whole.labels == 7)[:, None]).all()
    assert specklesim.verify(scene, whole).passed


def test_a_thousand_dates_keep_their_law():
    scene = plain_scene({"mean": 1, "coherence": FADING}, 48, 1, {"dates": 1000}, output=COMPLEX)
    stack = specklesim.render(scene).observed
    assert has_coherence(stack[[0, 500, 998, 999], :32], fading_matrix([0, 6000, 11976, 11988]))


def test_patches_carry_the_axes():
    regions = {
        "a": {
            "mean_db": {"VV": {"uniform": [-12, -8]}, "VH": -18},
            "coherence": {"days": {"uniform": [10, 90]}},
        }
    }
    scene = specklesim.Scene(mosaic={}, speckle={**DUAL, "dates": 3}, regions=regions)
    sample = specklesim.Patches(scene, 16, second_draw=True)[4]
    assert sample["observed2"].shape == (3, 2, 16, 16)
    assert 10 * np.log10(sample["sigma"][0, 0, 0]) == pytest.approx(
        sample["params"]["regions.a.mean_db.vv"], abs=1e-4
    )


def test_the_omnibus_test_raises_one_false_alarm_in_a_hundred_at_fractional_looks():
    """Conradsen, Nielsen and Skriver's formulas, on textured ground."""
    k, p, looks = 10, 2, 4.4
    region = {**textured(), "mean": {"VV": 0.1, "VH": 0.02}}
    z = specklesim.render(
        plain_scene(region, 256, looks, {**DUAL, "dates": k}, output={"quantity": "covariance"})
    ).observed
    z = np.moveaxis(z, (1, 2), (3, 4)).astype(complex)
    log_q = looks * (
        p * k * np.log(k) + np.linalg.slogdet(z)[1].sum(axis=0) - k * np.linalg.slogdet(z.sum(axis=0))[1]
    )
    f = (k - 1) * p**2
    rho = 1 - (2 * p**2 - 1) * (k / looks - 1 / (looks * k)) / (6 * (k - 1) * p)
    omega = (
        p**2 * (p**2 - 1) * (k / looks**2 - 1 / (looks * k) ** 2) / (24 * rho**2) - f * (1 - 1 / rho) ** 2 / 4
    )
    chance = (1 - omega) * stats.chi2.sf(-2 * rho * log_q, f) + omega * stats.chi2.sf(-2 * rho * log_q, f + 4)
    alarms = [band.mean() for band in bands(chance < 0.01)]
    assert agrees(alarms, 0.01)
    assert not agrees(alarms, 0.014)


@pytest.mark.parametrize("quantity", ["intensity", "covariance"])
def test_looks_that_go_through_the_dates_in_groups_give_the_same_bits(quantity, monkeypatch):
    response = {"x": {"bandwidth": 0.3}, "y": {"bandwidth": 0.3}}
    speckle = {**DUAL, "dates": 3, "response": response, "noise_floor_db": -10}
    scene = plain_scene({"mean": 1, "coherence": 0.5}, 24, 4.4, speckle, output={"quantity": quantity})
    together = specklesim.render(scene).observed
    monkeypatch.setattr("specklesim.rendering.acquisition._MEMORY_BYTES", 1)
    assert same(specklesim.render(scene).observed, together)


def test_phases_that_are_too_large_to_keep_give_the_same_bits(monkeypatch):
    atmosphere = {"rms": 0.01, "correlation": {"model": "gaussian", "length": 5}}
    region = {"mean": 1, "coherence": 0.9, "velocity": 0.1}
    speckle = {"dates": 3, "sensor": "sentinel1-iw-slc"}
    targets = [{"position": [9.5, 9.5], "power_db": 20}]
    keys = {"atmosphere": atmosphere, "targets": targets, "output": {"quantity": "complex"}}
    scene = plain_scene(region, 24, 1, speckle, **keys)
    kept = specklesim.render(scene)
    monkeypatch.setattr("specklesim.ground.scene_ground._MOST_PHASE_BYTES", 0)
    image = specklesim.render(scene)
    assert kept.phase[2].all()
    assert same(image.phase, kept.phase)
    assert same(image.observed, kept.observed)


@pytest.mark.slow
def test_the_halo_of_a_narrow_band_is_not_kept_for_every_look():
    response = {"x": {"bandwidth": 0.05}, "y": {"bandwidth": 0.05}}
    speckle = {"polarizations": "quad", "dates": 2, "response": response}
    scene = plain_scene({"mean": 1, "coherence": 0.5}, 64, 20, speckle)
    tracemalloc.start()
    specklesim.render(scene)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6  # all twenty would take 1 GB
