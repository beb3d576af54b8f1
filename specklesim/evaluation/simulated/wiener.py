"""The Wiener filter built from a scene's true statistics: the best that any linear filter can do.

The estimate is mean + C (C + N)⁻¹ (image − mean), where C is the covariance of the expected intensity and N that
of the speckle about it. Conjugate gradients solve for it on the image's own valid pixels.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, signal
from scipy.sparse.linalg import LinearOperator, cg

from specklesim.base.blocks import Array
from specklesim.evaluation.benchmark.filters import FilterError
from specklesim.rendering.renderer import Renderer
from specklesim.rendering.sensor import has_echoes

#: The preconditioner is the inverse spectrum, floored at these shares of its median and of its peak.
_MEDIAN_FLOOR = 1e-2
_PEAK_FLOOR = 1e-6
#: The error that this leaves is far below the estimate's own.
_TOLERANCE = 1e-3
_MAX_STEPS = 100
#: Under a band of half the sampling rate or less, the image has no power at the highest frequencies, and the equations are
#: all but singular. White noise of these shares of the speckle's variance is then assumed, until they can be solved.
_WHITE_SHARES = (0, 1e-3, 1e-2, 1e-1)


def applies(renderer: Renderer) -> bool:
    """Return whether the scene is one stationary texture."""
    scene = renderer.scene
    sigma = renderer.ground.sigma
    if len(scene.regions) > 1 or sigma.modulation.images or scene.speckle.range_trend_db or has_echoes(scene):
        return False
    field = sigma.textures.regions[0].field
    if not sigma.is_one_image or renderer.terrain:
        return False
    if renderer.sensor.is_processed or renderer.sensor.noise.sub_swaths:
        return False
    return field is not None and math.isfinite(field.law.variance)


def _overlaps(taps: Array) -> Array:
    """Return U[lag, d] = Σ g(a + d)·g*(a), where g is the response times its conjugate shifted by the lag."""
    wide = np.pad(taps.conj(), len(taps) - 1)
    products = [taps * wide[shift : shift + len(taps)] for shift in range(2 * len(taps) - 1)]
    return np.array([np.correlate(g, g, "full") for g in products])


def covariances(renderer: Renderer) -> tuple[float, Array, Array]:
    """Return the image's mean, and the covariances of its expected intensity and of its speckle, with lag 0 in the middle."""
    (region,) = renderer.ground.sigma.textures.regions
    field = region.field
    assert field is not None
    response = renderer.sensor.region_responses[0]
    along = down = np.ones((1, 1))
    if response:
        along = _overlaps(response.x.taps)
        down = _overlaps(response.y.taps)
    half_x = len(along) // 2
    half_y = len(down) // 2

    extent = field.target.extent() if field.target else 0
    reach_x, reach_y = np.minimum(extent, (renderer.window.width, renderer.window.height)).astype(int)
    cols = reach_x + half_x
    rows = reach_y + half_y
    x = np.arange(-cols, cols + 1)[None]
    y = np.arange(-rows, rows + 1)[:, None]
    of_sigma = region.level**2 * field.law.variance / field.law.mean**2 * field.correlation(x, y)
    blur = np.outer(down[half_y], along[half_x]).real
    of_expected = signal.fftconvolve(of_sigma, blur, "same")

    # Speckle is correlated only as far as the response reaches.
    mean = region.level + float(renderer.sensor.noise.level)
    near = np.s_[rows - half_y : rows + half_y + 1, cols - half_x : cols + half_x + 1]
    of_speckle = np.zeros_like(of_sigma)
    of_speckle[near] = (down @ (of_sigma[near] + mean**2) @ along.T).real / renderer.sensor.looks
    return mean, of_expected, of_speckle


def wiener_filter(renderer: Renderer) -> Callable[[Array], Array]:
    """Build the Wiener filter.

    It solves the normal equations on the image itself, so it is optimal at borders and gaps too.
    """
    mean, texture, speckle = covariances(renderer)
    shape = renderer.window.shape
    # Padded, so that nothing wraps round.
    size = [fft.next_fast_len(max(n + m // 2, m), True) for n, m in zip(shape, texture.shape, strict=True)]

    def spectrum(covariance: Array) -> Array:
        padded = np.pad(covariance, [(0, n - m) for n, m in zip(size, covariance.shape, strict=True)])
        from_zero = np.roll(padded, [-(m // 2) for m in covariance.shape], (0, 1))
        return fft.rfft2(from_zero).real / mean**2

    signal_power = spectrum(texture)
    total_power = spectrum(texture + speckle)
    # A covariance that the image's size cuts short has ripples in its spectrum. Tapered, it has none below zero.
    taper = np.outer(*(signal.windows.triang(side) for side in texture.shape))
    tapered_power = spectrum((texture + speckle) * taper)
    speckle_variance = speckle.max() / mean**2
    floor = _MEDIAN_FLOOR * np.median(np.abs(total_power)) + _PEAK_FLOOR * total_power.max()

    def run(image: Array) -> Array:
        valid = np.isfinite(image).ravel()

        def convolution(power: Array) -> LinearOperator:
            def apply(values: Array) -> Array:
                result = fft.irfft2(fft.rfft2(values.reshape(shape), size) * power, size)
                return np.where(valid, result[: shape[0], : shape[1]].ravel(), 0)

            return LinearOperator((image.size, image.size), apply, dtype=float)

        centred = np.nan_to_num(image.ravel() / mean - 1)
        for share in _WHITE_SHARES:
            power = total_power + share * speckle_variance
            rough_power = tapered_power + share * speckle_variance if share else power
            preconditioner = convolution(1 / np.maximum(rough_power, floor))
            weights, unsolved = cg(
                convolution(power), centred, rtol=_TOLERANCE, maxiter=_MAX_STEPS, M=preconditioner
            )
            if not unsolved:
                return mean * (1 + convolution(signal_power).matvec(weights)).reshape(shape)
        raise FilterError("its equations could not be solved for this scene")

    return run
