import csv
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from specklesim import benchmark, render
from specklesim.evaluation.measures import MEASURES
from specklesim.evaluation.simulated.scenes import SUITE
from tests.support import COMMAND, listing, plain_scene, run, textured

MINE = """
import os, time
import numpy as np
from scipy import ndimage

def box(image, size=7):
    print("chatter")
    return ndimage.uniform_filter(image.astype(float), size, mode="nearest")

def with_looks(image, looks):
    return image * looks

def vandal(image):
    image[:] = 1
    return image

def raises(image): raise RuntimeError("<b>no</b>")
def dies(image): os._exit(3)
def hangs(image): time.sleep(60)
def nans(image): return image * np.nan
def crops(image): return image[1:]
def nothing(image): pass
def shouts(image):
    print("\\x1b[31mout of memory\\x1b[0m", flush=True)
    os._exit(1)
def vague(image): return image
vague.takes = "phase"

def coherent(image):
    np.save("given.npy", image)
    return box(abs(image) ** 2)
coherent.takes = "complex"

def counted(image):
    with open("calls", "a") as file:
        file.write(".")
    while os.path.exists("hold") and os.path.getsize("calls") > 2:
        time.sleep(0.05)
    return image
"""


@pytest.fixture(autouse=True)
def files():
    Path("mine.py").write_text(MINE)
    Path("s.toml").write_text("grid = { width = 64, height = 64 }\nspeckle.looks = 2\nregions.a.mean = 1")


def filters(*specs):
    return [word for spec in specs for word in ("--filter", spec)]


@pytest.mark.slow
def test_the_suite_has_a_scene_for_every_measure():
    results = benchmark(filters="kuan", runs=2)
    assert list(results.summary) == list(SUITE)
    assert {row.measure.partition(":")[0] for row in results.rows} == set(MEASURES)
    assert [scene for scene, measures in results.summary.items() if "wiener" in measures["gain"]] == [
        "textured",
        "textured-s1",
    ]
    for measures in results.summary.values():
        assert measures["gain"]["unfiltered"].mean == 0
        assert measures["ratio_mean"]["truth"].mean == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_failures_are_reported_and_the_rest_go_on_with_the_same_draws():
    bad = {
        "raises": "RuntimeError",
        "dies": "status 3",
        "hangs": "time limit",
        "nans": "NaN",
        "crops": "shape",
        "nothing": "NoneType",
        "absent": "absent",
        "shouts": "status 1: out of memory",
        "vague": 'to "intensity" or "complex"',
    }
    specs = [
        "mine.py:vandal",
        *(f"mine.py:{name}" for name in bad),
        "mine:box:size=3,7",
        "mine.py:with_looks",
        "boxcar:size=3,7",
    ]
    commands = [
        "--command",
        "copy=cp {input} {output}",
        "--command",
        "shell=true {input} > {output}",
        "--command",
        "gone=no-such {input} {output}",
    ]
    assert (
        "mine.py:dies failed"
        in run("benchmark", "s.toml", *filters(*specs), *commands, "--runs", 2, "--time-limit", 8).stdout
    )
    report = json.loads(Path("benchmark/results.json").read_text())
    reasons = {each["filter"].removeprefix("mine.py:"): each["reason"] for each in report["failures"]}
    assert reasons.keys() == {*bad, "shell", "gone"}
    assert all(words in reasons[name] for name, words in bad.items())
    means = {(each["filter"], each["measure"]): each["mean"] for each in report["summary"]}
    assert means["mine:box:size=3", "gain"] == pytest.approx(means["boxcar:size=3", "gain"], rel=1e-5)
    assert means["copy", "gain"] == 0
    assert means["mine.py:with_looks", "mean"] == pytest.approx(2 * means["unfiltered", "mean"])
    assert not [
        child for child in psutil.Process().children() if "function_process.py" in " ".join(child.cmdline())
    ]


def test_a_new_function_is_set_against_all_the_standard_filters():
    gains = benchmark(plain_scene(textured(), 48), {"half": lambda image: image / 2}, runs=2).summary[
        "scene"
    ]["gain"]
    assert len(gains) == 3 + 1 + 14
    assert gains["half"].rank > 1


@pytest.mark.skipif(
    not shutil.which("otbcli_Despeckle"), reason="needs otbcli_Despeckle (apt package otb-bin)"
)
def test_orfeo_toolbox_as_a_command():
    command = "otbcli_Despeckle -in {input} -out {output} -filter lee -filter.lee.nblooks {looks}"
    gains = benchmark("s.toml", "lee:size=3", {"otb": command}, runs=1).summary["s"]["gain"]
    assert gains["otb"].mean == pytest.approx(gains["lee:size=3"].mean, rel=1e-5)


def values(folder):
    with open(f"{folder}/results.csv", encoding="utf-8") as file:
        return [row for row in csv.reader(file) if row[3] != "seconds"]


@pytest.mark.slow
def test_an_interrupted_run_resumes():
    arguments = ["benchmark", "s.toml", *filters("boxcar", "mine.py:counted"), "--runs", "4"]
    Path("hold").touch()
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL) as child:
        while child.poll() is None and not (os.path.exists("calls") and os.path.getsize("calls") == 3):
            time.sleep(0.05)
        child.send_signal(signal.SIGKILL)
    Path("hold").unlink()
    run(*arguments)
    assert os.path.getsize("calls") == 3 + 2
    run(*arguments, "-o", "fresh")
    assert values("benchmark") == values("fresh")
    assert len(listing("benchmark")) == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["square"], 'did you mean "squares"'),
        (filters("lee:size=4"), "must be odd"),
        (filters("lee:size"), "write options as"),
        (filters("no.py:f"), "no file no.py"),
        (["--command", "cp {input}"], "both placeholders"),
        (["--command", "truth=cp {input} {output}"], "is taken"),
        (["--runs", 0], "runs must be"),
        (["--looks", "1,x"], 'not "x"'),
        (["--looks", "4,4"], "decimal point"),
        (["--looks", ""], "looks must be"),
        (["squares-s1", "--looks", 0.5], "from 1 to 100"),
        (["--nodata", 0], "add --real"),
        (["no/"], "no image is there"),
        (["--command", "c=cp {input} {complex} {output}"], "in place of"),
    ],
)
def test_bad_input(arguments, words):
    assert words in run("benchmark", *arguments, status=2).stderr


def test_a_filter_that_fails_everywhere_takes_one_plain_line():
    result = run(
        "benchmark", "s.toml", "squares", *filters("lee", "mine.py:shouts", "mine.py:raises"), "--runs", 1
    )
    assert result.stdout.startswith("Leaderboard")
    assert result.stderr.count("out of memory") == 1
    for text in (result.stdout, Path("benchmark/report.html").read_text()):
        assert text.count("out of memory") == text.count("RuntimeError") == 1
        assert "[31m" not in text
    assert "*" not in result.stdout
    assert "at least 3 runs" in result.stdout


@pytest.mark.parametrize("speckle", [{}, {"sensor": "sentinel1-iw-slc"}])
def test_a_plug_in_may_ask_for_the_complex_image(speckle):
    scene = plain_scene(textured(), 64, 1, speckle)
    detect = "import rasterio as r, sys; s = r.open(sys.argv[1])"
    detect += "; d = r.open(sys.argv[2], 'w', **s.profile | {'dtype': 'float32'})"
    command = shlex.join(
        [sys.executable, "-c", f"{detect}; d.write(abs(s.read()) ** 2); d.close()", "{complex}", "{output}"]
    )
    results = benchmark(
        {"one": scene, "two": "s.toml"}, ["mine.py:coherent", "boxcar"], {"detect": command}, runs=1
    )
    scores = {each.filter: each.score for each in results.leaderboard}
    assert scores["mine.py:coherent"] == pytest.approx(scores["boxcar"], rel=1e-5)
    assert scores["detect"] == pytest.approx(scores["unfiltered"], rel=1e-5)
    # The scene of two looks has no complex image, so nobody is ranked on it.
    assert scores["boxcar"] == results.summary["one"]["divergence"]["boxcar"].mean
    assert not results.failures
    assert ("two", "detect") in results.skipped
    given = np.load("given.npy")
    assert given.dtype == np.complex64
    assert abs(np.mean(given**2)) < 0.15 * np.mean(abs(given) ** 2)
    if speckle:
        drawn = render(plain_scene(textured(), 64, 1, speckle, output={"quantity": "complex"})).observed
        np.testing.assert_allclose(given, drawn, rtol=1e-4, atol=1e-6)


def test_a_plug_in_that_gets_no_complex_image_has_failed():
    results = benchmark("s.toml", ["mine.py:coherent", "lee"], runs=1)
    assert "complex" in results.failures["s", "mine.py:coherent"]
    assert results.leaderboard[0].filter == "lee"


def test_rows_can_be_named_and_scenes_run_at_other_looks():
    Path("a=b.py").write_text(MINE)
    results = benchmark(
        "homogeneous-s1", ["b=mine.py:box:size=3,5", "l = lee", "a=b.py:box"], runs=1, looks=[1, 4.4]
    )
    assert list(results.settings["filters"]) == ["b:size=3", "b:size=5", "l", "a=b.py:box"]
    assert results.summary["homogeneous-s1, 4.4 looks"]["enl"]["unfiltered"].mean == pytest.approx(
        4.4, rel=0.05
    )
    assert (
        results.settings["scenes"]["homogeneous-s1, 1 look"]["speckle"]["response"]["x"]["bandwidth"] == 0.665
    )


def test_a_row_may_be_named_in_maths():
    names = [r"$\alpha$", r"Lee, $\lambda=1$"]
    command = r"$\beta=2$=cp {input} {output}"
    run(
        "benchmark", "s.toml", *filters(*(f"{name}=lee" for name in names)), "--command", command, "--runs", 1
    )
    results = json.loads(Path("benchmark/results.json").read_text())
    assert list(results["settings"]["filters"]) == [*names, r"$\beta=2$"]
