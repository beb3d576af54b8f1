"""Running release 0.2.0, from git's history, beside today's code."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager

from measure import ROOT

RELEASE = "6d889af"
#: Runs each line that it is sent, and answers with an empty one.
SERVER = """
import os, sys, warnings
import numpy as np
import specklesim
from skimage import data
warnings.simplefilter("ignore", specklesim.SpecklesimWarning)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


def extract_release(folder):
    """Put the project as it was released into a folder, and return that."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this needs the commit {RELEASE}; run it in a full clone")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder / "specklesim", quiet=1)  # as pip does on installing
    return folder


@contextmanager
def version(source, folder):
    """Give the function that runs a line of Python with the package in `source`."""
    settings = os.environ | {"PYTHONPATH": str(source)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], env=settings, cwd=folder, **pipes) as server:

        def run(line):
            print(line, file=server.stdin, flush=True)
            if not server.stdout.readline():
                raise RuntimeError(f"{source} failed on {line}")

        run(f"assert specklesim.__file__.startswith({str(source)!r})")
        yield run
