"""The checks of an image that is denoised or geocoded.

Its mean is known at every pixel. Its law and its correlation have no closed form, as they change with each slope and with
the noise. So each statistic is set beside that of a *reference*: another draw of speckle over the same ground, through the
same steps. The differences are summed in cells of the radar's pixels, which are wider than the speckle's correlation. In a
right image each cell's sum is as likely to have either sign, and Hoeffding's inequality then bounds their total.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import special

from specklesim.base.blocks import Array
from specklesim.fields.noise import derived_seed
from specklesim.rendering.block import Block
from specklesim.rendering.processing import ProcessedAcquisition
from specklesim.rendering.renderer import Renderer
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.response import conservative_gamma_looks
from specklesim.verification.checks import Check, Comparison, compare, image_name, speckle_dependence
from specklesim.verification.tile_evidence import FAINTEST, PairedSums, TileEvidence

#: A cell is at least so many of the radar's pixels wide, and so many times the reach of the correlation or a pixel of the map.
_LEAST_CELL = 12
_REACHES_IN_A_CELL = 4
#: Fewer cells than this are too few to judge.
_LEAST_CELLS = 30
#: What tables and float32 may move a statistic by.
_SLACK = 1e-3
#: The rows of a statistic's sums. Each has a column for each region.
_OWN, _REFERENCE, _SQUARES, _PIXELS, _CELLS, _VARIANCE = range(6)

_MEAN = "mean of the return"
_LOOKS = "looks"
_LAW = "law of the return"
_TARGETS = "targets in the image"
#: These statistics are half of a squared difference, which gives a correlation.
_NEIGHBOURS = "speckle correlation"
_CHANNELS = "correlation of channels"
_DATES = "correlation of dates"
_MATRIX = "covariance of channels"


def _cells(renderer: Renderer, block: Block) -> Array:
    """Number each pixel's cell from 0. Ground that layover puts at one range shares a cell, as it shares its speckle."""
    reaches = [max(speckle_dependence(each).reach) for each in set(renderer.sensor.region_responses)]
    coarseness = renderer.terrain.coarseness if renderer.terrain else ()
    side = max(_LEAST_CELL, _REACHES_IN_A_CELL * max([*reaches, *coarseness]))
    bins, lines = (
        block.cropped(each) // side for each in np.broadcast_arrays(*block.ground.radar_coordinates())
    )
    return ((lines - lines.min()) * (np.ptp(bins) + 1) + bins - bins.min()).astype(np.int64)


class _Summer:
    """This sums pairs of statistics over the cells of each region on one date. NaN is left out."""

    def __init__(self, regions: Array, count: int, cells: Array) -> None:
        groups, self._groups = np.unique(cells * count + regions, return_inverse=True)
        self._owners = groups % count
        self._count = count

    def __call__(self, pair: Array, variance: Array | float = 0.0) -> Array:
        own, reference = pair
        is_known = ~np.isnan(own + reference)
        groups = self._groups.reshape(own.shape)[is_known]
        terms = np.broadcast_arrays(own, reference, 1.0, variance)
        own, reference, pixels, variance = (
            np.bincount(groups, each[is_known], len(self._owners)) for each in terms
        )
        rows = (own, reference, (own - reference) ** 2, pixels, pixels > 0, variance)
        return np.array([np.bincount(self._owners, row, self._count) for row in rows])


def _next_pixels(values: Array, x: int, y: int) -> Array:
    rims = [(0, 0), (0, y), (0, x)]
    return np.pad(values, rims, constant_values=np.nan)[:, y:, x:]


def _largest_misses(block: Block, date: int, observed: Array, expected: Array, count: int) -> Array:
    """Return how far each region's amplitudes lie from those expected at most, in amplitudes of the clutter."""
    acquisition = block.acquisition
    assert isinstance(acquisition, ProcessedAcquisition)
    clutter = acquisition.clutter_on_grid(date)
    misses = np.abs(np.sqrt(observed) - np.sqrt(expected)) / np.sqrt(np.maximum(clutter, FAINTEST))
    largest = np.zeros(count)
    regions = block.cropped(block.ground.on(date).partition.index)
    np.fmax.at(largest, regions.ravel(), np.fmax.reduce(misses, axis=0).ravel())
    return largest


def paired_sums(
    renderer: Renderer, block: Block, observed: Array, matrices: Array | None, unknown: Array
) -> PairedSums:
    """Sum the statistics of a tile's `observed` intensity, as (dates, channels, rows, cols), beside those of a reference.

    `matrices` are the whole covariances, if it has them. The mean is `unknown` at some pixels.
    """
    reference = block.acquisition.detected(derived_seed(renderer.scene.speckle.seed or 0, "reference"))
    of_reference = diagonal(reference) if renderer.sensor.forms_matrices else reference
    all_expected = block["expected"].reshape(-1, *observed.shape[1:])
    cells = _cells(renderer, block)
    count = renderer.regions.nodata + 1
    names = renderer.scene.speckle.polarizations or ("",)
    spread = 1 / math.sqrt(renderer.looks)
    sums: PairedSums = defaultdict(dict)
    before = None
    for date, images in enumerate(observed):
        expected = all_expected[min(date, len(all_expected) - 1)]
        expected = np.where((expected > FAINTEST) & ~unknown, expected, np.nan).astype(float)
        summed = _Summer(block.cropped(block.ground.on(date).partition.index), count, cells)
        # For each channel, the image and the reference, less their mean of 1.
        ratios = np.stack([images, of_reference[date]], axis=1) / expected[:, None] - 1
        for channel, pair in enumerate(ratios):
            image = image_name(renderer.scene, date, channel, len(observed))
            variance = pair[1] ** 2
            # Rounding may leave so few steps that the mean is known only roughly.
            sums[_MEAN][image, "over the expected"] = summed(
                pair if renderer.sensor.rounding else pair * [[[1]], [[0]]]
            )
            sums[_LOOKS][image, ""] = summed(pair**2)
            for edge in (-spread, 0, spread):
                is_below = np.where(np.isnan(pair), np.nan, pair < edge)
                sums[_LAW][image, f"share below {1 + edge:.2f} of the mean"] = summed(is_below)
            others = {(_NEIGHBOURS, f"lag {lag}"): _next_pixels(pair, *lag) for lag in ((1, 0), (0, 1))}
            others |= {(_CHANNELS, f"with {names[other]}"): ratios[other] for other in range(channel)}
            if before is not None:
                others[_DATES, "with the date before"] = before[channel]
            for (name, detail), other in others.items():
                sums[name][image, detail] = summed((pair - other) ** 2 / 2, (variance + other[1] ** 2) / 2)
            if matrices is None or not renderer.sensor.forms_matrices:
                continue
            for col in range(channel):
                products = np.array([each[date, channel, col] for each in (matrices, reference)])
                products = products / np.sqrt(expected[channel] * expected[col])
                sums[_MATRIX][image, f"with {names[col]}, real part"] = summed(products.real)
                sums[_MATRIX][image, f"with {names[col]}, imaginary part"] = summed(products.imag)
        if len(block.ground.on(date).targets) or len(block.ground.ships):
            sums[_TARGETS][f"date {date + 1}" * (len(observed) > 1), ""] = _largest_misses(
                block, date, images, expected, count
            )
        before = ratios
    return sums


def _comparison(name: str, detail: str, sums: Array, risk: float) -> Comparison:
    """Compare a statistic's mean with the reference's, in the terms in which it is usually given."""
    own, reference = sums[[_OWN, _REFERENCE]] / sums[_PIXELS]
    margin = math.sqrt(2 * math.log(2 / risk) * sums[_SQUARES]) / sums[_PIXELS]
    if name == _MEAN:
        return Comparison.within(detail, 1 + own, 1 + reference, margin + _SLACK)
    if name == _LOOKS:
        variances = np.maximum(
            [own, reference, reference * (1 + _SLACK) + margin, reference * (1 - _SLACK) - margin], FAINTEST
        )
        return Comparison(detail, *(1 / variances))
    if name in (_NEIGHBOURS, _CHANNELS, _DATES):
        variance = max(sums[_VARIANCE] / sums[_PIXELS], FAINTEST)
        return Comparison.within(
            detail, 1 - own / variance, 1 - reference / variance, margin / variance + _SLACK
        )
    return Comparison.within(detail, own, reference, margin + _SLACK)


def _target_check(renderer: Renderer, tiles: list[TileEvidence], number: int, risk: float) -> Iterator[Check]:
    """Check that no pixel lies further from its mean than clutter can move it, as one would if a target were missing."""
    misses = [each[number] for tile in tiles for each in tile.paired.get(_TARGETS, {}).values()]
    if misses and not renderer.sensor.rounding:
        looks = conservative_gamma_looks(renderer.sensor.looks)
        pixels = sum(tile.observed.size for tile in tiles)
        # The mean holds one amplitude of the clutter, and denoising takes off at most one.
        limit = math.sqrt(special.gammainccinv(looks, risk / pixels) / looks) + 2
        yield compare(_TARGETS, Comparison("largest miss, over the clutter", max(misses), 0, 0, limit))


def processed_checks(
    renderer: Renderer, tiles: list[TileEvidence], number: int, risk: float
) -> Iterator[Check]:
    """Yield the checks of one region's processed image. Each has a chance `risk` of a false alarm."""
    for name, statistics in tiles[0].paired.items():
        if name == _TARGETS:
            continue
        comparisons = []
        for key in statistics:
            sums = np.sum([tile.paired[name][key][:, number] for tile in tiles], axis=0)
            if sums[_CELLS] >= _LEAST_CELLS:
                comparisons.append(
                    _comparison(name, ", ".join(filter(None, key)), sums, risk / len(statistics))
                )
        yield compare(name, *comparisons)
    yield from _target_check(renderer, tiles, number, risk)
