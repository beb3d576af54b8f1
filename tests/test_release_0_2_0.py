"""Scenes and filters give the arrays of release 0.2.0, and what users stored with it still opens.

If a test here fails, mend the code. Nothing in stored/0.2.0 is ever recorded again.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import specklesim
from tests.support import ROOT, listing, read, run, speckle

RELEASE = ROOT / "tests" / "stored" / "0.2.0"
LAYERS = ("observed", "sigma", "expected", "labels", "covariance", "phase", "change", "incidence", "mask")
#: The folder of each stored render, and its scene.
RENDERS = {
    "render-geotiff": "terrain-map",
    "render-cog": "dual",
    "render-polsarpro": "quad",
    "render-vrt": "changes",
    "render-zarr": "coherent",
    "render-split": "dual-split",
}

# Later releases warn of what is doubtful in these scenes, and keep their pixels.
pytestmark = pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")


def rendered(name):
    image = specklesim.render(RELEASE / "scenes" / f"{name}.toml")
    layers = {layer: getattr(image, layer, None) for layer in LAYERS}
    arrays = {layer: values for layer, values in layers.items() if values is not None}
    if len(image.targets):
        arrays["targets"] = np.array([image.targets[column] for column in ("x", "y", "power_db", "phase")])
    if image.gcps:
        arrays["gcps"] = np.array([(each.row, each.col, each.x, each.y, each.z) for each in image.gcps])
    return arrays


def patches():
    samples = list(specklesim.Patches(RELEASE / "scenes" / "ranges.toml", 12, 4, second_draw=True))
    return {name: np.array([each[name] for each in samples]) for name in ("observed", "observed2", "labels")}


def filtered():
    """The inputs are stored too, so that NumPy is free to change its generator."""
    with np.load(RELEASE / "arrays" / "filter-inputs.npz") as inputs:
        stack, matrices = inputs["stack"], inputs["matrices"]
    arrays = {name: specklesim.despeckle(stack[0], name, 4) for name in ("unet", "ppb")}
    arrays |= {name: specklesim.despeckle(stack, name, 4) for name in ("quegan", "ratio")}
    for name in ("boxcar", "refined-lee"):
        arrays[f"{name} of matrices"] = specklesim.despeckle(matrices, name, 4)
    return arrays


def filter_inputs():
    clean = np.full((4, 32, 36), 0.1)
    clean[..., 20:] = 0.02
    clean[2:, 8:14, 6:12] = 0.5
    stack = speckle(clean)
    stack[:, 25:28, :3] = np.nan
    return {"stack": stack, "matrices": rendered("quad")["observed"][0]}


def arrays_of(case):
    with warnings.catch_warnings(action="ignore", category=specklesim.SpecklesimWarning):
        return {"ranges": patches, "filters": filtered}.get(case, lambda: rendered(case))()


CASES = ["dual", "quad", "coherent", "changes", "polygons", "ranges", "filters"]
CASES += [f"terrain-{geometry}" for geometry in ("map", "slant", "ground")]


def assert_close(now, stored, name=""):
    """To 1e-4 of each value. A phase or a part of a complex number may be near 0, so it is set against its array."""
    assert (now.shape, now.dtype) == (stored.shape, stored.dtype), name
    if stored.dtype.kind in "biu":
        np.testing.assert_array_equal(now, stored, name)
    else:
        is_signed = stored.dtype.kind == "c" or np.nanmin(stored) < 0
        least = 1e-5 * np.nanmedian(np.abs(stored)) if is_signed else 0
        np.testing.assert_allclose(now, stored, rtol=1e-4, atol=least, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_whole_arrays_stay(case):
    now = arrays_of(case)
    with np.load(RELEASE / "arrays" / f"{case}.npz") as stored:
        assert stored.files
        for name in stored.files:
            assert_close(now[name], stored[name], name)


@pytest.mark.parametrize("folder", RENDERS)
def test_a_render_verifies_and_its_recipe_repeats_it(folder):
    shutil.copytree(RELEASE / folder, folder)
    run("verify", f"{folder}/recipe.toml", "--render", folder)
    again = specklesim.render(f"{folder}/recipe.toml")
    with np.load(RELEASE / "arrays" / f"{RENDERS[folder].removesuffix('-split')}.npz") as stored:
        for name in ("observed", "sigma"):
            assert_close(getattr(again, name), stored[name], name)
        # That release's recipes widen the labels' type if a raster changes them.
        np.testing.assert_array_equal(again.labels, stored["labels"])


@pytest.mark.parametrize("folder", RENDERS)
def test_a_render_is_replaced(folder):
    shutil.copytree(RELEASE / folder, folder)
    Path(folder, "notes.txt").write_text("mine")
    Path("plain.toml").write_text("grid = { width = 9, height = 9 }\nregions.a.mean = 1")
    run("render", "plain.toml", "-o", folder)
    left = ["labels.tif", "notes.txt", "observed.tif", "preview.png", "recipe.toml", "sigma.tif"]
    assert listing(folder) == left


def test_a_dataset_grows():
    shutil.copytree(RELEASE / "dataset", "dataset")
    manifest = Path("dataset/manifest.csv").read_text()
    run("dataset", RELEASE / "scenes/ranges.toml", "-o", "dataset", "--count", 4, "--size", 12)
    assert Path("dataset/manifest.csv").read_text().startswith(manifest)
    grown = np.array([read(f"dataset/train/{index:08d}-observed.tif", None) for index in range(4)])
    with np.load(RELEASE / "arrays" / "ranges.npz") as stored:
        assert_close(grown, stored["observed"])


def test_a_dataset_with_terrain_and_polygons_is_still_known_as_its_scenes():
    """Its fingerprint holds every key with its default, so a new key must leave no trace where it is not set."""
    for name in ("terrain-map", "polygons"):
        shutil.copytree(RELEASE / f"dataset-{name}", name)
        run("dataset", RELEASE / f"scenes/{name}.toml", "-o", name, "--count", 2, "--size", 8)
        assert Path(name, "train/00000001-observed.tif").exists()
