"""From an image's file to its twin's scene file."""

import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from specklesim.base.blocks import Progress, no_progress
from specklesim.base.settings import StrPath
from specklesim.base.staging import MARK, refuse_overwriting, staged
from specklesim.base.swapping import recover
from specklesim.errors import warn
from specklesim.fitting.comparing import Likeness, draw_likeness, warn_if_poor
from specklesim.fitting.fit_steps import fit_twin
from specklesim.fitting.inputs import (
    Intensities,
    given_classes,
    segmented_classes,
)
from specklesim.raster.gdal import flat_memory
from specklesim.raster.geotiff import written_by_us
from specklesim.raster.labels import LabelFile
from specklesim.raster.reader import Raster
from specklesim.scene.loading import load_scene
from specklesim.scene.saving import to_toml
from specklesim.scene.schema import Scene
from specklesim.scene.starter import relative_path
from specklesim.speckle.images import ImageLike, Reading, warn_if_not_intensity
from specklesim.speckle.quantities import as_floats
from specklesim.version import __version__


@dataclass(frozen=True)
class Fitted:
    """`levels` are the regions' mean intensities in the image."""

    scene: Scene
    files: list[Path]
    likenesses: list[Likeness]
    levels: dict[str, float]


def _as_file(given: ImageLike, path: Path) -> Path:
    """The path that was given, or else this one with the array saved at it."""
    if isinstance(given, str | PathLike):
        return Path(given)
    np.save(path, given)
    return path


def _open_image(
    image: ImageLike, reading: Reading, scratch: Path, stack: ExitStack
) -> tuple[Intensities, float | None]:
    """The image, and its looks if they are known."""
    is_file = isinstance(image, str | PathLike)
    if not is_file:
        image = as_floats(image, "image")
    path = _as_file(image, scratch / "image.npy")
    raster = stack.enter_context(Raster(path, reading.band))
    if raster.bands > 1:
        warn(f"{raster.several_bands()}. The first is used")
    source = Intensities(raster, reading.quantity, reading.nodata)
    looks = reading.looks
    if looks is None and source.is_complex:
        looks = 1.0
    if source.assumed and is_file:
        warn_if_not_intensity(raster, 0, source.image, looks)
    return source, looks


def fit_files(
    image: ImageLike,
    output: Path,
    labels: ImageLike | None,
    reading: Reading,
    keep_structure: bool,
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
        source, looks = _open_image(image, reading, scratch, stack)
        raster = source.raster
        inputs = list(raster.files)
        given = None
        if labels is not None:
            path = _as_file(labels, scratch / "labels.npy")
            given = stack.enter_context(
                LabelFile(path, scan=True, advice="save the labels as a file of their own")
            )
            inputs += given.raster.files

        def refuse_overwriting_ours(*paths: Path) -> None:
            refuse_overwriting(paths, inputs, lambda path: path == output or written_by_us(path))

        recover(output.parent)
        refuse_overwriting_ours(output, picture)
        if keep_structure:
            refuse_overwriting_ours(mean_image)
        stage = stack.enter_context(staged(output.parent))
        staged_mean = stage / mean_image.name if keep_structure else None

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
            twin = fit_twin(source, classes, looks, staged_mean, progress)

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
        comment = f"{MARK} {__version__}: a statistical twin of {name}, in linear intensity."
        (stage / output.name).write_text(to_toml(twin.keys, comment), encoding="utf-8")
        draw_likeness(stage / picture.name, twin.real, twin.made, twin.likenesses)
    warn_if_poor(raster.path, twin.likenesses, source.assumed)
    return Fitted(load_scene(output), files, twin.likenesses, twin.levels)


def fit(
    image: ImageLike,
    output: StrPath,
    labels: ImageLike | None = None,
    *,
    looks: float | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    keep_structure: bool = False,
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
    return fit_files(image, Path(output), labels, reading, keep_structure, no_progress).scene
