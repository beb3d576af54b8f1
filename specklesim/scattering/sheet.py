"""The electric field integral equation on a conducting mesh, in RWG functions, tested by Galerkin's method.

Z[m, n] = jkη/4π · ∬ (f_m · f_n − div f_m · div f_n / k²) · G, with the Green's function G = exp(−jkR)/R. Time goes as
exp(+jωt).
"""

import math

import numpy as np
from scipy import constants, linalg

from specklesim.base.blocks import Array, Progress, in_threads, no_progress
from specklesim.base.jit import kernel
from specklesim.scattering.mesh import Mesh

Vector = tuple[float, float, float]


def _rule(*orbits: tuple[float, float]) -> Array:
    """Build a quadrature rule, as rows of three barycentric coordinates and a weight."""
    rows = {
        (*np.roll([1 - 2 * a, a, a], turn).round(15), weight) for a, weight in orbits for turn in range(3)
    }
    return np.array(sorted(rows))


#: Exact to degree 2, and Radon's rule, exact to degree 5.
THREE = _rule((1 / 6, 1 / 3))
SEVEN = _rule((1 / 3, 9 / 40), *(((6 + s * 15**0.5) / 21, (155 + s * 15**0.5) / 1200) for s in (-1, 1)))


def quadrature(corners: Array, rule: Array) -> Array:
    """Return the quadrature points as (triangles, points, 4): x, y, z and a weight. A triangle's weights add up to 1."""
    points = np.einsum("pc,tcx->tpx", rule[:, :3], corners)
    return np.ascontiguousarray(np.dstack([points, np.broadcast_to(rule[:, 3], points.shape[:2])]))


@kernel
def _minus(a: Array, b: Array) -> Vector:
    """Return a − b. Vectors are tuples (x, y, z), which unlike arrays need no memory to be allocated."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    """Return the dot product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    """Return the cross product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def static_means(r: Array, corners: Array) -> tuple[float, float, float, float]:
    """Return the means of 1/R and of r′/R over a triangle, in closed form as a sum over its edges.

    `r` is (x, y, z), and `corners` has such a row for each of the three.
    """
    normal = _cross(_minus(corners[1], corners[0]), _minus(corners[2], corners[0]))
    double_area = math.sqrt(_dot(normal, normal))
    normal = (normal[0] / double_area, normal[1] / double_area, normal[2] / double_area)
    height = _dot(_minus(r, corners[0]), normal)
    scalar = x = y = z = 0.0
    for i in range(3):
        edge = _minus(corners[(i + 1) % 3], corners[i])
        start = _minus(corners[i], r)
        length = math.sqrt(_dot(edge, edge))
        along = (edge[0] / length, edge[1] / length, edge[2] / length)
        outward = _cross(along, normal)
        before = _dot(start, along)
        aside = _dot(start, outward)
        after = before + length
        square = aside * aside + height * height + (1e-12 * length) ** 2
        near = math.sqrt(square + before * before)
        far = math.sqrt(square + after * after)
        log = math.asinh(after / math.sqrt(square)) - math.asinh(before / math.sqrt(square))
        angle = math.atan2(aside * after, square + abs(height) * far)
        angle -= math.atan2(aside * before, square + abs(height) * near)
        scalar += aside * log - abs(height) * angle
        weight = (square * log + after * far - before * near) / 2
        x = x + weight * outward[0]
        y = y + weight * outward[1]
        z = z + weight * outward[2]
    x += (r[0] - height * normal[0]) * scalar
    y += (r[1] - height * normal[1]) * scalar
    z += (r[2] - height * normal[2]) * scalar
    return 2 * scalar / double_area, 2 * x / double_area, 2 * y / double_area, 2 * z / double_area


@kernel
def green_means(r: Array, corners: Array, points: Array, k: float, near: bool) -> tuple[complex, ...]:
    """Return the means of G and of r′·G over a triangle. If it is `near`, the singular 1/R is taken in closed form.

    `r` is (x, y, z), `corners` has such a row for each of the three, and `points` is the triangle's `quadrature`.
    """
    g = x = y = z = 0j
    taken_out = 0.0
    if near:
        taken_out = 1.0
        static = static_means(r, corners)
        g = g + static[0]
        x = x + static[1]
        y = y + static[2]
        z = z + static[3]
    for i in range(len(points)):
        square = (r[0] - points[i, 0]) ** 2 + (r[1] - points[i, 1]) ** 2 + (r[2] - points[i, 2]) ** 2
        distance = math.sqrt(square) + 1e-30  # r may be one of the points
        value = complex(math.cos(k * distance) - taken_out, -math.sin(k * distance)) * (
            points[i, 3] / distance
        )
        g = g + value
        x = x + value * points[i, 0]
        y = y + value * points[i, 1]
        z = z + value * points[i, 2]
    return g, x, y, z


ETA = constants.mu_0 * constants.c
#: Up to this many unknowns the matrix is kept in double precision.
DOUBLE = 3000
#: A thread fills the rows of so many triangles at a time, and the matrix is made symmetric in so many rows.
_STRIP = 64
_SYMMETRY_STRIP = 256
#: The singularity is taken in closed form for triangles within so many of their radii added, or of a wire's point.
_NEAR_TRIANGLES = 1.5
_NEAR_POINT = 5


def matrix_type(unknowns: int) -> np.dtype[np.complexfloating]:
    return np.dtype(np.complex128 if unknowns <= DOUBLE else np.complex64)


@kernel
def _distance(a: Array, b: Array) -> float:
    """Return the distance between two points, whose arrays start with (x, y, z)."""
    return np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)


@kernel
def _rows(shapes: tuple[Array, ...], unknowns: Array, signs: Array, k: float, first: int, out: Array) -> None:
    """Fill the matrix for each triangle from `first` on, against itself and the later ones.

    `out` is (triangle, corner, unknown).

    `shapes` holds for each triangle its corners, its sphere (x, y, z, radius), and a coarse and a fine quadrature.
    `unknowns` and `signs` are those of the `Mesh`.
    """
    corners, spheres, coarse, fine = shapes
    for p in range(first, first + len(out)):
        for q in range(p, len(corners)):
            near = _distance(spheres[p], spheres[q]) < _NEAR_TRIANGLES * (spheres[p, 3] + spheres[q, 3])
            tests, sources = (fine[p], fine[q]) if near else (coarse[p], coarse[q])
            # The means over both triangles of G, of r·r′ G, of r G and of r′ G.
            g = both = rx = ry = rz = sx = sy = sz = 0j
            for i in range(len(tests)):
                x = tests[i, 0]
                y = tests[i, 1]
                z = tests[i, 2]
                w = tests[i, 3]
                mean, mx, my, mz = green_means(tests[i], corners[q], sources, k, near)
                g = g + w * mean
                both = both + w * (x * mx + y * my + z * mz)
                rx = rx + w * x * mean
                ry = ry + w * y * mean
                rz = rz + w * z * mean
                sx = sx + w * mx
                sy = sy + w * my
                sz = sz + w * mz
            share = 0.5 if p == q else 1.0  # the transpose is added later
            for m in range(3):
                ax = corners[p, m, 0]
                ay = corners[p, m, 1]
                az = corners[p, m, 2]
                for n in range(3):
                    bx = corners[q, n, 0]
                    by = corners[q, n, 1]
                    bz = corners[q, n, 2]
                    currents = both - (ax * sx + ay * sy + az * sz) - (bx * rx + by * ry + bz * rz)
                    value = 0.25 * currents + (0.25 * (ax * bx + ay * by + az * bz) - 1 / k**2) * g
                    out[p - first, m, unknowns[q, n]] += share * signs[p, m] * signs[q, n] * value


@kernel
def _potentials(
    shapes: tuple[Array, ...], unknowns: Array, signs: Array, k: float, points: Array, out: Array
) -> None:
    """Compute ∫ t·f G in `out[0]` and ∫ div f G in `out[1]`, for each point (x, y, z, tx, ty, tz) and each unknown."""
    corners, spheres, coarse, fine = shapes
    for i in range(len(points)):
        point = points[i]
        for q in range(len(corners)):
            near = _distance(point, spheres[q]) < _NEAR_POINT * spheres[q, 3]
            g, x, y, z = green_means(point, corners[q], fine[q] if near else coarse[q], k, near)
            for n in range(3):
                along = point[3] * (x - corners[q, n, 0] * g) + point[4] * (y - corners[q, n, 1] * g)
                out[0, i, unknowns[q, n]] += (
                    0.5 * signs[q, n] * (along + point[5] * (z - corners[q, n, 2] * g))
                )
                out[1, i, unknowns[q, n]] += signs[q, n] * g


class Sheet:
    """A mesh whose matrix is filled and factorised once, for any number of excitations."""

    def __init__(self, mesh: Mesh, k: float, progress: Progress = no_progress) -> None:
        self.mesh = mesh
        self.k = float(k)
        centres = mesh.corners.mean(axis=1)
        radii = np.linalg.norm(mesh.corners - centres[:, None], axis=-1).max(axis=1)
        points = (quadrature(mesh.corners, rule) for rule in (THREE, SEVEN))
        self._shapes = (mesh.corners, np.column_stack([centres, radii]), *points)
        # The matrix is symmetric, so its transpose is the same matrix in the order that LAPACK overwrites.
        self._factors = linalg.lu_factor(self._matrix(progress).T, overwrite_a=True, check_finite=False)

    def _matrix(self, progress: Progress) -> Array:
        mesh = self.mesh
        count = len(self.mesh.corners)
        matrix = np.zeros((mesh.size, mesh.size), matrix_type(mesh.size))

        def strip(first: int) -> tuple[int, Array]:
            out = np.zeros((min(_STRIP, count - first), 3, mesh.size), complex)
            _rows(self._shapes, mesh.unknowns, mesh.signs, self.k, first, out)
            return first, (out * (1j * self.k * ETA / (4 * np.pi))).astype(matrix.dtype)

        for first, rows in in_threads(strip, range(0, count, _STRIP), None):
            for unknown, row in zip(mesh.unknowns[first:].ravel(), rows.reshape(-1, mesh.size), strict=False):
                matrix[unknown] += row
            progress(count**2 - (count - first) ** 2, count**2)
        for start in range(0, mesh.size, _SYMMETRY_STRIP):  # in strips, so that no second matrix is held
            band = slice(start, start + _SYMMETRY_STRIP)
            total = matrix[band, start:] + matrix[start:, band].T
            matrix[band, start:] = total
            matrix[start:, band] = total.T
        return matrix

    def currents(self, voltages: Array) -> Array:
        """Solve for the currents under each column of tested incident fields."""
        return linalg.lu_solve(self._factors, voltages.astype(self._factors[0].dtype), check_finite=False)

    def potentials(self, points: Array) -> Array:
        """Return each function's ∫ t·f G and ∫ div f G, at points (x, y, z) with directions (tx, ty, tz)."""
        out = np.zeros((2, len(points), self.mesh.size), complex)
        _potentials(
            self._shapes, self.mesh.unknowns, self.mesh.signs, self.k, np.ascontiguousarray(points), out
        )
        return out
