"""Where in a grid each sample's patch lies, so that the splits share none of a fixed layout."""

from collections.abc import Iterator
from itertools import count, islice

from specklesim.blocks import Box
from specklesim.fields.noise import uniform
from specklesim.scene.grid import Grid

#: Of every ten samples, and every ten cells of a fixed layout, these belong to each split.
SPLITS = {"train": range(8), "validation": range(8, 9), "test": range(9, 10)}
#: So many windows are tried for one that is at least half data.
_TRIES = 500


def split_of(index: int) -> str:
    return next(name for name, places in SPLITS.items() if index % 10 in places)


class Area:
    """The `ground` of a grid from which patches of `size` are taken. If `anchored`, it is shared out in `cells`."""

    def __init__(self, grid: Grid, window: Box | None, size: int, anchored: bool) -> None:
        self.grid = grid
        self.ground = (window or grid.known).clip(grid.known)
        self.anchored = anchored
        self._size = size
        # Cells are a few patches wide if ten such fit.
        counts = [
            (self.ground.width // side, self.ground.height // side) for side in (4 * size, 2 * size, size)
        ]
        #: How many there are across and down.
        self.cells = (
            next((each for each in counts if each[0] * each[1] >= 10), counts[-1]) if anchored else (1, 1)
        )

    def _windows(self, seed: int, split: str) -> Iterator[Box]:
        """Random windows within the cells of a split."""
        ground, (across, down) = self.ground, self.cells
        total = across * down
        for attempt in count():
            pick, u, v = (uniform(seed, "window", attempt, axis) for axis in range(3))
            cell = int(pick * total)
            if total < 3 or split == split_of(cell if total >= 10 else cell + 10 - total):
                col = self._start(cell % across, across, ground.width, u)
                row = self._start(cell // across, down, ground.height, v)
                yield Box(ground.col + col, ground.row + row, self._size, self._size)

    def _start(self, index: int, parts: int, side: int, share: float) -> int:
        """Where a patch starts along one axis, in the cell `index` of `parts`."""
        start = index * side // parts
        stop = (index + 1) * side // parts
        return start + int(share * max(stop - start - self._size + 1, 0))

    def window(self, seed: int, split: str) -> Box | None:
        """The first random window that is at least half data, or else the best; None if all are nodata."""
        has_gaps = self.grid.file is not None and self.grid.nodata is not None
        best, most = None, 0.0
        for window in islice(self._windows(seed, split), _TRIES):
            share = (self.grid.read(window) != self.grid.nodata).mean() if has_gaps else 1
            if share >= 0.5:
                return window
            if share > most:
                best, most = window, share
        return best
