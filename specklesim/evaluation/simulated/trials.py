"""Trials on simulated scenes: a draw is filtered, and the result is compared with the truth.

A trial is of one intensity image, of a stack of dates, or of an image of covariance matrices.
"""

import time
import warnings
from collections import defaultdict
from functools import cached_property
from statistics import fmean

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.input_checks import MAX_SEED
from specklesim.errors import InputError, SpecklesimWarning
from specklesim.evaluation.benchmark.filter_specs import TRUTH, WIENER
from specklesim.evaluation.benchmark.filters import BenchmarkedFilter, FilterError
from specklesim.evaluation.benchmark.runner import Filtered, Trial, checked
from specklesim.evaluation.measures import mean_divergence, measure_all
from specklesim.evaluation.scoring.case import ZONES, Case
from specklesim.evaluation.simulated.wiener import wiener_filter
from specklesim.filters.registry import Takes
from specklesim.ground.targets import present_on
from specklesim.rendering.in_memory import render, render_window
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import resolved, with_keys
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.schema import Scene, source_name
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.quantities import as_intensity
from specklesim.stats.polarimetry import QUAD, correlation_of, decompose, matrices_last


def _is_pictured(region: RegionSettings) -> bool:
    """Return whether a region's σ has a pattern that is more than a texture."""
    patterns = (region.variation, region.parcels, region.swell, region.slicks)
    has_varied_wind = region.wind and (region.wind.gusts or region.wind.images)
    return isinstance(region.mean, MeanImage) or any(patterns) or bool(has_varied_wind)


class SceneDraw:
    """One render of a scene. Run n adds n to both of its seeds, so `specklesim render --seed` reproduces any draw."""

    def __init__(self, scene: Scene, run: int) -> None:
        seed = (scene.seed + run) % (MAX_SEED + 1)
        speckle_seed = ((scene.speckle.seed or 0) + run) % (MAX_SEED + 1)
        warns_once = warnings.catch_warnings(action="ignore" if run else None, category=SpecklesimWarning)
        with warns_once, Renderer(resolved(scene, None, seed, speckle_seed)) as self.renderer:
            self.image = render_window(self.renderer, None)

    def first_channel(self, name: str, date: int = 0) -> Array:
        """Return a layer's image of the first channel on one date."""
        indices = [date if axis.name == "date" else 0 for axis in self.renderer.declared[name].axes]
        return getattr(self.image, name)[*indices, ...]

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
        if scene.terrain or renderer.ground.sigma.shores.reach:
            pictured = tuple(regions)
        else:
            pictured = tuple(name for name in regions if _is_pictured(scene.regions[name]))
        points = present_on(self.image.targets, date)
        targets = np.column_stack([points["y"] - window.row, points["x"] - window.col])
        return Case(
            observed=observed,
            truth=truth.astype(float),
            looks=renderer.looks,
            regions=regions,
            textured=tuple(name for name in regions if scene.regions[name].texture),
            targets=targets.astype(int),
            objects=np.argwhere(self.first_channel("instances", date)),
            pictured=pictured,
            peak=peak,
        )


class SceneTrial(Trial):
    """A trial on the first channel of one date. `peak` is that of psnr and ssim, if the scene is a picture."""

    def __init__(self, scene: Scene, run: int, peak: float | None) -> None:
        draw = SceneDraw(scene, run)
        self._renderer = draw.renderer
        self.looks = draw.renderer.looks
        self.has_complex = self.looks == 1 and not draw.renderer.sensor.is_processed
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


#: These are taken on each date of a stack, and averaged.
_OF_EACH_DATE = ("divergence", *(f"divergence_{zone}" for zone in ZONES), "bias_db", "gain", "mean", "enl")
#: This share of the true span is added to each diagonal, so that a singular matrix is far from the truth, but not infinitely.
_FLOOR = 1e-6
#: Within this share, which float32 may round away, a matrix counts as Hermitian and as semidefinite.
_ROUNDING = 1e-5


class StackTrial(Trial):
    """A trial on all dates of a scene's first channel. A filter of single images gets one after another.

    The report shows the date with the most change, or else the middle one.
    """

    has_complex = False

    def __init__(self, scene: Scene, run: int) -> None:
        draw = SceneDraw(scene, run)
        self.looks = draw.renderer.looks
        dates = range(scene.speckle.date_count)
        self._cases = [
            draw.case(draw.intensity(date), draw.first_channel("expected", date), date) for date in dates
        ]
        self._observed = np.array([case.observed for case in self._cases])
        self._truth = np.array([case.truth for case in self._cases])
        self._valid = np.array([case.valid for case in self._cases])
        change = draw.image.change
        assert change is not None
        self._beside_change = change | np.roll(change, -1, axis=0)  # the first date has none to roll round
        self._shown = int(change.sum(axis=(1, 2)).argmax()) or len(dates) // 2
        self.case = self._cases[self._shown]

    def filtered_by(self, chosen: BenchmarkedFilter, limit: float) -> Filtered | None:
        takes = chosen.takes(limit)
        stack = self._observed.astype(np.float32)
        if takes == Takes.STACK:
            result, seconds = chosen.run(stack, self.looks, limit)
            return Filtered(checked(result, self._observed, self._valid), seconds)
        if takes != Takes.INTENSITY:
            return None
        runs = [chosen.run(image, self.looks, limit) for image in stack]
        images = [
            checked(image, case.observed, case.valid)
            for (image, _), case in zip(runs, self._cases, strict=True)
        ]
        return Filtered(np.array(images), sum(seconds for _, seconds in runs))

    def reference(self, name: str) -> Filtered:
        return Filtered(self._truth if name == TRUTH else self._observed)

    def shown(self, filtered: Filtered) -> Array:
        return filtered.image[self._shown]

    def measure(self, filtered: Filtered) -> dict[str, float]:
        by_date = defaultdict(list)
        on_change = []
        for case, image, changed in zip(self._cases, filtered.image, self._beside_change, strict=True):
            for name, value in measure_all(case, image, _OF_EACH_DATE).items():
                by_date[name].append(value)
            on_change.append(case.truth_ratio(image, changed & case.lit))
        values = {name: fmean(each) for name, each in by_date.items()}
        ratio = np.concatenate(on_change)
        if ratio.size:
            values["divergence_change"] = mean_divergence(ratio)
        return filtered.with_time(values)


def _span(matrices: Array) -> Array:
    """Return the span, which is the trace, of matrices of shape (pixels, p, p)."""
    return np.trace(matrices, axis1=1, axis2=2).real


def _floored(matrices: Array, span: Array) -> Array:
    return matrices + _FLOOR * span[:, None, None] * np.eye(matrices.shape[-1])


def _features(matrices: Array) -> dict[str, Array]:
    """Return the features that a polarimetric classifier takes from each matrix."""
    features = {"coherence": np.abs(correlation_of(matrices)[:, 0, -1])}
    if matrices.shape[-1] == len(QUAD):
        features |= decompose(matrices)._asdict()
    return features


class CovarianceTrial(Trial):
    """A trial on a scene's covariance matrices on its first date. The report shows their span."""

    has_complex = False

    def __init__(self, scene: Scene, run: int) -> None:
        draw = SceneDraw(scene, run)
        self.looks = draw.renderer.looks
        with draw.renderer as renderer:
            self._truth = renderer.block(renderer.window).acquisition.expected_covariance(0).astype(complex)
        self._observed = draw.image.observed.astype(complex)
        self.case = draw.case(diagonal(self._observed).sum(axis=0), diagonal(self._truth).sum(axis=0))

    def filtered_by(self, chosen: BenchmarkedFilter, limit: float) -> Filtered | None:
        if chosen.takes(limit) != Takes.COVARIANCE and not chosen.also_takes_covariance:
            return None
        result, seconds = chosen.run(self._observed.astype(np.complex64), self.looks, limit)
        result = checked(result, self._observed, self.case.valid)
        is_not_hermitian = np.abs(result - result.swapaxes(0, 1).conj()) > _ROUNDING * np.abs(result).max(
            axis=(0, 1)
        )
        if is_not_hermitian.any():
            raise FilterError(
                f"it returned matrices that are not Hermitian in {is_not_hermitian.any(axis=(0, 1)).sum():,} pixels"
            )
        return Filtered(result, seconds)

    def reference(self, name: str) -> Filtered:
        return Filtered(self._truth if name == TRUTH else self._observed)

    def shown(self, filtered: Filtered) -> Array:
        return diagonal(filtered.image).sum(axis=0)

    @cached_property
    def _true_span(self) -> Array:
        """The true span of the pixels that are scored."""
        return _span(matrices_last(self._truth)[self.case.lit])

    @cached_property
    def _true_matrices(self) -> Array:
        """The true matrices of the pixels that are scored, as (pixels, p, p)."""
        return _floored(matrices_last(self._truth)[self.case.lit], self._true_span)

    @cached_property
    def _true_features(self) -> dict[str, Array]:
        return _features(self._true_matrices)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self._true_matrices))

    def measure(self, filtered: Filtered) -> dict[str, float]:
        case = self.case
        true_span = self._true_span
        given = matrices_last(filtered.image)[case.lit]
        matrices = _floored(given, true_span)
        # The eigenvalues of C⁻¹Ĉ, all of which are 1 for a perfect estimate.
        ratios = np.linalg.eigvalsh(self._whitening @ matrices @ self._whitening.conj().swapaxes(1, 2))
        ratios = np.maximum(ratios, _FLOOR**2)
        distances = ((ratios + 1 / ratios) / 2 - 1).sum(axis=1)
        values = {"wishart_distance": distances.mean()}
        for zone, mask in case.zones.items():
            if mask.any():
                values[f"wishart_distance_{zone}"] = distances[mask[case.lit]].mean()
        values |= measure_all(case, self.shown(filtered), ["bias_db"])
        values["not_semidefinite"] = 100 * np.mean(np.linalg.eigvalsh(given)[:, 0] < -_ROUNDING * true_span)
        values["span_bias"] = 100 * (_span(given).sum() / true_span.sum() - 1)
        with np.errstate(invalid="ignore"):  # a matrix that is not semidefinite may have no coherence
            for name, feature in _features(matrices).items():
                values[f"{name}_bias"] = np.mean(feature - self._true_features[name])
        return filtered.with_time({name: float(value) for name, value in values.items()})
