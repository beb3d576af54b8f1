"""Whether a twin of a real Sentinel-1 image passes for it, and ranks filters as it does; and how long a fit takes."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from classifier import accuracy
from measure import DATA, heading, row
from scipy import stats

import specklesim
from specklesim.raster.reading.reader import Raster

LAND = np.s_[:256, 300:1324]
SEA = np.s_[430:]
SEEDS = (1, 2, 3)


def passing_for_real(field, folder):
    heading("A classifier's accuracy, over three seeds", "Twin", "Land", "Sea")
    real = np.abs(field) ** 2
    for name, keep in (("stationary", False), ("`--keep-structure`", True)):
        scene = specklesim.fit(field, folder / "twin.toml", keep_structure=keep)
        twins = [specklesim.render(scene, seed=seed).observed for seed in SEEDS]
        row(
            name,
            *(f"{np.mean([accuracy(real[part], each[part]) for each in twins]):.2f}" for part in (LAND, SEA)),
        )
    first, second, _ = twins
    row("two draws of that twin", *(f"{accuracy(first[part], second[part]):.2f}" for part in (LAND, SEA)))


def ranking_alike(field, folder):
    heading("The filters' ranks on the land's twin, against `--real`", "Twin", "Rank correlation")
    np.save(folder / "land.npy", field[LAND])
    real = {each.filter: each.rank for each in specklesim.benchmark_real(folder / "land.npy").leaderboard}
    for name, keep in (("stationary", False), ("`--keep-structure`", True)):
        scene = specklesim.fit(field[LAND], folder / "land.toml", keep_structure=keep)
        ranks = [(each.rank, real[each.filter]) for each in specklesim.benchmark(scene).leaderboard]
        row(name, f"{stats.spearmanr(ranks).statistic:.2f}")


def speed(folder):
    heading("Fitting a megapixel of scenes/training.toml, s", "Speckle", "Stationary", "`--keep-structure`")
    farmland = specklesim.Patches(Path(__file__).parents[1] / "scenes" / "training.toml", 1024)
    np.save(folder / "mean.npy", farmland[0]["sigma"])
    for sensor, quantity in (("sentinel1-iw-slc", "complex"), ("sentinel1-iw-grdh", "intensity")):
        scene = specklesim.Scene(
            speckle={"sensor": sensor},
            output={"quantity": quantity},
            regions={"a": {"mean": folder / "mean.npy"}},
        )
        image = specklesim.render(scene).observed
        times = []
        for keep in (False, True):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):  # that a stationary twin of so many fields is poor
                specklesim.fit(image, folder / "timed.toml", keep_structure=keep)
            times.append(time.perf_counter() - start)
        row(sensor, *times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        source = DATA / "s1_iw_slc_vv.tif"
        if source.is_file():
            with Raster(source) as raster:
                complex_image = raster.read_floats(raster.box)
            passing_for_real(complex_image, Path(name))
            ranking_alike(complex_image, Path(name))
        else:
            print(f"skipped: the folder in SPECKLESIM_TEST_DATA has no {source.name}")
        speed(Path(name))
