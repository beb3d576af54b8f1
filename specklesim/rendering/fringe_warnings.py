"""Warnings of fringes that are too dense for the pixels or for the interferograms, and of slopes too steep for a deep stack.

Each term's pattern is computed on a few samples of the grid, with no tracing, and its slope is taken to the image's pixels.
"""

import math
from collections.abc import Iterator

import numpy as np

from specklesim.base.blocks import Array, Box, pixel_centres
from specklesim.ground.geometry import Geometry, GroundPoints
from specklesim.ground.phase import Deformation, Stratification, Term, Topography
from specklesim.ground.scene_ground import Ground, GroundSeries
from specklesim.ground.terrain.scene_terrain import Terrain
from specklesim.scene.interferometry_checks import date_pairs
from specklesim.scene.schema import Scene

#: So many samples of this side are spread along each side of the ground. A source also gets one of its own, over its centre.
_SAMPLES = 3
_SAMPLE_SIDE = 48
_SOURCE_SIDE = 128
#: It is worth a warning if this share of the samples is too dense. Any mountain has a few such pixels, next to its layover.
_DENSE_SHARE = 0.02


class _Sample(GroundSeries):
    """A sample is a box of the grid with its heights, as the terms of the phase take it."""

    def __init__(self, ground: Ground, terrain: Terrain | None, box: Box) -> None:
        super().__init__(ground, box)
        self._heights = terrain.heights.read(box) if terrain else np.zeros(box.shape, np.float32)

    @property
    def points(self) -> GroundPoints:
        return GroundPoints(*pixel_centres(self.box), self._heights)


def _spread_samples(ground: Box) -> list[Box]:
    def starts(first: int, size: int) -> Array:
        count = min(_SAMPLES, math.ceil(size / _SAMPLE_SIDE))
        return (first + (np.arange(count) + 0.5) * size / count - _SAMPLE_SIDE / 2).astype(int)

    cols = starts(ground.col, ground.width)
    rows = starts(ground.row, ground.height)
    return [Box(int(col), int(row), _SAMPLE_SIDE, _SAMPLE_SIDE).clip(ground) for row in rows for col in cols]


def _slopes(image: Array) -> Array:
    """Return the gentler of each inner pixel's two steps along x and along y, so that the jump across a fault does not count."""
    slopes = []
    for before, after in ((image[1:-1, :-2], image[1:-1, 2:]), (image[:-2, 1:-1], image[2:, 1:-1])):
        into = image[1:-1, 1:-1] - before
        out = after - image[1:-1, 1:-1]
        slopes.append(np.where(np.abs(into) < np.abs(out), into, out))
    return np.array(slopes)


def _pixels_per_metre(geometry: Geometry) -> Array:
    """Return the columns and the rows of the grid that a metre along the beam crosses, beside those of one along the track."""
    bearings = np.radians([geometry.bearing, geometry.heading])
    return np.linalg.solve(geometry.ground_steps, [np.sin(bearings), np.cos(bearings)])


def _rises(sample: _Sample, geometry: Geometry) -> Array:
    """Return the slope of the ground away from the radar."""
    return np.tensordot(_pixels_per_metre(geometry)[:, 0], _slopes(sample.points.heights), 1)


def _steps(term: Term, sample: _Sample, terrain: Terrain | None) -> Array:
    """Return three rows: how much a term's pattern steps between the image's pixels along x and y, and how many those are."""
    slopes = _slopes(np.broadcast_to(term.pattern(sample), sample.box.shape))
    pixels = np.ones(slopes.shape[1:])
    if terrain and terrain.settings.in_radar_geometry:
        geometry = terrain.geometry
        slopes = np.tensordot(_pixels_per_metre(geometry).T * np.array(geometry.spacing)[:, None], slopes, 1)
        # A slope that faces the radar is foreshortened, and layover has no fringes to resolve.
        pixels = np.fmax(1 - _rises(sample, geometry) / math.tan(geometry.middle_incidence), 0)
        slopes[0] /= np.where(pixels > 0, pixels, np.nan)
    return np.array([*np.abs(slopes), pixels]).reshape(3, -1)


def _dense_share(steps: Array, weight: float, looks: tuple[int, int] = (1, 1)) -> float:
    along_x, along_y, pixels = steps
    is_dense = weight * np.fmax(along_x * looks[0], along_y * looks[1]) > math.pi
    return float(pixels[is_dense].sum() / max(pixels.sum(), 1))


def fringe_warnings(scene: Scene, ground: Ground, terrain: Terrain | None, needed: Box) -> Iterator[str]:
    """Yield a warning for each term whose phase steps by over half a cycle, in the part `needed` of the grid."""
    terms = [
        term for term in ground.phase.terms if isinstance(term, Deformation | Stratification | Topography)
    ]
    if not terms or min(needed.shape) < 3:
        return
    spread = [_Sample(ground, terrain, box) for box in _spread_samples(needed)]
    network = scene.output.interferograms
    for term in terms:
        groups = [spread]
        if isinstance(term, Deformation) and term.source.settings.position:
            col, row = (int(each) - _SOURCE_SIDE // 2 for each in term.source.settings.position)
            over_source = Box(col, row, _SOURCE_SIDE, _SOURCE_SIDE).clip(needed)
            groups += [[_Sample(ground, terrain, over_source)]] if min(over_source.shape) >= 3 else []
        steps = [np.hstack([_steps(term, sample, terrain) for sample in group]) for group in groups]
        cure = "weaken it"
        if isinstance(term, Topography):
            is_flattened = ground.baselines and ground.baselines.flatten == "dem"
            cure = "shorten the baselines, " + (
                "lower dem_error" if is_flattened else 'write flatten = "dem"'
            )
        if max(_dense_share(each, np.ptp(term.weights)) for each in steps) > _DENSE_SHARE:
            yield (
                f"{term.key}: its fringes are too dense for the pixels, as in places the phase steps by over half a cycle "
                f"from one to the next, and cannot be unwrapped; {cure}, or make the pixels smaller"
            )
        elif network:
            earlier, later = np.transpose(date_pairs(len(term.weights), network.neighbours))
            weight = np.abs(term.weights[later] - term.weights[earlier]).max()
            if max(_dense_share(each, weight, network.looks) for each in steps) > _DENSE_SHARE:
                yield (
                    f"{term.key}: its fringes are too dense for the cells of the interferograms, as in places the phase "
                    f"steps by over half a cycle from one to the next; {cure}, or take fewer looks"
                )


def steep_stack_warnings(ground: Ground, terrain: Terrain | None, needed: Box) -> Iterator[str]:
    """Yield a warning if much of the part `needed` of the grid is too steep for the coherence of so many baselines."""
    if (
        not (terrain and ground.baselines and ground.baselines.classes.can_fall_short)
        or min(needed.shape) < 3
    ):
        return
    samples = [_Sample(ground, terrain, box) for box in _spread_samples(needed)]
    rises = np.concatenate([_rises(sample, terrain.geometry).ravel() for sample in samples])
    tangent = math.tan(terrain.geometry.middle_incidence)
    with np.errstate(divide="ignore"):  # the shift goes as the cotangent of the local incidence
        factors = tangent * (1 + rises * tangent) / np.abs(tangent - rises)
    share = ground.baselines.classes.falls_short(factors).mean()
    if share > _DENSE_SHARE:
        yield (
            f"terrain.baselines: on about {share:.0%} of the ground, so many tracks span several critical baselines that "
            "close pairs get too little coherence; pairs with the first date stay right. Take fewer dates or shorter baselines"
        )
