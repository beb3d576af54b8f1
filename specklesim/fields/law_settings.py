"""The settings of a law, as scenes and `random_field` take them."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

from specklesim.base.number_tables import WRITTEN_NUMBERS
from specklesim.base.settings import Problem, Settings, choice_type, one_of
from specklesim.errors import InputError, closest, plain_name, suggest
from specklesim.fields.laws import LAWS, LawEntry, find_law, scipy_law, scipy_names
from specklesim.fields.quantiles import Law

METHODS = ("inverse-cdf", "reduction", "moving-average")


def _entry(name: Any) -> LawEntry | None:
    if isinstance(name, str):
        name = plain_name(name)
        return find_law("lognormal" if name == "log-normal" else name)
    frozen = hasattr(getattr(name, "dist", None), "pdf")
    if frozen:
        return LawEntry(lambda: scipy_law(name), {})
    return None


def _law_name(name: Any) -> Any:
    if _entry(name) is not None:
        if isinstance(name, str):
            return plain_name(name)
        return name
    if not isinstance(name, str):
        raise InputError(
            "must be a law's name, or a frozen continuous SciPy law such as scipy.stats.beta(4, 2)"
        )
    meant = closest(name, LAWS) or closest(name, scipy_names())
    if meant:
        raise InputError(f'unknown law "{name}"; did you mean "{meant}"?')
    raise InputError(f'unknown law "{name}"; {suggest(name, LAWS)} or a continuous SciPy law')


@lru_cache(maxsize=64)
def _build(name: Any, parameters: tuple[tuple[str, Any], ...]) -> Law:
    entry = _entry(name)
    assert entry is not None
    return entry.build(**dict(parameters))


class LawSettings(Settings):
    """This table holds a law, its parameters as further keys, and the method that correlates it."""

    model_config = ConfigDict(extra="allow")
    example = '{ law = "gamma", shape = 2 }'

    law: Annotated[Any, BeforeValidator(_law_name, choice_type(LAWS) | str)]
    """The name of one of our laws, or of any continuous SciPy law."""
    method: Annotated[str, one_of(METHODS, "method")] = "inverse-cdf"
    """[How the texture is correlated](model.md#choosing-a-method). Only `gamma` has a choice."""

    @classmethod
    def other_keys(cls) -> dict[str, Any]:
        uses: dict[str, list[str]] = {}
        kinds = {}
        for name, entry in LAWS.items():
            for key in entry.parameters:
                limits = ", from {:g} to {:g}".format(*entry.limits[key]) if key in entry.limits else ""
                uses.setdefault(key, []).append(f"`{name}`{limits}")
                kinds[key] = float if limits else WRITTEN_NUMBERS
        return {
            key: Annotated[kinds[key], Field(description=f"A parameter of {'; and of '.join(laws)}.")]
            for key, laws in uses.items()
        }

    @classmethod
    def known_keys(cls, keys: dict[str, Any]) -> Iterable[str]:
        entry = _entry(keys.get("law"))
        if entry is None:  # which parameters are right cannot be known
            return [*cls.model_fields, *(key for key in keys if not closest(key, cls.model_fields))]
        return [*cls.model_fields, *entry.parameters]

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        entry = _entry(keys.get("law"))
        if entry is None:
            return
        problems: list[Problem] = []
        for key, check in entry.parameters.items():
            try:
                if key in keys:
                    keys[key] = check(keys[key])
                elif key not in entry.optional:
                    raise InputError("missing; this law needs it")
            except InputError as error:
                problems.append(((key,), str(error)))
        method = plain_name(str(keys.get("method")))
        if method in ("reduction", "moving-average") and entry is not LAWS["gamma"]:
            problems.append((("method",), f'"{method}" makes gamma fields only; use method = "inverse-cdf"'))
        elif method == "reduction" and not problems and 2 * keys["shape"] % 1:
            text = f"reduction needs twice the shape to be an integer, and the shape is {keys['shape']:g}"
            problems.append((("method",), f'{text}; use method = "inverse-cdf"'))
        yield from problems
        if problems:
            return
        parameters = tuple((key, keys[key]) for key in entry.parameters if key in keys)
        try:
            cls.admit(_build(keys["law"], parameters))
        except InputError as error:
            yield (), str(error)

    @classmethod
    def admit(cls, law: Law) -> None:
        """Refuse a law that does not suit this use."""

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def build(self) -> Law:
        return _build(self.law, tuple(self.parameters.items()))
