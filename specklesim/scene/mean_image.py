"""What a region's `mean` may say when it is an image."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np

from specklesim.base.local_paths import existing_file
from specklesim.base.settings import Problem, Settings, one_of, table_keys
from specklesim.errors import InputError, plain_name, warn
from specklesim.images.hints import hint_from_names
from specklesim.images.image_bands import tagged_quantity
from specklesim.raster.bands import as_band
from specklesim.raster.reader import Raster, spread_boxes
from specklesim.scene.channel_tables import names_channels
from specklesim.scene.raster_keys import BandSetting, RasterPath
from specklesim.speckle.quantities import QUANTITIES

_CHOOSE_BAND = 'choose one by its number or name, as in mean = { image = "...", band = 1 }'


class MeanImage(Settings):
    """A region's mean may be [an image](scenes.md#a-mean-from-an-image). Its path alone will do in place of this
    table."""

    section = "A mean image"
    example = '{ image = "clean.png", quantity = "amplitude" }'
    with_band: ClassVar[str] = '{ image = "clean.tif", band = "VV" }'

    image: RasterPath
    """A raster. A folder or a pattern gives [one picture for each draw](datasets.md#pictures)."""
    band: BandSetting = None
    """Its [band or variable](files.md#bands)."""
    quantity: Annotated[str, one_of(QUANTITIES, "quantity")] = "intensity"
    """What it holds. The file's own tag, if it has one, overrides the default."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        try:
            path = existing_file(keys.get("image"), or_folder=True)
            band = as_band(keys["band"]) if "band" in keys else None
        except InputError:
            return  # reported under their own keys
        try:
            with Raster(path, band, _CHOOSE_BAND) as raster:
                check_bands(raster)
        except InputError as error:
            yield (), str(error)
            return
        tagged = tagged_quantity(raster)
        if tagged:
            keys.setdefault("quantity", tagged)
        if tagged and plain_name(str(keys["quantity"])) != tagged:
            warn(
                f"{path} is tagged as {tagged}, but the scene reads it as {keys['quantity']}; check its quantity"
            )
        if "quantity" in keys or raster.dtype.kind == "c":
            return
        hint = hint_from_names(raster, raster.headers[0])
        if hint:
            warn(
                f"{path} is taken as intensity, but it looks like {hint.quantity}: {hint.reason}. "
                f'Say which, as in mean = {{ image = "...", quantity = "{hint.quantity}" }}'
            )

    def open(self) -> Raster:
        return Raster(self.image, self.band, _CHOOSE_BAND)


def check_bands(raster: Raster) -> None:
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
    if isinstance(value, str):
        return Path(value).suffix[1:2].isalpha()  # "a.tif", but not "0.5"
    return isinstance(value, Mapping | MeanImage | Path) and not names_channels(value)


def as_mean(region: Mapping[str, Any]) -> Any:
    """A raw region's `mean`; or, if its `mean_db` is an image, the `mean` that says the same."""
    in_db = region.get("mean_db")
    if "mean" in region or not names_image(in_db):
        return region.get("mean")
    if isinstance(in_db, str | Path):
        return {"quantity": "db", "image": in_db}
    return {"quantity": "db", **table_keys(in_db)}
