"""From a sample's number to its scene, its layers, and the values that it drew.

PyTorch's DataLoader stacks tables key by key, and lists entry by entry, and fails where two samples differ in those.
So every option of a choice is given the same form.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import MAX_SEED, integer
from specklesim.base.settings import report
from specklesim.datasets.splits import PatchArea, PicturePools, split_of
from specklesim.errors import InputError, warn
from specklesim.fields.noise import derived_seed
from specklesim.ground.grid import Grid
from specklesim.ground.object_table import in_id_order, object_kinds
from specklesim.ground.ruler import USUAL_PIXEL
from specklesim.ground.targets import in_order
from specklesim.ground.terrain.scene_terrain import Terrain, radar_spacing
from specklesim.raster.gdal import flat_memory
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Layer
from specklesim.rendering.in_memory import layer_arrays
from specklesim.rendering.layers import LAYERS, observed_with_seed
from specklesim.rendering.objects import Objects
from specklesim.rendering.renderer import Renderer
from specklesim.scene.interferometry_tables import DeformationSettings, MetresImage
from specklesim.scene.loading import as_delivered, drawn_at, resolved, variants, with_keys
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.schema import (
    Scene,
    all_shapes,
    drawn,
    drawn_value,
    ranges_of,
    source_name,
    start_folder,
)
from specklesim.scene.time_tables import VelocityImage

#: Stands for the value of a key that an option's table lacks.
_ABSENT = object()

Conform = Callable[[Any], Any]


def _as_text(value: Any) -> str:
    if value is _ABSENT:
        return ""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def common_form(options: list[Any]) -> Conform:
    """Return the function that brings any of these options to a form that all share.

    Tables get each other's keys, with NaN or "" where they had none. Options of different kinds become text, in JSON.

    >>> conform = common_form([{"law": "gamma", "shape": 2}, {"law": "lognormal", "log_variance": 0.5}])
    >>> conform({"law": "gamma", "shape": 2})
    {'law': 'gamma', 'shape': 2, 'log_variance': nan}
    >>> common_form([4, {"x": 2, "y": 8}])(4)
    '4'
    """
    given = [each for each in options if each is not _ABSENT]
    if not all(isinstance(each, Real | str | Mapping | list | tuple) for each in given):
        return lambda value: "" if value is _ABSENT else value  # a Python object is the caller's to stack
    if all(isinstance(each, Real) for each in given):
        return lambda value: math.nan if value is _ABSENT else value
    if all(isinstance(each, Mapping) for each in given):
        keys = dict.fromkeys(key for each in given for key in each)
        by_key = {key: common_form([each.get(key, _ABSENT) for each in given]) for key in keys}

        def table(value: Any) -> dict[str, Any]:
            entries = {} if value is _ABSENT else value
            return {key: conform(entries.get(key, _ABSENT)) for key, conform in by_key.items()}

        return table
    if all(isinstance(each, list | tuple) for each in given) and len(set(map(len, given))) == 1:
        by_position = [common_form(list(entries)) for entries in zip(*given, strict=True)]

        def row(value: Any) -> Any:
            entries = [_ABSENT] * len(by_position) if value is _ABSENT else value
            return type(entries)(conform(entry) for conform, entry in zip(by_position, entries, strict=True))

        return row
    return _as_text


def stackable(params: dict[str, Any], scene: Scene) -> dict[str, Any]:
    """Return a sample's drawn values, with each choice in the form that all of its options share."""
    params = dict(params)
    for each in ranges_of(scene):
        if each.kind == "choice":
            count = len(each.values)
            options = [each.at((index + 0.5) / count) for index in range(count)]
            params[each.name] = common_form(options)(params[each.name])
    return params


MAX_SIZE = 8192
#: It is worth a warning if a smaller share of the patches meets any shape; or, where ranges draw the shapes anew and
#: the manifest lists them for every sample, if not most do.
_FEW_PATCHES = 0.01
_MOST_PATCHES = 0.5
#: A source moves the ground within about so many times its depth or its size.
_SOURCE_REACH = 3


def observed2(scene: Scene, grid: Grid) -> Layer:
    """Declare the layer that a second draw adds, which is other speckle over the same ground."""
    return observed_with_seed(scene, derived_seed(scene.speckle.seed or 0, "second"))


def _dem_of(scene: Scene) -> Path | None:
    return scene.terrain.dem if scene.terrain else None


def _in_radar_geometry(scene: Scene) -> bool:
    terrain = as_delivered(scene).terrain
    return bool(terrain and terrain.in_radar_geometry)


def _radar_pixel_width(scene: Scene) -> float:
    """Return how many of the grid's pixels one of the radar's spans at most. From an orbit it has the sensor's own size."""
    spacings = list(filter(None, (radar_spacing(as_delivered(each)) for each in variants(scene))))
    if not spacings:
        return 1
    grid = Grid(scene)
    if grid.file:
        grid.file.close()
    return max(map(max, spacings)) / min(grid.pixel_metres or spacings[0])


def _draws_sources(scene: Scene) -> bool:
    return any(each.name.startswith("deformation") for each in ranges_of(scene))


def _deformed_ground(source: DeformationSettings, grid: Grid) -> Box:
    """Return the ground that a source with a position moves most."""
    assert source.position
    metres = _SOURCE_REACH * max(source.depth or 0, source.length or 0, source.width or 0)
    reach = math.ceil(metres / min(grid.pixel_metres or USUAL_PIXEL))
    return Box(int(source.position[0]), int(source.position[1]), 1, 1).grow(reach, reach)


def _has_fixed_layout(scene: Scene, pools: PicturePools) -> bool:
    """Return whether anything in a scene is tied to a position, and so would be the same in every split."""
    with_images = {name for name, region in scene.regions.items() if isinstance(region.mean, MeanImage)}
    has_wind_images = any(region.wind and region.wind.images for region in scene.regions.values())
    moves_by_image = any(isinstance(region.velocity, VelocityImage) for region in scene.regions.values())
    positioned = (
        scene.grid.labels and not pools.separates_labels,
        _dem_of(scene),
        any(not shape.is_natural for shape in all_shapes(scene)),
        scene.targets,
        scene.ships,
        has_wind_images,
        any(change.labels for change in scene.changes),
        moves_by_image,
        any(region.coherence and region.coherence.image for region in scene.regions.values()),
        scene.terrain and isinstance(scene.terrain.dem_error, MetresImage),
        any(source.images for source in scene.deformation),
        any(source.position for source in scene.deformation) and not _draws_sources(scene),
    )
    return any(positioned) or bool(with_images - pools.separated)


@dataclass(frozen=True)
class SamplePlan:
    """A plan is a sample's resolved scene, with the values that its ranges drew and the area that its patch came from."""

    scene: Scene
    params: dict[str, Any]
    area: PatchArea


@dataclass(frozen=True)
class RenderedSample:
    index: int
    arrays: dict[str, Array]
    params: dict[str, Any]
    renderer: Renderer
    objects: Objects


class Sampler:
    """A sampler gives the endless sequence of a scene's samples, in which the splits take turns.

    `dtypes` names the layers of every sample. Batches and arrays need the same ones, of the same types,
    whatever a sample draws. So it holds each layer that any draw has, in the widest type that any gives it.
    """

    def __init__(self, scene: Scene, size: int, seed: int | None, second_draw: bool) -> None:
        self.scene = scene
        self.size = integer(size, 1, MAX_SIZE, "size")
        if seed is None:
            self.seed = scene.seed
        else:
            self.seed = integer(seed, 0, MAX_SEED, "seed")
        self.second_draw = second_draw
        self._declarations = dict(LAYERS)
        if second_draw:
            self._declarations["observed2"] = observed2
        #: The side of the ground that a patch is taken from. In radar geometry it must hold the patch at any heading.
        self._ground_side = self.size
        if _in_radar_geometry(scene):
            self._ground_side = math.ceil(self.size * math.sqrt(2) * _radar_pixel_width(scene))
            if scene.output.window:
                text = "in radar geometry it is no fixed part of the ground, so patches cannot keep to it; remove it"
                raise report(source_name(scene), [(("output", "window"), text)])
        #: The kinds of object that any draw has. A detector's classes are numbered in this order.
        self.kinds = sorted({kind for each in variants(scene) for kind in object_kinds(each)})
        self._pools = PicturePools(scene, self.size)
        self._has_fixed_layout = _has_fixed_layout(scene, self._pools)
        self._warn_of_extremes()
        self._check_areas()
        self._warn_of_missed_shapes()
        self.dtypes: dict[str, np.dtype[Any]] = {}
        for name, parts in self.layer_variants().items():
            if any(layer.in_render for layer, _ in parts):
                self.dtypes[name] = np.result_type(*(layer.dtype for layer, _ in parts))
        self.close()

    def _warn_of_extremes(self) -> None:
        """Give the warnings of both ends of the ranges once, since the samples themselves are rendered quietly."""
        extremes = [self.scene]
        if ranges_of(self.scene):
            extremes = [drawn_at(self.scene, 0), drawn_at(self.scene, 1)]
        for scene in extremes:
            Renderer(resolved(scene)).close()

    def _check_areas(self) -> None:
        name = source_name(self.scene)
        fixed = [area for _, area in self._variants if area.is_fixed]
        for area in fixed:
            if min(area.box.shape) < self._ground_side:
                raise InputError(f"{name}: {self._lack_of_room(area.box)}")
        if not all(area.separates_the_splits for area in fixed):
            warn(
                f"{name}: the grid holds fewer than three patches, so the splits share its layout, though no noise"
            )

    def _lack_of_room(self, grid: Box) -> str:
        text = f"its grid of {grid.width:,} × {grid.height:,} holds no patch of {self.size}"
        most = min(grid.shape)
        if self._ground_side > self.size:
            text += f", which in radar geometry is rotated against the grid, and needs {self._ground_side} pixels each way"
            most = math.floor(most / math.sqrt(2) / _radar_pixel_width(self.scene))
        return f"{text}; use a size of at most {most}"

    def _warn_of_missed_shapes(self) -> None:
        """Warn if few patches meet the shapes, targets, ships or sources, as happens when those lie on a large grid."""
        scene = drawn_at(self.scene, 0.5)
        area = self._area_of(scene)
        grid = Grid(scene, area.grid.file)
        positioned = {
            "shapes": [shape.bounds for shape in grid.shapes],
            "changes": [change.bounds for change in grid.changes],
        }
        for key in ("targets", "ships"):
            positioned[key] = [
                Box(int(each.position[0]), int(each.position[1]), 1, 1) for each in getattr(scene, key)
            ]
        positioned["deformation"] = [
            _deformed_ground(each, grid) for each in scene.deformation if each.position
        ]
        for key, boxes in positioned.items():
            share = area.share_meeting(boxes)
            is_drawn = any(each.name.startswith(f"{key}.") for each in ranges_of(self.scene))
            if boxes and share < (_MOST_PATCHES if is_drawn else _FEW_PATCHES):
                warn(
                    f"{source_name(scene)}: its {key.replace('deformation', 'sources')} lie on the grid of "
                    f"{area.box.width:,} × {area.box.height:,}, far from "
                    f"most patches: at most {max(share, _FEW_PATCHES):.0%} of the samples meet one. They are not placed "
                    f"within each patch; for that, give [grid] a width and a height of {self._ground_side}"
                )

    def __getstate__(self) -> dict[str, Any]:
        """Leave open files out of a pickle."""
        return {key: value for key, value in vars(self).items() if key not in ("_area", "_variants")}

    @cached_property
    def _area(self) -> PatchArea:
        return PatchArea(
            Grid(self.scene), self.scene.output.window, self._ground_side, self._has_fixed_layout
        )

    def _area_of(self, scene: Scene) -> PatchArea:
        """Return the area of a draw's patches.

        One that chooses among pictures or label images may have a grid of its own.
        """
        if scene.grid == self.scene.grid and _dem_of(scene) == _dem_of(self.scene):
            return self._area
        return PatchArea(
            Grid(scene), scene.output.window, self._ground_side, _has_fixed_layout(scene, self._pools)
        )

    @cached_property
    def _variants(self) -> list[tuple[Scene, PatchArea]]:
        scenes = variants(self.scene)
        if self._pools.label_kinds:
            paths = [start_folder(self.scene) / name for name in self._pools.label_kinds]
            scenes = [with_keys(scene, "grid", labels=path) for scene in scenes for path in paths]
        return [(as_delivered(scene), self._area_of(scene)) for scene in scenes]

    def layer_variants(self) -> dict[str, list[tuple[Layer, Box]]]:
        """Return each layer as the scene's choices declare it, with the box that their patches come from."""
        found: dict[str, list[tuple[Layer, Box]]] = {name: [] for name in self._declarations}
        grids: dict[object, Grid] = {}
        for scene, area in self._variants:
            # Choices that differ in nothing that draws labels share a grid, which is then scanned only once.
            claims = [region.claims for region in scene.regions.values()]
            labelling = (id(area), repr((scene.shapes, scene.changes, scene.mosaic, claims)))
            if labelling not in grids:
                grids[labelling] = Grid(scene, area.grid.file)
            for name, declare in self._declarations.items():
                found[name].append((declare(scene, grids[labelling]), area.box))
        return found

    def close(self) -> None:
        """Free the scene's label image. The next sample opens it again."""
        if self._area.grid.file:
            self._area.grid.file.close()
        vars(self).pop("_variants", None)

    def plan(self, index: int) -> SamplePlan:
        seed = derived_seed(self.seed, "sample", index)
        split = split_of(index)
        params = {each.name: self._pools.within(each, split).drawn(seed) for each in ranges_of(self.scene)}
        scene = drawn(self.scene, lambda each: params[each.name])
        params = {
            each.name: drawn_value(scene, each) for each in ranges_of(self.scene)
        }  # with links followed
        area = self._area_of(scene)
        side = self._ground_side
        if min(area.box.shape) < side:  # nothing in it is tied to a position, so it can grow
            if area.grid.file:
                raise InputError(f"{area.grid.file.raster.path}: {self._lack_of_room(area.box)}")
            grid = area.grid.box
            scene = with_keys(scene, "grid", width=max(grid.width, side), height=max(grid.height, side))
        window = area.window(seed, split)
        if window is None:
            raise InputError(
                f"{source_name(scene)}: the {split} split has only nodata; set window in [output] to the data"
            )
        if _in_radar_geometry(scene):
            seeded = as_delivered(resolved(scene, seed=seed))
            with closing(Terrain(seeded, Grid(seeded, area.grid.file))) as terrain:
                window = terrain.box_showing(window, self.size)
        speckle_seed = seed
        if self.scene.speckle.seed is not None:
            speckle_seed = derived_seed(seed, "speckle", self.scene.speckle.seed)
        return SamplePlan(resolved(scene, window, seed, speckle_seed), params, area)

    @contextmanager
    def _rendering(self, index: int) -> Iterator[tuple[SamplePlan, Renderer]]:
        # Setting GDAL's cache costs a small patch much of its time, so it is set only if files are read.
        reads_files = self._has_fixed_layout or self._pools.separated or self._pools.separates_labels
        with flat_memory() if reads_files else nullcontext():
            plan = self.plan(index)
            file = plan.area.grid.file
            renderer = Renderer(plan.scene, file, quiet=True, declarations=self._declarations)
            with renderer, renderer.regions.explaining(plan.area.box):
                yield plan, renderer
            if file and plan.area is not self._area:
                file.close()

    def render(self, index: int) -> RenderedSample:
        with self._rendering(index) as (plan, renderer):
            block = renderer.block(renderer.window)
            layers: Block | dict[str, Array] = block
            if self.size > renderer.largest_side:
                layers = layer_arrays(renderer, self.dtypes, renderer.window, threads=1)
                _, ships = self._found_in(renderer)
            else:
                ships = block.ground.ships
            arrays = {name: np.ascontiguousarray(layers[name], dtype) for name, dtype in self.dtypes.items()}
        return RenderedSample(index, arrays, plan.params, renderer, self._objects(renderer, ships))

    def _found_in(self, renderer: Renderer) -> tuple[Array, Array]:
        found = renderer.each_block(
            lambda block: (block.targets, block.ground.ships), renderer.window, threads=1
        )
        targets, ships = zip(*found, strict=True)
        return in_order(list(targets)), in_id_order(ships)

    def _objects(self, renderer: Renderer, ships: Array) -> Objects:
        return renderer.objects(ships).numbered_by(self.kinds)

    def listed(self, index: int) -> tuple[Renderer, Array, Objects]:
        """Return a sample's renderer, its point targets and its objects. No speckle is drawn for them."""
        with self._rendering(index) as (_, renderer):
            targets, ships = self._found_in(renderer)
            return renderer, targets, self._objects(renderer, ships)
