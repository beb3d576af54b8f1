"""Which checks a region gets, and from which of its pixels."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box
from specklesim.ground.targets import PLACED, in_order, inside_box, pixels_of
from specklesim.rendering.renderer import Renderer
from specklesim.rendering.sensor import shifts_mean
from specklesim.verification.checks import MISMATCH, TOO_SMALL, Check, none_of, worst_date
from specklesim.verification.evidence import FAINTEST, TileEvidence
from specklesim.verification.judge import Judge
from specklesim.verification.pixels import Lag, RegionPixels, speckle_dependence, texture_dependence
from specklesim.verification.target_checks import brightness_check, placed_check, scattered_check

#: A pixel shows pure speckle if targets give less than this share of its expected intensity.
_TARGET_SHARE = 0.01
#: Ground is flat where blur moves the expected intensity by less than this share.
_FLAT = 0.02
#: Cutting a response off moves the speckle's correlation by less than this, and rounding white speckle's by this.
_RESPONSE_SLACK = 0.01
_WHITE_SLACK = 0.002
#: The dates' independence is judged from at most this many values in all.
_MAX_DATE_VALUES = 2e7


class _RegionInTile:
    """One region's pixels in one tile, cropped to their bounds.

    Of its masks, `owned` is all of them, and `inside` those whose σ can be judged. Those whose return can be
    judged too are either pure `speckle`, or `lit` by targets.
    """

    def __init__(self, tile: TileEvidence, number: int, level: float) -> None:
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

    def observed(self, date: int) -> Array:
        return self.tile.observed[date][self.crop]

    def own(self, targets: Array) -> Array:
        """Those of the targets that lie on this region."""
        rows, cols = self.crop
        box = Box.of_shape(self.owned.shape).moved(
            self.tile.box.col + cols.start, self.tile.box.row + rows.start
        )
        near = inside_box(targets, box)
        return near[self.owned[pixels_of(near, box)]]


def _divided(above: Array, below: Array | np.floating, where: Array) -> Array:
    return np.divide(above, below, out=np.full(where.shape, np.nan, np.float32), where=where)


class _RegionChecker:
    """One region over all the tiles that hold it."""

    def __init__(self, renderer: Renderer, number: int, tiles: list[TileEvidence]) -> None:
        self._sensor = renderer.sensor
        self._shifts_mean = shifts_mean(renderer.scene)
        self._looks = renderer.sensor.looks
        self._response = renderer.sensor.region_responses[number]
        self._settings = renderer.scene.regions[renderer.regions.names[number]]
        self._field = renderer.ground.sigma.regions[number].field
        self._parts = [_RegionInTile(tile, number, self._settings.level) for tile in tiles]
        self._is_stored = tiles[0].is_stored
        self._texture_dependence = texture_dependence(self._field, renderer.grid.box.shape)
        self._dependence = speckle_dependence(self._response)
        self.dates = len(tiles[0].observed)
        textures = [_divided(part.sigma, part.mean, part.inside) for part in self._parts]
        self.texture = RegionPixels(textures, self._texture_dependence)

    def _joined(self, pick: Callable[[_RegionInTile], Array]) -> Array:
        return np.concatenate([pick(part) for part in self._parts], axis=-1)

    def faults(self) -> Iterator[Check]:
        """The counts of pixels that are plainly wrong."""
        for name, fault in self._parts[0].tile.faults.items():
            count = 0
            for part in self._parts:
                count += int(part.tile.faults[name].where[part.crop][part.owned].sum())
            if count or name != "valid pixels":
                yield none_of(name, fault.detail, count)

    def truth(self, judge: Judge) -> Iterator[Check]:
        """The checks of σ, and of the list of targets."""
        if self._field:
            yield from judge.texture(self.texture, self._settings.level, self._field)
        else:
            yield from judge.constant(self.texture, self._settings.level)
        listed = in_order([part.own(part.tile.targets) for part in self._parts])
        placed = in_order([part.own(part.tile.placed) for part in self._parts])
        singly = listed["region"] == PLACED
        if self._is_stored and (len(placed) or singly.any()):
            yield placed_check(listed[singly], placed)
        if self._settings.targets or not singly.all():
            pixels = sum(int((part.owned & ~np.isnan(part.sigma)).sum()) for part in self._parts)
            yield scattered_check(listed[~singly], pixels, self._settings.targets, judge.risk)

    def one_date(self, date: int, judge: Judge) -> Iterator[Check]:
        """The checks of one date's image."""
        parts = self._parts
        ratios = [_divided(part.observed(date), part.expected, part.speckle) for part in parts]
        ratio = RegionPixels(ratios, self._dependence)
        if self._shifts_mean:
            yield from judge.speckle(ratio, self._looks, self._sensor.is_coherent)
        else:
            if self._is_stored:
                yield judge.mean_return(ratio, self._looks)
            returns = [_divided(part.observed(date), part.mean, part.inside) for part in parts]
            yield judge.returns(RegionPixels(returns, self._texture_dependence), self._looks, self._field)
        yield judge.looks(ratio, self._looks)
        if self._response or self._is_stored:
            yield self._speckle_correlation(ratio, judge)
        phases = [
            part.tile.phases[date][part.crop][part.speckle] for part in parts if part.tile.phases is not None
        ]
        if phases:
            yield judge.circularity(np.concatenate(phases), self._dependence.area)
        if any(part.lit.any() for part in parts):
            yield self._brightness(date, judge)

    def _brightness(self, date: int, judge: Judge) -> Check:
        observed = self._joined(lambda part: part.observed(date)[part.lit]).astype(float)
        clutter = self._joined(lambda part: part.clutter[part.lit]).astype(float)
        targets = self._joined(lambda part: part.target_power[part.lit]).astype(float)
        return brightness_check(observed, clutter, targets, self._looks, self._dependence.area, judge.risk)

    def _speckle_correlation(self, ratio: RegionPixels, judge: Judge) -> Check:
        name = "speckle correlation"
        if self._response is None:
            return judge.correlation_at(name, ratio, 1, {(1, 0): 0.0, (0, 1): 0.0}, _WHITE_SLACK)
        if self._field is None:
            pairs = zip(self._parts, ratio.tiles, strict=True)
            flat = RegionPixels(
                [np.where(self._flat(part), tile, np.nan) for part, tile in pairs], self._dependence
            )
            check = judge.correlation(name, flat, 1, self._response.correlation, _RESPONSE_SLACK)
            if check.status != TOO_SMALL:
                return check
        # Texture and edges bend the correlation, but from σ it is known at every pixel.
        return judge.correlation_at(name, ratio, 1, self._bent_correlation, _RESPONSE_SLACK)

    def _flat(self, part: _RegionInTile) -> Array:
        return np.abs(part.expected - part.sigma - self._sensor.noise) < _FLAT * part.expected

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

    def independence(self, judge: Judge) -> Check:
        pixels = sum(int(part.speckle.sum()) for part in self._parts)
        step = int(pixels * self.dates / _MAX_DATE_VALUES) + 1

        def ratios(part: _RegionInTile) -> Array:
            rows, cols = (each[::step] for each in np.nonzero(part.speckle))
            return part.tile.observed[:, *part.crop][:, rows, cols] / part.expected[rows, cols]

        return judge.independence(self._joined(ratios), self._dependence.area)


def _mismatches(checks: list[Check]) -> list[Check]:
    return [check for check in checks if check.status == MISMATCH]


def region_checks(renderer: Renderer, number: int, tiles: list[TileEvidence], judge: Judge) -> list[Check]:
    """All the checks of a region, from the tiles that hold it."""
    if not tiles:
        return []
    region = _RegionChecker(renderer, number, tiles)
    checks = list(region.faults())
    has_invalid_pixels = any(check.name == "valid pixels" for check in _mismatches(checks))
    if has_invalid_pixels or not region.texture.values.size:
        return _mismatches(checks)
    checks += region.truth(judge)

    # The dates share the risk of one. The figure shows the first that fails, or else the first.
    judges = [Judge(judge.risk / region.dates) for _ in range(region.dates)]
    by_date = [list(region.one_date(date, each)) for date, each in enumerate(judges)]
    shown = next((date for date, found in enumerate(by_date) if _mismatches(found)), 0)
    judge.curves.update(judges[shown].curves)
    checks += map(worst_date, zip(*by_date, strict=True))
    if region.dates > 1:
        checks.append(region.independence(judge))
    return checks
