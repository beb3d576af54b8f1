"""The docs' examples run: blocks that start with a file's name are saved, `console` and `python` ones run."""

import re
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
from blocks import run_blocks
from update import updated

from specklesim import benchmark
from specklesim.evaluation.measures import MEASURES
from specklesim.fields.laws import LAWS
from specklesim.filters.registry import FILTERS
from specklesim.images import products
from specklesim.rendering.layers import LAYERS
from specklesim.scene.formats import FORMATS
from tests.images.products import download_for
from tests.support import ROOT, plain_scene, run

DOCS = ROOT / "docs"
ARCHITECTURE = (DOCS / "architecture.md").read_text(encoding="utf-8")
LONG = {DOCS / "fitting.md", DOCS / "cluster.md", DOCS / "tutorial.md", *DOCS.glob("guides/*.md")}
PAGES = [
    pytest.param(page, marks=[pytest.mark.slow] if page in LONG else [], id=page.name)
    for page in [ROOT / "README.md", *sorted(DOCS.glob("**/*.md"))]
]


@pytest.fixture
def registries(monkeypatch):
    """The architecture guide adds to them; what it adds must not outlast the test."""
    monkeypatch.setattr(products, "PRODUCTS", list(products.PRODUCTS))
    with patch.dict(LAWS), patch.dict(FILTERS), patch.dict(MEASURES), patch.dict(LAYERS), patch.dict(FORMATS):
        yield


@pytest.mark.usefixtures("registries")
@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_links_and_is_up_to_date(page):
    text = page.read_text(encoding="utf-8")
    assert updated(text) == text, "run `make docs`"
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists()
    download_for(text)
    run_blocks(text, run)
    if page.name == "architecture.md":
        scene = plain_scene({"mean": 1, "texture": {"law": "power-function", "exponent": 20}}, 64)
        summary = benchmark(scene, "amplitude-mean", runs=2).summary["scene"]
        assert summary["worst_error"]["amplitude-mean"].rank == 1


EXTENSIONS = re.findall(
    r"^## Adding ([^\n]+)\n(?:(?!^## ).)*?^```python\n(.*?)^```", ARCHITECTURE, re.DOTALL | re.MULTILINE
)


@pytest.mark.parametrize("example", [pytest.param(code, id=title) for title, code in EXTENSIONS])
def test_an_example_of_an_extension_runs_as_a_script_of_its_own(example):
    Path("example.py").write_text(example, encoding="utf-8")
    result = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("script", ["bustos", "yura", "soliman", "probe"])
@pytest.mark.slow
def test_the_papers_scripts(script):
    result = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{script}.py", "--quick"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    drawn = {path.name for path in Path().glob("*.png")}
    assert drawn
    assert drawn <= {path.name for path in (ROOT / "docs" / "images").iterdir()}
