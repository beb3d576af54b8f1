"""A real Sentinel-1 GRD's annotation and tables, with pixels of our own."""

import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from specklesim import InputError, despeckle, fit, open_image
from specklesim.raster.gdal import open_dataset
from tests.images.products import rome_grd
from tests.support import read, run, same, zipped

#: It crosses the seam between the first two sub-swaths.
SEAM = (8800, 5000, 200, 120)


def numbers(element, name):
    return np.array(element.find(name).text.split(), float)


def test_a_grd_is_amplitude_of_its_looks_and_calibrates_by_its_table():
    product, measurement = rome_grd([SEAM])
    col, row, width, height = SEAM
    with open_dataset(measurement) as file:
        power = file.read(1, window=((row, row + height), (col, col + width))).astype(float) ** 2
    image = open_image(product)
    assert (image.quantity, image.looks, image.polarizations) == ("amplitude", 4.4, ("VV",))
    assert list(map(str, image.dates)) == ["2021-12-23"]
    np.testing.assert_allclose(image.read(SEAM), power, rtol=1e-6)
    assert np.isnan(image.read((0, 0, 50, 50))).all()

    (table,) = product.glob("annotation/calibration/calibration-*.xml")
    vectors = ElementTree.parse(table).findall(".//calibrationVector")
    nodes = ([float(each.find("line").text) for each in vectors], numbers(vectors[0], "pixel"))
    gains = RegularGridInterpolator(nodes, [numbers(each, "gamma") for each in vectors])
    pixels = tuple(np.mgrid[row : row + height, col : col + width])
    np.testing.assert_allclose(
        open_image(product, calibrate="gamma0").read(SEAM), power / gains(pixels) ** 2, rtol=1e-6
    )


def test_one_command_takes_a_zip_to_despeckled_sigma0_with_its_control_points():
    product, _ = rome_grd([SEAM])
    options = ("--filter", "lee", "--calibrate", "sigma0", "--denoise", "--window", *SEAM)
    result = run("despeckle", zipped(product), "out.tif", *options)
    assert "looks 4.4" in result.output
    assert "warning" not in result.output
    assert same(read("out.tif"), despeckle(product, "lee", calibrate="sigma0", denoise=True, window=SEAM))

    (annotation,) = product.glob("annotation/*.xml")
    points = ElementTree.parse(annotation).findall(".//geolocationGridPoint")
    stored = [
        [float(each.find(key).text) for key in ("pixel", "line", "longitude", "latitude")] for each in points
    ]
    filtered = open_image("out.tif")
    assert filtered.quantity == "intensity"
    assert filtered.crs == "EPSG:4326"
    np.testing.assert_allclose(
        [(each.col + SEAM[0], each.row + SEAM[1], each.x, each.y) for each in filtered.gcps], stored
    )


def test_a_twin_has_the_products_looks():
    product, _ = rome_grd([SEAM])
    assert fit(product, window=SEAM, calibrate="sigma0").speckle.looks == 4.4


def test_a_missing_table_is_named():
    product, _ = rome_grd([])
    next(product.glob("annotation/calibration/noise-*.xml")).unlink()
    with pytest.raises(InputError, match=r"noise-s1b.*download the product again"):
        open_image(product, denoise=True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("otbcli_SARCalibration"), reason="needs OTB (apt package otb-bin)")
@pytest.mark.parametrize(
    ("calibrate", "table", "denoise"),
    [
        ("sigma0", "sigma", False),
        ("beta0", "beta", False),
        ("sigma0", "sigma", True),
        ("gamma0", "gamma", True),
    ],
)
def test_against_orfeo_toolbox(calibrate, table, denoise, monkeypatch):
    """One strip crosses all three sub-swaths, and the other runs along the whole frame."""
    monkeypatch.setenv("PROJ_NETWORK", "OFF")
    strips = [(0, 7000, 26102, 40), (17500, 0, 40, 16705)]
    product, measurement = rome_grd(strips)
    image = open_image(product, calibrate=calibrate, denoise=denoise)
    for strip in strips:
        target = f"otb.tif?&box={':'.join(map(str, strip))}"
        options = ["-lut", table, "-removenoise", str(int(denoise))]
        subprocess.run(
            ["otbcli_SARCalibration", "-in", measurement, "-out", target, *options],
            check=True,
            capture_output=True,
        )
        theirs = read(Path("otb.tif"))
        ours = image.read(strip)
        # OTB cuts off at zero, and next to zero a difference in dB shows only the rounding of single precision.
        is_clear = theirs > 1e-4
        assert is_clear.mean() > 0.95
        assert np.abs(10 * np.log10(ours[is_clear] / theirs[is_clear])).max() < 0.001
        np.testing.assert_allclose(np.maximum(ours[~is_clear], 0), theirs[~is_clear], atol=2e-8)
