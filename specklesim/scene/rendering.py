"""Rendering a scene: any block alone, or a window into memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self, TypeVar

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from specklesim.blocks import Box, in_threads
from specklesim.errors import InputError, warn
from specklesim.jit import Array
from specklesim.raster.labels import LabelFile
from specklesim.resources import require_memory
from specklesim.scene.grid import Grid
from specklesim.scene.imaging import Sensor
from specklesim.scene.loading import as_scene
from specklesim.scene.regions import Present, RegionMap
from specklesim.scene.schema import Scene, drawn, source_name
from specklesim.scene.stray_shapes import map_coordinates_doubt, why_unused
from specklesim.scene.tables import as_box
from specklesim.scene.targets import NO_TARGETS, in_order, inside_box
from specklesim.scene.truth import Truth
from specklesim.settings import MAX_SEED, whole

Result = TypeVar("Result")


@dataclass(frozen=True)
class Block:
    """The rasters of one box, by name, and the region of each pixel with their counts."""

    box: Box
    layers: dict[str, Array]
    index: Array
    counts: dict[int, int]
    targets: Array


@dataclass(frozen=True)
class Ground:
    """What lies in `box`, before any sensor sees it. `modulation` is what mean images and the trend multiply σ by."""

    box: Box
    labels: Array
    index: Array
    present: Present
    modulation: Array | None
    sigma: Array
    targets: Array


def settled(
    scene: Scene, window: Any = None, seed: int | None = None, speckle_seed: int | None = None
) -> Scene:
    """The scene with these choices made in it, its ranges drawn, and its speckle seed filled in."""
    seed = scene.seed if seed is None else whole(seed, 0, MAX_SEED, "seed")
    scene = drawn(scene, lambda each: each.drawn(seed))
    if speckle_seed is None:
        speckle_seed = seed if scene.speckle.seed is None else scene.speckle.seed
    speckle = scene.speckle.model_copy(update={"seed": whole(speckle_seed, 0, MAX_SEED, "speckle_seed")})
    output = scene.output if window is None else scene.output.model_copy(update={"window": as_box(window)})
    return scene.model_copy(update={"seed": seed, "speckle": speckle, "output": output})


class Renderer:
    """A `settled` scene, ready to give any block. Every pixel depends on its position alone."""

    def __init__(self, scene: Scene, file: LabelFile | None = None, quiet: bool = False) -> None:
        """`file` is the scene's labels if they are open already. `quiet` leaves out warnings that were given before."""
        self.scene, self.grid = scene, Grid(scene, file)
        self._own_file = self.grid.file if file is None else None
        self.sensor = Sensor(scene)
        self.window: Box = scene.output.window or self.grid.known
        #: The window, and the ground around it that the sensor blurs into it.
        self.needed = self.window.grow(*self.sensor.reach).clip(self.grid.box)
        if self.window.clip(self.grid.box) != self.window or self.needed.clip(self.grid.known) != self.needed:
            known, (cols, rows) = (
                self.grid.known,
                self.sensor.reach if self.grid.known != self.grid.box else (0, 0),
            )
            raise InputError(
                f"{source_name(scene)}: the window {' '.join(map(str, self.window))} (column, row, width, height) "
                f"leaves the grid; keep it within {' '.join(map(str, known.grow(-cols, -rows)))}"
            )
        self.georef = self.grid.georef.moved(self.window.col, self.window.row)
        self.regions = RegionMap(scene, self.grid)
        self.truth = Truth(scene, self.grid)
        if not quiet:
            for doubt in self._doubts():
                warn(f"{source_name(scene)}: {doubt}")
        single = np.dtype(np.float32)
        #: The type of each raster, and its number of bands.
        self.layers: dict[str, tuple[np.dtype[Any], int]] = {
            "observed": (
                np.dtype(np.complex64) if scene.output.quantity == "complex" else single,
                scene.speckle.dates,
            ),
            "sigma": (single, 1),
            **({"expected": (single, 1)} if self.sensor.shifts_mean else {}),
            "labels": (self.grid.dtype, 1),
        }

    def _doubts(self) -> Iterator[str]:
        yield from self.grid.doubts
        if doubt := map_coordinates_doubt(self.scene, self.grid):
            yield doubt
        for name, truth in zip(self.scene.regions, self.truth.regions, strict=True):
            if shortfall := truth.field and truth.field.shortfall():
                yield f"regions.{name}.correlation: {shortfall}"
        for number, image in self.truth.images.items():
            for doubt in image.alignment.doubts(self.needed):
                yield f"regions.{self.regions.names[number]}.mean: {doubt}"

    def close(self) -> None:
        """Free the files that it opened. It can still render, and then opens them again."""
        if self._own_file:
            self._own_file.close()
        for image in self.truth.images.values():
            image.raster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ground(self, box: Box) -> Ground:
        """The ground that the sensor sees from `box`: the box itself, and a halo."""
        held = box.grow(*self.sensor.reach).clip(self.grid.box)
        labels = self.grid.read(held)
        index, present = self.regions.classify(labels, held)
        modulation = self.truth.modulation(held, index, present)
        sigma = self.truth.sigma(held, index, present, modulation)
        targets = self.truth.targets(held, index, present) if self.sensor.has_targets else NO_TARGETS
        return Ground(held, labels, index, present, modulation, sigma, targets)

    def block(self, box: Box) -> Block:
        return self.observe(self.ground(box), box)

    def observe(self, ground: Ground, box: Box) -> Block:
        """Beside the render's rasters, the block's layers may hold the "steady" power of targets."""
        part = box.within(ground.box)
        layers = self.sensor.observe(ground.sigma, ground.index, ground.box, box, ground.targets)
        layers |= {"sigma": ground.sigma[part], "labels": ground.labels[part]}
        return Block(box, layers, ground.index[part], self.counts(ground, box), self._listed(ground, box))

    def counts(self, ground: Ground, box: Box) -> dict[int, int]:
        """How many pixels of `box` each region has."""
        present = ground.present
        if ground.box != box:
            present = self.regions.classify(ground.labels[box.within(ground.box)], box)[1]
        return {number: count for number, (_, count) in present.items()}

    def _listed(self, ground: Ground, box: Box) -> Array:
        """The targets in `box` that light any pixel. Through a response, one on nodata lights the ground beside it."""
        if not len(ground.targets):
            return ground.targets
        targets = inside_box(ground.targets, box)
        cols, rows = targets["x"].astype(int), targets["y"].astype(int)
        seen = ~np.isnan(ground.sigma[rows - ground.box.row, cols - ground.box.col])
        response = self.scene.speckle.response
        if response:
            for each in np.flatnonzero(~seen):
                lit = (
                    Box(cols[each], rows[each], 1, 1)
                    .grow(response.x.reach, response.y.reach)
                    .clip(ground.box)
                )
                seen[each] = not np.isnan(ground.sigma[lit.within(ground.box)]).all()
        return targets[seen]

    def each_block(
        self, use: Callable[[Block], Result], size: tuple[int, int], threads: int | None, ahead: int = 2
    ) -> Iterator[Result]:
        """Render the window on threads, and yield in order what `use` makes of each block."""

        def work(box: Box) -> tuple[Result, dict[int, int]]:
            block = self.block(box)
            return use(block), block.counts

        counts: Counter[int] = Counter()
        boxes = self.window.blocks(*(max(side, self.truth.tile) for side in size))
        with self.regions.explaining(self.needed):
            for result, found in in_threads(work, boxes, threads, ahead):
                counts.update(found)
                yield result
        self.warn_of_unused(counts)

    def warn_of_unused(self, counts: Counter[int]) -> None:
        if self.window == self.grid.box and not self.scene.mosaic:  # a window or a mosaic may miss some
            for number, name in enumerate(self.regions.names):
                if not counts[number]:
                    cause = why_unused(self.scene, self.grid, name)
                    warn(f"{source_name(self.scene)}: regions.{name} matches no pixel; {cause}")


@dataclass(frozen=True)
class Render:
    """A rendered window.

    Attributes
    ----------
    observed
        The speckled image in the scene's quantity, float32 or complex64, with NaN for nodata.
        With several dates its shape is (dates, rows, cols).
    sigma
        The ground truth, always as linear intensity.
    expected
        The mean of the observed intensity over all speckle. It is `sigma` itself unless the scene
        has a sensor's response, targets or noise.
    labels
        The label of each pixel.
    targets
        The point targets, with the fields "x" and "y" (in pixels from the whole grid's corner),
        "power_db", "phase" (degrees) and "region" (its place in the scene, or −1 if placed singly).
    crs, transform
        Its place on the ground, or None.
    """

    observed: Array
    sigma: Array
    expected: Array
    labels: Array
    targets: Array
    crs: CRS | None
    transform: Affine | None


def render_arrays(renderer: Renderer, threads: int | None) -> dict[str, Array]:
    """Every raster of the renderer's window, and its targets, in memory."""
    window = renderer.window
    need = window.area * sum(dtype.itemsize * bands for dtype, bands in renderer.layers.values())
    what = f"{source_name(renderer.scene)}: {window.width:,} × {window.height:,} pixels"
    require_memory(need, what, "pass a window, or stream it to files with `specklesim render`")
    arrays = {
        name: np.zeros((bands, *window.shape) if bands > 1 else window.shape, dtype)
        for name, (dtype, bands) in renderer.layers.items()
    }

    def store(block: Block) -> Array:
        for name, array in arrays.items():
            if name != "labels" or not renderer.grid.blank:  # untouched zeros cost nothing
                array[..., *block.box.within(window)] = block.layers[name]
        return block.targets

    # A halo wants square blocks, and many regions small ones. Otherwise wide ones spare the threads
    # from waiting on each other, for the interpreter and for the same fresh pages.
    plain = renderer.grid.blank and not renderer.truth.tile
    size = (512, 512) if any(renderer.sensor.reach) else (4096, 128) if plain else (512, 256)
    found = renderer.each_block(store, size, threads, ahead=16)
    return {"expected": arrays["sigma"], **arrays, "targets": in_order([each for each in found if len(each)])}


def render(
    scene: Scene | str | PathLike[str],
    window: Any = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    threads: int | None = None,
) -> Render:
    """Render a scene in memory.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    window
        A rasterio Window, or (col, row, width, height). It gets the same bits as that part of
        the whole image, and costs only its own area.
    seed, speckle_seed
        In place of the scene's. The speckle seed follows `seed` unless the scene sets its own.
    threads
        By default, all cores. It does not change the result.

    Examples
    --------
    >>> scene = Scene(grid={"width": 10**6, "height": 10**6}, regions={"sea": {"mean": 0.05}})
    >>> render(scene, window=(500_000, 500_000, 300, 200)).observed.shape
    (200, 300)
    """
    with Renderer(settled(as_scene(scene), window, seed, speckle_seed)) as renderer:
        arrays = render_arrays(renderer, threads)
    return Render(**arrays, crs=renderer.georef.crs, transform=renderer.georef.transform)
