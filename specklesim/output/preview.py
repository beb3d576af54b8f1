"""preview.png, gathered from blocks as they stream past."""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from specklesim.base.blocks import Box, Progress
from specklesim.base.figures import decibels
from specklesim.output.preview_figure import PanelPlan, Thumbnails, draw_preview, plan_panels
from specklesim.output.sink import Note, RenderSink
from specklesim.rendering.block import Block
from specklesim.speckle.quantities import as_intensity

PREVIEW = "preview.png"
#: A panel shows at most so many pixels along a side.
SIDE = 560


def _counts_in(note: Note) -> dict[int, int]:
    return dict(note["counts"].tolist())


def region_counts(notes: Iterable[tuple[Box, Note]]) -> Counter[int]:
    """Return how many pixels each region has in all the chunks, by its number."""
    counts: Counter[int] = Counter()
    for _, note in notes:
        counts.update(_counts_in(note))
    return counts


class PreviewSink(RenderSink):
    """This sink keeps every n-th pixel for the preview.

    They are picked, not averaged, so that the speckle keeps its strength.
    """

    patterns = (PREVIEW,)

    @property
    def _step(self) -> int:
        return math.ceil(max(self.renderer.window.shape) / SIDE)

    @cached_property
    def _plans(self) -> list[PanelPlan]:
        return plan_panels(self.renderer)

    def _picked(self, box: Box) -> Box:
        """Return where the picked pixels of a box of the grid lie in the panel."""
        at = box.relative_to(self.renderer.window)
        left = math.ceil(at.col / self._step)
        top = math.ceil(at.row / self._step)
        right = math.ceil((at.col + at.width) / self._step)
        bottom = math.ceil((at.row + at.height) / self._step)
        return Box(left, top, right - left, bottom - top)

    def open(self, stack: ExitStack) -> None:
        self._area = self._picked(self.chunk)
        self._pictures = np.zeros((len(Thumbnails._fields), *self._area.shape))
        self._more = np.zeros((sum(plan.planes for plan in self._plans), *self._area.shape), np.float32)
        self._counts: Counter[int] = Counter()

    def write(self, block: Block) -> None:
        layers = self.renderer.layers
        at = block.box.relative_to(self.renderer.window)
        picked = np.s_[-at.row % self._step :: self._step, -at.col % self._step :: self._step]
        observed = layers["observed"].first_image(block["observed"])[picked]
        part = self._picked(block.box).within(self._area)
        self._pictures[:, *part] = Thumbnails(
            region_index=block.region_index[picked],
            sigma=layers["sigma"].first_image(block["sigma"])[picked],
            observed_db=decibels(as_intensity(observed, layers["observed"].quantity)),
        )
        first = 0
        for plan in self._plans:
            self._more[first : first + plan.planes, *part] = plan.gather(
                block, lambda values: values[..., *picked]
            )
            first += plan.planes
        self._counts.update(block.region_counts)

    def close(self) -> Note:
        return {
            "pictures": self._pictures,
            "more": self._more,
            "counts": np.array(list(self._counts.items())),
        }

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        whole = self._picked(self.chunk)
        pictures = np.zeros((len(Thumbnails._fields), *whole.shape))
        sizes = [plan.planes for plan in self._plans]
        more = np.full((sum(sizes), *whole.shape), np.nan, np.float32)
        counts: Counter[int] = Counter()
        for chunk, note in notes:
            if "more" in note:  # a chunk that release 0.1.0 wrote has none
                more[:, *self._picked(chunk).within(whole)] = note["more"]
            pictures[:, *self._picked(chunk).within(whole)] = note["pictures"]
            counts.update(_counts_in(note))
        panels = list(zip(self._plans, np.split(more, np.cumsum(sizes, dtype=int)), strict=False))
        draw_preview(self.folder / PREVIEW, self.renderer, Thumbnails(*pictures), counts, panels)
