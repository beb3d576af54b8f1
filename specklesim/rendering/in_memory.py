"""Rendering a window into arrays, and the `Render` that holds and plots them."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from specklesim.base.blocks import FAR_AHEAD, Array, Box, computed_once, thread_count
from specklesim.base.compiler_process import compiling_on_a_second_core
from specklesim.base.figures import decibels, display_range, shortened, show
from specklesim.base.input_checks import integer
from specklesim.base.resources import require_memory
from specklesim.base.text import listed_names, summary
from specklesim.errors import InputError, choose
from specklesim.ground.baselines import baselines_of
from specklesim.ground.object_table import in_id_order
from specklesim.ground.targets import in_order
from specklesim.images.stack import axes_facts
from specklesim.raster.georeferencing.georef import Georef
from specklesim.raster.maps.label_counts import labels_in
from specklesim.raster.reading.reader import WindowLike
from specklesim.rendering.block import Block
from specklesim.rendering.interferograms import Interferograms, form_interferograms
from specklesim.rendering.objects import Objects, empty_table
from specklesim.rendering.renderer import BLOCK_SIZE, Renderer
from specklesim.scene.legends import names_water
from specklesim.scene.loading import SceneLike, as_scene, resolved
from specklesim.scene.raster_keys import ArrayFile
from specklesim.scene.region_table import REST
from specklesim.scene.saving import scene_files
from specklesim.scene.schema import Scene, is_interferometric, source_name, source_path
from specklesim.speckle.matrices import scaled_both_sides, to_lexicographic
from specklesim.speckle.quantities import as_intensity
from specklesim.stats.polarimetry import lexicographic_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A panel shows at most so many pixels along a side. They are picked, not averaged, so that the speckle keeps its strength.
_MAX_SIDE = 1024
_LEGEND_COLUMNS = 6
#: In inches.
_PANEL_WIDTH = 3.6


def plot_render(
    labels: Array, names: Mapping[int, str], sigma: Array, observed: Array, title: str
) -> "Figure":
    """Draw one date and polarization. `sigma` and `observed` are linear intensity."""
    from matplotlib import colormaps, pyplot
    from matplotlib.patches import Patch

    step = math.ceil(max(labels.shape) / _MAX_SIDE)
    labels, sigma, observed = (each[::step, ::step] for each in (labels, sigma, observed))
    masks = {
        name: np.isin(labels, [label for label in names if names[label] == name])
        for name in dict.fromkeys(names.values())
    }
    largest = [name for name in sorted(masks, key=lambda name: -masks[name].sum()) if masks[name].any()]
    # The largest classes get a colour each, and the others are grey. Blue is kept for water.
    paired = [colour for colour in colormaps["tab20"](np.arange(20))[:, :3] if np.ptp(colour)]
    blue, *others = paired[::2] + paired[1::2]
    water = [name for name in largest if names_water(name)][:1]
    colours = dict.fromkeys(water, blue)
    colours |= dict(zip([name for name in largest if name not in water], others, strict=False))
    picture = np.full((*labels.shape, 3), 0.8)
    for name, colour in colours.items():
        picture[masks[name]] = colour

    height = _PANEL_WIDTH * np.clip(labels.shape[0] / labels.shape[1], 0.3, 1.5) + 1
    figure, panels = pyplot.subplots(1, 3, figsize=(3 * _PANEL_WIDTH + 1, height), layout="constrained")
    limits = display_range(decibels(observed))
    show(panels[0], picture, "labels", (0, 1))
    show(panels[1], decibels(sigma), "σ, the ground truth", limits)
    figure.colorbar(
        show(panels[2], decibels(observed), title, limits), ax=panels, label="dB", shrink=0.8, pad=0.01
    )
    patches = [Patch(facecolor=colour) for colour in colours.values()]
    texts = [shortened(name) for name in colours]
    legend = figure.legend(patches, texts, loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # users' names are never read as maths
    return figure


#: With no halo to pay for, blocks need not be square. Wide ones spare the threads from waiting on each other,
#: for the interpreter and for the same fresh pages.
_WIDE_BLOCKS = (4096, 128)
#: A matrix for each pixel fills a core's cache sooner.
_MATRIX_BLOCKS = (512, 128)
#: Small blocks spend their time between dates, and on halos. With the whole stack in memory anyway, they may take this much.
_DEEP_BYTES = 2**28
_DEEP_SIDE = 256
_FIELDS = ("observed", "sigma", "expected", "labels")
#: A `Render` makes these layers itself, when they are asked for.
_ON_DEMAND = ("covariance", "instances", "coherence")


class LaterLayers:
    """This renders a layer of a resolved `scene` when it is first asked for, as long as the scene's files have not changed."""

    def __init__(self, scene: Scene, threads: int | None, started: float) -> None:
        self.scene = scene
        self._threads = threads
        self._started = started

    def __reduce__(self) -> tuple[Any, ...]:
        # A scene may hold a user's function, which plain pickling would refuse.
        return _unpickled_layers, (cloudpickle.dumps(self.scene), self._threads, self._started)

    def render(self, name: str) -> Array:
        for path in scene_files(self.scene):
            is_input = path != source_path(self.scene) and not isinstance(path, ArrayFile)
            if is_input and self._started < path.stat().st_mtime <= time.time():
                raise InputError(
                    f"{path} has changed since this was rendered, so its {name} is not known; render it again"
                )
        with Renderer(self.scene, quiet=True) as renderer:
            return layer_arrays(renderer, [name], renderer.window, self._threads, _block_size(renderer))[name]


def _unpickled_layers(scene: bytes, threads: int | None, started: float) -> LaterLayers:
    return LaterLayers(cloudpickle.loads(scene), threads, started)


@dataclass(frozen=True, repr=False)
class Render:
    """A rendered window, as `render` returns it.

    Parameters
    ----------
    observed
        The speckled image in the scene's quantity, float32 or complex64, with NaN for nodata.
        Every array has the axes (date, polarization, row, column), less those that the scene lacks or over which
        it cannot vary. A covariance has two axes of polarizations.
    sigma
        The ground truth, always as linear intensity. In a flattened image it is γ⁰.
    expected
        The mean of the observed intensity over all speckle. It is `sigma` itself unless the scene
        has a sensor's response, targets, noise or geocoding.
    labels
        The label of each pixel.
    targets
        The point targets, with the fields "x" and "y" (in pixels from the whole grid's corner),
        "power_db", "phase" (degrees) and "region" (its index in the scene, or −1 if placed singly). If any has a power
        for each channel, all have fields such as "power_db_VV", and "power_db" is the strongest. If any
        comes or goes, all have "since" and "until", the numbers from 1 of their first and last date.
    crs, transform
        Its georeferencing, or None. An image in radar geometry has `gcps` in place of a transform.
    gcps
        Its ground control points, as rasterio's, in `crs`.
    seed
        That of its ground.
    class_names
        The name of each label: that of its class, if the labels are a vector file's text, and otherwise its region's.
    quantity
        That of `observed`.
    looks
        Its equivalent number of looks on level ground that is well above the noise. Geocoding raises it.
    other_layers
        Any further layers of the scene, by name. Each is an attribute too.
    dates, polarizations
        What the places along those axes are. Dates that the scene only counts start on 2024-01-01, 12 days apart.
    channel_correlations
        The function from an image of labels to the correlation of their channels, as (p, p, rows, cols).
    object_truth
        What `objects` and `instances` are made from.
    later_layers
        What renders `coherence`, and `displacement` and `height` if the scene has no key of interferometry, when they are
        first asked for.

    Attributes
    ----------
    objects
        A structured array with a row for each ship, and for each target that has a kind. Its "left", "top", "right" and
        "bottom" are the upright box in pixels of these arrays, and "x1", "y1" to "x4", "y4" the corners of the turned box.
    instances
        The "id" of the object at each pixel, or 0, as int32.
    slicks
        Only with slicks: true where one lies.
    wind
        Only with a wind that is random or a raster: its speed and its direction, along an axis before the rows.
    covariance
        With several polarizations: the ground's C2 or C3 matrix, complex64. Otherwise None.
    phase
        With several dates: the whole true phase, in radians against the first date and not wrapped.
    displacement
        With several dates: the metres that the ground has moved towards the radar since the first.
    coherence
        With several dates: the true coherence with the first. With thermal noise it has an axis of polarizations too.
    baselines
        With several dates: the perpendicular baseline of each against the first, in metres.
    interferograms
        If `[output]` asks for them: their `pairs`, and their `wrapped`, `unwrapped` and `true_phase`, `sample_coherence` and
        `amplitude`. Otherwise None.
    height
        With terrain: the true height of the ground that each pixel shows, in metres.
    dem_error
        Only with a DEM's error: the true height less the DEM's, in metres.
    change
        With several dates: true where the region differs from the date before.
    differs
        With several dates: true where the region differs from the first date.
    incidence
        Only with terrain: the local incidence in degrees.
    mask
        Only with terrain: 1 in shadow, 2 in layover and 3 in both.

    Examples
    --------
    >>> import specklesim
    >>> scene = specklesim.Scene(grid={"width": 8, "height": 4}, speckle={"dates": 3}, regions={"a": {"mean": 2}})
    >>> image = specklesim.render(scene)
    >>> image.observed.shape, image.sigma.shape, float(image.expected[0, 0])
    ((3, 4, 8), (4, 8), 2.0)
    """

    observed: Array
    sigma: Array
    expected: Array
    labels: Array
    targets: Array
    crs: CRS | None
    transform: Affine | None
    other_layers: Mapping[str, Array] = field(default_factory=dict, kw_only=True, repr=False)
    dates: tuple[date, ...] = field(default=(), kw_only=True, repr=False)
    polarizations: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    channel_correlations: Callable[[Array], Array] | None = field(default=None, kw_only=True, repr=False)
    gcps: tuple[GroundControlPoint, ...] = field(default=(), kw_only=True, repr=False)
    seed: int | None = field(default=None, kw_only=True, repr=False)
    class_names: Mapping[int, str] = field(default_factory=dict, kw_only=True, repr=False)
    quantity: str = field(default="intensity", kw_only=True, repr=False)
    looks: float | None = field(default=None, kw_only=True, repr=False)
    object_truth: Objects | None = field(default=None, kw_only=True, repr=False)

    later_layers: LaterLayers | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name, values in self.other_layers.items():
            object.__setattr__(self, name, values)  # the way past `frozen`

    def __repr__(self) -> str:
        count = len(self.polarizations)
        names = ["date"] * (len(self.dates) > 1) + ["polarization", "polarization_2"] * (count > 1)
        sizes = dict(
            zip([*names[: self.observed.ndim - 2], "row", "column"], self.observed.shape, strict=False)
        )
        dates = self.dates if len(self.dates) > 1 else ()
        on_demand = {
            "coherence": self.later_layers and is_interferometric(self.later_layers.scene),
            "instances": len(self.objects),
        }
        facts: dict[str, object] = {
            **axes_facts(sizes, dates, self.polarizations, Georef(self.crs, self.transform, self.gcps)),
            "layers": ", ".join([*_FIELDS, *self.other_layers, *filter(on_demand.get, on_demand)]),
            "classes": listed_names(list(dict.fromkeys(self.class_names.values()))),
            "targets": len(self.targets),
            "objects": len(self.objects),
        }
        return summary(f"Render of {self.quantity}, seed {self.seed}", facts)

    def plot(self, date: int = 0, polarization: str | None = None) -> "Figure":
        """Draw the labels, σ and the observed image side by side with pyplot, and return the figure.

        `date` counts from 0. By default it shows the first date and polarization.
        """
        date = integer(date, 0, max(len(self.dates), 1) - 1, "date")
        channel = 0
        if polarization is not None:
            channel = [name.lower() for name in self.polarizations].index(
                choose(polarization, map(str.lower, self.polarizations), "polarization")
            )
        channel_axes = int(len(self.polarizations) > 1)

        def image(values: Array, channel_axes: int) -> Array:
            has_dates = values.ndim - channel_axes > 2
            return values[(date,) * has_dates + (channel,) * channel_axes]

        observed = image(self.observed, channel_axes * (2 if self.quantity == "covariance" else 1))
        intensity = as_intensity(observed, self.quantity)
        if self.quantity == "covariance":  # C3 holds twice the power of HV
            intensity = intensity / lexicographic_scale(len(self.polarizations))[channel, channel]
        words = [str(self.dates[date])] * (len(self.dates) > 1) if self.dates else []
        title = ", ".join(["observed", *words, *self.polarizations[channel : channel + 1]])
        return plot_render(
            image(self.labels, 0), self.class_names, image(self.sigma, channel_axes), intensity, title
        )

    @computed_once
    def covariance(self) -> Array | None:
        """Return the ground's covariance matrices.

        They are several times the size of σ, so they are made only on demand.
        """
        count = len(self.polarizations)
        if count < 2 or self.channel_correlations is None:
            return None
        sigmas = self.sigma.reshape(-1, count, *self.sigma.shape[-2:])
        labels = np.broadcast_to(self.labels, (len(sigmas), *self.sigma.shape[-2:]))
        matrices = np.array(
            [
                scaled_both_sides(self.channel_correlations(own), np.sqrt(sigma))
                for own, sigma in zip(labels, sigmas, strict=True)
            ]
        )
        for of_date in matrices:
            to_lexicographic(of_date)
        return matrices.reshape(*self.sigma.shape[:-2], count, *self.sigma.shape[-2:])

    @computed_once
    def objects(self) -> Array:
        return self.object_truth.table() if self.object_truth else empty_table()

    @computed_once
    def instances(self) -> Array:
        return (
            self.object_truth.instances() if self.object_truth else np.zeros(self.labels.shape[-2:], np.int32)
        )

    def _later_by_date(self, name: str) -> Array | None:
        return self.later_layers.render(name) if self.later_layers and len(self.dates) > 1 else None

    @computed_once
    def coherence(self) -> Array | None:
        return self._later_by_date("coherence")

    @computed_once
    def displacement(self) -> Array | None:
        return self._later_by_date("displacement")

    @computed_once
    def height(self) -> Array | None:
        later = self.later_layers
        return later.render("height") if later and later.scene.terrain else None

    @property
    def baselines(self) -> Array | None:
        later = self.later_layers
        return np.array(baselines_of(later.scene)) if later and len(self.dates) > 1 else None

    @computed_once
    def interferograms(self) -> Interferograms | None:
        settings = self.later_layers.scene.output.interferograms if self.later_layers else None
        return form_interferograms(self.observed, self.phase, settings) if settings else None

    # These stand in for layers that the render left out, because nothing happens in them.

    @computed_once
    def phase(self) -> Array | None:
        return self._zeros_by_date(np.float32)

    @computed_once
    def change(self) -> Array | None:
        return self._zeros_by_date(np.bool_)

    @computed_once
    def differs(self) -> Array | None:
        return self._zeros_by_date(np.bool_)

    def _zeros_by_date(self, dtype: type[np.generic]) -> Array | None:
        if len(self.dates) < 2:
            return None
        return np.zeros((len(self.dates), *self.sigma.shape[-2:]), dtype)


def _empty_arrays(renderer: Renderer, names: Iterable[str], box: Box) -> dict[str, Array]:
    return {
        name: np.zeros(renderer.declared[name].shape(box), renderer.declared[name].dtype) for name in names
    }


def _store(renderer: Renderer, block: Block, arrays: dict[str, Array], box: Box) -> None:
    """Copy a block's layers into `arrays`, which lie over `box`."""
    for name, array in arrays.items():
        if not renderer.declared[name].all_zero:  # zeros that are never touched cost nothing
            array[..., *block.box.within(box)] = block[name]


def layer_arrays(
    renderer: Renderer,
    names: Iterable[str],
    box: Box,
    threads: int | None,
    size: tuple[int, int] | None = None,
) -> dict[str, Array]:
    """Render only these layers, over any box of the grid, in blocks of this `size` or else of the usual one."""
    arrays = _empty_arrays(renderer, names, box)
    for _ in renderer.each_block(lambda block: _store(renderer, block, arrays, box), box, threads, size):
        pass
    return arrays


def _deep_blocks(renderer: Renderer) -> tuple[int, int]:
    width, height = renderer.block_size_within(_DEEP_BYTES)
    if renderer.terrain:  # whose halo of ground costs more than the cache saves
        return width, height
    return min(width, _DEEP_SIDE), min(height, _DEEP_SIDE)


def _block_size(renderer: Renderer) -> tuple[int, int]:
    if renderer.is_deep and renderer.sensor.dates > 1:
        return _deep_blocks(renderer)
    if any(renderer.sensor.reach) or renderer.terrain:
        return BLOCK_SIZE
    if renderer.sensor.channels > 1:
        return _MATRIX_BLOCKS
    if renderer.grid.blank and not renderer.ground.sigma.textures.tile:
        return _WIDE_BLOCKS
    return BLOCK_SIZE


def _class_names(renderer: Renderer, present: Iterable[int]) -> dict[int, str]:
    """Name each label that a region claims, and each other one that is `present` in the window."""
    regions = renderer.regions
    grid = renderer.grid
    names = {
        label: regions.names[number] for label, number in regions.owners.items() if number != regions.nodata
    }
    for name, region in renderer.scene.regions.items():
        if region.label == REST:
            names |= {label: name for label in present if label not in regions.owners}
    return dict(sorted((names | grid.class_names).items()))


def render_window(renderer: Renderer, threads: int | None) -> Render:
    """Render every layer of the renderer's window, with its targets and objects."""
    started = time.time()
    window = renderer.window
    layers = {name: layer for name, layer in renderer.layers.items() if name not in _ON_DEMAND}
    size = window.area * sum(layer.pixel_bytes for layer in layers.values())
    if renderer.is_deep:
        size += min(size, thread_count(threads) * _DEEP_BYTES)
    what = f"{source_name(renderer.scene)}: {window.width:,} × {window.height:,} pixels"
    require_memory(size, what, "pass a window, or stream it to files with `specklesim render`")
    arrays = _empty_arrays(renderer, layers, window)
    has_rest = any(region.label == REST for region in renderer.scene.regions.values())
    present = {0} if renderer.grid.blank else set()

    def store(block: Block) -> tuple[Array, Array, dict[int, int]]:
        _store(renderer, block, arrays, window)
        if has_rest and not renderer.grid.blank:
            present.update(labels_in(block["labels"]))
        return block.targets, block.ground.ships, block.region_counts

    targets = [renderer.ground.targets.none]
    counts: Counter[int] = Counter()
    ships = []
    for found, near, pixels in renderer.each_block(store, window, threads, _block_size(renderer), FAR_AHEAD):
        counts.update(pixels)
        ships.append(near)
        if len(found):
            targets.append(found)
    renderer.warn_of_unused(counts)
    return Render(
        observed=arrays["observed"],
        sigma=arrays["sigma"],
        expected=arrays.get("expected", arrays["sigma"]),
        labels=arrays["labels"],
        targets=in_order(targets),
        crs=renderer.georef.crs,
        transform=renderer.georef.transform,
        gcps=renderer.georef.gcps,
        seed=renderer.scene.seed,
        class_names=_class_names(renderer, present),
        quantity=renderer.scene.output.quantity,
        looks=renderer.looks,
        object_truth=renderer.objects(in_id_order(ships)),
        later_layers=LaterLayers(renderer.scene, threads, started),
        other_layers={name: values for name, values in arrays.items() if name not in _FIELDS},
        dates=renderer.scene.speckle.calendar,
        polarizations=renderer.scene.speckle.polarizations or (),
        channel_correlations=renderer.regions.by_label(renderer.ground.channels.correlations),
    )


def render(
    scene: SceneLike,
    window: WindowLike | None = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    threads: int | None = None,
) -> Render:
    """Render a scene in memory.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    window
        A rasterio Window, or (col, row, width, height). It gets the same bits as that part of
        the whole image, and costs only its own area.
    seed, speckle_seed
        In place of the scene's. The speckle seed follows `seed` unless the scene sets its own.
    threads
        By default, all cores. It does not change the result.

    Returns
    -------
    Render
        The observed image, and its truth.

    References
    ----------
    Bustos, Flesia and Frery (2001), *Generalized Method for Sampling Spatially Correlated Heterogeneous
    Speckled Imagery*, for the return as correlated σ times speckle.

    Examples
    --------
    >>> import specklesim
    >>> scene = specklesim.Scene(grid={"width": 10**6, "height": 10**6}, regions={"sea": {"mean": 0.05}})
    >>> specklesim.render(scene, window=(500_000, 500_000, 300, 200)).observed.shape
    (200, 300)
    """
    chosen = resolved(as_scene(scene), window, seed, speckle_seed)
    with compiling_on_a_second_core(threads), Renderer(chosen) as renderer:
        return render_window(renderer, threads)
