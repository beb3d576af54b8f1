"""A scene made ready to render: its ground, its sensor and its layers, which together give any block."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, Self, TypeVar

from specklesim.base.blocks import NEAR_AHEAD, Array, Box, in_threads
from specklesim.base.resources import MOST_KEPT_BYTES, reuse_freed_memory
from specklesim.errors import InputError, warn
from specklesim.ground.geometry import FlatGround, Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.scene_ground import Ground, GroundSeries, unused_region_hint
from specklesim.ground.targets import has_targets
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.series import GeocodedSeries, TerrainSeries
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.maps.labels import LabelFile
from specklesim.raster.reading.reader import MAX_SIDE
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Layer
from specklesim.rendering.fringe_warnings import fringe_warnings, steep_stack_warnings
from specklesim.rendering.layers import LAYERS, Declaration
from specklesim.rendering.objects import Objects, objects_of
from specklesim.rendering.processing import processed_looks
from specklesim.rendering.sensor import Sensor, is_geocoded, sensor_reach
from specklesim.rendering.sensor_warnings import sensor_warnings
from specklesim.scene.loading import as_delivered, unprocessed
from specklesim.scene.schema import Scene, has_natural_shapes, source_name

Result = TypeVar("Result")

#: The width and height of a block. Its arrays stay in a core's cache, and it is one tile of a GeoTIFF.
BLOCK_SIZE = (512, 512)
#: A block of many dates or channels is made smaller until it holds at most so many bytes, as each thread keeps three.
_BLOCK_BYTES = 2**25
_LEAST_SIDE = 16
#: A geocoded block spans at most about so many of the radar's pixels along a side.
_MOST_RADAR_SIDE = 850


class DeclaredLayers(Mapping[str, Layer]):
    """These are a scene's layers by name. Each is declared when it is first asked for, as a training patch needs few of them."""

    def __init__(
        self, declarations: Mapping[str, Declaration], scene: Scene, grid: Grid, looks: float
    ) -> None:
        self._declarations = declarations
        self._scene = scene
        self._grid = grid
        self._looks = looks
        self._layers: dict[str, Layer] = {}

    def __getitem__(self, name: str) -> Layer:
        if name not in self._layers:
            self._layers[name] = self._declarations[name](self._scene, self._grid).with_looks(self._looks)
        return self._layers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declarations)

    def __len__(self) -> int:
        return len(self._declarations)


class Renderer:
    """A renderer gives any block of a scene.

    Each pixel depends on its position alone, so blocks can be made in any order.

    A pickled renderer holds only its scene and its declarations, and makes its tables again where it arrives.

    Parameters
    ----------
    scene
        A resolved scene.
    file
        The scene's labels, if they are open already.
    quiet
        Leave out warnings that were given before.
    declarations
        In place of the registered layers.

    Attributes
    ----------
    geometry
        How the radar sees the grid, with or without terrain.
    looks
        Those of the image as it is written, which geocoding raises above the sensor's.
    box
        The whole image. It is the grid, unless the terrain is in radar geometry.
    window, georef
        The part of the image to render, and its georeferencing.
    needed
        The part of the grid that the window shows, with all that the terrain and the sensor bring into it.
    declared
        Every layer that a block can give.
    """

    def __init__(
        self,
        scene: Scene,
        file: LabelFile | None = None,
        quiet: bool = False,
        declarations: Mapping[str, Declaration] | None = None,
    ) -> None:
        self.scene = scene = as_delivered(scene)
        self.grid = Grid(scene, file)
        self._owns_file = file is None
        self.terrain = Terrain(scene, self.grid, sensor_reach(scene)) if scene.terrain else None
        self.geometry: Geometry = self.terrain.geometry if self.terrain else FlatGround(self.grid)
        self.ground = Ground(scene, self.grid, self.geometry, self.terrain)
        baselines = self.ground.baselines
        self.sensor = Sensor(scene, self.geometry, baselines.classes.usual_rank if baselines else 1)
        self.looks = processed_looks(self.sensor, self.terrain)
        self.box = self.terrain.box if self.terrain else self.grid.box
        self.window: Box = scene.output.window or (self.grid.known if self.is_on_grid else self.box)
        self.needed = self.ground_under(self.window)
        self._check_window()
        self.regions = self.ground.regions
        if not quiet:
            for warning in self._warnings():
                warn(f"{source_name(scene)}: {warning}")
        self._declarations = dict(declarations or LAYERS)
        self.declared = DeclaredLayers(self._declarations, scene, self.grid, self.looks)

    @cached_property
    def layers(self) -> dict[str, Layer]:
        """Return the layers that belong in a render."""
        return {name: layer for name, layer in self.declared.items() if layer.in_render}

    @cached_property
    def block_size(self) -> tuple[int, int]:
        """Return the width and height of a block. It is under `BLOCK_SIZE` if the scene `is_deep`."""
        return self.block_size_within(_BLOCK_BYTES)

    @cached_property
    def is_deep(self) -> bool:
        return self.block_size != BLOCK_SIZE

    def _warnings(self) -> Iterator[str]:
        if not self.needed.area:  # a corner of an image in radar geometry
            return
        yield from self.ground.warnings(self.needed)
        yield from sensor_warnings(self.scene, self.grid, self.geometry, self.sensor, self.needed)
        shown = self.window if self.is_on_grid else self.needed
        yield from fringe_warnings(self.scene, self.ground, self.terrain, shown)
        yield from steep_stack_warnings(self.ground, self.terrain, shown)
        if (
            self.sensor.turns_after_response
            and self.sensor.quantity == "complex"
            and not self._keeps_any_phase
        ):
            yield "no region has any coherence, so the interferograms will be noise; give one some, as in coherence = 0.8"
        for name, region in self.scene.regions.items():
            if region.water and not (self.scene.terrain and self.scene.terrain.dem):
                yield f"regions.{name}.water does nothing without a dem in [terrain]; add that, or remove this key"
        if self.terrain:
            yield from self.terrain.warnings(shown)
            return
        for name, region in self.scene.regions.items():
            if region.falloff is not None:
                yield f"regions.{name}.falloff does nothing without [terrain]; add that, or remove this key"

    @property
    def _keeps_any_phase(self) -> bool:
        return self.sensor.has_temporal_coherence or has_targets(self.scene)

    @property
    def is_on_grid(self) -> bool:
        """Return whether the image's pixels are the grid's. In radar geometry they are not."""
        return self.terrain is None or not self.terrain.settings.in_radar_geometry

    @cached_property
    def georef(self) -> Georef:
        whole = self.terrain.georef if self.terrain else self.grid.georef
        return whole.moved(self.window.col, self.window.row)

    def on_flat_ground(self) -> "Renderer":
        """Return a renderer of the ground under the window, before the terrain changes it. It shares this one's files."""
        flat = object.__new__(Renderer)  # `copy` would go through `__reduce__`, and plan everything again
        vars(flat).update(vars(self))
        flat.block_size = self.block_size
        flat.terrain = None
        flat.geometry = FlatGround(self.grid)
        flat.sensor = Sensor(unprocessed(self.scene), flat.geometry)
        flat.box = self.grid.box
        flat.window = self.window
        if not self.is_on_grid:
            flat.window = self.needed.clip(self._within_rim)
        return flat

    @property
    def _within_rim(self) -> Box:
        """Return the grid, or in the recipe of a window, its labels less the rim that only serves the pixels within."""
        grid = self.grid
        if grid.known == grid.box:
            return grid.box
        cols, rows = self.sensor.reach
        return grid.known.grow(-cols - self.ground.reach, -rows - self.ground.reach)

    @property
    def pixel_bytes(self) -> int:
        """Return the bytes that one pixel takes in all the layers of a render."""
        return sum(layer.pixel_bytes for layer in self.layers.values())

    @cached_property
    def largest_side(self) -> int:
        """Return the most pixels along the side of a block. Each pixel of a geocoded one may hold many of the radar's."""
        coarseness = max(self.terrain.coarseness) if self.terrain else 1
        if coarseness * BLOCK_SIZE[0] <= _MOST_RADAR_SIDE:
            return MAX_SIDE
        return max(2 ** math.floor(math.log2(_MOST_RADAR_SIDE / coarseness)), _LEAST_SIDE)

    def block_size_within(self, most_bytes: int) -> tuple[int, int]:
        width, height = BLOCK_SIZE
        pixel_bytes: float = self.pixel_bytes + self.sensor.memory_bytes
        width = height = min(width, self.largest_side)
        if self.terrain:
            pixel_bytes *= max(math.prod(self.terrain.coarseness), 1)
        while width * height * pixel_bytes > most_bytes and width > _LEAST_SIDE:
            if height == width:
                height //= 2
            else:
                width //= 2
        return width, height

    def chunk_side(self, wanted: int) -> int:
        """Return the side of a chunk that is held in memory whole: as wanted, unless the scene is too deep for that."""
        if self.is_deep:
            return min(wanted, self.block_size[0])
        return wanted

    def _check_window(self) -> None:
        grid = self.grid
        if self.box.contains(self.window) and (grid.known.contains(self.needed) or not self.needed.area):
            return
        if self.terrain and self.box.contains(self.window):
            raise InputError(
                f"{source_name(self.scene)}: the window {self.window.text} shows ground for which this recipe has no labels; "
                "keep it within the one that was rendered"
            )
        if not self.is_on_grid:
            raise InputError(
                f"{source_name(self.scene)}: the window {self.window.text} (column, row, width, height) "
                f"leaves the image in radar geometry; keep it within {self.box.text}"
            )
        raise InputError(
            f"{source_name(self.scene)}: the window {self.window.text} (column, row, width, height) "
            f"leaves the grid; keep it within {self._within_rim.text}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Renderer, quiet=True, declarations=self._declarations), (self.scene,)

    def close(self) -> None:
        """Free the files that it opened. It can still render, and then opens them again."""
        if self.grid.file and self._owns_file:
            self.grid.file.close()
        self.ground.close()
        if self.terrain:
            self.terrain.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ground_under(self, box: Box) -> Box:
        """Return the part of the grid that the sensor sees from a box of the image, and all whose labels affect that."""
        seen = self._seen_from(box)
        if not seen.area:
            return seen
        return seen.grow(self.ground.reach, self.ground.reach).clip(self.grid.box)

    def _seen_from(self, box: Box) -> Box:
        blurred = self._blurred_into(box)
        if not self.terrain:
            return blurred
        if is_geocoded(self.scene):
            # `verify` also renders the flat ground, through the same response.
            return self.terrain.ground_under(box).joined(blurred)
        return self.terrain.ground_under(blurred)

    def _blurred_into(self, box: Box) -> Box:
        return box.grow(*self.sensor.reach).clip(self.box)

    def ground_over(self, box: Box) -> GroundSeries:
        """Return what lies in a box of the image."""
        if self.terrain:
            kind = GeocodedSeries if self.terrain.settings.is_geocoded else TerrainSeries
            return kind(self.ground, self.terrain, box)
        return GroundSeries(self.ground, box)

    def block(self, box: Box) -> Block:
        """Return a box of the image. It costs nothing until a layer is asked of it."""
        # A geocoded image is blurred on the radar's pixels, whose halo the terrain sees to.
        with_halo = box if is_geocoded(self.scene) else self._blurred_into(box)
        return Block(box, self.ground_over(with_halo), self.sensor, self.declared)

    def each_block(
        self,
        use: Callable[[Block], Result],
        area: Box,
        threads: int | None,
        size: tuple[int, int] | None = None,
        ahead: int = NEAR_AHEAD,
    ) -> Iterator[Result]:
        """Cut `area` into blocks, call `use` on each in a thread, and yield the results row by row."""

        def work(box: Box) -> Result:
            return use(self.block(box))

        width, height = size or self.block_size
        # A texture that is made in whole tiles would be made again for each smaller block. Many dates cost more than that.
        if not self.is_deep:
            width = max(width, self.ground.sigma.textures.tile)
            height = max(height, self.ground.sigma.textures.tile)
        width = min(width, self.largest_side)
        height = min(height, self.largest_side)
        reuse_freed_memory()
        if is_geocoded(self.scene):  # its blocks hold the radar's pixels too
            reuse_freed_memory(MOST_KEPT_BYTES)
        with self.regions.explaining(self.ground_under(area)):
            yield from in_threads(work, area.blocks(width, height), threads, ahead)

    def objects(self, ships: Array) -> Objects:
        """Return the truth of some of a scene's objects in the window."""
        return objects_of(self.scene, self.ground.ships, ships, self.window)

    def warn_of_unused(self, counts: Mapping[int, int]) -> None:
        """Warn of each region that has no pixel. `counts` are those of the whole window, by the regions' numbers."""
        is_random = self.scene.mosaic or (has_natural_shapes(self.scene) and not self.grid.has_stored_labels)
        if self.window != self.box or is_random:
            return  # a window or a random map may well miss some
        if not all(self.grid.change_dates):
            return  # and so may a scene that was cut down to its first date
        for number, (name, region) in enumerate(self.scene.regions.items()):
            if not counts.get(number):
                cause = unused_region_hint(name, region, self.grid)
                warn(f"{source_name(self.scene)}: regions.{name} matches no pixel; {cause}")
