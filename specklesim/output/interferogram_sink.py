"""The folder of interferograms, in ROI_PAC's files with a template for MintPy.

That format counts a growing range as positive, so its phases have the opposite sign to ours. Cells do not
line up with a render's blocks or chunks, so the stack is rendered once more at the end, in blocks of whole cells.
"""

import csv
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from specklesim.base.blocks import Array, Box, Progress, in_threads, pixel_centres
from specklesim.base.settings import report
from specklesim.base.staging import MARK
from specklesim.ground.baselines import baselines_of
from specklesim.ground.orbit import nominal_slant_range
from specklesim.ground.ruler import USUAL_PIXEL
from specklesim.output.sink import Job, Note, RenderSink
from specklesim.raster.formats.roi_pac import create_files, upright, write_bands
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
#: A block holds at most so many bytes and pixels. Each cell of each pair takes about so many bytes while it is formed.
_BLOCK_BYTES = 2**26
_MOST_PIXELS = 2**18
_PAIR_BYTES = 120
#: The files are written row by row, so blocks are up to so many times as wide as they are high, and up to so many pixels wide.
_BLOCK_ASPECT = 16
_WIDEST = 1024
#: The lookup table is computed over squares of so many of the grid's pixels.
_LOOKUP_SIDE = 256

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

    def _sensor_keys(self) -> dict[str, object]:
        """Return the keys that all files share. The Earth is a sphere that gives the grid's centre its range and incidence."""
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

    def _upright(self, georef: Georef) -> Georef:
        return upright(georef, self.renderer.grid.pixel_metres or USUAL_PIXEL)

    def _headers(self) -> dict[str, dict[str, object]]:
        """Return the keys of each file by its name, in the order of `_bands`: the geometry's first, and then each pair's."""
        keys = self._sensor_keys()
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
        return files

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

    def _write_lookup(self, folder: Path) -> None:
        """Write the column and the row of the interferograms for each point of a map of the ground that they show."""
        renderer = self.renderer
        terrain = renderer.terrain
        assert terrain
        looks = self._settings.looks
        ground = renderer.needed if renderer.needed.area else renderer.grid.known
        step = max(round(min(np.multiply(looks, terrain.geometry.spacing) / terrain.beam.spacing)), 1)
        nodes = Box(0, 0, math.ceil(ground.width / step), math.ceil(ground.height / step))
        corner = step // 2 + 0.5 - step / 2
        georef = self._upright(renderer.grid.georef).moved(
            ground.col + corner, ground.row + corner, step, step
        )
        create_files(folder, {_LOOKUP: {}}, nodes.shape, georef)
        picked = np.s_[step // 2 :: step, step // 2 :: step]
        side = max(_LOOKUP_SIDE // step, 1)
        for part in nodes.blocks(side, side):
            box = Box(*(step * each for each in part)).moved(ground.col, ground.row)
            cols, rows = (each[picked] for each in np.broadcast_arrays(*pixel_centres(box)))
            in_image = terrain.geometry.radar_coordinates(cols, rows, terrain.heights.read(box)[picked])
            in_cells = [(in_image[axis] - renderer.window[axis]) / looks[axis] - 0.5 for axis in (0, 1)]
            write_bands(folder / _LOOKUP, np.array(in_cells), part, nodes.width)

    def _write_lists(self, folder: Path) -> None:
        template = _TEMPLATE + ("" if self.renderer.is_on_grid else _TEMPLATE_IN_RADAR_GEOMETRY)
        (folder / "mintpy.cfg").write_text(template, encoding="utf-8")
        with (folder / "baselines.csv").open("w", newline="", encoding="utf-8") as file:
            rows = zip(self._dates, baselines_of(self.renderer.scene), strict=True)
            csv.writer(file).writerows([("date", "baseline"), *rows])

    def _cells_in_a_block(self) -> tuple[int, int]:
        """Return how many cells are rendered at once along x and y."""
        across, down = self._settings.looks
        pair_bytes = _PAIR_BYTES * len(self._pairs) / (across * down)
        area = min(
            _BLOCK_BYTES / (self.renderer.pixel_bytes + self.renderer.sensor.memory_bytes + pair_bytes),
            _MOST_PIXELS,
        )
        width = min(math.sqrt(area * _BLOCK_ASPECT), _WIDEST, self.renderer.window.width)
        return max(int(width) // across, 1), max(int(area / width) // down, 1)

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        renderer = self.renderer
        folder = self.folder / INTERFEROGRAMS
        (folder / "truth").mkdir(parents=True, exist_ok=True)
        self._write_lists(folder)
        georef = Georef()
        if renderer.is_on_grid:
            georef = self._upright(renderer.georef).moved(0, 0, *self._settings.looks)
        else:
            self._write_lookup(folder)
        headers = self._headers()
        create_files(folder, headers, self._cells.shape, georef)
        parts = list(self._cells.blocks(*self._cells_in_a_block()))
        for done, files in enumerate(in_threads(self._bands, parts, self.job.threads, ahead=1)):
            for name, bands in zip(headers, files, strict=True):
                write_bands(folder / name, bands, parts[done], self._cells.width)
            progress(done + 1, len(parts))
