"""Files that several workers fill at once. Each piece appears whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from specklesim.base.staging import writing_failed
from specklesim.errors import InputError

#: How `whole_file` and Zarr end the name of a file that they are still writing.
_PARTIAL = re.compile(r".*\.[0-9a-f]{32}\.partial")


def require_visible(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(
            f"{folder}: a worker cannot see this folder; the output must be on storage that all share"
        )


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Report a failure to write in `folder` as one that the same command can resume from."""
    try:
        yield
    except OSError as error:
        raise writing_failed(folder, error, "Then run it again to resume") from None


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Give a temporary name beside `path`, which the file takes once it is written."""
    require_visible(path.parent)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def clear_partial_files(folder: Path) -> None:
    """Remove what killed writers left."""
    for path in folder.rglob("*.partial"):
        if _PARTIAL.fullmatch(path.name):
            path.unlink(missing_ok=True)
