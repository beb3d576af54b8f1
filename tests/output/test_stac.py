"""item.json, as pystac and odc-stac read it."""

import json
import socket
from pathlib import Path

import numpy as np
import odc.stac
import pystac
import pystac.validation
import pytest
import shapely
from rasterio.warp import transform_bounds

from specklesim import InputError, SpecklesimWarning, render, write_render
from tests.support import DUAL, plain_scene, same, textured

PLACE = {"crs": "EPSG:32633", "origin": [500_000, 4_000_000], "pixel_size": 10}
HILLS = {"heights": {"rms": 30, "correlation": {"model": "gaussian", "length": "100 m"}}, "heading": 349}
STACK = {**DUAL, "dates": ["2024-03-01", "2024-03-13"], "sensor": "sentinel1-iw-grdh"}
LOCAL = "+proj=laea +lat_0=46 +lon_0=9 +ellps=GRS80"


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def refuse(*_):
        raise AssertionError("it went to the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)


def scene_with(output=None, grid=PLACE, **keys):
    return plain_scene(textured(), 48, grid=grid, output={"stac": True, **(output or {})}, **keys)


def item_of(scene, **options):
    """Checked against every schema that it names, and then moved, as its links must not depend on its folder."""
    write_render(scene, "first", **options)
    Path("first").rename("moved")
    stored = json.loads(Path("moved/item.json").read_text())
    assert len(pystac.validation.validate_dict(stored)) == 1 + len(stored["stac_extensions"])
    item = pystac.Item.from_file("moved/item.json")
    item.validate()
    assert all(Path(asset.get_absolute_href()).exists() for asset in item.assets.values())
    return item


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # of its own fill value
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {}),
        ({"terrain": HILLS}, {"format": "cog", "window": (3, 5, 40, 30)}),
        ({"output": {"quantity": "db"}}, {"format": "vrt", "chunk_size": 32}),
        ({"output": {"quantity": "complex"}, "looks": 1}, {}),
        ({"grid": {"crs": "EPSG:4326", "origin": [14.00003, 46.00007], "pixel_size": 1e-4}}, {}),
        ({"grid": {"crs": LOCAL, "origin": [3, 7], "pixel_size": [10, 20]}}, {}),
    ],
)
def test_odc_loads_the_same_pixels(keys, options):
    scene = scene_with(**keys)
    image = render(scene, window=options.get("window"))
    # It does not know STAC's name for complex numbers.
    types = {"observed": "complex64"} if np.iscomplexobj(image.observed) else None
    loaded = odc.stac.load([item_of(scene, **options)], dtype=types)
    assert loaded.odc.geobox.transform.almost_equals(image.transform, 1e-12)
    assert {"observed", "sigma", "labels"} <= set(loaded)
    for name, values in loaded.items():
        assert same(values.values[0], getattr(image, name))


@pytest.mark.parametrize("split", [True, False])
def test_odc_loads_every_date_and_polarization(split):
    scene = scene_with({"split": split}, speckle=STACK)
    item = item_of(scene)
    loaded = odc.stac.load([item])
    names = [f"observed.{band}" for band in range(1, 5)]
    if split:
        names = [f"observed_202403{day}_{channel}" for day in ("01", "13") for channel in ("VV", "VH")]
    assert same(np.concatenate([loaded[name] for name in names]), render(scene).observed.reshape(4, 48, 48))
    assert item.properties["end_datetime"] == "2024-03-13T00:00:00Z"
    assert item.properties["sar:center_frequency"] == pytest.approx(5.405, abs=1e-3)
    assert "placeholder" not in item.properties["description"]


def test_it_says_that_it_is_simulated_and_what_was_made_up():
    item = item_of(scene_with(speckle={"wavelength": 0.24}, terrain=HILLS | {"incidence": [30, 32]}))
    properties = item.properties
    assert item.id.startswith("simulated-")
    assert properties["description"].startswith("This image is simulated")
    assert properties["description"].endswith("the date, the polarization.")
    assert properties["sar:frequency_band"] == "L"
    assert (properties["view:incidence_angle"], properties["view:azimuth"]) == (31, 79)
    bounds = transform_bounds("EPSG:32633", "EPSG:4326", 500_000, 3_999_520, 500_480, 4_000_000)
    assert item.bbox == pytest.approx(bounds, abs=1e-6)
    assert shapely.geometry.shape(item.geometry).exterior.is_ccw


def test_each_seed_has_its_own_id():
    ids = set()
    for seeds in ({}, {"seed": 1}, {"speckle_seed": 1}, {}):
        write_render(scene_with(), "out", **seeds)
        ids.add(pystac.Item.from_file("out/item.json").id)
    assert len(ids) == 3


@pytest.mark.parametrize(
    ("keys", "asset"),
    [
        ({"output": {"format": "zarr"}}, "render"),
        ({"output": {"format": "polsarpro"}, "speckle": STACK}, "observed_20240313"),
        ({"terrain": HILLS | {"geometry": "slant"}}, "incidence"),
        ({"targets": [{"position": [5, 5], "power_db": 20}]}, "targets"),
    ],
)
def test_other_renders_are_valid_items(keys, asset):
    item = item_of(scene_with(**keys))
    assert asset in item.assets
    assert shapely.geometry.shape(item.geometry).contains(shapely.Point(15.002, 36.143))


def test_a_footprint_is_cut_at_the_antimeridian():
    item = item_of(scene_with(grid={"crs": "EPSG:32760", "origin": [795_000, 8_140_000], "pixel_size": 1000}))
    west, _, east, _ = item.bbox
    outline = shapely.geometry.shape(item.geometry)
    assert 179.5 < west < 180
    assert -180 < east < -179.5
    assert outline.is_valid
    assert len(outline.geoms) == 2
    assert outline.area == pytest.approx(48 / 106.4 * 48 / 110.7, rel=0.01)


def test_a_footprint_with_a_corner_on_the_antimeridian_has_two_valid_halves():
    item = item_of(scene_with(grid={"crs": "EPSG:3413", "origin": [-548_000, 548_000], "pixel_size": 1000}))
    outline = shapely.geometry.shape(item.geometry)
    assert outline.is_valid
    assert [part.exterior.is_ccw for part in outline.geoms] == [True, True]


def test_a_footprint_may_hold_a_pole():
    item = item_of(scene_with(grid={"crs": "EPSG:3031", "origin": [-24_000, 24_000], "pixel_size": 1000}))
    assert item.bbox == pytest.approx([-180, -90, 180, -89.69], abs=0.01)


def test_an_image_with_no_georeferencing_has_no_geometry_and_says_so():
    with pytest.warns(SpecklesimWarning, match="output.stac: the image is not georeferenced"):
        assert item_of(scene_with(grid={})).geometry is None


def test_a_later_render_removes_its_own_item_and_keeps_a_strangers():
    write_render(scene_with(), "out")
    write_render(plain_scene(side=48), "out")
    assert not Path("out/item.json").exists()
    Path("out/item.json").write_text("{}")
    with pytest.raises(InputError, match=r"item\.json"):
        write_render(scene_with(), "out")
    assert Path("out/item.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("keys", "kind"),
    [({}, "GEC"), ({"terrain": HILLS}, "GTC"), ({"terrain": HILLS | {"geometry": "ground"}}, "GRD")],
)
def test_only_an_image_in_ground_range_is_typed_grd(keys, kind):
    assert item_of(scene_with(**keys)).properties["sar:product_type"] == kind


def test_a_store_has_the_media_type_that_pystac_asks_for():
    assert item_of(scene_with({"format": "zarr"})).assets["render"].media_type == pystac.MediaType.VND_ZARR
