"""The dates and polarizations of an image that its twin can have."""

from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from specklesim.base.resources import allow_open_files
from specklesim.errors import InputError, warn
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ImageStack
from specklesim.raster.bands import listing
from specklesim.raster.reader import spread_boxes
from specklesim.scene.dates import MAX_DATES
from specklesim.stats.polarimetry import QUAD

#: The texture is fitted to the first date that has this share of the data of the fullest.
_FULL_ENOUGH = 0.95
#: Each thread that reads a file holds it open.
_READERS = 4


@dataclass(frozen=True)
class RealStack:
    """`images[channel][date]` has every channel on every date. `polarizations` and `dates` are empty if no names give them."""

    images: list[list[ImageBand]]
    polarizations: tuple[str, ...]
    dates: list[date]
    reference_date: int

    @property
    def reference(self) -> ImageBand:
        """The image whose texture is fitted."""
        return self.images[0][self.reference_date]


def _sampled_level(band: ImageBand) -> float:
    intensity = np.concatenate([band.image.read_with_nan(box).ravel() for box in spread_boxes(band.box)])
    known = intensity[np.isfinite(intensity)]
    return float(known.mean()) if known.size else 0.0


def _channels(image: ImageStack) -> dict[str | None, list[ImageBand]]:
    """Return the channels that a scene can have, under the names that it has for them."""
    groups = image.channels
    if len(groups) > 1 and None in groups:
        raise InputError(
            f"{groups[None][0].title}: its name gives no polarization, and others do; put VV, VH, HH or HV in it, or leave it out"
        )
    if not groups.keys() <= {None, "VH", *QUAD}:
        # The co-polarized channel is the brighter. It need not come first: SNAP puts Sentinel-1's VH before its VV.
        by_level = sorted(groups, key=lambda name: -_sampled_level(groups[name][0]))
        names = dict(zip(by_level, ("VV", "VH"), strict=False))
        calls = " and ".join(f"{old} is {new}" for old, new in names.items())
        warn(
            f"{image.first.path}: a scene's polarizations are named from H and V, so by their brightness {calls}"
        )
        return {new: groups[old] for old, new in names.items()}
    if len(groups) < len(QUAD):
        return groups
    groups = {"HV": groups.get("VH", []), **groups}  # a monostatic radar's are the same
    if not groups.keys() >= set(QUAD):
        raise InputError(
            f"the images have {', '.join(image.polarizations)}; give one or two polarizations, or HH, HV and VV"
        )
    return {name: groups[name] for name in QUAD}


def _shared_dates(groups: dict[str | None, list[ImageBand]]) -> list[date]:
    """Return the dates that every channel has, each of which it must have once."""
    by_channel = [{band.date for band in bands if band.date} for bands in groups.values()]
    shared = set.intersection(*by_channel)
    if not shared:
        raise InputError(
            f"no date has all of {', '.join(map(str, groups))}; give the images of one polarization"
        )
    lacking = sorted(set().union(*by_channel) - shared)
    if lacking:
        warn(f"not every polarization is there on {', '.join(map(str, lacking))}, which the twin leaves out")
    for name, bands in groups.items():
        for earlier, later in pairwise(bands):
            if earlier.date == later.date and later.date in shared:
                raise InputError(
                    f"{earlier.title} and {later.title} are both {name or 'images'} of {later.date}; merge them, or leave one out"
                )
    return sorted(shared)


def real_stack(image: ImageStack) -> RealStack | None:
    """Return None if the twin is of the image's first band alone."""
    if len(image.bands) == 1:
        return None
    if len({(band.path, band.date, band.polarization) for band in image.bands}) == 1:  # they may be anything
        names = listing([band.name for band in image.bands])
        warn(
            f"{image.first.path}: has {len(image.bands)} bands: {names}; choose one with --band. The first is used"
        )
        return None
    image.require_one_quantity()
    groups = _channels(image)
    dates = _shared_dates(groups) if image.dates else []
    images = [[band for band in bands if not dates or band.date in dates] for bands in groups.values()]
    if len(set(map(len, images))) > 1:
        counts = " and ".join(f"{len(bands)} of {name}" for name, bands in groups.items())
        raise InputError(
            f"there are {counts}, and no dates in their names to pair them by; give as many of each"
        )
    if len(images[0]) > MAX_DATES:
        raise InputError(f"there are more than the limit of {MAX_DATES:,} dates; use a narrower pattern")
    allow_open_files(_READERS * len(image.files), "fit fewer dates")
    shares = np.array(
        [np.mean([np.isfinite(tile).mean() for tile in band.image.sample]) for band in images[0]]
    )
    return RealStack(
        images, tuple(filter(None, groups)), dates, int(np.argmax(shares >= _FULL_ENOUGH * shares.max()))
    )
