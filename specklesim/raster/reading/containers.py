"""Finding the images in whatever a user names: a raster, a file of variables, an archive or SNAP's folder."""

import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np
from affine import Affine
from rasterio.errors import RasterioError

from specklesim.base.resources import require_memory
from specklesim.errors import InputError
from specklesim.raster.gdal import GDAL_ERRORS, offline, open_local
from specklesim.raster.reading.array_files import (
    MAX_CHANNELS,
    bands_first,
    matlab_variables,
    open_npy,
    open_zipped_npy,
    polsarpro_files,
    raw_source,
)
from specklesim.raster.reading.file_checks import check_file, check_zip, head_of, is_vrt
from specklesim.raster.reading.sources import ArraySource, GdalSource, OrientedSource, Source

#: What the data file beside an ENVI or ESRI header may end in.
_RAW_SUFFIXES = (".img", ".dat", ".bin", ".raw", ".bsq", ".bil", ".bip", ".flt", ".slc")
#: The formats in which SRTM, the USGS, DTED and Surfer give heights.
_DEM_SUFFIXES = (".hgt", ".dem", ".dt0", ".dt1", ".dt2", ".grd")
_DATA_SUFFIXES = (".tif", ".tiff", ".jp2", ".asc", ".nc", ".h5", ".hdf5", ".npy", *_RAW_SUFFIXES)
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm")
RASTER_SUFFIXES = (*_DATA_SUFFIXES, *_DEM_SUFFIXES, *_PICTURE_SUFFIXES)
#: Folders in an archive that hold no image of the product.
_OTHER_FOLDERS = {"__MACOSX", "tie_point_grids", "preview"}
_MAP_AXES = {"x", "y", "lon", "lat", "longitude", "latitude"}
#: By the CF conventions, a coordinate that runs east has one of these as its axis, its standard name or its unit.
_MARKS_OF_X = {"X", "projection_x_coordinate", "longitude", "degrees_east"}
_MATLAB_HDF5 = b"MATLAB 7.3"
_EXIF_ORIENTATION = 274
#: For each of EXIF's orientations: whether to transpose, then to flip the rows, and the columns.
_EXIF_TRANSFORMS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@dataclass(frozen=True)
class Contents:
    """The contents say how to open each image in a file, by its name. A plain raster has one, named "".

    With `first_is_usual`, other programs show the first image as if it were the file.
    """

    images: dict[str, Callable[[], Source]]
    first_is_usual: bool = False


def _only(source: Source, name: str = "") -> Contents:
    return Contents({name: lambda: source})


def contents(path: Path) -> Contents:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _folder(path)
    if suffix == ".dim" and path.with_suffix(".data").is_dir():
        return _folder(path.with_suffix(".data"))
    if suffix == ".hdr":
        return _plain(_data_beside(path))
    if raw := raw_source(path):
        return _only(raw)
    head = head_of(path)
    if head.startswith(b"\x93NUMPY"):
        return _only(open_npy(path))
    if head.startswith(b"PK\3\4"):
        return _archive(path)
    if head.startswith(_MATLAB_HDF5):
        return _matlab_hdf5(path)
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return Contents(matlab_variables(path))
    return _plain(path)


def _plain(path: Path) -> Contents:
    named = check_file(path)
    driver = "VRT" if is_vrt(head_of(path)) else None
    source = GdalSource(str(path.absolute()), only_driver=driver)
    files = dict.fromkeys([*source.header.files, *named])
    source.header = replace(source.header, files=tuple(files))
    if not source.subdatasets and not source.header.georef.is_georeferenced:
        reorientation = _EXIF_TRANSFORMS.get(_orientation(path, source))
        if reorientation:
            return _only(OrientedSource(source, *reorientation))
    return _variables(source)


def _orientation(path: Path, source: GdalSource) -> int:
    """Return a picture's EXIF orientation, which says how to turn it upright."""
    header = source.header
    if header.driver == "JPEG":
        written = header.tags.get("EXIF_Orientation", "")
        if written.isdigit():
            return int(written)
        return 1
    if header.driver not in ("GTiff", "PNG", "WEBP") or header.bands[0].dtype.kind != "u":
        return 1
    from PIL import Image

    # Pillow cannot open every raster, but it can any photograph.
    with suppress(Exception), warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
        # Asking a PNG itself would decode all of it.
        return int(Image.Image.getexif(picture).get(_EXIF_ORIENTATION, 1))
    return 1


def _variables(source: GdalSource) -> Contents:
    """Return the images of a dataset that GDAL has opened: itself, or its subdatasets."""
    header = source.header
    if header.bands and len(source.subdatasets) < 2:
        name = _name_of_sole_variable(source)
        return _only(_as_stored(source), name)
    source.close()
    images: dict[str, Callable[[], Source]] = {}
    for page, (name, description) in enumerate(source.subdatasets.items(), 1):
        sides = re.match(r"\[([\dx]+)\]", description)
        if sides and sum(int(side) > 2 for side in sides[1].split("x")) < 2:
            continue  # a number, a vector, or the bounds of a coordinate
        if header.driver == "GTiff":
            variable = f"page {page}"
        else:
            variable = name.rpartition(":")[2].strip('/"')
        images[variable] = partial(_open_variable, name)
    return Contents(images, first_is_usual=bool(header.bands))


def _name_of_sole_variable(source: GdalSource) -> str:
    header = source.header
    if header.driver != "HDF5Image":
        return header.bands[0].tags.get("NETCDF_VARNAME", "")
    # GDAL's HDF5 driver does not say what it is called. Its NetCDF driver reads most such files too, and does.
    with suppress(RasterioError), open_local(source.name, only_driver="netCDF")[0] as dataset:
        if dataset.count:
            return dataset.tags(1).get("NETCDF_VARNAME", "")
    return ""


def _open_variable(name: str) -> Source:
    return _as_stored(GdalSource(name))


def _with_georeferencing(source: GdalSource) -> GdalSource:
    """Reopen an HDF5 image with the NetCDF driver if that finds its map coordinates, as it does for NISAR and OPERA."""
    if source.header.driver == "HDF5Image" and "grid_mapping" in source.header.bands[0].tags:
        with suppress(*GDAL_ERRORS):
            georeferenced = GdalSource(
                re.sub(r"^HDF5:(.*):/(/.*)$", r"NETCDF:\1:\2", source.name), only_driver="netCDF"
            )
            if georeferenced.header.georef.is_georeferenced and georeferenced.header.box == source.header.box:
                source, georeferenced = georeferenced, source
            georeferenced.close()
    return source


def _has_x_down_its_rows(source: GdalSource) -> bool:
    """Return whether a NetCDF variable is stored as (x, y). GDAL then takes its eastings for northings, and says nothing."""
    header = source.header
    transform = header.georef.transform
    if transform is None or not transform.is_rectilinear:
        return False
    file = re.sub(r'^NETCDF:"?(.*?)"?:[^:]*$', r"\1", source.name)
    cols = transform.c + transform.a * (np.arange(header.box.width) + 0.5)
    rows = transform.f + transform.e * (np.arange(header.box.height) + 0.5)
    for name in {key.partition("#")[0] for key, value in header.tags.items() if value in _MARKS_OF_X}:
        with (
            suppress(*GDAL_ERRORS),
            offline(GDAL_NETCDF_CENTERLONG_180="NO"),  # GDAL would take 360 off any x that is over 180
            open_local(f'NETCDF:"{file}":{name}', "netCDF")[0] as coordinate,
        ):
            x = np.sort(coordinate.read(1).ravel())
            down, along = (
                x.shape == centres.shape and np.allclose(x, np.sort(centres), 0, abs(step) / 2)
                for centres, step in ((rows, transform.e), (cols, transform.a))
            )
            return down and not along
    return False


def _with_x_along_its_rows(source: GdalSource) -> Source:
    """Transpose such a variable, and turn it north up."""
    swapped = source.header.georef.transform
    assert swapped
    upright = OrientedSource(source, transpose=True, flip_rows=swapped.a > 0, flip_cols=swapped.e < 0)
    _, _, width, height = upright.header.box
    west = min(swapped.f, swapped.f + swapped.e * width)
    north = max(swapped.c, swapped.c + swapped.a * height)
    transform = Affine(abs(swapped.e), 0, west, 0, -abs(swapped.a), north)
    upright.header = replace(upright.header, georef=replace(source.header.georef, transform=transform))
    return upright


def _as_stored(source: GdalSource) -> Source:
    """Undo GDAL's wrong guesses at an array's axes. One that has no georeferencing then reads as xarray shows it."""
    source = _with_georeferencing(source)
    header = source.header
    channels_are_last = header.box.width <= MAX_CHANNELS < len(header.bands)
    # GDAL takes the last two axes for rows and columns, whatever they are, and lists the others.
    other_axes = header.tags.get("NETCDF_DIM_EXTRA", "").strip("{}").split(",")
    if _MAP_AXES & {axis.lower() for axis in other_axes} and (len(other_axes) > 1 or not channels_are_last):
        source.close()
        raise InputError(
            f"{next(iter(header.files), source.name)}: its rows and columns are not its last two axes; "
            'save it so that they are, as with transpose(..., "y", "x") in xarray'
        )
    if header.driver == "netCDF" and _has_x_down_its_rows(source):
        return _with_x_along_its_rows(source)
    if header.georef.is_georeferenced or header.driver not in ("netCDF", "HDF5Image"):
        return source
    if header.driver == "netCDF" and "NC_GLOBAL#GDAL" not in header.tags:
        source.close()
        source = GdalSource(source.name, GDAL_NETCDF_BOTTOMUP="NO")
    if not channels_are_last:
        return source
    # The channels come last, and GDAL has taken the rows for bands.
    require_memory(16 * header.box.area * len(header.bands), source.name, "save it with the channels first")
    values = source.read(header.box, range(len(header.bands)))[0]
    source.close()
    transposed_source = ArraySource(partial(bands_first, values, source.name), Path(source.name))
    transposed_source.header = replace(
        transposed_source.header, bands=header.bands[: header.box.width], files=header.files
    )
    return transposed_source


def sole_hdf5_variable_is(source: Source, name: str) -> bool:
    """Return whether an HDF5 file's only variable has this name.

    GDAL may not list the name, but opens the variable by it.
    """
    files = source.header.files
    if not files or b"\x89HDF" not in head_of(files[0]):
        return False
    try:
        GdalSource(f'HDF5:"{files[0]}"://{name.strip("/")}').close()
    except RasterioError:
        return False
    return True


def _matlab_hdf5(path: Path) -> Contents:
    """List the images of a MATLAB 7.3 file. It stores arrays column by column, so HDF5 shows them transposed."""

    def transposed(opener: Callable[[], Source]) -> Source:
        return OrientedSource(opener(), transpose=True)

    images = _variables(GdalSource(str(path.absolute()))).images
    return Contents(
        {name: partial(transposed, each) for name, each in images.items() if "#refs#" not in name}
    )


def _data_beside(header: Path) -> Path:
    """Return the data file of an ENVI or ESRI header."""
    bare = header.with_suffix("")
    endings = ["", *_RAW_SUFFIXES, *(suffix.upper() for suffix in _RAW_SUFFIXES)]
    for ending in endings:
        path = bare.with_name(bare.name + ending)
        if path.is_file():
            return path
    raise InputError(
        f"{header}: this is a header, and no data such as {bare.name}.img lies beside it; name that file"
    )


def _folder(folder: Path) -> Contents:
    """List the images of SNAP's .data folder, PolSARpro's, any other with a raw file for each band, or a Sentinel-1 product."""
    paths = sorted((folder / "measurement").glob("[!.]*.tif")) + sorted(
        (folder / "measurement").glob("[!.]*.tiff")
    )
    headers = [path for path in sorted(folder.glob("*.hdr")) if not path.name.startswith(".")]
    for header in headers:
        with suppress(InputError):
            paths.append(_data_beside(header))
    paths += polsarpro_files(folder)

    def opened(path: Path) -> Source:
        return next(iter(contents(path).images.values()))()

    return Contents({path.stem: partial(opened, path) for path in paths})


def _archive(path: Path) -> Contents:
    check_zip(path)
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in sorted(archive.namelist())]
    members = [
        each for each in members if not _OTHER_FOLDERS & set(each.parts) and not each.name.startswith(".")
    ]
    # A picture beside data is its quick look.
    rasters = [each for each in members if each.suffix.lower() in _DATA_SUFFIXES]
    rasters = rasters or [each for each in members if each.suffix.lower() in _DEM_SUFFIXES]
    rasters = rasters or [each for each in members if each.suffix.lower() in _PICTURE_SUFFIXES]

    def member_contents(member: PurePosixPath) -> Contents:
        if member.suffix.lower() == ".npy":
            return Contents({"": partial(open_zipped_npy, path, str(member))})
        return _variables(GdalSource(f"/vsizip/{{{path.absolute().as_posix()}}}/{member}"))

    def opened(member: PurePosixPath) -> Source:
        images = member_contents(member).images
        if len(images) != 1:
            raise InputError(f"{path}: {member} holds {len(images)} images; unzip it, and name that file")
        return next(iter(images.values()))()

    if len(rasters) == 1:
        inner = member_contents(rasters[0])
        if "" in inner.images:
            return Contents({rasters[0].stem: inner.images[""]})
        return inner
    stems_differ = len(np.unique([each.stem for each in rasters])) == len(rasters)
    if stems_differ:
        return Contents({each.stem: partial(opened, each) for each in rasters})
    return Contents({str(each): partial(opened, each) for each in rasters})
