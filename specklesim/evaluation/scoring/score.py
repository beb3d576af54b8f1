"""The measures of an image that was filtered elsewhere, as `specklesim score` takes them.

The observed, filtered and true images are paired by date and polarization, and read as linear intensity on the
observed image's grid.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import require_memory
from specklesim.errors import InputError, warn
from specklesim.evaluation.measures import measure_all
from specklesim.evaluation.scoring.case import Case
from specklesim.images.image_bands import ImageBand
from specklesim.images.intensity import nodata_zeros, warn_of_negatives
from specklesim.images.stack import ImageLike, ImageStack, ReadOptions, opened
from specklesim.raster.georeferencing.aligning import Alignment, Gridded
from specklesim.raster.maps.label_counts import count_classes
from specklesim.raster.maps.labels import LabelFile
from specklesim.raster.reading.reader import WindowLike
from specklesim.raster.reading.sources import MissingBandError, listing
from specklesim.speckle.quantities import QUANTITIES, to_intensity

MAX_REGIONS = 256
#: A linear filter may undershoot here and there. An estimate with more negative pixels than this is in dB.
_UNDERSHOOT_SHARE = 0.2
#: An estimate agrees with the observed image within 15%, and disagrees past 70%, which no filter's bias reaches.
_AGREES = math.log(1.15)
_DISAGREES = math.log(1.7)
#: Fewer pixels than this say nothing of the quantity, and speckle alone may make a miss this large.
_LEAST_COMPARED = 64
_CHANCE = 0.05
#: The quantity is judged from at most so many pixels along a side.
_COMPARED_SIDE = 512
#: What the three images and the measures' own arrays take.
_BYTES_PER_PIXEL = 200


@dataclass(frozen=True)
class Inputs:
    """The images of one date and polarization, as float64 intensity with NaN in the gaps."""

    observed: Array
    filtered: Array
    truth: Array | None


def open_inputs(images: dict[str, ImageLike], options: ReadOptions) -> dict[str, ImageStack]:
    """Open each image, by its role. Only the observed one is calibrated, and a chosen band is for those that have it."""
    stacks = {}
    missing = []
    for role, image in images.items():
        own = replace(options, tags_win=True)
        if role != "observed":
            own = replace(own, calibrate=None, denoise=False)
        try:
            stacks[role] = opened(image, own, role).intensities()
        except MissingBandError as error:
            missing.append(error)
            stacks[role] = opened(image, replace(own, bands=()), role).intensities()
            if len(stacks[role].bands) > 1 or len(missing) == len(images):
                raise
    return stacks


def _partner(band: ImageBand, observed: ImageStack, other: ImageStack) -> ImageBand | None:
    """Find the image in another stack that shows the same date and polarization. A truth may lack the axis of dates."""
    if len(observed.bands) == len(other.bands) == 1:
        if band.polarization and other.first.polarization not in (None, band.polarization):
            text = f'{other.first.path}: its band is "{other.first.polarization}" and that of {band.path} "{band.polarization}"'
            if observed.options.bands:
                raise InputError(f"{text}; choose it with --band {other.first.polarization}")
            warn(f"{text}; check that they belong together")
        return other.first
    same_name = [each for each in other.bands if each.name and each.name == band.name]
    if len(same_name) == 1:
        return same_name[0]
    dates = observed.channels[band.polarization]
    if observed.polarizations and set(other.polarizations) & set(observed.polarizations):
        theirs = other.channels.get(band.polarization, [])
    elif len(other.channels) == len(observed.channels):
        theirs = list(other.channels.values())[list(observed.channels).index(band.polarization)]
    elif len(other.channels) == 1 and len(other.bands) == len(observed.channels):
        # It is an array of polarizations alone.
        theirs = [other.bands[list(observed.channels).index(band.polarization)]]
    elif len(other.channels) == 1 and len(other.bands) == len(observed.bands):  # bands with no names
        return other.bands[observed.bands.index(band)]
    else:
        return other.first if band is observed.first else None
    if band.date and all(each.date for each in theirs):
        return next((each for each in theirs if each.date == band.date), None)
    if len(theirs) == len(dates):
        return theirs[dates.index(band)]
    return theirs[0] if len(theirs) == 1 or (theirs and band is dates[0]) else None


def paired_bands(stacks: dict[str, ImageStack]) -> list[dict[str, ImageBand]]:
    """Return the images that are scored together, by their roles. Each filtered image is scored once."""
    observed = stacks["observed"]
    pairs: dict[ImageBand, dict[str, ImageBand]] = {}
    for band in observed.bands:
        found = {role: _partner(band, observed, each) for role, each in stacks.items() if role != "observed"}
        partners = {role: each for role, each in found.items() if each}
        if len(partners) == len(found):
            pairs.setdefault(partners["filtered"], {"observed": band, **partners})
    if not pairs:
        names = "; ".join(
            f"{each.first.path} has {listing([band.name for band in each.bands])}" for each in stacks.values()
        )
        raise InputError(
            f"the images share no date and polarization: {names}; choose one of each with --band"
        )
    first = next(iter(pairs.values()))
    by_name = len({(band.polarization, band.date) for band in first.values()}) == 1 and bool(
        first["filtered"].name
    )
    for role, stack in stacks.items():
        if len(pairs) < len(stack.bands) and not by_name and first[role] is stack.first:
            names = listing([band.name for band in stack.bands])
            warn(
                f"{stack.first.path}: has {len(stack.bands)} bands: {names}; choose one with --band. The first is used"
            )
    return list(pairs.values())


def _alignment(source: Gridded, observed: ImageBand, window: Box) -> tuple[Alignment, Box]:
    """Return an image's alignment with the observed one, and the box to read.

    An image with no georeferencing may have the size of the window alone.
    """
    alignment = Alignment(source, observed.georef, observed.box, str(observed.path))
    if not alignment.by_georef and source.box != observed.box:
        if source.box.shape != window.shape:
            raise InputError(
                f"{source.path} has the shape {source.box.shape}; it must be {window.shape}, as the observed image"
            )
        return Alignment(source, source.georef, source.box, str(observed.path)), source.box
    for warning in alignment.warnings(window):
        warn(warning)
    return alignment, window


def _estimate(values: Array, quantity: str, name: str) -> Array:
    if quantity == "intensity" and values.dtype.kind != "c" and (values < 0).mean() < _UNDERSHOOT_SHARE:
        return values
    return to_intensity(values, quantity, name)


def _misses(values: Array, observed: Array) -> dict[str, float]:
    """Return, for each quantity, the log of the factor by which an estimate read as that quantity misses the observed image."""
    step = max(values.shape) // _COMPARED_SIDE + 1
    stored = values[::step, ::step]
    image = observed[::step, ::step]
    known = np.isfinite(stored) & np.isfinite(image)
    if values.dtype.kind == "c" or known.sum() < _LEAST_COMPARED:
        return dict.fromkeys(QUANTITIES, 0.0)
    # The dark and the bright half are judged apart, since a wrong quantity may fit the whole by chance.
    halves = np.array_split(np.argsort(stored[known]), 2)
    theirs = np.array([image[known][half].mean() for half in halves])

    def miss(quantity: str) -> float:
        try:
            own = np.array([_estimate(stored[known][half], quantity, "").mean() for half in halves])
        except InputError:  # no image in this quantity has such values
            return np.inf
        if min(*own, *theirs) > 0:
            return float(np.abs(np.log(own / theirs)).max())
        return np.inf

    return {quantity: miss(quantity) for quantity in QUANTITIES}


def _checked_quantity(given: ImageBand, is_truth: bool, quantity: str, misses: dict[str, float]) -> str:
    """Choose the quantity in which to read an estimate, and warn if the observed image contradicts it."""
    is_tagged = given.tags.get("quantity") in QUANTITIES
    if is_truth and not is_tagged and misses[quantity] > 2 * misses["intensity"] + _CHANCE:
        # A render's own truth is intensity whatever its image is, and release 0.1.0 read every truth so.
        if given.rasters:
            warn(f"{given.title} agrees with the observed image only as intensity, so it is read as that")
        return "intensity"
    best = min(misses, key=misses.__getitem__)
    if misses[best] < _AGREES and misses[quantity] > _DISAGREES:
        if is_tagged:
            fix = 'correct its tag "quantity"'
        else:
            fix = f"pass --quantity {best}, or convert it"
        warn(f"{given.title} is read as {quantity}, but agrees with the observed image only as {best}; {fix}")
    return quantity


def _leave_out_zeros(name: str, values: Array, observed: Array) -> None:
    """Exclude from scoring the observed pixels under a solid border of zeros in an estimate."""
    gaps = nodata_zeros(values == 0, np.isnan(values)) & np.isfinite(observed)
    share = gaps.sum() / max(np.isfinite(observed).sum(), 1)
    if 0 < share < 0.5:
        warn(
            f"{name} has a solid area of zeros over {share:.1%} of the observed data, which is left out "
            "as nodata; to score it, pass --nodata nan"
        )
        observed[gaps] = np.nan


def read_inputs(bands: dict[str, ImageBand], window: Box) -> Inputs:
    observed = bands["observed"]
    what = f"{observed.path}: scoring an image of this size"
    require_memory(_BYTES_PER_PIXEL * window.area, what, "score a part of it with --window")
    intensity = observed.image.read_with_nan(window)
    if observed.rasters and not observed.is_calibrated:
        warn_of_negatives(observed.title, int((intensity < 0).sum()), int(np.isfinite(intensity).sum()))
    results: dict[str, Array] = {}
    for role, band in bands.items():
        if role == "observed":
            continue
        alignment, box = _alignment(band, observed, window)
        values = alignment.read(band.read, box, np.result_type(band.header.dtype, float).type(np.nan))
        intensity[~alignment.covers(box)] = np.nan
        quantity = band.read_quantity or (observed.image.quantity if role == "filtered" else "intensity")
        quantity = _checked_quantity(band, role == "truth", quantity, _misses(values, intensity))
        if quantity != "db" and observed.finds_gaps:
            _leave_out_zeros(band.title, values, intensity)
        results[role] = _estimate(values, quantity, band.title)
    return Inputs(intensity, results["filtered"], results.get("truth"))


def read_regions(labels: ImageLike, observed: ImageBand, window: Box) -> dict[str, Array]:
    """Return a mask for each class of a label array or file."""
    if isinstance(labels, str | PathLike):
        with LabelFile(Path(labels), scan=True, advice="save the labels as a file of their own") as file:
            alignment, box = _alignment(file.raster, observed, window)
            count_classes(file)
            values = alignment.read(file.read, box, file.dtype.type(0))
        labelled = alignment.covers(box) & (values != file.nodata)
    else:
        values = np.asarray(labels)
        if values.shape == observed.box.shape:
            values = values[window.within(observed.box)]
        labelled = values == values  # false for NaN, whatever the type
    classes = np.unique(values[labelled])
    if values.shape != window.shape or len(classes) > MAX_REGIONS:
        raise InputError(
            f"labels must have the image's shape {observed.box.shape}, and at most {MAX_REGIONS} classes"
        )
    return {str(label): labelled & (values == label) for label in classes}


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
        Whatever `open_image` takes or returns. Georeferenced images are aligned with the observed one. Their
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
