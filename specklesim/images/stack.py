"""A user's image as one stack of dates and polarizations on one grid, which every command reads through."""

import datetime
import math
from collections import Counter
from collections.abc import Iterable, Iterator, MappingView, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias
from uuid import uuid4

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from specklesim.base.blocks import Array, Box
from specklesim.base.input_checks import StrPath
from specklesim.base.resources import extra, require_memory
from specklesim.base.text import count_text, summary
from specklesim.errors import InputError, choose, warn
from specklesim.images import hints
from specklesim.images.finding import find_bands
from specklesim.images.image_bands import ImageBand
from specklesim.images.sentinel1 import CALIBRATIONS
from specklesim.raster.formats.geotiff import carries_our_mark
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.georeferencing.xarray_grids import map_coordinates
from specklesim.raster.reading.reader import WindowLike, as_box, spread_boxes
from specklesim.raster.reading.sources import Band, as_band
from specklesim.speckle.quantities import QUANTITIES, check_looks

if TYPE_CHECKING:
    import xarray

#: The stack's grid is that of its first image with this share of the pixels of the largest, so never a sliver's.
_LARGE_ENOUGH = 0.5
#: A stack of more images than this closes each after reading it, as a process may hold only so many files.
_MAX_KEPT_OPEN = 64
_CHUNK_SIDE = 2048


@dataclass(frozen=True)
class ReadOptions:
    """These options are what the user says of an image, in flags or in keywords.

    If `tags_win`, `quantity` covers only untagged files.
    """

    bands: tuple[Band, ...] = ()
    quantity: str | None = None
    looks: float | None = None
    nodata: float | None = None
    calibrate: str | None = None
    denoise: bool = False
    tags_win: bool = False

    @classmethod
    def checked(
        cls,
        band: Band | Sequence[Band] | None,
        quantity: str | None,
        looks: float | None,
        nodata: float | None,
        calibrate: str | None,
        denoise: bool,
    ) -> "ReadOptions":
        if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
            raise InputError(f"nodata must be a number, not {nodata!r}")
        bands = band if isinstance(band, list | tuple) else [] if band is None else [band]
        return cls(
            tuple(map(as_band, bands)),
            choose(quantity, QUANTITIES, "quantity") if quantity else None,
            None if looks is None else check_looks(looks),
            nodata,
            choose(calibrate, CALIBRATIONS, "calibration") if calibrate else None,
            bool(denoise),
        )

    def over(self, earlier: "ReadOptions") -> "ReadOptions":
        """Return these options, with the earlier ones wherever these say nothing."""
        said = {key: value for key, value in vars(self).items() if value != getattr(ReadOptions, key)}
        return replace(earlier, **said)


def _quantity(band: ImageBand, options: ReadOptions) -> str | None:
    """Return the quantity in our own tag, or else the one given, or else that of anyone's tag or of the product."""
    tagged = band.tags.get("quantity", "").lower()
    known = tagged if tagged in QUANTITIES else band.quantity
    given = options.quantity
    if not given or known in (None, given) or (options.tags_win and tagged in QUANTITIES):
        return known or given
    # `despeckle` in release 0.1.0 wrote "intensity" where it had only assumed it.
    was_assumed = band.tags.get("release") == "0.1.0" and "filter" in band.tags and tagged == "intensity"
    if tagged in QUANTITIES and carries_our_mark(band.tags) and not was_assumed:
        warn(
            f"specklesim wrote {band.path} as {known}, so it is read as that and not as {given}; "
            'if its pixels were converted since, remove its tag "quantity"'
        )
        return known
    warn(
        f"{band.path} is {'tagged' if tagged else 'delivered'} as {known}, and is read as {given} as was asked"
    )
    return given


def _as_asked(band: ImageBand, options: ReadOptions) -> ImageBand:
    if band.matrix and options.quantity not in (None, "intensity"):
        raise InputError(
            f"{band.path}: matrices hold linear power, not {options.quantity}; leave out --quantity"
        )
    looks = options.looks
    with suppress(InputError):
        looks = looks or check_looks(band.tags.get("looks"))
    looks = looks or (1.0 if band.is_complex else band.looks)
    band = replace(band, looks=looks, finds_gaps=options.nodata is None or not np.isnan(options.nodata))
    if not (options.calibrate or options.denoise):
        return replace(band, quantity=_quantity(band, options))
    if band.calibration is None:
        raise InputError(
            f"{band.title}: only a Sentinel-1 GRD with its annotation has the tables for --calibrate and --denoise; "
            "give its .SAFE folder or its zip, or leave them out"
        )
    if options.quantity not in (None, band.quantity) and not options.tags_win:
        warn(f"{band.path} holds {band.quantity}, and calibrating gives intensity, so --quantity is ignored")
    read = band.calibration(band, options.calibrate, options.denoise)
    return replace(band, read=read, header=replace(band.header, nodata=None), is_calibrated=True)


def _by_polarization(bands: Sequence[ImageBand]) -> dict[str | None, list[ImageBand]]:
    """Group the bands, in order of date if all have one. Of two polarizations, the co-polarized one comes first."""
    if all(band.date for band in bands):
        bands = sorted(bands, key=lambda band: str(band.date))
    names = list(dict.fromkeys(band.polarization for band in bands))
    if len(names) > 2 and set(names) <= {"HH", "HV", "VH", "VV"}:
        names.sort(key=str)
    else:
        names.sort(key=lambda name: name in ("HV", "VH"))
    return {name: [band for band in bands if band.polarization == name] for name in names}


@dataclass(frozen=True, eq=False, repr=False)
class ImageStack:
    """A radar image, or dates and polarizations of the same ground, as `open_image` returns it. It reads only on demand.

    Parameters
    ----------
    bands
        Its images, in the order of their files, and all on one grid.
    left_out
        Each file or band that was passed over, and why.
    source, options
        What it was opened from, and how.

    Attributes
    ----------
    dims, shape
        Its axes are "date", "polarization", "row" and "column", less those that it lacks. Matrices also have "polarization_2".
    dates, polarizations
        Empty where no name gives them. Channels that have no names are called "band 1", "band 2" and so on.
    quantity
        What its files hold: "intensity", "amplitude", "db", "complex" or "covariance".
    looks
        None if nothing says.
    crs, transform, gcps
        Its georeferencing, as rasterio's.

    Examples
    --------
    >>> import numpy as np
    >>> import specklesim
    >>> specklesim.open_image(np.ones((3, 2, 40, 50)), looks=4).dims
    ('date', 'polarization', 'row', 'column')
    """

    bands: Sequence[ImageBand]
    left_out: Sequence[str] = ()
    source: object = None
    options: ReadOptions = ReadOptions()

    @cached_property
    def channels(self) -> dict[str | None, list[ImageBand]]:
        """Return the dates of each polarization."""
        return _by_polarization(self.bands)

    @cached_property
    def first(self) -> ImageBand:
        return next(iter(self.channels.values()))[0]

    @cached_property
    def by_date(self) -> list[dict[str | None, ImageBand]]:
        """Return the polarizations of each date. One may lack some, and a day may come twice."""
        are_dated = all(band.date for band in self.bands)
        dates: dict[tuple[str, int], dict[str | None, ImageBand]] = {}
        for name, bands in self.channels.items():
            seen: Counter[str] = Counter()
            for band in bands:
                day = str(band.date) if are_dated else ""
                dates.setdefault((day, seen[day]), {})[name] = band
                seen[day] += 1
        return [dates[key] for key in sorted(dates)]

    @property
    def dates(self) -> tuple[datetime.date, ...]:
        if not all(band.date for band in self.bands):
            return ()
        return tuple(filter(None, (next(iter(bands.values())).date for bands in self.by_date)))

    @property
    def polarizations(self) -> tuple[str, ...]:
        if self.first.matrix:
            return self.first.matrix_polarizations
        return tuple(name or "unnamed" for name in self.channels) if any(self.channels) else ()

    @property
    def _sizes(self) -> dict[str, int]:
        count = len(self.polarizations)
        sizes = {
            "date": len(self.by_date),
            "polarization": count,
            "polarization_2": count * bool(self.first.matrix),
        }
        box = self.first.box
        return {name: size for name, size in sizes.items() if size > 1} | {
            "row": box.height,
            "column": box.width,
        }

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self._sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._sizes.values())

    @property
    def quantity(self) -> str:
        if self.first.matrix:
            return "covariance"
        if all(band.is_complex for band in self.bands):
            return "complex"
        return self.first.quantity or "intensity"

    @property
    def looks(self) -> float | None:
        return self.first.looks

    @property
    def crs(self) -> CRS | None:
        return self.first.georef.crs

    @property
    def transform(self) -> Affine | None:
        return self.first.georef.transform

    @property
    def gcps(self) -> tuple[GroundControlPoint, ...]:
        return self.first.georef.gcps

    @property
    def files(self) -> list[Path]:
        return list(
            dict.fromkeys(path for band in self.bands for raster in band.rasters for path in raster.files)
        )

    @property
    def is_assumed(self) -> bool:
        """Return whether it is taken as intensity only because nothing says what it is."""
        return self.quantity == "intensity" and not self.first.quantity

    def label_of(self, band: ImageBand) -> str:
        """Return the words that distinguish a band from the others, such as "2024-01-13 VH"."""
        words = []
        if "date" in self.dims:
            number = next(n for n, bands in enumerate(self.by_date, 1) if band in bands.values())
            unit = "date" if len(self.channels) > 1 else "band"
            words.append(str(band.date) if len(set(self.dates)) == len(self.by_date) else f"{unit} {number}")
        if len(self.channels) > 1:
            words.append(band.polarization or "unnamed")
        return " ".join(words)

    def box_of(self, window: WindowLike | None) -> Box:
        """Return a window as a box, which must lie inside the image; with none, the whole image."""
        whole = self.first.box
        box = whole if window is None else as_box(window)
        if not whole.contains(box):
            raise InputError(
                f"{self.first.path}: the window {box.text} leaves the image, which is {whole.text}; correct it"
            )
        return box

    def cropped(self, window: WindowLike | None) -> "ImageStack":
        box = self.box_of(window)
        return (
            self if box == self.first.box else replace(self, bands=[band.cropped(box) for band in self.bands])
        )

    def intensities(self) -> "ImageStack":
        """Return the same stack with the power of each polarization in place of any matrices."""
        return replace(self, bands=[each for band in self.bands for each in band.channels()])

    def require_one_quantity(self) -> None:
        kinds = {band.read_quantity: band.title for band in self.bands}
        if len(kinds) > 1:
            first, second, *_ = kinds.values()
            raise InputError(f"{first} and {second} do not hold the same quantity; give each kind alone")

    def warn_if_not_intensity(self, looks: float | None) -> None:
        """Warn if a file is taken as intensity against the signs of its names or its pixels."""
        band = self.first
        if self.is_assumed and band.rasters:
            named = hints.hint_from_names(band.rasters[0], band.header)
            if doubt := hints.evidence_against_intensity(band.image.sample, named, looks):
                warn(f"{band.title} is taken as intensity, but {doubt}")

    def warn_if_unreadable(self) -> None:
        """Read a sample of the first image, and give as a warning whatever would stop a command."""
        try:
            for box in spread_boxes(self.first.box):
                self.first.image.read(box)
        except InputError as error:
            warn(str(error))

    def warn_if_dates_are_guessed(self) -> None:
        if (
            len(self.bands) == 2
            and self.first.count == 2
            and self.first.rasters
            and not self.first.is_complex
        ):
            raster = self.first.rasters[0]
            if not raster.has_named_bands:
                warn(
                    f"{raster.path}: its two bands have no names, and are taken as dates; two polarizations would mislead"
                )

    @property
    def dtype(self) -> type[np.inexact]:
        """Return the type that `read` gives."""
        is_double = self.first.header.dtype in (np.float64, np.complex128)
        if self.quantity in ("complex", "covariance"):
            return np.complex128 if is_double else np.complex64
        return np.float64 if is_double else np.float32

    def _read_date(self, date: int, box: Box) -> Array:
        """Return one date as (polarizations, rows, cols), or as matrices."""
        images = []
        for name in self.channels:
            band = self.by_date[date].get(name)
            if band is None:
                images.append(np.full(box.shape, np.nan))
                continue
            images.append(
                (band.image.read_stored if self.quantity == "complex" else band.image.read_with_nan)(box)
            )
            if len(self.bands) > _MAX_KEPT_OPEN:
                band.close()
        return np.array(images, self.dtype)

    def read(self, window: WindowLike | None = None) -> Array:
        """Read linear intensity, complex data or matrices, with NaN in the gaps. A window is (col, row, width, height)."""
        box = self.box_of(window)
        shape = (*self.shape[:-2], *box.shape)
        size = math.prod(shape) * np.dtype(self.dtype).itemsize
        require_memory(size, f"{self.first.path}: reading {shape}", "pass a window, or use to_xarray()")
        values = np.empty(shape, self.dtype)
        for date, of_date in enumerate(values.reshape(len(self.by_date), -1, *box.shape)):
            for part in box.blocks(_CHUNK_SIDE, _CHUNK_SIDE):
                of_date[:, *part.within(box)] = self._read_date(date, part).reshape(-1, *part.shape)
        return values

    def labelled(self, values: Any, window: Box, attributes: dict[str, Any]) -> "xarray.DataArray":
        """Give coordinates to an array that has this stack's axes, over a window of it."""
        coordinates = map_coordinates(self.first.georef.moved(window.col, window.row), window)
        along = {"date": np.array(self.dates, "datetime64[ns]"), "polarization": np.array(self.polarizations)}
        along["polarization_2"] = along["polarization"] if self.first.matrix else np.array([])
        coordinates |= {
            name: each if name in self.dims else each[0] for name, each in along.items() if len(each)
        }
        attributes = {key: value for key, value in attributes.items() if value} | {
            "grid_mapping": "spatial_ref"
        }
        return extra("xarray").DataArray(
            values, coordinates, (*self.dims[:-2], "y", "x"), "image", attributes
        )

    def to_xarray(self) -> "xarray.DataArray":
        """Return what `read` gives as a lazy, Dask-backed array, whose last axes are y and x. rioxarray reads its CRS."""
        dask_array = extra("dask.array")

        def chunk(block_info: Any) -> Array:
            (date, _), *_, (top, bottom), (left, right) = block_info[None]["array-location"]
            values = self._read_date(
                date if "date" in self.dims else 0, Box(left, top, right - left, bottom - top)
            )
            return values.reshape(block_info[None]["chunk-shape"])

        sides = {"date": 1, "row": _CHUNK_SIDE, "column": _CHUNK_SIDE}
        chunks = dask_array.core.normalize_chunks(tuple(sides.get(dim, -1) for dim in self.dims), self.shape)
        sample = np.empty((0,) * len(self.dims), self.dtype)
        values = dask_array.map_blocks(
            chunk, chunks=chunks, dtype=self.dtype, meta=sample, name=f"image-{uuid4()}"
        )
        quantity = self.quantity if self.quantity in ("complex", "covariance") else "intensity"
        return self.labelled(values, self.first.box, {"quantity": quantity, "looks": self.looks})

    def close(self) -> None:
        """Free its files. A later read opens them again."""
        for band in self.bands:
            band.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        looks = count_text(self.looks, "look") if self.looks else "unknown looks"
        quantity = self.quantity + " (assumed)" * self.is_assumed
        facts = axes_facts(self._sizes, self.dates, self.polarizations, self.first.georef)
        facts["left out"] = f"{len(self.left_out)}, which left_out lists" if self.left_out else ""
        return summary(
            f"ImageStack of {self.first.product or self.first.path.name}: {quantity}, {looks}", facts
        )


#: Whatever `open_image` takes.
ImageLike: TypeAlias = ImageStack | ArrayLike | StrPath | Iterable[StrPath]


def axes_facts(
    sizes: dict[str, int], dates: Sequence[datetime.date], polarizations: Sequence[str], georef: Georef
) -> dict[str, str]:
    """Return what an image or a render prints of its axes and its georeferencing."""
    return {
        "axes": ", ".join(f"{name} {size:,}" for name, size in sizes.items()),
        "dates": " to ".join(dict.fromkeys(map(str, (*dates[:1], *dates[-1:])))),
        "polarizations": ", ".join(polarizations),
        "georeferencing": georef.text,
    }


def opened(source: ImageLike, options: ReadOptions, name: str = "the image") -> ImageStack:
    """Open an image as `open_image` does, with options that are already checked.

    An image that is open is opened again if they say anything new.
    """
    if isinstance(source, ImageStack):
        if options.over(source.options) == source.options:
            return source
        return opened(source.source, options.over(source.options), name)  # type: ignore[arg-type]
    if isinstance(source, Iterator | Set | MappingView):  # paths, as from a folder's glob
        source = list(source)
    found, left_out = find_bands(source, options.bands, options.quantity, options.nodata, name)
    bands = [_as_asked(band, options) for band in found]
    has_variables = len({(band.path, band.variable) for band in bands}) > len({band.path for band in bands})
    if has_variables and len(options.bands) < 2:
        # A file's bands keep their order, as do those that the user lists. Its variables have none worth keeping.
        bands = [band for date in ImageStack(bands).by_date for band in date.values()]
    in_order = [band for dates in _by_polarization(bands).values() for band in dates]
    most = max(band.box.area for band in bands)
    grid = next(band for band in in_order if band.box.area >= _LARGE_ENOUGH * most)
    return ImageStack(
        [band if band is grid else band.on_grid_of(grid) for band in bands], left_out, source, options
    )


def open_image(
    source: ImageLike,
    band: int | str | Sequence[int | str] | None = None,
    quantity: str | None = None,
    looks: float | None = None,
    nodata: float | None = None,
    calibrate: str | None = None,
    denoise: bool = False,
) -> ImageStack:
    """Open a radar image, or a stack of them, as every command does. `specklesim info` shows the same.

    Parameters
    ----------
    source
        A file, a product's folder or zip, a folder of them, a pattern, a list of those, an array or an xarray object.
        An array's axes are (date, polarization, row, column), less those that it lacks.
    band
        A band's number, or a name such as "VV", or a list of them. By default, all that are backscatter.
    quantity
        What the files hold, if they do not say: "intensity", "amplitude" or "db".
    looks
        The equivalent number of looks, if the files do not say.
    nodata
        A value that marks missing pixels, as NaN, masked pixels and a solid area of zeros do.
        With ``nodata=numpy.nan``, all zeros count as data.
    calibrate, denoise
        For a Sentinel-1 GRD: calibrate it to "sigma0", "gamma0" or "beta0", and subtract its thermal noise.
        These need the extra ``specklesim[sentinel1]``.

    Returns
    -------
    ImageStack
        With its images on the first one's grid.

    Examples
    --------
    >>> import specklesim
    >>> specklesim.open_image([[10.0, 20.0]], quantity="db").read().tolist()
    [[10.0, 100.0]]
    """
    return opened(source, ReadOptions.checked(band, quantity, looks, nodata, calibrate, denoise))
