"""Parsing of the filters that a user names for a benchmark, with their options and sweeps."""

import ast
import itertools
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from specklesim.base.input_checks import StrPath
from specklesim.errors import InputError, plain_name
from specklesim.evaluation.benchmark.filters import (
    PLACEHOLDERS,
    BenchmarkedFilter,
    BuiltInFilter,
    CommandFilter,
    FunctionFilter,
)
from specklesim.filters.registry import (
    FILTERS,
    STACK_FILTERS,
    FilterSetup,
    Takes,
    any_setup,
    is_network,
    matrix_filters,
)

#: A function of an image, a text such as "lee:size=3,5", or the path of a network.
FilterLike = StrPath | Callable[..., ArrayLike]
#: One filter, several, or several by name.
FilterChoice = FilterLike | Iterable[FilterLike] | Mapping[str, FilterLike]

#: The rows that a benchmark adds by itself.
UNFILTERED = "unfiltered"
TRUTH = "truth"
WIENER = "wiener"
MAX_FILTERS = 200


def _literal(text: str) -> Any:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    return text


def _sweep(text: str, spec: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each combination of options in a text such as "size=3,5:damping=1", with the suffix that names its row."""
    axes = {}
    for part in filter(None, re.split(r"[:;]|,(?=\s*\w+\s*=)", text)):
        key, _, values = (each.strip() for each in part.partition("="))
        if not values:
            raise InputError(f'--filter {spec}: write options as in "lee:size=3,5,7"')
        axes[key] = [value.strip() for value in values.split(",")]
    for values in itertools.islice(itertools.product(*axes.values()), MAX_FILTERS + 1):
        chosen = dict(zip(axes, values, strict=True))
        ending = "".join(f":{key}={value}" for key, value in chosen.items())
        yield ending, {key: _literal(value) for key, value in chosen.items()}


def _module_file(name: str) -> Path | None:
    """Find a module's source file without running any of it."""
    search_path = [os.getcwd(), *sys.path]
    origin = None
    for part in name.split("."):
        spec = PathFinder.find_spec(part, search_path)
        if spec is None:
            return None
        search_path = list(spec.submodule_search_locations or [])
        origin = spec.origin
    if origin:
        return Path(origin)
    return None


def _from_spec(spec: str) -> Iterator[BenchmarkedFilter]:
    if is_network(spec) and "=" not in spec.partition(":")[2]:
        yield BuiltInFilter(spec, FilterSetup.of(spec, {}))
        return
    head, _, rest = spec.partition(":")
    match = re.fullmatch(r"(.+\.py|[\w.]+):([A-Za-z_][\w.]*)(?::(.*))?", spec)
    if not match or plain_name(head) in FILTERS:
        for ending, options in _sweep(rest, spec):
            try:
                setup = any_setup(head, {key.lower(): value for key, value in options.items()})
            except InputError as error:
                raise InputError(f"--filter {spec}: {error}") from None
            yield BuiltInFilter(setup.name + ending, setup)
        return
    where = match[1]
    name = match[2]
    if where.endswith(".py") and not Path(where).is_file():
        raise InputError(f"--filter {spec}: there is no file {where}; correct the path")
    for ending, options in _sweep(match[3] or "", spec):
        file: Path | None
        if where.endswith(".py"):
            file = Path(where)
        else:
            file = _module_file(where)
        yield FunctionFilter(f"{where}:{name}{ending}", (where, name), options, file)


def _from_command(name: str, template: str) -> CommandFilter:
    if os.name == "nt":  # there a backslash separates folders, and escapes nothing
        template = template.replace("\\", "\\\\")
    try:
        words = shlex.split(template)
    except ValueError as error:
        raise InputError(f"--command {name}: {error}; close its quotes") from None
    has_input = sum(mark in template for mark in PLACEHOLDERS) == 1
    if not name.strip() or not has_input or "{output}" not in template:
        raise InputError(
            f"--command {name}: write it as NAME='program {{input}} {{output}}', with both placeholders; "
            "for other than intensity, put {complex}, {stack} or {covariance} in place of {input}"
        )
    return CommandFilter(name.strip(), words)


def _split_label(spec: str) -> tuple[str | None, str]:
    """Split "mine=file.py:function" into its label and its filter, unless the "=" is part of a file's name."""
    match = re.fullmatch(r"((?:\$[^$]*\$|[^:=])++)=(.+)", spec)  # maths between dollars may hold : and =
    if match is None or Path(spec.partition(":")[0]).is_file():
        return None, spec
    return match[1].strip(), match[2].strip()


def _options_in(name: str) -> str:
    """
    >>> _options_in("file.py:smooth:size=3:passes=2")
    ':size=3:passes=2'
    """
    return "".join(re.findall(r":\w+=[^:]*", name))


def _with_names(filters: FilterChoice | None) -> list[tuple[str | None, FilterLike]]:
    if isinstance(filters, str | os.PathLike) or callable(filters):
        return [(None, filters)]
    if isinstance(filters, Mapping):
        return list(filters.items())
    return [(None, each) for each in filters or ()]


def standard_filters(named: Iterable[BenchmarkedFilter], input_kind: Takes) -> list[BenchmarkedFilter]:
    """Return the built-in filters that suit the scenes, for comparison, unless the user has `named` a built-in one."""
    taken = set()
    for each in named:
        if isinstance(each, BuiltInFilter) and not is_network(each.setup.name):
            return []
        taken.add(each.name)
    names = [name for name, entry in FILTERS.items() if entry.takes == Takes.INTENSITY]
    if input_kind == Takes.COVARIANCE:
        names = matrix_filters()
    elif input_kind == Takes.STACK:
        names += STACK_FILTERS
    return [
        BuiltInFilter(f"{name} (built in)" if name in taken else name, any_setup(name, {})) for name in names
    ]


def named_filters(filters: FilterChoice | None, commands: Mapping[str, str]) -> list[BenchmarkedFilter]:
    found: list[BenchmarkedFilter] = []
    for name, each in _with_names(filters):
        if callable(each):
            own_name = getattr(each, "__name__", type(each).__name__)
            found.append(FunctionFilter(name or own_name, each, {}, None))
            continue
        label, spec = _split_label(str(each).strip())
        made = list(_from_spec(spec))
        if len(made) == 1:
            made[0].name = name or label or made[0].name
        elif label:  # the rows of a sweep keep the options that distinguish them
            for one in made:
                one.name = label + _options_in(one.name)
        found += made
    found += [_from_command(name, template) for name, template in commands.items()]

    # One that is named twice runs once.
    found = list({(each.name, each.identity): each for each in found}.values())
    names = [UNFILTERED, TRUTH, WIENER, *(each.name for each in found)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'the name "{name}" is taken by another row; give this filter another')
    if len(found) > MAX_FILTERS:
        raise InputError(f"there are more than the limit of {MAX_FILTERS} filters; shorten the sweeps")
    return found
