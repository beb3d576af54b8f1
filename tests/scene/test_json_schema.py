"""The schema and the page of keys are derived from the tables' fields. Here they are tried against the loader."""

import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest
from key_page import TABLES, limits

import specklesim
from specklesim.base.settings import parse
from specklesim.scene.json_schema import scene_schema, schema_text
from tests.random_scenes import RandomScene
from tests.support import ROOT, run

VALIDATOR = jsonschema.Draft7Validator(json.loads(schema_text()))
DEFINITIONS = scene_schema()["definitions"] | {"Scene": scene_schema()}


def mistakes(text):
    """As an editor would see them, to which a date is text."""
    keys = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [jsonschema.exceptions.best_match([each]).message for each in VALIDATOR.iter_errors(keys)]


def test_the_command_writes_a_valid_schema():
    run("schema")
    written = Path("scene.schema.json").read_text(encoding="utf-8")
    assert written == schema_text()
    jsonschema.Draft7Validator.check_schema(json.loads(written))
    assert "--force" in run("schema", status=2).output


@pytest.mark.parametrize("name", DEFINITIONS)
def test_every_table_and_key_is_described(name):
    table = DEFINITIONS[name]
    assert table["title"]
    assert table["description"]
    assert [key for key, node in table["properties"].items() if not node.get("description")] == []


@pytest.mark.filterwarnings("ignore::specklesim.errors.SpecklesimWarning")
@pytest.mark.parametrize("seed", range(20))
def test_a_random_scene_is_valid(seed):
    keys = json.loads(json.dumps(RandomScene(seed).keys, default=str))
    assert [each.message for each in VALIDATOR.iter_errors(keys)] == []


def is_refused_for_its_size(model, key, value):
    try:
        parse(model, {key: value}, "table")
    except specklesim.InputError as error:
        return bool(re.search(rf"\b{key}: [^\n]*(must be (an integer )?from|must be positive)", str(error)))
    return False


@pytest.mark.parametrize("name", DEFINITIONS)
def test_the_stated_limits_are_those_that_the_loader_holds(name):
    for key, node in DEFINITIONS[name]["properties"].items():
        if limits(node) and name != "ChangeSettings":  # a change's shape is checked as a shape
            low, high = limits(node)
            values = [low - (abs(low) or 1) / 50, low, high, high * 1.02]
            refused = [is_refused_for_its_size(TABLES[name], key, each) for each in values]
            assert refused == [True, False, False, True], key


def test_every_scene_that_we_ship_show_or_write_is_valid():
    run("new", "--example", "flood")
    run("render", "scene.toml", "--window", 0, 0, 16, 16)
    paths = [*ROOT.glob("scenes/**/*.toml"), *ROOT.glob("tests/stored/**/*.toml"), Path("scene/recipe.toml")]
    texts = {path: path.read_text(encoding="utf-8") for path in paths}
    for page in ROOT.glob("docs/**/*.md"):
        texts |= {
            block[:30]: block
            for block in re.findall(
                r"^```toml\n(# \S+\.toml\n.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
            )
        }
    assert len(texts) > 60
    assert {name: mistakes(text) for name, text in texts.items() if mistakes(text)} == {}


@pytest.mark.parametrize(
    "line",
    [
        "speckle.loks = 3",
        "speckle.looks = 0.1",
        'speckle.sensor = "ers"',
        'regions.a.correlation = { model = "gaussian", lenght = 3 }',
        "regions.a.targets = { density = 1e-4 }",
        "speckle.looks = { uniform = [1, 2, 3] }",
        "seed = { uniform = [1, 2] }",
        "speckle.response.x.bandwidth = 2",
    ],
)
def test_a_mistake_is_one_for_the_schema_and_for_the_code(line):
    scene = 'grid = { width = 8, height = 8 }\nregions.a.mean = 1\nregions.a.texture = { law = "gamma", shape = 2 }\n'
    assert not mistakes(scene)
    assert mistakes(scene + line)
    with pytest.raises(specklesim.InputError):
        specklesim.Scene(**tomllib.loads(scene + line))
