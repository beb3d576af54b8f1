"""Timing and memory, shared by the benchmarks."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
SIDE = 4096
COMMAND = [sys.executable, "-m", "specklesim"]
DATA = Path(os.environ.get("SPECKLESIM_TEST_DATA", "no-data")).resolve()


def seconds(work, runs=5):
    """The median time of `work(seed)`, after one run to warm up."""
    times = []
    for seed in range(runs + 1):
        start = time.perf_counter()
        work(seed)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def yardstick(seed):
    """NumPy drawing 3-look speckle alone."""
    return np.random.default_rng(seed).standard_gamma(3, (SIDE, SIDE), dtype=np.float32)


def in_turns(*works, runs=6):
    """The best time of each `work(seed)`, after one run to warm up. They take turns, so a busy machine slows them all.

    The order rotates: on a virtual machine, what one has just freed makes the next one's fresh memory dearer or cheaper.
    """
    times = np.empty((runs + 1, len(works)))
    for seed in range(runs + 1):
        for index in np.roll(range(len(works)), seed):
            start = time.perf_counter()
            works[index](seed)
            times[seed, index] = time.perf_counter() - start
    return times[1:].min(axis=0).tolist()


# A child starts with its parent's peak memory, so a small launcher stands between.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(bool(status))
"""


def process(*command, env=None):
    """Seconds and peak MB of a whole process."""
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    result = subprocess.run(launch, capture_output=True, text=True, env=os.environ | (env or {}))
    if result.returncode:
        raise RuntimeError(result.stderr)
    return tuple(map(float, result.stdout.split()))


def heading(title, *columns):
    print(f"\n## {title} ({platform.machine()}, {os.cpu_count()} cores)\n")
    row(*columns)
    row(*["---"] * len(columns))


def figure(value):
    """To three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def row(*cells):
    print(
        "| " + " | ".join(figure(cell) if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )
