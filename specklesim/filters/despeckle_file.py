"""Despeckling of any image into GeoTIFFs or a PolSARpro folder, in constant memory."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from specklesim.base.blocks import HUGE, Array, Box, Progress
from specklesim.base.resources import require_disk
from specklesim.base.staging import Destination
from specklesim.errors import InputError, warn
from specklesim.filters.despeckling import filtered_tiles, result_tags, warn_if_looks_are_assumed
from specklesim.filters.registry import FilterSetup
from specklesim.images.image_bands import ImageBand
from specklesim.images.intensity import warn_of_negatives
from specklesim.images.stack import ImageStack
from specklesim.raster.formats import polsarpro
from specklesim.raster.formats.geotiff import Layout, carries_our_mark, geotiff_writer, own_tags
from specklesim.raster.gdal import flat_memory
from specklesim.raster.georeferencing.aligning import Read
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.folders import names_folder_or_pattern
from specklesim.raster.reading.reader import Raster

#: A function that writes values to a box of the band with the given index.
Write = Callable[[Box, Array, int], None]


def _is_geotiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _outputs(image: ImageStack, target: Path) -> dict[Path, list[ImageBand]]:
    """Return the bands of each file to write: all in one, or in a folder one for each file that was read."""
    bands = list(image.bands)
    if image.first.matrix and len(bands) > 1 and not _is_geotiff(target):
        raise InputError(
            f"{target}: a folder holds one date, and {image.source} has {len(bands)}; end the name in .tif"
        )
    if _is_geotiff(target) or image.first.matrix:
        return {target: bands}
    if not names_folder_or_pattern(str(image.source)) and (
        target.suffix or not any(band.variable for band in bands)
    ):
        raise InputError(f"{target}: the output is a GeoTIFF, so end its name in .tif")
    stems = Counter(path.stem for path in {band.path for band in bands})
    outputs = defaultdict(list)
    for band in bands:
        parts = [band.path.stem]
        if stems[band.path.stem] > 1:  # only their folders distinguish them
            parts = [f"{band.date:%Y%m%d}" if band.date else "", band.polarization or "", *parts]
        outputs[target / f"{'_'.join(filter(None, parts))}.tif"].append(band)
    for path, own in outputs.items():
        if len({band.path for band in own}) > 1:
            raise InputError(
                f"{image.source}: several files would become {path.name}; end the output's name in .tif"
            )
    return outputs


def _destination(image: ImageStack, target: Path, files: list[Path], force: bool) -> Destination:
    """Check the destination of the result.

    Other programs list a folder of GeoTIFFs, so it gets no record of its files; the tag `filter` marks them instead.
    """

    def filtered_before() -> list[Path]:
        return [path for path in files if "filter" in own_tags(path)]

    if _is_geotiff(files[0]):
        named = target if target in files else None
        destination = Destination(
            files[0].parent, None, image.files, filtered_before, named=named, force=force
        )
        destination.check(path.name for path in files)
    else:
        recognise = partial(polsarpro.own_files, target, "filter")
        destination = Destination(target, "despeckle", image.files, recognise, replaces_all=True)
        destination.check([polsarpro.CONFIG, f"{image.first.matrix[0]}11.bin"])
    return destination


def _band_name(band: ImageBand, filter_name: str, among_files: bool) -> str:
    if among_files:
        return " ".join(str(each) for each in (band.date, band.polarization) if each) or band.path.stem
    # Some names in our own renders give the looks, which filtering changes.
    if band.name and not (carries_our_mark(band.tags) and "looks" in band.name):
        return band.name
    return f"{Path(filter_name).name} of band {band.number}"


def _output_nodata(band: ImageBand) -> float:
    """Return the input's nodata value, if float32 can hold it, and otherwise NaN."""
    marker = band.header.nodata
    if marker is not None and abs(marker) <= HUGE and np.float32(marker) == marker:
        return marker
    return np.nan


def _mark_nodata(values: Array, band: ImageBand, box: Box, nodata: float) -> Array:
    """Write the output's nodata value where the input has its own. NaN in the input stays NaN."""
    if np.isnan(nodata) or not np.isnan(values).any():
        return values
    gaps = np.isnan(values)
    if len(band.rasters) == 1 and not band.is_aligned and not band.rasters[0].masked:
        raster = band.rasters[0]
        gaps &= ~np.isnan(raster.read(box, raster.indexes.index(band.number - 1))[0][0])
    return np.where(gaps, nodata, values)


def _matrix_writer(
    path: Path, image: ImageStack, window: Box, tags: dict[str, str], files: ExitStack
) -> Write:
    """Write a PolSARpro folder, or a GeoTIFF with a band for each element. Dates and a render's covariance get complex bands."""
    kind = image.first.matrix
    georef = image.first.georef.moved(window.col, window.row)
    names = [name for name, *_ in polsarpro.elements(kind)]
    if not _is_geotiff(path):
        polar_type = polsarpro.POLAR_TYPES.get(image.polarizations)
        polsarpro.create_folder(
            path, names, window.shape, np.float32, georef, polar_type, {"filter": tags["filter"]}
        )
        return lambda box, values, _: polsarpro.write_elements(
            path, polsarpro.to_elements(kind, values), box, window.width
        )
    if "polarizations" in image.first.tags or kind == "C3":
        tags = tags | {"polarizations": " ".join(image.polarizations)}
    if len(image.bands) == 1 and image.first.tags.get("quantity") != "covariance":
        del tags["quantity"]
        layout = Layout(window.shape, np.float32, georef, tuple(names), tags=tags)
        write = files.enter_context(geotiff_writer(path, layout))
        return lambda box, values, _: write(box, np.array(list(polsarpro.to_elements(kind, values).values())))
    if kind.startswith("T"):
        raise InputError(f"{image.source}: holds several {kind} matrices; filter each alone")
    dates = [str(band.date or f"date {number}") for number, band in enumerate(image.bands, 1)]
    axes = [dates] * bool(image.dates or len(dates) > 1) + [image.polarizations] * 2
    layout = Layout(window.shape, np.complex64, georef, tuple(map(" ".join, product(*axes))), tags=tags)
    write = files.enter_context(geotiff_writer(path, layout))
    return lambda box, values, date: write(box, values, date * len(values) ** 2)


def _writer(
    path: Path, image: ImageStack, bands: list[ImageBand], window: Box, setup: FilterSetup, files: ExitStack
) -> Write:
    tags = result_tags(image, setup)
    if image.first.matrix:
        return _matrix_writer(path, image, window, tags, files)
    among_files = len({band.path for band in bands}) > 1
    names = tuple(_band_name(band, setup.name, among_files) for band in bands)
    georef = image.first.georef.moved(window.col, window.row)
    nodata = _output_nodata(image.bands[0])
    write = files.enter_context(
        geotiff_writer(path, Layout(window.shape, np.float32, georef, names, nodata, tags))
    )

    def write_marked(box: Box, values: Array, number: int) -> None:
        write(box, _mark_nodata(values, bands[number], box.moved(window.col, window.row), nodata), number)

    return write_marked


def _keep_on_disk(
    folder: Path, files: ExitStack, shape: tuple[int, int], tiles: Iterable[tuple[Box, Array]]
) -> Read:
    path = Path(files.enter_context(tempfile.TemporaryDirectory(dir=folder))) / "shared.tif"
    with geotiff_writer(path, Layout(shape, np.float64, Georef(), ("shared",))) as write:
        for box, values in tiles:
            write(box, values)
    return files.enter_context(Raster(path)).read_floats


def _warn_of_changes(image: ImageStack) -> None:
    """Warn where the output lacks bands or ground that the input has."""
    first = image.first
    if not image.options.bands and first.count > len(image.bands) and not first.matrix:
        chosen = " ".join(
            f"--band {band.name if ' ' not in band.name else band.number}" for band in image.bands
        )
        warn(f"{'; '.join(image.left_out)}. So only the others are filtered, as with {chosen}")
    moved = [band for band in image.bands if band.is_aligned]
    if moved:
        grid = next(band for band in image.bands if not band.is_aligned)
        warn(
            f"the images lie on different grids, so all are written on that of {grid.path}, by nearest neighbour; "
            "to keep what lies outside it, filter each alone"
        )


def despeckle_file(
    image: ImageStack,
    target: Path,
    setup: FilterSetup,
    window: Box,
    threads: int | None,
    force: bool,
    progress: Progress,
) -> str:
    """Write a window of an image after filtering, and say what was done."""
    outputs = _outputs(image, target)
    pixel_bytes = np.dtype(image.dtype).itemsize * len(image.polarizations) ** 2 if image.first.matrix else 4
    require_disk(
        window.area * len(image.bands) * pixel_bytes, next(iter(outputs)).parent, "choose a larger disk"
    )
    done = valid = negative = zeros = 0
    with (
        flat_memory(),
        _destination(image, target, list(outputs), force).staged() as stage,
        ExitStack() as scratch,
    ):
        tiles = filtered_tiles(image, setup, window, threads, partial(_keep_on_disk, stage, scratch))
        warn_if_looks_are_assumed(image, setup, "--looks")
        _warn_of_changes(image)
        for path, bands in outputs.items():
            with ExitStack() as files:
                write = _writer(
                    stage / path.name if _is_geotiff(path) else stage, image, bands, window, setup, files
                )
                for number, band in enumerate(bands):
                    for tile in tiles[band]:
                        write(tile.box, tile.values, number)
                        valid += tile.valid
                        negative += tile.negative
                        zeros += tile.zeros_left
                        done += tile.box.area
                        progress(done, window.area * len(image.bands))
                    band.close()  # there may be thousands
    warn_of_negatives(str(image.source), negative, valid)
    what = image.first.matrix or image.options.calibrate or image.first.read_quantity or "intensity (assumed)"
    summary = (
        f"{window.width:,} × {window.height:,} pixels of {what}, looks {image.looks or 1:g}, {setup.text}"
    )
    if zeros:
        summary += f"; {zeros / done:.1%} is a solid area of zeros, which stays as it is"
    if image.left_out and not image.options.bands:
        summary += (
            f"; {len(image.left_out)} other files or bands were left out, which `specklesim info` lists"
        )
    return summary
