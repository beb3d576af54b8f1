"""Naming the cause when shapes paint nothing.

A scene's ground as a whole, and what lies in one box of it on each date.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import HUGE, TINY, Array, Box, computed_once
from specklesim.errors import closest
from specklesim.ground.grid import Grid
from specklesim.ground.motion import MotionModel, has_phase
from specklesim.ground.painting import ChangeRaster, Shape
from specklesim.ground.regions import Partition, RegionMap
from specklesim.ground.sigma import ChannelModel, SigmaModel
from specklesim.ground.targets import PLACED, TargetModel, in_order, pixels_of
from specklesim.raster.georeferencing.georef import as_matrix
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.schema import Scene

#: A shape in degrees falls on the grid's first pixels, but is smaller than one: its bounds are at most this large.
_SPECK_PIXELS = 36
_IN_PIXELS = "shapes take [x, y] in pixels from the grid's top left corner, not map coordinates"


def _paints_nothing(shape: Shape, grid: Grid) -> bool:
    part = shape.bounds.clip(grid.box)
    if not part.area:
        return True
    return part.area <= _SPECK_PIXELS and not shape.covers(part).any()


def _named_shapes(grid: Grid) -> dict[str, Shape]:
    named = {f"shapes[{number}]": shape for number, shape in enumerate(grid.shapes, 1)}
    for number, change in enumerate(grid.changes, 1):
        if isinstance(change, Shape):
            named[f"changes[{number}]"] = change
    return named


def map_coordinates_warning(grid: Grid) -> str | None:
    """A warning if some shape misses the grid, but would lie on it if its coordinates were the map's."""
    shapes = _named_shapes(grid)
    if grid.georef.transform is None or not shapes:
        return None
    to_pixels = np.linalg.inv(as_matrix(grid.georef.transform))
    for name, shape in shapes.items():
        settings = shape.settings
        for x, y in settings.points or [settings.center or settings.corner or (0, 0)]:
            col, row, _ = to_pixels @ (x, y, 1)
            if not (0 <= col <= grid.box.width and 0 <= row <= grid.box.height):
                continue
            if not _paints_nothing(shape, grid):
                break
            return (
                f"{name} paints nothing: {_IN_PIXELS}. On this grid, [{x:.10g}, {y:.10g}] "
                f"on the map is [{col:.1f}, {row:.1f}]; sizes are in pixels too"
            )
    return None


def why_unused(region: RegionSettings, grid: Grid) -> str:
    """What to check for a region that has no pixel."""
    shapes = [shape for shape in _named_shapes(grid).values() if shape.settings.label in region.claims]
    if shapes and all(_paints_nothing(shape, grid) for shape in shapes):
        return f"its shapes miss the grid of {grid.box.width:,} × {grid.box.height:,}: {_IN_PIXELS}"
    if grid.vector:
        classes = {name.lower(): name for name in grid.vector.grid.classes.names}
        for claim in region.claims:
            meant = closest(str(claim), classes)
            if meant and meant != str(claim).lower():
                return f'did you mean "{classes[meant]}"?'
        return "check its label, and that its features are not hidden or smaller than a pixel"
    return "check its label"


#: A block keeps the phases of all its dates if they take at most so many bytes.
_MOST_PHASE_BYTES = 2**27


class Ground:
    """All that a resolved scene says is there. It is planned once, and then gives any box."""

    def __init__(self, scene: Scene, grid: Grid) -> None:
        self.grid = grid
        self.days = scene.speckle.days
        self.regions = RegionMap(scene, grid)
        self.channels = ChannelModel(scene)
        self.sigma = SigmaModel(scene, grid, self.channels.levels)
        self.targets = TargetModel(scene, grid.box)
        self.motion = MotionModel(scene, grid)
        self.has_phase = has_phase(scene)

    def close(self) -> None:
        """Free its rasters, other than the grid's labels."""
        for mean in self.sigma.mean_images.values():
            mean.raster.close()
        for velocity in self.motion.images.values():
            velocity.raster.close()
        for change in self.grid.change_rasters:
            change.raster.close()

    def warnings(self, needed: Box) -> Iterator[str]:
        """Where the part `needed` will differ from what the scene asks for."""
        yield from self.grid.warnings
        stray = map_coordinates_warning(self.grid)
        if stray:
            yield stray
        names = self.regions.names
        for name, region in zip(names, self.sigma.regions, strict=True):
            shortfall = region.field and region.field.shortfall()
            if shortfall:
                yield f"regions.{name}.correlation: {shortfall}"
        shortfall = self.motion.atmosphere and self.motion.atmosphere.shortfall()
        if shortfall:
            yield f"atmosphere.correlation: {shortfall}"
        for number, image in self.sigma.mean_images.items():
            for warning in image.alignment.warnings(needed):
                yield f"regions.{names[number]}.mean: {warning}"
        for number, velocity in self.motion.images.items():
            for warning in velocity.alignment.warnings(needed, rest="does not move"):
                yield f"regions.{names[number]}.velocity: {warning}"
        for number, change in enumerate(self.grid.changes, 1):
            if isinstance(change, ChangeRaster):  # it may well cover only a part
                for warning in change.alignment.warnings(needed, rest=None):
                    yield f"changes[{number}].labels: {warning}"


class GroundBlock:
    """What lies in `box` while the `changes` of these numbers hold. Each part is computed when first asked for, and once only."""

    def __init__(self, ground: Ground, box: Box, changes: tuple[int, ...] = ()) -> None:
        self.whole = ground
        self.box = box
        self.changes = changes

    @computed_once
    def labels(self) -> Array:
        grid = self.whole.grid
        labels = grid.read(self.box)
        for number in self.changes:
            grid.changes[number].paint(labels, self.box)
        return labels

    @computed_once
    def partition(self) -> Partition:
        return self._partition_of(self.box)

    def _partition_of(self, part: Box) -> Partition:
        if self.whole.grid.blank:  # with no need to make the labels
            return self.whole.regions.uniform_partition(0, part)
        return self.whole.regions.partition(self.labels[part.within(self.box)], part)

    def by_region(self, table: Array) -> Array:
        """Each pixel's entry from a table whose last axis goes by the regions' numbers. The result may be read-only."""
        partition = self.partition
        if len(partition.counts) == 1:
            (number,) = partition.counts
            return np.broadcast_to(table[..., number, None, None], (*table.shape[:-1], *self.box.shape))
        return table.take(partition.index, axis=-1)

    @computed_once
    def modulation(self) -> Array | None:
        """What mean images and the range trend multiply σ by, if there are any."""
        return self.whole.sigma.modulation(self.partition)

    @computed_once
    def sigma(self) -> Array:
        """Linear intensity in the first channel and before any season, with NaN for nodata."""
        return self.whole.sigma.over(self.partition, self.modulation)

    def with_gains(self, gains: Array) -> Array:
        """σ as (channels, rows, cols), from the `gains` of each channel and region."""
        with np.errstate(over="ignore"):
            sigma = self.sigma * self.by_region(gains)
        return np.clip(sigma, TINY, HUGE, out=sigma)

    @computed_once
    def targets(self) -> Array:
        return self.whole.targets.within(self.partition)

    @computed_once
    def radians_a_day(self) -> Array:
        return self.whole.motion.radians_a_day(self.partition)

    def counts_in(self, part: Box) -> dict[int, int]:
        """How many pixels each region has in a part of the box."""
        if part == self.box:
            return self.partition.counts
        return self._partition_of(part).counts

    def with_truth(self, sigma: Array, targets: Array) -> "GroundBlock":
        """The same labels under another σ and other targets, such as those of a stored render.

        Of the targets that regions scatter, it takes those that lie on their own region.
        """
        other = copy(self)
        other.sigma = sigma
        under = self.partition.index[pixels_of(targets, self.box)]
        is_here = (targets["region"] == PLACED) | (targets["region"] == under)
        other.targets = targets[is_here] if self.whole.grid.changes else targets
        return other


class Spell(NamedTuple):
    """From the date `start` until the next spell, a box holds this ground."""

    start: int
    ground: GroundBlock


class GroundSeries:
    """What lies in `box` on each date. Dates are counted from 0."""

    def __init__(self, ground: Ground, box: Box) -> None:
        self.whole = ground
        self.box = box
        self.channels = ground.channels
        self.spells = self._spells()
        self._starts = [spell.start for spell in self.spells]
        self._keeps_phases = 4 * len(ground.days) * box.area <= _MOST_PHASE_BYTES

    def _shown(self) -> Box:
        """The part of the grid that the box can show."""
        return self.box

    def _block(self, changes: tuple[int, ...]) -> GroundBlock:
        return GroundBlock(self.whole, self.box, changes)

    def _delay_phase(self, date: int) -> Array:
        return self.whole.motion.delay_phase(date, self.box)

    def _spells(self) -> list[Spell]:
        grid = self.whole.grid
        shown = self._shown()
        near = [number for number, change in enumerate(grid.changes) if change.bounds.clip(shown).area]
        dates = [grid.change_dates[number] for number in near]
        starts = {0, *(each.start for each in dates), *(each.stop for each in dates)}
        starts = {start for start in starts if start < len(self.whole.days)}
        blocks: dict[tuple[int, ...], GroundBlock] = {}  # ground that comes back is not made again
        spells = []
        for start in sorted(starts):
            holding = tuple(number for number in near if start in grid.change_dates[number])
            spells.append(Spell(start, blocks.setdefault(holding, self._block(holding))))
        return spells

    def _spell_of(self, date: int) -> int:
        return bisect_right(self._starts, date) - 1

    def dates_of_spell(self, date: int) -> range:
        """Those that share this one's spell."""
        spell = self._spell_of(date)
        stops = [*self._starts[1:], len(self.whole.days)]
        return range(self._starts[spell], stops[spell])

    def on(self, date: int) -> GroundBlock:
        return self.spells[self._spell_of(date)].ground

    def sigma(self, date: int) -> Array:
        """As (channels, rows, cols)."""
        ground = self.on(date)
        if not self.channels.has_gains:
            return ground.sigma[None]
        return ground.with_gains(self.channels.gains(date))

    @computed_once
    def _renewals(self) -> list[Array]:
        renewed = np.zeros(self.box.shape, np.uint16)
        by_spell = [renewed]
        for spell in self.spells[1:]:
            renewed = np.where(self.changed(spell.start), np.uint16(spell.start), renewed)
            by_spell.append(renewed)
        return by_spell

    def renewed(self, date: int) -> Array:
        """For each pixel, the date since which it has been in the region that it is in on this one."""
        return self._renewals[self._spell_of(date)]

    def changed(self, date: int) -> Array:
        """Where the region differs from that of the date before."""
        now = self.on(date)
        before = self.on(max(date - 1, 0))
        if now is before:
            return np.zeros(self.box.shape, bool)
        return now.partition.index != before.partition.index

    def motion_phase(self, date: int) -> Array:
        """The part of a date's phase that is not the atmosphere's."""
        return self.on(date).radians_a_day * np.float32(self.whole.days[date])

    @computed_once
    def _first_delay(self) -> Array:
        return self._delay_phase(0)

    def _computed_phase(self, date: int) -> Array:
        if date == 0:
            return np.zeros(self.box.shape, np.float32)
        return self.motion_phase(date) + (self._delay_phase(date) - self._first_delay)

    @computed_once
    def phases(self) -> Array | None:
        """Radians against the first date, as (dates, rows, cols), if anything turns them."""
        if not self.whole.has_phase:
            return None
        phases = np.empty((len(self.whole.days), *self.box.shape), np.float32)
        for date in range(len(phases)):
            phases[date] = self._computed_phase(date)
        return phases

    def phase(self, date: int) -> Array | None:
        """Give one date of `phases`. Where a wide halo makes those too large to keep, it is computed each time."""
        if self.whole.has_phase and not self._keeps_phases:
            return self._computed_phase(date)
        return None if self.phases is None else self.phases[date]

    @computed_once
    def ever_has_data(self) -> Array:
        return np.any([~np.isnan(spell.ground.sigma) for spell in self.spells], axis=0)

    @computed_once
    def targets(self) -> Array:
        """Those that are there on any date."""
        if len(self.spells) == 1:
            return self.on(0).targets
        first = self.on(0).targets
        later = np.concatenate([spell.ground.targets for spell in self.spells[1:]])
        scattered = later[(later["region"] != PLACED) & ~np.isin(later, first)]
        return in_order([first, np.unique(scattered)])

    def counts_in(self, part: Box) -> dict[int, int]:
        """How many pixels each region has in a part of the box, on the date on which it has most."""
        most: Counter[int] = Counter()
        for spell in self.spells:
            most |= Counter(spell.ground.counts_in(part))
        return most

    def with_truth(self, grounds: list[GroundBlock], phases: Array | None) -> "GroundSeries":
        """The same spells with other `grounds`, and other `phases`."""
        other = GroundSeries(self.whole, self.box)
        other.spells = [
            Spell(spell.start, ground) for spell, ground in zip(self.spells, grounds, strict=True)
        ]
        other.phases = phases
        other._keeps_phases = True
        return other
