"""The checks that take several images at once: between channels, and between dates.

Every pixel gives a statistic whose mean and variance follow from the scene, even where the response blurs regions
together. A tile keeps only their sums by region.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import special

from specklesim.base.arrays import Array
from specklesim.rendering.acquisition import Acquisition
from specklesim.rendering.renderer import Renderer
from specklesim.speckle.matrices import cholesky, diagonal, scaled_both_sides
from specklesim.speckle.sensor_looks import roughest_whole_looks
from specklesim.stats.polarimetry import log_determinant_moments
from specklesim.verification.checks import LEAST, Check, Comparison, compare
from specklesim.verification.tile_evidence import FAINTEST, ImageTheory, Tallies, Tally, TileEvidence

#: A weak eigenvalue feels a target long before an intensity does, so a pixel counts only if targets give under this share.
_TARGET_SHARE = 1e-4
#: What making fractional looks from whole ones, and float32, may move a correlation by.
_SLACK = 0.005
#: Float32 holds no pivot under the first, so the determinant is judged only where the mean's are over the second.
#: Flooring them then moves the log's variance by less than the third.
_LEAST_PIVOT = 1e-6
_LEAST_MEAN_PIVOT = 1e-3
_DETERMINANT_SLACK = 0.03
#: The statistics are skewed, the squared ones by up to 12. Cornish and Fisher's term allows a sixth of that.
_SKEW_ALLOWANCE = 2


def has_joint_laws(renderer: Renderer) -> bool:
    """Whether there is more to check between its images than that they are independent, pixel by pixel."""
    sensor = renderer.sensor
    return sensor.channels > 1 or sensor.ties_dates or bool(renderer.scene.changes)


def _date_pairs(dates: int) -> list[tuple[int, int]]:
    """Each date with the next, and the first with those at doubling distances and with the last."""
    far = {2**power for power in range(1, dates.bit_length())} | {dates - 1}
    return [(date - 1, date) for date in range(1, dates)] + [
        (0, date) for date in sorted(far) if 1 < date < dates
    ]


def _is_pure(theory: ImageTheory) -> Array:
    pure = theory.clutter > FAINTEST
    if theory.target_power is not None:
        pure &= theory.target_power < _TARGET_SHARE * theory.clutter
    return pure


class _Tallier:
    """Gathers one tile's `tallies`."""

    def __init__(self, renderer: Renderer) -> None:
        self._count = renderer.regions.nodata + 1
        self._looks = renderer.sensor.looks
        self._is_weighted = renderer.sensor.is_coherent
        self.tallies: Tallies = defaultdict(dict)

    def pair(
        self,
        name: str,
        detail: str,
        theories: tuple[ImageTheory, ImageTheory],
        mean: Array,
        powers: tuple[Array, Array],
        product: Array | None,
    ) -> None:
        """Two images, of which the first times the second's conjugate has this `mean`. It is `product`, if they have a phase."""
        first, second = theories
        pure = _is_pure(first) & _is_pure(second)
        regions = first.region_index[pure]
        clutters = [each.clutter[pure].astype(float) for each in theories]
        scale = np.sqrt(clutters[0] * clutters[1])
        squared = np.minimum(np.abs(mean[pure] / scale) ** 2, 1)

        def add(what: str, values: Array, theory: Array | float, variance: Array) -> None:
            self.tallies[name][f"{detail}, {what}"] = Tally.of(
                regions, self._count, values, theory, variance, _SLACK
            )

        if product is None:
            # Their difference is that of two independent images, times √(1 − γ²). So this is sharp where γ is near 1.
            difference = powers[0][pure] / clutters[0] - powers[1][pure] / clutters[1]
            variance = (1 - squared) ** 2 * (2 + 3 / roughest_whole_looks(self._looks))
            add("of intensity", 1 - self._looks * difference**2 / 2, squared, variance)
            return
        turned = product[pure] / scale * np.exp(-1j * np.angle(mean[pure]))
        add("at the true phase", turned.real, np.sqrt(squared), (1 + squared) / (2 * self._looks))
        add("across the true phase", turned.imag, 0.0, (1 - squared) / (2 * self._looks))

    def determinant(self, detail: str, theories: list[ImageTheory], mean: Array, matrices: Array) -> None:
        looks = self._looks
        count = len(theories)
        if looks < count:
            return
        to_unit = 1 / np.sqrt(np.maximum(diagonal(mean), FAINTEST))
        ours = diagonal(cholesky(scaled_both_sides(mean, to_unit))) ** 2
        theirs = diagonal(cholesky(scaled_both_sides(np.ascontiguousarray(matrices), to_unit))) ** 2
        pure = np.all([*map(_is_pure, theories), *(ours > _LEAST_MEAN_PIVOT)], axis=0)
        logs = np.log(np.maximum(theirs[:, pure], _LEAST_PIVOT) / ours[:, pure]).sum(axis=0)
        centre, variance = log_determinant_moments(count, looks)
        slacks = np.array([_SLACK, _DETERMINANT_SLACK])
        # Fractional looks through a response lie between this law and the next whole one.
        if self._is_weighted:
            slacks += np.abs(
                np.subtract(log_determinant_moments(count, math.ceil(looks)), (centre, variance))
            )
        of_square = special.polygamma(3, looks - np.arange(count)).sum() + 2 * variance**2
        regions = theories[0].region_index[pure]
        tallies = self.tallies["log-determinant"]
        tallies[f"{detail}mean"] = Tally.of(regions, self._count, logs, centre, variance, slacks[0])
        tallies[f"{detail}variance"] = Tally.of(
            regions, self._count, (logs - centre) ** 2, variance, of_square, slacks[1]
        )


def joint_tallies(
    renderer: Renderer,
    acquisition: Acquisition,
    theories: list[list[ImageTheory]],
    observed: Array,
    images: Array,
) -> Tallies:
    """`observed` is the intensity of the `images`, which have an axis of dates and one or two of channels, and no √2."""
    names = renderer.scene.speckle.polarizations or ("",)
    are_matrices = images.ndim > observed.ndim
    are_fields = images.dtype.kind == "c" and not are_matrices
    tallier = _Tallier(renderer)
    for date, of_date in enumerate(theories if len(names) > 1 else ()):
        when = f"date {date + 1}, " if len(theories) > 1 else ""
        if date == 0 or of_date is not theories[date - 1]:
            mean = acquisition.clutter_covariance(date)
        for row, col in zip(*np.triu_indices(len(names), 1), strict=True):
            product = None
            if are_matrices:
                product = images[date, row, col]
            elif are_fields:
                product = images[date, row] * images[date, col].conj()
            powers = (observed[date, row], observed[date, col])
            detail = f"{when}{names[row]} and {names[col]}"
            tallier.pair(
                "correlation of channels",
                detail,
                (of_date[row], of_date[col]),
                mean[row, col],
                powers,
                product,
            )
        if are_matrices:
            tallier.determinant(when, of_date, mean, images[date])

    for earlier, later in _date_pairs(len(theories)):
        for channel, mean in enumerate(acquisition.clutter_between(earlier, later)):
            product = None
            if are_fields:
                product = images[later, channel] * images[earlier, channel].conj()
            powers = (observed[later, channel], observed[earlier, channel])
            detail = f"dates {earlier + 1} and {later + 1} {names[channel]}".strip()
            tallier.pair(
                "coherence",
                detail,
                (theories[later][channel], theories[earlier][channel]),
                mean,
                powers,
                product,
            )
    return dict(tallier.tallies)


def joint_checks(tiles: list[TileEvidence], number: int, area: float, risk: float) -> Iterator[Check]:
    """For one region, of which `area` pixels count as one. The comparisons of each check share the `risk`."""
    for name, tallies in tiles[0].tallies.items():
        z = -special.ndtri(risk / 2 / len(tallies))
        comparisons = []
        for detail, tally in tallies.items():
            pixels, *sums = sum(tile.tallies[name][detail].sums[:, number] for tile in tiles) + np.zeros(4)
            count = pixels / area
            if count >= LEAST:
                measured, theory, variance = np.divide(sums, pixels)
                margin = math.sqrt(variance) * (z / math.sqrt(count) + _SKEW_ALLOWANCE * z * z / count)
                comparisons.append(Comparison.within(detail, measured, theory, margin + tally.slack))
        yield compare(name, *comparisons)
