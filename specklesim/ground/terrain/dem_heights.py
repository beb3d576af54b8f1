"""Heights from a DEM, on the scene's grid and some way past its edges."""

import math
from collections.abc import Iterator
from dataclasses import replace
from threading import Lock

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.errors import InputError
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.cubic import CUBIC_REACH, cells_around, interpolated, node_places
from specklesim.raster.aligning import Alignment
from specklesim.raster.elevation import Elevation, HeightBounds, Relief, declared_unit, relief_of
from specklesim.raster.gdal import flat_memory
from specklesim.scene.terrain_tables import TerrainSettings

#: Places among the cells are rounded to this share of one, so that a recipe, whose place was computed otherwise, agrees.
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

_Survey = tuple[Relief, Box, HeightBounds]
_surveys: dict[object, _Survey] = {}
_surveying = Lock()


class DemHeights:
    """`under_grid` holds the lowest and the highest ground under the grid. A DEM that is finer than the grid is averaged."""

    def __init__(self, settings: TerrainSettings, grid: Grid) -> None:
        self._grid = grid
        self._settings = settings
        with flat_memory(), settings.open() as raster:  # the first read opens it again
            if raster.bands > 1:
                raise InputError(raster.several_bands())
            if raster.dtype.kind == "c":
                raise InputError(
                    f"{raster.path}: holds complex numbers, and heights are real; is it the image?"
                )
            self.alignment = Alignment(raster, grid.place, grid.box, "the scene's grid")
            self._steps = self._pixel_steps()
            across, down = (max(int(each), 1) for each in np.hypot(*self._steps.T).round(3))
            cells = Box(0, 0, math.ceil(raster.width / across), math.ceil(raster.height / down))
            unit = settings.unit or declared_unit(raster) or "m"
            self.dem = Elevation(raster, unit, settings.nodata, settings.fill, (across, down), cells)
            self._relief, held, self._bounds = self._kept_survey()
        self.dem = replace(self.dem, held=held)
        self.under_grid = (self._relief.low, self._relief.high)
        self.everywhere = self._bounds.within(held.grow(CUBIC_REACH, CUBIC_REACH))

    def _pixel_steps(self) -> Array:
        """The DEM's x and y, as rows, for a step along the grid's x and y, as columns."""
        box = self._grid.box
        x = box.width / 2 + np.array([0.0, 1, 0])
        y = box.height / 2 + np.array([0.0, 0, 1])
        places = np.nan_to_num(self.alignment.places(x, y))
        return places[:, 1:] - places[:, :1]

    def _cells_at(self, x: Array, y: Array) -> Array:
        """From places on the grid to those among the cells, both counted from the corner."""
        places = np.reshape(self.alignment.places(x.ravel(), y.ravel()), (2, *x.shape))
        places /= np.reshape(self.dem.factor, (2, 1, 1))
        return np.rint(places / _QUANTUM) * _QUANTUM

    def _cells_under(self, box: Box) -> Box:
        x = np.linspace(box.col, box.col + box.width, _PROBES)
        y = np.linspace(box.row, box.row + box.height, _PROBES)
        return cells_around(*self._cells_at(*np.meshgrid(x, y)))

    def _kept_survey(self) -> _Survey:
        dem = self.dem
        under = self._cells_under(self._grid.box).clip(dem.held)
        cells_a_metre = np.hypot(*(self._steps / self._grid.pixel_metres).T) / dem.factor
        stamps = [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in dem.raster.files]
        key = repr(
            (stamps, dem.raster.band, dem.unit, dem.nodata, dem.fill, dem.factor, under, cells_a_metre)
        )
        with _surveying:
            if key not in _surveys:
                if len(_surveys) >= _SURVEYS_KEPT:
                    del _surveys[next(iter(_surveys))]
                _surveys[key] = self._survey(under, cells_a_metre)
            return _surveys[key]

    def _survey(self, under: Box, cells_a_metre: Array) -> _Survey:
        relief = relief_of(replace(self.dem, held=under)) if under.area else None
        if relief is None:
            raise InputError(
                f"{self.dem.raster.path} has only voids under the scene's grid; check that it is the right file, and its nodata"
            )
        margins = (
            np.ceil((_MARGIN_IN_RELIEFS * (relief.high - relief.low) * cells_a_metre).round(3))
            + 2 * CUBIC_REACH
        )
        held = under.grow(*map(int, margins)).clip(self.dem.held)
        dem = replace(self.dem, held=held)
        if held != under:
            relief_of(dem)  # a void that is not declared would cast its shadow from there too
        return relief, held, HeightBounds(dem)

    def bounds(self, box: Box) -> tuple[float, float]:
        """No height in the box is outside these. They are NaN if it has none."""
        cells = self._cells_under(box)
        margin = math.ceil(_BULGE * max(cells.shape)) + CUBIC_REACH
        return self._bounds.within(cells.grow(margin, margin))

    def read(self, box: Box) -> Array:
        """Metres as float32, with NaN where the DEM has none."""
        x, y = self._cells_at(*node_places(box))
        cells = cells_around(x, y).clip(self.dem.held)
        if not cells.area:
            return np.full(box.shape, np.nan, np.float32)
        cells = cells.grow(CUBIC_REACH, CUBIC_REACH)
        return interpolated(*self.dem.read(cells), cells, x, y, box)

    def warnings(self, needed: Box) -> Iterator[str]:
        raster = self.dem.raster
        for warning in self.alignment.warnings(needed):
            yield f"dem: {warning}"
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
        if own and not self.alignment.by_place:
            stretch = np.array(self._grid.pixel_metres) / (own * self._steps.diagonal())
            if np.abs(stretch - 1).max() > _SAME_SIZE:
                yield (
                    f"dem: {raster.path} is stretched over the grid to {stretch[0]:.3g} × {stretch[1]:.3g} times its own "
                    "size, which changes its slopes; give the grid a crs and an origin, or leave its size to the DEM"
                )

    def close(self) -> None:
        self.dem.raster.close()
