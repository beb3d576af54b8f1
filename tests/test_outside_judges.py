"""Programs that others wrote read our files, and find in them what the scene says."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import specklesim
from specklesim.stats.polarimetry import decompose
from tests.support import (
    DUAL,
    FADING,
    ROOT,
    agrees,
    bands,
    fading_matrix,
    last_two,
    plain_scene,
    read,
    textured,
)

pytestmark = pytest.mark.slow
JUDGES = ROOT / ".venv-judges"


def judge(script, *arguments):
    if not (JUDGES / "ready").exists():
        pytest.skip("needs dolphin and nd, from `make judges`")
    command = [JUDGES / "bin" / "python", ROOT / "tests" / "judges" / script, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(not shutil.which("otbcli_SARDecompositions"), reason="needs OTB (apt package otb-bin)")
@pytest.mark.parametrize("wanted", [(0.3, 0.2, 20), (0.9, 0.1, 50), (0.5, 0.6, 70)])
def test_otb_finds_the_scenes_entropy_anisotropy_and_alpha(wanted):
    region = {
        "mean_db": -10,
        "scattering": dict(zip(("entropy", "anisotropy", "alpha"), wanted, strict=True)),
    }
    scene = plain_scene(
        region, 256, 1, {"polarizations": "quad"}, output={"quantity": "complex", "split": True}
    )
    specklesim.write_render(scene, "out")
    inputs = [
        word for name in ("hh", "hv", "vv") for word in (f"-in{name}", f"out/observed_{name.upper()}.tif")
    ]
    options = ["-decomp", "haa", "-inco.kernelsize", "7", "-out", "haa.tif"]
    subprocess.run(["otbcli_SARDecompositions", *inputs, *options], check=True, capture_output=True)
    found = read("haa.tif", [1, 5, 3])[:, 7:-7, 7:-7]
    estimates = np.transpose([[band.mean() for band in bands(each, 8)] for each in found])
    print("OTB:", wanted, estimates.mean(axis=0))
    assert (abs(estimates.mean(axis=0) - wanted) < (0.02, 0.03, 2)).all()

    # What is left, most where two eigenvalues are close, is the bias of 225 looks,
    # which NumPy's own draws of that matrix have too.
    normals = np.random.default_rng(0).normal(size=(8000, 3, 225, 2)).view(complex)[..., 0]
    looks = np.linalg.cholesky(last_two(specklesim.render(scene, (0, 0, 1, 1)).covariance)[0, 0]) @ normals
    biased = np.array(decompose(looks @ looks.conj().swapaxes(1, 2)))
    assert agrees(estimates, biased.mean(axis=1), 4 * biased.std(axis=1) / np.sqrt(8000))


def test_dolphin_links_the_true_phase():
    """Its window of 49 pixels lies on ground of one velocity, under an atmosphere that is level across it."""
    keys = {
        "output": {"quantity": "complex", "split": True},
        "atmosphere": {"rms": 0.003, "correlation": {"model": "gaussian", "length": 300}},
    }
    speckle = {"dates": {"count": 12}, "wavelength": 0.05546576}
    place = {"crs": "EPSG:32633", "origin": [500_000, 4_000_000], "pixel_size": 10}
    scene = plain_scene({"mean": 0.1, "coherence": FADING, "velocity": -0.03}, 128, 1, speckle, place, **keys)
    specklesim.write_render(scene, "out")
    judge("link_phases.py", *sorted(Path("out").absolute().glob("observed_*.tif"), reverse=True))
    linked = np.load("linked.npy")
    truth = np.array([read(path) for path in sorted(Path("out").glob("phase_*.tif"))])
    coherence = fading_matrix(12 * np.arange(12))
    fisher = 2 * 49 * (coherence * np.linalg.inv(coherence) - np.eye(12))
    bound = np.sqrt(np.linalg.inv(fisher[1:, 1:]).diagonal().mean())

    def error(phase):
        return np.sqrt((np.angle(np.exp(1j * (linked - phase)))[1:, 3:-3, 3:-3] ** 2).mean())

    print("dolphin:", error(truth), bound)
    assert 0.9 * bound < error(truth) < 1.2 * bound
    assert error(-truth) > 5 * bound


def test_the_omnibus_test_finds_the_flood_and_one_false_alarm_in_a_hundred():
    scene = specklesim.Scene(
        grid={"width": 320, "height": 320},
        speckle={**DUAL, "looks": 5, "dates": 8},
        output={"format": "polsarpro"},
        regions={
            "land": {**textured(6), "mean": {"VV": 0.1, "VH": 0.025}, "label": 0},
            "water": {"mean_db": {"VV": -21, "VH": -28}, "label": 1},
        },
        changes=[{"since": 5, "type": "ellipse", "label": 1, "center": [240, 160], "size": [120, 200]}],
    )
    specklesim.write_render(scene, "out")
    judge("find_changes.py", 5, *sorted(Path("out").glob("*/C2")))
    found = np.load("changes.npz")
    change = read("out/change.tif", None).astype(bool)
    flooded = change.any(axis=0)
    false_alarms = [
        band[~own].mean()
        for band, own in zip(bands(found["alarms"]), np.array_split(flooded, 32), strict=True)
    ]
    print(
        "nd:",
        found["alarms"][~flooded].mean(),
        found["alarms"][flooded].mean(),
        found["dates"][change].mean(),
    )
    assert agrees(false_alarms, 0.01)
    assert not agrees(false_alarms, 0.013)
    assert found["alarms"][flooded].mean() > 0.99
    assert found["dates"][:, flooded].mean(axis=1).argmax() == 4
