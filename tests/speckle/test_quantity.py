"""Which quantity a file is read as, and what the user is told when it looks like another."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from specklesim import Scene, SpecklesimWarning, despeckle, fit, render, score, write_render
from specklesim.raster.gdal import open_dataset
from tests.support import data_file, plain_scene, read, run, same, save, speckle

TRUTH = np.where(np.arange(96) < 48, 900.0, 9000.0).astype("f4") * np.ones((96, 1), "f4")
IMAGE = speckle(TRUTH, 4.4)
AS = {"intensity": lambda x: x, "amplitude": np.sqrt, "db": lambda x: 10 * np.log10(x)}


def tags(path):
    with open_dataset(Path(path)) as file:
        return file.tags()


@pytest.mark.parametrize(
    ("name", "values", "options", "flags", "flag"),
    [
        ("a.tif", np.sqrt(IMAGE).astype("uint16"), {}, [], "amplitude"),
        ("a.tif", np.sqrt(IMAGE).round(), {}, [], "amplitude"),
        ("a.tif", np.sqrt(IMAGE), {}, ["--looks", 4.4], "amplitude"),
        ("s1a-iw-grd-vv-20240101t054530.tiff", np.sqrt(IMAGE), {}, [], "amplitude"),
        ("a.tif", np.sqrt(IMAGE), {"tags": {"TIFFTAG_SOFTWARE": "Sentinel-1 IPF 003.71"}}, [], "amplitude"),
        ("a.tif", np.sqrt(IMAGE), {"names": ["Amplitude_VV"]}, [], "amplitude"),
        ("a.tif", AS["db"](IMAGE), {}, [], "db"),
        ("S1A_IW_GRDH_1SDV.tif", AS["db"](IMAGE), {}, ["--looks", 4.4], "db"),
    ],
)
def test_the_user_is_told_the_flag_and_no_guess_is_written(name, values, options, flags, flag):
    save(name, values, **options)
    command = ["despeckle", name, "f.tif", "--filter", "boxcar", *flags]
    assert f"If so, pass --quantity {flag}" in run(*command).stderr
    assert same(read("f.tif"), despeckle(values, "boxcar"))
    assert "quantity" not in tags("f.tif")
    assert f"--quantity {flag}" in run("score", "f.tif", "--observed", name, *flags).stderr
    for quantity in (flag, "intensity"):
        assert not run(*command, "--quantity", quantity).stderr
        assert same(read("f.tif"), despeckle(values, "boxcar", quantity=quantity))
        assert tags("f.tif")["quantity"] == quantity


@pytest.mark.parametrize("looks", [1, 4.4, 20])
@pytest.mark.parametrize("name", ["a.tif", "S1A_IW_GRDH_1SDV_Cal.tif", "camp_dbx.tif"])
def test_intensity_raises_no_doubt(name, looks):
    save(name, speckle(TRUTH / 1e5, looks))
    assert not run("despeckle", name, "f.tif", "--filter", "lee", "--looks", looks).stderr


def test_real_intensity_raises_no_doubt_and_its_root_does():
    path = sorted(data_file("s1_rtc_stack").glob("*.tif"))[0]
    flags = ["f.tif", "--filter", "boxcar", "--looks", 8, "--band", 1]
    assert "looks like" not in run("despeckle", path, *flags).stderr
    assert "looks like amplitude" in run("despeckle", save("a.tif", np.sqrt(read(path))), *flags).stderr


@pytest.mark.parametrize("quantity", AS)
def test_one_quantity_covers_the_truth_too(quantity):
    for name, values in {"filtered": 1.21 * TRUTH, "noisy": IMAGE, "truth": TRUTH}.items():
        np.save(name, AS[quantity](values))
    result = run(
        "score",
        "filtered.npy",
        "--observed",
        "noisy.npy",
        "--truth",
        "truth.npy",
        "--quantity",
        quantity,
        "--json",
    )
    assert json.loads(result.stdout) == pytest.approx(score(1.21 * TRUTH, IMAGE, TRUTH), rel=1e-3)
    assert json.loads(result.stdout)["mean"] == pytest.approx(1.21, rel=1e-4)
    assert not result.stderr


@pytest.mark.parametrize("quantity", ["amplitude", "db"])
def test_a_truth_that_fits_only_as_intensity_is_read_so(quantity):
    stored = [AS[quantity](each) for each in (1.21 * TRUTH, IMAGE)]
    assert score(*stored, TRUTH, quantity=quantity)["mean"] == pytest.approx(1.21, rel=1e-4)
    with pytest.warns(SpecklesimWarning, match="only as intensity"):
        assert score(*stored, save("t.tif", TRUTH), quantity=quantity)["mean"] == pytest.approx(
            1.21, rel=1e-4
        )


def test_a_filtered_image_in_another_quantity_is_named():
    with pytest.warns(SpecklesimWarning, match="agrees with the observed image only as amplitude"):
        score(np.sqrt(TRUTH), IMAGE)


@pytest.mark.parametrize("quantity", ["amplitude", "db"])
@pytest.mark.slow
def test_our_own_tags_hold_in_every_command(quantity):
    write_render(plain_scene({"mean": 0.3}, 96, output={"quantity": quantity}), "r")
    intensity = render(plain_scene({"mean": 0.3}, 96)).observed
    np.save("f.npy", np.full((96, 96), np.sqrt(0.33)))
    scored = score("f.npy", "r/observed.tif", "r/sigma.tif", quantity="amplitude")
    assert scored["mean"] == pytest.approx(1.1)
    as_mean = Scene(regions={"a": {"mean": "r/observed.tif"}})
    np.testing.assert_allclose(render(as_mean).sigma, intensity, rtol=1e-5)
    twin = fit("r/observed.tif", "twin.toml", "r/labels.tif")
    assert [region.level for region in twin.regions.values()] == pytest.approx([intensity.mean()], rel=0.003)
    message = run("despeckle", "r/observed.tif", "f.tif", "--filter", "lee", "--quantity", "intensity").stderr
    assert f"as {quantity}, so it is read as that" in message
    assert tags("f.tif")["quantity"] == quantity


def test_what_the_first_release_guessed_gives_way_to_the_flag():
    save("a.tif", np.sqrt(IMAGE))
    run("despeckle", "a.tif", "f.tif", "--filter", "boxcar", "--quantity", "intensity")
    shutil.copy("f.tif", "old.tif")
    with open_dataset(Path("old.tif"), "r+") as file:
        file.update_tags(release="0.1.0")
    run("despeckle", "old.tif", "g.tif", "--filter", "boxcar", "--quantity", "amplitude")
    assert same(read("g.tif"), despeckle(read("f.tif"), "boxcar", quantity="amplitude"))


def test_where_no_quantity_explains_the_looks_none_is_suggested():
    said = run(
        "despeckle", save("a.tif", speckle(looks=100)), "f.tif", "--filter", "lee", "--looks", 4
    ).stderr
    assert "Check --looks" in said
    assert "looks like" not in said
