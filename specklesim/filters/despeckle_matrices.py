"""Despeckling a folder or a file of polarimetric matrices, in flat memory."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, Progress
from specklesim.base.resources import require_disk
from specklesim.base.staging import Destination
from specklesim.errors import InputError
from specklesim.filters.despeckle_file import (
    filter_settings,
    filtered_destination,
    is_geotiff_name,
    known_looks,
)
from specklesim.filters.matrix_tiles import matrix_tiles, wrong_filter
from specklesim.filters.multitemporal import AnySetup
from specklesim.filters.running import FilterSetup
from specklesim.raster.gdal import flat_memory
from specklesim.raster.geotiff import Layout, geotiff_writer
from specklesim.raster.matrix_files import MatrixFile
from specklesim.raster.polsarpro import (
    CONFIG,
    create_folder,
    elements,
    own_files,
    to_elements,
    write_elements,
)
from specklesim.speckle.images import Reading
from specklesim.speckle.look_limits import check_looks

#: Writes one date's matrices over a box.
Write = Callable[[int, Box, Array], None]


def _folder_writer(source: MatrixFile, path: Path, tags: dict[str, str]) -> Write:
    names = [name for name, *_ in elements(source.kind)]
    create_folder(path, names, source.box.shape, np.float32, source.georef, source.polar_type, tags)

    def write(date: int, box: Box, matrices: Array) -> None:
        write_elements(path, to_elements(source.kind, matrices), box, source.box.width)

    return write


def _geotiff_writer(source: MatrixFile, path: Path, tags: dict[str, str], stack: ExitStack) -> Write:
    """A render's file keeps its complex bands. Anything else gets a band for each element."""
    dtype: type[np.generic] = np.float32
    names = tuple(name for name, *_ in elements(source.kind))
    if source.is_complex:
        dtype = np.complex64
        names = tuple(name or "" for name in source.raster.names)
        tags = tags | {"quantity": "covariance", "polarizations": source.tags.get("polarizations", "")}
    write_bands = stack.enter_context(
        geotiff_writer(path, Layout(source.box.shape, dtype, source.georef, names, tags=tags))
    )

    def write(date: int, box: Box, matrices: Array) -> None:
        if source.is_complex:
            write_bands(box, matrices, date * len(matrices) ** 2)
        else:
            write_bands(box, np.array(list(to_elements(source.kind, matrices).values())))

    return write


def despeckle_matrices(
    path: Path,
    target: Path,
    setup: AnySetup,
    reading: Reading,
    threads: int | None,
    force: bool,
    progress: Progress,
) -> str:
    """Write a PolSARpro folder, or a GeoTIFF if the `target` is named as one, and say what was done."""
    if not (isinstance(setup, FilterSetup) and setup.entry.of_matrices):
        raise InputError(
            f"{wrong_filter(setup.name, str(path))}, or filter one element of a folder with --band C11"
        )
    if reading.quantity not in (None, "intensity"):
        raise InputError(f"{path}: matrices hold linear power, not {reading.quantity}; leave out --quantity")
    with ExitStack() as stack:
        stack.enter_context(flat_memory())
        source = stack.enter_context(closing(MatrixFile(path, reading.nodata)))
        if source.dates > 1 and not is_geotiff_name(target):
            raise InputError(
                f"{target}: a folder holds one date, and {path} has {source.dates}; end the name in .tif"
            )
        looks = reading.looks
        with suppress(InputError):
            looks = looks or check_looks(source.tags.get("looks"))
        looks = known_looks(path, looks, setup)
        tags = {"filter": filter_settings(setup)}
        size = source.dates * source.box.area * int(source.kind[1]) ** 2 * np.dtype(np.complex64).itemsize
        require_disk(size, target.parent, "choose a larger disk")
        if is_geotiff_name(target):
            stage = stack.enter_context(filtered_destination(target, [target], source.files, force).staged())
            write = _geotiff_writer(source, stage / target.name, tags, stack)
        else:
            recognise = partial(own_files, target, "filter")
            destination = Destination(target, "despeckle", source.files, recognise, replaces_all=True)
            destination.check([CONFIG, f"{source.kind[0]}11.bin"])
            write = _folder_writer(source, stack.enter_context(destination.staged()), tags)
        done = 0
        for date in range(source.dates):
            read = partial(source.read, date)
            for box, matrices in matrix_tiles(
                setup, read, source.box, str(path), looks, reading.nodata, threads
            ):
                write(date, box, matrices)
                done += box.area
                progress(done, source.dates * source.box.area)
    return f"{source.box.width:,} × {source.box.height:,} pixels of {source.kind}, looks {looks:g}, {tags['filter']}"
