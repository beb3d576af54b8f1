"""Zion against other tools: eos-sar's areas, sarsen's local incidence, and GRASS's layover and shadow."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from specklesim import render
from tests.support import data_file, read
from tests.terrain.scenes import LAYOVER, SHADOW, decibels, over

GEOMETRY = {"incidence": 32, "heading": 348.979}
INNER = np.s_[50:350, 50:350]
#: Smaller areas are shadow, whose depth in dB means nothing.
FLOOR = 0.05
#: The reference in slant range has this point in the middle of its pixel (240, 240).
CENTRE = (326_010, 4_125_000, 1827.606)
#: 3.5 km, in its pixels.
REACH = 117


def errors(sigma, area):
    """In dB. The area is β⁰ for a γ⁰ of 1."""
    ours = decibels(np.maximum(sigma / np.tan(np.radians(32)), FLOOR))
    theirs = decibels(np.maximum(area, FLOOR))
    return np.median(np.abs(ours - theirs)), np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]


def overlap(ours, theirs):
    return np.sum((ours > 0) & (theirs > 0)) / np.sum((ours > 0) | (theirs > 0))


def on_map(dem="zion_dem_utm30.tif", **keys):
    grid = {
        "crs": "EPSG:32612",
        "origin": [320_010, 4_131_000],
        "pixel_size": 30,
        "width": 400,
        "height": 400,
    }
    image = render(over(data_file(f"terrain/{dem}"), grid=grid, **GEOMETRY | keys))
    incidence, _, area, shadow, layover = read(data_file("terrain/zion_reference_map.tif"), None)[:, *INNER]
    error, correlation = errors(image.sigma[INNER], area)
    return {
        "error": error,
        "correlation": correlation,
        "incidence": np.nanmedian(np.abs(image.incidence[INNER] - incidence)),
        "layover": overlap(image.mask[INNER] & LAYOVER, layover),
        "shadow": overlap(image.mask[INNER] & SHADOW, shadow),
    }


def in_slant_range(**keys):
    """The two images' bins do not start at one range, so ours is laid on theirs by its control points."""
    image = render(over(data_file("terrain/zion_dem_utm30.tif"), geometry="slant", **GEOMETRY | keys))
    ground = np.array([(point.x, point.y, point.z) for point in image.gcps]) - CENTRE
    pixels = [(point.row, point.col) for point in image.gcps]
    centre = np.linalg.lstsq(np.column_stack([ground, np.ones(len(ground))]), pixels)[0][-1]
    steps = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]
    sigma = map_coordinates(image.sigma, steps + centre[:, None, None] - 0.5, order=1)
    return errors(sigma, read(data_file("terrain/zion_reference_slant.tif"))[*steps + 240])


def test_on_the_map():
    found = on_map()
    assert found["error"] <= 0.25
    assert found["correlation"] >= 0.98
    assert found["incidence"] <= 0.3
    assert found["layover"] >= 0.9
    assert found["shadow"] >= 0.7


def test_from_the_coarser_dem_in_degrees_that_the_references_dem_was_made_from():
    found = on_map("srtm_zion.tif")
    assert found["error"] <= 0.25
    assert found["layover"] >= 0.9


def test_in_slant_range():
    error, correlation = in_slant_range()
    assert error <= 0.3
    assert correlation >= 0.97


@pytest.mark.parametrize("wrong", [{"heading": 355}, {"incidence": 35}, {"look": "left"}])
def test_a_wrong_geometry_fails(wrong):
    assert on_map(**wrong)["incidence"] > 0.3
    assert in_slant_range(**wrong)[0] > 0.3
