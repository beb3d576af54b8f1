"""A geocoded render from an orbit beside release 0.2.0's render on the map, and a whole frame as a SAFE product."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from measure import COMMAND, ROOT, SIDE, heading, in_turns, process, row
from release import extract_release, version
from render_speed import ZION, ZION_CLASSES, region
from terrain import CRS, DEM, HEIGHT, ORIGIN, RELIEF, WIDTH, save_mountains

SENSOR = {"sensor": "sentinel1-iw-grdh"}
DUAL = SENSOR | {"polarizations": ["VV", "VH"], "noise_floor_db": -28}
#: Zion's land cover has this many pixels of 10 m.
ZION_AT_10_M = {"width": 3383, "height": 4285}
FRAME = f"""
grid = {{ crs = "{CRS}", origin = {list(ORIGIN)}, pixel_size = 10, width = {WIDTH}, height = {HEIGHT} }}
terrain = {{ dem = "dem.tif", orbit = "sentinel1", incidence = 38.5, geometry = "geocoded" }}
speckle = {{ sensor = "sentinel1-iw-grdh", polarizations = ["VV", "VH"], noise_floor_db = "sensor", denoise = true }}
[regions.a]
mean_db = {{ VV = -10, VH = -17 }}
texture = {{ law = "gamma", shape = 2 }}
correlation = {{ model = "gaussian", length = 8 }}
"""


def cases(folder):
    """Each one's name, and the keys of its scene as the release takes them."""
    plain = {"a": {"label": "rest", "mean": 0.1}}
    if DEM.exists():
        zion = {"grid": {"labels": str(ZION), **ZION_AT_10_M}, "terrain": {"dem": str(DEM), "incidence": 38}}
        classes = {
            str(label): {"label": label, **region("exponential", 3 + i)}
            for i, label in enumerate(ZION_CLASSES)
        }
        yield "Zion, 14 textured classes, VV and VH, denoised", zion | {"speckle": DUAL, "regions": classes}
        yield "Zion, one even class, VV", zion | {"speckle": SENSOR, "regions": plain}
    else:
        row("Zion", "skipped: set SPECKLESIM_TEST_DATA", "", "", "")
    grid = {"crs": CRS, "origin": ORIGIN, "pixel_size": 10, "width": SIDE, "height": SIDE}
    level = {"grid": grid, "speckle": DUAL, "regions": plain}
    place = {"crs": CRS, "transform": Affine(SIDE, 0, ORIGIN[0], 0, -SIDE, ORIGIN[1])}
    with rasterio.open(folder / "level.tif", "w", "GTiff", 10, 10, 1, dtype="float32", **place) as file:
        file.write(np.full((10, 10), 50, np.float32), 1)
    yield "a level DEM, VV and VH, denoised", level | {"terrain": {"dem": "level.tif", "incidence": 38}}
    yield "no DEM, VV and VH, denoised", level | {"terrain": {"incidence": 38}}


def with_the_chain(keys):
    terrain = keys["terrain"] | {"orbit": "sentinel1", "geometry": "geocoded"}
    speckle = keys["speckle"]
    if "noise_floor_db" in speckle:
        speckle = speckle | {"noise_floor_db": "sensor", "denoise": True}
    return keys | {"terrain": terrain, "speckle": speckle}


def speed(folder):
    heading("Geocoded from an orbit, at 10 m", "Case", "Threads", "s", "0.2.0 on the map, s", "Times as long")
    with version(ROOT, folder) as now, version(extract_release(folder / "release"), folder) as then:
        for name, keys in cases(folder):
            now(f"scene = specklesim.Scene(**{with_the_chain(keys)!r})")
            then(f"scene = specklesim.Scene(**{keys!r})")
            for threads in (1, 2):
                line = f"specklesim.render(scene, threads={threads}, seed={{}})"
                ours, theirs = in_turns(
                    *(lambda seed, run=run, line=line: run(line.format(seed)) for run in (now, then))
                )
                row(name, threads, ours, theirs, ours / theirs)


def frame(folder):
    heading(
        f"A frame in VV and VH over {RELIEF:,} m of relief, whole process",
        "Format",
        "s",
        "Peak MB",
        "GB written",
    )
    save_mountains(folder / "dem.tif")
    (folder / "frame.toml").write_text(FRAME)
    for name, kind in (("SAFE, with its truth", "safe"), ("geocoded GeoTIFF", "geotiff")):
        command = [*COMMAND, "render", folder / "frame.toml", "-o", folder / "frame", "--format", kind]
        process(*command, "--window", 5000, 5000, 600, 600)  # compiles the kernels
        taken, memory = process(*command)
        size = sum(path.stat().st_size for path in (folder / "frame").rglob("*"))
        row(name, taken, round(memory), size / 1e9)
        shutil.rmtree(folder / "frame")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        speed(Path(name))
        frame(Path(name))
