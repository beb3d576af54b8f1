"""Ranking filters with no truth."""

import json
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import specklesim
from specklesim import InputError, SpecklesimWarning, benchmark, benchmark_real, despeckle, render
from specklesim.evaluation.real import look_pairs
from specklesim.evaluation.real.look_pairs import range_band, two_looks
from specklesim.evaluation.simulated.scenes import named_scenes
from specklesim.filters.registry import FILTERS
from specklesim.scene.loading import with_keys
from tests.evaluation.test_ranking import IDLE, leaders
from tests.support import agrees, bands, data_file, placed, plain_scene, read, run, save, speckle, textured

COMPLEX = {"quantity": "complex"}
GROUND = render(plain_scene(textured(1.5), 128)).sigma.astype(float)
FEW = ["lee", "boxcar:size=3,7", "median"]


def slc(speckle=None, side=256):
    return render(
        plain_scene(None, side, 1, speckle or {"sensor": "sentinel1-iw-slc"}, output=COMPLEX)
    ).observed


def stack(dates=4, looks=4):
    return np.array([speckle(GROUND, looks, seed) for seed in range(dates)])


def scores(results):
    return {each.filter: each.score for each in results.leaderboard}


def true_divergence(observed, truth, looks, name, **options):
    ratio = truth / despeckle(observed.astype(np.result_type(observed, float)), name, looks, **options)
    return np.mean(ratio - np.log(ratio) - 1)


def agreement(results, other):
    return stats.spearmanr([scores(results)[name] for name in FILTERS], [other[name] for name in FILTERS])[0]


@given(st.floats(0.4, 1), st.floats(0.7, 1), st.floats(-0.5, 0.5))
def test_two_looks_are_independent_and_as_bright_and_coarse_as_the_image(bandwidth, hamming, centre):
    image = slc({"response": {"x": {"bandwidth": bandwidth, "hamming": hamming}}})
    image = image * np.exp(2j * np.pi * centre * np.arange(256))
    band = range_band([image])
    first, second = (np.abs(look[:, 8:-8]) ** 2 for look in two_looks(image, band))
    assert band.width == pytest.approx(bandwidth, abs=0.03)
    assert [first.mean(), second.mean()] == pytest.approx([1, 1], abs=0.06)
    assert agrees([part.mean() for part in bands((first - first.mean()) * (second - second.mean()))], 0)
    ours, theirs = (
        np.corrcoef(each[:, 1:].ravel(), each[:, :-1].ravel())[0, 1] for each in (first, abs(image) ** 2)
    )
    assert ours == pytest.approx(theirs, abs=0.05)


def test_a_bright_point_shows_in_both_looks_and_does_not_sway_the_band():
    image = slc()
    image[100, 60] = 3000
    assert range_band([image]).width == pytest.approx(0.665, abs=0.03)
    for look in two_looks(image, range_band([image])):
        assert np.unravel_index(abs(look).argmax(), look.shape) == (100, 30)


def test_a_stacks_scores_are_the_true_divergence_less_a_boxcars():
    dates = stack(8)
    gains = 10 ** np.linspace(-0.5, 0.5, 8)[:, None, None]
    results = benchmark_real(save("stack.tif", (gains * dates).astype(np.float32)), FEW)
    assert results.settings["real"]["stack"]["looks"] == pytest.approx(4, abs=0.15)
    boxcar = true_divergence(dates, GROUND, 4, "boxcar")
    found = scores(results)
    # The check's own speckle leaves about 0.2 · 0.5 / √(8 · 128²) in a score.
    assert found["lee"] == pytest.approx(true_divergence(dates, GROUND, 4, "lee") - boxcar, abs=0.002)
    assert found["median"] == pytest.approx(true_divergence(dates, GROUND, 4, "median") - boxcar, abs=0.002)
    assert found["boxcar:size=7"] == 0
    assert found["lee"] < -0.02
    assert results.leaderboard[-1].columns["bias"].mean == pytest.approx(0.565, abs=0.03)


def test_intervals_from_blocks_hold_the_true_score():
    held = []
    for seed in range(20):
        dates = np.array([speckle(np.ones((96, 96)), 4, 2 * seed + date) for date in range(2)])
        (best, _) = benchmark_real(
            save("s.tif", dates, names=["a", "b"]), "boxcar:size=3", looks=4
        ).leaderboard
        many = speckle(np.ones((40, 96, 96)))
        if not seed:
            true = true_divergence(many, 1, 4, "boxcar", size=3) - true_divergence(many, 1, 4, "boxcar")
        held.append(abs(best.score - true) / best.margin)
    assert np.mean(np.less(held, 1)) >= 0.8
    assert np.median(held) > 0.1


@pytest.mark.parametrize("kind", ["complex", "stack"])
@pytest.mark.parametrize(
    "name",
    [
        "town-s1",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("mosaic", "mosaic-s1", "points-s1", "mountains-s1", "lines-s1")
        ),
    ],
)
def test_the_ranking_is_that_of_the_true_divergence(name, kind):
    scene = named_scenes(name, None)[name].scene
    if kind == "complex":
        scene = with_keys(scene, "output", **COMPLEX)
    else:
        scene = with_keys(scene, "speckle", dates=3, looks=4.4)
    image = render(scene)
    specklesim.write_render(scene, "r")
    true = {
        each: true_divergence(image.observed, image.expected, scene.speckle.looks, each) for each in FILTERS
    }
    assert agreement(benchmark_real("r"), true) >= 0.9


def test_doing_nothing_or_flattening_leads_no_column_of_a_real_image():
    path = data_file("s1_iw_slc_vv.tif")
    results = benchmark_real(path, IDLE | {name: name for name in ("lee", "tv")}, window=(300, 0, 1024, 256))
    assert len(list(leaders(results))) == 6
    assert set(leaders(results)) <= {"lee", "tv"}
    # An independent version of the method gave these.
    assert (scores(results)["lee"], scores(results)["tv"]) == pytest.approx((-0.043, -0.039), abs=0.003)


@pytest.mark.slow
def test_the_suite_ranks_filters_as_real_land_does():
    land = benchmark_real(data_file("s1_iw_slc_vv.tif"), window=(300, 0, 1024, 256))
    assert agreement(benchmark(runs=1), scores(land)) >= 0.8


def test_the_real_stack_is_parted_by_polarization_and_its_coherent_dates_kept_apart():
    real = benchmark_real(data_file("s1_rtc_stack"), "lee").settings["real"]
    assert list(real) == ["VV", "VH"]
    assert all(
        each["dates"] == 21 and each["coherent_pairs"] > 10 and 7 < each["looks"] < 10
        for each in real.values()
    )


def test_dates_that_share_speckle_do_not_check_each_other():
    dates = stack(6)
    clean = scores(benchmark_real(save("a.tif", dates), FEW, looks=4))
    results = benchmark_real(save("b.tif", dates[[0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]]), FEW, looks=4)
    assert results.settings["real"]["b"]["coherent_pairs"] == 6
    assert scores(results) == pytest.approx(clean, abs=1e-3)
    shared = (dates[:3] + 2 * dates[5]) / 3
    with pytest.warns(SpecklesimWarning, match="coherent speckle"):
        benchmark_real(save("c.tif", shared), "lee")


def test_the_last_line_filters_the_image_with_the_winner():
    Path("my stack").mkdir()
    for date, image in enumerate(stack(3)):
        save(f"my stack/-it's {date}_VV.tif", 10 * np.log10(image), **placed())
    save("my stack/layover_mask.tif", np.zeros((128, 128), np.uint8), **placed())
    result = run(
        "benchmark",
        "--real",
        "my stack",
        "--quantity",
        "db",
        "--filter",
        "kuan:size=3,5",
        "--filter",
        "median",
    )
    assert result.stdout.startswith("Leaderboard")
    assert "warning" not in result.stderr
    assert json.loads(Path("benchmark/results.json").read_text())["leaderboard"][0]["filter"] == "kuan:size=3"
    words = shlex.split(result.stdout.splitlines()[-1])
    assert "warning" not in run(*words[1:]).stderr
    np.testing.assert_allclose(10 ** (read(words[3]) / 10), despeckle(stack(1)[0], "kuan", 4, 3), rtol=0.03)


def test_a_plug_in_gets_a_complex_look_and_may_win():
    def wide(image):
        return despeckle(image, "boxcar", size=15)

    wide.takes = "complex"
    results = benchmark_real(save("slc.tif", slc()), [wide, "boxcar:size=15", "lee"])
    assert scores(results)["wide"] == pytest.approx(scores(results)["boxcar:size=15"], rel=1e-4)
    assert results.command.endswith("--filter boxcar --size 15")


def test_dates_are_aligned_by_place_and_gaps_left_out():
    dates = stack(3)
    whole = scores(benchmark_real(save("all.tif", dates[:, :, 32:]), FEW, looks=4))
    dates[0, :, :32] = 0
    paths = [save("0.tif", dates[0], **placed())]
    paths += [save(f"{n}.tif", dates[n, :, 32:], **placed(500_320)) for n in (1, 2)]
    assert scores(benchmark_real(paths, FEW, looks=4)) == pytest.approx(whole, abs=0.003)


@pytest.mark.slow
def test_a_large_image_is_sampled_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(look_pairs, "_MAX_TILES", 4)
    large = np.lib.format.open_memmap("large.npy", "w+", np.complex64, (8192, 8192))
    large[:1024, :4096] = np.tile(slc(), (4, 16))
    large.flush()
    tracemalloc.start()
    real = benchmark_real("large.npy", "lee").settings["real"]["large"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert real["share"] < 0.01
    assert all(row < 1024 for _, row, _, _ in real["tiles"])


def test_an_interrupted_run_resumes():
    Path("mine.py").write_text("def counted(image):\n    open('calls', 'a').write('.')\n    return image + 1")
    path = save("s.tif", stack())
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("specklesim.evaluation.benchmark.runner.summarise", lambda rows: 1 / 0)
        benchmark_real(path, ["mine.py:counted", "lee"], output="out")
    resumed = benchmark_real(path, ["mine.py:counted", "lee"], output="out")
    assert Path("calls").read_text() == "...."
    assert scores(resumed) == scores(benchmark_real(path, ["mine.py:counted", "lee"]))


def test_a_doppler_ramp_does_no_harm_unless_the_image_is_transposed():
    ramped = (slc() * np.exp(0.02j * np.arange(256)[:, None] ** 2)).astype(np.complex64)
    plain = scores(benchmark_real(save("a.tif", slc()), FEW))
    assert scores(benchmark_real(save("b.tif", ramped), FEW))["lee"] == pytest.approx(plain["lee"], rel=1e-3)
    with pytest.warns(SpecklesimWarning, match="transposed"):
        benchmark_real(save("c.tif", ramped.T.copy()), "lee")


def test_wrong_looks_are_warned_of():
    with pytest.warns(SpecklesimWarning, match="differ as 16 would"):
        benchmark_real(save("s.tif", stack(3, 16)), "lee", looks=4, quantity="intensity")


@pytest.mark.parametrize(
    ("images", "options", "words"),
    [
        ({"one.tif": stack(1)}, [], "`specklesim fit`, or measure a filtered image with `specklesim score`"),
        ({"a_VV.tif": stack(1), "a_VH.tif": stack(2)[1]}, [], "a single detected image"),
        ({"a.tif": stack(1), "b.tif": 2 * stack(1)}, [], "the same speckle"),
        ({"a.tif": stack(1), "b.tif": stack(1)[:, 1:]}, [], "one grid"),
        ({"a.tif": stack(1), "b.tif": slc(side=128)}, [], "only one of"),
        ({"a.tif": slc(side=40)}, [], "at least 64 × 32"),
        ({"a.tif": 0 * slc(side=64)}, [], "hardly any"),
        ({"a.tif": 1 + 0 * stack(3)}, [], "share no square"),
        ({"a.tif": slc(side=64)}, ["--looks", 4], "has one look"),
        ({"a.tif": slc(side=64)}, ["--window", 9, 0, 64, 64], "leaves the image"),
        ({"a.tif": stack(3)}, ["--looks", "4,4"], "decimal point"),
        ({"a.tif": np.log(stack(3))}, [], "Is it in dB"),
        ({}, [], "needs images"),
    ],
)
def test_bad_input(images, options, words):
    paths = [save(name, values) for name, values in images.items()]
    assert words in run("benchmark", "--real", *paths, *options, status=2).stderr
    assert not Path("benchmark").exists()


def test_a_missing_file():
    with pytest.raises(InputError, match="no such file"):
        benchmark_real("gone.tif")
