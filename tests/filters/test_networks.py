import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import ndimage

from specklesim import InputError, SpecklesimWarning, benchmark, despeckle
from specklesim.raster.reading.reader import Raster
from tests.support import plain_scene, read, run, save, speckle

onnx = pytest.importorskip("onnx")
runtime = pytest.importorskip("onnxruntime")
node = onnx.helper.make_node
ANY = [1, 1, "rows", "cols"]


def network(nodes, shape=ANY, constants=(), inputs=(), path="net.onnx"):
    def tensor(name, sides):
        return onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, sides)

    held = [onnx.numpy_helper.from_array(np.float32(value), name) for name, value in dict(constants).items()]
    given = [tensor("x", shape), *(tensor(name, [1]) for name in inputs)]
    graph = onnx.helper.make_graph(nodes, "net", given, [tensor("y", None)], held)
    onnx.save(
        onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 17)], ir_version=9), path
    )
    return path


def mean(side, source="x", target="y"):
    return node("AveragePool", [source], [target], kernel_shape=[side, side], pads=[side // 2] * 4)


def window_mean(image, side):
    """As the network's: over the part of the window that lies in the image."""
    image = image.astype(float)
    return np.divide(
        *(ndimage.uniform_filter(each, side, mode="constant") for each in (image, image * 0 + 1))
    )


def pooling_network():
    """As a U-Net, it takes only multiples of 8, and its result depends on where their grid lies."""
    nodes = [
        node("AveragePool", ["x"], ["small"], kernel_shape=[8, 8], strides=[8, 8]),
        mean(11, "small", "smooth"),
        node("Resize", ["smooth", "", "scales"], ["large"]),
        node("Mean", ["x", "large"], ["y"]),
    ]
    return network(nodes, constants={"scales": [1, 1, 8, 8]})


@pytest.mark.parametrize("shape", [ANY, ["batch", 1, 64, 48], [1, 1, 32, "cols"]])
@pytest.mark.parametrize("size", [(5, 3), (130, 700)])
def test_any_image_fits_a_network_of_any_or_one_size(shape, size):
    image = speckle(shape=size)
    result = despeckle(image, Path(network([mean(9)], shape)))
    if shape == ANY or size == (130, 700):
        np.testing.assert_allclose(result, window_mean(image, 9), rtol=1e-5)
    assert result.shape == size
    assert result.std() < image.std() / 2


def test_tiles_give_what_the_network_gives_on_the_whole_image():
    image = speckle(shape=(600, 1104))
    (whole,) = runtime.InferenceSession(pooling_network()).run(None, {"x": image[None, None]})
    np.testing.assert_allclose(despeckle(image, "net.onnx"), whole[0, 0], rtol=1e-5)
    cut = despeckle(image[:597, :1101], "net.onnx")
    np.testing.assert_allclose(cut[:540, :1040], whole[0, 0, :540, :1040], rtol=1e-5)


def test_channels_last_and_looks():
    nodes = [
        node("Transpose", ["x"], ["first"], perm=[0, 3, 1, 2]),
        mean(3, "first", "smooth"),
        node("Transpose", ["smooth"], ["last"], perm=[0, 2, 3, 1]),
        node("Mul", ["last", "looks"], ["y"]),
    ]
    image = speckle(shape=(20, 30))
    result = despeckle(image, network(nodes, ["n", "rows", "cols", 1], inputs=["looks"]), looks=3)
    np.testing.assert_allclose(result, 3 * window_mean(image, 3), rtol=1e-5)


def test_gaps_stay_and_leave_no_rim():
    image = np.full((90, 90), 5.0)
    image[:, :37] = image[50:60, 50:60] = np.nan
    np.testing.assert_allclose(despeckle(image, network([mean(9)])), image, rtol=1e-5)


def test_an_undershoot_is_a_zero_of_amplitude_and_no_gap():
    assert not despeckle(speckle(), network([node("Neg", ["x"], ["y"])]), quantity="amplitude").any()


def test_the_commands_take_it():
    Path("my nets").mkdir()
    path = network([mean(7)], path="my nets/Box.ONNX")
    amplitude = speckle() ** 0.5
    run("despeckle", save("in.tif", amplitude, tags={"quantity": "amplitude"}), "out.tif", "--filter", path)
    np.testing.assert_allclose(read("out.tif") ** 2, window_mean(amplitude**2, 7), rtol=1e-5)
    with Raster(Path("out.tif")) as raster:
        assert raster.tags["filter"] == "Box.ONNX"
    gains = benchmark("squares", [path, "boxcar"], runs=2).summary["squares"]["gain"]
    assert gains[path].mean == pytest.approx(gains["boxcar"].mean, abs=0.3)


def test_a_network_that_sees_everything_is_warned_of():
    nodes = [node("GlobalAveragePool", ["x"], ["level"]), node("Mean", ["x", "level"], ["y"])]
    with pytest.warns(SpecklesimWarning, match="may show seams"):
        despeckle(speckle(), network(nodes))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: None, "no such file"),
        (lambda: Path("net.onnx").write_text("version https://git-lfs"), "not a network"),
        (lambda: network([mean(3)], [1, 3, "rows", "cols"]), "shape [1, 3,"),
        (lambda: network([node("Mul", ["x", "gain"], ["y"])], inputs=["gain"]), "2 inputs"),
        (lambda: network([node("GlobalAveragePool", ["x"], ["y"])]), "into [1, 1, 1, 1]"),
        (lambda: network([node("Neg", ["x"], ["n"]), node("Log", ["n"], ["y"])]), "NaN or infinity"),
    ],
)
def test_bad_networks(make, words):
    make()
    error = run("despeckle", save("in.tif", speckle()), "out.tif", "--filter", "net.onnx", status=2).stderr
    assert words in error
    assert "net.onnx" in error
    assert not Path("out.tif").exists()


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"\.\[onnx\]"):
        despeckle(speckle(), "net.onnx")


@pytest.mark.parametrize("weights", ["net.onnx.data", "any name.bin"])
def test_a_resumed_benchmark_sees_that_only_the_weights_have_changed(weights, monkeypatch):
    def export(gain):
        model = onnx.load(network([node("Mul", ["x", "gain"], ["y"])], constants={"gain": [gain]}))
        Path(weights).unlink(missing_ok=True)
        onnx.save(model, "net.onnx", save_as_external_data=True, location=weights, size_threshold=0)
        return Path("net.onnx").read_bytes()

    def scores(output):
        results = benchmark(plain_scene(side=48), "kept.onnx", runs=1, output=output)
        return {each.filter: each.score for each in results.leaderboard}

    Path("kept.onnx").write_bytes(export(5))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "specklesim.evaluation.benchmark.runner.write_reports", Mock(side_effect=KeyboardInterrupt)
        )
        scores("resumed")
    assert export(1) == Path("kept.onnx").read_bytes()
    assert scores("resumed") == scores("fresh")
