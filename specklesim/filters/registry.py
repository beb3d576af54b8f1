"""The registry of filters. It imports nothing heavy, so that the command's help can list them.

A filter is a function ``(tile, looks, **options)``. The tile is float64 intensity, or matrices as (p, p, rows, cols).
It has NaN for missing pixels and a halo on every side; the result is the tile without that. A filter that takes a stack
has the axis of dates too, and is a function ``(dates, looks, tiler)``, as in `filters.multitemporal`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from specklesim.filters.ppb_schedule import schedule


class Option(NamedTuple):
    """`kind` is "odd", "whole", "real" or "name"."""

    kind: str
    low: float
    high: float
    help: str


OPTIONS = {
    "size": Option("odd", 1, 99, "The side of the window, or of ppb's patches."),
    "damping": Option("real", 0, 1e3, "More keeps more detail."),
    "sigma": Option("real", 0.1, 0.99, "The share of speckle inside the sigma range."),
    "pixels": Option("whole", 1, 1000, "The largest neighbourhood to grow."),
    "iterations": Option("whole", 1, 1000, "The number of steps or passes."),
    "search": Option("odd", 3, 99, "The side of the window searched for similar patches."),
    "weight": Option("real", 0.01, 100, "More smooths more."),
    "using": Option("name", 0, 0, "The filter of single images that ratio runs. Its own options apply."),
}


class Takes(StrEnum):
    """What a filter works on, and so which axes it takes beside rows and columns. It is never run on anything else."""

    INTENSITY = "intensity"
    COMPLEX = "complex data"
    STACK = "a stack of dates"
    COVARIANCE = "covariance"


def _window(options: Mapping[str, Any]) -> int:
    return options["size"] // 2


@dataclass(frozen=True)
class Filter:
    """`function` is one, or "module:name" in this package. Outside the image lies its edge repeated, or else NaN.

    `survey` names a function that turns a sample of the whole image into further options. A filter that was
    trained on this simulator has `learned_looks`, the fewest and the most that it has seen. One that filters
    covariance matrices too names its function `of_matrices`.
    """

    function: str | Callable[..., Any]
    summary: str
    defaults: Mapping[str, Any]
    halo: Callable[[Mapping[str, Any]], int] = _window
    repeats_edge: bool = True
    survey: str | None = None
    takes: Takes = Takes.INTENSITY
    uses_looks: bool = True
    learned_looks: tuple[float, float] | None = None
    of_matrices: str | None = None


def option_text(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:g}"


def is_network(name: object) -> bool:
    """Whether a filter's name is the path of an ONNX file."""
    return str(name).lower().endswith(".onnx")


#: The network's layers reach 39 pixels and its local mean 12 more. Tiles must start on multiples of 4.
UNET_HALO = 52
UNET_LOOKS = (1, 20)

FILTERS = {
    "boxcar": Filter(
        "local:boxcar", "the window's mean", {"size": 7}, uses_looks=False, of_matrices="polarimetric:boxcar"
    ),
    "median": Filter("median:median", "the window's median", {"size": 7}, uses_looks=False),
    "lee": Filter("local:lee", "a local linear estimate", {"size": 7}),
    "enhanced-lee": Filter(
        "local:enhanced_lee", "Lee, leaving strong points alone", {"size": 7, "damping": 1.0}
    ),
    "kuan": Filter("local:kuan", "the local linear estimate of least squared error", {"size": 7}),
    "frost": Filter(
        "local:frost", "a mean whose weights narrow on detail", {"size": 7, "damping": 0.1}, uses_looks=False
    ),
    "gamma-map": Filter("local:gamma_map", "the most probable value under Gamma texture", {"size": 7}),
    "refined-lee": Filter(
        "selective:refined_lee",
        "Kuan in an edge-aligned half window",
        {"size": 7},
        of_matrices="polarimetric:refined_lee",
    ),
    "lee-sigma": Filter(
        "selective:lee_sigma",
        "Kuan over the pixels within a sigma range",
        {"size": 7, "sigma": 0.9},
        lambda options: max(_window(options), 2),
        survey="selective:bright_level",
    ),
    "idan": Filter(
        "idan:idan",
        "Kuan over a neighbourhood grown by similarity",
        {"size": 15, "pixels": 50},
        lambda options: _window(options) + 1,
        repeats_edge=False,
    ),
    "srad": Filter(
        "diffusion:srad",
        "speckle-reducing anisotropic diffusion",
        {"iterations": 50},
        lambda options: 2 * options["iterations"],
        repeats_edge=False,
    ),
    "ppb": Filter(
        "ppb:ppb",
        "probabilistic non-local means",
        {"size": 7, "search": 21, "iterations": 4},
        lambda options: sum(each.halo for each in schedule(**options)),
        repeats_edge=False,
    ),
    "tv": Filter(
        "diffusion:tv",
        "total variation on the Gamma likelihood",
        {"weight": 1.2, "iterations": 100},
        lambda options: options["iterations"] + 2,
        repeats_edge=False,
    ),
    "unet": Filter(
        "unet:unet",
        "a small network that learned from this simulator",
        {},
        lambda _: UNET_HALO,
        repeats_edge=False,
        learned_looks=UNET_LOOKS,
    ),
}

STACK_FILTERS = {
    "quegan": Filter(
        "multitemporal:quegan",
        "for a stack: local means, with the detail of all dates",
        {"size": 7},
        takes=Takes.STACK,
    ),
    "ratio": Filter(
        "multitemporal:ratio",
        "for a stack: the filtered mean, times each filtered ratio",
        {"using": "unet"},
        takes=Takes.STACK,
    ),
}


def matrix_filters() -> list[str]:
    return [name for name, entry in FILTERS.items() if entry.of_matrices]
