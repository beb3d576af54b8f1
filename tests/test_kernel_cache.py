import os
import resource
import shutil
import subprocess
import sys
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


def result(**options):
    """What the kernel gives for 1, and whether it came from the cache."""
    code = "from specklesim.example import stepped; print(stepped(1), len(stepped.stats.cache_hits))"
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
