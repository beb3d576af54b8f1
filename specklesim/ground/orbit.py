"""A satellite's orbit over the WGS 84 ellipsoid, its zero-Doppler geometry, and the orbit that Sentinel-1 flies.

A focused image shows each point at the time when the satellite passes closest to it, and at its distance then.
Positions are fixed to the Earth, in metres, with x, y and z along their first axis. Times are
seconds from the orbit's epoch.
"""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from specklesim.base.blocks import Array
from specklesim.errors import InputError
from specklesim.raster.georeferencing.georef import ECCENTRICITY_SQUARED, EQUATORIAL_RADIUS

#: Sentinel-1 flies a nearly circular orbit of this radius and inclination, 175 times in 12 days.
_ORBIT_RADIUS = 7_073_000.0
_INCLINATION = math.radians(98.18)
#: In m/s, against the turning Earth.
ORBITAL_SPEED = 7590.0
_DAY = 86_400
ORBITS_IN_A_CYCLE = 175
DAYS_IN_A_CYCLE = 12
_ANGULAR_SPEED = 2 * math.pi * ORBITS_IN_A_CYCLE / (DAYS_IN_A_CYCLE * _DAY)
#: The orbit's plane follows the Sun, so the Earth turns under it once in a solar day. It is crossed northwards at 18:00.
_EARTH_TURN = 2 * math.pi / _DAY
_NODE_HOUR = 18
#: State vectors of that orbit are made at these times. They span 1,600 km of ground.
_STATE_TIMES = np.arange(-120, 121, 10.0)
#: The pass of a given inclination is looked for among so many headings.
_HEADINGS_TRIED = 7200
#: Polynomials of this degree follow the state vectors to a millimetre.
_DEGREE = 7
#: So many steps of each iteration converge to well under a millimetre, from anywhere within the state vectors.
_STEPS = 6


def dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def unit(vectors: Array) -> Array:
    return vectors / np.sqrt(dot(vectors, vectors))


def cross(a: Array, b: Array) -> Array:
    return np.cross(a, b, axis=0)


def local_axes(longitude: Array, latitude: Array) -> tuple[Array, Array, Array]:
    """Return the unit vectors east, north and up, at geodetic coordinates in degrees."""
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    east = np.array([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return east, cross(up, east), up


def earth_fixed(longitude: Array, latitude: Array, heights: Array | float) -> Array:
    """Convert geodetic degrees, and heights above the ellipsoid, to positions."""
    _, _, up = local_axes(longitude, latitude)
    normal_radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * up[2] ** 2)
    points = up * (normal_radius + heights)
    points[2] -= ECCENTRICITY_SQUARED * normal_radius * up[2]
    return points


def geodetic(points: Array) -> tuple[Array, Array, Array]:
    """Convert positions to longitudes and latitudes in degrees, and heights above the ellipsoid."""
    x, y, z = points
    from_axis = np.hypot(x, y)
    latitude = np.arctan2(z, from_axis * (1 - ECCENTRICITY_SQUARED))
    for _ in range(_STEPS):
        sine = np.sin(latitude)
        normal_radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * sine**2)
        latitude = np.arctan2(z + ECCENTRICITY_SQUARED * normal_radius * sine, from_axis)
    heights = from_axis * np.cos(latitude) + z * np.sin(latitude) - EQUATORIAL_RADIUS**2 / normal_radius
    return np.degrees(np.arctan2(y, x)), np.degrees(latitude), heights


class Sighting(NamedTuple):
    """A sighting is how the radar sees some points, at their zero-Doppler `times`.

    `look_angles` are in radians from the direction of the Earth's centre, and positive to the right of the track.
    `directions` are unit vectors from the radar.
    """

    times: Array
    ranges: Array
    look_angles: Array
    directions: Array


class Orbit:
    """An orbit interpolates state vectors, whose `positions` and `velocities` are (3, times).

    The two are fitted separately. In real products the derivative of the positions would misplace points by 2 m.
    `node_time` is when the satellite last crossed the equator northwards.
    """

    def __init__(
        self, epoch: datetime, times: Array, positions: Array, velocities: Array, node_time: float
    ) -> None:
        self.epoch = epoch
        self.times = times
        self.node_time = node_time
        degree = min(_DEGREE, len(times) - 1)
        self._position = polynomial.polyfit(times, positions.T, degree)
        self._velocity = polynomial.polyfit(times, velocities.T, degree)
        self._acceleration = polynomial.polyder(self._velocity)

    def position(self, times: Array) -> Array:
        return polynomial.polyval(times, self._position)

    def velocity(self, times: Array) -> Array:
        return polynomial.polyval(times, self._velocity)

    def _down_and_right(self, times: Array) -> tuple[Array, Array]:
        """Return the two unit vectors that span the zero-Doppler plane."""
        velocity = self.velocity(times)
        right = unit(cross(velocity, self.position(times)))
        return unit(cross(velocity, right)), right

    def sighting(self, points: Array) -> Sighting:
        """Find when each point lies square to the velocity, by Newton's method, and how it is seen then."""
        times = np.full(points.shape[1:], self.times.mean())
        for _ in range(_STEPS):
            to_point = points - self.position(times)
            velocity = self.velocity(times)
            acceleration = polynomial.polyval(times, self._acceleration)
            times += dot(to_point, velocity) / (dot(velocity, velocity) - dot(to_point, acceleration))
            times = np.clip(times, self.times[0], self.times[-1])
        to_point = points - self.position(times)
        ranges = np.sqrt(dot(to_point, to_point))
        down, right = self._down_and_right(times)
        return Sighting(
            times, ranges, np.arctan2(dot(to_point, right), dot(to_point, down)), to_point / ranges
        )

    def locate(self, times: Array, ranges: Array, heights: Array | float) -> Array:
        """Return the points to the right of the track that have these times, slant ranges and heights."""
        satellite = self.position(times)
        down, right = self._down_and_right(times)
        orbit_radius = np.sqrt(dot(satellite, satellite))
        # On a sphere the look angle has a closed form. Its radius is corrected until the height is right.
        radius = orbit_radius - geodetic(satellite)[2] + heights
        for _ in range(_STEPS):
            cosine = (orbit_radius**2 + ranges**2 - radius**2) / (2 * orbit_radius * ranges)
            points = satellite + ranges * (cosine * down + np.sqrt(1 - cosine**2) * right)
            radius = radius + heights - geodetic(points)[2]
        return points


def nominal_slant_range(incidence: float) -> float:
    """Return the range in metres at which Sentinel-1 sees a spherical Earth at this incidence in radians."""
    below = EQUATORIAL_RADIUS * math.cos(incidence)
    return math.sqrt(below**2 + _ORBIT_RADIUS**2 - EQUATORIAL_RADIUS**2) - below


def _inertial_states(
    place: tuple[float, float, float], incidence: float, headings: Array
) -> tuple[Array, Array]:
    """Return the position and the inertial velocity from which a place is seen at zero Doppler, for each heading.

    The satellite lies where the line of sight meets the orbit's sphere, and flies square to that line and to its radius.
    """
    longitude, latitude, height = (np.full(len(headings), each) for each in place)
    point = earth_fixed(longitude, latitude, height)
    east, north, up = local_axes(longitude, latitude)
    away = east * np.cos(headings) - north * np.sin(headings)
    to_radar = up * math.cos(incidence) - away * math.sin(incidence)
    below = dot(point, to_radar)
    position = point + to_radar * (np.sqrt(below**2 + _ORBIT_RADIUS**2 - dot(point, point)) - below)
    forward = unit(cross(position, point))
    of_earth = _EARTH_TURN * np.array([-position[1], position[0], np.zeros(len(headings))])
    # The speed over the ground is the one that, with the Earth's own, makes the orbit's.
    shared = dot(of_earth, forward)
    speed = np.sqrt(shared**2 + (_ANGULAR_SPEED * _ORBIT_RADIUS) ** 2 - dot(of_earth, of_earth)) - shared
    return position, speed * forward + of_earth


def _heading_of_pass(place: tuple[float, float, float], incidence: float, is_ascending: bool) -> float:
    """Return the heading in radians on which an orbit of Sentinel-1's inclination sees a place."""
    headings = np.linspace(-math.pi, math.pi, _HEADINGS_TRIED + 1)
    position, velocity = _inertial_states(place, incidence, headings)
    excess = unit(cross(position, velocity))[2] - math.cos(_INCLINATION)
    crossings = np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0))
    if not len(crossings):
        raise InputError(
            f"Sentinel-1 looks to the right of an orbit that turns at 82°, so it never sees latitude {place[1]:.1f}° at "
            f"an incidence of {math.degrees(incidence):g}°; give heading in degrees to fly another orbit, or remove this key"
        )
    northwards = velocity[2, crossings]
    at = crossings[northwards.argmax() if is_ascending else northwards.argmin()]
    return float(headings[at] + (headings[1] - headings[0]) * excess[at] / (excess[at] - excess[at + 1]))


def sentinel1_orbit(
    place: tuple[float, float, float], incidence: float, heading: float | str, day: datetime
) -> Orbit:
    """Return the circular orbit that sees a `place` at time 0, at an `incidence` in degrees, during this `day`.

    The place is a longitude, a latitude and a height. With "ascending" or "descending" for its `heading`, the orbit has
    Sentinel-1's inclination. With degrees, it has whichever inclination gives that heading at the place.
    """
    angle = math.radians(incidence)
    if isinstance(heading, str):
        bearing = _heading_of_pass(place, angle, heading == "ascending")
    else:
        bearing = math.radians(heading)
    start, start_velocity = _inertial_states(place, angle, np.array([bearing]))
    ahead = start_velocity / _ANGULAR_SPEED  # where the satellite is a quarter of an orbit later

    def inertial(times: Array) -> Array:
        return start * np.cos(_ANGULAR_SPEED * times) + ahead * np.sin(_ANGULAR_SPEED * times)

    def on_earth(vectors: Array, times: Array) -> Array:
        turned = (vectors[0] + 1j * vectors[1]) * np.exp(-1j * _EARTH_TURN * times)
        return np.array([turned.real, turned.imag, vectors[2]])

    positions = on_earth(inertial(_STATE_TIMES), _STATE_TIMES)
    quarter = math.pi / 2 / _ANGULAR_SPEED
    velocities = on_earth(_ANGULAR_SPEED * inertial(_STATE_TIMES + quarter), _STATE_TIMES)
    velocities[0] += _EARTH_TURN * positions[1]
    velocities[1] -= _EARTH_TURN * positions[0]

    node_time = np.array([-(math.atan2(start[2, 0], ahead[2, 0]) % (2 * math.pi)) / _ANGULAR_SPEED])
    node_longitude = geodetic(on_earth(inertial(node_time), node_time))[0]
    seconds = (_DAY * (_NODE_HOUR / 24 - node_longitude / 360) - node_time).item() % _DAY
    return Orbit(
        day + timedelta(seconds=round(seconds)), _STATE_TIMES, positions, velocities, node_time.item()
    )
