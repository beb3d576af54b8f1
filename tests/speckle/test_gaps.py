"""Undeclared zeros, and the negative pixels that removing noise leaves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from specklesim import InputError, SpecklesimWarning, despeckle, fit, score
from specklesim.base.blocks import Box
from specklesim.filters.registry import FILTERS
from specklesim.images.intensity import RadarImage
from tests.support import agrees, read, run, same, save, speckle

IMAGE = speckle(0.1, shape=(64, 80))
ROWS, COLS = np.indices(IMAGE.shape)
BORDERS = {
    "straight": COLS < 20,
    "one pixel": (COLS == 0) | (ROWS == 63),
    "slanted": COLS < 25 - ROWS / 3,
    "ragged": np.random.default_rng(0).integers(6, 14, (64, 1)) > COLS,
    "corner": ROWS + COLS < 12,
}


def with_border(value, border="straight"):
    return np.where(BORDERS[border], np.float32(value), IMAGE)


@pytest.mark.parametrize("name", FILTERS)
def test_to_every_filter_a_border_of_zeros_is_as_nan(name):
    wanted = np.nan_to_num(despeckle(with_border(np.nan), name, 4))
    assert same(despeckle(with_border(0), name, 4), wanted)
    assert not same(despeckle(with_border(0), name, 4, nodata=np.nan), wanted)


@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize("quantity", ["intensity", "amplitude", "db"])
def test_borders_of_any_shape_in_any_quantity(border, quantity):
    def filtered(value):
        return despeckle(with_border(value, border), "boxcar", quantity=quantity)

    assert same(filtered(0), np.nan_to_num(filtered(np.nan)))


def test_zeros_that_were_rounded_away_are_data():
    image = np.floor(speckle(2.0, looks=1, shape=(512, 512)))
    assert (image == 0).mean() > 0.35
    assert same(despeckle(image, "boxcar"), despeckle(image, "boxcar", nodata=np.nan))


@given(st.integers(0, 99), *[st.integers(0, 100)] * 2, *[st.integers(1, 40)] * 2)
def test_any_tile_finds_the_same_gaps(seed, col, row, width, height):
    noise = np.random.default_rng(seed).normal(size=(2, 140, 140))
    values = ((ndimage.gaussian_filter(noise[0], 5) < 0.02) & (noise[1] < 0.6)).astype(float)
    whole, box = Box(0, 0, 140, 140), Box(col, row, width, height)
    image = RadarImage(lambda part: values[part.within(whole)], whole, "intensity", "image")
    valid = image.read(whole)[1]
    assert 0 < (~valid).sum() < (values == 0).sum()
    assert same(image.read(box)[1], valid[box.within(whole)])


def test_no_measure_counts_a_border():
    truth = np.full(IMAGE.shape, 0.1)
    filtered = despeckle(with_border(np.nan), "lee", 4)
    wanted = pytest.approx(score(filtered, with_border(np.nan), truth), nan_ok=True)
    assert score(np.nan_to_num(filtered), with_border(0), truth) == wanted
    assert score(np.nan_to_num(filtered), with_border(-9999), truth, nodata=-9999) == wanted
    with pytest.warns(SpecklesimWarning, match="solid area of zeros over 25.0%"):
        assert score(np.nan_to_num(filtered), IMAGE, truth) == wanted


@pytest.mark.parametrize(("value", "flags"), [(0, []), (-9999, ["--nodata", -9999]), (7, ["--nodata", 7])])
def test_the_commands_leave_a_border_out(value, flags):
    save("a.tif", with_border(value))
    run("despeckle", "a.tif", "f.tif", "--filter", "lee", "--looks", 4, *flags)
    assert same(read("f.tif"), np.nan_to_num(despeckle(with_border(np.nan), "lee", 4), nan=value))


@pytest.mark.slow
def test_fit_leaves_both_kinds_of_gap_out():
    image = np.where(COLS < 10, -9999, with_border(0))
    twin = fit(image, "twin.toml", np.ones(IMAGE.shape, "uint8"), looks=4, nodata=-9999)
    assert twin.regions["class_1"].level == pytest.approx(IMAGE[:, 20:].mean(), rel=0.003)


#: The sea, at half the thermal noise that was taken from it, beside land.
NOISE = 0.004
COAST = np.where(np.arange(192) < 96, 0.002, 0.1) * np.ones((192, 1))


def noise_removed(seed=0):
    return speckle(COAST + NOISE, 4.4, seed) - np.float32(NOISE)


@pytest.mark.parametrize("name", FILTERS)
def test_negative_pixels_raise_no_filters_mean(name):
    image = noise_removed()
    sea = np.s_[8:-8, 8:80]
    assert np.maximum(image, 0)[sea].mean() > 1.1 * image[sea].mean()
    kept = despeckle(image, name, 4.4)[sea].mean() / image[sea].mean()
    # These three darken speckle that is rougher than its looks say, with negative pixels or without.
    assert (0.6 if name in ("median", "idan", "tv") else 0.97) < kept < 1.03


@pytest.mark.slow
def test_negative_pixels_keep_the_true_mean():
    images = [noise_removed(seed) for seed in range(10)]
    assert agrees([despeckle(each, "boxcar")[:, :90].mean() for each in images], 0.002)
    assert not agrees([np.maximum(each, 0)[:, :90].mean() for each in images], 0.002)
    save("a.tif", images[0])
    message = run("despeckle", "a.tif", "f.tif", "--filter", "boxcar").stderr
    assert f"{100 * (images[0] < 0).mean():.2g}% of its pixels slightly below zero" in message
    with pytest.warns(SpecklesimWarning, match="slightly below zero"):
        assert score(COAST, "a.tif", COAST, 4.4)["mean"] == pytest.approx(1, abs=0.01)
    with pytest.warns(SpecklesimWarning) as caught:
        twin = fit("a.tif", "twin.toml", (COAST > 0.01).astype("uint8"), looks=4.4)
    assert "slightly below zero" in str(caught[0].message)
    assert twin.regions["class_0"].level == pytest.approx(images[0][:, :96].mean(), rel=0.003)


@pytest.mark.parametrize(
    "image",
    [
        10 * np.log10(IMAGE),
        10 * np.log10(IMAGE * 30),  # bright ground, of which little lies below 0 dB
        with_border(-9999, "corner"),
        with_border(-1, "corner") * np.where(BORDERS["corner"], 1, 50),
    ],
    ids=["dB", "bright dB", "a far marker", "a near marker"],
)
def test_other_negative_pixels_are_still_refused(image):
    with pytest.raises(InputError, match="negative"):
        despeckle(image, "lee", 4)
