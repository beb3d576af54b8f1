"""The declaration of a layer and its axes. Every sink, the preview and `verify` read it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import in_full
from specklesim.raster.formats.cog import Overviews
from specklesim.raster.reading.sources import Palette
from specklesim.rendering.block import Block


@dataclass(frozen=True)
class Axis:
    """An axis comes before the rows and columns, as "date" and "polarization" do.

    With no `coordinates`, its entries are only counted. `file_parts` name them in file names, if the coordinates do
    not.
    """

    name: str
    size: int
    coordinates: tuple[str, ...] | tuple[float, ...] | tuple[date, ...] | None = None
    file_parts: tuple[str, ...] | None = None

    @property
    def labels(self) -> list[str]:
        """Name each entry in words, such as "VV", "2024-01-13" or "date 2"."""
        if self.coordinates and isinstance(self.coordinates[0], str | date):
            return list(map(str, self.coordinates))
        return [f"{self.name} {each}" for each in self.coordinates or range(1, self.size + 1)]


@dataclass(frozen=True)
class Layer:
    """A layer is one raster of a render.

    Attributes
    ----------
    produce
        Gives its values over a block, with the shape ``(*axes, rows, cols)``.
    description
        What it holds, in a few words.
    quantity
        Its tag "quantity", such as "intensity" or "labels".
    dtype, axes, nodata
        Integers need a `nodata` of their own, or None. Files hold booleans as bytes.
    tags
        Further tags for its files.
    overviews
        How a COG's smaller copies are made.
    palette
        The colour of each value, if it has them.
    in_render
        False where it would add nothing to this scene. It can still be asked for by name.
    all_zero
        True if it is known to be, which saves filling an array.
    values_within
        For integers with no nodata: all the values in a box. Zarr needs a fill value that is none of
        them, and otherwise takes the type's highest.
    only
        The axes that it would have, but that the scene names a single entry along them. They name its bands and files too.
    """

    produce: Callable[[Block], Array]
    description: str
    quantity: str
    dtype: np.dtype[Any] = field(default=np.dtype(np.float32))
    axes: tuple[Axis, ...] = ()
    nodata: float | None = np.nan
    tags: Mapping[str, object] = field(default_factory=dict)
    overviews: Overviews = Overviews.AVERAGE
    palette: Palette = field(default_factory=dict)
    in_render: bool = True
    all_zero: bool = False
    values_within: Callable[[Box], Iterable[int]] | None = None
    only: tuple[Axis, ...] = ()

    def with_looks(self, looks: float) -> "Layer":
        """Return the layer with these looks in its tag and its description, if it has any."""
        if "looks" not in self.tags or self.tags["looks"] == in_full(looks):
            return self
        description = self.description.replace(f"looks = {self.tags['looks']}", f"looks = {in_full(looks)}")
        return replace(self, description=description, tags={**self.tags, "looks": in_full(looks)})

    @property
    def pixel_bytes(self) -> int:
        return math.prod(axis.size for axis in self.axes) * self.dtype.itemsize

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        if self.dtype == bool:
            return np.dtype(np.uint8)
        return self.dtype

    @property
    def _naming_axes(self) -> list[Axis]:
        """Return the axes that name a band, with the date first."""
        return sorted((*self.axes, *self.only), key=lambda axis: axis.name != "date")

    def shape(self, box: Box) -> tuple[int, ...]:
        """Return the shape of its array over a box."""
        return (*(axis.size for axis in self.axes), *box.shape)

    @property
    def band_names(self) -> tuple[str, ...]:
        """Name a band for each combination of the axes' entries, the last axis running fastest."""
        axes = self._naming_axes
        entries = itertools.product(*(axis.labels for axis in axes))
        if any(axis.coordinates for axis in axes):  # other tools choose a band by such a name
            return tuple(" ".join(entry) for entry in entries)
        return tuple(", ".join([self.description, *entry]) for entry in entries)

    @property
    def file_endings(self) -> tuple[str, ...]:
        """Return what follows the layer's name in each band's own file, such as "_20240101_VV"."""
        entries = itertools.product(*(axis.file_parts or axis.labels for axis in self._naming_axes))
        return tuple("".join(f"_{part}".replace(" ", "") for part in entry) for entry in entries)

    def first_image(self, values: Array) -> Array:
        """Return the image at the first entry of every axis, for a picture that has room for one."""
        return values[(0,) * len(self.axes)]

    def first_title(self, title: str) -> str:
        """Return the title of the `first_image`, which says which image it shows."""
        # A matrix's row and column are one channel.
        entries = dict.fromkeys(axis.labels[0] for axis in self.axes)
        return ", ".join([title, *entries])
