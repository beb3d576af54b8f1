"""Rendering at 4096²: every case against NumPy's plain speckle, and the plainest against peers."""

import importlib.util
import warnings

import numpy as np
from measure import DATA, SIDE, heading, in_turns, row, seconds, yardstick
from scipy import fft, special

import specklesim
from specklesim.fields.correlations import MODELS

ZION = DATA / "nlcd2011_zion.tif"
ZION_CLASSES = (11, 21, 22, 23, 31, 41, 42, 43, 52, 71, 81, 82, 90, 95)


def region(model="gaussian", length=8, method="inverse-cdf", **more):
    texture = {"law": "gamma", "shape": 2, "method": method}
    return {"mean": 1, "texture": texture, "correlation": {"model": model, "length": length, **more}}


def scene(regions, speckle=None, output=None, **grid):
    grid = {"width": SIDE, "height": SIDE, **grid}
    return {"grid": grid, "speckle": speckle or {"looks": 3}, "output": output, "regions": regions}


def zion(model, speckle=None):
    regions = {str(label): {"label": label, **region(model, 3 + i)} for i, label in enumerate(ZION_CLASSES)}
    return scene(regions, speckle, labels=str(ZION))


def cases():
    """Each one's name, and the keys of its scene."""
    ground_range = {"sensor": "sentinel1-iw-grd"}
    yield "`sentinel1-iw-grd`", scene({"a": region()}, ground_range)
    if ZION.exists():
        yield "Zion, exponential", zion("exponential")
        yield "Zion, exponential, `sentinel1-iw-grd`", zion("exponential", ground_range)
        yield "Zion, Gaussian", zion("gaussian")
    for length in (8, 200):
        yield f"exponential {length}", scene({"a": region("exponential", length)})
    for length in (1, 2, 3, 8, 30, 1000):
        yield f"Gaussian {length}", scene({"a": region(length=length)})
    yield "Gaussian 8, by reduction", scene({"a": region(method="reduction")})
    yield "Gaussian 20 × 4, turned 30°", scene({"a": region(length={"x": 20, "y": 4}, angle=30)})
    for model in MODELS:
        if model not in ("gaussian", "exponential"):
            yield f"{model} 10", scene({"a": region(model, 10)})
    yield "table 10", scene({"a": region("table", 10, values=[1, 0.4, 0.1, 0])})
    yield (
        "`sentinel1-iw-slc`, complex",
        scene({"a": region()}, {"sensor": "sentinel1-iw-slc"}, {"quantity": "complex"}),
    )


def coloured(rng, length):
    wave = 2 * np.pi * fft.fftfreq(SIDE)
    mask = np.exp(-(wave[:, None] ** 2 + wave[: SIDE // 2 + 1] ** 2) * length**2 / 8)
    field = fft.irfft2(fft.rfft2(rng.standard_normal((SIDE, SIDE)), workers=2) * mask, workers=2)
    return field / field.std()


def bustos(seed):
    rng = np.random.default_rng(seed)
    return sum(coloured(rng, 8 * 2**0.5) ** 2 for _ in range(4)) / 4 * rng.gamma(3, 1 / 3, (SIDE, SIDE))


def yura(seed):
    rng = np.random.default_rng(seed)
    return special.gammaincinv(2, special.ndtr(coloured(rng, 8))) / 2 * rng.gamma(3, 1 / 3, (SIDE, SIDE))


def gaussianfft_field(seed):
    import gaussianfft

    gaussianfft.seed(seed)
    return gaussianfft.simulate(gaussianfft.variogram("gaussian", 8 * 3**0.5), SIDE, 1.0, SIDE, 1.0)


def gstools_field(seed):
    import gstools

    gstools.config.NUM_THREADS = 2
    axis = np.arange(SIDE / 8)
    return gstools.SRF(gstools.Gaussian(dim=2, len_scale=8, rescale=1), seed=seed).structured([axis, axis])


def against_yardstick():
    heading("Rendering 4096² on two threads", "Case", "s", "Yardstick, s", "Yardsticks")
    for name, keys in cases():
        chosen = specklesim.Scene(**keys)
        ours, base = in_turns(lambda seed, s=chosen: specklesim.render(s, seed=seed, threads=2), yardstick)
        row(name, ours, base, ours / base)


def against_peers():
    heading(
        "Gamma texture with Gaussian correlation 8, at 4096²", "Peer", "Its s", "Ours, s", "Times as fast"
    )
    plain = specklesim.Scene(**scene({"a": region()}))
    for name, work, module, scale in (
        ("Bustos's recipe in NumPy and SciPy", bustos, "scipy", 1),
        ("Yura's recipe in NumPy and SciPy", yura, "scipy", 1),
        ("gaussianfft, the Gaussian field alone", gaussianfft_field, "gaussianfft", 1),
        ("GSTools, the Gaussian field alone (512², times 64)", gstools_field, "gstools", 64),
    ):
        if importlib.util.find_spec(module):
            __import__(module)
            theirs = scale * seconds(work, runs=0)
            ours = seconds(lambda seed: specklesim.render(plain, seed=seed, threads=2))
            row(name, theirs, ours, theirs / ours)
        else:
            row(name, "skipped: not installed", "", "")


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore", specklesim.SpecklesimWarning
    )  # two correlations are slightly out of reach
    against_yardstick()
    against_peers()
