"""A vector file as a source of labels."""

from collections.abc import Iterator

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.raster.labels import spare_label
from specklesim.scene.region_table import REST
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.vector_grid import vector_grid
from specklesim.vector.classes import Legend
from specklesim.vector.filling import NOTHING
from specklesim.vector.reading_features import ChoiceError


def _named_labels(scene: Scene) -> Iterator[int | str]:
    for region in scene.regions.values():
        if region.label != REST:
            yield from region.claims
    shapes = [*scene.shapes, *(change.shape for change in scene.changes if change.shape)]
    yield from (shape.label for shape in shapes)
    yield from (label for label in (scene.grid.nodata, scene.grid.background) if label is not None)


class VectorLabels:
    """Ground that no feature covers is `nodata`, unless the grid has a background. `extremes` are all of its labels."""

    def __init__(self, scene: Scene) -> None:
        settings = scene.grid
        try:
            self.grid = vector_grid(settings)
        except InputError as error:
            key = error.key if isinstance(error, ChoiceError) else "labels"
            raise report(source_name(scene), [(("grid", key), str(error))]) from None
        self.legend = Legend(self.grid.classes, _named_labels(scene))
        self.nodata = spare_label(self.legend.highest)
        background = self.nodata
        if settings.background is not None:
            background = self.legend.label_of(settings.background)
        self._labels = np.array([*self.grid.classes.labels, background], np.int64)
        if settings.nodata is not None:
            self._labels[self._labels == self.legend.label_of(settings.nodata)] = self.nodata
        self.extremes = self._labels.tolist()

    def read(self, box: Box) -> Array:
        features = self.grid.polygons.features_over(box)
        # The background's label is the last.
        return self._labels[np.where(features == NOTHING, -1, self.grid.classes.of_features[features])]
