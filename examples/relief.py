"""Make relief.png and mountains.png for the benchmark suite: random heights, lit from the left."""

import numpy as np
from PIL import Image

import specklesim

SIDE = 256


def save(amplitude, name):
    Image.fromarray(np.rint(np.clip(amplitude, 3, 255)).astype(np.uint8)).save(name, optimize=True)


def local_cosine(heights, look, spacing=1):
    """Of the angle between the ground's normal and the radar."""
    along, across = np.gradient(heights.astype(float), 1, spacing)
    return (np.cos(look) + across * np.sin(look)) / np.sqrt(1 + across**2 + along**2)


def hills():
    correlation = {"model": "matern", "length": 28, "nu": 1.5}
    heights = 6 * specklesim.random_field((SIDE, SIDE), correlation=correlation, seed=4)
    cosine = local_cosine(heights, np.radians(45))
    return 50 * np.clip(cosine, 0.2, 1) ** 2 / np.sqrt(1.05 - cosine**2)  # slopes that face the radar flare


def mountains():
    """Each strip of ground adds its return to the pixel at its own range, so steep slopes pile up."""
    look = np.radians(38)
    strips = 16  # to a pixel
    correlation = {"model": "matern", "length": {"x": 40 * strips, "y": 40}, "nu": 1.2}
    field = specklesim.random_field((SIDE, 2 * SIDE * strips), correlation=correlation, seed=2)
    heights = -11 * np.abs(field)  # folding the field over gives sharp crests
    ground = np.arange(heights.shape[1]) / strips
    ranges = ground - heights / np.tan(look)
    skyline = heights + ground / np.tan(look)
    is_lit = skyline >= np.maximum.accumulate(skyline, axis=1)
    returns = is_lit * np.maximum(local_cosine(heights, look, 1 / strips), 0) ** 2
    pixels = np.arange(SIDE + 1) + SIDE // 2
    image = np.array([np.histogram(r, pixels, weights=w)[0] for r, w in zip(ranges, returns, strict=True)])
    noise = 0.02 * np.median(image)
    return 40 * np.sqrt((image + noise) / np.median(image))


save(hills(), "relief.png")
save(mountains(), "mountains.png")
