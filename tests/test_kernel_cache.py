import os
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support import ROOT

KERNEL = """
from specklesim.helper import step
from specklesim.base.jit import kernel

@kernel
def stepped(x):
    return step(x)
"""
HELPER = """
from specklesim.base.jit import inlined

@inlined
def step(x):
    return x + 1
"""


@pytest.fixture(autouse=True)
def installed(in_own_folder):
    """A copy of the package with one more kernel, whose helper lies in another file."""
    Path("specklesim/base").mkdir(parents=True)
    for name in ("__init__.py", "__init__.pyi", "base/__init__.py", "base/jit.py", "base/kernel_cache.py"):
        shutil.copy(ROOT / "specklesim" / name, Path("specklesim", name))
    Path("specklesim/example.py").write_text(KERNEL)
    Path("specklesim/helper.py").write_text(HELPER)


def result(before="", **options):
    """What the kernel gives for 1, and whether it came from the cache."""
    code = (
        f"{before}\nfrom specklesim.example import stepped; print(stepped(1), len(stepped.stats.cache_hits))"
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, env=environment, **options)
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


@pytest.mark.slow
def test_an_upgrade_of_a_helper_compiles_again_whatever_the_files_dates():
    assert [result(), result()] == [(2, 0), (2, 1)]
    helper = Path("specklesim/helper.py")
    before = helper.stat()
    helper.write_text(HELPER.replace("+ 1", "+ 2"))
    os.utime(helper, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert result() == (3, 0)
    assert len(list(Path().rglob("*.nbc"))) == 1


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.slow
def test_a_damaged_cache_is_made_again(suffix):
    result()
    (path,) = Path().rglob(f"*{suffix}")
    data = path.read_bytes()
    middle = len(data) // 2
    # The index is cut short. The code has a few bytes changed, and still unpickles.
    path.write_bytes(data[:middle] if suffix == ".nbi" else data[:middle] + b"\xcc" * 4 + data[middle + 4 :])
    assert [result(), result()] == [(2, 0), (2, 1)]


def test_a_full_cache_stops_nothing():
    assert result(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))) == (2, 0)
    assert not list(Path().rglob("*.nbc"))


@pytest.mark.slow
def test_kernels_in_a_folder_that_the_user_cannot_write_to_are_used():
    assert result() == (2, 0)
    # Root may write anywhere, so Numba is sent elsewhere and the folder is only said to be closed.
    elsewhere = "import os; os.environ['NUMBA_CACHE_DIR'] = '{}'"
    assert result(elsewhere.format("own") + "; os.access = lambda *_: False") == (2, 1)
    assert result(elsewhere.format("empty")) == (2, 0)


@pytest.mark.slow
def test_of_processes_that_start_together_one_compiles_and_the_others_load():
    slowed = "import time, numba.core.compiler as c; f = c.compile_extra; "
    slowed += "c.compile_extra = lambda *a, **k: (time.sleep(2), f(*a, **k))[1]"
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(result, [slowed] * 3)) == [(2, 0), (2, 1), (2, 1)]


def test_a_kernel_that_fails_to_compile_leaves_garbage_collection_on():
    failing = "import gc, contextlib\nfrom specklesim.example import stepped\n"
    failing += "with contextlib.suppress(Exception): stepped('text')\nassert gc.isenabled()"
    assert result(failing) == (2, 0)
