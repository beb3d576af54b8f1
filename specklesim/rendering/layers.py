"""The registry of layers. Each is a function from a resolved scene and its grid to a `Layer`, under its own name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.input_checks import in_full
from specklesim.ground.baselines import baselines_of
from specklesim.ground.grid import Grid
from specklesim.ground.object_table import object_kinds, objects_vary
from specklesim.ground.phase import has_motion, has_phase
from specklesim.ground.scene_ground import echoes_vary
from specklesim.ground.sigma import has_correlated_channels, has_seasons
from specklesim.ground.terrain.series import TerrainSeries
from specklesim.raster.formats.cog import Overviews
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Axis, Layer
from specklesim.rendering.objects import objects_of
from specklesim.rendering.sensor import expected_differs_from_sigma
from specklesim.scene.schema import Scene, has_baselines, is_interferometric
from specklesim.speckle.matrices import to_lexicographic

Declaration = Callable[[Scene, Grid], Layer]

#: In the order in which a render lists its files.
LAYERS: dict[str, Declaration] = {}

_OVERVIEWS = {
    "intensity": Overviews.AVERAGE,
    "amplitude": Overviews.RMS,
    "db": Overviews.DECIBELS,
    "complex": Overviews.NEAREST,  # an average of random phases would fade
    "covariance": Overviews.AVERAGE,
}
#: A matrix's rows, and its columns.
_CHANNEL_AXES = ("polarization", "polarization_2")


def layer(declare: Declaration) -> Declaration:
    """Register a layer."""
    LAYERS[declare.__name__] = declare
    return declare


def _date_axis(scene: Scene) -> Axis:
    speckle = scene.speckle
    calendar = speckle.calendar
    coordinates = None if isinstance(speckle.dates, int) else calendar
    return Axis("date", len(calendar), coordinates, tuple(f"{each:%Y%m%d}" for each in calendar))


def date_axes(scene: Scene, varies: bool = True) -> tuple[Axis, ...]:
    """Return the axis of dates, if the scene has several and the layer `varies` over them."""
    if scene.speckle.date_count == 1 or not varies:
        return ()
    return (_date_axis(scene),)


def channel_axes(scene: Scene, count: int = 1) -> tuple[Axis, ...]:
    """Return so many axes of polarizations, if the scene has several."""
    names = scene.speckle.polarizations or ()
    if len(names) < 2:
        return ()
    return tuple(Axis(name, len(names), names) for name in _CHANNEL_AXES[:count])


def _single_entry_axes(scene: Scene) -> tuple[Axis, ...]:
    """Return an axis of length 1 for the scene's date and for its polarization, where it names just one."""
    speckle = scene.speckle
    axes = []
    if speckle.date_count == 1 and not isinstance(speckle.dates, int):
        axes.append(_date_axis(scene))
    if speckle.polarizations and speckle.channel_count == 1:
        axes.append(Axis(_CHANNEL_AXES[0], 1, speckle.polarizations))
    return tuple(axes)


def _is_flattened(scene: Scene) -> bool:
    return bool(scene.terrain and scene.terrain.is_flattened)


def _sigma_varies(scene: Scene) -> bool:
    return bool(scene.changes) or has_seasons(scene)


def _over_dates(axes: tuple[Axis, ...], image: Callable[[int], Array]) -> Array:
    """Stack each date's image along these axes, or take the first date's if there is no axis of dates."""
    sizes = [axis.size for axis in axes]
    first = image(0)
    if not axes or axes[0].name != "date":
        return first.reshape(*sizes, *first.shape[-2:])
    images = np.empty((*sizes, *first.shape[-2:]), first.dtype)
    images[0] = first
    for date in range(1, len(images)):
        images[date] = image(date)
    return images


def _channel_tags(scene: Scene) -> dict[str, str]:
    if scene.speckle.polarizations:
        return {"polarizations": " ".join(scene.speckle.polarizations)}
    return {}


def observed_with_seed(scene: Scene, seed: int) -> Layer:
    """Declare the observed image, with the speckle that `seed` picks."""
    quantity = scene.output.quantity
    axes = (*date_axes(scene), *channel_axes(scene, 2 if quantity == "covariance" else 1))

    def produce(block: Block) -> Array:
        return block.acquisition.observe(seed).reshape(*(axis.size for axis in axes), *block.box.shape)

    looks = in_full(scene.speckle.looks)
    tags = {"looks": looks, **_channel_tags(scene)}
    if _is_flattened(scene):
        tags["backscatter"] = "gamma0"
    if has_phase(scene):
        tags["wavelength"] = in_full(scene.speckle.wavelength or 0)
    if has_baselines(scene):
        assert scene.terrain
        tags["baselines"] = " ".join(map(in_full, baselines_of(scene)))
        tags["flatten"] = scene.terrain.flatten or "dem"
    return Layer(
        produce,
        f"observed {quantity.replace('db', 'dB')}, looks = {looks}",
        quantity,
        dtype=np.dtype(np.complex64 if quantity in ("complex", "covariance") else np.float32),
        axes=axes,
        tags=tags,
        overviews=_OVERVIEWS[quantity],
        only=_single_entry_axes(scene),
    )


@layer
def observed(scene: Scene, grid: Grid) -> Layer:
    return observed_with_seed(scene, scene.speckle.seed or 0)


@layer
def sigma(scene: Scene, grid: Grid) -> Layer:
    axes = (*date_axes(scene, _sigma_varies(scene)), *channel_axes(scene))

    def produce(block: Block) -> Array:
        return _over_dates(axes, lambda date: block.cropped(block.acquisition.view(date).sigma))

    name = "gamma0" if _is_flattened(scene) else "sigma"
    return Layer(produce, f"{name}, the ground truth, as linear intensity", "intensity", axes=axes)


@layer
def expected(scene: Scene, grid: Grid) -> Layer:
    axes = (*date_axes(scene, _sigma_varies(scene) or echoes_vary(scene)), *channel_axes(scene))

    def produce(block: Block) -> Array:
        return _over_dates(axes, block.acquisition.expected)

    if not expected_differs_from_sigma(scene):  # it is σ
        return Layer(produce, "the expected intensity", "intensity", axes=axes, in_render=False)
    return Layer(produce, "the expected intensity, with blur, targets and noise", "intensity", axes=axes)


def _legend_tags(grid: Grid) -> dict[str, str]:
    """Return a line for each class that has a name, as WorldCover's files have, and as `new` reads."""
    legend = "\n".join(f"{label} {name}" for label, name in sorted(grid.class_names.items()))
    if grid.file:
        legend = grid.file.raster.tags.get("legend", "")
    return {"legend": legend} if legend else {}


@layer
def labels(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene, bool(scene.changes))

    def produce(block: Block) -> Array:
        return _over_dates(axes, lambda date: block.cropped(block.ground.on(date).labels))

    return Layer(
        produce,
        "labels",
        "labels",
        dtype=grid.dtype,
        axes=axes,
        nodata=grid.nodata,
        overviews=Overviews.MODE,
        tags=_legend_tags(grid),
        palette=grid.palette,
        all_zero=grid.blank,
        values_within=grid.labels_within,
    )


@layer
def covariance(scene: Scene, grid: Grid) -> Layer:
    axes = (*date_axes(scene, _sigma_varies(scene)), *channel_axes(scene, 2))

    def produce(block: Block) -> Array:
        def of_date(date: int) -> Array:
            matrices = np.ascontiguousarray(block.cropped(block.acquisition.view(date).covariance()))
            to_lexicographic(matrices)
            return matrices

        return _over_dates(axes, of_date)

    return Layer(
        produce,
        "the ground's covariance",
        "covariance",
        dtype=np.dtype(np.complex64),
        axes=axes,
        tags=_channel_tags(scene),
        # Otherwise it is only σ on a diagonal, in several times the room.
        in_render=has_correlated_channels(scene) or scene.output.quantity == "covariance",
    )


@layer
def phase(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene)

    def produce(block: Block) -> Array:
        return block.acquisition.true_phases.reshape(*(axis.size for axis in axes), *block.box.shape)

    return Layer(
        produce, "the true phase against the first date", "radians", axes=axes, in_render=has_phase(scene)
    )


def _where_seen(block: Block, values: Array) -> Array:
    """Put NaN in a new array over the block, where the image has no data on any date."""
    gaps = ~block.cropped(block.ground.has_data_on_any_date)
    if gaps.any():
        values[..., gaps] = np.nan
    return values


@layer
def displacement(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene)

    def produce(block: Block) -> Array:
        return _where_seen(
            block, _over_dates(axes, lambda date: block.cropped(block.ground.displacement(date)))
        )

    return Layer(
        produce,
        "the move towards the radar since the first date, in metres",
        "metres",
        axes=axes,
        in_render=is_interferometric(scene) and has_motion(scene),
    )


@layer
def coherence(scene: Scene, grid: Grid) -> Layer:
    # Only thermal noise makes it differ between channels.
    has_noise = scene.speckle.noise_floor_db is not None
    axes = (*date_axes(scene), *channel_axes(scene, count=int(has_noise)))

    def produce(block: Block) -> Array:
        channels = scene.speckle.channel_count if has_noise else 1

        def of_date(date: int) -> Array:
            values = np.broadcast_to(block.acquisition.image_coherence(date), (channels, *block.box.shape))
            return values if channels > 1 else values[0]

        return _where_seen(block, np.require(_over_dates(axes, of_date), requirements="W"))

    return Layer(
        produce,
        "the true coherence with the first date",
        "coherence",
        axes=axes,
        in_render=is_interferometric(scene),
    )


@layer
def height(scene: Scene, grid: Grid) -> Layer:
    def produce(block: Block) -> Array:
        return block.cropped(np.broadcast_to(block.ground.points.heights, block.ground.box.shape))

    in_render = is_interferometric(scene) and bool(scene.terrain)
    return Layer(produce, "the true height, in metres", "metres", in_render=in_render)


@layer
def dem_error(scene: Scene, grid: Grid) -> Layer:
    def produce(block: Block) -> Array:
        series = block.ground
        errors = series.whole.baselines.dem_error(series.interpolated) if series.whole.baselines else 0.0
        return block.cropped(
            np.where(np.isnan(series.points.heights), np.nan, np.broadcast_to(errors, series.box.shape))
        )

    in_render = has_baselines(scene) and bool(scene.terrain and scene.terrain.dem_error)
    return Layer(produce, "the true height less the DEM's, in metres", "metres", in_render=in_render)


@layer
def change(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene)

    def produce(block: Block) -> Array:
        return _over_dates(axes, lambda date: block.cropped(block.ground.changed(date)))

    return Layer(
        produce,
        "1 where the region differs from the date before",
        "mask",
        dtype=np.dtype(bool),
        axes=axes,
        nodata=None,
        overviews=Overviews.MODE,
        in_render=bool(scene.changes),
    )


@layer
def differs(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene)

    def produce(block: Block) -> Array:
        return _over_dates(axes, lambda date: block.cropped(block.ground.changed(date, since=0)))

    return replace(
        change(scene, grid), produce=produce, description="1 where the region differs from the first date"
    )


@layer
def incidence(scene: Scene, grid: Grid) -> Layer:
    def produce(block: Block) -> Array:
        if not isinstance(block.ground, TerrainSeries):
            return np.full(block.box.shape, np.nan, np.float32)
        return block.cropped(block.ground.incidence())

    return Layer(produce, "the local incidence, in degrees", "degrees", in_render=bool(scene.terrain))


@layer
def mask(scene: Scene, grid: Grid) -> Layer:
    def produce(block: Block) -> Array:
        if not isinstance(block.ground, TerrainSeries):
            return np.zeros(block.box.shape, np.uint8)
        return block.cropped(block.ground.view().mask)

    return Layer(
        produce,
        "1 in shadow, 2 in layover, 3 in both",
        "mask",
        dtype=np.dtype(np.uint8),
        nodata=None,
        overviews=Overviews.MODE,
        in_render=bool(scene.terrain),
    )


@layer
def instances(scene: Scene, grid: Grid) -> Layer:
    def produce(block: Block) -> Array:
        return objects_of(scene, block.ground.whole.ships, block.ground.ships, block.box).instances()

    return Layer(
        produce,
        "the id of the object at each pixel, or 0",
        "instances",
        dtype=np.dtype(np.int32),
        axes=date_axes(scene, objects_vary(scene)),
        nodata=None,
        overviews=Overviews.MODE,
        in_render=bool(object_kinds(scene)),
    )


@layer
def slicks(scene: Scene, grid: Grid) -> Layer:
    axes = date_axes(scene)

    def produce(block: Block) -> Array:
        def of_date(date: int) -> Array:
            mask = partial(block.ground.whole.sigma.sea.slick_mask, date=date)
            return block.cropped(block.ground.on(date).shown(mask, False))[0]

        return _over_dates(axes, of_date)

    return Layer(
        produce,
        "1 in a slick",
        "mask",
        dtype=np.dtype(bool),
        axes=axes,
        nodata=None,
        overviews=Overviews.MODE,
        in_render=any(region.slicks for region in scene.regions.values()),
    )


@layer
def wind(scene: Scene, grid: Grid) -> Layer:
    winds = [region.wind for region in scene.regions.values() if region.wind]
    axes = (*date_axes(scene), Axis("component", 2, ("speed", "direction")))

    def produce(block: Block) -> Array:
        def of_date(date: int) -> Array:
            true_wind = partial(block.ground.whole.sigma.sea.true_wind, date=date)
            return block.cropped(block.ground.on(date).shown(true_wind, np.nan))

        return _over_dates(axes, of_date)

    return Layer(
        produce,
        "the wind, in m/s and in degrees from north",
        "wind",
        axes=axes,
        overviews=Overviews.NEAREST,  # an average of directions about north would point south
        # Otherwise it is only the scene's own numbers.
        in_render=any(each.is_random or each.images for each in winds),
    )
