import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

from specklesim import InputError, Scene, render, verify, write_render
from specklesim.speckle.response import SENSORS, AxisResponse
from tests.support import (
    agrees,
    bands,
    data_file,
    lag_correlation,
    listing,
    plain_scene,
    read,
    run,
    same,
    save,
    textured,
)

SLC = {"sensor": "sentinel1-iw-slc"}


def theory(bandwidth, hamming, lag):
    """The intensity correlation, by integrating the weighted spectrum."""
    f = (np.arange(0.5, 4000) / 4000 - 0.5) * bandwidth
    power = (hamming + (1 - hamming) * np.cos(2 * np.pi * f / bandwidth)) ** 2
    return ((power * np.cos(2 * np.pi * f * lag)).sum() / power.sum()) ** 2


@given(st.floats(0.05, 1), st.floats(0.5, 1))
@example(0.05065326633170894, 0.71)  # the worst on a dense grid of both, at 0.00516
def test_the_cut_off_response_has_the_correlation_of_theory(bandwidth, hamming):
    band, lags = AxisResponse(bandwidth=bandwidth, hamming=hamming), np.arange(16)
    exact = [theory(bandwidth, hamming, lag) for lag in lags]
    np.testing.assert_allclose(band.correlation(lags), exact, atol=1e-5)
    np.testing.assert_allclose(
        np.correlate(band.taps, band.taps, "full")[2 * band.reach :][:16] ** 2, exact, atol=0.0052
    )


def test_presets_give_the_published_correlations_and_resolutions():
    def response(name):
        return plain_scene(speckle={"sensor": name}).speckle.response

    annotated = {
        "sentinel1-iw1-slc": (0.178, 0.441),
        "sentinel1-iw2-slc": (0.292, 0.411),
        "sentinel1-iw3-slc": (0.386, 0.409),
        "sentinel1-iw-slc": (0.386, 0.409),
        "sentinel1-sm-slc": (0.169, 0.317),
    }
    for name, lag_one in annotated.items():
        assert (response(name).x.correlation(1), response(name).y.correlation(1)) == pytest.approx(
            lag_one, abs=1e-3
        )
    for name, spacing, x, y in (("sentinel1-iw-grd", 10, 20, 22), ("sentinel1-ew-grd", 40, 93, 87)):
        halves = (
            response(name).x.impulse(x / 2 / spacing) ** 2,
            response(name).y.impulse(y / 2 / spacing) ** 2,
        )
        assert halves == pytest.approx((0.5, 0.5), abs=0.005)
    for name, spacing, x in (("sentinel1-iw-grdh", 10, 20), ("sentinel1-ew-grdm", 40, 93)):
        assert response(name).x.impulse(x / 2 / spacing) ** 2 == pytest.approx(0.5, abs=0.005)
    azimuth = response("sentinel1-ew-grdm").y
    assert (azimuth.correlation(1), azimuth.correlation(2)) == pytest.approx((0.69, 0.22), abs=0.01)


@pytest.mark.parametrize(("speckle", "x", "listed"), [(SLC, 31.5, 1), (SLC, 200.5, 0), ({}, 31.5, 0)])
def test_a_target_on_nodata_is_listed_if_it_lights_any_ground(speckle, x, listed):
    labels = save("l.tif", np.tile(np.arange(256) >= 30, (64, 1)).astype("uint8"), nodata=1)
    keys = {"grid": {"labels": labels}, "speckle": speckle, "regions": {"a": {"label": 0, "mean": 1}}}
    image = render(Scene(**keys, targets=[{"position": [x, 20.5], "power_db": 40}]))
    assert len(image.targets) == listed
    assert (
        same(image.expected, render(Scene(**keys, targets=[{"position": [250, 9], "power_db": 0}])).expected)
        != listed
    )


def test_own_keys_override_a_preset():
    speckle = plain_scene(
        looks=2, speckle={"sensor": "Sentinel1_IW_GRD", "response": {"X": {"hamming": 0.6}}}
    ).speckle
    assert (
        speckle.looks,
        speckle.response.x.hamming,
        speckle.response.x.bandwidth,
        speckle.response.y.hamming,
    ) == (2, 0.6, 0.5, 0.75)


@pytest.mark.parametrize(("name", "looks"), [*((name, None) for name in SENSORS), ("sentinel1-iw-slc", 1.5)])
def test_flat_ground_has_the_mean_looks_and_correlation(name, looks):
    image = render(plain_scene({"mean": 0.3}, 1500, looks, {"sensor": name}))
    looks, axes = looks or SENSORS[name]["looks"], SENSORS[name]["response"]
    np.testing.assert_allclose(image.expected, 0.3, rtol=1e-5)
    ratio = image.observed.astype(float) / 0.3
    assert abs(ratio.mean() - 1) < 0.005
    assert abs(ratio.var() * looks - 1) < 0.02
    moments = [(band.mean(), ((band - 1) ** 2).mean()) for band in bands(ratio)]
    assert agrees(moments, (1, 1 / looks))
    assert not agrees(moments, (1, 1.04 / looks))
    for x, y in ((1, 0), (0, 1), (1, 1), (2, 0), (0, 3)):
        measured = lag_correlation(ratio, x, y)
        assert agrees(measured, theory(**axes["x"], lag=x) * theory(**axes["y"], lag=y), 0.003)
    narrower = theory(axes["x"]["bandwidth"] * 0.95, axes["x"]["hamming"], 1)
    assert not agrees(lag_correlation(ratio, 1, 0), narrower, 0.003)


@pytest.mark.parametrize("speckle", [{}, SLC])
def test_complex_data_is_circular_and_its_parts_are_independent(speckle):
    scene = plain_scene({"mean": 2}, 600, 1, speckle, output={"quantity": "complex", "format": "cog"})
    write_render(scene, "out")
    z = read("out/observed.tif")
    assert z.dtype == np.complex64
    assert same(z, render(scene).observed)
    parts = [
        z.real**2,
        z.imag**2,
        z.real * z.imag,
        z.real * np.roll(z.imag, 1, 1),
        z.real * np.roll(z.imag, 1, 0),
    ]
    assert agrees(np.transpose([[band.mean() for band in bands(part)] for part in parts]), [1, 1, 0, 0, 0])
    assert stats.kstest(np.angle(z[::4, ::4]).ravel(), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    if speckle:
        np.testing.assert_allclose(
            abs(z) ** 2, render(plain_scene({"mean": 2}, 600, 1, speckle)).observed, rtol=1e-5
        )


def busy(speckle, side=96, grid=None, **keys):
    regions = {
        "sea": {"label": 0, "mean_db": -25, "targets": {"density": 1e-3, "power_db": 0, "spread_db": 3}},
        "land": {"label": 1, **textured(length=3)},
    }
    shapes = [
        {"type": "ellipse", "label": n, "center": [side / 2] * 2, "size": [side / n**2 / 2] * 2}
        for n in (1, 2)
    ]
    return Scene(
        grid={"width": side, "height": side, "nodata": 2, **(grid or {})},
        speckle={"noise_floor_db": -22, "range_trend_db": -3, **speckle},
        regions=regions,
        shapes=shapes,
        targets=[{"position": [10.2, 20.7], "power_db": 20}],
        **keys,
    )


@pytest.mark.parametrize("speckle", [{"looks": 2.5}, {**SLC, "looks": 2.5}])
def test_expected_is_the_mean_over_dates(speckle):
    images = [render(busy({**speckle, "dates": 100}), speckle_seed=seed) for seed in range(3)]
    dates, expected = np.concatenate([image.observed for image in images]), images[0].expected
    assert same(np.isnan(expected), images[0].labels == 2)
    assert same(np.isnan(dates[7]), np.isnan(expected))
    assert np.nanmax(np.abs(dates.mean(axis=0) / expected - 1)) < 5.2 / np.sqrt(300 * 2.5)
    assert np.nanmax(np.abs(dates.mean(axis=0) / images[0].sigma - 1)) > 10
    assert agrees(
        [
            np.nanmean((a / expected - 1) * (b / expected - 1))
            for a, b in zip(dates[::2], dates[1::2], strict=True)
        ],
        0,
    )
    assert same(render(busy(speckle), speckle_seed=0).observed, dates[0])


@cache
def whole(sensor):
    return render(busy({"sensor": sensor, "dates": 2}, 700), threads=1)


@given(
    st.sampled_from([None, "sentinel1-iw-slc"]), st.integers(0, 699), st.integers(0, 699), st.integers(1, 300)
)
def test_any_window_gives_the_same_bits_and_targets(sensor, col, row, side):
    width, height = min(side, 700 - col), min(side, 700 - row)
    part, full = render(busy({"sensor": sensor, "dates": 2}, 700), (col, row, width, height)), whole(sensor)
    for name in ("observed", "expected", "sigma"):
        assert same(getattr(part, name), getattr(full, name)[..., row : row + height, col : col + width])
    x, y = full.targets["x"] - col, full.targets["y"] - row
    assert part.targets.tolist() == full.targets[(x >= 0) & (x < width) & (y >= 0) & (y < height)].tolist()


def test_a_target_rings_about_its_sub_pixel_position():
    response = {"response": {axis: {"bandwidth": 0.5} for axis in "xy"}}
    image = render(
        plain_scene({"mean": 1e-12}, 64, 1, response, targets=[{"position": [30.8, 20.5], "power_db": 20}])
    )
    x, y = np.arange(64) + 0.5 - 30.8, np.arange(64)[:, None] + 0.5 - 20.5
    np.testing.assert_allclose(image.observed, 100 * (np.sinc(x / 2) * np.sinc(y / 2)) ** 2, atol=1e-3)


@pytest.mark.parametrize("looks", [0.5, 1, 2.7])
def test_a_steady_target_in_white_speckle_is_noncentral_chi_squared(looks):
    image = render(plain_scene({"mean": 1, "targets": {"density": 0.05, "power_db": 3}}, 600, looks))
    hit = np.zeros((600, 600), bool)
    hit[image.targets["y"].astype(int), image.targets["x"].astype(int)] = True
    assert stats.binomtest(len(image.targets), 600**2, 0.05).pvalue > 1e-3
    for power, fits in ((10**0.3, True), (2.2, False)):
        law = stats.ncx2(2 * looks, 2 * looks * power, scale=0.5 / looks)
        assert (stats.kstest(image.observed[hit], law.cdf).pvalue > 1e-3) == fits
    assert same(image.observed[~hit], render(plain_scene({"mean": 1}, 600, looks)).observed[~hit])


def test_trend_and_noise():
    image = render(plain_scene({"mean_db": -10}, 100, speckle={"range_trend_db": -4, "noise_floor_db": -20}))
    np.testing.assert_allclose(10 * np.log10(image.sigma[7]), np.linspace(-8.02, -11.98, 100), atol=1e-4)
    np.testing.assert_allclose(image.expected, image.sigma + 0.01, rtol=1e-6)


def test_files_of_a_window_and_their_recipe():
    grid = {
        "labels": save("l.tif", np.arange(300**2, dtype="uint16").reshape(300, 300) // 7 % 2),
        "pixel_size": 10,
    }
    write_render(busy({**SLC, "dates": 2}, 300, grid), "out", (40, 60, 100, 90))
    Path("l.tif").unlink()
    again = render("out/recipe.toml")
    assert same(again.observed, read("out/observed.tif", None))
    assert same(again.expected, read("out/expected.tif"))
    with open("out/targets.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["x"]) for row in rows] == again.targets["x"].tolist() != []
    assert all(
        again.expected[int(row["row"]), int(row["col"])] > 0.05 and row["region"] == "sea" for row in rows
    )
    assert float(rows[0]["map_y"]) == pytest.approx(-10 * float(rows[0]["y"]))
    with pytest.raises(InputError, match="leaves the grid"):
        render("out/recipe.toml", (39, 60, 5, 5))
    write_render(plain_scene(), "out")
    assert len(listing("out")) == 5


@pytest.mark.parametrize("speckle", [{"looks": 2.5}, SLC, {"sensor": "sentinel1-iw-grd"}])
def test_verify_uses_the_expected_intensity(speckle):
    assert sum(not verify(busy(speckle, 400), seed=seed).passed for seed in range(15)) == 0
    assert not verify(busy(speckle, 400), render(busy({**speckle, "looks": 3}, 400))).passed


def test_verify_catches_a_wrong_bandwidth():
    wrong = render(plain_scene(None, 512, 1, {**SLC, "response": {"x": {"bandwidth": 0.75}}}))
    checks = verify(plain_scene(None, 512, 1, SLC), wrong).regions[0].checks
    assert [check.name for check in checks if check.status != "ok"] == ["speckle correlation"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"looks": 2, "output": {"quantity": "complex"}}, "one look"),
        ({"looks": 0.5, "speckle": SLC}, "from 1 to 100"),
        ({"speckle": {"sensor": "sentinel1-iw"}}, "did you mean"),
        ({"speckle": {"response": {"x": {"hamming": 0.7}}}}, r"response\.x\.bandwidth: missing"),
        ({"dates": 2}, r"belongs in \[speckle\]"),
        ({"targets": [{"position": [5e5, 4e6], "power_db": 0}]}, "outside the grid"),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        render(plain_scene(**keys))


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_a_mean_from_an_image(mode):
    clean = np.arange(1200, dtype=np.uint8).reshape(30, 40)
    Image.fromarray(clean).convert(mode).save("clean.png")
    scene = Scene(
        regions={"a": {"mean": {"image": "clean.png", "quantity": "amplitude"}}}, output={"quantity": "db"}
    )
    write_render(scene, "out")
    Path("clean.png").unlink()
    image = render("out/recipe.toml")
    np.testing.assert_allclose(image.sigma, clean.astype(float) ** 2, atol=1e-30)
    assert np.isfinite(image.observed).all()
    assert verify("out/recipe.toml").passed


def test_a_mean_in_db_keeps_its_place_and_gaps():
    write_render(busy({}, grid={"crs": "EPSG:32633", "pixel_size": 10}, output={"quantity": "db"}), "a")
    image = render(Scene(regions={"a": {"mean_db": "a/observed.tif"}}))
    np.testing.assert_allclose(image.sigma, 10 ** (read("a/observed.tif") / 10), rtol=1e-5)
    assert image.crs.to_epsg() == 32633
    assert same(render(Scene(regions={"a": {"mean": "a/observed.tif"}})).sigma, image.sigma)
    with pytest.raises(InputError, match="Is it in dB"):
        render(Scene(regions={"a": {"mean": save("untagged.tif", read("a/observed.tif"))}}))


def test_legends():
    run("new", data_file("nlcd2011_zion.tif"), "--legend", "NLCD")
    text = Path("scene.toml").read_text()
    assert "illustrative" in text
    assert "[regions.evergreen_forest]" in text
    assert "class_" not in text
    assert render("scene.toml").sigma.min() > 0
    assert (
        "not in the worldcover"
        in run("new", data_file("cdl_2021.tif"), "--legend", "worldcover", "--force", status=2).stderr
    )


def test_scenes_still_compare_after_rendering():
    first, second = busy(SLC), busy(SLC)
    assert same(render(first).observed, render(second).observed)
    assert first == second
