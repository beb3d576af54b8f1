"""The choice of a region's checks and of the pixels for each, and the checks of its point targets."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from specklesim.base.blocks import Array, Box
from specklesim.ground.targets import PLACED, in_order, inside_box, pixels_of
from specklesim.rendering.renderer import Renderer
from specklesim.rendering.sensor import expected_differs_from_sigma
from specklesim.scene.channel_tables import in_channel_order
from specklesim.scene.object_tables import ScatterSettings
from specklesim.scene.schema import has_factors
from specklesim.speckle.response import conservative_gamma_looks
from specklesim.stats.spatial import share_limits
from specklesim.verification.checks import (
    MIN_INDEPENDENT_VALUES,
    MISMATCH,
    TOO_SMALL,
    Check,
    Comparison,
    Lag,
    RegionPixels,
    compare,
    image_name,
    mean_square_limits,
    none_of,
    speckle_dependence,
    texture_dependence,
    worst_images,
)
from specklesim.verification.joint_checks import has_joint_laws, joint_checks
from specklesim.verification.processed_checks import processed_checks
from specklesim.verification.statistical_tests import RegionTests
from specklesim.verification.tile_evidence import FAINTEST, ImageTheory, TileEvidence

#: Rounding to float32, or to its dB, moves an amplitude by less than this share.
_ROUNDING = 1e-4
#: With no spread, powers must agree to so many dB.
_SAME_DB = 1e-6


def _as_set(targets: Array) -> set[tuple[float, ...]]:
    rows = targets[["x", "y", "power_db", "phase"]].tolist()
    return {tuple(np.round(row, 6)) for row in rows}


def placed_check(listed: Array, placed: Array) -> Check:
    """Check that the targets which a render lists as placed singly are the scene's."""
    return none_of("placed targets", "missing, moved or added", len(_as_set(listed) ^ _as_set(placed)))


def _power_comparisons(of: str, powers: Array, mean: float, spread: float, risk: float) -> list[Comparison]:
    count = len(powers)
    margin = -special.ndtri(risk / 2) * spread / math.sqrt(count) + _SAME_DB
    deviation = math.sqrt(((powers - mean) ** 2).mean())
    narrowest, widest = spread * np.sqrt(mean_square_limits(count, risk))
    return [
        Comparison.within(f"{of}mean power, dB", powers.mean(), mean, margin),
        Comparison(f"{of}spread, dB", deviation, spread, narrowest - _SAME_DB, widest + _SAME_DB),
    ]


def scattered_check(listed: Array, pixels: int, scatter: ScatterSettings | None, risk: float) -> Check:
    """Check a region's scattered targets, whose number is binomial and whose power is normal in dB."""
    count = len(listed)
    if scatter is None:
        return none_of("scattered targets", "where the scene has none", count)
    low, high = share_limits(np.array(scatter.density), pixels, risk)
    # The limits are those of a smooth law, so take in the integers on either side.
    fewest = math.floor(pixels * low)
    most = math.ceil(pixels * high)
    comparisons = [Comparison("how many", count, pixels * scatter.density, fewest, most)]
    if count and isinstance(scatter.power_db, dict):
        spread = math.hypot(scatter.spread_db, scatter.own_db or 0)
        fields = [name for name in listed.dtype.names or () if name.startswith("power_db_")]
        names = tuple(field.removeprefix("power_db_") for field in fields)
        for name, field, mean in zip(names, fields, in_channel_order(scatter.power_db, names), strict=True):
            comparisons += _power_comparisons(f"{name}, ", listed[field], mean, spread, risk / len(fields))
    elif count:
        comparisons += _power_comparisons("", listed["power_db"], scatter.power_db, scatter.spread_db, risk)
    return compare("scattered targets", *comparisons)


def brightness_check(
    observed: Array, clutter: Array, targets: Array, looks: float, area: float, risk: float
) -> Check:
    """Check the intensity of the pixels that targets light, against its expected parts from `clutter` and `targets`."""
    # Clutter moves a target's amplitude by no more than its own, whose square is Gamma. So each pixel has a limit.
    amplitude = np.sqrt(targets)
    moved = np.maximum(np.abs(np.sqrt(observed) - amplitude) - _ROUNDING * amplitude, 0)
    rougher = conservative_gamma_looks(looks)
    limit = special.gammainccinv(rougher, risk / observed.size) / rougher
    comparisons = [Comparison("largest miss, over the clutter", (moved**2 / clutter).max(), 0, 0, limit)]

    # A target under twice that amplitude may pass even if it is absent, so test all such together.
    faint = targets < 4 * limit * clutter
    count = faint.sum() / area
    if count >= MIN_INDEPENDENT_VALUES:
        variance = (clutter * (clutter + 2 * targets))[faint] / looks
        scores = (observed - clutter - targets)[faint] / np.sqrt(variance)
        z = -special.ndtri(risk / 2)
        for_skew = z * z / count / math.sqrt(looks)
        margin = z / math.sqrt(count) + for_skew
        comparisons.append(Comparison.within("mean miss, in deviations", scores.mean(), 0, margin))
    return compare("targets in the image", *comparisons)


#: A pixel shows pure speckle if targets give less than this share of its expected intensity.
_TARGET_SHARE = 0.01
#: Ground is flat where blur moves the expected intensity by less than this share.
_FLAT = 0.02
#: Cutting a response off moves the speckle's correlation by less than this, and rounding white speckle's by this.
_RESPONSE_SLACK = 0.01
_WHITE_SLACK = 0.002
#: The dates' independence is judged from at most this many values in all.
_MAX_DATE_VALUES = 2e7

#: A date and a channel, each from 0.
Image = tuple[int, int]


class _RegionInTile:
    """One region's pixels in one tile, cropped to their bounds.

    Of its masks, `owned` is all of them, and `inside` those whose σ can be judged. Those whose return can be
    judged too are either pure `speckle`, or `lit` by targets.
    """

    def __init__(self, evidence: TileEvidence, tile: ImageTheory, number: int, level: float) -> None:
        self.evidence = evidence
        self.tile = tile
        owned = tile.region_index == number
        self.crop = Box.around(owned).within(Box.of_shape(owned.shape))
        self.owned = owned[self.crop]
        self.sigma = tile.sigma[self.crop]
        self.clutter = tile.clutter[self.crop]
        self.target_power = np.broadcast_to(np.float32(0), self.owned.shape)
        self.expected = self.clutter
        if tile.target_power is not None:
            self.target_power = tile.target_power[self.crop]
            self.expected = self.clutter + self.target_power
        self.mean: Array | np.float32 = np.float32(level)
        if tile.modulation is not None:
            self.mean = self.mean * tile.modulation[self.crop]
        self.inside = self.owned & (self.mean > FAINTEST)  # a mean image may have gaps and zeros
        known = self.inside & (self.clutter > FAINTEST)
        self.speckle = known & (self.target_power < _TARGET_SHARE * self.expected)
        self.lit = known & ~self.speckle

    def observed(self, image: Image) -> Array:
        return self.evidence.observed[image][self.crop]

    def phases(self, image: Image) -> Array:
        assert self.evidence.phases is not None
        return self.evidence.phases[image][self.crop][self.speckle]

    def own(self, targets: Array) -> Array:
        """Return those of the targets that lie on this region."""
        rows, cols = self.crop
        box = Box.of_shape(self.owned.shape).moved(
            self.tile.box.col + cols.start, self.tile.box.row + rows.start
        )
        near = inside_box(targets, box)
        return near[self.owned[pixels_of(near, box)]]


def _divided(above: Array, below: Array | np.floating, where: Array) -> Array:
    return np.divide(above, below, out=np.full(where.shape, np.nan, np.float32), where=where)


class _RegionChecker:
    """The checker of one region in one `image`, over all tiles.

    It also serves the other dates that have the same ground.
    """

    def __init__(self, renderer: Renderer, number: int, tiles: list[TileEvidence], image: Image) -> None:
        date, channel = image
        self._sensor = renderer.sensor
        self._has_terrain = renderer.terrain is not None
        self._has_factors = has_factors(renderer.scene)
        self._shifts_mean = expected_differs_from_sigma(renderer.scene) or self._has_terrain
        self._looks = renderer.sensor.looks
        self._response = renderer.sensor.region_responses[number]
        self._settings = renderer.scene.regions[renderer.regions.names[number]]
        self._field = renderer.ground.sigma.textures.regions[number].field
        gain = renderer.ground.channels.gains(date)[channel, number]
        self._level = renderer.ground.sigma.textures.regions[number].level * float(gain)
        self._parts = [
            _RegionInTile(tile, tile.theories[date][channel], number, self._level)
            for tile in tiles
            if number in tile.theories[date][channel].region_counts
        ]
        self._is_stored = tiles[0].is_stored
        self._texture_dependence = texture_dependence(self._field, renderer.grid.box.shape)
        self._dependence = speckle_dependence(self._response)
        textures = [_divided(part.sigma, part.mean, part.inside) for part in self._parts]
        self.texture = RegionPixels(textures, self._texture_dependence)

    def _joined(self, pick: Callable[[_RegionInTile], Array]) -> Array:
        return np.concatenate([pick(part) for part in self._parts], axis=-1)

    def truth(self, tests: RegionTests) -> Iterator[Check]:
        """Yield the checks of σ, and of the list of targets."""
        if self._field:
            checks = tests.texture(self.texture, self._level, self._field)
        else:
            checks = tests.constant(self.texture, self._level)
        for check in checks:
            is_relative = self._settings.wind and check.name == "mean"
            yield replace(check, detail="over the wind's level") if is_relative else check
        listed = in_order([part.own(part.tile.targets) for part in self._parts])
        placed = in_order([part.own(part.tile.placed) for part in self._parts])
        singly = listed["region"] == PLACED
        if self._is_stored and (len(placed) or singly.any()):
            yield placed_check(listed[singly], placed)
        if self._settings.targets or not singly.all():
            pixels = sum(int((part.owned & ~np.isnan(part.sigma)).sum()) for part in self._parts)
            yield scattered_check(listed[~singly], pixels, self._settings.targets, tests.risk)

    def one_image(self, image: Image, tests: RegionTests) -> Iterator[Check]:
        parts = self._parts
        ratios = [_divided(part.observed(image), part.expected, part.speckle) for part in parts]
        ratio = RegionPixels(ratios, self._dependence)
        if self._shifts_mean:
            yield from tests.speckle(ratio, self._looks, self._sensor.needs_complex_looks)
        else:
            if self._is_stored:
                yield tests.mean_return(ratio, self._looks)
            returns = [_divided(part.observed(image), part.mean, part.inside) for part in parts]
            yield tests.returns(RegionPixels(returns, self._texture_dependence), self._looks, self._field)
        yield tests.looks(ratio, self._looks)
        if self._response or self._is_stored:
            yield self._speckle_correlation(ratio, tests)
        if parts[0].evidence.phases is not None:
            yield tests.circularity(self._joined(lambda part: part.phases(image)), self._dependence.area)
        if any(part.lit.any() for part in parts):
            yield self._brightness(image, tests)

    def _brightness(self, image: Image, tests: RegionTests) -> Check:
        observed = self._joined(lambda part: part.observed(image)[part.lit]).astype(float)
        clutter = self._joined(lambda part: part.clutter[part.lit]).astype(float)
        targets = self._joined(lambda part: part.target_power[part.lit]).astype(float)
        return brightness_check(observed, clutter, targets, self._looks, self._dependence.area, tests.risk)

    def _speckle_correlation(self, ratio: RegionPixels, tests: RegionTests) -> Check:
        name = "speckle correlation"
        if self._response is None:
            return tests.correlation_at(name, ratio, 1, {(1, 0): 0.0, (0, 1): 0.0}, _WHITE_SLACK)
        if self._field is None and not self._has_terrain and not self._has_factors:
            pairs = zip(self._parts, ratio.tiles, strict=True)
            flat = RegionPixels(
                [np.where(self._flat(part), tile, np.nan) for part, tile in pairs], self._dependence
            )
            check = tests.correlation(name, flat, 1, self._response.correlation, _RESPONSE_SLACK)
            if check.status != TOO_SMALL:
                return check
        # Texture and edges bend the correlation, but from σ it is known at every pixel.
        return tests.correlation_at(name, ratio, 1, self._bent_correlation, _RESPONSE_SLACK)

    def _flat(self, part: _RegionInTile) -> Array:
        return np.abs(part.expected - part.sigma - part.tile.noise[part.crop]) < _FLAT * part.expected

    @cached_property
    def _bent_correlation(self) -> dict[Lag, float]:
        """The mean correlation of neighbours that both show pure speckle."""
        along = [np.empty(0)]
        down = [np.empty(0)]
        for part in self._parts:
            if part.tile.neighbours is not None:
                x, y = part.tile.neighbours[:, *part.crop]
                along.append(x[:, :-1][part.speckle[:, :-1] & part.speckle[:, 1:]])
                down.append(y[:-1][part.speckle[:-1] & part.speckle[1:]])
        values = {(1, 0): np.concatenate(along), (0, 1): np.concatenate(down)}
        return {lag: float(each.mean()) for lag, each in values.items() if each.size}


def _independence(renderer: Renderer, number: int, tiles: list[TileEvidence], tests: RegionTests) -> Check:
    """Check that the dates of one channel are independent, over ground that stays in the region."""
    dates = len(tiles[0].observed)
    parts = [_RegionInTile(tile, tile.theories[0][0], number, 1) for tile in tiles]
    step = int(sum(int(part.speckle.sum()) for part in parts) * dates / _MAX_DATE_VALUES) + 1
    ratios = []
    for part in parts:
        rows, cols = (each[::step] for each in np.nonzero(part.speckle))
        observed = part.evidence.observed[:, 0, *part.crop][:, rows, cols]
        clutter = np.array([each.clutter[part.crop][rows, cols] for (each,) in part.evidence.theories])
        theories = (each for (each,) in part.evidence.theories)
        echoes = (
            each.target_power[part.crop][rows, cols] for each in theories if each.target_power is not None
        )
        # Targets and ships come and go, so a pixel must be unlit on every date.
        is_unlit = sum(echoes) < _TARGET_SHARE * clutter.min(axis=0)
        ratios.append((observed / clutter)[:, is_unlit])
    area = speckle_dependence(renderer.sensor.region_responses[number]).area
    return tests.independence(np.concatenate(ratios, axis=1), area)


def fault_checks(tiles: list[TileEvidence], number: int) -> Iterator[Check]:
    """Yield the checks that count a region's plainly wrong pixels."""
    owned = [tile.region_index == number for tile in tiles]
    for name, fault in tiles[0].faults.items():
        count = sum(int(tile.faults[name].where[own].sum()) for tile, own in zip(tiles, owned, strict=True))
        if count or name != "valid pixels":
            yield none_of(name, fault.detail, count)


def _mismatches(checks: list[Check]) -> list[Check]:
    return [check for check in checks if check.status == MISMATCH]


def _has_invalid_pixels(tile: TileEvidence, number: int) -> bool:
    """Return whether a region has invalid pixels on any date."""
    invalid = tile.faults["valid pixels"].where
    return any((of_date[0].region_index[invalid] == number).any() for of_date in tile.theories)


def _image_checks(
    renderer: Renderer, number: int, tiles: list[TileEvidence], dates: list[int], tests: RegionTests
) -> list[Check]:
    """Check each image of a region.

    They share the risk of one, and the figure shows the first that fails, or else the first.
    """
    risk = tests.risk / len(dates) / renderer.sensor.channels
    theories = tiles[0].theories
    by_image = {}
    curves = []
    for channel in range(renderer.sensor.channels):
        for date in dates:
            image = (date, channel)
            if date == dates[0] or theories[date] is not theories[date - 1]:
                region = _RegionChecker(renderer, number, tiles, image)
            own = RegionTests(risk)
            checks = list(region.one_image(image, own))
            by_image[image_name(renderer.scene, *image, len(theories))] = checks
            curves.append((not _mismatches(checks), own.curves))
    tests.curves.update(min(curves, key=lambda each: each[0])[1])
    return worst_images(by_image)


def _pixels_by_date(tiles: list[TileEvidence], number: int) -> Array:
    counts = [[of_date[0].region_counts.get(number, 0) for of_date in tile.theories] for tile in tiles]
    return np.sum(counts, axis=0)


def ground_checks(
    renderer: Renderer, number: int, tiles: list[TileEvidence], tests: RegionTests
) -> list[Check]:
    """Check only a region's σ and targets. With terrain, these checks are made on flat ground."""
    if not tiles:
        return []
    region = _RegionChecker(renderer, number, tiles, (int(_pixels_by_date(tiles, number).argmax()), 0))
    if not region.texture.values.size:
        return []
    return list(region.truth(tests))


def speckle_checks(
    renderer: Renderer, number: int, tiles: list[TileEvidence], tests: RegionTests
) -> list[Check]:
    """Check the speckle of a region in each image, and between the images, against its closed forms."""
    pixels = _pixels_by_date(tiles, number)
    if not pixels.any():
        return []
    checks = _image_checks(renderer, number, tiles, np.flatnonzero(pixels).tolist(), tests)
    if has_joint_laws(renderer):
        area = speckle_dependence(renderer.sensor.region_responses[number]).area
        checks += joint_checks(tiles, number, area, tests.risk)
    elif len(pixels) > 1:
        checks.append(_independence(renderer, number, tiles, tests))
    return checks


def region_checks(
    renderer: Renderer, number: int, tiles: list[TileEvidence], tests: RegionTests
) -> list[Check]:
    """Make all checks of a region from the tiles that hold it. With terrain, its `ground_checks` are left out."""
    if not tiles:
        return []
    checks = list(fault_checks(tiles, number))
    pixels = _pixels_by_date(tiles, number)
    if any(_has_invalid_pixels(tile, number) for tile in tiles) or not pixels.any():
        return _mismatches(checks)
    region = _RegionChecker(renderer, number, tiles, (int(pixels.argmax()), 0))
    if not region.texture.values.size:
        return _mismatches(checks)
    if not renderer.terrain:
        checks += region.truth(tests)
    if renderer.sensor.is_processed:
        return checks + list(processed_checks(renderer, tiles, number, tests.risk))
    return checks + speckle_checks(renderer, number, tiles, tests)
