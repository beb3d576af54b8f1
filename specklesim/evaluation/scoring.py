"""Measuring an image that was filtered elsewhere."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from specklesim.errors import InputError
from specklesim.evaluation.case import Case
from specklesim.evaluation.inputs import read_inputs, read_regions
from specklesim.evaluation.measures import measure_all
from specklesim.speckle.images import Reading


def score(
    filtered: Any,
    observed: Any,
    truth: Any = None,
    looks: float | None = None,
    *,
    labels: Any = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
) -> dict[str, float]:
    """Measure a filtered image, as `specklesim score` does. With no truth, the ratio-image measures remain.

    Parameters
    ----------
    filtered, observed, truth
        Arrays, or paths of images. Files that have a place are aligned with the observed one. For a
        render with a sensor's response, targets or noise, the truth is its expected intensity.
    looks
        Those of the observed image; by default, from its tags. It is returned as "looks", beside
        "ratio_enl", which should equal it.
    labels
        An array or file of labels, for the measures by region and at borders.
    quantity
        What every image without tags holds. By default the filtered image is as the observed one, and
        the others are intensity. A truth that agrees with the observed image only as intensity is read so.
    band
        The number or name of the band to read, in each file that has several.
    nodata
        A value that marks missing pixels, as for `despeckle`.

    Examples
    --------
    >>> flat = np.ones((8, 8))
    >>> round(score(1.1 * flat, observed=2 * flat, truth=flat)["gain"], 6)
    20.0
    """
    reading = Reading.checked(looks, quantity, band, nodata)
    with ExitStack() as stack:
        inputs = read_inputs(filtered, observed, truth, reading, stack)
    image, result, true = inputs.observed, inputs.filtered, inputs.truth
    regions = {"all": np.ones(image.shape, bool)} if labels is None else read_regions(labels, inputs)
    # Texture shows as a truth that changes from nearly every pixel to the next.
    varied = (
        np.zeros(image.shape, bool) if true is None else np.abs(np.diff(true, append=np.nan)) > 1e-4 * true
    )
    textured = tuple(name for name, mask in regions.items() if varied[mask].mean() > 0.8)
    case = Case(image, true, inputs.looks, regions, textured)
    if bad := np.count_nonzero(case.valid & ~np.isfinite(result)):
        raise InputError(
            f"the filtered image has {bad:,} NaN or infinite pixels where the observed one has data; fill or crop them"
        )
    if np.count_nonzero(np.isfinite(case.ratio(result))) < 2:
        raise InputError("the observed image has no positive pixels to score; check its quantity and nodata")
    return measure_all(case, result) | ({} if case.looks is None else {"looks": case.looks})
