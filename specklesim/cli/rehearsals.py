"""Small jobs that between them run every kernel, with every type of argument that users' work gives it.

Numba compiles a kernel when it is first called, so running these compiles everything. Their results are thrown away.
"""

import importlib.util
import json
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import specklesim
from specklesim.base.blocks import Progress, no_progress
from specklesim.filters.registry import FILTERS, matrix_filters

Rehearsal = Callable[[], object]

_SIDE = 96
_GRID = {
    "width": _SIDE,
    "height": _SIDE,
    "pixel_size": 10,
    "crs": "EPSG:32633",
    "origin": [500_000, 5_000_000],
}
_GRD = {"sensor": "sentinel1-iw-grdh"}
_SLC = {"sensor": "sentinel1-iw-slc"}
_DUAL = {"polarizations": ["VV", "VH"]}
_TARGETS = {"targets": {"density": 0.01, "power_db": 10}}
#: These are steep enough for layover and shadow.
_HILLS = {"incidence": 35, "heights": {"rms": 150, "correlation": {"model": "gaussian", "length": "200 m"}}}


def _render(region: dict[str, Any] | None = None, **tables: Any) -> "specklesim.Render":
    keys = {"grid": _GRID, "regions": {"ground": {"label": "rest", "mean": 1, **(region or {})}}} | tables
    return specklesim.render(specklesim.Scene(**keys), threads=1)


def _field(model: str, length: Any, **more: Any) -> None:
    specklesim.random_field((_SIDE, _SIDE), correlation={"model": model, "length": length, **more})


def _aligned_texture() -> None:
    """Draw a texture without planning one, whose kernels the first process is compiling."""
    from specklesim.base.blocks import Box
    from specklesim.fields.gaussian_sum import GaussianSum

    GaussianSum(np.array([[1.0, 4, 4, 0]])).sample(np.uint64(0), 0, Box(0, 0, _SIDE, _SIDE))


#: What most renders need after their labels and terrain: a texture, and speckle through a sensor's response.
COMMON: list[Rehearsal] = [_aligned_texture, partial(_render, _TARGETS, speckle=_GRD)]


def _example(name: str) -> None:
    from specklesim.scene.starter import ENDLESS_EXAMPLES, ready_scenes

    window = (0, 0, 512, 512) if name in ENDLESS_EXAMPLES else None
    image = specklesim.render(ready_scenes() / f"{name}.toml", window, threads=1)
    _ask_for_the_rest(image)


def _ask_for_the_rest(image: "specklesim.Render") -> None:
    for name in ("covariance", "instances", "coherence", "height", "displacement", "interferograms"):
        getattr(image, name)


def _textures() -> None:
    _field("gaussian", {"x": 8, "y": 3}, angle=30)
    _field("sinc", 40)
    for method in ("reduction", "moving-average"):
        texture = {"law": "gamma", "shape": 2, "method": method}
        _render({"texture": texture, "correlation": {"model": "exponential", "length": 2}})


def _speckle() -> None:
    lopsided = {"response": {"x": {"spectrum": [[-0.3, 1], [0.4, 0.5]]}, "y": {"bandwidth": 0.6}}}
    quad = {"polarizations": ["HH", "HV", "VV"], "looks": 4}
    for speckle, quantity in (
        (lopsided, "complex"),
        (_SLC | _DUAL | {"dates": 3}, "complex"),
        (quad, "covariance"),
        (quad | _GRD, "covariance"),
    ):
        _ask_for_the_rest(_render(_TARGETS, speckle=speckle, output={"quantity": quantity}))
    _render({"copolar": {"correlation": 0.5, "phase": 10}}, speckle=quad | _GRD)
    _render(ships=[{"position": [48, 48], "length": 100, "heading": 70}])


def _terrain(orbit: str | None) -> None:
    terrain = _HILLS | {"orbit": orbit}
    for geometry in ("map", "ground", "slant", "flattened"):
        _render({"falloff": 2, **_TARGETS}, terrain=terrain | {"geometry": geometry}, speckle=_GRD)
    _render(grid=_GRID | {"pixel_size": 30}, terrain=terrain | {"geometry": "geocoded"}, speckle=_GRD)
    for geometry, flatten in (("map", "none"), ("slant", "none"), ("slant", "ellipsoid")):
        stack = terrain | {"geometry": geometry, "baselines": [0, 50, -80], "flatten": flatten}
        _ask_for_the_rest(
            _render(
                {"coherence": 0.8}, terrain=stack, speckle=_SLC | {"dates": 3}, output={"quantity": "complex"}
            )
        )


def _rasters() -> None:
    heights = np.zeros((_SIDE, _SIDE), np.float32)
    heights[40] = np.nan
    labels = np.eye(_SIDE, dtype=np.uint32) << 31
    _render(grid=_GRID | {"labels": labels}, terrain={"dem": heights, "bridge": 8, "incidence": 35})


def _polygons() -> None:
    if not (importlib.util.find_spec("pyogrio") and importlib.util.find_spec("shapely")):
        return
    ring = [[15, 45], [15.01, 45], [15.01, 45.01], [15, 45]]
    feature = {
        "type": "Feature",
        "properties": {"class": 1},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "field.geojson")
        path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
        _render(grid={"labels": path, "field": "class", "pixel_size": 10})


def _filters() -> None:
    image = specklesim.add_speckle(np.ones((_SIDE, _SIDE)), 4)
    with_a_gap = np.where(np.eye(_SIDE), np.nan, image)
    for name in FILTERS:
        for each in (image, with_a_gap):
            specklesim.despeckle(each, name, 4, threads=1)
    specklesim.despeckle(image, "median", 4, size=3, threads=1)
    matrices = _render(speckle=_DUAL | {"looks": 4}, output={"quantity": "covariance"}).observed
    for name in matrix_filters():
        specklesim.despeckle(matrices, name, 4, threads=1)


def _dipoles() -> None:
    specklesim.probe(np.zeros((5, 5)), spacing=0.005, angles=[0])


def all_rehearsals() -> list[Rehearsal]:
    from specklesim.scene.starter import EXAMPLES

    return [
        *COMMON,
        _textures,
        _speckle,
        partial(_terrain, None),
        partial(_terrain, "sentinel1"),
        *(partial(_example, name) for name in EXAMPLES),
        _rasters,
        _polygons,
        _filters,
        _dipoles,
    ]


def rehearse(rehearsals: Sequence[Rehearsal], progress: Progress = no_progress) -> None:
    with warnings.catch_warnings(action="ignore", category=specklesim.SpecklesimWarning):
        for done, rehearsal in enumerate(rehearsals, 1):
            rehearsal()
            progress(done, len(rehearsals))
