"""From an image's file to its twin's scene file."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from specklesim.base.blocks import Progress, no_progress
from specklesim.base.figures import is_own_figure
from specklesim.base.local_paths import StrPath
from specklesim.base.staging import MARK, Destination, has_mark, is_no_newer
from specklesim.errors import warn
from specklesim.fitting.comparing import Likeness, draw_likeness, warn_if_poor
from specklesim.fitting.fit_steps import fit_twin
from specklesim.fitting.inputs import (
    Intensities,
    given_classes,
    segmented_classes,
)
from specklesim.fitting.stack_inputs import RealStack, open_stack, paths_in
from specklesim.fitting.stack_keys import extend_to_stack, stack_means
from specklesim.fitting.stack_speckle import StackSpeckle
from specklesim.raster.gdal import flat_memory
from specklesim.raster.geotiff import own_tags
from specklesim.raster.labels import LabelFile
from specklesim.raster.reader import Raster
from specklesim.scene.found_labels import relative_path
from specklesim.scene.loading import load_scene
from specklesim.scene.saving import to_toml
from specklesim.scene.schema import Scene
from specklesim.speckle.images import ImageLike, Reading, warn_if_not_intensity
from specklesim.speckle.quantities import as_floats
from specklesim.speckle.stacks import StackBand
from specklesim.version import __version__


@dataclass(frozen=True)
class Fitted:
    """`levels` are the regions' mean intensities in the image, which in a stack is the one named `reference`.

    They hold the bright points, and what the response blurs in from the neighbours.
    `twin_levels` are the fitted means, without those. With the structure kept none is fitted, and they equal `levels`.
    For a stack, `channel_levels` has each region's in every channel, over all dates; and `channel_looks` what its dates show.
    """

    scene: Scene
    files: list[Path]
    likenesses: list[Likeness]
    levels: dict[str, float]
    reference: str = ""
    channel_levels: dict[str, list[float]] = field(default_factory=dict)
    channel_looks: list[float] = field(default_factory=list)
    twin_levels: dict[str, float] = field(default_factory=dict)


def _as_file(given: ImageLike, path: Path) -> Path:
    """The path that was given, or else this one with the array saved at it."""
    if isinstance(given, str | PathLike):
        return Path(given)
    np.save(path, given)
    return path


def _open_image(
    image: ImageLike | Sequence[StrPath], reading: Reading, scratch: Path, stack: ExitStack
) -> tuple[Intensities, float | None, RealStack | None]:
    """The image whose texture is fitted, its looks if they are known, and the stack that it is part of, if any."""
    paths = paths_in(image)
    found = (
        open_stack(paths, reading, stack)
        if paths
        else _as_file(as_floats(image, "image"), scratch / "image.npy")
    )
    real_stack = None
    if isinstance(found, RealStack):
        real_stack = found
        band = found.reference.band
    else:
        band = StackBand(stack.enter_context(Raster(found, reading.band)), 0)
        if band.raster.bands > 1:
            warn(f"{band.raster.several_bands()}. The first is used")
    source = Intensities(band.raster, reading.quantity, reading.nodata, band.index)
    looks = reading.looks
    if looks is None and source.is_complex:
        looks = 1.0
    if source.assumed and paths:
        warn_if_not_intensity(band.raster, band.index, source.image, looks)
    return source, looks, real_stack


def _unrecorded_files(scene: Path, picture: Path, rasters: list[Path]) -> list[Path]:
    """List the files of a twin that has no record. Its picture was drawn last, so a newer file has been edited."""
    if not is_own_figure(picture):
        return []
    files = [path for path in rasters if own_tags(path)]
    if has_mark(scene) and b": a statistical twin of " in scene.read_bytes():
        files.append(scene)
    return [picture, *(path for path in files if is_no_newer(path, picture))]


def fit_files(
    image: ImageLike | Sequence[StrPath],
    output: Path,
    labels: ImageLike | None,
    reading: Reading,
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
        source, looks, real_stack = _open_image(image, reading, scratch, stack)
        raster = source.raster
        inputs = list(real_stack.files if real_stack else raster.files)
        given = None
        if labels is not None:
            path = _as_file(labels, scratch / "labels.npy")
            given = stack.enter_context(
                LabelFile(path, scan=True, advice="save the labels as a file of their own")
            )
            inputs += given.raster.files

        recognise = partial(_unrecorded_files, output, picture, [own_labels, mean_image])
        destination = Destination(output.parent, "fit", inputs, recognise, named=output, force=force)
        destination.check([output.name, picture.name])
        if keep_structure:
            destination.check([mean_image.name])
        stage = stack.enter_context(destination.staged())
        staged_mean = stage / mean_image.name if keep_structure else None

        def place_for_labels() -> Path:
            destination.check([own_labels.name])
            return stage / own_labels.name

        if given is None:
            classes = segmented_classes(source, place_for_labels)
        else:
            classes = given_classes(
                given, raster, place_for_labels, must_save=not isinstance(labels, str | PathLike)
            )
        speckle = None
        if real_stack and len(real_stack.images[0]) > 1:
            speckle = StackSpeckle.of(real_stack, looks)
            looks = speckle.looks
        means = {}
        with classes.file:  # closed before its stage is renamed, which Windows would refuse
            twin = fit_twin(source, classes, looks, staged_mean, progress)
            if real_stack:
                means = stack_means(real_stack, source, classes)
                extend_to_stack(twin.keys, real_stack, speckle, classes, means)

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
        name = " ".join(raster.path.name.split())  # on one line, as it goes in a comment
        if real_stack:
            name += " and the images that go with it"
        comment = f"{MARK} {__version__}: a statistical twin of {name}, in linear intensity."
        (stage / output.name).write_text(to_toml(twin.keys, comment), encoding="utf-8")
        draw_likeness(stage / picture.name, twin.real, twin.made, twin.likenesses)
    warn_if_poor(raster.path, twin.likenesses, source.assumed)
    fitted = Fitted(load_scene(output), files, twin.likenesses, twin.levels, twin_levels=twin.twin_levels)
    if real_stack is None:
        return fitted
    return replace(
        fitted,
        reference=real_stack.reference.image.name.rstrip(","),
        channel_levels={
            name: means[label].mean(axis=1).tolist() for label, (name, _) in classes.names.items()
        },
        channel_looks=speckle.measured if speckle else [],
    )


def fit(
    image: ImageLike | Sequence[StrPath],
    output: StrPath,
    labels: ImageLike | None = None,
    *,
    looks: float | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    keep_structure: bool = False,
    force: bool = False,
) -> Scene:
    """Fit a scene that renders a statistical twin of an image, as `specklesim fit` does.

    Parameters
    ----------
    image
        A file or an array: intensity, amplitude, dB or complex. For a pair of polarizations or a stack of dates: a list
        of files, a folder, a pattern, or a file whose bands are named by them.
    output
        The scene file to write; it replaces an earlier twin that has not been edited. Beside it go a picture of the
        image and its twin, and the labels unless a file of them can be used as it is.
    labels
        A label file or array. It is aligned with the image if both have a place, and must otherwise
        cover the same ground. Without it the image is segmented by brightness and roughness.
    looks
        The image's looks, if known. It is needed only where the texture is as fine as the speckle.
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

    Returns
    -------
    Scene
        The twin's scene, as it was written.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> image = specklesim.add_speckle(np.full((96, 96), 0.1), looks=4)
    >>> twin = specklesim.fit(image, "twin.toml", looks=4)
    >>> [round(region.mean_db) for region in twin.regions.values()]
    [-10]
    """
    reading = Reading.checked(looks, quantity, band, nodata)
    return fit_files(image, Path(output), labels, reading, keep_structure, force, no_progress).scene
