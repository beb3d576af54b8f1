import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
import rasterio

import specklesim
from specklesim.output.workers import Workers
from specklesim.rendering.renderer import Renderer
from tests.support import COMMAND, ROOT, listing, plain_scene, read, run, same, textured

xarray = pytest.importorskip("xarray")
pytest.importorskip("distributed")
pytest.importorskip("rioxarray")

SCENE = """
grid = { width = 1500, height = 1400, crs = "EPSG:32633", origin = [500000, 4650000], pixel_size = 10 }
mosaic = { field_size = 90 }
speckle = { sensor = "sentinel1-iw-grd", dates = 2 }
regions.a = { mean = 1, targets = { density = 1e-4, power_db = 20 } }
regions.b = { mean = 3, texture = { law = "gamma", shape = 2 }, correlation = { model = "gaussian", length = 5 } }
"""


@pytest.fixture(autouse=True)
def scene():
    Path("s.toml").write_text(SCENE)


def test_a_slice_of_a_huge_scene_renders_only_itself(monkeypatch):
    grid = {"crs": "EPSG:32633", "origin": [500000, 4650000], "pixel_size": 10}
    scene, boxes, plain = plain_scene(textured(), 10**6, grid=grid), [], Renderer.block
    expected = specklesim.render(scene, (700_000, 300_000, 300, 200))
    monkeypatch.setattr(Renderer, "block", lambda self, box: boxes.append(box) or plain(self, box))
    data = specklesim.open_scene(scene)
    part = data["observed"][300_000:300_200, 700_000:700_300]
    assert part.dims == ("y", "x")
    assert part.chunks
    assert not boxes
    assert same(part.values, expected.observed)
    assert sum(box.area for box in boxes) == 300 * 200
    assert part.rio.crs.to_epsg() == 32633
    assert part.rio.transform(recalc=True).almost_equals(expected.transform)
    assert same(data["sigma"][300_007, 700_290:700_000:-7].values, expected.sigma[7, 290:0:-7])


def test_zarr_replaces_tiles_and_keeps_its_place():
    run("render", "s.toml", "--format", "vrt", "--window", 0, 0, 99, 99)
    run("render", "s.toml", "--format", "zarr", "--chunk-size", 300, "--window", 50, 60, 700, 400)
    assert listing("s") == [
        "preview.png",
        "recipe.toml",
        "render.zarr",
        "targets.csv",
    ]
    stored, expected = (
        xarray.open_zarr("s/render.zarr", consolidated=False),
        specklesim.render("s/recipe.toml"),
    )
    assert same(stored["observed"].values, expected.observed)
    assert same(stored["labels"].values, expected.labels)
    assert stored.rio.crs.to_epsg() == 32633
    assert stored["sigma"].rio.transform() == expected.transform
    assert same(specklesim.open_scene("s/recipe.toml")["observed"][1].values, expected.observed[1])


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only_and_stops():
    with Workers(processes=2).pool() as on_workers:
        assert sorted(on_workers(abs, range(-300, 0))) == list(range(1, 301))
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {
            each.laddr.ip for process in ours for each in process.net_connections() if each.status == "LISTEN"
        }
    assert listening == {"127.0.0.1"}
    assert not [each for each in ours[1:] if each.is_running() and "spawn_main" in " ".join(each.cmdline())]


@contextmanager
def started(*command):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_real_cluster_survives_a_killed_worker_and_a_killed_client():
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )

    def notes():
        return {path.name: path.stat().st_mtime_ns for path in Path("s").glob(".*/notes/*.npz")}

    with ExitStack() as stack:
        scheduler = stack.enter_context(
            started(*dask, "scheduler", *local, "--port", "0", "--scheduler-file", "at.json")
        )
        wait_until(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"), scheduler)
        address = json.loads(Path("at.json").read_text())["address"]
        worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny", "--local-directory", "."]
        workers = [stack.enter_context(started(*worker)) for _ in range(2)]
        arguments = ["render", "s.toml", "--scheduler", address, "--chunk-size", "150"]
        with started(*COMMAND, *arguments) as client:
            wait_until(lambda: len(notes()) >= 10, client)
            workers[0].kill()
            wait_until(lambda: len(notes()) >= 40, client)
        first = min(notes())
        (tile,) = Path("s").glob(f".*/files/observed-tiles/{first.replace('npz', 'tif')}")
        written = tile.stat().st_mtime_ns
        assert not Path("s/observed.vrt").exists()
        run(*arguments)
        run(
            "dataset",
            ROOT / "scenes" / "training.toml",
            "--scheduler",
            address,
            "--count",
            3,
            "--size",
            16,
            "-o",
            "d",
        )
    assert (Path("s/observed-tiles") / tile.name).stat().st_mtime_ns == written
    assert [path.name for path in Path("s").glob(".*")] == [".specklesim-render"]
    specklesim.write_render("s.toml", "alone")
    for name in ("observed", "sigma", "expected", "labels"):
        with rasterio.open(f"s/{name}.vrt") as tiles, rasterio.open(f"alone/{name}.tif") as single:
            assert same(tiles.read(), single.read())
            assert (tiles.crs, tiles.transform) == (
                single.crs,
                single.transform,
            )
    assert sorted(Path("s/targets.csv").read_text().split()) == sorted(
        Path("alone/targets.csv").read_text().split()
    )
    assert Path("s/preview.png").read_bytes() == Path("alone/preview.png").read_bytes()
    assert same(
        read("d/train/00000002-observed.tif"),
        specklesim.Patches(ROOT / "scenes" / "training.toml", 16)[2]["observed"],
    )


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = run(
            "render", "s.toml", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}", status=2
        )
    assert "no Dask scheduler answers" in result.stderr
    assert not Path("s").exists()


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "specklesim[dask]" in run("render", "s.toml", "--workers", 2, status=2).stderr
