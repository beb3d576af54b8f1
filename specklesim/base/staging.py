"""Writing a command's files so that nothing of the user's is lost.

There is one rule: we delete or replace only the exact files that we wrote, and never an input. It is judged
under the folder's lock, at the moment of the swap. A command that writes several files leaves a hidden *record*
of them, with each one's size and checksum.
"""

import json
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from specklesim.base.input_checks import StrPath
from specklesim.base.swapping import files_in, locked_and_repaired, obstacle, stage_in, swap
from specklesim.errors import InputError, SpecklesimError, warn

#: Every file with room for them carries these words, within so many bytes of its start.
MARK = "Written by specklesim"
_MARK_BYTES = 4096
#: Checksums cost half a second a gigabyte. So files past this many bytes in all, the largest, are known by their time.
_SUMMED_BYTES = 2**28
#: GIS programs leave these beside a raster. They go with it, as they would show its old pixels.
_SIDECARS = (".ovr", ".aux.xml")
#: An output that ends in one of these was surely meant as a file, or as a store.
_FILE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".vrt", ".zarr", ".npy", ".csv", ".json", ".html")

#: A file's "size", and either its "crc32" or its "mtime_ns".
Stamp = dict[str, int]


def has_mark(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MARK.encode() in file.read(_MARK_BYTES)


def is_no_newer(path: Path, later: Path) -> bool:
    """Say whether a file is as old as one that we wrote after it, and so cannot have been edited since."""
    return path.is_file() and later.is_file() and path.stat().st_mtime_ns <= later.stat().st_mtime_ns


def _stamp(path: Path, with_checksum: bool) -> Stamp:
    status = path.stat()
    if not with_checksum:
        return {"size": status.st_size, "mtime_ns": status.st_mtime_ns}
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(2**20):
            checksum = zlib.crc32(piece, checksum)
    return {"size": status.st_size, "crc32": checksum}


def _stamps_in(folder: Path) -> dict[Path, Stamp]:
    stamps = {}
    total = 0
    for size, name in sorted(((folder / name).stat().st_size, name) for name in files_in(folder)):
        total += size
        stamps[name] = _stamp(folder / name, with_checksum=total <= _SUMMED_BYTES)
    return stamps


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


@dataclass
class Destination:
    """A destination is the `folder` that a command writes into, with what it may replace there.

    `job` names its record, if it keeps one. `recognise` lists the files that are its own though no record says so: those
    that carry its tag, or that a release before 0.3.0 wrote. If it `replaces_all`, its earlier files go even where no new
    one takes their place. `named` is a file that the user named, and may have replaced with `force`.
    """

    folder: Path
    job: str | None = None
    inputs: Collection[Path] = ()
    recognise: Callable[[], Iterable[Path]] = tuple
    replaces_all: bool = False
    named: Path | None = None
    force: bool = False

    @property
    def _record_name(self) -> Path:
        return Path(f".specklesim-{self.job}")

    def record(self) -> dict[Path, Stamp]:
        """Read what this job wrote before. A record may be anyone's, so no name in it may leave the folder."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            stamps = json.loads((self.folder / self._record_name).read_bytes())
            names = (name for name in stamps if not Path(name).anchor and ".." not in Path(name).parts)
            return {Path(name): dict(stamps[name]) for name in names}
        return {}

    def _holds_file(self, name: Path) -> bool:
        return obstacle(self.folder, name) == name and (self.folder / name).is_file()

    def _own_files(self, record: dict[Path, Stamp], in_the_way: set[Path]) -> set[Path]:
        """Find the files that we wrote, that are still as we left them, and that are to go."""
        found = set()
        if not (record and self.replaces_all):
            found = {path.relative_to(self.folder) for path in self.recognise()} - record.keys()
        own = set()
        for name in filter(self._holds_file, found | record.keys()):
            path = self.folder / name
            if path.is_symlink() or not (self.replaces_all or name in in_the_way):
                continue
            if name in found or _stamp(path, "crc32" in record[name]) == record[name]:
                own.add(name)
        return own

    def _outgoing(self, names: list[Path]) -> set[Path]:
        """Return the files that must go for these to come in, or refuse."""
        record = self.record()
        in_the_way = {found for name in names if (found := obstacle(self.folder, name))}
        outgoing = self._own_files(record, in_the_way)
        # A script may have made an empty file, just to get a free name.
        if self.named and self.named.is_file() and (self.force or not self.named.stat().st_size):
            outgoing.add(Path(self.named.name))
        sidecars = [Path(f"{name}{ending}") for name in (*outgoing, *names) for ending in _SIDECARS]
        outgoing.update(filter(self._holds_file, sidecars))

        inputs = {_identity(path) for path in self.inputs if path.exists()}
        for path in sorted(self.folder / name for name in outgoing | in_the_way):
            if path.exists() and _identity(path) in inputs:
                raise InputError(f"{path} is an input and would be overwritten; choose another output")
        emptied = {parent for name in outgoing for parent in name.parents}
        if foreign_files := in_the_way - outgoing - emptied:
            path = self.folder / min(foreign_files)
            cause = "was not written by specklesim for this output"
            if min(foreign_files) in record:
                cause = "has changed since specklesim wrote it"
            flag = ", or add --force" if path == self.named and path.is_file() else ""
            raise InputError(
                f"{path} {cause}, and would be replaced; move it, or choose another output{flag}"
            )
        return outgoing

    def check(self, names: Iterable[StrPath]) -> None:
        """Refuse now, before any long work, what the swap would refuse."""
        if self.folder.is_dir():
            with locked_and_repaired(self.folder):
                self._outgoing(list(map(Path, names)))

    def _swap(self, stage: Path) -> None:
        stamps = _stamps_in(stage / "new") if self.job else {}
        with locked_and_repaired(self.folder):
            outgoing = self._outgoing(files_in(stage / "new"))
            record = self.record()
            kept = {name: record[name] for name in filter(self._holds_file, record.keys() - outgoing)}
            if self.job:
                text = json.dumps({name.as_posix(): stamp for name, stamp in sorted((kept | stamps).items())})
                (stage / "new" / self._record_name).write_text(text, encoding="utf-8")
                outgoing.update(filter(self._holds_file, [self._record_name]))
            swap(stage, sorted(outgoing))
        if kept and self.replaces_all:
            warn(
                f"{self.folder / min(kept)} has changed since specklesim wrote it, so it stays, though it does not "
                "belong with the new files; move it or delete it"
            )

    @contextmanager
    def staged(self, ready: Path | None = None) -> Iterator[Path]:
        """Give a hidden folder to write in, or take one that is `ready`. On success its files move in together."""
        is_fresh = not self.folder.exists()
        make_folder(self.folder)
        try:
            with stage_in(self.folder, ready) as stage:
                yield stage / "new"
                self._swap(stage)
        except OSError as error:
            raise writing_failed(self.folder, error, "Earlier files are unchanged") from None
        finally:
            if is_fresh:
                with suppress(OSError):
                    self.folder.rmdir()  # succeeds only if nothing came of it


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder}: a file stands where a folder is needed; choose another output") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}); choose another output") from None


def warn_if_named_like_a_file(folder: Path, main_file: str) -> None:
    if folder.suffix.lower() in _FILE_SUFFIXES and not folder.exists():
        warn(
            f"the output is a folder, not a file, so {folder} becomes a folder that holds {main_file} "
            f"and more; for a plainer name, leave out {folder.suffix}"
        )


def writing_failed(folder: Path, error: OSError, outcome: str) -> SpecklesimError:
    reason = error.strerror or error.__cause__ or error
    if error.filename:
        reason = f"{Path(str(error.filename)).name}: {reason}"
    return SpecklesimError(
        f"{folder}: writing failed ({reason}); check free space and permissions, "
        f"and close any program that has its files open. {outcome}"
    )
