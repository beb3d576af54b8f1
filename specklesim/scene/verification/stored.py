"""Reading a finished render back: from memory, or from a folder in any of its formats."""

import csv
import importlib
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from specklesim.blocks import Box
from specklesim.errors import InputError
from specklesim.jit import Array
from specklesim.raster.reader import Raster
from specklesim.scene.rendering import Render
from specklesim.scene.targets import TARGET, in_order

_LAYERS = ("observed", "sigma", "expected", "labels")
#: Only a scene whose mean is not σ has the other layer.
_REQUIRED = ("observed", "sigma", "labels")


class StoredRender:
    """A render of `window`. Its files stay open until `stack` closes."""

    def __init__(self, image: Render | str | PathLike[str], window: Box, stack: ExitStack) -> None:
        self._window = window
        self._image = image
        #: Each is a `Raster`, or anything that slices like an array.
        self._layers: dict[str, Any] = {}
        #: As the observed image's tag gives it, if it has one.
        self.quantity: str | None = None
        self.transform: Affine | None = None
        if isinstance(image, Render):
            self._layers = {name: getattr(image, name) for name in _LAYERS}
            self.transform = image.transform
        elif (Path(image) / "render.zarr").is_dir():
            self._open_store(Path(image) / "render.zarr")
        else:
            self._open_rasters(Path(image), stack)
        for name, layer in self._layers.items():
            shape = layer.box.shape if isinstance(layer, Raster) else layer.shape[-2:]
            if shape != window.shape:
                raise InputError(
                    f"the render's {name} has the shape {shape} and the scene {window.shape}; use its recipe"
                )

    def _open_rasters(self, folder: Path, stack: ExitStack) -> None:
        for name in _LAYERS:
            found = [path for path in (folder / f"{name}.tif", folder / f"{name}.vrt") if path.exists()]
            if found:
                self._layers[name] = stack.enter_context(Raster(found[0]))
            elif name in _REQUIRED:
                raise InputError(f"{folder / name}.tif: no such file; give the folder of a render")
        self.quantity = self._layers["observed"].tags.get("quantity")
        self.transform = self._layers["observed"].georef.transform

    def _open_store(self, path: Path) -> None:
        try:
            group = importlib.import_module("zarr").open_group(path, mode="r")
            self._layers = {name: group[name] for name in _LAYERS if name in group or name in _REQUIRED}
        except ImportError:
            raise InputError(f"{path}: reading it needs zarr, from the extra specklesim[dask]") from None
        except (KeyError, ValueError, OSError):
            raise InputError(f"{path}: not the whole store of a render; render it again") from None
        self.quantity = self._layers["observed"].attrs.get("quantity")

    def has(self, name: str) -> bool:
        return name in self._layers

    @property
    def dates(self) -> int:
        observed = self._layers["observed"]
        return observed.bands if isinstance(observed, Raster) else int(np.prod(observed.shape[:-2]))

    @property
    def is_complex(self) -> bool:
        return self._layers["observed"].dtype.kind == "c"

    def read(self, name: str, box: Box) -> Array:
        """A box of the grid, as (bands, rows, cols)."""
        layer = self._layers[name]
        if not isinstance(layer, Raster):
            return np.reshape(layer[..., *box.within(self._window)], (-1, *box.shape))
        part = box.relative_to(self._window)
        if name == "labels":
            return layer.read(part)[0]
        return np.array([layer.read_floats(part, band) for band in range(layer.bands)])

    def targets(self, boxes: list[Box]) -> Array:
        """The listed targets, or at least those in `boxes`. Their region is −1 if placed singly, and otherwise 0."""
        if isinstance(self._image, Render):
            targets = self._image.targets.copy()
            targets["region"] = np.minimum(targets["region"], 0)
            return targets
        path, kept = Path(self._image) / "targets.csv", []
        if not path.exists():
            return in_order([])
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            rows = csv.DictReader(file)
            try:
                for row in rows:
                    x, y = float(row["x"]), float(row["y"])
                    if any(0 <= x - box.col < box.width and 0 <= y - box.row < box.height for box in boxes):
                        kept.append(
                            (x, y, float(row["power_db"]), float(row["phase"]), 0 if row["region"] else -1)
                        )
            except (KeyError, TypeError, ValueError, csv.Error):
                raise InputError(
                    f"{path}, line {rows.line_num}: not as specklesim wrote it; render it again"
                ) from None
        return in_order([np.array(kept, TARGET)])
