"""The complex looks of a block, date after date, by the steps of `speckle.coherent`."""

import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.fields.noise import stream_key
from specklesim.ground.scene_ground import GroundSeries
from specklesim.rendering.date_view import DateView
from specklesim.rendering.sensor import Sensor
from specklesim.speckle.coherent import Phasors, draw_scatterers, mix_channels, scatterers_key, turn
from specklesim.speckle.decorrelation import Stretches, advance

#: The scatterers' memories of the dates before take at most so many bytes at once, unless one look's are more.
_MEMORY_BYTES = 2**26


def look_groups(sensor: Sensor, box: Box) -> list[range]:
    """Cut the looks into groups that go through the dates together. A narrow band's halo may be far larger than its box."""
    looks = range(math.ceil(sensor.looks))
    size = len(looks)
    if sensor.ties_dates and sensor.response:
        look_bytes = box.grow(*sensor.reach).area * sensor.memory_bytes // len(looks)
        size = max(_MEMORY_BYTES // look_bytes, 1)
    return [looks[start : start + size] for start in looks[::size]]


class LookFormer:
    """The scatterers remember the dates before. So go to each date in turn, and there form each of the `looks` once."""

    def __init__(self, sensor: Sensor, series: GroundSeries, box: Box, seed: int, looks: range) -> None:
        self.looks = looks
        self._sensor = sensor
        self._series = series
        self._outer = box.grow(*sensor.reach)
        self._seed = seed
        self._keys = [scatterers_key(seed, channel) for channel in range(sensor.channels)]
        self._spell = range(0)
        if sensor.ties_dates:
            # By look, channel and part: the two rows that `advance` keeps.
            self._memory = np.zeros((len(looks), sensor.channels, 2, 2, self._outer.area), np.float32)

    def go_to(self, date: int, view: DateView) -> None:
        sensor = self._sensor
        series = self._series
        self._date = date
        self._view = view
        if sensor.ties_dates and date not in self._spell:
            self._spell = series.dates_of_spell(date)
            regions = view.padded(view.ground.partition.index)
            self._stretches = Stretches.of(regions, view.padded(series.renewed(date)), sensor.dates)
            self._factors = self._stretches.factors(sensor.decays, sensor.days, self._spell)
        self._turn = None
        # Scatterers that are new on each date have a random phase already, and fractional white looks keep none.
        if sensor.ties_dates and sensor.is_coherent and (phase := series.phase(date)) is not None:
            phase = view.padded(phase)
            self._turn = Phasors(np.cos(phase), np.sin(phase))

    def _remember(self, channels: list[Phasors], look: int) -> None:
        stretches = self._stretches
        factors = self._factors[self._date - self._spell.start]
        for scatterers, memory in zip(channels, self._memory[look - self.looks.start], strict=True):
            for part, of_part in zip(scatterers.flat, memory, strict=True):
                advance(part, of_part, stretches.starts, stretches.kinds, factors)

    def _add_thermal_noise(self, channels: list[Phasors], look: int) -> None:
        """It is new in every channel and on every date, so it takes its share of each scatterer's place."""
        shares = self._view.padded(self._view.signal_share)
        for channel, (scatterers, share) in enumerate(zip(channels, shares, strict=True)):
            noise = draw_scatterers(stream_key(self._seed, "thermal", channel), self._date, look, self._outer)
            noise_share = np.sqrt(1 - share * share)
            for part, more in zip(scatterers, noise, strict=True):
                part *= share
                part += noise_share * more

    def scatterers(self, look: int) -> list[Phasors]:
        """For each channel, with parts of variance 1, over all that lights the box."""
        sensor = self._sensor
        channels = [draw_scatterers(key, self._date, look, self._outer) for key in self._keys]
        if sensor.ties_dates:
            self._remember(channels, look)
        if sensor.ties_channels:
            mix_channels(channels, self._view.mixing)
        if self._turn:
            for scatterers in channels:
                turn(scatterers, self._turn)
        if sensor.noise and (sensor.ties_dates or sensor.ties_channels):
            self._add_thermal_noise(channels, look)
        return channels

    def form(self, look: int, targets: Array | None) -> list[Phasors]:
        """Each channel's complex image. `targets` are the fields of any point targets."""
        pairs = zip(self._view.reflectivities, self.scatterers(look), strict=True)
        fields = [reflectivity.field(unit, is_alone=self._sensor.looks < 2) for reflectivity, unit in pairs]
        if targets is not None:
            for (real, imag), steady in zip(fields, targets, strict=True):
                real += steady.real
                imag += steady.imag
        return fields
