"""Which objects a scene has in any box: those that it places, and the ships that its regions scatter on open water."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from specklesim.base.blocks import Array, Box, corners
from specklesim.base.jit import kernel
from specklesim.base.settings import report
from specklesim.fields.noise import stream_key
from specklesim.ground import fleets
from specklesim.ground.districts import mix
from specklesim.ground.fleets import Fleet
from specklesim.ground.geometry import Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.hulls import CENTRE, radius_share
from specklesim.ground.object_table import (
    NO_SHIPS,
    SHIP,
    by_id,
    centred_in,
    in_id_order,
    object_kinds,
    objects_vary,
    placed_settings,
)
from specklesim.ground.outlines import OWNER, strays
from specklesim.ground.regions import Partition
from specklesim.ground.ruler import USUAL_PIXEL, require_pixel_size
from specklesim.ground.ship_view import HEADING, SPEED, ShipView, uniforms_of
from specklesim.ground.targets import PLACED, refuse_outside
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.scene.schema import Scene, source_name

_MAX_ID = 2**31 - 1
#: A ship spans at most so many pixels, as its echo is formed whole.
_MAX_PIXELS = 4000
#: Drawing a few ships takes nearly as long as drawing so many. So they are drawn in tiles, of which some are kept.
_SHIPS_IN_A_TILE = 250
_TILE_SIDES = (32, 4096)
_KEPT_TILES = 512

#: While some changes hold, this gives the regions over a box of the grid.
RegionsOver = Callable[[tuple[int, ...], Box], Partition]


@kernel
def _numbered_keys(key: np.uint64, count: int) -> Array:
    """Return so many hashes of one stream."""
    keys = np.empty(count, np.uint64)
    for number in range(count):
        keys[number] = mix(key, number)
    return keys


class ShipModel:
    """This model gives all the objects of a scene that has any. They are of these `kinds`, and may `vary` with the date.

    `reach` is how many of the grid's pixels away a label or a height can decide whether a ship lights a pixel.
    """

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, terrain: Terrain | None) -> None:
        self._scene = scene
        self._grid = grid
        self._has_terrain = terrain is not None
        self._pixel = np.array(grid.pixel_metres or USUAL_PIXEL)
        self.view = ShipView(scene, grid, geometry, terrain)
        self.kinds = object_kinds(scene)
        self.vary = objects_vary(scene)

        steepest, shallowest = geometry.incidence_span(grid.box)
        #: A ship keeps clear a circle whose radius is this share of its length, plus these metres.
        self._share = radius_share(steepest)
        self._margin = math.hypot(*(self.view.on_grid.margin * self._pixel))
        self._fleets = {
            number: Fleet(region.ships, self._share, self._margin)
            for number, region in enumerate(scene.regions.values())
            if region.ships and region.ships.density
        }
        scattered = [fleet.settings for fleet in self._fleets.values()]
        longest = max([0, *(each.length for each in scene.ships), *(each.length[1] for each in scattered)])
        fastest = max([0, *(each.speed for each in scene.ships), *(each.speed[1] for each in scattered)])
        self._check_size(longest)
        #: No ship reaches further from its centre than so many pixels.
        self._radius = math.ceil((self._share * longest + self._margin) / self._pixel.min()) + 1
        furthest = fastest * math.sin(shallowest) * geometry.range_over_speed(*corners(grid.box)).max()
        self.reach = 2 * self._radius + math.ceil(furthest / self._pixel.min())
        self._placed = self._completed_if_flat(self._placed_objects())
        self._kept: dict[tuple[int, int, Box], Array] = {}

    def _completed_if_flat(self, ships: Array) -> Array:
        """With no terrain, complete many ships at once. With it, heights are read only for those that a block shows."""
        return ships if self._has_terrain else self.view.with_both_powers(ships)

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

    def _placed_objects(self) -> Array:
        """List the ships that the scene places, and then its targets that have a kind. They are numbered from 1."""
        scene = self._scene
        placed = placed_settings(scene)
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
        # A point's power is its peak, which the list of targets has.
        objects["power_db"] = objects["section_db"] = np.nan
        ships = objects[: len(scene.ships)]
        x, y = ships["position"].T
        refuse_outside(scene, "ships", x, y, self._grid.box)
        for key in ("length", "heading", "speed"):
            ships[key] = [getattr(each, key) for each in scene.ships]
        objects["on_grid"][..., CENTRE] = objects["position"] + self.view.set_axes(
            objects, objects["position"]
        )

        uniforms = uniforms_of(np.array(ships["key"]))
        alike: dict[str, list[int]] = {}
        for number, each in enumerate(scene.ships):
            alike.setdefault(repr((each.power_db, each.spread_db)), []).append(number)
        for numbers in alike.values():
            group = ships[numbers]
            self.view.set_powers(group, scene.ships[numbers[0]], uniforms[numbers])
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
        uniforms = uniforms_of(keys)
        for name, column in (("heading", HEADING), ("speed", SPEED)):
            least, most = getattr(settings, name)
            ships[name] = least + (most - least) * uniforms[:, column]
        centres = layout[:, fleets.X : fleets.LENGTH] / self._pixel
        ships["on_grid"][..., CENTRE] = centres
        ships["position"] = centres - self.view.set_axes(ships, centres)
        self.view.set_powers(ships, settings, uniforms)
        return self._completed_if_flat(by_id(self._clear_of_placed(ships, box)))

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
            parts.append(centred_in(ships, box))
        return in_id_order(parts)

    def _clear_of_placed(self, ships: Array, box: Box) -> Array:
        """Return those of the ships in a box whose circles meet none of the objects that the scene places."""
        placed = centred_in(self._placed, box.grow(2 * self._radius, 2 * self._radius))
        if not len(placed):
            return ships
        apart = (ships["on_grid"][:, None, :, CENTRE] - placed["on_grid"][..., CENTRE]) * self._pixel
        least = self._share * (ships["length"][:, None] + placed["length"]) + 2 * self._margin
        return ships[(np.hypot(apart[..., 0], apart[..., 1]) >= least).all(axis=1)]

    def _afloat(
        self, ships: Array, number: int, regions_over: Callable[[Box], Partition], held: Box
    ) -> Array:
        """Mark the ships whose masks lie wholly on the region of this number, as far as the grid has labels.

        The regions of the box `held` are at hand. A ship that juts out of it has its own read.
        """

        def judged(runs: Array, box: Box) -> tuple[Array, Array]:
            return strays(runs, len(ships), np.array(regions_over(box).index), box[:2], number)

        runs = self.view.on_grid.runs(ships)
        aground, juts_out = judged(runs, held)
        for owner in np.flatnonzero(juts_out & ~aground).tolist():
            own = runs[runs[:, OWNER] == owner]
            _, rows, starts, stops = own.T.tolist()
            box = Box(min(starts), rows[0], max(stops) - min(starts), len(rows)).clip(self._grid.known)
            if box.area and not held.contains(box):
                aground |= judged(own, box)[0]
        return ~aground

    def _touching(self, ships: Array, box: Box) -> Array:
        """Return the ships whose circles may meet a box. Most are far shorter than the longest."""
        reach = (self._share * ships["length"][:, None] + self._margin) / self._pixel + 1
        half_sides = np.divide(box[2:], 2)
        from_middle = np.abs(ships["on_grid"][..., CENTRE] - box[:2] - half_sides)
        return ships.compress((from_middle < half_sides + reach).all(axis=1))

    def _scattered(self, number: int, date: int, shown: Box, held: Box, regions_over: RegionsOver) -> Array:
        """Return a region's ships that may touch a box, and are clear of other regions both there and where they truly are."""
        grid = self._grid
        ships = self._drawn_in(number, date, shown.grow(self._radius, self._radius).clip(grid.known))
        if grid.blank or not len(ships):
            return ships if number in regions_over((), held).counts else NO_SHIPS
        ships = self._touching(ships, shown)
        for changes in set(map(grid.changes_on, self._dates_of(number, date))):
            regions = partial(regions_over, changes)
            ships = ships.compress(self._afloat(ships, number, regions, held))
            if ships["speed"].any():
                at_rest = ships.copy()
                at_rest["on_grid"][..., CENTRE] = ships["position"]
                ships = ships.compress(self._afloat(at_rest, number, regions, held))
        return ships

    def near(self, shown: Box, held: Box, regions_over: RegionsOver) -> Array:
        """Return the objects of every date that may touch a box of the grid. The regions of the box `held` are at hand."""
        if not shown.area:
            return NO_SHIPS
        parts = []
        if len(self._placed):
            parts.append(centred_in(self._placed, shown.grow(self._radius, self._radius)))
        for number, fleet in self._fleets.items():
            dates = 1 if fleet.settings.stay else self._scene.speckle.date_count
            parts += [self._scattered(number, date, shown, held, regions_over) for date in range(dates)]
        ships = in_id_order(parts)
        return self.view.over_terrain(ships) if self._has_terrain and len(ships) else ships
