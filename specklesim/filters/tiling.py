"""The tiler runs any filter over an image, tile by tile with a halo, so that no seam shows and memory stays constant."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box, in_threads
from specklesim.base.resources import reuse_freed_memory
from specklesim.errors import warn
from specklesim.filters.registry import FilterSetup, Takes, filter_function, is_network
from specklesim.filters.windows import inner, window_statistics
from specklesim.images.intensity import ComputedImage, MatrixImage, RadarImage
from specklesim.raster.formats.geotiff import TILE
from specklesim.raster.georeferencing.aligning import Read
from specklesim.speckle.quantities import from_intensity

#: Stores the tiles of a part of an image, counted from that part's corner, and gives the function that reads them back.
Keep = Callable[[tuple[int, int], Iterable[tuple[Box, Array]]], Read]

#: A tile's side. GDAL takes the written files' tiles fastest whole.
_SIDE = TILE
#: Nine elements in double precision still fit a core's cache.
_MATRIX_TILE = (256, 128)
#: A survey sees about so many pixels, which fixes a percentile well enough.
_SURVEYED = 2**22
#: For a filter with no window of its own, the side of the one over which negative pixels are spread.
_LIFT_WINDOW = 7


class _TileEstimate(NamedTuple):
    """A tile after filtering and before, as linear intensity or matrices, and which of its pixels are data."""

    filtered: Array
    original: Array
    valid: Array


class FilteredTile(NamedTuple):
    """Part of a filtered image, and how many of its input pixels were data, below zero, or zeros in a gap."""

    box: Box
    values: Array
    valid: int
    negative: int
    zeros_left: int


def keep_in_memory(shape: tuple[int, int], tiles: Iterable[tuple[Box, Array]]) -> Read:
    values = np.empty(shape)
    for box, tile in tiles:
        values[box.within(Box.of_shape(shape))] = tile
    return lambda box: values[box.within(Box.of_shape(shape))]


def _even_sample(image: RadarImage, threads: int | None) -> Array:
    """Return the valid pixels among every n-th of an image."""
    step = math.ceil(math.sqrt(image.box.area / _SURVEYED))

    def picked(box: Box) -> Array:
        values, valid = image.read(box)
        every_nth = np.s_[-box.row % step :: step, -box.col % step :: step]
        return values[every_nth][valid[every_nth]]

    return np.concatenate(list(in_threads(picked, image.box.blocks(_SIDE, _SIDE), threads)))


def _past_negatives(function: Callable[[Array], Array], halo: int, size: int, tile: Array) -> Array:
    """Filter a tile that may have negative pixels: raise them to 0, and then subtract the local mean of what was added."""
    if not (tile < 0).any():
        return function(tile)
    raised = np.maximum(tile, 0)
    reach = min(halo, size // 2)
    mean_lift, _ = window_statistics(np.ascontiguousarray(inner(raised - tile, halo - reach)), 2 * reach + 1)
    return function(raised) - mean_lift


def _finished(box: Box, estimate: _TileEstimate, image: RadarImage) -> FilteredTile:
    """Put back what the gaps held, and return to the image's own quantity."""
    values, original, valid = estimate
    count = int(np.count_nonzero(valid))
    negative = zeros_left = 0
    if count < box.area:
        values = np.where(valid, values, original)
    if not isinstance(image, MatrixImage):
        negative = int(np.count_nonzero(original < 0))
        zeros_left = int(np.count_nonzero(np.isfinite(original))) - count if count < box.area else 0
        if image.quantity != "intensity":
            # A network may undershoot, and below zero there is no amplitude or dB.
            values = from_intensity(np.maximum(values, 0), image.quantity)
    return FilteredTile(box, values, count, negative, zeros_left)


class Tiler:
    """The tiler runs a filter over a `window` of images whose grid is `whole`.

    A window gets the same pixels as the whole.

    A filter of stacks is given the tiler, whose `filtered` runs its spatial filter and whose `kept` stores what all
    dates share.
    """

    def __init__(
        self, setup: FilterSetup, whole: Box, window: Box, threads: int | None, keep: Keep = keep_in_memory
    ) -> None:
        self._setup = setup
        self.spatial = setup.spatial or setup
        self._halo = self.spatial.entry.halo(self.spatial.options)
        self.whole = whole
        self._window = window
        self._threads = threads
        self._keep = keep
        self._tile = (_SIDE, _SIDE)
        # An image of one tile would leave all cores but one idle. A user's network may depend on its tiles, so they stay.
        if whole.area <= _SIDE**2 and threads != 1 and not is_network(self.spatial.name):
            self._tile = (_SIDE, _SIDE // 2)
        reuse_freed_memory()

    def _function(self, image: RadarImage, looks: float) -> Callable[[Array], Array]:
        """Return the spatial filter, from a tile with its halo to one without."""
        entry = self.spatial.entry
        options = dict(self.spatial.options)
        if isinstance(image, MatrixImage):
            return lambda tile: filter_function(entry.of_matrices or "")(tile, looks, **options)
        fewest, most = entry.learned_looks or (looks, looks)
        if not fewest <= looks <= most:
            warn(
                f"{self.spatial.name} learned from {fewest} to {most} looks, so it takes {looks:g} as the nearer of those; "
                "another filter may do better"
            )
        if entry.survey:
            options |= filter_function(entry.survey)(_even_sample(image, self._threads))
        function = filter_function(entry.function)
        size = options.get("size", _LIFT_WINDOW)
        return partial(_past_negatives, lambda tile: function(tile, looks, **options), self._halo, size)

    def _estimate(self, image: RadarImage, function: Callable[[Array], Array], box: Box) -> _TileEstimate:
        outer = box.grow(self._halo, self._halo)
        held = outer.clip(self.whole)
        tile, valid = image.read(held)
        own = box.within(held)
        original = tile[..., *own]
        if not valid[own].any():
            return _TileEstimate(original, original, valid[own])
        if not valid.all():
            tile = np.where(valid, tile, np.nan)
        if held != outer:
            beyond: dict[str, Any] = (
                {"mode": "edge"} if self.spatial.entry.repeats_edge else {"constant_values": np.nan}
            )
            tile = np.pad(tile, [(0, 0)] * (tile.ndim - 2) + list(held.padding_to(outer)), **beyond)
        with np.errstate(invalid="ignore", divide="ignore"):
            return _TileEstimate(function(np.ascontiguousarray(tile)), original, valid[own])

    def _each_tile(self, work: Callable[[Box], Any], part: Box, size: tuple[int, int]) -> Iterator[Any]:
        """Map `work` over the tiles of a part.

        They are fixed to the whole image, as a network may depend on where they start.
        """
        return in_threads(work, (tile.clip(self.whole) for tile in part.tiles(*size)), self._threads)

    def filtered(self, read: Read, looks: float) -> Read:
        """Return the function that gives any tile of an intensity after the spatial filter, with NaN in its gaps."""
        image = ComputedImage(read, self.whole)
        function = self._function(image, looks)

        def over(box: Box) -> Array:
            estimate = self._estimate(image, function, box)
            return np.where(estimate.valid, estimate.filtered, np.nan)

        return over

    def kept(self, read: Read) -> Read:
        """Compute an image once, as far as the window needs it, and return the function that reads it back."""
        reach = _SIDE + self._halo
        part = self.whole if self.spatial.entry.survey else self._window.grow(reach, reach).clip(self.whole)

        def work(box: Box) -> tuple[Box, Array]:
            return box.clip(part).relative_to(part), read(box)[box.clip(part).within(box)]

        stored = self._keep(part.shape, self._each_tile(work, part, self._tile))
        return lambda box: stored(box.relative_to(part))

    def _tiles(self, image: RadarImage, looks: float, of_stack: Read | None) -> Iterator[FilteredTile]:
        function = None if of_stack else self._function(image, looks)

        def work(box: Box) -> FilteredTile:
            if of_stack:
                estimate = _TileEstimate(of_stack(box), *image.read(box))
            else:
                assert function
                estimate = self._estimate(image, function, box)
            part = box.clip(self._window)
            estimate = _TileEstimate(*(each[..., *part.within(box)] for each in estimate))
            return _finished(part.relative_to(self._window), estimate, image)

        yield from self._each_tile(
            work, self._window, _MATRIX_TILE if isinstance(image, MatrixImage) else self._tile
        )

    def run(self, dates: Sequence[RadarImage], looks: float) -> list[Iterator[FilteredTile]]:
        """Return the tiles of each date of one polarization, in its own quantity. They are filtered as they are taken."""
        estimates: Sequence[Read | None] = [None] * len(dates)
        if self._setup.entry.takes == Takes.STACK:
            reads = [date.read_with_nan for date in dates]
            estimates = filter_function(self._setup.entry.function)(reads, looks, self)
        return [self._tiles(date, looks, each) for date, each in zip(dates, estimates, strict=True)]
