"""What every command shares: errors and exit status, warnings, progress and common options."""

import os
import shutil
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from specklesim.base.text import printable, to_json
from specklesim.errors import InputError, SpecklesimError, SpecklesimWarning

#: A table that goes to a file or a pipe is not folded under this many columns.
_PIPED_WIDTH = 240
#: Seconds before progress is first shown, and between its lines in a log.
_QUIET_SECONDS = 1
_LOG_SECONDS = 5

PATH = click.Path(path_type=Path)

threads_option = click.option(
    "--threads",
    type=int,
    metavar="N",
    help="Threads to use; it never changes the result.  [default: all cores]",
)
seed_option = click.option("--seed", type=int, metavar="N", help="Use this seed in place of the scene's.")
speckle_seed_option = click.option(
    "--speckle-seed", type=int, metavar="N", help="Draw other speckle over the same ground truth."
)
window_option = click.option(
    "--window", type=int, nargs=4, metavar="COL ROW WIDTH HEIGHT", help="Only this part of the grid."
)
looks_option = click.option(
    "--looks", type=float, metavar="L", help="The image's looks.  [default: from its tags or its product]"
)
quantity_option = click.option(
    "--quantity",
    metavar="Q",
    help="Of every untagged image: intensity, amplitude or db.  [default: intensity]",
)
band_option = click.option(
    "--band", metavar="N|NAME", help="The band or variable to read, in a file of several."
)
nodata_option = click.option(
    "--nodata",
    type=float,
    metavar="V",
    help="A value that marks missing pixels. With nan, all zeros are data.",
)
calibrate_option = click.option(
    "--calibrate",
    metavar="TO",
    help="Calibrate a Sentinel-1 GRD to sigma0, gamma0 or beta0, by its own tables.",
)
denoise_option = click.option("--denoise", is_flag=True, help="Subtract a Sentinel-1 GRD's thermal noise.")
scene_option = click.option(
    "-o",
    "--output",
    type=PATH,
    default="scene.toml",
    metavar="SCENE",
    show_default=True,
    help="The file to write.",
)
force_option = click.option("--force", is_flag=True, help="Replace the file if it exists.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")


def product_options(function: Any) -> Any:
    """Add the flags that every command takes which reads an image, beside its band, quantity, looks and nodata."""
    return window_option(calibrate_option(denoise_option(function)))


def cluster_options(function: Any) -> Any:
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Use the Dask cluster whose scheduler is here."
    )
    workers = click.option(
        "--workers", type=int, metavar="N", help="Use a local Dask cluster of so many processes."
    )
    return workers(scheduler(function))


def refuse_existing(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists already; choose another name with -o, or add --force")


def print_json(value: Any) -> None:
    click.echo(to_json(value))


def table_width() -> int:
    if sys.stdout.isatty():
        return shutil.get_terminal_size().columns
    return _PIPED_WIDTH


def print_table(header: list[str], rows: list[list[str]], title: str | None = None) -> None:
    """Print a table whose first column is text and whose others are figures. No cell is read as markup."""
    from rich import box
    from rich.console import Console
    from rich.measure import Measurement
    from rich.table import Table
    from rich.text import Text

    table = Table(
        title=title and Text(printable(title)),
        box=box.SIMPLE_HEAD,
        title_justify="left",
        show_edge=False,
        pad_edge=False,
    )
    for index, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(
            *(Text(printable(cell), "red" if cell in ("mismatch", "failed") else "") for cell in row)
        )
    console = Console(width=table_width())
    if Measurement.get(console, console.options.update_width(_PIPED_WIDTH), table).maximum > console.width:
        table.padding = 0  # closer columns are easier to read than folded ones
    console.print(table)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


@contextmanager
def reporting() -> Iterator[None]:
    """Turn a failure into one message and an exit status: 2 for bad input, and 1 for all else."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks σ must not stop the work
            stream.reconfigure(errors="replace")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="default", category=SpecklesimWarning))
        warnings.showwarning = _show_warning
        if threading.current_thread() is threading.main_thread():
            # A polite kill cleans up as Ctrl-C does.
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        try:
            yield
        except KeyboardInterrupt:
            note("Interrupted. No earlier result was changed.")
            sys.exit(1)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("SPECKLESIM_DEBUG"):
                raise
            if isinstance(error, SpecklesimError | OSError):
                note(f"error: {error}")
            elif isinstance(error, MemoryError):
                note("error: memory ran out; try a smaller size or fewer threads")
            else:
                note(
                    f"error: a fault in specklesim: {error!r}. Set SPECKLESIM_DEBUG=1 for a traceback to report"
                )
            sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: Any) -> None:
            # Helpers inside Numba are compiled on every run; only our kernels are worth a line.
            if not self.said and started.data["dispatcher"].py_func.__module__.startswith("specklesim"):
                self.said = True
                note("Compiling kernels for this machine. It happens once, and takes some seconds.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


@contextmanager
def working(label: str) -> Iterator[Callable[[int, int], None]]:
    """Give a progress callback. Work that outlasts a second gets a bar, or in a log a line now and then."""
    with ExitStack() as stack:
        stack.enter_context(_announcing_compilation())
        due: float | None = None
        bar: Any = None

        def advance(done: int, total: int) -> None:
            nonlocal due, bar
            due = due or time.monotonic() + _QUIET_SECONDS
            if bar is None and time.monotonic() > due:
                if not sys.stderr.isatty():
                    note(f"{label}: {done / total:.0%}")
                    due = time.monotonic() + _LOG_SECONDS
                    return
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(
                    Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                )
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done, total=total)

        yield advance
