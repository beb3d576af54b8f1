"""Kernels read and write whole vectors with no check, so here they run with Numba's checks on."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

PAST_THE_END = """
import numba, numpy as np
from specklesim.base.lanes import load, total
print(numba.njit(lambda values, start: total(load(values, start, 8)))(np.ones(10, np.float32), {start}))
"""


def with_bounds_checked(folder, *arguments):
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(folder)}
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | settings, cwd=ROOT, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_check_sees_a_vector_that_juts_out_by_one(tmp_path):
    assert with_bounds_checked(tmp_path, "-c", PAST_THE_END.format(start=2)).stdout == "8.0\n"
    assert "IndexError" in with_bounds_checked(tmp_path, "-c", PAST_THE_END.format(start=3)).stderr


@pytest.mark.slow
def test_no_vector_leaves_its_array(tmp_path):
    tests = [
        "fields/test_noise.py",
        "fields/test_runs.py",
        "speckle/test_response_filter.py",
        "test_stored.py",
        "sea/test_ships.py::test_a_ship_has_its_power_at_any_pixel_size",
        "sea/test_labels.py::test_boxes_bound_the_masks_and_are_cut_at_a_windows_edge",
        "filters/test_selection.py",
        "filters/test_unet.py::test_a_layer_is_scipys_correlation",
        "filters/test_filters.py::test_a_window_leaves_out_its_gaps",
        "terrain/test_halos.py",
    ]
    result = with_bounds_checked(tmp_path, "-m", "pytest", "-q", *(f"tests/{name}" for name in tests))
    assert result.returncode == 0, result.stdout
