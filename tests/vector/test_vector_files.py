"""Vector files as users have them, their classes, and what is made from them."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize
from rasterio.warp import transform_geom

import specklesim
from specklesim import InputError, Scene, load_scene, render, write_render
from tests.support import data_file, read, run, same, save, textured, zipped
from tests.vector.files import geojson, labels_of, scene_over, square, write

SQUARES = [square(0, 0, 10), square(10, 0, 20), square(5, 25, 10)]
NAMES = ["Forêt", "Água", "Forêt"]
REGIONS = {"wood": {"label": "Forêt", "mean": 2}, "water": {"label": "Água", "mean": 3}}


def expected_sigma():
    sigma = np.full((40, 40), np.nan)
    sigma[:10, :10] = sigma[25:35, 5:15] = 2
    sigma[:20, 10:30] = 3
    return sigma


def shapefile(encoding="utf-8", folder="."):
    Path(folder).mkdir(exist_ok=True)
    return write(f"{folder}/a.shp", SQUARES, options={"encoding": encoding}, kind=NAMES)


def without(suffix, path):
    path.with_suffix(suffix).unlink()
    return path


def renamed(path, name):
    return Path(path).rename(name)


def as_geojson(encoding):
    return geojson(map(shapely.geometry.mapping, SQUARES), NAMES, encoding=encoding)


def package():
    return write("a.gpkg", SQUARES, kind=NAMES)


SAVED = {
    "geopackage": package,
    "shapefile": shapefile,
    "in Windows' encoding": lambda: shapefile("cp1252"),
    "in DOS's encoding": lambda: shapefile("cp850"),
    "undeclared UTF-8": lambda: without(".cpg", shapefile()),
    "undeclared Latin-1": lambda: without(".cpg", shapefile("latin1")),
    "zipped": lambda: zipped(shapefile("cp850", "inner").parent),
    "zipped geopackage": lambda: zipped(package()),
    "zipped geojson": lambda: zipped(as_geojson("utf-8")),
    "geojson": lambda: as_geojson("utf-8"),
    "geojson with a mark": lambda: as_geojson("utf-8-sig"),
    "geojson in UTF-16": lambda: as_geojson("utf-16"),
    "geojson in Windows' encoding": lambda: as_geojson("cp1252"),
    "json": lambda: renamed(as_geojson("utf-8"), "a.json"),
    "capitals": lambda: renamed(package(), "A.GPKG"),
    "an odd name": lambda: renamed(package(), "new! (é); a?b#c.gpkg"),
    "an odd name of geojson": lambda: renamed(as_geojson("utf-8"), "new! a;b.geojson"),
    "an odd name of a zip": lambda: renamed(zipped(shapefile(folder="inner").parent), "new! a;b.zip"),
    "an odd folder": lambda: renamed(shapefile(folder="inner").parent, "new! a;b") / "a.shp",
    "accents apart": lambda: write("a.gpkg", SQUARES, kind=["Fore\u0302t ", "A\u0301gua", " Forêt"]),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_however_it_was_saved_it_gives_the_same_image(saved):
    image = render(scene_over(saved(), REGIONS))
    assert same(image.sigma, expected_sigma())
    assert image.class_names == {1: "Forêt", 2: "Água"}


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Лес"), ("shift_jis", "森林"), ("gbk", "森林")])
def test_other_alphabets_are_read_as_declared(encoding, name):
    path = write("a.shp", SQUARES[:1], options={"encoding": encoding}, kind=[name])
    assert render(scene_over(path, {"wood": {"label": name, "mean": 2}})).sigma[0, 0] == 2


@pytest.mark.parametrize(
    "classes", [[311, 512, 311], [311.0, 512.0, 311.0], ["311", "512", " 311"]], ids=["whole", "real", "text"]
)
def test_numbers_are_their_own_labels(classes):
    regions = {"wood": {"label": 311, "mean": 2}, "water": {"label": "512", "mean": 3}}
    image = render(scene_over(write("a.gpkg", SQUARES, kind=classes), regions))
    assert same(image.sigma, expected_sigma())
    assert image.labels[0, [0, 10]].tolist() == [311, 512]


@pytest.mark.parametrize("classes", [["a", None, " "], [1, np.nan, np.nan]])
def test_a_feature_with_an_empty_class_covers_nothing(classes):
    assert np.isfinite(render(scene_over(write("a.gpkg", SQUARES, kind=classes))).sigma).sum() == 100


def two_layers():
    write("a.gpkg", SQUARES, options={"layer": "2018"}, kind=[1, 1, 1], area=[0.5, 1.5, 2.5])
    return write("a.gpkg", SQUARES, options={"layer": "2024"}, kind=[2, 2, 2])


def test_a_layer_is_chosen_by_name():
    path = two_layers()
    assert [labels_of(path, layer=layer)[0, 0] for layer in ("2018", 2024)] == [1, 2]


def cut_short():
    path = package()
    path.write_bytes(path.read_bytes()[:5000])
    return path


@pytest.mark.parametrize(
    ("saved", "grid", "message"),
    [
        (two_layers, {}, 'grid.layer: .*a.gpkg has the layers "2018", "2024"'),
        (two_layers, {"layer": "2018", "field": None}, 'grid.field: .* has the fields "kind", "area"'),
        (package, {"field": "kinds"}, 'no field "kinds"; did you mean "kind"'),
        (two_layers, {"layer": "2018", "field": "area"}, "holds 0.5, and classes are integers or text"),
        (package, {"line_width": "wide"}, 'grid.line_width: .* no field "wide"'),
        (package, {"band": 1}, "grid.band: it is for a label image"),
        (lambda: without(".dbf", shapefile()), {}, r"its \.dbf file"),
        (lambda: without(".shx", shapefile()), {}, r"its \.shx file is missing"),
        (cut_short, {}, "damaged or cut short"),
        (lambda: renamed(as_geojson("utf-8"), "a.gpkg"), {}, "not the .gpkg file that its name says"),
        (lambda: geojson([], []), {}, "has no features"),
        (lambda: geojson([SQUARES[0].__geo_interface__], [1], None), {}, "grid.crs: .*should be in degrees"),
        (package, {"regions": {"wood": REGIONS["wood"]}}, '"Água"'),
    ],
)
def test_the_message_names_the_key_and_the_choices(saved, grid, message):
    with pytest.raises(InputError, match=message):
        labels_of(saved(), **grid)


@pytest.mark.parametrize("missing", ["pyogrio", "shapely"])
def test_without_the_extra_the_message_says_what_to_install(missing, monkeypatch):
    path = package()
    monkeypatch.setitem(sys.modules, missing, None)
    assert "specklesim[vector]" in run("new", path, "--field", "kind", status=2).output


def test_an_edited_file_is_read_again():
    assert labels_of(write("a.gpkg", SQUARES, kind=[1, 1, 1]))[0, 0] == 1
    assert labels_of(write("a.gpkg", SQUARES, kind=[2, 2, 2]))[0, 0] == 2


@pytest.mark.parametrize("window", [None, (5, 3, 20, 30)])
def test_a_recipe_needs_neither_the_file_nor_the_extra(window, monkeypatch):
    scene = Scene(
        grid=scene_over(package()).grid,
        speckle={"sensor": "sentinel1-iw-grdh", "dates": 2},
        regions={**REGIONS, "flood": {"label": "Flood", **textured()}},
        changes=[{"since": 2, "label": "Flood", "type": "rectangle", "corner": [0, 0], "size": [15, 15]}],
    )
    write_render(scene, "first", window)
    Path("a.gpkg").unlink()
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    write_render("first/recipe.toml", "again")
    for name in ("observed", "sigma", "labels"):
        assert same(read(f"first/{name}.tif", None), read(f"again/{name}.tif", None))


def test_new_quotes_any_class_name_and_finds_values_for_known_ones():
    names = ['Lake "Blue"\n[grid]', "rest", "Mixed forest"]
    run("new", write("a.gpkg", SQUARES, kind=names), "--field", "KIND", "--pixel-size", 10)
    image = render("scene.toml")
    assert list(load_scene("scene.toml").regions) == ["lake_blue_grid", "mixed_forest", "rest"]
    assert [(image.labels == label).sum() for label in (1, 2, 3)] == [100, 100, 400]
    assert image.sigma[image.labels == 1].mean() < 0.1 * image.sigma[image.labels == 2].mean()


def test_new_takes_a_legend_for_numbers():
    Path("legend.csv").write_text("311,Forest\n512,Water\n")
    run("new", write("a.gpkg", SQUARES, kind=[311, 512, 311]), "--field", "kind", "--legend", "legend.csv")
    assert list(load_scene("scene.toml").regions) == ["forest", "water"]


def test_a_dataset_is_cut_from_vectors():
    scene = scene_over(package(), REGIONS)
    with pytest.warns(specklesim.SpecklesimWarning, match="fewer than three patches"):
        sample = specklesim.Patches(scene, size=40, count=1)[0]
    assert same(np.squeeze(sample["sigma"]), expected_sigma())


@pytest.mark.parametrize(
    ("name", "field"), [("slovenia_lulc.gpkg", "LULC_NAME"), ("zamora_lulc_1998.geojson", "CLASS_NAME")]
)
def test_real_files_give_gdals_pixels(name, field):
    path = shutil.copy(data_file(f"vector/{name}"), ".")
    run("new", path, "--field", field, "--pixel-size", 20)
    scene = Path("scene.toml")
    scene.write_text(scene.read_text().replace("densify = true", "densify = false"))  # as GDAL draws edges
    image = render(scene)
    meta, _, wkb, (classes,) = pyogrio.raw.read(path, columns=[field])
    numbers = {name: label for label, name in image.class_names.items()}
    shapes = [
        (transform_geom(meta["crs"], image.crs, shape), numbers[kind])
        for shape, kind in zip(shapely.from_wkb(wkb), classes, strict=True)
        if kind
    ]
    rows, cols = np.nonzero(
        image.labels != rasterize(shapes, image.labels.shape, 255, transform=image.transform)
    )
    # A centre that lies on a border, to within rounding, may go either way.
    borders = shapely.GeometryCollection([shapely.geometry.shape(shape).boundary for shape, _ in shapes])
    assert (
        shapely.distance(borders, shapely.points(*image.transform * (cols + 0.5, rows + 0.5))) < 1e-8
    ).all()


def test_two_commands_turn_polygons_and_a_dem_in_degrees_into_vv_and_vh():
    cols = np.tile(np.arange(120), (120, 1))
    place = {"crs": "EPSG:4326", "transform": Affine(1 / 3600, 0, 14.99, 0, -1 / 3600, 36.16)}
    dem = save("dem.tif", (1000 + 5 * cols).astype("i2"), **place)
    run("new", write("a.gpkg", SQUARES, kind=["Forest", "Lake", "Forest"]), "--field", "kind", "--dem", dem)
    run("render", "scene.toml", "-o", "out")
    assert read("out/observed.tif", None).shape == (2, 35, 30)
    # It rises 5 m in 25 m to the east, and the radar looks 11° north of that from 38°.
    slope = 5 / 25.0
    in_range = slope * np.cos(np.radians(11))
    theta = np.radians(38)
    cosine = (np.cos(theta) + in_range * np.sin(theta)) / np.hypot(1, slope)
    assert read("out/incidence.tif") == pytest.approx(np.degrees(np.arccos(cosine)), abs=0.05)
