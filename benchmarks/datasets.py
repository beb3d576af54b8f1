"""Training patches against the plain recipe, lazy slices, and one Dask worker against two."""

import importlib.util
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from measure import heading, row, seconds
from scipy import fft, special

import specklesim
from specklesim.base.blocks import no_progress
from specklesim.output.workers import Workers
from specklesim.output.writing import write_in_chunks
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved


def scene(shape=2, length=8, side=10**6, **keys):
    region = {
        "mean": 1,
        "texture": {"law": "gamma", "shape": shape},
        "correlation": {"model": "gaussian", "length": length},
    }
    return specklesim.Scene(grid={"width": side, "height": side}, regions={"a": region}, **keys)


def plain_patch(seed):
    rng = np.random.default_rng(seed)
    shape, length, looks = rng.uniform([1, 2, 1], [8, 16, 5])
    wave = 2 * np.pi * fft.fftfreq(256)
    field = fft.irfft2(
        fft.rfft2(rng.standard_normal((256, 256)))
        * np.exp(-(wave[:, None] ** 2 + wave[:129] ** 2) * length**2 / 8)
    )
    return (
        special.gammaincinv(shape, special.ndtr(field / field.std()))
        / shape
        * rng.gamma(looks, 1 / looks, (256, 256))
    )


def patches():
    heading("256² patches, one thread; shape, length and looks vary", "Case", "Result")
    varied = scene({"uniform": [1, 8]}, {"uniform": [2, 16]}, speckle={"looks": {"uniform": [1, 5]}})
    ours, plain = seconds(specklesim.Patches(varied).__getitem__, 300), seconds(plain_patch, 40)
    row("the plain NumPy and SciPy recipe, ms", 1000 * plain)
    row("`Patches`, ms", 1000 * ours)
    row("times as fast", plain / ours)
    farmland = specklesim.Patches(Path(__file__).parents[1] / "scenes" / "training.toml")
    row("scenes/training.toml: a mosaic of six regions, ms", 1000 * seconds(farmland.__getitem__, 100))
    small, marks = specklesim.Patches(varied, 32, 100_000), []
    for index, _ in enumerate(small):
        if index in (1000, 99_999):
            marks.append(psutil.Process().memory_info().rss / 1e6)
    row("growth from sample 1,000 to 100,000 (of 32²), MB", marks[1] - marks[0])


def cluster():
    heading("Dask", "Case", "Result")
    lazy = seconds(
        lambda seed: specklesim.open_scene(scene(), seed=seed)["observed"][500_000:501_000, 7000:8000].values,
        3,
    )
    row("open a 1,000,000² scene and take 1000² of it, s", lazy)
    heavy = scene(side=8192, speckle={"sensor": "sentinel1-ew-grd"}, output={"format": "vrt"})
    times = []
    for workers in (1, 2):
        with Workers(processes=workers).pool() as run, tempfile.TemporaryDirectory() as folder:
            for window in ((0, 0, 4096, 2048), None):  # the first warms the workers up
                start = time.perf_counter()
                write_in_chunks(Renderer(resolved(heavy, window)), Path(folder), run, 2048, no_progress)
            times.append(time.perf_counter() - start)
            row(f"8192² of sentinel1-ew-grd on {workers} worker(s), s", times[-1])
            if workers == 2:
                row("two workers over one", times[0] / times[1])
                row("the cost of an empty task, ms", seconds(lambda _: list(run(abs, range(1000))), 1))


if __name__ == "__main__":
    patches()
    if importlib.util.find_spec("distributed"):
        cluster()
