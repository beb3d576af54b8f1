"""From the twin of one image of a stack to the twin of all: each channel's mean, its seasons, and coherence."""

from typing import Any

import numpy as np

from specklesim.base.arrays import Array
from specklesim.fitting.inputs import Classes, Intensities, class_means
from specklesim.fitting.parameters import rounded
from specklesim.fitting.stack_inputs import RealStack
from specklesim.fitting.stack_speckle import StackSpeckle
from specklesim.raster.reader import spread_boxes
from specklesim.scene.channel_tables import written_covariance
from specklesim.speckle.sensor_looks import MAX_SENSOR_LOOKS
from specklesim.stats.polarimetry import correlation_of, lexicographic_scale

#: Complex channels that correlate less than this are written as uncorrelated, with their means in dB.
_LEAST_CHANNEL_CORRELATION = 0.1
#: Correlations are weakened by this share, so that a matrix stays possible when its entries are rounded.
_ROOM_TO_ROUND = 2e-3


def stack_means(stack: RealStack, classes: Classes) -> dict[int, Array]:
    """Each class's mean intensity, as (channels, dates)."""
    means = [[class_means(Intensities(image), classes) for image in dates] for dates in stack.images]
    return {label: np.array([[each[label] for each in dates] for dates in means]) for label in classes.names}


def _channel_correlations(stack: RealStack, classes: Classes) -> dict[int, Array]:
    """Of complex channels or matrices, on the reference date. Only a class that has any is listed."""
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
    """The region's mean so far is that of the reference image, less its bright points; or an image of it."""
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
    """`keys` are those of the reference image's twin. `speckle` is known if there are several dates."""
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
