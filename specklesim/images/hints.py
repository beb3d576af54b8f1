"""Signs that an image with no tags is amplitude, dB or a part of complex data, and not the intensity that it is taken for.

Sampled tiles have NaN in their gaps.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from specklesim.base import blocks
from specklesim.base.blocks import Array
from specklesim.raster.reading.reader import Raster
from specklesim.raster.reading.sources import BandHeader
from specklesim.speckle.quantities import MAX_DB

#: Speckle is measured in squares of this side, of which there must be this many.
_SIDE = 16
_LEAST_SQUARES = 4
#: Texture and edges only lower a square's looks, so this quantile of them stands for flat ground.
_FLAT_QUANTILE = 0.75
#: Amplitude shows nearly four times its looks. Flat ground read rightly stays under this many times.
_TOO_MANY_LOOKS = 2.2
#: Speckle is skewed upwards in intensity and in amplitude, and in dB downwards, past this for up to 11 looks.
_DB_SKEWNESS = -0.2
#: A square of I or Q has a mean under this share of its deviation, even if its speckle is several pixels wide.
_ZERO_MEAN = 0.3

_MEASUREMENT_FILE = re.compile(r"s1[a-d]-(iw|ew|s\d)-grd-")
_PRODUCT = re.compile(r"S1[A-D]_(IW|EW|S\d)_GRD|Sentinel-1\w? \w+ GRD|Sentinel-1 IPF", re.IGNORECASE)
_CALIBRATED = re.compile(r"(^|[\W_])(cal|sigma|gamma|beta|rtc|intensity)", re.IGNORECASE)
_WORDS = {
    "db": re.compile(r"(^|[\W_])(db|decibels?)($|[\W_])", re.IGNORECASE),
    "amplitude": re.compile(r"(^|[\W_])(amp|amplitude|magnitude)($|[\W_])", re.IGNORECASE),
}


class Hint(NamedTuple):
    """A hint is the quantity that an image seems to hold, with the reason."""

    quantity: str
    reason: str


def _squares(tiles: list[Array]) -> Array:
    """Return a row of values for each square that has no gap and is not constant."""
    rows = [np.empty((0, _SIDE**2))]
    rows += [blocks.squares(tile, _SIDE).reshape(-1, _SIDE**2) for tile in tiles]
    squares = np.concatenate(rows)
    squares = squares[np.isfinite(squares).all(axis=1)]
    return squares[np.ptp(squares, axis=1) > 0]


def _flat_looks(squares: Array) -> float:
    return float(np.quantile(squares.mean(axis=1) ** 2 / squares.var(axis=1), _FLAT_QUANTILE))


def _skewness(squares: Array) -> Array:
    scores = (squares - squares.mean(axis=1, keepdims=True)) / squares.std(axis=1, keepdims=True)
    return (scores**3).mean(axis=1)


def skewed_like_decibels(tiles: list[Array]) -> bool:
    squares = _squares(tiles)
    if len(squares) < _LEAST_SQUARES:
        return False
    return bool(np.median(_skewness(squares)) < _DB_SKEWNESS)


def is_complex_part(tiles: list[Array]) -> bool:
    """Say whether an image varies evenly about zero everywhere, which no intensity or amplitude does."""
    squares = _squares(tiles)
    if len(squares) < _LEAST_SQUARES:
        return False
    offsets = np.abs(squares.mean(axis=1)) / squares.std(axis=1)
    # Nearly every square of dB is skewed downwards, and only half of those of I or Q.
    is_even = np.quantile(_skewness(squares), _FLAT_QUANTILE) > _DB_SKEWNESS / 2
    return bool(np.quantile(offsets, _FLAT_QUANTILE) < _ZERO_MEAN and is_even)


def hint_from_names(raster: Raster, header: BandHeader) -> Hint | None:
    """Return the quantity that a file's names and tags suggest, and the reason."""
    words = {
        "its band's unit": header.unit,
        "its band's name": header.name or "",
        "its name": raster.path.stem,
    }
    for where, text in words.items():
        for quantity, pattern in _WORDS.items():
            if pattern.search(text):
                return Hint(quantity, f"{where} says so")
    if any(_CALIBRATED.search(text) for text in words.values()):
        return None
    names = [raster.path.name, raster.variable]
    notes = [raster.tags.get(key, "") for key in ("TIFFTAG_IMAGEDESCRIPTION", "TIFFTAG_SOFTWARE")]
    if any(_MEASUREMENT_FILE.search(name) for name in names) or any(map(_PRODUCT.search, names + notes)):
        return Hint("amplitude", "it has the name or the tags of a Sentinel-1 ground-range product")
    return None


def _too_many_looks(tiles: list[Array], looks: float) -> dict[str, float]:
    """Return the looks that flat areas show in each quantity, if as intensity they show far more than `looks`."""
    squares = _squares(tiles)
    if len(squares) < _LEAST_SQUARES or _flat_looks(squares) <= _TOO_MANY_LOOKS * looks:
        return {}
    shown = {"intensity": _flat_looks(squares), "amplitude": _flat_looks(squares**2)}
    if np.abs(squares).max() < MAX_DB:
        shown["db"] = _flat_looks(10 ** (squares / 10))
    return shown


def _describe_looks(shown: dict[str, float], looks: float, quantity: str) -> str:
    return (
        f"with looks of {looks:g} given, its flat areas show {shown['intensity']:.1f} as intensity "
        f"and {shown[quantity]:.1f} as {quantity.replace('db', 'dB')}"
    )


def evidence_against_intensity(tiles: list[Array], named: Hint | None, looks: float | None) -> str | None:
    """Say what speaks against reading an image as intensity, and which flag to pass. Its names gave the hint `named`."""
    values = np.concatenate([tile[np.isfinite(tile)] for tile in tiles])
    if (values < 0).any():
        return None  # it is either refused with its own message, or intensity with the noise removed
    shown = _too_many_looks(tiles, looks) if looks else {}
    plausible = [name for name in shown if looks and shown[name] <= _TOO_MANY_LOOKS * looks]
    measured = None
    if skewed_like_decibels(tiles) and values.max() < MAX_DB:
        measured = Hint("db", "its speckle is skewed downwards, as only that of logarithms is")
    elif looks and plausible:
        best = min(plausible, key=lambda name: abs(math.log(shown[name] / looks)))
        measured = Hint(best, _describe_looks(shown, looks, best))
    elif values.size and np.ptp(values) > 0 and (values == np.rint(values)).all():
        measured = Hint("amplitude", "it holds integers, as ground-range products and pictures do")
    hint = named or measured
    if measured and measured.quantity == "db":  # Sentinel-1's names outlive a conversion to dB
        hint = measured
    if hint:
        return (
            f"it looks like {hint.quantity.replace('db', 'dB')}: {hint.reason}. "
            f"If so, pass --quantity {hint.quantity}; if not, pass --quantity intensity"
        )
    if looks and shown:
        described = _describe_looks(shown, looks, "amplitude")
        return f"{described}. Check --looks, and pass --quantity intensity or --quantity amplitude"
    return None
