"""Compiling on a second core.

Numba compiles one kernel at a time in a process, however many threads wait. A render first needs the kernels of its
labels and terrain. So another process meanwhile compiles those of speckle and textures, and passes them on through the cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

from specklesim.base.blocks import thread_count
from specklesim.base.kernel_cache import cache_folder, claimed


@contextmanager
def _other_process(part: str) -> Iterator[None]:
    """Run ``specklesim compile`` on a `part` of the kernels, until the block ends. Whatever it fails to do is done here."""
    # It looks for modules where this process does, and nowhere else.
    command = [sys.executable, "-P", "-m", "specklesim", "compile", "--assist", part]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=settings, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.kill()  # the cache takes only whole files


class _Starter(event.Listener):
    """This starts the other process when the first of our kernels is compiled, and leaves it to `cleanup` to end."""

    def __init__(self, part: str, cleanup: ExitStack) -> None:
        self._part = part
        self._cleanup = cleanup
        self._has_tried = False

    def on_start(self, started: Any) -> None:
        folder = cache_folder(started.data["dispatcher"])
        if self._has_tried or folder is None:
            return
        self._has_tried = True
        # Of many workers that share a cache, only one starts it.
        if self._cleanup.enter_context(claimed(folder / "compiler_process.lock", wait=0)):
            with suppress(OSError):
                self._cleanup.enter_context(_other_process(self._part))

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compiling_on_a_second_core(threads: int | None, part: str = "common") -> Iterator[None]:
    """Have another process compile a `part` of the kernels, if this one compiles any and may use several threads."""
    # Where Python is embedded, as in QGIS, the executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    with ExitStack() as cleanup:
        if is_python and thread_count(threads) > 1 and thread_count(None) > 1:
            cleanup.enter_context(event.install_listener("numba:compile", _Starter(part, cleanup)))
        yield
