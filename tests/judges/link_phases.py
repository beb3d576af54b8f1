"""dolphin's phase linking on the files that are named, one for each date. It saves the phases as linked.npy."""

import sys
from pathlib import Path

import numpy as np
from dolphin._types import HalfWindow
from dolphin.io import VRTStack
from dolphin.phase_link import run_phase_linking

stack = VRTStack(
    [Path(name) for name in sys.argv[1:]], outfile="stack.vrt"
)  # it orders them by the dates in their names
linked = run_phase_linking(stack[:, :, :], half_window=HalfWindow(3, 3))
np.save("linked.npy", np.angle(linked.cpx_phase))
