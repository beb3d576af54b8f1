"""Running every filter on one image, and putting what is measured in the journal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import in_threads
from specklesim.base.text import one_line
from specklesim.evaluation.benchmarked_filters import BenchmarkedFilter, FilterError, TimeLimitError
from specklesim.evaluation.case import Case
from specklesim.evaluation.filter_specs import UNFILTERED
from specklesim.evaluation.journal import Journal
from specklesim.evaluation.thumbnails import pictures
from specklesim.filters.registry import Takes

#: So many filtered images are held, and then measured side by side on threads.
_BATCH = 4


class Filtered(NamedTuple):
    image: Array
    seconds: float | None = None

    def with_time(self, values: dict[str, float]) -> dict[str, float]:
        """Its measured `values`, with the seconds that it took if a filter made it."""
        if self.seconds is None:
            return values
        return values | {"seconds": self.seconds}


class Trial(ABC):
    """One speckled image of a scene, and the way to score what a filter makes of it."""

    case: Case
    looks: float
    #: Whether there is a complex image whose squared modulus is the observed one.
    has_complex: bool

    def complex_image(self) -> Array:
        raise NotImplementedError

    def filtered_by(self, chosen: BenchmarkedFilter, limit: float) -> Filtered | None:
        """None if it has nothing that this filter takes."""
        takes = chosen.takes(limit)
        if takes == Takes.INTENSITY:
            image = self.case.observed.astype(np.float32)
        elif takes == Takes.COMPLEX and self.has_complex:
            image = self.complex_image().astype(np.complex64)
        else:
            return None
        result, seconds = chosen.run(image, self.looks, limit)
        return Filtered(checked(result, self.case.observed, self.case.valid), seconds)

    def shown(self, filtered: Filtered) -> Array:
        """The image that is set beside that of its `case` in the report."""
        return filtered.image

    @abstractmethod
    def measure(self, filtered: Filtered) -> dict[str, Any]:
        """The values for the journal."""

    def reference(self, name: str) -> Filtered:
        """A row that the benchmark adds by itself."""
        assert name == UNFILTERED
        return Filtered(self.case.observed)


def checked(result: Array, like: Array, valid: Array) -> Array:
    """A filter's result in double precision, with NaN in the gaps. It must have the shape and the kind of `like`."""
    if result.shape != like.shape:
        raise FilterError(f"it returned the shape {result.shape}, not {like.shape}")
    if result.dtype.kind == "c" and like.dtype.kind != "c":
        raise FilterError("it returned complex numbers, not intensity")
    bad = np.count_nonzero(valid & ~np.isfinite(result))
    if bad:
        raise FilterError(f"it returned NaN or infinity in {bad:,} pixels")
    return np.where(valid, result.astype(like.dtype), np.nan)


def _with_earlier_time(values: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's entry lacks measures, so it is made again. If the result is the same, its time stands."""
    if (
        "seconds" in earlier
        and "gain" in earlier
        and math.isclose(earlier["gain"], values["gain"], rel_tol=1e-4)
    ):
        return values | {"seconds": earlier["seconds"]}
    return values


@dataclass
class Runner:
    """`failures` says why a filter failed on a scene, and `skipped` what it wanted where a scene had none of that."""

    filters: dict[str, BenchmarkedFilter]
    time_limit: float
    journal: Journal
    failures: dict[tuple[str, str], str] = field(default_factory=dict)
    skipped: dict[tuple[str, str], Takes] = field(default_factory=dict)
    _timed_out: set[str] = field(default_factory=set)

    def is_sound(self, scene: str, name: str) -> bool:
        """A filter that failed on any image of a scene has no results for it: the rest would flatter it."""
        return (scene, name) not in self.failures and (scene, name) not in self.skipped

    def pending(self, scene: str, keys: dict[str, str]) -> dict[str, str]:
        """Of the filters' keys in the journal, those that are still to be measured."""
        return {
            name: key
            for name, key in keys.items()
            if self.is_sound(scene, name) and not self.journal.has(key)
        }

    def _filtered(self, name: str, trial: Trial) -> Filtered | None:
        if name not in self.filters:
            return trial.reference(name)
        if name in self._timed_out:
            raise FilterError("it was not tried, having run past the time limit before")
        try:
            return trial.filtered_by(self.filters[name], self.time_limit)
        except TimeLimitError:
            self._timed_out.add(name)
            raise

    def _filter_into(self, batch: dict[str, Filtered], scene: str, name: str, trial: Trial) -> None:
        try:
            filtered = self._filtered(name, trial)
        except FilterError as error:
            self.failures[scene, name] = one_line(str(error))
            return
        if filtered is None:
            self.skipped[scene, name] = self.filters[name].takes(self.time_limit)
        else:
            batch[name] = filtered

    def run(self, scene: str, trial: Trial, keys: dict[str, str], picture_side: int) -> None:
        """Measure the filters that `keys` names. With a `picture_side` of 0, no pictures are made."""

        def measured(item: tuple[str, Filtered]) -> tuple[str, dict[str, Any]]:
            name, filtered = item
            values = _with_earlier_time(trial.measure(filtered), self.journal.values(keys[name]))
            shown = None
            if picture_side:
                shown = pictures(trial.case, trial.shown(filtered), picture_side)
            return keys[name], {"values": values, "pictures": shown}

        names = list(keys)
        for start in range(0, len(names), _BATCH):
            batch: dict[str, Filtered] = {}
            try:
                # One at a time, so that each has the machine to itself.
                for name in names[start : start + _BATCH]:
                    self._filter_into(batch, scene, name, trial)
            finally:  # after Ctrl-C too, so that what was filtered is not lost
                for key, entry in in_threads(measured, batch.items(), None):
                    self.journal.add(key, entry)
