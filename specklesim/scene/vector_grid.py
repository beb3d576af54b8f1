"""Grids that cover something on the ground: the features of a vector file, which are laid on the grid, or a DEM."""

import re
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import in_metres
from specklesim.raster.georeferencing.coordinates import covering, projected_crs, reprojected, units_per_metre
from specklesim.raster.georeferencing.georef import Georef, as_matrix
from specklesim.raster.reading.reader import MAX_SIDE, Raster
from specklesim.scene.tables import GridSettings, WidthField
from specklesim.vector.classes import NO_CLASS, classes_of
from specklesim.vector.features import ChoiceError, read_features, vector_files
from specklesim.vector.filling import Outlines, Polygons, buffered_lines, densified, geometries_of, joined

#: A DEM's edges may curve in the grid's CRS, so each is followed through so many points.
_EDGE_POINTS = 17


def grid_crs(settings: GridSettings, own: CRS | None, x: Array, y: Array) -> CRS | None:
    """Return the CRS of a grid over these points, which are in their `own`."""
    if settings.crs:
        return CRS.from_user_input(settings.crs)
    return projected_crs(own, x, y)


def pixel_units(settings: GridSettings, crs: CRS | None, x: Array, y: Array) -> Array:
    """Return the pixel's size along x and y in the CRS's unit, in the middle of these points."""
    given = settings.pixel_size
    if not isinstance(given, tuple):
        given = (given, given)
    scale = units_per_metre(crs, (x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
    sizes = [
        in_metres(size) * each if isinstance(size, str) else size
        for size, each in zip(given, scale, strict=True)
    ]
    return np.array(sizes)


def covering_keys(
    settings: GridSettings, crs: CRS | None, x: Array, y: Array, pixel: Array
) -> dict[str, Any]:
    """Return the CRS, the origin and the size of a grid over these points, where the settings leave them open."""
    found = covering(x, y, pixel, settings.origin)
    width = settings.width or found.width
    height = settings.height or found.height
    if max(width, height) > MAX_SIDE:
        raise InputError(
            f"the grid would be {width:,} × {height:,} pixels, past the limit of {MAX_SIDE:,} a side; make pixel_size larger"
        )
    return {
        "crs": settings.crs or (crs and crs.to_string()),
        "origin": found.origin,
        "width": width,
        "height": height,
    }


def keys_over(raster: Raster, settings: GridSettings) -> dict[str, Any]:
    """Return the keys of a grid over a raster: its own pixels, unless the settings give them another size."""
    transform = raster.georef.transform
    if not settings.pixel_size or transform is None:
        scale = (settings.width or 0) / raster.width or (settings.height or 0) / raster.height or 1
        width = settings.width or max(round(raster.width * scale), 1)
        return {"width": width, "height": settings.height or max(round(raster.height * scale), 1)}
    cols, rows = np.meshgrid(
        np.linspace(0, raster.width, _EDGE_POINTS), np.linspace(0, raster.height, _EDGE_POINTS)
    )
    x, y, _ = as_matrix(transform) @ [cols.ravel(), rows.ravel(), np.ones(cols.size)]
    own = raster.georef.crs
    crs = grid_crs(settings, own, x, y)
    if own and crs != own:
        x, y = reprojected(own, crs, x, y)
    if not np.isfinite([x, y]).all():
        raise InputError(
            f"{raster.path} reaches past where {crs} holds; give origin, width and height, or another crs"
        )
    return covering_keys(settings, crs, x, y, pixel_units(settings, crs, x, y))


#: GDAL returns points as Python's numbers, so only so many are projected at once.
_PROJECTED_AT_ONCE = 200_000
#: So many files are kept as they lie on their grids, as each sample of a dataset opens its labels anew.
_KEPT = 2
#: Features with no CRS that span fewer pixels than this, and lie where degrees can, are in degrees.
_SPECK = 2
#: An edge of this length stays straight in any CRS: a parallel at 60° then bends by 14 cm.
_STRAIGHT_METRES = 2000
_EARTH_RADIUS = 6_371_000
#: An edge that lies further than this share of a pixel from its true course is worth a warning.
_MOST_BEND = 0.5
_LOADING = threading.Lock()


def _could_be_degrees(x: Array, y: Array) -> bool:
    return bool(np.abs(x).max() <= 360 and np.abs(y).max() <= 90.001)


def _projected(points: Array, source: CRS, target: CRS) -> None:
    for start in range(0, len(points), _PROJECTED_AT_ONCE):
        some = points[start : start + _PROJECTED_AT_ONCE]
        is_finite = np.isfinite(some).all(axis=1)
        some[is_finite] = reprojected(source, target, *some[is_finite].T).T


def _in_grid_crs(outlines: Outlines, own: CRS, crs: CRS, follows_edges: bool) -> tuple[Outlines, float]:
    """Reproject outlines, and return how far a straight edge then lies from its true course, in the grid's unit."""
    if not len(outlines.points):
        return outlines, 0.0
    metres_in_a_unit = own.units_factor[1] * (_EARTH_RADIUS if own.is_geographic else 1)
    turn = 2 * np.pi / own.units_factor[1] if own.is_geographic else None
    dense, vertices = densified(outlines, _STRAIGHT_METRES / metres_in_a_unit, turn)
    _projected(dense.points, own, crs)
    straight = outlines._replace(points=dense.points[vertices])
    long_edges = np.flatnonzero(np.diff(vertices) > 1)
    first, last = vertices[long_edges], vertices[long_edges + 1]
    middle = (first + last) // 2
    with np.errstate(invalid="ignore", divide="ignore"):
        chord = dense.points[last] - dense.points[first]
        offset = dense.points[middle] - dense.points[first]
        bends = np.abs(chord[:, 0] * offset[:, 1] - chord[:, 1] * offset[:, 0]) / np.hypot(*chord.T)
    return dense if follows_edges else straight, float(bends[np.isfinite(bends)].max(initial=0))


def _corners(outlines: list[Outlines], path: Path) -> tuple[Array, Array]:
    """Return the least and the greatest x, and the same of y."""
    extremes = []
    for each in outlines:
        points = each.points[np.isfinite(each.points).all(axis=1)]
        if len(points):
            extremes += [points.min(axis=0), points.max(axis=0)]
    if not extremes:
        raise InputError(
            f"{path}: has no polygon or line that has both a class and a position; check the field and the CRS"
        )
    x, y = np.array([np.min(extremes, axis=0), np.max(extremes, axis=0)]).T
    return x, y


def _metres_in(values: Array, name: str) -> Array:
    """Return the widths that a field gives, with NaN where it gives none."""
    if values.dtype.kind in "iuf":
        return values.astype(float)
    widths = {}
    for value in set(map(str, values.tolist())):
        found = re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*m?\s*", value)
        if not found and value.strip() not in ("", "None"):
            raise ChoiceError(
                "line_width", f'the field "{name}" holds "{value}", which is no number of metres; correct it'
            )
        widths[value] = float(found[1]) if found else np.nan
    return np.array([widths[str(value)] for value in values.tolist()])


class VectorGrid:
    """This is the grid that a vector file gives, with its features laid on it.

    `box` and `georef` are the grid's, and `classes` the features'. `warnings` are for the caller to give.
    """

    def __init__(self, settings: GridSettings) -> None:
        assert settings.labels
        self._settings = settings
        self.path = path = settings.labels
        fields = {"field": settings.field}
        if isinstance(settings.line_width, WidthField):
            fields["line_width"] = settings.line_width.field
        wkb, (values, *widths), own_crs, self.warnings = read_features(path, settings.layer, fields)
        if not settings.pixel_size:
            raise ChoiceError(
                "pixel_size", "missing; vectors have no pixels, so give their size, as in pixel_size = 10"
            )
        try:
            self.classes = classes_of(values)
        except InputError as error:
            raise ChoiceError("field", f'"{settings.field}" of {path} {error}') from None
        areas, lines, unreadable, points = geometries_of(
            wkb, np.flatnonzero(self.classes.of_features != NO_CLASS)
        )
        del wkb

        own_crs, crs = self._own_and_grid_crs([areas, lines], own_crs)
        self._has_own_crs = bool(own_crs)
        #: Whether the features were moved into another CRS, in which their edges may be curves.
        self.is_reprojected = bool(own_crs and crs != own_crs)
        bend = 0.0
        if self.is_reprojected:
            areas, area_bend = _in_grid_crs(areas, own_crs, crs, bool(settings.densify))
            lines, line_bend = _in_grid_crs(lines, own_crs, crs, bool(settings.densify))
            bend = max(area_bend, line_bend)
        x, y = _corners([areas, lines], path)
        pixel = pixel_units(settings, crs, x, y)
        if bend > _MOST_BEND * pixel.min() and settings.densify is None:
            self.warnings.append(
                f"{path}: its long edges are curves in the grid's CRS, and are drawn straight, up to "
                f"{bend / pixel.min():,.1f} pixels off; to follow them, write densify = true in [grid]"
            )
        metres = Georef(crs, Affine(pixel[0], 0, x.mean(), 0, -pixel[1], y.mean())).pixel_metres(0, 0)
        line_widths, width_unit = self._line_widths(lines, widths, np.array(metres))
        if len(line_widths):
            # Lines reach past their points.
            reach = np.repeat(line_widths / 2, np.diff(lines.rings))[:, None] / width_unit * pixel
            x, y = _corners(
                [areas, *(lines._replace(points=lines.points + side * reach) for side in (-1, 1))], path
            )
        keys = covering_keys(settings, crs, x, y, pixel)
        self.box = Box(0, 0, keys["width"], keys["height"])
        self.georef = Georef(crs, Affine(pixel[0], 0, keys["origin"][0], 0, -pixel[1], keys["origin"][1]))
        self._check_position(x, y, pixel)

        for each in (areas, lines):
            each.points[...] = (each.points - keys["origin"]) / (pixel[0], -pixel[1])
        if len(line_widths):
            areas = joined([areas, buffered_lines(lines, line_widths, width_unit)])
        self.polygons = Polygons(areas)
        if points:
            self.warnings.append(
                f"{path}: {points:,} of its features are points, which cover no ground and are left out"
            )
        count = unreadable + self.polygons.lost
        if count:
            self.warnings.append(
                f"{path}: {count:,} of its features are left out, as their geometry is missing, broken or outside the CRS"
            )

    def _own_and_grid_crs(self, outlines: list[Outlines], own: CRS | None) -> tuple[CRS | None, CRS | None]:
        """Return the features' true CRS and the grid's.

        GeoJSON is assumed to be in degrees, so the `own` CRS may prove wrong.
        """
        x, y = _corners(outlines, self.path)
        if own and own.is_geographic and not _could_be_degrees(x, y):
            is_named = self._settings.crs and not CRS.from_user_input(self._settings.crs).is_geographic
            # Metres may be as small as degrees, on a local grid; but then the features span many.
            is_tiny = max(np.ptp(x), np.ptp(y)) < _SPECK
            if _could_be_degrees(y, x) and (is_tiny or not is_named):
                raise InputError(
                    f"{self.path}: its latitude comes first, as in [{x[0]:g}, {y[0]:g}], and longitude must; swap the two "
                    "in every point. If they are metres, save the file with its CRS"
                )
            if not is_named:
                text = f"{self.path} should be in degrees, but its coordinates reach {max(np.abs([x, y]).ravel()):,.0f}"
                raise ChoiceError(
                    "crs", f'{text}; name their true CRS, as in crs = "EPSG:32633" in [grid], or with --crs'
                )
            own = None
        return own, grid_crs(self._settings, own, x, y)

    def _line_widths(self, lines: Outlines, widths: list[Array], metres: Array) -> tuple[Array, Array]:
        """Return each line's width, and a pixel's size along x and y in the same unit.

        A line is a pixel wide unless its width is given.
        """
        given = self._settings.line_width
        count = len(lines.features)
        if isinstance(given, WidthField):
            in_field = _metres_in(widths[0], given.field)[lines.features]
            return np.where((in_field > 0) & np.isfinite(in_field), in_field, metres.max()), metres
        if isinstance(given, str):
            return np.full(count, in_metres(given)), metres
        return np.full(count, given or 1.0), np.ones(2)

    def _check_position(self, x: Array, y: Array, pixel: Array) -> None:
        span = max(np.ptp(x) / pixel[0], np.ptp(y) / pixel[1])
        crs = self.georef.crs
        if span < _SPECK and crs and crs.is_geographic:
            text = f'this CRS counts it in degrees, so all the features lie within a pixel. For metres, write "{pixel[0]:g} m"'
            raise ChoiceError("pixel_size", text)
        if span < _SPECK and not self._has_own_crs and _could_be_degrees(x, y):
            raise InputError(
                f"{self.path}: has no CRS, and its coordinates look like degrees; save it with its CRS, or put its .prj beside it"
            )
        assert self.georef.transform
        left = self.georef.transform.c
        top = self.georef.transform.f
        right = left + self.box.width * pixel[0]
        bottom = top - self.box.height * pixel[1]
        if x[1] < left or x[0] > right or y[1] < bottom or y[0] > top:
            text = f"the grid misses all the features of {self.path}, whose top left corner is [{x[0]:.10g}, {y[1]:.10g}]"
            raise ChoiceError("origin", f"{text}; correct it, or remove it")


@lru_cache(maxsize=_KEPT)
def _kept(settings: GridSettings, stamps: object) -> VectorGrid:
    return VectorGrid(settings)


def vector_grid(settings: GridSettings) -> VectorGrid:
    """Return the grid of a vector file, which is made again only when the settings or the files have changed."""
    assert settings.labels
    stamps = tuple(
        (path, path.stat().st_mtime_ns, path.stat().st_size) for path in vector_files(settings.labels)
    )
    with _LOADING:
        return _kept(settings, stamps)
