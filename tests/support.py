"""Helpers for the tests."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner
from rasterio.rpc import RPC
from scipy import stats

import specklesim
from specklesim.cli import main
from specklesim.raster.gdal import open_dataset

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "specklesim"]


def data_file(name):
    folder = os.environ.get("SPECKLESIM_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} in the folder that SPECKLESIM_TEST_DATA names")
    return Path(folder).absolute() / name


def run(*arguments, status=0):
    """Run the command in this process."""
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    assert "a fault in specklesim" not in result.output
    return result


def run_process(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


def open_browser():
    """Chromium, headless and kept from calling home."""
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    for flag in quiet.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def agrees(estimates, expected, slack=0.0):
    """Whether independent estimates (first axis) have the expected mean, within their own sampling error.

    Each estimate comes from a whole field or a wide band of it, so the error allows for correlation.
    """
    estimates = np.asarray(estimates, dtype=float)
    error = stats.t.isf(1e-5, len(estimates) - 1) * estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    return bool((np.abs(estimates.mean(axis=0) - expected) <= error + slack).all())


def bands(image, count=32):
    return np.array_split(np.asarray(image, dtype=float), count)


def lag_correlation(image, x, y):
    """From the semivariogram, over the variance about the overall mean; one estimate for each band."""
    image = np.asarray(image, dtype=float)
    if y < 0:
        x, y = -x, -y
    rows, cols = image.shape
    a = image[: rows - y, max(-x, 0) : cols - max(x, 0)]
    b = image[y:, max(x, 0) : cols - max(-x, 0)]
    mean = image.mean()
    pairs = zip(bands(a), bands(b), strict=True)
    return [1 - ((p - q) ** 2).mean() / ((p - mean) ** 2 + (q - mean) ** 2).mean() for p, q in pairs]


def textured(shape=2, model="gaussian", length=4, method="inverse-cdf", mean=1, **more):
    texture = {"law": "gamma", "shape": shape, "method": method}
    return {"mean": mean, "texture": texture, "correlation": {"model": model, "length": length, **more}}


def plain_scene(region=None, side=256, looks=3, speckle=None, grid=None, **keys):
    return specklesim.Scene(
        grid={"width": side, "height": side, **(grid or {})},
        speckle={"looks": looks, **(speckle or {})},
        regions={"a": region or {"mean": 1}},
        **keys,
    )


def read(path, band=1):
    with open_dataset(Path(path)) as dataset:
        return dataset.read(band)


def save(path, values, colormap=None, mask=None, names=None, tags=None, **options):
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    with open_dataset(
        Path(path), "w", count=count, height=height, width=width, dtype=values.dtype, **options
    ) as file:
        file.write(values)
        file.update_tags(**tags or {})
        if names:
            file.descriptions = names
        if colormap:
            file.write_colormap(1, colormap)
        if mask is not None:
            file.write_mask(mask)
    return Path(path)


def zipped(*paths):
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._a.tif", "junk")
        for path in map(Path, paths):
            for each in [path] if path.is_file() else path.rglob("*"):
                archive.write(each)
    return "a.zip"


def same(a, b):
    return a.shape == b.shape and np.array_equal(a, b, equal_nan=True)


def tree(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def listing(folder="."):
    """The names in a folder, less the records of what was written there."""
    records = [f".specklesim-{job}" for job in ("render", "fit", "benchmark", "dataset")]
    return sorted(set(os.listdir(folder)) - set(records))


def placed(x=500_000, y=4_000_000, size=10, crs="EPSG:32633"):
    """The options that give a saved raster its top left corner."""
    return {"crs": crs, "transform": Affine(size, 0, x, 0, -size, y)}


def speckle(mean=1.0, looks=4, seed=0, shape=(96, 96)):
    """From NumPy's own generator, so that it owes nothing to ours."""
    draws = np.random.default_rng(seed).gamma(looks, 1 / looks, np.shape(mean) or shape)
    return (mean * draws).astype(np.float32)


def polynomials():
    """Rational polynomials for 128² pixels, with the column along the longitude and the row against the latitude."""
    one, east, south = np.eye(20)[0].tolist(), np.eye(20)[1].tolist(), (-np.eye(20)[2]).tolist()
    ground = {
        "height_off": 0,
        "height_scale": 1,
        "lat_off": 36,
        "lat_scale": 0.01,
        "long_off": 15,
        "long_scale": 0.01,
    }
    lines = {"line_off": 64, "line_scale": 64, "line_num_coeff": south, "line_den_coeff": one}
    return RPC(**ground, **lines, samp_off=64, samp_scale=64, samp_num_coeff=east, samp_den_coeff=one)


def failed(result):
    """The names of the checks that a verification failed."""
    return {check.name for region in result.regions for check in region.checks if check.status == "mismatch"}


SEA = {"mean_db": {"HH": -21, "HV": -34, "VV": -16}, "copolar": {"correlation": 0.94, "phase": -8}}
DUAL = {"polarizations": ["VV", "VH"]}
FADING = {"initial": 0.9, "long_term": 0.3, "days": 40}
SENTINEL1 = 0.05546576


def sea_matrix():
    """The C3 of `SEA`, written out."""
    hh, hv, vv = 10 ** (np.array([-21, -34, -16]) / 10)
    cross = 0.94 * np.sqrt(hh * vv) * np.exp(-1j * np.radians(8))
    return np.array([[hh, 0, cross], [0, 2 * hv, 0], [cross.conjugate(), 0, vv]])


def quad_scene(region=SEA, side=256, looks=4, speckle=None, quantity="covariance", **keys):
    return plain_scene(
        region,
        side,
        looks,
        {"polarizations": "quad", **(speckle or {})},
        output={"quantity": quantity},
        **keys,
    )


def fading_matrix(days, initial=0.9, long_term=0.3, tau=40):
    days = np.asarray(days)
    coherence = (initial - long_term) * np.exp(-abs(days[:, None] - days) / tau) + long_term
    np.fill_diagonal(coherence, 1)
    return coherence


def last_two(planes):
    """From (p, p, rows, cols) to (rows, cols, p, p), in double precision."""
    return np.moveaxis(planes, (0, 1), (2, 3)).astype(complex)
