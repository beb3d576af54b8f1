"""`verify` passes right stacks and polarimetric images, and fails when any one thing in them is wrong."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import specklesim
from tests.support import DUAL, FADING, SEA, failed, plain_scene, quad_scene, textured

SLC = {"sensor": "sentinel1-iw3-slc"}
AIR = {"rms": 0.003, "correlation": {"model": "gaussian", "length": 5}}


def flood(since=3, size=90):
    return [{"since": since, "type": "ellipse", "label": 1, "center": [96, 96], "size": [size, size]}]


def stack(land=None, speckle=None, quantity="complex", **keys):
    land = {
        **textured(),
        "mean": {"VV": 1, "VH": 0.2},
        "coherence": FADING,
        "velocity": 0.05,
        "offsets_db": [0, 1, 2, 1],
        **(land or {}),
    }
    return specklesim.Scene(
        grid={"width": 192, "height": 192},
        speckle={**DUAL, "dates": 4, "wavelength": 0.055, **(speckle or {})},
        output={"quantity": quantity},
        regions={"land": {"label": 0, **land}, "water": {"label": 1, "mean": 0.05}},
        **{"atmosphere": AIR, "changes": flood()} | keys,
    )


@pytest.mark.parametrize(
    ("speckle", "quantity"),
    [({}, "complex"), (SLC, "complex"), ({"looks": 4.4}, "db"), ({**SLC, "looks": 2.5}, "covariance")],
)
def test_a_render_of_another_seed_passes(speckle, quantity):
    scene = stack(speckle=speckle, quantity=quantity)
    result = specklesim.verify(scene, specklesim.render(scene, seed=9))
    assert not failed(result)
    assert [region.status for region in result.regions if region.name != "water"] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("wrong", "check"),
    [
        ({"land": {"coherence": {**FADING, "days": 60}}}, "coherence"),
        ({"land": {"coherence": None}}, "coherence"),
        ({"land": {"mean": {"VV": 1, "VH": 0.21}}}, "one texture"),
        ({"land": {"offsets_db": [0, 1, 2.1, 1]}}, "one texture"),
        ({"land": {"mean": None, "covariance": [[1, 0.04j], [-0.04j, 0.2]]}}, "correlation of channels"),
        ({"land": {"velocity": -0.2}}, "motion"),
        ({"atmosphere": {**AIR, "rms": 0.0036}}, "rms"),
        ({"atmosphere": {**AIR, "correlation": {"model": "gaussian", "length": 7}}}, "steps between pixels"),
        ({"changes": flood(since=2)}, "change"),
        ({"changes": flood(size=92)}, "labels"),
        ({"changes": []}, "labels"),
    ],
)
def test_a_render_of_another_scene_fails(wrong, check):
    with pytest.warns(specklesim.SpecklesimWarning) if wrong == {"changes": []} else nullcontext():
        image = specklesim.render(stack(**wrong))
    assert check in failed(specklesim.verify(stack(), image))


def test_motion_is_checked_in_the_truth_and_in_the_image():
    scene = stack(atmosphere=None)
    image = specklesim.render(scene)
    assert "true phase" in failed(
        specklesim.verify(scene, specklesim.render(stack({"velocity": 0.051}, atmosphere=None)))
    )
    assert failed(specklesim.verify(scene, replace(image, observed=image.observed.conj()))) == {"coherence"}


def test_changed_ground_that_kept_its_speckle_fails():
    scene = stack(atmosphere=None)
    image = specklesim.render(scene)
    kept = image.observed.copy()
    kept[2] = np.where(image.change[2], kept[1] * np.sqrt(image.sigma[2] / image.sigma[1]), kept[2])
    assert failed(specklesim.verify(scene, replace(image, observed=kept))) == {"coherence"}


def test_copied_speckle_and_a_fresh_texture_fail():
    scene = plain_scene({**textured(), "offsets_db": [0, 1]}, 128, 4, {**DUAL, "dates": 2})
    image = specklesim.render(scene)
    assert failed(specklesim.verify(scene, replace(image, observed=image.observed[:, [0, 0]]))) == {
        "correlation of channels"
    }
    other = specklesim.render(scene, seed=1)
    mixed = {
        name: np.array([getattr(image, name)[0], getattr(other, name)[1]])
        for name in ("sigma", "expected", "observed")
    }
    assert "one texture" in failed(specklesim.verify(scene, replace(image, **mixed)))


@pytest.mark.parametrize(
    ("quantity", "copolar"),
    [
        ("covariance", {"correlation": 0.94, "phase": 8}),
        ("covariance", {"correlation": 0.9, "phase": -8}),
        ("intensity", {"correlation": 0.92}),
    ],
)
def test_a_wrong_copolar_correlation_fails(quantity, copolar):
    image = specklesim.render(quad_scene({**SEA, "copolar": copolar}, quantity=quantity))
    assert "correlation of channels" in failed(specklesim.verify(quad_scene(quantity=quantity), image))


def test_the_log_determinant_tells_weighted_looks_from_wisharts():
    """A white response forms its looks one by one. Each channel then has the right mean and variance."""
    weighted = specklesim.render(quad_scene(looks=4.4, speckle={"response": {}}))
    assert "log-determinant" in failed(specklesim.verify(quad_scene(looks=4.4), weighted))
    assert specklesim.verify(quad_scene(looks=4.4)).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("speckle", "quantity"),
    [({}, "complex"), (SLC, "complex"), ({"looks": 1}, "intensity"), ({"looks": 2.5}, "covariance")],
)
def test_false_alarms_are_rare(speckle, quantity):
    """At the promised 1%, three or more in 40 would happen once in 130 tries."""
    scene = stack(speckle=speckle, quantity=quantity)
    assert sum(not specklesim.verify(scene, seed=seed).passed for seed in range(40)) < 3


def test_a_tiny_region_may_have_no_pixel_in_a_tail():
    """Of 64 pixels, none lies under the 2% point one time in four."""
    assert all(specklesim.verify(plain_scene(side=8, looks=1), seed=seed).passed for seed in range(12))


def sinking(velocity=-0.1, rms=0.002, length=150, model="exponential"):
    """Under an atmosphere as wide as the image."""
    air = {"rms": rms, "correlation": {"model": model, "length": length}}
    return plain_scene(
        {"mean": 1, "velocity": velocity}, 128, 1, {"dates": 20, "wavelength": 0.055}, atmosphere=air
    )


@pytest.mark.parametrize(
    ("wrong", "check"),
    [
        ({"velocity": -0.08}, "motion"),
        ({"rms": 0.0023}, "steps between pixels"),
        ({"length": 110}, "steps between pixels"),
    ],
)
def test_a_wide_atmosphere_hides_no_fault(wrong, check):
    assert check in failed(specklesim.verify(sinking(), specklesim.render(sinking(**wrong))))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["exponential", "gaussian", "matern", "spherical"])
@pytest.mark.parametrize("length", [3, 40, 1000])
def test_right_atmospheres_pass(model, length):
    for seed in range(3):
        assert (
            specklesim.verify(sinking(length=length, model=model), seed=seed).regions[-1].status != "mismatch"
        )


def test_a_change_renews_the_scatterers_and_no_other_texture():
    regions = {
        "land": {"label": 0, **textured(), "coherence": 0.9},
        "town": {"label": 1, "mean": 3, "coherence": 0.9},
    }
    scene = specklesim.Scene(
        grid={"width": 192, "height": 192}, speckle={"dates": 2}, regions=regions, changes=flood(since=2)
    )
    image = specklesim.render(scene)
    assert specklesim.verify(scene, image).passed
    other = specklesim.render(scene, seed=1, speckle_seed=0)
    mixed = {
        name: np.array([getattr(image, name)[0], getattr(other, name)[1]])
        for name in ("sigma", "expected", "observed")
    }
    assert "one texture" in failed(specklesim.verify(scene, replace(image, **mixed)))
