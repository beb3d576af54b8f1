import base64
import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data, metrics

from specklesim import InputError, SpecklesimWarning, add_speckle, benchmark
from specklesim.evaluation.ranking.results import Standing
from specklesim.evaluation.report import files as reports
from specklesim.evaluation.report.plots import quality_plot
from tests.support import agrees, open_browser, placed, plain_scene, run, save, speckle, textured

NASTY = '=<script>window.hit=1</script>"&_%\\x'
needs_latex = pytest.mark.skipif(
    not shutil.which("pdflatex"), reason="needs pdflatex (apt package texlive-latex-recommended)"
)


@pytest.fixture
def nasty():
    def fails_on_the_larger(image):
        assert len(image) == 48, "\x1b[31m<b>no</b>"
        return image

    copy = f"{shlex.quote(sys.executable)} -c 'import shutil, sys; shutil.copy(*sys.argv[1:])' {{input}} {{output}}"
    scenes = {NASTY: plain_scene(side=64), "b": plain_scene(textured(), 48)}
    filters = {
        "": "lee:size=3,5,7",
        "fickle": fails_on_the_larger,
        "Größe σ⁰ 滤波 " + "W" * 60: "boxcar:size=1",
    }
    return benchmark(scenes, filters, {NASTY: copy}, 3, "out")


def photos(count=2, side=64):
    Path("photos").mkdir()
    for number in range(count):
        Image.fromarray(data.camera()[100 + 5 * number :, 200:][:side, :side]).save(f"photos/p_{number}.png")


def test_names_stay_text_in_csv_and_latex(nasty):
    with open("out/results.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["filter"] for row in rows} >= {f"'{NASTY}", "truth", "unfiltered"}
    assert len(rows) == len(nasty.rows)
    tex = Path("out/results.tex").read_text()
    assert r"\&\_\%\textbackslash{}x" in tex
    assert "<script" not in tex
    assert "failed" in tex


def test_the_json_holds_the_leaderboard(nasty):
    board = json.loads(Path("out/results.json").read_text())["leaderboard"]
    assert [(each["filter"], each["score"]) for each in board] == [
        (each.filter, each.score) for each in nasty.leaderboard
    ]
    assert board[0]["filter"] == "lee:size=5"
    assert "fickle" not in [each["filter"] for each in board]


def assert_fits_an_article(folder):
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}\input{{{folder}/results}}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stdout[-2000:]
    assert re.findall(r"Overfull.*|Float too large.*", result.stdout) == []


@needs_latex
def test_latex_with_long_and_odd_names_fits(nasty):
    assert_fits_an_article("out")


@needs_latex
@pytest.mark.slow
def test_latex_of_many_pictures_and_filters_fits():
    photos(60, 12)
    benchmark("photos", "enhanced-lee:size=3,5:damping=1,2,3", runs=2, output="out")
    assert_fits_an_article("out")


@needs_latex
def test_latex_of_many_scenes_fits():
    benchmark([plain_scene(side=8)] * 60, "boxcar", runs=1, output="out")
    assert_fits_an_article("out")


@needs_latex
@pytest.mark.slow
def test_the_default_suite_fits_an_article_and_eight_megabytes():
    run("benchmark", "--runs", 2)
    assert_fits_an_article("benchmark")
    page = Path("benchmark/report.html").read_bytes()
    assert len(page) < 8e6
    assert b"have no section" not in page


def test_a_page_with_no_room_drops_sections_and_says_so(monkeypatch):
    monkeypatch.setattr(reports, "_MAX_PAGE", 60_000)
    benchmark([plain_scene(side=64)] * 5, "boxcar", runs=1, output="out")
    page = Path("out/report.html").read_text()
    assert len(page) < 61_000
    assert 'id="scene-1"' in page
    assert "more scenes have no section" in page


def test_pictures_are_scored_as_papers_do():
    photos()
    text = run("benchmark", "photos/", "--looks", "1,4", "--filter", "boxcar", "--runs", 8).stdout
    with open("benchmark/results.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["filter"], row["measure"]) == ("boxcar", "psnr")]
    clean = np.asarray(Image.open("photos/p_1.png"), float)
    for looks, scene in ((1, "p_1, 1 look"), (4, "p_1, 4 looks")):
        noisy = [speckle(clean**2, looks, seed) for seed in range(100)]
        filtered = [ndimage.uniform_filter(each, 7, mode="nearest") ** 0.5 for each in noisy]
        theirs = np.mean(
            [metrics.peak_signal_noise_ratio(clean, each.astype(float), data_range=255) for each in filtered]
        )
        ours = [float(row["value"]) for row in rows if row["scene"] == scene]
        assert agrees(ours, theirs)
        assert not agrees(ours, theirs + 1)
        assert re.search(rf"^p_1 +\*?{np.mean(ours):.2f} ", text, re.MULTILINE)
        assert f"{np.mean(ours):.2f}" in Path("benchmark/results.tex").read_text()
    assert text.startswith("Leaderboard")
    assert "PSNR in dB, 4 looks" in text
    assert text.count("\nmean ") == 2


def test_nothing_is_clipped():
    Image.fromarray(np.full((256, 256), 255, np.uint8)).save("white.png")
    psnr = benchmark("white.png", "boxcar", runs=2).summary["white"]["psnr"]["unfiltered"].mean
    # One-look amplitude has the mean √π/2 and the mean square 1.
    assert psnr == pytest.approx(-10 * np.log10(2 - np.pi**0.5), abs=0.05)


def test_a_picture_scores_the_same_however_it_was_saved():
    grey = data.camera()[100:164, 200:264]
    Path("p").mkdir()
    Image.fromarray(grey).save("p/a.png")
    Image.fromarray(grey).save("p/a.BMP")
    Image.fromarray(grey).convert("RGBA").save("p/b.png")
    Image.fromarray(grey).convert("P").save("p/c.gif")
    Image.fromarray(grey.astype(np.uint16) * 257).save("p/d.png")
    np.save("p/e.npy", grey / 255)
    save("p/f.tif", grey.astype(np.float32))
    summary = benchmark("p", "lee", runs=1).summary
    assert list(summary)[:2] == ["a.BMP", "a.png"]
    assert [each["psnr"]["lee"].mean for each in summary.values()] == pytest.approx(
        [summary["a.png"]["psnr"]["lee"].mean] * 7, abs=1e-3
    )


def test_a_radar_image_is_not_silently_taken_for_a_clean_picture():
    with pytest.warns(SpecklesimWarning, match="add --real"):
        benchmark(save("grd.tif", add_speckle(np.ones((16, 16))), **placed()), "lee", runs=1)
    with pytest.raises(InputError, match="add --real"):
        benchmark(save("slc.tif", np.ones((16, 16), np.complex64)))


def test_a_black_picture_is_refused():
    Image.new("L", (40, 40)).save("black.png")
    assert "black.png: it is black" in run("benchmark", "black.png", status=2).stderr


def test_a_folder_does_not_hide_a_scene_of_the_suite():
    photos(1)
    Path("photos").rename("corner")
    assert list(benchmark(["corner", "corner/"], "boxcar", runs=1).summary) == ["corner", "p_0"]


@pytest.mark.slow
def test_the_report_in_a_browser(nasty):
    with open_browser() as browser:
        browser.get(Path("out/report.html").absolute().as_uri())
        ask = browser.execute_script
        text = ask("return document.body.innerText")
        assert ask("return window.hit") is None
        assert NASTY in text
        assert text.count("<b>no</b>") == 1
        assert "[31m" not in text
        assert (
            ask("return [...document.querySelectorAll('.gallery img')].map(each => each.naturalWidth)")
            == [64] * 14 + [48] * 18
        )
        assert ask("return [...document.images].every(each => each.naturalWidth > 0)")
        assert ask("return performance.getEntriesByType('resource').length") == 0
        plot = browser.find_element("css selector", "#quality").get_attribute("src")
        labels = ElementTree.fromstring(base64.b64decode(plot.partition(",")[2])).itertext()
        assert {"lee:size=3", "lee:size=5", "lee:size=7"} <= set(labels)
        table, orders = browser.find_element("css selector", "table.sortable"), []
        for _ in range(2):
            table.find_elements("css selector", "th button")[2].click()
            orders.append([cell.text for cell in table.find_elements("css selector", "tbody td:first-child")])
        assert orders[0][:3] == orders[1][:-4:-1] == ["lee:size=5", "lee:size=7", "lee:size=3"]
        phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        assert ask("return document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("seconds", [(0.01, 0.2, 5), (0.021, 0.022, 0.024)])
def test_the_plot_of_quality_has_plain_numbers_on_both_axes(seconds):
    standings = [
        Standing(f"filter {rank}", 0.1 * rank, 0.01, rank, rank == 1, [], time, {})
        for rank, time in enumerate(seconds, 1)
    ]
    svg = ElementTree.fromstring(base64.b64decode(quality_plot(standings).partition(",")[2]))
    for axis in ("xtick", "ytick"):
        groups = [each for each in svg.iter() if each.get("id", "").startswith(axis)]
        ticks = [float("".join(each.itertext())) for each in groups]
        assert len(set(ticks)) == len(ticks) >= 3
