"""Despeckling an array: of images, of dates or of polarimetric matrices."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.base.local_paths import StrPath
from specklesim.errors import InputError, choose
from specklesim.filters.matrix_tiles import matrix_tiles, wrong_filter
from specklesim.filters.multitemporal import AnySetup, StackSetup, any_setup
from specklesim.filters.running import FilteredTile, FilterSetup
from specklesim.raster.aligning import Read
from specklesim.raster.array_files import MAX_CHANNELS
from specklesim.speckle.images import RadarImage
from specklesim.speckle.look_limits import check_looks
from specklesim.speckle.quantities import QUANTITIES, as_floats, masked_like

#: A matrix in single precision is Hermitian to this share of its entries.
_HERMITIAN = 1e-4


def despeckle(
    image: ArrayLike,
    filter: StrPath,
    looks: float = 1,
    size: int | None = None,
    *,
    quantity: str = "intensity",
    nodata: float | None = None,
    threads: int | None = None,
    **options: float | str,
) -> Array:
    """Filter the speckle out of an image.

    Parameters
    ----------
    image
        (rows, cols), (bands, rows, cols) or (dates, polarizations, rows, cols), of any real or complex type. For
        "quegan" and "ratio" the first axis is of dates. "boxcar" and "refined-lee" also take complex Hermitian matrices, as
        (p, p, rows, cols) with or without dates before. It is not changed.
    filter
        A name from the docs' table of filters, such as "lee" or "ppb"; or the path of an .onnx network.
    looks
        The image's equivalent number of looks.
    size
        The side of the window; odd, and 7 for most filters.
    quantity
        What the image and the result hold: "intensity", "amplitude" or "db". Filters always work
        on intensity. Complex input is detected first.
    nodata
        A value that marks missing pixels. Like NaN, masked pixels and a solid area of zeros, they
        stay as they are and take no part. With ``nodata=numpy.nan``, all zeros count as data.
    threads
        By default, all cores. It does not change the result.
    **options
        The filter's own, such as ``damping`` for "frost", or ``using`` for "ratio".

    Returns
    -------
    numpy.ndarray
        float64 if the image is in double precision, and float32 otherwise. Matrices stay complex.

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
    looks = check_looks(looks)
    quantity = choose(quantity, QUANTITIES, "quantity")
    return despeckle_array(image, setup, looks, quantity, nodata, threads)


def _part(values: Array, box: Box) -> Array:
    return values[..., *box.within(Box.of_shape(values.shape))]


def _kept(whole: Box, tiles: Iterable[tuple[Box, Array]]) -> Read:
    values = np.empty(whole.shape)
    for box, tile in tiles:
        values[box.within(whole)] = tile
    return partial(_part, values)


def _are_matrices(values: Array) -> bool:
    """Two dates in two polarizations have that shape too, but are not Hermitian."""
    if values.dtype.kind != "c" or values.shape[-4:-2] not in ((2, 2), (3, 3)):
        return False
    return np.allclose(values, values.swapaxes(-4, -3).conj(), rtol=_HERMITIAN, atol=0, equal_nan=True)


def _filtered_matrices(
    values: Array, setup: AnySetup, looks: float, nodata: float | None, threads: int | None
) -> Array:
    if not (isinstance(setup, FilterSetup) and setup.entry.of_matrices):
        raise wrong_filter(setup.name, "the image")
    whole = Box.of_shape(values.shape)
    out = np.empty_like(values)
    for date in np.ndindex(values.shape[:-4]):
        for box, tile in matrix_tiles(
            setup, partial(_part, values[date]), whole, "the image", looks, nodata, threads
        ):
            out[date][..., *box.within(whole)] = tile
    return out


def _filtered_images(
    values: Array, setup: AnySetup, looks: float, quantity: str, nodata: float | None, threads: int | None
) -> Array:
    has_channels_last = values.ndim > 2 and values.shape[-1] <= MAX_CHANNELS < values.shape[0]
    if values.ndim not in (2, 3, 4) or not values.size or has_channels_last:
        raise InputError(
            "image must have the shape (rows, cols) or (bands, rows, cols), or (dates, polarizations, rows, cols), or hold "
            f"complex Hermitian matrices as (p, p, rows, cols); not {values.shape}"
        )
    whole = Box.of_shape(values.shape)
    by_date = values.reshape(-1, values.shape[1] if values.ndim == 4 else 1, *whole.shape)
    out = np.empty(by_date.shape, values.real.dtype)
    for channel in range(by_date.shape[1]):
        images = [
            RadarImage(partial(_part, each), whole, quantity, "the image", nodata)
            for each in by_date[:, channel]
        ]
        results: Iterable[Iterator[FilteredTile]]
        if isinstance(setup, StackSetup):
            results = setup.dates(images, looks, threads, partial(_kept, whole))
        else:
            results = (setup.tiles(each, looks, threads) for each in images)
        for result, tiles in zip(out[:, channel], results, strict=True):
            for tile in tiles:
                result[tile.box.within(whole)] = tile.values
    return out.reshape(values.shape)


def despeckle_array(
    image: ArrayLike, setup: AnySetup, looks: float, quantity: str, nodata: float | None, threads: int | None
) -> Array:
    """`despeckle`, for a filter that is set up already."""
    values = as_floats(image, "image")
    are_matrices = _are_matrices(values)
    missing = None
    if nodata is not None:
        missing = np.ma.getdata(image) == nodata
        if are_matrices:  # an entry off the diagonal may have any value
            missing = np.broadcast_to(missing[..., :1, :1, :, :], missing.shape)
        values = np.where(missing, np.nan, values)
    if are_matrices:
        out = _filtered_matrices(values, setup, looks, nodata, threads)
    else:
        out = _filtered_images(values, setup, looks, quantity, nodata, threads)
    if missing is not None:
        out[missing] = nodata
    return masked_like(image, out)
