"""A check: one measured statistic, set against theory and the limits that chance allows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

OK = "ok"
MISMATCH = "mismatch"
TOO_SMALL = "too small"

#: Fewer independent values than this are too few to judge.
LEAST = 50


class Comparison(NamedTuple):
    """What is compared, its measured value, its theory, and the lowest and highest values allowed."""

    detail: str
    measured: float
    theory: float
    low: float
    high: float

    @classmethod
    def within(cls, detail: str, measured: float, theory: float, margin: float) -> "Comparison":
        return cls(detail, measured, theory, theory - margin, theory + margin)

    @property
    def strain(self) -> float:
        """How far the value lies from theory, as a share of the room on that side. Past 1 it fails."""
        if math.isnan(self.measured):
            return math.inf
        if self.measured > self.theory:
            room = self.high - self.theory
        else:
            room = self.theory - self.low
        return abs(self.measured - self.theory) / max(room, 1e-300)


@dataclass(frozen=True)
class Check:
    """One statistic. It agrees if `measured` lies from `low` to `high`; of several comparisons, the worst is shown."""

    name: str
    status: str
    detail: str = ""
    measured: float | None = None
    theory: float | None = None
    low: float | None = None
    high: float | None = None


def compare(name: str, *comparisons: Comparison) -> Check:
    """The check made by whichever comparison strains its limits most."""
    if not comparisons:
        return Check(name, TOO_SMALL)
    worst = max(comparisons, key=lambda each: each.strain)
    status = OK if worst.strain <= 1 else MISMATCH
    return Check(name, status, worst.detail, *map(float, worst[1:]))


def none_of(name: str, detail: str, count: float) -> Check:
    """A count of faults, which must be zero."""
    return compare(name, Comparison(detail, count, 0, 0, 0))


def _strain(check: Check) -> float:
    if check.status == TOO_SMALL:
        return -1
    figures = (check.measured, check.theory, check.low, check.high)
    return Comparison("", *(each or 0 for each in figures)).strain


def worst_images(by_image: Mapping[str, Iterable[Check]]) -> list[Check]:
    """Of each kind of check, the one that strains its limits most. Its detail starts with its image's name, if that has one."""
    worst: dict[str, Check] = {}
    for image, checks in by_image.items():
        for check in checks:
            if image and check.status != TOO_SMALL:
                check = replace(check, detail=f"{image}, {check.detail}".removesuffix(", "))
            worst[check.name] = max(worst.get(check.name, check), check, key=_strain)
    return list(worst.values())
