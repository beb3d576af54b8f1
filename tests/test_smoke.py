"""A pass over every dependency. `make lowest` runs it on the lowest versions that pyproject.toml allows."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray

from specklesim import load_scene, open_scene, probe, render
from tests.support import read, run, same

SCENE = """
grid = { width = 160, height = 128, crs = "EPSG:32633", origin = [500000, 4000000], pixel_size = 10 }
speckle = { looks = 4 }
[regions.field]
mean_db = -10
texture = { law = "gamma", shape = 4 }
correlation = { model = "gaussian", length = "30 m" }
"""


@pytest.fixture
def observed():
    Path("scene.toml").write_text(SCENE)
    return render("scene.toml").observed


def test_a_render_is_verified_filtered_scored_and_fitted(observed):
    run("render", "scene.toml")
    assert same(read("scene/observed.tif"), observed)
    run("verify", "scene.toml", "--render", "scene")
    run("despeckle", "scene/observed.tif", "lee.tif", "--filter", "lee")
    scored = run(
        "score", "lee.tif", "--observed", "scene/observed.tif", "--truth", "scene/sigma.tif", "--json"
    )
    assert json.loads(scored.stdout)["gain"] > 2
    run("fit", "scene/observed.tif", "--labels", "scene/labels.tif", "--looks", 4, "-o", "twin.toml")
    (region,) = load_scene("twin.toml").regions.values()
    assert region.level == pytest.approx(observed.mean(), rel=0.02)


def test_stores_and_lazy_scenes_open_in_xarray(observed):
    run("render", "scene.toml", "--format", "zarr", "--workers", 1, "--chunk-size", 64)
    stored = xarray.open_zarr("scene/render.zarr", consolidated=False)
    assert same(stored["observed"].values, observed)
    assert stored["x"][0] == 500_005
    assert same(open_scene("scene.toml", chunk_size=64)["observed"].values, observed)
    run("dataset", "scene.toml", "--count", 3, "--size", 16, "--format", "zarr", "-o", "pairs")
    assert (xarray.open_zarr("pairs/dataset.zarr", consolidated=False)["observed"] > 0).all()


def test_a_benchmark_writes_its_report():
    run("benchmark", "squares", "--filter", "boxcar", "--runs", 2, "-o", "out")
    assert "boxcar" in Path("out/report.html").read_text(encoding="utf-8")


def test_flat_ground_has_no_grain():
    assert probe(np.zeros((21, 21)), 0.003, 5e9, angles=[0, 20]).anisotropy < 1e-3


def test_a_damaged_file_gets_a_message():
    Path("a.nc").write_bytes(b"CDF\1junk")
    assert "NetCDF file" in run("new", "a.nc", status=2).output
