"""The evidence that `verify` gathers from a tile of a render, with what the scene says that it should be.

A render may come from another seed, so its σ and its scattered targets are taken as drawn, to be judged
by their statistics. All else follows from those and from the scene, and nothing stored is believed: the
expected intensity, and every further layer, is produced again. Terrain and the factors of land and sea mix σ past undoing, and
ships' scatterers are not listed. So with those the render must be the scene's own draw, whose texture
and factors are judged on flat ground.
"""

from dataclasses import replace

import numpy as np

from specklesim.base.blocks import Array, Box
from specklesim.ground.object_table import object_kinds
from specklesim.ground.scene_ground import GroundBlock, GroundSeries
from specklesim.ground.targets import (
    DATE_FIELDS,
    PLACED,
    further_fields,
    has_targets,
    in_order,
    inside_box,
    is_inside,
    pixels_of,
    present_on,
)
from specklesim.output.safe_sink import digital_numbers
from specklesim.raster.georeferencing.georef import as_matrix
from specklesim.rendering.block import Block
from specklesim.rendering.renderer import Renderer
from specklesim.rendering.sensor import filled, power_of
from specklesim.scene.processing_checks import SAFE
from specklesim.scene.schema import Scene, has_factors, has_natural_shapes, is_interferometric
from specklesim.speckle.matrices import diagonal
from specklesim.speckle.quantities import MAX_DB, to_intensity
from specklesim.stats.polarimetry import lexicographic_scale
from specklesim.verification.checks import MISMATCH, Check, Comparison, compare
from specklesim.verification.joint_checks import has_joint_laws, joint_tallies
from specklesim.verification.processed_checks import paired_sums
from specklesim.verification.sea_checks import other_objects, ship_powers
from specklesim.verification.stored_render import StoredRender
from specklesim.verification.tile_evidence import FAINTEST, Fault, ImageTheory, TileEvidence

#: Across machines and releases pixels agree to 1e-4, and a comparison has two sides.
_SAME = 2e-4
#: A render lies elsewhere if a corner of it is off by this share of a pixel, and a target if by this.
_MAX_CORNER_SHIFT = 0.01
_SAME_TARGET_POSITION = 1e-3
#: This share of pixels may lie near enough to half a step for another machine to round them the other way.
_ROUNDED_OTHERWISE = 0.01
#: These layers have checks of their own.
_JUDGED_APART = ("observed", "sigma", "expected", "labels")
#: "phase" and "coherence" are the names of other checks.
_FAULT_NAMES = {"phase": "true phase", "coherence": "true coherence"}
#: These layers are sums whose terms may cancel. Near 0 they agree to so much, in their own units.
_NEAR_ZERO = {"phase": 1e-3, "displacement": 1e-6, "coherence": 1e-4, "height": 1e-2, "dem_error": 1e-3}


def must_be_own_draw(scene: Scene) -> bool:
    """Return whether a render's ground can be judged only against the scene's draw from the same seed."""
    return (
        bool(scene.terrain or further_fields(scene) or object_kinds(scene))
        or has_factors(scene)
        or has_natural_shapes(scene)
        or is_interferometric(scene)
    )


def _on_data(targets: Array, ground: GroundBlock) -> Array:
    return ~np.isnan(ground.sigma[pixels_of(targets, ground.box)])


def _intensity(values: Array, quantity: str) -> Array:
    """Convert an image to intensity, with NaN for any value that its quantity cannot have."""
    if values.dtype.kind != "c":
        possible = values < MAX_DB if quantity == "db" else values >= 0
        if not possible.all():
            values = np.where(possible, values, np.nan)
    return to_intensity(values, quantity, "the observed image")


def _modulations(renderer: Renderer, own: Block, date: int) -> list[Array | None]:
    """Return what multiplies each channel's level and texture over the block, if anything does."""
    ground = own.ground.on(date)
    modulation = ground.modulation
    if renderer.terrain or not has_factors(renderer.scene):
        return [None if modulation is None else own.cropped(modulation)] * renderer.sensor.channels
    plain = ground.sigma * ground.by_region(renderer.ground.channels.gains(date)).astype(float)
    of_land = own.acquisition.view(date).sigma / plain
    return list(own.cropped(of_land if modulation is None else of_land * modulation).astype(np.float32))


def _theories(renderer: Renderer, own: Block, drawn: Block, date: int, unknown: Array) -> list[ImageTheory]:
    """Return the theory of each channel. `own` is the scene's block, and `drawn` the one whose ground the render shows."""
    ground = own.ground.on(date)
    view = drawn.acquisition.view(date)
    modulations = _modulations(renderer, own, date)
    is_textured = any(region.field for region in renderer.ground.sigma.textures.regions)
    sigma_varies = modulations[0] is not None or is_textured or renderer.terrain is not None
    fields = drawn.acquisition.target_fields(date)
    listed = inside_box(present_on(view.ground.targets, date), own.box)
    placed = inside_box(present_on(ground.targets, date), own.box)
    theories = []
    for channel in range(renderer.sensor.channels):
        neighbours = None
        if renderer.sensor.response and sigma_varies and not renderer.sensor.is_processed:
            neighbours = view.reflectivities[channel].neighbour_correlation()
        theory = ImageTheory(
            box=own.box,
            region_index=own.cropped(ground.partition.index),
            region_counts=ground.counts_in(own.box),
            modulation=modulations[channel],
            sigma=own.cropped(view.sigma[channel]),
            noise=own.cropped(np.broadcast_to(view.noise[channel], ground.box.shape)),
            clutter=filled(view.clutter_power[channel], unknown, np.nan),
            target_power=None if fields is None else power_of(fields[channel]),
            neighbours=neighbours,
            targets=listed[_on_data(listed, ground)],
            placed=placed[_on_data(placed, ground) & (placed["region"] == PLACED)],
        )
        theories.append(theory)
    return theories


def _delays(renderer: Renderer, block: Block) -> Array | None:
    series = block.ground
    model = renderer.ground.phase
    if renderer.terrain or not (model.turbulence and model.turbulence.radians) or series.phases is None:
        return None
    others = [term for term in model.terms if term is not model.turbulence]
    known = np.array([series.phase_of(others, date) for date in range(len(series.phases))])
    return block.cropped(series.phases - known)


def _evidence(
    renderer: Renderer, own: Block, drawn: Block, images: Array, quantity: str, unknown: Array
) -> TileEvidence:
    """Gather a tile's evidence from `images`, which has an axis of dates and one or two of channels.

    The clutter's mean is `unknown` at some pixels.
    """
    images = images[: renderer.sensor.dates]
    ground_varies = any(axis.name == "date" for axis in renderer.declared["expected"].axes)
    if ground_varies:
        theories = [_theories(renderer, own, drawn, date, unknown) for date in range(len(images))]
    else:
        theories = [_theories(renderer, own, drawn, 0, unknown)] * len(images)
    phases = matrices = None
    if quantity == "covariance":
        matrices = images
        images = images / lexicographic_scale(renderer.sensor.channels).astype(np.float32)[..., None, None]
        observed = _intensity(diagonal(images), "intensity")
    else:
        observed = _intensity(images, quantity)
        if images.dtype.kind == "c":
            phases = np.angle(images)
    tallies = {}
    paired = {}
    if renderer.sensor.is_processed:
        paired = paired_sums(renderer, drawn, observed, matrices, unknown)
    elif has_joint_laws(renderer):
        tallies = joint_tallies(renderer, drawn.acquisition, theories, observed, images)
    delays = _delays(renderer, drawn)
    powers = list(ship_powers(renderer, drawn, theories, observed))
    return TileEvidence(
        theories, observed, phases, own.region_counts, drawn is not own, tallies, delays, paired, powers
    )


def _anywhere(wrong: Array) -> Array:
    """Return the pixels that are wrong on any date or in any channel."""
    return np.asarray(wrong.reshape(-1, *wrong.shape[-2:]).any(axis=0))


def _has_data(renderer: Renderer, own: Block) -> Array:
    """Return where the scene has data, as (dates or 1, channels, rows, cols)."""
    return ~np.isnan(own["sigma"].reshape(-1, renderer.sensor.channels, *own.box.shape))


def _invalid(sigma: Array, observed: Array, has_data: Array) -> Fault:
    wrong_truth = np.where(has_data, ~(np.isfinite(sigma) & (sigma > 0)), ~np.isnan(sigma))
    wrong_image = np.where(has_data[: len(observed)], ~np.isfinite(observed), ~np.isnan(observed))
    return Fault(
        "without data where the scene has some, or the reverse",
        _anywhere(wrong_truth) | _anywhere(wrong_image),
    )


def _is_judged_before_rounding(renderer: Renderer) -> bool:
    """Return whether the image is rounded. A processed one is not judged so, as its reference is rounded too."""
    is_rounded = renderer.sensor.rounding is not None or renderer.scene.output.format == SAFE
    return is_rounded and not renderer.sensor.is_processed


def _unlike_rounded(renderer: Renderer, own: Block, observed: Array) -> Fault:
    """Find the pixels that differ from the scene's own rounded draw.

    Rounding cannot be undone, so no other draw is accepted.
    """
    ours = to_intensity(own["observed"], renderer.layers["observed"].quantity, "the observed image")
    if renderer.scene.output.format == SAFE:
        ours = digital_numbers(renderer, ours, own.box) ** 2
    differs = _anywhere(
        ~np.isclose(observed, ours.reshape(observed.shape), rtol=_SAME, atol=0, equal_nan=True)
    )
    if differs.mean() < _ROUNDED_OTHERWISE:
        differs[:] = False
    return Fault("pixels unlike the scene's own rounded draw; give the render's seed", differs)


def _before_rounding(renderer: Renderer, own: Block, drawn: Block, unknown: Array) -> TileEvidence:
    """Gather the evidence from the scene's draw before rounding, since theory knows no rounding."""
    images = own.acquisition.before_rounding(renderer.scene.speckle.seed or 0)
    return _evidence(renderer, own, drawn, images, "intensity", unknown)


def fresh_evidence(renderer: Renderer, box: Box) -> TileEvidence:
    """Render a tile, and gather its evidence."""
    block = renderer.block(box)
    unknown = np.zeros(box.shape, bool)
    if _is_judged_before_rounding(renderer):
        tile = _before_rounding(renderer, block, block, unknown)
    else:
        images = block.acquisition.observe(renderer.scene.speckle.seed or 0)
        tile = _evidence(renderer, block, block, images, renderer.sensor.quantity, unknown)
    has_data = _has_data(renderer, block)
    tile.faults["valid pixels"] = _invalid(block["sigma"].reshape(has_data.shape), tile.observed, has_data)
    return tile


def _drawn_sigmas(own: GroundSeries, stored: StoredRender, held: Box) -> list[Array]:
    """Return each epoch's σ, with the stored render's texture over `held`.

    A pixel's texture is read once for each stay in a region, so that other dates and channels can be held to it.
    """
    held_slices = held.within(own.box)
    by_date = stored.read("sigma", held).reshape(-1, len(own.channels.correlations), *held.shape)
    sigmas: list[Array] = []
    for start, ground in own.epochs:
        gains = ground.by_region(own.channels.gains(start)[0])
        theirs = by_date[min(start, len(by_date) - 1), 0] / gains[held_slices]
        sigma = ground.sigma.copy()
        np.copyto(
            sigma[held_slices],
            theirs,
            where=np.isfinite(theirs) & (theirs > 0) & ~np.isnan(sigma[held_slices]),
        )
        if sigmas:
            np.copyto(sigma, sigmas[-1], where=~own.changed(start))
        sigmas.append(sigma)
    return sigmas


def _drawn_phases(renderer: Renderer, own: GroundSeries, stored: StoredRender, held: Box) -> Array | None:
    """Return the true phases with the render's own atmosphere, which is random. Motion is not, so it stays the scene's."""
    if own.phases is None or renderer.ground.phase.turbulence is None or "phase" not in stored.names:
        return own.phases
    phases = own.phases.copy()
    theirs = stored.read("phase", held)
    np.copyto(phases[:, *held.within(own.box)], theirs, where=np.isfinite(theirs))
    phases[0] = 0
    return phases


def _as_drawn(
    renderer: Renderer, own: GroundSeries, stored: StoredRender, targets: Array
) -> tuple[GroundSeries, bool]:
    """Return the ground with the render's σ, targets and phase, and whether those are the scene's own draw."""
    held = own.box.clip(renderer.window)
    grounds = []
    is_same = True
    for (_, ground), sigma in zip(own.epochs, _drawn_sigmas(own, stored, held), strict=True):
        listed = inside_box(targets, held)
        listed = listed[_on_data(listed, ground)]
        # Release 0.1.0 did not list a target on nodata, and no render lists one outside its window.
        listable = is_inside(ground.targets, held) & _on_data(ground.targets, ground)
        drawn = ground.with_truth(sigma, in_order([listed, ground.targets[~listable]]))
        grounds.append(drawn)
        is_same &= np.allclose(sigma, ground.sigma, rtol=_SAME, atol=0, equal_nan=True)
        is_same &= len(drawn.targets) == len(ground.targets) and np.allclose(
            drawn.targets["x"], ground.targets["x"], rtol=0, atol=_SAME_TARGET_POSITION
        )
    phases = _drawn_phases(renderer, own, stored, held)
    if phases is not None and own.phases is not None:
        is_same &= np.allclose(phases, own.phases, rtol=_SAME, atol=_SAME)
    return own.with_truth(grounds, phases), is_same


def _rim(renderer: Renderer, box: Box) -> Array:
    """Return the pixels near the window's edge that ground outside it reaches, which are known only for the same seed."""
    cols, rows = renderer.sensor.reach
    window = renderer.window
    grid = renderer.box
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


def _unlike_expected(
    renderer: Renderer, drawn: Block, stored: StoredRender, unknown: Array, has_data: Array
) -> Array:
    shape = (-1, *has_data.shape[1:])
    ours = drawn["expected"].reshape(shape)
    theirs = stored.read("expected" if "expected" in stored.names else "sigma", drawn.box).reshape(shape)
    agrees = np.isclose(theirs, ours, rtol=_SAME, atol=FAINTEST) | np.isnan(ours) | unknown
    return _anywhere(np.where(has_data, ~agrees, ~np.isnan(theirs)))


def _unlike_produced(name: str, drawn: Block, stored: StoredRender) -> Array:
    """Return where a stored layer differs from what its producer makes of the render's own σ and image."""
    ours = drawn[name]
    theirs = stored.read(name, drawn.box)
    if ours.dtype.kind in "iub":
        return _anywhere(theirs != ours)
    least = _NEAR_ZERO.get(name, FAINTEST)
    return _anywhere(~np.isclose(theirs, ours, rtol=_SAME, atol=least, equal_nan=True))


def _other_targets(own: Block, listed: Array) -> Array:
    """Return where the listed targets differ from the scene's own, in their number, their power or their dates."""
    powers = [name for name in own.targets.dtype.names or () if name.startswith(("power_db", *DATE_FIELDS))]
    sums = np.zeros((1 + len(powers), *own.box.shape))
    for targets, sign in ((own.targets, 1), (inside_box(listed, own.box), -1)):
        np.add.at(sums[0], pixels_of(targets, own.box), sign)
        for name, of_power in zip(powers, sums[1:], strict=True):
            if name in (targets.dtype.names or ()):
                np.add.at(of_power, pixels_of(targets, own.box), sign * targets[name])
    return _anywhere(np.abs(sums) > _SAME_TARGET_POSITION)


def stored_evidence(renderer: Renderer, stored: StoredRender, targets: Array, box: Box) -> TileEvidence:
    """Gather the evidence from a tile of a finished render, which lists `targets`."""
    own = renderer.block(box)
    ground, same_draw = own.ground, True
    if not must_be_own_draw(renderer.scene):
        ground, same_draw = _as_drawn(renderer, own.ground, stored, targets)
    drawn = Block(box, ground, renderer.sensor, renderer.declared)
    unknown = np.zeros(box.shape, bool)
    if not same_draw and renderer.sensor.response:
        unknown = _rim(renderer, box)
    images = stored.read_observed(box)
    tile = _evidence(renderer, own, drawn, images, stored.quantity, unknown)
    has_every_date = len(images) == renderer.sensor.dates

    has_data = _has_data(renderer, own)
    invalid = _invalid(stored.read("sigma", box).reshape(-1, *has_data.shape[1:]), tile.observed, has_data)
    faults = {"valid pixels": invalid}
    if _is_judged_before_rounding(renderer) and has_every_date:
        faults["rounding"] = _unlike_rounded(renderer, own, tile.observed)
        tile = _before_rounding(renderer, own, drawn, unknown)
    faults["labels"] = Fault("pixels with another label", _unlike_produced("labels", drawn, stored))
    wrong = _unlike_expected(renderer, drawn, stored, unknown, has_data) & ~invalid.where
    faults["expected"] = Fault("pixels unlike σ through the scene's sensor", wrong)
    if must_be_own_draw(renderer.scene):
        wrong = _unlike_produced("sigma", drawn, stored) & ~invalid.where
        if renderer.terrain:
            faults["terrain"] = Fault("pixels whose σ is not the scene's ground through its terrain", wrong)
        else:
            faults["factors of σ"] = Fault("pixels whose σ is not the product of the scene's factors", wrong)
        if has_targets(renderer.scene):
            faults["targets"] = Fault(
                "pixels with other targets than the scene's", _other_targets(own, targets)
            )
        if renderer.ground.ships:
            faults["objects"] = other_objects(renderer, own, stored.objects)
    elif renderer.declared["sigma"].axes or stored.images("sigma") > 1:
        wrong = _unlike_produced("sigma", drawn, stored) & ~invalid.where
        faults["one texture"] = Fault("pixels whose σ differs otherwise between channels or dates", wrong)

    # Nothing can be produced from an image of other dates, or in another quantity.
    declared = renderer.layers["observed"]
    is_as_declared = stored.quantity == declared.quantity and images.dtype.kind == declared.dtype.kind
    if stored.is_product or (has_every_date and is_as_declared):
        if not stored.is_product:  # whose digital numbers were found to be the scene's own draw
            drawn["observed"] = images.reshape(declared.shape(box))
        for name in stored.names:
            if name not in _JUDGED_APART:
                wrong = _unlike_produced(name, drawn, stored) & ~unknown
                faults[_FAULT_NAMES.get(name, name)] = Fault("pixels unlike what the scene gives", wrong)
    return replace(tile, faults=faults)


def whole_render_checks(renderer: Renderer, stored: StoredRender) -> list[Check]:
    """Return the failed checks of a render as a whole: of its dates, its quantity and its georeferencing."""
    declared = renderer.layers["observed"]
    checks = [compare("dates", Comparison.within("how many", stored.dates, renderer.sensor.dates, 0))]
    if (stored.is_complex, stored.quantity == "covariance") != (
        declared.dtype.kind == "c",
        renderer.sensor.forms_matrices,
    ):
        checks.append(Check("quantity", MISMATCH, f"the scene's is {declared.quantity}"))
    if renderer.sensor.is_processed and stored.looks is not None:
        checks.append(
            compare("looks tag", Comparison.within("", stored.looks, renderer.looks, _SAME * renderer.looks))
        )
    if renderer.georef.transform is not None and stored.transform is not None:
        ours = as_matrix(renderer.georef.transform)
        theirs = as_matrix(stored.transform)
        corners = [[0, renderer.window.width, 0], [0, 0, renderer.window.height], [1, 1, 1]]
        off = np.abs(np.linalg.solve(ours, theirs @ corners) - corners).max()
        checks.append(compare("place", Comparison("pixels off", off, 0, 0, _MAX_CORNER_SHIFT)))
    if renderer.terrain and stored.gcps is not None:
        own = [(p.col, p.row, p.x, p.y) for p in renderer.georef.gcps]
        listed = [(p.col, p.row, p.x, p.y) for p in stored.gcps]
        if len(own) != len(listed) or not np.allclose(own, listed, rtol=1e-9, atol=_MAX_CORNER_SHIFT):
            checks.append(Check("place", MISMATCH, "its control points are not the scene's"))
    return [check for check in checks if check.status == MISMATCH]
