"""The scenes of a benchmark with no truth: the dates of each polarization of a real image."""

from dataclasses import dataclass

import numpy as np

from specklesim.base.blocks import Box
from specklesim.errors import InputError
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ImageStack

#: So many dates are used, spread evenly. The mean of more would check a filter no better.
MAX_DATES = 32


@dataclass(frozen=True)
class RealScene:
    """The dates of one polarization, and the `box` of their grid that is used. `looks` is None if nothing says."""

    dates: list[ImageBand]
    box: Box
    is_complex: bool
    looks: float | None


def _scene(bands: list[ImageBand], box: Box) -> RealScene:
    first = bands[0]
    for band in bands:
        if band.is_complex != first.is_complex:
            raise InputError(
                f"only one of {first.path} and {band.path} is complex; benchmark each kind alone"
            )
    if len(bands) == 1 and not first.is_complex:
        raise InputError(
            f"{first.path}: a single detected image cannot rank filters, as nothing in it tells speckle from ground. "
            "Give the complex image, or other dates of the same polarization. With this one alone, benchmark on its "
            "twin from `specklesim fit`, or measure a filtered image with `specklesim score`"
        )
    if first.is_complex and first.looks != 1:
        raise InputError(
            f"{first.path}: a complex image has one look, not {first.looks:g}; leave out --looks"
        )
    chosen = np.linspace(0, len(bands) - 1, min(len(bands), MAX_DATES)).round().astype(int)
    return RealScene([bands[index] for index in chosen], box, first.is_complex, first.looks)


def real_scenes(image: ImageStack, box: Box) -> dict[str, RealScene]:
    """Return a scene for each polarization. The first is the one that the winner's command is for."""
    image.warn_if_dates_are_guessed()
    # The colours of a picture repeat one speckle.
    bands = [
        band for band in image.bands if band.number == 1 or not any(each.says_rgb for each in band.rasters)
    ]
    unnamed = image.first.path.stem if len({band.path for band in bands}) == 1 else "stack"
    return {
        name or unnamed: _scene(dates, box)
        for name, dates in ImageStack(bands).intensities().channels.items()
    }
