"""The keys of `[terrain]`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.input_checks import existing_file, is_listed, number
from specklesim.base.settings import (
    Problem,
    Settings,
    between,
    choice_type,
    integer_between,
    number_type,
    one_of,
    table_keys,
)
from specklesim.errors import InputError, choose, closest, plain_name
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.images.annotation import Annotation, read_annotation
from specklesim.raster.maps.elevation import HIGHEST, LOWEST, UNITS
from specklesim.raster.reading.reader import Raster
from specklesim.scene.interferometry_tables import Baselines, DemError
from specklesim.scene.raster_keys import BandSetting, RasterPath
from specklesim.scene.time_tables import in_metres_between, metres, without_degrees

PASSES = ("ascending", "descending")
NOMINAL_ORBIT = "sentinel1"
#: The image of these geometries is formed in ground range, and then brought to the grid.
GEOCODED = ("geocoded", "flattened")
RADAR_GEOMETRIES = ("slant", "ground")
#: In metres. The geoid lies from 106 m under the ellipsoid to 86 m over it.
_MAX_GEOID = 120
#: In degrees. Nearer the vertical layover has no end, and nearer the horizontal shadow has none.
_STEEPEST = 5
_SHALLOWEST = 85
#: In metres. The Earth's whole surface has about half of this.
_MAX_RMS = 5000
#: In a DEM's pixels. Across a wider void, the heights would be made up.
_MAX_BRIDGE = 64
#: In metres: the sides of geocoded pixels.
_PIXEL_SIDES = (0.01, 1e5)

#: Whose phase has been taken out of a stack with baselines.
FLATTENINGS = ("dem", "ellipsoid", "none")

_SIDES = ("right", "left")
_CHOOSE_BAND = "choose one by its number or name, as in band = 1 in [terrain]"
_OF_BASELINES = ("flatten", "dem_error", "critical_baseline")
_OF_A_DEM = ("band", "nodata", "unit", "fill", "bridge")


def _one_incidence(value: Any) -> float:
    return number(without_degrees(value), _STEEPEST, _SHALLOWEST, "in degrees it")


def _incidence(value: Any) -> float | tuple[float, float]:
    if not is_listed(value):
        return _one_incidence(value)
    if len(value) != 2:
        raise InputError(f"must be one angle, or two as [near, far], with no decimal comma; not {value!r}")
    near, far = map(_one_incidence, value)
    if near > far:
        raise InputError(f"incidence grows away from the radar, so write [near, far] as [{far:g}, {near:g}]")
    return near, far


def _heading(value: Any) -> float | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return choose(value, PASSES, "heading")
    return number(without_degrees(value), -360, 360, "in degrees it")


def _geoid(value: Any) -> float:
    if isinstance(value, str):
        value = value.strip().removesuffix("m")
    return number(value, -_MAX_GEOID, _MAX_GEOID, "in metres it")


def _pixel_side(value: Any) -> float:
    return metres(value, *_PIXEL_SIDES)


def _orbit(value: Any) -> str | Path:
    if isinstance(value, str) and plain_name(value).replace("-", "") == NOMINAL_ORBIT:
        return NOMINAL_ORBIT
    try:
        path = existing_file(value, or_folder=True)
    except InputError:
        if isinstance(value, str) and (
            closest(value.lower(), [NOMINAL_ORBIT]) or not re.search(r"[./\\]", value)
        ):
            raise InputError(
                f'unknown orbit "{value}"; write "{NOMINAL_ORBIT}", or the path of a product\'s .SAFE folder or zip'
            ) from None
        raise
    read_annotation(path)
    return path


class HeightSettings(Settings):
    """Random heights are a Gaussian surface about 0 m."""

    section = "`heights`"
    example = '{ rms = 120, correlation = { model = "gaussian", length = "900 m" } }'

    rms: Annotated[
        float, BeforeValidator(lambda value: metres(value, 0, _MAX_RMS), number_type(0, _MAX_RMS) | str)
    ]
    """Their standard deviation in metres."""
    correlation: CorrelationSettings
    """Their correlation."""
    ridged: bool | None = None
    """If true, the surface is folded into sharp crests."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if table_keys(keys.get("correlation")).get("periodic"):
            yield ("correlation", "periodic"), "the heights go on past the grid's edges; remove this key"


class TerrainSettings(Settings):
    """[Terrain](terrain.md) gives the ground's heights, and the side from which the radar sees them. With neither
    `dem` nor `heights`, the ground is flat."""

    section = "`[terrain]`"
    example = '[terrain] with dem = "srtm.tif" and incidence = 35'

    dem: RasterPath | None = None
    """Heights in any raster, CRS and spacing. It gives the grid if nothing else does; `pixel_size` and `crs` in
    `[grid]` then resample it."""
    band: BandSetting = None
    """The DEM's [band](files.md#bands)."""
    nodata: Annotated[float | None, between(-1e308, 1e308)] = None
    """A value that marks voids, beside any that the file declares."""
    unit: Annotated[str | None, one_of(UNITS, "unit")] = None
    """The DEM's unit. By default it is the file's, or else metres."""
    fill: Annotated[float | None, between(LOWEST, HIGHEST)] = None
    """The height in metres that voids get, such as 0 for a sea. Without it they are nodata."""
    bridge: Annotated[int | None, integer_between(0, _MAX_BRIDGE)] = None
    """[Voids](terrain.md#voids) of up to so many of the DEM's pixels across are interpolated, before any `fill`."""
    heights: HeightSettings | None = None
    """Random heights, in place of a DEM."""
    incidence: Annotated[
        Any,
        BeforeValidator(
            _incidence, number_type(_STEEPEST, _SHALLOWEST) | str | tuple[float | str, float | str]
        ),
    ] = 35.0
    """The incidence in degrees, or `[near, far]` at the grid's nearest and furthest corner. An orbit takes one angle,
    at the grid's centre. It changes by about 1° in 16 km, and Sentinel-1's IW swath spans 29.1° to 46°."""
    heading: Annotated[Any, BeforeValidator(_heading, number_type(-360, 360) | choice_type(PASSES))] = (
        "ascending"
    )
    """The ground track's heading in degrees clockwise from true north, or [one of
    Sentinel-1's](terrain.md#headings)."""
    look: Annotated[str, one_of(_SIDES, "side")] = "right"
    """The side to which the radar looks."""
    geometry: Annotated[str, one_of(("map", *RADAR_GEOMETRIES, *GEOCODED), "geometry")] = "map"
    """[The image's geometry](terrain.md#geometries)."""
    orbit: Annotated[Any, BeforeValidator(_orbit, str)] = None
    """[An orbit](sentinel1.md#orbits) in place of a plane wave: `"sentinel1"`, or the path of a real product, whose orbit
    and timing it takes."""
    geoid: Annotated[float | None, BeforeValidator(_geoid, number_type(-_MAX_GEOID, _MAX_GEOID) | str)] = None
    """[The geoid's height](sentinel1.md#heights-and-the-geoid) above the ellipsoid in metres, which an orbit adds to
    the heights. By default it is 0."""
    nearest_from: Annotated[float | None, BeforeValidator(_pixel_side, number_type(*_PIXEL_SIDES) | str)] = (
        None
    )
    """The side in metres of square pixels on which the image is geocoded first. Each of the grid's then takes the nearest,
    so where the grid's are narrower, [columns repeat](sentinel1.md#repeated-columns) as in Earth Engine's exports."""
    baselines: Baselines = None
    """[The perpendicular baseline](interferometry.md#baselines) of each date in metres, as a list or as a table of random
    ones. It is positive upwards, and to the side that the radar looks."""
    flatten: Annotated[str | None, one_of(FLATTENINGS, "flattening")] = None
    """The phase of the baselines that has been taken out. By default it is that of the `dem`, which is all."""
    dem_error: DemError = None
    """The true heights less those whose phase was taken out, in metres: a number, a raster or a random field."""
    critical_baseline: Annotated[float | None, in_metres_between(1, 1e9)] = None
    """The baseline in metres at which level ground has [no coherence left](interferometry.md#coherence). By default it
    follows from the size of the pixels and from the sensor's band."""

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "nearest_from" in keys and plain_name(str(keys.get("geometry"))) not in GEOCODED:
            yield (
                ("nearest_from",),
                'it is a step of geocoding; set geometry = "geocoded", or remove this key',
            )
        if str(keys.get("nodata")).lower() == "nan":  # NaN is always nodata
            del keys["nodata"]
        if "dem" in keys and "heights" in keys:
            yield (), "has both dem and heights; keep one"
        if "dem" not in keys:
            for key in sorted(keys.keys() & _OF_A_DEM):
                yield (key,), "it needs a dem; give one, or remove this key"
        if "baselines" not in keys:
            for key in sorted(keys.keys() & _OF_BASELINES):
                yield (
                    (key,),
                    "it needs baselines; give them, as in baselines = { rms = 60 }, or remove this key",
                )
        if "orbit" in keys and plain_name(str(keys.get("look"))) == "left":
            yield (
                ("look",),
                "Sentinel-1 looks only to the right of its orbit; remove this key, or remove orbit",
            )

    @property
    def swath(self) -> tuple[float, float]:
        """Return the incidence at near and at far range, in degrees."""
        if isinstance(self.incidence, tuple):
            return self.incidence
        return self.incidence, self.incidence

    @property
    def in_radar_geometry(self) -> bool:
        return self.geometry in RADAR_GEOMETRIES

    @property
    def is_geocoded(self) -> bool:
        return self.geometry in GEOCODED

    @property
    def is_flattened(self) -> bool:
        return self.geometry == "flattened"

    @property
    def annotation(self) -> Annotation | None:
        """Return the annotation of the real product that gives the orbit, if one does."""
        if isinstance(self.orbit, Path):
            return read_annotation(self.orbit)
        return None

    def open(self) -> Raster:
        assert self.dem
        return Raster(self.dem, self.band, _CHOOSE_BAND)
