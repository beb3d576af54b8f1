"""Scenes with terrain. Flying north and looking right, the radar lies to the west, and u grows with the column."""

import numpy as np

from specklesim import Scene
from tests.support import placed, save

THETA = np.radians(35)
SHADOW = 1
LAYOVER = 2
#: On its central meridian a UTM zone's north is the true one.
WEST = 499_000
NORTH = 4_000_000
HILLS = {"rms": 60, "correlation": {"model": "gaussian", "length": "120 m"}}


def dem(heights, size=10, name="dem.tif", **options):
    heights = np.asarray(heights)
    if heights.dtype == float:
        heights = heights.astype(np.float32)
    west = 500_000 - heights.shape[1] * size / 2
    return save(name, heights, **placed(west, NORTH, size), **options)


def profile(heights_at, width=400, size=10):
    """A DEM whose heights depend on the distance east of its middle."""
    u = (np.arange(width) + 0.5 - width / 2) * size
    return dem(np.tile(heights_at(u), (40, 1)).astype(float), size)


def over(path, region=None, grid=None, speckle=None, output=None, **terrain):
    keys = {"dem": path, "incidence": 35, "heading": 0} | terrain
    regions = {"a": region or {"mean": 1}}
    return Scene(grid=grid or {}, terrain=keys, speckle=speckle or {}, regions=regions, output=output or {})


def hilly(side=96, terrain=None, region=None, grid=None, **keys):
    keys.setdefault("regions", {"a": region or {"mean": 1}})
    return Scene(
        grid={"width": side, "height": side, "pixel_size": 10, **(grid or {})},
        terrain={"heights": HILLS, **(terrain or {})},
        **keys,
    )


def decibels(ratio):
    return 10 * np.log10(ratio)
