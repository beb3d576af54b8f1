"""Filters of a stack of dates. Each makes one image that all dates share, and multiplies a filtered date by it.

"quegan" is that of Quegan and Yu (2001), *Filtering of Multichannel SAR Images*. "ratio" follows Zhao and others (2019),
*Ratio-Based Multitemporal SAR Images Denoising: RABASAR*, with any of our filters in both of its steps.
Memory does not grow with the dates, which are read one at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from specklesim.base.arrays import Array, positive_logs, squares
from specklesim.base.blocks import Box, in_threads
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError, plain_name
from specklesim.filters.local import boxcar, inner
from specklesim.filters.registry import STACK_FILTERS
from specklesim.filters.running import FilteredTile, FilterSetup
from specklesim.raster.aligning import Read
from specklesim.speckle.images import RadarImage
from specklesim.speckle.look_limits import MAX_LOOKS
from specklesim.speckle.quantities import from_intensity

#: Stores the tiles of an image, and gives the function that reads any box of it back.
Keep = Callable[[Iterable[tuple[Box, Array]]], Read]

_SIDE = 512
#: The looks of the mean are measured in squares of this side, if there are so many: in the one at this quantile of roughness.
_SQUARE = 12
_LEAST_SQUARES = 20
_FLATTEST = 0.1


class _DerivedImage(RadarImage):
    """Intensity that was computed from images which are checked already. Only NaN is a gap."""

    def __init__(self, compute: Read, box: Box) -> None:
        super().__init__(compute, box, "intensity", "the stack", np.nan)
        self._compute = compute

    def read(self, box: Box) -> tuple[Array, Array]:
        values = self._compute(box)
        return values, np.isfinite(values)


def _mean_over_dates(images: Iterable[Array], shape: tuple[int, int]) -> Array:
    """Of those that have data at each pixel."""
    total = np.zeros(shape)
    count = np.zeros(shape)
    for image in images:
        valid = np.isfinite(image)
        total += np.where(valid, image, 0)
        count += valid
    return total / np.where(count > 0, count, np.nan)


def _looks_of_mean(mean: RadarImage, looks: float, dates: int) -> float:
    """Coherent dates average to fewer looks than they add up to, as the mean's flattest squares show."""
    from specklesim.stats.cumulants import inverse_trigamma  # SciPy takes longer to load than `lee` to run

    cells = np.concatenate([squares(positive_logs(tile), _SQUARE) for tile in mean.sample])
    variances = cells.var(axis=(1, 2), ddof=1)
    variances = variances[variances > 0]
    if len(variances) < _LEAST_SQUARES:
        return looks * dates
    return float(np.clip(inverse_trigamma(float(np.quantile(variances, _FLATTEST))), looks, looks * dates))


def _over_positive(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)


@dataclass(frozen=True)
class StackSetup:
    """A filter of stacks, with its options checked. It runs the `spatial` filter on each date."""

    name: str
    options: dict[str, Any]
    spatial: FilterSetup

    @classmethod
    def of(cls, name: str, given: Mapping[str, Any]) -> "StackSetup":
        options = dict(STACK_FILTERS[name].defaults) | {
            key: value for key, value in given.items() if value is not None
        }
        if name == "ratio":
            spatial = FilterSetup.of(options.pop("using"), options)
            return cls(name, {"using": spatial.name, **spatial.options}, spatial)
        for key in options.keys() - {"size"}:
            raise InputError(f'{name} has no option "{key}"; it takes only size')
        spatial = FilterSetup.of("boxcar", options)
        return cls(name, spatial.options, spatial)

    @property
    def uses_looks(self) -> bool:
        return self.spatial.uses_looks

    def _detail(self, images: Sequence[RadarImage], box: Box) -> tuple[Box, Array]:
        """The mean over dates of each pixel over its local mean."""
        size = self.options["size"]
        outer = box.grow(size // 2, size // 2)
        held = outer.clip(images[0].box)

        def over_local_mean(image: RadarImage) -> Array:
            tile = np.pad(image.read_with_nan(held), held.padding_to(outer), mode="edge")
            return _over_positive(inner(tile, size // 2), boxcar(tile, 1, size))

        detail = _mean_over_dates(map(over_local_mean, images), box.shape)
        return box, np.where(np.isnan(detail), 1, detail)  # where no date has a mean above zero

    def _shared(
        self, images: Sequence[RadarImage], looks: float, threads: int | None
    ) -> Iterator[tuple[Box, Array]]:
        whole = images[0].box
        if self.name == "quegan":
            return in_threads(lambda box: self._detail(images, box), whole.blocks(_SIDE, _SIDE), threads)
        mean = _DerivedImage(
            lambda box: _mean_over_dates((each.read_with_nan(box) for each in images), box.shape), whole
        )
        # A network is told no more than it has learned.
        _, most = self.spatial.entry.learned_looks or (0, MAX_LOOKS)
        tiles = self.spatial.tiles(mean, min(_looks_of_mean(mean, looks, len(images)), most), threads)
        return ((tile.box, tile.values) for tile in tiles)

    def _date(
        self, image: RadarImage, shared: Read, looks: float, threads: int | None
    ) -> Iterator[FilteredTile]:
        def to_filter(box: Box) -> Array:
            if self.name == "ratio":
                return _over_positive(image.read_with_nan(box), shared(box))
            return image.read_with_nan(box)

        for tile in self.spatial.tiles(_DerivedImage(to_filter, image.box), looks, threads):
            intensity, valid = image.read(tile.box)
            # A mean of zero or less has no ratio, and stands for every date.
            product = shared(tile.box) * np.where(np.isnan(tile.values), 1, tile.values)
            values = np.where(valid, product, intensity)
            if image.quantity != "intensity":
                values = from_intensity(np.maximum(values, 0), image.quantity)
            zeros_left = int(np.count_nonzero(np.isfinite(intensity) & ~valid))
            yield FilteredTile(tile.box, values, int(valid.sum()), tile.negative, zeros_left)

    def dates(
        self, images: Sequence[RadarImage], looks: float, threads: int | None, keep: Keep
    ) -> list[Iterator[FilteredTile]]:
        """The tiles of each image, in its own quantity. The images are the dates of one polarization, on one grid."""
        if len(images) < 2:
            raise InputError(
                f"{self.name} filters a stack, and {images[0].name.rstrip(',')} is the only date of its polarization; "
                "give a file with a band for each date, or a folder of them"
            )
        shared = keep(self._shared(images, looks, threads))
        return [self._date(image, shared, looks, threads) for image in images]


AnySetup = FilterSetup | StackSetup


def any_setup(chosen: StrPath, given: Mapping[str, Any]) -> AnySetup:
    """For a filter of single images or of stacks."""
    name = plain_name(str(chosen)).removesuffix("-yu")
    if name in STACK_FILTERS:
        return StackSetup.of(name, given)
    return FilterSetup.of(chosen, given)
