"""Twins of pairs and of stacks."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import specklesim
from specklesim.fitting.stacks import log_correlation
from specklesim.stats.cumulants import inverse_trigamma
from tests.support import DUAL, SEA, data_file, quad_scene, read, run, save, sea_matrix, speckle


def ratio_looks(first, second):
    return inverse_trigamma(np.log(first / second).var() / 2)


def test_the_correlation_of_logs_is_the_dilogarithm_at_one_look():
    coherence = np.array([0.3, 0.7, 0.95])
    np.testing.assert_allclose(
        log_correlation(coherence, 1), special.spence(1 - coherence**2) / (np.pi**2 / 6), atol=1e-6
    )
    assert log_correlation(1, 4.4) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("long_term", "keep_structure", "looks"), [(0, False, None), (0.5, False, 5), (0, True, None)]
)
def test_a_stack_gives_back_its_means_seasons_looks_and_coherence(long_term, keep_structure, looks):
    fading = {"initial": 0.9, "long_term": long_term, "days": 30}
    season = {"VV": [-1, 0, 1, 2, 0, 0, 0, 0], "VH": [0, 0, 0, 0, 0, 3, 0, 0]}
    scene = specklesim.Scene(
        grid={"width": 256, "height": 192},
        speckle={**DUAL, "looks": 5, "dates": {"start": "2023-03-05", "count": 8}},
        output={"quantity": "db", "split": keep_structure},
        regions={
            "land": {"label": 0, "mean_db": {"VV": -8, "VH": -14}, "offsets_db": season, "coherence": fading},
            "sea": {"label": 1, "mean_db": {"VV": -20, "VH": -30}},
        },
        shapes=[{"type": "rectangle", "label": 1, "corner": [0, 0], "size": [256, 80]}],
    )
    specklesim.write_render(scene, "real")
    twin = specklesim.fit("real", "twin.toml", "real/labels.tif", looks=looks, keep_structure=keep_structure)
    assert (twin.speckle.dates, twin.speckle.polarizations) == (scene.speckle.dates, ("VV", "VH"))
    assert twin.speckle.looks == pytest.approx(5, rel=0.06)
    ours, theirs = (specklesim.render(each).sigma for each in (twin, scene))
    for rows in (np.s_[:70], np.s_[90:]):
        np.testing.assert_allclose(
            ours[:, :, rows].mean(axis=(2, 3)), theirs[:, :, rows].mean(axis=(2, 3)), rtol=0.03
        )
    assert twin.regions["class_1"].coherence is None
    found, wanted = twin.regions["class_0"].coherence.decay, scene.regions["land"].coherence.decay
    assert [found.coherence(gap) for gap in (12, 24)] == pytest.approx(
        [wanted.coherence(gap) for gap in (12, 24)], abs=0.06
    )


@pytest.mark.slow
def test_a_pair_may_be_two_files_in_either_order_or_named_bands_or_variables():
    vv, vh = speckle(0.1, 4, seed=1), speckle(0.02, 4, seed=2)
    save("s1_vv.tif", vv)
    save("s1_vh.tif", vh)
    save("both.tif", [vv, vh, vv], names=["Sigma0_VV", "Sigma0_VH", "incidence_angle"])
    assert "VH, dB" in run("fit", "s1_vh.tif", "s1_vv.tif", "-o", "files.toml", "--looks", 4).output
    (region,) = specklesim.load_scene("files.toml").regions.values()
    assert region.mean_db == pytest.approx(
        {"VV": 10 * np.log10(vv.mean()), "VH": 10 * np.log10(vh.mean())}, abs=0.02
    )
    assert specklesim.fit("both.tif", "bands.toml", looks=4).regions["class_1"].mean_db == region.mean_db
    np.savez("both.npz", Sigma0_VH=vh, Sigma0_VV=vv, angle=vv)
    assert specklesim.fit("both.npz", "variables.toml", looks=4).regions["class_1"].mean_db == region.mean_db


@pytest.mark.slow
def test_complex_channels_give_their_covariance():
    specklesim.write_render(quad_scene(SEA, 192, 1, quantity="complex"), "real")
    twin = specklesim.fit("real/observed.tif", "twin.toml")
    assert twin.regions["class_1"].texture is None  # in this draw, chance makes a faint one fit better
    np.testing.assert_allclose(
        specklesim.render(twin).covariance[..., 0, 0], sea_matrix(), rtol=0.03, atol=5e-5
    )


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a_vv", "b"], "gives no polarization"),
        (["a_20240101_vv", "b_20240101_vv"], "are both VV of 2024-01-01"),
        (["20240101_vv", "20240113_vh"], "no date has all of VV, VH"),
        (["a_vv", "b_vv", "a_vh"], "2 of VV and 1 of VH"),
    ],
)
def test_images_that_make_no_stack_are_refused(names, message):
    paths = [save(f"{name}.tif", speckle(seed=seed)) for seed, name in enumerate(names)]
    assert message in run("fit", *paths, status=2).output
    assert not Path("scene.toml").exists()


@pytest.mark.slow
def test_the_real_stack_has_a_twin_with_each_channels_means_and_looks():
    folder = data_file("s1_rtc_stack")
    run("fit", folder, "-o", "twin.toml")
    twin = specklesim.render("twin.toml")
    real = np.array(
        [[read(path) for path in sorted(folder.glob(f"*_{name}.tif"))] for name in ("VV", "VH")]
    ).swapaxes(0, 1)
    assert twin.observed.shape == real.shape
    assert twin.dates[0] == date(2021, 11, 19)
    # One draw of so small a texture has a mean of its own, so the scene's is taken.
    (region,) = specklesim.load_scene("twin.toml").regions.values()
    means = np.transpose([region.mean_db[name] + np.array(region.offsets_db[name]) for name in ("VV", "VH")])
    assert abs(means - 10 * np.log10(real.mean(axis=(2, 3)))).max() < 0.2
    for channel in range(2):
        for pair in ((0, 14), (3, 17)):  # two years apart
            assert ratio_looks(*twin.observed[pair, channel]) == pytest.approx(
                ratio_looks(*real[pair, channel]), rel=0.3
            )
