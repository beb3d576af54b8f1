"""Verifying that a render has the statistics that its scene claims."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from os import PathLike
from typing import Any

from specklesim.blocks import Box, Progress, in_threads
from specklesim.raster.gdal import flat_memory
from specklesim.scene.loading import as_scene
from specklesim.scene.rendering import Render, Renderer, settled
from specklesim.scene.sampling import MAX_SCANNED, MAX_TILES, sample_boxes
from specklesim.scene.schema import Scene
from specklesim.scene.verification.checks import COMPARISONS, MISMATCH, OK, TOO_SMALL, Check, Judge, none_of
from specklesim.scene.verification.evidence import Piece, fresh_piece, stored_piece, whole_render_checks
from specklesim.scene.verification.region_checks import region_checks
from specklesim.scene.verification.stored import StoredRender

#: The chance that a right scene fails, at most, shared among all of its comparisons.
RISK = 0.01


@dataclass(frozen=True)
class RegionReport:
    """`status` is "ok", "mismatch", or "too small" if some check could not be made and none failed."""

    name: str
    pixels: int
    status: str
    checks: list[Check]
    _curves: dict[str, list[tuple[float, ...]]] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Verification:
    """What `verify` found. `sampled` is the share of the scene that it looked at."""

    regions: list[RegionReport]
    sampled: float

    @property
    def passed(self) -> bool:
        return all(region.status != MISMATCH for region in self.regions)

    def to_dict(self) -> dict[str, Any]:
        """The same as `specklesim verify --json` prints."""
        regions = [
            {key: value for key, value in asdict(each).items() if key != "_curves"} for each in self.regions
        ]
        return {"passed": self.passed, "sampled": self.sampled, "regions": regions}


def _region_report(
    renderer: Renderer, pieces: list[Piece], shared: list[Check], risk: float, number: int
) -> RegionReport:
    judge = Judge(risk)
    own = [piece for piece in pieces if number in piece.counts]
    checks = shared + region_checks(renderer, number, own, judge)
    found = {check.status for check in checks}
    status = next((each for each in (MISMATCH, TOO_SMALL, OK) if each in found), TOO_SMALL)
    pixels = sum(piece.counts[number] for piece in own)
    return RegionReport(renderer.regions.names[number], pixels, status, checks, judge.curves)


def _nodata_report(pieces: list[Piece], nodata: int) -> RegionReport | None:
    """Pixels that should hold nothing belong to no region, so a fault there gets a report of its own."""
    checks = [
        none_of(name, fault.detail, count)
        for name, fault in (pieces[0].faults if pieces else {}).items()
        if (count := sum(int(piece.faults[name].where[piece.index == nodata].sum()) for piece in pieces))
    ]
    return (
        RegionReport("nodata", sum(piece.counts.get(nodata, 0) for piece in pieces), MISMATCH, checks)
        if checks
        else None
    )


def verify_renderer(
    renderer: Renderer,
    image: Render | str | PathLike[str] | None,
    threads: int | None,
    progress: Progress | None,
) -> Verification:
    regions, window = renderer.regions, renderer.window

    def census(box: Box) -> dict[int, int]:
        present = regions.classify(renderer.grid.read(box), box)[1]
        return {number: count for number, (_, count) in present.items() if number != regions.nodata}

    with flat_memory(), renderer, regions.explaining(renderer.needed), ExitStack() as stack:
        boxes = sample_boxes(window, census, MAX_TILES if renderer.grid.blank else MAX_SCANNED)
        if image is None:
            shared, gather = [], partial(fresh_piece, renderer)
        else:
            stored = StoredRender(image, window, stack)
            targets = stored.targets([box.grow(*renderer.sensor.reach) for box in boxes])
            shared, gather = (
                whole_render_checks(renderer, stored),
                partial(stored_piece, renderer, stored, targets),
            )
        pieces = list(in_threads(gather, boxes, threads))
    risk, reports = RISK / COMPARISONS / regions.nodata, []
    for report in in_threads(
        partial(_region_report, renderer, pieces, shared, risk), range(regions.nodata), threads
    ):
        reports.append(report)
        if progress:
            progress(len(reports), regions.nodata)
    if outside := _nodata_report(pieces, regions.nodata):
        reports.append(outside)
    return Verification(reports, sum(box.area for box in boxes) / window.area)


def verify(
    scene: Scene | str | PathLike[str],
    image: Render | str | PathLike[str] | None = None,
    *,
    window: Any = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Verification:
    """Set each region's measured statistics against the scene's theory.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    image
        What to judge: the result of `render`, or a render's folder. Every layer and date of it is
        set against the scene. By default the scene is rendered now. A large one is judged in sampled tiles.
    window, seed, threads
        As for `render`.

    Examples
    --------
    >>> scene = Scene(grid={"width": 256, "height": 256}, regions={"sea": {"mean": 0.05}})
    >>> verify(scene).passed
    True
    """
    return verify_renderer(Renderer(settled(as_scene(scene), window, seed)), image, threads, None)
