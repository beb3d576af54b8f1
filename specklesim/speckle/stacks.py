"""A user's stack of radar images: which files and bands are the dates and polarizations of the same ground."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError, warn
from specklesim.raster.aligning import Alignment
from specklesim.raster.folders import image_names, names_many
from specklesim.raster.geotiff import carries_our_mark
from specklesim.raster.reader import Raster
from specklesim.speckle.hints import NOT_BACKSCATTER
from specklesim.speckle.images import RadarImage, Reading, warn_if_not_intensity
from specklesim.speckle.tags import quantity_of

_POLARIZATION = re.compile(r"(?<![a-z])(hh|hv|vh|vv)(?![a-z])", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)(?!\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: As SNAP names the bands of a stack: Sigma0_VV_slv1_13Jan2024.
_SNAP_DATE = re.compile(rf"(?<!\d)(\d\d)({'|'.join(_MONTHS)})(\d{{4}})", re.IGNORECASE)


def polarization_in(text: str) -> str | None:
    """The one that a name gives, unless it gives several."""
    found = {each.upper() for each in _POLARIZATION.findall(text)}
    if len(found) == 1:
        return found.pop()
    return None


def date_in(text: str) -> date | None:
    """The first date in a name. In a product's, a later one is that of its processing.

    >>> str(date_in("S1_T137-292322_20211119T015906Z_20250830T120333Z")), str(date_in("VV_slv1_13Jan2024"))
    ('2021-11-19', '2024-01-13')
    """
    found = [tuple(map(int, parts)) for parts in _NUMERIC_DATE.findall(text)]
    found += [
        (int(year), _MONTHS.index(month.lower()) + 1, int(day))
        for day, month, year in _SNAP_DATE.findall(text)
    ]
    for parts in found:
        with suppress(ValueError):
            return date(*parts)
    return None


@dataclass(frozen=True)
class StackBand:
    """One band of a file. Its polarization and its date are read from its own name, or else from the file's."""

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
        return polarization_in(self.name) or polarization_in(self.raster.path.stem)

    @property
    def date(self) -> date | None:
        return date_in(self.name) or date_in(self.raster.path.stem)


class StackImage:
    """A band on the grid of the file `first`."""

    def __init__(self, band: StackBand, first: Raster, reading: Reading) -> None:
        self.band = band
        self.path = band.raster.path
        self.quantity = quantity_of(band.raster, reading.quantity)
        self.image = RadarImage.of(band.raster, band.index, self.quantity or "intensity", reading.nodata)
        self._alignment = Alignment(band.raster, first.georef, first.box, str(first.path))
        if not self._alignment.by_place and band.raster.box != first.box:
            raise InputError(
                f"{self.path} has the shape {band.raster.box.shape} and {first.path} has {first.box.shape}, and no "
                "place on the ground aligns them; put the dates on one grid, or give each alone"
            )

    def intensity(self, box: Box) -> Array:
        """With NaN in the gaps."""
        return self._alignment.read(self.image.read_with_nan, box, np.float64(np.nan))

    def complex_values(self, box: Box) -> Array:
        return self._alignment.read(self.image.read_stored, box, np.complex128(np.nan))

    def warn_if_not_intensity(self, looks: float | None) -> None:
        if self.quantity is None:
            warn_if_not_intensity(self.band.raster, self.band.index, self.image, looks)


def _is_observed(raster: Raster) -> bool:
    """A folder may hold masks and angles, a render's truth, or an image that was filtered already."""
    if carries_our_mark(raster.tags):
        return "looks" in raster.tags
    return not NOT_BACKSCATTER.search(raster.path.stem) and raster.driver not in ("PNG", "JPEG")


def stack_rasters(images: Iterable[StrPath], reading: Reading, stack: ExitStack) -> list[Raster]:
    """From files, folders and patterns. They can be read until `stack` closes."""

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


def backscatter_bands(raster: Raster) -> list[StackBand]:
    """Those that are neither colours, masks nor angles."""
    if raster.says_rgb:
        return [StackBand(raster, 0)]
    bands = [StackBand(raster, index) for index in range(raster.bands)]
    if len(bands) == 2 and not raster.has_named_bands and not bands[0].is_complex:
        warn(
            f"{raster.path}: its two bands have no names, and are taken as dates; two polarizations would mislead"
        )
    return [band for band in bands if not NOT_BACKSCATTER.search(band.name)] or bands


def by_polarization(bands: Iterable[StackBand]) -> dict[str | None, list[StackBand]]:
    """The dates of each, with the co-polarized ones first."""
    groups = defaultdict(list)
    for band in bands:
        groups[band.polarization].append(band)
    return {name: groups[name] for name in sorted(groups, key=lambda name: name in ("HV", "VH"))}
