"""The files of a dataset: a GeoTIFF for each sample and layer, or one Zarr store; and a picture of the first samples."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.figures import decibels, display_range, drawing, show
from specklesim.base.resources import extra
from specklesim.datasets.sampler import RenderedSample, Sampler
from specklesim.datasets.splits import SPLITS, split_of
from specklesim.errors import InputError
from specklesim.output.object_list import Json
from specklesim.output.resuming import atomic_file
from specklesim.output.sink import Note, Sink, axis_coordinates, axis_sizes, geotiff_layout
from specklesim.output.zarr_sink import add_array, open_array, type_and_fill, write_coordinates
from specklesim.raster.formats.geotiff import Layout, write_geotiff
from specklesim.raster.gdal import flat_memory
from specklesim.raster.reading.reader import Raster
from specklesim.rendering.objects import Objects, turned_corners
from specklesim.scene.schema import source_name
from specklesim.speckle.quantities import as_intensity

STORE = "dataset.zarr"

#: The dB of black and of white.
Stretch = tuple[float, float]


class SampleSink(Sink[RenderedSample], ABC):
    """Each batch of samples gets a sink of its own, in a thread or on a Dask worker.

    `ranks` is the number of axes of each layer. A format that `has_pictures` gives them this `stretch`.
    """

    has_pictures: ClassVar[bool] = False
    #: The folders that may hold its samples, and the files that it writes once all of them are there.
    folders: ClassVar[tuple[str, ...]] = (STORE, *SPLITS)
    summaries: ClassVar[tuple[str, ...]] = ()

    def __init__(self, folder: Path, ranks: dict[str, int], stretch: Stretch | None = None) -> None:
        self.folder = folder
        self.ranks = ranks
        self.stretch = stretch

    @property
    def files(self) -> Iterable[str]:
        """Name the files of one sample, for `path`."""
        return self.ranks

    @classmethod
    def sample_bytes(cls, sample: RenderedSample) -> list[int]:
        """Return about the size of each of a sample's files."""
        return [sample_layout(sample, name).size for name in sample.arrays]

    @classmethod
    def labels_of(cls, index: int, objects: Objects) -> list[Json]:
        """Return what its summaries need to know of one sample's objects."""
        return []

    @contextmanager
    def summary_writer(
        self, stage: Path, sampler: Sampler, count: int
    ) -> Iterator[Callable[[int, list[Json]], None]]:
        """Open its summaries in the folder `stage`, and give the function that takes each sample's index and `labels_of`."""
        yield lambda index, labels: None

    @classmethod
    def check(cls, sampler: Sampler) -> None:
        """Refuse samples that this format cannot hold."""

    @abstractmethod
    def prepare(self, sampler: Sampler, count: int) -> None:
        """Make room for `count` samples, keeping any that are there."""

    @abstractmethod
    def path(self, index: int, name: str) -> Path:
        """Return the file that holds one layer of a sample."""

    @abstractmethod
    def read(self, index: int, name: str) -> Array:
        """Read one layer of a stored sample."""

    def has(self, index: int) -> bool:
        return all(self.path(index, name).exists() for name in self.files)


def sample_layout(sample: RenderedSample, name: str) -> Layout:
    layout = geotiff_layout(sample.renderer, sample.renderer.declared[name])
    # With no palette, image libraries read labels as numbers and not as colours.
    return replace(layout, dtype=np.promote_types(layout.dtype, sample.arrays[name].dtype), palette={})


class GeoTiffSamples(SampleSink):
    def prepare(self, sampler: Sampler, count: int) -> None:
        for split in SPLITS:
            (self.folder / split).mkdir(exist_ok=True)

    def path(self, index: int, name: str) -> Path:
        return self.folder / split_of(index) / f"{index:08d}-{name}.tif"

    def read(self, index: int, name: str) -> Array:
        with Raster(self.path(index, name)) as raster:
            return raster.read(raster.box)[0]

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(flat_memory())

    def write(self, sample: RenderedSample) -> None:
        for name, values in sample.arrays.items():
            if self.path(sample.index, name).exists():  # the user may have edited it since
                continue
            with atomic_file(self.path(sample.index, name)) as path:
                write_geotiff(path, sample_layout(sample, name), values)


class ZarrSamples(SampleSink):
    """This sink writes a Zarr array for each layer, in which each sample is one chunk."""

    @classmethod
    def check(cls, sampler: Sampler) -> None:
        extra("zarr")
        for parts in sampler.layer_variants().values():
            if len({(layer.axes, layer.quantity) for layer, _ in parts}) > 1:
                raise InputError(
                    f"{source_name(sampler.scene)}: its choices differ in speckle.dates, polarizations or output.quantity, "
                    "so their samples fit no one array; make them agree, or use --format geotiff"
                )

    def prepare(self, sampler: Sampler, count: int) -> None:
        store = self.folder / STORE
        patch = Box(0, 0, sampler.size, sampler.size)
        variants = sampler.layer_variants()
        layers = {name: variants[name][0][0] for name in sampler.dtypes}
        coordinates = axis_coordinates(layers)
        if coordinates and not any((store / name).exists() for name in layers):
            write_coordinates(store, coordinates, {})
        for name, layer in layers.items():
            dtype, fill = type_and_fill(variants[name])
            sizes = {"sample": count, **axis_sizes(layer, patch)}
            add_array(store, name, sizes, (1, *layer.shape(patch)), dtype, fill, {"quantity": layer.quantity})

    def path(self, index: int, name: str) -> Path:
        """Return a sample's chunk file.

        Zarr names it by its index along each axis, which is 0 along all but the samples'.
        """
        cells = [str(index)] + ["0"] * self.ranks[name]
        return self.folder.joinpath(STORE, name, "c", *cells)

    def read(self, index: int, name: str) -> Array:
        return open_array(self.folder / STORE, name)[index]

    def open(self, stack: ExitStack) -> None:
        self._samples: dict[int, dict[str, Array]] = {}

    def write(self, sample: RenderedSample) -> None:
        self._samples[sample.index] = sample.arrays

    def close(self) -> Note:
        """Write the whole batch in one call, as a call to Zarr costs more than a small sample does."""
        if self._samples:
            for name in self.ranks:
                batch = np.array([arrays[name] for arrays in self._samples.values()])
                open_array(self.folder / STORE, name).oindex[list(self._samples)] = batch
        return {}


_MAX_SAMPLES = 16
_PAIRS_IN_A_ROW = 4
#: A larger patch shows only every n-th pixel.
_MAX_SIDE = 384


class _Panel(NamedTuple):
    title: str
    image_db: Array
    #: The corners of the objects' turned boxes, as (objects, 4, 2), in the panel's pixels.
    boxes: Array


def _panel(sample: RenderedSample, name: str, title: str) -> _Panel:
    layer = sample.renderer.declared[name]
    intensity = as_intensity(layer.first_image(sample.arrays[name]), layer.quantity)
    step = len(intensity) // _MAX_SIDE + 1
    objects = sample.objects.table()
    corners = turned_corners(objects[objects["since"] == 1])
    return _Panel(layer.first_title(title), decibels(intensity[::step, ::step]), corners / step - 0.5)


def draw_contact_sheet(path: Path, sampler: Sampler, count: int) -> None:
    """Draw a dataset's first samples, each beside its σ and its objects' boxes. `count` is the dataset's length."""
    from matplotlib.collections import PolyCollection

    shown = min(count, _MAX_SAMPLES)
    panels = []
    for index in range(shown):
        sample = sampler.render(index)
        panels.append(_panel(sample, "observed", f"{index}, {split_of(index)}"))
        panels.append(_panel(sample, "sigma", "its σ"))
    limits = display_range(np.array([panel.image_db for panel in panels[::2]]))
    rows = math.ceil(shown / _PAIRS_IN_A_ROW)
    # Placed by hand, in shares of the figure: a layout engine is slow on 32 panels.
    edges = {
        "left": 0.005,
        "right": 0.93,
        "bottom": 0.05 / rows,
        "top": 1 - 0.13 / rows,
        "wspace": 0.04,
        "hspace": 0.16,
    }
    with drawing(path, (14, 1.85 * rows), layout=None) as figure:
        cells = figure.subplots(rows, 2 * _PAIRS_IN_A_ROW, squeeze=False, gridspec_kw=edges).ravel()
        for axes, panel in zip(cells, panels, strict=False):
            image = show(axes, panel.image_db, panel.title, limits)
        for axes, panel in zip(cells[1::2], panels[1::2], strict=False):
            axes.add_collection(
                PolyCollection(list(panel.boxes), facecolors="none", edgecolors="C1", linewidths=0.6),
                autolim=False,
            )
        for axes in cells[len(panels) :]:
            axes.axis("off")
        figure.colorbar(image, cax=figure.add_axes((0.94, 0.1, 0.01, 0.8)), label="dB")
