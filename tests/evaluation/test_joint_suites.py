"""The benchmark on stacks and on covariance."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import specklesim
from specklesim.filters.registry import FILTERS
from tests.support import DUAL, ROOT, SEA, agrees, plain_scene, quad_scene, run


def values(results, name, measure):
    return [row.value for row in results.rows if (row.filter, row.measure) == (name, measure)]


def test_the_unfiltered_wishart_distance_and_biases_are_as_known():
    forest = {"mean": 1, "scattering": {"entropy": 0.9, "anisotropy": 0.1, "alpha": 50}}
    results = specklesim.benchmark(quad_scene(forest, 48, 9), runs=8)
    assert [each.filter for each in results.leaderboard] == ["boxcar", "refined-lee", "unfiltered"]
    assert agrees(values(results, "unfiltered", "wishart_distance"), 9 / (2 * (9 - 3)))
    assert not agrees(values(results, "unfiltered", "wishart_distance"), 9 / (2 * (10 - 3)))
    assert agrees(values(results, "unfiltered", "entropy_bias"), 0.79 - 0.9, 0.005)
    assert agrees(values(results, "unfiltered", "anisotropy_bias"), 0.39 - 0.1, 0.005)
    assert max(values(results, "truth", "wishart_distance")) < 1e-9


def test_the_true_matrix_is_the_mean_under_a_response_with_noise_and_targets():
    region = {**SEA, "targets": {"density": 0.002, "power_db": -5}}
    scene = quad_scene(region, 40, 100, {"sensor": "sentinel1-iw-grdh", "noise_floor_db": -25})
    (distance,) = values(specklesim.benchmark(scene, "boxcar", runs=1), "unfiltered", "wishart_distance")
    assert distance == pytest.approx(9 / (2 * 97), rel=0.15)


def test_a_plug_in_can_ask_for_a_covariance():
    def doubled(matrices):
        assert matrices.shape == (2, 2, 24, 24)
        assert matrices.dtype == np.complex64
        return np.broadcast_to(2 * np.eye(2)[:, :, None, None], matrices.shape)

    def lopsided(matrices):
        return matrices * np.tri(2)[:, :, None, None]

    def indefinite(matrices):
        return np.broadcast_to(np.array([[1, 2], [2, 1.0]])[:, :, None, None], matrices.shape)

    doubled.takes = lopsided.takes = indefinite.takes = "covariance"
    copy = f'"{sys.executable}" -c "import shutil, sys; shutil.copy(*sys.argv[1:])" {{covariance}} {{output}}'
    scene = plain_scene(side=24, looks=5, speckle=DUAL)
    results = specklesim.benchmark(scene, [doubled, lopsided, indefinite, "lee"], {"copy": copy}, runs=1)
    assert values(results, "doubled", "wishart_distance") == [pytest.approx(0.5, rel=1e-4)]
    assert values(results, "doubled", "span_bias") == [pytest.approx(100)]
    assert values(results, "indefinite", "not_semidefinite") == [100]
    assert values(results, "copy", "wishart_distance") == values(results, "unfiltered", "wishart_distance")
    assert "not Hermitian" in results.failures["scene", "lopsided"]
    assert "these scenes hold covariance" in results.failures["scene", "lee"]


def test_a_plug_in_can_ask_for_a_stack():
    def mean(stack, looks):
        assert stack.shape == (5, 64, 64)
        assert looks == 2
        return np.broadcast_to(stack.mean(axis=0), stack.shape)

    mean.takes = "stack"
    copy = f'"{sys.executable}" -c "import shutil, sys; shutil.copy(*sys.argv[1:])" {{stack}} {{output}}'
    results = specklesim.benchmark(
        plain_scene(side=64, looks=2, speckle={"dates": 5}), [mean, "boxcar:size=1"], {"copy": copy}, runs=4
    )
    assert agrees(values(results, "mean", "enl"), 10)
    assert values(results, "copy", "gain") == values(results, "boxcar:size=1", "gain") == [0] * 4
    alone = specklesim.benchmark(plain_scene(side=16), [mean, "boxcar"], runs=1)
    assert "the suite multi-date" in alone.failures["scene", "mean"]


def test_otherwise_a_scene_gives_its_first_image():
    results = specklesim.benchmark(ROOT / "scenes" / "flood.toml", "boxcar:size=1", runs=1)
    image = specklesim.render(ROOT / "scenes" / "flood.toml")
    ratio = image.expected[0, 0].astype(float) / image.observed[0, 0]
    assert values(results, "unfiltered", "divergence") == [pytest.approx(np.mean(ratio - np.log(ratio) - 1))]
    with pytest.raises(specklesim.InputError, match="share no score"):
        specklesim.benchmark(["quad-fields", "squares"])
    with pytest.raises(specklesim.InputError, match="no Wishart law"):
        specklesim.benchmark("quad-fields", looks=1.5)


def test_coherence_costs_a_stack_filter_and_no_other():
    results = specklesim.benchmark(["stack-steady", "stack-coherent"], ["quegan", "kuan"], runs=2)
    steady, coherent = (results.summary[scene]["divergence"] for scene in results.summary)
    assert coherent["quegan"].mean > 3 * steady["quegan"].mean
    assert coherent["kuan"].mean == pytest.approx(steady["kuan"].mean, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suite", "rows", "column"), [("multi-date", len(FILTERS) + 3, "change"), ("polarimetric", 3, "edges")]
)
def test_a_suite_is_asked_for_by_name(suite, rows, column):
    run("benchmark", suite, "--runs", 1)
    board = json.loads(Path("benchmark/results.json").read_text())["leaderboard"]
    assert len(board) == rows
    assert board[-1]["filter"] == "unfiltered"
    assert column in board[0]["columns"]
    assert "data:image/png" in Path("benchmark/report.html").read_text()


def test_a_region_that_comes_later_is_not_missed_on_the_first_date():
    regions = {"land": {"label": 0, "mean": 1, "offsets_db": [0, 1, 2]}, "water": {"label": 1, "mean": 0.1}}
    flood = {"since": 3, "type": "rectangle", "label": 1, "corner": [0, 0], "size": [8, 8]}
    scene = specklesim.Scene(
        grid={"width": 16, "height": 16}, speckle={"dates": 3}, regions=regions, changes=[flood]
    )
    assert "bias:water" not in specklesim.benchmark(scene, "boxcar", runs=1).summary["scene"]
