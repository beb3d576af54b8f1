"""What a benchmark found."""

from dataclasses import dataclass, field
from typing import Any

from specklesim.evaluation.leaderboard import Standing
from specklesim.evaluation.summary import Row, RunMean


@dataclass(frozen=True)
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

    @property
    def is_real(self) -> bool:
        """Whether real images were scored with no truth. A run is then a block of the image."""
        return "real" in self.settings

    @property
    def score(self) -> str:
        """The measure that the leaderboard ranks by."""
        return self.settings["score"]
