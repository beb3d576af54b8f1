"""Filters that let intensity flow between neighbours, step by step. Nothing flows to a missing pixel.

`srad` is the speckle-reducing anisotropic diffusion of Yu and Acton (2002). `tv` minimises total variation of the
log image under the Gamma likelihood, by Chambolle and Pock's primal-dual method. docs/filters.md has the formulas.
"""

import math

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import F, exp32, inlined, kernel
from specklesim.filters.windows import inner, window_statistics

#: SRAD's step in time, well within what is stable; and the rate at which it takes the speckle's deviation to fall.
TIME_STEP = 0.25
DECAY = 1 / 6
#: The product of TV's primal and dual steps. It must stay under ⅛, one over the gradient's squared norm.
_STEP_PRODUCT = 0.12


@inlined
def _rise(neighbour: float, own: float) -> float:
    """Return the difference to a neighbour, or 0 if that is missing. Only NaN differs from itself."""
    step = neighbour - own
    return step if step == step else 0.0


@kernel
def _srad_step(image: Array, speckle: float, margin: int, rates: Array, out: Array) -> None:
    """Take one step of SRAD, except in a margin that no longer matters. `speckle` is q₀².

    `rates` is filled with the diffusion coefficient c, and `out` with the next image. Both have the image's shape.
    """
    height = image.shape[0]
    width = image.shape[1] - 2 * margin - 2
    for y in range(margin + 1, height - margin - 1):
        up = image[y - 1, margin + 1 :]
        line = image[y, margin:]
        down = image[y + 1, margin + 1 :]
        rate = rates[y, margin + 1 :]
        for x in range(width):
            own = line[x + 1]
            north = _rise(up[x], own)
            south = _rise(down[x], own)
            west = _rise(line[x], own)
            east = _rise(line[x + 2], own)
            mean = (north + south + west + east) / 4
            level = (own + mean) ** 2
            squares = north * north + south * south + west * west + east * east
            spread = squares / 2 - mean * mean  # q² times the level
            value = speckle * (1 + speckle) * level / (spread + speckle * speckle * level)
            rate[x] = value if value < 1 else 1.0
    for y in range(margin + 1, height - margin - 2):
        up = image[y - 1, margin + 1 :]
        line = image[y, margin:]
        down = image[y + 1, margin + 1 :]
        rate = rates[y, margin + 1 :]
        below = rates[y + 1, margin + 1 :]
        result = out[y, margin + 1 :]
        for x in range(width - 1):
            own = line[x + 1]
            flow = rate[x] * (_rise(up[x], own) + _rise(line[x], own))
            flow += below[x] * _rise(down[x], own) + rate[x + 1] * _rise(line[x + 2], own)
            result[x] = own + TIME_STEP / 4 * flow


def srad(tile: Array, looks: float, iterations: int) -> Array:
    image = tile.copy()
    out = tile.copy()
    rates = np.ones_like(tile)
    for step in range(iterations):
        _srad_step(image, math.exp(-2 * DECAY * TIME_STEP * step) / looks, 2 * step, rates, out)
        image, out = out, image
    return inner(image, 2 * iterations)


@kernel
def _tv(ratio: Array, slopes: Array, looks: np.float32, weight: np.float32, iterations: int) -> Array:
    """Take Chambolle and Pock's primal-dual steps, and return the change of the log image from its start.

    `ratio` is the image over that start, and `slopes` are the start's log differences along x
    and y, NaN across a gap. Neither has the image's scale in it.
    """
    height, width = ratio.shape
    change = np.zeros_like(ratio)
    ahead = np.zeros_like(ratio)
    dual = np.zeros_like(slopes)
    tau = F(_STEP_PRODUCT) / np.sqrt(looks) / np.sqrt(weight)
    sigma = F(_STEP_PRODUCT) / tau
    for step in range(iterations):
        count = width - 2 * step - 1
        # The dual step: follow the gradient, and stay within a disc of radius `weight`.
        for y in range(step, height - step - 1):
            here = ahead[y, step:]
            below = ahead[y + 1, step:]
            along = slopes[0, y, step:]
            down = slopes[1, y, step:]
            px = dual[0, y, step:]
            py = dual[1, y, step:]
            for x in range(count):
                a = px[x] + sigma * (along[x] + here[x + 1] - here[x])
                b = py[x] + sigma * (down[x] + below[x] - here[x])
                a = a if a == a else F(0)
                b = b if b == b else F(0)
                shrink = weight / max(np.sqrt(a * a + b * b), weight)
                px[x] = a * shrink
                py[x] = b * shrink
        # The primal step. `ahead` is the new change, carried on as far again.
        for y in range(step + 1, height - step - 1):
            px = dual[0, y, step:]
            py = dual[1, y, step + 1 :]
            above = dual[1, y - 1, step + 1 :]
            data = ratio[y, step + 1 :]
            line = change[y, step + 1 :]
            here = ahead[y, step + 1 :]
            for x in range(count - 1):
                # The likelihood's proximal map, by one damped Newton step; its fixed point is exact.
                w = data[x] * exp32(-line[x])
                force = px[x + 1] - px[x] + py[x] - above[x] + looks * (w - F(1))
                move = tau * force / (F(1) + tau * looks * max(w, F(1)))
                here[x] = line[x] + move + move
                line[x] += move
    return change


def tv(tile: Array, looks: float, weight: float, iterations: int) -> Array:
    image = inner(tile, 1)
    start = window_statistics(tile, 3)[0]
    known = (start > 0) & ~np.isnan(image)  # a patch of zeros has no log, and stays zero
    logs = np.log(np.where(known, start, np.nan))
    slopes = np.array([np.diff(logs, axis=axis, append=np.nan) for axis in (1, 0)], np.float32)
    ratio = np.where(known, image / start, 1).astype(np.float32)
    change = _tv(ratio, slopes, F(looks), F(weight * math.sqrt(looks)), iterations)
    return inner(start * np.exp(change), iterations + 1)
