"""A check that nothing has become slower: the cases that release 0.2.0 could do, each beside that release.

Each version runs in a process of its own, and they take turns. The release comes from git's history.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from command_line import HEIGHT, SCENE, WIDTH
from measure import DATA, ROOT, heading, in_turns, process, row, yardstick
from release import extract_release, version
from render_speed import ZION_CLASSES, cases, region
from stacks import COHERENCE, SEA
from terrain import DEM, save_parcels, speed_cases

from specklesim.filters.registry import FILTERS

#: Many quick cases differ by a few percent, which the best of six runs does not resolve on a shared host.
QUICK_RUNS = 12
SLOW_RUNS = 4
COLUMNS = ("Case", "s", "0.2.0, s", "Times its speed")
PATCH_SCENE = {
    "grid": {"width": 10**6, "height": 10**6},
    "speckle": {"looks": {"uniform": [1, 5]}},
    "regions": {
        "a": {
            "mean": 1,
            "texture": {"law": "gamma", "shape": {"uniform": [1, 8]}},
            "correlation": {"model": "gaussian", "length": {"uniform": [2, 16]}},
        }
    },
}


def compare(name, versions, setup, line, runs=QUICK_RUNS):
    """Print the best time of `line` in each version, and return ours."""
    for run in versions:
        run(setup)
    now, then = in_turns(
        *(lambda seed, run=run: run(f"seed = {seed}; {line}") for run in versions), runs=runs
    )
    row(name, now, then, then / now)
    return now


def compare_renders(name, versions, keys, threads, runs=QUICK_RUNS):
    line = f"specklesim.render(scene, seed=seed, threads={threads})"
    return compare(name, versions, f"scene = specklesim.Scene(**{keys!r})", line, runs)


def flat_ground(versions):
    for threads in (1, 2):
        heading(f"Rendering 4096², threads: {threads}", *COLUMNS)
        for name, keys in cases():
            compare_renders(name, versions, keys, threads)


def terrain(versions):
    heading("Terrain at 4096²", *COLUMNS)
    found = list(speed_cases())
    for name, keys in found:
        compare_renders(f"{name}, two threads", versions, keys, 2, SLOW_RUNS)
    if DEM.exists():
        speckle = {"sensor": "sentinel1-iw-grdh", "polarizations": ["VV", "VH"], "noise_floor_db": -28}
        classes = {str(n): {"label": n, **region("exponential", 3 + i)} for i, n in enumerate(ZION_CLASSES)}
        keys = found[0][1] | {"speckle": speckle, "regions": classes}
        taken = compare_renders("Zion, `sentinel1-iw-grdh` in VV and VH, one thread", versions, keys, 1, 6)
        row("the same, in yardsticks", taken / in_turns(yardstick)[0], "", "")


def filters(versions):
    heading("Filters on 2048² of 4 looks, one thread", *COLUMNS)
    picture = "image = specklesim.add_speckle(np.tile(data.camera() + 1.0, (4, 4)) ** 2, 4)"
    for name in FILTERS:
        runs = 2 if name in ("idan", "ppb", "unet") else QUICK_RUNS
        compare(f"`{name}`", versions, picture, f"specklesim.despeckle(image, {name!r}, 4, threads=1)", runs)


def the_rest(versions, folder):
    heading("The rest, in a running process", *COLUMNS)
    grid = {"width": 1024, "height": 1024}
    quad = {"speckle": {"looks": 4, "polarizations": "quad"}, "output": {"quantity": "covariance"}}
    compare_renders("quad-pol covariance, 1024²", versions, quad | {"grid": grid, "regions": {"sea": SEA}}, 2)
    stack = {"speckle": {"dates": 30}, "output": {"quantity": "complex"}}
    fields = {"fields": {"mean": 1, "coherence": COHERENCE}}
    compare_renders("30 coherent dates, 1024²", versions, stack | {"grid": grid, "regions": fields}, 2)
    save_parcels(folder / "parcels.gpkg", 100_000)
    parcels = {"labels": "parcels.gpkg", "field": "class", "pixel_size": 10}
    compare_renders(
        "100,000 polygons", versions, {"grid": parcels, "regions": {"a": {"label": "rest", "mean": 1}}}, 2
    )
    patches = "any(patches[200 * seed + n] is None for n in range(200))"
    compare(
        "200 `Patches` of 256²",
        versions,
        f"patches = specklesim.Patches(specklesim.Scene(**{PATCH_SCENE!r}), count=10**4)",
        patches,
    )
    compare(
        "200 of the training scene",
        versions,
        "patches = specklesim.Patches('release/scenes/training.toml')",
        patches,
        SLOW_RUNS,
    )
    for method in ("savgol", "spectral"):
        compare(
            f"a rough surface of 2000², `{method}`",
            versions,
            "",
            f"specklesim.rough_surface((2000, 2000), 1, 18, {method!r})",
        )
    (folder / "frame.toml").write_text(SCENE.format(WIDTH // 2, HEIGHT // 2, "geotiff"))
    compare(
        "a quarter of a frame, to GeoTIFF",
        versions,
        "",
        "specklesim.write_render('frame.toml', 'frame')",
        SLOW_RUNS,
    )
    image = "image = specklesim.add_speckle(data.camera() + 1.0, 4)"
    compare("`fit` of 512²", versions, image, "specklesim.fit(image, f'twin-{os.getpid()}.toml', looks=4)", 2)
    compare(
        "`probe` of a 12 cm sheet",
        versions,
        "",
        "specklesim.probe(np.zeros((25, 25)), spacing=0.005, angles=[0, 45])",
        SLOW_RUNS,
    )


def commands(release, folder):
    heading("Whole commands, two cores", *COLUMNS)
    out = folder / "out"
    demo = ("render", release / "scenes" / "demo.toml", "-o", out)

    def run(source, arguments, is_first_use=False):
        settings = {"PYTHONPATH": str(source)}
        if is_first_use:
            settings["NUMBA_CACHE_DIR"] = str(out / "kernels")
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        return process(sys.executable, "-P", "-m", "specklesim", *arguments, env=settings)[0]

    def compare_commands(name, arguments, runs=7, **options):
        rounds = [[run(source, arguments, **options) for source in (ROOT, release)] for _ in range(runs)]
        now, then = np.median(rounds, axis=0).tolist()
        row(name, now, then, then / now)

    compare_commands("`--help`", ["--help"])
    compare_commands("0.2.0's demo", demo)
    compare_commands("the same with an empty cache", demo, runs=3, is_first_use=True)
    if (cover := DATA / "worldcover_2021_N00E006.tif").exists():
        run(release, ["new", cover, "-o", folder / "cover.toml"])
        window = ("--window", 8200, 31460, 1024, 1024)
        compare_commands(
            "1024² of the WorldCover tile", ["render", folder / "cover.toml", "-o", out, *window]
        )
    image = folder / "frame" / "observed.tif"
    compare_commands(
        "`lee` on a quarter of a frame", ["despeckle", image, out / "lee.tif", "--filter", "lee"], runs=5
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = extract_release(folder / "release")
        with version(ROOT, folder) as now, version(release, folder) as then:
            flat_ground((now, then))
            terrain((now, then))
            filters((now, then))
            the_rest((now, then), folder)
        commands(release, folder)


if __name__ == "__main__":
    main()
