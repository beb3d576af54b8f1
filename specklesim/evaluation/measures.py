"""The registry of measures.

A measure is a function of a `Case` and the filtered intensity. It returns a number, a number for
each region, or None where it does not apply. Its docstring is its line in the docs and the report.
Many follow Di Martino and others (2014), *Benchmarking Framework for SAR Despeckling*.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from specklesim.base.blocks import Array
from specklesim.evaluation.ranking.paired_tests import (
    PairedTest,
    student,
    student_on_logs,
    student_or_wilcoxon,
)
from specklesim.evaluation.scoring.case import MARGIN, Case, correlation_length
from specklesim.stats.spatial import autocorrelation

#: Which values of a measure are better. The reference is what the truth itself scores.
HIGHER = "higher"
LOWER = "lower"
CLOSEST = "closest to the reference"

_SSIM_WINDOW = 7
#: A ratio image whose variance is under this share of the speckle's is that of no filter at all.
_UNFILTERED_VARIANCE = 1e-4
#: Structure is looked for up to the first lag, and past the second, within which a sensor correlates speckle.
_STRUCTURE_LAG = 8
_SPECKLE_LAG = 2
#: In pixels: the width of the weight across a border, and how far a profile reaches from a double bounce.
_PROFILE_SIGMA = 2
_PROFILE_REACH = 64
#: Pratt's own choice: an edge that is found three pixels off counts half.
_PRATT_SCALE = 9
#: Each filter gets the detector that suits it best: these smoothings, and thresholds in steps of log intensity.
_CANNY_SIGMAS = (1, 2, 4)
_CANNY_STEPS = (0.25, 0.5, 1)
#: The middle of nine pixels.
_CENTRE = 4


@dataclass(frozen=True)
class Measure:
    """A measure of a filter's quality.

    `function` is None where the benchmark computes the measure itself, as for the run time and on real images.

    `test` is the significance test of the difference between two filters.
    """

    function: Callable[..., Any] | None
    better: str
    meaning: str
    needs_truth: bool = True
    test: PairedTest = student


MEASURES: dict[str, Measure] = {}


def measure(
    better: str, needs_truth: bool = True, test: PairedTest = student
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a measure. Unless it needs no truth, it takes the truth as a third argument."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        meaning = " ".join((function.__doc__ or "").split())
        MEASURES[function.__name__] = Measure(function, better, meaning, needs_truth, test)
        return function

    return register


def measure_all(case: Case, filtered: Array, only: Collection[str] | None = None) -> dict[str, float]:
    """Compute every measure that applies, or `only` some. One that is taken by region is named as in "bias:forest"."""
    values: dict[str, float] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, entry in MEASURES.items():
            if entry.function is None or (only is not None and name not in only):
                continue
            if not entry.needs_truth:
                result = entry.function(case, filtered)
            elif case.truth is not None:
                result = entry.function(case, filtered, case.truth)
            else:
                continue
            if isinstance(result, dict):
                for region, value in result.items():
                    values[f"{name}:{region}"] = float(value)
            elif result is not None:
                values[name] = float(result)
    return values


def entry_of(name: str) -> Measure:
    measure, _, _ = name.partition(":")
    return MEASURES.get(measure) or JOINT_MEASURES.get(measure) or REAL_MEASURES[measure]


def _db(ratio: Any) -> float:
    return float(10 * np.log10(ratio))


def _varies(case: Case, ratio: Array) -> bool:
    return bool(np.nanvar(ratio) > _UNFILTERED_VARIANCE / (case.looks or 1))


def _amplitudes(case: Case, filtered: Array) -> tuple[Array, Array, float]:
    """Return the filtered and the true amplitude, with zeros in the gaps, and the peak amplitude."""
    return case.amplitude(filtered), case.true_amplitude, case.peak_amplitude


def mean_divergence(ratio: Array) -> float:
    """Return the mean Itakura–Saito divergence, given each pixel's ratio truth / filtered."""
    return float(np.mean(ratio - np.log(ratio) - 1))


def _divergence(case: Case, filtered: Array, zone: str | None = None) -> float | None:
    mask = case.lit if zone is None else case.zones.get(zone)
    if mask is None or not mask.any():
        return None
    return mean_divergence(case.truth_ratio(filtered, mask))


@measure(LOWER, test=student_on_logs)
def divergence(case: Case, filtered: Array, truth: Array) -> float | None:
    """The mean of r − ln r − 1, for r = truth / filtered (Itakura–Saito). Dark ground counts as much as bright."""
    return _divergence(case, filtered)


@measure(LOWER, test=student_on_logs)
def divergence_flat(case: Case, filtered: Array, truth: Array) -> float | None:
    """The divergence on ground with no texture, clear of edges and points, in a scene of several regions."""
    return _divergence(case, filtered, "flat")


@measure(LOWER, test=student_on_logs)
def divergence_edges(case: Case, filtered: Array, truth: Array) -> float | None:
    """The divergence within 3 pixels of another region, which takes in thin lines."""
    return _divergence(case, filtered, "edges")


@measure(LOWER, test=student_on_logs)
def divergence_texture(case: Case, filtered: Array, truth: Array) -> float | None:
    """The divergence on texture, relief and pictures, clear of edges and points."""
    return _divergence(case, filtered, "texture")


@measure(LOWER, test=student_on_logs)
def divergence_points(case: Case, filtered: Array, truth: Array) -> float | None:
    """The divergence within 3 pixels of a point target."""
    return _divergence(case, filtered, "points")


@measure(LOWER)
def bias_db(case: Case, filtered: Array, truth: Array) -> float | None:
    """How far the mean of the image in dB lies from the truth's, region by region. One look, unfiltered, has 2.5."""
    errors = 10 * np.log10(case.truth_ratio(filtered, case.lit))
    if not errors.size:
        return None
    sums = np.bincount(case.index[case.lit] + 1, errors)
    return np.abs(sums).sum() / errors.size


@measure(HIGHER)
def gain(case: Case, filtered: Array, truth: Array) -> float:
    """How far the mean squared error of intensity falls below the unfiltered image's, in dB."""
    before = ((case.observed - truth)[case.valid] ** 2).sum()
    after = ((filtered - truth)[case.valid] ** 2).sum()
    return _db(before / after)


@measure(HIGHER)
def psnr(case: Case, filtered: Array, truth: Array) -> float:
    """Peak signal-to-noise ratio of amplitude, in dB. The peak is the truth's 99th percentile, or 255 for a picture.

    Nothing is clipped.
    """
    ours, true, peak = _amplitudes(case, filtered)
    return _db(peak**2 / ((ours - true)[case.valid] ** 2).mean())


@measure(HIGHER)
def ssim(case: Case, filtered: Array, truth: Array) -> float | None:
    """Structural similarity of amplitude, in 7 × 7 windows, with the same range as psnr."""
    from skimage.metrics import structural_similarity

    whole = ndimage.minimum_filter(case.valid, _SSIM_WINDOW, mode="constant")
    if not whole.any():
        return None
    ours, true, peak = _amplitudes(case, filtered)
    _, similarity = structural_similarity(true, ours, win_size=_SSIM_WINDOW, data_range=peak, full=True)
    return similarity[whole].mean()


@measure(CLOSEST)
def mean(case: Case, filtered: Array, truth: Array) -> float:
    """The filtered image's mean over the truth's."""
    return filtered[case.valid].mean() / truth[case.valid].mean()


@measure(CLOSEST)
def bias(case: Case, filtered: Array, truth: Array) -> dict[str, float]:
    """How far a region's filtered mean lies from its true mean, in percent."""
    masks = {name: mask & case.valid for name, mask in case.regions.items()}
    return {
        name: 100 * (filtered[mask].mean() / truth[mask].mean() - 1)
        for name, mask in masks.items()
        if mask.any()
    }


@measure(HIGHER, needs_truth=False)
def enl(case: Case, filtered: Array) -> float | None:
    """Equivalent number of looks, mean² / variance, on the largest flat area.

    With no truth, it is taken on flat squares that the observed image shows.
    """
    if case.truth is None and case.found_flat:
        return case.found_flat.enl(filtered)
    if case.flat is None:
        return None
    values = filtered[case.flat]
    if values.max() > values.min():
        return values.mean() ** 2 / values.var()
    return math.inf


@measure(CLOSEST, needs_truth=False)
def ratio_mean(case: Case, filtered: Array) -> float:
    """The mean of the ratio image, observed / filtered. Pure speckle has 1."""
    return float(np.nanmean(case.ratio(filtered)))


@measure(CLOSEST, needs_truth=False)
def ratio_variance(case: Case, filtered: Array) -> float:
    """The variance of the ratio image. Pure speckle has 1 / looks; less means speckle was left, more that detail was taken."""
    return float(np.nanvar(case.ratio(filtered)))


@measure(CLOSEST, needs_truth=False)
def ratio_enl(case: Case, filtered: Array) -> float:
    """mean² / variance of the ratio image. Pure speckle has the image's looks."""
    ratio = case.ratio(filtered)
    if not _varies(case, ratio):
        return math.nan
    return np.nanmean(ratio) ** 2 / np.nanvar(ratio)


@measure(LOWER, needs_truth=False)
def ratio_structure(case: Case, filtered: Array) -> float:
    """Structure left in the ratio image: the rms autocorrelation of its log at lags of 3 to 8 pixels, past speckle's own."""
    logs = np.log(case.ratio(filtered))
    if not _varies(case, logs):
        return math.nan
    rho = autocorrelation(logs, _STRUCTURE_LAG)
    near = slice(_STRUCTURE_LAG - _SPECKLE_LAG, _STRUCTURE_LAG + _SPECKLE_LAG + 1)
    rho[near, near] = np.nan
    return np.sqrt(np.nansum(rho**2) / np.isfinite(rho).sum())


@measure(CLOSEST)
def variation(case: Case, filtered: Array, truth: Array) -> float | None:
    """The coefficient of variation, standard deviation / mean, of a scene that is all texture or relief."""
    if len(case.regions) > 1 or case.flat is not None:
        return None
    return filtered[case.valid].std() / filtered[case.valid].mean()


@measure(CLOSEST)
def texture_variance(case: Case, filtered: Array, truth: Array) -> dict[str, float]:
    """Texture kept: a textured region's filtered variance over its true variance."""
    return {name: filtered[mask].var() / truth[mask].var() for name, (mask, _) in case.textures.items()}


@measure(CLOSEST)
def texture_length(case: Case, filtered: Array, truth: Array) -> dict[str, float]:
    """Texture kept: a textured region's filtered correlation length over its true one."""
    return {
        name: correlation_length(filtered, mask) / length for name, (mask, length) in case.textures.items()
    }


@measure(LOWER)
def edge_smearing(case: Case, filtered: Array, truth: Array) -> float | None:
    """The squared error of the mean profile across borders, in units of the brighter side, under a Gaussian weight (σ = 2)."""
    if not case.crossings:
        return None
    from_border = np.arange(2 * MARGIN) - MARGIN + 0.5
    weights = np.exp(-(from_border**2) / (2 * _PROFILE_SIGMA**2))
    errors = []
    for lines in case.crossings:
        ours = filtered[lines].mean(axis=0)
        true = truth[lines].mean(axis=0)
        brighter = max(true[0], true[-1])
        errors.append(np.average(((ours - true) / brighter) ** 2, weights=weights))
    return float(np.mean(errors))


def pratt(found: Array, count: int, distance: Array) -> float:
    """Return Pratt's figure of merit for the edge pixels `found`.

    There are `count` true edge pixels, and `distance` is each pixel's distance to the nearest of them.
    """
    merits = 1 / (1 + distance[found] ** 2 / _PRATT_SCALE)
    return float(merits.sum() / max(found.sum(), count))


@measure(HIGHER)
def figure_of_merit(case: Case, filtered: Array, truth: Array) -> float | None:
    """Pratt's figure of merit for edges found in the log image, the best over nine Canny settings; 1 is perfect."""
    from skimage.feature import canny

    if case.edges is None:
        return None
    logs = np.log(np.maximum(filtered, case.floor))
    merits = []
    for sigma in _CANNY_SIGMAS:
        smooth = ndimage.gaussian_filter(logs, sigma, mode="nearest")
        for step in _CANNY_STEPS:
            high = 3 * step / sigma  # about the Sobel gradient that such a step gives
            found = canny(smooth, 0, high / 2, high, mode="nearest")
            merits.append(pratt(found, *case.edges))
    return max(merits)


def _peaks(case: Case, filtered: Array) -> Array:
    """Return the 3 × 3 pixels about each target, as a row each. Targets at a gap or at the image's edge are left out."""
    patches = []
    for row, col in case.targets:
        around = np.s_[row - 1 : row + 2, col - 1 : col + 2]
        if row and col and case.valid[around].sum() == 9:
            patches.append(filtered[around].ravel())
    return np.maximum(np.reshape(patches, (-1, 9)), case.floor)


@measure(CLOSEST)
def peak_to_neighbours(case: Case, filtered: Array, truth: Array) -> float | None:
    """A point target's peak over the mean of its 8 neighbours, in dB, averaged over targets."""
    patches = _peaks(case, filtered)
    if not len(patches):
        return None
    neighbours = np.delete(patches, _CENTRE, axis=1).mean(axis=1)
    return np.mean(10 * np.log10(patches[:, _CENTRE] / neighbours))


@measure(CLOSEST)
def peak_to_background(case: Case, filtered: Array, truth: Array) -> float | None:
    """A point target's peak over the far, flat background, in dB, averaged over targets."""
    patches = _peaks(case, filtered)
    if not len(patches) or case.flat is None:
        return None
    return np.mean(10 * np.log10(patches[:, _CENTRE] / filtered[case.flat].mean()))


def _bounce_line(case: Case) -> Array | None:
    line = case.regions.get("double-bounce")
    if line is not None and line.any() and case.flat is not None:
        return line & case.valid
    return None


@measure(CLOSEST)
def double_bounce(case: Case, filtered: Array, truth: Array) -> float | None:
    """The region named double-bounce over the flat background, in dB."""
    line = _bounce_line(case)
    if line is None:
        return None
    return _db(filtered[line].mean() / filtered[case.flat].mean())


@measure(LOWER)
def profile_error(case: Case, filtered: Array, truth: Array) -> float | None:
    """The mean absolute error, in dB, of the mean profile across the double-bounce line, within 64 pixels of it."""
    line = _bounce_line(case)
    if line is None:
        return None
    middle = int(np.nonzero(line)[1].mean())
    part = np.s_[line.any(axis=1), max(middle - _PROFILE_REACH, 0) : middle + _PROFILE_REACH + 1]

    def profile(image: Array) -> Array:
        return np.where(case.valid, np.maximum(image, case.floor), 0)[part].sum(axis=0)

    return np.nanmean(np.abs(10 * np.log10(profile(filtered) / profile(truth))))


MEASURES["seconds"] = Measure(
    None, LOWER, "Run time for one image. A command's includes its start-up and its files."
)

#: With no truth, an independent look stands in for it. That gives the divergence up to a constant, so it is relative.
REAL_MEASURES = {
    f"relative_divergence{ending}": Measure(None, LOWER, meaning, test=student_or_wilcoxon)
    for ending, meaning in {
        "": "The divergence less a 7 × 7 boxcar's, as an independent look of the same ground shows it.",
        "_flat": "The same, where the image varies hardly more than its speckle.",
        "_edges": "The same, where the ground on either side differs by 5 dB.",
        "_texture": "The same, on the rest of the ground.",
        "_points": "The same, within 3 pixels of one that stands 12 dB above its ground.",
    }.items()
}

#: The measures of a stack and of covariance matrices, which `evaluation.simulated.trials` computes.
JOINT_MEASURES = {
    "divergence_change": Measure(
        None,
        LOWER,
        "The divergence on the dates on which a pixel's region differs from the date before or after.",
        test=student_on_logs,
    ),
    **{
        f"wishart_distance{ending}": Measure(None, LOWER, meaning, test=student_on_logs)
        for ending, meaning in {
            "": "The mean of tr(C⁻¹Ĉ + Ĉ⁻¹C)/2 − p, for the true and the filtered matrix. Unfiltered, it is p²/2(L − p).",
            "_flat": "The same, on ground with no texture.",
            "_edges": "The same, within 3 pixels of another region.",
            "_texture": "The same, on texture.",
            "_points": "The same, within 3 pixels of a point target.",
        }.items()
    },
    "span_bias": Measure(None, CLOSEST, "How far the mean span lies from the true one, in percent."),
    "coherence_bias": Measure(
        None, CLOSEST, "The mean error of the coherence of the first channel with the last."
    ),
    "entropy_bias": Measure(None, CLOSEST, "The mean error of the entropy H. Too few looks lower it."),
    "anisotropy_bias": Measure(None, CLOSEST, "The mean error of the anisotropy A. Too few looks raise it."),
    "alpha_bias": Measure(None, CLOSEST, "The mean error of the angle α, in degrees."),
    "not_semidefinite": Measure(
        None, LOWER, "The percentage of matrices that have a negative eigenvalue, as no covariance has."
    ),
}
