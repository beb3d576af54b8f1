"""Ties, marks and the leaderboard."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from specklesim import benchmark
from specklesim.evaluation.measures import entry_of
from specklesim.evaluation.ranking.paired_tests import wilcoxon
from specklesim.evaluation.ranking.results import leaderboard
from specklesim.evaluation.ranking.summary import Row, significant_differences, summarise


def compared(measure, **by_filter):
    rows = [
        Row("s", name, run, measure, value)
        for name, values in by_filter.items()
        for run, value in enumerate(values)
    ]
    return summarise(rows)["s"][measure]


def test_a_tie_holds_both_ways():
    result = compared("gain", good=[5, 5.1, 4.9], poor=[1, 1.2, 0.9], level=[1.1, 1, 1])
    assert {name: each.tied_with for name, each in result.items()} == {
        "good": [],
        "poor": ["level"],
        "level": ["poor"],
    }


def test_a_miss_below_the_truth_is_as_bad_as_one_above():
    result = compared(
        "mean", truth=[1, 1, 1], dark=[0.7, 0.71, 0.7], bright=[1.3, 1.3, 1.29], near=[1.1, 1.1, 1.11]
    )
    assert result["near"].rank == 1
    assert result["dark"].tied_with == ["bright"]


def test_intervals_and_paired_ties():
    shared = np.array([0, 5, -3, 8, 1.0])
    gains = {
        "truth": shared + np.inf,
        "a": shared + 0.1,
        "b": np.add(shared, [0, 0.01, 0, 0.02, 0]),
        "c": np.add(shared, [1, -1, 1, -1, 0]),
    }
    result = compared("gain", **gains)
    assert (result["a"].mean, result["a"].margin) == pytest.approx(
        (2.3, 2.7764451 * shared.std(ddof=1) / 5**0.5)
    )
    # a and b have nearly the same interval, yet a wins every draw.
    assert (result["a"].rank, result["a"].tied_with, result["truth"].rank) == (1, ["c"], None)


def marked(measure="gain", **by_filter):
    return [name for name, each in compared(measure, **by_filter).items() if each.best]


@pytest.mark.parametrize(("measure", "runs"), [("gain", 5), ("divergence", 5), ("relative_divergence", 16)])
def test_equal_filters_are_told_apart_in_one_benchmark_of_twenty(measure, runs):
    rng = np.random.default_rng(0)
    alarms = np.mean(
        [significant_differences(rng.gamma(9, size=(13, runs)), entry_of(measure)).any() for _ in range(1500)]
    )
    assert 0.01 < alarms < 0.05 + 3 * (0.05 * 0.95 / 1500) ** 0.5


@given(st.integers(0, 9999))
def test_ties_are_scipys_tests_in_holms_steps(seed):
    rng = np.random.default_rng(seed)
    losses = rng.normal(size=(5, 6)) + rng.normal(0, 3, (5, 1))
    chances = sorted((stats.ttest_rel(losses[i], losses[j]).pvalue, i, j) for i in range(5) for j in range(i))
    expected = np.zeros((5, 5), bool)
    for step, (chance, i, j) in enumerate(chances):
        if chance > 0.05 / (10 - step):
            break
        expected[i, j] = expected[j, i] = True
    assert np.array_equal(significant_differences(losses, entry_of("gain")), expected)


@given(st.integers(0, 9999), st.integers(2, 10))
def test_the_signed_rank_test_counts_every_choice_of_signs(seed, count):
    differences = np.random.default_rng(seed).normal(0.8, size=count)
    ranks = stats.rankdata(np.abs(differences))
    against = ranks[differences * differences.mean() < 0].sum()
    sums = np.array(list(itertools.product((0, 1), repeat=count))) @ ranks
    expected = min(2 * np.mean(sums <= against), 1)
    assert wilcoxon(differences[None], np.zeros((1, count))) == pytest.approx([expected])


NOISE = np.random.default_rng(1).normal(0, 0.01, (6, 5))
WILD = np.array([4, -4, 3, -3, 0])
REST = {"poor": 5 + NOISE[2], "worse": 4 + NOISE[3], "unfiltered": np.zeros(5)}


def test_the_best_and_its_close_ties_are_marked():
    assert marked(a=9 + NOISE[0], b=8 + NOISE[1], **REST) == ["a"]
    assert marked(a=9 + NOISE[0], b=9 + NOISE[1], **REST) == ["a", "b"]


@pytest.mark.parametrize("runs", [1, 2])
def test_too_few_runs_mark_nothing(runs):
    assert marked(a=[9] * runs, b=[5] * runs, c=[1] * runs) == []


@pytest.mark.parametrize("level", [4.5, 8.9, 9.1])
def test_a_wide_interval_earns_no_mark(level):
    assert "wild" in compared("gain", a=9 + NOISE[0], wild=level + WILD, **REST)["a"].tied_with
    assert "wild" not in marked(a=9 + NOISE[0], wild=level + WILD, **REST)


def test_a_tie_that_only_the_correction_makes_earns_no_mark():
    # Alone, each difference from the leader has a chance of 0.03.
    gains = {"a": 9 + NOISE[0], "b": 8.98 + NOISE[0] + WILD / 260, "c": 8.98 + NOISE[0] - WILD / 260, **REST}
    assert compared("gain", **gains)["a"].tied_with == ["b", "c"]
    assert marked(**gains) == ["a"]


def test_nothing_is_marked_where_most_are_tied_or_doing_nothing_leads():
    assert marked(a=9 + NOISE[0], b=9 + NOISE[1], c=9 + NOISE[4], unfiltered=np.zeros(5)) == []
    assert marked(a=-1 + NOISE[0], b=-2 + NOISE[1], unfiltered=np.zeros(5)) == []


@pytest.mark.parametrize(("measure", "runs"), [("divergence", 5), ("relative_divergence", 16)])
def test_a_filter_that_always_loses_does_not_tie_by_losing_hugely(measure, runs):
    erratic = np.append(np.linspace(1, 2, runs - 1), 30)
    assert compared(measure, good=np.linspace(0.05, 0.06, runs), erratic=erratic)["good"].tied_with == []


def test_the_leaderboard_is_the_mean_over_scenes_run_by_run():
    values = np.random.default_rng(0).gamma(9, size=(2, 3, 4))
    rows = [Row(f"s{s}", f"f{f}", run, "divergence", value) for (f, s, run), value in np.ndenumerate(values)]
    rows += [row._replace(measure="seconds", value=0.5) for row in rows]
    rows += [Row("s0", "failed elsewhere", run, "divergence", 0.1) for run in range(4)]
    rows += [Row(f"s{s}", "truth", run, "divergence", 0) for s in range(3) for run in range(4)]
    board = leaderboard(rows, "divergence", dict.fromkeys(["s0", "s1", "s2"], 10**6))
    assert [each.filter for each in board] == [f"f{f}" for f in np.argsort(values.mean(axis=(1, 2)))]
    for each in board:
        runs = values[int(each.filter[1])].mean(axis=0)
        assert (each.score - each.margin, each.score + each.margin) == pytest.approx(
            stats.t.interval(0.95, 3, runs.mean(), stats.sem(runs))
        )
        assert each.seconds_per_megapixel == 2


IDLE = {
    "constant": lambda image: np.full_like(image, image.mean()),
    "blur": lambda image: ndimage.gaussian_filter(image, 8),
    "wide boxcar": "boxcar:size=31",
    "copy": lambda image: image,
}


def leaders(results):
    yield results.leaderboard[0].filter
    for column in results.leaderboard[0].columns:
        yield min(results.leaderboard, key=lambda each: each.columns[column].mean).filter


@pytest.mark.slow
@pytest.mark.parametrize("scenes", [["corner-s1"], ["mosaic-s1"], ["lines-grd", "town-grd"]])
def test_doing_nothing_or_flattening_leads_no_column(scenes):
    results = benchmark(scenes, IDLE | {name: name for name in ("lee", "tv", "ppb")}, runs=1)
    assert set(leaders(results)) <= {"lee", "tv", "ppb"}


@pytest.mark.slow
def test_nor_on_the_whole_suite():
    results = benchmark(None, IDLE | {"lee": "lee", "tv": "tv"}, runs=1)
    assert len(list(leaders(results))) == 6
    assert set(leaders(results)) <= {"lee", "tv"}
