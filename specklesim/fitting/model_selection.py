"""Model selection: the simplest forms of speckle and texture whose features match an image's."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from specklesim.fitting.least_squares import RESPONSE, Observation, Solution, solve
from specklesim.fitting.parameters import FittedSpeckle, FittedTexture
from specklesim.speckle.response import MAX_SENSOR_LOOKS
from specklesim.stats.cumulants import inverse_trigamma

#: A more elaborate form must cut the cost to this share, since no form fits a real image to its sampling error.
#: A region's own response has four more parameters, and must cut it further.
_BETTER_SHARE = 0.9
_OWN_RESPONSE_SHARE = 0.7
#: It must also cut it by this much, which a parameter that means nothing seldom does: a χ² of two deviations.
_BETTER_BY = 4

#: A texture is the best of several forms with several parameters each, so chance gains it far more than that:
#: up to 26 in 70 fits of pure speckle.
_TEXTURE_BY = 40

#: A texture is searched for from at least this log variance and length: from less, it would stay mere speckle.
_START_VARIANCE = 0.1
_START_LENGTH = 2
#: A turn is tried from both of these angles, with one axis stretched so that the angle has an effect.
_START_ANGLES = (-30, 30)
_START_STRETCH = 1.3
#: Matérn's smoothness starts from the exponential's.
_START_NU = 0.5
#: Two axes differ if each lies further than this from their geometric mean, in logs; that is a ratio of 1.2.
_UNEQUAL_AXES = 0.09

#: Speckle is white if its neighbours correlate by less than this.
_WHITE = 0.03
#: A response is a region's own if it moves that correlation by more than this.
_OTHER_RESPONSE = 0.05
#: The first search starts from bandwidths like a single-look product's, and like a ground-range product's.
_FIRST_BANDWIDTHS = (0.75, 0.45)
#: It gives the speckle half of the log variance, up to so many looks; and a texture a third, with this length.
_MAX_FIRST_LOOKS = 50
_FIRST_LENGTH = 5
#: Later searches start from nearly white speckle, or from what they have; and from a usual bandwidth.
_NEARLY_WHITE = 0.9
_USUAL_BANDWIDTH = 0.65

_MODELS = ("gaussian", "exponential")


def clearly_better(other: Solution, best: Solution, share: float = _BETTER_SHARE) -> bool:
    return other.cost < share * best.cost - _BETTER_BY


def cheapest(solutions: Iterable[Solution]) -> Solution:
    return min(solutions, key=lambda each: each.cost)


def simplest(solutions: Iterable[Solution]) -> Solution:
    """Choose among solutions in order of complexity. A more complex one must fit clearly better to be taken."""
    best, *others = solutions
    for other in others:
        if clearly_better(other, best):
            best = other
    return best


def _has_unequal_axes(texture: FittedTexture) -> bool:
    return abs(math.log(texture.length / texture.x)) > _UNEQUAL_AXES


def best_texture(observation: Observation, speckle: FittedSpeckle, last: FittedTexture) -> FittedTexture:
    """Select the simplest form of texture that fits a region under this speckle, starting from the `last` one."""

    def tried(texture: FittedTexture) -> Solution:
        return solve([observation], speckle, [texture], ())

    length = max(last.length, _START_LENGTH)
    start = FittedTexture("gaussian", max(last.variance, _START_VARIANCE), length, length, law=last.law)

    # Is there a correlated texture at all? The model is chosen with free axes: a Gaussian forced to be round
    # can pass for an exponential.
    constant = tried(FittedTexture())
    white = tried(replace(start, model="white", y=None))
    stretched = cheapest(tried(replace(start, model=model)) for model in _MODELS)
    best = simplest([constant, white, stretched])
    if best.cost > constant.cost - _TEXTURE_BY:
        return constant.textures[0]
    if best is not stretched:
        return best.textures[0]

    # Is it round, stretched along the grid, or turned?
    found = stretched.textures[0]
    turned = cheapest(
        tried(replace(found, x=_START_STRETCH * found.x, angle=angle)) for angle in _START_ANGLES
    )
    isotropic = tried(replace(found, x=found.length, y=None))
    anisotropic = [each for each in (stretched, turned) if _has_unequal_axes(each.textures[0])]
    best = simplest([isotropic, *anisotropic])

    # Does it need a smoothness between the two models'?
    matern = tried(replace(best.textures[0], model="matern", nu=last.nu or _START_NU))
    return simplest([best, matern]).textures[0]


def _free(looks: float | None) -> list[str]:
    """List the speckle's parameters to fit, which include the looks unless they are known."""
    if looks is None:
        return [*RESPONSE, "looks"]
    return list(RESPONSE)


def _may_have_response(looks: float | None) -> bool:
    return looks is None or 1 <= looks <= MAX_SENSOR_LOOKS


def first_speckle(observation: Observation, looks: float | None) -> FittedSpeckle:
    """Make the first guess at the speckle from one region, before there is any twin."""
    variance = observation.features.variance
    guess = looks or min(inverse_trigamma(variance / 2), _MAX_FIRST_LOOKS)
    # Each form, from the simplest on, is a list of the starts to try.
    speckle_forms = [[FittedSpeckle(guess)]]
    if _may_have_response(looks):
        speckle_forms.append([FittedSpeckle(max(guess, 1), width, width) for width in _FIRST_BANDWIDTHS])
    texture_forms = [
        [FittedTexture()],
        [FittedTexture(model, variance / 3, _FIRST_LENGTH) for model in _MODELS],
    ]
    solutions = []
    for textures in texture_forms:
        for speckles in speckle_forms:
            starts = [(speckle, texture) for speckle in speckles for texture in textures]
            solutions.append(
                cheapest(
                    solve([observation], speckle, [texture], _free(looks)) for speckle, texture in starts
                )
            )
    return simplest(solutions).speckle


def solve_response(
    observations: list[Observation],
    speckle: FittedSpeckle,
    textures: list[FittedTexture],
    free: Iterable[str],
) -> Solution:
    """Fit the response from two starts, since a wide band with strong weighting mimics a narrow one with little."""
    if not speckle.is_correlated:
        speckle = FittedSpeckle(speckle.looks, _NEARLY_WHITE, _NEARLY_WHITE, _NEARLY_WHITE, _NEARLY_WHITE)
    usual = FittedSpeckle(speckle.looks, _USUAL_BANDWIDTH, _USUAL_BANDWIDTH)
    return cheapest(solve(observations, start, textures, free) for start in (speckle, usual))


def own_response(
    observation: Observation, speckle: FittedSpeckle, texture: FittedTexture
) -> FittedSpeckle | None:
    """Fit a response for one region alone, or return None unless the shared one fits it far worse.

    Dark ground can need it: there thermal noise rules, and a processor shapes its spectrum differently.
    """
    if not speckle.is_correlated:
        return None
    shared = solve([observation], speckle, [texture], ())
    own = solve_response([observation], speckle, [texture], RESPONSE)
    if not clearly_better(own, shared, _OWN_RESPONSE_SHARE):
        return None
    pairs = zip(own.speckle.axes, speckle.axes, strict=True)
    move = max(abs(ours.correlation(1) - theirs.correlation(1)) for ours, theirs in pairs)
    if move > _OTHER_RESPONSE:
        return own.speckle
    return None


def solve_jointly(
    observations: list[Observation],
    speckle: FittedSpeckle,
    textures: list[FittedTexture],
    looks: float | None,
) -> Solution:
    """Refine the speckle together with some regions' textures, as white and as correlated."""
    if speckle.is_measured:
        return solve(observations, speckle, textures, ())
    white = solve(observations, FittedSpeckle(speckle.looks), textures, _free(looks))
    if not _may_have_response(looks):
        return white
    correlated = solve_response(observations, speckle, textures, _free(looks))
    if all(axis.correlation(np.array(1)) <= _WHITE for axis in correlated.speckle.axes):
        return white
    return simplest([white, correlated])
