"""A scene's ground: its labels, σ, targets, ships and phase in any box and on any date.

The ground is computed once for each run of dates on which it does not change, which is called an epoch.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once, pixel_centres
from specklesim.errors import closest
from specklesim.ground.baselines import BaselineModel
from specklesim.ground.factors import Gain
from specklesim.ground.geometry import Geometry, GroundPoints
from specklesim.ground.grid import Grid
from specklesim.ground.number_rasters import Quantity, RegionValues
from specklesim.ground.object_table import NO_SHIPS, Frame, object_kinds, objects_vary
from specklesim.ground.painting import ChangeRaster, Shape
from specklesim.ground.phase import PhaseModel, Term, has_phase
from specklesim.ground.regions import Partition, RegionMap
from specklesim.ground.ships import ShipModel
from specklesim.ground.sigma import ChannelModel, SigmaModel, multiplied
from specklesim.ground.targets import (
    PLACED,
    TargetModel,
    has_targets,
    in_order,
    pixels_of,
    targets_come_and_go,
)
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.raster.georeferencing.georef import as_matrix
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.schema import Scene, has_baselines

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
    changes = {f"changes[{number}]": change for number, change in enumerate(grid.changes, 1)}
    return {name: shape for name, shape in (named | changes).items() if isinstance(shape, Shape)}


def map_coordinates_warning(grid: Grid) -> str | None:
    """Return a warning if some shape misses the grid, but would lie on it if its coordinates were the map's."""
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


def unused_region_hint(name: str, region: RegionSettings, grid: Grid) -> str:
    """Return what to check for a region that has no pixel."""
    own = [
        each
        for each in grid.all_shapes
        if each.settings.label in region.claims or each.settings.region == name
    ]
    if any(each.settings.type == "flood" for each in own):
        return "a flood needs water to spread from; name its regions in spreads_from, or widen the flood"
    shapes = [each for each in own if isinstance(each, Shape)]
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


def echoes_vary(scene: Scene) -> bool:
    """Return whether the field of targets and ships may differ between dates on which the labels do not.

    Targets that overlap add up otherwise as their phases turn.
    """
    return (has_phase(scene) and has_targets(scene)) or targets_come_and_go(scene) or objects_vary(scene)


#: An atmosphere is slow to draw, so a block keeps the phases of all its dates if they take at most so many bytes.
_MOST_PHASE_BYTES = 2**27
#: Where a raster of coherence has no data, there is none.
_COHERENCE = Quantity("a coherence from 0 to 1", 0, 1, "a coherence lies from 0 to 1, so scale the raster", 0)


class Ground:
    """The ground holds a resolved scene's models of regions, σ, targets, ships, coherence and phase.

    It is planned once, and serves any box. `ships` is None if the scene has no objects.
    """

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, terrain: Terrain | None) -> None:
        self.grid = grid
        self.days = scene.speckle.days
        self.regions = RegionMap(scene, grid)
        self.channels = ChannelModel(scene)
        self.sigma = SigmaModel(scene, grid, geometry, self.channels)
        self.targets = TargetModel(scene, grid.box, self.channels.target_weights)
        self.ships = ShipModel(scene, grid, geometry, terrain) if object_kinds(scene) else None
        #: How many pixels away the labels of the grid's source can affect a pixel's σ, or the ships that light it.
        self.reach = grid.reach + max(self.sigma.shores.reach, self.ships.reach if self.ships else 0)
        self.baselines = BaselineModel(scene, terrain) if terrain and has_baselines(scene) else None
        self.phase = PhaseModel(scene, grid, geometry, self.baselines)
        factors = [
            each.coherence if each.coherence and each.coherence.image else 1
            for each in scene.regions.values()
        ]
        #: What the regions' coherence is multiplied by.
        self.coherences = RegionValues(scene, grid, "coherence", factors, _COHERENCE)
        self.echoes_vary = echoes_vary(scene)

    def close(self) -> None:
        """Close the ground's rasters, other than the grid's labels."""
        for mean in self.sigma.modulation.images.values():
            mean.raster.close()
        self.phase.close()
        self.coherences.close()
        if self.baselines:
            self.baselines.close()
        for change in self.grid.change_rasters:
            change.raster.close()
        self.sigma.sea.close()

    def warnings(self, needed: Box) -> Iterator[str]:
        """Yield a warning for each way in which the part `needed` will differ from what the scene asks for."""
        yield from self.grid.warnings
        stray = map_coordinates_warning(self.grid)
        if stray:
            yield stray
        yield from self.sigma.sea.warnings(needed)
        if self.ships:
            yield from self.ships.warnings()
        names = self.regions.names
        for name, region in zip(names, self.sigma.textures.regions, strict=True):
            shortfall = region.field and region.field.shortfall()
            if shortfall:
                yield f"regions.{name}.correlation: {shortfall}"
        for number, image in self.sigma.modulation.images.items():
            for warning in image.alignment.warnings(needed):
                yield f"regions.{names[number]}.mean: {warning}"
        yield from self.phase.warnings(needed)
        yield from self.coherences.warnings(needed, rest="has no coherence")
        if self.baselines:
            yield from self.baselines.warnings(needed)
        for number, change in enumerate(self.grid.changes, 1):
            if isinstance(change, ChangeRaster):  # it may well cover only a part
                for warning in change.alignment.warnings(needed, rest=None):
                    yield f"changes[{number}].labels: {warning}"


class GroundBlock:
    """A block is the ground in `box` while the `changes` of these numbers hold.

    Each part is computed when first asked for, and once only.
    """

    def __init__(
        self, ground: Ground, box: Box, changes: tuple[int, ...] = (), halo: int | None = None
    ) -> None:
        self.whole = ground
        self.box = box
        self.changes = changes
        wider = ground.grid.around(box, ground.sigma.shores.reach if halo is None else halo)
        #: The same ground, with all that its shores reach.
        self._with_halo = GroundBlock(ground, wider, changes, halo=0) if wider != box else None

    @computed_once
    def labels(self) -> Array:
        if self._with_halo:
            return self._with_halo.labels[self.box.within(self._with_halo.box)]
        return self.whole.grid.read(self.box, self.changes)

    @computed_once
    def partition(self) -> Partition:
        return self._partition_of(self.box)

    def _partition_of(self, part: Box) -> Partition:
        if self.whole.grid.blank:  # with no need to make the labels
            return self.whole.regions.uniform_partition(0, part)
        return self.whole.regions.partition(self.labels[part.within(self.box)], part)

    def by_region(self, table: Array) -> Array:
        return self.partition.by_region(table)

    @computed_once
    def modulation(self) -> Array | None:
        """Return what mean images and the range trend multiply σ by, if there are any."""
        return self.whole.sigma.modulation.over(self.partition)

    @computed_once
    def sigma(self) -> Array:
        """Return the part of σ that all channels and dates share, with NaN for nodata. It has the first channel's level."""
        if self._with_halo:
            return self._with_halo.sigma[self.box.within(self._with_halo.box)]
        textures = self.whole.sigma.textures.over(self.partition)
        return textures if self.modulation is None else multiplied(textures, self.modulation)

    @computed_once
    def _gains(self) -> list[Gain]:
        present = self.partition.counts.keys()
        return [
            factor.over(self.partition) for factor in self.whole.sigma.factors if factor.regions & present
        ]

    def _product(self, date: int) -> Array:
        sigma = self.sigma[None]
        for gain in self._gains:
            sigma = multiplied(sigma, gain(date))
        return sigma

    def sigma_on(self, date: int) -> Array:
        """Return σ as linear intensity on one date, as (channels, rows, cols)."""
        wider = self._with_halo or self
        sigma = wider._product(date)
        shores = self.whole.sigma.shores
        if shores.regions & wider.partition.counts.keys():
            sigma = shores.mixed(sigma, wider.partition)
        return np.ascontiguousarray(sigma[:, *self.box.within(wider.box)])

    @computed_once
    def targets(self) -> Array:
        return self.whole.targets.within(self.partition)

    @computed_once
    def velocity(self) -> Array:
        return self.shown(lambda partition: self.whole.phase.velocities.over(partition)[None], 0)[0]

    @computed_once
    def coherence_factor(self) -> Array:
        return self.shown(lambda partition: self.whole.coherences.over(partition)[None], 0)[0]

    def shown(self, of_ground: Callable[[Partition], Array], missing: float) -> Array:
        """Return images over the box, from the function that gives them over any ground as (images, rows, cols)."""
        return of_ground(self.partition)

    def counts_in(self, part: Box) -> dict[int, int]:
        """Return how many pixels each region has in a part of the box."""
        if part == self.box:
            return self.partition.counts
        return self._partition_of(part).counts

    def with_truth(self, sigma: Array, targets: Array) -> "GroundBlock":
        """Return a copy that has the same labels, with another σ and other targets, such as those of a stored render.

        Of the targets that regions scatter, it takes those that lie on their own region.
        """
        other = copy(self)
        other.sigma = sigma
        under = self.partition.index[pixels_of(targets, self.box)]
        is_here = (targets["region"] == PLACED) | (targets["region"] == under)
        other.targets = targets[is_here] if self.whole.grid.changes else targets
        return other


class Epoch(NamedTuple):
    """An epoch is a run of dates, from `start` until the next epoch, on which a box holds this ground."""

    start: int
    ground: GroundBlock


class GroundSeries:
    """A series gives the ground in `box` on each date. Dates are counted from 0."""

    def __init__(self, ground: Ground, box: Box) -> None:
        self.whole = ground
        self.box = box
        self.channels = ground.channels
        self.epochs = self._epochs()
        self._starts = [epoch.start for epoch in self.epochs]
        self._keeps_phases = (
            bool(ground.phase.turbulence) and 4 * len(ground.days) * box.area <= _MOST_PHASE_BYTES
        )

    def _shown(self) -> Box:
        """Return the part of the grid that the box can show."""
        return self.box

    def _block(self, changes: tuple[int, ...]) -> GroundBlock:
        return GroundBlock(self.whole, self.box, changes)

    @property
    def points(self) -> GroundPoints:
        """Return the point of the ground that each pixel stands for."""
        return GroundPoints(*pixel_centres(self.box), np.zeros((1, 1), np.float32))

    def nearest(self, read: Callable[[Box], Array]) -> Array:
        """Give each pixel the value of the grid's pixel that it stands for, from the function that reads a box of the grid."""
        return read(self.box)

    def interpolated(self, read: Callable[[Box], Array]) -> Array:
        """Do as `nearest` does, but at each pixel's exact point."""
        return read(self.box)

    def velocity(self, date: int) -> Array:
        return self.on(date).velocity

    def radar_coordinates(self) -> tuple[Array, Array]:
        """Return the fractional range bin and line of each pixel's centre, as arrays that broadcast to the box."""
        return pixel_centres(self.box)

    def _epochs(self) -> list[Epoch]:
        grid = self.whole.grid
        shown = grid.around(self._shown(), self.whole.sigma.shores.reach)
        near = [number for number, change in enumerate(grid.changes) if change.bounds.clip(shown).area]
        dates = [grid.change_dates[number] for number in near]
        starts = {0, *(each.start for each in dates), *(each.stop for each in dates)}
        starts = {start for start in starts if start < len(self.whole.days)}
        blocks: dict[tuple[int, ...], GroundBlock] = {}  # ground that comes back is not made again
        epochs = []
        for start in sorted(starts):
            holding = tuple(number for number in near if start in grid.change_dates[number])
            epochs.append(Epoch(start, blocks.setdefault(holding, self._block(holding))))
        return epochs

    def epoch_of(self, date: int) -> int:
        return bisect_right(self._starts, date) - 1

    def dates_of_epoch(self, date: int) -> range:
        """Return the dates that are in the same epoch as this one."""
        epoch = self.epoch_of(date)
        stops = [*self._starts[1:], len(self.whole.days)]
        return range(self._starts[epoch], stops[epoch])

    def on(self, date: int) -> GroundBlock:
        return self.epochs[self.epoch_of(date)].ground

    def sigma(self, date: int) -> Array:
        """Return one date's σ as (channels, rows, cols)."""
        return self.on(date).sigma_on(date)

    @computed_once
    def _region_entry_dates(self) -> list[Array]:
        region_since = np.zeros(self.box.shape, np.uint16)
        by_epoch = [region_since]
        for epoch in self.epochs[1:]:
            region_since = np.where(self.changed(epoch.start), np.uint16(epoch.start), region_since)
            by_epoch.append(region_since)
        return by_epoch

    def region_since(self, date: int) -> Array:
        """Return, for each pixel, the date on which it entered the region that it is in on this date."""
        return self._region_entry_dates[self.epoch_of(date)]

    def changed(self, date: int, since: int | None = None) -> Array:
        """Return the mask of the pixels whose region differs from that of the date `since`, by default the one before."""
        now = self.on(date)
        before = self.on(max(date - 1, 0) if since is None else since)
        if now is before:
            return np.zeros(self.box.shape, bool)
        return now.partition.index != before.partition.index

    @computed_once
    def _patterns(self) -> dict[Term, Array]:
        return {}

    def phase_of(self, terms: Sequence[Term], date: int) -> Array:
        """Return the sum of some terms of a date's phase against the first."""
        if date == 0 or not terms:
            return np.zeros(self.box.shape, np.float32)
        for term in terms:
            if term not in self._patterns:
                self._patterns[term] = term.pattern_over(self)
        return reduce(iadd, (term.phase(date, self._patterns[term], self) for term in terms))

    @computed_once
    def phases(self) -> Array | None:
        """Return each date's phase against the first as (dates, rows, cols), or None if the scene has no terms."""
        terms = self.whole.phase.terms
        if not terms:
            return None
        phases = np.empty((len(self.whole.days), *self.box.shape), np.float32)
        for date in range(len(phases)):
            phases[date] = self.phase_of(terms, date)
        return phases

    def phase(self, date: int) -> Array | None:
        """Return one date of `phases`. Unless those are worth keeping, it is computed each time."""
        if self.whole.phase.terms and not self._keeps_phases:
            return self.phase_of(self.whole.phase.terms, date)
        return None if self.phases is None else self.phases[date]

    def displacement(self, date: int) -> Array:
        """Return the metres that the ground has moved towards the radar since the first date."""
        model = self.whole.phase
        moves = [term for term in model.terms if term.is_motion]
        return self.phase_of(moves, date) / np.float32(model.radians_per_metre or 1)

    @computed_once
    def has_data_on_any_date(self) -> Array:
        return np.any([~np.isnan(epoch.ground.sigma) for epoch in self.epochs], axis=0)

    @computed_once
    def targets(self) -> Array:
        """Return the targets that are present on any date."""
        if len(self.epochs) == 1:
            return self.on(0).targets
        first = self.on(0).targets
        later = np.concatenate([epoch.ground.targets for epoch in self.epochs[1:]])
        scattered = later[(later["region"] != PLACED) & ~np.isin(later, first)]
        return in_order([first, np.unique(scattered)])

    def _flat_blocks(self) -> list[GroundBlock]:
        """Return the ground of each epoch on the grid, before any terrain moves it."""
        return [epoch.ground for epoch in self.epochs]

    @property
    def ship_frame(self) -> Frame:
        """Return the frame in which ships lie on this series' pixels."""
        assert self.whole.ships
        return self.whole.ships.view.on_grid

    @computed_once
    def ships(self) -> Array:
        """Return the objects of every date that may touch the box."""
        if not self.whole.ships:
            return NO_SHIPS
        blocks = self._flat_blocks()
        held = blocks[0].box
        known = {(held, block.changes): block for block in blocks}

        def regions_over(changes: tuple[int, ...], box: Box) -> Partition:
            near = tuple(
                number for number in changes if self.whole.grid.changes[number].bounds.clip(box).area
            )
            return (known.get((box, near)) or GroundBlock(self.whole, box, near, halo=0)).partition

        return self.whole.ships.near(self._shown(), held, regions_over)

    def counts_in(self, part: Box) -> dict[int, int]:
        """Return how many pixels each region has in a part of the box, on the date on which it has most."""
        most: Counter[int] = Counter()
        for epoch in self.epochs:
            most |= Counter(epoch.ground.counts_in(part))
        return most

    def with_truth(self, grounds: list[GroundBlock], phases: Array | None) -> "GroundSeries":
        """Return a copy that has the same epochs, with other `grounds` and other `phases`."""
        other = GroundSeries(self.whole, self.box)
        other.epochs = [
            Epoch(epoch.start, ground) for epoch, ground in zip(self.epochs, grounds, strict=True)
        ]
        other.phases = phases
        other._keeps_phases = True
        return other
