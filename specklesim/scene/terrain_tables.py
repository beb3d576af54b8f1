"""What `[terrain]` may say."""

import re
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from specklesim.base.checked_numbers import is_listed, number
from specklesim.base.settings import Problem, Settings, between, one_of, table_keys, whole_between
from specklesim.errors import InputError, choose
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.raster.elevation import HIGHEST, LOWEST, UNITS
from specklesim.raster.reader import Raster
from specklesim.scene.raster_keys import BandSetting, RasterPath
from specklesim.scene.time_tables import metres

PASSES = ("ascending", "descending")
#: In degrees. Nearer the vertical layover has no end, and nearer the horizontal shadow has none.
_STEEPEST = 5
_SHALLOWEST = 85
#: In metres. The Earth's whole surface has about half of this.
_MAX_RMS = 5000
#: In a DEM's pixels. Across a wider void, the heights would be made up.
_MAX_BRIDGE = 64

_SIDES = ("right", "left")
_CHOOSE_BAND = "choose one by its number or name, as in band = 1 in [terrain]"
_OF_A_DEM = ("band", "nodata", "unit", "fill", "bridge")


def _degrees(value: Any) -> Any:
    """A number, perhaps with its unit written out."""
    if isinstance(value, str):
        return re.sub(r"(?i)(?<=[\d.])\s*(°|deg(rees?)?)\s*$", "", value)
    return value


def _one_incidence(value: Any) -> float:
    return number(_degrees(value), _STEEPEST, _SHALLOWEST, "in degrees it")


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
    return number(_degrees(value), -360, 360, "in degrees it")


class HeightSettings(Settings):
    """`heights`: a Gaussian random surface about 0 m. If it is `ridged`, it is folded over into sharp crests."""

    example = '{ rms = 120, correlation = { model = "gaussian", length = "900 m" } }'

    rms: Annotated[float, BeforeValidator(lambda value: metres(value, 0, _MAX_RMS))]
    correlation: CorrelationSettings
    ridged: bool | None = None

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if table_keys(keys.get("correlation")).get("periodic"):
            yield ("correlation", "periodic"), "the heights go on past the grid's edges; remove this key"


class TerrainSettings(Settings):
    """`[terrain]`: the ground's heights, and the side from which the radar sees them."""

    example = '[terrain] with dem = "srtm.tif" and incidence = 35'

    dem: RasterPath | None = None
    band: BandSetting = None
    nodata: Annotated[float | None, between(-1e308, 1e308)] = None
    unit: Annotated[str | None, one_of(UNITS, "unit")] = None
    fill: Annotated[float | None, between(LOWEST, HIGHEST)] = None
    bridge: Annotated[int | None, whole_between(0, _MAX_BRIDGE)] = None
    heights: HeightSettings | None = None
    incidence: Annotated[Any, BeforeValidator(_incidence)] = 35.0
    heading: Annotated[Any, BeforeValidator(_heading)] = "ascending"
    look: Annotated[str, one_of(_SIDES, "side")] = "right"
    geometry: Annotated[str, one_of(("map", "slant", "ground"), "geometry")] = "map"

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if str(keys.get("nodata")).lower() == "nan":  # NaN is always nodata
            del keys["nodata"]
        if "dem" in keys and "heights" in keys:
            yield (), "has both dem and heights; keep one"
        if "dem" not in keys:
            for key in sorted(keys.keys() & _OF_A_DEM):
                yield (key,), "it needs a dem; give one, or remove this key"

    @property
    def swath(self) -> tuple[float, float]:
        """The incidence at near and at far range, in degrees."""
        if isinstance(self.incidence, tuple):
            return self.incidence
        return self.incidence, self.incidence

    @property
    def in_radar_geometry(self) -> bool:
        return self.geometry != "map"

    def open(self) -> Raster:
        assert self.dem
        return Raster(self.dem, self.band, _CHOOSE_BAND)
