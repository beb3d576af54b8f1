"""Scenes and renders as a notebook uses them: made from arrays, copied with changes, printed and drawn."""

import gc
import pickle
import shutil

import cloudpickle
import numpy as np
import pytest
import xarray
from matplotlib import pyplot

import specklesim
from specklesim import InputError, Scene, render
from tests.support import SENTINEL1, plain_scene, run, same, save

ROWS, COLS = np.indices((48, 64))
LABELS = (COLS > 20).astype(np.uint8)
MEAN = (0.01 + COLS / 300).astype(np.float32)
HEIGHTS = (100 * np.exp(-((ROWS - 20) ** 2 + (COLS - 40) ** 2) / 200)).astype(np.float32)
VELOCITY = (ROWS / 1000).astype(np.float32)


def scene_of(labels, mean, heights, velocity):
    return Scene(
        grid={"labels": labels, "pixel_size": 30},
        regions={
            "sand": {"label": 0, "mean_db": -20},
            "crops": {"label": 1, "mean": mean, "velocity": velocity},
        },
        speckle={"dates": 2, "wavelength": SENTINEL1},
        terrain={"dem": heights},
        output={"quantity": "complex"},
    )


def test_arrays_give_what_files_of_them_give_and_the_recipe_stands_alone():
    arrays = (LABELS, MEAN, HEIGHTS, VELOCITY)
    expected = render(scene_of(*(save(f"{number}.tif", each) for number, each in enumerate(arrays)))).observed
    scene = scene_of(*arrays)
    assert same(render(scene).observed, expected)

    specklesim.write_render(scene, "first")
    pickled = pickle.dumps(scene)
    temporary = str(scene.grid.labels)
    del scene
    gc.collect()
    with pytest.raises(FileNotFoundError):
        np.load(temporary)
    shutil.move("first", "moved")
    assert same(render(specklesim.load_scene("moved/recipe.toml")).observed, expected)
    assert same(render(pickle.loads(pickled)).observed, expected)


def test_what_is_made_from_a_scene_keeps_its_arrays_even_in_another_process():
    def scene():
        return Scene(regions={"a": {"mean": MEAN}})

    def check(copy, lazy, patches):
        gc.collect()
        assert same(render(copy).sigma, MEAN)
        assert same(lazy.sigma.values, MEAN)
        assert np.isin(patches[0]["sigma"], MEAN).all()

    made = [scene().replace(seed=1), specklesim.open_scene(scene()), specklesim.Patches(scene(), size=16)]
    check(*made)
    pickled = cloudpickle.dumps(made)
    made.clear()
    check(*pickle.loads(pickled))


def test_a_scene_keeps_the_array_as_it_was():
    mean = MEAN.copy()
    scene = Scene(regions={"a": {"mean": mean}})
    mean[:] = 1
    assert same(render(scene).sigma, MEAN)


def test_a_data_array_brings_its_place():
    coordinates = {"y": 4_000_000 - 30 * (np.arange(48) + 0.5), "x": 500_000 + 30 * (np.arange(64) + 0.5)}
    labels = xarray.DataArray(LABELS.T, coordinates, ("x", "y"))
    made = render(Scene(grid={"labels": labels}, regions={"a": {"label": "rest", "mean": 1}}))
    assert same(made.labels, LABELS)
    assert made.transform[:6] == (30, 0, 500_000, 0, -30, 4_000_000)


@pytest.mark.parametrize("labels", [LABELS.astype(str), np.ones((0, 4)), LABELS.tolist()])
def test_what_is_no_array_of_numbers_gets_a_short_message(labels):
    with pytest.raises(InputError, match="labels") as error:
        Scene(grid={"labels": labels}, regions={"a": {"label": "rest", "mean": 1}})
    assert len(str(error.value)) < 500


def test_replace_changes_only_the_keys_that_it_names():
    run("new")
    scene = specklesim.load_scene("scene.toml")
    name, *others = scene.regions
    changed = scene.replace(
        speckle={"looks": 9}, regions={name: {"mean": 2, "texture": None, "correlation": None}}
    )
    assert changed.speckle.looks == 9
    assert scene.speckle.looks != 9
    assert [changed.regions[each] for each in others] == [scene.regions[each] for each in others]
    made = render(changed, window=(0, 0, 128, 128))
    (label,) = (label for label, each in made.class_names.items() if each == name)
    assert (made.labels == label).any()
    assert (made.sigma[made.labels == label] == 2).all()


def test_a_new_seed_by_replace_is_that_of_a_new_scene():
    assert same(
        render(plain_scene(side=32).replace(seed=5)).observed, render(plain_scene(side=32, seed=5)).observed
    )


def test_a_change_is_checked_and_assignment_points_to_replace():
    scene = plain_scene()
    with pytest.raises(InputError, match=r"speckle\.looks"):
        scene.replace(speckle={"looks": -1})
    assert scene.model_copy(update={"speckle": {"looks": 2}}).speckle.looks == 2
    with pytest.raises(InputError, match="replace"):
        scene.speckle.looks = 2


def test_summaries_are_short():
    scene = scene_of(LABELS, MEAN, HEIGHTS, VELOCITY)
    results = specklesim.benchmark(plain_scene(side=64), "lee", runs=2)
    for thing, word in ((scene, "sand, crops"), (render(scene), "date 2, row 48"), (results, "1. lee")):
        assert word in repr(thing)
        assert len(repr(thing)) < 400


def test_plot_shows_the_date_and_polarization_that_are_asked_for():
    made = render(
        plain_scene(side=32, speckle={"dates": 2, "polarizations": ["VV", "VH"]}, output={"quantity": "db"})
    )
    figure = made.plot(1, "vh")
    pyplot.close(figure)
    _, truth, observed = (panel.images[0].get_array() for panel in figure.axes[:3])
    np.testing.assert_allclose(observed, made.observed[1, 1], atol=1e-4)
    np.testing.assert_allclose(truth, 10 * np.log10(made.sigma[1]), atol=1e-4)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a"]
