"""The ground truth σ of a scene, over any box."""

import threading

import numpy as np

from specklesim.blocks import Box
from specklesim.errors import InputError
from specklesim.fields.field import Field, plan_field
from specklesim.fields.noise import stream_key
from specklesim.jit import HUGE, TINY, Array, kernel
from specklesim.scene.grid import Grid
from specklesim.scene.mean_image import MeanImage, MeanReader
from specklesim.scene.regions import Present
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.tables import Region
from specklesim.scene.targets import TARGET, in_order, inside_box
from specklesim.settings import Problem, report


@kernel
def _paint(
    values: Array, scale: np.float32, index: Array, number: int, row: int, col: int, sigma: Array
) -> None:
    """Put scaled `values` into `sigma` at (row, col), on the pixels of one region."""
    for y in range(len(values)):
        source, owners, line = values[y], index[row + y, col:], sigma[row + y, col:]
        for x in range(source.size):
            value = min(max(source[x] * scale, TINY), HUGE)
            line[x] = value if owners[x] == np.uint16(number) else line[x]


@kernel
def _scale(values: Array, scale: np.float32) -> None:
    for i in range(values.size):
        values[i] = min(max(values[i] * scale, TINY), HUGE)


class RegionTruth:
    """One region's σ, as if it filled the grid. Its stream is keyed by its name alone."""

    def __init__(self, name: str, region: Region, seed: int, grid: Grid) -> None:
        self.field: Field | None = None
        self.scale = np.float32(region.level)
        self._key = stream_key(seed, "region", name)
        self._periodic: Array | None = None
        self._lock = threading.Lock()
        if region.texture:
            spec = region.correlation
            on_ground = spec is not None and any(isinstance(each, str) for each in spec.lengths(2))
            self.field = plan_field(
                region.texture, spec, grid.box.shape, grid.pixel_metres if on_ground else None
            )
            self.scale = np.float32(region.level / self.field.law.mean)

    def unscaled(self, box: Box) -> Array:
        """A fresh array that, times `scale`, is σ over `box`."""
        if self.field is None:
            return np.ones(box.shape, np.float32)
        if self.field.whole is None:
            return self.field.draw(self._key, box)
        with self._lock:
            if self._periodic is None:
                self._periodic = self.field.draw(self._key, self.field.whole)
        return self._periodic[box.within(self.field.whole)].copy()


class Truth:
    """σ for all of a scene's regions."""

    def __init__(self, scene: Scene, grid: Grid) -> None:
        self.regions: list[RegionTruth] = []
        problems: list[Problem] = []
        for name, region in scene.regions.items():
            try:
                self.regions.append(RegionTruth(name, region, scene.seed, grid))
            except InputError as error:
                problems.append((("regions", name, "correlation"), str(error)))
        #: The mean of each region that takes it from an image, by the region's number.
        self.images: dict[int, MeanReader] = {}
        for number, (name, region) in enumerate(scene.regions.items()):
            try:
                if isinstance(region.mean, MeanImage):
                    self.images[number] = MeanReader(region.mean, grid.place, grid.box)
            except InputError as error:
                problems.append((("regions", name, "mean"), str(error)))
        if problems:
            raise report(source_name(scene), problems)
        self._scene, self._width = scene, grid.box.width
        self._placed = np.array(
            [(*each.position, each.power_db, each.phase, -1) for each in scene.targets], TARGET
        )
        if outside := len(self._placed) - len(inside_box(self._placed, grid.box)):
            text = f"{outside} lie outside the grid of {grid.box.width} × {grid.box.height}; positions are [x, y] in pixels"
            raise report(source_name(scene), [(("targets",), text)])
        #: The side of the blocks that suit every region, or 0 if any do.
        self.tile = max((truth.field.generator.tile for truth in self.regions if truth.field), default=0)

    def modulation(self, box: Box, index: Array, present: Present) -> Array | None:
        """What mean images and the range trend multiply σ by, if there are any."""
        trend = self._scene.speckle.range_trend_db
        if not trend and not self.images:
            return None
        factor = np.ones(box.shape, np.float32)
        for number in self.images.keys() & present:
            part = present[number][0].within(box)
            np.copyto(factor[part], self.images[number].read(present[number][0]), where=index[part] == number)
        if trend:
            across = (np.arange(box.col, box.col + box.width) + 0.5) / self._width - 0.5
            factor *= (10 ** (trend * across / 10)).astype(np.float32)
        return factor

    def targets(self, box: Box, index: Array, present: Present) -> Array:
        """Every point target in `box`."""
        parts = [inside_box(self._placed, box)]
        for number, (name, region) in enumerate(self._scene.regions.items()):
            if region.targets and number in present:
                bounds = present[number][0]
                parts.append(
                    region.targets.within(
                        self._scene.seed, name, number, bounds, index[bounds.within(box)] == number
                    )
                )
        return in_order(parts)

    def sigma(self, box: Box, index: Array, present: Present, modulation: Array | None) -> Array:
        """σ over `box`, with NaN for nodata."""
        sigma = self._stationary(box, index, present)
        with np.errstate(over="ignore"):
            return sigma if modulation is None else np.clip(sigma * modulation, TINY, HUGE)

    def _stationary(self, box: Box, index: Array, present: Present) -> Array:
        """Each region is computed only within its own bounds."""
        first = next(iter(present))
        if len(present) == 1 and first < len(self.regions):
            sigma = self.regions[first].unscaled(box)
            _scale(sigma.ravel(), self.regions[first].scale)
            return sigma
        sigma = np.full(box.shape, np.nan, np.float32)
        for number, (bounds, _) in present.items():
            if number < len(self.regions):
                truth, at = self.regions[number], bounds.relative_to(box)
                _paint(truth.unscaled(bounds), truth.scale, index, number, at.row, at.col, sigma)
        return sigma
