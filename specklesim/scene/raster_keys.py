"""The types of the two keys by which any table of a scene names a raster and its band."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator

from specklesim.base.local_paths import existing_file
from specklesim.raster.bands import Band, as_band

#: A raster may be a folder, as SNAP's are.
RasterPath = Annotated[Path, BeforeValidator(lambda value: existing_file(value, or_folder=True))]
BandSetting = Annotated[Band | None, BeforeValidator(as_band)]
