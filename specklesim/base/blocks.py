"""Arrays and boxes of pixels: cutting a window into blocks, and working through them on threads in flat memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from specklesim.errors import InputError

Array = NDArray[Any]

#: Intensities are kept between these, so that their dB are finite.
TINY = np.finfo(np.float32).tiny
HUGE = np.finfo(np.float32).max


def squares(image: Array, side: int) -> Array:
    """Return the whole squares of an image, row by row, as (count, side, side)."""
    down = image.shape[0] // side
    across = image.shape[1] // side
    cells = image[: down * side, : across * side].reshape(down, side, across, side)
    return cells.swapaxes(1, 2).reshape(-1, side, side)


def positive_logs(intensity: Array) -> Array:
    """Return natural logs, with NaN where there is none."""
    return np.log(np.where(intensity > 0, intensity, np.nan))


Value = TypeVar("Value")


class computed_once(Generic[Value]):
    """This is a property that is computed once, like `functools.cached_property` but with no lock.

    In Python 3.11 all objects of a class share that one's lock, so threads would render their blocks
    one at a time.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: object, _kind: type | None = None) -> Value:
        if owner is None:  # asked of the class, as `help` does
            return self  # type: ignore[return-value]
        value = self._compute(owner)
        # From now on Python finds the value on the object, and does not come here.
        vars(owner)[self._compute.__name__] = value
        return value


Item = TypeVar("Item")
Result = TypeVar("Result")

#: Called with the work done so far and the work in all.
Progress = Callable[[int, int], None]

MAX_THREADS = 1024
#: Results that wait to be taken hold memory, so a thread runs only so far ahead.
NEAR_AHEAD = 2
#: Work that stores its own results holds no memory by running ahead, so a slow item need stall no thread.
FAR_AHEAD = 16


def no_progress(_done: int, _total: int) -> None:
    """Do nothing, as the `Progress` of work that nobody watches."""


class Box(NamedTuple):
    """A box is a rectangle of pixels, in the order of a rasterio window."""

    col: int
    row: int
    width: int
    height: int

    @classmethod
    def of_shape(cls, shape: Sequence[int]) -> "Box":
        """Return the box at (0, 0) of an array whose last two axes are rows and columns."""
        return cls(0, 0, shape[-1], shape[-2])

    @classmethod
    def around(cls, mask: Array) -> "Box":
        """Return the smallest box that holds all of a mask's true pixels, of which there must be one."""
        rows = np.flatnonzero(mask.any(axis=1))
        cols = np.flatnonzero(mask.any(axis=0))
        return cls(int(cols[0]), int(rows[0]), int(cols[-1] - cols[0]) + 1, int(rows[-1] - rows[0]) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def area(self) -> int:
        return self.height * self.width

    @property
    def text(self) -> str:
        """Return the box as the text that `--window` takes."""
        return " ".join(map(str, self))

    def grow(self, cols: int, rows: int) -> "Box":
        """Return this box with a halo on every side."""
        return Box(self.col - cols, self.row - rows, self.width + 2 * cols, self.height + 2 * rows)

    def clip(self, other: "Box") -> "Box":
        """Return the part of this box that lies in `other`; its area is 0 if there is none."""
        col = max(self.col, other.col)
        row = max(self.row, other.row)
        right = min(self.col + self.width, other.col + other.width)
        bottom = min(self.row + self.height, other.row + other.height)
        return Box(col, row, max(right - col, 0), max(bottom - row, 0))

    def joined(self, other: "Box") -> "Box":
        """Return the smallest box that holds both."""
        col = min(self.col, other.col)
        row = min(self.row, other.row)
        right = max(self.col + self.width, other.col + other.width)
        bottom = max(self.row + self.height, other.row + other.height)
        return Box(col, row, right - col, bottom - row)

    def contains(self, other: "Box") -> bool:
        return other.clip(self) == other

    def moved(self, cols: int, rows: int) -> "Box":
        return Box(self.col + cols, self.row + rows, self.width, self.height)

    def relative_to(self, outer: "Box") -> "Box":
        """Return this box, counted from the corner of `outer`."""
        return Box(self.col - outer.col, self.row - outer.row, self.width, self.height)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Return the slices at which this box lies in an array that holds `outer`."""
        row = self.row - outer.row
        col = self.col - outer.col
        return slice(row, row + self.height), slice(col, col + self.width)

    def padding_to(self, outer: "Box") -> tuple[tuple[int, int], tuple[int, int]]:
        """Return the widths with which `numpy.pad` extends this box to `outer`."""
        rows, cols = self.within(outer)
        return (rows.start, outer.height - rows.stop), (cols.start, outer.width - cols.stop)

    def tiles(self, width: int, height: int) -> Iterator["Box"]:
        """Yield the whole tiles, anchored at (0, 0), that this box touches, row by row."""
        for row in range(self.row - self.row % height, self.row + self.height, height):
            for col in range(self.col - self.col % width, self.col + self.width, width):
                yield Box(col, row, width, height)

    def blocks(self, width: int, height: int) -> Iterator["Box"]:
        """Cut this box into blocks that start at its own corner."""
        for tile in self.relative_to(self).tiles(width, height):
            yield Box(self.col + tile.col, self.row + tile.row, width, height).clip(self)


def pixel_centres(box: Box) -> tuple[Array, Array]:
    """Return the positions of a box's columns and of its rows, as arrays that broadcast to it."""
    cols = np.arange(box.col, box.col + box.width)
    rows = np.arange(box.row, box.row + box.height)
    return cols + 0.5, rows[:, None] + 0.5


def corners(box: Box) -> tuple[Array, Array]:
    """Return the columns and the rows of a box's four corners."""
    cols, rows = np.meshgrid([box.col, box.col + box.width], [box.row, box.row + box.height])
    return cols.ravel(), rows.ravel()


def thread_count(threads: int | None) -> int:
    """Return the number of threads to use: by default, the cores that this process may run on."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(threads, Integral) or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads must be an integer from 1 to {MAX_THREADS}, not {threads!r}")
    return int(threads)


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None, ahead: int = NEAR_AHEAD
) -> Iterator[Result]:
    """Yield `work(item)` in order, with at most `ahead` results a thread held at once."""
    count = thread_count(threads)
    if count == 1:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(count)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > ahead * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def for_each(work: Callable[[Item], object], items: Iterable[Item], threads: int | None) -> None:
    """Run `work`, which stores its own result, on every item."""
    for _ in in_threads(work, items, threads, ahead=FAR_AHEAD):
        pass
