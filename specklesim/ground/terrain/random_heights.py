"""Heights from a random field, which has no edge."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.field import Field, plan_field
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.lengths import in_metres
from specklesim.fields.noise import stream_key
from specklesim.ground.grid import Grid
from specklesim.ground.terrain.cubic import CUBIC_REACH, cells_around, interpolated, node_places
from specklesim.scene.terrain_tables import HeightSettings

#: A block's halo needs a bound on the heights, so normal scores are cut off here. That is 6 in 10 million of them.
_MOST_SCORE = 5
#: The mean and the deviation of the modulus of a standard normal.
_FOLDED_MEAN = math.sqrt(2 / math.pi)
_FOLDED_DEVIATION = math.sqrt(1 - 2 / math.pi)
#: The generator rounds places to 1/8,192 of a length, which would stripe the slopes of a long one. So a Gaussian field is drawn
#: on cells, at least so many to a length, and is interpolated as a DEM is.
_CELLS_A_LENGTH = 32
#: The correlations whose surfaces have no slope, as they are rough at every scale.
_WITHOUT_SLOPE = ("exponential", "separable-exponential", "spherical")


def _coarseness(correlation: CorrelationSettings, pixel: tuple[float, float]) -> int:
    """How many pixels wide the cells are on which the field is drawn. It is a power of 2."""
    if correlation.model != "gaussian":  # the others have detail at every scale
        return 1
    lengths = [
        in_metres(each) / max(pixel) if isinstance(each, str) else each for each in correlation.lengths(2)
    ]
    return 2 ** max(math.floor(math.log2(min(lengths) / _CELLS_A_LENGTH)), 0)


def _planned(correlation: CorrelationSettings, pixel: tuple[float, float], coarseness: int) -> Field:
    if coarseness > 1:
        lengths = [each if isinstance(each, str) else each / coarseness for each in correlation.lengths(2)]
        correlation = correlation.model_copy(update={"length": tuple(lengths)})
    cell = (pixel[0] * coarseness, pixel[1] * coarseness) if correlation.is_on_ground else None
    return plan_field(LawSettings(law="norm"), correlation, (1, 1), cell)


class RandomHeights:
    """With no `settings`, the ground is flat."""

    def __init__(self, settings: HeightSettings | None, seed: int, grid: Grid) -> None:
        self._settings = settings
        self._key = stream_key(seed, "heights")
        self._field: Field | None = None
        self.everywhere = (0.0, 0.0)
        if settings and settings.rms:
            assert grid.pixel_metres
            self._coarseness = _coarseness(settings.correlation, grid.pixel_metres)
            self._field = _planned(settings.correlation, grid.pixel_metres, self._coarseness)
            extremes = self._from_scores(np.array([-_MOST_SCORE, 0, _MOST_SCORE], np.float32))
            self.everywhere = (float(extremes.min()), float(extremes.max()))
        self.under_grid = self.everywhere

    def _from_scores(self, scores: Array) -> Array:
        assert self._settings
        scores = np.clip(scores, -_MOST_SCORE, _MOST_SCORE)
        if self._settings.ridged:
            scores = (np.float32(_FOLDED_MEAN) - np.abs(scores)) / np.float32(_FOLDED_DEVIATION)
        return scores * np.float32(self._settings.rms)

    def bounds(self, box: Box) -> tuple[float, float]:
        return self.everywhere

    def read(self, box: Box) -> Array:
        if self._field is None:
            return np.zeros(box.shape, np.float32)
        # The generator's own scores: a table of quantiles would put kinks in the slopes.
        draw = partial(self._field.generator.sample, self._key, 0)
        if self._coarseness == 1:
            return self._from_scores(draw(box))
        x, y = (each / self._coarseness for each in node_places(box))
        cells = cells_around(x, y).grow(CUBIC_REACH, CUBIC_REACH)
        return self._from_scores(interpolated(draw(cells), np.ones(cells.shape, bool), cells, x, y, box))

    def warnings(self, needed: Box) -> Iterator[str]:
        if self._field is None or self._settings is None:
            return
        shortfall = self._field.shortfall()
        if shortfall:
            yield f"heights.correlation: {shortfall}"
        model = self._settings.correlation.model
        if model in _WITHOUT_SLOPE:
            yield (
                f"heights.correlation: a surface with the {model} model has no finite slope, so its slopes, layover and shadow "
                'depend on the pixel size; use "gaussian", or "matern" with nu over 1'
            )

    def close(self) -> None:
        """It holds no file."""
