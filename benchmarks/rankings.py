"""How far the benchmark's rankings of the built-in filters hold: the suite's on real images, and `--real`'s on renders."""

import tempfile
import time
from pathlib import Path

import numpy as np
from measure import DATA, heading, row
from scipy import stats

import specklesim
from specklesim.evaluation.simulated.scenes import named_scenes
from specklesim.filters.registry import FILTERS
from specklesim.scene.loading import with_keys

LAND = (300, 0, 1024, 256)
SEA = (0, 430, 1401, 171)


def scores(results):
    found = {each.filter: each.score for each in results.leaderboard}
    return [found[name] for name in FILTERS]


def mean_of(results, measure, ending=""):
    scenes = [each for name, each in results.summary.items() if name.endswith(ending)]
    return np.array([np.mean([each[measure][name].mean for each in scenes]) for name in FILTERS])


def agreement(first, second):
    return float(stats.spearmanr(first, second)[0])


def the_suite():
    heading("The default suite", "Figure", "Result")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        suite = specklesim.benchmark(output=folder)
        taken = time.perf_counter() - start
        size = Path(folder, "report.html").stat().st_size / 1e6
    row("seconds", taken)
    row("MB of its page", size)
    for title, losses in (("divergence", scores(suite)), ("gain", -mean_of(suite, "gain"))):
        row(f"order by {title}", ", ".join(np.array(list(FILTERS))[np.argsort(losses)]))
    heading("Its leaderboard", "Filter", "Score", "Margin", *suite.leaderboard[0].columns, "s a megapixel")
    for each in suite.leaderboard:
        columns = [column.mean for column in each.columns.values()]
        row(each.filter, each.score, each.margin, *columns, each.seconds_per_megapixel)
    return suite


def on_real_images(suite):
    heading("Rank correlation with real images", "Image", "Leaderboard", "Its -grd scenes", "Mean gain")
    if not DATA.is_dir():
        return row("skipped: SPECKLESIM_TEST_DATA is not set", "", "", "")
    images = {
        "complex, land": (DATA / "s1_iw_slc_vv.tif", LAND),
        "complex, sea": (DATA / "s1_iw_slc_vv.tif", SEA),
        "complex, whole": (DATA / "s1_iw_slc_vv.tif", None),
        "stack": (DATA / "s1_rtc_stack", None),
    }
    for name, (path, window) in images.items():
        real = scores(specklesim.benchmark_real(path, window=window))
        rankings = (scores(suite), mean_of(suite, "divergence", "-grd"), -mean_of(suite, "gain"))
        row(name, *(agreement(real, each) for each in rankings))


def with_no_truth(scene):
    """The agreement of `--real` on a render with the true divergence of that same render."""
    image = specklesim.render(scene)
    true = []
    for name in FILTERS:
        ratio = image.expected / specklesim.despeckle(image.observed, name, scene.speckle.looks).astype(float)
        true.append(np.mean(ratio - np.log(ratio) - 1))
    with tempfile.TemporaryDirectory() as folder:
        specklesim.write_render(scene, folder)
        return agreement(scores(specklesim.benchmark_real(folder)), true)


def on_renders():
    heading("Rank correlation of --real with the truth", "Scene", "Complex", "Four dates of 4.4 looks")
    for name, entrant in named_scenes("all-s1", None).items():
        single = with_no_truth(with_keys(entrant.scene, "output", quantity="complex"))
        stack = with_no_truth(with_keys(entrant.scene, "speckle", dates=4, looks=4.4))
        row(name, single, stack)


if __name__ == "__main__":
    on_real_images(the_suite())
    on_renders()
