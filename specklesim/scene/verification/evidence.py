"""What `verify` gathers from a tile of a render, with what the scene says that it should be.

A render may come from another seed, so its σ and its scattered targets are taken as drawn, to be judged
by their statistics. All else follows from those and from the scene, and nothing stored is believed: the
expected intensity is formed again through the scene's own sensor.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from specklesim.blocks import Box
from specklesim.jit import Array
from specklesim.scene.rendering import Ground, Renderer
from specklesim.scene.targets import in_order, inside_box
from specklesim.scene.verification.checks import MISMATCH, Check, compare
from specklesim.scene.verification.stored import StoredRender
from specklesim.speckle.quantities import MAX_DB, QUANTITIES, to_intensity

#: Across machines and releases pixels agree to 1e-4, and a comparison has two sides.
_SAME = 2e-4
#: Under this an intensity is lost in float32's floor, as where a mean image is black.
FAINTEST = 1e-30
#: A render lies elsewhere if a corner of it is off by this share of a pixel.
_SAME_PLACE = 0.01


class Fault(NamedTuple):
    """Pixels that are plainly wrong, and how."""

    detail: str
    where: Array


@dataclass(frozen=True)
class Piece:
    """One tile. `clutter` and `steady` add up to the expected intensity; they are NaN where it cannot be known."""

    box: Box
    index: Array
    counts: dict[int, int]
    modulation: Array | None
    sigma: Array
    clutter: Array
    steady: Array | None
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


def _on_data(targets: Array, ground: Ground) -> Array:
    rows, cols = targets["y"].astype(int) - ground.box.row, targets["x"].astype(int) - ground.box.col
    return ~np.isnan(ground.sigma[rows, cols])


def _intensity(values: Array, quantity: str) -> Array:
    """NaN stands for a value that the quantity cannot have."""
    if values.dtype.kind != "c":
        possible = values < MAX_DB if quantity == "db" else values >= 0
        values = values if possible.all() else np.where(possible, values, np.nan)
    return to_intensity(values, quantity, "the observed image")


def _piece(renderer: Renderer, box: Box, own: Ground, drawn: Ground, values: Array, quantity: str) -> Piece:
    """`own` is the ground that the scene gives, and `drawn` the one that the render shows."""
    sensor, part = renderer.sensor, box.within(own.box)
    clutter, steady = sensor.means(drawn.sigma, own.index, own.box, box, drawn.targets)
    varies = own.modulation is not None or any(truth.field for truth in renderer.truth.regions)
    neighbours = None
    if renderer.scene.speckle.response and varies:
        neighbours = sensor.neighbour_correlation(drawn.sigma, own.index, own.box, box)
    listed, placed = (inside_box(each.targets, box) for each in (drawn, own))
    return Piece(
        box,
        own.index[part],
        renderer.counts(own, box),
        None if own.modulation is None else own.modulation[part],
        drawn.sigma[part],
        clutter,
        steady,
        _intensity(values, quantity),
        np.angle(values) if values.dtype.kind == "c" else None,
        neighbours,
        listed[_on_data(listed, own)],
        placed[_on_data(placed, own) & (placed["region"] < 0)],
        is_stored=drawn is not own,
    )


def _invalid(sigma: Array, observed: Array, has_data: Array) -> Fault:
    lacking = ~(np.isfinite(sigma) & (sigma > 0) & np.isfinite(observed).all(axis=0))
    stray = ~np.isnan(sigma) | ~np.isnan(observed).all(axis=0)
    return Fault("without data where the scene has some, or the reverse", np.where(has_data, lacking, stray))


def fresh_piece(renderer: Renderer, box: Box) -> Piece:
    ground = renderer.ground(box)
    values = renderer.observe(ground, box).layers["observed"].reshape(-1, *box.shape)
    piece = _piece(renderer, box, ground, ground, values, renderer.scene.output.quantity)
    piece.faults["valid pixels"] = _invalid(piece.sigma, piece.observed, ~np.isnan(piece.sigma))
    return piece


def _as_drawn(own: Ground, stored: StoredRender, window: Box, targets: Array) -> tuple[Ground, bool]:
    """The ground with the render's σ and targets, as far as it has them; and whether they are the scene's own draw."""
    held = own.box.clip(window)
    sigma = own.sigma.copy()
    theirs, ours = stored.read("sigma", held)[0], sigma[held.within(own.box)]
    same = np.allclose(theirs, ours, rtol=_SAME, atol=0, equal_nan=True)
    np.copyto(ours, theirs, where=np.isfinite(theirs) & (theirs > 0) & ~np.isnan(ours))

    listed = inside_box(targets, held)
    listed = listed[_on_data(listed, own)]
    # Release 0.1.0 did not list a target on nodata, and no render lists one outside its window.
    col, row = own.targets["x"] - held.col, own.targets["y"] - held.row
    listable = (col >= 0) & (col < held.width) & (row >= 0) & (row < held.height) & _on_data(own.targets, own)
    same &= len(listed) == listable.sum() and np.allclose(
        listed["x"], own.targets["x"][listable], rtol=0, atol=1e-3
    )
    return replace(own, sigma=sigma, targets=in_order([listed, own.targets[~listable]])), bool(same)


def _forget_rim(renderer: Renderer, piece: Piece) -> None:
    """Near the window's edge the image is lit by ground outside it, which only the same seed can tell."""
    cols, rows = renderer.sensor.reach
    window, grid = renderer.window, renderer.grid.box
    left = window.col + (cols if window.col else 0)
    top = window.row + (rows if window.row else 0)
    right = window.col + window.width - (cols if window.col + window.width < grid.width else 0)
    bottom = window.row + window.height - (rows if window.row + window.height < grid.height else 0)
    inner = Box(left, top, max(right - left, 0), max(bottom - top, 0)).clip(piece.box)
    rim = np.ones(piece.box.shape, bool)
    rim[inner.within(piece.box)] = False
    piece.clutter[rim] = np.nan


def stored_piece(renderer: Renderer, stored: StoredRender, targets: Array, box: Box) -> Piece:
    own = renderer.ground(box)
    drawn, same_draw = _as_drawn(own, stored, renderer.window, targets)
    quantity = stored.quantity if stored.quantity in QUANTITIES else renderer.scene.output.quantity
    piece = _piece(renderer, box, own, drawn, stored.read("observed", box), quantity)
    if not same_draw and renderer.scene.speckle.response:
        _forget_rim(renderer, piece)

    part = box.within(own.box)
    has_data = ~np.isnan(own.sigma[part])
    sigma = stored.read("sigma", box)[0]
    invalid = piece.faults["valid pixels"] = _invalid(sigma, piece.observed, has_data)
    piece.faults["labels"] = Fault(
        "pixels with another label", stored.read("labels", box)[0] != own.labels[part]
    )

    theirs = stored.read("expected", box)[0] if stored.has("expected") else sigma
    ours = piece.clutter if piece.steady is None else piece.clutter + piece.steady
    agrees = np.isclose(theirs, ours, rtol=_SAME, atol=FAINTEST) | np.isnan(ours)
    wrong = np.where(has_data, ~agrees, ~np.isnan(theirs)) & ~invalid.where
    piece.faults["expected"] = Fault("pixels unlike σ through the scene's sensor", wrong)
    return piece


def whole_render_checks(renderer: Renderer, stored: StoredRender) -> list[Check]:
    """The faults of a render as a whole, if it has any."""
    scene = renderer.scene
    dates = scene.speckle.dates
    checks = [compare("dates", [("how many", stored.dates, dates, dates, dates)])]
    if stored.is_complex != (scene.output.quantity == "complex"):
        checks.append(Check("quantity", MISMATCH, f"the scene's is {scene.output.quantity}"))
    ours, theirs = renderer.georef.transform, stored.transform
    if ours is not None and theirs is not None:
        corners = [[0, renderer.window.width, 0], [0, 0, renderer.window.height], [1, 1, 1]]
        found = np.linalg.solve(np.reshape(tuple(ours), (3, 3)), np.reshape(tuple(theirs), (3, 3)) @ corners)
        checks.append(compare("place", [("pixels off", np.abs(found - corners).max(), 0, 0, _SAME_PLACE)]))
    return [check for check in checks if check.status == MISMATCH]
