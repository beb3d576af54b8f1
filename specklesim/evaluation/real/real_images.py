"""The real images of a benchmark with no truth: which files and bands are dates of the same ground."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from specklesim.base.blocks import Box
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError
from specklesim.speckle.images import Reading
from specklesim.speckle.stacks import StackBand, StackImage, backscatter_bands, by_polarization, stack_rasters
from specklesim.speckle.tags import looks_of

#: So many dates are used, spread evenly. The mean of more would check a filter no better.
MAX_DATES = 32


@dataclass(frozen=True)
class RealScene:
    """The dates of one polarization, and the `box` of their grid that is used. `looks` is None if nothing says."""

    dates: list[StackImage]
    box: Box
    is_complex: bool
    looks: float | None
    files: list[Path]


def _scene(bands: list[StackBand], reading: Reading, window: Box | None) -> RealScene:
    first = bands[0].raster
    is_complex = bands[0].is_complex
    for band in bands:
        if band.is_complex != is_complex:
            raise InputError(
                f"only one of {first.path} and {band.raster.path} is complex; benchmark each kind alone"
            )
    if len(bands) == 1 and not is_complex:
        raise InputError(
            f"{first.path}: a single detected image cannot rank filters, as nothing in it tells speckle from ground. "
            "Give the complex image, or other dates of the same polarization. With this one alone, benchmark on its "
            "twin from `specklesim fit`, or measure a filtered image with `specklesim score`"
        )
    if is_complex and reading.looks not in (None, 1):
        raise InputError(
            f"{first.path}: a complex image has one look, not {reading.looks:g}; leave out --looks"
        )
    if window and not first.box.contains(window):
        raise InputError(
            f"{first.path}: the window {window.text} leaves the image, which is {first.box.text}; correct it"
        )
    chosen = np.linspace(0, len(bands) - 1, min(len(bands), MAX_DATES)).round().astype(int)
    dates = [StackImage(bands[index], first, reading) for index in chosen]
    files = [path for band in bands for path in band.raster.files]
    return RealScene(dates, window or first.box, is_complex, looks_of(first, reading.looks), files)


def real_scenes(
    images: Iterable[StrPath], reading: Reading, window: Box | None, stack: ExitStack
) -> dict[str, RealScene]:
    """By polarization, where names give one. The files stay open until `stack` closes."""
    rasters = stack_rasters(images, reading, stack)
    if not rasters:
        raise InputError("--real needs images: one that is complex, or the dates of a stack")
    unnamed = rasters[0].path.stem if len(rasters) == 1 else "stack"
    groups = by_polarization(band for raster in rasters for band in backscatter_bands(raster))
    # The first scene is the one that the winner's command is for, and users mostly want the co-polarized one.
    return {name or unnamed: _scene(bands, reading, window) for name, bands in groups.items()}
