"""`unet` against matrix products, ONNX Runtime and BM3D on logs; and the false points that it makes of pure speckle."""

import importlib.util
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import ROOT, heading, in_turns, row, seconds
from scipy import ndimage
from skimage import color, data, metrics
from threadpoolctl import threadpool_limits

import specklesim
from specklesim.filters import unet

SPECKLES = [
    {"looks": 1},
    {"looks": 4},
    {"looks": 20},
    {"looks": 1, "sensor": "sentinel1-iw-slc"},
    {"looks": 4.4, "sensor": "sentinel1-iw-grdh"},
]
#: A false point is a peak so many dB above flat ground.
FALSE_DB = (1.5, 3)


def amplitude_of(name):
    picture = getattr(data, name)()
    if picture.ndim == 3:
        picture = 255 * color.rgb2gray(picture)
    return picture + 1.0


def against_bm3d():
    heading("unet on all cores", "Picture, looks", "PSNR, dB", "bm3d's", "s", "bm3d's s", "Times as fast")
    if not importlib.util.find_spec("bm3d"):
        return row("skipped: bm3d, whose licence is non-commercial, is not installed", *[""] * 5)
    bm3d = runpy.run_path(str(ROOT / "examples" / "with_bm3d.py"))["on_logs"]
    for name in ("camera", "brick", "astronaut", "gravel"):
        amplitude = amplitude_of(name)
        for looks in (1, 4):
            image = specklesim.add_speckle(amplitude**2, looks)
            start = time.perf_counter()
            theirs = bm3d(image, looks)
            their_seconds = time.perf_counter() - start

            def ours(_=None, image=image, looks=looks):
                return specklesim.despeckle(image, "unet", looks)

            psnr = [
                metrics.peak_signal_noise_ratio(amplitude, each**0.5, data_range=255)
                for each in (ours(), theirs)
            ]
            our_seconds = seconds(ours, 3)
            ratio = their_seconds / our_seconds
            decimals = [f"{each:.2f}" for each in psnr]
            row(f"{name}, {looks}", *decimals, our_seconds, their_seconds, ratio)


def operations_a_pixel():
    """A multiplication and an addition for each weight, at the size of the layer that it works on."""
    shrunk = {"halve": 2, "descend": 2, "ascend": 2, "to_fine": 2, "quarter": 4, "deep": 4, "to_middle": 4}
    return sum(
        2 * values.size / shrunk.get(name.split(".")[0], 1) ** 2
        for name, values in unet.shipped_weights().items()
        if name.endswith("weight")
    )


def exported(folder):
    """The shipped weights as an ONNX file, by the script that trained them."""
    import torch

    script = runpy.run_path(str(ROOT / "examples" / "train_unet.py"))
    network = script["UNet"]()
    network.load_state_dict({name: torch.tensor(each) for name, each in unet.shipped_weights().items()})
    script["save"](network, folder / "unet.npz", folder / "unet.onnx")
    return folder / "unet.onnx"


def against_limits(folder):
    heading("unet on 2048², one thread", "By", "s a megapixel", "unet's time over this")
    image = specklesim.add_speckle(np.tile(amplitude_of("camera"), (4, 4)) ** 2, 4)
    # Square matrices that take as many operations as the image does.
    side = round((operations_a_pixel() * image.size / 2) ** (1 / 3))
    matrix = np.random.default_rng(0).random((side, side), np.float32)
    works = {
        "`unet`": lambda _: specklesim.despeckle(image, "unet", 4, threads=1),
        f"NumPy's matrix product, {operations_a_pixel():,.0f} operations a pixel": lambda _: matrix @ matrix,
    }
    if importlib.util.find_spec("torch"):
        import onnxruntime

        network = exported(folder)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(network, options)
        feed = {"intensity": image[None, None].astype(np.float32), "looks": np.float32([4])}
        works["ONNX Runtime, in our tiles"] = lambda _: specklesim.despeckle(image, network, 4, threads=1)
        works["ONNX Runtime, on the whole image at once"] = lambda _: session.run(None, feed)[0][0, 0]
        np.testing.assert_allclose(session.run(None, feed)[0][0, 0], works["`unet`"](0), rtol=1e-3)
    with threadpool_limits(1):
        times = in_turns(*works.values(), runs=3)
    for name, taken in zip(works, times, strict=True):
        row(name, 1e6 * taken / image.size, times[0] / taken)


def false_points():
    columns = [f"{name}, over {level:g} dB" for level in FALSE_DB for name in ("unet", "lee")]
    heading("False points in a megapixel of pure speckle", "Speckle", "unet's mean", *columns)
    for speckle in SPECKLES:
        scene = specklesim.Scene(
            grid={"width": 1000, "height": 1000}, speckle=speckle, regions={"a": {"mean": 1}}
        )
        image = specklesim.render(scene).observed
        filtered = [specklesim.despeckle(image, name, speckle["looks"]) for name in ("unet", "lee")]
        peaks_db = [10 * np.log10(each[each == ndimage.maximum_filter(each, 3)]) for each in filtered]
        counts = [f"{np.count_nonzero(each > level):,}" for level in FALSE_DB for each in peaks_db]
        name = speckle.get("sensor") or f"white, looks = {speckle['looks']}"
        row(name, f"{filtered[0].mean() / image.mean():.3f}", *counts)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        against_limits(Path(name))
    against_bm3d()
    false_points()
