"""The `verify` function, which checks that a render has the statistics that its scene specifies, and its figure."""

import math
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from specklesim.base.blocks import Box, Progress, in_threads, no_progress
from specklesim.base.figures import drawing, shortened
from specklesim.base.input_checks import StrPath
from specklesim.raster.gdal import flat_memory
from specklesim.raster.reading.reader import MAX_SCANNED, MAX_TILES, WindowLike, sample_boxes
from specklesim.rendering.in_memory import Render
from specklesim.rendering.renderer import Renderer
from specklesim.scene.loading import SceneLike, as_delivered, as_scene, resolved, variants, with_keys
from specklesim.scene.processing_checks import SAFE
from specklesim.scene.schema import Scene
from specklesim.verification.checks import MISMATCH, OK, TOO_SMALL, Check
from specklesim.verification.evidence import (
    fresh_evidence,
    must_be_own_draw,
    stored_evidence,
    whole_render_checks,
)
from specklesim.verification.factor_checks import FactorEvidence
from specklesim.verification.joint_checks import atmosphere_checks
from specklesim.verification.region_checks import fault_checks, ground_checks, region_checks, speckle_checks
from specklesim.verification.sea_checks import power_checks, sea_checks
from specklesim.verification.statistical_tests import COMPARISONS, CurvePoint, RegionTests
from specklesim.verification.stored_render import StoredRender, holds_products, stored_seed
from specklesim.verification.tile_evidence import TileEvidence

#: The chance that a right scene fails, at most, shared among all of its comparisons.
RISK = 0.01
#: Of a scene with many dates, only so much of a render is judged. What is gathered from it takes a few times that.
_MAX_BYTES = 3e8
#: In radar geometry even labels take tracing, so tiles are chosen from among only so many.
_MAX_TRACED = 100
#: At most so many of the radar's pixels are formed for the tiles of a geocoded image.
_MAX_RADAR_PIXELS = 5e7


@dataclass(frozen=True)
class RegionReport:
    """The checks of one region.

    `status` is "ok", "mismatch", or "too small" if some check could not be made and none failed.

    `curves` are what the figure draws of its checks.
    """

    name: str
    pixels: int
    status: str
    checks: list[Check]
    curves: dict[str, list[CurvePoint]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. `sampled` is the share of the scene that was examined."""

    regions: list[RegionReport]
    sampled: float

    @property
    def passed(self) -> bool:
        return all(region.status != MISMATCH for region in self.regions)

    def to_dict(self) -> dict[str, Any]:
        """Return what `specklesim verify --json` prints."""
        regions = [asdict(each) for each in self.regions]
        for region in regions:
            del region["curves"]
        return {"passed": self.passed, "sampled": self.sampled, "regions": regions}


def _status(checks: list[Check]) -> str:
    found = {check.status for check in checks}
    if MISMATCH in found:
        return MISMATCH
    if found == {OK}:
        return OK
    return TOO_SMALL


def _region_report(
    renderer: Renderer,
    on_flat_ground: Renderer,
    tiles: list[TileEvidence],
    flat_tiles: list[TileEvidence],
    shared: list[Check],
    factors: FactorEvidence,
    number: int,
) -> RegionReport:
    """Check one region. `flat_tiles` are of the ground under any terrain, and `shared` are the whole render's faults."""
    tests = RegionTests(RISK / COMPARISONS / len(renderer.regions.names))
    own = [tile for tile in tiles if number in tile.region_counts]
    flat = [tile for tile in flat_tiles if number in tile.region_counts]
    checks = shared + ground_checks(renderer, number, flat if renderer.terrain else [], tests)
    if renderer.sensor.is_processed and flat:
        # The processed image is set beside another draw, so here the scene's speckle itself is set beside theory.
        unprocessed = speckle_checks(on_flat_ground, number, flat, tests)
        checks += [replace(check, name=f"unprocessed {check.name}") for check in unprocessed]
    checks += region_checks(renderer, number, own, tests)
    if own:
        checks += factors.checks(number, tests.risk)
        checks += sea_checks(renderer, factors.boxes, number, tests.risk)
        checks += power_checks(tiles, number, tests.risk)
    pixels = sum(tile.region_counts[number] for tile in own)
    return RegionReport(renderer.regions.names[number], pixels, _status(checks), checks, tests.curves)


def _nodata_report(tiles: list[TileEvidence], nodata: int) -> RegionReport | None:
    """Report the faults in pixels that should be nodata, which belong to no region."""
    if not tiles:
        return None
    checks = [check for check in fault_checks(tiles, nodata) if check.status == MISMATCH]
    if not checks:
        return None
    pixels = sum(tile.region_counts.get(nodata, 0) for tile in tiles)
    return RegionReport("nodata", pixels, MISMATCH, checks)


def _boxes_to_judge(renderer: Renderer) -> list[Box]:
    def label_counts(box: Box) -> dict[int, int]:
        counts = renderer.ground_over(box).counts_in(box)
        return {number: count for number, count in counts.items() if number != renderer.regions.nodata}

    # With one label everywhere, any tiles are as good as any others.
    scanned = MAX_TILES if renderer.grid.blank else MAX_SCANNED
    if not renderer.is_on_grid:
        scanned = _MAX_TRACED
    most = _MAX_BYTES / renderer.pixel_bytes
    if renderer.terrain:  # a geocoded pixel may hold many of the radar's
        most = min(most, _MAX_RADAR_PIXELS / math.prod(renderer.terrain.coarseness))
    side = renderer.largest_side
    return [
        part
        for box in sample_boxes(renderer.window, label_counts, scanned, most)
        for part in box.blocks(side, side)
    ]


def renderer_for(
    scene: Scene,
    image: Render | StrPath | None,
    window: WindowLike | None,
    seed: int | None,
    speckle_seed: int | None,
) -> Renderer:
    """Build the renderer to verify against. Where only that can be judged, it takes the render's own seed by default."""
    is_product = image is not None and holds_products(image)
    needs_own_seed = is_product or scene.output.format == SAFE or any(map(must_be_own_draw, variants(scene)))
    if seed is None and needs_own_seed and image is not None:
        seed = stored_seed(image)
    scene = resolved(scene, window, seed, speckle_seed)
    if is_product:  # the format may have been chosen on the command line
        scene = with_keys(scene, "output", format=SAFE)
    elif image is not None and scene.output.format == SAFE:
        # In memory it has the product's pixels, unrounded. A folder of another format has the scene's own.
        scene = with_keys(
            as_delivered(scene) if isinstance(image, Render) else scene, "output", format="geotiff"
        )
    return Renderer(scene)


def verify_renderer(
    renderer: Renderer, image: Render | StrPath | None, threads: int | None, progress: Progress
) -> Verification:
    regions = renderer.regions
    with flat_memory(), renderer, regions.explaining(renderer.needed), ExitStack() as stack:
        boxes = _boxes_to_judge(renderer)
        shared = []
        gather = partial(fresh_evidence, renderer)
        if image is not None:
            stored = StoredRender(image, renderer, stack)
            targets = stored.targets([box.grow(*renderer.sensor.reach) for box in boxes])
            shared = whole_render_checks(renderer, stored)
            gather = partial(stored_evidence, renderer, stored, targets)
        tiles = list(in_threads(gather, boxes, threads))
        flat_tiles = []
        flat = renderer.on_flat_ground()
        if (renderer.terrain or renderer.sensor.is_processed) and flat.window.area:
            flat_tiles = list(in_threads(partial(fresh_evidence, flat), _boxes_to_judge(flat), threads))
        on_grid = [tile.theories[0][0].box for tile in (flat_tiles if renderer.terrain else tiles)]
        factors = FactorEvidence(renderer, on_grid)

    reports = []
    for report in in_threads(
        partial(_region_report, renderer, flat, tiles, flat_tiles, shared, factors),
        range(len(regions.names)),
        threads,
    ):
        reports.append(report)
        progress(len(reports), len(regions.names))
    delays = [tile.delays for tile in (flat_tiles if renderer.terrain else tiles) if tile.delays is not None]
    if delays:
        checks = list(atmosphere_checks(renderer, delays, RISK / COMPARISONS))
        reports.append(RegionReport("atmosphere", sum(box.area for box in boxes), _status(checks), checks))
    outside = _nodata_report(tiles, regions.nodata)
    if outside:
        reports.append(outside)
    return Verification(reports, sum(box.area for box in boxes) / renderer.window.area)


def verify(
    scene: SceneLike,
    image: Render | StrPath | None = None,
    *,
    window: WindowLike | None = None,
    seed: int | None = None,
    speckle_seed: int | None = None,
    threads: int | None = None,
) -> Verification:
    """Compare each region's measured statistics with the scene's theory.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    image
        What to judge: the result of `render`, or a render's folder. Every layer, date and channel of it is
        set against the scene. By default the scene is rendered now. A large one is judged in sampled tiles.
    window, seed, speckle_seed, threads
        As for `render`.

    Returns
    -------
    Verification
        With `passed`, `sampled`, `to_dict()` and `regions`. Each region has its `name`, `pixels`, `status` and
        `checks`; and each check its `name`, `status`, `measured`, `theory`, `low` and `high`.

    Examples
    --------
    >>> import specklesim
    >>> scene = specklesim.Scene(grid={"width": 256, "height": 256}, regions={"sea": {"mean": 0.05}})
    >>> specklesim.verify(scene).passed
    True
    """
    renderer = renderer_for(as_scene(scene), image, window, seed, speckle_seed)
    return verify_renderer(renderer, image, threads, no_progress)


MAX_DRAWN = 8


def _draw_blank(axes: Any, region: RegionReport, name: str) -> None:
    is_too_small = any(check.name == name and check.status == TOO_SMALL for check in region.checks)
    if is_too_small or not region.checks:
        text = "too small to judge"
    else:
        text = "none to check"
    axes.text(0.5, 0.5, text, ha="center")
    axes.set(xticks=[], yticks=[])


def _draw_curve(axes: Any, region: RegionReport, name: str) -> None:
    x, measured, theory, margin = np.transpose(sorted(region.curves[name]))
    if "correlation" in name:
        axes.set(xlabel="lag, pixels", ylabel="correlation")
    else:  # a law's band is too narrow to see, except about zero
        measured = measured - theory
        theory = np.zeros_like(theory)
        axes.set(xlabel="probability", ylabel="measured − theory")
    axes.errorbar(x, theory, margin, fmt="_", color="0.6", elinewidth=5, label="theory, and its tolerance")
    colour = "C3" if region.status == MISMATCH else "C0"
    axes.plot(x, measured, "o", markersize=4, color=colour, label="measured")


def draw_verification(result: Verification, path: Path) -> None:
    """Draw a row for each region, those that fail first and then the largest, with a column for each kind of curve."""
    # The atmosphere's report has checks, but none that is drawn.
    drawn = [region for region in result.regions if not any(check.name == "rms" for check in region.checks)]
    ranked = sorted(drawn, key=lambda region: (region.status != MISMATCH, -region.pixels))
    shown = ranked[:MAX_DRAWN]
    names = list(dict.fromkeys(name for region in shown for name in region.curves)) or ["law of the return"]
    with drawing(path, (3.6 * max(len(names), 2), 0.5 + 1.9 * len(shown))) as figure:
        rows = figure.subplots(len(shown), len(names), squeeze=False)
        for region, row in zip(shown, rows, strict=True):
            for name, axes in zip(names, row, strict=True):
                axes.set_title(f"{shortened(region.name)}: {name}")
                if name in region.curves:
                    _draw_curve(axes, region, name)
                else:
                    _draw_blank(axes, region, name)
        with_curves = [axes for axes in figure.axes if axes.lines]
        if with_curves:
            handles, labels = with_curves[0].get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
