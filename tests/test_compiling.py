"""Compiling ahead, and on a second core. Each test has a cache of its own."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from numba.core.caching import NullCache

from specklesim.fields.noise import fill_noise
from tests.support import COMMAND, ROOT, run

pytestmark = pytest.mark.slow

#: It prints each kernel that the cache lacks.
UNCOMPILED = """
import importlib, pkgutil, specklesim
from specklesim.base.kernel_cache import cache_folder
for module in pkgutil.walk_packages(specklesim.__path__, "specklesim."):
    if not module.name.endswith("__main__"):
        for name, each in vars(importlib.import_module(module.name)).items():
            folder = cache_folder(each)
            if folder and not any(folder.glob(f"*.{each.py_func.__name__}-*.nbc")):
                print(module.name, name)
"""
RANDOM_SCENES = """
import warnings, specklesim
from tests.random_scenes import RandomScene
warnings.simplefilter("ignore")
for seed in range(40):
    specklesim.render(specklesim.Scene(**RandomScene(seed).keys)).coherence
"""
#: It prints how many processes a first render starts, how many outlive it, and a digest of its pixels.
FIRST_RENDER = """
import hashlib, sys, psutil, specklesim
{before}
started = []
sys.addaudithook(lambda event, details: event == "subprocess.Popen" and "compile" in details[1] and started.append(1))
texture = dict(mean=1, texture=dict(law="gamma", shape=2), correlation=dict(model="gaussian", length=3))
scene = specklesim.Scene(grid=dict(width=64, height=64), regions=dict(a=texture))
image = specklesim.render(scene, threads={threads})
print(len(started), len(psutil.Process().children()), hashlib.md5(image.observed).hexdigest())
"""


def output(*command, cache="kernels"):
    settings = {"NUMBA_CACHE_DIR": str(Path(cache).absolute()), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_after_the_compile_command_nothing_is_compiled():
    for module in ("pyogrio", "shapely"):
        pytest.importorskip(module)
    assert "fill_noise" in output(sys.executable, "-c", UNCOMPILED)
    assert "All kernels are ready" in output(*COMMAND, "compile")
    assert output(sys.executable, "-c", UNCOMPILED) == ""
    compiled = set(Path("kernels").rglob("*.nbc"))
    output(sys.executable, "-c", RANDOM_SCENES)
    for line in (
        ("render", ROOT / "scenes" / "flood.toml", "-o", "flood"),
        ("verify", "flood/recipe.toml"),
        ("verify", ROOT / "scenes" / "volcano.toml"),
        ("despeckle", "flood/observed.tif", "filtered.tif", "--filter", "ratio"),
        ("fit", "flood/observed.tif", "--band", "1", "-o", "twin.toml"),
        ("benchmark", "squares", "--filter", "lee", "--filter", "ppb"),
    ):
        assert "Compiling" not in output(*COMMAND, *line)
    assert set(Path("kernels").rglob("*.nbc")) == compiled


@pytest.mark.skipif(len(psutil.Process().cpu_affinity()) < 2, reason="it needs two cores")
def test_only_a_first_render_on_several_threads_starts_a_compiler_and_ends_it():
    def first_render(cache, threads=2, before=""):
        code = FIRST_RENDER.format(threads=threads, before=before)
        return output(sys.executable, "-c", code, cache=cache).split()

    *counts, pixels = first_render("alone", threads=1)
    assert counts == ["0", "0"]
    assert first_render("helped") == ["1", "0", pixels]
    assert first_render("helped") == ["0", "0", pixels]
    assert first_render("embedded", before="sys.executable = 'qgis'") == ["0", "0", pixels]
    assert first_render("lost", before="sys.executable = 'nowhere/python'") == ["1", "0", pixels]


def test_compiling_ahead_is_refused_where_nothing_can_be_kept(monkeypatch):
    monkeypatch.setattr(fill_noise, "_cache", NullCache())  # as Numba leaves it with no folder to write to
    assert "NUMBA_CACHE_DIR" in run("compile", status=2).stderr
