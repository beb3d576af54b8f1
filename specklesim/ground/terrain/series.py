"""The ground in one box of the image on each date, when it has relief."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from specklesim.base.blocks import HUGE, TINY, Array, Box, computed_once
from specklesim.ground.scene_ground import Ground, GroundBlock, GroundSeries
from specklesim.ground.terrain.geometry import Terrain
from specklesim.ground.terrain.slopes import falloff_gains, in_degrees
from specklesim.ground.terrain.views import SHADOW_FLOOR, MapView, RadarView, TerrainView


class TerrainBlock(GroundBlock):
    """A terrain block is the `flat` ground as a `view` shows it. Tracing is slow, so the view is made only on demand."""

    def __init__(
        self,
        ground: Ground,
        terrain: Terrain,
        box: Box,
        changes: tuple[int, ...],
        view: Callable[[], TerrainView],
    ) -> None:
        super().__init__(ground, box, changes)
        self._terrain = terrain
        self._view = view

    @computed_once
    def flat(self) -> GroundBlock:
        return GroundBlock(self.whole, self._view().ground_box, self.changes)

    @computed_once
    def labels(self) -> Array:
        if "flat" not in vars(self) and not self._terrain.settings.in_radar_geometry:
            return GroundBlock(self.whole, self.box, self.changes).labels
        return np.ascontiguousarray(
            self._view().sample_nearest(self.flat.labels, self.whole.grid.nodata or 0)
        )

    @computed_once
    def modulation(self) -> Array | None:
        """Mean and texture are defined on flat ground; terrain scales them afterwards."""
        return None

    @computed_once
    def _falloff(self) -> Array | None:
        exponents = self._terrain.exponents
        partition = self.flat.partition
        if all(exponents[number] == 1 for number in partition.counts):
            return None
        middle = np.float32(np.cos(self._terrain.swath.middle))
        return falloff_gains(self._view().ground_cosines, middle, np.array(partition.index), exponents)

    def image_sigma(self, flat_sigma: Array) -> Array:
        """Return the image's σ, from that of the flat ground."""
        view = self._view()
        with np.errstate(over="ignore"):
            tilted = flat_sigma if self._falloff is None else np.minimum(flat_sigma * self._falloff, HUGE)
            sigma = view.area_weighted_mean(tilted) * view.area
        # The floor is NaN where the pixel's own ground is nodata, and so then is σ.
        np.maximum(sigma, view.sample_nearest(flat_sigma, np.nan) * np.float32(SHADOW_FLOOR), out=sigma)
        return np.clip(sigma, TINY, HUGE, out=sigma)

    @computed_once
    def sigma(self) -> Array:
        return self.image_sigma(self.flat.sigma)

    @computed_once
    def targets(self) -> Array:
        targets = self.flat.targets
        if not len(targets):
            return targets
        return self._view().moved(targets)

    @computed_once
    def phase_rate(self) -> Array:
        return self._view().sample_nearest(self.flat.phase_rate, 0)


class TerrainSeries(GroundSeries):
    """A terrain series gives the ground on each date in a `box` of the terrain's image."""

    def __init__(self, ground: Ground, terrain: Terrain, box: Box) -> None:
        self._terrain = terrain
        kind = RadarView if terrain.settings.in_radar_geometry else MapView
        # The blocks share the view, but do not point back here: a cycle would hold their arrays until Python collects it.
        self.view: Callable[[], TerrainView] = cache(partial(kind, terrain, box))
        super().__init__(ground, box)

    def _shown(self) -> Box:
        return self._terrain.ground_under(self.box)

    def _block(self, changes: tuple[int, ...]) -> GroundBlock:
        return TerrainBlock(self.whole, self._terrain, self.box, changes, self.view)

    def sigma(self, date: int) -> Array:
        """Return one date's σ as (channels, rows, cols).

        Where the ground of several regions shares a pixel, each brings its own channels and its own season.
        """
        block = self.on(date)
        if not self.channels.has_gains:
            return block.sigma[None]
        assert isinstance(block, TerrainBlock)
        return np.array(
            [block.image_sigma(each) for each in block.flat.with_gains(self.channels.gains(date))]
        )

    def _delay_phase(self, date: int) -> Array:
        if not self._terrain.settings.in_radar_geometry:
            return super()._delay_phase(date)
        view = self.view()
        return view.sample_nearest(self.whole.motion.delay_phase(date, view.ground_box), 0)

    def incidence(self) -> Array:
        """Return the local incidence in degrees."""
        view = self.view()
        return in_degrees(np.clip(view.sample_nearest(view.ground_cosines, np.nan), -1, 1))
