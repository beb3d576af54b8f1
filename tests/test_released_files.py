"""What users stored with release 0.1.0 still verifies, renders again, is replaced, grows and resumes."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import specklesim
from tests.support import ROOT, listing, read, run

RELEASE = ROOT / "tests" / "stored" / "0.1.0"


@pytest.fixture(autouse=True)
def stored_files(in_own_folder):
    assert specklesim.__version__ != "0.1.0"
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


def assert_close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-4)


def test_a_render_verifies_and_its_recipe_repeats_it():
    run("verify", "render/recipe.toml", "--render", "render")
    again = specklesim.render("render/recipe.toml")
    for name in ("observed", "sigma", "expected", "labels"):
        assert_close(getattr(again, name), read(f"render/{name}.tif", None).squeeze())


@pytest.mark.parametrize("folder", ["render", "render-vrt", "render-zarr"])
def test_a_render_is_replaced(folder):
    Path(folder, "notes.txt").write_text("mine")
    Path("plain.toml").write_text("grid = { width = 9, height = 9 }\nregions.a.mean = 1")
    run("render", "plain.toml", "-o", folder)
    left = ["labels.tif", "notes.txt", "observed.tif", "preview.png", "recipe.toml", "sigma.tif"]
    assert listing(folder) == left


def test_an_interrupted_render_resumes():
    finished = {path.name: path.read_bytes() for path in Path().glob("*/.*/files/observed-tiles/*.tif")}
    run("render", "scene.toml", "-o", "render-interrupted", "--format", "vrt", "--chunk-size", 32)
    assert len(finished) == 3
    for name, content in finished.items():  # they carry the old release's tag, so a redone one would differ
        assert Path("render-interrupted/observed-tiles", name).read_bytes() == content
    assert_close(read("render-interrupted/observed.vrt", None), specklesim.render("scene.toml").observed)


@pytest.mark.parametrize("kind", ["geotiff", "zarr"])
def test_a_dataset_grows(kind):
    folder = Path(f"dataset-{kind}")
    manifest = (folder / "manifest.csv").read_text()
    run("dataset", "scene.toml", "-o", folder, "--format", kind, "--count", 5, "--size", 16, "--second-draw")
    assert (folder / "manifest.csv").read_text().startswith(manifest)
    for index, sample in enumerate(specklesim.Patches("scene.toml", 16, 5, second_draw=True)):
        for name in ("observed", "observed2", "sigma", "expected", "labels"):
            if kind == "zarr":
                stored = pytest.importorskip("zarr").open(folder / "dataset.zarr")[name][index]
            else:
                stored = read(folder / f"train/{index:08d}-{name}.tif", None).squeeze()
            assert_close(stored, sample[name])


def test_an_interrupted_benchmark_resumes():
    lines = Path("benchmark-interrupted/.progress.jsonl").read_text().strip().splitlines()
    entries = [entry for line in lines for entry in json.loads(line).values()]
    timed = {entry["values"]["seconds"] for entry in entries if "seconds" in entry["values"]}
    resumed = specklesim.benchmark("scene.toml", ["lee", "frost"], runs=3, output="benchmark-interrupted")
    # No run takes the very same time twice, so these were kept, while the newer measures were added.
    assert len(timed) == 4
    assert timed < {row.value for row in resumed.rows if row.measure == "seconds"}
    fresh = specklesim.benchmark("scene.toml", ["lee", "frost"], runs=3)
    assert_close(*([row.value for row in each.rows if row.measure != "seconds"] for each in (resumed, fresh)))
    with open("benchmark-interrupted/results.csv") as file:
        assert len(list(csv.DictReader(file))) == len(resumed.rows)
