"""What baselines do to a stack over terrain: the phase that each metre of them gives, and the coherence that it costs.

An image carries exp(−4πiR/λ). From a track that lies B further along the direction in which the look angle grows, ground
at the look angle φ is nearer by B·sin φ. That is the whole phase, to first order in B/R. Flattening takes out the part that the
ellipsoid has at the same range, or the part that a DEM has.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.fields.noise import uniform
from specklesim.ground.deformation import Sample
from specklesim.ground.geometry import GroundPoints
from specklesim.ground.number_rasters import NumberRaster, Quantity
from specklesim.ground.terrain.heights import RandomHeights
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.ground.terrain.views import SHADOW_FLOOR, TerrainView
from specklesim.scene.interferometry_tables import MAX_DEM_ERROR, MetresImage, RandomDemError
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.terrain_tables import HeightSettings
from specklesim.speckle.baseline_coherence import ShiftClasses, shift_classes
from specklesim.speckle.response import Response, band_overlaps

_DEM_ERROR = Quantity("metres", -MAX_DEM_ERROR, MAX_DEM_ERROR, "no DEM errs by so many metres", 0)
#: Random baselines are rounded to so many decimals of a metre, so that the figures which a render lists are exact.
_DECIMALS = 2


def baselines_of(scene: Scene) -> tuple[float, ...]:
    """Return each date's perpendicular baseline against the first, in metres. Without any, all are 0."""
    given = scene.terrain.baselines if scene.terrain else None
    count = scene.speckle.date_count
    if given is None:
        return (0.0,) * count
    if isinstance(given, tuple):
        return tuple(each - given[0] for each in given)
    scores = [special.ndtri(uniform(scene.seed, "baseline", date)) for date in range(1, count)]
    return (0.0, *(round(given.rms * float(score), _DECIMALS) for score in scores))


class SeenStretches(NamedTuple):
    """These are the stretches of ground in a box's layover, as `Layover` lists them.

    Each has its class of shift and its point. `rates` are its phase less its pixel's, in radians for a metre of baseline.
    """

    pixels: Array
    ranks: Array
    weights: Array
    classes: Array
    rates: Array
    points: GroundPoints


class BaselineModel:
    """This model holds a scene's `baselines`, its DEM's error, and the `critical` baseline at the grid's centre."""

    def __init__(self, scene: Scene, terrain: Terrain) -> None:
        settings = terrain.settings
        self._settings = settings
        self._geometry = geometry = terrain.geometry
        self.baselines = baselines_of(scene)
        self.span = max(self.baselines) - min(self.baselines)
        self.flatten = settings.flatten or "dem"
        assert scene.speckle.wavelength
        self._radians_per_metre = 4 * math.pi / scene.speckle.wavelength

        box = terrain.grid.box
        centre = GroundPoints(
            *np.array([[box.width / 2], [box.height / 2], [np.mean(terrain.heights.under_grid)]])
        )
        self._centre_rate = geometry.look_angle_rate(centre).item()
        band = (scene.speckle.response or Response()).x
        slant_range = 1 / (self._centre_rate * math.sin(geometry.middle_incidence))
        across_beam = geometry.spacing[0] * math.cos(geometry.middle_incidence)
        own_critical = band_overlaps(band)[0] * scene.speckle.wavelength * slant_range / (2 * across_beam)
        # Rounded, so that a recipe, whose geometry was computed otherwise, has the same classes.
        self.critical = settings.critical_baseline or float(f"{own_critical:.6g}")
        self.classes: ShiftClasses = shift_classes(self.baselines, self.critical, band)

        self.error_source: NumberRaster | RandomHeights | None = None
        error = settings.dem_error
        try:
            if isinstance(error, MetresImage):
                self.error_source = NumberRaster(error, terrain.grid, _DEM_ERROR)
            elif isinstance(error, RandomDemError):
                surface = HeightSettings(rms=error.rms, correlation=error.correlation)
                self.error_source = RandomHeights(surface, scene.seed, terrain.grid, "dem_error")
        except InputError as mistake:
            raise report(source_name(scene), [(("terrain", "dem_error"), str(mistake))]) from None

    @property
    def leaves_phase(self) -> bool:
        """Return whether flattening leaves any phase outside layover."""
        return self.flatten != "dem" or bool(self._settings.dem_error)

    def dem_error(self, sample: Sample) -> Array:
        """Return the DEM's error in metres, as an array that broadcasts to the points of the `sample`."""
        if self.error_source:
            return sample(self.error_source.read)
        return np.array(self._settings.dem_error or 0.0)

    def phase_rates(self, points: GroundPoints, sample: Sample) -> Array:
        """Return the phase that flattening leaves at some points, in radians for a metre of baseline."""
        if self.flatten == "none":
            angles = self._geometry.look_angle_from_centre(points)
        elif self.flatten == "ellipsoid":
            angles = self._geometry.look_angle_over_ellipsoid(points)
        else:
            angles = self._geometry.look_angle_rate(points) * self.dem_error(sample)
        return np.where(np.isnan(points.heights), np.nan, self._radians_per_metre * angles)

    def seen_by(self, view: TerrainView) -> tuple[Array, SeenStretches]:
        """Return the class of shift of each pixel of a view, and the stretches that take the place of those in layover.

        The shift grows with the look angles that a bin spans. So does its illuminated area, which is known already.
        """
        layover = view.layover()
        rates = np.broadcast_to(self._geometry.look_angle_rate(view.points), view.box.shape)
        classes = self.classes.of((view.area * (rates / self._centre_rate)).astype(np.float32), SHADOW_FLOOR)
        at = np.divmod(layover.pixels, view.box.width)
        classes[at] = self.classes.incoherent

        points = view.points_at(layover.x, layover.y)
        rises = np.nan_to_num(points.heights - view.points.heights[at])
        of_pixels = np.nan_to_num(rates[at])
        stretches = SeenStretches(
            layover.pixels,
            layover.ranks,
            layover.weights,
            self.classes.of((layover.areas * of_pixels / self._centre_rate).astype(np.float32), 0.0),
            (self._radians_per_metre * of_pixels * rises).astype(np.float32),
            points,
        )
        return classes, stretches

    def warnings(self, needed: Box) -> Iterator[str]:
        if self.span > self.critical:
            cure = "shorten them"
            if not self._settings.critical_baseline:
                cure += (
                    f". That limit is for a radar whose pixels are {self._geometry.spacing[0]:.3g} m long; if these "
                    "stand for a finer radar's, give its own, as in critical_baseline = 5000"
                )
            yield (
                f"terrain.baselines: two dates lie {self.span:,.0f} m apart, past the critical baseline of "
                f"{self.critical:,.0f} m, so level ground has no coherence between them; {cure}"
            )
        if self._settings.dem_error and self.flatten != "dem":
            yield f'terrain.dem_error does nothing, as flatten = "{self.flatten}" uses no DEM; remove one of the two keys'
        if isinstance(self.error_source, NumberRaster):
            for warning in self.error_source.alignment.warnings(needed, rest="has no error"):
                yield f"terrain.dem_error: {warning}"
        elif self.error_source and (shortfall := self.error_source.shortfall()):
            yield f"terrain.dem_error.correlation: {shortfall}"

    def close(self) -> None:
        if isinstance(self.error_source, NumberRaster):
            self.error_source.raster.close()
