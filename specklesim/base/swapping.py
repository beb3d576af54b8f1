"""Replacing several files of a folder together, so that it holds all the old ones or all the new.

A job writes in a hidden *stage* inside the folder, and holds the stage's lock for as long as it lives:

    new/        the files to move in
    old/        the files that were moved out of their way
    replaces    only during the swap: not empty while old files move out, and empty while new ones move in

So whatever stops a swap, the stage alone says how to mend it. A stage that is found lying about may be
anyone's. Mending therefore follows no link and no list of names, and replaces nothing in the folder.
"""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from specklesim.base.unfinished_work import LockStatus, locked
from specklesim.errors import SpecklesimError

_STAGE_PREFIX = ".specklesim-partial-"
_MARKER = "replaces"
_MOVING_OUT = "the earlier files"


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the end."""
    caught: list[int] = []
    before = {}
    if threading.current_thread() is threading.main_thread():  # no other thread gets signals
        for name in (signal.SIGINT, signal.SIGTERM):
            before[name] = signal.signal(name, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for name, handler in before.items():
            signal.signal(name, handler)
        if caught:
            signal.raise_signal(caught[0])


def is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def files_in(folder: Path) -> list[Path]:
    """List the files at any depth of a folder, relative to it. No link to a folder is followed."""
    found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(path.relative_to(folder) for path in found)


def obstacle(folder: Path, name: Path) -> Path | None:
    """Return what stands where a file of this name would go: the name itself, or a file or link on the way to it."""
    for part in [*reversed(name.parents[:-1]), name]:
        if os.path.lexists(folder / part) and (part == name or not is_plain_folder(folder / part)):
            return part
    return None


def _move_all(names: Iterable[Path], source: Path, target: Path) -> None:
    """Move files to wherever nothing stands. They are copied if renaming fails."""
    for name in names:
        if not obstacle(target, name):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(source / name, target / name)
            with suppress(OSError):
                os.removedirs((source / name).parent)


def _repair_swap(stage: Path) -> None:
    """Undo a swap that stopped while old files moved out, and finish one that stopped later."""
    marker = stage / _MARKER
    if marker.is_file() and not marker.is_symlink():
        is_undoing = marker.stat().st_size > 0
        source = stage / ("old" if is_undoing else "new")
        if is_plain_folder(source):
            # An earlier output may have been a user's link, but we never write one.
            names = [name for name in files_in(source) if is_undoing or not (source / name).is_symlink()]
            _move_all(names, source, stage.parent)
    marker.unlink(missing_ok=True)


@contextmanager
def locked_and_repaired(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, having mended and cleared what killed jobs left there."""
    with locked(folder, wait=True):
        for stage in filter(is_plain_folder, folder.glob(f"{_STAGE_PREFIX}*")):
            with suppress(OSError):
                with locked(stage, wait=False) as claim:
                    if claim is not LockStatus.HELD:
                        continue
                    _repair_swap(stage)
                shutil.rmtree(stage)
        yield


def swap(stage: Path, outgoing: Iterable[Path]) -> None:
    """Move `outgoing` out of a `locked_and_repaired` folder, and the new files in. After an `OSError`, all is as it was."""
    folder = stage.parent
    marker = stage / _MARKER
    moved_in: list[Path] = []
    with _uninterrupted():
        try:
            marker.write_text(_MOVING_OUT)
            for name in outgoing:  # deleting gigabytes here would stretch the moment of the swap
                os.renames(folder / name, stage / "old" / name)
            marker.write_text("")
            for name in files_in(stage / "new"):
                os.renames(stage / "new" / name, folder / name)
                moved_in.append(name)
        except OSError as error:
            try:
                _move_all(moved_in, folder, stage / "new")
                with suppress(OSError):  # the disk may be full, and the old files matter more
                    marker.write_text(_MOVING_OUT)
                _move_all(files_in(stage / "old"), stage / "old", folder)
            except OSError:
                raise SpecklesimError(
                    f"{folder}: replacing its files failed ({error}), and so did putting them back. The earlier files "
                    f"that are missing are safe in {stage / 'old'}; close any program that uses the folder, and run this again"
                ) from None
            marker.unlink(missing_ok=True)
            raise
        marker.unlink()


@contextmanager
def stage_in(folder: Path, ready: Path | None = None) -> Iterator[Path]:
    """Make a stage, and remove it afterwards unless it holds files that the folder needs back.

    `ready` is a folder of new files that are written already. It gets them back if they are not swapped in.
    """

    def remove() -> None:
        if not (stage / _MARKER).exists():
            with _uninterrupted():
                if ready and (stage / "new").exists():
                    shutil.move(stage / "new", ready)
                shutil.rmtree(stage, ignore_errors=True)

    with ExitStack() as stack:
        with locked_and_repaired(folder):  # so that no other job can mistake our stage for a dead one
            # Release 0.1.0 would read digits after the prefix as the number of a dead process.
            stage = Path(tempfile.mkdtemp(prefix=f"{_STAGE_PREFIX}job-", dir=folder))
            stack.callback(remove)
            stack.enter_context(locked(stage, wait=True))
        if ready:
            ready.rename(stage / "new")
        (stage / "new").mkdir(exist_ok=True)
        yield stage
