"""The evidence of one tile: each of its images, with what the scene says that it should be."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array, Box

#: Under this an intensity is lost in float32's floor, as where a mean image is black.
FAINTEST = 1e-30


class Fault(NamedTuple):
    """A fault: the pixels that are plainly wrong, and a description of how."""

    detail: str
    where: Array


@dataclass(frozen=True, eq=False)
class ImageTheory:
    """The theory of one channel's image, on all the dates that share its ground.

    `clutter` and `target_power` add up to the expected intensity; `clutter` is NaN where it is not known.
    """

    box: Box
    region_index: Array
    region_counts: dict[int, int]
    modulation: Array | None
    sigma: Array
    noise: Array
    clutter: Array
    target_power: Array | None
    #: Where σ varies under a response: the speckle's correlation with the next pixel along x, and along y.
    neighbours: Array | None
    #: The targets that the render lists, and those that the scene places singly.
    targets: Array
    placed: Array


@dataclass(frozen=True)
class Tally:
    """Sums over each region's pixels, by its number: of 1, of a statistic, of its mean in theory, and of its variance."""

    sums: Array
    slack: float

    @classmethod
    def of(
        cls,
        regions: Array,
        count: int,
        values: Array,
        theory: Array | float,
        variance: Array | float,
        slack: float,
    ) -> "Tally":
        """Sum over the pixels of each of `count` regions. Approximations may move the mean by `slack`."""
        terms = np.broadcast_arrays(1.0, values, theory, variance)
        return cls(np.array([np.bincount(regions, term, count) for term in terms]), slack)


class ShipPower(NamedTuple):
    """One ship's `measured` and `listed` power in one image.

    The first has at most this `variance`, and no one value of speckle weighs more in it than `scale`.
    """

    region: int
    name: str
    measured: float
    listed: float
    variance: float
    scale: float


#: By the name of a check, and then by what it compares.
Tallies = dict[str, dict[str, Tally]]
#: A processed image's sums for each region: by the name of a check, and then by the image and what is compared.
PairedSums = dict[str, dict[tuple[str, str], Array]]


@dataclass(frozen=True)
class TileEvidence:
    """The evidence of one tile.

    `observed` is intensity as (dates, channels, rows, cols); `theories` is by date and channel.
    """

    theories: list[list[ImageTheory]]
    observed: Array
    #: For complex data.
    phases: Array | None
    #: Each region's pixels, on the date on which it has most.
    region_counts: dict[int, int]
    is_stored: bool
    tallies: Tallies
    #: With an atmosphere: each date's true phase, less the scene's other terms.
    delays: Array | None
    paired: PairedSums
    ship_powers: list[ShipPower]
    faults: dict[str, Fault] = field(default_factory=dict)

    @property
    def region_index(self) -> Array:
        """Each pixel's region on the first date, against which a fault is counted."""
        return self.theories[0][0].region_index
