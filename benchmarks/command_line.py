"""Whole runs of the command: start-up, and a Sentinel-1-sized frame against rasterio writing alone."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import COMMAND, DATA, ROOT, heading, process, row

WIDTH, HEIGHT = 25_000, 16_700
SCENE = """
grid = {{ width = {}, height = {} }}
speckle = {{ looks = 3 }}
output = {{ format = "{}" }}
[regions.a]
mean = 1
texture = {{ law = "gamma", shape = 2 }}
correlation = {{ model = "gaussian", length = 8 }}
"""
WRITE_ONLY = f"""
import sys, numpy as np, rasterio
from rasterio.windows import Window
tile = np.random.default_rng(0).random((1, 512, 512), dtype="float32")
with rasterio.Env(GDAL_CACHEMAX=64 << 20):
    for name, values, more in (
        ("observed", tile, {{}}), ("sigma", tile, {{}}), ("labels", tile.astype("uint8"), dict(compress="deflate", zlevel=1))
    ):
        with rasterio.open(
            f"{{sys.argv[1]}}/{{name}}.tif", "w", width={WIDTH}, height={HEIGHT}, count=1, dtype=values.dtype,
            tiled=True, blockxsize=512, blockysize=512, **more,
        ) as file:
            for _, window in file.block_windows():
                file.write(values[:, : window.height, : window.width], window=window)
"""


def report(name, result, frame=None):
    time, memory = result
    row(name, time, round(memory), time / frame[0] if frame else "")


def main():
    heading("The command line", "Run", "s", "Peak MB", "Over the frame")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        out, scene = folder / "out", folder / "scene.toml"

        def run(*command, runs=3, env=None):
            results = []
            for _ in range(runs):
                shutil.rmtree(out, ignore_errors=True)
                out.mkdir()
                os.sync()
                results.append(process(*command, env=env))
            return np.median(results, axis=0).tolist()

        def frame(width, height, kind="geotiff"):
            scene.write_text(SCENE.format(width, height, kind))
            return run(*COMMAND, "render", scene, "-o", out, runs=1)

        demo = [*COMMAND, "render", ROOT / "scenes" / "demo.toml", "-o", out]
        report("`--help`", run(*COMMAND, "--help"))
        report("the demo scene", run(*demo))
        report(
            "the same, compiling its kernels",
            run(*demo, runs=1, env={"NUMBA_CACHE_DIR": str(folder / "kernels")}),
        )
        report("`compile`", run(*COMMAND, "compile", runs=1, env={"NUMBA_CACHE_DIR": str(folder / "all")}))
        if (cover := DATA / "worldcover_2021_N00E006.tif").exists():
            process(*COMMAND, "new", cover, "-o", scene, "--force")
            window = ("--window", 8200, 31460, 1024, 1024)
            report("1024² of the 36,000² WorldCover tile", run(*COMMAND, "render", scene, "-o", out, *window))
        report("rasterio alone, writing a frame's three files", run(sys.executable, "-c", WRITE_ONLY, out))
        rounds = [[frame(WIDTH, HEIGHT, kind) for kind in ("geotiff", "cog")] for _ in range(3)]
        plain, cog = np.median(rounds, axis=0).tolist()
        report("a frame, 25,000 × 16,700", plain, plain)
        report("the same as COG", cog, plain)
        if shutil.disk_usage(folder).free > 45e9:
            report("ten times the pixels", frame(79_057, 52_810), plain)


if __name__ == "__main__":
    main()
