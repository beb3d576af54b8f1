"""Images that are stored as integers."""

import numpy as np
import pytest
from scipy import stats

from specklesim import InputError, render, verify, write_render
from tests.support import agrees, bands, failed, plain_scene, same, textured


def rounded(of, looks=1, mean=9, quantity="intensity", side=400, **rounding):
    speckle = {"rounding": {"of": of, **rounding}}
    return plain_scene({"mean": mean}, side, looks, speckle, output={"quantity": quantity})


@pytest.mark.parametrize(("toward_zero", "whole"), [(False, np.rint), (True, np.trunc)])
def test_each_part_of_complex_data_is_rounded(toward_zero, whole):
    exact = render(plain_scene({"mean": 9}, 400, 1, output={"quantity": "complex"})).observed
    stored = render(rounded("complex", quantity="complex", step=0.5, toward_zero=toward_zero)).observed
    assert same(stored, (whole(2 * exact.real) + 1j * whole(2 * exact.imag)) / 2)
    detected = render(rounded("complex", step=0.5, toward_zero=toward_zero)).observed
    assert same(detected, stored.real**2 + stored.imag**2)


def test_amplitude_is_rounded_as_a_ground_range_product_is():
    exact = render(plain_scene({"mean": 9}, 400, 4)).observed
    assert same(render(rounded("amplitude", 4, quantity="amplitude")).observed, np.rint(np.sqrt(exact)))


def test_the_expected_intensity_is_that_after_rounding():
    sizes = np.arange(1, 60)
    # A part reaches the size k with this chance, and k² is the sum of the first k odd numbers.
    one_part = ((2 * sizes - 1) * 2 * stats.norm.sf(sizes, scale=np.sqrt(9 / 2))).sum()
    assert render(rounded("complex", side=4, toward_zero=True)).expected == pytest.approx(
        2 * one_part, rel=1e-3
    )
    for scene in (rounded("complex", mean=2), rounded("amplitude", 4, 0.5), rounded("intensity", 2.5, 0.4)):
        image = render(scene)
        means = [band.mean() for band in bands(image.observed)]
        assert agrees(means, image.expected[0, 0])
        assert not agrees(means, image.sigma[0, 0])


def test_zeros_have_a_finite_db():
    assert render(rounded("amplitude", mean=1, quantity="db")).observed.min() == pytest.approx(
        -6.02, abs=0.01
    )


@pytest.mark.parametrize("quantity", ["complex", "intensity", "db"])
def test_verify_judges_the_image_before_rounding_and_then_the_rounding(quantity):
    speckle = {"sensor": "sentinel1-iw-slc", "rounding": {"of": "complex", "toward_zero": True}}
    scene = plain_scene(textured(mean=20), 200, 1, speckle, output={"quantity": quantity})
    write_render(scene, "out")
    assert verify(scene).passed
    assert verify(scene, "out").passed
    speckle["rounding"]["toward_zero"] = False
    other = plain_scene(textured(mean=20), 200, 1, speckle, output={"quantity": quantity})
    assert failed(verify(other, "out")) == {"rounding", "expected"}


@pytest.mark.parametrize(
    ("of", "keys", "words"),
    [
        ("complex", {"looks": 4}, r"rounding\.of: complex data has one look"),
        ("amplitude", {"quantity": "complex"}, "the output is complex"),
        ("amplitud", {}, 'did you mean "amplitude"'),
        ("amplitude", {"step": 0}, r"rounding\.step"),
    ],
)
def test_bad_rounding(of, keys, words):
    with pytest.raises(InputError, match=words):
        rounded(of, **keys)
