"""The checks of a sea and its ships: the level that the wind gives, the random patterns, and each ship's power.

A stored σ is held to the scene's own draw pixel by pixel. Here that draw is held to the wind's formulas, and to the strengths
that the scene gives. Each ship's power is summed from the image itself.
"""

import math
from collections.abc import Iterator

import numpy as np

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.fields.octaves import Octaves
from specklesim.ground.factors import NEPERS_PER_DB
from specklesim.ground.object_table import hulls_on
from specklesim.ground.outlines import OWNER, clipped_runs, pixels_in
from specklesim.ground.sea import Wind, log_deviation
from specklesim.ground.wind_models import sea_sigma
from specklesim.rendering.block import Block
from specklesim.rendering.objects import UPRIGHT_BOX, rows_of
from specklesim.rendering.processing import ProcessedAcquisition
from specklesim.rendering.renderer import Renderer
from specklesim.speckle.response import conservative_gamma_looks
from specklesim.stats.spatial import dependence, share_limits
from specklesim.verification.checks import MIN_INDEPENDENT_VALUES, Check, Comparison, compare, image_name
from specklesim.verification.factor_checks import GENERATOR_SLACK, correlated_square_limits, rms_comparison
from specklesim.verification.stored_render import NOT_NUMBERS, numbers_by_id
from specklesim.verification.tile_evidence import FAINTEST, Fault, ImageTheory, ShipPower, TileEvidence

#: The wind's tables, and float32, keep σ within so many dB of the formulas.
_SAME_DB = 0.02
#: The level is judged at every so many pixels, and the patterns in so many boxes.
_LEVEL_STEP = 16
_PATTERN_BOXES = 8
#: A listed object's numbers agree to this.
_SAME = 1e-3


def _level_comparisons(renderer: Renderer, wind: Wind, box: Box) -> Iterator[Comparison]:
    """Compare the wind's factor with the formulas at its worst pixel, on the first and on the last date."""
    geometry = renderer.geometry
    picked = np.s_[::_LEVEL_STEP, ::_LEVEL_STEP]
    cols, rows = (each[picked].ravel() for each in np.broadcast_arrays(*pixel_centres(box)))
    incidence = geometry.incidence(cols, rows)
    by_terrain = (np.cos(incidence) / math.cos(geometry.middle_incidence)) ** wind.exponent

    def sampled(values: Array) -> Array:
        return np.broadcast_to(values, box.shape)[picked].ravel().astype(float)

    gain = wind.over(box)
    for date in {0, renderer.sensor.dates - 1}:
        speed = sampled(wind.speed(date, box))
        azimuth = sampled(wind.direction(date, box)) - geometry.bearing
        for channel, (name, plane) in enumerate(zip(wind.polarizations, gain(date), strict=True)):
            ours = 10 * np.log10(sampled(plane) * by_terrain)
            theory = 10 * np.log10(sea_sigma(name, speed, azimuth, np.degrees(incidence)))
            if not np.isnan(theory).all():
                worst = np.nanargmax(np.abs(ours - theory))
                detail = f"{image_name(renderer.scene, date, channel, renderer.sensor.dates)}, dB".strip(", ")
                yield Comparison.within(detail, ours[worst], theory[worst], _SAME_DB)


def _deviation_check(name: str, gains: list[Array], deviation: float, field: Octaves, risk: float) -> Check:
    """Check the deviation of the logarithm of a gain of mean 1, whose pattern is no more correlated than this `field`."""
    count = sum(each.size for each in gains)
    limits = correlated_square_limits(field.correlation, np.array(field.extent), count, risk)
    if limits is None:
        return compare(name)
    squares = sum(np.sum((np.log(each) + deviation**2 / 2) ** 2, dtype=float) for each in gains)
    measured = math.sqrt(squares / count) / NEPERS_PER_DB
    return compare(
        name, rms_comparison("deviation, dB", measured, deviation / NEPERS_PER_DB, limits, GENERATOR_SLACK)
    )


def _share_check(masks: list[Array], share: float, field: Octaves, risk: float) -> Check:
    # Where a normal field passes a threshold, that is no more correlated than the field itself.
    count = sum(each.size for each in masks) / dependence(field.correlation, field.extent).area
    if count < MIN_INDEPENDENT_VALUES:
        return compare("slicks")
    measured = sum(each.sum() for each in masks) / sum(each.size for each in masks)
    return compare(
        "slicks",
        Comparison("share", measured, share, *map(float, share_limits(np.array(share), count, risk))),
    )


def sea_checks(renderer: Renderer, boxes: list[Box], number: int, risk: float) -> Iterator[Check]:
    """Yield the checks of one region's wind, swell and slicks, as if it filled these boxes of the grid."""
    sea = renderer.ground.sigma.sea
    region = renderer.scene.regions[renderer.regions.names[number]]
    boxes = boxes[:: len(boxes) // _PATTERN_BOXES + 1]
    if wind := sea.winds.get(number):
        yield compare(
            "sea level", *(each for box in boxes for each in _level_comparisons(renderer, wind, box))
        )
        if wind.gusts:
            gains = [wind.gust_factors(0, box) for box in boxes]
            yield _deviation_check("gusts", gains, log_deviation(wind.settings.gusts), wind.gusts, risk)
    if region.swell:
        gains = [sea.swells[number].over(box)(0) for box in boxes]
        yield _deviation_check(
            "swell", gains, NEPERS_PER_DB * region.swell.deviation_db, sea.swells[number].groups, risk
        )
    if region.slicks and 0 < region.slicks.share < 1:
        masks = [sea.slicks[number].mask(0, box) for box in boxes]
        yield _share_check(masks, region.slicks.share, sea.slicks[number].field, risk)


def _speckle_weight(renderer: Renderer) -> float:
    """Return the most that one independent value of speckle weighs in a sum over the image's pixels, in units of their clutter.

    It is the peak of the response's spectrum, shared among the looks. A geocoded image may repeat each of the radar's pixels.
    """
    peak = 1.0
    for response in filter(None, renderer.sensor.region_responses):
        peak = max(
            peak,
            math.prod(np.abs(np.fft.fft(axis.taps, 2048)).max() ** 2 for axis in (response.x, response.y)),
        )
    if renderer.terrain:
        peak *= math.prod(max(1 / each, 1) for each in renderer.terrain.coarseness) * math.prod(
            renderer.terrain.cells
        )
    return peak / conservative_gamma_looks(renderer.sensor.looks)


def _means(block: Block, theories: list[ImageTheory], date: int) -> tuple[Array, Array]:
    """Return each channel's mean of the image, and that of its clutter and noise."""
    acquisition = block.acquisition
    if isinstance(acquisition, ProcessedAcquisition):
        return acquisition.expected(date), acquisition.clutter_on_grid(date)
    clutter = np.array([theory.clutter for theory in theories])
    return clutter + [theory.target_power for theory in theories], clutter


def ship_powers(
    renderer: Renderer, block: Block, theories: list[list[ImageTheory]], observed: Array
) -> Iterator[ShipPower]:
    """Yield the power of each ship of a tile in each image: its listed one, plus what its pixels hold over their mean."""
    if not len(block.ground.ships):
        return
    weight = _speckle_weight(renderer)
    for date, images in enumerate(observed):
        ships = hulls_on(block.ground.ships, date)
        runs = clipped_runs(block.ground.ship_frame.runs(ships), block.box)
        if not len(runs):
            continue
        expected, clutter = _means(block, theories[date], date)
        for owner in np.unique(runs[:, OWNER]):
            _, rows, cols = pixels_in(runs[runs[:, OWNER] == owner])
            pixels = (rows - block.box.row, cols - block.box.col)
            region = int(theories[date][0].region_index[pixels][len(rows) // 2])
            for channel, image in enumerate(images):
                mean = expected[channel][pixels].astype(float)
                noise = clutter[channel][pixels].astype(float)
                if np.isnan(mean).all():
                    continue
                listed = 10 ** (ships["power_db"][owner, channel] / 10)
                scale = weight * np.nanmax(noise)
                name = f"{image_name(renderer.scene, date, channel, len(observed))}, id {ships['id'][owner]}".strip(
                    ", "
                )
                measured = listed + np.nansum(image[pixels] - mean)
                yield ShipPower(region, name, measured, listed, scale * np.nansum(2 * mean + noise), scale)


def power_checks(tiles: list[TileEvidence], number: int, risk: float) -> Iterator[Check]:
    """Check the power of each ship that lies on a region.

    Speckle's share in it is a weighted sum of noncentral χ², whose tails are bounded by its variance and its largest weight.
    """
    ships = [each for tile in tiles for each in tile.ship_powers if each.region == number]
    comparisons = []
    for ship in ships:
        exponent = math.log(2 * len(ships) / risk)
        margin = math.sqrt(2 * exponent * ship.variance) + exponent * ship.scale + _SAME * ship.listed
        # A fainter ship is lost in the clutter, and is judged with the pixels of all targets.
        if margin < ship.listed:
            powers = (max(ship.measured, FAINTEST), ship.listed, ship.listed - margin, ship.listed + margin)
            comparisons.append(Comparison(f"{ship.name}, dB", *(10 * np.log10(powers))))
    if comparisons:
        yield compare("power of ships", *comparisons)


def other_objects(renderer: Renderer, own: Block, listed: dict[int, dict[str, float]]) -> Fault:
    """Find the boxes of the objects that a render lists otherwise than the scene gives them, or that only one of the two has."""
    table = renderer.objects(own.ground.ships).table()
    names = [name for name in table.dtype.names or () if name not in NOT_NUMBERS]
    ours = numbers_by_id(rows_of(table))
    wrong = np.zeros(own.box.shape, bool)
    tile = own.box.relative_to(renderer.window)
    for id_, row in (*ours.items(), *listed.items()):
        left, top, right, bottom = (int(row[name]) for name in UPRIGHT_BOX)
        part = Box(left, top, right - left, bottom - top).clip(tile)
        if part.area:
            first, second = (
                [each.get(id_, {}).get(name, math.inf) for name in names] for each in (ours, listed)
            )
            wrong[part.within(tile)] |= not np.allclose(first, second, rtol=0, atol=_SAME, equal_nan=True)
    return Fault("pixels in the boxes of objects that are not the scene's", wrong)
