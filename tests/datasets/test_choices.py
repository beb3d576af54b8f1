"""Choices between tables, and scenes whose patches miss what the user meant them to show."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from specklesim import InputError, Patches, Scene, SpecklesimWarning
from tests.support import plain_scene, run, save, speckle
from tests.terrain.scenes import dem, over

LAWS = [{"law": "gamma", "shape": 2}, {"law": "lognormal", "log_variance": 0.5}]


def choosing(textures, **more):
    return plain_scene({"mean": 1, "texture": {"choice": textures}, **more})


def test_every_sample_has_the_keys_of_all_options():
    drawn = [sample["params"]["regions.a.texture"] for sample in Patches(choosing(LAWS), 8, 16)]
    assert {each["law"] for each in drawn} == {"gamma", "lognormal"}
    for each in drawn:
        wanted = [2, np.nan] if each["law"] == "gamma" else [np.nan, 0.5]
        assert [each["shape"], each["log_variance"]] == pytest.approx(wanted, nan_ok=True)


@pytest.mark.slow
def test_choices_of_any_form_load_in_batches():
    loading = pytest.importorskip("torch.utils.data")
    correlation = {"model": "gaussian", "length": {"choice": [3, "40 m", {"x": 2, "y": 5}]}}
    region = {"mean": 1, "texture": {"choice": LAWS}, "correlation": correlation}
    patches = Patches(plain_scene(region, grid={"pixel_size": 10}), 16, 24)
    batches = list(loading.DataLoader(patches, batch_size=8))
    assert [batch["observed"].shape for batch in batches] == [(8, 16, 16)] * 3
    laws = [patches.scene(index).regions["a"].texture.law for index in range(8)]
    assert batches[0]["params"]["regions.a.texture"]["law"] == laws


def test_a_range_within_an_option_is_drawn_apart_from_the_choice():
    patches = Patches(choosing([{"law": "gamma", "shape": {"uniform": [1, 5]}}, LAWS[1]]), 8, 200)
    textures = [patches.scene(index).regions["a"].texture for index in range(200)]
    shapes = [each.parameters["shape"] for each in textures if each.law == "gamma"]
    assert stats.binomtest(len(shapes), 200).pvalue > 0.01
    assert stats.kstest(shapes, stats.uniform(1, 4).cdf).pvalue > 0.01
    assert stats.kstest(shapes, stats.uniform(1, 2).cdf).pvalue < 0.01


@pytest.mark.parametrize(
    ("shape", "words"), [({"uniform": [-1, 5]}, "shape"), ({"choice": [1, 2]}, "inside another")]
)
def test_a_bad_range_within_an_option_is_refused_at_once(shape, words):
    with pytest.raises(InputError, match=words):
        choosing([LAWS[1], {"law": "gamma", "shape": shape}])


def flood(**keys):
    center = [{"uniform": [0, 128]}, {"uniform": [0, 128]}]
    return Scene(
        mosaic={"field_size": 30, "weights": {"water": 0}},
        speckle={"dates": 2},
        regions={"land": {"mean": 1}, "water": {"label": 9, "mean": 0.1}},
        changes=[{"since": 2, "type": "ellipse", "label": 9, "center": center, "size": [80, 50]}],
        **keys,
    )


def test_a_flood_far_from_most_patches_is_announced_and_the_advice_works():
    with pytest.warns(SpecklesimWarning, match="changes lie on the grid.*a width and a height of 128"):
        Patches(flood(), 128, 10)
    with pytest.warns(SpecklesimWarning, match="splits share its layout"):
        patches = Patches(flood(grid={"width": 128, "height": 128}), 128, 5)
    for sample in patches:
        assert (sample["labels"] == 9).any()


def test_a_turned_swath_is_said_to_need_room_and_the_advice_works():
    scene = over(dem(np.zeros((300, 300))), geometry="ground", heading=45)
    with pytest.raises(InputError, match=r"no patch of 256, which in radar geometry is rotated") as error:
        Patches(scene, 256)
    size = int(str(error.value).rpartition(" ")[2])
    with pytest.warns(SpecklesimWarning, match="fewer than three patches"):
        assert np.isfinite(Patches(scene, size)[0]["observed"]).mean() > 0.999


def test_a_folder_of_pictures_gets_the_line_that_speckles_them():
    Path("photos").mkdir()
    save("photos/a.tif", speckle())
    message = run("dataset", "photos/", "--count", 2, "--size", 16, status=2).stderr
    Path("s.toml").write_text(message.partition("with the line ")[2])
    run("dataset", "s.toml", "--count", 2, "--size", 16)
