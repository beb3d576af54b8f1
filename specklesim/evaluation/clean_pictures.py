"""A clean picture as a scene, the way papers use one: its greys are amplitude, and white speckle multiplies them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from specklesim.errors import InputError, warn
from specklesim.raster.reader import SCAN_BLOCK, Raster
from specklesim.scene.schema import Scene, set_source_path

PEAK = 255.0
#: White, in pictures of 8 bits saved in other ways.
_FLOAT_PEAK = 1.0
_WORD_PEAK = 65535.0
#: Resizing a picture of floats may overshoot its white by so much.
_OVERSHOOT = 1.5


def _peak(raster: Raster) -> float:
    """The value of white. A picture then scores the same in 8 bits, in 16, or as floats from 0 to 1."""
    highest = 0.0
    for box in raster.box.blocks(*SCAN_BLOCK):
        for band in range(raster.bands):
            values = raster.read_floats(box, band)
            highest = float(values.max(where=np.isfinite(values), initial=highest))
    if not highest and not raster.palette:
        raise InputError(f"{raster.path}: it is black throughout, so it can have no speckle; leave it out")
    if raster.dtype.kind == "f" and highest <= _OVERSHOOT * _FLOAT_PEAK:
        return _FLOAT_PEAK
    if raster.dtype == np.uint16 and highest > PEAK:
        return _WORD_PEAK
    if highest > _OVERSHOOT * PEAK:
        warn(f"{raster.path} reaches {highest:g}, but its psnr takes the peak as 255; scale it to that")
    return PEAK


class PictureScene(NamedTuple):
    """A picture with a place on the ground, or with looks, `seems_radar`."""

    scene: Scene
    peak: float
    seems_radar: bool


def picture_scene(path: Path) -> PictureScene:
    """The scene has one look."""
    with Raster(path, advice="save the one that is meant as a picture of its own") as raster:
        if raster.dtype.kind == "c":
            raise InputError(
                f"{path}: this is a complex image, not a clean picture; to rank filters on it, add --real"
            )
        if raster.bands not in (1, 3):
            raise InputError(f"{raster.several_bands()}. If they are the dates of a real image, add --real")
        peak = _peak(raster)
    scene = Scene(regions={"picture": {"mean": {"image": path, "quantity": "amplitude"}}})
    set_source_path(scene, path)
    return PictureScene(scene, peak, bool(raster.georef.crs) or "looks" in raster.tags)
