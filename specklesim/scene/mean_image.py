"""A region's mean, taken from an image."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np

from specklesim.blocks import Box
from specklesim.errors import InputError, plain_name, warn
from specklesim.jit import HUGE, Array
from specklesim.raster.aligning import Alignment
from specklesim.raster.bands import BandSetting, as_band
from specklesim.raster.georef import Georef
from specklesim.raster.reader import Raster, spread_boxes
from specklesim.settings import Problem, RasterPath, Settings, existing_file, one_of, table_keys
from specklesim.speckle.hints import hint_from_names
from specklesim.speckle.images import RadarImage
from specklesim.speckle.quantities import QUANTITIES
from specklesim.speckle.tags import tagged_quantity

_CHOOSE_BAND = 'choose one by its number or name, as in mean = { image = "...", band = 1 }'


class MeanImage(Settings):
    """`mean` as a picture. `quantity` is by default that of the file's tag."""

    example = '{ image = "clean.png", quantity = "amplitude" }'
    with_band: ClassVar[str] = '{ image = "clean.tif", band = "VV" }'

    image: RasterPath
    band: BandSetting = None
    quantity: Annotated[str, one_of(QUANTITIES, "quantity")] = "intensity"

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        try:
            path = existing_file(keys.get("image"), or_folder=True)
            band = as_band(keys["band"]) if "band" in keys else None
        except InputError:
            return  # reported under their own keys
        try:
            with Raster(path, band, _CHOOSE_BAND) as raster:
                _check_bands(raster)
        except InputError as error:
            yield (), str(error)
            return
        tagged = tagged_quantity(raster)
        if tagged and plain_name(str(keys.setdefault("quantity", tagged))) != tagged:
            warn(
                f"{path} is tagged as {tagged}, but the scene reads it as {keys['quantity']}; check its quantity"
            )
        if "quantity" not in keys and raster.dtype.kind != "c" and (hint := hint_from_names(raster, 0)):
            warn(
                f"{path} is taken as intensity, but it looks like {hint[0]}: {hint[1]}. "
                f'Say which, as in mean = {{ image = "...", quantity = "{hint[0]}" }}'
            )

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND)


def _check_bands(raster: Raster) -> None:
    """Several bands are a mean only if they are the colours of a picture."""
    if raster.bands == 1:
        return
    if raster.bands != 3 or (raster.has_named_bands and not raster.says_rgb):
        raise InputError(raster.several_bands())
    if raster.dtype == np.uint8 or (raster.dtype == np.uint16 and raster.says_rgb):
        return
    tiles = [raster.read(box)[0] for box in spread_boxes(raster.box)]
    if all(np.array_equal(tile[0], tile[band], equal_nan=True) for tile in tiles for band in (1, 2)):
        return  # a grey picture
    if raster.dtype.kind not in "iu":
        raise InputError(f"{raster.several_bands()}. If they are colours, save the picture with 8 or 16 bits")
    warn(f"{raster.several_bands()}. Until then they are read as red, green and blue")


def names_image(value: Any) -> bool:
    """Whether a raw `mean` is an image and not a number."""
    return isinstance(value, Mapping | MeanImage | Path) or (
        isinstance(value, str) and Path(value).suffix[1:2].isalpha()
    )


def as_mean(region: Mapping[str, Any]) -> Any:
    """A raw region's `mean`; or, if its `mean_db` is an image, the `mean` that says the same."""
    in_db = region.get("mean_db")
    if "mean" in region or not names_image(in_db):
        return region.get("mean")
    return {"quantity": "db"} | ({"image": in_db} if isinstance(in_db, str | Path) else table_keys(in_db))


def _luma(red: Array, green: Array, blue: Array) -> Array:
    return green + 0.299 * (red - green) + 0.114 * (blue - green)  # a grey stays exactly itself


class MeanReader:
    """Linear intensity from a `MeanImage`, on the grid `box` whose place is `georef`. Colours count as their luma."""

    def __init__(self, settings: MeanImage, georef: Georef, box: Box) -> None:
        self.raster = settings.open()
        try:
            self.alignment = Alignment(self.raster, georef, box, "the scene's grid")
        except InputError:
            self.raster.close()
            raise
        # A mean may be zero anywhere, as a picture may be black.
        self._image = RadarImage(
            self._stored, self.raster.box, settings.quantity, str(settings.image), np.nan
        )

    def _stored(self, box: Box) -> Array:
        raster = self.raster
        values = raster.read_floats(box)
        if raster.bands == 3:
            return _luma(values, raster.read_floats(box, 1), raster.read_floats(box, 2))
        if raster.palette:
            greys = _luma(*np.array(list(raster.palette.values()), float).T[:3])
            return np.where(
                np.isnan(values), np.nan, greys.take(np.nan_to_num(values).astype(int), mode="clip")
            )
        return values

    def read_own(self, box: Box) -> Array:
        """A box of the image's own grid. No σ is negative, so what noise removal left below zero counts as zero."""
        return np.clip(self._image.read(box)[0], 0, HUGE).astype(np.float32)

    def read(self, box: Box) -> Array:
        return self.alignment.read(self.read_own, box, np.float32(np.nan))
