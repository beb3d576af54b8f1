"""What `verify` gathers from a tile of a render, with what the scene says that it should be.

A render may come from another seed, so its σ and its scattered targets are taken as drawn, to be judged
by their statistics. All else follows from those and from the scene, and nothing stored is believed: the
expected intensity, and every further layer, is produced again.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.ground.scene_ground import GroundBlock
from specklesim.ground.targets import PLACED, in_order, inside_box, is_inside, pixels_of
from specklesim.raster.georef import as_matrix
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.speckle.quantities import MAX_DB, QUANTITIES, to_intensity
from specklesim.verification.checks import MISMATCH, Check, Comparison, compare
from specklesim.verification.stored_render import StoredRender

#: Across machines and releases pixels agree to 1e-4, and a comparison has two sides.
_SAME = 2e-4
#: Under this an intensity is lost in float32's floor, as where a mean image is black.
FAINTEST = 1e-30
#: A render lies elsewhere if a corner of it is off by this share of a pixel, and a target if by this.
_SAME_PLACE = 0.01
_SAME_TARGET_PLACE = 1e-3
#: This share of pixels may lie near enough to half a step for another machine to round them the other way.
_ROUNDED_OTHERWISE = 0.01
#: These layers have checks of their own.
_JUDGED_APART = ("observed", "sigma", "expected", "labels")


class Fault(NamedTuple):
    """Pixels that are plainly wrong, and how."""

    detail: str
    where: Array


@dataclass(frozen=True)
class TileEvidence:
    """One tile. `clutter` and `target_power` add up to the expected intensity; `clutter` is NaN where it is not known."""

    box: Box
    region_index: Array
    region_counts: dict[int, int]
    modulation: Array | None
    sigma: Array
    clutter: Array
    target_power: Array | None
    #: Intensity as (dates, rows, cols), and for complex data its phase.
    observed: Array
    phases: Array | None
    #: Where σ varies under a response: the speckle's correlation with the next pixel along x, and along y.
    neighbours: Array | None
    #: The targets that the render lists, and those that the scene places singly.
    targets: Array
    placed: Array
    is_stored: bool
    faults: dict[str, Fault] = field(default_factory=dict)


def _on_data(targets: Array, ground: GroundBlock) -> Array:
    return ~np.isnan(ground.sigma[pixels_of(targets, ground.box)])


def _intensity(values: Array, quantity: str) -> Array:
    """NaN stands for a value that the quantity cannot have."""
    if values.dtype.kind != "c":
        possible = values < MAX_DB if quantity == "db" else values >= 0
        if not possible.all():
            values = np.where(possible, values, np.nan)
    return to_intensity(values, quantity, "the observed image")


def _phases(images: Array) -> Array | None:
    if images.dtype.kind == "c":
        return np.angle(images)
    return None


def _evidence(renderer: Renderer, own: Block, drawn: Block, images: Array, quantity: str) -> TileEvidence:
    """`own` is the block that the scene gives, and `drawn` the one whose ground the render shows."""
    modulation = own.ground.modulation
    sigma_varies = modulation is not None or any(region.field for region in renderer.ground.sigma.regions)
    neighbours = None
    if renderer.sensor.response and sigma_varies:
        neighbours = drawn.acquisition.neighbour_correlation()
    listed = inside_box(drawn.ground.targets, own.box)
    placed = inside_box(own.ground.targets, own.box)
    return TileEvidence(
        box=own.box,
        region_index=own.region_index,
        region_counts=own.region_counts,
        modulation=None if modulation is None else own.cropped(modulation),
        sigma=drawn["sigma"],
        clutter=drawn.acquisition.clutter_power,
        target_power=drawn.acquisition.target_power,
        observed=_intensity(images, quantity),
        phases=_phases(images),
        neighbours=neighbours,
        targets=listed[_on_data(listed, own.ground)],
        placed=placed[_on_data(placed, own.ground) & (placed["region"] == PLACED)],
        is_stored=drawn is not own,
    )


def _invalid(sigma: Array, observed: Array, has_data: Array) -> Fault:
    lacking = ~(np.isfinite(sigma) & (sigma > 0) & np.isfinite(observed).all(axis=0))
    stray = ~np.isnan(sigma) | ~np.isnan(observed).all(axis=0)
    return Fault("without data where the scene has some, or the reverse", np.where(has_data, lacking, stray))


def _before_rounding(renderer: Renderer, block: Block) -> Array:
    """Theory knows no rounding, so it is this that is judged."""
    images = block.acquisition.before_rounding(renderer.scene.speckle.seed or 0)
    return images.reshape(-1, *block.box.shape)


def _unlike_rounded(renderer: Renderer, own: Block, observed: Array) -> Fault:
    """Rounding cannot be undone, so a rounded image is believed only if it is the scene's own draw."""
    ours = to_intensity(own["observed"], renderer.layers["observed"].quantity, "the observed image")
    differs = np.array(~np.isclose(observed, ours, rtol=_SAME, atol=0, equal_nan=True).all(axis=0))
    if differs.mean() < _ROUNDED_OTHERWISE:
        differs[:] = False
    return Fault("pixels unlike the scene's own rounded draw; give the render's seed", differs)


def fresh_evidence(renderer: Renderer, box: Box) -> TileEvidence:
    """From a tile that is rendered now."""
    block = renderer.block(box)
    if renderer.sensor.rounding:
        tile = _evidence(renderer, block, block, _before_rounding(renderer, block), "intensity")
    else:
        images = block["observed"].reshape(-1, *box.shape)
        tile = _evidence(renderer, block, block, images, renderer.layers["observed"].quantity)
    tile.faults["valid pixels"] = _invalid(tile.sigma, tile.observed, ~np.isnan(tile.sigma))
    return tile


def _as_drawn(
    own: GroundBlock, stored: StoredRender, window: Box, targets: Array
) -> tuple[GroundBlock, bool]:
    """The ground with the render's σ and targets, as far as it has them; and whether they are the scene's own draw."""
    held = own.box.clip(window)
    sigma = own.sigma.copy()
    ours = sigma[held.within(own.box)]
    theirs = stored.read("sigma", held)
    same_sigma = np.allclose(theirs, ours, rtol=_SAME, atol=0, equal_nan=True)
    np.copyto(ours, theirs, where=np.isfinite(theirs) & (theirs > 0) & ~np.isnan(ours))

    listed = inside_box(targets, held)
    listed = listed[_on_data(listed, own)]
    # Release 0.1.0 did not list a target on nodata, and no render lists one outside its window.
    listable = is_inside(own.targets, held) & _on_data(own.targets, own)
    same_targets = len(listed) == listable.sum() and np.allclose(
        listed["x"], own.targets["x"][listable], rtol=0, atol=_SAME_TARGET_PLACE
    )
    ground = own.with_truth(sigma, in_order([listed, own.targets[~listable]]))
    return ground, bool(same_sigma and same_targets)


def _rim(renderer: Renderer, box: Box) -> Array:
    """The pixels near the window's edge that are lit by ground outside it, which only the same seed can tell."""
    cols, rows = renderer.sensor.reach
    window = renderer.window
    grid = renderer.grid.box
    left = window.col
    top = window.row
    right = window.col + window.width
    bottom = window.row + window.height
    # At the grid's own edge there is no ground outside.
    if left > 0:
        left += cols
    if top > 0:
        top += rows
    if right < grid.width:
        right -= cols
    if bottom < grid.height:
        bottom -= rows
    inner = Box(left, top, max(right - left, 0), max(bottom - top, 0)).clip(box)
    rim = np.ones(box.shape, bool)
    rim[inner.within(box)] = False
    return rim


def _unlike_expected(ours: Array, theirs: Array, has_data: Array) -> Array:
    agrees = np.isclose(theirs, ours, rtol=_SAME, atol=FAINTEST) | np.isnan(ours)
    return np.where(has_data, ~agrees, ~np.isnan(theirs))


def _unlike_produced(name: str, drawn: Block, stored: StoredRender) -> Array:
    """Where a stored layer is not what its producer makes of the render's own σ and image."""
    ours = drawn[name]
    theirs = stored.read(name, drawn.box)
    if ours.dtype.kind in "iu":
        agrees = theirs == ours
    else:
        agrees = np.isclose(theirs, ours, rtol=_SAME, atol=FAINTEST, equal_nan=True)
    return ~agrees.reshape(-1, *drawn.box.shape).all(axis=0)


def stored_evidence(renderer: Renderer, stored: StoredRender, targets: Array, box: Box) -> TileEvidence:
    """From a tile of a finished render, which lists `targets`."""
    own = renderer.block(box)
    ground, same_draw = _as_drawn(own.ground, stored, renderer.window, targets)
    drawn = Block(box, ground, renderer.sensor, renderer.declared)
    declared = renderer.layers["observed"]
    if stored.quantity in QUANTITIES:
        quantity = stored.quantity
    else:
        quantity = declared.quantity
    images = stored.read_images("observed", box)
    tile = _evidence(renderer, own, drawn, images, quantity)
    unknown = np.zeros(box.shape, bool)
    if not same_draw and renderer.sensor.response:
        unknown = _rim(renderer, box)
        tile.clutter[unknown] = np.nan

    has_data = ~np.isnan(own["sigma"])
    sigma = stored.read("sigma", box)
    invalid = _invalid(sigma, tile.observed, has_data)
    tile.faults["valid pixels"] = invalid
    if renderer.sensor.rounding and len(images) == len(declared.band_names):
        tile.faults["rounding"] = _unlike_rounded(renderer, own, tile.observed)
        unrounded = _before_rounding(renderer, own)
        tile = replace(tile, observed=_intensity(unrounded, "intensity"), phases=_phases(unrounded))
    tile.faults["labels"] = Fault("pixels with another label", stored.read("labels", box) != own["labels"])
    if "expected" in stored.names:
        expected = stored.read("expected", box)
    else:
        expected = sigma
    ours = np.where(unknown, np.nan, drawn.acquisition.expected)
    wrong = _unlike_expected(ours, expected, has_data) & ~invalid.where
    tile.faults["expected"] = Fault("pixels unlike σ through the scene's sensor", wrong)

    # Nothing can be produced from an image of other dates, or in another quantity.
    same_kind = quantity == declared.quantity and images.dtype.kind == declared.dtype.kind
    if same_kind and len(images) == len(declared.band_names):
        drawn["observed"] = images.reshape(declared.shape(box))
        for name in stored.names:
            if name not in _JUDGED_APART:
                wrong = _unlike_produced(name, drawn, stored) & ~unknown
                tile.faults[name] = Fault("pixels unlike what the scene gives", wrong)
    return tile


def whole_render_checks(renderer: Renderer, stored: StoredRender) -> list[Check]:
    """The faults of a render as a whole, if it has any."""
    declared = renderer.layers["observed"]
    dates = len(declared.band_names)
    checks = [compare("dates", Comparison.within("how many", stored.images("observed"), dates, 0))]
    if stored.is_complex != (declared.quantity == "complex"):
        checks.append(Check("quantity", MISMATCH, f"the scene's is {declared.quantity}"))
    if renderer.georef.transform is not None and stored.transform is not None:
        ours = as_matrix(renderer.georef.transform)
        theirs = as_matrix(stored.transform)
        corners = [[0, renderer.window.width, 0], [0, 0, renderer.window.height], [1, 1, 1]]
        off = np.abs(np.linalg.solve(ours, theirs @ corners) - corners).max()
        checks.append(compare("place", Comparison("pixels off", off, 0, 0, _SAME_PLACE)))
    return [check for check in checks if check.status == MISMATCH]
