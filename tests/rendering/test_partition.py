import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import specklesim
from specklesim.base.blocks import Box
from specklesim.ground.grid import Grid
from specklesim.ground.regions import RegionMap

LABELS = np.array([3, 0, 200, 17])


@given(st.sampled_from([np.uint8, np.int16, np.uint32, np.int64]), st.integers(1, 40), st.integers(0, 999))
def test_regions_have_scipys_bounds_and_counts_however_often_rows_repeat(dtype, width, seed):
    regions = {f"r{label}": {"label": int(label), "mean": 1} for label in LABELS}
    scene = specklesim.Scene(grid={"width": 64, "height": 64}, regions=regions)
    random = np.random.default_rng(seed)
    index = random.integers(0, len(LABELS), (6, width)).repeat(random.integers(1, 5, 6), axis=0)
    index[random.integers(len(index)), -1] = 0  # a row that may differ in its last pixel alone
    box = Box(5, 9, width, len(index))
    partition = RegionMap(scene, Grid(scene, None)).partition(LABELS[index].astype(dtype), box)
    assert np.array_equal(partition.index, index)
    assert partition.counts == dict(zip(*np.unique(index, return_counts=True), strict=True))
    for number, bounds in partition.bounds.items():
        assert bounds.within(box) == ndimage.find_objects(index + 1)[number]
