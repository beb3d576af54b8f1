"""The accuracy with which a random forest distinguishes 32² patches of an image from its twin's. 0.5 is a guess.

It sees the deviation, skewness and kurtosis of log intensity at four scales, and the energy, anisotropy and kurtosis of
its gradients. It is tested on strips of the ground that it was not trained on.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GroupKFold, cross_val_score

SIDE = 32
STEP = 16
#: The widths of the Gaussians that smooth the logs, in pixels.
SCALES = (0, 1, 2, 4)
STRIPS = 8


def _patches(image):
    """(row, column, pixel)"""
    windows = sliding_window_view(image, (SIDE, SIDE))[::STEP, ::STEP]
    return windows.reshape(*windows.shape[:2], -1)


def _features(intensity, floor):
    logs = np.log(np.maximum(intensity, floor).astype(float))
    columns = []
    for scale in SCALES:
        smooth = ndimage.gaussian_filter(logs, scale)
        values = _patches(smooth)
        columns += [values.std(axis=2), stats.skew(values, axis=2), stats.kurtosis(values, axis=2)]
        down = _patches(np.diff(smooth, axis=0, append=smooth[-1:]))
        along = _patches(np.diff(smooth, axis=1, append=smooth[:, -1:]))
        energies = (down**2).mean(axis=2), (along**2).mean(axis=2)
        gradients = np.concatenate([down, along], axis=2)
        columns += [sum(energies), np.log(np.divide(*energies)), stats.kurtosis(gradients, axis=2)]
    return np.stack(columns, axis=2)


def accuracy(image, twin):
    """Both are intensities over the same ground, with no gaps."""
    floor = image[image > 0].min() / 2
    features = np.array([_features(each, floor) for each in (image, twin)])
    is_twin, _, cols = np.indices(features.shape[:3]).reshape(3, -1)
    strips = cols * STRIPS // features.shape[2]
    forest = RandomForestClassifier(200, min_samples_leaf=2, random_state=0)
    table = features.reshape(len(is_twin), -1)
    return cross_val_score(forest, table, is_twin, groups=strips, cv=GroupKFold(4)).mean()
