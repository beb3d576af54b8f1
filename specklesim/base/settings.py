"""The base of every table of settings: forgiving of spelling, strict on meaning, all mistakes at once."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from specklesim.base.input_checks import MAX_SEED, integer, number
from specklesim.errors import InputError, choose, suggest

#: The keys that lead to a mistake, and what to say of it.
Problem = tuple[tuple[str | int, ...], str]

MISSING = "missing; add it"


def number_type(low: float, high: float, kind: type = float) -> Any:
    """Return the type of a number within limits, as the JSON Schema is to state it."""
    return Annotated[kind, Field(ge=low, le=high)]


def choice_type(choices: Iterable[str]) -> Any:
    """Return the type of one of these names, as the JSON Schema is to state it."""
    return Literal[tuple(choices)]


def between(low: float, high: float) -> BeforeValidator:
    return BeforeValidator(lambda value: number(value, low, high), number_type(low, high))


def integer_between(low: int, high: int) -> BeforeValidator:
    return BeforeValidator(lambda value: integer(value, low, high), number_type(low, high, int))


def one_of(choices: Iterable[str], what: str) -> BeforeValidator:
    return BeforeValidator(lambda value: choose(value, choices, what), choice_type(choices))


Number = Annotated[float, BeforeValidator(number)]
Seed = Annotated[int, integer_between(0, MAX_SEED)]


class Settings(BaseModel):
    """The base of a table of settings. Keys match in any case, and unknown ones get a suggestion.

    The JSON Schema and the manual's page of keys are derived from each table's docstring, and from those of its fields.
    Where a validator takes other types than its field holds, its second argument states them.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="ignore",
        arbitrary_types_allowed=True,
        defer_build=True,
    )

    #: The title of this table's section in the manual.
    section: ClassVar[str] = ""
    #: Shown when something other than a table stands in this table's place.
    example: ClassVar[str] = "{ key = value }"

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise InputError(
                f'a scene cannot be changed, and so neither can its "{name}"; make a changed copy, '
                'as in scene.replace(seed=3, speckle={"looks": 4})'
            )
        super().__setattr__(name, value)

    @classmethod
    def known_keys(cls, keys: dict[str, Any]) -> Iterable[str]:
        """List the keys that are allowed beside the ones given."""
        return _own_keys(cls)

    @classmethod
    def other_keys(cls) -> dict[str, Any]:
        """Return the described type of each key that the table accepts, but does not keep as a field."""
        return {}

    @classmethod
    def misplaced(cls, key: str) -> str | None:
        """Say where an unknown key belongs, if it is right for a table inside this one."""
        for name, field in cls.model_fields.items():
            if key in getattr(field.annotation, "model_fields", ()):
                return f"it belongs in [{name}]"
        return None

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        """Yield the mistakes between keys. It sees raw values, so that one bad key hides no other mistake."""
        yield from ()

    @model_validator(mode="wrap")
    @classmethod
    def _check_everything(cls, data: Any, handler: Any) -> Self:
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping):
            raise InputError(f"must be a table such as {cls.example}, not {data!r}")
        keys = table_keys(data)
        problems: list[Problem] = []
        if len(keys) < sum(value is not None for value in data.values()):
            problems.append(((), "a key is given twice, in different spellings; keep one"))
        known = list(cls.known_keys(keys))
        meant = set()
        for key in [key for key in keys if key not in known]:
            hint = cls.misplaced(key) or suggest(key, known)
            problems.append(((key,), f"unknown key; {hint}"))
            meant.update(re.findall(r'"(.*)"', hint))
            del keys[key]
        meant |= {key.removesuffix("_db") for key in meant}  # either of mean and mean_db will do

        found = list(cls.conflicts(keys))
        try:
            result = handler(keys)
        except ValidationError as error:
            # A key that `conflicts` has spoken of needs no second word that it is missing.
            said = {at for at, _ in found}
            of_keys = [(at, text) for at, text in problems_of(error) if not (at in said and text == MISSING)]
            found = of_keys + found
        # A misspelt key is one mistake, not also a missing key.
        problems += [(at, text) for at, text in found if not (text.startswith("missing") and at[0] in meant)]
        if problems:
            raise invalid(problems)
        return result


@cache
def _own_keys(table: type[Settings]) -> tuple[str, ...]:
    """List a table's keys once, as a training set checks a scene for each sample."""
    return (*table.model_fields, *table.other_keys())


@lru_cache(maxsize=1024, typed=True)
def canonical_key(key: object) -> str:
    """Return a key in its canonical spelling.

    >>> canonical_key(" Mean-dB")
    'mean_db'
    """
    return str(key).strip().lower().replace("-", "_")


def table_keys(data: Any) -> dict[str, Any]:
    """Return a raw table with its keys in canonical spelling; anything else counts as empty."""
    if isinstance(data, Settings):
        data = dict(data)
    if not isinstance(data, Mapping):
        return {}
    return {canonical_key(key): value for key, value in data.items() if value is not None}


def invalid(problems: list[Problem]) -> ValidationError:
    """Return the error that a validator raises for several problems; pydantic puts them under the validator's own key."""
    details = [
        InitErrorDetails(type=PydanticCustomError("bad", "{text}", {"text": text}), loc=at, input=None)
        for at, text in problems
    ]
    return ValidationError.from_exception_data("settings", details)


def problems_of(error: ValidationError) -> list[Problem]:
    plain = {
        "missing": MISSING,
        "dict_type": "must be a table",
        "tuple_type": "must be a list in [ ]",
        "list_type": "must be a list in [ ]",
        "bool_parsing": "must be true or false",
        "bool_type": "must be true or false",
    }
    return [
        (each["loc"], plain.get(each["type"], each["msg"].removeprefix("Value error, ")))
        for each in error.errors()
    ]


def report(source: str, problems: list[Problem]) -> InputError:
    """Return one error that lists every problem under its key."""
    lines = []
    for where, text in problems:
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in where)
        lines.append(f"{key.removeprefix('.')}: {text}" if key else text)
    lines = list(dict.fromkeys(lines))
    if len(lines) == 1:
        return InputError(f"{source}: {lines[0]}")
    return InputError(f"{source} has {len(lines)} mistakes:" + "".join(f"\n  {line}" for line in lines))


Table = TypeVar("Table", bound=Settings)


def parse(table: type[Table], data: Any, source: str) -> Table:
    """Check `data`, and raise one `InputError` for all of its mistakes."""
    try:
        return table.model_validate(data)
    except ValidationError as error:
        raise report(source, problems_of(error)) from None
