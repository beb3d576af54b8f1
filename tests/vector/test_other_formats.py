"""Every local vector format, and files that are right only after some care."""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from rasterio.warp import transform, transform_geom

from specklesim import InputError, SpecklesimWarning, load_scene, render, write_render
from tests.support import run, same, tree, zipped
from tests.vector.files import UTM, geojson, labels_of, scene_over, square, write

SQUARES = [square(0, 0, 20), square(20, 10, 15)]
IN_DEGREES = [shapely.geometry.shape(transform_geom(UTM, "EPSG:4326", each)) for each in SQUARES]
NAMES = ["Forest", "Water"]
REGIONS = {"wood": {"label": "Forest", "mean": 2}, "lake": {"label": "Water", "mean": 3}}


def in_degrees(name, **options):
    return write(name, IN_DEGREES, "EPSG:4326", options, kind=NAMES)


def kmz():
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.write(in_degrees("doc.kml", driver="LIBKML"))
    Path("doc.kml").unlink()
    return "a.kmz"


def geodatabase():

    wkb = shapely.to_wkb(np.array(SQUARES, object))
    fields = [np.array(NAMES, object)]
    pyogrio.raw.write("a.gdb", wkb, fields, ["kind"], geometry_type="Polygon", crs=UTM, driver="OpenFileGDB")
    return "a.gdb"


def gml_alone():
    path = write("a.gml", SQUARES, kind=NAMES)
    path.with_suffix(".xsd").unlink()
    return path


def folder_of_a_shapefile():
    Path("cover").mkdir()
    return write("cover/a.shp", SQUARES, kind=NAMES).parent


FORMATS = {
    "kml": lambda: in_degrees("a.kml", driver="KML"),
    "kmz": kmz,
    "flatgeobuf": lambda: write("a.fgb", SQUARES, kind=NAMES),
    "zipped flatgeobuf": lambda: zipped(write("a.fgb", SQUARES, kind=NAMES)),
    "geodatabase": geodatabase,
    "zipped geodatabase": lambda: zipped(geodatabase()),
    "gml": lambda: write("a.gml", SQUARES, kind=NAMES),
    "gml with no schema": gml_alone,
    "mapinfo": lambda: write("a.tab", SQUARES, options={"driver": "MapInfo File"}, kind=NAMES),
    "a feature to a line": lambda: in_degrees("a.geojsonl"),
    "sqlite": lambda: write("a.sqlite", SQUARES, options={"driver": "SQLite"}, kind=NAMES),
    "csv": lambda: write("a.csv", SQUARES, options={"layer_options": {"GEOMETRY": "AS_WKT"}}, kind=NAMES),
    "a folder": folder_of_a_shapefile,
}


@pytest.mark.parametrize("saved", FORMATS.values(), ids=FORMATS)
def test_any_format_gives_the_same_classes_and_is_left_as_it_was(saved):
    wanted = np.full((40, 40), np.nan)
    wanted[:20, :20] = 2
    wanted[10:25, 20:35] = 3
    path = saved()
    before = tree(".")
    assert same(render(scene_over(path, REGIONS, crs=UTM)).sigma, wanted)
    assert tree(".") == before
    run("new", path, "--field", "kind", "--pixel-size", 10)
    assert sorted(region.label for region in load_scene("scene.toml").regions.values()) == NAMES


@pytest.mark.parametrize(("encoding", "names"), [("gbk", ["林地", "水体"]), ("cp1251", ["Лес", "Вода"])])
@pytest.mark.parametrize("is_zipped", [False, True])
def test_text_in_an_undeclared_encoding_is_announced(encoding, names, is_zipped):
    path = write("a.shp", SQUARES, options={"encoding": encoding}, kind=names)
    Path("a.cpg").unlink()
    source = zipped(*Path().glob("a.*")) if is_zipped else path
    assert "a.cpg" in run("new", source, "--field", "kind", "--pixel-size", 10).stderr
    Path("a.cpg").write_text(encoding.upper())
    assert "a.cpg" not in run("new", path, "--field", "kind", "--pixel-size", 10, "-o", "b.toml").stderr
    assert {region.label for region in load_scene("b.toml").regions.values()} == set(names)


@pytest.mark.parametrize("more", [[], ["--pixel-size", 10], ["--pixel-size", 10, "--crs", "EPSG:32650"]])
def test_latitude_first_is_named(more):
    path = geojson([shapely.geometry.mapping(shapely.box(39.9, 116.3, 39.92, 116.33))], ["a"], crs=None)
    assert "latitude comes first" in run("new", path, "--field", "kind", *more, status=2).stderr


@pytest.mark.parametrize("spelling", ["feature", "FEATURE", None])
def test_no_feature_is_dropped_for_the_spelling_of_its_type(spelling):
    path = geojson(map(shapely.geometry.mapping, SQUARES), NAMES)
    wanted = labels_of(path)
    document = json.loads(path.read_text())
    del document["features"][1]["type"]
    document["features"][1] |= {"type": spelling} if spelling else {}
    Path("b.geojson").write_text(json.dumps(document))
    assert same(labels_of("b.geojson"), wanted)
    assert same(labels_of(zipped("b.geojson")), wanted)
    if spelling:
        Path("comma.geojson").write_text(json.dumps(document)[:-1] + ",}")
        assert same(labels_of("comma.geojson"), wanted)


def under_a_parallel(west, crs, **keys):
    """A strip of 20 m pixels across the middle of a northern edge that is 2° long, which is to lie after row 50."""
    east = (west + 182) % 360 - 180
    ring = [[west, 45], [east, 45], [east, 46], [west, 46], [west, 45]]
    path = geojson([{"type": "Polygon", "coordinates": [ring]}], [1], crs=None)
    (x,), (y,) = transform("EPSG:4326", crs, [west + 1], [46])
    place = {"crs": crs, "origin": [x - 20, y + 1000], "pixel_size": 20, "width": 2, "height": 100}
    return scene_over(path, side=None, **place, **keys)


def first_row(scene):
    with warnings.catch_warnings(action="error", category=SpecklesimWarning):
        return np.isfinite(render(scene).sigma[:, 0]).argmax()


@pytest.mark.parametrize(("west", "crs"), [(14, UTM), (179, "EPSG:32660")])
def test_a_long_edge_follows_its_parallel(west, crs):
    scene = under_a_parallel(west, crs, densify=True)
    assert first_row(scene) == 50
    write_render(scene, "out")
    assert first_row("out/recipe.toml") == 50


def test_without_the_key_it_is_a_chord_and_there_is_a_warning():
    # The sagitta of an arc of longitude Δλ is R Δλ² sin φ cos φ / 8.
    sagitta = 6.389e6 * np.radians(2) ** 2 * np.sin(np.radians(2 * 46)) / 16 / 20
    assert first_row(under_a_parallel(14, UTM, densify=False)) == pytest.approx(50 - sagitta, abs=0.6)
    with pytest.warns(SpecklesimWarning, match=rf"{sagitta:.1f} pixels off.*densify = true"):
        unsaid = render(under_a_parallel(14, UTM))
    assert same(unsaid.labels, render(under_a_parallel(14, UTM, densify=False)).labels)
    run("new", "a.geojson", "--field", "kind", "--pixel-size", 500)
    assert load_scene("scene.toml").grid.densify


def test_vectors_are_not_taken_for_an_image():
    assert "holds vectors" in run("despeckle", FORMATS["kml"](), "b.tif", "--filter", "lee", status=2).stderr


def test_a_file_of_no_format_gets_one_message():
    Path("a.xyzzy").write_text("nothing of the kind")
    with pytest.raises(InputError, match=r"a\.xyzzy: damaged, or in no vector format"):
        labels_of("a.xyzzy")
