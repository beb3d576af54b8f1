"""A draw of a scene, to be filtered and set against its truth."""

import time
import warnings
from functools import cached_property

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.checked_numbers import MAX_SEED
from specklesim.errors import InputError, SpecklesimWarning
from specklesim.evaluation.case import Case
from specklesim.evaluation.filter_specs import TRUTH, WIENER
from specklesim.evaluation.measures import measure_all
from specklesim.evaluation.runs import Filtered, Trial
from specklesim.evaluation.wiener import wiener_filter
from specklesim.rendering.in_memory import render, render_window
from specklesim.rendering.renderer import Renderer
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.resolving import resolved, with_keys
from specklesim.scene.schema import Scene, source_name
from specklesim.speckle.quantities import as_intensity


class SceneDraw:
    """Run n adds n to both of the scene's seeds, so `specklesim render --seed` shows any draw."""

    def __init__(self, scene: Scene, run: int) -> None:
        seed = (scene.seed + run) % (MAX_SEED + 1)
        speckle_seed = ((scene.speckle.seed or 0) + run) % (MAX_SEED + 1)
        warns_once = warnings.catch_warnings(action="ignore" if run else None, category=SpecklesimWarning)
        with warns_once, Renderer(resolved(scene, None, seed, speckle_seed)) as self.renderer:
            self.image = render_window(self.renderer, None)

    def first_channel(self, name: str, date: int = 0) -> Array:
        """A layer's image on one date."""
        places = [date if axis.name == "date" else 0 for axis in self.renderer.declared[name].axes]
        return getattr(self.image, name)[*places, ...]

    def intensity(self, date: int = 0) -> Array:
        return as_intensity(self.first_channel("observed", date), self.renderer.sensor.quantity).astype(float)

    def case(self, observed: Array, truth: Array, date: int = 0, peak: float | None = None) -> Case:
        renderer = self.renderer
        scene = renderer.scene
        window = renderer.window
        partition = renderer.regions.partition(self.first_channel("labels", date), window)
        regions = {
            name: partition.index == n for n, name in enumerate(scene.regions) if n in partition.counts
        }
        if not regions:
            raise InputError(f"{source_name(scene)}: every pixel is nodata; choose another window")
        if scene.terrain:
            pictured = tuple(regions)
        else:
            pictured = tuple(name for name in regions if isinstance(scene.regions[name].mean, MeanImage))
        targets = np.column_stack(
            [self.image.targets["y"] - window.row, self.image.targets["x"] - window.col]
        )
        return Case(
            observed=observed,
            truth=truth.astype(float),
            looks=scene.speckle.looks,
            regions=regions,
            textured=tuple(name for name in regions if scene.regions[name].texture),
            targets=targets.astype(int),
            pictured=pictured,
            peak=peak,
        )


class SceneTrial(Trial):
    """The first channel of a scene of one date. `peak` is that of psnr and ssim, if the scene is a picture."""

    def __init__(self, scene: Scene, run: int, peak: float | None) -> None:
        draw = SceneDraw(scene, run)
        self._renderer = draw.renderer
        self.looks = scene.speckle.looks
        self.has_complex = self.looks == 1
        self.case = draw.case(draw.intensity(), draw.first_channel("expected"), peak=peak)

    def complex_image(self) -> Array:
        return self._complex

    @cached_property
    def _complex(self) -> Array:
        with warnings.catch_warnings(action="ignore", category=SpecklesimWarning):
            drawn = render(with_keys(self._renderer.scene, "output", quantity="complex")).observed
        # With a response this changes nothing. White speckle is another draw when it is complex, so only its phase
        # is taken, which is independent of any modulus.
        return np.sqrt(self.case.observed) * np.exp(
            1j * np.angle(self._renderer.layers["observed"].first_image(drawn))
        )

    def reference(self, name: str) -> Filtered:
        if name == TRUTH:
            assert self.case.truth is not None
            return Filtered(self.case.truth)
        if name == WIENER:
            start = time.perf_counter()
            result = wiener_filter(self._renderer)(self.case.observed)
            return Filtered(result, time.perf_counter() - start)
        return super().reference(name)

    def measure(self, filtered: Filtered) -> dict[str, float]:
        return filtered.with_time(measure_all(self.case, filtered.image))
