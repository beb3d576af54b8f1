"""Sharing a folder's pictures out among the splits, so that no picture is in two."""

from dataclasses import replace
from pathlib import Path

from specklesim.datasets.splits import SPLITS, split_among
from specklesim.errors import InputError, warn
from specklesim.scene.mean_image import MeanImage, check_bands
from specklesim.scene.ranges import Range
from specklesim.scene.schema import Scene, picture_ranges, sized_by_its_mean, source_name, start_folder


def _region(pictures: Range) -> str:
    return str(pictures.place[1])


def _gives_the_grid(scene: Scene, pictures: Range) -> bool:
    """Otherwise each picture is stretched over the grid, and its own size does not matter."""
    first = next(name for name, region in scene.regions.items() if isinstance(region.mean, MeanImage))
    return sized_by_its_mean(scene) and first == _region(pictures)


def _side(scene: Scene, pictures: Range, path: Path) -> int:
    """Of the largest patch in a picture. Every picture is opened now, so that none stops a dataset midway."""
    mean = scene.regions[_region(pictures)].mean.model_copy(update={"image": path})
    with mean.open() as raster:
        check_bands(raster)
    return min(raster.box.clip(scene.output.window or raster.box).shape)


def _usable(scene: Scene, pictures: Range, size: int) -> set[str]:
    sides = {name: _side(scene, pictures, start_folder(scene) / name) for name in pictures.values}
    small = [name for name, side in sides.items() if side < size]
    if not small or not _gives_the_grid(scene, pictures):
        return set(sides)
    if len(small) == len(sides):
        raise InputError(
            f"{source_name(scene)}: no picture of {pictures.name} holds a patch of {size}; "
            f"use a size of at most {max(sides.values())}"
        )
    warn(
        f"{source_name(scene)}: {len(small)} of {len(sides)} pictures hold no patch of {size} and are left out, {small[0]} first"
    )
    return set(sides) - set(small)


class PicturePools:
    """For each folder that a scene takes a mean from, the pictures of each split.

    `parted` names the regions whose folder has a picture for every split. Any other must be split within its pictures.
    """

    def __init__(self, scene: Scene, size: int) -> None:
        self._name = source_name(scene)
        self._pools: dict[tuple[str, str], Range] = {}
        self.parted: set[str] = set()
        for pictures in picture_ranges(scene):
            usable = _usable(scene, pictures, size)
            count = len(pictures.values)
            if count >= len(SPLITS):
                self.parted.add(_region(pictures))
            for split in SPLITS:
                # A picture's split does not depend on the size, so sets of different sizes can be used together.
                own = [
                    name for n, name in enumerate(pictures.values) if split_among(n, count) in (split, None)
                ]
                self._pools[pictures.name, split] = replace(
                    pictures, values=tuple(filter(usable.__contains__, own))
                )

    def within(self, each: Range, split: str) -> Range:
        """A range, narrowed to a split's own pictures if it is a folder."""
        pool = self._pools.get((each.name, split), each)
        if not pool.values:
            raise InputError(
                f"{self._name}: every picture of the {split} split is smaller than a patch; use a smaller size"
            )
        return pool
