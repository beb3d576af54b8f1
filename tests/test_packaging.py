import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.support import COMMAND, ROOT


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout_and_compiles_once():
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(Path("dist").absolute()), versions=["standard"])
    zipfile.ZipFile(wheel).extractall("site")
    options = {
        "env": os.environ | {"PYTHONPATH": str(Path("site").absolute())},
        "capture_output": True,
        "text": True,
        "check": True,
    }
    where = subprocess.run(
        [sys.executable, "-c", "import specklesim; print(specklesim.__file__)"], **options
    ).stdout
    assert where.startswith(str(Path("site").absolute()))
    subprocess.run([*COMMAND, "new"], **options)
    said = [
        subprocess.run([*COMMAND, "render", "scene.toml"], **options).stderr.count("Compiling")
        for _ in range(2)
    ]
    assert said == [1, 0]
    assert Path("scene/observed.tif").exists()
    subprocess.run([*COMMAND, "despeckle", "scene/observed.tif", "out.tif", "--filter", "unet"], **options)
