"""What a Sentinel-1 product's XML files say of its acquisition: its orbit, its timing, its ground range and its noise.

xarray-sentinel decodes them by ESA's schema. The pixels are not needed, so a product may come without them.
A single-look product gives only its orbit and its frame, as it has no ground range.
"""

import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.resources import extra
from specklesim.errors import InputError
from specklesim.stats.polarimetry import is_cross_polarized

MANIFEST = "manifest.safe"
#: The files that are read, below the product's own folder. Those that macOS leaves start with a dot.
_MEMBER = re.compile(r"((?:[^/.][^/]*/)??)(manifest\.safe|annotation/(?:calibration/)?[^/.][^/]*\.xml)")
#: In bytes. A real file of these has a few million.
_MAX_FILE = 10**8
#: Fewer state vectors than this do not describe an orbit.
_LEAST_STATES = 4
#: One polynomial follows the state vectors that lie within so many seconds of the product's middle.
_STATE_SECONDS = 150
#: A product is kept once it is read, as each sample of a dataset asks for it again.
_PRODUCTS_KEPT = 4
#: In metres a second. SciPy has it too, but takes long to import for each scene that is read.
_SPEED_OF_LIGHT = 299_792_458

Element = dict[str, Any]


def decode_elements(text: bytes, kind: str, element: str) -> list[Element]:
    """Return every such element of an "annotation", "calibration" or "noise" file."""
    decode = extra("xarray_sentinel.esa_safe", "sentinel1").parse_tag_as_list
    # Products from before March 2018 have only the range noise, under other names.
    text = re.sub(rb"noise(Vector|Lut)", rb"noiseRange\1", text)
    return decode(io.BytesIO(text), f"//{element}", kind)


def numbers_in(element: Element, key: str) -> Array:
    return np.array(element[key]["$"].split(), float)


class NoiseTable(NamedTuple):
    """This is one sub-swath's noise, from its `first_pixel` on: σ⁰ at some `pixels`, and a gain at some `lines`."""

    first_pixel: int
    pixels: Array
    sigma0: Array
    lines: Array
    gains: Array


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, ParseError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: its annotation is damaged, or is not Sentinel-1's; download the product again"
        ) from None


class Annotation:
    """An annotation describes one acquisition. `files` holds the product's XML by name.

    Times are seconds from `start`, the time of the first line. `spacing` is in metres, along range and along the track.
    `tie_points` has a row of longitude, latitude and height for each point of the geolocation grid, and `time_span`
    and `range_span` are their extremes.
    """

    def __init__(self, path: Path, files: Mapping[str, bytes]) -> None:
        self.path = path
        self.files = files
        names = sorted(name for name in files if re.fullmatch(r"annotation/[^/]*", name))
        if not names:
            raise InputError(
                f"{path}: holds no annotation; name a Sentinel-1 product's .SAFE folder or its zip"
            )
        headers = {name: decode_elements(files[name], "annotation", "adsHeader")[0] for name in names}
        self._file_names = {header["polarisation"]: Path(name).name for name, header in headers.items()}
        header = headers[names[0]]
        self.is_ground_range = header["productType"] == "GRD"
        self.mission: str = header["missionId"]
        self.mode: str = header["mode"]
        self.orbit_number = int(header["absoluteOrbitNumber"])
        self._read_image(files[names[0]])
        self._read_tie_points([files[name] for name in names])
        self._read_orbit(files[names[0]])
        self._noise_tables: dict[tuple[str, int], list[NoiseTable]] = {}

    def _seconds(self, time: str) -> float:
        return (datetime.fromisoformat(time) - self.start).total_seconds()

    def _read_image(self, text: bytes) -> None:
        (image,) = decode_elements(text, "annotation", "imageInformation")
        self.start = datetime.fromisoformat(image["productFirstLineUtcTime"])
        self.node_time = self._seconds(image["ascendingNodeTime"])
        self.line_interval = float(image["azimuthTimeInterval"])
        self.width = int(image["numberOfSamples"])
        self.height = int(image["numberOfLines"])
        self.spacing = (40.0, 40.0) if self.mode == "EW" else (10.0, 10.0)  # those of the mode's usual GRD
        if not self.is_ground_range:
            return
        self.spacing = (float(image["rangePixelSpacing"]), float(image["azimuthPixelSpacing"]))
        records = decode_elements(text, "annotation", "coordinateConversionList/coordinateConversion")
        self._conversions = {
            self._seconds(each["azimuthTime"]): numbers_in(each, "grsrCoefficients") for each in records
        }
        if not records:
            raise ValueError("a GRD has polynomials of ground range")

    def _read_tie_points(self, texts: list[bytes]) -> None:
        """Read the geolocation grid, of which each sub-swath of a single-look product has its own."""
        texts = texts[:1] if self.is_ground_range else texts
        points = [
            each for text in texts for each in decode_elements(text, "annotation", "geolocationGridPoint")
        ]
        self.tie_points = np.array(
            [[each[key] for key in ("longitude", "latitude", "height")] for each in points], float
        )
        times = [self._seconds(each["azimuthTime"]) for each in points]
        ranges = [each["slantRangeTime"] * _SPEED_OF_LIGHT / 2 for each in points]
        self.time_span = (min(times), max(times))
        self.range_span = (min(ranges), max(ranges))

    def _read_orbit(self, text: bytes) -> None:
        middle = sum(self.time_span) / 2
        by_time = {
            self._seconds(each["time"]): each
            for each in decode_elements(text, "annotation", "orbitList/orbit")
        }
        self.state_times = np.array(sorted(time for time in by_time if abs(time - middle) <= _STATE_SECONDS))
        if len(self.state_times) < _LEAST_STATES:
            raise ValueError("too few state vectors")
        self.positions, self.velocities = (
            np.array([[by_time[time][key][axis] for time in self.state_times] for axis in "xyz"], float)
            for key in ("position", "velocity")
        )

    @property
    def polarizations(self) -> tuple[str, ...]:
        """Return the polarizations that were acquired, the like one first. A download may hold only one of them."""
        listed = re.findall(rb"transmitterReceiverPolarisation>([HV]{2})<", self.files.get(MANIFEST, b""))
        names = {name.decode() for name in listed} or set(self._file_names)
        return tuple(sorted(names, key=is_cross_polarized))

    def save(self, path: Path) -> None:
        """Write the XML files to a zip, from which they can be read again."""
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in self.files.items():
                archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)

    def slant_range_polynomial(self, time: float) -> Array:
        """Return the coefficients that give slant range from ground range, from the record nearest to this time."""
        return self._conversions[min(self._conversions, key=lambda each: abs(each - time))]

    def noise_tables(self, polarization: str | None, line: int) -> list[NoiseTable]:
        """Return each sub-swath's noise about a line, or nothing if the product lacks a GRD's tables.

        A polarization that has no tables of its own takes the other one's.
        """
        for name in sorted(self._file_names, key=lambda name: name != polarization):
            noise, calibration = (
                self.files.get(f"annotation/calibration/{kind}-{self._file_names[name]}")
                for kind in ("noise", "calibration")
            )
            if noise and calibration and self.is_ground_range:
                if (name, line) not in self._noise_tables:
                    with _damage_named(self.path):
                        self._noise_tables[name, line] = _noise_tables(noise, calibration, line)
                return self._noise_tables[name, line]
        return []


def _noise_tables(noise: bytes, calibration: bytes, line: int) -> list[NoiseTable]:
    def nearest(vectors: list[Element]) -> Element:
        return min(vectors, key=lambda vector: abs(vector["line"] - line))

    along_range = nearest(decode_elements(noise, "noise", "noiseRangeVector"))
    gains = nearest(decode_elements(calibration, "calibration", "calibrationVector"))
    pixels = numbers_in(along_range, "pixel")
    sigma0 = numbers_in(along_range, "noiseRangeLut")
    sigma0 /= np.interp(pixels, numbers_in(gains, "pixel"), numbers_in(gains, "sigmaNought")) ** 2

    by_swath: dict[str, list[Element]] = {}
    for block in decode_elements(noise, "noise", "noiseAzimuthVector"):
        by_swath.setdefault(block["swath"], []).append(block)
    tables = []
    for _, blocks in sorted(by_swath.items()):
        blocks.sort(key=lambda block: block["firstAzimuthLine"])
        own = next((block for block in blocks if line <= block["lastAzimuthLine"]), blocks[-1])
        is_own = (sigma0 > 0) & (pixels >= own["firstRangeSample"]) & (pixels <= own["lastRangeSample"])
        lines, scalloping = (
            np.concatenate([numbers_in(block, key) for block in blocks])
            for key in ("line", "noiseAzimuthLut")
        )
        if is_own.any():
            tables.append(
                NoiseTable(own["firstRangeSample"], pixels[is_own], sigma0[is_own], lines, scalloping)
            )
    if not by_swath and sigma0.any():  # a zero marks the image's blank border
        tables.append(NoiseTable(0, pixels[sigma0 > 0], sigma0[sigma0 > 0], np.zeros(1), np.ones(1)))
    return tables


def _members(path: Path) -> dict[str, Path | zipfile.Path]:
    """Return the XML files of the product at `path`, by their names within it."""
    if path.name == MANIFEST:
        path = path.parent
    elif path.suffix.lower() == ".xml":
        if path.parent.name != "annotation":
            return {f"annotation/{path.name}": path}
        path = path.parent.parent
    found: dict[str, Path | zipfile.Path]
    if path.is_dir():
        patterns = (MANIFEST, "annotation/**/*.xml")
        files = [file for top in ("", "*.SAFE/") for pattern in patterns for file in path.glob(top + pattern)]
        found = {file.relative_to(path).as_posix(): file for file in files}
    elif zipfile.is_zipfile(path):
        archive = zipfile.ZipFile(path)
        names = [each.filename for each in archive.infolist() if each.file_size <= _MAX_FILE]
        found = {name: zipfile.Path(archive, name) for name in names}
    else:
        raise InputError(f"{path}: not a Sentinel-1 product; name its .SAFE folder or its zip")
    matches = list(filter(None, map(_MEMBER.fullmatch, found)))
    if len({match[1] for match in matches}) > 1:
        raise InputError(f"{path}: holds several products; name the one to take")
    return {match[2]: found[match[0]] for match in matches}


def annotation_files(path: Path) -> list[Path]:
    """List the files on disk from which a product's annotation is read."""
    with _damage_named(path):
        return [each for each in _members(path).values() if isinstance(each, Path)] or [path]


@lru_cache(maxsize=_PRODUCTS_KEPT)
def _read(path: Path, _stamps: tuple[tuple[int, int], ...]) -> Annotation:
    return Annotation(path, {name: file.read_bytes() for name, file in sorted(_members(path).items())})


def read_annotation(path: Path) -> Annotation:
    """Read a product's annotation from its folder, its zip, its manifest or the annotation file itself."""
    with _damage_named(path):
        stats = [file.stat() for file in annotation_files(path)]
        return _read(path, tuple((each.st_mtime_ns, each.st_size) for each in stats))
