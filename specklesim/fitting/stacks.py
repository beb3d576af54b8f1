"""The twin of a stack: its dates and polarizations, each channel's mean and seasons, the looks and the coherence.

The texture is fitted to one image of the stack. The looks and the coherence come from how the dates differ: the
ground cancels in the log of the ratio of two dates. What is left has the variance 2ψ′(looks)·(1 − ρ), where ρ is the
correlation of the logs of their speckle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize, special

from specklesim.base.blocks import Array, Box, squares
from specklesim.base.resources import allow_open_files
from specklesim.errors import InputError, warn
from specklesim.fitting.inputs import Classes, Intensities, class_means
from specklesim.fitting.parameters import rounded
from specklesim.images.date_survey import SQUARE, DateSurvey, survey_dates
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ImageStack
from specklesim.raster.reading.reader import spread_boxes
from specklesim.raster.reading.sources import listing
from specklesim.scene.channel_tables import written_covariance
from specklesim.scene.time_tables import MAX_DATES, USUAL_STEP
from specklesim.speckle.decorrelation import Decay
from specklesim.speckle.response import MAX_SENSOR_LOOKS
from specklesim.stats.cumulants import inverse_trigamma, trigamma
from specklesim.stats.polarimetry import QUAD, correlation_of, lexicographic_scale

#: The texture is fitted to the first date that has this share of the data of the fullest.
_FULL_ENOUGH = 0.95
#: Each thread that reads a file holds it open.
_READERS = 4


@dataclass(frozen=True)
class RealStack:
    """The images of a stack, as `images[channel][date]`. `polarizations` and `dates` are empty if no names give them."""

    images: list[list[ImageBand]]
    polarizations: tuple[str, ...]
    dates: list[date]
    reference_date: int

    @property
    def reference(self) -> ImageBand:
        """The image whose texture is fitted."""
        return self.images[0][self.reference_date]


def _sampled_level(band: ImageBand) -> float:
    intensity = np.concatenate([band.image.read_with_nan(box).ravel() for box in spread_boxes(band.box)])
    known = intensity[np.isfinite(intensity)]
    return float(known.mean()) if known.size else 0.0


def _channels(image: ImageStack) -> dict[str | None, list[ImageBand]]:
    """Return the channels that a scene can have, under the names that it has for them."""
    groups = image.channels
    if len(groups) > 1 and None in groups:
        raise InputError(
            f"{groups[None][0].title}: its name gives no polarization, and others do; put VV, VH, HH or HV in it, or leave it out"
        )
    if not groups.keys() <= {None, "VH", *QUAD}:
        # The co-polarized channel is the brighter. It need not come first: SNAP puts Sentinel-1's VH before its VV.
        by_level = sorted(groups, key=lambda name: -_sampled_level(groups[name][0]))
        names = dict(zip(by_level, ("VV", "VH"), strict=False))
        calls = " and ".join(f"{old} is {new}" for old, new in names.items())
        warn(
            f"{image.first.path}: a scene's polarizations are named from H and V, so by their brightness {calls}"
        )
        return {new: groups[old] for old, new in names.items()}
    if len(groups) < len(QUAD):
        return groups
    groups = {"HV": groups.get("VH", []), **groups}  # a monostatic radar's are the same
    if not groups.keys() >= set(QUAD):
        raise InputError(
            f"the images have {', '.join(image.polarizations)}; give one or two polarizations, or HH, HV and VV"
        )
    return {name: groups[name] for name in QUAD}


def _shared_dates(groups: dict[str | None, list[ImageBand]]) -> list[date]:
    """Return return the dates that every channel has, each of which it must have once."""
    by_channel = [{band.date for band in bands if band.date} for bands in groups.values()]
    shared = set.intersection(*by_channel)
    if not shared:
        raise InputError(
            f"no date has all of {', '.join(map(str, groups))}; give the images of one polarization"
        )
    lacking = sorted(set().union(*by_channel) - shared)
    if lacking:
        warn(f"not every polarization is there on {', '.join(map(str, lacking))}, which the twin leaves out")
    for name, bands in groups.items():
        for earlier, later in pairwise(bands):
            if earlier.date == later.date and later.date in shared:
                raise InputError(
                    f"{earlier.title} and {later.title} are both {name or 'images'} of {later.date}; merge them, or leave one out"
                )
    return sorted(shared)


def real_stack(image: ImageStack) -> RealStack | None:
    """Arrange an image's bands by channel and date, or return None if the twin is of its first band alone."""
    if len(image.bands) == 1:
        return None
    if len({(band.path, band.date, band.polarization) for band in image.bands}) == 1:  # they may be anything
        names = listing([band.name for band in image.bands])
        warn(
            f"{image.first.path}: has {len(image.bands)} bands: {names}; choose one with --band. The first is used"
        )
        return None
    image.require_one_quantity()
    groups = _channels(image)
    dates = _shared_dates(groups) if image.dates else []
    images = [[band for band in bands if not dates or band.date in dates] for bands in groups.values()]
    if len(set(map(len, images))) > 1:
        counts = " and ".join(f"{len(bands)} of {name}" for name, bands in groups.items())
        raise InputError(
            f"there are {counts}, and no dates in their names to pair them by; give as many of each"
        )
    if len(images[0]) > MAX_DATES:
        raise InputError(f"there are more than the limit of {MAX_DATES:,} dates; use a narrower pattern")
    allow_open_files(_READERS * len(image.files), "fit fewer dates")
    shares = np.array(
        [np.mean([np.isfinite(tile).mean() for tile in band.image.sample]) for band in images[0]]
    )
    return RealStack(
        images, tuple(filter(None, groups)), dates, int(np.argmax(shares >= _FULL_ENOUGH * shares.max()))
    )


#: The first so many dates are compared, as a run of them holds the short gaps too; on about so many pixels.
_MAX_DATES = 32
_MAX_PIXELS = 2**18
#: A region's own coherence is fitted if it fills so many squares. Otherwise it gets that of the whole image.
_LEAST_SQUARES = 8
#: Logs that correlate less than this, even between the closest dates, count as independent. It is a coherence of about 0.35.
_LEAST_CORRELATION = 0.1
#: Past this correlation of the finest detail of far dates, their looks are in doubt.
_SHARED_DETAIL = 0.2
#: Channels whose looks differ by more than this factor are worth a warning.
_UNLIKE_LOOKS = 1.25
#: The series for the logs' correlation has converged after so many terms, to 0.003 at one look.
_TERMS = np.arange(1, 201)
#: Where the gaps cannot distinguish a lower first coherence from a faster fall, this weight prefers the fall.
_PREFERENCE = 0.02
#: In days: the limits of a coherence's time constant.
_SHORTEST = 1
_LONGEST = 3650


def log_correlation(coherence: Array, looks: float) -> Array:
    """Return the correlation of the logs of two multilook intensities: a series in γ², from their Laguerre expansion."""
    weights = special.beta(looks, _TERMS) / _TERMS
    return (weights * np.asarray(coherence)[..., None] ** (2 * _TERMS)).sum(axis=-1) / trigamma(looks)


def _tiles(whole: Box) -> list[Box]:
    """Choose tiles that are spread over the image."""
    side = int(_MAX_PIXELS**0.5) // 2
    tiles = [part for box in spread_boxes(whole) for part in box.blocks(side, side)]
    step = -(-sum(tile.area for tile in tiles) // _MAX_PIXELS)
    return tiles[:: step | 1]  # an odd step does not keep to one column


@dataclass(frozen=True)
class StackSpeckle:
    """The speckle of a stack. `looks` are the twin's, and `measured` those of each channel.

    Unless the looks `are_known`, far dates are taken as independent.
    """

    looks: float
    measured: list[float]
    are_known: bool
    surveys: list[DateSurvey]
    tiles: list[Box]
    days: Array

    @classmethod
    def of(cls, stack: RealStack, known_looks: float | None) -> "StackSpeckle":
        tiles = _tiles(stack.reference.image.box)
        surveys = [survey_dates(dates[:_MAX_DATES], tiles) for dates in stack.images]
        measured = [survey.looks for survey in surveys]
        days = USUAL_STEP * np.arange(len(surveys[0].logs))
        if stack.dates:
            days = np.array([(each - stack.dates[0]).days for each in stack.dates[:_MAX_DATES]])
        looks = known_looks or inverse_trigamma(float(np.mean([trigamma(each) for each in measured])))
        if known_looks is None and surveys[0].shared > _SHARED_DETAIL:
            warn(
                f"the finest detail of {surveys[0].closest} correlates at {surveys[0].shared:.2f}. If that is coherent speckle "
                f"and not the ground, {looks:.2g} looks are too many; if they are known, give --looks"
            )
        if max(measured) > _UNLIKE_LOOKS * min(measured):
            listed = " and ".join(
                f"{name} {each:.2g}" for name, each in zip(stack.polarizations, measured, strict=True)
            )
            warn(
                f"the channels' looks differ ({listed}), and a scene has one number for all; fit each alone to keep its own"
            )
        return cls(looks, measured, known_looks is not None, surveys, tiles, days)

    def _correlations(self, chosen: Array) -> tuple[Array, Array]:
        """Return the gap in days of each pair of dates, and the correlation of their logs in the `chosen` squares."""
        gaps = []
        correlations = []
        for survey, own_looks in zip(self.surveys, self.measured, strict=True):
            of_speckle = 2 * trigamma(self.looks if self.are_known else own_looks)
            logs = survey.logs[:, chosen]
            for earlier, later in zip(*np.triu_indices(len(logs), 1), strict=True):
                variances = (logs[later] - logs[earlier]).var(axis=(1, 2), ddof=1)
                if np.isfinite(variances).any():
                    gaps.append(self.days[later] - self.days[earlier])
                    correlations.append(1 - np.nanmedian(variances) / of_speckle)
        return np.array(gaps), np.array(correlations)

    def decay(self, labels: Callable[[Box], Array], label: int) -> Decay | None:
        """Fit the decay of a class's coherence, or return None if it has none."""
        cells = np.concatenate([squares(labels(tile), SQUARE) for tile in self.tiles])
        chosen = (cells == label).all(axis=(1, 2))
        if chosen.sum() < _LEAST_SQUARES:
            chosen[:] = True
        gaps, correlations = self._correlations(chosen)
        if not gaps.size or correlations[gaps == gaps.min()].mean() < _LEAST_CORRELATION:
            return None

        def decay_of(parameters: Array) -> Decay:
            initial, lasting_share, log_days = map(float, parameters)
            return Decay(initial, initial * lasting_share * self.are_known, float(np.exp(log_days)))

        def misses(parameters: Array) -> Array:
            coherences = np.array([decay_of(parameters).coherence(gap) for gap in gaps])
            preferred = _PREFERENCE * np.array([1 - parameters[0], parameters[1]])
            return np.append(log_correlation(coherences, self.looks) - correlations, preferred)

        limits = ([0, 0, np.log(_SHORTEST)], [1, 1, np.log(_LONGEST)])
        start = [0.9, 0.3, np.log(np.clip(2 * gaps.min(), _SHORTEST + 1, _LONGEST - 1))]
        return decay_of(optimize.least_squares(misses, start, bounds=limits).x)


#: Complex channels that correlate less than this are written as uncorrelated, with their means in dB.
_LEAST_CHANNEL_CORRELATION = 0.1
#: Correlations are weakened by this share, so that a matrix stays possible when its entries are rounded.
_ROOM_TO_ROUND = 2e-3


def stack_means(stack: RealStack, classes: Classes) -> dict[int, Array]:
    """Return each class's mean intensity, as (channels, dates)."""
    means = [[class_means(Intensities(image), classes) for image in dates] for dates in stack.images]
    return {label: np.array([[each[label] for each in dates] for dates in means]) for label in classes.names}


def _channel_correlations(stack: RealStack, classes: Classes) -> dict[int, Array]:
    """Measure the correlations between complex channels on the reference date, for each class that has any."""
    count = len(stack.images)
    sums = {label: np.zeros((count, count), complex) for label in classes.names}
    for box in spread_boxes(classes.box):
        if stack.reference.part_of:
            products = stack.reference.part_of.channel_covariance(box)
        else:
            fields = np.array([dates[stack.reference_date].image.read_stored(box) for dates in stack.images])
            products = fields[:, None] * fields.conj()
        labels = classes.read(box)
        valid = np.isfinite(products).all(axis=(0, 1))
        for label, total in sums.items():
            total += products[..., valid & (labels == label)].sum(axis=-1)
    correlations = {label: correlation_of(total) for label, total in sums.items() if total.diagonal().all()}
    return {
        label: each
        for label, each in correlations.items()
        if np.abs(np.tril(each, -1)).max() > _LEAST_CHANNEL_CORRELATION
    }


def _covariance(powers: Array, correlation: Array) -> Any:
    correlation = correlation + _ROOM_TO_ROUND * (np.eye(len(powers)) - correlation)
    matrix = correlation * np.sqrt(np.outer(powers, powers)) * lexicographic_scale(len(powers))
    np.fill_diagonal(matrix, matrix.diagonal().real)
    return written_covariance(tuple(tuple(complex(f"{entry:.4g}") for entry in row) for row in matrix))


def _in_db(values: Array) -> Any:
    return (np.round(10 * np.log10(values), 2) + 0.0).tolist()  # with no −0.0


def _by_channel(stack: RealStack, values: list[Any]) -> Any:
    if len(values) == 1:
        return values[0]
    return dict(zip(stack.polarizations, values, strict=True))


def _set_means(table: dict[str, Any], stack: RealStack, means: Array, correlation: Array | None) -> None:
    """Set a region's means for all channels and dates. So far its table has only the reference image's mean."""
    over_dates = means.mean(axis=1)
    offsets = means / over_dates[:, None]
    powers = over_dates / means[0, stack.reference_date]
    if "mean_db" in table:
        powers *= 10 ** (table["mean_db"] / 10)
        table["mean_db"] = _by_channel(stack, _in_db(powers))
    elif len(powers) == 1:
        offsets *= powers
    elif correlation is None:
        correlation = np.eye(len(powers), dtype=complex)
    if correlation is not None:
        table.pop("mean_db", None)
        table["covariance"] = _covariance(powers, correlation)
    if means.shape[1] > 1:
        table["offsets_db"] = _by_channel(stack, _in_db(offsets))


def extend_to_stack(
    keys: dict[str, Any],
    stack: RealStack,
    speckle: StackSpeckle | None,
    classes: Classes,
    means: dict[int, Array],
) -> None:
    """Extend the `keys` of the reference image's twin to the whole stack. `speckle` is known if there are several dates."""
    of_speckle = keys["speckle"]
    if stack.polarizations:
        of_speckle["polarizations"] = list(stack.polarizations)
    if stack.dates or speckle:
        of_speckle["dates"] = stack.dates or len(stack.images[0])
    if of_speckle["looks"] < len(stack.images) - 1:  # no Wishart law has a fraction there
        of_speckle["looks"] = max(round(of_speckle["looks"]), 1)
    correlations = {}
    if len(stack.images) > 1 and (stack.reference.is_complex or stack.reference.part_of):
        correlations = _channel_correlations(stack, classes)
    for label, (name, _) in classes.names.items():
        table = keys["regions"][name]
        _set_means(table, stack, means[label], correlations.get(label))
        decay = speckle and speckle.decay(classes.read, label)
        if decay and 1 <= of_speckle["looks"] <= MAX_SENSOR_LOOKS:
            table["coherence"] = {
                "initial": round(decay.initial, 2),
                "long_term": round(decay.long_term, 2),
                "days": rounded(decay.days),
            }
