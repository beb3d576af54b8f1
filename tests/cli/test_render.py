import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.windows import Window
from rio_cogeo import cog_validate

import specklesim
from specklesim.base import staging
from specklesim.raster.formats.geotiff import Layout, geotiff_writer
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.reader import Raster
from tests.support import (
    COMMAND,
    data_file,
    listing,
    plain_scene,
    read,
    run,
    run_process,
    same,
    save,
    textured,
)

FILES = ["labels.tif", "observed.tif", "preview.png", "recipe.toml", "sigma.tif"]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_new_then_render():
    run("new")
    assert "exists already" in run("new", status=2).stderr
    assert "768 × 512" in run("render", "scene.toml", "--seed", 3, "--speckle-seed", 4).stdout
    assert listing("scene") == FILES
    image = specklesim.render("scene.toml", seed=3, speckle_seed=4)
    with rasterio.open("scene/observed.tif") as file:
        assert same(file.read(1), image.observed)
        assert file.dtypes == ("float32",)
        assert file.profile["tiled"]
        assert (file.crs.to_epsg(), file.bounds.left, file.bounds.top, file.res) == (
            32633,
            5e5,
            4.65e6,
            (10, 10),
        )
        assert np.isnan(file.nodata)
        assert file.descriptions == ("observed intensity, looks = 3",)
        tags = {
            "quantity": "intensity",
            "looks": "3",
            "seed": "3",
            "speckle_seed": "4",
            "release": specklesim.__version__,
        }
        assert tags.items() <= file.tags().items()
    assert same(read("scene/sigma.tif"), image.sigma)
    assert same(read("scene/labels.tif"), image.labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "classes", "window"),
    [
        ("nlcd2011_zion", 14, None),
        ("cdl_2021", 35, None),
        ("worldcover_2021_N00E006", 9, (8200, 31460, 1024, 1024)),
    ],
)
def test_real_land_cover(name, classes, window):
    labels = data_file(f"{name}.tif")
    assert f"{classes} regions" in run("new", labels).stdout
    Path("scene.toml").write_text(Path("scene.toml").read_text().replace("length = 4", 'length = "120 m"'))
    run("render", "scene.toml", *(["--window", *window] if window else []))
    with rasterio.open(labels) as source, rasterio.open("scene/observed.tif") as result:
        part = Window(*window or (0, 0, source.width, source.height))
        assert result.crs == source.crs
        assert result.transform.almost_equals(source.window_transform(part), 1e-9)
        assert same(np.isfinite(result.read(1)), source.read_masks(1, window=part) > 0)
        assert same(read("scene/labels.tif"), source.read(1, window=part))
    assert same(specklesim.render("scene/recipe.toml").observed, read("scene/observed.tif"))


def test_a_window_reads_only_its_labels(monkeypatch):
    boxes, plain = [], Raster.read
    monkeypatch.setattr(Raster, "read", lambda self, box: boxes.append(box) or plain(self, box))
    grid = {"labels": data_file("worldcover_2021_N00E006.tif")}
    specklesim.write_render(
        specklesim.Scene(grid=grid, regions={"a": {"mean": 1}}), "out", (8200, 31460, 600, 600)
    )
    assert sum(box.area for box in boxes) == 600 * 600


def test_control_points_follow_resampling_and_window_and_the_moved_recipe_repeats():
    points = [
        GroundControlPoint(r, c, 10 + c / 1e3, 50 - r / 1e3) for r, c in ((0, 0), (0, 80), (60, 0), (60, 80))
    ]
    save("l.tif", np.arange(4800, dtype="uint16").reshape(60, 80) // 1000, gcps=points, crs="EPSG:4326")
    regions = {
        'a "b"\n$x^$': {"label": [0, 1], **textured(length="200 m")},
        "_c": {"label": "rest", "mean": 3},
    }
    scene = specklesim.Scene(grid={"labels": "l.tif", "width": 160, "height": 120}, regions=regions)
    specklesim.write_render(scene, "out", (30, 20, 90, 70), seed=5)
    with open_dataset(Path("out/sigma.tif")) as file:
        assert file.gcps[1].to_epsg() == 4326
        assert [(p.row, p.col, p.x) for p in file.gcps[0]][3] == (100, 130, 10.08)
    shutil.move("out", "moved")
    os.remove("l.tif")
    run("render", "moved/recipe.toml")
    assert same(read("recipe/observed.tif"), read("moved/observed.tif"))
    run("render", "recipe/recipe.toml", "-o", "part", "--window", 40, 25, 10, 10)
    assert same(read("part/observed.tif"), read("moved/observed.tif")[5:15, 10:20])


@pytest.mark.parametrize("quantity", ["intensity", "amplitude", "db"])
def test_cogs_are_valid_and_their_overviews_average_intensity(quantity):
    shapes = [
        {"type": "ellipse", "label": label, "center": [x, 600], "size": [400, 900]}
        for label, x in ((50, 300), (9, 900))
    ]
    grid = {"crs": "EPSG:32633", "pixel_size": 10, "nodata": 9}
    scene = plain_scene(
        textured(), 1200, 1, grid=grid, shapes=shapes, output={"format": "COG", "quantity": quantity}
    )
    specklesim.write_render(scene, "out")
    linear = {"intensity": lambda v: v, "amplitude": np.square, "db": lambda v: 10 ** (v / 10)}[quantity]
    for name in ("observed", "sigma", "labels"):
        assert cog_validate(f"out/{name}.tif", strict=True, quiet=True)[0]
    full = read("out/observed.tif")
    assert same(full, specklesim.render(scene).observed)
    assert Raster(Path("out/observed.tif")).tags["quantity"] == quantity
    for level, step in enumerate((2, 4)):
        cells = linear(full).reshape(1200 // step, step, -1, step)
        with rasterio.open("out/observed.tif", overview_level=level) as file:
            overview, mean = linear(file.read(1)), cells.mean(axis=(1, 3))
        np.testing.assert_allclose(overview[np.isfinite(mean)], mean[np.isfinite(mean)], rtol=1e-4)
        assert same(np.isnan(overview), np.isnan(cells).all(axis=(1, 3)))
        with rasterio.open("out/labels.tif", overview_level=level) as file:
            assert set(np.unique(file.read(1))) == {0, 9, 50}
    specklesim.write_render(scene, "out")
    assert listing("out") == FILES


@pytest.mark.parametrize(("side", "version"), [(100, 42), (66_000, 43)])
def test_bigtiff_only_when_needed(side, version):
    with geotiff_writer(Path("a.tif"), Layout((side, side), np.uint8, Georef(), ("a",), None)):
        pass
    assert Path("a.tif").read_bytes()[2] == version


def test_running_again_replaces_the_render_and_keeps_the_users_files():
    run("new")
    run("render", "scene.toml", "-o", ".")
    Path("notes.txt").write_text("mine")
    Path("observed.tif.ovr").write_text("stale")
    first = read("observed.tif")
    run("render", "scene.toml", "-o", ".", "--seed", 1)
    assert not same(read("observed.tif"), first)
    assert listing() == sorted([*FILES, "notes.txt", "scene.toml"])
    assert "is an input" in run("render", "recipe.toml", "-o", ".", status=2).stderr


def test_inputs_and_strangers_are_never_overwritten():
    run("new", save("labels.tif", np.ones((9, 9), np.uint8)))
    Path("other").mkdir()
    Path("other/preview.png").write_text("mine")
    before = contents(".")
    assert "is an input" in run("render", "scene.toml", "-o", ".", status=2).stderr
    assert "not written by specklesim" in run("render", "scene.toml", "-o", "other", status=2).stderr
    assert "a file stands" in run("render", "scene.toml", "-o", "scene.toml", status=2).stderr
    assert "is an input" in run("new", "labels.tif", "-o", "labels.tif", "--force", status=2).stderr
    assert contents(".") == before
    assert contents("other") == {"preview.png": b"mine"}


def sized(side):
    Path("s.toml").write_text(f"grid = {{ width = {side}, height = {side} }}\nregions.a.mean = 1")
    return "s.toml"


def test_a_render_too_large_for_the_disk_is_refused():
    assert "of disk space" in run("render", sized(10**7), status=2).stderr
    assert not Path("s").exists()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_interruption_leaves_the_earlier_render_whole(how):
    run("render", sized(64))
    before = contents("s")
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(
        [*COMMAND, "render", sized(16000)], stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as child:
        while child.poll() is None and not any(
            path.stat().st_size > 1e6 for path in Path("s").glob(".*/new/*")
        ):
            time.sleep(0.01)
        child.send_signal(how)
        assert "Traceback" not in child.communicate()[1]
        assert child.returncode != 0
    assert contents("s") == before
    if how == signal.SIGKILL:
        run("render", sized(64))
    assert listing("s") == FILES


@pytest.mark.slow
@pytest.mark.parametrize("limit", [500_000, 4_190_000])
def test_a_full_disk_leaves_the_earlier_render_whole(limit):
    resource = pytest.importorskip("resource")
    run("render", sized(64))
    before = contents("s")
    result = run_process(
        "render", sized(1024), preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert result.returncode == 1
    assert "writing failed" in result.stderr
    assert "Traceback" not in result.stderr
    assert contents("s") == before
    assert listing("s") == FILES


def test_a_swap_cut_short_by_a_kill_is_finished_by_the_next_run():
    stage = Path("out/.specklesim-partial-4194305-x")
    for name, text in {"new/b": "new", "old/a": "old", "old/b": "old", "replaces": "", "../a": "new"}.items():
        stage.mkdir(parents=True, exist_ok=True)
        (stage / name).parent.mkdir(exist_ok=True)
        (stage / name).write_text(text)
    with staging.Destination(Path("out")).staged():
        pass
    assert contents("out") == {"a": b"new", "b": b"new"}
    assert not stage.exists()


def test_an_output_named_like_a_picture_is_explained():
    Path("s.toml").write_text("grid = { width = 16, height = 16 }\nregions.a.mean = 1")
    assert "the output is a folder, not a file" in run("render", "s.toml", "-o", "out.png").stderr
    assert not run("render", "s.toml", "-o", "run.2").stderr


@pytest.mark.parametrize(
    "place", ['crs = "EPSG:32633", origin = [500000, 4000000], pixel_size = 10', "pixel_size = 10"]
)
def test_shapes_in_map_coordinates_are_named_as_such(place):
    Path("s.toml").write_text(f"""
        grid = {{ width = 64, height = 64, {place} }}
        regions = {{ a = {{ label = 0, mean = 1 }}, b = {{ label = 1, mean = 2 }} }}
        shapes = [{{ type = "rectangle", label = 1, corner = [500100, 3999800], size = [200, 200] }}]
    """)
    message = run("render", "s.toml").stderr
    assert "not map coordinates" in message
    assert "check its label" not in message
    assert ("is [10.0, 20.0]" in message) == ("origin" in place)
