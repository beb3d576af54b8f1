"""Locks that tell whether another job is alive, in another container or on another node too.

The system frees a lock when its holder dies, however that happens.

Telling whether unfinished work was made from the same inputs.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

from filelock import FileLock, Timeout

#: The lock's name in the folder that it guards.
LOCK_FILE = ".specklesim-lock"


class Claim(Enum):
    """What came of asking for a lock."""

    HELD = "held"
    BUSY = "held by another job"
    UNSUPPORTED = "no lock can be had here, as on some cluster mounts"


@contextmanager
def locked(folder: Path, *, wait: bool, name: str = LOCK_FILE) -> Iterator[Claim]:
    """Hold a lock in `folder`, if it can be had. With `wait`, the claim is never `BUSY`."""
    # A soft lock would outlive a killed job. The mode lets those who share a folder share its lock.
    lock = FileLock(folder / name, blocking=wait, mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire()
        claim = Claim.HELD
    except Timeout:
        claim = Claim.BUSY
    except OSError:
        claim = Claim.UNSUPPORTED
    try:
        yield claim
    finally:
        if claim is not Claim.BUSY:
            # It must not stay in a user's folder. A job that waits sees that it is gone, and makes another.
            with suppress(OSError):
                (folder / name).unlink()
        lock.release()


def fingerprint(description: object, files: Iterable[Path] = ()) -> str:
    """Changes when the description does, or any of the files' contents."""
    digest = hashlib.sha256(repr(description).encode())
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:20]
