"""A block traces only the ground that can reach it, and interpolates its heights side by side."""

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from specklesim import render
from specklesim.base.blocks import Box
from specklesim.base.jit import kernel
from specklesim.ground.terrain.cubic import LANES, along_line, interpolated, node_positions
from specklesim.ground.terrain.scene_terrain import Terrain
from tests.support import same
from tests.terrain.scenes import dem, over

SIDE = 200


def cliffs(seed):
    """Low ground with a few towers, pits and voids, so that one column may reach far while its neighbours do not."""
    random = np.random.default_rng(seed)
    heights = random.normal(0, 1, (SIDE, SIDE))
    for col, row, width, height in random.integers([0, 0, 1, 1], [SIDE, SIDE, 12, 60], (25, 4)):
        heights[row : row + height, col : col + width] = random.choice([-150, 90, 250, np.nan])
    return heights


@pytest.mark.filterwarnings("ignore::specklesim.SpecklesimWarning")
@pytest.mark.parametrize("seed", range(8))
def test_the_ground_that_is_left_out_changes_no_pixel(seed, monkeypatch):
    random = np.random.default_rng(seed)
    terrain = {
        "heading": float(random.uniform(0, 360)),
        "incidence": float(random.uniform(25, 65)),
        "orbit": [None, "sentinel1"][seed % 2],
        "geometry": ["map", "geocoded"][seed // 2 % 2],
    }
    scene = over(
        dem(cliffs(seed), nodata=np.nan),
        speckle={"sensor": "sentinel1-iw-grdh"} if seed % 4 > 1 else {},
        **terrain,
    )
    windows = [(*random.integers(0, SIDE - 24, 2).tolist(), 24, 24) for _ in range(10)]
    narrow = Terrain._columns_in_reach
    saved = []

    def counted(self, box, lows, highs, source):
        found = narrow(self, box, lows, highs, source)
        saved.append(source.width - found.width)
        return found

    monkeypatch.setattr(Terrain, "_columns_in_reach", counted)
    parts = [render(scene, window) for window in windows]
    assert max(saved) > 0
    monkeypatch.setattr(Terrain, "_columns_in_reach", lambda self, box, lows, highs, source: source)
    whole = render(scene)
    for window, part in zip(windows, parts, strict=True):
        for name in ("observed", "sigma", "mask"):
            assert same(getattr(part, name), getattr(whole, name)[Box(*window).within(Box(0, 0, SIDE, SIDE))])


def catmull_rom(values, positions):
    """Along the first axis, by SciPy."""
    return CubicHermiteSpline(np.arange(len(values)), values, np.gradient(values, axis=0))(positions)


def test_heights_are_catmull_roms_between_the_cells_around_them():
    cells = np.random.default_rng(0).normal(0, 50, (14, 12)).astype(np.float32)
    known = np.ones(cells.shape, bool)
    known[6, 5] = False
    box = Box(5, 3, 37, 41)
    x, y = node_positions(box)
    found = interpolated(cells, known, Box.of_shape(cells.shape), x * 0.27, y * 0.31, box)
    xs = (box.col + np.arange(box.width) + 0.5) * 0.27 - 0.5
    ys = (box.row + np.arange(box.height) + 0.5) * 0.31 - 0.5
    cubic = catmull_rom(catmull_rom(cells.astype(float), ys).T, xs).T
    wanted = np.full(box.shape, np.nan)
    for j, i in np.ndindex(box.shape):
        left, top = int(xs[i]), int(ys[j])
        if 1 <= left < 10 and 1 <= top < 12 and known[int(ys[j] + 0.5), int(xs[i] + 0.5)]:
            around = cells[top - 1 : top + 3, left - 1 : left + 3]
            wanted[j, i] = np.clip(cubic[j, i], around.min(), around.max())
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@kernel
def on_a_line(heights, ys, first_y):
    out = np.empty(len(ys))
    along_line(heights, ys, first_y, np.empty((4, len(ys)), np.int32), out)
    return out[: heights.shape[1]]


def test_a_line_is_cubic_but_straight_beside_a_void_and_nan_past_the_rows():
    heights = np.random.default_rng(0).normal(0, 50, (9, 29)).astype(np.float32)
    ys = np.linspace(-0.6, 9.2, 29)
    ys[10] = 3
    cubic = catmull_rom(heights.astype(float), ys).diagonal()
    wanted = np.full(29, np.nan)
    for x in np.flatnonzero((ys >= 1) & (ys < 7)):
        around = heights[int(ys[x]) - 1 : int(ys[x]) + 3, x]
        wanted[x] = np.clip(cubic[x], around.min(), around.max())
    heights[4, 10] = heights[3, 14] = np.nan
    wanted[14] = np.interp(ys[14], [4, 5], heights[4:6, 14])
    found = on_a_line(heights, np.append(ys + 100, np.full(LANES, np.nan)), 100)
    np.testing.assert_allclose(found, wanted, atol=1e-4)
