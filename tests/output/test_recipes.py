"""A recipe gives the same pixels from the render's folder alone, whatever its inputs leaned on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil

from specklesim import Scene, render, write_render
from specklesim.raster.gdal import open_dataset
from specklesim.scene.saving import scene_fingerprint
from tests.support import placed, run, same, save, speckle

MEAN = speckle(0.1, shape=(24, 32))
COUNTS = np.where(np.arange(32) < 4, 7, 100 + np.arange(24)[:, None]).astype("uint16")
SCALED = np.where(COUNTS == 7, np.nan, COUNTS * np.float32(0.01))


def write_notes(band="<NoDataValue>7</NoDataValue><Scale>0.01</Scale>"):
    Path("in/a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    )


def with_notes():
    save("in/a.tif", COUNTS)
    write_notes()
    return {"image": "in/a.tif"}, SCALED


def with_world_file():
    save("in/a.png", COUNTS, driver="PNG")
    Path("in/a.pgw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    return {"image": "in/a.png"}, COUNTS


def with_mask_file():
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        save("in/a.tif", MEAN, mask=COUNTS != 7)
    assert Path("in/a.tif.msk").exists()
    return {"image": "in/a.tif"}, np.where(COUNTS == 7, np.nan, MEAN)


def envi():
    save("in/a.img", 10 * np.log10(MEAN), driver="ENVI", **placed())
    return {"image": "in/a.hdr", "quantity": "db"}, MEAN


def vrt():
    rasterio.shutil.copy(with_notes()[0]["image"], "in/a.vrt", driver="VRT")
    return {"image": "in/a.vrt"}, SCALED


def second_band():
    return {"image": save("in/a.tif", [MEAN * 3, MEAN], names=("VV", "VH")), "band": "VH"}, MEAN


@pytest.mark.parametrize("make", [with_notes, with_world_file, with_mask_file, envi, vrt, second_band])
@pytest.mark.parametrize("window", [None, (3, 5, 20, 11)])
def test_a_mean_is_carried_whole(make, window):
    Path("in").mkdir()
    mean, sigma = make()
    scene = Scene(speckle={"sensor": "sentinel1-iw-grdh"}, regions={"a": {"mean": mean}})
    np.testing.assert_allclose(render(scene).sigma, sigma, rtol=1e-5)
    first = render(scene, window)
    write_render(scene, "out", window)
    shutil.rmtree("in")
    run("render", Path("out").rename("moved") / "recipe.toml", "-o", "again")
    shutil.rmtree("moved")
    again = render("again/recipe.toml")
    assert same(again.observed, first.observed)
    assert (again.transform, again.crs) == (
        first.transform,
        first.crs,
    )


@pytest.mark.parametrize("kind", ["vrt", "zarr"])
def test_a_chunked_render_carries_it_too(kind):
    Path("in").mkdir()
    vrt()
    Path("s.toml").write_text('regions.a.mean = "in/a.vrt"')
    run("render", "s.toml", "-o", "out", "--format", kind)
    shutil.rmtree("in")
    np.testing.assert_allclose(render("out/recipe.toml").sigma, SCALED, rtol=1e-5)


def test_a_job_resumes_only_if_the_sidecars_mean_the_same():
    Path("in").mkdir()
    scene = Scene(regions={"a": {"mean": save("in/a.tif", COUNTS)}})
    for _ in ("alone", "with notes"):
        first = scene_fingerprint(scene, None)
        with open_dataset(Path("in/a.tif")) as file:
            file.stats()  # as a GIS program does on showing it
        assert "STATISTICS" in Path("in/a.tif.aux.xml").read_text()
        assert scene_fingerprint(scene, None) == first
        write_notes()
    write_notes("<NoDataValue>7</NoDataValue><Scale>0.02</Scale>")
    assert scene_fingerprint(scene, None) != first


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16"])
def test_a_raster_of_changes_leaves_the_labels_their_type_and_nodata(dtype):
    change = save("change.tif", np.tile(np.array([1, 100], dtype).repeat(16), (32, 1)), **placed())
    scene = Scene(
        grid={"width": 32, "height": 32, "crs": "EPSG:32633", "origin": [5e5, 4e6], "pixel_size": 10},
        speckle={"dates": 2},
        terrain={"geometry": "ground"},
        changes=[{"since": 2, "labels": change, "nodata": 100}],
        regions={"a": {"label": 0, "mean": 1}, "b": {"label": 1, "mean": 2}},
    )
    write_render(scene, "out")
    labels = render("out/recipe.toml").labels
    assert labels.dtype == render(scene).labels.dtype
    assert same(labels, render(scene).labels)
    run("verify", "out/recipe.toml", "--render", "out")

    with open_dataset(next(Path("out").glob("input-*.tif")), "r+") as copy:  # as release 0.2.0 left it
        copy.update_tags(extremes="")
    run("verify", "out/recipe.toml", "--render", "out")
