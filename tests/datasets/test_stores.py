"""What other programs see in a Zarr store or a VRT, and datasets whose samples differ in kind."""

from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from PIL import Image

from specklesim import Patches, render
from specklesim.raster.gdal import open_dataset
from tests.support import polynomials, read, run, same, save

LABELS = np.repeat(np.uint8([[0, 1, 255]]), 32, axis=1).repeat(64, axis=0)
GRID = "grid = { width = 64, height = 64 }\n"
SCENE = """
grid = { labels = "l.tif" }
output = { quantity = "db" }
regions.a = { label = [0, 255], mean = 1 }
regions.b = { label = 1, mean = 2 }
"""


@pytest.mark.parametrize(
    "command", [["render"], ["dataset", "--count", 3, "--size", 16]], ids=lambda each: each[0]
)
def test_no_value_that_is_data_is_a_stores_fill(command):
    save("l.tif", LABELS)
    Path("s.toml").write_text(SCENE)
    run(*command, "s.toml", "-o", "out", "--format", "zarr")
    store = zarr.open_group(next(Path("out").glob("*.zarr")), mode="r")
    assert np.isnan([store[name].fill_value for name in ("observed", "sigma")]).all()
    assert store["labels"].fill_value not in LABELS
    assert xarray.open_zarr(store.store, consolidated=False)["labels"].dtype == np.uint8


def test_a_vrt_keeps_the_polynomials_and_the_palette():
    palette = {0: (0, 90, 0, 255), 1: (0, 0, 200, 255), 255: (9, 9, 9, 255)}
    save("l.tif", LABELS, palette, rpcs=polynomials())
    Path("s.toml").write_text(SCENE)
    run("render", "s.toml", "-o", "out", "--format", "vrt", "--window", 10, 20, 80, 30)
    with open_dataset(Path("out/labels.vrt")) as labels, open_dataset(Path("out/observed.vrt")) as observed:
        assert palette.items() <= labels.colormap(1).items()
        assert labels.rpcs == observed.rpcs
        assert (observed.rpcs.samp_off, observed.rpcs.line_off) == (54, 44)


@pytest.mark.parametrize("kind", ["zarr", "geotiff"])
def test_a_choice_of_speckle_tables(kind):
    Path("s.toml").write_text(
        GRID + 'speckle = { choice = [{ looks = 2 }, { sensor = "sentinel1-iw-grdh" }] }\nregions.a.mean = 1'
    )
    run("dataset", "s.toml", "-o", "out", "--count", 8, "--size", 16, "--format", kind)
    patches = Patches("s.toml", 16, 8)
    assert {patches.scene(index).speckle.looks for index in range(8)} == {2, 4.4}
    for name in ("observed", "expected"):
        if kind == "zarr":
            stored = zarr.open_group(next(Path("out").glob("*.zarr")), mode="r")[name][:]
        else:
            stored = np.array([read(path) for path in sorted(Path("out/train").glob(f"*{name}.tif"))])
        assert same(stored, np.array([getattr(render(patches.scene(index)), name) for index in range(8)]))


def test_choices_that_fit_no_one_array_are_refused():
    Path("s.toml").write_text(
        GRID + "speckle = { choice = [{ dates = 2 }, { dates = 3 }] }\nregions.a.mean = 1"
    )
    message = run("dataset", "s.toml", "-o", "out", "--size", 16, "--format", "zarr", status=2).stderr
    assert "speckle.dates" in message
    assert not Path("out").exists()


def test_patches_come_from_all_over_each_picture():
    shapes = {"wide.png": (64, 320), "tall.png": (320, 64)}
    for name, shape in shapes.items():
        Image.fromarray(np.full(shape, 9, "uint8")).save(name)
    Path("s.toml").write_text('regions.a.mean = { choice = ["wide.png", "tall.png"] }')
    patches = Patches("s.toml", 32, 200)
    scenes = [patches.scene(index) for index in range(200)]
    for name, (height, width) in shapes.items():
        corners = np.array(
            [each.output.window[:2] for each in scenes if each.regions["a"].mean.image.name == name]
        )
        reached = (corners.max(axis=0) + 32) / (width, height)
        assert (reached > 0.9).all()
        assert (reached <= 1).all()
    run("dataset", "s.toml", "--count", 10, "--size", 32)
