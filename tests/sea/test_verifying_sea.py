"""`verify` passes a sea and ships that are right, and fails each part that is not."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from specklesim import InputError, Scene, render, verify, write_render
from specklesim.ground import sea as sea_factors
from tests.support import DUAL, ROOT, failed, plain_scene, save

SEA = {
    "wind": {"speed": 7, "gusts": 0.15, "scales": [1, 4]},
    "swell": {"wavelength": 25, "direction": 20},
    "slicks": {"share": 0.2, "scale": 2},
    "ships": {"density": 1, "speed": [0, 3]},
}
GRD = DUAL | {"sensor": "sentinel1-iw-grdh", "noise_floor_db": -28}


def sea(speckle=GRD, region=SEA, **keys):
    grid = {
        "width": 384,
        "height": 384,
        "pixel_size": 10,
        "crs": "EPSG:32633",
        "origin": [500_000, 4_000_000],
    }
    ships = [{"position": [100, 120], "length": 200, "power_db": 25}]
    return Scene(**{"grid": grid, "speckle": speckle, "regions": {"sea": region}, "ships": ships} | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "speckle": {"looks": 2.5, "dates": 3},
            "region": SEA | {"targets": {"density": 1e-3, "power_db": 9, "stay": False}},
        },
        {"speckle": GRD | {"denoise": True}, "terrain": {"geometry": "geocoded", "orbit": "sentinel1"}},
        {"terrain": {"geometry": "slant", "incidence": [25, 45]}},
    ],
)
def test_a_right_sea_passes_from_any_seed(keys):
    scene = sea(**keys)
    result = verify(scene, render(scene, seed=5))
    assert result.passed, failed(result)
    judged = {check.name for check in result.regions[0].checks if check.status == "ok"}
    assert judged >= {
        "sea level",
        "gusts",
        "swell",
        "slicks",
        "power of ships",
        "objects",
        "instances",
        "wind",
    }


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"regions": {"sea": {"wind": {"speed": 7.2}}}}, "factors of σ"),
        ({"regions": {"sea": {"wind": {"direction": 55}}}}, "factors of σ"),
        ({"regions": {"sea": {"slicks": {"share": 0.21}}}}, "slicks"),
        ({"ships": [{"position": [100, 120], "length": 200, "power_db": 24}]}, "power of ships"),
        ({"ships": [{"position": [101, 120], "length": 200, "power_db": 25}]}, "instances"),
        ({"ships": None}, "objects"),
    ],
)
def test_a_render_of_another_sea_fails(change, name):
    assert name in failed(verify(sea(), render(sea().replace(**change))))


@pytest.mark.parametrize("terrain", [None, {"geometry": "geocoded"}])
def test_one_ship_that_is_a_decibel_too_dark_fails_though_the_truth_is_right(terrain):
    image = render(sea(terrain=terrain))
    darker = np.where(image.instances == 1, np.float32(0.8), 1) * image.observed
    assert "power of ships" in failed(verify(sea(terrain=terrain), replace(image, observed=darker)))


def test_ships_that_arrive_and_stay_do_not_pass_for_correlated_dates():
    ships = [
        {"position": [x, y], "length": 300, "since": 2}
        for x in range(30, 380, 40)
        for y in range(30, 380, 40)
    ]
    assert not failed(verify(sea({"looks": 3, "dates": 3}, {"mean_db": -20}, ships=ships)))


def test_a_fault_in_the_seas_own_draw_fails(monkeypatch):
    tabulated = sea_factors.tabulated_sigma
    lognormal = sea_factors._lognormal
    monkeypatch.setattr(sea_factors, "tabulated_sigma", lambda *keys: tabulated(*keys) * np.float32(1.01))
    monkeypatch.setattr(
        sea_factors, "_lognormal", lambda scores, deviation: lognormal(scores, np.float32(1.25) * deviation)
    )
    monkeypatch.setattr(
        sea_factors.Slicks, "mask", lambda self, date, box: self.field.sample(np.uint64(1), box) > 0.6
    )
    assert failed(verify(sea())) == {"sea level", "gusts", "swell", "slicks"}


def test_an_edited_list_of_objects_fails():
    write_render(sea(), "out")
    assert verify(sea(), "out").passed
    path = Path("out/objects.geojson")
    listed = json.loads(path.read_text())
    listed["features"][3]["properties"]["power_db_VH"] += 0.1
    path.write_text(json.dumps(listed))
    assert failed(verify(sea(), "out")) == {"objects"}
    path.write_text('{"features": [3]}')
    with pytest.raises(InputError, match=r"objects\.geojson: not as specklesim wrote it"):
        verify(sea(), "out")


def test_a_users_own_file_with_a_layers_name_is_no_part_of_a_render():
    write_render(plain_scene(), "out")
    save("out/wind.tif", np.ones((3, 3), "f4"))
    assert verify(plain_scene(), "out").passed


@pytest.mark.slow
def test_false_alarms_are_rare_on_the_example():
    results = [
        verify(ROOT / "scenes" / "ships.toml", window=(0, 0, 300, 300), seed=seed) for seed in range(100)
    ]
    assert sum(not result.passed for result in results) <= 2, [failed(result) for result in results]
