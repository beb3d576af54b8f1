"""A random forest that tries to tell simulated chips of ships from OpenSARShip's, by 23 features that ignore their gain.

A chip is 64² single-look intensity from Sentinel-1's IW mode, whose rows are azimuth and which holds one ship.
"""

import numpy as np
from scipy import ndimage, stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score

import specklesim

SIDE = 64
#: The three sub-swaths, with the size of their pixels in metres.
SWATHS = {
    "sentinel1-iw1-slc": (4.2, 13.9),
    "sentinel1-iw2-slc": (3.7, 13.9),
    "sentinel1-iw3-slc": (3.4, 13.9),
}
#: The chips are not calibrated, so the sea's level is assumed.
SEA_DB = -18
#: A ship's pixels are so many times the chip's median, once smoothed, and no more than so many dB under its peak.
OVER_MEDIAN = 8
UNDER_PEAK_DB = 25
#: Its pieces lie within so many rows and columns of each other. With these, the real ships have their published sizes.
GAPS = (2, 7)


def ship_mask(chip):
    smooth = ndimage.uniform_filter(chip, 3)
    least = max(OVER_MEDIAN, smooth.max() / 10 ** (UNDER_PEAK_DB / 10))
    bright = smooth >= min(least, smooth.max() / 2)
    groups, _ = ndimage.label(ndimage.binary_dilation(bright, np.ones(GAPS, bool)))
    return bright & (groups == groups.flat[smooth.argmax()])


def scatterer_shares(chip, total):
    """Return the shares of the power in the strongest 1, 3 and 10 scatterers, each the 3 × 3 pixels round a local maximum."""
    rows, cols = np.nonzero(chip == ndimage.maximum_filter(chip, 3))
    taken = np.zeros(chip.shape, bool)
    shares = []
    for peak in np.argsort(-chip[rows, cols])[:10]:
        taken[max(rows[peak] - 1, 0) : rows[peak] + 2, max(cols[peak] - 1, 0) : cols[peak] + 2] = True
        shares.append(chip[taken].sum() / total)
    return shares[0], shares[2], shares[9]


def lobes(chip):
    """Return the dB against the peak at 2 to 3 and at 4 to 10 pixels from it, along range and then along azimuth."""
    row, col = np.unravel_index(chip.argmax(), chip.shape)
    levels = []
    for line, at in ((chip[row], col), (chip[:, col], row)):
        away = np.abs(np.arange(len(line)) - at)
        levels += [line[(away >= near) & (away <= far)].mean() for near, far in ((2, 3), (4, 10))]
    return 10 * np.log10(np.array(levels) / chip.max())


def neighbour_correlation(decibels, mask):
    both = mask[:, 1:] & mask[:, :-1]
    if both.sum() < 3:
        return 0
    return np.corrcoef(decibels[:, 1:][both], decibels[:, :-1][both])[0, 1]


def features(intensity):
    chip = np.maximum(intensity / np.median(intensity), 1e-3).astype(float)
    decibels = 10 * np.log10(chip)
    mask = ship_mask(chip)
    power = chip[mask]
    points = np.column_stack(np.nonzero(mask))
    points = points - points.mean(axis=0)
    _, (short_axis, long_axis) = (each.T for each in np.linalg.eigh(points.T @ points))
    along = points @ long_axis
    length = np.ptp(along) + 1
    width = np.ptp(points @ short_axis) + 1
    along = (along - (along.max() + along.min()) / 2) / length
    middle = np.average(along, weights=power)
    return {
        "peak": decibels.max(),
        "total": 10 * np.log10(power.sum()),
        **dict(zip(("top 1", "top 3", "top 10"), scatterer_shares(chip, power.sum()), strict=True)),
        "area": mask.sum(),
        "length": length,
        "width": width,
        "tilt": np.degrees(np.arctan2(abs(long_axis[0]), abs(long_axis[1]))),
        "fill": mask.sum() / (length * width),
        "pieces": ndimage.label(mask, np.ones((3, 3)))[1],
        "spread": decibels[mask].std(),
        "skew": stats.skew(decibels[mask]),
        "centre of power": abs(middle),
        "spread of power": np.sqrt(np.average((along - middle) ** 2, weights=power)),
        "place of peak": abs(along[power.argmax()]),
        "maxima": np.sum(mask & (chip == ndimage.maximum_filter(chip, 3))),
        **dict(
            zip(
                ("near range lobes", "far range lobes", "near azimuth lobes", "far azimuth lobes"),
                lobes(chip),
                strict=True,
            )
        ),
        "range correlation": neighbour_correlation(decibels, mask),
        "azimuth correlation": neighbour_correlation(decibels.T, mask.T),
    }


def fleet(count, seed):
    """Yield the sensor, the length and the heading of ships like the chips', which were chosen to fit 64 pixels."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        sensor = random.choice(list(SWATHS))
        is_large = random.random() < 0.2
        while True:
            length = 300 * random.lognormal(0, 0.1) if is_large else 127 * random.lognormal(0, 0.35)
            heading = random.uniform(0, 360)
            in_range = length * (abs(np.sin(np.radians(heading))) + 0.17 * abs(np.cos(np.radians(heading))))
            if 20 <= in_range / SWATHS[sensor][0] <= 46 and length <= 400:
                break
        yield str(sensor), length, heading


def simulated_chips(count, seed, as_point=False):
    """Render ships with the default model, or each as one point of the same power."""
    for number, (sensor, length, heading) in enumerate(fleet(count, seed)):
        scene = specklesim.Scene(
            seed=seed * count + number,
            grid={"width": SIDE, "height": SIDE, "pixel_size": SWATHS[sensor]},
            speckle={"sensor": sensor},
            regions={"sea": {"mean_db": SEA_DB}},
            ships=[{"position": [SIDE / 2, SIDE / 2], "length": length, "heading": heading}],
        )
        image = specklesim.render(scene, threads=1)
        if as_point:
            point = {"position": [SIDE / 2, SIDE / 2], "power_db": image.objects["power_db"][0]}
            image = specklesim.render(scene.replace(ships=None, targets=[point]), threads=1)
        yield image.observed


def table(chips):
    return np.array([list(features(chip).values()) for chip in chips])


def accuracy(first, second, seed=0):
    """Return the forest's accuracy on the rows of two equal tables, by five-fold cross-validation. 0.5 is a guess."""
    classes = np.repeat([0, 1], [len(first), len(second)])
    forest = RandomForestClassifier(300, min_samples_leaf=2, random_state=seed)
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    return float(cross_val_score(forest, np.vstack([first, second]), classes, cv=folds).mean())
