"""MintPy's whole routine on a render's folder, by the template and the commands in it. It saves its results as series.npz."""

import os
import sys
from pathlib import Path

import numpy as np
from mintpy.cli import smallbaselineApp
from mintpy.utils import readfile

results = Path("series.npz").absolute()
os.chdir(sys.argv[1])
# Only its pictures are left out, which take longer than all else.
template = Path("interferograms/mintpy.cfg").read_text()
Path("mintpy.cfg").write_text(f"{template}mintpy.plot = no\n")
folder = Path("mintpy").absolute()
for line in template.splitlines():
    if "smallbaselineApp.py" in line:
        os.chdir(folder.parent)
        smallbaselineApp.main(["mintpy.cfg", *line.split()[3:]])
velocity, keys = readfile.read(str(folder / "velocity.h5"), datasetName="velocity")
dem_error, _ = readfile.read(str(folder / "demErr.h5"))
np.savez(results, velocity=velocity, dem_error=dem_error, reference=[int(keys["REF_Y"]), int(keys["REF_X"])])
