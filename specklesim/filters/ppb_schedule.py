"""The passes of the probabilistic patch-based filter. The registry needs their reach, so nothing heavy is imported."""

from typing import NamedTuple


class Pass(NamedTuple):
    """The sides of its patches and of its search window."""

    size: int
    search: int

    @property
    def halo(self) -> int:
        return self.size // 2 + self.search // 2


#: The authors start with small windows, which keep the thin detail that later passes then trust.
_WARM_UP = [Pass(1, 3)] + [Pass(3, 7)] * 2 + [Pass(5, 11)] * 3


def schedule(size: int, search: int, iterations: int) -> list[Pass]:
    """One pass is the authors' non-iterative filter. More come after a warm-up, which is no wider than they are."""
    last = Pass(size, search)
    if iterations == 1:
        return [last]
    warm_up = [Pass(min(each.size, size), min(each.search, search)) for each in _WARM_UP]
    return warm_up + [last] * iterations
