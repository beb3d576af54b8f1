"""From an image's file to its twin's scene file."""

import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from specklesim.blocks import Box, Progress
from specklesim.errors import InputError, warn
from specklesim.jit import Array
from specklesim.raster.census import take_census
from specklesim.raster.gdal import flat_memory
from specklesim.raster.geotiff import written_by_us
from specklesim.raster.labels import LabelFile
from specklesim.raster.reader import Raster
from specklesim.scene.fitting.comparing import Likeness, draw_likeness, likeness, warn_if_poor
from specklesim.scene.fitting.inputs import (
    Classes,
    Intensities,
    class_means,
    given_classes,
    segmented_classes,
)
from specklesim.scene.fitting.twins import Fitter, regions_of
from specklesim.scene.loading import load_scene
from specklesim.scene.rendering import render
from specklesim.scene.sampling import sample_boxes
from specklesim.scene.saving import to_toml
from specklesim.scene.schema import Scene
from specklesim.scene.starter import relative_path
from specklesim.speckle.images import Reading, warn_if_not_intensity
from specklesim.speckle.quantities import as_floats
from specklesim.staging import MARK, refuse_overwriting, staged
from specklesim.swapping import recover
from specklesim.version import __version__

#: The tiles of a large image are chosen from among so many.
_SCANNED_TILES = 2000


@dataclass(frozen=True)
class Fitted:
    scene: Scene
    files: list[Path]
    likenesses: list[Likeness]


@dataclass(frozen=True)
class _Twin:
    """A fitted scene's keys, the first tile of the image and of its twin, and how alike each region is."""

    keys: dict[str, Any]
    real: Array
    made: Array
    likenesses: list[Likeness]


def _fit(source: Intensities, classes: Classes, looks: float | None, progress: Progress) -> _Twin:
    image = source.raster

    def census(box: Box) -> dict[int, int]:
        counts = take_census(classes.read, box).pixels
        return {label: count for label, count in counts.items() if label in classes.names}

    means = class_means(source, classes)
    boxes = sample_boxes(image.box, census, _SCANNED_TILES)
    tiles = [source.read(box) for box in boxes]
    if not any(np.isfinite(tile).any() for tile in tiles):
        raise InputError(f"{image.path}: has no valid pixels under the labels; check its nodata and quantity")
    regions = regions_of([classes.read(box) for box in boxes], tiles, classes.names, means, classes.margin)
    grid = {"labels": classes.file.raster.path, "width": image.width, "height": image.height}
    try:
        fitter = Fitter(grid, boxes, tiles, regions, looks)
        fitter.run(progress)
    except InputError as error:
        raise InputError(f"{image.path}: {error}") from None
    sampled = boxes != [image.box]
    # Likeness is judged before the means are set to the whole image's, since only the tiles are compared.
    scene = Scene(**fitter.final_keys(sampled))
    twin = [render(scene, box).observed for box in boxes]
    found = [likeness(region, tiles, twin) for region in sorted(regions, key=lambda each: -each.pixels)]
    keys = fitter.final_keys(sampled, to_whole_image=True)
    return _Twin(keys, tiles[0], twin[0], [each for each in found if each])


def fit_files(image: Any, output: Path, labels: Any, reading: Reading, progress: Progress) -> Fitted:
    own_labels = output.with_name(f"{output.stem}-labels.tif")
    picture = output.with_name(f"{output.stem}-fit.png")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(flat_memory())
        stack.enter_context(threadpool_limits(1, "blas"))  # its threads only get in the way of small matrices

        def as_file(given: Any, name: str) -> Path:
            if isinstance(given, str | PathLike):
                return Path(given)
            np.save(scratch / name, as_floats(given, "image") if name == "image.npy" else given)
            return scratch / name

        raster = stack.enter_context(Raster(as_file(image, "image.npy"), reading.band))
        if raster.bands > 1:
            warn(f"{raster.several_bands()}. The first is used")
        source = Intensities(raster, reading.quantity, reading.nodata)
        looks = 1.0 if reading.looks is None and raster.dtype.kind == "c" else reading.looks
        if source.assumed and isinstance(image, str | PathLike):
            warn_if_not_intensity(raster, 0, source.image, looks)
        given, inputs = None, raster.files
        if labels is not None:
            advice = "save the labels as a file of their own"
            given = stack.enter_context(LabelFile(as_file(labels, "labels.npy"), scan=True, advice=advice))
            inputs = inputs + given.raster.files

        def refuse_overwriting_ours(*paths: Path) -> None:
            refuse_overwriting(paths, inputs, lambda path: path == output or written_by_us(path))

        recover(output.parent)
        refuse_overwriting_ours(output, picture)
        stage = stack.enter_context(staged(output.parent))

        def place_for_labels() -> Path:
            refuse_overwriting_ours(own_labels)
            return stage / own_labels.name

        if given is None:
            classes = segmented_classes(source, place_for_labels)
        else:
            classes = given_classes(
                given, raster, place_for_labels, must_save=not isinstance(labels, str | PathLike)
            )
        with classes.file:  # closed before its stage is renamed, which Windows would refuse
            twin = _fit(source, classes, looks, progress)
        saved = classes.file is not given
        twin.keys["grid"]["labels"] = own_labels.name if saved else relative_path(Path(labels), output)
        comment = f"{MARK} {__version__}: a statistical twin of {' '.join(raster.path.name.split())}, in linear intensity."
        (stage / output.name).write_text(to_toml({"seed": 0, **twin.keys}, comment), encoding="utf-8")
        draw_likeness(stage / picture.name, twin.real, twin.made, twin.likenesses)
    warn_if_poor(raster.path, twin.likenesses, source.assumed)
    return Fitted(
        load_scene(output), [output, picture, own_labels] if saved else [output, picture], twin.likenesses
    )


def fit(
    image: Any,
    output: str | PathLike[str],
    labels: Any = None,
    *,
    looks: float | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
) -> Scene:
    """Fit a scene that renders a statistical twin of an image, as `specklesim fit` does.

    Parameters
    ----------
    image
        A file or an array: intensity, amplitude, dB or complex.
    output
        The scene file to write; it replaces one that is there. Beside it go a picture of the
        image and its twin, and the labels unless a file of them can be used as it is.
    labels
        A label file or array. It is aligned with the image if both have a place, and must otherwise
        cover the same ground. Without it the image is segmented by brightness.
    looks
        The image's looks, if known. It is needed only where the texture is as fine as the speckle.
    quantity
        That of an image without tags; by default intensity.
    band
        The number or name of the band to fit, in a file that has several.
    nodata
        A value that marks missing pixels, as for `despeckle`.
    """
    return fit_files(
        image, Path(output), labels, Reading.checked(looks, quantity, band, nodata), lambda *_: None
    ).scene
