"""ROI_PAC's files of interferograms, which MintPy, snaphu and GDAL read.

A file that ends in .int is one complex image. Any other here has two bands of float32, whose rows take turns. Gaps hold 0.
GDAL writes the header beside it, which ends in .rsc.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from specklesim.base.blocks import Array, Box
from specklesim.raster.formats.geotiff import gdal_writes
from specklesim.raster.formats.polsarpro import write_rows
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georeferencing.georef import Georef

#: The EPSG codes of longitude and latitude, and those of UTM's northern and southern zones, all on WGS 84.
_DEGREES = 4326
_NORTHERN = range(32601, 32661)
_SOUTHERN = range(32701, 32761)


def upright(georef: Georef, pixel_metres: tuple[float, float]) -> Georef:
    """Return a map's georeferencing if north is up, as the format needs, and otherwise its pixels in a plane of their own."""
    transform = georef.transform
    if transform and not (transform.b or transform.d) and transform.a > 0 > transform.e:
        return Georef(georef.crs, transform)
    return Georef(None, Affine.scale(pixel_metres[0], -pixel_metres[1]))


def _map_keys(georef: Georef, code: int | None) -> dict[str, object]:
    """Return MintPy's own keys for a map, beside the corner and the steps that GDAL writes."""
    unit = "degrees" if georef.crs and georef.crs.is_geographic else "meters"
    keys: dict[str, object] = {"X_UNIT": unit, "Y_UNIT": unit}
    if code:
        keys["EPSG"] = code
    if code in (*_NORTHERN, *_SOUTHERN):
        assert code
        keys["UTM_ZONE"] = f"{code % 100}{'N' if code in _NORTHERN else 'S'}"
    return keys


def create_files(
    folder: Path, files: Mapping[str, Mapping[str, object]], shape: tuple[int, int], georef: Georef
) -> None:
    """Make empty `files`, given by their names with the keys of their headers. `georef` is `upright`, or empty."""
    options: dict[str, object] = {"driver": "ROI_PAC", "height": shape[0], "width": shape[1]}
    of_map = {}
    if georef.transform:
        code = georef.crs.to_epsg() if georef.crs else None
        of_map = _map_keys(georef, code)
        options["transform"] = georef.transform
        # The format knows no other CRS, and would take a southern zone for a northern one.
        if code in (_DEGREES, *_NORTHERN):
            options["crs"] = georef.crs
    # MintPy would take GDAL's own side files for those of another processor.
    with gdal_writes(), rasterio.Env(GDAL_PAM_ENABLED="NO"):
        for name, keys in files.items():
            count, dtype = (1, np.complex64) if name.endswith(".int") else (2, np.float32)
            with open_dataset(folder / name, "w", count=count, dtype=dtype, **options) as dataset:
                dataset.update_tags(ns="ROI_PAC", **keys, **of_map)


def write_bands(path: Path, bands: Array, box: Box, width: int) -> None:
    """Put all `bands` of a box into a file whose rows have this `width`.

    GDAL's cache would take minutes to juggle parts of rows in a thousand open files.
    """
    rows = np.where(np.isnan(bands), 0, bands).swapaxes(0, 1).reshape(-1, box.width)
    write_rows(path, rows, box._replace(row=box.row * len(bands)), width)
