"""What a benchmark found."""

import math
from dataclasses import dataclass, field
from typing import Any

from specklesim.base.text import count_text, listed_names, summary
from specklesim.evaluation.leaderboard import Standing
from specklesim.evaluation.summary import Row, RunMean

#: So many places of the leaderboard are printed.
_SHOWN = 10


@dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` and `benchmark_real` return.

    `failures` holds a reason by (scene, filter). `skipped` lists the pairs in which the filter wants complex data
    and the scene has none. `command` filters a real image with the best filter that `despeckle` can run.
    """

    settings: dict[str, Any]
    rows: list[Row]
    summary: dict[str, dict[str, dict[str, RunMean]]]
    failures: dict[tuple[str, str], str]
    leaderboard: list[Standing] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    command: str | None = None

    def __repr__(self) -> str:
        facts = {"scenes": listed_names(list(self.summary))}
        for each in self.leaderboard[:_SHOWN]:
            margin = f" ± {each.margin:.2g}" if math.isfinite(each.margin) else ""
            facts[f"{each.rank}. {each.filter}"] = f"{each.score:.4g}{margin}"
        facts["more"] = (
            f"{len(self.leaderboard) - _SHOWN} in leaderboard" if len(self.leaderboard) > _SHOWN else ""
        )
        facts["failures"] = listed_names([f"{name} on {scene}" for scene, name in self.failures], most=3)
        facts["command"] = self.command or ""
        return summary(
            f"Results of {count_text(len(self.leaderboard), 'filter')}, by {self.score}; lower is better",
            facts,
        )

    @property
    def is_real(self) -> bool:
        """Whether real images were scored with no truth. A run is then a block of the image."""
        return "real" in self.settings

    @property
    def score(self) -> str:
        """The measure that the leaderboard ranks by."""
        return self.settings["score"]
