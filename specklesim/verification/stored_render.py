"""A finished render, read back from memory or from a folder in any format."""

import csv
import importlib
import itertools
import json
import math
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.base.input_checks import StrPath
from specklesim.base.staging import has_mark
from specklesim.base.text import spreadsheet_safe
from specklesim.errors import InputError
from specklesim.ground.targets import NO_TARGETS, PLACED, further_fields, in_order, target_type
from specklesim.images.finding import observed_files
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ReadOptions, opened
from specklesim.output.object_list import OBJECT_LIST
from specklesim.output.preview import PREVIEW
from specklesim.output.recipe import RECIPE, recipe_text
from specklesim.output.sink import layer_files
from specklesim.output.target_list import TARGET_LIST
from specklesim.output.zarr_sink import STORE
from specklesim.raster.formats.geotiff import own_tags
from specklesim.raster.reading.reader import Raster
from specklesim.rendering.declaration import Layer
from specklesim.rendering.in_memory import Render
from specklesim.rendering.layers import LAYERS
from specklesim.rendering.objects import UPRIGHT_BOX, rows_of
from specklesim.rendering.renderer import Renderer

#: Every release has written these. Any other layer is judged where it is there.
_REQUIRED = ("observed", "sigma", "labels")


class _Bands(NamedTuple):
    """A layer, however it is stored. `read` returns a box of the window as (images, rows, cols)."""

    images: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]


def _of_array(array: Any) -> _Bands:
    """Wrap anything that slices like an array as a layer."""

    def read(box: Box) -> Array:
        return np.reshape(array[..., *box.within(Box.of_shape(array.shape))], (-1, *box.shape))

    return _Bands(math.prod(array.shape[:-2]), array.shape[-2:], array.dtype, read)


def _read_bands(raster: Raster, layer: Layer, box: Box) -> Array:
    if layer.stored_dtype.kind in "iu":
        values = raster.read(box)[0]
        own_nodata = raster.headers[0].nodata
        if own_nodata is None or layer.nodata in (None, own_nodata):
            return values
        # A recipe of release 0.2.0 may give labels another nodata than its render has.
        return np.where(values == own_nodata, layer.nodata, values.astype(np.int64))
    return np.array([raster.read_floats(box, band) for band in range(raster.bands)])


def _of_files(paths: list[Path], layer: Layer) -> _Bands:
    """Wrap a file for each band as a layer. Only one is open at a time, as there may be thousands."""

    def read(box: Box) -> Array:
        bands = []
        for path in paths:
            with Raster(path) as raster:
                bands.append(_read_bands(raster, layer, box))
        return np.concatenate(bands)

    with Raster(paths[0]) as first:
        return _Bands(len(paths), first.box.shape, first.dtype, read)


def _of_image(bands: list[ImageBand]) -> _Bands:
    def read(box: Box) -> Array:
        images = []
        for band in bands:
            images.append(band.read(box))
            if band.count == 1 and len(bands) > 1:  # there may be thousands of files
                band.close()
        return np.reshape(images, (-1, *box.shape))

    entries = len(bands[0].matrix_polarizations) ** 2 if bands[0].matrix else 1
    return _Bands(len(bands) * entries, bands[0].box.shape, bands[0].header.dtype, read)


#: These columns of a list of objects hold names.
NOT_NUMBERS = ("kind", "region")


def numbers_by_id(rows: Iterable[dict[str, Any]]) -> dict[int, dict[str, float]]:
    """Return the numbers in the rows of a list of objects, by their ids."""
    by_id = {}
    for row in rows:
        numbers = {
            name: math.nan if value is None else float(value)
            for name, value in row.items()
            if name not in NOT_NUMBERS
        }
        by_id[int(row["id"])] = numbers | {name: int(row[name]) for name in UPRIGHT_BOX}
    return by_id


def render_files(folder: Path) -> list[Path]:
    """List the files at the top of a folder that may belong to a render."""
    rasters = [
        path for layer in LAYERS for suffix in ("tif", "vrt") for path in folder.glob(f"{layer}*.{suffix}")
    ]
    return rasters + [folder / name for name in (PREVIEW, RECIPE, TARGET_LIST, OBJECT_LIST)]


def stored_seed(image: Render | StrPath) -> int | None:
    """Return the seed that a render records."""
    if isinstance(image, Render):
        return image.seed
    found = re.search(r"^seed = (\d+)$", recipe_text(Path(image)), re.MULTILINE)
    return int(found[1]) if found else None


def holds_products(image: Render | StrPath) -> bool:
    """Return whether a render was written in the format "safe"."""
    return not isinstance(image, Render) and any(
        path.suffix == ".SAFE" for path in observed_files(Path(image))
    )


class StoredRender:
    """A stored render of the renderer's window, with those of the declared layers that it has.

    Its files stay open until `stack` closes. `quantity` is that of its observed image, which has so many `dates`.
    """

    def __init__(self, image: Render | StrPath, renderer: Renderer, stack: ExitStack) -> None:
        self._renderer = renderer
        self._window = renderer.window
        self._declared = renderer.declared
        self._image = image
        self._layers: dict[str, _Bands] = {}
        self.quantity = renderer.sensor.quantity
        self.looks: float | None = None
        #: Whether the observed image is a Sentinel-1 product, whose values are digital numbers.
        self.is_product = holds_products(image)
        self.transform: Affine | None = None
        #: None where the format keeps none.
        self.gcps: tuple[GroundControlPoint, ...] | None = None
        if isinstance(image, Render):
            names = [
                *_REQUIRED,
                "expected",
                *image.other_layers,
                *renderer.layers.keys() & {"instances", "coherence"},
            ]
            arrays = {name: getattr(image, name) for name in self._declared if name in names}
            self._layers = {name: _of_array(values) for name, values in arrays.items() if values is not None}
            self.transform = image.transform
            self.gcps = image.gcps or None
        elif (Path(image) / STORE / "zarr.json").is_file():
            self._open_store(Path(image) / STORE)
            self._open_observed(Path(image), stack)
        else:
            self._open_observed(Path(image), stack)
            self._open_rasters(Path(image), stack)
        for name, layer in self._layers.items():
            if layer.shape != self._window.shape:
                raise InputError(
                    f"the render's {name} has the shape {layer.shape} and the scene {self._window.shape}; use its recipe"
                )
        self._channel_axes = [renderer.sensor.channels] * (2 if self.quantity == "covariance" else 1)
        self.dates, left_over = divmod(self.images("observed"), math.prod(self._channel_axes))
        if left_over or (self.quantity == "covariance" and not self.is_complex):
            raise self._other_count("observed")

    def _open_observed(self, folder: Path, stack: ExitStack) -> None:
        """Open the observed image as any other command would."""
        if not observed_files(folder):
            raise InputError(f"{folder / 'observed'}.tif: no such file; give the folder of a render")
        image = stack.enter_context(opened(observed_files(folder), ReadOptions()))
        bands = list(image.bands)
        polarizations = self._renderer.scene.speckle.polarizations or ()
        is_in_files = len({(band.path, band.variable) for band in bands}) > 1
        if is_in_files and not image.first.matrix and set(polarizations) <= set(image.channels):
            # Files come in the order of their names, and an S2 folder holds HV twice.
            bands = [each[name] for each in image.by_date for name in polarizations or [None] if name in each]
        self._layers["observed"] = _of_image(bands)
        self.looks = image.looks
        if not image.is_assumed:
            self.quantity = image.quantity
        if image.first.path.suffix in (".tif", ".vrt"):  # an ENVI header rounds them
            self.transform = image.transform
            self.gcps = image.gcps

    def _open_layer(self, folder: Path, name: str, stack: ExitStack) -> None:
        layer = self._declared[name]
        for split, suffix in itertools.product((False, True), (".tif", ".vrt")):
            paths = [folder / f"{file.stem}{suffix}" for file in layer_files(name, layer, split)]
            if not paths[0].exists():
                continue
            is_of_a_render = has_mark(paths[0]) if suffix == ".vrt" else "speckle_seed" in own_tags(paths[0])
            if not (layer.in_render or is_of_a_render):
                continue  # a file of the user's that happens to have a layer's name
            raster = stack.enter_context(Raster(paths[0]))
            if len(paths) > 1:
                self._layers[name] = _of_files(paths, layer)
            else:
                self._layers[name] = _Bands(
                    raster.bands, raster.box.shape, raster.dtype, partial(_read_bands, raster, layer)
                )
            if self.gcps is None:
                self.transform = raster.georef.transform
                self.gcps = raster.georef.gcps
            return

    def _open_rasters(self, folder: Path, stack: ExitStack) -> None:
        for name in self._declared:
            if name not in self._layers:
                self._open_layer(folder, name, stack)
            if name in _REQUIRED and name not in self._layers:
                raise InputError(f"{folder / name}.tif: no such file; give the folder of a render")

    def _open_store(self, path: Path) -> None:
        try:
            group = importlib.import_module("zarr").open_group(path, mode="r")
            arrays = {name: group[name] for name in self._declared if name in group or name in _REQUIRED}
        except ImportError:
            raise InputError(f"{path}: reading it needs zarr, from the extra specklesim[dask]") from None
        except (KeyError, ValueError, OSError):
            raise InputError(f"{path}: not the whole store of a render; render it again") from None
        self._layers = {name: _of_array(array) for name, array in arrays.items()}

    @property
    def names(self) -> list[str]:
        return list(self._layers)

    def images(self, name: str) -> int:
        """Count the images of rows and columns that a layer holds."""
        return self._layers[name].images

    @property
    def is_complex(self) -> bool:
        return self._layers["observed"].dtype.kind == "c"

    def _other_count(self, name: str) -> InputError:
        count = len(self._declared[name].band_names)
        return InputError(
            f"the render's {name} holds {self.images(name)} images and the scene's {count}; use its recipe"
        )

    def read_observed(self, box: Box) -> Array:
        """Read a box of the observed image, with an axis of the render's own dates and one or two of channels."""
        images = self._layers["observed"].read(box.relative_to(self._window))
        if self.is_product:
            images = np.where(images == 0, np.float32(np.nan), images)
        return images.reshape(self.dates, *self._channel_axes, *box.shape)

    def read(self, name: str, box: Box) -> Array:
        """Read a box of a layer with its declared axes. It has an axis of dates only if the stored layer has."""
        sizes = [axis.size for axis in self._declared[name].axes if axis.name != "date"]
        dates = self.images(name) / math.prod(sizes)
        if dates not in (1, self._renderer.sensor.dates):
            raise self._other_count(name)
        if dates > 1:
            sizes.insert(0, int(dates))
        return self._layers[name].read(box.relative_to(self._window)).reshape(*sizes, *box.shape)

    @computed_once
    def objects(self) -> dict[int, dict[str, float]]:
        """Read the numbers of each listed object, by its id. One that is not known is NaN."""
        if isinstance(self._image, Render):
            return numbers_by_id(rows_of(self._image.objects))
        path = Path(self._image) / OBJECT_LIST
        if not path.exists():
            return {}
        try:
            return numbers_by_id(each["properties"] for each in json.loads(path.read_bytes())["features"])
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError(f"{path}: not as specklesim wrote it; render it again") from None

    def targets(self, boxes: list[Box]) -> Array:
        """Read the listed targets, or at least those in `boxes`."""
        if isinstance(self._image, Render):
            return self._image.targets
        path = Path(self._image) / TARGET_LIST
        if not path.exists():
            return NO_TARGETS
        numbers = {spreadsheet_safe(name): number for number, name in enumerate(self._renderer.regions.names)}
        known_fields = further_fields(self._renderer.scene)
        kept = []
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            rows = csv.DictReader(file)
            fields = [name for name in rows.fieldnames or () if name in known_fields]
            try:
                for row in rows:
                    x = float(row["x"])
                    y = float(row["y"])
                    if any(0 <= x - box.col < box.width and 0 <= y - box.row < box.height for box in boxes):
                        region = numbers.get(row["region"], 0) if row["region"] else PLACED
                        further = [float(row[name]) for name in fields]
                        kept.append((x, y, float(row["power_db"]), float(row["phase"]), region, *further))
            except (KeyError, TypeError, ValueError, csv.Error):
                raise InputError(
                    f"{path}, line {rows.line_num}: not as specklesim wrote it; render it again"
                ) from None
        return in_order([np.array(kept, target_type(fields))])
