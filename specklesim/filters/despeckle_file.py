"""Despeckling a file, in flat memory."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box, Progress
from specklesim.base.resources import require_disk
from specklesim.base.staging import staged_file
from specklesim.errors import InputError, warn
from specklesim.filters.running import FilterSetup
from specklesim.raster.bands import Band
from specklesim.raster.gdal import flat_memory
from specklesim.raster.geotiff import Layout, carries_our_mark, geotiff_writer
from specklesim.raster.reader import Raster
from specklesim.speckle.hints import NOT_BACKSCATTER
from specklesim.speckle.images import RadarImage, Reading, warn_if_not_intensity, warn_of_negatives
from specklesim.speckle.tags import looks_of, quantity_of


def _open_bands(source: Path, bands: Sequence[Band], stack: ExitStack) -> list[tuple[Raster, int]]:
    rasters = [stack.enter_context(Raster(source, band)) for band in bands]
    rasters = rasters or [stack.enter_context(Raster(source))]
    first = rasters[0]
    for other in rasters[1:]:
        if (other.box, other.georef.transform) != (first.box, first.georef.transform):
            raise InputError(
                f"{source}: {first.band} and {other.band} lie on different grids; filter each alone"
            )
    odd = [name for name in first.names if name and NOT_BACKSCATTER.search(name)]
    if odd and not bands and len(odd) < first.bands:
        flags = " ".join(f"--band {name or n}" for n, name in enumerate(first.names, 1) if name not in odd)
        warn(f'{source}: every band is filtered, "{odd[0]}" too; to leave it out, pass {flags}')
    return [(raster, band) for raster in rasters for band in range(raster.bands)]


def _band_name(raster: Raster, band: int, filter_name: str) -> str:
    name = raster.names[band]
    # The names in our own renders give the looks, which filtering changes.
    if name and not (carries_our_mark(raster.tags) and "looks" in raster.tags):
        return name
    return f"{filter_name} of band {raster.indexes[band] + 1}"


def _output_nodata(raster: Raster, given: float | None) -> float:
    """The input's own, if float32 can hold it."""
    marker = raster.headers[0].nodata if given is None else given
    if marker is not None and abs(marker) <= HUGE and np.float32(marker) == marker:
        return marker
    return np.nan


def _mark_nodata(tile: Array, raster: Raster, band: int, box: Box, nodata: float) -> None:
    """Put the output's marker where the input has one; its own NaN stays NaN."""
    if not np.isnan(nodata) and np.isnan(tile).any():
        (stored,), _ = raster.read(box, band)
        was_nan = np.isnan(stored)
        tile[np.isnan(tile) & (~was_nan | raster.masked)] = nodata


def despeckle_file(
    source: Path,
    target: Path,
    setup: FilterSetup,
    reading: Reading,
    chosen: Sequence[Band],
    threads: int | None,
    progress: Progress,
) -> str:
    """Write the `chosen` bands, or else all, filtered as a float32 GeoTIFF, and say what was done."""
    if target.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{target}: the output is a GeoTIFF, so end its name in .tif")
    with ExitStack() as stack:
        stack.enter_context(flat_memory())
        bands = _open_bands(source, chosen, stack)
        first = bands[0][0]
        quantity = quantity_of(first, reading.quantity)
        if quantity is None and all(raster.dtype.kind == "c" for raster, _ in bands):
            quantity = "intensity"
        looks = looks_of(first, reading.looks)
        if looks is None and setup.entry.uses_looks:
            warn(f"{source} does not say how many looks it has, so 1 is assumed; set --looks")
        images = [
            RadarImage.of(raster, band, quantity or "intensity", reading.nodata) for raster, band in bands
        ]
        if quantity is None:
            warn_if_not_intensity(*bands[0], images[0], looks)

        name = Path(setup.name).name  # a network's folder is nobody else's business
        settings = " ".join([name, *(f"{key}={value:g}" for key, value in setup.options.items())])
        # What was only assumed is not written: a tag is believed by every later command.
        known = {"quantity": quantity, "filter": settings, "input_looks": looks and f"{looks:g}"}
        tags = {key: value for key, value in known.items() if value}
        names = tuple(_band_name(raster, band, name) for raster, band in bands)
        nodata = _output_nodata(first, reading.nodata)
        layout = Layout(first.box.shape, np.float32, first.georef, names, nodata, tags)
        require_disk(layout.size, target.parent, "choose a larger disk")

        inputs = [path for raster, _ in bands for path in raster.files]
        staged = stack.enter_context(staged_file(target, inputs))
        write = stack.enter_context(geotiff_writer(staged, layout))
        done = valid = negative = zeros = 0
        for number, (image, (raster, band)) in enumerate(zip(images, bands, strict=True)):
            for tile in setup.tiles(image, looks or 1.0, threads):
                _mark_nodata(tile.values, raster, band, tile.box, nodata)
                write(tile.box, tile.values.astype(np.float32), number)
                valid += tile.valid
                negative += tile.negative
                zeros += tile.zeros_left
                done += tile.box.area
                progress(done, first.box.area * len(bands))
    warn_of_negatives(str(source), negative, valid)
    what = quantity or "intensity (assumed)"
    if zeros:
        gaps = f"; {zeros / done:.1%} is a solid area of zeros, which stays as it is"
    else:
        gaps = ""
    return f"{first.width:,} × {first.height:,} pixels of {what}, looks {looks or 1:g}, {settings}{gaps}"
