"""The preview's further panels, for a scene that has polarizations, dates or terrain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.figures import decibels, display_range
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.quantities import as_intensity
from specklesim.stats.polarimetry import PAULI, lexicographic_weights

#: So many dates are shown, from the first to the last.
_MAX_DATES = 6
_MASK_NAMES = ("neither", "shadow", "layover", "both")

#: Takes the pixels that a panel shows from an array over a block.
Pick = Callable[[Array], Array]


class PanelPlan(NamedTuple):
    """`gather` gives one plane, or three for false colour. With no `limits` they are in dB.

    A plane of the whole numbers from 0 has `names` for them.
    """

    title: str
    planes: int
    gather: Callable[[Block, Pick], Array]
    limits: tuple[float, float] | None = None
    colours: str = "gray"
    names: tuple[str, ...] = ()


def _pauli_powers(channels: Array, quantity: str) -> Array:
    """Double bounce, volume and surface."""
    if quantity == "covariance":
        powers = np.einsum("ki,ijrc,kj->krc", PAULI, channels, PAULI).real
    else:
        weights = PAULI * lexicographic_weights(len(PAULI))
        powers = np.abs(np.einsum("ki,irc->krc", weights, channels)) ** 2
    return powers[[1, 2, 0]]


def _is_pauli(renderer: Renderer) -> bool:
    return renderer.sensor.channels == len(PAULI) and renderer.sensor.quantity in ("complex", "covariance")


def _colour_names(renderer: Renderer) -> str:
    names = renderer.scene.speckle.polarizations or ()
    if _is_pauli(renderer):
        return "HH − VV, HV, HH + VV"
    if len(names) == 2:
        return f"{names[0]}, {names[1]}, {names[0]}/{names[1]}"
    return ", ".join(names)


def _image_of(renderer: Renderer, date: int, title: str) -> PanelPlan:
    """In grey for one channel, and otherwise in false colour."""
    sensor = renderer.sensor

    def gather(block: Block, pick: Pick) -> Array:
        channels = pick(block["observed"][date] if sensor.dates > 1 else block["observed"])
        if _is_pauli(renderer):
            return decibels(_pauli_powers(channels, sensor.quantity))
        if sensor.forms_matrices:
            channels = diagonal(channels)
        in_db = decibels(as_intensity(channels, sensor.quantity))
        if sensor.channels == 2:
            return np.array([*in_db, in_db[0] - in_db[1]])
        return in_db

    return PanelPlan(title, 1 if sensor.channels == 1 else 3, gather)


def _coherence(renderer: Renderer) -> PanelPlan:
    sensor = renderer.sensor
    by_region = np.array([decay.coherence(sensor.days[1]) for decay in sensor.decays])
    by_region[-1] = np.nan

    def gather(block: Block, pick: Pick) -> Array:
        regions = pick(block.cropped(block.ground.on(1).partition.index))
        return by_region[regions] * ~pick(block.cropped(block.ground.changed(1)))

    return PanelPlan("the ground's coherence, first two dates", 1, gather, (0, 1), "viridis")


def _last_phase(block: Block, pick: Pick) -> Array:
    return np.angle(np.exp(1j * pick(block["phase"][-1])))


def _interferogram(renderer: Renderer) -> PanelPlan:
    def gather(block: Block, pick: Pick) -> Array:
        images = pick(block["observed"])
        if renderer.sensor.channels > 1:
            images = images[:, 0]
        return np.angle(images[-1] * images[0].conj())

    return PanelPlan("observed phase, last date against first", 1, gather, (-np.pi, np.pi), "twilight")


def _first_change(block: Block, pick: Pick) -> Array:
    changed = pick(block["change"])
    return np.where(changed.any(axis=0), changed.argmax(axis=0) + 1, np.nan)


def _of_layer(name: str, title: str, limits: tuple[float, float], colours: str) -> PanelPlan:
    def gather(block: Block, pick: Pick) -> Array:
        return np.where(np.isnan(pick(block["incidence"])), np.nan, pick(block[name]))

    return PanelPlan(title, 1, gather, limits, colours)


def plan_panels(renderer: Renderer) -> list[PanelPlan]:
    """None for one image of flat ground."""
    sensor = renderer.sensor
    colours = f"RGB: {_colour_names(renderer)}" if sensor.channels > 1 else ""
    plans = []
    if sensor.dates > 1:
        names = renderer.layers["observed"].axes[0].labels
        for date in np.linspace(0, sensor.dates - 1, min(sensor.dates, _MAX_DATES)).round().astype(int):
            plans.append(_image_of(renderer, date, f"{names[date]}  {colours}".strip()))
    elif colours:
        plans.append(_image_of(renderer, 0, colours))
    if sensor.ties_dates:
        plans.append(_coherence(renderer))
    if "phase" in renderer.layers:
        plans.append(
            PanelPlan("true phase, last date against first", 1, _last_phase, (-np.pi, np.pi), "twilight")
        )
    if sensor.ties_dates and sensor.quantity == "complex":
        plans.append(_interferogram(renderer))
    if "change" in renderer.layers:
        plans.append(PanelPlan("the date of the first change", 1, _first_change, (1, sensor.dates), "plasma"))
    if renderer.terrain:
        plans.append(_of_layer("incidence", "local incidence, degrees", (0, 90), "cividis"))
        mask = _of_layer("mask", "mask", (-0.5, len(_MASK_NAMES) - 0.5), "gnuplot2_r")
        plans.append(mask._replace(names=_MASK_NAMES))
    return plans


def in_false_colour(panels: list[Array]) -> list[Array]:
    """From three planes of dB each, to (rows, cols, RGBA). All share each colour's range, so that dates compare."""
    planes = np.array(panels, np.float32)
    for plane in planes.swapaxes(0, 1):
        low, high = display_range(plane)
        plane[...] = np.clip((plane - low) / (high - low), 0, 1)
    alpha = np.isfinite(planes).all(axis=1, keepdims=True)
    return list(np.moveaxis(np.concatenate([np.nan_to_num(planes), alpha], axis=1), 1, -1))
