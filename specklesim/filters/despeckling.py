"""Despeckling of any image into an array."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from specklesim.base.blocks import Array, Box, thread_count
from specklesim.base.input_checks import StrPath
from specklesim.base.resources import allow_open_files, require_memory
from specklesim.errors import InputError, warn
from specklesim.filters.registry import FilterSetup, Takes, any_setup, matrix_filters
from specklesim.filters.tiling import FilteredTile, Keep, Tiler, keep_in_memory
from specklesim.images.image_bands import ImageBand
from specklesim.images.stack import ImageLike, ImageStack, ReadOptions, opened
from specklesim.raster.georeferencing.xarray_grids import as_image, is_xarray
from specklesim.raster.reading.reader import WindowLike
from specklesim.speckle.quantities import masked_like

if TYPE_CHECKING:
    import xarray

Despeckled: TypeAlias = "Array | xarray.DataArray | xarray.Dataset"

#: The defaults of `despeckle`. They show as 1 and "intensity", and yet can be distinguished from a caller's own.
_ONE_LOOK = type("Assumed", (int,), {})(1)
_INTENSITY = type("Assumed", (str,), {})("intensity")


def filtered_tiles(
    image: ImageStack, setup: FilterSetup, window: Box, threads: int | None, keep: Keep = keep_in_memory
) -> dict[ImageBand, Iterator[FilteredTile]]:
    """Check that the filter takes the image's axes, and return each band's tiles, which are filtered as they are taken."""
    first = image.first
    image.require_one_quantity()
    if first.matrix and not setup.entry.of_matrices:
        raise InputError(
            f"{first.path} holds polarimetric matrices, which {setup.name} cannot filter; use "
            f"{' or '.join(matrix_filters())}, or filter one element with --band C11 or one polarization with "
            f'--band "{image.polarizations[0]}"'
        )
    if setup.entry.takes == Takes.STACK:
        for band, *others in image.channels.values():
            if not others:
                raise InputError(
                    f"{setup.name} filters a stack, and {band.title} is the only date of its polarization; "
                    "give a file with a band for each date, or a folder of them"
                )
        image.warn_if_dates_are_guessed()
        allow_open_files(
            len(image.files) * (thread_count(threads) + 1), "filter fewer dates, or use fewer threads"
        )
    image.warn_if_not_intensity(image.looks)
    tiler = Tiler(setup, first.box, window, threads, keep)
    tiles: dict[ImageBand, Iterator[FilteredTile]] = {}
    for dates in image.channels.values():
        tiles.update(zip(dates, tiler.run([band.image for band in dates], image.looks or 1.0), strict=True))
    if image.options.denoise:  # the filter saw the pixels below zero, so that they would not raise the mean
        return {band: map(_not_below_zero, each) for band, each in tiles.items()}
    return tiles


def warn_if_looks_are_assumed(image: ImageStack, setup: FilterSetup, argument: str) -> None:
    if image.looks is None and setup.uses_looks:
        warn(f"{image.first.path} does not say how many looks it has, so 1 is assumed; set {argument}")


def _not_below_zero(tile: FilteredTile) -> FilteredTile:
    return tile._replace(values=np.maximum(tile.values, 0), negative=0)


def despeckled(image: ImageStack, setup: FilterSetup, window: Box, threads: int | None) -> Array:
    """Return a window of an image after filtering, with the image's own axes."""
    dtype = np.dtype(image.dtype) if image.first.matrix else np.empty(0, image.dtype).real.dtype
    shape = (*image.shape[:-2], *window.shape)
    require_memory(
        math.prod(shape) * dtype.itemsize,
        f"{image.first.path}: the result",
        "pass a window, or run the command",
    )
    result = np.empty(shape, dtype)
    tiles = filtered_tiles(image, setup, window, threads)
    of_band = (*image.shape[-4:-2], *window.shape) if image.first.matrix else window.shape
    for bands, of_date in zip(image.by_date, result.reshape(-1, len(image.channels), *of_band), strict=True):
        for name, values in zip(image.channels, of_date, strict=True):
            if name not in bands:
                values[...] = np.nan
                continue
            for tile in tiles[bands[name]]:
                values[..., *tile.box.within(Box.of_shape(shape))] = tile.values
            bands[name].close()
    return result


def _like_numpy(given: Any, image: ImageStack, result: Array, window: Box) -> Array:
    """Give the result the shape, the nodata and the mask of the array that it was made from."""
    values = np.asanyarray(given)
    if values.size != math.prod(image.shape):
        return result  # some of its bands were chosen or joined
    if values.shape[-2:] != image.shape[-2:]:  # its channels come last
        return np.moveaxis(_like_numpy(np.moveaxis(values, -1, 0), image, result, window), 0, -1)
    values = values[..., *window.within(image.first.box)]
    result = result.reshape(values.shape)
    if image.options.nodata is not None:
        marked = np.ma.getdata(values) == image.options.nodata
        np.copyto(
            result, image.options.nodata, where=marked[..., :1, :1, :, :] if image.first.matrix else marked
        )
    return masked_like(values, result)


def _like_xarray(given: Any, image: ImageStack, result: Array, window: Box, tags: dict[str, str]) -> Any:
    """Replace the original images by the filtered ones. Variables that were left out stay as they are."""
    if any(
        band.index is None for band in image.bands
    ):  # they were joined from several, so none has an index in the original
        return image.labelled(result, window, tags)
    of_bands = result.reshape(
        len(image.by_date), len(image.channels), *result.shape[-4 if image.first.matrix else -2 :]
    )
    is_dataset = hasattr(given, "data_vars")
    original = as_image(given[image.first.variable] if is_dataset else given)
    given = given.isel(dict(zip(original.dims[-2:], window.within(image.first.box), strict=True)))

    def replaced(array: Any, variable: str) -> Any:
        turned = as_image(array)
        stored = (
            np.asarray(turned)
            if image.first.matrix or not np.iscomplexobj(turned)
            else np.abs(turned.values) ** 2
        )
        values = stored.astype(result.dtype)
        for bands, of_date in zip(image.by_date, of_bands, strict=True):
            for name, filtered in zip(image.channels, of_date, strict=True):
                if name in bands and bands[name].variable == variable:
                    values[bands[name].index] = filtered
        attributes = {
            key: value
            for key, value in turned.attrs.items()
            if key not in ("looks", "quantity", "_FillValue")
        }
        changed = turned.copy(data=values).drop_encoding().transpose(*array.dims)
        changed.attrs = attributes | tags
        return changed

    if is_dataset:
        return given.assign(
            {name: replaced(given[name], name) for name in {band.variable for band in image.bands}}
        )
    return replaced(given, image.first.variable)


def result_tags(image: ImageStack, setup: FilterSetup) -> dict[str, str]:
    """Return the tags of a filtered image. Assumed values are left out, because every later command trusts a tag."""
    tags = {
        "quantity": "covariance" if image.first.matrix else image.first.read_quantity,
        "filter": setup.text,
        "input_looks": image.looks and f"{image.looks:g}",
        "calibration": image.options.calibrate,
        "thermal_noise": image.options.denoise and "removed",
    }
    return {key: str(value) for key, value in tags.items() if value}


def despeckle(
    image: ImageLike,
    filter: StrPath,
    looks: float | None = _ONE_LOOK,
    size: int | None = None,
    *,
    quantity: str | None = _INTENSITY,
    nodata: float | None = None,
    threads: int | None = None,
    band: int | str | Sequence[int | str] | None = None,
    window: WindowLike | None = None,
    calibrate: str | None = None,
    denoise: bool = False,
    **options: float | str,
) -> Despeckled:
    """Filter the speckle out of an image.

    Parameters
    ----------
    image
        Whatever `open_image` takes or returns. An array is (rows, cols), (bands, rows, cols) or (dates, polarizations,
        rows, cols), of any real or complex type. For "quegan" and "ratio" the first axis is of dates. "boxcar" and
        "refined-lee" also take complex Hermitian matrices, as (p, p, rows, cols) with or without dates before.
    filter
        A name from the docs' table of filters, such as "lee" or "ppb"; or the path of an .onnx network.
    looks
        The equivalent number of looks. By default it is the image's own, or else 1, with a warning.
    size
        The side of the filter's window; odd, and 7 for most filters.
    quantity
        What the image and the result hold, if the image does not say: "intensity", "amplitude" or "db". Filters always
        work on intensity. Complex input is detected first.
    nodata
        A value that marks missing pixels. Like NaN, masked pixels and a solid area of zeros, they
        stay as they are and take no part. With ``nodata=numpy.nan``, all zeros count as data.
    threads
        By default, all cores. It does not change the result.
    band, calibrate, denoise
        As for `open_image`. A calibrated result is intensity.
    window
        (col, row, width, height), to return only this part of the result.
    **options
        The filter's own, such as ``damping`` for "frost", or ``using`` for "ratio".

    Returns
    -------
    numpy.ndarray or xarray object
        An xarray object gives the same with its coordinates, and anything else an array with the image's axes.
        It is float64 if the image is in double precision, and float32 otherwise. Matrices stay complex.

    References
    ----------
    Lee (1980, 1981); Frost and others (1982); Kuan and others (1985); Lopes, Touzi and Nezry (1990); Yu and Acton
    (2002); Vasile and others (2006); Lee and others (2009); Deledalle, Denis and Tupin (2009); Lee, Grunes and
    De Grandi (1999); Quegan and Yu (2001); Zhao and others (2019). The docs' page of
    filters says which is whose, and gives the formula that is computed.

    Examples
    --------
    >>> import specklesim
    >>> specklesim.despeckle([[1.0, 4.0, float("nan")]], "boxcar", size=3).tolist()
    [[2.0, 2.5, nan]]
    """
    setup = any_setup(filter, {"size": size, **options})
    looks = None if looks is _ONE_LOOK else looks
    quantity = None if quantity is _INTENSITY else quantity
    with opened(image, ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise)) as stack:
        box = stack.box_of(window)
        result = despeckled(stack, setup, box, threads)
    warn_if_looks_are_assumed(stack, setup, "looks")
    if is_xarray(image):
        return _like_xarray(image, stack, result, box, result_tags(stack, setup))
    if isinstance(image, ImageStack) or stack.first.index is None or stack.first.variable:
        return result
    return _like_numpy(image, stack, result, box)
