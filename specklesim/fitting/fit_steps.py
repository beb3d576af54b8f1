"""The steps of a fit, from an image and its classes to its twin's keys."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, Progress
from specklesim.errors import InputError
from specklesim.fitting.comparing import Likeness, likeness
from specklesim.fitting.fitted_regions import regions_of
from specklesim.fitting.inputs import (
    Classes,
    Intensities,
    class_means,
    zeros_raised,
)
from specklesim.fitting.measured_response import measure_speckle
from specklesim.fitting.structure import write_structure
from specklesim.fitting.twins import Fitter
from specklesim.fitting.whole_numbers import shows, stored_rounding
from specklesim.raster.census import take_census
from specklesim.raster.sampling import sample_boxes
from specklesim.rendering.in_memory import render
from specklesim.scene.schema import Scene

#: The tiles of a large image are chosen from among so many.
_SCANNED_TILES = 2000
#: Keeping the structure takes a stationary fit, filtering, and a fit of the fine texture.
_STAGES = 3
#: Such a twin's seed is one of so many, chosen by the image.
_SEEDS = 10**6


@dataclass(frozen=True)
class Twin:
    """A fitted scene's keys, the first tile of the image and of its twin, and how alike each region is."""

    keys: dict[str, Any]
    real: Array
    made: Array
    likenesses: list[Likeness]
    levels: dict[str, float]
    twin_levels: dict[str, float]


def _share_of(progress: Progress, stage: int) -> Progress:
    """The progress of one of the stages of a fit that keeps the structure."""
    return lambda done, total: progress(stage * total + done, _STAGES * total)


def _sampled_boxes(image: Box, classes: Classes) -> list[Box]:
    def census(box: Box) -> dict[int, int]:
        counts = take_census(classes.read, box).pixels
        return {label: count for label, count in counts.items() if label in classes.names}

    return sample_boxes(image, census, _SCANNED_TILES)


def _fitter(
    source: Intensities,
    classes: Classes,
    means: dict[int, float],
    boxes: list[Box],
    tiles: list[Array],
    looks: float | None,
) -> Fitter:
    """With its first guess at the speckle."""
    image = source.band
    if not any(np.isfinite(tile).any() for tile in tiles):
        raise InputError("has no valid pixels under the labels; check its nodata and quantity")
    regions = regions_of(classes, [classes.read(box) for box in boxes], tiles, means)
    measured = None
    if image.is_complex and looks == 1:
        measured = measure_speckle([source.image.read_stored(box) for box in boxes], regions)
    grid = {"labels": classes.file.raster.path, "width": image.box.width, "height": image.box.height}
    return Fitter(grid, boxes, tiles, regions, looks, measured)


def fit_twin(
    stored: Intensities, classes: Classes, looks: float | None, mean_path: Path | None, progress: Progress
) -> Twin:
    """With a `mean_path` the image's structure is kept, and saved there."""
    image = stored.band
    rounding = stored_rounding(stored)
    if rounding and rounding.of == "complex":  # which has one look, unless the user says otherwise
        looks = looks or 1.0
        if looks != 1:
            rounding = None
    source = stored
    if rounding and rounding.toward_zero:
        source = stored.before_cutting_off(rounding.step)
    means = class_means(source, classes)
    darkest = min(means.values())
    boxes = _sampled_boxes(image.box, classes)
    tiles = [source.read(box) for box in boxes]
    try:
        fitter = _fitter(source, classes, means, boxes, tiles, looks)
        if mean_path is None:
            fitter.fit_stationary(progress)
        elif not fitter.speckle.is_measured:  # the filter needs the looks, and the points need the response
            fitter.fit_stationary(_share_of(progress, 0))
    except InputError as error:
        raise InputError(f"{image.path}: {error}") from None
    if mean_path:
        structure = write_structure(source, fitter.speckle, darkest, mean_path, _share_of(progress, 1))
        fitter.fit_over(structure, _share_of(progress, 2))

    if source is not stored:  # the twin is rounded too, so it is set against the image as that was stored
        tiles = [stored.read(box) for box in boxes]
    seed = 0
    if mean_path:
        # If the image is a render, its own seed would lay the same speckle over what was made from it.
        seed = 1 + zlib.crc32(tiles[0].tobytes()) % _SEEDS

    def scene_keys(to_whole_image: bool) -> dict[str, Any]:
        keys = {"seed": seed, **fitter.final_keys(boxes != [image.box], to_whole_image)}
        if rounding and shows(rounding, darkest, fitter.speckle.looks):
            keys["speckle"]["rounding"] = rounding.model_dump(exclude_defaults=True)
        return keys

    # Likeness is judged before the means are set to the whole image's, since only the tiles are compared.
    scene = Scene(**scene_keys(to_whole_image=False))
    twin = [zeros_raised(render(scene, box).observed) for box in boxes]
    by_size = sorted(fitter.regions, key=lambda each: -each.pixels)
    found = [likeness(region, tiles, twin) for region in by_size]
    levels = {name: means[label] for label, (name, _) in classes.names.items()}
    keys = scene_keys(to_whole_image=True)
    twin_levels = levels | {
        name: 10 ** (each["mean_db"] / 10) for name, each in keys["regions"].items() if "mean_db" in each
    }
    return Twin(keys, tiles[0], twin[0], [each for each in found if each], levels, twin_levels)
