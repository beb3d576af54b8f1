"""Triangle meshes with their RWG functions, and the mesh of a height raster.

An RWG function, after Rao, Wilton and Glisson, carries current across one edge between two triangles.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from specklesim.base.blocks import Array

#: Cells to a wavelength that a mesh gets if the raster allows, and the fewest that give sound results.
CELLS = 12
FEWEST_CELLS = 8
#: A mesh may depart from the raster by this share of the rms height.
FIDELITY = 0.05
#: It may always depart by this share of a wavelength, which the wave does not see.
_NEGLIGIBLE = 1 / 500


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle mesh.

    `corners` is (triangles, 3, xyz), and opposite each corner lies the edge of RWG function `unknowns`.

    On that triangle the function is sign · (r − corner) / (2 · area), so a unit current crosses
    the edge. The sheet's rim carries none: there the sign is 0.
    """

    corners: Array
    unknowns: Array
    signs: Array

    @classmethod
    def of(cls, vertices: Array, triangles: Array) -> "Mesh":
        ends = np.sort(triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=-1).reshape(-1, 2)
        _, first, edge, uses = np.unique(
            ends, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        # The current leaves the first triangle on an edge, and enters the second.
        signs = np.where(np.arange(len(ends)) == first[edge], 1.0, -1.0)
        signs[uses[edge] != 2] = 0
        unknowns = np.maximum(np.cumsum(uses == 2) - 1, 0)[edge]
        return cls(
            np.ascontiguousarray(vertices[triangles], float), unknowns.reshape(-1, 3), signs.reshape(-1, 3)
        )

    @property
    def size(self) -> int:
        return int(self.unknowns.max()) + 1


def unknowns_of(cells: tuple[int, int]) -> int:
    """Count the unknowns, which are the inner edges, of a sheet of so many cells down and across."""
    return 3 * cells[0] * cells[1] - sum(cells)


def _resampled(heights: Array, cells: int, axis: int, order: int = 3) -> Array:
    count = heights.shape[axis]
    spline = make_interp_spline(np.linspace(0, 1, count), heights, min(order, count - 1), axis=axis)
    return spline(np.linspace(0, 1, cells + 1))


def fewest_cells(shape: tuple[int, ...], spacing: float, largest: float) -> tuple[int, int]:
    """Return the fewest cells down and across that are no larger than `largest`. Even counts keep the mesh symmetric."""
    down, across = (min(2 * math.ceil((n - 1) * spacing / largest / 2 - 1e-9), n - 1) for n in shape)
    return down, across


def choose_cells(heights: Array, spacing: float, largest: float, wavelength: float) -> tuple[int, int]:
    """Choose, on each axis, the fewest cells that are short enough along the slope and follow the raster's shape."""
    allowed = max(FIDELITY * heights.std(), _NEGLIGIBLE * wavelength)
    chosen = []
    for axis, cells in enumerate(fewest_cells(heights.shape, spacing, largest)):
        own = heights.shape[axis] - 1
        while cells < own:
            coarse = _resampled(heights, cells, axis)
            rise = math.sqrt((np.diff(coarse, axis=axis) ** 2).mean())
            is_short = math.hypot(own * spacing / cells, rise) <= wavelength / (FEWEST_CELLS + 1)
            if is_short and (_resampled(coarse, own, axis, 1) - heights).std() <= allowed:
                break
            cells += 2 * max(cells // 40, 1)  # by about 5%, and to an even count
        chosen.append(min(cells, own))
    return chosen[0], chosen[1]


def sheet_vertices(heights: Array, spacing: float, cells: tuple[int, int]) -> Array:
    """Return the sheet's vertices as (rows, cols, xyz), centred on the origin, with y up the displayed image."""
    z = _resampled(_resampled(heights, cells[0], 0), cells[1], 1)
    y, x = (
        np.linspace(-0.5, 0.5, count + 1) * (n - 1) * spacing
        for count, n in zip(cells, heights.shape, strict=True)
    )
    return np.stack([*np.meshgrid(x, -y), z], axis=-1)


def sheet_mesh(vertices: Array) -> Mesh:
    """Triangulate a grid of vertices. The diagonals alternate, since parallel ones would make the sheet anisotropic."""
    rows, cols, _ = vertices.shape
    index = np.arange(rows * cols).reshape(rows, cols)
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    odd = np.indices(quads.shape[:2]).sum(axis=0) % 2 == 1
    quads[odd] = np.roll(quads[odd], 1, axis=-1)
    return Mesh.of(vertices.reshape(-1, 3), quads[..., [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3))
