"""An endless, reproducible supply of training pairs."""

import math
import operator
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from specklesim.datasets.windows import SPLITS, Area, split_of
from specklesim.errors import InputError, choose, warn
from specklesim.fields.noise import stream_key
from specklesim.raster.reader import flat_memory
from specklesim.scene.grid import Grid
from specklesim.scene.imaging import Sensor
from specklesim.scene.loading import as_scene
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.rendering import Renderer, settled
from specklesim.scene.schema import Scene, drawn, source_name, variants
from specklesim.settings import MAX_SEED, whole

MAX_SIZE = 8192


def _is_anchored(scene: Scene) -> bool:
    """Whether anything in it is tied to a place, and so is the same in every sample."""
    images = any(isinstance(region.mean, MeanImage) for region in scene.regions.values())
    return bool(scene.grid.labels or scene.shapes or scene.targets or images)


class Patches:
    """An indexable, picklable dataset in which sample i depends only on the scene, the seed and i.

    Each sample has its own texture, speckle and mosaic, and its own draw of the scene's ranges. It
    is a dict of "observed", "sigma", "labels" and "params", the values drawn by their keys; with
    "expected" if in any sample that is not σ. It suits a PyTorch DataLoader as it is.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    size
        The side of a patch in pixels.
    count
        The dataset's length. It changes no sample.
    seed
        In place of the scene's.
    split
        "train", "validation" or "test" takes that split's samples alone. By default they
        alternate, eight to one to one, as in `specklesim dataset`. Splits share no noise, and no
        pixel of a label image.
    second_draw
        Add "observed2": other speckle over the same truth.

    Examples
    --------
    >>> scene = Scene(mosaic={}, speckle={"looks": {"choice": [1, 4]}}, regions={"a": {"mean": 1}, "b": {"mean": 3}})
    >>> sample = Patches(scene, size=64, count=10)[3]
    >>> sample["observed"].shape, list(sample["params"])
    ((64, 64), ['speckle.looks'])
    """

    def __init__(
        self,
        scene: Scene | str | PathLike[str],
        size: int = 256,
        count: int = 1000,
        seed: int | None = None,
        *,
        split: str | None = None,
        second_draw: bool = False,
    ) -> None:
        scene = self._scene = as_scene(scene)
        self._size, self._count = whole(size, 1, MAX_SIZE, "size"), whole(count, 0, MAX_SEED // 10, "count")
        self._seed = scene.seed if seed is None else whole(seed, 0, MAX_SEED, "seed")
        self._places = (
            range(10)
            if split is None
            else SPLITS[choose({"val": "validation"}.get(split, split), SPLITS, "split")]
        )
        self._second_draw = second_draw
        self._anchored = _is_anchored(scene)
        for share in (0, 1) if scene._template else (None,):  # warn once, of the ranges' ends
            Renderer(settled(drawn(scene, lambda each, share=share: each.at(share)))).close()  # type: ignore[misc]
        choices = variants(scene)
        areas = list(map(self._area_of, choices))
        for area in (each for each in areas if each.anchored):
            if min(area.ground.shape) < self._size:
                raise InputError(
                    f"{source_name(scene)}: its grid of {area.ground.shape} holds no patch of {size}; use a smaller size"
                )
        if any(area.anchored and math.prod(area.cells) < 3 for area in areas):
            warn(
                f"{source_name(scene)}: the grid holds fewer than three patches, so the splits share its layout, though no noise"
            )
        # Batches and arrays need the same layers of the same types in every sample, whatever it draws.
        self._has_expected = any(Sensor(each).shifts_mean for each in choices)
        self._label_type = np.result_type(
            *(Grid(each, area.grid.file).dtype for each, area in zip(choices, areas, strict=True))
        )
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_area"}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(self._count))

    @cached_property
    def _area(self) -> Area:
        return Area(Grid(self._scene), self._scene.output.window, self._size, self._anchored)

    def _area_of(self, scene: Scene) -> Area:
        """A draw that chooses among pictures or label images may have a grid of its own."""
        if scene.grid == self._scene.grid:
            return self._area
        return Area(Grid(scene), scene.output.window, self._size, _is_anchored(scene))

    def close(self) -> None:
        """Free the scene's label image. The next sample opens it again."""
        if self._area.grid.file:
            self._area.grid.file.close()

    def _plan(self, index: int) -> tuple[Scene, dict[str, Any], Area]:
        """The scene, the drawn values and the area of a sample, by its place in the sequence of all splits."""
        seed = int(stream_key(self._seed, "sample", index)) >> 1
        template, own = self._scene._template, self._scene.speckle.seed
        params = {each.name: each.drawn(seed) for each in template.ranges} if template else {}
        scene = drawn(self._scene, lambda each: params[each.name])
        area = self._area_of(scene)
        if min(area.ground.shape) < self._size:  # nothing in it is tied to a place, so it can grow
            sides = {
                "width": max(area.grid.box.width, self._size),
                "height": max(area.grid.box.height, self._size),
            }
            scene = scene.model_copy(update={"grid": scene.grid.model_copy(update=sides)})
        window = area.window(seed, split_of(index))
        if window is None:
            raise InputError(
                f"{source_name(scene)}: the {split_of(index)} split has only nodata; set window in [output] to the data"
            )
        speckle_seed = seed if own is None else int(stream_key(seed, "speckle", own)) >> 1
        return settled(scene, window, seed, speckle_seed), params, area

    def _index(self, index: int) -> int:
        if not -self._count <= operator.index(index) < self._count:
            raise IndexError(f"sample {index} of {self._count}")
        turn, place = divmod(int(index) % self._count, len(self._places))
        return 10 * turn + self._places[place]

    def scene(self, index: int) -> Scene:
        """The scene that `render` turns into this sample."""
        return self._plan(self._index(index))[0]

    def _render(self, index: int) -> tuple[dict[str, Any], Renderer]:
        with flat_memory() if self._anchored else nullcontext():
            scene, params, area = self._plan(self._index(index))
            with (
                Renderer(scene, area.grid.file, quiet=True) as renderer,
                renderer.regions.explaining(area.ground),
            ):
                layers = renderer.block(renderer.window).layers
            names = ["observed", "sigma", "expected", "labels"] if self._has_expected else renderer.layers
            sample = {name: np.ascontiguousarray(layers[name]) for name in names}
            sample["labels"] = sample["labels"].astype(self._label_type, copy=False)
            if self._second_draw:
                other = settled(scene, speckle_seed=int(stream_key(scene.speckle.seed or 0, "second")) >> 1)
                with Renderer(other, area.grid.file, quiet=True) as second:
                    sample["observed2"] = second.block(renderer.window).layers["observed"]
        return sample | {"params": params}, renderer

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self._render(index)[0]
