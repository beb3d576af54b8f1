"""Images as a notebook has them: NumPy's arrays, xarray's objects, and what `open_image` returns."""

import numpy as np
import pytest
import rioxarray
import xarray
from hypothesis import given
from hypothesis import strategies as st

import specklesim
from specklesim import SpecklesimWarning, despeckle, open_image, score
from specklesim.raster.gdal import open_dataset
from tests.images.products import COMPLEX, DATES, GROUND, PLACE, SIDE, STACK, hyp3_folders, saved
from tests.support import listing, same, speckle


def test_to_xarray_is_lazy_and_has_the_coordinates():
    image = open_image(hyp3_folders())
    array = image.to_xarray()
    assert array.chunks
    assert same(array.values, STACK)
    assert (array.rio.crs, array.rio.transform()) == tuple(PLACE.values())
    part = open_image(array.sel(polarization="VH", date="2024-01-13", x=slice(500_300, None)))
    assert (part.dates, part.polarizations) == (DATES[1:2], ("VH",))
    assert part.transform.c == 500_300
    assert same(part.read(), STACK[1, 1, :, 10:])


def test_xarray_in_gives_xarray_out_in_any_order_of_axes():
    array = open_image(hyp3_folders()).to_xarray().transpose("x", "polarization", "y", "date")
    expected = despeckle(STACK, "quegan", 4)
    filtered = despeckle(array, "quegan", 4)
    assert filtered.dims == array.dims
    xarray.testing.assert_identical(filtered.coords.to_dataset(), array.coords.to_dataset())
    assert same(filtered.transpose("date", "polarization", "y", "x").values, expected)

    dataset = array.to_dataset("polarization").assign(angle=(("y", "x"), 30 + GROUND))
    filtered = despeckle(dataset, "quegan", 4, window=(3, 4, 20, 10))
    assert same(filtered.VH.transpose("date", "y", "x").values, expected[:, 1, 4:14, 3:23])
    assert same(filtered.angle.values, 30 + GROUND[4:14, 3:23])
    assert filtered.x[0] == array.x[3]


def test_a_file_gives_the_same_through_rioxarray():
    """Unless it is asked to, rioxarray leaves the scale and the nodata as attributes."""
    stored = np.rint(1000 * np.log10(STACK[0])).astype(np.int16)
    stored[:, :5] = -9999
    with open_dataset(saved("a.tif", stored, names=["VV", "VH"], nodata=-9999), "r+") as file:
        file.scales = (0.01, 0.01)
    with rioxarray.open_rasterio("a.tif") as array:
        assert open_image(array).polarizations == ("VV", "VH")
        filtered = despeckle(array, "lee", 4, quantity="db")
    assert "scale_factor" not in filtered.attrs
    np.testing.assert_allclose(filtered, despeckle("a.tif", "lee", 4, quantity="db"), atol=1e-4)


def test_channels_that_come_last_stay_last():
    filtered = despeckle(np.moveaxis(STACK[0], 0, -1), "lee", 4)
    assert same(filtered[..., 1], despeckle(STACK[0, 1], "lee", 4))


def test_despeckle_warns_only_when_it_assumes_looks_that_matter():
    with pytest.warns(SpecklesimWarning, match="1 is assumed; set looks"):
        assumed = despeckle(STACK[0, 0], "lee")
    assert same(assumed, despeckle(STACK[0, 0], "lee", 1))
    despeckle(STACK[0, 0], "boxcar")
    despeckle(COMPLEX, "lee")
    assert same(despeckle(open_image(STACK[0, 0], looks=4), "lee"), despeckle(STACK[0, 0], "lee", 4))


@given(st.data(), st.sampled_from(["lee", "frost", "quegan", "ratio"]))
def test_any_window_has_the_whole_results_pixels(data, name):
    stack = speckle(shape=(2, 40, 600))
    stack[0, :20, 490:530] = 0
    col = data.draw(st.integers(0, 599))
    row = data.draw(st.integers(0, 39))
    width = data.draw(st.integers(1, 600 - col))
    height = data.draw(st.integers(1, 40 - row))
    window = (col, row, width, height)
    part = np.s_[:, row : row + height, col : col + width]
    options = {"using": "lee"} if name == "ratio" else {}
    assert same(
        despeckle(stack, name, 4, window=window, **options), despeckle(stack, name, 4, **options)[part]
    )
    assert same(open_image(stack).read(window), open_image(stack).read()[part])


def test_score_pairs_polarizations_by_name():
    observed = open_image(hyp3_folders()).to_xarray().isel(date=0)
    truth = observed.copy(data=[GROUND, 0.2 * GROUND])
    filtered = despeckle(observed, "lee", 4)
    both = score(filtered.sel(polarization=["VH", "VV"]), observed, truth, 4)
    for name in ("VV", "VH"):
        alone = score(*(each.sel(polarization=name).values for each in (filtered, observed, truth)), 4)
        assert {key: both[f"{key}@{name}"] for key in alone} == pytest.approx(alone)
    assert both["gain"] == both["gain@VV"]


def test_fit_needs_no_file():
    ground = np.tile(GROUND, (2, 1))
    labels = (ground > 0.05).astype(int)
    twin = specklesim.fit(speckle(ground), labels=labels, looks=4)
    assert listing() == []
    made = specklesim.render(twin)
    assert same(made.labels, labels)
    # Each mean is that of 4,096 pixels of four looks, and so has a standard error of 0.8%.
    np.testing.assert_allclose(made.sigma, ground, rtol=0.032)


def test_an_image_prints_a_summary():
    lines = repr(open_image(hyp3_folders())).splitlines()
    assert lines[:2] == [
        "<ImageStack of HyP3 RTC: intensity, unknown looks>",
        f"  axes: date 4, polarization 2, row {SIDE}, column {SIDE}",
    ]
    assert len(lines) < 10
