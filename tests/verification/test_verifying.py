import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from specklesim import Scene, render, verify
from tests.support import failed, plain_scene, run, textured


@pytest.mark.slow
def test_at_most_two_percent_of_right_scenes_fail():
    heavy = {
        "mean": 1,
        "texture": {"law": "inverse-gamma", "shape": 2.5},
        "correlation": {"model": "gaussian", "length": 2, "of": "gaussian"},
    }
    regions = {"a": textured(1, length=3), "b": textured(2, "exponential", 1.5), "c": heavy, "d": {"mean": 2}}
    scene = Scene(
        grid={"width": 500, "height": 256},
        regions={name: {"label": label, **region} for label, (name, region) in enumerate(regions.items())},
        shapes=[
            {"type": "rectangle", "label": i, "corner": [160 * i, 0], "size": [160, 256]} for i in (1, 2, 3)
        ],
    )
    results = [verify(scene, seed=seed, threads=1) for seed in range(200)]
    assert sum(not result.passed for result in results) <= 4
    assert {region.status for region in results[0].regions} == {"ok"}


@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.parametrize(
    ("model", "shape", "looks"),
    [("gaussian", 2, 3), ("exponential", 1, 1), ("gaussian", 0.5, 1), ("exponential", 8, 4)],
)
def test_fifteen_percent_off_is_caught(model, shape, looks, factor):
    def scene(s=1, n=1, length=1):
        return plain_scene(textured(shape * s, model, 4 * length), 1024, looks * n)

    assert "law of σ" in failed(verify(scene(), render(scene(s=factor))))
    assert "looks" in failed(verify(scene(), render(scene(n=factor))))
    assert failed(verify(scene(), render(scene(length=factor)))) == {"correlation"}


def test_a_wrong_mean_and_holes_are_caught():
    scene = plain_scene(textured(), 512)
    assert "mean" in failed(verify(scene, render(plain_scene(textured(mean=1.1), 512))))
    assert "mean" in failed(verify(plain_scene(), render(plain_scene({"mean": 1.001}))))
    image = render(scene)
    image.observed[5, 5] = np.nan
    assert failed(verify(scene, image)) == {"valid pixels"}


def test_a_small_region_is_not_judged():
    result = verify(plain_scene(textured(length=40), 128))
    assert result.passed
    assert result.regions[0].status == "too small"
    assert [check.name for check in result.regions[0].checks if check.status == "ok"] == ["looks"]


def test_a_huge_scene_is_sampled_in_bounded_memory():
    tracemalloc.start()
    result = verify(plain_scene(textured(), 10**6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.regions[0].status == "ok"
    assert result.sampled < 1e-5
    assert peak < 400e6


def test_the_command_prints_draws_and_exits_one_on_a_mismatch():
    run("new")
    assert "3 agree" in run("verify", "scene.toml").stdout
    assert Path("scene-verify.png").exists()
    run("render", "scene.toml")
    Path("scene.toml").write_text(Path("scene.toml").read_text().replace("looks = 3", "looks = 4"))
    report = json.loads(run("verify", "scene.toml", "--render", "scene", "--json", status=1).stdout)
    looks = next(check for check in report["regions"][0]["checks"] if check["name"] == "looks")
    assert not report["passed"]
    assert looks["measured"] == pytest.approx(3, rel=0.03)


def test_another_speckle_seed_changes_the_speckle_alone():
    scene = plain_scene(textured(), 128)
    first, second = (
        {check.name: check.measured for check in verify(scene, speckle_seed=seed).regions[0].checks}
        for seed in (1, 2)
    )
    assert first["mean"] == second["mean"]
    assert first["looks"] != second["looks"]
