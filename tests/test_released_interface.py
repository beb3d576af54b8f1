"""A program written against any release keeps working, and gets the numbers of 0.1.0 to 1e-4."""

import dataclasses
import inspect
import json

import numpy as np
import pydantic
import pytest

import specklesim
from specklesim.cli import main
from tests.support import ROOT, plain_scene, textured

RELEASE = ROOT / "tests" / "stored" / "0.1.0"
# ppb is left out: the release's fell short of the published filter, which was a wrong result.
FILTERS = "boxcar median lee enhanced-lee kuan frost gamma-map refined-lee lee-sigma idan srad tv".split()  # noqa: SIM905
SENSORS = ["sentinel1-iw-slc", "sentinel1-iw-grd", "sentinel1-ew-grd", "sentinel1-sm-slc"]


def picked(values):
    chosen = np.ravel(values)[np.linspace(0, np.size(values) - 1, 12).astype(int)]
    return [*chosen.real.tolist(), *chosen.imag.tolist()] if np.iscomplexobj(chosen) else chosen.tolist()


def values():
    region = {**textured(), "targets": {"density": 0.005, "power_db": 15, "spread_db": 3}}
    placed = [{"position": [20.3, 30.8], "power_db": 25, "phase": 40}]
    kinds = {
        "white complex": (1, {}, "complex"),
        "sensor complex": (1, {"sensor": "sentinel1-iw-slc"}, "complex"),
        "white intensity": (2.5, {}, "intensity"),
        "sensor amplitude": (2.5, {"sensor": "sentinel1-iw-slc"}, "amplitude"),
    }
    for kind, (looks, speckle, quantity) in kinds.items():
        speckle = {**speckle, "dates": 3, "noise_floor_db": -10}
        scene = plain_scene(region, 64, looks, speckle, output={"quantity": quantity}, targets=placed, seed=5)
        image = specklesim.render(scene)
        at_targets = (image.targets["y"].astype(int), image.targets["x"].astype(int))
        for date, observed in enumerate(image.observed, 1):
            yield f"{kind}, date {date}", picked(observed)
            yield f"{kind}, date {date}, at targets", picked(observed[at_targets])
        yield f"{kind}, expected", picked(image.expected)
    yield "sigma", picked(image.sigma)
    for column in ("x", "y", "power_db", "phase"):
        yield f"targets, {column}", image.targets[column].tolist()
    for name in SENSORS:
        scene = specklesim.Scene(grid=scene.grid, speckle={"sensor": name}, regions={"a": {"mean": 1}})
        yield name, picked(specklesim.render(scene).observed)

    clean = np.ones((40, 50))
    clean[:, 25:] = 5
    clean[9:12, 9:12] = 300
    noisy = specklesim.add_speckle(clean, 2, seed=3)
    yield "add_speckle", picked(noisy)
    for name in FILTERS:
        filtered = specklesim.despeckle(noisy, name, 2)
        yield name, picked(filtered) + picked(filtered[8:13, 8:13]) + picked(filtered[20, 19:31])


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def scene_keys(table, prefix=""):
    for name, field in table.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from scene_keys(kind, f"{prefix}{name}.")


def interface():
    public = {name: getattr(specklesim, name) for name in specklesim.__all__}
    public |= {f"stats.{name}": getattr(specklesim.stats, name) for name in specklesim.stats.__all__}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
    functions |= {name: public[name] for name in ("Patches", "Render", "Scene")}
    functions["Patches.scene"] = specklesim.Patches.scene

    verification = specklesim.verify(plain_scene(side=32))
    results = specklesim.benchmark(plain_scene(side=32), "boxcar", runs=1)
    returned = {
        "verify": verification,
        "verify.regions": verification.regions[0],
        "verify.checks": verification.regions[0].checks[0],
        "benchmark": results,
        "benchmark.summary": results.summary["scene"]["gain"]["boxcar"],
    }
    return {
        "names": sorted(public),
        "signatures": {name: parameters(each) for name, each in functions.items()},
        "attributes": {
            name: [field.name for field in dataclasses.fields(each) if not field.name.startswith("_")]
            for name, each in returned.items()
        },
        "flags": {name: [flag(each) for each in command.params] for name, command in main.commands.items()},
        "scene keys": list(scene_keys(specklesim.Scene)),
    }


def flag(parameter):
    facts = parameter.to_info_dict()
    default = facts["default"] if isinstance(facts["default"], str | int | float | tuple) else None
    shown = {key: facts[key] for key in ("param_type_name", "opts", "nargs", "multiple", "required")}
    return shown | {"type": facts["type"]["param_type"], "default": repr(default or None)}


def test_released_values_stay():
    now = dict(values())
    for name, stored in json.loads((RELEASE / "values.json").read_text()).items():
        assert now[name] == pytest.approx(stored, rel=1e-4, abs=1e-5), name


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_released_interface_is_only_added_to(release):
    released, now = json.loads((RELEASE.with_name(release) / "interface.json").read_text()), interface()
    for part in ("names", "scene keys"):
        assert set(released[part]) <= set(now[part])
    for name, attributes in released["attributes"].items():
        assert set(attributes) <= set(now["attributes"][name])
    for name, before in released["signatures"].items():
        required = {key for key, _, default in before if default is None}
        for each in now["signatures"][name]:
            if each[0] in required:  # it may gain a default, as every old call gives it
                each[2] = None
        added = [each for each in now["signatures"][name] if each not in before]
        assert [each for each in now["signatures"][name] if each in before] == before, name
        assert all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added), name
    for name, before in released["flags"].items():
        added = [each for each in now["flags"][name] if each not in before]
        assert all(each in now["flags"][name] for each in before), name
        assert all(each["param_type_name"] == "option" and not each["required"] for each in added), name
