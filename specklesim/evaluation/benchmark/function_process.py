"""The worker process for a user's function. There the function can crash or hang alone, and cannot see the truth.

The worker reads pickled requests on standard input and answers on what was its standard output.
"""

import importlib
import importlib.util
import inspect
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def load(source: bytes | tuple[str, str]) -> Callable[..., Any]:
    """Load a pickled function, or one that is named by (module or file, name)."""
    if isinstance(source, bytes):
        return pickle.loads(source)
    where, name = source
    if where.endswith(".py"):
        sys.path.insert(0, str(Path(where).absolute().parent))
        spec = importlib.util.spec_from_file_location(Path(where).stem, where)
        assert spec
        assert spec.loader
        found: Any = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(spec.name, found)
        spec.loader.exec_module(found)
    else:
        found = importlib.import_module(where)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def _takes_looks(function: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return "looks" in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())


def _end_with(parent: int) -> None:
    """Exit when the parent process ends, so that a killed benchmark leaves no hung function behind."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _filtered(function: Callable[..., Any], options: dict[str, Any], image: Any, looks: float) -> object:
    if _takes_looks(function):
        options = {"looks": looks} | options
    start = time.perf_counter()
    result = function(image, **options)
    seconds = time.perf_counter() - start
    array = np.asarray(result)
    if array.dtype.kind not in "biufc":
        return f"it returned {type(result).__name__}, not real numbers"
    return array, seconds


def serve() -> None:
    """Answer the benchmark's requests until it closes the pipe.

    The first request names the function, and each later one brings an image. An answer that is a string is a failure.
    """
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the function prints must not mix with the answers
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    function = None
    answer: object
    while requests.peek(1):
        request = pickle.load(requests)
        try:
            if function is None:
                search_path, source, options = request
                sys.path[:0] = search_path
                function = load(source)
                answer = {"takes": str(getattr(function, "takes", "intensity"))}
            else:
                answer = _filtered(function, options, *request)
        except BaseException as error:
            answer = traceback.format_exception_only(error)[-1].strip()
        answers.write(pickle.dumps(answer))
        answers.flush()


if __name__ == "__main__":
    serve()
