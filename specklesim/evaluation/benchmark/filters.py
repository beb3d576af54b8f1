"""The kinds of filter that a benchmark can run: a built-in one, a user's function, or any program."""

import inspect
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.text import without_escape_codes
from specklesim.base.unfinished_work import fingerprint
from specklesim.errors import InputError
from specklesim.filters.despeckling import despeckled
from specklesim.filters.networks import weight_files
from specklesim.filters.registry import FilterSetup, Takes, is_network
from specklesim.images.image_bands import tagged_quantity
from specklesim.images.stack import ReadOptions, opened
from specklesim.raster.formats.geotiff import Layout, write_geotiff
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.reader import Raster
from specklesim.speckle.quantities import to_intensity

#: A program's last line is looked for in so much of the end of its output.
_LOG_BYTES = 2000
_WARM_UP_SIDE = 16
#: What stands for the input in a program's command, by what the program takes.
PLACEHOLDERS = {
    "{input}": Takes.INTENSITY,
    "{complex}": Takes.COMPLEX,
    "{stack}": Takes.STACK,
    "{covariance}": Takes.COVARIANCE,
}
_QUANTITIES = {Takes.COMPLEX: "complex", Takes.COVARIANCE: "covariance"}


class FilterError(Exception):
    """A filter failed on an image; the message says how."""


class TimeLimitError(FilterError):
    """A filter was stopped because it passed the time limit."""


def _files_among(words: Iterable[object]) -> list[Path]:
    """List the files that a filter's arguments name, whole or after an equals sign."""
    names = [name for word in words if isinstance(word, str) for name in (word, word.partition("=")[2])]
    return [Path(name) for name in names if os.path.isfile(name)]


class BenchmarkedFilter:
    """A filter as a benchmark runs it.

    `settings` goes into the results. `identity` is a hash that shows whether an interrupted run's results still hold.
    """

    def __init__(self, name: str, settings: dict[str, Any], files: Iterable[Path] = ()) -> None:
        self.name = name
        self.settings = settings
        files = list(files)
        weights = [path for file in files if is_network(str(file)) for path in weight_files(file)]
        self.identity = fingerprint((name, settings), files + weights)

    def takes(self, limit: float) -> Takes:
        """Return the kind of input that the filter takes. Loading the filter for that may take up to `limit` seconds."""
        return Takes.INTENSITY

    @property
    def also_takes_covariance(self) -> bool:
        return False

    def run(self, image: Array, looks: float, limit: float) -> tuple[Array, float]:
        """Filter an image without changing it, and return the intensity or covariance, and the seconds taken."""
        raise NotImplementedError

    def close(self) -> None:
        """End any process that the filter keeps running."""


class BuiltInFilter(BenchmarkedFilter):
    """A registered filter or an ONNX network, which `despeckle` can run too."""

    def __init__(self, name: str, setup: FilterSetup) -> None:
        files = [Path(each) for each in (setup.name, *setup.options.values()) if is_network(each)]
        super().__init__(name, {"filter": setup.name, **setup.options}, files)
        self.setup = setup
        self._warm: set[int] = set()

    def takes(self, limit: float) -> Takes:
        return self.setup.entry.takes

    @property
    def also_takes_covariance(self) -> bool:
        return self.setup.entry.of_matrices is not None

    def run(self, image: Array, looks: float, limit: float) -> tuple[Array, float]:
        def filtered(values: Array) -> Array:
            stack = opened(values, ReadOptions(quantity="intensity", looks=looks))
            return despeckled(stack, self.setup, stack.first.box, threads=1).reshape(values.shape)

        try:
            if image.ndim not in self._warm:  # loading or compiling kernels is not run time
                filtered(np.ones((*image.shape[:-2], _WARM_UP_SIDE, _WARM_UP_SIDE), image.dtype))
                self._warm.add(image.ndim)
            start = time.perf_counter()
            result = filtered(image)
        except InputError as error:
            raise FilterError(str(error)) from None
        return result, time.perf_counter() - start


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End a process that we started as a group's leader, and whatever it started."""
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()


@contextmanager
def _time_limit(process: subprocess.Popen[bytes], limit: float) -> Iterator[None]:
    late = threading.Event()

    def stop() -> None:
        late.set()
        _kill(process)

    timer = threading.Timer(limit, stop)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if late.is_set():
            raise TimeLimitError(f"it ran past the time limit of {limit:g} s")


def _lines(output: bytes) -> list[str]:
    """Return the lines that a program printed, as a terminal would show them, without their colours."""
    text = without_escape_codes(output.decode(errors="replace"))
    lines = [line.rstrip().rpartition("\r")[2] for line in text.split("\n")]
    return [line for line in lines if line.strip()]


def _ending(status: int, log: IO[bytes]) -> str:
    """Describe how a process ended, with the last line that it printed."""
    length = log.seek(0, os.SEEK_END)
    log.seek(max(length - _LOG_BYTES, 0))
    last = _lines(log.read())[-1:]
    if status < 0:
        return ": ".join([f"it was ended by signal {-status}", *last])
    return ": ".join([f"it exited with status {status}", *last])


def _declared_input(takes: str) -> Takes:
    for known in Takes:
        if takes.lower() in (known.name.lower(), known.value):
            return known
    raise FilterError(
        f'it says that it takes "{takes}"; set its attribute takes to "intensity" or "complex", "stack" or "covariance"'
    )


def _pickled(name: str, function: Callable[..., Any]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f'{name} cannot be sent to its own process ({error}); pass it as "file.py:function"'
        ) from None


class FunctionFilter(BenchmarkedFilter):
    """A user's function, which runs in a process of its own. `source` is the function, or (module or file, name)."""

    def __init__(
        self,
        name: str,
        source: Callable[..., Any] | tuple[str, str],
        options: dict[str, Any],
        file: Path | None,
    ) -> None:
        self._source: bytes | tuple[str, str]
        if callable(source):
            self._source = _pickled(name, source)
            described = getattr(source, "__qualname__", type(source).__name__)
            with suppress(TypeError):  # a built-in function has no source
                file = Path(inspect.getsourcefile(source) or "")
        else:
            self._source = source
            described = ":".join(source)
        files = [file] if file and file.is_file() else []
        super().__init__(name, {"function": described, **options}, files + _files_among(options.values()))
        self.identity = fingerprint((self.identity, self._source))
        self._options = options
        self._process: subprocess.Popen[bytes] | None = None
        self._log: IO[bytes] | None = None
        self._printed: set[str] = set()
        self._takes = Takes.INTENSITY

    def _ask(self, request: object, limit: float) -> Any:
        """Send a request to the process, and return its answer. An answer that is a string reports a failure."""
        process = self._process
        assert process
        assert process.stdin
        assert process.stdout
        assert self._log
        try:
            with _time_limit(process, limit):
                try:
                    pickle.dump(request, process.stdin)
                    process.stdin.flush()
                    answer = pickle.load(process.stdout)
                except (OSError, EOFError, pickle.UnpicklingError):
                    raise FilterError(_ending(process.wait(), self._log)) from None
        except FilterError:
            self.close()
            raise
        self._pass_on_output()
        if isinstance(answer, str):
            raise FilterError(answer)
        return answer

    def _pass_on_output(self) -> None:
        """Show what the function printed, but each line only once, however many images it is given."""
        assert self._log
        self._log.seek(0)
        for line in _lines(self._log.read()):
            if line not in self._printed:
                self._printed.add(line)
                print(line, file=sys.stderr)
        self._log.seek(0)  # the process shares this position
        self._log.truncate()

    def takes(self, limit: float) -> Takes:
        if self._process is None:
            command = [sys.executable, "-P", "-u", str(Path(__file__).with_name("function_process.py"))]
            self._log = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the process
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                start_new_session=True,
            )
            try:
                loaded = self._ask(([os.getcwd(), *sys.path], self._source, self._options), limit)
                self._takes = _declared_input(loaded["takes"])
            except FilterError:
                self.close()
                raise
        return self._takes

    def run(self, image: Array, looks: float, limit: float) -> tuple[Array, float]:
        return self._ask((image, looks), limit)

    def close(self) -> None:
        if self._process and self._log:
            _kill(self._process)
            self._pass_on_output()
            with suppress(OSError), self._log, self._process:
                self._process = None


class CommandFilter(BenchmarkedFilter):
    """A program that reads {input} and writes {output}, both GeoTIFFs of intensity. No shell is involved.

    With another of the `PLACEHOLDERS` for {input}, it gets the complex image, a band for each date, or a complex band for
    each entry of the covariance. It writes the last two as it got them.
    """

    def __init__(self, name: str, words: list[str]) -> None:
        super().__init__(name, {"command": words}, _files_among(words))
        self._words = words

    def takes(self, limit: float) -> Takes:
        return next(
            takes for mark, takes in PLACEHOLDERS.items() if any(mark in word for word in self._words)
        )

    def run(self, image: Array, looks: float, limit: float) -> tuple[Array, float]:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
            source = Path(folder) / "input.tif"
            target = Path(folder) / "output.tif"
            quantity = _QUANTITIES.get(self.takes(limit), "intensity")
            tags = {"quantity": quantity, "looks": f"{looks:g}"}
            gaps = np.nan if np.isnan(image).any() else None
            names = (quantity,) * math.prod(image.shape[:-2])
            layout = Layout(Box.of_shape(image.shape).shape, image.dtype, Georef(), names, gaps, tags)
            write_geotiff(source, layout, image)
            words = self._words
            substitutions = {
                **dict.fromkeys(PLACEHOLDERS, source),
                "{output}": target,
                "{looks}": tags["looks"],
            }
            for mark, value in substitutions.items():
                words = [word.replace(mark, str(value)) for word in words]
            start = time.perf_counter()
            try:
                process = subprocess.Popen(
                    words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
            except OSError as error:
                raise FilterError(f"{words[0]} could not be started: {error.strerror}") from None
            try:
                with _time_limit(process, limit):
                    status = process.wait()
            finally:
                _kill(process)
            seconds = time.perf_counter() - start
            if status:
                raise FilterError(_ending(status, log))
            result = _read_result(target)
            if quantity == "covariance" and result.size == image.size:
                result = result.reshape(image.shape)
            return result, seconds


def _read_result(path: Path) -> Array:
    """Read a program's output, as intensity unless its tag names another quantity."""
    try:
        with Raster(path) as raster:
            values = np.squeeze([raster.read_floats(raster.box, band) for band in range(raster.bands)])
        if values.dtype.kind == "c":
            return values
        quantity = tagged_quantity(raster) or "intensity"
        if quantity == "intensity":
            return values
        return to_intensity(values, quantity, "its output")
    except InputError:
        raise FilterError("it wrote no readable image to {output}") from None
