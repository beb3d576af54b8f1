"""A digital elevation model (DEM) as heights in metres: its unit, its voids, and its lowest and highest ground.

Narrow voids, such as the seam between two tiles, are bridged. Each cell of one is interpolated along its row, its
column and both diagonals, by the cubic through the two known cells on each side. The four are averaged, each weighted
by one over the square of its gap.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which imports `ndimage` only when it is used

from specklesim.base.blocks import Array, Box
from specklesim.base.jit import inlined, kernel
from specklesim.errors import InputError
from specklesim.raster.reading.reader import Raster, spread_boxes


@inlined
def _height_at(heights: Array, y: int, x: int) -> float:
    if 0 <= y < heights.shape[0] and 0 <= x < heights.shape[1]:
        return float(heights[y, x])
    return np.nan


@inlined
def _steps_to_known(heights: Array, y: int, x: int, dy: int, dx: int, most: int) -> int:
    """Count the steps to the first known cell, and give more than `most` if there is none."""
    steps = 1
    while steps <= most and np.isnan(_height_at(heights, y + steps * dy, x + steps * dx)):
        steps += 1
    return steps


@kernel
def _bridge(heights: Array, wanted: Array, widest: int, out: Array) -> None:
    """Fill `out` where it is `wanted`, from `heights` on both sides of a gap of at most `widest` cells."""
    for y, x in zip(*np.nonzero(wanted)):  # noqa: B905 - Numba's zip has no `strict`
        total = weights = 0.0
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            back = _steps_to_known(heights, y, x, -dy, -dx, widest)
            ahead = _steps_to_known(heights, y, x, dy, dx, widest)
            span = back + ahead
            if span > widest + 1:
                continue
            start = _height_at(heights, y - back * dy, x - back * dx)
            end = _height_at(heights, y + ahead * dy, x + ahead * dx)
            slope = (end - start) / span
            # The second divided differences at the two ends. They are 0 where the next cell is void too.
            before = _height_at(heights, y - (back + 1) * dy, x - (back + 1) * dx)
            after = _height_at(heights, y + (ahead + 1) * dy, x + (ahead + 1) * dx)
            bend_in = (slope - (start - before)) / (span + 1)
            bend_out = ((after - end) - slope) / (span + 1)
            bend_in = 0.0 if np.isnan(bend_in) else bend_in
            bend_out = 0.0 if np.isnan(bend_out) else bend_out
            bend = (bend_in * (ahead + 1) + bend_out * (back + 1)) / (span + 2)
            weight = 1 / (span**2 * (dy**2 + dx**2))
            total += weight * (start + slope * back - bend * back * ahead)
            weights += weight
        if weights:
            out[y, x] = total / weights


def bridging_reach(widest: int) -> int:
    """Return how many cells away the heights can matter to a bridged one."""
    return 2 * widest + 2


def bridged(heights: Array, widest: int) -> Array:
    """Return the heights with their voids of up to `widest` cells across bridged. The bays of a larger void stay."""
    voids = np.isnan(heights)
    deep_inside = scipy.ndimage.minimum_filter(voids, widest + 1, mode="constant")
    near_large = scipy.ndimage.maximum_filter(deep_inside, 3 * widest + 1, mode="constant")
    out = heights.copy()
    _bridge(heights, voids & ~near_large, widest, out)
    return out


#: Metres in each unit of height.
UNITS = {"m": 1.0, "ft": 0.3048, "dm": 0.1, "cm": 0.01}
#: Under the deepest trench on Earth, and over the highest mountain on Mars.
LOWEST = -12_000
HIGHEST = 22_000
#: Voids of up to so many pixels across are seams and dropouts, whose heights the ground beside them gives well.
USUAL_BRIDGE = 8
#: The usual marks of a void that lie within those limits.
_VOID_MARKS = (-9999, -999, 9999)
#: Zeros that lie so many metres under all other ground are more likely voids than a sea.
_SUSPECT_DROP = 200
#: A cubic reads two cells each way, which is four steps to the corner.
_FILLED_RINGS = 4
#: The most stored pixels that are read at once.
_MAX_READ = 2**20
#: A table of bounds has at most so many entries, each for a square of at least this side.
_MAX_ENTRIES = 2**20
_LEAST_SQUARE = 8
_UNIT_NAMES = {
    "m": ("m", "meter", "meters", "metre", "metres"),
    "ft": ("ft", "foot", "feet", "ftus", "us-ft", "us survey foot", "foot_us", "international foot"),
    "dm": ("dm", "decimeter", "decimeters", "decimetre", "decimetres"),
    "cm": ("cm", "centimeter", "centimeters", "centimetre", "centimetres"),
}


def declared_unit(raster: Raster) -> str | None:
    """Return the unit of height that a file names. GDAL gives that of a vertical CRS to the band."""
    said = raster.headers[0].unit.strip().lower()
    return next((unit for unit, names in _UNIT_NAMES.items() if said in names), None)


def _shows_colours(raster: Raster) -> bool:
    """Say whether a raster, or the file of which it is one band, is a picture that is not grey."""
    header = raster.source.header
    is_unnamed_bytes = raster.bands in (3, 4) and raster.dtype == np.uint8 and not raster.has_named_bands
    if len(header.bands) < 3 or not (header.says_rgb or is_unnamed_bytes):
        return False
    samples = (raster.source.read(box, [0, 1, 2])[0] for box in spread_boxes(raster.box))
    return any((sample != sample[0]).any() for sample in samples)


def require_heights(raster: Raster) -> None:
    """Refuse a raster that cannot be a DEM as it stands."""
    if _shows_colours(raster):
        raise InputError(
            f"{raster.path}: holds colours, not heights, and no single band of it is a DEM. Get the heights as one band of "
            "numbers; from Terrain-RGB they are 0.1 × (65536 R + 256 G + B) − 10000 metres"
        )
    if raster.bands > 1:
        raise InputError(raster.several_bands())
    if raster.dtype.kind == "c":
        raise InputError(f"{raster.path}: holds complex numbers, and heights are real; is it the image?")


@dataclass(frozen=True)
class WaterSurface:
    """This holds the `levels` of water, or NaN, in squares of this `side` over some `pixels` of a DEM."""

    levels: Array
    pixels: Box
    side: int

    def over(self, box: Box) -> Array:
        """Give each pixel of a box the level of its square, or of the nearest."""
        at = box.relative_to(self.pixels)
        rows = np.arange(at.row, at.row + at.height) // self.side
        cols = np.arange(at.col, at.col + at.width) // self.side
        return self.levels.take(rows, axis=0, mode="clip").take(cols, axis=1, mode="clip")


@kernel
def _extend(heights: Array, out: Array) -> None:
    """Copy `heights` to `out`, where each NaN beside a known cell goes on at that cell's slope. A plane stays a plane."""
    rows, cols = heights.shape
    for y in range(rows):
        for x in range(cols):
            out[y, x] = heights[y, x]
            if not (np.isnan(heights[y, x]) and 2 <= y < rows - 2 and 2 <= x < cols - 2):
                continue
            level = sloped = 0.0
            levels = slopes = 0
            for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                near = np.float64(heights[y + dy, x + dx])
                far = np.float64(heights[y + 2 * dy, x + 2 * dx])
                if not np.isnan(near):
                    level += near
                    levels += 1
                if not np.isnan(near + far):
                    sloped += 2 * near - far
                    slopes += 1
            if slopes:
                out[y, x] = sloped / slopes
            elif levels:
                out[y, x] = level / levels


@dataclass(frozen=True)
class Elevation:
    """This reads a DEM in cells, each the mean of `factor` pixels along x and y. Only the cells of `held` are read.

    `nodata` is a stored value that marks voids. Those of up to `bridge` pixels across are interpolated, and the rest get
    the height `fill`, if any. What then lies under `water` is raised to its surface.
    """

    raster: Raster
    unit: str
    nodata: float | None
    fill: float | None
    factor: tuple[int, int]
    held: Box
    bridge: int | None = None
    water: WaterSurface | None = None

    def pixels_of(self, cells: Box) -> Box:
        """Return the stored pixels under some cells."""
        across, down = self.factor
        pixels = Box(cells.col * across, cells.row * down, cells.width * across, cells.height * down)
        return pixels.clip(self.raster.box)

    def read_stored(self, box: Box) -> Array:
        """Read pixels as the file has them, in metres and with NaN for voids."""
        with np.errstate(over="ignore"):
            heights = self.raster.read_floats(box, nodata=self.nodata).astype(np.float32)
        heights[np.isinf(heights)] = np.nan
        if self.unit != "m":
            heights *= np.float32(UNITS[self.unit])
        return heights

    def with_voids_and_water_fixed(self, stored: Array, box: Box) -> Array:
        """Bridge and fill the voids of the `stored` pixels of a box, and level their water. It may work in place."""
        heights = stored
        if self.bridge and np.isnan(heights).any():
            reach = bridging_reach(self.bridge)
            outer = box.grow(reach, reach).clip(self.raster.box)
            heights = bridged(self.read_stored(outer), self.bridge)[box.within(outer)]
        if self.fill is not None:
            heights[np.isnan(heights)] = self.fill
        if self.water:
            heights = np.fmax(heights, self.water.over(box))
        return heights

    def read_pixels(self, box: Box) -> Array:
        """Read pixels as the terrain has them, with NaN for the voids that are left."""
        return self.with_voids_and_water_fixed(self.read_stored(box), box)

    def _averaged(self, cells: Box) -> tuple[Array, Array]:
        """Return the cells' mean heights, and the mask of known ground.

        A cell that the file's edge cuts is known, but has no mean.
        """
        across, down = self.factor
        pixels = self.read_pixels(self.pixels_of(cells))
        if self.factor == (1, 1):
            return pixels, ~np.isnan(pixels)
        missing = (cells.height * down - pixels.shape[0], cells.width * across - pixels.shape[1])
        pixels = np.pad(pixels, [(0, missing[0]), (0, missing[1])], constant_values=np.nan)
        sums = np.zeros(cells.shape)
        counts = np.zeros(cells.shape, np.int32)
        for y, x in np.ndindex(down, across):  # in one order, whatever the box
            each = pixels[y::down, x::across]
            sums += np.nan_to_num(each)
            counts += ~np.isnan(each)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        if missing[0] and self.raster.height > down:
            means[-1] = np.nan
        if missing[1] and self.raster.width > across:
            means[:, -1] = np.nan
        return means, counts > 0

    def in_void_cells(self, pixels: Box) -> Array:
        """Say which pixels lie in a cell that has no height at all. A smaller void is lost in the cell's mean."""
        across, down = self.factor
        rows = np.arange(pixels.row, pixels.row + pixels.height) // down
        cols = np.arange(pixels.col, pixels.col + pixels.width) // across
        cells = Box(int(cols[0]), int(rows[0]), int(cols[-1] - cols[0]) + 1, int(rows[-1] - rows[0]) + 1)
        _, is_known = self._averaged(cells)
        return ~is_known[np.ix_(rows - cells.row, cols - cells.col)]

    def read(self, box: Box) -> tuple[Array, Array]:
        """Read any box of cells, and return it with the mask of known ones.

        Heights go on a little past those, for an interpolator.
        """
        outer = box.grow(2 * _FILLED_RINGS, 2 * _FILLED_RINGS)
        heights = np.full(outer.shape, np.nan, np.float32)
        known = np.zeros(outer.shape, bool)
        inside = outer.clip(self.held)
        if inside.area:
            rows = max(_MAX_READ // (inside.width * math.prod(self.factor)), 1)
            for strip in inside.blocks(inside.width, rows):
                heights[strip.within(outer)], known[strip.within(outer)] = self._averaged(strip)
        if inside.area and np.isnan(heights[box.within(outer)]).any():
            for _ in range(_FILLED_RINGS):
                _extend(heights.copy(), heights)
        return heights[box.within(outer)], known[box.within(outer)]


@dataclass(frozen=True)
class Relief:
    """The relief is the lowest and the highest of some stored heights. It `has_sunken_zeros` if they look like voids.

    It `has_voids` if the file has any there, whatever became of them.
    """

    low: float
    high: float
    has_sunken_zeros: bool
    has_voids: bool


def relief_of(dem: Elevation) -> Relief | None:
    """Measure the relief of a DEM's held part, or return None if that is all void.

    Raises
    ------
    InputError
        If a value can only be the mark of a void.
    """
    low = above_zero = math.inf
    high = -math.inf
    has_voids = False
    for box in dem.pixels_of(dem.held).blocks(2048, _MAX_READ // 2048):
        stored = dem.read_stored(box)
        has_voids = has_voids or bool(np.isnan(stored).any())
        heights = dem.with_voids_and_water_fixed(stored, box)
        low = np.fmin.reduce(heights, axis=None, initial=low)
        high = np.fmax.reduce(heights, axis=None, initial=high)
        above_zero = np.min(heights, initial=above_zero, where=heights > 0)
    if low > high:
        return None
    for extreme in (low, high):
        value = extreme / np.float32(UNITS[dem.unit])
        if round(float(value), 2) in _VOID_MARKS or not LOWEST <= extreme <= HIGHEST:
            raise InputError(
                f"{dem.raster.path} holds {value!s}, which is no height of any ground. If that marks a void, "
                f"declare it as nodata in the file, or write nodata = {value!s} in [terrain]; "
                "if the heights are not in metres, set unit"
            )
    sunken = low == 0 and _SUSPECT_DROP < above_zero < high and dem.fill is None and not dem.water
    return Relief(float(low), float(high), bool(sunken), has_voids)


class HeightBounds:
    """This bounds the heights that `Elevation.read` gives in any box, from a table that is made once."""

    def __init__(self, dem: Elevation) -> None:
        self._box = dem.held.grow(_FILLED_RINGS, _FILLED_RINGS)
        self._side = side = max(math.ceil(math.sqrt(self._box.area / _MAX_ENTRIES)), _LEAST_SQUARE)
        table = Box(0, 0, math.ceil(self._box.width / side), math.ceil(self._box.height / side))
        self._lows = np.empty(table.shape, np.float32)
        self._highs = np.empty(table.shape, np.float32)
        squares = max(math.isqrt(_MAX_READ) // side, 1)
        for part in table.blocks(squares, squares):
            cells = Box(*(side * each for each in part)).moved(self._box.col, self._box.row)
            heights = dem.read(cells)[0].reshape(part.height, side, part.width, side)
            self._lows[part.within(table)] = np.fmin.reduce(np.fmin.reduce(heights, axis=1), axis=2)
            self._highs[part.within(table)] = np.fmax.reduce(np.fmax.reduce(heights, axis=1), axis=2)

    def within(self, cells: Box) -> tuple[float, float]:
        """Return the lowest and the highest height of some cells, or NaN if they have none."""
        inside = cells.clip(self._box)
        if not inside.area:
            return math.nan, math.nan
        rows, cols = inside.within(self._box)
        part = tuple(
            slice(each.start // self._side, math.ceil(each.stop / self._side)) for each in (rows, cols)
        )
        low = np.fmin.reduce(self._lows[part], axis=None)
        high = np.fmax.reduce(self._highs[part], axis=None)
        return float(low), float(high)
