"""A network of multilooked interferograms, formed from a complex stack and unwrapped by its truth."""

from typing import NamedTuple

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.jit import kernel
from specklesim.scene.interferometry_checks import date_pairs
from specklesim.scene.interferometry_tables import InterferogramSettings


class Interferograms(NamedTuple):
    """These are the interferograms of some `pairs` of dates, each of which is the later image times the earlier one's conjugate.

    The other arrays are float32 of (pairs, rows, cols), with NaN where a cell holds any nodata.

    Attributes
    ----------
    pairs
        The earlier and the later date of each, counted from 0.
    wrapped
        The phase of the mean over each cell, in radians.
    unwrapped
        That plus the whole cycles that bring it nearest to the truth, as a perfect unwrapper would give.
    true_phase
        The mean of the true phase over each cell, which has no noise.
    sample_coherence
        The coherence as it is estimated in each cell. Few looks bias it upwards, and fringes within the cell lower it.
    amplitude
        The root of the modulus of the mean.
    """

    pairs: Array
    wrapped: Array
    unwrapped: Array
    true_phase: Array
    sample_coherence: Array
    amplitude: Array


@kernel
def _cell_means(image: Array, width: int, height: int) -> Array:
    """Return the means of a float64 image over whole cells. Each is summed in one order, whatever the window."""
    means = np.zeros((image.shape[0] // height, image.shape[1] // width))
    for y in range(means.shape[0] * height):
        for x in range(means.shape[1]):
            for i in range(width):
                means[y // height, x] += image[y, x * width + i]
    return means / (width * height)


def cell_means(image: Array, looks: tuple[int, int]) -> Array:
    """Average a real image over cells of so many pixels along x and y, from its corner. What is left over is dropped."""
    return _cell_means(np.array(image, float, order="C"), *looks)


@kernel
def _cell_products(earlier: Array, later: Array, width: int, height: int) -> Array:
    """Return the means over whole cells of one complex image times an earlier one's conjugate."""
    means = np.zeros((later.shape[0] // height, later.shape[1] // width), np.complex128)
    for y in range(means.shape[0] * height):
        for x in range(means.shape[1]):
            for i in range(x * width, x * width + width):
                means[y // height, x] += np.complex128(later[y, i]) * np.conj(np.complex128(earlier[y, i]))
    return means * (1 / (width * height))


def form_interferograms(
    observed: Array, phase: Array | None, settings: InterferogramSettings
) -> Interferograms:
    """Form the network of a complex stack in its first polarization. `phase` is its truth, if it has any."""
    images = np.ascontiguousarray(observed if observed.ndim == 3 else observed[:, 0])
    looks = settings.looks
    pairs = np.array(date_pairs(len(images), settings.neighbours))
    earlier, later = pairs.T
    powers = np.array([_cell_products(each, each, *looks).real for each in images])
    products = np.array([_cell_products(images[first], images[second], *looks) for first, second in pairs])
    true_phase = np.where(np.isnan(products), np.nan, 0.0)
    if phase is not None:
        by_date = np.array([cell_means(each, looks) for each in phase])
        true_phase += by_date[later] - by_date[earlier]
    wrapped = np.angle(products)
    unwrapped = wrapped + 2 * np.pi * np.round((true_phase - wrapped) / (2 * np.pi))
    moduli = np.abs(products)
    # Rounding may leave a cell of zeros, which has no coherence.
    coherence = np.minimum(
        moduli / np.maximum(np.sqrt(powers[earlier] * powers[later]), np.finfo(float).tiny), 1
    )
    layers = (wrapped, unwrapped, true_phase, coherence, np.sqrt(moduli))
    return Interferograms(pairs, *(each.astype(np.float32) for each in layers))
