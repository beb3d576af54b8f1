"""How each region's σ differs between channels and dates. One texture multiplies them all."""

import numpy as np

from specklesim.base.arrays import Array
from specklesim.scene.region_channels import channel_correlation, mean_matrix, season
from specklesim.scene.schema import Scene


def has_seasons(scene: Scene) -> bool:
    return any(region.offsets_db for region in scene.regions.values())


def has_correlated_channels(scene: Scene) -> bool:
    polarizations = scene.speckle.polarizations or ()
    for region in scene.regions.values():
        says_how = region.copolar or region.scattering or region.covariance
        if says_how and np.tril(channel_correlation(mean_matrix(region, polarizations)), -1).any():
            return True
    return False


class ChannelModel:
    """The last axis of each table goes by the regions' numbers, with nodata at its end.

    Attributes
    ----------
    levels
        Each region's mean in the first channel.
    correlations
        (p, p, regions), with a diagonal of 1.
    target_weights
        (p, regions): what multiplies the field of a point target. It scatters as the ground under it does, and has its own
        power in the strongest channel.
    """

    def __init__(self, scene: Scene) -> None:
        speckle = scene.speckle
        polarizations = speckle.polarizations or ()
        count = speckle.channel_count
        size = len(scene.regions) + 1
        self.levels = [region.level for region in scene.regions.values()]
        self.correlations = np.repeat(np.eye(count, dtype=np.complex64)[..., None], size, axis=2)
        self.target_weights = np.ones((count, size), complex)
        self._ratios = np.ones((count, size))
        self._seasons = {}
        for number, region in enumerate(scene.regions.values()):
            if polarizations:
                self._take_matrix(number, mean_matrix(region, polarizations))
            if region.offsets_db:
                self._seasons[number] = season(region, polarizations, speckle.date_count)
        self.has_seasons = bool(self._seasons)
        #: Whether σ is anything but the same one image for every channel and date.
        self.has_gains = count > 1 or self.has_seasons

    def _take_matrix(self, number: int, matrix: Array) -> None:
        powers = matrix.diagonal().real
        correlation = channel_correlation(matrix)
        self.levels[number] = float(powers[0])
        self._ratios[:, number] = powers / powers[0]
        self.correlations[..., number] = correlation
        phases = np.angle(correlation[:, powers.argmax()])
        self.target_weights[:, number] = np.sqrt(powers / powers.max()) * np.exp(1j * phases)

    def gains(self, date: int) -> Array:
        """(p, regions): σ on this date, over the region's level times its texture."""
        gains = self._ratios.copy()
        for number, by_date in self._seasons.items():
            assert by_date is not None
            gains[:, number] *= by_date[date]
        return gains.astype(np.float32)
