"""What one block's scatterers keep from date to date: the memory that draws them so, and the true coherence that it gives.

The coherence of two dates is a product: of the region's decay over time, of any raster, and of what their baselines leave. In
layover that last factor is complex, as each stretch of ground in a pixel has a phase of its own.
"""

from typing import Protocol

import numpy as np

from specklesim.base.blocks import Array, Box, computed_once
from specklesim.fields.noise import stream_key
from specklesim.ground.scene_ground import GroundBlock, GroundSeries
from specklesim.ground.terrain.ground_points import at_points
from specklesim.ground.terrain.series import TerrainBlock, TerrainSeries
from specklesim.rendering.sensor import Sensor
from specklesim.speckle.baseline_coherence import (
    Gains,
    SortedScatterers,
    add_up_stretches,
    draw_stretches,
    gains_of,
    remembered_parts,
)
from specklesim.speckle.coherent import Phasors, turn
from specklesim.speckle.decorrelation import RunLengths, advance


class BaselineView:
    """This is what the baselines do to the pixels of a `series`.

    `classes` are those of the pixels' shifts. `stretches` lie in the flat `pixels` that are in layover, each from its entry of
    `starts` to the next. `owners` give each stretch's place among those pixels.
    """

    def __init__(self, series: TerrainSeries) -> None:
        model = series.whole.baselines
        assert model
        self._series = series
        self.shifts = model.classes
        self.baselines = np.array(model.baselines)
        self.classes, self.stretches = model.seen_by(series.view())
        self.starts = np.append(np.flatnonzero(self.stretches.ranks == 0), len(self.stretches.ranks))
        self.owners = np.cumsum(self.stretches.ranks == 0) - 1
        self.pixels = self.stretches.pixels[self.starts[:-1]]
        self._amplitudes: dict[GroundBlock, Array] = {}
        self._within: dict[Box, tuple[Array, Array]] = {}
        self._mixed_phases = {0: np.zeros(len(self.pixels), np.float32)}

    def pixels_within(self, box: Box) -> tuple[Array, Array]:
        """Return which of the `pixels` lie in another box, and their flat indexes there."""
        if box not in self._within:
            rows, cols = np.divmod(self.pixels, self._series.box.width)
            rows += self._series.box.row - box.row
            cols += self._series.box.col - box.col
            is_inside = (rows >= 0) & (rows < box.height) & (cols >= 0) & (cols < box.width)
            self._within[box] = np.flatnonzero(is_inside), (rows * box.width + cols)[is_inside]
        return self._within[box]

    def amplitudes(self, date: int) -> Array:
        """Return the root of each stretch's share of its pixel's power."""
        ground = self._series.on(date)
        if ground not in self._amplitudes:
            assert isinstance(ground, TerrainBlock)
            stretches = self.stretches
            flat = ground.flat
            sigma = at_points(flat.sigma, flat.box, stretches.points)
            # Past the grid there are heights but no regions. Such ground is taken to be as bright as the pixel's own.
            grid = self._series.whole.grid.box
            cols, rows, _ = stretches.points
            is_outside = (cols < 0) | (cols > grid.width) | (rows < 0) | (rows > grid.height)
            if is_outside.any():
                own = self._series.view().sample_nearest(flat.sigma, np.nan).flat[stretches.pixels]
                sigma = np.where(is_outside, own, sigma)
            powers = stretches.weights * np.fmax(sigma, np.finfo(np.float32).tiny)
            owners = self.owners
            self._amplitudes[ground] = np.sqrt(powers / np.bincount(owners, powers)[owners]).astype(
                np.float32
            )
        return self._amplitudes[ground]

    def of_layover(self, earlier: int, later: int) -> Array:
        """Return the complex coherence that the baselines leave in each of the `pixels`, less its own ground's phase."""
        overlaps = self.shifts.overlaps(earlier, later).take(self.stretches.classes)
        terms = Phasors(overlaps * self.amplitudes(earlier), np.zeros_like(overlaps))
        turn(terms, self.stretches.rates * np.float32(self.baselines[later] - self.baselines[earlier]))
        sums = np.empty((2, len(self.pixels)), np.float32)
        add_up_stretches(self.starts, np.arange(len(self.pixels)), self.amplitudes(later), *terms, *sums)
        return sums[0] + np.complex64(1j) * sums[1]

    def mixed_phase(self, date: int) -> Array:
        """Return what mixing adds to the phase against the first date, in each of the `pixels`."""
        if date not in self._mixed_phases:
            self._mixed_phases[date] = np.angle(self.of_layover(0, date))
        return self._mixed_phases[date]

    def coherence(self, earlier: int, later: int) -> Array:
        """Return the modulus of the coherence that the baselines leave in every pixel."""
        coherence = self.shifts.overlaps(earlier, later).take(self.classes)
        coherence.ravel()[self.pixels] = np.minimum(np.abs(self.of_layover(earlier, later)), 1)
        return coherence


class TrueCoherence:
    """This gives the coherence and the phase that a series' scatterers have between dates, with no thermal noise."""

    def __init__(self, sensor: Sensor, series: GroundSeries) -> None:
        self._sensor = sensor
        self._series = series

    @computed_once
    def baselines(self) -> BaselineView | None:
        if self._series.whole.baselines and isinstance(self._series, TerrainSeries):
            return BaselineView(self._series)
        return None

    def modulus(self, earlier: int, later: int) -> Array:
        """Return the coherence of two different dates, as an array that may be read-only."""
        series = self._series
        ground = series.on(later)
        gap = self._sensor.days[later] - self._sensor.days[earlier]
        coherence = ground.by_region(
            np.array([decay.coherence(gap) for decay in self._sensor.decays], np.float32)
        )
        if len(series.epochs) > 1:
            coherence = coherence * (series.region_since(later) <= earlier)
        if series.whole.coherences.images:
            coherence = coherence * ground.coherence_factor
        if self.baselines:
            coherence = coherence * self.baselines.coherence(earlier, later)
        return coherence

    @property
    def has_phase(self) -> bool:
        return bool(self._series.whole.phase.terms) or bool(self.baselines and len(self.baselines.pixels))

    def fill_phase(self, date: int, out: Array, box: Box) -> None:
        """Put a date's whole phase against the first in `out`, which lies over a `box` within the series' own."""
        series = self._series
        phase = series.phase(date)
        out[...] = 0 if phase is None else phase[box.within(series.box)]
        if self.baselines:
            inside, at = self.baselines.pixels_within(box)
            out.ravel()[at] += self.baselines.mixed_phase(date)[inside]

    def phasors(self, earlier: int, later: int) -> Array:
        """Return the phasors of the later date's phase less the earlier one's."""
        box = self._series.box
        phases = np.empty((2, *box.shape), np.float32)
        self.fill_phase(earlier, phases[0], box)
        self.fill_phase(later, phases[1], box)
        return np.exp(np.complex64(1j) * (phases[1] - phases[0]))

    def closure(self, earlier: int, later: int) -> Array:
        """Return the phasors of what two dates' phase has beyond their `phasors`. Only a mixture in layover has any."""
        phases = np.zeros(self._series.box.shape, np.float32)
        if view := self.baselines:
            by_first = view.mixed_phase(later) - view.mixed_phase(earlier)
            phases.ravel()[view.pixels] = np.angle(view.of_layover(earlier, later)) - by_first
        return np.exp(np.complex64(1j) * phases)


class Memory(Protocol):
    """A memory correlates each date's draws with those of the dates before. Go to each date in turn."""

    def go_to(self, date: int) -> None: ...
    def correlate(self, draws: Phasors, look: int, channel: int) -> None: ...


class TemporalMemory:
    """This is the memory of some `looks` that light a `box`, where coherence falls with time alone."""

    def __init__(self, sensor: Sensor, series: GroundSeries, box: Box, looks: range) -> None:
        self._sensor = sensor
        self._series = series
        self._box = box
        self._looks = looks
        self._epoch = range(0)
        # By look, channel and part: the two rows that `advance` keeps.
        self._memory = np.zeros((len(looks), sensor.channels, 2, 2, box.grow(*sensor.reach).area), np.float32)

    def go_to(self, date: int) -> None:
        sensor = self._sensor
        series = self._series
        self._date = date
        if date not in self._epoch:
            self._epoch = series.dates_of_epoch(date)
            histories = (series.on(date).partition.index, series.region_since(date))
            regions, since = (sensor.padded(each, series.box, self._box) for each in histories)
            self._run_lengths = RunLengths.of(regions, since, sensor.dates)
            self._factors = self._run_lengths.factors(sensor.decays, sensor.days, self._epoch)

    def correlate(self, draws: Phasors, look: int, channel: int) -> None:
        run_lengths = self._run_lengths
        factors = self._factors[self._date - self._epoch.start]
        for part, memory in zip(draws.flat, self._memory[look - self._looks.start, channel], strict=True):
            advance(part, memory, run_lengths.starts, run_lengths.kinds, factors)


class _Group:
    """A group is the scatterers that have one history: for each epoch, its `gains`, or None while it has no coherence."""

    def __init__(self, scatterers: SortedScatterers, gains: list[Gains | None]) -> None:
        self._scatterers = scatterers
        self._gains = gains
        self._memories: dict[tuple[int, int], Array] = {}
        for each in set(filter(None, gains)):
            each.fill(scatterers.classes)

    def advance(self, draws: Phasors, epoch: int, date: int, look: int, channel: int) -> None:
        gains = self._gains[epoch]
        if gains:
            if (look, channel) not in self._memories:
                self._memories[look, channel] = self._scatterers.new_memory()
            self._scatterers.advance(draws, self._memories[look, channel], gains, date)


def _histories(sensor: Sensor, series: GroundSeries) -> tuple[Array, list[list[tuple[int, int]]]]:
    """Return each pixel's number in a list of histories.

    A history has, for each epoch, a region that has the pixel's decay, and the date on which its scatterers were new.
    """
    first_alike = np.array([sensor.decays.index(decay) for decay in sensor.decays], np.int32)
    numbers = np.zeros(series.box.shape, np.int64)
    histories: list[list[tuple[int, int]]] = [[]]
    kinds = len(sensor.decays) * sensor.dates
    for start, ground in series.epochs:
        if start == 0:  # the usual case, which needs no sorting
            found = np.unique(first_alike[list(ground.partition.counts)]) * sensor.dates
            numbers = ground.by_region(np.searchsorted(found, first_alike * sensor.dates).astype(np.uint16))
        else:
            codes = ground.by_region(first_alike) * sensor.dates + series.region_since(start)
            found, numbers = np.unique(numbers.astype(np.int64) * kinds + codes, return_inverse=True)
        histories = [
            [*histories[code // kinds], divmod(code % kinds, sensor.dates)] for code in found.tolist()
        ]
    return numbers, histories


class BaselineMemory:
    """This is the memory of the scatterers that light a `box`, where coherence falls with the baseline too.

    A pixel in layover is the sum of its stretches, each of which has scatterers of its own.
    """

    def __init__(self, sensor: Sensor, series: GroundSeries, view: BaselineView, box: Box, seed: int) -> None:
        self._series = series
        self._view = view
        self._keys = [stream_key(seed, "layover", channel) for channel in range(sensor.channels)]
        stretches = view.stretches
        rows, cols = np.divmod(stretches.pixels, series.box.width)
        rows += series.box.row
        cols += series.box.col
        self._positions = [each.astype(np.uint32) for each in (cols, rows, stretches.ranks)]
        _, self._in_outer = view.pixels_within(box.grow(*sensor.reach))

        numbers, histories = _histories(sensor, series)
        parts = remembered_parts(sensor.decays)
        of_pixels = [sensor.padded(each, series.box, box).ravel() for each in (view.classes, numbers)]
        of_stretches = [stretches.classes, numbers.flat[stretches.pixels]]
        self._pixel_groups: list[_Group] = []
        self._stretch_groups: list[_Group] = []
        for number, history in enumerate(histories):
            decays = [(sensor.decays[region], since) for region, since in history]
            gains = [
                gains_of(view.shifts, decay, sensor.days, since, parts) if decay.initial else None
                for decay, since in decays
            ]
            if not any(gains):
                continue
            for groups, (classes, own) in (
                (self._pixel_groups, of_pixels),
                (self._stretch_groups, of_stretches),
            ):
                groups.append(
                    _Group(SortedScatterers(view.shifts, classes, own == number, len(parts)), gains)
                )

    def go_to(self, date: int) -> None:
        self._date = date
        self._epoch = self._series.epoch_of(date)
        view = self._view
        # The phase of the mixture is given after the response, with the rest. Here each stretch gets what it has beyond that.
        self._stretch_phases = view.stretches.rates * np.float32(view.baselines[date]) - view.mixed_phase(
            date
        ).take(view.owners)

    def correlate(self, draws: Phasors, look: int, channel: int) -> None:
        for group in self._pixel_groups:
            group.advance(draws, self._epoch, self._date, look, channel)
        if not len(self._in_outer):
            return
        stretches = draw_stretches(self._keys[channel], self._date, look, *self._positions)
        for group in self._stretch_groups:
            group.advance(stretches, self._epoch, self._date, look, channel)
        turn(stretches, self._stretch_phases)
        amplitudes = self._view.amplitudes(self._date)
        add_up_stretches(self._view.starts, self._in_outer, amplitudes, *stretches, *draws.flat)
