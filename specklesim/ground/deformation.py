"""Sources that move the ground: Mogi's point of pressure, Okada's fault, and moves that are given.

The first two lie in an elastic half-space with a level surface, so the relief does not change their depth. The fault follows
equations 25 to 30 of Okada (1985), in his symbols. Each source has one pattern of moves, which its history scales on each date.
"""

import math
from collections.abc import Callable

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.grid import Grid
from specklesim.ground.number_rasters import NumberRaster, Quantity
from specklesim.scene.interferometry_checks import day_of
from specklesim.scene.interferometry_tables import COMPONENTS, MAX_MOVE, DeformationSettings
from specklesim.scene.tables import SpeckleSettings

#: Poisson's ratio of rock, as is customary.
POISSON = 0.25
#: Okada's μ/(λ + μ).
_ELASTIC = 1 - 2 * POISSON
#: A fault that reaches the surface is buried by this share of its width. That keeps every term finite on its trace.
_LEAST_COVER = 1e-7
#: A fault whose dip has a smaller cosine is vertical. The general terms lose their digits there.
_VERTICAL = 1e-5


def mogi_moves(east: Array, north: Array, depth: float, volume: float) -> Array:
    """Return the moves east, north and up, at so many metres from the point over a change of `volume`."""
    squared = east**2 + north**2 + depth**2
    strength = (1 - POISSON) * volume / math.pi / (squared * np.sqrt(squared))
    return np.array([strength * east, strength * north, strength * depth])


@inlined
def _plus_distance(distance: float, along: float, others_squared: float) -> float:
    """Return R + ξ or R + η, in a form that keeps its digits where the two nearly cancel."""
    return distance + along if along >= 0 else others_squared / (distance - along)


@inlined
def _corner(
    xi: float, eta: float, q: float, sin: float, cos: float, slips: tuple[float, float, float]
) -> tuple[float, float, float]:
    """Return what one corner of a fault gives to 2π times the moves along x, y and z.

    `sin` and `cos` are of its dip, and its `slips` are along the strike, up the dip and across it.
    """
    r = math.sqrt(xi * xi + eta * eta + q * q)
    y_tilde = eta * cos + q * sin
    d_tilde = eta * sin - q * cos
    r_xi = _plus_distance(r, xi, eta * eta + q * q)
    r_eta = _plus_distance(r, eta, xi * xi + q * q)
    r_d = r + d_tilde
    log_r_eta = math.log(r_eta)
    angle = math.atan(xi * eta / (q * r)) if q else 0.0
    if cos:
        x = math.sqrt(xi * xi + q * q)
        i5 = 0.0
        if xi:
            i5 = (
                _ELASTIC
                * 2
                / cos
                * math.atan((eta * (x + q * cos) + x * (r + x) * sin) / (xi * (r + x) * cos))
            )
        i4 = _ELASTIC / cos * (math.log(r_d) - sin * log_r_eta)
        i3 = _ELASTIC * (y_tilde / (cos * r_d) - log_r_eta) + sin / cos * i4
        i1 = -_ELASTIC * xi / (cos * r_d) - sin / cos * i5
    else:
        i5 = -_ELASTIC * xi * sin / r_d
        i4 = -_ELASTIC * q / r_d
        i3 = _ELASTIC / 2 * (eta / r_d + y_tilde * q / r_d**2 - log_r_eta)
        i1 = -_ELASTIC / 2 * xi * q / r_d**2
    i2 = -_ELASTIC * log_r_eta - i3

    of_eta = q / (r * r_eta)
    of_xi = q / (r * r_xi)
    strike_slip, dip_slip, opening = slips
    along_x = (
        -strike_slip * (xi * of_eta + angle + i1 * sin)
        - dip_slip * (q / r - i3 * sin * cos)
        + opening * (q * of_eta - i3 * sin * sin)
    )
    along_y = (
        -strike_slip * (y_tilde * of_eta + q * cos / r_eta + i2 * sin)
        - dip_slip * (y_tilde * of_xi + cos * angle - i1 * sin * cos)
        + opening * (-d_tilde * of_xi - sin * (xi * of_eta - angle) - i1 * sin * sin)
    )
    along_z = (
        -strike_slip * (d_tilde * of_eta + q * sin / r_eta + i4 * sin)
        - dip_slip * (d_tilde * of_xi + sin * angle - i5 * sin * cos)
        + opening * (y_tilde * of_xi + cos * (xi * of_eta - angle) - i5 * sin * sin)
    )
    return along_x, along_y, along_z


@kernel
def _fault_moves(
    x: Array,
    y: Array,
    depth: float,
    length: float,
    width: float,
    sin: float,
    cos: float,
    slips: tuple[float, float, float],
) -> Array:
    """Return the moves along x, y and z at flat points. x runs along the strike from over the centre, and y to its left."""
    moves = np.zeros((3, len(x)))
    for n in range(len(x)):
        p = y[n] * cos + depth * sin
        q = y[n] * sin - depth * cos
        # Chinnery's sum over the four corners.
        for end in (1, -1):
            for edge in (1, -1):
                of_corner = _corner(x[n] + end * length / 2, p + edge * width / 2, q, sin, cos, slips)
                for axis in range(3):
                    moves[axis, n] += end * edge * of_corner[axis] / (2 * math.pi)
    return moves


def okada_moves(east: Array, north: Array, fault: DeformationSettings) -> Array:
    """Return the moves east, north and up, at so many metres from the point over a fault's centre."""
    assert fault.depth
    assert fault.length
    assert fault.width
    strike, dip, rake = np.radians([fault.strike or 0, fault.dip or 0, fault.rake or 0])
    sin, cos = (math.sin(dip), math.cos(dip)) if math.cos(dip) > _VERTICAL else (1.0, 0.0)
    depth = max(fault.depth, fault.width * (sin / 2 + _LEAST_COVER))
    slip = fault.slip or 0.0
    slips = (slip * math.cos(rake), slip * math.sin(rake), fault.opening or 0.0)
    x = east * math.sin(strike) + north * math.cos(strike)
    y = north * math.sin(strike) - east * math.cos(strike)
    moves = _fault_moves(x.ravel(), y.ravel(), depth, fault.length, fault.width, sin, cos, slips)
    along, left, up = moves.reshape(3, *x.shape)
    to_east = along * math.sin(strike) - left * math.cos(strike)
    to_north = along * math.cos(strike) + left * math.sin(strike)
    return np.array([to_east, to_north, up])


def history(source: DeformationSettings, speckle: SpeckleSettings) -> Array:
    """Return the share of its moves that a source has made on each date, since the first."""
    days = np.array(speckle.days, float)
    start = day_of(source.since or 1, speckle)
    end = day_of(source.until, speckle) if source.until else max(days[-1], start)
    elapsed = np.clip(days, start, end) - start
    if source.decay_days:
        shares = -np.expm1(-elapsed / source.decay_days)
    elif source.period_days:
        shares = np.sin(2 * np.pi * elapsed / source.period_days)
    elif (source.since and not source.until) or end == start:
        shares = (days >= start).astype(float)
    else:
        shares = elapsed / (end - start)
    return shares - shares[0]


#: Where a raster of moves has no data, nothing moves.
_MOVE = Quantity("metres", -MAX_MOVE, MAX_MOVE, "no ground moves so many metres", 0)

#: Takes the function that reads a box of the grid, and gives its values at the points that are asked about.
Sample = Callable[[Callable[[Box], Array]], Array]


class Source:
    """A source moves the ground of a `grid`, which has these `ground_steps` where it lies. `rasters` go by their keys."""

    def __init__(self, settings: DeformationSettings, grid: Grid, ground_steps: Array) -> None:
        self.settings = settings
        self._ground_steps = ground_steps
        self.rasters = {key: NumberRaster(image, grid, _MOVE) for key, image in settings.images.items()}

    def moves(self, points: GroundPoints, sample: Sample) -> list[Array]:
        """Return its whole moves east, north and up, in metres, as arrays that broadcast to the points."""
        settings = self.settings
        if settings.position is None:
            return [
                sample(self.rasters[key].read)
                if key in self.rasters
                else np.array(getattr(settings, key) or 0.0)
                for key in COMPONENTS
            ]
        across = points.cols - settings.position[0]
        down = points.rows - settings.position[1]
        east, north = (steps[0] * across + steps[1] * down for steps in self._ground_steps)
        if settings.source == "okada":
            return list(okada_moves(east, north, settings))
        assert settings.depth
        return list(mogi_moves(east, north, settings.depth, settings.volume or 0))
