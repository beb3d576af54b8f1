"""Shapes that have no place of their own, and go on without end: blobs, rivers, floods and piers.

Blobs are where a Gaussian field of many octaves passes a threshold, so their share of the ground is exact. A flood covers
the ground whose distance from water is under a lognormal reach. Either may take whole parcels, by judging each at its centre.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which imports `ndimage` only when it is used
from scipy import special

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.errors import InputError
from specklesim.fields.noise import runs_holding, stream_key, white_noise
from specklesim.fields.octaves import Octaves
from specklesim.ground.districts import ParcelLayout, ParcelMap
from specklesim.ground.rivers import Rivers
from specklesim.ground.ruler import Ruler
from specklesim.scene.legends import names_water
from specklesim.scene.schema import Scene
from specklesim.scene.shapes import ShapeSettings

#: In pixels. Each block looks so far around it at most, for the water that floods it and the centres of its parcels.
MAX_REACH = 1500
#: In pixels. Detail that is finer than this would only fray an edge.
_FINEST_DETAIL = 3.0
_USUAL_ROUGHNESS = 0.5
#: A shape's smoothest outline, with no roughness, has octaves whose amplitude grows as their length to this power.
_SMOOTHEST_HURST = 1.5


def outline_octaves(scale: float, roughness: float, stretch: float, angle: float, ruler: Ruler) -> Octaves:
    """Return the field whose contours are the outlines of patches about `scale` pixels wide."""
    return Octaves(
        min(_FINEST_DETAIL, scale), scale, _SMOOTHEST_HURST - roughness, stretch, angle, ruler.aspect
    )


#: This marks those of an array of labels that belong to some regions.
RegionsMask = Callable[[Array], Array]


class Surroundings(NamedTuple):
    """This is what a natural shape needs to know of its scene and its grid.

    `regions_mask` takes the names of regions. `known` is the part of the grid that has labels.
    """

    scene: Scene
    ruler: Ruler
    known: Box
    nodata: int | None
    regions_mask: Callable[[Collection[str]], RegionsMask]


class LabelsUnder(NamedTuple):
    """These are the `labels` over `box` that a shape finds: those before it, or for a change those before any change."""

    labels: Array
    box: Box


class NaturalShape(ABC):
    """A natural shape paints the stored `label`. To do so it looks at the labels up to `reach` pixels away."""

    reach = 0

    def __init__(self, settings: ShapeSettings, label: int, around: Surroundings) -> None:
        self.settings = settings
        self.label = label
        self.bounds = around.known
        self._ruler = around.ruler
        self._nodata = around.nodata
        self._may_paint = around.regions_mask(settings.over) if settings.over else None
        #: The layout of each region whose parcels it takes whole, with that region's mask.
        self._layouts = [
            (ParcelLayout(around.scene, region.parcels, around.ruler), around.regions_mask([name]))
            for name, region in around.scene.regions.items()
            if settings.parcels and region.parcels
        ]
        self._radius = max((layout.radius for layout, _ in self._layouts), default=0)
        if self._radius > MAX_REACH:
            raise InputError(
                f"the parcels that it takes whole reach {self._radius:,} pixels from their centres, past the limit of "
                f"{MAX_REACH:,}; make them smaller, or write parcels = false"
            )

    def _octaves(self, scale: float) -> Octaves:
        settings = self.settings
        roughness = _USUAL_ROUGHNESS if settings.roughness is None else settings.roughness
        return outline_octaves(scale, roughness, settings.stretch or 1, settings.angle or 0, self._ruler)

    def _parcels_in(self, under: LabelsUnder, box: Box, wanted: Array) -> Iterator[tuple[Array, ParcelMap]]:
        """Yield the mask of each region's `wanted` pixels, and their parcels, if the shape takes whole ones."""
        for layout, is_region in self._layouts:
            inside = wanted & is_region(under.labels[box.within(under.box)])
            if inside.any():
                yield inside, layout.over(box, inside)

    @abstractmethod
    def _covers(self, under: LabelsUnder, box: Box, wanted: Array) -> Array:
        """Return the mask of the shape over a box. It need be right only where it is `wanted`."""

    def paint(self, labels: Array, box: Box, under: LabelsUnder) -> None:
        """Paint on `labels`, which lie over `box`. Nodata stays as it is."""
        wanted = np.ones(box.shape, bool)
        if self._may_paint:
            wanted = self._may_paint(labels)
        elif self._nodata is not None:
            wanted = labels != self._nodata
        if wanted.any():
            np.putmask(labels, wanted & self._covers(under, box, wanted), self.label)


class Blobs(NaturalShape):
    """Blobs are lakes, seas, woods or towns. Those of one label and scale lie within each other, as their share grows."""

    def __init__(self, settings: ShapeSettings, label: int, around: Surroundings) -> None:
        super().__init__(settings, label, around)
        scale = around.ruler.pixels(settings.scale)
        self._field = self._octaves(scale)
        self._key = stream_key(around.scene.seed, "blobs", label, scale)
        self._threshold = np.float32(-special.ndtri(settings.share))

    def _covers(self, under: LabelsUnder, box: Box, wanted: Array) -> Array:
        if not self.settings.share:
            return np.zeros(box.shape, bool)
        by_region = list(self._parcels_in(under, box, wanted))
        if not by_region:
            runs = runs_holding(wanted.astype(np.uint16), 1, 0, 0, *box.shape)
            return self._field.sample(self._key, box, runs) > self._threshold
        centres = np.concatenate([parcels.centres for _, parcels in by_region])
        corner = centres.min(axis=0)
        outer = box.joined(Box(*corner.tolist(), *(centres.max(axis=0) + 1 - corner).tolist()))
        is_above = self._field.sample(self._key, outer) > self._threshold
        covered = is_above[box.within(outer)].copy()
        for inside, parcels in by_region:
            cols, rows = (parcels.centres - outer[:2]).T
            covered[inside] = is_above[rows, cols][parcels.numbers]
        return covered


#: In pixels. Closer rivers would be all that there is.
_LEAST_SPACING = 16


class River(NaturalShape):
    def __init__(self, settings: ShapeSettings, label: int, around: Surroundings) -> None:
        super().__init__(settings, label, around)
        spacing = around.ruler.pixels(settings.scale)
        width = around.ruler.pixels(settings.width)
        if spacing < max(_LEAST_SPACING, width):
            raise InputError(
                f"scale is the distance between rivers, so it must be at least their width, and {_LEAST_SPACING} pixels; raise it"
            )
        key = stream_key(around.scene.seed, "river", label, spacing)
        self._rivers = Rivers(key, spacing, width, settings.angle, around.ruler.aspect)

    def _covers(self, under: LabelsUnder, box: Box, wanted: Array) -> Array:
        return self._rivers.covers(box)


#: The logarithm of a flood's reach has this deviation, and its parcels' own heights add this.
_REACH_SPREAD = 0.9
_PARCEL_SPREAD = 0.4
#: No flood reaches further than so many times its width.
_MOST_WIDTHS = 3
#: In metres: the size of the hollows and rises of a usual flood plain.
_USUAL_FLOOD_SCALE = 600


class Flood(NaturalShape):
    """A flood spreads from water. All floods of one scale find the same hollows, so a wider one holds a narrower."""

    def __init__(self, settings: ShapeSettings, label: int, around: Surroundings) -> None:
        super().__init__(settings, label, around)
        scene = around.scene
        waters = [name for name, region in scene.regions.items() if region.water or names_water(name)]
        own = [name for name in scene.regions if around.regions_mask([name])(np.array(label))]
        self._is_source = around.regions_mask(settings.spreads_from or waters + own)
        self._width = around.ruler.pixels(settings.width, most=MAX_REACH / _MOST_WIDTHS)
        scale = around.ruler.pixels(settings.scale, _USUAL_FLOOD_SCALE)
        self._field = self._octaves(scale)
        self._key = stream_key(scene.seed, "flood", scale)
        self.reach = math.ceil(_MOST_WIDTHS * self._width / min(around.ruler.aspect, 1)) + self._radius

    def _reaches(self, distances: Array, scores: Array) -> Array:
        """Return where the flood arrives, from the distances to water and the logarithms of its reach there."""
        return distances <= self._width * np.minimum(np.exp(scores), _MOST_WIDTHS)

    def _covers(self, under: LabelsUnder, box: Box, wanted: Array) -> Array:
        outer = box.grow(self.reach, self.reach).clip(under.box)
        is_water = self._is_source(under.labels[outer.within(under.box)])
        if not is_water.any() or _MOST_WIDTHS * self._width < min(self._ruler.aspect, 1):
            return np.zeros(box.shape, bool)
        near = box.grow(self._radius, self._radius).clip(outer)
        distances = scipy.ndimage.distance_transform_edt(~is_water, (self._ruler.aspect, 1))[
            near.within(outer)
        ]
        scores = _REACH_SPREAD * self._field.sample(self._key, near)
        own = box.within(near)
        covered = self._reaches(distances[own], scores[own])
        for inside, parcels in self._parcels_in(under, box, wanted):
            # A centre that lies past the grid's edge is moved on to it.
            cols, rows = np.clip(parcels.centres - near[:2], 0, (near.width - 1, near.height - 1)).T
            centres = (rows, cols)
            of_parcels = scores[centres] + _PARCEL_SPREAD * parcels.scores(self._key)
            covered[inside] = self._reaches(distances[centres], of_parcels)[parcels.numbers]
        return covered & ~is_water[box.within(outer)]


#: In pixels. Each block weighs every place for a pier, and shorter ones would have too many.
_LEAST_PIER = 4
#: The shortest pier has this share of the longest one's length. Places for them lie this share of it apart.
_SHORTEST_PIER = 0.3
_PIER_SPACING = 0.25
#: A pier has land under the first of these shares of its length, and water under the others.
_PIER_PROBES = np.array([0, 0.15, 0.4, 0.7, 1])


class Piers(NaturalShape):
    """Piers are straight lines of random place, length and direction. Those are kept that run from a shore into the water."""

    def __init__(self, settings: ShapeSettings, label: int, around: Surroundings) -> None:
        super().__init__(settings, label, around)
        self._longest = around.ruler.pixels(settings.scale, most=MAX_REACH / 2)
        self._half_width = around.ruler.pixels(settings.width, most=self._longest) / 2
        if self._longest < _LEAST_PIER:
            raise InputError(
                f"scale is the length of the longest piers, so it must be at least {_LEAST_PIER} pixels; raise it"
            )
        self._key = stream_key(around.scene.seed, "piers", label, self._longest)
        #: What a step of one pixel's width moves by, along x and y.
        self._steps = np.array([1, 1 / around.ruler.aspect])
        #: A pier that covers a pixel has its root within so many pixels of it, and its other end too.
        self.reach = math.ceil((self._longest + self._half_width) * self._steps.max()) + 1

    def _candidates(self, box: Box) -> tuple[Array, Array]:
        """Return the x and y of the root of each pier that may start in a box, and the step from there to its end."""
        side = _PIER_SPACING * self._longest
        first = [math.floor(each / side) for each in box[:2]]
        cells = Box(*first, *(math.ceil(each / side) + 1 for each in box[2:]))
        x, y, turn, length, chance = (
            special.ndtr(white_noise(self._key, index, cells).astype(float)) for index in range(5)
        )
        cols, rows = pixel_centres(cells)
        roots = side * np.stack([cols + x - 0.5, rows + y - 0.5], axis=-1)
        lengths = self._longest * (_SHORTEST_PIER + (1 - _SHORTEST_PIER) * length)
        steps = (
            lengths[..., None]
            * np.stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], axis=-1)
            * self._steps
        )
        is_built = chance <= (1 if self.settings.share is None else self.settings.share)
        return roots[is_built], steps[is_built]

    def _covers(self, under: LabelsUnder, box: Box, wanted: Array) -> Array:
        assert self._may_paint
        outer = box.grow(self.reach, self.reach).clip(under.box)
        roots, steps = self._candidates(outer)
        probes = np.floor(roots[:, None] + _PIER_PROBES[:, None] * steps[:, None]).astype(int) - outer[:2]
        is_known = ((probes >= 0) & (probes < outer[2:])).all(axis=(1, 2))
        cols, rows = np.moveaxis(probes[is_known], -1, 0)
        labels = under.labels[outer.within(under.box)][rows, cols]
        is_water = self._may_paint(labels)
        is_pier = ~is_water[:, 0] & (labels[:, 0] != self._nodata) & is_water[:, 1:].all(axis=1)
        covered = np.zeros(box.shape, bool)
        for root, step in zip(roots[is_known][is_pier], steps[is_known][is_pier], strict=True):
            part = Box(math.floor(root[0]), math.floor(root[1]), 1, 1).grow(self.reach, self.reach).clip(box)
            x, y = pixel_centres(part)
            x = x - root[0]
            y = (y - root[1]) / self._steps[1]
            along_x, along_y = step / self._steps
            length = math.hypot(along_x, along_y)
            along = (x * along_x + y * along_y) / length
            across = (x * along_y - y * along_x) / length
            covered[part.within(box)] |= (
                (along >= 0) & (along <= length) & (np.abs(across) <= self._half_width)
            )
        return covered


NATURAL_SHAPES: dict[str, type[NaturalShape]] = {
    "blobs": Blobs,
    "river": River,
    "flood": Flood,
    "piers": Piers,
}
