"""The types of the two keys by which any table of a scene names a raster and its band."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.local_paths import existing_file
from specklesim.raster.bands import Band, as_band
from specklesim.scene.array_inputs import ArrayFile


def _raster_path(value: Any) -> Path:
    """A raster may be a folder, as SNAP's are. An array's file lasts only as long as its own path does, so that is kept."""
    return value if isinstance(value, ArrayFile) else existing_file(value, or_folder=True)


RasterPath = Annotated[Path, BeforeValidator(_raster_path, str)]
BandSetting = Annotated[Band | None, BeforeValidator(as_band, int | str)]
