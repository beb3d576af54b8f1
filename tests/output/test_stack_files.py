"""Dates and polarizations in every format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from PIL import Image
from rio_cogeo.cogeo import cog_validate

import specklesim
from specklesim.raster.gdal import open_dataset
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved
from tests.support import DUAL, placed, plain_scene, quad_scene, read, run, same, save, tree

SCENE = """
grid.labels = "land.tif"

[output]
quantity = "{quantity}"
split = {split}

[speckle]
sensor = "sentinel1-iw3-slc"
polarizations = ["VV", "VH"]
dates = {{ start = 2024-01-01, step = 6, count = 4 }}

[regions.land]
label = [0, 1]
covariance = [[0.1, "0.01+0.02j"], ["0.01-0.02j", 0.03]]
coherence = 0.8
velocity = "velocity.tif"

[regions.water]
label = 2
mean_db = {{ VV = -20, VH = -28 }}

[[changes]]
since = 2024-01-10
labels = "flood.tif"
"""


def write_scene(quantity="intensity", split="false"):
    save("land.tif", np.eye(60, 90, dtype=np.uint8), colormap={0: (0, 99, 0), 1: (9, 9, 9)}, **placed())
    save("flood.tif", np.tri(15, dtype=np.uint8) * 2, nodata=0, **placed(500_200, 3_999_900, 20))
    save("velocity.tif", np.linspace(0, 1, 54, dtype=np.float32).reshape(6, 9))
    Path("s.toml").write_text(SCENE.format(quantity=quantity, split=split))
    return specklesim.render("s.toml")


@pytest.mark.parametrize(("kind", "ending"), [("geotiff", "tif"), ("cog", "tif"), ("vrt", "vrt")])
def test_bands_and_files_are_named_by_date_and_polarization(kind, ending):
    image = write_scene()
    specklesim.write_render("s.toml", "out", format=kind, chunk_size=48)
    with open_dataset(Path(f"out/observed.{ending}")) as dataset:
        assert dataset.descriptions[:3] == ("2024-01-01 VV", "2024-01-01 VH", "2024-01-07 VV")
        assert same(dataset.read(), image.observed.reshape(8, 60, 90))
    with open_dataset(Path(f"out/change.{ending}")) as dataset:
        assert same(dataset.read(), image.change.astype(np.uint8))
        assert dataset.dataset_mask().all()  # four bands of bytes are no picture with alpha
    assert specklesim.verify("s.toml", "out").passed

    write_scene(split="true")
    save("out/observed_20240101_VV_lee.tif", np.ones((2, 2), np.float32))
    specklesim.write_render("s.toml", "out", format=kind, chunk_size=48)
    assert same(read(f"out/observed_20240113_VH.{ending}"), image.observed[2, 1])
    assert same(read(f"out/labels_20240119.{ending}"), image.labels[3])
    assert not Path(f"out/observed.{ending}").exists()
    assert specklesim.verify("s.toml", "out").passed
    if kind == "cog":
        assert cog_validate("out/covariance_20240101_VV_VH.tif", quiet=True)[0]

    specklesim.write_render(plain_scene(side=8), "out")
    assert [path.name for path in Path("out").glob("*_*")] == ["observed_20240101_VV_lee.tif"]


def test_one_date_and_polarization_name_their_file_too():
    scene = plain_scene(
        side=8, speckle={"polarizations": "HH", "dates": ["2020-05-06"]}, output={"split": True}
    )
    assert specklesim.write_render(scene, "out")[0].name == "observed_20200506_HH.tif"
    assert specklesim.verify(scene, "out").passed


@pytest.mark.parametrize("window", [None, (25, 12, 40, 30)])
def test_the_recipe_stands_alone(window):
    write_scene("covariance")
    specklesim.write_render("s.toml", "out", window)
    for name in ("land.tif", "flood.tif", "velocity.tif"):
        Path(name).unlink()
    shutil.move("out", "moved")
    specklesim.write_render("moved/recipe.toml", "again")
    for name in ("observed", "labels", "phase", "change", "covariance"):
        assert same(read(f"again/{name}.tif", None), read(f"moved/{name}.tif", None)), name


def test_xarray_and_zarr_have_named_axes():
    image = write_scene("covariance")
    specklesim.write_render("s.toml", "out", format="zarr", chunk_size=48)
    for data in (
        specklesim.open_scene("s.toml", chunk_size=48),
        xarray.open_zarr("out/render.zarr", consolidated=False),
    ):
        assert data["observed"].dims == ("date", "polarization", "polarization_2", "y", "x")
        picked = data["observed"].sel(date="2024-01-13", polarization="VV", polarization_2="VH")
        assert same(picked.values, image.observed[2, 0, 1])
        assert (data["change"].values == image.change).all()
    assert specklesim.verify("s.toml", "out").passed


def test_a_stack_makes_a_dataset():
    write_scene()
    for kind in ("geotiff", "zarr"):
        run("dataset", "s.toml", "-o", kind, "--count", 2, "--size", 16, "--format", kind)
    sample = specklesim.Patches("s.toml", 16)[1]
    assert (read("geotiff/train/00000001-change.tif", None) == sample["change"]).all()
    stored = xarray.open_zarr("zarr/dataset.zarr", consolidated=False)
    assert same(stored["observed"][1].values, sample["observed"])


def test_a_c3_folder_is_as_polsarpro_writes_it():
    scene = quad_scene(
        grid={"width": 520, "height": 30, "crs": "EPSG:32633", "origin": [5e5, 4e6], "pixel_size": 10}
    )
    z = specklesim.render(scene).observed
    specklesim.write_render(scene, "out", format="polsarpro")
    config = "Nrow\n30\n---------\nNcol\n520\n---------\nPolarCase\nmonostatic\n---------\nPolarType\nfull\n"
    assert Path("out/C3/config.txt").read_text() == config
    for name, values in {
        "C11": z[0, 0].real,
        "C13_imag": z[0, 2].imag,
        "C23_real": z[1, 2].real,
        "C22": z[1, 1].real,
    }.items():
        assert same(np.fromfile(f"out/C3/{name}.bin", "<f4").reshape(30, 520), values)
    assert len(list(Path("out/C3").glob("*.bin"))) == 9
    with open_dataset(Path("out/C3/C33.bin")) as dataset:
        assert (dataset.crs.to_epsg(), dataset.transform.c) == (32633, 5e5)
        assert same(dataset.read(1), z[2, 2].real)
    assert specklesim.verify(scene, "out").passed

    Path("out/C3/entropy.bin").write_text("a result of the user's")
    before = tree("out")
    specklesim.write_render(scene, "out", format="polsarpro")
    assert tree("out") == before
    specklesim.write_render(scene, "out")
    assert tree("out")["C3/entropy.bin"] == before["C3/entropy.bin"]


def test_s2_and_c2_folders_go_by_date():
    scene = quad_scene(side=20, looks=1, quantity="complex")
    specklesim.write_render(scene, "out", format="polsarpro")
    for name, channel in {"s11": 0, "s12": 1, "s21": 1, "s22": 2}.items():
        assert same(
            np.fromfile(f"out/S2/{name}.bin", "<c8").reshape(20, 20),
            specklesim.render(scene).observed[channel],
        )
    assert specklesim.verify(scene, "out").passed
    image = write_scene("covariance")
    run("render", "s.toml", "-o", "out", "--format", "polsarpro")
    assert not Path("out/S2").exists()
    assert Path("out/20240107/C2/config.txt").read_text().endswith("pp2\n")
    assert same(read("out/20240107/C2/C12_imag.bin"), image.observed[1, 0, 1].imag)
    assert specklesim.verify("s.toml", "out").passed
    write_scene()
    assert (
        "output.quantity" in run("render", "s.toml", "-o", "none", "--format", "polsarpro", status=2).output
    )
    assert not Path("none").exists()


def test_a_deep_stack_goes_in_small_blocks_and_into_many_files():
    resource = pytest.importorskip("resource")
    scene = plain_scene(None, 16, 1, {**DUAL, "dates": 200}, {"width": 300}, output={"split": True})
    renderer = Renderer(resolved(scene))
    assert np.prod(renderer.block_size) * renderer.pixel_bytes <= 2**25
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))  # as macOS starts
    try:
        files = specklesim.write_render(scene, "out")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert same(read(files[399]), specklesim.render(scene).observed[-1, 1])
    assert specklesim.open_scene(scene)["observed"].chunks[-1] == (128, 128, 44)


def test_the_preview_grows_false_colour():
    def coloured_share(scene):
        specklesim.write_render(scene, "out")
        pixels = np.asarray(Image.open("out/preview.png").convert("RGB"))[600:]
        return (np.ptp(pixels, axis=2) > 30).sum() / 460**2

    assert coloured_share(plain_scene(side=32, speckle={"dates": 2})) == 0
    assert 0.5 < coloured_share(plain_scene(side=32, speckle=DUAL)) < 1.1
    assert 1.1 < coloured_share(plain_scene(side=32, speckle={**DUAL, "dates": 2})) < 2.1


def test_a_covariance_is_never_taken_for_a_complex_image():
    specklesim.write_render(quad_scene(side=64), "out")
    for command, words in {
        ("fit", "out/observed.tif", "--band", 1): "holds covariance matrices",
        (
            "despeckle",
            "out/observed.tif",
            "a.tif",
            "--band",
            1,
            "--filter",
            "lee",
        ): "holds covariance matrices",
        ("benchmark", "--real", "out/observed.tif"): "a single detected image",
    }.items():
        assert words in run(*command, status=2).output
