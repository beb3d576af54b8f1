"""The bands of a user's images: each one date of one polarization, however many stored bands make it up."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.errors import InputError
from specklesim.images.hints import is_complex_part
from specklesim.images.intensity import ComputedImage, MatrixImage, RadarImage
from specklesim.raster.formats.polsarpro import elements, from_elements
from specklesim.raster.georeferencing.aligning import Alignment, Read
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.reading.reader import Raster
from specklesim.raster.reading.sources import BandHeader
from specklesim.speckle.quantities import QUANTITIES

_PART = re.compile(r"(?<![a-z0-9])(?:(i|re|real)|q|im|imag|imaginary)(?![a-z0-9])", re.IGNORECASE)
#: An element of a matrix: C12_real in PolSARpro, C12__re in nd, and C12_real_slv1_13Jan2024 in a stack of SNAP's.
ELEMENT = r"([CT][1-4]{2})(?:_+(re|im)(?:al|ag)?)?(?:_(?:mst|slv|ref|sec)\d*_\w+)?"
_PART_SUFFIXES = {"": "", "re": "_real", "im": "_imag"}
#: Flat ground of 0 dB with ten looks or more varies evenly about zero too, but mostly by less than this.
_SMOOTH_DB = 2
_COMPLEX = np.dtype(np.complex64)


@dataclass(frozen=True, eq=False)
class ImageBand:
    """A band is one date of one polarization, and `read` gives a box of its stored values as floats, with NaN for nodata.

    What is unknown is None or empty.

    It is band `number` of `count` in the `variable` of a file, or lies at `index` in an array that `path` names.
    One of a kind of `matrix`, such as "C3", holds all polarizations, and reads as (p, p, rows, cols). Its
    `channels` are each `part_of` it.
    `calibration` gives the same image calibrated, for a product that has the tables.
    """

    read: Read
    box: Box
    georef: Georef
    header: BandHeader
    path: Path
    variable: str = ""
    number: int = 1
    count: int = 1
    index: tuple[int, ...] | None = None
    tags: Mapping[str, str] = field(default_factory=dict)
    rasters: tuple[Raster, ...] = ()
    product: str = ""
    date: datetime.date | None = None
    polarization: str | None = None
    quantity: str | None = None
    looks: float | None = None
    matrix: str = ""
    part_of: "ImageBand | None" = None
    calibration: Callable[["ImageBand", str | None, bool], Read] | None = None
    is_calibrated: bool = False
    is_aligned: bool = False
    finds_gaps: bool = True

    @property
    def name(self) -> str:
        return self.header.name or ""

    @property
    def title(self) -> str:
        """Return what messages call it."""
        if self.count > 1 or self.variable:
            return f"{self.path}, band {self.name.removeprefix('band ') or self.number}"
        return str(self.path)

    @property
    def is_complex(self) -> bool:
        return self.header.dtype.kind == "c" and not self.matrix

    @cached_property
    def image(self) -> RadarImage:
        if self.is_calibrated:
            return ComputedImage(self.read, self.box, self.title)
        kind = MatrixImage if self.matrix else RadarImage
        return kind(self.read, self.box, self.quantity or "intensity", self.title, self.finds_gaps)

    @property
    def read_quantity(self) -> str | None:
        """Return the quantity that `read` gives, if it is known. Complex data is detected as this."""
        if self.is_calibrated or (self.is_complex and not self.quantity):
            return "intensity"
        return self.quantity

    def close(self) -> None:
        """Free its files. A later read opens them again."""
        for raster in self.rasters:
            raster.close()

    def cropped(self, window: Box) -> "ImageBand":
        def read(box: Box) -> Array:
            return self.read(box.moved(window.col, window.row))

        georef = self.georef.moved(window.col, window.row)
        part_of = self.part_of and self.part_of.cropped(window)
        return replace(self, read=read, box=window.relative_to(window), georef=georef, part_of=part_of)

    def on_grid_of(self, other: "ImageBand") -> "ImageBand":
        """Return it on another's grid, by nearest neighbour, with NaN where it does not reach."""
        alignment = Alignment(self, other.georef, other.box, str(other.path))
        if alignment.stretches and self.box == other.box:
            return self
        if not alignment.by_georef or self.matrix:
            raise InputError(
                f"{self.title} has the shape {self.box.shape} and {other.title} has {other.box.shape}, and no "
                "georeferencing aligns them; put them on one grid, or give each alone"
            )
        missing = np.result_type(self.header.dtype, float).type(np.nan)
        read = partial(alignment.read, self.read, missing=missing)
        return replace(self, read=read, box=other.box, georef=other.georef, is_aligned=True)

    def channel_covariance(self, box: Box) -> Array:
        """Return a band of matrices as the covariance of its channels, with NaN in the gaps."""
        from specklesim.stats.polarimetry import PAULI, lexicographic_scale

        matrices = self.image.read_with_nan(box)
        if self.matrix.startswith("T"):
            basis = PAULI if self.matrix == "T3" else PAULI[:2, ::2]
            matrices = np.einsum("ji,jkrc,kl->ilrc", basis, matrices, basis)
        return matrices / lexicographic_scale(len(matrices))[..., None, None]

    @property
    def matrix_polarizations(self) -> tuple[str, ...]:
        if self.matrix.endswith("3"):
            return ("HH", "HV", "VV")
        return tuple(self.tags.get("polarizations", "").split()) or ("band 1", "band 2")

    def channels(self) -> list["ImageBand"]:
        """Return the intensity of each polarization of a band of matrices. Any other band is its only channel."""
        if not self.matrix:
            return [self]

        def power(channel: int, box: Box) -> Array:
            return self.channel_covariance(box)[channel, channel].real

        band = replace(
            self, matrix="", part_of=self, quantity="intensity", count=int(self.matrix[1]), index=None
        )
        return [
            replace(band, read=partial(power, i), header=BandHeader(np.dtype(float), name), polarization=name)
            for i, name in enumerate(self.matrix_polarizations)
        ]


def tagged_quantity(raster: Raster) -> str | None:
    """Return the quantity in the tag of a file that is read as one channel.

    A covariance is refused, as it would be squared.
    """
    tagged = raster.tags.get("quantity", "").lower()
    if tagged == "covariance" and raster.dtype.kind == "c":
        raise InputError(
            f"{raster.path}: holds covariance matrices, and one channel is needed here; render the scene as intensity, "
            'or in the format "polsarpro" and choose the band C11'
        )
    return tagged if tagged in QUANTITIES else None


def _stored_values(raster: Raster, band: int, nodata: float | None, box: Box) -> Array:
    """Read a band's stored values. A picture with a palette of greys gives those greys, not their indexes."""
    values = raster.read_floats(box, band, nodata)
    colours = np.array(list(raster.headers[band].palette.values()), float).reshape(-1, 4)[:, :3]
    if len(colours) and not np.ptp(colours, axis=1).any():
        return np.interp(values, np.arange(len(colours)), colours[:, 0])
    return values


def raster_bands(raster: Raster, nodata: float | None) -> list[ImageBand]:
    raster.close()  # there may be thousands, and those that are used open again
    bands = []
    for index, header in enumerate(raster.headers):
        # NITF says which band is I and which is Q in a tag.
        header = replace(header, name=header.name or header.tags.get("NITF_ISUBCAT"))
        if nodata is not None:
            header = replace(header, nodata=nodata)
        read = partial(_stored_values, raster, index, nodata)
        band = ImageBand(read, raster.box, raster.georef, header, raster.path, raster.variable)
        number = raster.indexes[index] + 1
        bands.append(replace(band, number=number, count=raster.bands, tags=raster.tags, rasters=(raster,)))
    return bands


def _joined(parts: list[ImageBand], read: Read, name: str, matrix: str = "") -> ImageBand:
    """Make one band that is read from several."""
    for part in parts:
        if part.box != parts[0].box:
            raise InputError(f"{part.title} has another size than {parts[0].title}; copy them again")
    header = BandHeader(_COMPLEX, name or None, scale=parts[0].header.scale)
    rasters = tuple(raster for part in parts for raster in part.rasters)
    return replace(
        parts[0], read=read, header=header, rasters=rasters, matrix=matrix, variable="", count=1, index=None
    )


def complex_part(name: str) -> tuple[str, str]:
    """Return "I" or "Q" if a name says so, and the rest of the name.

    >>> complex_part("q_IW1_VV"), complex_part("VV")
    (('Q', 'IW1_VV'), ('', 'VV'))
    """
    found = _PART.search(name)
    if not found:
        return "", name
    return "I" if found[1] else "Q", _PART.sub("", name, count=1).strip("_ -.")


def _complex_band(real: ImageBand, imaginary: ImageBand, name: str) -> ImageBand:
    def read(box: Box) -> Array:
        parts = np.array([real.read(box), imaginary.read(box)])
        if real.header.nodata == 0:  # one part alone is often zero in a pixel that has data
            parts[np.isnan(parts) & ~np.isnan(parts).all(axis=0)] = 0
        return parts[0] + 1j * parts[1]

    return _joined([real, imaginary], read, name)


def _are_i_and_q(first: ImageBand, second: ImageBand, quantity: str | None) -> bool:
    """Judge the two bands of a file by their pixels, where their names say nothing. `quantity` is what the user said."""
    if first.tags.get("quantity") in QUANTITIES:
        return False
    for band in (first, second):
        if band.header.dtype.kind not in "if" or band.polarization != first.polarization:
            return False
    tiles = [*first.image.sample, *second.image.sample]
    if quantity == "db" and all((np.abs(tile) > _SMOOTH_DB).mean() < 0.5 for tile in tiles):
        return False
    return is_complex_part(tiles)


def _with_complex_pairs(bands: list[ImageBand], quantity: str | None) -> list[ImageBand]:
    groups: dict[object, list[ImageBand]] = defaultdict(list)
    for band in bands:
        part, rest = complex_part(band.name or band.path.stem)
        if part:
            groups[band.path if band.name else band.path.parent, rest].append(band)
        else:
            groups[band.path, band.variable, band.count == 2 or id(band)].append(band)
    replaced: dict[ImageBand, ImageBand | None] = {}
    for pair in (group for group in groups.values() if len(group) == 2):
        parts = {complex_part(band.name or band.path.stem)[0]: band for band in pair}
        if parts.keys() == {"I", "Q"}:
            name = complex_part(pair[0].name)[1]
            replaced |= {pair[0]: _complex_band(parts["I"], parts["Q"], name), pair[1]: None}
        elif _are_i_and_q(pair[0], pair[1], quantity):
            replaced |= {pair[0]: _complex_band(pair[0], pair[1], pair[0].variable), pair[1]: None}
    return list(filter(None, (replaced.get(band, band) for band in bands)))


def element_in(*names: str) -> str | None:
    """Return the element of a matrix that one of these names is, as PolSARpro spells it."""
    for name in names:
        if found := re.fullmatch(ELEMENT, name, re.IGNORECASE):
            return found[1].upper() + _PART_SUFFIXES[(found[2] or "").lower()]
    return None


def _of_elements(path: Path, found: dict[str, ImageBand]) -> ImageBand:
    """Join a real band for each element of a Hermitian matrix."""
    letter = min(name[0] for name in found)
    kind = letter + max(name[2] for name in found if name[0] == letter)
    if kind[1] not in "23":
        raise InputError(f"{path}: holds a {kind} matrix; convert it to C2, C3 or T3")
    names = [name for name, *_ in elements(kind)]
    missing = ", ".join(name for name in names if name not in found)
    if missing:
        raise InputError(
            f"{path}: its {kind} matrix lacks {missing}; copy it again, or choose one with --band"
        )

    def read(box: Box) -> Array:
        return from_elements(kind, {name: found[name].read(box) for name in names})

    return replace(_joined([found[name] for name in names], read, kind, kind), path=path)


def _of_entries(entries: list[ImageBand]) -> list[ImageBand]:
    """Join the complex bands of a render's covariance, which has one for every entry on every date."""
    polarizations = entries[0].tags.get("polarizations", "").split()
    size = len(polarizations) or (3 if len(entries) == 9 else 2)  # a dual-pol matrix may have no names
    if size not in (2, 3) or len(entries) % size**2:
        raise InputError(
            f"{entries[0].path}: holds covariance matrices, of which only a part was given; give all of them, "
            "or choose a polarization as in --band VV"
        )

    def date_and_channels(band: ImageBand) -> tuple[str, list[int]]:
        return str(band.date), [
            polarizations.index(word) for word in band.name.split() if word in polarizations
        ]

    def read(parts: list[ImageBand], box: Box) -> Array:
        return np.reshape([part.read(box) for part in parts], (size, size, *box.shape))

    if entries[0].count == 1:  # a file for each, in the order of their names
        entries = sorted(entries, key=date_and_channels)
    dates = [entries[first : first + size**2] for first in range(0, len(entries), size**2)]
    return [_joined(parts, partial(read, parts), "", f"C{size}") for parts in dates]


def is_matrix_entry(band: ImageBand) -> bool:
    return band.is_complex and band.tags.get("quantity") == "covariance"


def joined_bands(bands: list[ImageBand], quantity: str | None = None) -> list[ImageBand]:
    """Join the elements of matrices if there are any, and otherwise each pair of I and Q."""
    entries = list(filter(is_matrix_entry, bands))
    matrices = _of_entries(entries) if entries else []
    # The elements of each date of each file or folder. A variable or a file of one element has a band for each date.
    groups: dict[tuple[Path, object, int], dict[str, ImageBand]] = defaultdict(dict)
    for band in bands:
        if element := element_in(band.variable, band.name):
            groups[band.path, band.date, band.number if band.variable else 1][element] = band
        elif element := element_in(band.path.stem):
            groups[band.path.parent, band.date, band.number][element] = band
    for (path, _, number), found in groups.items():
        # Files named t11, t12 and t13 are dates, as an element off the diagonal has two parts.
        if len(found) > 1 and all(name[1] == name[2] or "_" in name for name in found):
            matrices.append(replace(_of_elements(path, found), number=number))
    return [replace(band, polarization=None) for band in matrices] or _with_complex_pairs(bands, quantity)
