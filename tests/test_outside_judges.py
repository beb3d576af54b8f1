"""Programs that others wrote read our files, and find in them what the scene says."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import specklesim
from specklesim.rendering.interferograms import cell_means
from specklesim.stats.polarimetry import decompose
from tests.interferometry.scenes import HILLS, stack
from tests.support import (
    DUAL,
    FADING,
    ROOT,
    agrees,
    bands,
    data_file,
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
        pytest.skip("needs dolphin, nd, snaphu and MintPy, from `make judges`")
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


MOUNTAIN = {"rms": 350, "correlation": {"model": "gaussian", "length": "1.6 km"}}


@pytest.mark.filterwarnings("ignore:.*too dense for the cells")
@pytest.mark.parametrize("geometry", ["map", "slant"])
@pytest.mark.parametrize(("relief", "most_wrong"), [("random", 0.01), ("Zion", 0.02)])
def test_snaphu_unwraps_a_mountains_fringes_to_its_heights(geometry, relief, most_wrong):
    """At Zion the layover of a cliff cuts off a corner with 1.5% of the cells, and no fringes lead across it."""
    terrain = {"orbit": "sentinel1", "geometry": geometry, "baselines": [0, 100], "flatten": "ellipsoid"}
    terrain |= {"heights": MOUNTAIN} if relief == "random" else {"dem": data_file("terrain/srtm_zion.tif")}
    looks = [8, 2] if geometry == "slant" else [6, 2]
    speckle = {"sensor": "sentinel1-iw1-slc", "noise_floor_db": -22}
    output = {"interferograms": {"looks": looks}}
    scene = stack(terrain, pixel=[4, 14], speckle=speckle, coherence=0.8, region={"mean": 0.1}, output=output)
    place = {"crs": "EPSG:32612", "origin": [314_000, 4_146_000]}
    specklesim.write_render(scene.replace(grid={"width": 1800, "height": 520, **place}), "out")
    judge("unwrap.py", "out/interferograms/20240101-20240113")

    # The files count a growing range as positive, and 100 m of baseline give a fringe for every 148 m of height.
    cycles = -np.load("unwrapped.npy") / (2 * np.pi)
    heights = read("out/interferograms/height.hgt", 2)
    is_coherent = cell_means(read("out/coherence.tif", 2), looks) > 0.5

    def wrong_share(errors):
        return np.mean(np.abs(errors - np.round(np.median(errors))) > 0.5)

    wrong = wrong_share((cycles - heights / 148)[is_coherent])
    print("snaphu:", geometry, relief, wrong, np.ptp(heights[is_coherent]), np.mean(read("out/mask.tif") > 0))
    assert np.ptp(heights[is_coherent]) > 5 * 148
    assert wrong < most_wrong
    assert wrong_share((cycles + heights / 148)[is_coherent]) > 0.5


@pytest.mark.parametrize("geometry", ["map", "slant"])
def test_mintpy_recovers_a_velocity_and_a_dems_error(geometry):
    """Both are planted in the right half, where the ground sinks by 3 cm a year and stands 15 m over the DEM."""
    is_right = np.arange(256)[None] >= np.full((256, 1), 128)
    terrain = {"heights": HILLS, "orbit": "sentinel1", "geometry": geometry, "baselines": {"rms": 60}}
    terrain["dem_error"] = 15.0 * is_right
    region = {"velocity": -0.03 * is_right}
    output = {"interferograms": True}
    scene = stack(terrain, dates=20, side=256, coherence=0.8, region=region, output=output)
    specklesim.write_render(scene, "out")
    judge("time_series.py", "out")
    found = np.load("series.npz")
    planted = cell_means(read("out/dem_error.tif"), (4, 4))
    left, right = np.abs(planted) < 1e-3, np.abs(planted - 15) < 1e-3

    for name, wanted in (("velocity", -0.03), ("dem_error", 15)):
        # MintPy counts from one pixel, whose own error all others share. The difference of the halves is free of it.
        values = found[name]
        difference = values[right].mean() - values[left].mean()
        error = np.hypot(*(values[half].std() / np.sqrt(half.sum()) for half in (left, right)))
        print("MintPy:", geometry, name, difference, error, values[right].std())
        assert abs(difference - wanted) < 4 * error
        assert error < 0.01 * abs(wanted)
