"""The ground's heights on the scene's grid and past its edges, from a DEM or from a random field."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from threading import Lock

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import CorrelationSettings, in_metres
from specklesim.fields.field import Field, plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.noise import stream_key
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.cubic import CUBIC_REACH, cells_around, interpolated, node_positions
from specklesim.ground.terrain.water import DemSurvey, water_regions
from specklesim.raster.gdal import flat_memory
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.raster.maps.elevation import (
    Elevation,
    HeightBounds,
    Relief,
    WaterSurface,
    declared_unit,
    relief_of,
    require_heights,
)
from specklesim.scene.schema import Scene, has_natural_shapes
from specklesim.scene.terrain_tables import HeightSettings

#: Positions among the cells are rounded to this share of one, so that a recipe, whose transform was computed otherwise, agrees.
_QUANTUM = 2.0**-16
#: The DEM is read for so many times its relief past the grid. Ground further off matters only at extreme incidences.
_MARGIN_IN_RELIEFS = 3
#: A box is located by so many points along each side. It may bulge between them by this share of its size.
_PROBES = 9
_BULGE = 0.01
#: A DEM that is stretched by more than this share has other slopes than its own.
_SAME_SIZE = 0.02
#: So many DEMs' surveys are kept, as each sample of a dataset opens its DEM anew.
_SURVEYS_KEPT = 16
#: In metres. The shore of the Dead Sea is the lowest land on Earth, a little above this.
_LOWEST_LAND = -450

_Survey = tuple[Relief, Box, WaterSurface | None, HeightBounds]
_surveys: dict[object, _Survey] = {}
_surveying = Lock()


class DemHeights:
    """This gives the heights of a DEM on the scene's grid.

    `under_grid` holds the lowest and the highest ground under the grid. A DEM that is finer than the grid is averaged.
    """

    def __init__(self, scene: Scene, grid: Grid) -> None:
        assert scene.terrain
        self._scene = scene
        self._grid = grid
        self._settings = settings = scene.terrain
        self._water, self._likely_water = water_regions(scene)
        with flat_memory(), settings.open() as raster:  # the first read opens it again
            require_heights(raster)
            self.alignment = Alignment(raster, grid.alignment_georef, grid.box, "the scene's grid")
            self._steps = self._pixel_steps()
            across, down = (max(int(each), 1) for each in np.hypot(*self._steps.T).round(3))
            cells = Box(0, 0, math.ceil(raster.width / across), math.ceil(raster.height / down))
            unit = settings.unit or declared_unit(raster) or "m"
            self.dem = Elevation(
                raster, unit, settings.nodata, settings.fill, (across, down), cells, settings.bridge
            )
            self._relief, held, water, self._bounds = self._kept_survey()
        self.dem = replace(self.dem, held=held, water=water)
        self.under_grid = (self._relief.low, self._relief.high)
        self.everywhere = self._bounds.within(held.grow(CUBIC_REACH, CUBIC_REACH))

    def _pixel_steps(self) -> Array:
        """Return the step in the DEM's x and y (rows) for one step along the grid's x and y (columns)."""
        box = self._grid.box
        x = box.width / 2 + np.array([0.0, 1, 0])
        y = box.height / 2 + np.array([0.0, 0, 1])
        positions = np.nan_to_num(self.alignment.positions(x, y))
        return positions[:, 1:] - positions[:, :1]

    def _cells_at(self, x: Array, y: Array) -> Array:
        """Convert grid coordinates to coordinates among the DEM's cells, both counted from the corner."""
        positions = np.reshape(self.alignment.positions(x.ravel(), y.ravel()), (2, *x.shape))
        positions /= np.reshape(self.dem.factor, (2, 1, 1))
        return np.rint(positions / _QUANTUM) * _QUANTUM

    def _cells_under(self, box: Box) -> Box:
        x = np.linspace(box.col, box.col + box.width, _PROBES)
        y = np.linspace(box.row, box.row + box.height, _PROBES)
        return cells_around(*self._cells_at(*np.meshgrid(x, y)))

    def _kept_survey(self) -> _Survey:
        dem = self.dem
        under = self._cells_under(self._grid.box).clip(dem.held)
        cells_per_metre = np.hypot(*(self._steps / self._grid.pixel_metres).T) / dem.factor
        files = dem.raster.files
        keys: list[object] = [dem.raster.band, dem.unit, dem.nodata, dem.fill, dem.bridge, dem.factor]
        if self._water:  # its surface depends on all that decides the labels
            scene = self._scene
            claims = {name: (region.label, region.water) for name, region in scene.regions.items()}
            keys += [
                scene.grid,
                scene.shapes,
                scene.mosaic and (scene.mosaic, scene.seed),
                has_natural_shapes(scene) and (scene.seed, [each.parcels for each in scene.regions.values()]),
                claims,
                self._grid.alignment_georef,
            ]
            files = files + self._grid.label_files
        stamps = [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in files]
        key = repr((stamps, keys, under, cells_per_metre))
        with _surveying:
            if key not in _surveys:
                if len(_surveys) >= _SURVEYS_KEPT:
                    del _surveys[next(iter(_surveys))]
                _surveys[key] = self._survey(under, cells_per_metre)
            return _surveys[key]

    def _relief_and_reach(self, dem: Elevation, under: Box, cells_per_metre: Array) -> tuple[Relief, Box]:
        """Return the relief under the grid, and the cells that are near enough to lie over it or shade it."""
        relief = relief_of(replace(dem, held=under)) if under.area else None
        if relief is None:
            raise InputError(
                f"{dem.raster.path} has only voids under the scene's grid; check that it is the right file, and its nodata"
            )
        margins = (
            np.ceil((_MARGIN_IN_RELIEFS * (relief.high - relief.low) * cells_per_metre).round(3))
            + 2 * CUBIC_REACH
        )
        held = under.grow(*map(int, margins)).clip(dem.held)
        if (
            held != under
        ):  # this refuses a void that is not declared, which would cast its shadow from there too
            relief_of(replace(dem, held=held))
        return relief, held

    def _survey(self, under: Box, cells_per_metre: Array) -> _Survey:
        dem = self.dem
        relief, held = self._relief_and_reach(dem, under, cells_per_metre)
        if self._water:
            dem = replace(dem, water=self._beside_labels(held, self._grid.known).water_surface(self._water))
        if dem.water:
            relief, held = self._relief_and_reach(dem, under, cells_per_metre)
        return relief, held, dem.water, HeightBounds(replace(dem, held=held))

    def _beside_labels(self, cells: Box, ground: Box) -> DemSurvey:
        return DemSurvey(replace(self.dem, held=cells), self.alignment, self._grid, ground)

    def _warnings_of_water_and_voids(self, needed: Box) -> Iterator[str]:
        path = self.dem.raster.path
        ground = needed.clip(self._grid.known)
        cells = self._cells_under(ground).clip(self.dem.held)
        survey = None
        if ground.area and cells.area and (self._likely_water or self._relief.has_voids):
            survey = self._beside_labels(cells, ground)
        floors = [name for name in self._likely_water if survey and survey.water_surface([name])]
        if floors:
            yield (
                f"{path} shows the floor of the water, or a void, where a radar sees a level surface; "
                f"to level it, write water = true in [regions.{floors[0]}]"
            )
        elif self._relief.low < _LOWEST_LAND and all(
            each.water is None for each in self._scene.regions.values()
        ):
            yield (
                f"{path} goes down to {self._relief.low:,.0f} m, under any land on Earth. If that is the sea's floor, "
                "write water = true in the region that covers it, and otherwise water = false"
            )
        if survey and self._relief.has_voids:
            yield from survey.void_warnings()

    def bounds(self, box: Box) -> tuple[float, float]:
        """Return bounds on the heights in a box, or NaN if it has none."""
        cells = self._cells_under(box)
        margin = math.ceil(_BULGE * max(cells.shape)) + CUBIC_REACH
        return self._bounds.within(cells.grow(margin, margin))

    def read(self, box: Box) -> Array:
        """Read heights in metres as float32, with NaN where the DEM has none."""
        x, y = self._cells_at(*node_positions(box))
        cells = cells_around(x, y).clip(self.dem.held)
        if not cells.area:
            return np.full(box.shape, np.nan, np.float32)
        cells = cells.grow(CUBIC_REACH, CUBIC_REACH)
        return interpolated(*self.dem.read(cells), cells, x, y, box)

    def warnings(self, needed: Box) -> Iterator[str]:
        raster = self.dem.raster
        for warning in self.alignment.warnings(needed):
            yield f"dem: {warning}"
        with flat_memory(), raster:
            found = list(self._warnings_of_water_and_voids(needed))
        yield from (f"dem: {warning}" for warning in found)
        if raster.palette:
            yield f"dem: {raster.path} has a palette, so it may be a picture; its indexes are taken as heights"
        if self._relief.has_sunken_zeros:
            yield (
                f"dem: {raster.path} holds zeros far under all of its other ground. If they mark voids, "
                "write nodata = 0 in [terrain]; if they are the sea, write fill = 0"
            )
        crs = raster.georef.crs
        in_feet = crs and crs.is_projected and crs.linear_units_factor[1] != 1
        if in_feet and not (self._settings.unit or declared_unit(raster)):
            yield f'dem: the CRS of {raster.path} is not in metres, but its heights are taken to be; set unit = "m" or "ft"'
        own = raster.georef.pixel_metres(raster.width / 2, raster.height / 2)
        if own and not self.alignment.by_georef:
            stretch = np.array(self._grid.pixel_metres) / (own * self._steps.diagonal())
            if np.abs(stretch - 1).max() > _SAME_SIZE:
                yield (
                    f"dem: {raster.path} is stretched over the grid to {stretch[0]:.3g} × {stretch[1]:.3g} times its own "
                    "size, which changes its slopes; give the grid a crs and an origin, or leave its size to the DEM"
                )

    def close(self) -> None:
        self.dem.raster.close()


#: A block's halo needs a bound on the heights, so normal scores are cut off here. That is 6 in 10 million of them.
_MOST_SCORE = 5
#: The mean and the deviation of the modulus of a standard normal.
_FOLDED_MEAN = math.sqrt(2 / math.pi)
_FOLDED_DEVIATION = math.sqrt(1 - 2 / math.pi)
#: The generator rounds places to 1/8,192 of a length, which would stripe the slopes of a long one. So a Gaussian field is drawn
#: on cells, at least so many to a length, and is interpolated as a DEM is.
_CELLS_PER_LENGTH = 32
#: The correlations whose surfaces have no slope, as they are rough at every scale.
_WITHOUT_SLOPE = ("exponential", "separable-exponential", "spherical")


def _coarseness(correlation: CorrelationSettings, pixel: tuple[float, float]) -> int:
    """Return the width in pixels of the cells on which the field is drawn, which is a power of 2."""
    if correlation.model != "gaussian":  # the others have detail at every scale
        return 1
    lengths = [
        in_metres(each) / max(pixel) if isinstance(each, str) else each for each in correlation.lengths(2)
    ]
    return 2 ** max(math.floor(math.log2(min(lengths) / _CELLS_PER_LENGTH)), 0)


def _planned(correlation: CorrelationSettings, pixel: tuple[float, float], coarseness: int) -> Field:
    if coarseness > 1:
        lengths = [each if isinstance(each, str) else each / coarseness for each in correlation.lengths(2)]
        correlation = correlation.model_copy(update={"length": tuple(lengths)})
    cell = (pixel[0] * coarseness, pixel[1] * coarseness) if correlation.is_on_ground else None
    return plan_field(LawSettings(law="norm"), correlation, (1, 1), cell)


class RandomHeights:
    """This gives heights from a random field, which has no edge. With no `settings`, the ground is flat."""

    def __init__(
        self, settings: HeightSettings | None, seed: int, grid: Grid, stream: str = "heights"
    ) -> None:
        self._settings = settings
        self._key = stream_key(seed, stream)
        self._field: Field | None = None
        self.everywhere = (0.0, 0.0)
        if settings and settings.rms:
            assert grid.pixel_metres
            self._coarseness = _coarseness(settings.correlation, grid.pixel_metres)
            self._field = _planned(settings.correlation, grid.pixel_metres, self._coarseness)
            extremes = self._from_scores(np.array([-_MOST_SCORE, 0, _MOST_SCORE], np.float32))
            self.everywhere = (float(extremes.min()), float(extremes.max()))
        self.under_grid = self.everywhere

    def _from_scores(self, scores: Array) -> Array:
        assert self._settings
        scores = np.clip(scores, -_MOST_SCORE, _MOST_SCORE)
        if self._settings.ridged:
            scores = (np.float32(_FOLDED_MEAN) - np.abs(scores)) / np.float32(_FOLDED_DEVIATION)
        return scores * np.float32(self._settings.rms)

    def bounds(self, box: Box) -> tuple[float, float]:
        return self.everywhere

    def read(self, box: Box) -> Array:
        if self._field is None:
            return np.zeros(box.shape, np.float32)
        # The generator's own scores: a table of quantiles would put kinks in the slopes.
        draw = partial(self._field.generator.sample, self._key, 0)
        if self._coarseness == 1:
            return self._from_scores(draw(box))
        x, y = (each / self._coarseness for each in node_positions(box))
        cells = cells_around(x, y).grow(CUBIC_REACH, CUBIC_REACH)
        return self._from_scores(interpolated(draw(cells), np.ones(cells.shape, bool), cells, x, y, box))

    def shortfall(self) -> str | None:
        """Say how its correlation falls short of the one that was asked for, if it does."""
        return self._field.shortfall() if self._field else None

    def warnings(self, needed: Box) -> Iterator[str]:
        if self._field is None or self._settings is None:
            return
        shortfall = self.shortfall()
        if shortfall:
            yield f"heights.correlation: {shortfall}"
        model = self._settings.correlation.model
        if model in _WITHOUT_SLOPE:
            yield (
                f"heights.correlation: a surface with the {model} model has no finite slope, so its slopes, layover and shadow "
                'depend on the pixel size; use "gaussian", or "matern" with nu over 1'
            )

    def close(self) -> None:
        """Do nothing, as random heights hold no file."""
