"""Which region each pixel belongs to."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from specklesim.blocks import Box
from specklesim.jit import Array, kernel
from specklesim.raster.census import take_census
from specklesim.raster.labels import label_text
from specklesim.scene.grid import Grid
from specklesim.scene.schema import Scene, claimed_twice, source_name
from specklesim.scene.tables import REST
from specklesim.settings import Problem, report

#: For each region in a box, by its number: its bounds and its count of pixels.
Present = dict[int, tuple[Box, int]]


class UnclaimedLabelError(Exception):
    """A block holds a label that no region claims. `RegionMap.explaining` makes the message."""


@kernel
def _classify(labels: Array, values: Array, owners: Array, other: int, index: Array, extents: Array) -> None:
    """Give each pixel its region, and each region its count and the rows and columns that it spans."""
    height, width = labels.shape
    for y in range(height):
        line, out, x = labels[y], index[y], 0
        while x < width:
            label, start = line[x], x
            low, high = 0, values.size
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if values[middle] < label else (low, middle)
            owner = owners[low] if low < values.size and values[low] == label else other
            while x < width and line[np.uint64(x)] == label:
                out[np.uint64(x)] = owner
                x += 1
            if extents[owner, 0] == 0:
                extents[owner, 1], extents[owner, 2] = start, y
            extents[owner, 0] += x - start
            extents[owner, 1] = min(extents[owner, 1], start)
            extents[owner, 3] = max(extents[owner, 3], x)
            extents[owner, 4] = y + 1


class RegionMap:
    """Regions are numbered in the scene's order; the number `nodata` follows the last."""

    def __init__(self, scene: Scene, grid: Grid) -> None:
        self._scene, self._grid = scene, grid
        self.names = list(scene.regions)
        self.nodata = len(self.names)
        self._other = self.nodata + 1
        self.owners: dict[int, int] = {}
        problems: list[Problem] = []
        for number, (name, region) in enumerate(scene.regions.items()):
            if region.label == REST:
                self._other = number
                continue
            for claim in region.claims:
                for label in grid.matching(claim):
                    if (owner := self.owners.setdefault(label, number)) != number:
                        problems.append((("regions", name, "label"), claimed_twice(claim, self.names[owner])))
        if problems:
            raise report(source_name(scene), problems)
        if grid.nodata is not None:
            self.owners[grid.nodata] = self.nodata
        self._values = np.array(sorted(self.owners), np.int64)
        self._owners = np.array([self.owners[value] for value in self._values], np.int64)

    def classify(self, labels: Array, box: Box) -> tuple[Array, Present]:
        """Each pixel's region number, and for each region present its bounds and pixel count."""
        if self._grid.blank or labels.min() == labels.max():
            owner = self.owners.get(int(labels[0, 0]), self._other)
            index, present = np.broadcast_to(np.uint16(owner), box.shape), {owner: (box, box.area)}
        else:
            index, extents = np.empty(box.shape, np.uint16), np.zeros((self.nodata + 2, 5), np.int64)
            _classify(
                labels.astype(np.promote_types(labels.dtype, np.int32)),
                self._values,
                self._owners,
                self._other,
                index,
                extents,
            )
            present = dict(_bounds(extents, box))
        if self.nodata + 1 in present:
            raise UnclaimedLabelError
        return index, present

    @contextmanager
    def explaining(self, window: Box) -> Iterator[None]:
        """Turn an unclaimed label met inside into the error that lists all those of `window`."""
        try:
            yield
        except UnclaimedLabelError:
            self.check(window)
            raise

    def check_early(self, window: Box) -> None:
        """Refuse unclaimed labels before a long render, looking at the file alone if that is enough."""
        grid, file = self._grid, self._grid.file
        if self._other < self.nodata or not file:
            return
        if window != grid.box or take_census(file.read, file.raster.box).pixels.keys() - self.owners:
            self.check(window)

    def check(self, window: Box) -> None:
        """Raise the error that lists the labels in `window` that have no region, if there are any."""
        file = self._grid.file
        census = take_census(self._grid.read, window)
        loose = [label for label, _ in census.pixels.most_common() if label not in self.owners]
        if not loose:
            return
        coloured = bool(file and file.coloured)
        listed = ", ".join(
            f"{label_text(label, coloured)} ({census.pixels[label]:,} pixels)" for label in loose[:40]
        )
        text = f"these labels{f' of {file.raster.path.name}' if file else ''} have no region: {listed}"
        text += f", and {len(loose) - 40:,} more. " if len(loose) > 40 else ". "
        if census.looks_blurred(loose, file.raster if file else None):
            text += (
                "They look like antialiasing or JPEG damage: set nearest_colour = true in [grid], "
                "or save the labels as PNG, with smoothing off. Or give"
            )
        else:
            text += "Give"
        text += ' them a region, take them all with label = "rest", or set nodata in [grid] to leave one out'
        raise report(source_name(self._scene), [(("regions",), text)]) from None


def _bounds(extents: Array, box: Box) -> Iterator[tuple[int, tuple[Box, int]]]:
    for owner in np.flatnonzero(extents[:, 0]).tolist():
        count, left, top, right, bottom = extents[owner].tolist()
        yield owner, (Box(box.col + left, box.row + top, right - left, bottom - top), count)
