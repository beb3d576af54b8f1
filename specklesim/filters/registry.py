"""The registry of filters, and the checks of their options. It imports nothing heavy, so that the help can list them.

A filter is a function ``(tile, looks, **options)``. The tile is float64 intensity, or matrices as (p, p, rows, cols).
It has NaN for missing pixels and a halo on every side; the result is the tile without the halo. A filter that takes a
stack is a function ``(dates, looks, tiler)``, as in `filters.multitemporal`.
"""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from specklesim.base.input_checks import StrPath, integer, number
from specklesim.errors import InputError, choose, plain_name, suggest, warn


class Pass(NamedTuple):
    """One pass of the `ppb` filter: the sides of its patches and of its search window."""

    size: int
    search: int

    @property
    def halo(self) -> int:
        return self.size // 2 + self.search // 2


#: The authors start with small windows, which keep the thin detail that later passes then trust.
_WARM_UP = [Pass(1, 3)] + [Pass(3, 7)] * 2 + [Pass(5, 11)] * 3


def schedule(size: int, search: int, iterations: int) -> list[Pass]:
    """List the passes of `ppb`. One is the authors' non-iterative filter; more follow a warm-up with smaller windows."""
    last = Pass(size, search)
    if iterations == 1:
        return [last]
    warm_up = [Pass(min(each.size, size), min(each.search, search)) for each in _WARM_UP]
    return warm_up + [last] * iterations


class Option(NamedTuple):
    """An option of filters, with its range. `kind` is "odd", "integer", "real" or "name"."""

    kind: str
    low: float
    high: float
    help: str


OPTIONS = {
    "size": Option("odd", 1, 99, "The side of the window, or of ppb's patches."),
    "damping": Option("real", 0, 1e3, "More keeps more detail."),
    "sigma": Option("real", 0.1, 0.99, "The share of speckle inside the sigma range."),
    "pixels": Option("integer", 1, 1000, "The largest neighbourhood to grow."),
    "iterations": Option("integer", 1, 1000, "The number of steps or passes."),
    "search": Option("odd", 3, 99, "The side of the window searched for similar patches."),
    "weight": Option("real", 0.01, 100, "More smooths more."),
    "using": Option("name", 0, 0, "The filter of single images that ratio runs. Its own options apply."),
}


class Takes(StrEnum):
    """The kind of input that a filter takes, and so its axes beside rows and columns."""

    INTENSITY = "intensity"
    COMPLEX = "complex data"
    STACK = "a stack of dates"
    COVARIANCE = "covariance"


def _window(options: Mapping[str, Any]) -> int:
    return options["size"] // 2


@dataclass(frozen=True)
class Filter:
    """An entry in the registry of filters.

    `function` is the function itself, or "module:name" within `specklesim.filters`. Beyond the image's edge, a tile
    repeats the edge if `repeats_edge` is set, and otherwise holds NaN.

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
    """Return whether a filter's name is the path of an ONNX file."""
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


#: A tile with a wider halo than this would not keep memory flat. It is 1024, and 30 for the warm-up of `ppb`.
MAX_HALO = 1054


def filter_function(reference: str | Callable[..., Any]) -> Callable[..., Any]:
    if callable(reference):
        return reference
    module, name = reference.split(":")
    return getattr(importlib.import_module(f"specklesim.filters.{module}"), name)


def _named_entry(name: StrPath) -> tuple[str, Filter]:
    if is_network(name):
        from specklesim.filters.networks import Network

        network = Network(Path(name))
        return str(name), Filter(
            network,
            "a network",
            {},
            lambda _: network.halo,
            repeats_edge=False,
            uses_looks=network.takes_looks,
        )
    known = choose(name, [*FILTERS, *STACK_FILTERS], "filter")
    if known in STACK_FILTERS:
        raise InputError(
            f"{known} takes a stack of dates, and would get one image here; choose another filter"
        )
    return known, FILTERS[known]


def _checked_option(key: str, value: object) -> float:
    option = OPTIONS[key]
    if option.kind == "real":
        return number(value, option.low, option.high, key)
    checked = integer(value, int(option.low), int(option.high), key)
    if option.kind == "odd" and checked % 2 == 0:
        raise InputError(f"{key} must be odd, so that the window has a centre; not {value}")
    return checked


@dataclass(frozen=True)
class FilterSetup:
    """A registered filter or a network, with all of its options checked. A filter of stacks runs a `spatial` one."""

    name: str
    entry: Filter
    options: dict[str, Any]
    spatial: "FilterSetup | None" = None

    @classmethod
    def of(cls, chosen: StrPath, given: Mapping[str, Any]) -> "FilterSetup":
        """Set up a filter that is run on intensity, one image at a time."""
        name, entry = _named_entry(chosen)
        if entry.takes != Takes.INTENSITY:
            raise InputError(
                f"{name} takes {entry.takes}, and would get intensity here; choose another filter"
            )
        options = dict(entry.defaults)
        for key, value in given.items():
            if value is None:
                continue
            if key == "size" and key not in options:
                warn(f"{name} has no window, so size is ignored")
                continue
            if not options:
                raise InputError(f'{name} has no options; leave out "{key}"')
            if key not in options:
                raise InputError(f'{name} has no option "{key}"; {suggest(key, options)}')
            options[key] = _checked_option(key, value)
        if entry.halo(options) > MAX_HALO:
            raise InputError(
                f"with these options {name} reaches past the limit of {MAX_HALO} pixels; use fewer iterations"
            )
        return cls(name, entry, options)

    @property
    def uses_looks(self) -> bool:
        return (self.spatial or self).entry.uses_looks

    @property
    def text(self) -> str:
        """The filter's name and options, as a file's tag gives them. A network's folder is left out."""
        options = [f"{key}={Path(option_text(value)).name}" for key, value in self.options.items()]
        return " ".join([Path(self.name).name, *options])


def any_setup(chosen: StrPath, given: Mapping[str, Any]) -> FilterSetup:
    """Set up a filter of single images or of stacks."""
    name = plain_name(str(chosen)).removesuffix("-yu")
    if name not in STACK_FILTERS:
        return FilterSetup.of(chosen, given)
    entry = STACK_FILTERS[name]
    options = dict(entry.defaults) | {key: value for key, value in given.items() if value is not None}
    if "using" in entry.defaults:
        spatial = FilterSetup.of(options.pop("using"), options)
        return FilterSetup(name, entry, {"using": spatial.name, **spatial.options}, spatial)
    for key in options.keys() - {"size"}:
        raise InputError(f'{name} has no option "{key}"; it takes only size')
    spatial = FilterSetup.of("boxcar", options)
    return FilterSetup(name, entry, spatial.options, spatial)
