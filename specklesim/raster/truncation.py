"""Noticing a file that is cut short, in the formats where GDAL reads zeros in place of what is missing."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.errors import InputError

#: The two forms of NetCDF that SciPy reads. Later ones are HDF5, which notices by itself.
_CLASSIC_NETCDF = (b"CDF\1", b"CDF\2")


def check_complete(path: Path, dataset: Any) -> None:
    """Refuse `path`, which GDAL has opened as `dataset`, if it ends before its header says that it does."""
    if dataset.driver == "ENVI":
        complete = _envi_is_complete(path, dataset)
    elif dataset.driver == "netCDF":
        complete = _netcdf_is_complete(path)
    else:
        return
    if not complete:
        raise InputError(f"{path}: it is shorter than its header says, so it is cut short; copy it again")


def _envi_is_complete(path: Path, dataset: Any) -> bool:
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    if header.get("file_compression", "0") != "0":
        return True
    start = int(header.get("header_offset") or 0)
    samples = dataset.count * dataset.height * dataset.width
    return path.stat().st_size >= start + samples * np.dtype(dataset.dtypes[0]).itemsize


def _netcdf_is_complete(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) not in _CLASSIC_NETCDF:
            return True
        from scipy.io import netcdf_file

        file.seek(0)
        # SciPy maps each variable without reading it, and fails if one reaches past the end.
        try:
            with warnings.catch_warnings(action="ignore"), netcdf_file(file, mmap=True):
                return True
        except (ValueError, TypeError, IndexError):
            return False
