"""Crossed dipoles over a sheet: their S-parameters against its angle, and the orientation that those imply.

The set-up is that of Soliman, Farahat, Hussein and Ammar. Wires and sheet are solved together, by the method of moments.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from specklesim.base.blocks import Array, Progress, in_threads, no_progress
from specklesim.base.input_checks import number
from specklesim.base.resources import require_memory
from specklesim.errors import InputError, warn
from specklesim.scattering.dipole import LENGTH, Dipole, impedances, wavenumber
from specklesim.scattering.mesh import (
    CELLS,
    FEWEST_CELLS,
    choose_cells,
    fewest_cells,
    sheet_mesh,
    sheet_vertices,
    unknowns_of,
)
from specklesim.scattering.sheet import Sheet, matrix_type

MAX_UNKNOWNS = 40_000
MAX_ANGLES = 3601
#: So many angles are solved for at once, which reads the factorised matrix once for all of them.
_BATCH = 6
#: Of a surface's time in thousandths, about so much has passed when its matrix is filled, and factorised.
_STEPS = 1000
_FILLED = 500
_FACTORISED = 800
#: Beside the matrix and a tenth for LAPACK, the strips being filled take so many bytes for each unknown.
_BYTES_PER_UNKNOWN = 3e4


@dataclass(frozen=True)
class Probe:
    """The result of `probe`.

    Attributes
    ----------
    angles
        In degrees.
    s
        Complex, (angles, 2, 2); for an ensemble, (surfaces, angles, 2, 2). Port 1 lies along y.
    reference
        The ports' impedance in ohms.
    unknowns
        The size of the largest mesh.
    """

    angles: Array
    s: Array
    reference: float
    unknowns: int

    @property
    def power(self) -> Array:
        """The power |S|², as (angles, 2, 2), averaged over an ensemble."""
        return (np.abs(self.s) ** 2).reshape(-1, len(self.angles), 2, 2).mean(axis=0)

    def _anisotropy(self) -> tuple[Array, Array]:
        """Return D·cos 2ψ and D·sin 2ψ for each surface. ψ is its axis, and D is half the difference of S along and
        across it.
        """
        turn = 2 * np.radians(self.angles)
        along = (self.s[..., 1, 1] - self.s[..., 0, 0]) / 2
        cross = (self.s[..., 0, 1] + self.s[..., 1, 0]) / 2
        # Each angle is turned back to the unturned surface's frame.
        cosine_part = along * np.cos(turn) + cross * np.sin(turn)
        sine_part = cross * np.cos(turn) - along * np.sin(turn)
        return cosine_part.mean(axis=-1), sine_part.mean(axis=-1)

    @property
    def orientation(self) -> float:
        """The angle of the unturned surface's axes, from −45° to 45°. Which of the two is the grain is not known."""
        c, s = self._anisotropy()
        # D is complex and its sign is not known, so go by the squares, which turn at four times the angle.
        sine = 2 * np.sum((c * s.conj()).real)
        cosine = np.sum(abs(c) ** 2 - abs(s) ** 2)
        return math.degrees(math.atan2(sine, cosine)) / 4

    @property
    def anisotropy(self) -> float:
        """The rms of D, which is |S12| at 45° from the axes. Near zero, `orientation` means nothing."""
        c, s = self._anisotropy()
        return float(np.sqrt(np.mean(abs(c) ** 2 + abs(s) ** 2)))


class Surface(NamedTuple):
    """A surface: its name in messages, its heights in metres, and their spacing."""

    name: str
    heights: Array
    spacing: float


def _wires(positions: Array, height: float, angle: float) -> Array:
    """Return rows of (x, y, z, tx, ty, tz) on both dipoles. Turning the sheet one way is turning them the other."""
    cos = math.cos(math.radians(angle))
    sin = math.sin(math.radians(angle))
    return np.array(
        [[s * x, s * y, height, x, y, 0] for x, y in ((sin, cos), (cos, -sin)) for s in positions]
    )


def _clearance(
    heights: Array, steps: tuple[float, float], dipole: Dipole, height: float, angles: Array
) -> float:
    """Return the least height of the wires' underside over the surface, whose samples are `steps` apart down and across."""
    positions = np.linspace(-0.5, 0.5, 101) * dipole.length
    x, y = np.concatenate([_wires(positions, height, angle)[:, :2] for angle in angles]).T
    where = [(heights.shape[0] - 1) / 2 - y / steps[0], (heights.shape[1] - 1) / 2 + x / steps[1]]
    highest = float(ndimage.map_coordinates(heights, where, order=1, mode="nearest").max())
    return height - dipole.radius - highest


def _refuse_touching(clearance: float) -> None:
    if clearance <= 0:
        raise InputError(
            f"the antenna touches the surface, or lies under it, by {-clearance:.3g} m; raise it. "
            "Its height counts from z = 0, and all lengths are in metres"
        )


def _refuse_large(cells: tuple[int, int]) -> None:
    count = unknowns_of(cells)
    fix = "crop the surface, or use a larger mesh size; all lengths are in metres"
    size = 1.1 * matrix_type(count).itemsize * count**2 + _BYTES_PER_UNKNOWN * count
    require_memory(size, f"a mesh of {count:,} unknowns", fix)
    if count > MAX_UNKNOWNS:
        raise InputError(f"a mesh of {count:,} unknowns is past the limit of {MAX_UNKNOWNS:,}; {fix}")


@dataclass(frozen=True)
class ProbeSetup:
    """The antenna, its wavenumber `k`, its height and its angles, and the impedance of its ports."""

    dipole: Dipole
    k: float
    height: float
    angles: Array
    reference: float

    def vertices(self, heights: Array, spacing: float, mesh_size: float | None) -> Array:
        """Return a surface's mesh points, after every check that can be made before solving."""
        wavelength = 2 * np.pi / self.k
        sides = (np.array(heights.shape) - 1) * spacing
        clearance = _clearance(heights, (spacing, spacing), self.dipole, self.height, self.angles)
        _refuse_touching(clearance)
        if mesh_size is None:
            # The current under the antenna changes over about its clearance.
            largest = float(np.clip(clearance, wavelength / (2 * CELLS), wavelength / CELLS))
            _refuse_large(fewest_cells(heights.shape, spacing, largest))
            cells = choose_cells(heights, spacing, largest, wavelength)
        else:
            down, across = (2 * math.ceil(side / mesh_size / 2 - 1e-9) for side in sides)
            cells = (down, across)
        _refuse_large(cells)
        vertices = sheet_vertices(heights, spacing, cells)
        # Resampling may overshoot the heights.
        steps = tuple(sides / cells)
        _refuse_touching(_clearance(vertices[..., 2], steps, self.dipole, self.height, self.angles))
        longest = max(math.sqrt((np.diff(vertices, axis=axis) ** 2).sum(axis=-1).mean()) for axis in (0, 1))
        if longest > wavelength / FEWEST_CELLS:
            warn(
                f"the mesh is too coarse for the wavelength: it has {wavelength / longest:.1f} cells to one, and needs "
                f"{FEWEST_CELLS}; sample the surface more finely, or give a smaller mesh size"
            )
        return vertices

    def s_parameters(self, vertices: Array, progress: Progress) -> Array:
        """Solve for the S-parameters, as (angles, 2, 2), over the sheet with these mesh points.

        `progress` counts to `_STEPS`.
        """
        sheet = Sheet(
            sheet_mesh(vertices), self.k, lambda done, total: progress(_FILLED * done // total, _STEPS)
        )
        positions, values, slopes = self.dipole.samples
        alone = self.dipole.crossed_matrix(self.k)
        feeds = np.kron(np.eye(2), self.dipole.feed[:, None])

        def coupling(angle: float) -> Array:
            """Return the mutual impedances of the sheet's unknowns and the wires'."""
            potentials = sheet.potentials(_wires(positions, self.height, angle))
            currents, charges = potentials.reshape(2, 2, len(positions), -1)
            return np.concatenate(impedances(self.k, values @ currents, slopes @ charges)).T

        results = []
        for start in range(0, len(self.angles), _BATCH):
            progress(_FACTORISED + (_STEPS - _FACTORISED) * start // len(self.angles), _STEPS)
            couplings = list(in_threads(coupling, self.angles[start : start + _BATCH], None))
            induced = np.hsplit(sheet.currents(np.hstack(couplings)), len(couplings))
            for mutual, currents in zip(couplings, induced, strict=True):
                # With the sheet's currents eliminated, only the wires' few unknowns are left.
                admittance = self.reference * feeds.T @ np.linalg.solve(alone - mutual.T @ currents, feeds)
                results.append(np.linalg.solve(np.eye(2) + admittance, np.eye(2) - admittance))
        return np.array(results)


def _checked_vertices(setup: ProbeSetup, surface: Surface, mesh_size: float | None) -> Array:
    heights = surface.heights
    try:
        is_real_grid = heights.ndim == 2 and min(heights.shape) >= 2 and heights.dtype.kind in "iuf"
        if not is_real_grid or not np.isfinite(heights).all():
            raise InputError(
                "must be rows and columns of real heights with no nodata, at least 2 × 2; fill or crop it"
            )
        spacing = number(surface.spacing, 1e-12, 1e6, "spacing")
        return setup.vertices(heights.astype(float), spacing, mesh_size)
    except InputError as error:
        raise InputError(f"{surface.name}: {error}") from None


def probe_surfaces(
    surfaces: list[Surface],
    frequency: float,
    height: float,
    angles: ArrayLike,
    dipole: Dipole,
    reference: float | None,
    mesh_size: float | None,
    progress: Progress,
) -> Probe:
    """Probe each of the surfaces. All are checked before any is solved."""
    if not 1 <= np.size(angles) <= MAX_ANGLES:
        raise InputError(f"give from 1 to {MAX_ANGLES:,} angles")
    turns = np.array([number(each, what="each angle") for each in np.ravel(angles)])
    setup = ProbeSetup(
        dipole, wavenumber(frequency), number(height, what="height"), turns, dipole.port(reference)
    )
    dipole.matrix(setup.k)  # it refuses a dipole that is far from the wavelength
    if mesh_size is not None:
        mesh_size = number(mesh_size, 1e-12, 1e6, "the mesh size")
    meshes = [_checked_vertices(setup, surface, mesh_size) for surface in surfaces]

    results: list[Array] = []

    def overall(done: int, total: int) -> None:
        progress(len(results) * total + done, len(meshes) * total)

    for vertices in meshes:
        results.append(setup.s_parameters(vertices, overall))
    unknowns = max(unknowns_of((each.shape[0] - 1, each.shape[1] - 1)) for each in meshes)
    return Probe(turns, np.array(results), setup.reference, unknowns)


def probe(
    heights: ArrayLike,
    spacing: float,
    frequency: float = 4.343e9,
    height: float = 0.0172,
    angles: ArrayLike = range(0, 91, 5),
    *,
    length: float = LENGTH,
    radius: float | None = None,
    gap: float | None = None,
    reference: float | None = None,
    mesh_size: float | None = None,
) -> Probe:
    """Compute the S-parameters of two crossed dipoles over a perfectly conducting surface, by the method of moments.

    Parameters
    ----------
    heights
        (rows, cols) in metres, with x along a row; or (surfaces, rows, cols) for an ensemble.
    spacing
        Between samples, in metres.
    frequency
        In hertz.
    height
        Of the dipoles above z = 0, over the surface's centre.
    angles
        How far the surface is turned counter-clockwise, as displayed, in degrees.
    length, radius, gap
        Of each dipole. By default the radius is 1/40 of the length and the gap 1/18.
    reference
        The ports' impedance. By default they are matched to the dipole alone at its resonance.
    mesh_size
        The side of a mesh cell. By default each axis gets the coarsest that suits the wavelength
        and follows the surface.

    Returns
    -------
    Probe
        With `s`, `power`, `angles`, `orientation`, `anisotropy`, `reference` and `unknowns`.

    References
    ----------
    Soliman, Farahat, Hussein and Ammar, *Spatial Domain Generation of Random Surface Using Savitzky-Golay Filter
    for Simulation of Electromagnetic Polarimetric Systems*. The defaults are their set-up.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> flat = specklesim.probe(np.zeros((11, 11)), spacing=0.005, angles=[0, 45])
    >>> flat.s.shape, flat.anisotropy < 0.01
    ((2, 2, 2), True)
    """
    array = np.asarray(heights)
    if np.ma.is_masked(heights):
        array = np.ma.filled(heights, np.nan)
    is_ensemble = array.ndim == 3 and len(array) > 0
    surfaces = [Surface("heights", array, spacing)]
    if is_ensemble:
        surfaces = [Surface(f"heights[{i}]", each, spacing) for i, each in enumerate(array)]
    dipole = Dipole.of(length, radius, gap)
    result = probe_surfaces(surfaces, frequency, height, angles, dipole, reference, mesh_size, no_progress)
    if is_ensemble:
        return result
    return replace(result, s=result.s[0])
