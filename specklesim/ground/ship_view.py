"""How the radar sees ships: their lean and their displacement, their place on its own raster, and their power."""

import math

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel
from specklesim.fields.correlations import cos_and_sin
from specklesim.ground.districts import hashed_uniform, mix
from specklesim.ground.geometry import Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.hulls import CENTRE, FORWARD, STARBOARD, UP
from specklesim.ground.object_table import Frame
from specklesim.ground.targets import CROSS_DB
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.scene.channel_tables import for_each_channel
from specklesim.scene.object_tables import FleetSettings, ShipSettings
from specklesim.scene.schema import Scene
from specklesim.stats.polarimetry import is_cross_polarized

#: A ship of this length that points along range has this cross-section in dB m², in VV and HH.
_USUAL_LENGTH = 135
_USUAL_SECTION_DB = 39
#: That grows by so many dB for a tenfold length, and by so many when the ship is seen from the side.
_DB_PER_DECADE = 28
_BROADSIDE_DB = 4
#: The deviations between ships: of that cross-section, and of VH against it.
_USUAL_SPREAD_DB = 5
_CROSS_SPREAD_DB = 2
#: The columns of `uniforms_of`.
HEADING, SPEED, _POWER, _CROSS = range(4)


@kernel
def uniforms_of(keys: Array) -> Array:
    """Return a row of numbers in (0, 1) for each hash."""
    numbers = np.empty((len(keys), 4))
    for ship in range(len(keys)):
        for column in range(4):
            numbers[ship, column] = hashed_uniform(mix(keys[ship], -10), column) + 2.0**-54
    return numbers


class ShipView:
    """A view fills in the fields of objects that depend on the radar.

    `on_grid`, `on_radar` and `on_image` are the frames of the grid, of the raster on which speckle is formed, and of the image
    as it is written.
    """

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, terrain: Terrain | None) -> None:
        self._known = grid.known
        self._geometry = geometry
        self._terrain = terrain
        self._polarizations = scene.speckle.polarizations or ()
        self._is_cross = np.array([is_cross_polarized(name) for name in self._polarizations or ("VV",)])
        self._per_east, self._per_north = np.linalg.inv(geometry.ground_steps).round(12).T
        self._away = self._step_towards(*cos_and_sin(geometry.bearing))
        self._along_track = self._step_towards(*cos_and_sin(geometry.heading))

        response = scene.speckle.response
        half_cell = (0.5 / response.x.bandwidth, 0.5 / response.y.bandwidth) if response else (0.5, 0.5)
        self.on_grid = self.on_radar = self.on_image = Frame("on_grid", half_cell)
        if terrain and (terrain.settings.in_radar_geometry or terrain.settings.is_geocoded):
            in_range, in_azimuth = np.multiply(half_cell, geometry.spacing)
            on_map = np.hypot(in_range * self._away, in_azimuth * self._along_track)
            x, y = np.maximum(on_map, 0.5).round(6).tolist()
            self.on_grid = Frame("on_grid", (x, y))
            self.on_radar = Frame("on_radar", half_cell)
            self.on_image = self.on_grid if terrain.settings.is_geocoded else self.on_radar

    def _step_towards(self, north: Array | float, east: Array | float) -> Array:
        """Return the grid's pixels for a step of so many metres, with a last axis of x and y."""
        return np.multiply.outer(east, self._per_east) + np.multiply.outer(north, self._per_north)

    def set_axes(self, ships: Array, points: Array) -> Array:
        """Set the steps of ships that lie about these points of the grid, and return how far motion displaces each.

        A ship that nears the radar has the Doppler shift of ground that lies further along the track, so it appears there.
        """
        geometry = self._geometry
        incidence = geometry.incidence(*points.T)
        heading = np.radians(ships["heading"] % 360)
        cos, sin = np.cos(heading).round(14), np.sin(heading).round(14)
        axes = ships["on_grid"]
        axes[..., FORWARD] = self._step_towards(cos, sin)
        axes[..., STARBOARD] = self._step_towards(-sin, cos)
        axes[..., UP] = -self._away / np.tan(incidence)[:, None]
        if not ships["speed"].any():
            return np.zeros(points.shape)
        receding = ships["speed"] * np.cos(heading - math.radians(geometry.bearing)) * np.sin(incidence)
        return -(receding * geometry.range_over_speed(*points.T))[:, None] * self._along_track

    def set_powers(self, ships: Array, settings: FleetSettings | ShipSettings, uniforms: Array) -> None:
        """Set the cross-sections of ships that share their keys of power, or else their powers. The other is left NaN."""
        given = settings.power_db
        spread = settings.spread_db
        if spread is None:
            spread = _USUAL_SPREAD_DB if given is None else 0
        level = spread * special.ndtri(uniforms[:, _POWER, None])
        cross = CROSS_DB + _CROSS_SPREAD_DB * special.ndtri(uniforms[:, _CROSS, None])
        by_channel = self._is_cross * cross
        channels = np.s_[:, : len(self._is_cross)]
        ships["power_db"] = ships["section_db"] = np.nan
        if isinstance(given, dict):
            ships["power_db"][channels] = level + for_each_channel(given, self._polarizations)
        elif given is not None:
            ships["power_db"][channels] = level + given + by_channel - by_channel[:, :1]
        else:
            by_length = _DB_PER_DECADE * np.log10(ships["length"] / _USUAL_LENGTH)
            by_aspect = _BROADSIDE_DB * np.sin(np.radians(ships["heading"] - self._geometry.bearing)) ** 2
            usual = _USUAL_SECTION_DB + by_length + by_aspect
            ships["section_db"][channels] = level + usual[:, None] + by_channel

    def _set_radar_axes(self, ships: Array, heights: Array) -> None:
        def on_radar(points: Array) -> Array:
            return np.column_stack(self._geometry.radar_coordinates(points[:, 0], points[:, 1], heights))

        axes = ships["on_grid"]
        ships["on_radar"][..., CENTRE] = centres = on_radar(axes[..., CENTRE])
        for column in (FORWARD, STARBOARD, UP):
            ships["on_radar"][..., column] = on_radar(axes[..., CENTRE] + axes[..., column]) - centres

    def with_both_powers(self, ships: Array) -> Array:
        """Fill in whichever of their powers and their cross-sections the ships lack, and return them."""
        areas = 1 / np.abs(np.linalg.det(ships[self.on_image.axes][..., :UP]))
        if self._terrain and self._terrain.settings.is_flattened:
            areas *= np.cos(self._geometry.incidence(*ships["position"].T))  # as γ⁰ counts them
        area_db = 10 * np.log10(areas)[:, None]
        has_power = ~np.isnan(ships["power_db"])
        ships["power_db"] = np.where(has_power, ships["power_db"], ships["section_db"] - area_db)
        ships["section_db"] = np.where(has_power, ships["power_db"] + area_db, ships["section_db"])
        return ships

    def over_terrain(self, ships: Array) -> Array:
        """Return the ships that have a height to float at, with their axes on the radar's raster and both of their powers."""
        assert self._terrain
        known = self._known
        x, y = np.floor(ships["position"]).astype(int).T
        cols = np.clip(x, known.col, known.col + known.width - 1)
        rows = np.clip(y, known.row, known.row + known.height - 1)
        heights = self._terrain.heights_at(cols, rows).astype(float)
        ships = ships[~np.isnan(heights)]
        if self.on_radar != self.on_grid and len(ships):
            self._set_radar_axes(ships, heights[~np.isnan(heights)])
        return self.with_both_powers(ships)
