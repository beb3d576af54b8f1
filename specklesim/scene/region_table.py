"""The keys of a scene's `[regions]`, and the matrix of channels and the seasons that they give."""

import cmath
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, ValidationError

from specklesim.base.blocks import Array
from specklesim.base.input_checks import number
from specklesim.base.settings import Problem, Settings, between, number_type
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import CorrelationSettings
from specklesim.fields.field import check_pairing
from specklesim.fields.law_settings import LawSettings
from specklesim.fields.quantiles import Law
from specklesim.scene.channel_tables import (
    CopolarSettings,
    ScatteringSettings,
    by_channel,
    covariance_setting,
    for_each_channel,
    in_channel_order,
    names_channels,
    per_channel_type,
    written_covariance,
)
from specklesim.scene.land_tables import ParcelSettings, Slopes, VariationSettings
from specklesim.scene.object_tables import FleetSettings, ScatterSettings
from specklesim.scene.raster_keys import MeanImage, as_mean, names_image
from specklesim.scene.sea_tables import SlickSettings, SwellSettings, WindSettings
from specklesim.scene.shapes import TEXT_LABELS, Length, one_label
from specklesim.scene.time_tables import (
    MAX_VELOCITY,
    CoherenceSettings,
    VelocityImage,
    coherence_setting,
    offsets_setting,
    velocity_setting,
)
from specklesim.speckle.response import Response
from specklesim.stats.polarimetry import QUAD, compose, correlation_of, lexicographic_scale

#: The label of the region that takes every label that no other claims.
REST = "rest"
#: The exponent of a wind-roughened sea is about half of this.
_MAX_FALLOFF = 20
#: A mean lies within these limits, so that its speckle fits in float32.
_MEANS = (1e-20, 1e20)
_MEANS_DB = (-200, 200)


def label_setting(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == REST:
        return REST
    if isinstance(value, list | tuple | range):
        if not value:
            raise InputError("the list is empty; give at least one label")
        return tuple(map(one_label, value))
    if isinstance(value, str) and not re.match(r"\s*[-+#\d]", value) and not TEXT_LABELS.get():
        raise InputError(
            f'must be an integer, a colour such as "#1e90ff", a list of them, or "rest"; not "{value}"'
        )
    return one_label(value)


def _one_mean(value: Any, limits: tuple[float, float]) -> float:
    if names_image(value):
        raise InputError(
            "must be a number; an image is the mean of all channels, and covariance then sets their ratios"
        )
    return number(value, *limits)


def mean_db_setting(value: Any) -> Any:
    return by_channel(value, partial(_one_mean, limits=_MEANS_DB))


def mean_setting(value: Any) -> Any:
    if not names_image(value):
        return by_channel(value, partial(_one_mean, limits=_MEANS))
    if isinstance(value, str | Path):
        value = {"image": value}
    return MeanImage.model_validate(value)


class TextureSettings(LawSettings):
    """The texture is [a law](model.md#laws) for σ, which is scaled to mean 1. The law's parameters are further keys."""

    section = "`texture`"

    @classmethod
    def admit(cls, law: Law) -> None:
        if law.minimum < 0:
            raise InputError("this law can be negative, and σ cannot; choose a law of positive values")
        if not math.isfinite(law.mean):
            raise InputError("this law has no mean, so σ cannot be scaled to one; give it a lighter tail")


class RegionSettings(Settings):
    """A region is one kind of ground, whose σ is its mean times its texture and [other factors](land.md). It needs
    `mean`, `mean_db`, `covariance` or `wind`, and takes at most one of `copolar`, `scattering` and `covariance`."""

    section = "`[regions.NAME]`"
    example = "[regions.forest] with mean_db = -7"

    label: Annotated[Any, BeforeValidator(label_setting, int | str | list[int | str])] = REST
    """A number, `"#rrggbb"`, a vector file's text, a list of them, or `"rest"` for all that no other region takes."""
    mean: Annotated[
        Any, BeforeValidator(mean_setting, per_channel_type(number_type(*_MEANS)) | str | MeanImage)
    ] = None
    """The linear mean of σ: a number, one for each channel as in `{ VV = 0.1, VH = 0.02 }`, or an image. A channel's
    mean is its power, with no √2. One number or image serves every channel."""
    mean_db: Annotated[
        Any, BeforeValidator(mean_db_setting, per_channel_type(number_type(*_MEANS_DB)) | str | MeanImage)
    ] = None
    """The same in dB."""
    texture: TextureSettings | None = None
    """The law of σ, which is scaled to mean 1. Without it σ is constant."""
    correlation: CorrelationSettings | None = None
    """The correlation of σ itself. Without it the texture is white."""
    targets: ScatterSettings | None = None
    """Bright points at random positions."""
    response: Response | None = None
    """An impulse response of its own, through which its scatterers and noise are seen."""
    copolar: CopolarSettings | None = None
    """The correlation of HH with VV. Other channels are uncorrelated."""
    scattering: ScatteringSettings | None = None
    """For quad-pol, the entropy, anisotropy and α. The region's one mean is then the span."""
    covariance: Annotated[
        Any,
        BeforeValidator(covariance_setting, list[list[float | str | tuple[float, float]]]),
        PlainSerializer(written_covariance),
    ] = None
    """The whole C2 or C3 in place of a mean, as in `[[0.1, "0.01+0.02j"], ["0.01-0.02j", 0.03]]`. An entry may also
    be `[real, imaginary]`. A mean image multiplies it."""
    coherence: Annotated[
        CoherenceSettings | None,
        BeforeValidator(coherence_setting, number_type(0, 1) | str | CoherenceSettings),
    ] = None
    """The coherence between dates, as a table, or as one number or raster for every pair. Without it dates are independent."""
    offsets_db: Annotated[Any, BeforeValidator(offsets_setting, per_channel_type(list[float]))] = None
    """A seasonal change of σ: a number for each date, or such a list for each channel."""
    velocity: Annotated[
        Any, BeforeValidator(velocity_setting, number_type(-MAX_VELOCITY, MAX_VELOCITY) | str | VelocityImage)
    ] = None
    """The motion towards the radar in metres a year, as a number or a raster. A raster is
    [aligned](files.md#georeferencing), and its gaps do not move."""
    falloff: Annotated[float | None, between(0, _MAX_FALLOFF)] = None
    """With terrain, the n of σ⁰ ∝ cosⁿ of the local incidence. The default, 1, is a constant γ⁰, as is customary for
    forest; 2 is for bare ground."""
    water: bool | None = None
    """If true, [its surface lies level](terrain.md#water) where a DEM shows its floor or has a void. If false, the
    DEM is taken as it is, with no warning."""
    variation: VariationSettings | None = None
    """Smooth variation over several scales, partly shared by the channels and partly each one's own."""
    parcels: ParcelSettings | None = None
    """Fields or a town's blocks, each with its own level, ratio and season."""
    incidence_slope: Slopes = None
    """[How σ⁰ changes with incidence](land.md#incidence), in dB a degree: one number, or one for each channel. The mean is
    then that at 35°."""
    shore: Length | None = None
    """The width over which its σ [mixes with its neighbours'](land.md#shores), in pixels or on the ground."""
    wind: WindSettings | None = None
    """In place of a mean, the wind over a sea."""
    swell: SwellSettings | None = None
    """Long waves, as a pattern in σ."""
    slicks: SlickSettings | None = None
    """Dark patches, with their true mask."""
    ships: FleetSettings | None = None
    """Ships at random positions."""

    @classmethod
    def misplaced(cls, key: str) -> str | None:
        if key in ("band", "quantity"):
            return f"it belongs beside the mean's image, as in mean = {MeanImage.with_band}"
        return super().misplaced(key)

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        if "mean" in keys and "mean_db" in keys:
            yield (), "has both mean and mean_db; keep one"
        elif "wind" in keys:
            for key in sorted(
                keys.keys() & {"mean", "mean_db", "covariance", "scattering", "incidence_slope"}
            ):
                del keys[key]
                yield (
                    (key,),
                    "the wind gives each channel its level at every incidence; keep either wind or this key",
                )
        elif not keys.keys() & {"mean", "mean_db", "covariance"}:
            yield ("mean",), "missing; give mean (linear) or mean_db"
        elif isinstance(keys.get("mean"), int | float) and keys["mean"] < 0:
            negative = keys.pop("mean")
            yield ("mean",), f"is linear and must be positive; for decibels write mean_db = {negative}"
        elif names_image(keys.get("mean_db")):
            keys["mean"] = as_mean(keys)
            del keys["mean_db"]
        if "correlation" in keys:
            yield from cls._correlation_conflicts(keys)
        yield from cls._matrix_conflicts(keys)

    @staticmethod
    def _matrix_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
        ways = [key for key in ("copolar", "scattering", "covariance") if key in keys]
        if len(ways) > 1:
            yield (), f"has both {ways[0]} and {ways[1]}, and each says how the channels correlate; keep one"
        mean = keys.get("mean", keys.get("mean_db"))
        if "scattering" in keys and names_channels(mean):
            yield (
                ("scattering",),
                "it shares the power among the channels, so give one mean, which is the span",
            )
        if "covariance" in keys and mean is not None and not names_image(mean):
            yield ("covariance",), "its diagonal holds the means; remove mean or mean_db"

    @staticmethod
    def _correlation_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
        if "texture" not in keys:
            yield ("texture",), f"missing; a correlation needs one, such as {TextureSettings.example}"
            return
        try:
            keys["texture"] = TextureSettings.model_validate(keys["texture"])
            keys["correlation"] = CorrelationSettings.model_validate(keys["correlation"])
            check_pairing(keys["texture"], keys["correlation"])
        except ValidationError:
            pass  # reported under their own keys
        except InputError as error:
            yield ("correlation",), str(error)

    @property
    def level(self) -> float:
        """Return the mean of σ, linear; 1 where an image, a matrix, a table of channels or the wind gives it."""
        if isinstance(self.mean_db, float):
            return 10 ** (self.mean_db / 10)
        if isinstance(self.mean, float):
            return self.mean
        return 1.0

    @property
    def exponent(self) -> float:
        """Return the n of σ⁰ ∝ cosⁿ of the local incidence."""
        if self.falloff is None:
            return 1.0
        return self.falloff

    @property
    def has_factors(self) -> bool:
        """Return whether σ is more than a mean, a texture and the offsets of dates."""
        factors = (self.variation, self.parcels, self.shore, self.wind, self.swell, self.slicks)
        return any(factors) or self.incidence_slope is not None

    @property
    def claims(self) -> tuple[int | str, ...]:
        """Return the region's labels as a tuple, even if there is only one."""
        if isinstance(self.label, tuple):
            return self.label
        return (self.label,)


#: A pure scatterer gives nothing in some channel. That gets this share of the span, as σ must be positive.
_FAINTEST_SHARE = 1e-12
#: Rounding leaves correlations as weak as this where there are none.
_NO_CORRELATION = 1e-9


def _powers(region: RegionSettings, polarizations: tuple[str, ...]) -> list[float]:
    if isinstance(region.mean_db, dict):
        return [10 ** (each / 10) for each in in_channel_order(region.mean_db, polarizations)]
    if isinstance(region.mean, dict):
        return in_channel_order(region.mean, polarizations)
    return [region.level] * max(len(polarizations), 1)


def _from_means(region: RegionSettings, polarizations: tuple[str, ...]) -> Array:
    matrix = np.diag(_powers(region, polarizations)).astype(complex)
    if region.copolar:
        if not {"HH", "VV"} <= set(polarizations):
            raise InputError(
                'it correlates HH with VV, so it needs polarizations = "quad" or ["HH", "VV"] in [speckle]'
            )
        hh = polarizations.index("HH")
        vv = polarizations.index("VV")
        size = region.copolar.correlation * math.sqrt(matrix[hh, hh].real * matrix[vv, vv].real)
        matrix[hh, vv] = cmath.rect(size, math.radians(region.copolar.phase))
        matrix[vv, hh] = matrix[hh, vv].conjugate()
    return matrix


def mean_matrix(region: RegionSettings, polarizations: tuple[str, ...]) -> Array:
    """Return the covariance of the region's channels, with no √2. A mean image multiplies it."""
    count = len(polarizations)
    if region.scattering:
        if polarizations != QUAD:
            raise InputError(
                'it describes a quad-pol matrix, so it needs polarizations = "quad" in [speckle]'
            )
        of_unit_span = compose(**dict(region.scattering)) + _FAINTEST_SHARE * np.eye(count)
        return region.level * of_unit_span.astype(complex) / lexicographic_scale(count)
    if region.covariance:
        if len(region.covariance) != count:
            raise InputError(
                f"it has {len(region.covariance)} rows, and the scene {count} polarizations; make them agree"
            )
        return np.array(region.covariance) / lexicographic_scale(count)
    return _from_means(region, polarizations)


def channel_correlation(matrix: Array) -> Array:
    """Return the correlation of a `mean_matrix`.

    Where typing left it slightly impossible, it is weakened until it is not.
    """
    correlation = correlation_of((matrix + matrix.conj().T) / 2)
    correlation[np.abs(correlation) < _NO_CORRELATION] = 0
    shortfall = max(-np.linalg.eigvalsh(correlation)[0], 0)
    correlation /= 1 + shortfall
    np.fill_diagonal(correlation, 1)
    return correlation


def season(region: RegionSettings, polarizations: tuple[str, ...], dates: int) -> Array | None:
    """Return what multiplies a region's σ as (dates, channels), if it has offsets."""
    if region.offsets_db is None:
        return None
    lists = for_each_channel(region.offsets_db, polarizations)
    for offsets in lists:
        if len(offsets) != dates:
            raise InputError(
                f"it has {len(offsets)} numbers, and speckle.dates has {dates}; give one for each date"
            )
    return 10 ** (np.transpose(lists) / 10)
