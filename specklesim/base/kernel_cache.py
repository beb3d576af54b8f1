"""Keeping compiled kernels on disk, where processes share them.

Kernels are cached under a key made from their source. Numba's own cache looks only at the date and size of the
kernel's file: it misses a change in a helper or a constant from another file, and pip leaves it behind on an upgrade.
"""

import gc
import hashlib
import os
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

#: No kernel takes so many seconds to compile, so a process that holds one for longer has been paused.
_LONGEST_WAIT = 30
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^\s*from specklesim([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(path: Path) -> tuple[bytes, set[Path]]:
    """Return a hash of a module's text, and the files of the modules of ours that it imports."""
    text = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text):
        location = _PACKAGE.joinpath(*module.decode().split("."))
        if location.is_dir():
            imported += [location / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        else:
            imported.append(location.with_suffix(".py"))
    return hashlib.sha256(text).digest(), {each for each in imported if each.is_file()}


@cache
def source_key(path: Path) -> str:
    """Return a hash of a module's text, and of all of ours that it imports, directly or not."""
    found = {path}
    unread = [path]
    digests = []
    while unread:
        digest, imported = _read(unread.pop())
        digests.append(digest)
        unread += imported - found
        found |= imported
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:12]


class _CheckedFiles(IndexDataCacheFile):
    """Each entry carries its checksum and its key: damaged machine code would crash, or compute wrongly."""

    #: Other files, which are read where these lack an entry.
    read_only: "_CheckedFiles | None" = None

    def lists(self, key: Any) -> bool:
        return key in self._load_index() or bool(self.read_only and self.read_only.lists(key))

    def save(self, key: Any, data: Any) -> None:
        content = dumps((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None:
            return self.read_only and self.read_only.load(key)
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:
            return None
        stored_key, data = pickle.loads(content)
        if stored_key == key:
            return data
        return None


class KernelCache(FunctionCache):
    """This caches one kernel. If it is damaged, full or unwritable, the kernel is compiled as if there were none."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        self._key = source_key(source)
        self._stem = f"{source.stem}.{function.__qualname__}-"
        name = f"{self._impl.filename_base}.{self._key}"
        self._cache_file = _CheckedFiles(self.cache_path, name, self._key)
        # Numba passes over a folder that it cannot write to, though an administrator may have compiled into it.
        installed = source.with_name("__pycache__")
        if not os.access(installed, os.W_OK):
            self._cache_file.read_only = _CheckedFiles(str(installed), name, self._key)

    def holds(self, signature: Any, context: Any) -> bool:
        with suppress(Exception):  # as in `load_overload`
            return self._cache_file.lists(self._index_key(signature, context.codegen()))
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first import its whole compiler, and SciPy's linear algebra, which takes up to a second.
            # Machine code that is already there needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            for path in Path(self.cache_path).glob(f"{self._stem}*.nb[ic]"):
                if self._key not in path.name:  # compiled from other source, and never to be read again
                    path.unlink(missing_ok=True)
        with suppress(Exception):
            super().save_overload(signature, compiled)


def cache_folder(compiled: Any) -> Path | None:
    """Return the folder in which a compiled function is kept, or None if it is no kernel of ours or has none."""
    own = getattr(compiled, "_cache", None)
    return Path(own.cache_path) if isinstance(own, KernelCache) else None


@contextmanager
def claimed(lock: Path, wait: float) -> Iterator[bool]:
    """Hold a lock among processes if it can be had within `wait` seconds, and say whether it could."""
    from filelock import FileLock  # a run that compiles nothing starts sooner without it

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(lock, timeout=wait, thread_local=False))
            is_held = True
        except OSError:  # which includes the timeout
            is_held = False
        yield is_held


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Pause the search for garbage, which among the compiler's many objects takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a compiled `function` our cache in place of Numba's. One process compiles it, and any others wait and load it."""
    try:
        own = compiled._cache = KernelCache(function)
    except (RuntimeError, OSError):
        return  # with no writable folder, or no source to read, it is compiled on every run
    load_or_compile = compiled.compile

    def in_turn(signature: Any) -> Any:
        # The compiler's own lock is always taken first, so two threads cannot each wait for the other's.
        with global_compiler_lock:
            if signature in compiled.overloads or own.holds(signature, compiled.targetctx):
                return load_or_compile(signature)
            lock = Path(own.cache_path, f"{function.__module__}.{function.__name__}.lock")
            with claimed(lock, _LONGEST_WAIT), _no_garbage_collection():
                return load_or_compile(signature)

    compiled.compile = in_turn
