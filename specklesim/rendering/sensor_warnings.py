"""Warnings of a sensor that does not suit its scene: a preset on the wrong pixels, or a swath that IW does not have."""

import math
from collections.abc import Iterator

import numpy as np

from specklesim.base.blocks import Box
from specklesim.ground.geometry import Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.scene_terrain import MAX_RESAMPLING, radar_spacing
from specklesim.rendering.noise import IW_INCIDENCES
from specklesim.rendering.sensor import Sensor
from specklesim.scene.processing_checks import SAFE
from specklesim.scene.schema import Scene
from specklesim.speckle.response import SENSOR_SPACINGS, SENSORS, Response

#: Pixels are far from a preset's own if the side of a square of their area is so many times as long, or as short.
_FAR_SPACING = 1.5


def _spacing_text(spacing: tuple[float, float]) -> str:
    return " × ".join(dict.fromkeys(f"{each:.3g}" for each in spacing)) + " m"


def _spacing_warning(scene: Scene, grid: Grid) -> str | None:
    speckle = scene.speckle
    if not speckle.sensor or radar_spacing(scene) or not grid.pixel_metres:
        return None
    own = SENSOR_SPACINGS[speckle.sensor]
    ratio = math.sqrt(math.prod(grid.pixel_metres) / math.prod(own))
    if 1 / _FAR_SPACING <= ratio <= _FAR_SPACING:
        return None
    if speckle.response != Response.model_validate(SENSORS[speckle.sensor]["response"]):
        return None  # the scene has a response of its own
    if not 1 / MAX_RESAMPLING <= ratio <= MAX_RESAMPLING:
        cure = "give looks in place of the sensor"
    elif scene.output.quantity == "complex" or (scene.terrain and scene.terrain.in_radar_geometry):
        cure = 'give the grid pixels of that size, or write orbit = "sentinel1" in [terrain], in "slant" or "ground" geometry'
    else:
        cure = 'write geometry = "geocoded" in [terrain], which forms the image at that spacing and then resamples it'
    return (
        f"speckle.sensor: {speckle.sensor} is for pixels of {_spacing_text(own)}, and these are "
        f"{_spacing_text(grid.pixel_metres)}, so the resolution and the looks are not the sensor's; {cure}"
    )


def sensor_warnings(
    scene: Scene, grid: Grid, geometry: Geometry, sensor: Sensor, needed: Box
) -> Iterator[str]:
    """Yield the warnings for the part `needed` of the grid."""
    spacing = _spacing_warning(scene, grid)
    if spacing:
        yield spacing
    if scene.speckle.denoise and not sensor.noise:
        yield 'speckle.denoise does nothing without noise; add noise_floor_db = "sensor", or remove this key'
    if scene.terrain and scene.terrain.annotation:
        if sensor.noise.is_nominal:
            yield "speckle.noise_floor_db: the product lacks a GRD's noise tables, so the usual noise of IW is taken"
        return
    if sensor.noise.is_nominal or scene.output.format == SAFE:
        angles = np.degrees(geometry.incidence_span(needed))
        if angles.min() < IW_INCIDENCES[0] or angles.max() > IW_INCIDENCES[1]:
            yield (
                f"terrain.incidence: the ground is seen from {angles.min():.1f}° to {angles.max():.1f}°, past the "
                f"{IW_INCIDENCES[0]}° to {IW_INCIDENCES[1]}° of Sentinel-1's IW swath, whose edges are taken to go on; "
                "change the incidence, or make the grid smaller"
            )
