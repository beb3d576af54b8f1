"""Images that no plain transform places, as other programs read them."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.transform import GCPTransformer

import specklesim
from specklesim import Scene, SpecklesimWarning, render, write_render
from specklesim.raster.gdal import open_dataset
from tests.support import DUAL, plain_scene, quad_scene, run, save, speckle

pytest.importorskip("rioxarray")

PLACE = {"crs": "EPSG:32633", "origin": [500_000, 4_650_000], "pixel_size": 10}


def in_slant_range(**output):
    return plain_scene(side=64, speckle=DUAL, grid=PLACE, terrain={"geometry": "slant"}, output=output)


def places(points):
    return np.array([(each.col, each.row, each.x, each.y) for each in points])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_rioxarray_finds_the_control_points_and_their_crs():
    scene = in_slant_range()
    wanted = places(render(scene).gcps)
    write_render(scene, "out", format="zarr")
    stored = xarray.open_zarr("out/render.zarr", consolidated=False, decode_coords="all")
    for dataset in (stored, specklesim.open_scene(scene)):
        assert dataset.rio.crs.to_epsg() == 32633
        assert places(dataset.rio.get_gcps()) == pytest.approx(wanted)
        dataset.sigma.rio.to_raster("saved.tif")
        with open_dataset(Path("saved.tif")) as saved:
            assert saved.gcps[1].to_epsg() == 32633
            assert places(saved.gcps[0]) == pytest.approx(wanted)


def test_a_polsarpro_folder_keeps_every_control_point():
    scene = in_slant_range(quantity="covariance", format="polsarpro")
    write_render(scene, "out")
    run("despeckle", "out/C2", "filtered", "--filter", "boxcar")
    for element in ("out/C2/C12_imag.bin", next(Path("filtered").rglob("C11.bin"))):
        with open_dataset(Path(element)) as dataset:
            points, crs = dataset.gcps
        assert crs.to_epsg() == 32633
        assert len(points) == 225
        assert places(points) == pytest.approx(places(render(scene).gcps), abs=1e-3)


def test_control_points_on_one_line_place_nothing():
    """Release 0.2.0 left such points in the headers of its PolSARpro folders."""
    points = [GroundControlPoint(0, 10 * each, 500_000 + 90 * each, 4e6 + each) for each in range(4)]
    save("image.tif", speckle(), gcps=points, crs="EPSG:32633")
    save("truth.tif", np.ones((96, 96), "f4"), crs="EPSG:32633", transform=Affine(10, 0, 5e5, 0, -10, 4e6))
    save("plain.tif", speckle())
    scores = [
        run("score", name, "--observed", name, "--looks", 4, "--truth", "truth.tif").stdout
        for name in ("image.tif", "plain.tif")
    ]
    assert scores[0].replace("image.tif", "plain.tif") == scores[1]


@pytest.mark.parametrize("terms", [(10, 4, 0, -10), (8, 12, 6, -16)], ids=["sheared", "turned and oblong"])
def test_a_grid_that_envi_cannot_hold_is_placed_by_control_points(terms):
    transform = Affine(*terms[:2], 500_000, *terms[2:], 4_000_000)
    labels = save("labels.tif", np.zeros((20, 30), "u1"), crs="EPSG:32633", transform=transform)
    output = {"quantity": "covariance", "format": "polsarpro"}
    scene = Scene(grid={"labels": labels}, speckle=DUAL, regions={"a": {"mean": 1}}, output=output)
    with pytest.warns(SpecklesimWarning, match="ENVI header cannot hold"):
        write_render(scene, "out")
    assert "map info" not in Path("out/C2/C11.bin.hdr").read_text()
    with open_dataset(Path("out/C2/C11.bin")) as dataset, GCPTransformer(dataset.gcps[0]) as transformer:
        assert transformer.xy(13, 7, offset="ul") == pytest.approx(transform * (7, 13), abs=1e-3)


def test_a_complex_band_is_named_for_its_file_as_snap_needs():
    write_render(quad_scene(side=8, looks=1, quantity="complex"), "out", format="polsarpro")
    for name in ("s11", "s12", "s21", "s22"):
        header = Path(f"out/S2/{name}.bin.hdr").read_text()
        assert re.search(r"band names = \{\s*(\S+?)\s*\}", header)[1] == f"{name}.bin"
