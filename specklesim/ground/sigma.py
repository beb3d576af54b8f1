"""The ground truth σ, which is a product of factors.

In each region it is the mean times a correlated texture of mean 1. That is the multiplicative model of Bustos, Flesia
and Frery (2001), *Generalized Method for Sampling Spatially Correlated Heterogeneous Speckled Imagery*, with any law for
the texture. The mean may be an image. These two are the same for all channels and dates. Each channel and date then has
its own level, and its share of the factors in `ground.factors` and `ground.sea`.
"""

import threading

import numpy as np

from specklesim.base.blocks import HUGE, TINY, Array, Box
from specklesim.base.jit import kernel
from specklesim.base.lanes import clipped, load, store, where
from specklesim.base.settings import Problem, report
from specklesim.errors import InputError
from specklesim.fields.field import Field, plan_field
from specklesim.fields.noise import RUN, in_whole_runs, runs_holding, stream_key
from specklesim.ground.factors import Factor, Gain, Incidence, Parcels, Variation
from specklesim.ground.geometry import Geometry
from specklesim.ground.grid import Grid
from specklesim.ground.regions import Partition
from specklesim.ground.ruler import Ruler
from specklesim.ground.sea import Sea
from specklesim.ground.shores import Shores
from specklesim.ground.targets import CROSS_DB
from specklesim.images.intensity import RadarImage
from specklesim.raster.georeferencing.aligning import Alignment
from specklesim.raster.georeferencing.georef import Georef
from specklesim.scene.channel_tables import for_each_channel
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.region_table import RegionSettings, channel_correlation, mean_matrix, season
from specklesim.scene.schema import Scene, has_factors, source_name
from specklesim.stats.polarimetry import is_cross_polarized

#: The weights of red and blue in luma, by ITU-R BT.601. Green has the rest.
_RED = 0.299
_BLUE = 0.114


def _luma(red: Array, green: Array, blue: Array) -> Array:
    return green + _RED * (red - green) + _BLUE * (blue - green)  # a grey stays exactly itself


class MeanReader:
    """This reads a `MeanImage` as linear intensity on the scene's grid. Colours count as their luma."""

    def __init__(self, settings: MeanImage, georef: Georef, box: Box) -> None:
        self.raster = settings.open()
        try:
            self.alignment = Alignment(self.raster, georef, box, "the scene's grid")
        except InputError:
            self.raster.close()
            raise
        # A mean may be zero anywhere, as a picture may be black, so only NaN is nodata.
        name = str(settings.image)
        self._image = RadarImage(self._stored, self.raster.box, settings.quantity, name, finds_gaps=False)

    def _stored(self, box: Box) -> Array:
        raster = self.raster
        values = raster.read_floats(box)
        if raster.bands == 3:
            return _luma(values, raster.read_floats(box, 1), raster.read_floats(box, 2))
        if raster.palette:
            red, green, blue, _ = np.array(list(raster.palette.values()), float).T
            indexes = np.nan_to_num(values).astype(int)
            greys = _luma(red, green, blue).take(indexes, mode="clip")
            return np.where(np.isnan(values), np.nan, greys)
        return values

    def read_own(self, box: Box) -> Array:
        """Read a box of the image's own grid. No σ is negative, so what noise removal left below zero counts as zero."""
        intensity, _ = self._image.read(box)
        return np.clip(intensity, 0, HUGE).astype(np.float32)

    def read(self, box: Box) -> Array:
        """Read a box of the scene's grid, with NaN where the image does not reach."""
        return self.alignment.read(self.read_own, box, np.float32(np.nan))


def has_seasons(scene: Scene) -> bool:
    """Return whether σ changes with the date, where the labels do not."""
    for region in scene.regions.values():
        of_parcels = region.parcels.season_db if region.parcels else 0
        if region.swell or region.slicks or (region.wind and region.wind.varies_by_date):
            return True
        if region.offsets_db or any(for_each_channel(of_parcels, scene.speckle.polarizations or ())):
            return True
    return False


def has_correlated_channels(scene: Scene) -> bool:
    polarizations = scene.speckle.polarizations or ()
    for region in scene.regions.values():
        says_how = region.copolar or region.scattering or region.covariance
        if says_how and np.tril(channel_correlation(mean_matrix(region, polarizations)), -1).any():
            return True
    return False


class ChannelModel(Factor):
    """This factor gives each region's level by channel and date. A table's last axis is the region number, with nodata last.

    Attributes
    ----------
    levels
        Each region's mean in the first channel.
    correlations
        (p, p, regions), with a diagonal of 1.
    target_weights
        (p, regions): what multiplies the field of a point target. It scatters as the ground under it does, and has its own
        power in the strongest channel. Under a wind, whose ratios change, it scatters as a ship does.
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
            if region.wind and polarizations:
                levels = 10 ** (CROSS_DB / 20 * np.array(list(map(is_cross_polarized, polarizations))))
                self.target_weights[:, number] *= levels / levels.max()
            if region.offsets_db:
                self._seasons[number] = season(region, polarizations, speckle.date_count)
        self.regions = set(range(size)) if count > 1 or self._seasons else set()

    def _take_matrix(self, number: int, matrix: Array) -> None:
        powers = matrix.diagonal().real
        correlation = channel_correlation(matrix)
        self.levels[number] = float(powers[0])
        self._ratios[:, number] = powers / powers[0]
        self.correlations[..., number] = correlation
        phases = np.angle(correlation[:, powers.argmax()])
        self.target_weights[:, number] = np.sqrt(powers / powers.max()) * np.exp(1j * phases)

    def gains(self, date: int) -> Array:
        """Return what multiplies each region's level and texture on this date, as (channels, regions)."""
        gains = self._ratios.copy()
        for number, by_date in self._seasons.items():
            assert by_date is not None
            gains[:, number] *= by_date[date]
        return gains.astype(np.float32)

    def over(self, partition: Partition) -> Gain:
        return lambda date: partition.by_region(self.gains(date))


@kernel
def _paint(
    values: Array,
    wanted: Array,
    scale: np.float32,
    index: Array,
    number: int,
    row: int,
    col: int,
    sigma: Array,
) -> None:
    """Put scaled `values` into `sigma` at (row, col), where `index`, which has the shape of `sigma`, is `number`.

    All such pixels lie in the `wanted` runs.
    """
    height, width = values.shape
    # Read under another name, or the compiler makes a masked store of it, which is slow on AMD's processors.
    before = sigma[row:]
    for y in range(height):
        for run in range(width // RUN):
            if wanted[y, run]:
                scaled = clipped(load(values, y * width + run * RUN, RUN) * scale, TINY, HUGE)
                at = (row + y) * sigma.shape[1] + col + run * RUN
                others = load(before, at - row * sigma.shape[1], RUN)
                store(sigma, at, where(load(index, at, RUN) == number, scaled, others))
        for x in range(width - width % RUN, width):
            if index[row + y, col + x] == number:
                sigma[row + y, col + x] = min(max(values[y, x] * scale, TINY), HUGE)


@kernel
def _scale(values: Array, scale: np.float32) -> None:
    """Scale a flat float32 array in place, keeping it positive and finite."""
    for i in range(values.size):
        values[i] = min(max(values[i] * scale, TINY), HUGE)


class RegionSigma:
    """This gives one region's σ, as if the region filled the grid. Its stream is keyed by its name alone.

    `field` is its texture, or None if σ is constant. `level` is its mean, in the first channel and before any season.
    """

    def __init__(self, name: str, region: RegionSettings, level: float, seed: int, grid: Grid) -> None:
        self.field: Field | None = None
        self.level = level
        self.scale = np.float32(level)
        self._key = stream_key(seed, "region", name)
        self._periodic: Array | None = None
        self._lock = threading.Lock()
        if region.texture:
            pixel = None
            if region.correlation and region.correlation.is_on_ground:
                pixel = grid.pixel_metres
            self.field = plan_field(region.texture, region.correlation, grid.box.shape, pixel)
            self.scale = np.float32(level / self.field.law.mean)

    def unscaled(self, box: Box, wanted: Array | None = None) -> Array:
        """Return a new array that, times `scale`, is σ over `box`, or at least in the `wanted` runs of it."""
        if self.field is None:
            return np.ones(box.shape, np.float32)
        if self.field.whole is None:
            return self.field.draw(self._key, box, wanted)
        # A periodic field can only be drawn whole, so all threads share one draw.
        with self._lock:
            if self._periodic is None:
                self._periodic = self.field.draw(self._key, self.field.whole)
        return self._periodic[box.within(self.field.whole)].copy()


class Textures:
    """This is σ's first factor: each region's level in the first channel, times its texture. `regions` go by number."""

    def __init__(self, scene: Scene, grid: Grid, levels: list[float], problems: list[Problem]) -> None:
        self.regions: list[RegionSigma] = []
        for (name, region), level in zip(scene.regions.items(), levels, strict=True):
            try:
                self.regions.append(RegionSigma(name, region, level, scene.seed, grid))
            except InputError as error:
                problems.append((("regions", name, "correlation"), str(error)))
        #: The side of the blocks that suit every region, or 0 if any do.
        self.tile = max((each.field.generator.tile for each in self.regions if each.field), default=0)

    def over(self, partition: Partition) -> Array:
        """Return the factor, with NaN for nodata. Each region is computed only in the runs of pixels that hold some of it."""
        box = partition.box
        numbers = [number for number in partition.bounds if number < len(self.regions)]  # all but nodata
        if len(numbers) == len(partition.bounds) == 1:
            region = self.regions[numbers[0]]
            sigma = region.unscaled(box)
            _scale(sigma.ravel(), region.scale)
            return sigma
        sigma = np.full(box.shape, np.nan, np.float32)
        index = np.ascontiguousarray(partition.index)
        for number in numbers:
            region = self.regions[number]
            at = in_whole_runs(partition.bounds[number].relative_to(box)).clip(Box.of_shape(box.shape))
            wanted = runs_holding(index, number, at.row, at.col, *at.shape)
            values = region.unscaled(at.moved(box.col, box.row), wanted)
            _paint(values, wanted, region.scale, index, number, at.row, at.col, sigma)
        return sigma


class Modulation:
    """This factor holds the regions' mean `images`, by their numbers, and the trend along the rows."""

    def __init__(self, scene: Scene, grid: Grid, problems: list[Problem]) -> None:
        self._trend_db = scene.speckle.range_trend_db
        self._width = grid.box.width
        self.images: dict[int, MeanReader] = {}
        for number, (name, region) in enumerate(scene.regions.items()):
            try:
                if isinstance(region.mean, MeanImage):
                    self.images[number] = MeanReader(region.mean, grid.alignment_georef, grid.box)
            except InputError as error:
                problems.append((("regions", name, "mean"), str(error)))

    def over(self, partition: Partition) -> Array | None:
        """Return the factor, or None if it is 1 everywhere."""
        if not self._trend_db and not self.images:
            return None
        box = partition.box
        factor = np.ones(box.shape, np.float32)
        for number in self.images.keys() & partition.bounds:
            bounds = partition.bounds[number]
            mean = self.images[number].read(bounds)
            np.copyto(factor[bounds.within(box)], mean, where=partition.inside(number))
        if self._trend_db:
            # From −½ at the grid's left edge to ½ at its right.
            across = (np.arange(box.col, box.col + box.width) + 0.5) / self._width - 0.5
            factor *= (10 ** (self._trend_db * across / 10)).astype(np.float32)
        return factor


def multiplied(sigma: Array, gain: Array) -> Array:
    """Return σ times a gain, kept positive and finite."""
    with np.errstate(over="ignore"):
        product = sigma * gain
    return np.clip(product, TINY, HUGE, out=product)


class SigmaModel:
    """This model holds σ's factors: the `textures` and their `modulation`, and then the `factors` by channel and date.

    The `shores` mix their product.
    """

    def __init__(self, scene: Scene, grid: Grid, geometry: Geometry, channels: ChannelModel) -> None:
        problems: list[Problem] = []
        self.textures = Textures(scene, grid, channels.levels, problems)
        self.modulation = Modulation(scene, grid, problems)
        if problems:
            raise report(source_name(scene), problems)
        ruler = grid.ruler if has_factors(scene) else Ruler(None)
        self.variation = Variation(scene, ruler)
        self.parcels = Parcels(scene, ruler)
        self.sea = Sea(scene, grid, geometry)
        factors = (channels, Incidence(scene, geometry), self.variation, self.parcels, *self.sea.factors)
        self.factors = [factor for factor in factors if factor.regions]
        self.shores = Shores(scene, ruler)
        self.has_seasons = has_seasons(scene)

    @property
    def is_one_image(self) -> bool:
        """Return whether σ is only the textures and their modulation, and so the same in every channel and on every date."""
        return not self.factors and not self.shores.reach
