"""A scene as a lazy xarray Dataset."""

from typing import TYPE_CHECKING

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import integer
from specklesim.base.resources import extra
from specklesim.output.sink import array_attributes, array_coordinates, axis_sizes
from specklesim.output.workers import packed, unpacked
from specklesim.raster.reading.reader import WindowLike
from specklesim.rendering.in_memory import layer_arrays
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import SceneLike, as_scene, resolved

if TYPE_CHECKING:
    import xarray


class _LazyLayer:
    """This is one layer of a renderer's window, as the array that Dask slices. It travels to workers as bytes."""

    def __init__(self, renderer: Renderer, packed_renderer: bytes, name: str) -> None:
        layer = renderer.layers[name]
        self._packed_renderer = packed_renderer
        self._name = name
        self.shape = layer.shape(renderer.window)
        self.dtype = layer.dtype
        self.ndim = len(self.shape)

    def __getitem__(self, index: tuple[slice | int, ...]) -> Array:
        picks = []
        for each, length in zip(index, self.shape, strict=True):
            picks.append(np.arange(*each.indices(length)) if isinstance(each, slice) else np.array(each))
        *others, rows, cols = picks
        if not rows.size or not cols.size:
            return np.empty([each.size for each in picks if each.ndim], self.dtype)
        # Render the smallest box that holds the pixels, and pick them from it.
        box = Box(int(cols.min()), int(rows.min()), int(np.ptp(cols)) + 1, int(np.ptp(rows)) + 1)
        values = self._rendered(box)
        # Axes count from the end, as a single index removes its own.
        for axis, picked in enumerate((*others, rows - box.row, cols - box.col), -self.ndim):
            values = values.take(picked, axis)
        return values

    def _rendered(self, box: Box) -> Array:
        # Its files are closed after each slice, since the array may be kept long after it is used.
        with unpacked(self._packed_renderer) as renderer:
            on_grid = box.moved(renderer.window.col, renderer.window.row)
            return layer_arrays(renderer, [self._name], on_grid, threads=1)[self._name]


def open_scene(
    scene: SceneLike,
    window: WindowLike | None = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    *,
    chunk_size: int = 2048,
) -> "xarray.Dataset":
    """Open a scene as a lazy, Dask-backed xarray Dataset; only the layers and parts that are used get rendered.

    It needs the extra ``specklesim[dask]``.

    Parameters
    ----------
    scene, window, seed, speckle_seed
        As for `render`.
    chunk_size
        The side of a Dask chunk. One of many dates is made smaller, to fit in memory.

    Returns
    -------
    xarray.Dataset
        With the variables "observed", "sigma" and "labels", and any other layers that a render has, over
        date, polarization, polarization_2, y and x, as far as each has them. rioxarray reads its CRS and transform.

    Examples
    --------
    >>> import specklesim
    >>> scene = specklesim.Scene(grid={"width": 10**5, "height": 10**5}, regions={"sea": {"mean": 0.25}})
    >>> float(specklesim.open_scene(scene)["sigma"][70_000, 123])
    0.25
    """
    xarray = extra("xarray")
    dask_array = extra("dask.array")
    with Renderer(resolved(as_scene(scene), window, seed, speckle_seed)) as renderer:
        packed_renderer = packed(renderer)
    side = renderer.chunk_side(integer(chunk_size, 16, 2**14, "chunk_size"))
    variables = {}
    for name, layer in renderer.layers.items():
        lazy = _LazyLayer(renderer, packed_renderer, name)
        # Given a sample of the type, Dask does not render a slice to find it out.
        sample = np.empty((0,) * lazy.ndim, lazy.dtype)
        array = dask_array.from_array(lazy, layer.shape(Box(0, 0, side, side)), name=False, meta=sample)
        variables[name] = (
            tuple(axis_sizes(layer, renderer.window)),
            array,
            array_attributes(renderer, layer),
        )
    return xarray.Dataset(variables, array_coordinates(renderer))
