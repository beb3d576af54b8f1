"""A preview's regions are coloured as a map would colour them."""

import runpy
import sys

import numpy as np
import pytest
from PIL import Image

from specklesim import Scene, write_render
from tests.support import ROOT, save
from tests.vector.files import scene_over, square, write


def colour_shown(scene):
    """In the middle of the panel of labels."""
    write_render(scene, "out")
    pixels = np.asarray(Image.open("out/preview.png").convert("RGB")).astype(int)
    return pixels[200, 240]


def named(name, grid=None):
    return Scene(grid=grid or {"width": 16, "height": 16}, regions={name: {"label": 0, "mean": 1}})


@pytest.mark.parametrize(("name", "strongest"), [("town", 0), ("mixed_forest", 1), ("sea", 2)])
def test_towns_are_red_forest_is_green_and_water_is_blue(name, strongest):
    colour = colour_shown(named(name))
    assert colour[strongest] > np.delete(colour, strongest).max() + 40


def test_a_class_of_a_vector_file_counts_where_the_region_has_no_telling_name():
    scene = scene_over(
        write("a.gpkg", [square(0, 0, 40)], kind=["Lake"]), {"a": {"label": "Lake", "mean": 1}}
    )
    assert colour_shown(scene).tolist() == colour_shown(named("sea")).tolist()


def test_the_files_own_palette_comes_first():
    labels = save("a.tif", np.zeros((16, 16), "u1"), colormap={0: (200, 10, 150, 255)})
    assert colour_shown(named("sea", {"labels": labels})).tolist() == [200, 10, 150]


def test_the_readmes_picture_is_the_demo(monkeypatch):
    write_render(ROOT / "scenes" / "demo.toml", "demo", window=(400, 400, 256, 256))
    monkeypatch.setattr(sys, "argv", ["quicklook.py", "demo/observed.tif", "picture.jpg"])
    runpy.run_path(str(ROOT / "examples" / "quicklook.py"))
    shown = np.asarray(Image.open(ROOT / "docs" / "images" / "demo.jpg"))[400:656, 400:656]
    assert np.abs(shown.astype(int) - np.asarray(Image.open("picture.jpg"))).mean() < 1
