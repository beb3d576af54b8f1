"""Converting coordinates between rasters and the Earth, and finding a north-up grid that covers some points."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import GCPTransformer, RPCTransformer
from rasterio.warp import transform as reproject_points

from specklesim.base.blocks import Array, Box
from specklesim.raster.gdal import GDAL_ERRORS
from specklesim.raster.georeferencing.georef import Georef, as_matrix

#: From the x and y of some points to their x and y in another frame; NaN where there are none.
PointMap = Callable[[Array, Array], tuple[Array, Array]]

#: A curved map is computed every so many pixels, and is linear in between...
_STEP = 16
#: ...unless that would be off by more than this share of the source's pixel.
_TOLERANCE = 1e-3
#: A thin-plate spline passes through every control point, but its cost grows with their cube.
_MAX_SPLINE_POINTS = 1000


@dataclass(frozen=True)
class PixelMap:
    """This maps a grid's pixel coordinates to a source's. Each result depends on its own position alone."""

    at: PointMap
    is_linear: bool

    def over(self, box: Box) -> tuple[Array, Array]:
        """Return where the centres of a box's pixels lie, as two arrays of its shape."""
        cols = np.arange(box.col, box.col + box.width)
        rows = np.arange(box.row, box.row + box.height)
        x, y = np.meshgrid(cols + 0.5, rows + 0.5)
        if self.is_linear:
            return self.at(x, y)

        # The lattice is fixed to the grid. One more node on each side shows the curvature.
        first_col = cols[0] // _STEP - 1
        first_row = rows[0] // _STEP - 1
        node_x, node_y = np.meshgrid(
            np.arange(first_col, cols[-1] // _STEP + 3) * _STEP + 0.5,
            np.arange(first_row, rows[-1] // _STEP + 3) * _STEP + 0.5,
        )
        nodes = np.reshape(self.at(node_x.ravel(), node_y.ravel()), (2, *node_x.shape))
        i = cols // _STEP - first_col
        j = rows // _STEP - first_row
        along = nodes[:, :, i] + (nodes[:, :, i + 1] - nodes[:, :, i]) * (cols % _STEP / _STEP)
        result = along[:, j] + (along[:, j + 1] - along[:, j]) * (rows % _STEP / _STEP)[:, None]

        # A straight line misses a parabola by an eighth of its second difference.
        down = np.abs(np.diff(nodes, 2, axis=1))[:, :, 1:-1]
        across = np.abs(np.diff(nodes, 2, axis=2))[:, 1:-1]
        error = (down + across) / 8
        straight = (error < _TOLERANCE).all(axis=0)
        straight = straight[:-1, :-1] & straight[1:, :-1] & straight[:-1, 1:] & straight[1:, 1:]
        lost = np.isnan(nodes[0, 1:-1, 1:-1])
        off_the_map = lost[:-1, :-1] & lost[1:, :-1] & lost[:-1, 1:] & lost[1:, 1:]
        curved = ~(straight | off_the_map)[np.ix_(j - 1, i - 1)]
        if curved.any():
            result[:, curved] = self.at(x[curved], y[curved])
        return result[0], result[1]


def _linear(matrix: Array) -> PointMap:
    (a, b, c), (d, e, f) = matrix[:2].tolist()
    return lambda x, y: (a * x + b * y + c, d * x + e * y + f)


def _wrapped_longitude(longitude: Array, near: float) -> Array:
    """Return longitudes, moved by whole turns to lie within half a turn of `near`."""
    return longitude + 360 * np.round((near - longitude) / 360)


class _Frame:
    """A frame maps between a georeferenced raster's pixels and its CRS."""

    def __init__(self, georef: Georef) -> None:
        self.crs = georef.crs
        self.to_ground: PointMap
        self.to_pixels: PointMap
        if georef.transform is not None:
            matrix = as_matrix(georef.transform)
            self.to_ground = _linear(matrix)
            self.to_pixels = _linear(np.linalg.inv(matrix))
            return
        if georef.has_control_points:
            transformer = GCPTransformer(self._unwrapped(georef), tps=len(georef.gcps) <= _MAX_SPLINE_POINTS)
            height = 0.0
        else:  # with no heights to go by, the ground is taken to lie at the polynomials' middle one
            assert georef.rpcs is not None
            self.crs = CRS.from_epsg(4326)
            transformer = RPCTransformer(georef.rpcs)
            height = georef.rpcs.height_off
        lock = threading.Lock()

        def to_ground(x: Array, y: Array) -> tuple[Array, Array]:
            with lock:
                east, north = transformer.xy(y, x, zs=np.full(x.shape, height), offset="ul")
            return np.asarray(east), np.asarray(north)

        def to_pixels(east: Array, north: Array) -> tuple[Array, Array]:
            with lock:
                y, x = transformer.rowcol(east, north, zs=np.full(east.shape, height), op=np.positive)
            return np.asarray(x), np.asarray(y)

        self.to_ground = to_ground
        self.to_pixels = to_pixels

    def _unwrapped(self, georef: Georef) -> list[GroundControlPoint]:
        """Return control points on both sides of the antimeridian, brought to one side."""
        east = np.array([point.x for point in georef.gcps])
        if self.crs and self.crs.is_geographic:
            east = _wrapped_longitude(east, east[0])
        return [
            GroundControlPoint(p.row, p.col, x, p.y) for p, x in zip(georef.gcps, east.tolist(), strict=True)
        ]


def reprojected(source: CRS, target: CRS, x: Array, y: Array) -> Array:
    """Reproject points, and give NaN for any that lie outside a projection. Those are found by halving the arrays."""
    try:
        return np.array(reproject_points(source, target, x, y))
    except GDAL_ERRORS:
        if len(x) == 1:
            return np.full((2, 1), np.nan)
    half = len(x) // 2
    return np.hstack([reprojected(source, target, x[part], y[part]) for part in (np.s_[:half], np.s_[half:])])


def _shared_geometry(grid: Georef, source: Georef) -> Array | None:
    """Return the linear map between two crops or resamplings of one image in sensor geometry, if they are that."""
    if grid.transform is not None or source.transform is not None:
        return None
    if grid.has_control_points:
        if [(p.x, p.y) for p in grid.gcps] != [(p.x, p.y) for p in source.gcps]:
            return None
        own = np.array([(p.col, p.row, 1) for p in grid.gcps])
        theirs = np.array([(p.col, p.row) for p in source.gcps])
        matrix = np.linalg.lstsq(own, theirs)[0].T
        if np.allclose(own @ matrix.T, theirs, rtol=0, atol=_TOLERANCE):
            return matrix
        return None
    a = grid.rpcs
    b = source.rpcs
    if not a or not b:
        return None
    if (a.lat_off, a.long_off, a.line_num_coeff) != (b.lat_off, b.long_off, b.line_num_coeff):
        return None
    across = b.samp_scale / a.samp_scale
    down = b.line_scale / a.line_scale
    # Their offsets count from the first pixel's centre.
    left = b.samp_off + 0.5 - across * (a.samp_off + 0.5)
    top = b.line_off + 0.5 - down * (a.line_off + 0.5)
    return np.array([[across, 0, left], [0, down, top]])


def pixel_map(grid: Georef, source: Georef, source_box: Box) -> PixelMap:
    """Return the map between two georeferenced rasters' pixels. One with no CRS is taken to have the other's."""
    shared = _shared_geometry(grid, source)
    if shared is not None:
        return PixelMap(_linear(shared), is_linear=True)
    start = _Frame(grid)
    end = _Frame(source)
    same_crs = not start.crs or not end.crs or start.crs == end.crs
    in_degrees = bool(end.crs and end.crs.is_geographic)
    middle = end.to_ground(np.array([source_box.width / 2]), np.array([source_box.height / 2]))[0].item()

    def at(x: Array, y: Array) -> tuple[Array, Array]:
        east, north = start.to_ground(x, y)
        if not same_crs:
            east, north = reprojected(start.crs, end.crs, east, north)
        known = np.isfinite(east) & np.isfinite(north)
        east = np.where(known, east, np.nan)
        north = np.where(known, north, np.nan)
        if in_degrees and math.isfinite(middle):  # longitudes may count from 0 to 360, or from −180
            east = _wrapped_longitude(east, middle)
        found = np.array(end.to_pixels(east, north))
        found[:, ~np.isfinite(found).all(axis=0)] = np.nan
        return found[0], found[1]

    return PixelMap(at, is_linear=same_crs and grid.transform is not None and source.transform is not None)


def to_longitude_latitude(georef: Georef, cols: Array, rows: Array) -> Array | None:
    """Return the longitudes and latitudes of some raster coordinates as two rows, or None if the raster has no CRS on
    the Earth.
    """
    if not georef.is_georeferenced:
        return None
    frame = _Frame(georef)
    if not frame.crs or not (frame.crs.is_geographic or frame.crs.is_projected):
        return None
    return reprojected(frame.crs, CRS.from_epsg(4326), *frame.to_ground(cols, rows))


WGS84 = "EPSG:4326"
#: UTM ends at these latitudes, and the polar stereographic grids take over.
_UTM_SOUTH = -80
_UTM_NORTH = 84
#: An extent that passes a whole pixel by less than this share of one does so only by rounding.
_ROUNDING = 1e-6
#: A size in metres is converted at a pixel of a guessed size, and then at one of the size that this gave.
_ROUNDS = 2
_SMALL_GUESS = 1e-4


class CoveringGrid(NamedTuple):
    """This is a north-up grid whose top left corner is `origin`."""

    origin: tuple[float, float]
    width: int
    height: int


def projected_crs(crs: CRS | None, x: Array, y: Array) -> CRS | None:
    """Return the points' own CRS unless that is in degrees, and then the UTM zone of their middle."""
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
    """Return how many of a CRS's units make a metre on the ground at a point, along x and along y."""
    sizes = np.full(2, _SMALL_GUESS if crs and crs.is_geographic else 1.0)
    for _ in range(_ROUNDS):
        sizes /= Georef(crs, Affine(sizes[0], 0, x, 0, -sizes[1], y)).pixel_metres(0, 0) or 1
    return sizes


def covering(x: Array, y: Array, pixel: Array, origin: tuple[float, float] | None = None) -> CoveringGrid:
    """Return the grid that covers some points with pixels of this size.

    With no `origin`, their edges lie on multiples of that.
    """
    if origin is None:
        left = math.floor(x.min() / pixel[0] + _ROUNDING) * pixel[0]
        top = math.ceil(y.max() / pixel[1] - _ROUNDING) * pixel[1]
        origin = (float(left), float(top))
    width = math.ceil((x.max() - origin[0]) / pixel[0] - _ROUNDING)
    height = math.ceil((origin[1] - y.min()) / pixel[1] - _ROUNDING)
    return CoveringGrid(origin, max(width, 1), max(height, 1))
