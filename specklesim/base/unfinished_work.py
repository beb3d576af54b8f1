"""Judging another job's unfinished work: whether the job is still alive, and whether it had the same inputs.

Locks show a live job, in another container or on another node too. The system frees a lock when its holder dies,
however that happens.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

from filelock import FileLock, Timeout

#: The lock's name in the folder that it guards.
LOCK_FILE = ".specklesim-lock"


class LockStatus(Enum):
    """This is the outcome of asking for a lock."""

    HELD = "held"
    BUSY = "held by another job"
    UNSUPPORTED = "no lock can be had here, as on some cluster mounts"


@contextmanager
def locked(folder: Path, *, wait: bool, name: str = LOCK_FILE) -> Iterator[LockStatus]:
    """Hold a lock in `folder`, if it can be had. With `wait`, the claim is never `BUSY`."""
    # A soft lock would outlive a killed job. The mode lets those who share a folder share its lock.
    lock = FileLock(folder / name, blocking=wait, mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire()
        claim = LockStatus.HELD
    except Timeout:
        claim = LockStatus.BUSY
    except OSError:
        claim = LockStatus.UNSUPPORTED
    try:
        yield claim
    finally:
        if claim is not LockStatus.BUSY:
            # It must not stay in a user's folder. A job that waits sees that it is gone, and makes another.
            with suppress(OSError):
                (folder / name).unlink()
        lock.release()


def fingerprint(description: object, files: Iterable[Path] = ()) -> str:
    """Return a hash of the description and of the files' contents."""
    digest = hashlib.sha256(repr(description).encode())
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:20]
