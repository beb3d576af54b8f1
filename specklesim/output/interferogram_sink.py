"""The folder of interferograms, in ROI_PAC's files with a template for MintPy.

That format counts a growing range as positive, so its phases have the opposite sign to ours, and it marks gaps with 0. Cells do not
line up with a render's blocks or chunks, so the stack is rendered once more at the end, in blocks of whole cells.
"""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window

from specklesim.base.blocks import Array, Box, Progress, in_threads, pixel_centres
from specklesim.base.resources import allow_open_files
from specklesim.base.settings import report
from specklesim.base.staging import MARK
from specklesim.ground.baselines import baselines_of
from specklesim.ground.orbit import nominal_slant_range
from specklesim.ground.ruler import USUAL_PIXEL
from specklesim.output.sink import Job, Note, RenderSink
from specklesim.raster.formats.geotiff import gdal_writes
from specklesim.raster.gdal import open_dataset
from specklesim.raster.georeferencing.georef import EQUATORIAL_RADIUS, Georef
from specklesim.rendering.interferograms import cell_means, form_interferograms
from specklesim.rendering.renderer import Renderer
from specklesim.scene.interferometry_checks import date_pairs
from specklesim.scene.schema import source_name
from specklesim.speckle.response import Response
from specklesim.version import __version__

INTERFEROGRAMS = "interferograms"
_HEIGHTS = "height.hgt"
_INCIDENCE = "incidence.unw"
_LOOKUP = "geomap.trans"
#: The files of one pair. Each but the first has two bands, of which the first is the amplitude.
_OF_A_PAIR = ("{}.int", "{}.cor", "{}.unw", "truth/{}.unw")
_BYTES_IN_A_CELL = 8
#: The lookup table is computed for so many points along each side at once.
_LOOKUP_SIDE = 128

_TEMPLATE = f"""\
# {MARK} {__version__}. In the render's folder, run:
#   smallbaselineApp.py {INTERFEROGRAMS}/mintpy.cfg --dir mintpy --end reference_point
#   smallbaselineApp.py {INTERFEROGRAMS}/mintpy.cfg --dir mintpy --start invert_network
# That passes over its histogram of unwrapping errors, on which MintPy 1.6.4 fails where there are none.
mintpy.load.processor    = roipac
mintpy.load.unwFile      = ../{INTERFEROGRAMS}/*-*.unw
mintpy.load.corFile      = ../{INTERFEROGRAMS}/*-*.cor
mintpy.load.demFile      = ../{INTERFEROGRAMS}/{_HEIGHTS}
mintpy.load.incAngleFile = ../{INTERFEROGRAMS}/{_INCIDENCE}
mintpy.reference.minCoherence = 0.3
# By default it would download the real weather of these dates.
mintpy.troposphericDelay.method = no
mintpy.geocode  = no
mintpy.save.kmz = no
"""
_TEMPLATE_IN_RADAR_GEOMETRY = f"""\
mintpy.load.lookupYFile = ../{INTERFEROGRAMS}/{_LOOKUP}
mintpy.load.lookupXFile = ../{INTERFEROGRAMS}/{_LOOKUP}
"""

Write = Callable[[Box, Array], None]


def _map_keys(georef: Georef) -> dict[str, object]:
    """Return what MintPy needs to know of a map, beside the corner and the steps that GDAL writes."""
    crs = georef.crs
    unit = "degrees" if crs and crs.is_geographic else "meters"
    keys: dict[str, object] = {"X_UNIT": unit, "Y_UNIT": unit}
    code = crs.to_epsg() if crs else None
    if code:
        keys["EPSG"] = code
        hemisphere = {326: "N", 327: "S"}.get(code // 100)
        if hemisphere and 1 <= code % 100 <= 60:
            keys["UTM_ZONE"] = f"{code % 100}{hemisphere}"
    return keys


@contextmanager
def _roi_pac_writer(
    path: Path, shape: tuple[int, int], georef: Georef, keys: Mapping[str, object]
) -> Iterator[Write]:
    """Open a file whose suffix says what it holds, and give the function that writes all of its bands in a box."""
    count, dtype = (1, np.complex64) if path.suffix == ".int" else (2, np.float32)
    options = {"driver": "ROI_PAC", "height": shape[0], "width": shape[1], "count": count, "dtype": dtype}
    if georef.transform:
        options["transform"] = georef.transform
    # The format knows no other CRS, and takes every UTM zone to be northern. MintPy has keys of its own for the rest.
    if georef.crs and georef.crs.to_epsg() in (4326, *range(32601, 32661)):
        options["crs"] = georef.crs
    with gdal_writes(), open_dataset(path, "w", **options) as dataset:
        dataset.update_tags(ns="ROI_PAC", **keys)

        def write(box: Box, bands: Array) -> None:
            dataset.write(np.nan_to_num(bands).astype(dtype), window=Window(*box))

        yield write


def _upright(georef: Georef) -> Georef:
    """Return a map's georeferencing if the format can hold it, and otherwise the same pixels in a plane of their own."""
    transform = georef.transform
    if transform and not (transform.b or transform.d) and transform.a > 0 > transform.e:
        return Georef(georef.crs, transform)
    width, height = (georef.pixel_metres(0, 0) if transform else None) or USUAL_PIXEL
    return Georef(None, Affine.scale(width, -height))


class InterferogramSink(RenderSink):
    """This sink writes the network that `[output]` asks for. It needs none of the render's blocks."""

    patterns = (INTERFEROGRAMS,)
    finishing_work = 2

    def __init__(self, job: Job, chunk: Box) -> None:
        super().__init__(job, chunk)
        scene = self.renderer.scene
        assert scene.output.interferograms
        self._settings = scene.output.interferograms
        window = self.renderer.window
        across, down = self._settings.looks
        self._cells = Box(0, 0, window.width // across, window.height // down)
        if not self._cells.area:
            text = f"the image of {window.width} × {window.height} pixels holds no cell of {across} × {down}; take fewer looks"
            raise report(source_name(scene), [(("output", "interferograms", "looks"), text)])
        self._pairs = date_pairs(scene.speckle.date_count, self._settings.neighbours)
        self._dates = [f"{each:%Y%m%d}" for each in scene.speckle.calendar]

    @classmethod
    def applies(cls, renderer: Renderer) -> bool:
        return renderer.scene.output.interferograms is not None

    @classmethod
    def is_ours(cls, path: Path) -> bool:
        return False  # no release without a record wrote one

    def first_files(self) -> list[str]:
        return [f"{INTERFEROGRAMS}/{name}" for name in ("mintpy.cfg", "baselines.csv", _HEIGHTS)]

    def disk_needed(self) -> float:
        return self._cells.area * _BYTES_IN_A_CELL * (len(_OF_A_PAIR) * len(self._pairs) + 3)

    def prepare(self) -> None:
        allow_open_files(len(_OF_A_PAIR) * len(self._pairs), "give the interferograms fewer neighbours")

    def _sensor_keys(self) -> dict[str, object]:
        """Return the keys that all files share. The Earth is a sphere that gives the centre of the grid its range and incidence."""
        renderer = self.renderer
        geometry = renderer.geometry
        scene = renderer.scene
        across, down = self._settings.looks
        angle = geometry.middle_incidence
        col, row = (np.array([side / 2]) for side in renderer.grid.box[2:])
        level = np.array([np.mean(renderer.terrain.heights.under_grid) if renderer.terrain else 0.0])
        slant_range = nominal_slant_range(angle)
        if scene.terrain and scene.terrain.orbit:
            slant_range = geometry.slant_range(col, row, level).item()
        orbit_radius = math.hypot(
            EQUATORIAL_RADIUS + slant_range * math.cos(angle), slant_range * math.sin(angle)
        )
        slant_spacing = geometry.spacing[0] * math.sin(angle)
        centre_bin = (
            col.item() if renderer.is_on_grid else geometry.radar_coordinates(col, row, level)[0].item()
        )
        band = scene.speckle.response or Response()
        return {
            "PLATFORM": "specklesim",
            "WAVELENGTH": scene.speckle.wavelength,
            "RLOOKS": across,
            "ALOOKS": down,
            "NCORRLOOKS": max(across * band.x.bandwidth, 1) * max(down * band.y.bandwidth, 1),
            "RANGE_PIXEL_SIZE": slant_spacing * across,
            "AZIMUTH_PIXEL_SIZE": geometry.spacing[1] * down,
            "STARTING_RANGE": slant_range + (renderer.window.col + across / 2 - centre_bin) * slant_spacing,
            "EARTH_RADIUS": EQUATORIAL_RADIUS,
            "HEIGHT": orbit_radius - EQUATORIAL_RADIUS,
            "HEADING": geometry.heading,
            "ORBIT_DIRECTION": "ascending" if math.cos(math.radians(geometry.heading)) >= 0 else "descending",
            "ANTENNA_SIDE": 1 if scene.terrain and scene.terrain.look == "left" else -1,
            "CENTER_LINE_UTC": 0,
        }

    def _open(self, folder: Path, stack: ExitStack) -> list[Write]:
        """Open the files of the geometry and then those of each pair, in the order of `_bands`."""
        keys = self._sensor_keys()
        georef = Georef()
        if self.renderer.is_on_grid:
            georef = _upright(self.renderer.georef).moved(0, 0, *self._settings.looks)
            keys |= _map_keys(georef)
        files = {
            name: keys | {"P_BASELINE_TOP_HDR": 0, "P_BASELINE_BOTTOM_HDR": 0}
            for name in (_HEIGHTS, _INCIDENCE)
        }
        baselines = baselines_of(self.renderer.scene)
        for earlier, later in self._pairs:
            name = f"{self._dates[earlier]}-{self._dates[later]}"
            baseline = round(baselines[later] - baselines[earlier], 6)
            of_pair = keys | {
                "DATE12": name,
                "P_BASELINE_TOP_HDR": baseline,
                "P_BASELINE_BOTTOM_HDR": baseline,
            }
            files |= {pattern.format(name): of_pair for pattern in _OF_A_PAIR}
        return [
            stack.enter_context(_roi_pac_writer(folder / name, self._cells.shape, georef, own))
            for name, own in files.items()
        ]

    def _bands(self, cells: Box) -> list[Array]:
        """Render some cells, and return the bands of each file."""
        renderer = self.renderer
        across, down = looks = self._settings.looks
        box = Box(cells.col * across, cells.row * down, cells.width * across, cells.height * down)
        block = renderer.block(box.moved(*renderer.window[:2]))
        network = form_interferograms(block["observed"], block["phase"], self._settings)
        cosines = np.broadcast_to(
            renderer.geometry.line_of_sight(block.ground.points)[2], block.ground.box.shape
        )
        geometry = (block["height"], np.degrees(np.arccos(block.cropped(cosines))))
        files = [np.array([network.amplitude[0], cell_means(each, looks)]) for each in geometry]
        for wrapped, unwrapped, true_phase, coherence, amplitude in zip(*network[1:], strict=True):
            files.append(amplitude[None] ** 2 * np.exp(-1j * wrapped))
            files += [np.array([amplitude, each]) for each in (coherence, -unwrapped, -true_phase)]
        return files

    def _write_lookup(self, path: Path) -> None:
        """Write the column and the row of the interferograms for each point of a map of the ground that they show."""
        renderer = self.renderer
        terrain = renderer.terrain
        assert terrain
        looks = self._settings.looks
        ground = renderer.needed if renderer.needed.area else renderer.grid.known
        step = max(round(min(np.multiply(looks, terrain.geometry.spacing) / terrain.beam.spacing)), 1)
        nodes = Box(0, 0, math.ceil(ground.width / step), math.ceil(ground.height / step))
        corner = step // 2 + 0.5 - step / 2
        georef = _upright(renderer.grid.georef).moved(ground.col + corner, ground.row + corner, step, step)
        with _roi_pac_writer(path, nodes.shape, georef, _map_keys(georef)) as write:
            for part in nodes.blocks(_LOOKUP_SIDE, _LOOKUP_SIDE):
                box = Box(
                    ground.col + part.col * step,
                    ground.row + part.row * step,
                    part.width * step,
                    part.height * step,
                )
                picked = np.s_[step // 2 :: step, step // 2 :: step]
                cols, rows = (each[picked] for each in np.broadcast_arrays(*pixel_centres(box)))
                position = terrain.geometry.radar_coordinates(cols, rows, terrain.heights.read(box)[picked])
                write(
                    part,
                    np.array(
                        [(position[axis] - renderer.window[axis]) / looks[axis] - 0.5 for axis in (0, 1)]
                    ),
                )

    def _write_lists(self, folder: Path) -> None:
        template = _TEMPLATE + ("" if self.renderer.is_on_grid else _TEMPLATE_IN_RADAR_GEOMETRY)
        (folder / "mintpy.cfg").write_text(template, encoding="utf-8")
        with (folder / "baselines.csv").open("w", newline="", encoding="utf-8") as file:
            rows = zip(self._dates, baselines_of(self.renderer.scene), strict=True)
            csv.writer(file).writerows([("date", "baseline"), *rows])

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        # MintPy would take GDAL's own side files for those of another processor.
        with rasterio.Env(GDAL_PAM_ENABLED="NO"):
            self._write_network(self.folder / INTERFEROGRAMS, progress)

    def _write_network(self, folder: Path, progress: Progress) -> None:
        (folder / "truth").mkdir(parents=True, exist_ok=True)
        self._write_lists(folder)
        if not self.renderer.is_on_grid:
            self._write_lookup(folder / _LOOKUP)
        # A block's pairs take about as much room as its dates do.
        crowding = math.sqrt(max(self._settings.neighbours * 8 / math.prod(self._settings.looks), 1))
        width, height = (
            max(int(side / crowding) // looks, 1)
            for side, looks in zip(self.renderer.block_size, self._settings.looks, strict=True)
        )
        parts = list(self._cells.blocks(width, height))
        with ExitStack() as stack:
            writers = self._open(folder, stack)
            for done, (part, files) in enumerate(
                zip(parts, in_threads(self._bands, parts, self.job.threads, 1), strict=True), 1
            ):
                for write, bands in zip(writers, files, strict=True):
                    write(part, bands)
                progress(done, len(parts))
