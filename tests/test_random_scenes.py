"""What must hold for every scene, tried on random combinations of all the keys."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
import xarray

import specklesim
from specklesim.base.settings import Settings
from specklesim.raster.formats.polsarpro import POLAR_TYPES, SCATTERING_FILES, elements
from specklesim.rendering.layers import LAYERS
from specklesim.scene.formats import FORMATS
from specklesim.scene.processing_checks import product_conflicts
from specklesim.speckle.quantities import as_intensity
from tests.random_scenes import RandomScene
from tests.support import read, same

QUICK = range(5)
LONG = range(5, 100)
#: Only a recipe writes this one, and the recipes of windows are tried below.
NOT_DRAWN = {"GridSettings.labels_offset"}
#: No scene keeps these as tables: one becomes a list of dates, one is the base of a texture's table, and one is drawn.
NOT_KEPT = {"EvenDates", "LawSettings", "RangeSettings"}

# A random scene may well have an unused region, or a DEM with voids.
pytestmark = pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")


def layers_of(image):
    layers = {name: getattr(image, name, None) for name in LAYERS}
    return {name: values for name, values in layers.items() if values is not None}


def assert_same_layers(image, wanted, part=np.s_[:, :]):
    layers = layers_of(image)
    assert layers.keys() == layers_of(wanted).keys()
    for name, values in layers_of(wanted).items():
        assert layers[name].dtype == values.dtype, name
        assert same(layers[name], values[..., *part]), name


def polsarpro_image(folder, channels):
    """Read the raw files as PolSARpro does, with none of our readers."""
    if folder.name == "S2":
        by_channel = {channel: name for name, channel in SCATTERING_FILES[POLAR_TYPES[channels]].items()}
        return [np.fromfile(folder / f"{name}.bin", "<c8") for name in by_channel.values()]
    matrix = {}
    for name, row, col, part in elements(folder.name):
        values = np.fromfile(folder / f"{name}.bin", "<f4") * {"real": 1, "imag": 1j}[part]
        matrix[row, col] = matrix.get((row, col), 0) + values
        matrix[col, row] = np.conj(matrix[row, col])
    return [matrix[place] for place in sorted(matrix)]


def stored_layers(files, kind, scene):
    """Each layer's values in the order of its array, from the files that were written, which come in that order."""
    if kind == "zarr":
        with xarray.open_zarr(files[0], consolidated=False, mask_and_scale=False) as store:
            return {name: store[name].values for name in store.data_vars}
    parts = {}
    for path in files:
        layer = re.sub(r"(_\d{8})?(_[HV]{2})*$", "", path.stem)
        if path.suffix in (".tif", ".vrt") and layer in LAYERS:
            parts.setdefault(layer, []).append(read(path, None))
        elif kind == "polsarpro" and path.is_dir() and path.name != "interferograms":
            (config,) = path.rglob("config.txt")
            parts.setdefault("observed", []).append(
                polsarpro_image(config.parent, scene.speckle.polarizations)
            )
    return {layer: np.concatenate(each) for layer, each in parts.items()}


def formats_for(scene):
    holds_matrices = (
        scene.output.quantity in ("complex", "covariance") and scene.speckle.polarizations in POLAR_TYPES
    )
    return [kind for kind in FORMATS if kind != "safe" and (kind != "polsarpro" or holds_matrices)]


def check_as_product(scene):
    """A GRD has pixels of its own, which are those of the same scene in memory once it names that format."""
    scene = scene.replace(output={"window": None})
    if list(product_conflicts(scene.speckle, scene.terrain, scene.output)):
        with pytest.raises(specklesim.InputError, match=r"GRD|Sentinel-1"):
            specklesim.write_render(scene, "product", format="safe")
        return
    specklesim.write_render(scene, "product", format="safe")
    whole = specklesim.render(scene.replace(output={"format": "safe"}))
    assert_same_layers(specklesim.render("product/recipe.toml"), whole)
    stored = specklesim.open_image("product", calibrate="sigma0").read()
    wanted = as_intensity(whole.observed, whole.quantity).reshape(stored.shape)
    # They agree to one digital number. A gap is stored as 0, and a small one is read as that.
    np.testing.assert_allclose(*np.nan_to_num(np.sqrt([stored, wanted])), atol=1 / 474)
    assert specklesim.verify(scene, "product").passed


def check_scene(seed, every_format):
    scene = specklesim.Scene(**RandomScene(seed).keys)
    whole = specklesim.render(scene)
    chance = random.Random(seed)
    rows, cols = whole.labels.shape[-2:]
    left, top, *_ = scene.output.window or (0, 0)
    col, row = chance.randrange(cols - 2), chance.randrange(rows - 2)
    width, height = chance.randint(1, cols - col), chance.randint(1, rows - row)
    window = (left + col, top + row, width, height)
    part = np.s_[row : row + height, col : col + width]
    in_window = specklesim.render(scene, window)
    assert_same_layers(in_window, whole, part)
    assert set(in_window.objects["id"]) >= set(np.unique(in_window.instances)) - {0}
    assert set(in_window.objects["id"]) <= set(whole.objects["id"])

    kinds = formats_for(scene)
    for kind in kinds if every_format else [kinds[seed % len(kinds)]]:
        files = specklesim.write_render(scene, "out", format=kind, chunk_size=32)
        stored = stored_layers(files, kind, scene)
        assert stored.keys() >= {"observed", "sigma", "labels"}
        for name, values in stored.items():
            assert same(values.ravel(), getattr(whole, name).ravel()), (kind, name)
        assert_same_layers(specklesim.render("out/recipe.toml"), whole)
        assert specklesim.verify("out/recipe.toml", "out").passed, kind
    if every_format:
        specklesim.write_render(scene, "part", window)
        assert_same_layers(specklesim.render(Path("part/recipe.toml")), whole, part)
        assert specklesim.verify(scene).passed
        check_as_product(scene)


@pytest.mark.parametrize("seed", QUICK)
def test_a_few_random_scenes(seed):
    check_scene(seed, every_format=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", LONG)
def test_many_random_scenes_in_every_format(seed):
    check_scene(seed, every_format=True)


def keys_set_in(value):
    if isinstance(value, Settings):
        for name in value.model_fields_set:
            yield f"{type(value).__name__}.{name}"
            yield from keys_set_in(getattr(value, name))
    elif isinstance(value, dict | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from keys_set_in(each)


def tables(kind=Settings):
    for each in kind.__subclasses__():
        if each.__module__.startswith("specklesim") and each.__name__ not in NOT_KEPT:
            yield each
        yield from tables(each)


def test_the_random_scenes_use_every_key():
    used = set()
    for seed in (*QUICK, *LONG):
        used.update(keys_set_in(specklesim.Scene(**RandomScene(seed).keys)))
    every_key = {f"{table.__name__}.{name}" for table in tables() for name in table.model_fields}
    assert every_key - used == NOT_DRAWN
