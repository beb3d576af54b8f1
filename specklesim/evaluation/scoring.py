"""Measuring an image that was filtered elsewhere."""

from contextlib import ExitStack

import numpy as np

from specklesim.base.arrays import Array
from specklesim.errors import InputError
from specklesim.evaluation.case import Case
from specklesim.evaluation.measures import measure_all
from specklesim.evaluation.score_inputs import Inputs, open_inputs, paired_bands, read_inputs, read_regions
from specklesim.images.stack import ImageLike, ReadOptions
from specklesim.raster.reader import WindowLike

#: Texture shows as a truth that changes, by more than rounding does, from nearly every pixel to the next.
_CHANGE = 1e-4
_CHANGING_SHARE = 0.8


def _textured(truth: Array | None, regions: dict[str, Array]) -> tuple[str, ...]:
    if truth is None:
        return ()
    changes = np.abs(np.diff(truth, append=np.nan)) > _CHANGE * truth
    return tuple(name for name, mask in regions.items() if changes[mask].mean() > _CHANGING_SHARE)


def _measured(inputs: Inputs, looks: float | None, regions: dict[str, Array]) -> dict[str, float]:
    case = Case(inputs.observed, inputs.truth, looks, regions, _textured(inputs.truth, regions))
    bad = np.count_nonzero(case.valid & ~np.isfinite(inputs.filtered))
    if bad:
        raise InputError(
            f"the filtered image has {bad:,} NaN or infinite pixels where the observed one has data; fill or crop them"
        )
    if np.count_nonzero(np.isfinite(case.ratio(inputs.filtered))) < 2:
        raise InputError("the observed image has no positive pixels to score; check its quantity and nodata")
    values = measure_all(case, inputs.filtered)
    if case.truth is None and case.found_flat:
        values["observed_enl"] = case.found_flat.enl(case.observed)
    if case.looks is not None:
        values["looks"] = case.looks
    return values


def score(
    filtered: ImageLike,
    observed: ImageLike,
    truth: ImageLike | None = None,
    looks: float | None = None,
    *,
    labels: ImageLike | None = None,
    quantity: str | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    window: WindowLike | None = None,
    calibrate: str | None = None,
    denoise: bool = False,
) -> dict[str, float]:
    """Measure a filtered image, as `specklesim score` does. With no truth, the ratio-image measures and the ENL remain.

    Parameters
    ----------
    filtered, observed, truth
        Whatever `open_image` takes or returns. Images that have a place are aligned with the observed one. Their
        polarizations and dates are paired by name, or else in order. For a render with a sensor's response, targets or noise,
        the truth is its expected intensity.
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
    window
        (col, row, width, height) of the observed image, to measure this part alone.
    calibrate, denoise
        As for `open_image`. They apply to the observed image.

    Returns
    -------
    dict
        The value of each measure that applies, by its name. One that is taken by region is named as in "bias:3".
        With no truth, "enl" is that of the flat areas that the observed image shows, if any, and "observed_enl"
        is theirs before filtering. With several polarizations or dates, these are the first one's, and each has its own too,
        named as in "gain@VH" or "gain@2024-01-13 VH".

    References
    ----------
    Di Martino, Poderico, Poggi, Riccio and Verdoliva (2014), *Benchmarking Framework for SAR Despeckling*.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> flat = np.ones((8, 8))
    >>> round(specklesim.score(1.1 * flat, observed=2 * flat, truth=flat)["gain"], 6)
    20.0
    """
    options = ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise)
    images = {"observed": observed, "filtered": filtered} | ({} if truth is None else {"truth": truth})
    with ExitStack() as files:
        stacks = {role: files.enter_context(each) for role, each in open_inputs(images, options).items()}
        image = stacks["observed"]
        box = image.box_of(window)
        pairs = paired_bands(stacks)
        image.warn_if_not_intensity(image.looks)
        regions = (
            {"all": np.ones(box.shape, bool)} if labels is None else read_regions(labels, image.first, box)
        )
        measured = {}
        for bands in pairs:
            own = bands["observed"]
            measured[image.label_of(own)] = _measured(read_inputs(bands, box), own.looks, regions)
    values = dict(next(iter(measured.values())))
    if len(measured) > 1:
        values |= {
            f"{name}@{label}": value for label, each in measured.items() for name, value in each.items()
        }
    return values
