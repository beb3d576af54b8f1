"""The steps of a fit, from an image and its classes to the scene file of its twin."""

import tempfile
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from specklesim.base.blocks import Array, Box, Progress, no_progress
from specklesim.base.figures import is_own_figure
from specklesim.base.input_checks import StrPath
from specklesim.base.staging import MARK, Destination, has_mark, is_no_newer
from specklesim.errors import InputError
from specklesim.fitting.comparison import RegionComparison, compare_region, draw_comparison, warn_if_poor
from specklesim.fitting.inputs import (
    Classes,
    Intensities,
    class_means,
    given_classes,
    rounding_shows,
    segmented_classes,
    stored_rounding,
    without_zeros,
)
from specklesim.fitting.measured_response import measure_speckle
from specklesim.fitting.regions import regions_of
from specklesim.fitting.stacks import StackSpeckle, extend_to_stack, real_stack, stack_means
from specklesim.fitting.structure import write_structure
from specklesim.fitting.twins import Fitter
from specklesim.images.stack import ImageLike, ImageStack, ReadOptions, opened
from specklesim.raster.formats.geotiff import Layout, own_tags, stream_geotiff
from specklesim.raster.gdal import flat_memory
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.maps.label_counts import count_labels
from specklesim.raster.maps.labels import LabelFile
from specklesim.raster.reading.reader import WindowLike, sample_boxes
from specklesim.rendering.in_memory import render
from specklesim.scene.found_labels import relative_path
from specklesim.scene.loading import load_scene
from specklesim.scene.raster_keys import ArrayFile
from specklesim.scene.saving import scene_keys, to_toml
from specklesim.scene.schema import Scene
from specklesim.version import __version__

#: The tiles of a large image are chosen from among so many.
_SCANNED_TILES = 2000
#: Keeping the structure takes a stationary fit, filtering, and a fit of the fine texture.
_STAGES = 3
#: Such a twin's seed is one of so many, chosen by the image.
_SEEDS = 10**6


@dataclass(frozen=True)
class Twin:
    """A fitted scene's keys, the first tile of the image and of its twin, and the comparison of each region."""

    keys: dict[str, Any]
    real: Array
    made: Array
    comparisons: list[RegionComparison]
    levels: dict[str, float]
    twin_levels: dict[str, float]


def _share_of(progress: Progress, stage: int) -> Progress:
    """Scale the progress of one stage to that of a whole fit that keeps the structure."""
    return lambda done, total: progress(stage * total + done, _STAGES * total)


def _sampled_boxes(image: Box, classes: Classes) -> list[Box]:
    def label_counts(box: Box) -> dict[int, int]:
        counts = count_labels(classes.read, box).pixels
        return {label: count for label, count in counts.items() if label in classes.names}

    return sample_boxes(image, label_counts, _SCANNED_TILES)


def _fitter(
    source: Intensities,
    classes: Classes,
    means: dict[int, float],
    boxes: list[Box],
    tiles: list[Array],
    looks: float | None,
) -> Fitter:
    """Build the fitter, with its first guess at the speckle."""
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
    """Fit a twin to an image's classes. With a `mean_path`, the image's structure is kept, and saved there."""
    image = stored.band
    rounding = stored_rounding(stored)
    if rounding and rounding.of == "complex":  # which has one look, unless the user says otherwise
        looks = looks or 1.0
        if looks != 1:
            rounding = None
    source = stored
    if rounding and rounding.toward_zero:
        source = stored.before_truncation(rounding.step)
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
        if rounding and rounding_shows(rounding, darkest, fitter.speckle.looks):
            keys["speckle"]["rounding"] = rounding.model_dump(exclude_defaults=True)
        return keys

    # Likeness is judged before the means are set to the whole image's, since only the tiles are compared.
    scene = Scene(**scene_keys(to_whole_image=False))
    twin = [without_zeros(render(scene, box).observed) for box in boxes]
    by_size = sorted(fitter.regions, key=lambda each: -each.pixels)
    found = [compare_region(region, tiles, twin) for region in by_size]
    levels = {name: means[label] for label, (name, _) in classes.names.items()}
    keys = scene_keys(to_whole_image=True)
    twin_levels = levels | {
        name: 10 ** (each["mean_db"] / 10) for name, each in keys["regions"].items() if "mean_db" in each
    }
    return Twin(keys, tiles[0], twin[0], [each for each in found if each], levels, twin_levels)


_LABELS_ADVICE = "save the labels as a file of their own"


@dataclass(frozen=True)
class Fitted:
    """The result of a fit.

    `levels` are the regions' mean intensities in the image, which in a stack is the one named `reference`. They
    include the bright points, and what the response blurs in from the neighbours. `twin_levels` are the fitted means,
    without those. With the structure kept none is fitted, and they equal `levels`.

    For a stack, `channel_levels` has each region's mean in every channel over all dates, and `channel_looks` the
    looks that its dates show.
    """

    scene: Scene
    files: list[Path]
    comparisons: list[RegionComparison]
    levels: dict[str, float]
    reference: str = ""
    channel_levels: dict[str, list[float]] = field(default_factory=dict)
    channel_looks: list[float] = field(default_factory=list)
    twin_levels: dict[str, float] = field(default_factory=dict)


def _labels_path(labels: ImageLike, image: ImageStack, window: Box, scratch: Path) -> Path:
    """Return a file of the labels. Labels with no georeferencing cover the whole image, so they are cut to its window."""
    path = Path(labels) if isinstance(labels, str | PathLike) else ArrayFile.of(labels, "labels")
    whole = image.first.box
    with LabelFile(path, scan=True, advice=_LABELS_ADVICE) as file:
        own = file.raster
        if (
            window == whole
            or own.box.shape == window.shape
            or (own.georef.is_georeferenced and image.first.georef.is_georeferenced)
        ):
            return path
        if own.box != whole:
            raise InputError(
                f"{path}: has no georeferencing, so with a window it must have the image's shape or the window's"
            )
        layout = Layout(window.shape, file.dtype, Georef(), ("labels",), file.nodata, palette=own.palette)
        stream_geotiff(scratch / "labels.tif", layout, file.read, window)
    return scratch / "labels.tif"


def _unrecorded_files(scene: Path, picture: Path, rasters: list[Path]) -> list[Path]:
    """List the files of a twin that has no record. Its picture was drawn last, so a newer file has been edited."""
    if not is_own_figure(picture):
        return []
    files = [path for path in rasters if own_tags(path)]
    if has_mark(scene) and b": a statistical twin of " in scene.read_bytes():
        files.append(scene)
    return [picture, *(path for path in files if is_no_newer(path, picture))]


def fit_files(
    image: ImageStack,
    window: WindowLike | None,
    output: Path,
    labels: ImageLike | None,
    keep_structure: bool,
    force: bool,
    progress: Progress,
) -> Fitted:
    """Fit an image, and write its twin's scene, the picture of both, and any labels and mean that the scene needs."""
    own_labels = output.with_name(f"{output.stem}-labels.tif")
    mean_image = output.with_name(f"{output.stem}-mean.tif")
    picture = output.with_name(f"{output.stem}-fit.png")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(flat_memory())
        stack.enter_context(threadpool_limits(1, "blas"))  # its threads only get in the way of small matrices
        stack.enter_context(image)
        box = image.box_of(window)
        part = image.cropped(box).intensities()
        images = real_stack(part)
        band = images.reference if images else part.first
        source = Intensities(band)
        # The looks in a tag are not relied on, so that fitting a render shows how well they are measured.
        is_only_tagged = "looks" in band.tags and not image.options.looks and not band.is_complex
        looks = None if is_only_tagged else band.looks
        ImageStack([band]).warn_if_not_intensity(looks)
        inputs = image.files
        given = None
        if labels is not None:
            path = _labels_path(labels, image, box, scratch)
            given = stack.enter_context(LabelFile(path, scan=True, advice=_LABELS_ADVICE))
            inputs += given.raster.files

        recognise = partial(_unrecorded_files, output, picture, [own_labels, mean_image])
        destination = Destination(output.parent, "fit", inputs, recognise, named=output, force=force)
        destination.check([output.name, picture.name])
        if keep_structure:
            destination.check([mean_image.name])
        stage = stack.enter_context(destination.staged())
        staged_mean = stage / mean_image.name if keep_structure else None

        def staged_labels_path() -> Path:
            destination.check([own_labels.name])
            return stage / own_labels.name

        if given is None:
            classes = segmented_classes(source, staged_labels_path)
        else:
            is_users_file = isinstance(labels, str | PathLike) and given.raster.path == Path(labels)
            classes = given_classes(given, band, staged_labels_path, must_save=not is_users_file)
        speckle = None
        if images and len(images.images[0]) > 1:
            speckle = StackSpeckle.of(images, looks)
            looks = speckle.looks
        means = {}
        with classes.file:  # closed before its stage is renamed, which Windows would refuse
            twin = fit_twin(source, classes, looks, staged_mean, progress)
            if images:
                means = stack_means(images, classes)
                extend_to_stack(twin.keys, images, speckle, classes, means)

        files = [output, picture]
        if classes.file is given:
            twin.keys["grid"]["labels"] = relative_path(classes.file.raster.path, output)
        else:
            twin.keys["grid"]["labels"] = own_labels.name
            files.append(own_labels)
        if keep_structure:
            for region in twin.keys["regions"].values():
                region["mean"] = {"image": mean_image.name}
            files.append(mean_image)
        name = " ".join(band.path.name.split())  # on one line, as it goes in a comment
        if images:
            name += " and the images that go with it"
        comment = f"{MARK} {__version__}: a statistical twin of {name}, in linear intensity."
        (stage / output.name).write_text(to_toml(twin.keys, comment), encoding="utf-8")
        draw_comparison(stage / picture.name, twin.real, twin.made, twin.comparisons)
    warn_if_poor(band.path, twin.comparisons, image.is_assumed)
    fitted = Fitted(load_scene(output), files, twin.comparisons, twin.levels, twin_levels=twin.twin_levels)
    if images is None:
        return fitted
    return replace(
        fitted,
        reference=band.title,
        channel_levels={
            name: means[label].mean(axis=1).tolist() for label, (name, _) in classes.names.items()
        },
        channel_looks=speckle.measured if speckle else [],
    )


def fit(
    image: ImageLike,
    output: StrPath | None = None,
    labels: ImageLike | None = None,
    *,
    looks: float | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    keep_structure: bool = False,
    force: bool = False,
    window: WindowLike | None = None,
    calibrate: str | None = None,
    denoise: bool = False,
) -> Scene:
    """Fit a scene that renders a statistical twin of an image, as `specklesim fit` does.

    Parameters
    ----------
    image
        Whatever `open_image` takes or returns. Its twin has its polarizations and its dates.
    output
        The scene file to write; it replaces an earlier twin that has not been edited. Beside it go a picture of the
        image and its twin, and the labels unless a file of them can be used as it is. With none, nothing is written,
        and the scene holds its labels itself.
    labels
        A label file or array. It is aligned with the image if both are georeferenced, and must otherwise
        cover the same ground. Without it the image is segmented by brightness and roughness.
    looks
        The image's looks, if its product does not say. It is needed only where the texture is as fine as the speckle.
    quantity
        That of an image without tags; by default intensity.
    band
        The number or name of the band to fit, in a file that has several.
    nodata
        A value that marks missing pixels, as for `despeckle`.
    keep_structure
        Keep the ground as it lies: the mean is a despeckled estimate, saved beside the scene, with the bright
        points and the fine texture added back. Otherwise each region is stationary.
    force
        Replace `output` whatever it holds, unless it is an input.
    window
        (col, row, width, height), to fit this part alone.
    calibrate, denoise
        As for `open_image`.

    Returns
    -------
    Scene
        The twin's scene.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> image = specklesim.add_speckle(np.full((96, 96), 0.1), looks=4)
    >>> twin = specklesim.fit(image, looks=4)
    >>> [round(region.mean_db) for region in twin.regions.values()]
    [-10]
    """
    stack = opened(image, ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise))
    if output is not None:
        return fit_files(stack, window, Path(output), labels, keep_structure, force, no_progress).scene
    with tempfile.TemporaryDirectory() as folder:
        twin = fit_files(stack, window, Path(folder, "twin.toml"), labels, keep_structure, False, no_progress)

        def held(path: Path) -> Path:
            path = path.resolve()
            return (
                ArrayFile.holding(path.read_bytes(), path.name)
                if path.parent == Path(folder).resolve()
                else path
            )

        return Scene(**scene_keys(twin.scene, cache(held)))
