"""Mistakes in the keys of polarizations, dates and change; and the ways in which they may be written."""

from datetime import date, datetime
from pathlib import Path

import numpy as np
import pytest

import specklesim
from tests.support import DUAL, ROOT, plain_scene, run, save

QUAD = {"polarizations": "quad"}
BOX = {"type": "rectangle", "label": 0, "corner": [0, 0], "size": [2, 2]}


@pytest.mark.parametrize(
    ("speckle", "region", "keys", "message"),
    [
        ({"polarizations": ["VV", "XX"]}, {}, {}, 'speckle.polarizations: "XX" is no polarization'),
        ({"polarizations": ["VV", "vv"]}, {}, {}, "listed twice"),
        ({"polarizations": ["HH", "HV", "VH", "VV"]}, {}, {}, "VH is its HV"),
        ({"polarizations": {"choice": ["VV", "HH"]}}, {}, {}, "cannot be a range"),
        ({**QUAD, "looks": 1.5}, {}, {}, "speckle.looks: 3 channels have no Wishart law at 1.5"),
        ({**DUAL, "looks": 0.7}, {}, {}, "no Wishart law"),
        (
            {"dates": 2, "looks": 200},
            {"coherence": 0.5},
            {},
            "with coherence between dates it must be from 1 to 100",
        ),
        (DUAL, {"mean": {"VV": 1}}, {}, "regions.a.mean: it gives VV, and the scene has VV, VH"),
        (DUAL, {"mean": {"VV": 1, "VH": -20}}, {}, "regions.a.mean.VH: must be from"),
        (DUAL, {"mean": {"VV": "a.tif", "VH": 1}}, {}, "covariance then sets their ratios"),
        ({}, {"mean": {"VV": 1, "VH": 1}}, {}, 'set polarizations = ["VV", "VH"] in [speckle]'),
        (DUAL, {"copolar": {"correlation": 0.5}}, {}, "regions.a.copolar: it correlates HH with VV"),
        (QUAD, {"copolar": {"correlation": 1.2}}, {}, "regions.a.copolar.correlation: must be from 0 to 1"),
        (DUAL, {"scattering": {"entropy": 0.3, "alpha": 20}}, {}, 'needs polarizations = "quad"'),
        (QUAD, {"scattering": {"entropy": 0.9, "alpha": 10}}, {}, "alpha must be from 39.4 to 70.3"),
        (
            QUAD,
            {"scattering": {"entropy": 0.9, "anisotropy": 0.9, "alpha": 50}},
            {},
            "the entropy is at most 0.72",
        ),
        (QUAD, {"scattering": {"entropy": 0, "alpha": 0}, "copolar": {"correlation": 0}}, {}, "keep one"),
        (DUAL, {"covariance": [[1, 0], [0, 1]]}, {}, "its diagonal holds the means"),
        (
            DUAL,
            {"mean": None, "covariance": [[1, 2], [2, 1]]},
            {},
            "not positive semidefinite: it has the eigenvalue -1",
        ),
        (DUAL, {"mean": None, "covariance": [[1, "0.5j"], ["0.5j", 1]]}, {}, "not Hermitian"),
        (DUAL, {"mean": None, "covariance": [[-10, 0], [0, -17]]}, {}, "linear powers"),
        (DUAL, {"mean": None, "covariance": [[1, "x"], [0, 1]]}, {}, "each entry must be"),
        (DUAL, {"mean": None, "covariance": [1, 1]}, {}, "a row for each polarization"),
        (QUAD, {"mean": None, "covariance": [[1, 0], [0, 1]]}, {}, "it has 2 rows, and the scene 3"),
        (
            {},
            {},
            {"output": {"quantity": "covariance"}},
            "output.quantity: a covariance needs two polarizations",
        ),
        (
            {**DUAL, "rounding": {"of": "amplitude"}},
            {},
            {"output": {"quantity": "covariance"}},
            "speckle.rounding",
        ),
        ({"dates": 1001}, {}, {}, "from 1 to 1,000"),
        ({"dates": []}, {}, {}, "from 1 to 1,000 dates"),
        ({"dates": ["2024-02-01", "2024-01-01"]}, {}, {}, "the earliest first"),
        ({"dates": ["01/02/2024"]}, {}, {}, "year, month and day"),
        ({"dates": {"start": "2024-02-30", "count": 3}}, {}, {}, "speckle.dates.start"),
        ({"dates": {"step": 10_000, "count": 1000}}, {}, {}, "past the year 2200"),
        ({"dates": {"cuont": 3}}, {}, {}, 'did you mean "count"'),
        (
            {"dates": 2},
            {"offsets_db": [0, 1, 2]},
            {},
            "regions.a.offsets_db: it has 3 numbers, and speckle.dates has 2",
        ),
        ({"dates": 2}, {"coherence": {"initial": 0.2, "long_term": 0.5}}, {}, "cannot grow"),
        ({"dates": 2}, {"coherence": {"initial": 0.9}}, {}, "regions.a.coherence.days: missing"),
        ({"dates": 2}, {"velocity": 0.1}, {}, "speckle.wavelength: missing"),
        ({"wavelength": 55}, {}, {}, "in metres it must be from"),
        ({}, {}, {"changes": [{"since": 1, **BOX}]}, "a change needs two dates"),
        (
            {"dates": 3},
            {},
            {"changes": [{"since": 4, **BOX}]},
            "changes[1]: it holds on none of the scene's 3 dates",
        ),
        ({"dates": 3}, {}, {"changes": [{"since": 3, "until": 2, **BOX}]}, "correct since or until"),
        ({"dates": 3}, {}, {"changes": [{"since": 0, **BOX}]}, "its number from 1"),
        ({"dates": 3}, {}, {"changes": [{"since": 2}]}, "give a labels file, or a shape"),
        (
            {"dates": 3},
            {},
            {"changes": [{"since": 2, "type": "ellipse", "label": 1}]},
            "changes[1].size: missing",
        ),
    ],
)
def test_a_mistake_names_its_key_and_its_fix(speckle, region, keys, message):
    with pytest.raises(specklesim.InputError) as raised:
        plain_scene({"mean": 1, **region}, 8, speckle=speckle, **keys)
    assert message in str(raised.value)


def test_dates_may_be_written_in_any_plain_way():
    wanted = (date(2024, 1, 1), date(2024, 1, 13))
    for dates in (
        {"count": 2},
        {"start": "2024-01-01", "step": 12, "count": 2},
        [20240101, "2024-01-13T05:41:00Z"],
        [datetime(2024, 1, 1, 6), date(2024, 1, 13)],
        np.array(["2024-01-01", "2024-01-13"], "datetime64[ns]"),
    ):
        assert plain_scene(side=4, speckle={"dates": dates}).speckle.dates == wanted
    counted = plain_scene(side=4, speckle={"dates": 2, "sensor": "sentinel1-iw-grdh"})
    assert (counted.speckle.dates, counted.speckle.wavelength) == (2, 0.05546576)
    assert specklesim.render(counted).dates == wanted


def test_new_writes_vv_and_vh():
    save("cover.tif", np.array([[10, 80]], np.uint8))
    run("new", "cover.tif", "--legend", "worldcover", "--polarizations", "vv,vh")
    sigma = specklesim.load_scene("scene.toml").regions["tree_cover"].mean_db
    assert sigma == {"VV": -8.3, "VH": -13.8}
    assert specklesim.render("scene.toml").observed.shape == (2, 1, 2)
    assert (
        "--polarizations" in run("new", "cover.tif", "--polarizations", "XY", "-o", "b.toml", status=2).output
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("demo", marks=pytest.mark.slow),
        "estuary",
        "flood",
        "coast",
        "subsidence",
        "earthquake",
        "volcano",
    ],
)
def test_an_example_stands_alone(name):
    run("new", "--example", name, "-o", "here/mine.toml")
    assert Path("here/mine.toml").read_text() == (ROOT / "scenes" / f"{name}.toml").read_text()
    assert specklesim.verify("here/mine.toml", window=(150, 120, 96, 96)).passed


def test_an_example_replaces_no_file_of_the_users():
    Path("subsidence.tif").write_text("mine")
    assert "would be replaced" in run("new", "--example", "subsidence", status=2).output
    assert not Path("scene.toml").exists()
