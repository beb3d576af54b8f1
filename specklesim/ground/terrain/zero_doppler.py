"""The geometry of a radar in orbit: each line is the cut of the ground by one zero-Doppler plane.

A facet returns γ⁰·R·Δφ, where R is its range and Δφ the look angles that it stops. That is the plane wave's model, with
the exact range and angle.

Solving for each point would take longer than all else in a render. But time, range and angle are very smooth, so they
are solved once at three heights, and `lattice` interpolates them. That errs by about a centimetre.
"""

import math
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.grid import Grid
from specklesim.ground.orbit import (
    ORBITAL_SPEED,
    Orbit,
    cross,
    dot,
    earth_fixed,
    local_axes,
    sentinel1_orbit,
    unit,
)
from specklesim.ground.terrain.beam import Beam
from specklesim.ground.terrain.lattice import (
    SmoothFit,
    at_height,
    fill_slopes,
    line_paths,
    on_pixels,
    on_points,
    trace_paths,
)
from specklesim.ground.terrain.over_relief import Bounds, Extremes, ReliefGeometry, box_holding, whole_span
from specklesim.ground.terrain.radar_raster import RadarRaster
from specklesim.ground.terrain.tracing import Lines
from specklesim.scene.terrain_tables import TerrainSettings

#: The fits hold for so many metres, reliefs and pixels past the grid, which is all the ground that can affect it.
_MARGIN_METRES = 2500
_MARGIN_RELIEFS = 3
_MARGIN_PIXELS = 12
#: In metres. The three heights lie at least so far apart.
_LEAST_HEIGHT_STEP = 100
#: The lattice's nodes are about so many metres apart, within these limits in pixels.
_LATTICE_METRES = 320
_LATTICE_STEPS = (2, 32)
#: In metres. Directions on the grid are measured over this distance.
_DIRECTION_METRES = 100
#: A box is searched, and the grid is sampled, at so many points along each side. Each search narrows the one before.
_SAMPLES = 33
_SEARCHES = 2
#: In degrees. Nearer the nadir and the horizon, the fits do not hold.
_INCIDENCES = (10, 80)
#: A line may run at most so many rows for each column. Only a grid in degrees near a pole turns it further.
_MOST_SLOPE = 4
#: The extremes are found at some points only, and on a curved Earth shadows are a little longer.
_ALLOWANCE = 1.05

#: What is fitted at each height.
_TIME, _RANGE, _LOOK_ANGLE, _COSINE = range(4)
#: What is fitted as well for interferometry. The line of sight has three components, of which this is the first.
_LOOK_RATE, _OVER_ELLIPSOID, _FROM_CENTRE, _TO_RADAR = range(4)


class ZeroDoppler(ReliefGeometry):
    """An orbit sees a grid whose heights lie within `bounds`, and span the `relief` with those around it.

    Its pixels have this `spacing`, or else the size of the grid's. A sensor with a `slant_spacing` of its own has that at any
    incidence. The nominal orbit passes during this `day`.
    """

    def __init__(
        self,
        settings: TerrainSettings,
        grid: Grid,
        bounds: Bounds,
        relief: float,
        spacing: tuple[float, float] | None,
        day: datetime,
        slant_spacing: float | None = None,
    ) -> None:
        self._settings = settings
        self._grid = grid
        self.annotation = settings.annotation
        self.geoid = settings.geoid or 0.0
        self.middle_height = sum(bounds) / 2
        self._height_step = float(max((bounds[1] - bounds[0]) / 2, _LEAST_HEIGHT_STEP))
        self._fly(day)
        self.spacing = spacing or (self.beam.spacing[0], self.beam.spacing[1])
        if slant_spacing:
            self.spacing = (slant_spacing / math.sin(self.middle_incidence), self.spacing[1])
        self.count_lines_per_row()
        assert grid.pixel_metres
        self._step = int(np.clip(_LATTICE_METRES // max(grid.pixel_metres), *_LATTICE_STEPS))

        self._share_seen = 1.0
        if self.annotation:
            self._take_product_raster()
        margin = (
            math.ceil((_MARGIN_METRES + _MARGIN_RELIEFS * relief) / min(grid.pixel_metres)) + _MARGIN_PIXELS
        )
        self._domain = self.beam.grid.grow(margin, margin)
        self._fit_geometry(relief)
        if settings.geometry == "slant":
            slant_spacing = self.spacing[0] * math.sin(self.middle_incidence)
            self.raster: RadarRaster = self.raster.in_slant_range(slant_spacing)

        bins, lines = self._sampled(self.beam.grid, bounds)[2:]
        (first_bin, width), (first_line, height) = whole_span(bins), whole_span(lines)
        self.image = Box(first_bin, first_line, width, height)
        if self.raster.frame:
            self.image = self.image.clip(self.raster.frame)

    def _degrees(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        degrees = self._grid.georef.degrees_at(cols.ravel(), rows.ravel())
        if degrees is None or not np.isfinite(degrees).all():
            raise InputError(
                "the grid, with the ground around it, leaves the Earth; check its crs and origin, or make it smaller"
            )
        # Rounded to 0.1 mm, so that a recipe, whose transform was computed otherwise, agrees to the bit.
        longitude, latitude = degrees.round(9).reshape(2, *cols.shape)
        return longitude, latitude

    def _level_points(self, cols: Array, rows: Array) -> Array:
        """Return the Earth-fixed positions of points on the grid, at the middle height."""
        return earth_fixed(*self._degrees(cols, rows), self.middle_height + self.geoid)

    def _fly(self, day: datetime) -> None:
        """Set the orbit, and the beam and the incidence that it has at the grid's centre."""
        grid = self._grid
        longitude, latitude = self._degrees(np.array([grid.box.width / 2]), np.array([grid.box.height / 2]))
        height = self.middle_height + self.geoid
        product = self.annotation
        if product:
            self.orbit = Orbit(
                product.start, product.state_times, product.positions, product.velocities, product.node_time
            )
        else:
            place = (longitude.item(), latitude.item(), height)
            self.orbit = sentinel1_orbit(place, sum(self._settings.swath) / 2, self._settings.heading, day)
        sighting = self.orbit.sighting(earth_fixed(longitude, latitude, height))
        east, north, up = (dot(sighting.directions, axis).item() for axis in local_axes(longitude, latitude))
        self._middle_time = sighting.times.item()
        self._middle_look_angle = sighting.look_angles.item()
        self.middle_incidence = math.acos(-up)
        self.bearing = math.degrees(math.atan2(east, north))
        self.beam = Beam(self.bearing - 90, "right", grid.georef, grid.box)

    def _take_product_raster(self) -> None:
        """Take the real product's raster, and refuse a grid that lies outside it."""
        product = self.annotation
        assert product
        if product.is_ground_range:
            self.raster = RadarRaster.of_product(product, self._middle_time, self.spacing)
        else:
            self.raster = RadarRaster.over_frame(product, self.orbit, self.spacing)
        sides = (np.linspace(0, side, _SAMPLES) for side in self._grid.box[2:])
        cols, rows = np.meshgrid(*sides)
        times, ranges, look_angles, _ = self.orbit.sighting(self._level_points(cols, rows))
        is_seen = self.raster.holds(self.raster.bins_at(ranges), self.raster.lines_at(times)) & (
            look_angles > 0
        )
        self._share_seen = float(is_seen.mean())
        if not self._share_seen:
            own = (each[_SAMPLES // 2, _SAMPLES // 2] for each in self._degrees(cols, rows))
            corners = product.tie_points[[0, -1], :2]
            raise InputError(
                f"the area, about {_place_text(*own)}, lies outside {product.path.name}, which runs from "
                f"{_place_text(*corners[0])} to {_place_text(*corners[1])}; choose a product that covers the area"
            )

    def _fit_nodes(self) -> tuple[Array, tuple[Array, Array, Array]]:
        """Return the Earth-fixed positions of the fits' nodes at the three heights, and their axes east, north and up."""
        longitude, latitude = self._degrees(*self.beam.grid_points(*SmoothFit.nodes(self._domain)))
        heights = self.middle_height + self.geoid + self._height_step * np.array([-1, 0, 1])
        points = np.stack([earth_fixed(longitude, latitude, height) for height in heights], axis=1)
        return points, local_axes(longitude, latitude)

    def _fit_geometry(self, relief: float) -> None:
        """Solve the geometry at the nodes of the fits, and set the fits, the extremes, and the nominal orbit's raster."""
        x, y = SmoothFit.nodes(self._domain)
        points, (_, _, up) = self._fit_nodes()
        times, ranges, look_angles, directions = self.orbit.sighting(points)
        cosines = -dot(directions, up)
        self._refuse_unseen(times, np.sign(look_angles) * np.degrees(np.arccos(cosines)))
        self._fit = SmoothFit(self._domain, np.array([times, ranges, look_angles, cosines]))
        if not self.annotation:
            box = self._grid.box
            middle = self._level_points(np.array([box.width // 2 + 0.5]), np.array([box.height // 2 + 0.5]))
            self.raster = RadarRaster.about(self.orbit, middle, (ranges.min(), ranges.max()), self.spacing)

        # The step on the ground, and in time, from each node to the next pixel along x and along y.
        size = _DIRECTION_METRES / min(self.beam.spacing)
        moved = [self._level_points(*self.beam.grid_points(*at)) for at in ((x + size, y), (x, y + size))]
        time_x, time_y = ((self.orbit.sighting(each).times - times[1]) / size for each in moved)
        forward = unit(cross(up, directions[:, 1]))
        steps = np.array(
            [
                [dot(each - points[:, 1], axis) / size for each in moved]
                for axis in (cross(forward, up), forward)
            ]
        )
        to_pixels = np.moveaxis(np.linalg.inv(np.moveaxis(steps, (0, 1), (2, 3))), (2, 3), (0, 1))
        slopes = -time_x / time_y
        if to_pixels[0, 0].min() <= 0 or np.abs(slopes).max() > _MOST_SLOPE:
            raise InputError(
                "so near the pole, the grid turns too much under the beam; give it a projected CRS, or make it smaller"
            )
        self._to_pixels = SmoothFit(self._domain, to_pixels)
        self._flies_down = bool(time_y.mean() > 0)
        tangents = np.tan(np.arccos(cosines))
        self.extremes = Extremes(
            layover=_ALLOWANCE / tangents.min(),
            shadow=_ALLOWANCE * tangents.max(),
            bin_height=_ALLOWANCE * self.spacing[0] * tangents.max(),
            node_step=1 / to_pixels[0, 0].max(),
            slopes=(slopes.min(), slopes.max()),
            rows_per_line=_ALLOWANCE * self.raster.line_interval / np.abs(time_y).min(),
            metres_per_row=np.abs(steps[0, 1]).max(),
            sideways=relief / self._height_step * np.abs((times[2] - times[1]) / time_y).max(),
        )

    def _refuse_unseen(self, times: Array, incidences: Array) -> None:
        """Refuse a grid that is not all seen in one pass. `incidences` are in degrees, and negative left of the track."""
        assert self._grid.pixel_metres
        width, height = np.multiply(self._grid.box[2:], self._grid.pixel_metres) / 1000
        grid = f"the grid of {width:,.0f} × {height:,.0f} km"
        if times.min() <= self.orbit.times[0] or times.max() >= self.orbit.times[-1]:
            raise InputError(
                f"{grid} is more than one pass sees, and a frame has 250 × 170 km; make the grid smaller"
            )
        if incidences.min() < _INCIDENCES[0] or incidences.max() > _INCIDENCES[1]:
            raise InputError(
                f"{grid} would be seen from {incidences.min():.0f}° to {incidences.max():.0f}° of incidence, past the limits "
                f"of {_INCIDENCES[0]}° and {_INCIDENCES[1]}°; make the grid smaller, or change the incidence"
            )

    def _levels(self, heights: Array) -> Array:
        return (np.asarray(heights, float) - self.middle_height) / self._height_step

    def _at_points(self, quantity: int, cols: Array, rows: Array, heights: Array) -> Array:
        low, middle, high = self._fit.at_points(*self.beam.oriented_points(cols, rows), quantity)
        return at_height(low, middle, high, self._levels(heights))

    def incidence(self, cols: Array, rows: Array) -> Array:
        return np.arccos(self._at_points(_COSINE, cols, rows, np.array(self.middle_height)))

    def slant_range(self, cols: Array, rows: Array, heights: Array) -> Array:
        return self._at_points(_RANGE, cols, rows, heights)

    def range_over_speed(self, cols: Array, rows: Array) -> Array:
        return self.slant_range(cols, rows, np.array(self.middle_height)) / ORBITAL_SPEED

    def radar_coordinates(self, cols: Array, rows: Array, heights: Array) -> tuple[Array, Array]:
        bins = self.raster.bins_at(self.slant_range(cols, rows, heights))
        lines = self.raster.lines_at(self._at_points(_TIME, cols, rows, heights))
        return bins - self.image.col, lines - self.image.row

    def bin_incidence(self, range_bins: Array) -> Array:
        return self.raster.incidence(range_bins + self.image.col)

    def along_track(self, lines: Array) -> Array:
        return (lines + self.image.row) * self.spacing[1]

    def product_incidence(self, pixels: Array) -> Array:
        """Return the incidence in degrees on level ground, at the centres of the real product's own columns."""
        assert self.annotation
        slant_range = Polynomial(self.annotation.slant_range_polynomial(self._middle_time))
        return np.degrees(np.arcsin(slant_range.deriv()(pixels * self.annotation.spacing[0])))

    @property
    def product_line(self) -> int:
        """Return the real product's own line at the grid's centre."""
        assert self.annotation
        return round(self._middle_time / self.annotation.line_interval)

    def _nodes_around(self, box: Box) -> tuple[Array, Array]:
        """Return the x and the y of the lattice's nodes that surround an oriented box."""
        step = self._step
        x = np.arange(box.col // step, (box.col + box.width - 1) // step + 2)
        y = np.arange(box.row // step, (box.row + box.height - 1) // step + 2)
        return step * x.astype(float), step * y.astype(float)

    def _on_pixels(self, lattice: Array, box: Box, levels: Array) -> Array:
        return on_pixels(
            np.ascontiguousarray(lattice), self._step, box.col % self._step, box.row % self._step, levels
        )

    @cached_property
    def _look_fit(self) -> SmoothFit:
        points, axes = self._fit_nodes()
        times, ranges, look_angles, directions = self.orbit.sighting(points)
        to_radar = [-dot(directions, axis) for axis in axes]
        rates = 1 / (ranges * np.sqrt(1 - to_radar[2] ** 2))
        on_ellipsoid = self.orbit.sighting(self.orbit.locate(times, ranges, 0.0))
        from_centre = np.sin(look_angles - self._middle_look_angle)
        over_ellipsoid = from_centre - np.sin(on_ellipsoid.look_angles - self._middle_look_angle)
        return SmoothFit(self._domain, np.array([rates, over_ellipsoid, from_centre, *to_radar]))

    def _of_look(self, quantity: int, points: GroundPoints) -> Array:
        """Return one quantity of the `_look_fit` at some points."""
        x, y = self.beam.oriented_points(points.cols, points.rows)
        nodes_x, nodes_y = self._nodes_around(box_holding(x, y))
        lattice = np.ascontiguousarray(self._look_fit.on_lattice(nodes_x, nodes_y, quantity))
        first = (round(nodes_x[0] / self._step), round(nodes_y[0] / self._step))
        shape = np.broadcast_shapes(x.shape, y.shape, np.shape(points.heights))
        levels = np.ascontiguousarray(self._levels(np.broadcast_to(points.heights, shape)))
        images = (np.broadcast_to(each, (1, *shape)[-2:]) for each in (x, y, levels))
        return on_points(lattice, self._step, *first, *images).reshape(shape)

    def line_of_sight(self, points: GroundPoints) -> Array:
        return np.array([self._of_look(_TO_RADAR + axis, points) for axis in range(3)])

    def look_angle_rate(self, points: GroundPoints) -> Array:
        return self._of_look(_LOOK_RATE, points)

    def look_angle_over_ellipsoid(self, points: GroundPoints) -> Array:
        return self._of_look(_OVER_ELLIPSOID, points)

    def look_angle_from_centre(self, points: GroundPoints) -> Array:
        return self._of_look(_FROM_CENTRE, points)

    def trace(self, heights: Array, held: Box, first: int, count: int) -> Lines:
        # A line that touches the box must be found at the nodes on both sides, which may lie well above or below it.
        past = (
            math.ceil(self._step * max(map(abs, self.extremes.slopes)) + 2 * self.extremes.sideways)
            + self._step
        )
        x, y = self._nodes_around(held.grow(0, past))
        if not self._flies_down:
            y = y[::-1].copy()
        times, ranges, look_angles = self._fit.on_lattice(x, y, slice(_COSINE))
        raster = self.raster
        bins = raster.bins_at(ranges)
        # γ⁰·R·Δφ over a bin's slant range is β⁰, and a product that is not flattened shows β⁰·sin θ.
        gains = ranges / (self.spacing[0] * math.cos(self.middle_incidence))
        if self._settings.geometry == "slant":
            gains *= np.interp(ranges, raster.ranges, raster.sines) / math.sin(self.middle_incidence)
        lattice = np.array([raster.lines_at(times) - 0.5, bins, look_angles, gains])
        paths = line_paths(lattice, y, self.line_centres(first, count))
        lines = Lines(held, len(paths), self.lines_per_row)
        levels = (self.middle_height, self._height_step)
        trace_paths(heights, held.row, paths, self._step, held.col % self._step, *levels, *lines.arrays)
        return lines

    def pixel_coordinates(self, heights: Array, box: Box) -> tuple[Array, Array]:
        times, ranges = self._fit.on_lattice(*self._nodes_around(box), slice(_LOOK_ANGLE))
        levels = self._levels(heights)
        bins = self._on_pixels(self.raster.bins_at(ranges) - 0.5, box, levels)
        lines = self._on_pixels(self.raster.lines_at(times) - 0.5, box, levels)
        return bins, lines

    def sees(self, bins: Array, lines: Array) -> Array:
        if self.raster.frame:
            return self.raster.holds(bins + 0.5, lines + 0.5)
        return super().sees(bins, lines)

    def slopes(self, heights: Array, held: Box, box: Box) -> tuple[Array, Array]:
        assert held.contains(box.grow(1, 1))
        x, y = self._nodes_around(box)
        level_cosines = self._on_pixels(
            self._fit.on_lattice(x, y, _COSINE), box, self._levels(heights[box.within(held)])
        )
        half = self._step / 2
        to_pixels = np.ascontiguousarray(self._to_pixels.on_lattice(x + half, y + half, slice(None)))
        cell_cols = (box.col % self._step + np.arange(box.width)) // self._step
        cell_rows = (box.row % self._step + np.arange(box.height)) // self._step
        rises = np.empty(box.shape, np.float32)
        cosines = np.empty(box.shape, np.float32)
        at = box.relative_to(held)
        fill_slopes(heights, at.col, at.row, level_cosines, to_pixels, cell_cols, cell_rows, rises, cosines)
        return rises, cosines

    def _sampled(self, box: Box, bounds: Bounds) -> tuple[Array, Array, Array, Array]:
        """Return points along the sides of an oriented box, and the bins and lines of all their pairs at both bounds."""
        x = np.linspace(box.col, box.col + box.width, _SAMPLES) - 0.5
        y = np.linspace(box.row, box.row + box.height, _SAMPLES) - 0.5
        low, middle, high = self._fit.on_lattice(x, y, slice(_LOOK_ANGLE)).swapaxes(0, 1)[:, :, None]
        levels = self._levels(np.array(bounds))[:, None, None]
        times, ranges = at_height(low, middle, high, levels)
        return x, y, self.raster.bins_at(ranges), self.raster.lines_at(times)

    def swept(self, bins: Box, bounds: Bounds) -> Box:
        def overlaps(values: Array, first: int, count: int) -> Array:
            corners = np.array(
                [values[:, :-1, :-1], values[:, :-1, 1:], values[:, 1:, :-1], values[:, 1:, 1:]]
            )
            return (corners.max(axis=(0, 1)) >= first - 1) & (corners.min(axis=(0, 1)) <= first + count + 1)

        box = self._domain
        for _ in range(_SEARCHES):
            x, y, own_bins, own_lines = self._sampled(box, bounds)
            rows, cols = np.nonzero(
                overlaps(own_bins, bins.col, bins.width) & overlaps(own_lines, bins.row, bins.height)
            )
            if not len(rows):  # a corner of the image, far from the grid
                return box_holding(np.array([self._domain.col]), np.array([self._domain.row]))
            x = x[[cols.min(), cols.max() + 1]]
            y = y[[rows.min(), rows.max() + 1]]
            box = box_holding(x, y)
        extremes = self.extremes
        shading = (bounds[1] - bounds[0]) * extremes.shadow / extremes.node_step
        y = np.concatenate([y, *(y - slope * shading for slope in extremes.slopes)])
        return box_holding(np.r_[x, x - shading], y).grow(0, math.ceil(extremes.sideways))

    def warnings(self) -> Iterator[str]:
        settings = self._settings
        if self.annotation:
            for key in sorted(settings.model_fields_set & {"incidence", "heading"}):
                yield f"terrain.{key} does nothing, as the product's orbit gives it; remove this key"
            if self._share_seen < 1:
                yield (
                    f"terrain.orbit: about {max(1 - self._share_seen, 0.01):.0%} of the area lies outside "
                    f"{self.annotation.path.name}, and is nodata"
                )
        elif settings.swath[0] != settings.swath[1]:
            yield (
                "terrain.incidence: an orbit gives its own spread across the grid, so only the middle of these two is "
                f"used; write incidence = {sum(settings.swath) / 2:g}"
            )


def _place_text(longitude: float, latitude: float) -> str:
    longitude = (longitude + 180) % 360 - 180
    return (
        f"{abs(latitude):.2f}° {'NS'[bool(latitude < 0)]}, {abs(longitude):.2f}° {'EW'[bool(longitude < 0)]}"
    )
