"""The fit itself: guess, render a twin, see what the rough model missed, and guess again.

Blur, region borders, the texture's law and the log all bend the statistics in ways that no
formula follows. A twin measured in exactly the same way is bent alike, so they cancel.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from specklesim.blocks import Box, Progress, in_threads
from specklesim.errors import InputError, warn
from specklesim.jit import Array
from specklesim.scene.fitting import bright
from specklesim.scene.fitting.features import Features, Footprint
from specklesim.scene.fitting.model import LAWS, SHORT, Speckle, Texture, rounded
from specklesim.scene.fitting.search import (
    RESPONSE,
    Evidence,
    best_texture,
    first_speckle,
    joint,
    own_response,
    solve_response,
)
from specklesim.scene.rendering import Renderer, settled
from specklesim.scene.schema import Scene
from specklesim.scene.targets import MAX_DENSITY

#: A smaller region gets only its mean.
LEAST = 3000
ROUNDS = 6
#: The lags that are measured, in pixels.
REACH = 48
#: The speckle is fitted to the largest few regions.
JOINT = 4
MAX_LISTED = 5000


@dataclass(eq=False)
class Region:
    """`masks` are the pixels measured in each tile, and `inside` all of the region's.

    `to_whole_image` is the region's mean over the whole image, over that of its pixels in the tiles.
    """

    name: str
    label: int | str
    inside: list[Array]
    masks: list[Array]
    mean: float
    to_whole_image: float
    texture: Texture = field(default_factory=Texture)
    own: Speckle | None = None
    evidence: Evidence | None = None
    twin: Features | None = None
    points: Array = field(default_factory=lambda: np.empty((0, 3)))

    @property
    def pixels(self) -> int:
        return sum(int(mask.sum()) for mask in self.inside)

    def gather(self, tiles: list[Array], reach: int) -> Evidence:
        footprint = Footprint(self.masks, reach)
        self.mean = float(footprint.values(tiles).mean(dtype=float))
        features = footprint.measure(tiles)
        self.evidence = (
            replace(self.evidence, footprint=footprint, features=features)
            if self.evidence
            else Evidence(footprint, features)
        )
        return self.evidence


class Fitter:
    """`tiles` are the image's intensities over `boxes`: positive, or NaN. `grid` is the twin's `[grid]`."""

    def __init__(
        self,
        grid: dict[str, Any],
        boxes: list[Box],
        tiles: list[Array],
        regions: list[Region],
        looks: float | None,
    ) -> None:
        self._grid, self._boxes, self._tiles, self._looks, self.regions = grid, boxes, tiles, looks, regions
        self._large = sorted(
            (each for each in regions if sum(map(np.sum, each.masks)) >= LEAST), key=lambda each: -each.pixels
        )
        if not self._large:
            raise InputError(
                f"no region has the {LEAST:,} valid pixels that a fit needs; use a larger image, or merge classes"
            )
        for region in self._large:
            covariance = region.gather(tiles, REACH).features.covariance
            if not covariance.max() > 1e-4:
                raise InputError(
                    f"{region.name} is constant, with no speckle to fit; mark it as nodata, or use the unfiltered image"
                )
        # The region with the least fine-grained variation shows the speckle most purely.
        purest = min(
            self._large[: 2 * JOINT], key=lambda each: float(np.median(_evidence(each).features.powers[-40:]))
        )
        self._joint = [purest, *(each for each in self._large[:JOINT] if each is not purest)]
        self.speckle = first_speckle(_evidence(purest), looks)

    def keys(self, law: str | None = None) -> dict[str, Any]:
        """The scene so far, without targets; `law` is tried in every region in place of its own."""
        regions = {
            each.name: {
                "label": each.label,
                "mean_db": round(10 * math.log10(each.mean), 2),
                **(each.texture.under(law) if law else each.texture).keys(),
                **({"response": each.own.keys()["response"]} if each.own else {}),
            }
            for each in self.regions
        }
        return {"grid": self._grid, "speckle": self.speckle.keys(), "regions": regions}

    def _twin(self, law: str | None, seed: int) -> tuple[list[Array], list[Array]]:
        """A twin's observed tiles, and how far blur from neighbours moves its expected intensity off σ."""
        renderer = Renderer(settled(Scene(**self.keys(law)), seed=2**40 + seed), quiet=True)
        observed, leaks = ([np.empty(box.shape, np.float32) for box in self._boxes] for _ in range(2))
        side = renderer.truth.tile or 512
        parts = [(i, part) for i, box in enumerate(self._boxes) for part in box.blocks(side, side)]
        with renderer:
            blocks = in_threads(renderer.block, (part for _, part in parts), None)
            for (i, part), block in zip(parts, blocks, strict=True):
                place = part.within(self._boxes[i])
                observed[i][place] = block.layers["observed"]
                leaks[i][place] = block.layers["expected"] - block.layers["sigma"]
        return observed, leaks

    def _twin_features(self, law: str | None, pixels: float) -> list[Features]:
        """Each large region's features, averaged over enough twins to hold this many pixels."""
        draws = []
        for seed in range(int(np.clip(pixels // sum(box.area for box in self._boxes), 1, 8))):
            measure = partial(Footprint.measure, tiles=self._twin(law, seed)[0])
            draws.append(list(in_threads(measure, [_evidence(each).footprint for each in self._large], None)))
        return [Features.mean_of(list(several)) for several in zip(*draws, strict=True)]

    def _refit(self) -> None:
        for _ in range(2):
            self._fit_textures(self._joint)
            sharing = [each for each in self._joint if each.own is None]
            found = joint(
                [_evidence(each) for each in sharing],
                self.speckle,
                [each.texture for each in sharing],
                self._looks,
            )
            self.speckle = found.speckle
            for region, texture in zip(sharing, found.textures, strict=True):
                region.texture = texture
        self._fit_textures([region for region in self._large if region not in self._joint])

    def _fit_textures(self, regions: list[Region]) -> None:
        for region in regions:
            evidence = _evidence(region)
            if region.own and self.speckle.x:
                own = replace(region.own, looks=self.speckle.looks)
                region.own = solve_response([evidence], own, [region.texture], RESPONSE).speckle
            else:
                region.own = None
            region.texture = best_texture(evidence, region.own or self.speckle, region.texture)
            evidence.weigh(region.own or self.speckle, region.texture)

    def _part_responses(self) -> None:
        """The brightest of the large regions, which noise touches least, says what the sensor's response is."""
        brightest = max(self._joint, key=lambda each: each.mean)
        if own := own_response(_evidence(brightest), self.speckle, brightest.texture):
            self.speckle = own
        for region in (each for each in self._large if each is not brightest):
            region.own = own_response(_evidence(region), self.speckle, region.texture)

    def _compare(self, choose_laws: bool, pixels: float) -> None:
        laws = LAWS if choose_laws and any(each.texture.model for each in self._large) else (None,)
        trials = [self._twin_features(law, pixels) for law in laws]
        for region, twins in zip(self._large, zip(*trials, strict=True), strict=True):
            misses = [((twin.outline - _evidence(region).features.outline) ** 2).sum() for twin in twins]
            law, region.twin = laws[np.argmin(misses)], twins[np.argmin(misses)]
            region.texture = region.texture.under(law or region.texture.law)
            _evidence(region).learn(region.own or self.speckle, region.texture, region.twin)

    def _take_out_points(self) -> None:
        twin = self._twin(None, 0)[0]
        for region in self._large:
            footprint = _evidence(region).footprint
            level = bright.threshold(footprint.values(self._tiles), footprint.values(twin))
            found = [
                bright.points(tile, inside & (tile > level), box, region.mean)
                for tile, inside, box in zip(self._tiles, region.inside, self._boxes, strict=True)
            ]
            region.points = np.concatenate([each for each, _ in found])
            if len(region.points):
                region.masks = [mask & ~owned for mask, (_, owned) in zip(region.masks, found, strict=True)]
                region.gather(self._tiles, footprint.reach)

    def _require_separable(self) -> None:
        """A texture as fine as speckle looks like fewer looks, except in the skewness of the logs."""

        def doubt(region: Region) -> float:
            assert region.twin
            if region.texture.model:
                return 0 if region.texture.model != "white" and region.texture.length >= SHORT else math.inf
            return abs(region.twin.skewness - _evidence(region).features.skewness) - 15 / math.sqrt(
                region.pixels
            )

        least = min(map(doubt, self._joint)) if self._looks is None else 0
        if least > 0.1:
            raise InputError(
                "texture and speckle cannot be told apart here, because the texture is as fine as the speckle; "
                "give the image's looks with --looks"
            )
        if least > 0.01:
            warn(
                "a faint texture as fine as the speckle may be lowering the looks measured; if they are known, give --looks"
            )

    def run(self, progress: Progress) -> None:
        for step in range(ROUNDS):
            self._refit()
            if step in (0, 2) and self.speckle.x:
                self._part_responses()
                self._refit()
            if step == 2:
                self._take_out_points()
            self._compare(
                choose_laws=step in (1, 3), pixels={ROUNDS - 1: 6.3e6, ROUNDS - 2: 2.1e6}.get(step, 1.1e6)
            )
            for region in self._large if step >= ROUNDS - 2 else ():
                _evidence(region).anchor = region.texture
            progress(step + 1, ROUNDS)
        self._refit()
        self._require_separable()
        if self._looks is None and abs(self.speckle.looks / max(round(self.speckle.looks), 1) - 1) < 0.01:
            self.speckle = replace(self.speckle, looks=round(self.speckle.looks))
        if self.speckle.x:
            leaks = self._twin(None, 0)[1]
            for region in self._large:
                region.mean -= float(
                    np.clip(_evidence(region).footprint.values(leaks).mean(), -region.mean, region.mean / 2)
                )

    def final_keys(self, sampled: bool, to_whole_image: bool = False) -> dict[str, Any]:
        """The scene with its bright points: each in its place, or as a density where only a sample was seen.

        With `to_whole_image`, each region has the mean of the whole image and not that of the tiles.
        """
        keys, listed = self.keys(), []
        gains = {each: each.to_whole_image if to_whole_image else 1 for each in self.regions}
        for region, gain in gains.items():
            keys["regions"][region.name]["mean_db"] = round(10 * math.log10(region.mean * gain), 2)
        spread = math.prod(
            float((band.impulse(np.arange(-2, 3.0)) ** 2).sum()) for band in self.speckle.bands
        )
        as_density = sampled or sum(len(each.points) for each in self.regions) > MAX_LISTED
        for region in (each for each in self.regions if len(each.points)):
            powers = 10 * np.log10(region.points[:, 2] / spread)
            if as_density:
                deviation = min(float(powers.std()), 15)
                centre = (
                    10 * math.log10(region.points[:, 2].mean() / spread) - math.log(10) / 20 * deviation**2
                )
                density = rounded(min(gains[region] * len(powers) / region.pixels, MAX_DENSITY))
                keys["regions"][region.name]["targets"] = {
                    "density": density,
                    "power_db": round(centre, 1),
                    "spread_db": round(deviation, 1),
                }
            else:
                listed += [
                    (power, x, y)
                    for (x, y, _), power in zip(region.points.tolist(), powers.tolist(), strict=True)
                ]
        # Phases a golden angle apart keep neighbours from all adding in step.
        targets = [
            {
                "position": [round(x, 2), round(y, 2)],
                "power_db": round(power, 1),
                "phase": round(137.508 * i % 360),
            }
            for i, (power, x, y) in enumerate(sorted(listed, reverse=True))
        ]
        return keys | ({"targets": targets} if targets else {})


def _evidence(region: Region) -> Evidence:
    assert region.evidence
    return region.evidence


def regions_of(
    labels: list[Array],
    tiles: list[Array],
    names: dict[int, tuple[str, int | str]],
    means: dict[int, float],
    margin: int,
) -> list[Region]:
    """A region for each label. `means` are those of the whole image.

    `margin` pixels along borders that are only roughly known are not measured.
    """
    regions = []
    for value, (name, label) in names.items():
        masks = inside = [
            (each == value) & np.isfinite(tile) for each, tile in zip(labels, tiles, strict=True)
        ]
        if margin:
            cores = [ndimage.minimum_filter((each == value) | (each == 0), 2 * margin + 1) for each in labels]
            cores = [core & mask for core, mask in zip(cores, inside, strict=True)]
            masks = cores if sum(map(np.sum, cores)) > sum(map(np.sum, inside)) / 3 else inside
        measured = _mean(tiles, masks) or means[value]
        in_tiles = _mean(tiles, inside) or means[value]
        regions.append(Region(name, label, inside, masks, measured, means[value] / in_tiles))
    return regions


def _mean(tiles: list[Array], masks: list[Array]) -> float | None:
    values = np.concatenate([tile[mask] for tile, mask in zip(tiles, masks, strict=True)])
    return float(values.mean(dtype=float)) if values.size else None
