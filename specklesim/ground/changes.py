"""What paints over a grid's labels on some of its dates."""

from collections.abc import Callable, Iterable

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.raster.aligning import Alignment
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import carries_our_mark
from specklesim.raster.labels import LabelFile
from specklesim.scene.time_tables import ChangeSettings

#: Where a raster of changes paints nothing. No label file holds it as a label.
UNCHANGED = -(2**31)
#: A recipe's copy has a wider type than its original, so this tag keeps the original's extremes. They decide the
#: type and the nodata of a render's labels.
EXTREMES_TAG = "extremes"


class ChangeRaster:
    """A label file on the grid `box`, whose place is `georef`. It paints where it is not nodata.

    `claims` are the regions' labels, and `on_grid` gives the stored label that one stands for. They carry a colour over
    from this file's palette to that of the grid.
    """

    def __init__(
        self,
        settings: ChangeSettings,
        georef: Georef,
        box: Box,
        claims: Iterable[int | str],
        on_grid: Callable[[int | str], int],
    ) -> None:
        assert settings.labels
        claims = list(claims)
        self._file = LabelFile(settings.labels, settings.nodata, band=settings.band, named=claims)
        self.raster = self._file.raster
        with self._file:  # the first read opens it again
            self.alignment = Alignment(self.raster, georef, box, "the scene's grid")
        colours = [claim for claim in claims if isinstance(claim, str)]
        self._renamed = {own: on_grid(colour) for colour in colours for own in self._file.matching(colour)}
        self.dtype = np.promote_types(self._file.dtype, np.int32)
        limits = np.iinfo(self._file.dtype)
        #: Labels among which are the lowest and the highest that it can paint.
        self.extremes = (limits.min, limits.max, *self._renamed.values())
        if carries_our_mark(self.raster.tags) and EXTREMES_TAG in self.raster.tags:
            self.extremes = tuple(map(int, self.raster.tags[EXTREMES_TAG].split()))
        self.bounds = box

    def read_own(self, box: Box) -> Array:
        """A box of the file's own grid."""
        stored = self._file.read(box)
        labels = stored.astype(self.dtype)
        for own, label in self._renamed.items():
            labels[stored == own] = label
        if self._file.nodata is not None:
            labels[stored == self._file.nodata] = UNCHANGED
        return labels

    def read(self, box: Box) -> Array:
        return self.alignment.read(self.read_own, box, self.dtype.type(UNCHANGED))

    def paint(self, labels: Array, box: Box) -> None:
        """Paint on `labels`, which lie over `box`."""
        painted = self.read(box)
        np.copyto(labels, painted, where=painted != UNCHANGED, casting="unsafe")
