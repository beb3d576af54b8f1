"""Painting over a grid's labels with shapes, and with the rasters of changes between dates.

A pixel belongs to a shape if its centre does.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.raster.formats.geotiff import carries_our_mark
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.maps.labels import LabelFile
from specklesim.scene.shapes import ShapeSettings
from specklesim.scene.time_tables import ChangeSettings

#: A line is moved by so little along x and y. That decides ties, so one between two rows of centres has its true width.
_NUDGE_X = 1e-6
_NUDGE_Y = 2e-6


class Shape:
    """A shape paints the stored `label` on the pixels that it covers, all of which lie within `bounds`."""

    reach = 0

    def __init__(self, settings: ShapeSettings, label: int) -> None:
        self.settings = settings
        self.label = label
        if settings.size:
            points = np.array([self._centre()])
            reach = math.hypot(*settings.size) / 2  # at any angle
        else:
            points = np.array(settings.points)
            reach = (settings.width or 0) / 2
        low = np.floor(points.min(axis=0) - (1 + reach))
        high = np.ceil(points.max(axis=0) + (1 + reach))
        self.bounds = Box(*map(int, low), *map(int, high - low))

    def _centre(self) -> Array:
        settings = self.settings
        if settings.center:
            return np.array(settings.center)
        return np.array(settings.corner) + np.array(settings.size) / 2

    def paint(self, labels: Array, box: Box) -> None:
        """Paint on `labels`, which lie over `box`."""
        part = self.bounds.clip(box)
        if part.area:
            labels[part.within(box)][self.covers(part)] = self.label

    def covers(self, box: Box) -> Array:
        """Return the mask of the pixels of a box that lie inside the shape."""
        x, y = pixel_centres(box)
        if self.settings.type == "polygon":
            return self._polygon(x, y)
        if self.settings.type == "line":
            return self._line(x, y)
        u, v = self._own_axes(x, y)
        if self.settings.type == "ellipse":
            return u**2 + v**2 <= 0.25
        return (u >= -0.5) & (u < 0.5) & (v >= -0.5) & (v < 0.5)

    def _own_axes(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return coordinates along the shape's rotated axes, on which it spans −½ to ½."""
        assert self.settings.size
        width, height = self.settings.size
        angle = math.radians(self.settings.angle or 0)
        # Rounded, so that a quarter turn is exact.
        cos = round(math.cos(angle), 14)
        sin = round(math.sin(angle), 14)
        centre = self._centre()
        x = x - centre[0]
        y = y - centre[1]
        return (x * cos - y * sin) / width, (x * sin + y * cos) / height

    def _polygon(self, x: Array, y: Array) -> Array:
        """Fill a polygon by the even-odd rule: each edge flips the pixels to its right."""
        points = self.settings.points
        assert points
        flips = np.zeros((y.size, x.size + 1), bool)
        for (x0, y0), (x1, y1) in pairwise([*points, points[0]]):
            rows = np.flatnonzero((y0 <= y) != (y1 <= y))
            crossings = x0 + (y[rows, 0] - y0) * (x1 - x0) / (y1 - y0)
            flips[rows, np.searchsorted(x, crossings)] ^= True
        return np.logical_xor.accumulate(flips, axis=1)[:, :-1]

    def _line(self, x: Array, y: Array) -> Array:
        """Return the mask of the pixels within half the line's width of any segment."""
        assert self.settings.points
        assert self.settings.width
        half = self.settings.width / 2
        inside = np.zeros((y.size, x.size), bool)
        for (x0, y0), (x1, y1) in pairwise(self.settings.points):
            cols = slice(*np.searchsorted(x, [min(x0, x1) - half - 1, max(x0, x1) + half + 1]))
            rows = slice(*np.searchsorted(y[:, 0], [min(y0, y1) - half - 1, max(y0, y1) + half + 1]))
            dx = x1 - x0
            dy = y1 - y0
            u = x[cols] - x0 + _NUDGE_X
            v = y[rows] - y0 + _NUDGE_Y
            # How far along the segment its nearest point lies, from 0 to 1.
            along = np.clip((u * dx + v * dy) / max(dx**2 + dy**2, 1e-12), 0, 1)
            inside[rows, cols] |= (u - along * dx) ** 2 + (v - along * dy) ** 2 <= half**2
        return inside


#: Where a raster of changes paints nothing. No label file holds it as a label.
UNCHANGED = -(2**31)
#: A recipe's copy has a wider type than its original, so this tag keeps the original's extremes. They decide the
#: type and the nodata of a render's labels.
EXTREMES_TAG = "extremes"


class ChangeRaster:
    """A change raster paints its labels on the grid `box`, wherever it is not nodata.

    `claims` are the regions' labels, and `on_grid` gives the stored label that one stands for. They carry a colour over
    from this file's palette to that of the grid.
    """

    reach = 0

    def __init__(
        self,
        settings: ChangeSettings,
        georef: Georef,
        box: Box,
        claims: Iterable[int | str],
        on_grid: Callable[[int | str], int],
    ) -> None:
        assert settings.labels
        claims = list(claims)
        self._file = LabelFile(settings.labels, settings.nodata, band=settings.band, named=claims)
        self.raster = self._file.raster
        with self._file:  # the first read opens it again
            self.alignment = Alignment(self.raster, georef, box, "the scene's grid")
        colours = [claim for claim in claims if isinstance(claim, str)]
        self._renamed = {own: on_grid(colour) for colour in colours for own in self._file.matching(colour)}
        self.dtype = np.promote_types(self._file.dtype, np.int32)
        limits = np.iinfo(self._file.dtype)
        #: Labels among which are the lowest and the highest that it can paint.
        self.extremes = (limits.min, limits.max, *self._renamed.values())
        if carries_our_mark(self.raster.tags) and EXTREMES_TAG in self.raster.tags:
            self.extremes = tuple(map(int, self.raster.tags[EXTREMES_TAG].split()))
        self.bounds = box

    def read_own(self, box: Box) -> Array:
        """Read a box of the file's own grid."""
        stored = self._file.read(box)
        labels = stored.astype(self.dtype)
        for own, label in self._renamed.items():
            labels[stored == own] = label
        if self._file.nodata is not None:
            labels[stored == self._file.nodata] = UNCHANGED
        return labels

    def read(self, box: Box) -> Array:
        return self.alignment.read(self.read_own, box, self.dtype.type(UNCHANGED))

    def paint(self, labels: Array, box: Box) -> None:
        """Paint on `labels`, which lie over `box`."""
        painted = self.read(box)
        np.copyto(labels, painted, where=painted != UNCHANGED, casting="unsafe")
