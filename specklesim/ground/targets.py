"""Point targets: those placed one by one, and those that a region scatters."""

from typing import Any

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import report
from specklesim.fields.noise import RUN, all_runs, fill_noise, normal_table, stream_key, white_noise
from specklesim.ground.regions import Partition
from specklesim.scene.channel_tables import for_each_channel
from specklesim.scene.object_tables import ScatterSettings, TargetSettings
from specklesim.scene.schema import Scene, source_name

#: A list of targets is an array of this type. `region` is the number of the one that scattered it, or `PLACED`.
TARGET = np.dtype([("x", float), ("y", float), ("power_db", float), ("phase", float), ("region", np.int64)])
PLACED = -1
NO_TARGETS = np.empty(0, TARGET)

#: VH of a ship is so many dB from its VV, on average. This is illustrative.
CROSS_DB = -10
#: Where any target comes or goes, all have these fields: the numbers from 1 of their first and last date.
DATE_FIELDS = ["since", "until"]

#: A scattered target lies no further into its pixel than this, so that rounding cannot move it to the next.
_MAX_OFFSET = 1 - 1e-6


def has_targets(scene: Scene) -> bool:
    return bool(scene.targets) or any(region.targets for region in scene.regions.values())


def channel_fields(scene: Scene) -> list[str]:
    """Name the further fields that a scene's targets have if any of them has a power for each channel."""
    powers = [target.power_db for target in scene.targets]
    powers += [region.targets.power_db for region in scene.regions.values() if region.targets]
    if not any(isinstance(each, dict) for each in powers):
        return []
    return [f"power_db_{name}" for name in scene.speckle.polarizations or ()]


def targets_come_and_go(scene: Scene) -> bool:
    are_new = any(region.targets and region.targets.stay is False for region in scene.regions.values())
    return are_new or any(each.since or each.until for each in scene.targets)


def further_fields(scene: Scene) -> list[str]:
    """Name all the fields that a scene's targets have after those of `TARGET`."""
    return channel_fields(scene) + DATE_FIELDS * targets_come_and_go(scene)


def target_type(further: list[str]) -> np.dtype[Any]:
    if not further:
        return TARGET
    return np.dtype(TARGET.descr + [(name, np.int64 if name in DATE_FIELDS else float) for name in further])


def present_on(targets: Array, date: int) -> Array:
    """Return the targets that are there on a date, which counts from 0."""
    if "since" not in (targets.dtype.names or ()):
        return targets
    return targets[(targets["since"] <= date + 1) & (date < targets["until"])]


def refuse_outside(scene: Scene, key: str, x: Array, y: Array, grid: Box) -> None:
    outside = np.count_nonzero((x < 0) | (x >= grid.width) | (y < 0) | (y >= grid.height))
    if outside:
        text = (
            f"{outside} lie outside the grid of {grid.width} × {grid.height}; positions are [x, y] in pixels"
        )
        raise report(source_name(scene), [((key,), text)])


def is_inside(targets: Array, box: Box) -> Array:
    x = targets["x"] - box.col
    y = targets["y"] - box.row
    return (x >= 0) & (x < box.width) & (y >= 0) & (y < box.height)


def inside_box(targets: Array, box: Box) -> Array:
    return targets[is_inside(targets, box)]


def pixels_of(targets: Array, box: Box) -> tuple[Array, Array]:
    """Return the row and the column of each target, in an array that holds `box`."""
    return np.floor(targets["y"]).astype(int) - box.row, np.floor(targets["x"]).astype(int) - box.col


def in_order(parts: list[Array]) -> Array:
    """Join lists of targets and sort them from top to bottom, so that sums over them round alike in every window."""
    targets = np.concatenate(parts or [NO_TARGETS])
    return targets[np.lexsort((targets["x"], targets["y"]))]


class TargetModel:
    """This model gives all the point targets of a scene.

    A target's `power_db` is that of its strongest channel. `weights` are the `target_weights` of the `ChannelModel`, by which
    one that has no powers of its own scatters as the ground under it does. `none` is a list of no targets.
    """

    def __init__(self, scene: Scene, grid: Box, weights: Array) -> None:
        self._weights = weights
        self._polarizations = scene.speckle.polarizations or ()
        self._channel_fields = channel_fields(scene)
        self._come_and_go = targets_come_and_go(scene)
        self.none: Array = np.empty(0, target_type(further_fields(scene)))
        rows = []
        for each in scene.targets:
            dates = self._dates(scene.speckle.dates_from(each.since, each.until))
            rows.append((*each.position, *self._powers_and_rest(each), *dates))
        self._placed = np.array(rows, self.none.dtype)
        refuse_outside(scene, "targets", self._placed["x"], self._placed["y"], grid)
        #: Each draw of a region's scattered targets: the region's number, its settings, its stream and its dates.
        self._scatters: list[tuple[int, ScatterSettings, np.uint64, range]] = []
        every_date = range(scene.speckle.date_count)
        for number, (name, region) in enumerate(scene.regions.items()):
            if not region.targets:
                continue
            are_new = region.targets.stay is False
            # The first date has the targets that would stay.
            first = every_date[:1] if are_new else every_date
            self._scatters.append((number, region.targets, stream_key(scene.seed, "targets", name), first))
            for date in every_date[1:] if are_new else ():
                key = stream_key(scene.seed, "targets", name, date)
                self._scatters.append((number, region.targets, key, range(date, date + 1)))

    def _dates(self, dates: range) -> tuple[int, ...]:
        """Return a target's `DATE_FIELDS`, if the scene's targets have them."""
        return (dates.start + 1, dates.stop) if self._come_and_go else ()

    def _powers_and_rest(self, target: TargetSettings) -> tuple[float, ...]:
        """Return a placed target's fields after its position. Powers that its ground will decide are NaN."""
        if not isinstance(target.power_db, dict):
            return target.power_db, target.phase, PLACED, *[np.nan] * len(self._channel_fields)
        powers = for_each_channel(target.power_db, self._polarizations)
        return max(powers), target.phase, PLACED, *powers

    def _scattered(
        self, settings: ScatterSettings, key: np.uint64, number: int, partition: Partition
    ) -> Array:
        """Draw one region's random targets.

        Each pixel draws normal scores: whether it has one, its four properties, and then one for each channel.
        """
        box = partition.bounds[number]
        has_one = white_noise(key, 0, box) > -special.ndtri(settings.density)
        rows, cols = np.nonzero(has_one & partition.inside(number))
        if not len(rows):
            return self.none
        wanted = np.zeros_like(all_runs(*box.shape))
        wanted[rows, cols // RUN] = True
        noise = np.empty(box.shape, np.float32)

        def scores(index: int) -> Array:
            fill_noise(normal_table(), key, index, box.row, box.col, wanted, noise)
            return noise[rows, cols].astype(float)

        targets: Array = np.empty(len(rows), self.none.dtype)
        targets["x"] = box.col + cols + np.minimum(special.ndtr(scores(1)), _MAX_OFFSET)
        targets["y"] = box.row + rows + np.minimum(special.ndtr(scores(2)), _MAX_OFFSET)
        spread = settings.spread_db * scores(3)
        targets["phase"] = 360 * special.ndtr(scores(4))
        targets["region"] = number
        if not isinstance(settings.power_db, dict):
            targets["power_db"] = settings.power_db + spread
            for name in self._channel_fields:
                targets[name] = np.nan
            return targets
        means = for_each_channel(settings.power_db, self._polarizations)
        for channel, (name, mean) in enumerate(zip(self._channel_fields, means, strict=True)):
            targets[name] = mean + spread + (settings.own_db or 0) * scores(5 + channel)
        targets["power_db"] = np.max([targets[name] for name in self._channel_fields], axis=0)
        return targets

    def within(self, partition: Partition) -> Array:
        """Return every target in the partition's box, of any date."""
        if not self._scatters and not len(self._placed):
            return self.none
        parts = [inside_box(self._placed, partition.box)]
        for number, settings, key, dates in self._scatters:
            if number in partition.bounds:
                parts.append(self._scattered(settings, key, number, partition))
                for name, value in zip(DATE_FIELDS, self._dates(dates), strict=False):
                    parts[-1][name] = value
        targets = in_order(parts)
        under = partition.index[pixels_of(targets, partition.box)]
        for name, weights in zip(self._channel_fields, self._weights, strict=False):
            as_ground = targets["power_db"] + 20 * np.log10(np.abs(weights[under]))
            targets[name] = np.where(np.isnan(targets[name]), as_ground, targets[name])
        return targets

    def channel_weights(self, targets: Array, under: Array) -> Array:
        """Return what multiplies each target's field, as (channels, targets). They lie on the regions `under` them."""
        weights = self._weights[:, under]
        if not self._channel_fields:
            return weights
        against_strongest = np.array([targets[name] for name in self._channel_fields]) - targets["power_db"]
        return 10 ** (against_strongest / 20) * np.exp(1j * np.angle(weights))
