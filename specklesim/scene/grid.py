"""A scene's grid: its size, its place on the ground, and the label of every pixel."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from rasterio.crs import CRS

from specklesim.blocks import Box
from specklesim.errors import InputError
from specklesim.jit import Array
from specklesim.raster.aligning import resampled
from specklesim.raster.census import take_census
from specklesim.raster.georef import Georef
from specklesim.raster.labels import LabelFile, plain_label
from specklesim.raster.reader import MAX_SIDE
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.mosaic import Mosaic
from specklesim.scene.placing import grid_transform, off_the_earth
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.tables import REST
from specklesim.settings import report

#: A pixel this many degrees wide is about a kilometre. One as large that leaves the Earth was meant in metres.
_COARSE_DEGREES = 0.01


def _open_labels(scene: Scene) -> LabelFile | None:
    settings = scene.grid
    if settings.labels is None:
        return None
    claims = [claim for region in scene.regions.values() for claim in region.claims if claim != REST]
    try:
        file = LabelFile(settings.labels, settings.nodata, band=settings.band, named=claims)
    except InputError as error:
        raise report(source_name(scene), [(("grid", "labels"), str(error))]) from None
    if settings.nearest_colour:
        file.keep_only(label for claim in claims for label in file.matching(claim))
    return file


class Grid:
    """`box` is the whole grid, and `known` the part of it whose labels are at hand."""

    def __init__(self, scene: Scene, file: LabelFile | None = None) -> None:
        self._scene, settings = scene, scene.grid
        self.file = file or _open_labels(scene)
        #: What to warn of.
        self.doubts: list[str] = []
        width, height, georef = settings.width or 0, settings.height or 0, Georef()
        self.box = self.known = Box(0, 0, width, height)
        if self.file and settings.labels_offset:
            self.known = Box(*settings.labels_offset, *self.file.raster.box[2:]).clip(self.box)
            georef = self.file.raster.georef.moved(-self.known.col, -self.known.row)
        elif self.file:
            source = self.file.raster
            scale = width / source.width or height / source.height or 1
            width, height = (
                width or max(round(source.width * scale), 1),
                height or max(round(source.height * scale), 1),
            )
            if max(width, height) > MAX_SIDE:
                raise self._mistake("width", f"the other side would pass {MAX_SIDE:,} pixels; give both")
            self.box = self.known = Box(0, 0, width, height)
            georef = source.georef.moved(0, 0, source.width / width, source.height / height)
        elif not settings.pixel_size:
            means = [region.mean for region in scene.regions.values() if isinstance(region.mean, MeanImage)]
            if means:
                with means[0].open() as image:
                    georef = image.georef.moved(0, 0, image.width / width, image.height / height)
        self.georef = self._placed(georef)
        #: What other rasters are aligned with. A pixel size with no origin gives lengths, but no place.
        self.place = Georef() if settings.pixel_size and settings.origin is None else self.georef
        self.nodata = (
            self.file.nodata
            if self.file
            else None
            if settings.nodata is None
            else plain_label(settings.nodata)
        )
        self._paints = [
            (shape, (self.matching(shape.label) or [plain_label(shape.label)])[0]) for shape in scene.shapes
        ]
        used = [self.nodata or 0, *(label for _, label in self._paints)]
        self._mosaic = None
        if scene.mosaic:
            firsts = {name: plain_label(region.claims[0]) for name, region in scene.regions.items()}
            self._mosaic = Mosaic(scene.mosaic, firsts, scene.seed)
            used += firsts.values()
        if self.file:
            used += [np.iinfo(self.file.dtype).min, np.iinfo(self.file.dtype).max]
        self.dtype = next(
            np.dtype(kind)
            for kind in (np.uint8, np.uint16, np.int16, np.int32, np.int64)
            if np.iinfo(kind).min <= min(used) and max(used) <= np.iinfo(kind).max
        )

    def _mistake(self, key: str, text: str) -> InputError:
        return report(source_name(self._scene), [(("grid", key), text)])

    def _placed(self, georef: Georef) -> Georef:
        settings = self._scene.grid
        if settings.crs:
            crs = CRS.from_user_input(settings.crs)
            if georef.crs and georef.crs != crs:
                raise self._mistake("crs", "the labels file has another CRS of its own; remove this key")
            georef = replace(georef, crs=crs)
        if settings.pixel_size:
            if georef.transform is not None or georef.gcps:
                raise self._mistake(
                    "pixel_size", "the labels file is georeferenced already; remove it and origin"
                )
            georef = replace(georef, transform=grid_transform(settings, georef.crs, self.box))
            if fault := off_the_earth(georef, self.box):
                assert georef.transform is not None
                if abs(georef.transform.f) > 90 + georef.transform.a:
                    raise self._mistake(
                        "origin", f"{fault}; this CRS is in degrees, so give [longitude, latitude]"
                    )
                if georef.transform.a >= _COARSE_DEGREES:
                    fix = f'this CRS counts it in degrees. For metres, write pixel_size = "{georef.transform.a:g} m"'
                    raise self._mistake("pixel_size", f"{fault}; {fix}")
                self.doubts.append(
                    f"{fault}, so part of it has no true place; make it smaller, or use a projected CRS"
                )
        elif settings.crs and georef.transform is None and not georef.gcps:
            raise self._mistake("pixel_size", "missing; crs needs it to place the grid")
        return georef

    @cached_property
    def pixel_metres(self) -> tuple[float, float] | None:
        return self.georef.pixel_metres(self.box.width / 2, self.box.height / 2)

    @property
    def blank(self) -> bool:
        """Whether every pixel has label 0."""
        return not (self.file or self._paints or self._mosaic)

    def matching(self, label: int | str) -> list[int]:
        return self.file.matching(label) if self.file else [plain_label(label)]

    def labels_within(self, box: Box) -> set[int]:
        """All the labels in a box, and perhaps some more."""
        if self.file:
            return set(take_census(self.read, box).pixels)
        return {
            0,
            *(label for _, label in self._paints),
            *(self._mosaic.labels.tolist() if self._mosaic else ()),
        }

    def read(self, box: Box) -> Array:
        if self.file is None:
            labels = self._mosaic.read(box) if self._mosaic else np.zeros(box.shape, self.dtype)
        elif self._scene.grid.labels_offset:
            labels = self.file.read(box.relative_to(self.known))
        else:
            labels = resampled(self.file.read, self.file.raster.box, self.box, box)
        labels = np.ascontiguousarray(labels, self.dtype)
        for shape, label in self._paints:
            if (part := shape.bounds.clip(box)).area:
                labels[part.within(box)][shape.covers(part)] = label
        return labels
