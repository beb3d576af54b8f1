"""What a scene may say of its dates, and the days between them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from specklesim.base.checked_numbers import is_listed, whole
from specklesim.base.settings import Settings, whole_between
from specklesim.errors import InputError

MAX_DATES = 1000
#: Dates that are only counted start here, and repeat as one Sentinel-1 satellite does.
USUAL_START = date(2024, 1, 1)
USUAL_STEP = 12
DAYS_IN_A_YEAR = 365.25
#: xarray holds no date past 2262.
_FIRST_YEAR = 1900
_LAST_YEAR = 2200


def is_written_as_date(value: Any) -> bool:
    """As against a count, or a date's number. No count has eight digits."""
    if isinstance(value, date | np.datetime64):
        return True
    return bool(re.search(r"\d[-/.]\d+[-/.]\d|^\s*\d{8}\s*$", str(value)))


def one_date(value: Any) -> date:
    """From a TOML date, or from 2024-03-01 or 20240301 as text. A time of day is dropped."""
    found = None
    with suppress(ValueError):
        found = datetime.fromisoformat(str(value).strip()).date()
    if found is None:
        raise InputError(f"must be a date as year, month and day, such as 2024-03-01; not {value!r}")
    if not _FIRST_YEAR <= found.year <= _LAST_YEAR:
        raise InputError(f"{found} must lie in the years {_FIRST_YEAR} to {_LAST_YEAR}")
    return found


def date_or_number(value: Any) -> date | int:
    if is_written_as_date(value):
        return one_date(value)
    try:
        return whole(value, 1, MAX_DATES)
    except InputError:
        raise InputError(f"must be a date such as 2024-03-01, or its number from 1; not {value!r}") from None


class EvenDates(Settings):
    """Evenly spaced dates may be written as a table."""

    section = "`dates`"
    example = "{ start = 2024-01-01, step = 12, count = 20 }"

    start: Annotated[date, BeforeValidator(one_date, str)] = USUAL_START
    """The first date."""
    step: Annotated[int, whole_between(1, 10_000)] = USUAL_STEP
    """The days from each to the next."""
    count: Annotated[int, whole_between(1, MAX_DATES)]
    """The number of dates."""


def even_dates(start: date, step: int, count: int) -> tuple[date, ...]:
    return tuple(start + timedelta(step * number) for number in range(count))


def dates_setting(value: Any) -> int | tuple[date, ...]:
    """A count stays a count. Anything else becomes the dates themselves."""
    if isinstance(value, Mapping):
        even = EvenDates.model_validate(value)
        if even.step * (even.count - 1) > (date(_LAST_YEAR, 12, 31) - even.start).days:
            raise InputError(f"its last date lies past the year {_LAST_YEAR}; lower its step or its count")
        return even_dates(even.start, even.step, even.count)
    if not is_listed(value):
        if is_written_as_date(value):
            return (one_date(value),)
        return whole(value, 1, MAX_DATES)
    if not 1 <= len(value) <= MAX_DATES:
        raise InputError(f"must list from 1 to {MAX_DATES:,} dates, not {len(value):,}")
    dates = tuple(map(one_date, value))
    for earlier, later in pairwise(dates):
        if later <= earlier:
            raise InputError(f"{later} follows {earlier}; list each date once, the earliest first")
    return dates
