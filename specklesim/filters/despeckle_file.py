"""Despeckling the bands of a file, or a folder of dates, in flat memory."""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from specklesim.base.arrays import HUGE, Array
from specklesim.base.blocks import Box, Progress, thread_count
from specklesim.base.resources import allow_open_files, require_disk
from specklesim.base.staging import Destination
from specklesim.errors import InputError, warn
from specklesim.filters.multitemporal import AnySetup, StackSetup
from specklesim.filters.registry import option_text
from specklesim.filters.running import FilteredTile
from specklesim.raster.aligning import Read
from specklesim.raster.bands import Band
from specklesim.raster.folders import names_many
from specklesim.raster.gdal import flat_memory
from specklesim.raster.georef import Georef
from specklesim.raster.geotiff import Layout, carries_our_mark, geotiff_writer, own_tags
from specklesim.raster.reader import Raster
from specklesim.speckle.hints import NOT_BACKSCATTER
from specklesim.speckle.images import RadarImage, Reading, warn_if_not_intensity, warn_of_negatives
from specklesim.speckle.stacks import StackBand, by_polarization, stack_rasters
from specklesim.speckle.tags import looks_of, quantity_of


def _open_bands(source: Path, bands: Sequence[Band], stack: ExitStack) -> list[StackBand]:
    chosen: Sequence[Band | None] = bands or [None]
    rasters = [raster for band in chosen for raster in stack_rasters([source], Reading(band=band), stack)]
    first = rasters[0]
    for other in rasters[1:]:
        if (other.box, other.georef.transform) != (first.box, first.georef.transform):
            names = [each.band if each.path == source else each.path.name for each in (first, other)]
            raise InputError(
                f"{source}: {names[0]} and {names[1]} lie on different grids; put them on one, or filter each alone"
            )
    odd = [name for name in first.names if name and NOT_BACKSCATTER.search(name)]
    if odd and not bands and len(odd) < first.bands:
        flags = " ".join(f"--band {name or n}" for n, name in enumerate(first.names, 1) if name not in odd)
        warn(f'{source}: every band is filtered, "{odd[0]}" too; to leave it out, pass {flags}')
    return [StackBand(raster, band) for raster in rasters for band in range(raster.bands)]


def _band_name(band: StackBand, filter_name: str, among_files: bool) -> str:
    raster = band.raster
    if among_files:
        return " ".join(str(each) for each in (band.date, band.polarization) if each) or raster.path.stem
    # Some names in our own renders give the looks, which filtering changes.
    if band.name and not (carries_our_mark(raster.tags) and "looks" in band.name):
        return band.name
    return f"{filter_name} of band {raster.indexes[band.index] + 1}"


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


def is_geotiff_name(target: Path) -> bool:
    return target.suffix.lower() in (".tif", ".tiff")


def filtered_destination(target: Path, files: list[Path], inputs: list[Path], force: bool) -> Destination:
    """Check where these GeoTIFFs go. Programs list such a folder, so it gets no record; the tag `filter` stands for one."""

    def filtered_before() -> list[Path]:
        return [path for path in files if "filter" in own_tags(path)]

    named = target if target in files else None
    destination = Destination(files[0].parent, None, inputs, filtered_before, named=named, force=force)
    destination.check(path.name for path in files)
    return destination


def filter_settings(setup: AnySetup) -> str:
    """As a file's tag gives them. A network's folder is nobody else's business."""
    options = [f"{key}={Path(option_text(value)).name}" for key, value in setup.options.items()]
    return " ".join([Path(setup.name).name, *options])


def known_looks(source: Path, looks: float | None, setup: AnySetup) -> float:
    if looks is None and setup.uses_looks:
        warn(f"{source} does not say how many looks it has, so 1 is assumed; set --looks")
    return looks or 1.0


def _outputs(source: Path, target: Path, bands: list[StackBand]) -> dict[Path, list[StackBand]]:
    """The bands of each file to write: all in one, or for many files and a folder, one for each."""
    if is_geotiff_name(target):
        return {target: bands}
    if not names_many(str(source)):
        raise InputError(f"{target}: the output is a GeoTIFF, so end its name in .tif")
    outputs = defaultdict(list)
    for band in bands:
        outputs[target / f"{band.raster.path.stem}.tif"].append(band)
    for path, own in outputs.items():
        if len({band.raster.path for band in own}) > 1:
            raise InputError(
                f"{source}: several files would become {path.name}; end the output's name in .tif"
            )
    return outputs


def _scratch_image(path: Path, whole: Box, stack: ExitStack, tiles: Iterable[tuple[Box, Array]]) -> Read:
    with geotiff_writer(path, Layout(whole.shape, np.float64, Georef(), ("shared",))) as write:
        for box, values in tiles:
            write(box, values)
    return stack.enter_context(Raster(path)).read_floats


class _BandFilter:
    """Gives each band's filtered tiles. A filter of stacks first goes through all the dates of that band's polarization."""

    def __init__(
        self,
        setup: AnySetup,
        images: dict[StackBand, RadarImage],
        looks: float,
        threads: int | None,
        scratch: Path,
        stack: ExitStack,
    ) -> None:
        self._setup = setup
        self._images = images
        self._looks = looks
        self._threads = threads
        self._of_stacks: dict[StackBand, Iterator[FilteredTile]] = {}
        if not isinstance(setup, StackSetup):
            return
        allow_open_files(
            len(images) * (thread_count(threads) + 1), "filter fewer dates, or use fewer threads"
        )
        for number, bands in enumerate(by_polarization(images).values()):
            odd = [band.name for band in bands if NOT_BACKSCATTER.search(band.name)]
            if odd:
                raise InputError(
                    f'{bands[0].raster.path}: "{odd[0]}" is no date of a stack; choose the others with --band'
                )
            dates = [images[band] for band in bands]
            keep = partial(_scratch_image, scratch / f"{number}.tif", dates[0].box, stack)
            self._of_stacks.update(zip(bands, setup.dates(dates, looks, threads, keep), strict=True))

    def tiles(self, band: StackBand) -> Iterator[FilteredTile]:
        if isinstance(self._setup, StackSetup):
            return self._of_stacks[band]
        return self._setup.tiles(self._images[band], self._looks, self._threads)


def _shared_quantity(source: Path, bands: list[StackBand], given: str | None) -> str | None:
    quantities = {quantity_of(raster, given) for raster in dict.fromkeys(band.raster for band in bands)}
    if len(quantities) > 1:
        raise InputError(f"{source}: its files are not all tagged with one quantity; filter each kind alone")
    if quantities == {None} and all(band.is_complex for band in bands):
        return "intensity"
    return quantities.pop()


def despeckle_file(
    source: Path,
    target: Path,
    setup: AnySetup,
    reading: Reading,
    chosen: Sequence[Band],
    threads: int | None,
    force: bool,
    progress: Progress,
) -> str:
    """Write the `chosen` bands, or else all, filtered as float32 GeoTIFFs, and say what was done."""
    with ExitStack() as stack:
        stack.enter_context(flat_memory())
        bands = _open_bands(source, chosen, stack)
        outputs = _outputs(source, target, bands)
        first = bands[0].raster
        quantity = _shared_quantity(source, bands, reading.quantity)
        tagged_looks = looks_of(first, reading.looks)
        looks = known_looks(source, tagged_looks, setup)
        images = {
            band: RadarImage.of(band.raster, band.index, quantity or "intensity", reading.nodata)
            for band in bands
        }
        if quantity is None:
            warn_if_not_intensity(first, bands[0].index, images[bands[0]], tagged_looks)

        settings = filter_settings(setup)
        # What was only assumed is not written: a tag is believed by every later command.
        known = {"quantity": quantity, "filter": settings, "input_looks": tagged_looks and f"{looks:g}"}
        tags = {key: value for key, value in known.items() if value}
        nodata = _output_nodata(first, reading.nodata)
        folder = next(iter(outputs)).parent
        layout = Layout(first.box.shape, np.float32, first.georef, ("",) * len(bands), nodata, tags)
        require_disk(layout.size, folder, "choose a larger disk")
        inputs = [path for band in bands for path in band.raster.files]
        stage = stack.enter_context(filtered_destination(target, list(outputs), inputs, force).staged())
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=stage)))
        filtered = _BandFilter(setup, images, looks, threads, scratch, stack)
        done = valid = negative = zeros = 0
        for path, own in outputs.items():
            among_files = len({band.raster.path for band in own}) > 1
            names = tuple(_band_name(band, Path(setup.name).name, among_files) for band in own)
            with geotiff_writer(stage / path.name, replace(layout, descriptions=names)) as write:
                for number, band in enumerate(own):
                    for tile in filtered.tiles(band):
                        _mark_nodata(tile.values, band.raster, band.index, tile.box, nodata)
                        write(tile.box, tile.values.astype(np.float32), number)
                        valid += tile.valid
                        negative += tile.negative
                        zeros += tile.zeros_left
                        done += tile.box.area
                        progress(done, first.box.area * len(bands))
                    band.raster.close()  # there may be thousands
    warn_of_negatives(str(source), negative, valid)
    what = quantity or "intensity (assumed)"
    if zeros:
        gaps = f"; {zeros / done:.1%} is a solid area of zeros, which stays as it is"
    else:
        gaps = ""
    return f"{first.width:,} × {first.height:,} pixels of {what}, looks {looks:g}, {settings}{gaps}"
