"""A north-up grid that covers some points on the ground, and the CRS that suits them."""

import math
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from specklesim.base.arrays import Array
from specklesim.raster.coordinates import reprojected
from specklesim.raster.georef import Georef

WGS84 = "EPSG:4326"
#: UTM ends at these latitudes, and the polar stereographic grids take over.
_UTM_SOUTH = -80
_UTM_NORTH = 84
#: An extent that passes a whole pixel by less than this share of one does so only by rounding.
_ROUNDING = 1e-6
#: A size in metres is converted at a pixel of a guessed size, and then at one of the size that this gave.
_ROUNDS = 2
_SMALL_GUESS = 1e-4


class Covering(NamedTuple):
    """`origin` is the top left corner."""

    origin: tuple[float, float]
    width: int
    height: int


def projected_crs(crs: CRS | None, x: Array, y: Array) -> CRS | None:
    """The points' own CRS unless that is in degrees, and then the UTM zone of their middle."""
    if crs is None or not crs.is_geographic:
        return crs
    corners = np.meshgrid([x.min(), x.max()], [y.min(), y.max()])
    longitudes, latitudes = reprojected(crs, CRS.from_user_input(WGS84), *map(np.ravel, corners))
    # As a mean of directions, it holds across the antimeridian.
    longitude = np.degrees(np.angle(np.exp(1j * np.radians(longitudes)).mean()))
    latitude = latitudes.mean()
    if np.isnan(latitude):  # not on the Earth
        return crs
    if latitude > _UTM_NORTH:
        return CRS.from_epsg(32661)
    if latitude < _UTM_SOUTH:
        return CRS.from_epsg(32761)
    zone = int((longitude + 180) // 6) % 60 + 1
    return CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone)


def units_per_metre(crs: CRS | None, x: float, y: float) -> Array:
    """How many of a CRS's units make a metre on the ground at a point, along x and along y."""
    sizes = np.full(2, _SMALL_GUESS if crs and crs.is_geographic else 1.0)
    for _ in range(_ROUNDS):
        sizes /= Georef(crs, Affine(sizes[0], 0, x, 0, -sizes[1], y)).pixel_metres(0, 0) or 1
    return sizes


def covering(x: Array, y: Array, pixel: Array, origin: tuple[float, float] | None = None) -> Covering:
    """For pixels of this size along x and y. With no `origin`, their edges lie on whole multiples of that."""
    if origin is None:
        left = math.floor(x.min() / pixel[0] + _ROUNDING) * pixel[0]
        top = math.ceil(y.max() / pixel[1] - _ROUNDING) * pixel[1]
        origin = (float(left), float(top))
    width = math.ceil((x.max() - origin[0]) / pixel[0] - _ROUNDING)
    height = math.ceil((origin[1] - y.min()) / pixel[1] - _ROUNDING)
    return Covering(origin, max(width, 1), max(height, 1))
