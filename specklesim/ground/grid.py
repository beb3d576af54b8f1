"""A scene's grid: its size, its georeferencing, and the label of every pixel.

The grid takes its georeferencing from its rasters, or from the keys `crs`, `origin` and `pixel_size`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import report
from specklesim.base.text import printable
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import in_metres
from specklesim.ground.label_sources import LabelSource, NoLabels, RasterLabels, VectorLabels, open_labels
from specklesim.ground.mosaic import Mosaic
from specklesim.ground.natural_shapes import (
    MAX_REACH,
    NATURAL_SHAPES,
    LabelsUnder,
    NaturalShape,
    RegionsMask,
    Surroundings,
)
from specklesim.ground.painting import ChangeRaster, Shape
from specklesim.ground.ruler import Ruler
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.maps.label_counts import count_labels
from specklesim.raster.maps.labels import LabelFile, label_text, plain_label, spare_label
from specklesim.raster.reading.sources import Palette
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.region_table import REST
from specklesim.scene.schema import Scene, painted_claim, source_name
from specklesim.scene.shapes import ShapeSettings
from specklesim.scene.tables import GridSettings
from specklesim.vector.features import vector_files

#: A size in metres is converted at the grid's centre, which itself depends on the size. So many rounds find both.
_ROUNDS = 5
#: A first guess, from which those rounds start.
_METRES_PER_DEGREE = 111_000
#: A pixel this many degrees wide is about a kilometre. One as large that leaves the Earth was meant in metres.
_COARSE_DEGREES = 0.01
#: A global grid may pass a pole by a pixel, but by no more degrees than this.
_PAST_THE_POLE = 5


def georef_of_mean_image(scene: Scene, box: Box) -> Georef:
    """Return the georeferencing of the first mean image, which a grid takes if it has no label file and no pixel size."""
    if scene.grid.pixel_size:
        return Georef()
    for region in scene.regions.values():
        if isinstance(region.mean, MeanImage):
            with region.mean.open() as image:
                return image.georef.stretched(image.box, box)
    return Georef()


def georef_of_dem(scene: Scene, box: Box) -> Georef:
    """Return the georeferencing of the DEM, which a grid takes if nothing else gives it one."""
    assert scene.terrain
    try:
        with scene.terrain.open() as dem:
            return dem.georef.stretched(dem.box, box)
    except InputError as error:
        raise report(source_name(scene), [(("terrain", "dem"), str(error))]) from None


def _off_the_earth(georef: Georef, box: Box) -> str | None:
    """Say how a north-up grid in degrees leaves the Earth, or return None if it does not."""
    transform = georef.transform
    if transform is None or not georef.crs or not georef.crs.is_geographic:
        return None
    top = transform.f
    bottom = transform.f + transform.e * box.height
    for latitude in (top, bottom):
        if abs(latitude) > 90 + min(-transform.e, _PAST_THE_POLE):
            return f"the grid reaches latitude {latitude:,.0f}"
    if transform.a * (box.width - 2) > 360:
        return f"the grid spans {transform.a * box.width:,.0f} degrees of longitude"
    return None


def _transform(settings: GridSettings, crs: CRS | None, box: Box) -> Affine:
    """Return the north-up transform. A pixel size is in the CRS's own unit, or as text on the ground."""
    given = settings.pixel_size
    if not isinstance(given, tuple):
        given = (given, given)
    x, y = settings.origin or (0, 0)
    metres_per_unit = _METRES_PER_DEGREE if crs and crs.is_geographic else 1
    wanted = {axis: in_metres(size) for axis, size in enumerate(given) if isinstance(size, str)}
    sizes = list(given)
    for axis, metres in wanted.items():
        sizes[axis] = metres / metres_per_unit

    def transform() -> Affine:
        return Affine(sizes[0], 0, x, 0, -sizes[1], y)

    for _ in range(_ROUNDS):
        georef = Georef(crs, transform())
        if not wanted or _off_the_earth(georef, box):
            break
        found = georef.pixel_metres(box.width / 2, box.height / 2)
        if found is None:
            break
        for axis, metres in wanted.items():
            sizes[axis] *= metres / found[axis]
    return transform()


def georeference_grid(scene: Scene, inherited: Georef, box: Box) -> tuple[Georef, list[str]]:
    """Complete the georeferencing `inherited` from rasters with the scene's keys, and return it with any warnings."""
    settings = scene.grid

    def mistake(key: str, text: str) -> InputError:
        return report(source_name(scene), [(("grid", key), text)])

    georef = inherited
    if settings.crs:
        crs = CRS.from_user_input(settings.crs)
        if georef.crs and georef.crs != crs:
            raise mistake("crs", "the labels file has another CRS of its own; remove this key")
        georef = replace(georef, crs=crs)
    has_georef = georef.transform is not None or bool(georef.gcps)
    if not settings.pixel_size:
        if settings.crs and not has_georef:
            raise mistake("pixel_size", "missing; crs needs it to georeference the grid")
        return georef, []
    if has_georef:
        raise mistake("pixel_size", "the labels file is georeferenced already; remove it and origin")

    transform = _transform(settings, georef.crs, box)
    georef = replace(georef, transform=transform)
    fault = _off_the_earth(georef, box)
    if not fault:
        return georef, []
    if abs(transform.f) > 90 + transform.a:
        raise mistake("origin", f"{fault}; this CRS is in degrees, so give [longitude, latitude]")
    if transform.a >= _COARSE_DEGREES:
        fix = f'this CRS counts it in degrees. For metres, write pixel_size = "{transform.a:g} m"'
        raise mistake("pixel_size", f"{fault}; {fix}")
    return georef, [f"{fault}, so part of it has no true position; make it smaller, or use a projected CRS"]


_LABEL_TYPES = (np.uint8, np.uint16, np.int16, np.int32, np.int64)


def _smallest_type(labels: Collection[int]) -> np.dtype[Any]:
    for kind in _LABEL_TYPES:
        limits = np.iinfo(kind)
        if limits.min <= min(labels) and max(labels) <= limits.max:
            break
    return np.dtype(kind)


def _paint(painter: Shape | NaturalShape | ChangeRaster, labels: Array, box: Box, under: LabelsUnder) -> None:
    if isinstance(painter, NaturalShape):
        painter.paint(labels, box, under)
    else:
        painter.paint(labels, box)


class Grid:
    """A grid gives the label of every pixel. `box` is the whole grid, and `known` the part whose labels are at hand.

    `file` is the scene's label file, if it is open already. `warnings` are for the caller to give.
    """

    def __init__(self, scene: Scene, file: LabelFile | None = None) -> None:
        settings = scene.grid
        self._scene = scene
        self.file = file or open_labels(scene)
        self._source: LabelSource = NoLabels()
        self.vector = VectorLabels(scene) if settings.has_vectors else None
        self.nodata: int | None = None
        if self.vector:
            self._source = self.vector
            self.box = self.known = self.vector.grid.box
            self.georef = self.alignment_georef = self.vector.grid.georef
            self.nodata = self.vector.nodata
            self.warnings = [f"grid.labels: {each}" for each in self.vector.grid.warnings]
        elif self.file:
            source = RasterLabels(scene, self.file)
            self._source = source
            self.box = source.box
            self.known = source.known
            self.nodata = self.file.nodata
            self._take_georef(scene, source.georef)
        else:
            if scene.mosaic:
                self._source = Mosaic(scene)
            self.box = self.known = Box(0, 0, settings.width or 0, settings.height or 0)
            if settings.nodata is not None:
                self.nodata = plain_label(settings.nodata)
            self._take_georef(scene, georef_of_mean_image(scene, self.box))
        self.shapes = [self._shape(each, "shapes", number) for number, each in enumerate(scene.shapes)]
        self.changes = [self._change(scene, number) for number in range(len(scene.changes))]
        #: The indices of the dates on which each change holds.
        self.change_dates = [scene.speckle.dates_from(each.since, each.until) for each in scene.changes]
        self.change_rasters = [each for each in self.changes if isinstance(each, ChangeRaster)]
        self.all_shapes = [
            each for each in (*self.shapes, *self.changes) if not isinstance(each, ChangeRaster)
        ]
        #: How many pixels away the source's labels can affect a pixel's: before any change, and on any date.
        self._shapes_reach = sum(shape.reach for shape in self.shapes)
        self.reach = self._shapes_reach + max((change.reach for change in self.changes), default=0)
        if self.reach > MAX_REACH:
            text = (
                f"its floods, with their parcels and any piers, reach {self.reach:,} pixels, past the limit "
                f"of {MAX_REACH:,}; narrow them, or write parcels = false"
            )
            raise report(source_name(scene), [(("shapes" if self._shapes_reach else "changes",), text)])
        painted = [shape.label for shape in self.all_shapes]
        painted += [label for raster in self.change_rasters for label in raster.extremes]
        extremes = [*painted, *self._source.extremes]
        #: An image in radar geometry has corners that show no ground.
        self._has_corners = bool(scene.terrain and scene.terrain.in_radar_geometry)
        if self._has_corners and self.nodata is None:
            self.nodata = spare_label(max(extremes))
        self.dtype = _smallest_type([self.nodata or 0, *extremes])

    def _take_georef(self, scene: Scene, inherited: Georef) -> None:
        settings = scene.grid
        if not inherited.is_georeferenced and not settings.pixel_size and scene.terrain and scene.terrain.dem:
            inherited = georef_of_dem(scene, self.box)
        self.georef, self.warnings = georeference_grid(scene, inherited, self.box)
        #: What other rasters are aligned with. A pixel size with no origin gives lengths, but no position.
        self.alignment_georef = self.georef
        if settings.pixel_size and settings.origin is None:
            self.alignment_georef = Georef()

    def _shape(self, settings: ShapeSettings, *key_path: str | int) -> Shape | NaturalShape:
        scene = self._scene
        label = self._painted_label(painted_claim(scene, settings))
        if not settings.is_natural:
            return Shape(settings, label)
        around = Surroundings(scene, self.ruler, self.known, self.nodata, self.regions_mask)
        try:
            return NATURAL_SHAPES[settings.type](settings, label, around)
        except InputError as error:
            raise report(source_name(scene), [(key_path, str(error))]) from None

    def _change(self, scene: Scene, number: int) -> Shape | NaturalShape | ChangeRaster:
        settings = scene.changes[number]
        if settings.shape:
            return self._shape(settings.shape, "changes", number)
        claims = [claim for region in scene.regions.values() for claim in region.claims if claim != REST]
        if self.vector:  # a raster holds their numbers
            claims = [self._painted_label(claim) for claim in claims]
        try:
            return ChangeRaster(settings, self.alignment_georef, self.box, claims, self._painted_label)
        except InputError as error:
            raise report(source_name(scene), [(("changes", number, "labels"), str(error))]) from None

    def _painted_label(self, label: int | str) -> int:
        """Return the stored label that a shape paints, which may be a colour that the file's palette lacks."""
        matches = self.matching(label)
        if matches:
            return matches[0]
        return plain_label(label)

    @cached_property
    def pixel_metres(self) -> tuple[float, float] | None:
        """Return the size on the ground of the middle pixel, along x and y."""
        return self.georef.pixel_metres(self.box.width / 2, self.box.height / 2)

    @cached_property
    def ruler(self) -> Ruler:
        return Ruler(self.pixel_metres)

    def regions_mask(self, names: Collection[str]) -> RegionsMask:
        """Return the function that marks the labels of these regions."""
        regions = self._scene.regions
        takes_rest = any(regions[name].label == REST for name in names)
        # If one of them takes the rest, their labels are those that no other region claims.
        listed = [
            region
            for name, region in regions.items()
            if (name in names) != takes_rest and region.label != REST
        ]
        labels = {label for region in listed for claim in region.claims for label in self.matching(claim)}
        if self.nodata is not None:
            labels = labels | {self.nodata} if takes_rest else labels - {self.nodata}
        return partial(np.isin, test_elements=list(labels), invert=takes_rest)

    @property
    def blank(self) -> bool:
        """Return whether every pixel of the image has label 0."""
        return isinstance(self._source, NoLabels) and not (self.shapes or self.changes or self._has_corners)

    @property
    def has_stored_labels(self) -> bool:
        """Return whether the labels come from a file, of pixels or of vectors."""
        return bool(self.file or self.vector)

    @property
    def label_files(self) -> list[Path]:
        if self.vector:
            return vector_files(self.vector.grid.path)
        return self.file.raster.files if self.file else []

    @property
    def class_names(self) -> dict[int, str]:
        """Return the text that each label stands for, if the classes are a vector file's text."""
        return self.vector.legend.names if self.vector else {}

    def written(self, label: int) -> str:
        """Return a label as a scene file writes it."""
        if label in self.class_names:
            return f'"{printable(self.class_names[label])}"'
        return label_text(label, bool(self.file and self.file.coloured))

    @property
    def palette(self) -> Palette:
        return self.file.raster.palette if self.file else {}

    def matching(self, label: int | str) -> list[int]:
        """Return the stored labels that a number, a colour or a class's name stands for."""
        if self.vector:
            return [self.vector.legend.label_of(label)]
        if self.file:
            return self.file.matching(label)
        return [plain_label(label)]

    def labels_within(self, box: Box) -> set[int]:
        """Return all the labels in a box, and perhaps some more."""
        labels = {shape.label for shape in self.all_shapes}
        for raster in self.change_rasters:
            labels.update(count_labels(raster.read, box).pixels)
        if self.has_stored_labels:
            return labels | set(count_labels(self.read, box).pixels)
        labels.add(0)
        if isinstance(self._source, Mosaic):
            labels.update(self._source.labels.tolist())
        return labels

    def changes_on(self, date: int) -> tuple[int, ...]:
        """Return the numbers of the changes that hold on a date."""
        return tuple(number for number, dates in enumerate(self.change_dates) if date in dates)

    def around(self, box: Box, reach: int) -> Box:
        """Return a box with as much of a halo as the grid has labels for."""
        if not reach or not box.area:
            return box
        return box.grow(reach, reach).clip(self.known).joined(box)

    def _before_changes(self, box: Box) -> Array:
        reach = self._shapes_reach
        held = self.around(box, reach)
        labels = np.ascontiguousarray(self._source.read(held), self.dtype)
        for shape in self.shapes:
            under = LabelsUnder(labels, held)
            if shape.reach:  # what it looks at around the box is needed no longer
                reach -= shape.reach
                held = self.around(box, reach)
                labels = labels[held.within(under.box)].copy()
            _paint(shape, labels, held, under)
        return labels

    def read(self, box: Box, changes: Sequence[int] = ()) -> Array:
        """Read the labels of a box while the `changes` of these numbers hold, which by default is before any."""
        if not changes:
            return self._before_changes(box)
        held = self.around(box, max(self.changes[number].reach for number in changes))
        under = LabelsUnder(self._before_changes(held), held)
        labels = under.labels[box.within(held)].copy()
        for number in changes:
            _paint(self.changes[number], labels, box, under)
        return labels
