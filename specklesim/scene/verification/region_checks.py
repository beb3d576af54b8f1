"""Which checks a region gets, and from which of its pixels."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from specklesim.jit import Array
from specklesim.scene.rendering import Renderer
from specklesim.scene.targets import in_order
from specklesim.scene.verification.checks import (
    MISMATCH,
    TOO_SMALL,
    Check,
    Judge,
    Sample,
    none_of,
    speckle_dependence,
    texture_dependence,
    worst_date,
)
from specklesim.scene.verification.evidence import FAINTEST, Piece
from specklesim.scene.verification.target_checks import brightness_check, placed_check, scattered_checks

#: A pixel shows pure speckle if targets give less than this share of its expected intensity.
_TARGET_SHARE = 0.01
#: Ground is flat where blur moves the expected intensity by less than this share.
_FLAT = 0.02
#: Cutting a response off moves the speckle's correlation by less than this.
_RESPONSE_SLACK = 0.01
#: The dates' independence is judged from at most this many values in all.
_MAX_DATE_VALUES = 2e7


class _Part:
    """One region's pixels in one piece, cropped to their bounds."""

    def __init__(self, piece: Piece, number: int, level: float) -> None:
        self.piece = piece
        owned = piece.index == number
        self.crop = tuple(
            slice(hit.argmax(), len(hit) - hit[::-1].argmax()) for hit in (owned.any(1), owned.any(0))
        )
        self.owned = owned[self.crop]
        self.sigma = piece.sigma[self.crop]
        self.clutter = piece.clutter[self.crop]
        self.steady = np.float32(0) if piece.steady is None else piece.steady[self.crop]
        self.expected = self.clutter if piece.steady is None else self.clutter + self.steady
        self.mean = np.float32(level) * (
            np.float32(1) if piece.modulation is None else piece.modulation[self.crop]
        )
        self.inside = self.owned & (self.mean > FAINTEST)  # a mean image may have gaps and zeros
        known = self.inside & (self.clutter > FAINTEST)
        self.speckle = known & (self.steady < _TARGET_SHARE * self.expected)
        self.lit = known & ~self.speckle

    def observed(self, date: int) -> Array:
        return self.piece.observed[date][self.crop]

    def own(self, targets: Array) -> Array:
        rows = targets["y"].astype(int) - self.piece.box.row - self.crop[0].start
        cols = targets["x"].astype(int) - self.piece.box.col - self.crop[1].start
        within = (rows >= 0) & (rows < self.owned.shape[0]) & (cols >= 0) & (cols < self.owned.shape[1])
        return targets[within][self.owned[rows[within], cols[within]]]


def _divided(above: Array, below: Array | np.floating, where: Array) -> Array:
    return np.divide(above, below, out=np.full(where.shape, np.nan, np.float32), where=where)


class _Region:
    def __init__(self, renderer: Renderer, number: int, pieces: list[Piece]) -> None:
        self._sensor = renderer.sensor
        self._looks = renderer.scene.speckle.looks
        self._response = renderer.sensor.responses[number]
        self._settings = renderer.scene.regions[renderer.regions.names[number]]
        self._field = renderer.truth.regions[number].field
        self._parts = [_Part(piece, number, self._settings.level) for piece in pieces]
        self._is_stored = pieces[0].is_stored
        self._texture_dependence = texture_dependence(self._field, renderer.grid.box.shape)
        self._dependence = speckle_dependence(self._response)
        self.dates = len(pieces[0].observed)
        textures = [_divided(part.sigma, part.mean, part.inside) for part in self._parts]
        self.texture = Sample(textures, self._texture_dependence)

    def _values(self, pick: Callable[[_Part], Array]) -> Array:
        return np.concatenate([pick(part) for part in self._parts], axis=-1)

    def faults(self) -> Iterator[Check]:
        for name, fault in self._parts[0].piece.faults.items():
            count = sum(
                int(part.piece.faults[name].where[part.crop][part.owned].sum()) for part in self._parts
            )
            if count or name != "valid pixels":
                yield none_of(name, fault.detail, count)

    def truth(self, judge: Judge) -> Iterator[Check]:
        if self._field:
            yield from judge.texture(self.texture, self._settings.level, self._field)
        else:
            yield from judge.constant(self.texture, self._settings.level)
        listed = in_order([part.own(part.piece.targets) for part in self._parts])
        placed = in_order([part.own(part.piece.placed) for part in self._parts])
        singly = listed["region"] < 0
        if self._is_stored and (len(placed) or singly.any()):
            yield placed_check(listed[singly], placed)
        if self._settings.targets or not singly.all():
            pixels = sum(int((part.owned & ~np.isnan(part.sigma)).sum()) for part in self._parts)
            yield from scattered_checks(listed[~singly], pixels, self._settings.targets, judge.risk)

    def one_date(self, date: int, judge: Judge) -> Iterator[Check]:
        parts, area = self._parts, self._dependence.area
        ratio = Sample(
            [_divided(part.observed(date), part.expected, part.speckle) for part in parts], self._dependence
        )
        if self._sensor.shifts_mean:
            yield from judge.speckle(ratio, self._looks, self._sensor.coherent)
        else:
            if self._is_stored:
                yield judge.mean_return(ratio, self._looks)
            returns = [_divided(part.observed(date), part.mean, part.inside) for part in parts]
            yield judge.returns(Sample(returns, self._texture_dependence), self._looks, self._field)
        yield judge.looks(ratio, self._looks)
        if self._response or self._is_stored:
            yield self._speckle_correlation(ratio, judge)
        if parts[0].piece.phases is not None:
            phases = [
                part.piece.phases[date][part.crop][part.speckle]
                for part in parts
                if part.piece.phases is not None
            ]
            yield judge.circularity(np.concatenate(phases), area)
        if any(part.lit.any() for part in parts):
            observed = self._values(lambda part: part.observed(date)[part.lit]).astype(float)
            clutter = self._values(lambda part: part.clutter[part.lit]).astype(float)
            steady = self._values(lambda part: np.broadcast_to(part.steady, part.lit.shape)[part.lit]).astype(
                float
            )
            yield brightness_check(observed, clutter, steady, self._looks, area, judge.risk)

    def _speckle_correlation(self, ratio: Sample, judge: Judge) -> Check:
        name = "speckle correlation"
        if self._response is None:
            return judge.correlation_at(name, ratio, 1, dict.fromkeys([(1, 0), (0, 1)], 0.0), 0.002)
        if self._field is None:
            flat = [
                np.where(self._flat(part), tile, np.nan)
                for part, tile in zip(self._parts, ratio.tiles, strict=True)
            ]
            check = judge.correlation(
                name, Sample(flat, self._dependence), 1, self._response.correlation, _RESPONSE_SLACK
            )
            if check.status != TOO_SMALL:
                return check
        # Texture and edges bend the correlation, but from σ it is known at every pixel.
        return judge.correlation_at(name, ratio, 1, self._bent_correlation, _RESPONSE_SLACK)

    def _flat(self, part: _Part) -> Array:
        return np.abs(part.expected - part.sigma - self._sensor.noise) < _FLAT * part.expected

    @cached_property
    def _bent_correlation(self) -> dict[tuple[int, int], float]:
        along, down = [np.empty(0)], [np.empty(0)]
        for part in self._parts:
            if part.piece.neighbours is not None:
                x, y = part.piece.neighbours[:, *part.crop]
                along.append(x[:, :-1][part.speckle[:, :-1] & part.speckle[:, 1:]])
                down.append(y[:-1][part.speckle[:-1] & part.speckle[1:]])
        values = {(1, 0): np.concatenate(along), (0, 1): np.concatenate(down)}
        return {lag: float(each.mean()) for lag, each in values.items() if each.size}

    def independence(self, judge: Judge) -> Check:
        step = int(sum(int(part.speckle.sum()) for part in self._parts) * self.dates / _MAX_DATE_VALUES) + 1

        def ratios(part: _Part) -> Array:
            rows, cols = (each[::step] for each in np.nonzero(part.speckle))
            return part.piece.observed[:, *part.crop][:, rows, cols] / part.expected[rows, cols]

        return judge.independence(self._values(ratios), self._dependence.area)


def region_checks(renderer: Renderer, number: int, pieces: list[Piece], judge: Judge) -> list[Check]:
    """All the checks of a region, from the pieces that hold it."""
    if not pieces:
        return []
    region = _Region(renderer, number, pieces)
    checks = list(region.faults())
    broken = any(check.name == "valid pixels" and check.status == MISMATCH for check in checks)
    if broken or not region.texture.values.size:
        return [check for check in checks if check.status == MISMATCH]
    checks += region.truth(judge)
    # The dates share the risk of one. The figure shows the first that fails, or else the first.
    judges = [Judge(judge.risk / region.dates) for _ in range(region.dates)]
    by_date = [list(region.one_date(date, each)) for date, each in enumerate(judges)]
    failing = [date for date, found in enumerate(by_date) if any(check.status == MISMATCH for check in found)]
    judge.curves.update(judges[failing[0] if failing else 0].curves)
    checks += map(worst_date, zip(*by_date, strict=True))
    if region.dates > 1:
        checks.append(region.independence(judge))
    return checks
