"""Terrain against the yardstick, a frame with high mountains, and ever more polygons against GDAL's rasterizer."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from affine import Affine
from command_line import HEIGHT, SCENE, WIDTH
from measure import COMMAND, DATA, SIDE, heading, in_turns, process, row, yardstick
from rasterio.features import rasterize
from render_speed import ZION, ZION_CLASSES, region

import specklesim

DEM = DATA / "terrain" / "srtm_zion.tif"
CRS = "EPSG:32633"
ORIGIN = (400_000, 5_000_000)
#: In metres.
RELIEF = 3000
DEM_CELL = 30


def speed_cases():
    """Each one's name, and the keys of its scene."""
    white = {"speckle": {"looks": 3}}
    if DEM.exists():
        grid = {"labels": str(ZION), "width": SIDE, "height": SIDE}
        classes = {
            str(label): {"label": label, **region(length=3 + i)} for i, label in enumerate(ZION_CLASSES)
        }
        for geometry in ("map", "ground", "slant"):
            terrain = {"dem": str(DEM), "incidence": [32, 35], "geometry": geometry}
            yield (
                f"Zion, 14 textured classes, {geometry}",
                white | {"grid": grid, "terrain": terrain, "regions": classes},
            )
    else:
        row("Zion", "skipped: set SPECKLESIM_TEST_DATA", "", "", "")
    hills = {"rms": 120, "correlation": {"model": "gaussian", "length": "900 m"}}
    grid = {"width": SIDE, "height": SIDE, "pixel_size": 10}
    yield (
        "random hills, map",
        white | {"grid": grid, "terrain": {"heights": hills}, "regions": {"a": region()}},
    )


def speed():
    heading(
        "Terrain on a grid of 4096², two threads", "Case", "Megapixels", "s", "Yardstick, s", "Yardsticks"
    )
    for name, keys in speed_cases():
        scene = specklesim.Scene(**keys)
        pixels = specklesim.render(scene).sigma.size
        taken, base = in_turns(
            lambda seed, scene=scene: specklesim.render(scene, seed=seed, threads=2), yardstick
        )
        row(name, pixels / 1e6, taken, base, taken / base)


def save_mountains(path):
    """A DEM under the whole frame."""
    shape = (HEIGHT * 10 // DEM_CELL + 1, WIDTH * 10 // DEM_CELL + 1)
    heights = -np.abs(specklesim.random_field(shape, correlation={"model": "matern", "length": 60}))
    heights = (RELIEF * (heights - heights.min()) / np.ptp(heights)).astype(np.float32)
    place = {"crs": CRS, "transform": Affine(DEM_CELL, 0, ORIGIN[0], 0, -DEM_CELL, ORIGIN[1])}
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, dtype="float32", tiled=True, **place) as file:
        file.write(heights, 1)


def frame(folder):
    heading("A frame of 25,000 × 16,700, whole process", "Ground", "s", "Peak MB", "Over flat")
    save_mountains(folder / "dem.tif")
    place = f'crs = "{CRS}", origin = {list(ORIGIN)}, pixel_size = 10, width'
    flat = SCENE.format(WIDTH, HEIGHT, "geotiff").replace("width", place)
    terrain = '[terrain]\ndem = "dem.tif"\nincidence = [29.1, 46]\ngeometry = "{}"\n'
    texts = {"flat": flat}
    for geometry in ("map", "ground"):
        texts[f"{RELIEF:,} m of relief, {geometry}"] = flat + terrain.format(geometry)
    speckle = 'sensor = "sentinel1-iw-grdh", polarizations = ["VV", "VH"], noise_floor_db = -28'
    dual = flat.replace("looks = 3", speckle)
    texts["the same on the map, as Sentinel-1's VV and VH"] = dual + terrain.format("map")
    times = []
    for name, text in texts.items():
        (folder / "frame.toml").write_text(text)
        taken, memory = process(*COMMAND, "render", folder / "frame.toml", "-o", folder / "frame")
        times.append(taken)
        row(name, taken, round(memory), taken / times[0])


def save_parcels(path, count):
    """Hexagons of about 64 pixels each, and the side of the grid that they cover."""
    across = round(count**0.5)
    centres = shapely.points(ORIGIN + 80 * (np.indices((across, across)).reshape(2, -1).T + 0.5) * (1, -1))
    corners = 50 * np.exp(2j * np.pi * np.arange(6) / 6).view(float).reshape(6, 2)
    parcels = shapely.polygons(shapely.get_coordinates(centres)[:, None] + corners)
    classes = np.random.default_rng(0).integers(1, 9, len(parcels))
    pyogrio.raw.write(path, shapely.to_wkb(parcels), [classes], ["class"], geometry_type="Polygon", crs=CRS)
    return 8 * across


def by_gdal(path, side):
    _, _, wkb, (classes,) = pyogrio.raw.read(path)
    shapes = zip(shapely.from_wkb(wkb), classes.tolist(), strict=True)
    rasterize(shapes, (side, side), transform=Affine(10, 0, ORIGIN[0], 0, -10, ORIGIN[1]), dtype="uint8")


def polygons(folder):
    heading(
        "Rendering a GeoPackage", "Polygons", "s", "µs each", "rasterio's labels alone, s", "Times as fast"
    )
    for warm, count in enumerate((100, 10_000, 100_000, 1_000_000)):
        path = folder / f"{count}.gpkg"
        side = save_parcels(path, count)
        start = time.perf_counter()
        grid = {"labels": path, "field": "class", "pixel_size": 10}
        specklesim.render(
            specklesim.Scene(grid=grid, regions={"all": {"label": "rest", "mean": 1}}), threads=2
        )
        ours = time.perf_counter() - start
        by_gdal(path, side)
        theirs = time.perf_counter() - start - ours
        if warm:
            row(f"{count:,}", ours, 1e6 * ours / count, theirs, theirs / ours)


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore", specklesim.SpecklesimWarning
    )  # the DEM leaves out a corner of the land cover
    speed()
    with tempfile.TemporaryDirectory() as name:
        polygons(Path(name))
        frame(Path(name))
