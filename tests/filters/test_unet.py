import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import data, metrics

from specklesim import SpecklesimWarning, add_speckle, benchmark, benchmark_real, despeckle, render
from specklesim.base.blocks import Box
from specklesim.evaluation.report.tables import remarks
from specklesim.filters import unet
from specklesim.filters.registry import UNET_HALO
from specklesim.filters.unet import convolved
from tests.support import ROOT, data_file, plain_scene, read, run, same, speckle

SCRIPT = ROOT / "examples" / "train_unet.py"
SPECKLES = [
    {"looks": 1},
    {"looks": 2.7},
    {"looks": 20},
    {"looks": 1, "sensor": "sentinel1-iw-slc"},
    {"looks": 4.4, "sensor": "sentinel1-iw-grdh"},
    {"looks": 10.7, "sensor": "sentinel1-ew-grdm"},
]


@given(
    st.integers(1, 9), st.integers(1, 20), st.integers(1, 5), st.integers(1, 35), st.sampled_from([1, 2, 3])
)
def test_a_layer_is_scipys_correlation(rows, cols, inputs, outputs, side):
    rng = np.random.default_rng(0)
    layer = rng.normal(size=(2 * rows, 2 * cols, inputs)).astype(np.float32)
    kernels = rng.normal(size=(outputs, side, side, inputs)).astype(np.float32)
    bias = rng.normal(size=outputs).astype(np.float32)
    padded = np.pad(layer, [(side // 3,) * 2] * 2 + [(0, 0)])
    expected = np.concatenate([signal.correlate(padded, each, "valid") for each in kernels], axis=2) + bias
    if side == 2:
        expected = expected[::2, ::2]
    np.testing.assert_allclose(
        convolved(layer, kernels.reshape(outputs, -1), bias, side), expected, atol=1e-4
    )


@given(st.integers(1, 9), st.integers(1, 20), st.sampled_from([16, 32, 48]))
def test_a_layer_that_is_written_over_gives_the_same_result(rows, cols, channels):
    rng = np.random.default_rng(0)
    layer = rng.normal(size=(rows, cols, channels)).astype(np.float32)
    matrix = rng.normal(size=(channels, 9 * channels)).astype(np.float32)
    bias = rng.normal(size=channels).astype(np.float32)
    expected = convolved(layer, matrix, bias, side=3)
    found = convolved(layer, matrix, bias, side=3, overwrite=True)
    assert np.shares_memory(found, layer)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("place", range(64, 68))
def test_no_pixel_reaches_past_the_halo(place):
    image = speckle(looks=1, shape=(132, 132)).astype(float)
    before = despeckle(image, "unet", 1)
    image[place, place] = 1e6
    moved = np.argwhere(despeckle(image, "unet", 1) != before)
    assert UNET_HALO - 8 < np.abs(moved - place).max() <= UNET_HALO


def test_a_gap_is_like_the_images_edge():
    image = speckle(looks=1, shape=(41, 50))
    wide = np.full((200, 220), np.nan, np.float32)
    wide[80:121, 84:134] = image
    wide[0, 0] = wide[-1, -1] = 1  # so that the gap is not simply cut off
    assert same(despeckle(wide, "unet", 1)[80:121, 84:134], despeckle(image, "unet", 1))


def test_the_mean_holds_beside_gaps():
    image = speckle(looks=1, shape=(400, 400))
    image[np.random.default_rng(1).random(image.shape) < 0.2] = np.nan
    image[:, np.arange(400) % 40 < 15] = np.nan
    assert np.nanmean(despeckle(image, "unet", 1)) == pytest.approx(np.nanmean(image), rel=0.02)


@pytest.mark.parametrize("mean", [40, 170])
def test_the_mean_holds_where_dark_pixels_were_rounded_to_zero(mean):
    sensor = {"sensor": "sentinel1-iw-slc", "rounding": {"of": "complex", "toward_zero": True}}
    image = render(plain_scene({"mean": mean}, 256, 1, sensor)).observed
    assert (image == 0).mean() > 0.005
    assert despeckle(image, "unet", 1).mean() == pytest.approx(image.mean(), rel=0.02)


def false_points(filtered, level):
    return np.count_nonzero((filtered == ndimage.maximum_filter(filtered, 3)) & (filtered > level))


@pytest.mark.parametrize("sensor", SPECKLES, ids=str)
def test_pure_speckle_keeps_its_mean_and_gets_no_more_false_points_than_under_lee(sensor):
    image = render(plain_scene(side=400, speckle=sensor)).observed
    ours = despeckle(image, "unet", sensor["looks"])
    lee = despeckle(image, "lee", sensor["looks"])
    assert ours.mean() == pytest.approx(image.mean(), rel=0.02)
    assert ours.var() < lee.var() / 4
    for level in (1.25, 1.5, 2, 4):
        assert false_points(ours, level) <= false_points(lee, level)


@pytest.mark.parametrize("sensor", SPECKLES, ids=str)
@pytest.mark.parametrize("power_db", [36, 70])
def test_a_bright_point_stays(sensor, power_db):
    scene = plain_scene(side=64, speckle=sensor, targets=[{"position": [30.5, 33.5], "power_db": power_db}])
    image = render(scene)
    filtered = despeckle(image.observed, "unet", sensor["looks"])
    assert 10 * np.log10(filtered[33, 30]) == pytest.approx(power_db, abs=1)
    beside = np.s_[36:42, 33:39]
    assert np.median(filtered[beside] / image.expected[beside]) < 3  # which holds a sensor's side lobes


@pytest.mark.parametrize(
    ("name", "looks", "psnr"),
    [("camera", 1, 25.7 + 0.5), ("camera", 4, 28.8), ("brick", 1, 26.5 + 0.5), ("brick", 4, 33.1)],
)
def test_it_beats_bm3d_at_one_look_and_matches_it_at_four(name, looks, psnr):
    """The figures are those of `bm3d` on logs, to a tenth of a dB, which benchmarks/learned_filter.py runs."""
    amplitude = getattr(data, name)() + 1.0
    filtered = despeckle(add_speckle(amplitude**2, looks), "unet", looks) ** 0.5
    assert metrics.peak_signal_noise_ratio(amplitude, filtered, data_range=255).round(1) >= psnr


@pytest.mark.parametrize(("looks", "nearest"), [(0.6, 1), (50, 20)])
def test_looks_that_it_never_saw_are_a_warning(looks, nearest):
    image = speckle(looks=looks)
    with pytest.warns(SpecklesimWarning, match="learned from 1 to 20 looks"):
        assert same(despeckle(image, "unet", looks), despeckle(image, "unet", nearest))


def test_it_is_small_and_needs_neither_pytorch_nor_onnx():
    assert unet.WEIGHTS.stat().st_size < 2e6
    code = "import sys, specklesim; specklesim.despeckle([[1.0]], 'unet', 1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "specklesim.filters.unet" in loaded
    assert not {"torch", "onnx", "onnxruntime"} & set(loaded.split())


def test_it_learns_from_no_picture_and_no_scene_of_the_suite():
    suite = [tomllib.loads(path.read_text()) for path in (ROOT / "scenes" / "benchmark").glob("*.toml")]
    scenes = [tomllib.loads(path.read_text()) for path in (ROOT / "scenes" / "unet").glob("*.toml")]
    assert len(scenes) == 10
    for scene in scenes:
        assert scene.keys() == {"mosaic", "speckle", "regions"}
        assert not any(
            "mean" in each or isinstance(each["mean_db"], str) for each in scene["regions"].values()
        )
        assert all(scene["regions"] != other["regions"] for other in suite)


def test_the_report_says_where_it_learned():
    said = " ".join(remarks(benchmark(plain_scene(side=32), "unet", runs=1)))
    assert "learned from this simulator" in said
    assert "invent or erase" in said
    assert not remarks(benchmark(plain_scene(side=32), "lee", runs=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["s1_iw_slc_vv.tif", "s1_rtc_stack"])
def test_it_leads_on_real_images(name):
    assert benchmark_real(data_file(name)).leaderboard[0].filter == "unet"


@pytest.mark.parametrize("box", [(52, 52, 24, 16), (0, 4, 8, 120), (100, 96, 28, 32)])
def test_a_box_has_the_bits_of_the_whole_though_its_halo_is_cut_off_layer_by_layer(box):
    image = speckle(np.ones((128, 128)), looks=2).astype(float)
    image[40:50, 45:70] = np.nan
    image[60, 60] = 0
    with np.errstate(invalid="ignore"):
        whole = unet.estimate(image, 2, unet.shipped_weights())
        part = unet.estimate(image, 2, unet.shipped_weights(), Box(*box))
    assert same(part, whole[Box(*box).within(Box.of_shape(image.shape))])


def test_the_local_range_is_scipys():
    image = np.random.default_rng(0).exponential(size=(30, 41))
    for value, extreme in ((0, ndimage.minimum_filter), (np.inf, ndimage.maximum_filter)):
        found = unet._within_local_range(np.full(image.shape, value), image, Box.of_shape(image.shape))
        assert same(found, extreme(image, unet.RANGE_WINDOW))


def train(*arguments, status=0):
    for module in ("torch", "onnxscript"):
        pytest.importorskip(module)
    result = subprocess.run([sys.executable, SCRIPT, *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result


@pytest.mark.slow
def test_training_from_nothing_learns_and_numpy_runs_what_it_learned():
    train("-o", "new/net", "--steps", 40)
    with np.load("new/net.npz") as file:
        weights = dict(file)
    assert {name: each.shape for name, each in weights.items()} == {
        name: each.shape for name, each in unet.shipped_weights().items()
    }
    truth = np.kron(np.random.default_rng(0).lognormal(size=(4, 5)), np.ones((24, 24)))
    image = speckle(truth, looks=3).astype(float)
    image[50, 50] = 0
    ours = unet.estimate(image, 3, weights)
    np.testing.assert_allclose(despeckle(image, "new/net.onnx", 3), ours, rtol=1e-4)
    assert np.log(ours / truth).std() < np.log(image[:50] / truth[:50]).std() * 0.7


@pytest.mark.slow
def test_the_guide_to_training_runs():
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    np.save(
        "image.npy",
        render(plain_scene(side=256, speckle=SPECKLES[3], output={"quantity": "complex"})).observed,
    )
    for line in page.split("```sh\n")[1].split("```")[0].splitlines():
        program, *arguments = shlex.split(line.replace("image.tif", "image.npy"), comments=True)
        if program == "python":
            result = train(*arguments[1:], "--steps", 3)
            assert not result.stderr
        elif program == "specklesim":
            run(*arguments)
    # Three small steps leave it near the shipped weights, which PyTorch and NumPy thus run alike.
    shipped = despeckle(np.load("image.npy"), "unet", 1)
    np.testing.assert_allclose(read("filtered.tif"), shipped, rtol=0.01)
    assert not same(read("filtered.tif"), shipped)


@pytest.mark.slow
def test_a_bad_scene_to_train_on_gets_one_message():
    Path("small.toml").write_text("grid = { width = 20, height = 20 }\nshapes = []\n[regions.a]\nmean = -3\n")
    message = train("small.toml", "-o", "net", status=1).stderr
    assert "small.toml" in message
    assert "Traceback" not in message
