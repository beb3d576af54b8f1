"""targets.csv, which lists where each point target of a render lies."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from specklesim.base.blocks import Array, Box, Progress
from specklesim.base.text import csv_writer
from specklesim.ground.targets import PLACED, further_fields, has_targets, in_order
from specklesim.output.recipe import recipe_text
from specklesim.output.sink import Note, RenderSink
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer

TARGET_LIST = "targets.csv"
#: The pixel in the written rasters, the exact position in the grid and on the map, and the target itself.
COLUMNS = ("col", "row", "x", "y", "map_x", "map_y", "power_db", "phase", "region")


def target_rows(renderer: Renderer, targets: Array) -> Iterator[list[object]]:
    """Yield a row of the `COLUMNS` for each target, and then its powers by channel and its dates, if it has those."""
    window = renderer.window
    transform = renderer.grid.georef.transform if renderer.is_on_grid else None
    for x, y, power, phase, number, *further in targets.tolist():
        on_map = ["", ""]
        if transform:
            a, b, c, d, e, f = transform[:6]
            on_map = [a * x + b * y + c, d * x + e * y + f]
        region = "" if number == PLACED else renderer.regions.names[number]
        yield [int(x) - window.col, int(y) - window.row, x, y, *on_map, power, phase, region, *further]


class TargetListSink(RenderSink):
    """This sink writes targets.csv.

    Chunks note their targets for the end. A render in one chunk may have too many to hold, so it streams them.
    """

    patterns = (TARGET_LIST,)

    @classmethod
    def applies(cls, renderer: Renderer) -> bool:
        return has_targets(renderer.scene)

    @classmethod
    def is_ours(cls, path: Path) -> bool:
        """Return whether the recipe beside the file has targets, as the list itself has no room for the mark."""
        return bool(re.search(r"^(\[\[targets\]\]$|targets = )", recipe_text(path.parent), re.MULTILINE))

    @property
    def _streams(self) -> bool:
        return self.job.side is None

    @property
    def _columns(self) -> list[str]:
        return [*COLUMNS, *further_fields(self.renderer.scene)]

    def open(self, stack: ExitStack) -> None:
        self._found: list[Array] = []
        if self._streams:
            self._write_rows = stack.enter_context(csv_writer(self.folder / TARGET_LIST, self._columns))

    def write(self, block: Block) -> None:
        if self._streams:
            self._write_rows(target_rows(self.renderer, block.targets))
        else:
            self._found.append(block.targets)

    def close(self) -> Note:
        return {"targets": in_order(self._found)}

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        if self._streams:
            return
        with csv_writer(self.folder / TARGET_LIST, self._columns) as write_rows:
            for _, note in notes:
                write_rows(target_rows(self.renderer, note["targets"]))
