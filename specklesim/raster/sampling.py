"""Choosing tiles of a large raster so that every region is seen, in bounded memory."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from specklesim.base.blocks import Box, in_threads

SIDE = 512
#: A window of up to this many pixels is taken whole.
WHOLE = 2048 * 2048
MAX_TILES = 24
#: The tiles are chosen from among so many, which is all those of a land-cover tile of 36,000² pixels.
MAX_SCANNED = 5200
#: A region counts as having so many pixels already, as fewer than that are of little use.
_HEAD_START = 2000


def _candidates(window: Box, count: int, side: int) -> list[Box]:
    """Up to `count` tiles, in a random but fixed order. In a thin window they are long."""
    width = min(window.width, max(side, side**2 // window.height))
    height = min(window.height, side**2 // width)
    across = math.ceil(window.width / width)
    total = across * math.ceil(window.height / height)
    random = np.random.RandomState(0)  # the legacy generator, whose draws no release of NumPy may change
    if total <= count:
        picks = random.permutation(total)
    else:
        picks = random.randint(total, size=count, dtype=np.int64)
    boxes = []
    for pick in dict.fromkeys(picks.tolist()):
        row, col = divmod(pick, across)
        boxes.append(Box(window.col + col * width, window.row + row * height, width, height).clip(window))
    return boxes


def sample_boxes(
    window: Box,
    census: Callable[[Box], Mapping[int, int]],
    scanned: int = MAX_SCANNED,
    most: float = math.inf,
) -> list[Box]:
    """The window itself if it is small, or else its best tiles. `census` counts a tile's pixels by region.

    They hold at `most` so many pixels.
    """
    if window.area <= min(WHOLE, most):
        return [window]
    boxes = _candidates(window, scanned, int(min(SIDE, math.sqrt(most / MAX_TILES))))
    left = {box: counts for box, counts in zip(boxes, in_threads(census, boxes, None), strict=True) if counts}
    seen: Counter[int] = Counter()

    def worth(box: Box) -> float:
        """What a tile adds to the log of each region's pixels, so that rare regions count most."""
        return sum(np.log1p(count / (seen[region] + _HEAD_START)) for region, count in left[box].items())

    chosen: list[Box] = []
    while left and len(chosen) < MAX_TILES:
        best = max(left, key=worth)
        seen.update(left.pop(best))
        chosen.append(best)
    return chosen
