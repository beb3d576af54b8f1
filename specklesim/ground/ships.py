"""A scene's objects: its ships, placed or scattered, and those point targets that have a kind.

An object has an id, an extent and a power. A point is the simplest, with a length of 0; `ground.targets` gives its echo.
Each has axes, as `ground.hulls` describes them, on the grid and on the raster where the radar forms its image.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import kernel
from specklesim.base.settings import report
from specklesim.fields.correlations import cos_and_sin
from specklesim.fields.noise import stream_key
from specklesim.ground import fleets
from specklesim.ground.districts import hashed_uniform, mix
from specklesim.ground.fleets import Fleet
from specklesim.ground.geometry import Geometry, corners
from specklesim.ground.grid import Grid
from specklesim.ground.hulls import CENTRE, FORWARD, STARBOARD, UP, outline_runs, radius_share
from specklesim.ground.outlines import OWNER, strays
from specklesim.ground.regions import Partition
from specklesim.ground.ruler import USUAL_PIXEL, require_pixel_size
from specklesim.ground.targets import CROSS_DB, PLACED, refuse_outside
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.scene.channel_tables import for_each_channel
from specklesim.scene.object_tables import FleetSettings, ShipSettings, TargetSettings
from specklesim.scene.schema import Scene, source_name
from specklesim.stats.polarimetry import QUAD

#: A list of objects is an array of this type.
SHIP = np.dtype(
    [
        ("id", np.int32),
        ("key", np.uint64),  # the hash that all of its draws come from
        ("kind", np.int32),  # its index in `object_kinds`
        ("region", np.int32),  # the number of the one that scattered it, or `PLACED`
        ("start", np.int32),  # it is there on the dates of range(start, stop)
        ("stop", np.int32),
        ("position", float, 2),  # where it truly is on the grid
        ("length", float),
        ("heading", float),
        ("speed", float),
        ("power_db", float, len(QUAD)),  # by channel: the sum of its intensity over the image's pixels
        ("section_db", float, len(QUAD)),  # the same as a cross-section, in dB m²
        ("on_grid", float, (2, 4)),
        ("on_radar", float, (2, 4)),
    ]
)
NO_SHIPS = np.empty(0, SHIP)
_MAX_ID = 2**31 - 1

#: A ship of this length that points along range has this cross-section in dB m², in VV and HH.
_USUAL_LENGTH = 135
_USUAL_SECTION_DB = 39
#: That grows by so many dB for a tenfold length, and by so many when the ship is seen from the side.
_DB_PER_DECADE = 28
_BROADSIDE_DB = 4
#: The deviations between ships: of that cross-section, and of VH against it.
_USUAL_SPREAD_DB = 5
_CROSS_SPREAD_DB = 2
#: A ship spans at most so many pixels, as its echo is formed whole.
_MAX_PIXELS = 4000
#: Drawing a few ships takes nearly as long as drawing so many. So they are drawn in tiles, of which some are kept.
_SHIPS_IN_A_TILE = 250
_TILE_SIDES = (256, 4096)
_KEPT_TILES = 64
#: The columns of `_uniforms`.
_HEADING, _SPEED, _POWER, _CROSS = range(4)


def _placed_settings(scene: Scene) -> list[ShipSettings | TargetSettings]:
    return [*scene.ships, *(each for each in scene.targets if each.kind)]


def object_kinds(scene: Scene) -> list[str]:
    """List the kinds of a scene's objects by name. A scene with none has no objects."""
    of_fleets = {region.ships.kind for region in scene.regions.values() if region.ships}
    return sorted(of_fleets | {str(each.kind) for each in _placed_settings(scene)})


def objects_vary(scene: Scene) -> bool:
    """Return whether a scene's objects may differ between its dates."""
    are_new = any(region.ships and not region.ships.stay for region in scene.regions.values())
    return are_new or any(each.since or each.until for each in _placed_settings(scene))


def is_there(ships: Array, date: int) -> Array:
    return (ships["start"] <= date) & (date < ships["stop"])


def in_id_order(parts: Sequence[Array]) -> Array:
    """Join sorted lists of objects into one that has each once. Sums over them then round alike in every window."""
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        return parts[0] if parts else NO_SHIPS
    # As plain bytes, which NumPy joins many times faster than it does their fields.
    ships = np.concatenate([part.view(f"V{SHIP.itemsize}") for part in parts]).view(SHIP)
    ships = _sorted(ships)
    return ships.compress(np.append(True, ships["key"][1:] != ships["key"][:-1]))


def _sorted(ships: Array) -> Array:
    return ships.take(np.lexsort((ships["key"], ships["id"])))


def _centred_in(ships: Array, box: Box) -> Array:
    """Return the objects whose centres appear in a box of the grid."""
    x, y = ships["on_grid"][..., CENTRE].T
    return ships.compress(
        (x >= box.col) & (x < box.col + box.width) & (y >= box.row) & (y < box.row + box.height)
    )


@kernel
def _uniforms(keys: Array) -> Array:
    """Return a row of numbers in (0, 1) for each hash."""
    numbers = np.empty((len(keys), 4))
    for ship in range(len(keys)):
        for column in range(4):
            numbers[ship, column] = hashed_uniform(mix(keys[ship], -10), column) + 2.0**-54
    return numbers


@kernel
def _numbered_keys(key: np.uint64, count: int) -> Array:
    """Return so many hashes of one stream."""
    keys = np.empty(count, np.uint64)
    for number in range(count):
        keys[number] = mix(key, number)
    return keys


class Frame(NamedTuple):
    """A frame is a raster that ships are drawn on. `axes` names their field of axes, and `margin` is half of the resolution."""

    axes: str
    margin: tuple[float, float]

    def runs(self, ships: Array) -> Array:
        """Return the `outline_runs` of the ships' true masks."""
        return outline_runs(ships["length"], ships[self.axes], self.margin)


#: This gives the regions over a box of the grid, while some changes hold.
RegionsOver = Callable[[Box, tuple[int, ...]], Partition]


class ShipModel:
    """This model gives all the objects of a scene that has any.

    Attributes
    ----------
    on_grid, on_radar, on_image
        The frames of the grid, of the raster on which speckle is formed, and of the image as it is written.
    reach
        How many of the grid's pixels away a label can decide whether a ship lights a pixel.
    """

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, terrain: Terrain | None) -> None:
        self._scene = scene
        self._grid = grid
        self._geometry = geometry
        self._terrain = terrain
        self.kinds = object_kinds(scene)
        self.vary = objects_vary(scene)
        self._polarizations = scene.speckle.polarizations or ()
        self._is_cross = np.array([name[0] != name[1] for name in self._polarizations or ("VV",)])
        self._pixel = np.array(grid.pixel_metres or USUAL_PIXEL)
        self._to_pixels = np.linalg.inv(geometry.ground_steps).round(12)
        self._away = self._step_towards(*cos_and_sin(geometry.bearing))
        self._along_track = self._step_towards(*cos_and_sin(geometry.heading))
        self._set_frames()

        steepest, shallowest = geometry.incidence_span(grid.box)
        #: A ship keeps clear a circle whose radius is this share of its length, plus these metres.
        self._share = radius_share(steepest)
        self._margin = math.hypot(*(self.on_grid.margin * self._pixel))
        self._fleets = {
            number: Fleet(region.ships, self._share, self._margin)
            for number, region in enumerate(scene.regions.values())
            if region.ships and region.ships.density
        }
        lengths = [each.length for each in scene.ships] + [
            each.settings.length[1] for each in self._fleets.values()
        ]
        self._check_size(max(lengths, default=0))
        #: No ship reaches further from its centre than so many pixels.
        self._radius = (
            math.ceil((self._share * max(lengths, default=0) + self._margin) / self._pixel.min()) + 1
        )
        fastest = max((each.settings.speed[1] for each in self._fleets.values()), default=0)
        furthest = fastest * math.sin(shallowest) * geometry.range_over_speed(*corners(grid.box)).max()
        self.reach = 2 * self._radius + math.ceil(furthest / self._pixel.min())
        self._placed = self._on_flat_ground(self._placed_objects())
        self._kept: dict[tuple[int, int, Box], Array] = {}

    def _step_towards(self, north: Array | float, east: Array | float) -> Array:
        """Return the grid's pixels for a step of so many metres, with a last axis of x and y."""
        return np.multiply.outer(east, self._to_pixels[:, 0]) + np.multiply.outer(
            north, self._to_pixels[:, 1]
        )

    def _set_frames(self) -> None:
        response = self._scene.speckle.response
        half_cell = (0.5 / response.x.bandwidth, 0.5 / response.y.bandwidth) if response else (0.5, 0.5)
        self.on_grid = self.on_radar = self.on_image = Frame("on_grid", half_cell)
        terrain = self._scene.terrain
        if terrain and (terrain.in_radar_geometry or terrain.is_geocoded):
            in_range, in_azimuth = np.multiply(half_cell, self._geometry.spacing)
            x, y = (
                np.maximum(np.hypot(in_range * self._away, in_azimuth * self._along_track), 0.5)
                .round(6)
                .tolist()
            )
            self.on_grid = Frame("on_grid", (x, y))
            self.on_radar = Frame("on_radar", half_cell)
            self.on_image = self.on_grid if terrain.is_geocoded else self.on_radar

    def _check_size(self, longest: float) -> None:
        if not longest:
            return
        require_pixel_size(self._scene, self._grid.pixel_metres, "ships")
        if longest > _MAX_PIXELS * self._pixel.min():
            text = (
                f"a ship of {longest:g} m would span {longest / self._pixel.min():,.0f} pixels, past the limit of "
                f"{_MAX_PIXELS:,}; make the pixels larger, or check their unit"
            )
            raise report(source_name(self._scene), [(("grid", "pixel_size"), text)])

    def warnings(self) -> Iterator[str]:
        names = list(self._scene.regions)
        for number, fleet in self._fleets.items():
            if fleet.density < fleet.settings.density:
                yield (
                    f"regions.{names[number]}.ships.density: only {fleet.density:.3g} such ships fit on a km² clear of each "
                    "other, so there are no more; lower it, or shorten them"
                )

    def _set_axes(self, ships: Array, points: Array) -> Array:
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

    def _set_powers(self, ships: Array, settings: FleetSettings | ShipSettings, uniforms: Array) -> None:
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
            broadside = np.sin(np.radians(ships["heading"] - self._geometry.bearing)) ** 2
            usual = (
                _USUAL_SECTION_DB
                + _DB_PER_DECADE * np.log10(ships["length"] / _USUAL_LENGTH)
                + _BROADSIDE_DB * broadside
            )
            ships["section_db"][channels] = level + usual[:, None] + by_channel

    def _placed_objects(self) -> Array:
        """List the ships that the scene places, and then its targets that have a kind. They are numbered from 1."""
        scene = self._scene
        placed = _placed_settings(scene)
        objects = np.zeros(len(placed), SHIP)
        if not placed:
            return objects
        objects["id"] = 1 + np.arange(len(placed))
        objects["key"] = _numbered_keys(stream_key(scene.seed, "ships"), len(placed))
        objects["kind"] = [self.kinds.index(str(each.kind)) for each in placed]
        objects["region"] = PLACED
        dates = [scene.speckle.dates_from(each.since, each.until) for each in placed]
        objects["start"] = [each.start for each in dates]
        objects["stop"] = [each.stop for each in dates]
        objects["position"] = [each.position for each in placed]
        objects["power_db"] = objects["section_db"] = (
            np.nan
        )  # a point's power is its peak, which the list of targets has
        ships = objects[: len(scene.ships)]
        x, y = ships["position"].T
        refuse_outside(scene, "ships", x, y, self._grid.box)
        for key in ("length", "heading", "speed"):
            ships[key] = [getattr(each, key) for each in scene.ships]
        objects["on_grid"][..., CENTRE] = objects["position"] + self._set_axes(objects, objects["position"])

        uniforms = _uniforms(np.array(ships["key"]))
        alike: dict[str, list[int]] = {}
        for number, each in enumerate(scene.ships):
            alike.setdefault(repr((each.power_db, each.spread_db)), []).append(number)
        for numbers in alike.values():
            group = ships[numbers]
            self._set_powers(group, scene.ships[numbers[0]], uniforms[numbers])
            ships[numbers] = group
        return objects

    def _ids(self, number: int, date: int, layout: Array) -> Array:
        """Number a fleet's ships by their cells and places. On a grid with too many of those, ids repeat far apart."""
        fleet = self._fleets[number]
        dates = self._scene.speckle.date_count
        streams = len(self._fleets) * dates
        cells = max((_MAX_ID - len(self._placed)) // (streams * fleet.places), 1)
        across = min(math.ceil(self._grid.box.width * self._pixel[0] / fleet.side), math.isqrt(cells))
        cell_x, cell_y, place = layout[:, : fleets.X].astype(np.int64).T
        cell = cell_y % (cells // across) * across + cell_x % across
        stream = list(self._fleets).index(number) * dates + date
        return 1 + len(self._placed) + (cell * fleet.places + place) * streams + stream

    def _dates_of(self, number: int, date: int) -> range:
        """Return the dates of the ships that a region draws for this one."""
        return range(date, self._scene.speckle.date_count if self._fleets[number].settings.stay else date + 1)

    def _drawn(self, number: int, date: int, box: Box) -> Array:
        """Draw the ships of a region's fleet that appear with their centres in a box, on land and water alike."""
        fleet = self._fleets[number]
        settings = fleet.settings
        key = stream_key(self._scene.seed, "ships", list(self._scene.regions)[number], date)
        width, height = self._pixel.tolist()
        right, bottom = box.col + box.width, box.row + box.height
        layout, keys = fleet.within(key, box.col * width, box.row * height, right * width, bottom * height)
        ships = np.zeros(len(keys), SHIP)
        if not len(keys):
            return ships
        ships["id"] = self._ids(number, date, layout)
        ships["key"] = keys
        ships["kind"] = self.kinds.index(settings.kind)
        ships["region"] = number
        ships["start"] = date
        ships["stop"] = self._dates_of(number, date).stop
        ships["length"] = layout[:, fleets.LENGTH]
        uniforms = _uniforms(keys)
        for name, column in (("heading", _HEADING), ("speed", _SPEED)):
            least, most = getattr(settings, name)
            ships[name] = least + (most - least) * uniforms[:, column]
        centres = layout[:, fleets.X : fleets.LENGTH] / self._pixel
        ships["on_grid"][..., CENTRE] = centres
        ships["position"] = centres - self._set_axes(ships, centres)
        self._set_powers(ships, settings, uniforms)
        return self._on_flat_ground(_sorted(self._clear_of_placed(ships, box)))

    def _drawn_in(self, number: int, date: int, box: Box) -> Array:
        """Return `_drawn` from whole tiles, which the next blocks will want too."""
        side = math.sqrt(_SHIPS_IN_A_TILE / self._fleets[number].density) * 1000
        width, height = np.clip(side / self._pixel, *_TILE_SIDES).astype(int).tolist()
        parts = []
        for tile in box.tiles(width, height):
            ships = self._kept.get((number, date, tile))
            if ships is None:
                ships = self._drawn(number, date, tile.clip(self._grid.box))
                if len(self._kept) >= _KEPT_TILES:
                    self._kept.clear()
                self._kept[number, date, tile] = ships
            parts.append(_centred_in(ships, box))
        return in_id_order(parts)

    def _clear_of_placed(self, ships: Array, box: Box) -> Array:
        """Return those of the ships in a box whose circles meet none of the objects that the scene places."""
        placed = _centred_in(self._placed, box.grow(2 * self._radius, 2 * self._radius))
        if not len(placed):
            return ships
        apart = (ships["on_grid"][:, None, :, CENTRE] - placed["on_grid"][..., CENTRE]) * self._pixel
        least = self._share * (ships["length"][:, None] + placed["length"]) + 2 * self._margin
        return ships[(np.hypot(apart[..., 0], apart[..., 1]) >= least).all(axis=1)]

    def _afloat(self, ships: Array, changes: tuple[int, ...], held: Box, regions_over: RegionsOver) -> Array:
        """Return the mask of the ships whose masks lie wholly on their own region, as far as the grid has labels.

        The regions of the box `held` are at hand. A ship that juts out of it has its own read.
        """
        runs = self.on_grid.runs(ships)
        number = int(ships["region"][0]) if len(ships) else PLACED
        aground, juts_out = strays(
            runs, len(ships), np.array(regions_over(held, changes).index), held[:2], number
        )
        for owner in np.flatnonzero(juts_out & ~aground).tolist():
            own = runs[runs[:, OWNER] == owner]
            _, rows, starts, stops = own.T.tolist()
            box = Box(min(starts), rows[0], max(stops) - min(starts), len(rows)).clip(self._grid.known)
            if box.area and not held.contains(box):
                aground |= strays(
                    own, len(ships), np.array(regions_over(box, changes).index), box[:2], number
                )[0]
        return ~aground

    def _scattered(self, number: int, date: int, shown: Box, held: Box, regions_over: RegionsOver) -> Array:
        """Return a region's ships that may touch a box, and are clear of other regions both there and where they truly are."""
        grid = self._grid
        ships = self._drawn_in(number, date, shown.grow(self._radius, self._radius).clip(grid.known))
        if grid.blank or not len(ships):
            return ships if number in regions_over(held, ()).counts else NO_SHIPS
        # Most ships are far shorter than the longest, and those beside the box need not be judged.
        reach = (self._share * ships["length"][:, None] + self._margin) / self._pixel + 1
        half_sides = np.divide(shown[2:], 2)
        ships = ships.compress(
            (np.abs(ships["on_grid"][..., CENTRE] - shown[:2] - half_sides) < half_sides + reach).all(axis=1)
        )
        dates = self._dates_of(number, date)
        for changes in {
            tuple(n for n, held_on in enumerate(grid.change_dates) if each in held_on) for each in dates
        }:
            ships = ships.compress(self._afloat(ships, changes, held, regions_over))
            if ships["speed"].any():
                at_rest = ships.copy()
                at_rest["on_grid"][..., CENTRE] = ships["position"]
                ships = ships.compress(self._afloat(at_rest, changes, held, regions_over))
        return ships

    def _on_the_radar(self, ships: Array) -> Array:
        """Return the ships that have a height to float at, with their axes on the radar's raster and both kinds of power."""
        geometry = self._geometry
        ships["on_radar"] = ships["on_grid"]
        if self._terrain:
            known = self._grid.known
            pixels = np.clip(np.floor(ships["position"]), known[:2], np.add(known[:2], known[2:]) - 1).astype(
                int
            )
            heights = self._terrain.heights_at(*pixels.T).astype(float)
            ships = ships[~np.isnan(heights)]
            heights = heights[~np.isnan(heights)]
        axes = ships["on_grid"]
        if self.on_radar.axes != self.on_grid.axes and len(ships):

            def on_radar(points: Array) -> Array:
                return np.column_stack(geometry.radar_coordinates(points[:, 0], points[:, 1], heights))

            ships["on_radar"][..., CENTRE] = centres = on_radar(axes[..., CENTRE])
            for column in (FORWARD, STARBOARD, UP):
                ships["on_radar"][..., column] = on_radar(axes[..., CENTRE] + axes[..., column]) - centres
        areas = 1 / np.abs(np.linalg.det(ships[self.on_image.axes][..., :UP]))
        if (
            self._terrain and self._terrain.settings.is_flattened
        ):  # γ⁰ is counted over the area that the radar sees
            areas *= np.cos(geometry.incidence(*ships["position"].T))
        area_db = 10 * np.log10(areas)[:, None]
        has_power = ~np.isnan(ships["power_db"])
        ships["power_db"] = np.where(has_power, ships["power_db"], ships["section_db"] - area_db)
        ships["section_db"] = np.where(has_power, ships["power_db"] + area_db, ships["section_db"])
        return ships

    def _on_flat_ground(self, ships: Array) -> Array:
        """With no terrain, complete many ships at once. With it, heights are read only for those that a block shows."""
        return ships if self._terrain else self._on_the_radar(ships)

    def near(self, shown: Box, held: Box, regions_over: RegionsOver) -> Array:
        """Return the objects of every date that may touch a box of the grid. The regions of the box `held` are at hand."""
        if not shown.area:
            return NO_SHIPS
        parts = (
            [_centred_in(self._placed, shown.grow(self._radius, self._radius))] if len(self._placed) else []
        )
        for number, fleet in self._fleets.items():
            dates = 1 if fleet.settings.stay else self._scene.speckle.date_count
            parts += [self._scattered(number, date, shown, held, regions_over) for date in range(dates)]
        ships = in_id_order(parts)
        return self._on_the_radar(ships) if self._terrain and len(ships) else ships
