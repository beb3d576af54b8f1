"""Pairs of looks at the same real ground: one to filter, and one with other speckle to check the result by.

A large image is sampled in tiles, so memory and time are bounded.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import Array, positive_logs
from specklesim.base.blocks import Box
from specklesim.errors import InputError, warn
from specklesim.evaluation.real.real_images import RealScene
from specklesim.evaluation.real.sublooks import imbalances, range_band, two_looks

#: The side of an image that is filtered, as in the suite. A complex tile is twice as wide.
_TILE = 256
#: So many tiles are taken, of the first so many that are tried, if this share of a tile is data.
_MAX_TILES = 32
_TRIES = 1000
_ENOUGH_DATA = 0.1
#: Each filter gets about so many pixels of a scene, which takes the built-in ones a minute in all.
_FILTERED_PIXELS = 2**22
#: An image has room for an interval's blocks if its looks have this many pixels along a side.
LEAST_SIDE = 32
#: Two looks of the same ground differ by about 0.4 dB in a square. Past this, they do not see the same.
_IMBALANCE_DB = 1.5


class LookPair(NamedTuple):
    """Intensities with NaN in their gaps, from the tile of this number. `field` is `observed` as complex numbers."""

    tile: int
    observed: Array
    check: Array
    field: Array | None = None


def _cuts(start: int, length: int, most: int) -> list[tuple[int, int]]:
    """The start and the length of even parts, none longer than `most`."""
    ends = np.linspace(start, start + length, math.ceil(length / most) + 1).astype(int).tolist()
    return [(low, high - low) for low, high in pairwise(ends)]


def sampled_tiles(scene: RealScene) -> list[Box]:
    """All of the tiles that hold data, or a random sample of them that is the same every time."""
    path = scene.dates[0].path
    widening = 2 if scene.is_complex else 1
    if min(scene.box.height, scene.box.width // widening) < LEAST_SIDE:
        raise InputError(
            f"{path}: too small to rank filters on; give at least {widening * LEAST_SIDE} × {LEAST_SIDE} pixels"
        )
    cols = _cuts(scene.box.col, scene.box.width, widening * _TILE)
    rows = _cuts(scene.box.row, scene.box.height, _TILE)
    count = len(cols) * len(rows)
    first_and_last = scene.dates[:1] + scene.dates[1:][-1:]
    tiles = []
    for number in np.random.default_rng(0).choice(count, min(count, _TRIES), replace=False):
        col, width = cols[number % len(cols)]
        row, height = rows[number // len(cols)]
        tile = Box(col, row, width, height)
        if any((date.image.read_with_nan(tile) > 0).mean() >= _ENOUGH_DATA for date in first_and_last):
            tiles.append(tile)
        if len(tiles) == _MAX_TILES:
            break
    if not tiles:
        raise InputError(f"{path}: hardly any of it is data; check its nodata, or point --window at the data")
    return tiles


def filtered_dates(scene: RealScene, tiles: list[Box]) -> list[list[int]]:
    """For each tile, the dates that are filtered. If there is no time for all, they take turns."""
    dates = len(scene.dates)
    each = min(max(_FILTERED_PIXELS // sum(tile.area for tile in tiles), 1), dates)
    return [[(number + turn * dates // each) % dates for turn in range(each)] for number in range(len(tiles))]


def spectrum_pairs(scene: RealScene, tiles: list[Box]) -> Iterator[LookPair]:
    """Each half of a complex image's spectrum is checked by the other. Its dates may be coherent, so they never meet."""
    turns = filtered_dates(scene, tiles)
    for index, date in enumerate(scene.dates):
        own = {number: tile for number, tile in enumerate(tiles) if index in turns[number]}
        if not own:
            continue
        band = range_band(map(date.image.read_stored, own.values()))
        differences = []
        for number, tile in own.items():
            first, second = two_looks(date.image.read_stored(tile), band)
            differences += imbalances(first, second).tolist()
            yield LookPair(number, np.abs(first) ** 2, np.abs(second) ** 2, first)
            yield LookPair(number, np.abs(second) ** 2, np.abs(first) ** 2, second)
        if differences and np.median(differences) > _IMBALANCE_DB:
            warn(
                f"{date.path}: the two halves of its spectrum differ by {np.median(differences):.1f} dB from place to "
                "place, so this ranking is not to be trusted. Range must run along the rows: is it transposed, or on a map?"
            )


def _gains(stack: Array) -> Array:
    """How bright each date is against the others, as rain or frost changes a whole scene."""
    logs = positive_logs(stack)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of pixels or dates with no data
        offsets = np.nanmedian(logs - np.nanmean(logs, axis=0), axis=(1, 2))
    return np.exp(np.nan_to_num(offsets))


def date_pairs(scene: RealScene, tiles: list[Box], checks: Array) -> Iterator[LookPair]:
    """Each date is checked by the mean of the others that its row of `checks` allows, brought to its own level."""
    for number, (tile, turn) in enumerate(zip(tiles, filtered_dates(scene, tiles), strict=True)):
        stack = np.array([date.image.read_with_nan(tile) for date in scene.dates])
        gains = _gains(stack)
        levelled = stack / gains[:, None, None]
        for index in turn:
            others = levelled[checks[index]]
            counts = np.isfinite(others).sum(axis=0)
            mean = np.nansum(others, axis=0) / np.where(counts, counts, np.nan)
            yield LookPair(number, stack[index], gains[index] * mean)
