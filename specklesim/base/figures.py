"""What all figures share. Matplotlib is used without pyplot, so a user's own plots are left alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.staging import MARK, has_mark

#: In dB speckle has a long dark tail that shows nothing, while its few bright points matter.
_SHOWN_PERCENTILES = (1, 99.8)
_MAX_SORTED = 100_000
#: An image that is longer than this many times its width is stretched, to be seen at all.
_MAX_ASPECT = 8
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": MARK,  # the same figure then gives the same bytes
}
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": MARK}, "pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": dict.fromkeys(("Creator", "Date", "Format", "Type"))},
}


@contextmanager
def drawing(
    target: Path | IO[bytes],
    size: tuple[float, float],
    dpi: int = 100,
    file_format: str = "png",
    **options: Any,
) -> Iterator[Any]:
    """Yield a figure to draw on, and then save it. Users' names in it are never read as maths."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, dpi=dpi, **{"layout": "constrained", **options})
        yield figure
        figure.savefig(target, format=file_format, **_SAVE_OPTIONS[file_format])


def is_own_figure(path: Path) -> bool:
    """Say whether a file is a picture that `drawing` saved."""
    if not has_mark(path):
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89PNG"


def decibels(intensity: Array) -> Array:
    """Convert intensity to dB for a picture. Zero and less come out as very dark, not as −∞ or NaN."""
    return 10 * np.log10(np.maximum(intensity, 1e-38))


def display_range(values: Array, least: float = 3.0) -> tuple[float, float]:
    """Return limits that show all but the extremes, at least `least` apart."""
    valid = values[np.isfinite(values)]
    low = high = 0.0
    if valid.size:
        low, high = np.percentile(valid[:: valid.size // _MAX_SORTED + 1], _SHOWN_PERCENTILES)
    slack = max(least - (high - low), 0) / 2
    return float(low - slack), float(high + slack)


def show(axes: Any, image: Array, title: str, limits: tuple[float, float], cmap: str = "gray") -> Any:
    """Draw an image with no ticks and no smoothing, which would hide speckle."""
    axes.set(xticks=[], yticks=[], title=title, facecolor="#dbe4ee")
    if max(image.shape[:2]) < _MAX_ASPECT * min(image.shape[:2]):
        aspect = "equal"
    else:
        aspect = "auto"
    return axes.imshow(
        image, cmap=cmap, vmin=limits[0], vmax=limits[1], interpolation="nearest", aspect=aspect
    )


def shortened(name: str, most: int = 28) -> str:
    name = " ".join(name.split())
    if len(name) <= most:
        return name
    return name[: most - 1] + "…"
