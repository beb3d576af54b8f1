"""A scene and a seed are a dataset: later releases must give the same pixels, to 1e-4.

If this fails, mend the code. The values in stored/pixels.json are never recorded again, only added to.
"""

import json

import numpy as np
import pytest

import specklesim
from tests.support import ROOT

STORED = ROOT / "tests" / "stored"


def picked(values):
    return np.ravel(values)[np.linspace(0, np.size(values) - 1, 5).astype(int)].tolist()


def pixels():
    for path in sorted(STORED.glob("*.toml")):
        image = specklesim.render(path)
        labels = image.labels[-1] if image.labels.ndim == 3 else image.labels
        for label in np.unique(labels):
            yield f"{path.stem}, label {label}", picked(image.observed[..., labels == label])
        if len(image.targets):
            yield (
                f"{path.stem}, targets",
                picked(image.observed[..., image.targets["y"].astype(int), image.targets["x"].astype(int)]),
            )
        if len(image.objects):
            yield f"{path.stem}, objects", picked(image.observed.swapaxes(0, 1)[:, image.instances > 0])
            yield f"{path.stem}, ids", picked(image.objects["id"])
    yield "patch", picked(specklesim.Patches(STORED / "targets.toml", 32, second_draw=True)[11]["observed2"])
    yield (
        "3-D field",
        picked(specklesim.random_field((6, 7, 8), "expon", {"model": "exponential", "length": 2})),
    )
    yield "vectors", picked(specklesim.gamma_vectors([[2, 1], [1, 3]], 4))
    for method in ("savgol", "spectral"):
        yield method, picked(specklesim.rough_surface((40, 50), length=5, method=method))


def test_stored_scenes_keep_their_pixels():
    now = dict(pixels())
    for name, values in json.loads((STORED / "pixels.json").read_text()).items():
        assert now[name] == pytest.approx(values, rel=1e-4), name


def test_the_nulls_of_a_single_look_keep_their_pixels():
    """There the terms of the response cancel, so any change in rounding shows a thousand times larger."""
    observed = specklesim.render(STORED / "nulls" / "single-look.toml").observed
    for row, col, value in json.loads((STORED / "nulls" / "darkest.json").read_text()):
        assert observed[row, col] == pytest.approx(value, rel=1e-4, abs=0)
