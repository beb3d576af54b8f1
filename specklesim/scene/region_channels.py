"""A region's keys, as the matrix of its channels and the season of each."""

import cmath
import math

import numpy as np

from specklesim.base.arrays import Array
from specklesim.errors import InputError
from specklesim.scene.channel_tables import in_channel_order
from specklesim.scene.region_table import RegionSettings
from specklesim.stats.polarimetry import QUAD, compose, correlation_of, lexicographic_scale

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
                'it ties HH to VV, so it needs polarizations = "quad" or ["HH", "VV"] in [speckle]'
            )
        hh = polarizations.index("HH")
        vv = polarizations.index("VV")
        size = region.copolar.correlation * math.sqrt(matrix[hh, hh].real * matrix[vv, vv].real)
        matrix[hh, vv] = cmath.rect(size, math.radians(region.copolar.phase))
        matrix[vv, hh] = matrix[hh, vv].conjugate()
    return matrix


def mean_matrix(region: RegionSettings, polarizations: tuple[str, ...]) -> Array:
    """The covariance of the region's channels, with no √2. A mean image multiplies it."""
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
    """That of a `mean_matrix`. Where typing left it slightly impossible, it is weakened until it is not."""
    correlation = correlation_of((matrix + matrix.conj().T) / 2)
    correlation[np.abs(correlation) < _NO_CORRELATION] = 0
    shortfall = max(-np.linalg.eigvalsh(correlation)[0], 0)
    correlation /= 1 + shortfall
    np.fill_diagonal(correlation, 1)
    return correlation


def season(region: RegionSettings, polarizations: tuple[str, ...], dates: int) -> Array | None:
    """What multiplies its σ, as (dates, channels), if it has offsets."""
    if region.offsets_db is None:
        return None
    lists = [region.offsets_db] * max(len(polarizations), 1)
    if isinstance(region.offsets_db, dict):
        lists = in_channel_order(region.offsets_db, polarizations)
    for offsets in lists:
        if len(offsets) != dates:
            raise InputError(
                f"it has {len(offsets)} numbers, and speckle.dates has {dates}; give one for each date"
            )
    return 10 ** (np.transpose(lists) / 10)
