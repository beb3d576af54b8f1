"""A filter as the user chose it, with its options checked."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specklesim.base.checked_numbers import number, whole
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError, choose, plain_name, suggest, warn
from specklesim.filters.registry import (
    FILTERS,
    OPTIONS,
    STACK_FILTERS,
    Filter,
    Takes,
    is_network,
    option_text,
)

#: A tile with a wider halo than this would not keep memory flat. It is 1024, and 30 for the warm-up of `ppb`.
MAX_HALO = 1054


def filter_function(reference: str | Callable[..., Any]) -> Callable[..., Any]:
    if callable(reference):
        return reference
    module, name = reference.split(":")
    return getattr(importlib.import_module(f"specklesim.filters.{module}"), name)


def _named_entry(name: StrPath) -> tuple[str, Filter]:
    if is_network(name):
        from specklesim.filters.networks import network_filter

        return str(name), network_filter(Path(name))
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
    checked = whole(value, int(option.low), int(option.high), key)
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
        """For a filter that is to be run on intensity, one image at a time."""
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
        """Its name and options, as a file's tag gives them. A network's folder is nobody else's business."""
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
