"""The filters against Orfeo ToolBox as whole processes, each against SciPy's boxcar, and ppb against plain NumPy."""

import itertools
import os
import runpy
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from measure import COMMAND, heading, in_turns, process, row, seconds
from scipy import ndimage
from skimage import data, metrics

import specklesim
from specklesim.filters.ppb import bandwidth
from specklesim.filters.registry import FILTERS

plain_ppb = runpy.run_path(str(Path(__file__).parents[1] / "tests/filters/plain.py"))["ppb"]


def against_otb():
    heading("8192², 7 × 7, whole process", "Filter", "OTB, s", "Ours, s", "Our peak MB", "Times as fast")
    if not shutil.which("otbcli_Despeckle"):
        return row("skipped: otbcli_Despeckle is not installed", *[""] * 4)
    with tempfile.TemporaryDirectory() as name:
        scene = specklesim.Scene(grid={"width": 8192, "height": 8192}, regions={"a": {"mean": 1}})
        source, target = specklesim.write_render(scene, name)[0], Path(name) / "filtered.tif"

        def run(*command):
            target.unlink(missing_ok=True)
            os.sync()
            return process(*command)

        for ours in ("lee", "kuan", "frost", "gamma-map"):
            otb = ours.replace("-", "")
            looks = [] if ours == "frost" else [f"-filter.{otb}.nblooks", 1]
            options = ["-filter", otb, f"-filter.{otb}.rad", 3, *looks]
            commands = (
                ["otbcli_Despeckle", "-in", source, "-out", target, *options],
                [*COMMAND, "despeckle", source, target, "--filter", ours],
            )
            rounds = [[run(*command) for command in commands] for _ in range(3)]
            (peer, _), (taken, memory) = np.median(rounds, axis=0)
            row(ours, peer, taken, round(memory), peer / taken)


def against_boxcar():
    heading("A megapixel of 4 looks, in memory on one thread", "Filter", "s", "Times SciPy's 7 × 7 boxcar")
    image = specklesim.add_speckle(np.tile(data.camera() + 1.0, (2, 2))[:1000, :1000] ** 2, 4)
    for name in FILTERS:
        ours, boxcar = in_turns(
            lambda _, name=name: specklesim.despeckle(image, name, 4, threads=1),
            lambda _: ndimage.uniform_filter(image, 7),
            runs=3,
        )
        row(f"`{name}`", ours, ours / boxcar)


def ppb_against_numpy():
    heading(
        "ppb at 512², one thread",
        "Picture, looks",
        "PSNR, dB",
        "NumPy's, dB",
        "s",
        "NumPy's s",
        "Times as fast",
    )
    for name, looks in itertools.product(("camera", "brick"), (1, 4)):
        amplitude = getattr(data, name)() + 1.0
        image = specklesim.add_speckle(amplitude**2, looks)
        ours = partial(specklesim.despeckle, image, "ppb", looks, threads=1)
        start = time.perf_counter()
        theirs = plain_ppb(image, looks, bandwidth)
        plain_seconds = time.perf_counter() - start
        our_seconds = seconds(lambda _, work=ours: work(), 3)
        psnr = [
            metrics.peak_signal_noise_ratio(amplitude, each**0.5, data_range=255) for each in (ours(), theirs)
        ]
        row(f"{name}, {looks}", *psnr, our_seconds, plain_seconds, plain_seconds / our_seconds)


if __name__ == "__main__":
    against_otb()
    against_boxcar()
    ppb_against_numpy()
