"""The report's pictures of one run: filtered and ratio images, each on one scale for all filters."""

import base64
import io

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.figures import decibels, display_range
from specklesim.evaluation.scoring.case import Case

#: The pictures of a page take at most so many bytes, which leaves its tables room within 8 MB.
_PAGE_BYTES = 5_500_000
#: The sides of a scene's centre that may be shown, and about what a pixel of both pictures takes on the page.
_SIDES = (256, 192, 128, 96)
_BYTES_PER_PIXEL = 0.8
#: Beside the filters, a scene shows its truth and its unfiltered image.
_REFERENCES = 2
#: In dB. It holds nearly nine tenths of one-look speckle.
RATIO_RANGE = (-10.0, 6.0)
#: In dB: the least range of the truth that is shown, and the room around it for the speckle that a filter leaves.
_LEAST_RANGE = 10
_ROOM_BELOW = 3
_ROOM_ABOVE = 2
#: A ratio image is noise, which does not compress, so it gets fewer greys.
_IMAGE_LEVELS = 32
_RATIO_LEVELS = 4


def picture_side(scenes: int, filters: int) -> int:
    """Return the largest side at which all pictures fit the page, or else the smallest side."""
    for side in _SIDES:
        if scenes * (filters + _REFERENCES) * side**2 * _BYTES_PER_PIXEL <= _PAGE_BYTES:
            break
    return side


def _data_url(values: Array, limits: tuple[float, float], levels: int, side: int) -> str:
    """Encode the image's centre as a PNG. Few grey levels keep the page small, and unlike JPEG they invent no structure."""
    from PIL import Image

    rows, cols = (slice(max((full - side) // 2, 0), (full + side) // 2) for full in values.shape)
    low, high = limits
    shares = np.clip(np.nan_to_num((values[rows, cols] - low) / (high - low)), 0, 1)
    image = Image.fromarray(np.rint(shares * (levels - 1)).astype(np.uint8))
    greys = np.linspace(0, 255, levels).astype(np.uint8)
    image.putpalette(np.repeat(greys, 3).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def pictures(case: Case, filtered: Array, side: int) -> dict[str, object]:
    """Return the filtered and the ratio image as data URLs, and the limits in dB of the first."""
    assert case.truth is not None
    # A shadow has no depth in dB, so it does not widen the range past 30 dB under the median.
    truth_db = decibels(np.maximum(case.truth, 1e3 * case.floor))
    low, high = display_range(truth_db, least=_LEAST_RANGE)
    limits = (float(round(low - _ROOM_BELOW)), float(round(high + _ROOM_ABOVE)))
    return {
        "filtered": _data_url(decibels(filtered), limits, _IMAGE_LEVELS, side),
        "ratio": _data_url(decibels(case.ratio(filtered)), RATIO_RANGE, _RATIO_LEVELS, side),
        "limits": limits,
    }
