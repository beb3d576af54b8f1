"""The bands of an image that is an array: NumPy's, xarray's or Zarr's."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.base.resources import extra
from specklesim.errors import InputError
from specklesim.images.image_bands import ImageBand
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.georeferencing.xarray_grids import as_image, georef_of
from specklesim.raster.reading.array_files import MAX_CHANNELS
from specklesim.raster.reading.sources import BandHeader
from specklesim.speckle.quantities import as_floats

#: A matrix in single precision is Hermitian to this share of its entries.
_HERMITIAN = 1e-4
_TIME_DIMS = ("date", "time", "t")


def _are_matrices(values: Array) -> bool:
    """Return whether an array holds Hermitian matrices.

    Two dates in two polarizations have that shape too, but are not Hermitian.
    """
    if values.dtype.kind != "c" or values.shape[-4:-2] not in ((2, 2), (3, 3)):
        return False
    return np.allclose(values, values.swapaxes(-4, -3).conj(), rtol=_HERMITIAN, atol=0, equal_nan=True)


def _read(values: Any, index: tuple[int, ...], nodata: float | None, name: str, box: Box) -> Array:
    stored = np.asanyarray(values[*index, ..., *box.within(Box.of_shape(values.shape))])
    if nodata is None:
        return as_floats(stored, name)
    # An entry off a matrix's diagonal may have any value, so the first entry decides.
    return np.where(stored[(0,) * (stored.ndim - 2)] == nodata, np.nan, as_floats(stored, name))


def _bands(
    values: Any, name: Path, nodata: float | None, are_matrices: bool
) -> dict[tuple[int, ...], ImageBand]:
    """Return a band for each index along the axes before the image's own."""
    axes = values.shape[: -4 if are_matrices else -2]
    if values.ndim < 2 or len(axes) > 2 or 0 in values.shape:
        raise InputError(
            f"{name} must have the shape (rows, cols) or (bands, rows, cols), or (dates, polarizations, rows, cols), or "
            f"hold complex Hermitian matrices as (p, p, rows, cols); not {values.shape}"
        )
    header = BandHeader(as_floats(np.empty(0, values.dtype), str(name)).dtype, nodata=nodata)
    matrix = f"C{values.shape[-3]}" if are_matrices else ""
    bands = {}
    for number, index in enumerate(np.ndindex(axes), 1):
        read = partial(_read, values, index, nodata, str(name))
        band = ImageBand(read, Box.of_shape(values.shape), Georef(), header, name, matrix=matrix, index=index)
        channel = f"band {index[1] + 1}" if len(axes) == 2 else None
        bands[index] = replace(band, number=number, count=int(np.prod(axes)), polarization=channel)
    return bands


def array_bands(array: Any, name: Path, nodata: float | None) -> list[ImageBand]:
    """Take an array's first axis for its dates, and a second for its polarizations."""
    values = np.asanyarray(array)
    if values.ndim == 3 and values.shape[-1] <= MAX_CHANNELS < values.shape[0]:
        values = np.moveaxis(values, -1, 0)  # as image libraries keep channels
    return list(_bands(values, name, nodata, _are_matrices(values)).values())


def _labels(array: Any, dim: Any) -> list[str]:
    """Return the dates or the names along a dimension. rioxarray keeps a file's band names in an attribute."""
    names = array.attrs.get("long_name")
    if dim == "band" and isinstance(names, tuple | list) and len(names) == array.sizes[dim]:
        return list(map(str, names))
    values = np.atleast_1d(array[dim].values)
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values, "D"))
    if values.dtype.kind in "OSTU":
        return [each.decode() if isinstance(each, bytes) else str(each) for each in values]
    return [""] * len(values)


def xarray_bands(array: Any, name: Path, variable: str, nodata: float | None) -> list[ImageBand]:
    """Name each band of a DataArray by its coordinates, from which its date and polarization are then read."""
    array = as_image(array)
    are_matrices = "polarization_2" in array.dims
    bands = _bands(
        array.variable, name, array.attrs.get("_FillValue") if nodata is None else nodata, are_matrices
    )
    tags = {str(key): str(value) for key, value in array.attrs.items()}
    if are_matrices:
        tags["polarizations"] = " ".join(_labels(array, "polarization"))
    labels = [_labels(array, dim) for dim in array.dims[:-2]]
    sole = [_labels(array, key)[0] for key, each in array.coords.items() if not each.ndim]
    georef = georef_of(array)
    named = []
    for index, band in bands.items():
        words = [*sole, *(labels[axis][position] for axis, position in enumerate(index)), variable]
        header = replace(band.header, name=" ".join(filter(None, words)) or None)
        channel = band.polarization
        if len(index) == 2 and array.dims[1] in _TIME_DIMS:
            channel = f"band {index[0] + 1}"
        named.append(
            replace(band, header=header, georef=georef, tags=tags, variable=variable, polarization=channel)
        )
    return named


def dataset_variables(dataset: Any) -> Mapping[str, Any]:
    """Return the images of a Dataset, each with the whole's attributes and any grid mapping that lies beside it."""
    dataset = dataset.set_coords([name for name, each in dataset.data_vars.items() if not each.ndim])
    images = {str(name): each for name, each in dataset.data_vars.items() if each.ndim > 1}
    return {name: each.assign_attrs(dataset.attrs | each.attrs) for name, each in images.items()}


def store_variables(path: Path) -> Mapping[str, Any]:
    """Return the images of a Zarr store as DataArrays, which are read only where they are sliced."""
    xarray, zarr, dask_array = map(extra, ("xarray", "zarr", "dask.array"))
    try:
        with suppress(KeyError, FileNotFoundError, ValueError):
            return dataset_variables(xarray.open_zarr(path, chunks=None, consolidated=False))
        # xarray opens only a group whose arrays name their dimensions.
        node = zarr.open(path, mode="r")
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {path.stem: node}
        return {
            name: xarray.DataArray(dask_array.from_zarr(each))
            for name, each in arrays.items()
            if each.ndim > 1
        }
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"{path}: this Zarr store is damaged or not whole; copy it again") from None
