"""Running a filter over an image, tile by tile with a halo, so that no seam shows."""

import importlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, in_threads
from specklesim.base.checked_numbers import number, whole
from specklesim.base.local_paths import StrPath
from specklesim.base.resources import reuse_freed_memory
from specklesim.errors import InputError, choose, suggest, warn
from specklesim.filters.local import inner, window_statistics
from specklesim.filters.registry import FILTERS, OPTIONS, STACK_FILTERS, Filter, Takes, is_network
from specklesim.raster.geotiff import TILE
from specklesim.speckle.images import RadarImage
from specklesim.speckle.quantities import from_intensity

#: A tile with a wider halo than this would not keep memory flat. It is 1024, and 30 for the warm-up of `ppb`.
MAX_HALO = 1054
#: A tile's side. GDAL takes the written files' tiles fastest whole.
_SIDE = TILE
#: A survey sees about so many pixels, which fixes a percentile well enough.
_SURVEYED = 2**22
#: For a filter with no window of its own, the side of the one over which negative pixels are spread.
_LIFT_WINDOW = 7


class FilteredTile(NamedTuple):
    """Part of a filtered image, and how many of its input pixels were data, below zero, or zeros in a gap."""

    box: Box
    values: Array
    valid: int
    negative: int
    zeros_left: int


def filter_function(reference: str | Callable[..., Any]) -> Callable[..., Any]:
    if callable(reference):
        return reference
    module, name = reference.split(":")
    return getattr(importlib.import_module(f"specklesim.filters.{module}"), name)


def _named_entry(name: StrPath) -> tuple[str, Filter]:
    if is_network(name):
        from specklesim.filters.networks import network_filter

        return str(name), network_filter(Path(name))
    known = choose(name, [*FILTERS, *STACK_FILTERS], "filter")
    if known in STACK_FILTERS:
        raise InputError(
            f"{known} takes a stack of dates, and would get one image here; choose another filter"
        )
    return known, FILTERS[known]


def _checked_option(key: str, value: object) -> float:
    option = OPTIONS[key]
    if option.kind == "real":
        return number(value, option.low, option.high, key)
    checked = whole(value, int(option.low), int(option.high), key)
    if option.kind == "odd" and checked % 2 == 0:
        raise InputError(f"{key} must be odd, so that the window has a centre; not {value}")
    return checked


@dataclass(frozen=True)
class FilterSetup:
    """A registered filter or a network, with all of its options checked."""

    name: str
    entry: Filter
    options: dict[str, Any]

    @classmethod
    def of(cls, chosen: StrPath, given: Mapping[str, Any]) -> "FilterSetup":
        """For a filter that is to be run on intensity, one image at a time."""
        name, entry = _named_entry(chosen)
        if entry.takes != Takes.INTENSITY:
            raise InputError(
                f"{name} takes {entry.takes}, and would get intensity here; choose another filter"
            )
        options = dict(entry.defaults)
        for key, value in given.items():
            if value is None:
                continue
            if key == "size" and key not in options:
                warn(f"{name} has no window, so size is ignored")
                continue
            if not options:
                raise InputError(f'{name} has no options; leave out "{key}"')
            if key not in options:
                raise InputError(f'{name} has no option "{key}"; {suggest(key, options)}')
            options[key] = _checked_option(key, value)
        if entry.halo(options) > MAX_HALO:
            raise InputError(
                f"with these options {name} reaches past the limit of {MAX_HALO} pixels; use fewer iterations"
            )
        return cls(name, entry, options)

    @property
    def uses_looks(self) -> bool:
        return self.entry.uses_looks

    def tiles(self, image: RadarImage, looks: float, threads: int | None) -> Iterator[FilteredTile]:
        """Filter an image, and yield its tiles in its own quantity."""
        entry = self.entry
        options = dict(self.options)
        halo = entry.halo(options)
        if entry.learned_looks:
            fewest, most = entry.learned_looks
            if not fewest <= looks <= most:
                warn(
                    f"{self.name} learned from {fewest} to {most} looks, so it takes {looks:g} as the nearer of those; "
                    "another filter may do better"
                )
        if entry.survey:
            options |= filter_function(entry.survey)(_even_sample(image, threads))
        work = _TileFilter(image, entry, halo, looks, options)
        height = _SIDE
        # An image of one tile would leave all cores but one idle. A user's network may depend on its tiles, so they stay.
        if image.box.area <= _SIDE**2 and threads != 1 and not is_network(self.name):
            height = _SIDE // 2
        reuse_freed_memory()
        return in_threads(work, image.box.blocks(_SIDE, height), threads)


def _even_sample(image: RadarImage, threads: int | None) -> Array:
    """The valid pixels among every n-th of an image."""
    step = math.ceil(math.sqrt(image.box.area / _SURVEYED))

    def picked(box: Box) -> Array:
        values, valid = image.read(box)
        every_nth = np.s_[-box.row % step :: step, -box.col % step :: step]
        return values[every_nth][valid[every_nth]]

    return np.concatenate(list(in_threads(picked, image.box.blocks(_SIDE, _SIDE), threads)))


@dataclass(frozen=True)
class _TileFilter:
    """Called with a box of the image, it reads that with its halo and filters it."""

    image: RadarImage
    entry: Filter
    halo: int
    looks: float
    options: dict[str, Any]

    def _filtered(self, tile: Array, has_negatives: bool) -> Array:
        function = filter_function(self.entry.function)
        if not has_negatives:
            return function(tile, self.looks, **self.options)
        # Filters need intensities of 0 or more. Raising pixels to 0 lifts the mean, so take the lift off again.
        raised = np.maximum(tile, 0)
        reach = min(self.halo, self.options.get("size", _LIFT_WINDOW) // 2)
        lift = np.ascontiguousarray(inner(raised - tile, self.halo - reach))
        mean_lift, _ = window_statistics(lift, 2 * reach + 1)
        return function(raised, self.looks, **self.options) - mean_lift

    def _padded(self, tile: Array, held: Box, outer: Box) -> Array:
        """A tile that lies over `held`, carried on past the image's edge to `outer`."""
        if held == outer:
            return tile
        if self.entry.repeats_edge:
            return np.pad(tile, held.padding_to(outer), mode="edge")
        return np.pad(tile, held.padding_to(outer), constant_values=np.nan)

    def __call__(self, box: Box) -> FilteredTile:
        outer = box.grow(self.halo, self.halo)
        held = outer.clip(self.image.box)
        tile, valid = self.image.read(held)
        own = box.within(held)
        values = tile[own]  # gaps keep what they hold
        count = box.area
        if not valid.all():
            count = int(np.count_nonzero(valid[own]))
            tile = np.where(valid, tile, np.nan)
        negative = tile < 0
        has_negatives = bool(negative.any())
        has_gaps = count < box.area
        zeros_left = 0
        if has_gaps:
            zeros_left = int(np.count_nonzero(np.isfinite(values) & ~valid[own]))
        if count:
            padded = np.ascontiguousarray(self._padded(tile, held, outer))
            with np.errstate(invalid="ignore", divide="ignore"):
                result = self._filtered(padded, has_negatives)
            if has_gaps:
                values = np.where(valid[own], result, values)
            else:
                values = result
        # A network may undershoot, and below zero there is no amplitude or dB.
        if self.image.quantity != "intensity":
            values = from_intensity(np.maximum(values, 0), self.image.quantity)
        below_zero = int(np.count_nonzero(negative[own])) if has_negatives else 0
        return FilteredTile(box, values, count, below_zero, zeros_left)
