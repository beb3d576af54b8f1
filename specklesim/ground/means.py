"""A region's mean from an image, on the scene's grid."""

import numpy as np

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box
from specklesim.errors import InputError
from specklesim.images.intensity import RadarImage
from specklesim.raster.aligning import Alignment
from specklesim.raster.georef import Georef
from specklesim.scene.mean_image import MeanImage

#: The weights of red and blue in luma, by ITU-R BT.601. Green has the rest.
_RED = 0.299
_BLUE = 0.114


def _luma(red: Array, green: Array, blue: Array) -> Array:
    return green + _RED * (red - green) + _BLUE * (blue - green)  # a grey stays exactly itself


class MeanReader:
    """Linear intensity from a `MeanImage`, on the grid `box` whose place is `georef`. Colours count as their luma."""

    def __init__(self, settings: MeanImage, georef: Georef, box: Box) -> None:
        self.raster = settings.open()
        try:
            self.alignment = Alignment(self.raster, georef, box, "the scene's grid")
        except InputError:
            self.raster.close()
            raise
        # A mean may be zero anywhere, as a picture may be black, so only NaN is nodata.
        name = str(settings.image)
        self._image = RadarImage(self._stored, self.raster.box, settings.quantity, name, finds_gaps=False)

    def _stored(self, box: Box) -> Array:
        raster = self.raster
        values = raster.read_floats(box)
        if raster.bands == 3:
            return _luma(values, raster.read_floats(box, 1), raster.read_floats(box, 2))
        if raster.palette:
            red, green, blue, _ = np.array(list(raster.palette.values()), float).T
            indexes = np.nan_to_num(values).astype(int)
            greys = _luma(red, green, blue).take(indexes, mode="clip")
            return np.where(np.isnan(values), np.nan, greys)
        return values

    def read_own(self, box: Box) -> Array:
        """A box of the image's own grid. No σ is negative, so what noise removal left below zero counts as zero."""
        intensity, _ = self._image.read(box)
        return np.clip(intensity, 0, HUGE).astype(np.float32)

    def read(self, box: Box) -> Array:
        """A box of the scene's grid, with NaN where the image does not reach."""
        return self.alignment.read(self.read_own, box, np.float32(np.nan))
