"""What baselines add to a stack over terrain, how its time grows with the dates, and the memory of a deep one."""

import sys
import tempfile
import warnings
from pathlib import Path

from measure import COMMAND, DATA, heading, in_turns, process, row
from render_speed import ZION, ZION_CLASSES, region

import specklesim

DEM = DATA / "terrain" / "srtm_zion.tif"
SIDE = 1024
COHERENCE = {"initial": 0.9, "long_term": 0.3, "days": 40}
BASELINES = {"baselines": {"rms": 60}, "flatten": "ellipsoid"}
HILLS = {"rms": 120, "correlation": {"model": "gaussian", "length": "900 m"}}
IW1 = {"sensor": "sentinel1-iw1-slc"}
#: It writes 27 GB.
DEEP = """
grid = { width = 4096, height = 4096, crs = "EPSG:32633", origin = [500000, 4000000], pixel_size = [4, 14] }
speckle = { sensor = "sentinel1-iw1-slc", dates = 100 }
output.quantity = "complex"

[terrain]
orbit = "sentinel1"
heights = { rms = 120, correlation = { model = "gaussian", length = "900 m" } }
baselines = { rms = 60 }
flatten = "ellipsoid"

[regions.fields]
mean_db = -10
texture = { law = "gamma", shape = 4 }
correlation = { model = "gaussian", length = 6 }
coherence = { initial = 0.9, long_term = 0.3, days = 40 }
"""


def hills(dates, speckle=IW1, pixel=(4, 14), side=SIDE, **terrain):
    return specklesim.Scene(
        grid={"width": side, "height": side, "crs": "EPSG:32633", "origin": [5e5, 4e6], "pixel_size": pixel},
        speckle={**speckle, "dates": dates},
        output={"quantity": "complex"},
        terrain={"heights": HILLS, "orbit": "sentinel1", **terrain},
        regions={"fields": {**region(), "coherence": COHERENCE}},
    )


def zion(dates):
    classes = {
        str(label): {"label": label, **region(length=3 + i), "coherence": COHERENCE}
        for i, label in enumerate(ZION_CLASSES)
    }
    return specklesim.Scene(
        grid={"labels": ZION, "width": 8192, "height": 3072},
        speckle={**IW1, "dates": dates},
        output={"quantity": "complex", "window": [3584, 1024, SIDE, SIDE]},
        terrain={"dem": DEM, "orbit": "sentinel1"},
        regions=classes,
    )


def cases(dates):
    yield "Hills on the map", hills(dates)
    yield "Hills in slant range", hills(dates, geometry="slant")
    yield "Hills, white speckle at 10 m", hills(dates, {"wavelength": 0.05546576}, 10)
    if DEM.exists():
        yield "Zion's land cover and DEM", zion(dates)


def in_memory(scene):
    return lambda seed: specklesim.render(scene, speckle_seed=seed)


def with_coherence(scene):
    return lambda seed: specklesim.render(scene, speckle_seed=seed).coherence


def to_files(scene):
    def write(seed):
        with tempfile.TemporaryDirectory() as folder:
            specklesim.write_render(scene, folder, speckle_seed=seed)

    return write


def added_time():
    columns = ("Case", "Dates", "s without", "Times as long", "With `coherence`", "To files")
    heading("Baselines in a stack of 1024², two threads", *columns)
    for dates in (2, 10, 30, 100):
        for name, plain in cases(dates):
            scene = plain.replace(terrain=BASELINES)
            base, taken, whole = in_turns(in_memory(plain), in_memory(scene), with_coherence(scene))
            base_files, files = in_turns(to_files(plain), to_files(scene), runs=2)
            row(name, dates, base, taken / base, whole / base, files / base_files)


def linearity():
    heading("Time by the number of dates, hills at 512²", "Dates", "ms a date", "Without baselines")
    for dates in (30, 100, 300, 1000):
        times = in_turns(*(in_memory(hills(dates, side=512, **keys)) for keys in (BASELINES, {})), runs=3)
        row(dates, *(1000 * each / dates for each in times))


def streaming():
    heading("100 dates with baselines at 4096², whole process", "Output", "s", "Peak MB")
    half = "output.window = [0, 0, 4096, 2048]"
    outputs = {
        "geotiff": "",
        "half of it, with interferograms": f"{half}\noutput.interferograms.looks = [8, 2]",
    }
    for name, keys in outputs.items():
        with tempfile.TemporaryDirectory() as folder:
            scene = Path(folder, "deep.toml")
            scene.write_text(keys + DEEP)
            row(name, *process(*COMMAND, "render", scene, "-o", Path(folder, "out"), "--threads", 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", specklesim.SpecklesimWarning)
    for part in (added_time, linearity, streaming):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
