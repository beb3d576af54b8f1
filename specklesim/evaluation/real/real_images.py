"""The real images of a benchmark with no truth: which files and bands are dates of the same ground."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.settings import StrPath
from specklesim.errors import InputError, warn
from specklesim.raster.aligning import Alignment
from specklesim.raster.folders import image_names, names_many
from specklesim.raster.geotiff import carries_our_mark
from specklesim.raster.reader import Raster
from specklesim.speckle.hints import NOT_BACKSCATTER
from specklesim.speckle.images import RadarImage, Reading, warn_if_not_intensity
from specklesim.speckle.tags import looks_of, quantity_of

#: So many dates are used, spread evenly. The mean of more would check a filter no better.
MAX_DATES = 32
_POLARIZATION = re.compile(r"(?<![a-z])(hh|hv|vh|vv)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class _Band:
    raster: Raster
    index: int

    @property
    def name(self) -> str:
        return self.raster.names[self.index] or ""

    @property
    def is_complex(self) -> bool:
        return self.raster.headers[self.index].dtype.kind == "c"

    @property
    def polarization(self) -> str | None:
        for text in (self.name, self.raster.path.stem):
            found = {each.upper() for each in _POLARIZATION.findall(text)}
            if len(found) == 1:
                return found.pop()
        return None


class RealDate:
    """One band of a file, on the grid of the `first` date's file."""

    def __init__(self, band: _Band, first: Raster, reading: Reading) -> None:
        self._raster = band.raster
        self._index = band.index
        self.path = band.raster.path
        self.quantity = quantity_of(band.raster, reading.quantity)
        self.image = RadarImage.of(band.raster, band.index, self.quantity or "intensity", reading.nodata)
        self._alignment = Alignment(band.raster, first.georef, first.box, str(first.path))
        if not self._alignment.by_place and band.raster.box != first.box:
            raise InputError(
                f"{self.path} has the shape {band.raster.box.shape} and {first.path} has {first.box.shape}, and no "
                "place on the ground aligns them; put the dates on one grid, or benchmark each alone"
            )

    def intensity(self, box: Box) -> Array:
        """With NaN in the gaps."""
        return self._alignment.read(self.image.read_with_nan, box, np.float64(np.nan))

    def complex_values(self, box: Box) -> Array:
        return self._alignment.read(self.image.read_stored, box, np.complex128(np.nan))

    def warn_if_not_intensity(self, looks: float | None) -> None:
        if self.quantity is None:
            warn_if_not_intensity(self._raster, self._index, self.image, looks)


@dataclass(frozen=True)
class RealScene:
    """The dates of one polarization, and the `box` of their grid that is used. `looks` is None if nothing says."""

    dates: list[RealDate]
    box: Box
    is_complex: bool
    looks: float | None
    files: list[Path]


def _is_observed(raster: Raster) -> bool:
    """A folder may hold masks and angles, a render's truth, or an image that was filtered already."""
    if carries_our_mark(raster.tags):
        return "looks" in raster.tags
    return not NOT_BACKSCATTER.search(raster.path.stem) and raster.driver not in ("PNG", "JPEG")


def _rasters(images: Iterable[StrPath], reading: Reading, stack: ExitStack) -> list[Raster]:
    def opened(path: Path) -> Raster:
        raster = stack.enter_context(Raster(path, reading.band))
        raster.close()  # there may be thousands, and those that are used open again
        return raster

    rasters = []
    for image in map(str, images):
        if names_many(image):
            found = [opened(Path(name)) for name in image_names(image)]
            rasters += list(filter(_is_observed, found)) or found
        else:
            rasters.append(opened(Path(image)))
    return list({raster.path.resolve(): raster for raster in rasters}.values())


def _bands(raster: Raster) -> list[_Band]:
    if raster.says_rgb:
        return [_Band(raster, 0)]
    bands = [_Band(raster, index) for index in range(raster.bands)]
    if len(bands) == 2 and not raster.has_named_bands and not bands[0].is_complex:
        warn(
            f"{raster.path}: its two bands have no names, and are taken as dates; two polarizations would mislead"
        )
    return [band for band in bands if not NOT_BACKSCATTER.search(band.name)] or bands


def _scene(bands: list[_Band], reading: Reading, window: Box | None) -> RealScene:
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
    dates = [RealDate(bands[index], first, reading) for index in chosen]
    files = [path for band in bands for path in band.raster.files]
    return RealScene(dates, window or first.box, is_complex, looks_of(first, reading.looks), files)


def real_scenes(
    images: Iterable[StrPath], reading: Reading, window: Box | None, stack: ExitStack
) -> dict[str, RealScene]:
    """By polarization, where names give one. The files stay open until `stack` closes."""
    groups: dict[str, list[_Band]] = defaultdict(list)
    rasters = _rasters(images, reading, stack)
    if not rasters:
        raise InputError("--real needs images: one that is complex, or the dates of a stack")
    unnamed = rasters[0].path.stem if len(rasters) == 1 else "stack"
    for raster in rasters:
        for band in _bands(raster):
            groups[band.polarization or unnamed].append(band)
    # The first scene is the one that the winner's command is for, and users mostly want the co-polarized one.
    names = sorted(groups, key=lambda name: name in ("HV", "VH"))
    return {name: _scene(groups[name], reading, window) for name in names}
