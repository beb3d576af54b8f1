"""Reading a raster on another grid, by nearest neighbour.

If both are georeferenced, each pixel of the grid takes the source's pixel under its centre. If not, or if they cover
the same ground, the source is stretched over the grid. Which pixel is taken depends on position alone, so any window
gives the same bits.
"""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.raster.georeferencing.coordinates import PixelMap, pixel_map
from specklesim.raster.georeferencing.georef import Georef

Read = Callable[[Box], Array]

#: The most pixels of a source that are read at once, so that shrinking a large one keeps memory flat.
_MAX_READ = 2**23
#: The positions of so many pixels along a side are computed at once, as doubles.
_MAPPED_SIDE = 512
#: Overlap is judged at so many points along each side.
_PROBES = 65
#: Two rasters cover the same ground if they differ by less than this share of a pixel, as rounded headers do.
_SAME_GROUND = 0.05
#: A centre that falls on a border between pixels goes to the later one, however it was rounded.
_NUDGE = 1e-6


def resampled(read: Read, source: Box, grid: Box, box: Box) -> Array:
    """Return the part `box` of `grid`, from the nearest pixels of a source of the same extent."""
    if source.shape == grid.shape:
        return read(box)
    cols = (2 * np.arange(box.col, box.col + box.width) + 1) * source.width // (2 * grid.width)
    rows = (2 * np.arange(box.row, box.row + box.height) + 1) * source.height // (2 * grid.height)
    width = int(cols[-1] - cols[0]) + 1
    strip = (rows - rows[0]) // max(_MAX_READ // width, 1)
    parts = []
    # The rows are read in strips. Within each, whichever axis shrinks it is picked first, as that copies less.
    for some in np.split(rows, np.flatnonzero(np.diff(strip)) + 1):
        values = read(Box(int(cols[0]), int(some[0]), width, int(some[-1] - some[0]) + 1))
        if len(values) < len(some):
            parts.append(values.take(cols - cols[0], axis=1)[some - some[0]])
        else:
            parts.append(values[some - some[0]].take(cols - cols[0], axis=1))
    return np.concatenate(parts)


def _probes(box: Box, count: int = _PROBES) -> tuple[Array, Array]:
    """Return the centres of pixels spread over a box, those at its corners included."""
    x = box.col + np.linspace(0, box.width - 1, count).round() + 0.5
    y = box.row + np.linspace(0, box.height - 1, count).round() + 0.5
    return np.tile(x, count), np.repeat(y, count)


def _inside(box: Box, x: Array, y: Array) -> Array:
    return (x >= -_NUDGE) & (x < box.width - _NUDGE) & (y >= -_NUDGE) & (y < box.height - _NUDGE)


def _gather(read: Read, source: Box, x: Array, y: Array, out: Array) -> None:
    """Fill `out` with the source's pixels at (x, y), where those lie in it."""
    inside = _inside(source, x, y)
    if not inside.any():
        return
    cols = (x[inside] + _NUDGE).astype(np.int64)
    rows = (y[inside] + _NUDGE).astype(np.int64)
    held = Box(int(cols.min()), int(rows.min()), int(np.ptp(cols)) + 1, int(np.ptp(rows)) + 1)
    if held.area <= _MAX_READ:
        out[inside] = read(held)[rows - held.row, cols - held.col]
        return
    axis = int(out.shape[1] > out.shape[0])
    for halves in zip(*(np.array_split(each, 2, axis) for each in (x, y, out)), strict=True):
        _gather(read, source, *halves)


def _starts_at_zero(georef: Georef) -> bool:
    """Return whether its corner is at (0, 0), where a grid lies that was given a pixel size and no origin."""
    transform = georef.transform
    return transform is not None and max(abs(transform.c), abs(transform.f)) < 1e-6 * abs(transform.a)


class Gridded(Protocol):
    """This is a raster, or anything else that has a grid and a path for messages."""

    @property
    def path(self) -> Path: ...
    @property
    def box(self) -> Box: ...
    @property
    def georef(self) -> Georef: ...


class Alignment:
    """An alignment says how `raster` lies on the grid `box`, which has the georeferencing `georef`.

    Messages call that grid `what`.

    Raises
    ------
    InputError
        If both are georeferenced and they do not overlap.
    """

    def __init__(self, raster: Gridded, georef: Georef, box: Box, what: str) -> None:
        self._path = raster.path
        self._source = raster.box
        self._grid = box
        self._what = what
        self._map: PixelMap | None = None
        self._map_back: PixelMap | None = None
        self._stretched_in_doubt = False
        #: Whether the two georeferencings were compared and decide, so that the rasters' shapes need not agree.
        self.by_georef = False
        if not (raster.georef.is_georeferenced and georef.is_georeferenced):
            return
        forward = pixel_map(georef, raster.georef, raster.box)
        if self._is_same_ground(forward):
            self.by_georef = True
        elif self._overlaps(forward, backward := pixel_map(raster.georef, georef, box)):
            self.by_georef = True
            self._map = forward
            self._map_back = backward
        elif bool(raster.georef.crs) != bool(georef.crs) or _starts_at_zero(georef):
            self._stretched_in_doubt = True
        else:
            raise InputError(
                f"{raster.path} and {what} do not overlap on the ground; check that it is the right file, "
                "and both files' CRS. To stretch it over the other all the same, save it with no georeferencing"
            )

    def _is_same_ground(self, forward: PixelMap) -> bool:
        x, y = _probes(self._grid, 5)
        scale = np.array([[self._source.width / self._grid.width], [self._source.height / self._grid.height]])
        misses = np.abs(np.array(forward.at(x, y)) - np.array([x, y]) * scale)
        return bool((misses < _SAME_GROUND * np.minimum(scale, 1)).all())

    def _overlaps(self, forward: PixelMap, backward: PixelMap) -> bool:
        if _inside(self._source, *forward.at(*_probes(self._grid))).any():
            return True
        # A small source may lie between the probes of a large grid.
        return bool(_inside(self._grid, *backward.at(*_probes(self._source))).any())

    @cached_property
    def _shift(self) -> tuple[int, int] | None:
        """Return the columns and rows by which the source is moved, if that is all, as it is among the dates of a product."""
        if self._map is None or not self._map.is_linear:
            return None
        positions = np.array(_probes(self._grid, 2))
        moves = np.array(self._map.at(*positions)) - positions
        cols, rows = moves[:, 0].round()
        if np.abs(moves - [[cols], [rows]]).max() < _SAME_GROUND:
            return int(cols), int(rows)
        return None

    @property
    def stretches(self) -> bool:
        """Return whether the source's corners fall on the grid's."""
        return self._map is None

    def positions(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return where points of the grid lie in the source. Both count pixels from the corner."""
        if self._map is None:
            return x * self._source.width / self._grid.width, y * self._source.height / self._grid.height
        return self._map.at(x, y)

    def covers(self, box: Box) -> Array:
        """Return the mask of the pixels of a box that the source reaches."""
        return self.read(lambda part: np.broadcast_to(True, part.shape), box, np.False_)

    def warnings(self, box: Box, rest: str | None = "counts as nodata") -> list[str]:
        """List the warnings for reading this part of the grid.

        `rest` is what becomes of ground past the source, or None.
        """
        if self._stretched_in_doubt:
            return [
                f"{self._path} lies far from {self._what}, but one of them has no CRS or no origin, "
                "so it is stretched over it; georeference both fully to align them"
            ]
        if self._map is None or rest is None:
            return []
        share = _inside(self._source, *self._map.at(*_probes(box))).mean()
        if share == 1:
            return []
        if share >= 0.01:
            amount = f"about {min(share, 0.99):.0%}"
        else:
            amount = "under 1%"
        return [f"{self._path} overlaps only part of {self._what}, {amount} of it; the rest {rest}"]

    def read(self, read: Read, box: Box, missing: np.generic) -> Array:
        """Read a box of the grid from what `read` gives of the source. `missing` fills the rest, and sets the type."""
        if self._map is None:
            return resampled(read, self._source, self._grid, box).astype(missing.dtype, copy=False)
        out = np.full(box.shape, missing)
        if self._shift:
            held = box.moved(*self._shift).clip(self._source)
            if held.area:
                out[held.within(box.moved(*self._shift))] = read(held)
            return out
        for part in box.blocks(_MAPPED_SIDE, _MAPPED_SIDE):
            _gather(read, self._source, *self._map.over(part), out[part.within(box)])
        return out

    def read_back(
        self, read: Read, within: Box, corner: tuple[int, int], side: int, squares: Box, missing: np.generic
    ) -> Array:
        """Sample what `read` gives of the grid, `within` a part of it, at the middle of some squares of the source.

        The `squares` have this `side` in the source's pixels, and are counted from its pixel `corner`.
        """

        def at(x: Array, y: Array) -> tuple[Array, Array]:
            x = corner[0] + side * x
            y = corner[1] + side * y
            if self._map_back:
                x, y = self._map_back.at(x, y)
            else:
                x = x * self._grid.width / self._source.width
                y = y * self._grid.height / self._source.height
            return x - within.col, y - within.row

        positions = PixelMap(at, is_linear=self._map_back is None or self._map_back.is_linear)
        out = np.full(squares.shape, missing)
        for part in squares.blocks(_MAPPED_SIDE, _MAPPED_SIDE):
            x, y = positions.over(part)
            _gather(
                lambda box: read(box.moved(within.col, within.row)), within, x, y, out[part.within(squares)]
            )
        return out
