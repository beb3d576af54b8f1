"""The images of a fit that has more than one: a pair of polarizations, a stack of dates, or both."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.resources import allow_open_files
from specklesim.errors import InputError, warn
from specklesim.raster.bands import SeveralImagesError
from specklesim.raster.folders import names_many
from specklesim.raster.reader import Raster
from specklesim.scene.dates import MAX_DATES
from specklesim.speckle.hints import NOT_BACKSCATTER
from specklesim.speckle.images import Reading
from specklesim.speckle.stacks import (
    StackBand,
    StackImage,
    backscatter_bands,
    by_polarization,
    date_in,
    polarization_in,
    stack_rasters,
)
from specklesim.speckle.tags import quantity_of
from specklesim.stats.polarimetry import QUAD

#: The texture is fitted to the first date that has this share of the data of the fullest.
_FULL_ENOUGH = 0.95
#: Each thread that reads a file holds it open.
_READERS = 4


@dataclass(frozen=True)
class RealStack:
    """`images[channel][date]` all lie on the grid of the `reference`, which is the first channel on the date `reference_date`.

    `polarizations` is empty, and `dates` None, if the names do not give them.
    """

    images: list[list[StackImage]]
    polarizations: tuple[str, ...]
    dates: list[date] | None
    reference_date: int

    @property
    def reference(self) -> StackImage:
        return self.images[0][self.reference_date]

    @property
    def files(self) -> list[Path]:
        return [path for dates in self.images for image in dates for path in image.band.raster.files]


def paths_in(image: Any) -> list[str]:
    """The paths that were given, or none for an array."""
    if isinstance(image, str | PathLike):
        return [str(image)]
    if isinstance(image, list | tuple) and all(isinstance(each, str | PathLike) for each in image):
        return list(map(str, image))
    return []


def _channels(groups: dict[str | None, list[StackBand]]) -> dict[str | None, list[StackBand]]:
    if len(groups) > 1 and None in groups:
        odd = groups[None][0]
        raise InputError(
            f"{odd.raster.path}: {odd.name or 'its name'} gives no polarization, and others do; "
            "put VV, VH, HH or HV in its name, or leave it out"
        )
    if len(groups) < len(QUAD):
        return groups
    groups = {"HV": groups.get("VH", []), **groups}  # a monostatic radar's are the same
    if not groups.keys() >= set(QUAD):
        raise InputError(
            f"the images have {', '.join(map(str, groups))}; give one or two polarizations, or HH, HV and VV"
        )
    return {name: groups[name] for name in QUAD}


def _in_order_of_dates(groups: dict[str | None, list[StackBand]]) -> list[date] | None:
    """Sort each channel, keep the dates that all have, and return those, if the names give them."""
    by_channel = [[band.date for band in bands if band.date] for bands in groups.values()]
    if sum(map(len, by_channel)) < sum(map(len, groups.values())):
        if len(set(map(len, groups.values()))) > 1:
            counts = " and ".join(f"{len(bands)} of {name}" for name, bands in groups.items())
            raise InputError(
                f"there are {counts}, and no dates in their names to pair them by; give as many of each"
            )
        return None
    shared = set.intersection(*map(set, by_channel))
    if not shared:
        raise InputError(
            f"no date has all of {', '.join(map(str, groups))}; give the images of one polarization"
        )
    lacking = sorted(set().union(*by_channel) - shared)
    if lacking:
        warn(f"not every polarization is there on {', '.join(map(str, lacking))}, which the twin leaves out")
    for name, bands in groups.items():
        groups[name] = sorted(
            (band for band in bands if band.date in shared), key=lambda band: band.date or date.min
        )
        for earlier, later in pairwise(groups[name]):
            if earlier.date == later.date:
                raise InputError(
                    f"{earlier.raster.path} and {later.raster.path} are both {name or 'images'} of {later.date}; "
                    "merge them, or leave one out"
                )
    return sorted(shared)


def _fullest_date(bands: list[StackBand], reading: Reading) -> int:
    pixels = []
    for band in bands:
        sample = StackImage(band, band.raster, reading).image.sample
        share = np.mean([np.isfinite(tile).mean() for tile in sample])
        pixels.append(share * band.raster.box.area)
    return int(np.argmax(np.array(pixels) >= _FULL_ENOUGH * max(pixels)))


def _is_one_image(paths: Sequence[str], bands: list[StackBand]) -> bool:
    """Bands of one file that name neither polarizations nor dates may be anything."""
    if len(bands) == 1:
        return True
    is_one_file = len(paths) == 1 and not names_many(paths[0])
    return is_one_file and len({(band.polarization, band.date) for band in bands}) == 1


def _rasters_of(path: str, reading: Reading, stack: ExitStack) -> list[Raster]:
    """SNAP's folders, Sentinel-1's products and NetCDF files hold each polarization as an image of its own."""
    try:
        return stack_rasters([path], reading, stack)
    except SeveralImagesError as error:
        names = [name for name in error.names if polarization_in(name) and not NOT_BACKSCATTER.search(name)]
        channels = {(polarization_in(name), date_in(name)) for name in names}
        # A channel that comes twice is the two parts of complex data, or two calibrations.
        if len(names) < 2 or len(channels) < len(names):
            raise
    return [raster for name in names for raster in stack_rasters([path], replace(reading, band=name), stack)]


def open_stack(paths: Sequence[str], reading: Reading, stack: ExitStack) -> RealStack | Path:
    """From files, folders and patterns. If they are just one image, its path."""
    rasters = [raster for path in dict.fromkeys(paths) for raster in _rasters_of(path, reading, stack)]
    if len(rasters) == 1 and not rasters[0].has_named_bands:
        return rasters[0].path
    bands = [band for raster in rasters for band in backscatter_bands(raster)]
    if _is_one_image(paths, bands):
        return rasters[0].path
    kinds = {
        (band.is_complex, quantity_of(band.raster, reading.quantity)): band.raster.path for band in bands
    }
    if len(kinds) > 1:
        first, second, *_ = kinds.values()
        raise InputError(f"{first} and {second} do not hold the same quantity; fit each kind alone")
    groups = _channels(by_polarization(bands))
    dates = _in_order_of_dates(groups)
    first_channel = next(iter(groups.values()))
    if len(first_channel) > MAX_DATES:
        raise InputError(f"there are more than the limit of {MAX_DATES:,} dates; use a narrower pattern")
    allow_open_files(_READERS * len(rasters), "fit fewer dates")
    reference = _fullest_date(first_channel, reading)
    images = [
        [StackImage(band, first_channel[reference].raster, reading) for band in own]
        for own in groups.values()
    ]
    return RealStack(images, tuple(filter(None, groups)), dates, reference)
