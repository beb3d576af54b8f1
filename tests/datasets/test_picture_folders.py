import csv
import pickle
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from specklesim import InputError, Patches, Scene, SpecklesimWarning, load_scene, render
from tests.support import read, run


def picture(number, rows=40, cols=50):
    """Every pixel says which picture it is of, and where it lies."""
    return (number * 5000 + np.arange(rows * cols).reshape(rows, cols) + 1).astype(np.uint16)


def photos(count, folder="photos"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number in range(count):
        Image.fromarray(picture(number, 40 + number, 50 - number)).save(f"{folder}/{number}.png")
    Path(folder, "notes.txt").write_text("not a picture")
    Path(folder, "._0.png").write_text("left by macOS")


def scene(mean="photos/", **keys):
    return Scene(regions={"all": {"mean": mean}}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 12])
def test_patches_are_cut_from_all_over_each_picture_and_splits_share_none(count):
    photos(count)
    seen = {}
    for split in ("train", "validation", "test"):
        corners = set()
        for sample in Patches(scene(), 32, 120, split=split):
            number, place = divmod(int(sample["sigma"][0, 0]) - 1, 5000)
            whole = picture(number, 40 + number, 50 - number)
            row, col = divmod(place, whole.shape[1])
            assert np.array_equal(sample["sigma"], whole[row : row + 32, col : col + 32])
            assert sample["params"] == {"regions.all.mean": f"photos/{number}.png"}
            assert seen.setdefault(number, split) == split
            corners |= {row == 0 and "top", row == len(whole) - 32 and "bottom", col == 0 and "left"}
        assert corners >= {"top", "bottom", "left"}
    assert len(seen) == count
    assert list(seen.values()).count("train") == count - 2


@pytest.mark.parametrize("image", ["photos", "photos/*.png", "photos\\", "pho*/**/?.png", Path("photos")])
def test_any_way_of_naming_them(image):
    photos(4)
    samples = pickle.loads(pickle.dumps(Patches(scene({"Image": image, "quantity": "amplitude"}), 8, 10)))
    assert [int(each["sigma"][0, 0] ** 0.5 // 5000) for each in samples][-2:] == [2, 3]


def test_the_commands_take_a_folder_beside_the_scene():
    photos(4, "data/my [photos]")
    Path("data/s.toml").write_text('regions.all.mean = { image = "my [photos]/", quantity = "amplitude" }')
    dataset = ["dataset", "data/s.toml", "--count", 10, "--size", 32, "-o", "set"]
    run(*dataset)
    with open("set/manifest.csv") as file:
        assert list(csv.DictReader(file))[9]["regions.all.mean.image"] == "my [photos]/3.png"
    run("render", "data/s.toml", "-o", "one")
    assert np.array_equal(render("one/recipe.toml").observed, read("one/observed.tif"))
    assert len({render(load_scene("data/s.toml"), seed=seed).sigma.shape for seed in range(20)}) == 4
    Image.fromarray(picture(7, 42, 48)).save("data/my [photos]/2.png")
    assert "another scene" in run(*dataset, status=2).stderr


def test_small_pictures_are_left_out_and_move_no_other():
    photos(12)
    with pytest.warns(SpecklesimWarning, match="3 of 12 pictures hold no patch of 41"):
        patches = Patches(scene(), 41, 60)
    names = [sample["params"]["regions.all.mean"] for sample in patches]
    assert set(names[9::10]) == {"photos/9.png"}
    assert "photos/0.png" not in names
    with pytest.raises(InputError, match="at most 45"):
        Patches(scene(), 46)
    with pytest.warns(SpecklesimWarning), pytest.raises(InputError, match="every picture of the test split"):
        Patches(scene(), 42)[9]
    assert Patches(scene(grid={"width": 64, "height": 64}), 64)[0]["sigma"].shape == (64, 64)


def test_too_few_pictures_are_split_within_themselves():
    photos(1)
    used = {}
    for index, sample in enumerate(Patches(scene(), 8, 100)):
        for value in sample["sigma"].ravel():
            assert used.setdefault(value, max(index % 10, 7)) == max(index % 10, 7)


@pytest.mark.parametrize(
    ("image", "words"), [("empty/", "put files such as"), ("gone/", "check the path"), ("*.gif", "no image")]
)
def test_no_pictures(image, words):
    Path("empty").mkdir()
    for mean in (image, {"image": image}):
        with pytest.raises(InputError, match=words) as error:
            scene(mean)
        assert "regions.all.mean" in str(error.value)
        assert "grid" not in str(error.value)


def test_a_broken_picture_is_found_before_any_sample_is_written():
    photos(12)
    Path("photos/7.png").write_text("broken")
    Path("s.toml").write_text('regions.all.mean = "photos"')
    assert "7.png" in run("dataset", "s.toml", "--size", 8, "-o", "set", status=2).stderr
    assert not Path("set").exists()


def test_a_number_in_quotes_is_no_folder():
    photos(3, "2")
    assert render(scene("2", grid={"width": 4, "height": 4})).sigma.mean() == 2
