"""The ground in one box of the image on each date, when it has relief."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from specklesim.base.blocks import HUGE, TINY, Array, Box, computed_once
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.object_table import Frame
from specklesim.ground.regions import Partition
from specklesim.ground.scene_ground import Ground, GroundBlock, GroundSeries
from specklesim.ground.terrain.ground_points import at_points
from specklesim.ground.terrain.map_view import MapView
from specklesim.ground.terrain.radar_views import FootprintView, RadarView
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.slopes import falloff_gains, in_degrees
from specklesim.ground.terrain.views import SHADOW_FLOOR, TerrainView

#: Flattening divides by the illuminated area. Where that is under this share of level ground's, there is no γ⁰ to find.
LEAST_FLATTENED_AREA = 0.01


def _gamma_over_sigma(terrain: Terrain) -> np.float32:
    """Return a region's γ⁰ over its mean, which is its σ⁰ on level ground at the middle incidence."""
    return np.float32(1 / math.cos(terrain.geometry.middle_incidence))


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
        super().__init__(ground, box, changes, halo=0)
        self._terrain = terrain
        self._view = view

    @computed_once
    def flat(self) -> GroundBlock:
        return GroundBlock(self.whole, self._view().ground_box, self.changes)

    @computed_once
    def labels(self) -> Array:
        if "flat" not in vars(self) and not self._terrain.settings.in_radar_geometry:
            return self.whole.grid.read(self.box, self.changes)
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
        middle = np.float32(np.cos(self._terrain.geometry.middle_incidence))
        return falloff_gains(self._view().ground_cosines, middle, np.array(partition.index), exponents)

    def tilted(self, flat_sigma: Array) -> Array:
        """Return the flat ground's σ with each region's falloff at its local incidence."""
        if self._falloff is None:
            return flat_sigma
        with np.errstate(over="ignore"):
            return np.minimum(flat_sigma * self._falloff, HUGE)

    def image_sigma(self, flat_sigma: Array) -> Array:
        """Return the image's σ, or its γ⁰ if it is flattened, from the σ of the flat ground."""
        view = self._view()
        scale = view.area
        if self._terrain.settings.is_flattened:
            scale = np.where(
                view.area >= LEAST_FLATTENED_AREA, _gamma_over_sigma(self._terrain), np.float32(np.nan)
            )
        with np.errstate(over="ignore"):
            sigma = view.area_weighted_mean(self.tilted(flat_sigma)) * scale
        # The floor is NaN where the pixel's own ground is nodata, and so then is σ.
        np.maximum(sigma, view.sample_nearest(flat_sigma, np.nan) * np.float32(SHADOW_FLOOR), out=sigma)
        return np.clip(sigma, TINY, HUGE, out=sigma)

    @computed_once
    def sigma(self) -> Array:
        return self.image_sigma(self.flat.sigma)

    def sigma_on(self, date: int) -> Array:
        """Return σ on one date. Where the ground of several regions shares a pixel, each brings its own factors."""
        if self.whole.sigma.is_one_image:
            return self.sigma[None]
        return np.array([self.image_sigma(each) for each in self.flat.sigma_on(date)])

    @computed_once
    def targets(self) -> Array:
        targets = self.flat.targets
        if not len(targets):
            return targets
        return self._view().moved(targets)

    def shown(self, of_ground: Callable[[Partition], Array], missing: float) -> Array:
        return np.array(
            [self._view().sample_nearest(image, missing) for image in of_ground(self.flat.partition)]
        )


class FootprintBlock(TerrainBlock):
    """This is the same ground as a block `on_map` shows, on the radar's pixels from which that is geocoded.

    It has no gaps: where there is no ground, its σ is 0.
    """

    def __init__(self, on_map: TerrainBlock, terrain: Terrain, view: FootprintView) -> None:
        super().__init__(on_map.whole, terrain, view.box, on_map.changes, lambda: view)
        self._on_map = on_map
        self.flat = on_map.flat

    @computed_once
    def partition(self) -> Partition:
        """Return the regions, with no bounds. Those come from the ground's, as the grid may have no label for nodata."""
        index = self._view().sample_nearest(self.flat.partition.index, self.whole.regions.nodata)
        counts = {number: count for number, count in enumerate(np.bincount(index.ravel()).tolist()) if count}
        return Partition(self.box, index, {}, counts)

    def image_sigma(self, flat_sigma: Array) -> Array:
        view = self._view()
        assert isinstance(view, FootprintView)
        return view.sigma(self._on_map.tilted(flat_sigma))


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

    @property
    def _is_on_grid(self) -> bool:
        return not self._terrain.settings.in_radar_geometry

    @property
    def points(self) -> GroundPoints:
        return self.view().points

    def nearest(self, read: Callable[[Box], Array]) -> Array:
        if self._is_on_grid:
            return read(self.box)
        return self.view().sample_nearest(read(self.view().ground_box), 0)

    def interpolated(self, read: Callable[[Box], Array]) -> Array:
        if self._is_on_grid:
            return read(self.box)
        ground_box = self.view().ground_box
        return at_points(read(ground_box), ground_box, self.points)

    def _flat_blocks(self) -> list[GroundBlock]:
        return [epoch.ground.flat for epoch in self.epochs if isinstance(epoch.ground, TerrainBlock)]

    @property
    def ship_frame(self) -> Frame:
        assert self.whole.ships
        return self.whole.ships.view.on_image

    def radar_coordinates(self) -> tuple[Array, Array]:
        return self.view().radar_coordinates()

    def incidence(self) -> Array:
        """Return the local incidence in degrees."""
        view = self.view()
        return in_degrees(np.clip(view.sample_nearest(view.ground_cosines, np.nan), -1, 1))


class FootprintSeries(TerrainSeries):
    """This is the ground of a geocoded series on the radar's own pixels. It has the same epochs."""

    def __init__(self, on_map: TerrainSeries, terrain: Terrain, view: FootprintView) -> None:
        self._terrain = terrain
        self.view = lambda: view
        self._footprint = view
        self._on_map = {epoch.ground.changes: epoch.ground for epoch in on_map.epochs}
        self._ground_shown = terrain.ground_under(on_map.box)
        self.ships = on_map.ships
        GroundSeries.__init__(self, on_map.whole, view.box)

    @property
    def ship_frame(self) -> Frame:
        assert self.whole.ships
        return self.whole.ships.view.on_radar

    def _shown(self) -> Box:
        return self._ground_shown

    def _block(self, changes: tuple[int, ...]) -> GroundBlock:
        on_map = self._on_map[changes]
        assert isinstance(on_map, TerrainBlock)
        return FootprintBlock(on_map, self._terrain, self._footprint)

    @property
    def _is_on_grid(self) -> bool:
        return False


class GeocodedSeries(TerrainSeries):
    """This series lies on the grid, and its speckle is formed on the `radar` series."""

    @property
    def map_view(self) -> MapView:
        view = self.view()
        assert isinstance(view, MapView)
        return view

    @computed_once
    def radar(self) -> FootprintSeries:
        return FootprintSeries(self, self._terrain, self.map_view.radar)

    @property
    def is_flattened(self) -> bool:
        return self._terrain.settings.is_flattened

    @property
    def gamma_over_sigma(self) -> np.float32:
        return _gamma_over_sigma(self._terrain)
