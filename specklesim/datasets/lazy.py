"""A scene as a lazy xarray Dataset."""

from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from specklesim.blocks import Box
from specklesim.datasets.workers import extra, packed, unpacked
from specklesim.jit import Array
from specklesim.raster.geotiff import Layout
from specklesim.resources import require_memory
from specklesim.scene.loading import as_scene
from specklesim.scene.rendering import Renderer, settled
from specklesim.scene.schema import Scene
from specklesim.scene.writing import layouts
from specklesim.settings import whole

CHUNK = 2048


class Remote:
    """A scene that travels to workers, and builds its tables there."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene

    @cached_property
    def renderer(self) -> Renderer:
        return Renderer(self.scene, quiet=True)

    def blocks(self, box: Box) -> Any:
        """The blocks of a box that is given relative to the window."""
        renderer = self.renderer
        placed = Box(box.col + renderer.window.col, box.row + renderer.window.row, box.width, box.height)
        # Closed after each box, since a worker or a lazy array may keep this object long after the work is done.
        with renderer, renderer.regions.explaining(placed.grow(*renderer.sensor.reach).clip(renderer.needed)):
            yield from map(renderer.block, placed.blocks(*[renderer.truth.tile or 512] * 2))


class _Layer:
    """What Dask slices."""

    def __init__(self, remote: bytes, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        self._remote, self._name, self.shape, self.dtype, self.ndim = remote, name, shape, dtype, len(shape)

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        remote = unpacked(self._remote)
        *dates, rows, cols = (
            np.arange(*each.indices(n)) if isinstance(each, slice) else np.array(each)
            for each, n in zip(index, self.shape, strict=True)
        )
        if not rows.size or not cols.size:
            return np.empty([each.size for each in (*dates, rows, cols) if each.ndim], self.dtype)
        box = Box(int(cols.min()), int(rows.min()), int(np.ptp(cols)) + 1, int(np.ptp(rows)) + 1)
        out = np.empty((*self.shape[:-2], *box.shape), self.dtype)
        for block in remote.blocks(box):
            out[..., *block.box.relative_to(remote.renderer.window).within(box)] = block.layers[self._name]
        for axis, picked in enumerate((*dates, rows - box.row, cols - box.col), -self.ndim):
            out = out.take(picked, axis)
        return out


def sizes(layout: Layout) -> dict[str, int]:
    dates = {"date": len(layout.descriptions)} if len(layout.descriptions) > 1 else {}
    return dates | dict(zip("yx", layout.shape, strict=True))


def attributes(layout: Layout) -> dict[str, Any]:
    nodata: dict[str, int] = {"nodata": layout.nodata} if isinstance(layout.nodata, int) else {}
    return {
        "long_name": layout.descriptions[0].split(", date")[0],
        "grid_mapping": "spatial_ref",
        **layout.tags,
        **nodata,
    }


def coordinates(renderer: Renderer) -> dict[str, Any]:
    """Pixel centres, and the place on the ground in the form that rioxarray reads."""
    georef, window = renderer.georef, renderer.window
    require_memory(16 * sum(window.shape), "the coordinates of a scene of this size", "open a window of it")
    a, b, c, d, e, f = georef.transform[:6] if georef.transform else (1, 0, window.col, 0, 1, window.row)
    place: dict[str, Any] = {"GeoTransform": " ".join(map(repr, map(float, (c, a, b, f, d, e))))}
    if georef.crs and not georef.gcps:
        place |= dict.fromkeys(("crs_wkt", "spatial_ref"), georef.crs.to_wkt())
    centres = {"x": c + a * (np.arange(window.width) + 0.5), "y": f + e * (np.arange(window.height) + 0.5)}
    return {"spatial_ref": ((), 0, place), **({} if b or d else centres)}


def open_scene(
    scene: Scene | str | PathLike[str],
    window: Any = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    *,
    chunk_size: int = CHUNK,
) -> Any:
    """Open a scene as a lazy, Dask-backed xarray Dataset; only the parts that are used get rendered.

    It has the variables "observed", "sigma" and "labels", and "expected" where that is not σ, over
    y and x (and date). rioxarray reads its CRS and transform. The other parameters are those of
    `render`. It needs the extra ``specklesim[dask]``.
    """
    xarray, dask_array = extra("xarray"), extra("dask.array")
    renderer = Renderer(settled(as_scene(scene), window, seed, speckle_seed))
    renderer.close()
    remote, side, variables = packed(Remote(renderer.scene)), whole(chunk_size, 16, 2**14, "chunk_size"), {}
    for name, layout in layouts(renderer).items():
        shape = tuple(sizes(layout).values())
        layer, meta = _Layer(remote, name, shape, layout.dtype), np.empty((0,) * len(shape), layout.dtype)
        array = dask_array.from_array(layer, (*shape[:-2], side, side), name=False, meta=meta)
        variables[name] = (tuple(sizes(layout)), array, attributes(layout))
    return xarray.Dataset(variables, coordinates(renderer))
