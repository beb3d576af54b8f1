"""From the ground to the observed image: speckle, the sensor's response, thermal noise, targets and ships.

White detected speckle has a closed form, which `speckle.multilook` or `speckle.matrices` draws at once. Complex data,
any response, and coherence between dates need complex looks, which a `LookFormer` forms by the steps of
`speckle.coherent`.
"""

import math

import numpy as np

from specklesim.base.blocks import HUGE, TINY, Array, Box, computed_once
from specklesim.fields.noise import stream_key
from specklesim.ground.object_table import hulls_on
from specklesim.ground.scene_ground import GroundSeries
from specklesim.ground.targets import pixels_of, present_on
from specklesim.rendering.coherence import BaselineMemory, Memory, TemporalMemory, TrueCoherence
from specklesim.rendering.sensor import DateView, Sensor, power_of
from specklesim.rendering.ship_echoes import ship_echoes
from specklesim.speckle.coherent import (
    Phasors,
    detect,
    detect_matrix,
    draw_scatterers,
    mix_channels,
    scatterers_key,
    shift_phase,
    store_complex,
    turn,
)
from specklesim.speckle.echoes import Echoes
from specklesim.speckle.matrices import (
    add_matrix_targets,
    bartlett_factors,
    diagonal,
    mirror,
    multiply_factors,
    square_factors,
    to_lexicographic,
    with_fewer_looks,
)
from specklesim.speckle.multilook import add_targets, fill_speckled, speckle_key
from specklesim.speckle.quantities import from_intensity, to_intensity
from specklesim.speckle.response import look_weights
from specklesim.speckle.response_filter import target_field
from specklesim.stats.polarimetry import lexicographic_weights

#: The scatterers' memories of the dates before take at most so many bytes at once, unless one look's are more.
_MEMORY_BYTES = 2**26


def look_groups(sensor: Sensor, box: Box) -> list[range]:
    """Cut the looks into groups that go through the dates together. A narrow band's halo may be far larger than its box."""
    looks = range(math.ceil(sensor.looks))
    size = len(looks)
    if sensor.has_temporal_coherence and sensor.response:
        look_bytes = box.grow(*sensor.reach).area * sensor.memory_bytes // len(looks)
        size = max(_MEMORY_BYTES // look_bytes, 1)
    return [looks[start : start + size] for start in looks[::size]]


class LookFormer:
    """This forms complex looks.

    The scatterers remember earlier dates, so go to each date in turn and form each look once.
    """

    def __init__(self, acquisition: "Acquisition", seed: int, looks: range) -> None:
        self.looks = looks
        self._sensor = sensor = acquisition.sensor
        self._series = series = acquisition.series
        self._acquisition = acquisition
        box = acquisition.box
        self._outer = box.grow(*sensor.reach)
        self._seed = seed
        self._keys = [scatterers_key(seed, channel) for channel in range(sensor.channels)]
        self._memory: Memory | None = None
        if sensor.has_temporal_coherence and acquisition.coherence.baselines:
            self._memory = BaselineMemory(sensor, series, acquisition.coherence.baselines, box, seed)
        elif sensor.has_temporal_coherence:
            self._memory = TemporalMemory(sensor, series, box, looks)

    def go_to(self, date: int, view: DateView) -> None:
        sensor = self._sensor
        self._date = date
        self._view = view
        if self._memory:
            self._memory.go_to(date)
        self._phasors = self._phase_after_response = None
        # Scatterers that are new on each date have a random phase already, and fractional white looks keep none.
        if not (sensor.has_temporal_coherence and sensor.needs_complex_looks):
            return
        if sensor.turns_after_response:
            if date and self._acquisition.coherence.has_phase:
                self._phase_after_response = self._acquisition.true_phases[date]
        elif (phase := self._series.phase(date)) is not None:
            phase = view.padded(phase)
            self._phasors = Phasors(np.cos(phase), np.sin(phase))

    def _mix_in_noise(self, scatterers: Phasors, share: Array, key: np.uint64, look: int) -> None:
        """Keep this `share` of the scatterers' amplitude, and fill up their power with noise that is new on each date."""
        noise = draw_scatterers(key, self._date, look, self._outer)
        noise_share = np.sqrt(1 - share * share)
        for part, more in zip(scatterers, noise, strict=True):
            part *= share
            part += noise_share * more

    def _correlate_with_earlier_dates(self, channels: list[Phasors], look: int) -> None:
        assert self._memory
        for channel, scatterers in enumerate(channels):
            self._memory.correlate(scatterers, look, channel)
            if self._series.whole.coherences.images:
                share = np.sqrt(self._view.padded(self._view.ground.coherence_factor))
                self._mix_in_noise(scatterers, share, stream_key(self._seed, "incoherent", channel), look)

    def _add_thermal_noise(self, channels: list[Phasors], look: int) -> None:
        """Mix thermal noise into the scatterers. It is independent in every channel and on every date."""
        shares = self._view.padded(self._view.signal_share)
        for channel, (scatterers, share) in enumerate(zip(channels, shares, strict=True)):
            self._mix_in_noise(scatterers, share, stream_key(self._seed, "thermal", channel), look)

    def scatterers(self, look: int) -> list[Phasors]:
        """Return each channel's scatterers over all the ground that reaches the box. Each part has variance 1."""
        sensor = self._sensor
        channels = [draw_scatterers(key, self._date, look, self._outer) for key in self._keys]
        if sensor.has_temporal_coherence:
            self._correlate_with_earlier_dates(channels, look)
        if sensor.has_channel_correlation:
            mix_channels(channels, self._view.mixing)
        if self._phasors:
            for scatterers in channels:
                shift_phase(scatterers, self._phasors)
        if sensor.noise and (sensor.has_temporal_coherence or sensor.has_channel_correlation):
            self._add_thermal_noise(channels, look)
        return channels

    def form(self, look: int, echoes: Echoes | None = None) -> list[Phasors]:
        """Form each channel's complex image for one look, with the `echoes` of any point targets and ships."""
        pairs = zip(self._view.reflectivities, self.scatterers(look), strict=True)
        fields = [
            reflectivity.field(unit, is_single_look=self._sensor.looks < 2) for reflectivity, unit in pairs
        ]
        if self._phase_after_response is not None:
            for field in fields:
                turn(field, self._phase_after_response)
        if echoes:
            echoes.add_to(fields)
        return fields


class Acquisition:
    """An acquisition forms the sensor's images of one block's ground, over `box`.

    All draws of speckle share the work that they can.

    An image of one date is (channels, rows, cols), or for a covariance (channels, channels, rows, cols).
    """

    def __init__(self, sensor: Sensor, series: GroundSeries, box: Box) -> None:
        self.sensor = sensor
        self.series = series
        self.box = box
        self.coherence = TrueCoherence(sensor, series)
        self._views: dict[object, DateView] = {}
        self._echoes: dict[object, Echoes | None] = {}

    def view(self, date: int) -> DateView:
        """Return one date's view of the ground. Only the last is kept, so that memory does not grow with the dates."""
        series = self.series
        kind = date if series.whole.sigma.has_seasons else series.on(date)
        if kind not in self._views:
            self._views = {kind: DateView(self.sensor, series, date, self.box)}
        return self._views[kind]

    def _point_fields(self, targets: Array, date: int) -> Array:
        """Return the complex field of point targets. Their phases follow the ground's."""
        ground = self.series.on(date)
        pixels = pixels_of(targets, ground.box)
        weights = self.series.whole.targets.channel_weights(targets, ground.partition.index[pixels])
        phase = self.series.phase(date)
        if phase is not None:
            weights = weights * np.exp(1j * phase[pixels].astype(float))
        return np.array([target_field(self.sensor.response, targets, self.box, each) for each in weights])

    def _echoes_on(self, date: int) -> Echoes | None:
        series = self.series
        targets = present_on(series.on(date).targets, date)
        ships = series.ships
        if len(ships):
            ships = hulls_on(ships, date)
        echoes = Echoes.of(self._point_fields(targets, date)) if len(targets) else None
        if len(ships):
            echoes = ship_echoes(ships, series.ship_frame.axes, self.sensor, self.box, echoes)
        return echoes

    def echoes(self, date: int) -> Echoes | None:
        """Return the steady field of the point targets and the ships, if any are near the box. Only the last is kept."""
        kind = date if self.series.whole.echoes_vary else self.series.on(date)
        if kind not in self._echoes:
            self._echoes = {kind: self._echoes_on(date)}
        return self._echoes[kind]

    def target_fields(self, date: int) -> Array | None:
        """Return the complex fields of the `echoes`, if there are any."""
        echoes = self.echoes(date)
        return echoes.fields if echoes else None

    def expected(self, date: int) -> Array:
        """Return the mean of the observed intensity over all speckle."""
        view = self.view(date)
        echoes = self.echoes(date)
        mean = echoes.with_power(view.clutter_planes) if echoes else view.clutter_power
        if self.sensor.rounding:
            mean = self.sensor.rounding.mean_after(mean, self.sensor.looks)
        return mean

    def clutter_covariance(self, date: int) -> Array:
        """Return the mean matrix of the clutter and the thermal noise, with no √2."""
        view = self.view(date)
        of_ground = view.covariance()
        count = self.sensor.channels
        matrices = np.empty((count, count, *self.box.shape), np.complex64)
        for row in range(count):
            matrices[row, row] = view.clutter_power[row]
            for col in range(row):
                matrices[row, col] = view.through_response(of_ground[row, col])
        mirror(matrices)
        return matrices

    def expected_covariance(self, date: int) -> Array:
        """Return the mean of the observed covariance over all speckle."""
        matrices = self.clutter_covariance(date)
        fields = self.target_fields(date)
        if fields is not None:
            matrices += fields[:, None] * fields.conj()
        to_lexicographic(matrices)
        return matrices

    def clutter_cross_product(self, earlier: int, later: int) -> Array:
        """Return, for each channel, the mean of the later date's clutter times the conjugate of the earlier one's."""
        series = self.series
        coherence = self.coherence
        products = (
            np.sqrt(series.sigma(earlier)) * np.sqrt(series.sigma(later)) * coherence.modulus(earlier, later)
        )
        phasors = coherence.phasors(earlier, later)
        before_response = coherence.closure(earlier, later) if self.sensor.turns_after_response else phasors
        means = np.array([self.view(later).through_response(each * before_response) for each in products])
        return means * phasors[self.box.within(series.box)] if self.sensor.turns_after_response else means

    @computed_once
    def true_phases(self) -> Array:
        """Return each date's whole phase against the first, as (dates, rows, cols)."""
        phases = np.empty((self.sensor.dates, *self.box.shape), np.float32)
        for date, plane in enumerate(phases):
            self.coherence.fill_phase(date, plane, self.box)
        return phases

    @computed_once
    def _first_signal_share(self) -> Array:
        return self.view(0).signal_share

    def image_coherence(self, date: int) -> Array:
        """Return each channel's coherence with the first date, as its thermal noise lowers it, or one for all if it has none."""
        at = self.box.within(self.series.box)
        coherence = (
            self.coherence.modulus(0, date)[at][None] if date else np.ones((1, *self.box.shape), np.float32)
        )
        if self.sensor.noise and date:
            coherence = coherence * (self._first_signal_share * self.view(date).signal_share)[:, *at]
        return coherence

    def before_rounding(self, seed: int) -> Array:
        """Return every date's image under the speckle that `seed` picks, as intensity unless the sensor forms complex data."""
        sensor = self.sensor
        axes = [sensor.dates, sensor.channels]
        if sensor.forms_matrices:
            axes.append(sensor.channels)
        is_complex = sensor.forms_complex or sensor.forms_matrices
        images = np.empty((*axes, *self.box.shape), np.complex64 if is_complex else np.float32)
        for looks in look_groups(sensor, self.box):
            self._fill_dates(images, seed, looks)
        return images

    def _fill_dates(self, images: Array, seed: int, looks: range) -> None:
        sensor = self.sensor
        former = None
        if sensor.needs_complex_looks or sensor.has_temporal_coherence:
            former = LookFormer(self, seed, looks)
        for date, image in enumerate(images):
            if former:
                former.go_to(date, self.view(date))
            if former and sensor.needs_complex_looks:
                self._fill_from_looks(image, date, former)
            elif former or sensor.channels > 1:
                self._fill_wishart(image, date, seed, former)
            else:
                self._fill_gamma(image[0], date, seed)

    def observe(self, seed: int) -> Array:
        """Return every date's image as it is stored, in the scene's quantity."""
        return from_intensity(self.detected(seed), self.sensor.quantity)

    def detected(self, seed: int) -> Array:
        """Return every date's image as it is stored, but with intensity in place of amplitude or dB."""
        sensor = self.sensor
        images = self.before_rounding(seed)
        if sensor.rounding:
            images = sensor.rounding.applied(images)
            if sensor.forms_complex and sensor.quantity != "complex":
                images = to_intensity(images, "intensity", "the rounded image")
            if sensor.quantity == "db" and not sensor.is_processed:
                # What was rounded to zero has no dB, so it is put 6 dB under one step.
                images = np.where(images == 0, np.float32(sensor.rounding.unit / 4), images)
        return images

    def _fill_gamma(self, image: Array, date: int, seed: int) -> None:
        key = speckle_key(seed)
        looks = self.sensor.looks
        fill_speckled(self.view(date).clutter[0], looks, key, self.box, date, image)
        fields = self.target_fields(date)
        if fields is not None:
            add_targets(image, power_of(fields[0]), looks, key, self.box, date)

    def _coherent_factors(self, date: int, former: LookFormer) -> Array:
        """Return the Wishart factors of fractional white looks with coherence, which are made from the next integer."""
        sensor = self.sensor
        whole = math.ceil(sensor.looks)
        matrices = np.zeros((sensor.channels, sensor.channels, *self.box.shape), np.complex64)
        for look in range(whole):
            # The two parts have variance 1 each.
            detect_matrix(former.scatterers(look), 0.5 / whole, matrices)
        return with_fewer_looks(matrices, self.view(date).colouring, whole, sensor.looks)

    def _fill_wishart(self, image: Array, date: int, seed: int, former: LookFormer | None) -> None:
        sensor = self.sensor
        view = self.view(date)
        if former:
            factors = self._coherent_factors(date, former)
        else:
            factors = bartlett_factors(seed, date, sensor.channels, sensor.looks, self.box)
            if sensor.has_channel_correlation:
                multiply_factors(view.colouring, factors)
        matrices = image if sensor.forms_matrices else np.empty_like(factors)
        weights = np.ones((sensor.channels, 1, 1), np.float32)
        # It is cheaper to put C3's √2 in here than to go through the matrices again.
        if sensor.forms_matrices:
            weights[:, 0, 0] = lexicographic_weights(sensor.channels)
        deviations = view.deviations * weights
        square_factors(factors, deviations, matrices)
        fields = self.target_fields(date)
        if fields is not None:
            add_matrix_targets(
                matrices, factors, deviations, fields * weights, sensor.looks, seed, date, self.box
            )
        if not sensor.forms_matrices:
            image[...] = diagonal(matrices)

    def _fill_from_looks(self, image: Array, date: int, former: LookFormer) -> None:
        sensor = self.sensor
        echoes = self.echoes(date)
        if sensor.forms_complex:
            for field, channel in zip(former.form(0, echoes), image, strict=True):
                store_complex(field, channel)
        else:
            weights = look_weights(sensor.looks)
            if former.looks.start == 0:
                image[...] = 0
            for look in former.looks:
                weight = weights[look]
                if sensor.forms_matrices:
                    detect_matrix(former.form(look, echoes), weight, image)
                elif echoes:
                    echoes.detect_with(former.form(look), weight, image)
                else:
                    for field, channel in zip(former.form(look), image, strict=True):
                        detect(field, weight, channel)
            if former.looks.stop < len(weights):  # later groups add to the sums
                return
            powers = image
            if sensor.forms_matrices:
                mirror(image)
                to_lexicographic(image)
                powers = diagonal(image)
            np.clip(powers, TINY, HUGE, out=powers)
        gaps = self.view(date).gaps
        if gaps.any():
            image[..., gaps] = np.nan
