from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from specklesim import InputError, Scene, load_scene, render
from tests.support import ROOT, plain_scene, same, textured

CLEAN = """\
# Forêt
[grid]
width = 32
height = 32
[output]
quantity = "db"
[regions."forêt"]
mean_db = -7.5
texture = { law = "gamma", shape = 2.5, method = "inverse-cdf" }
correlation = { model = "gaussian", length = 3, periodic = false }
"""


def loaded(data):
    Path("s.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_scene("s.toml")


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("gamma", "Gamma").replace('"db"', '"dB"').replace("inverse-cdf", "Inverse_CDF"),
        CLEAN.replace("[grid]", "[Grid]").replace("mean_db", "Mean_dB").replace("false", "False"),
        CLEAN.replace('"db"', "“db”").replace("-7", "−7").replace("width =", "width\u00a0="),
        CLEAN.replace('"forêt"', "forêt"),
        CLEAN.replace("ê", "e\u0302"),
        CLEAN.replace("32", "32.0").replace("2.5", '"2.5"'),
        CLEAN.replace('"forêt"', '"for\\u00eat"').replace("Forêt", "Лес").encode("cp1251"),
    ],
)
def test_however_it_was_saved_it_gives_the_clean_result(data):
    assert same(render(loaded(data)).observed, render(loaded(CLEAN)).observed)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("length", "lenght", r'correlation\.lenght: unknown key; did you mean "length"\?$'),
        ("2.5", "2,5", "line 9, .*decimal comma"),
        ("-7.5", '"-7,5"', "mean_db: .*decimal comma; write -7.5"),
        ("width = 32", r'labels = "C:\Users\a.tif"', "Windows path's backslashes"),
        ("width = 32", r'labels = "data\new.tif"', "backslash in a Windows path"),
        ("width = 32", r"labels = 'C:\a.tif'", "Windows path with backslashes"),
        ("inverse-cdf", "reductio", 'did you mean "reduction"'),
        ('2.5, method = "inverse-cdf"', '1.2, method = "reduction"', 'use method = "inverse-cdf"'),
        ("2.5", "0.01", "shape: must be from 0.05 to 1000"),
        ("2.5", "nan", "shape: must be a finite number"),
        ("length = 3", "length = 1e9", "length: must be from"),
        ("length = 3", 'length = "3 miles"', "unknown unit"),
        ("width = 32", "width = 100000001", "from 1 to 100,000,000"),
        ("width = 32", "width = true", "width: must be a finite number"),
        ("height = 32", "width = 32", "given twice"),
        ("# Forêt", "version = 2", "upgrade specklesim"),
        ("height = 32", 'height = 32\ncrs = "EPSG:1"\npixel_size = 1', "not a known CRS"),
        ("height = 32", 'height = 32\ncrs = "s.toml"\npixel_size = 1', "not a known CRS"),
        ("mean_db", "mean", "for decibels write mean_db = -7.5"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(old, new, words):
    with pytest.raises(InputError, match=f"(?s)^s.toml.*{words}"):
        loaded(CLEAN.replace(old, new))


def test_all_mistakes_are_listed_at_once():
    text = CLEAN.replace("height", "hieght").replace("-7.5", "-7,5\nlabel = 1").replace("gaussian", "gauss")
    with pytest.raises(InputError, match="5 mistakes") as caught:
        loaded(text + "[regions.b]\nlabel = [2, 1]\n")
    for words in ("hieght", "decimal comma", "gauss", "regions.b.mean", 'already belongs to region "forêt"'):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"II*\0\1\2\xff\xfe\3\4", "not a text file"),
        (b"#" * 20_000_001, "limit of 20.0 MB"),
        (CLEAN.replace("ê", "e").replace('"foret"', '"лес"').encode("cp1251"), "save the file as UTF-8"),
        (b"a = " + b"[" * 5000, "nest too deeply"),
        (b"a." * 1000 + b"a = 1", "line 1: its keys nest too deeply"),
        (b"[regions." + b"a." * 100_000 + b"a]", "nest too deeply"),
        (b"regions = " + b"{a.b.c.d = " * 200 + b"1" + b"}" * 200, "nest too deeply"),
    ],
    ids=["binary", "huge", "cyrillic", "deep", "deep key", "deep heading", "deep tables"],
)
def test_files_that_are_no_scene(data, words):
    with pytest.raises(InputError, match=words):
        loaded(data)


JUNK = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=4)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["x", "y", "law"]), inner),
    max_leaves=4,
)


def places(value, at=()):
    for key, each in (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    ):
        yield (*at, key)
        yield from places(each, (*at, key))


@given(JUNK)
def test_any_value_under_any_key_is_taken_or_refused_cleanly(junk):
    def good():
        shapes = [{"type": "line", "label": 1, "points": [[0, 0], [5, 5]]}]
        grid = {"width": 8, "height": 8, "crs": 4326, "origin": [0, 0], "pixel_size": 1, "nodata": 3}
        return {
            "grid": grid,
            "speckle": {"looks": 1},
            "regions": {"a": {"label": "rest", **textured()}},
            "shapes": shapes,
        }

    for *parents, last in places(good()):
        keys = table = good()
        for key in parents:
            table = table[key]
        table[last] = junk
        try:
            assert Scene(**keys).regions
        except InputError as error:
            assert str(error).startswith("scene")


def test_a_number_just_past_a_limit_is_shown_in_full():
    with pytest.raises(InputError, match=r"to 1000000, not 1000001$"):
        plain_scene(textured(length=1_000_001))


def test_python_keys_raise_the_same_error():
    with pytest.raises(InputError, match=r"^scene: speckle\.looks: must be from 0\.5"):
        plain_scene(looks=0.1)


@pytest.mark.parametrize("path", sorted((ROOT / "scenes").rglob("*.toml")), ids=lambda path: path.stem)
def test_ready_scenes_render(path):
    assert render(path, load_scene(path).output.window or (0, 0, 128, 128)).sigma.min() > 0
