"""A render whose observed image is a Sentinel-1 IW GRD for each date, in the SAFE format. Its truth stays in GeoTIFFs.

Readers parse the names of the folder and of its files, so those are as ESA gives them. The manifest, every XML file and
the TIFF tags say that the product is simulated.
"""

import hashlib
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from scipy.constants import speed_of_light

from specklesim.base.blocks import Array, Box, Progress
from specklesim.base.resources import allow_open_files
from specklesim.base.settings import report
from specklesim.base.staging import MARK
from specklesim.errors import warn
from specklesim.ground.orbit import DAYS_IN_A_CYCLE, ORBITS_IN_A_CYCLE
from specklesim.images.annotation import MANIFEST
from specklesim.output.geotiff_sinks import TruthSink
from specklesim.output.safe_annotation import SwathAnnotation, sigma_gains
from specklesim.output.sink import Job, Note, geotiff_layout
from specklesim.raster.formats.geotiff import Layout, geotiff_writer
from specklesim.raster.georeferencing.georef import Georef
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.scene.schema import source_name
from specklesim.speckle.quantities import as_intensity
from specklesim.speckle.response import SENTINEL1_WAVELENGTH
from specklesim.stats.polarimetry import is_cross_polarized
from specklesim.version import __version__

NOTICE = f"This product is simulated: no radar acquired it. {MARK} {__version__}."
#: A digital number of 0 marks a gap, so a pixel with data has at least 1.
_LARGEST_NUMBER = np.iinfo(np.uint16).max
#: The missions that ESA's schema knows, each with the absolute orbit that starts one of its cycles.
_CYCLE_STARTS = {"S1A": 73, "S1B": 27}
#: The nominal orbit is numbered from Sentinel-1A's launch.
_LAUNCH = date(2014, 4, 3)
_MAX_ORBIT_NUMBER = 999_999
#: Readers ask for these rates of IW, in hertz. The simulation uses none of them.
_INSTRUMENT = {"range_sampling_rate": 64_345_238.1, "pulse_rate": 1717.129, "azimuth_frequency": 486.486}
#: Each kind of file of one polarization: its path, and the schema by which the manifest tells them apart.
_FILES = {
    "annotation": ("annotation/{}.xml", "s1Level1ProductSchema"),
    "noise": ("annotation/calibration/noise-{}.xml", "s1Level1NoiseSchema"),
    "calibration": ("annotation/calibration/calibration-{}.xml", "s1Level1CalibrationSchema"),
    "measurement": ("measurement/{}.tiff", "s1Level1MeasurementSchema"),
}


def digital_numbers(renderer: Renderer, intensity: Array, box: Box) -> Array:
    """Round σ⁰ over a box of the image to the digital numbers of a GRD, as float32 with NaN in the gaps."""
    gains = sigma_gains(renderer, np.arange(box.col, box.col + box.width)).astype(np.float32)
    return np.clip(np.rint(np.sqrt(intensity) * gains), 1, _LARGEST_NUMBER)


class Channel(NamedTuple):
    """This is one polarization of a product. `axis` is its index in the scene, and `stem` names its files."""

    polarization: str
    axis: int
    number: str
    stem: str

    def path(self, kind: str) -> str:
        return _FILES[kind][0].format(self.stem)


class Product:
    """A product is the image of one `day`. Every date has the same orbit, and the same time of day."""

    #: No real data take has this number.
    data_take = 1

    def __init__(self, swath: SwathAnnotation, day: date, polarizations: tuple[str, ...]) -> None:
        self._swath = swath
        geometry = swath.geometry
        first_line = geometry.orbit.epoch + timedelta(seconds=float(swath.line_times(np.array(0))))
        self._epoch = geometry.orbit.epoch + (day - first_line.date())
        self.start = self.line_time(0)
        self.stop = self.line_time(swath.height - 1)
        self.node_time = self.time(geometry.orbit.node_time)

        real = geometry.annotation
        self.mission = real.mission if real and real.mission in _CYCLE_STARTS else "S1A"
        known_number, known_day = (real.orbit_number, real.start.date()) if real else (0, _LAUNCH)
        number = known_number + (day - known_day).days * ORBITS_IN_A_CYCLE // DAYS_IN_A_CYCLE
        self.orbit_number = min(max(number, 1), _MAX_ORBIT_NUMBER)
        cycles, within = divmod(self.orbit_number - _CYCLE_STARTS[self.mission], ORBITS_IN_A_CYCLE)
        self.cycle = max(cycles + 1, 1)
        self.relative_orbit = within + 1

        times = [f"{datetime.fromisoformat(each):%Y%m%dT%H%M%S}" for each in (self.start, self.stop)]
        identity = [*times, f"{self.orbit_number:06d}", f"{self.data_take:06X}"]
        like_first = sorted(polarizations, key=is_cross_polarized)
        self.channels = []
        for place, name in enumerate(like_first, 1):
            stem = "-".join([self.mission, "iw-grd", name, *identity, f"{place:03d}"]).lower()
            self.channels.append(Channel(name, polarizations.index(name), f"{place:03d}", stem))
        first = like_first[0]
        if len(polarizations) > 1:
            kind = f"D{first[0]}"
        elif not is_cross_polarized(first):
            kind = f"S{first[0]}"
        else:
            kind = first
        self.name = "_".join([self.mission, f"IW_GRDH_1S{kind}", *identity, "0000.SAFE"])

    def time(self, seconds: float) -> str:
        """Write a time of the orbit as UTC on the product's day."""
        return (self._epoch + timedelta(seconds=float(seconds))).isoformat(timespec="microseconds")

    def line_time(self, line: int) -> str:
        return self.time(float(self._swath.line_times(np.array(line))))


def _manifest_entry(folder: Path, channel: Channel, kind: str) -> dict[str, object]:
    path = folder / channel.path(kind)
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    return {
        "id": kind + channel.stem.replace("-", ""),
        "name": channel.path(kind),
        "schema": _FILES[kind][1],
        "media_type": "text/xml" if path.suffix == ".xml" else "application/octet-stream",
        "size": path.stat().st_size,
        "checksum": checksum,
    }


class SafeSink(TruthSink):
    finishing_work = 0.05

    def __init__(self, job: Job, chunk: Box) -> None:
        super().__init__(job, chunk)
        scene = self.renderer.scene
        if min(self.renderer.window.shape) < 2:
            text = "a GRD needs two lines and two columns for its geolocation grid; make the window larger"
            raise report(source_name(scene), [(("output", "window"), text)])
        self._swath = SwathAnnotation(self.renderer)
        polarizations = scene.speckle.polarizations or ()
        self.products = [Product(self._swath, day, polarizations) for day in scene.speckle.calendar]

    def names(self) -> list[str]:
        return [product.name for product in self.products] + super().names()

    def first_files(self) -> list[str]:
        return [f"{product.name}/{MANIFEST}" for product in self.products] + super().names()

    def disk_needed(self) -> float:
        images = sum(len(product.channels) for product in self.products)
        return super().disk_needed() + images * self._measurement_layout(Georef()).size

    def _measurement_layout(self, georef: Georef) -> Layout:
        layout = geotiff_layout(self.renderer, self.renderer.layers["observed"])
        tags = {
            **layout.tags,
            "quantity": "amplitude",
            "simulated": NOTICE,
            # Orfeo ToolBox knows a product by the start of this.
            "TIFFTAG_IMAGEDESCRIPTION": f"Sentinel-1 IW GRD HR L1. {NOTICE}",
        }
        del tags["polarizations"]  # each file holds one, and its name says which
        return Layout(layout.shape, np.uint16, georef, ("",), None, tags, block=layout.block, is_speckle=True)

    def open(self, stack: ExitStack) -> None:
        super().open(stack)
        # As in a real product, a control point has the numbers of its pixel, and not those of that pixel's centre.
        points = tuple(
            GroundControlPoint(
                point.line, point.pixel, point.longitude, point.latitude, point.height, str(number)
            )
            for number, point in enumerate(self._swath.tie_points, 1)
        )
        layout = self._measurement_layout(Georef(CRS.from_epsg(4326), None, points))
        count = len(super().names()) + sum(len(product.channels) for product in self.products)
        allow_open_files(count, "render fewer dates at a time")
        self._measurements = {}
        self._saturated = 0
        for number, product in enumerate(self.products):
            for channel in product.channels:
                path = self.folder / product.name / channel.path("measurement")
                path.parent.mkdir(parents=True, exist_ok=True)
                own = replace(layout, descriptions=(channel.polarization,))
                self._measurements[number, channel.axis] = stack.enter_context(geotiff_writer(path, own))

    def write(self, block: Block) -> None:
        super().write(block)
        observed = block["observed"].reshape(len(self.products), -1, *block.box.shape)
        for image, write in self._measurements.items():
            numbers = digital_numbers(
                self.renderer, as_intensity(observed[image], self.renderer.sensor.quantity), block.box
            )
            self._saturated += int(np.count_nonzero(numbers == _LARGEST_NUMBER))
            write(block.box.relative_to(self.chunk), np.fmax(numbers, 0))

    def close(self) -> Note:
        return {"saturated": np.array(self._saturated)}

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        import jinja2

        scene = self.renderer.scene
        saturated = sum(int(note["saturated"]) for _, note in notes)
        if saturated:
            warn(
                f"{source_name(scene)}: {saturated:,} pixels are cut off at about 40 dB, the most that a GRD's 16 bits "
                "hold, so they are under their truth; lower the brightest power_db or mean"
            )
        loader = jinja2.FileSystemLoader(Path(__file__).with_name("safe_templates"))
        templates = jinja2.Environment(
            loader=loader,
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
        )
        templates.globals.update(
            swath=self._swath,
            notice=NOTICE,
            version=__version__,
            instrument=_INSTRUMENT
            | {"frequency": speed_of_light / (scene.speckle.wavelength or SENTINEL1_WAVELENGTH)},
            looks={"rangeProcessing": int(np.ceil(scene.speckle.looks)), "azimuthProcessing": 1},
        )

        def write(path: Path, template: str, **facts: Any) -> None:
            lines = templates.get_template(f"{template}.xml").render(facts).splitlines()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("".join(f"{line}\n" for line in lines if line), encoding="utf-8")

        noises = [self._swath.noise(axis) for axis in range(self.renderer.sensor.channels)]
        for done, product in enumerate(self.products, 1):
            folder = self.folder / product.name
            for channel in product.channels:
                noise = noises[channel.axis]
                for kind in ("annotation", "calibration", "noise"):
                    write(folder / channel.path(kind), kind, product=product, channel=channel, noise=noise)
            files = [
                [_manifest_entry(folder, channel, kind) for kind in _FILES] for channel in product.channels
            ]
            write(folder / MANIFEST, "manifest", product=product, files=files)
            progress(done, len(self.products))
