"""From a label image to the classes and names that `new` writes. Whatever it writes must render."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from rasterio.warp import transform

from specklesim import InputError, Scene, SpecklesimWarning, load_scene, render
from tests.support import data_file, placed, run, same, save

THIRDS = np.repeat(np.uint8([[1, 2, 3]]), 8, axis=1).repeat(16, axis=0)
NAMES = {1: "Forest", 2: "Open water", 3: "Built-up"}
KEYS = {"forest": 1, "open_water": 2, "built-up": 3}


def started(*arguments):
    """The scene that `new` writes, its render, and the warnings."""
    Path("s.toml").unlink(missing_ok=True)
    message = run("new", *arguments, "-o", "s.toml").stderr
    return load_scene("s.toml"), render("s.toml"), message


def labels_of(scene):
    return {name: region.label for name, region in scene.regions.items()}


def with_notes(xml):
    Path("a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{xml}</PAMRasterBand></PAMDataset>'
    )
    return save_beside_notes()


def save_beside_notes():
    save("b.tif", THIRDS).rename("a.tif")
    return "a.tif"


def categories(names=NAMES):
    listed = "".join(f"<Category>{name}</Category>" for name in ("", *names.values()))
    return with_notes(f"<CategoryNames>{listed}</CategoryNames>")


def attribute_table():
    columns = {"Count": 0, "Value": 0, "Note": 2, "Class_Name": 2}
    fields = "".join(
        f'<FieldDefn index="{n}"><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
        for n, (name, kind) in enumerate(columns.items())
    )
    rows = "".join(
        f'<Row index="{n}"><F>128</F><F>{label}</F><F>seen</F><F>{NAMES[label]}</F></Row>'
        for n, label in enumerate((3, 1, 2))
    )
    return with_notes(f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>")


def arcgis_table():
    fields = struct.pack("<11sc4xB15x", b"Value", b"N", 9) + struct.pack("<11sc4xB15x", b"NAME", b"C", 20)
    rows = "".join(f" {label:9}{name:20}" for label, name in NAMES.items()).encode()
    Path("a.tif.vat.dbf").write_bytes(struct.pack("<4xIHH20x", 3, 97, 30) + fields + b"\r" + rows)
    return save_beside_notes()


def netcdf_flags():
    flags = {"flag_values": np.int16([1, 2, 3]), "flag_meanings": "forest open_water built-up"}
    xarray.Dataset({"cover": (("y", "x"), THIRDS.astype("int16"), flags)}).to_netcdf("a.nc", engine="scipy")
    return "a.nc"


@pytest.mark.parametrize("make", [categories, attribute_table, arcgis_table, netcdf_flags])
def test_names_come_from_the_file(make):
    scene, image, message = started(make())
    assert labels_of(scene) == KEYS
    assert same(image.labels, THIRDS)
    assert not message
    assert sorted(KEYS, key=lambda name: scene.regions[name].level) == ["open_water", "forest", "built-up"]


def test_worldcover_names_its_own_classes():
    run("new", next(data_file("").glob("*worldcover*.tif")), "-o", "s.toml")
    assert "tree_cover" in load_scene("s.toml").regions


@pytest.mark.parametrize(
    "content",
    [
        b"1,Forest\n2,Open water\n3,Built-up",
        b"label,name\n1,Forest\n2,Open water\n3,Built-up\n9,Unused\n",
        "\ufeffName;Value\r\nForest;1\r\nOpen water;2\r\n\r\nBuilt-up;3\r\n;\r\n".encode(),
        "code\tcolour\tclass\n1\t#00ff00\tForest\n2\t#0000ff\tOpen water\n3\t#ff0000\tBuilt-up".encode(
            "utf-16"
        ),
        "код,имя\n1,Forest\n2,Open water\n3,Built-up".encode("utf-16-le"),
        "一,名\r\n1,Forest\r\n2,Open water\r\n3,Built-up".encode("utf-16-be"),
        b',label,name\n0,1.0,"Forest"\n1,2.0,"Open water"\n2,3.0,"Built-up"\n',
        b"1 Forest\n2 Open water\n3 Built-up\n",
    ],
)
def test_names_come_from_a_table(content):
    Path("legend.csv").write_bytes(content)
    assert labels_of(started(save("a.tif", THIRDS), "--legend", "legend.csv")[0]) == KEYS


def test_a_name_is_the_same_however_its_accents_are_stored():
    Path("legend.csv").write_text("1,Fore\u0302t\n2,Eau\n3,Ville", encoding="utf-8")
    assert "forêt" in started(save("a.tif", THIRDS), "--legend", "legend.csv")[0].regions


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("forest,water", "no line holds a label and a name"),
        ("1,forest\n2.5,water", 'line 2: "2.5" is no label'),
        ("1,forest\n1,water", 'line 2: label 1 is "forest" already'),
        ("7,forest", "not in the legend.csv legend"),
    ],
)
def test_a_bad_table_of_names(content, words):
    Path("legend.csv").write_text(content)
    assert words in run("new", save("a.tif", THIRDS), "--legend", "legend.csv", status=2).stderr


@given(
    st.lists(
        st.text(st.characters(exclude_categories=["Cc", "Cs", "Cn"])) | st.just("class 2"),
        min_size=3,
        max_size=3,
    )
)
def test_any_names_give_a_scene_that_renders(names):
    escaped = ("".join(f"&#{ord(letter)};" for letter in name) for name in names)
    scene = started(categories(dict(enumerate(escaped))))[0]
    assert list(labels_of(scene).values()) == [1, 2, 3]


@pytest.mark.parametrize(
    ("dtype", "marker"),
    [
        ("int32", -(2**31)),
        ("uint32", 2**32 - 1),
        ("float32", -3.4028235e38),
        ("float64", np.nan),
        ("int64", -(2**63)),
    ],
)
def test_undeclared_nodata(dtype, marker):
    values = THIRDS.astype(dtype)
    values[THIRDS == 3] = marker
    scene, image, _ = started(save("a.tif", values))
    assert list(labels_of(scene).values()) == [1, 2]
    assert same(np.isnan(image.sigma), THIRDS == 3)


@pytest.mark.parametrize("kind", ["geotiff", "cog", "vrt", "zarr"])
def test_large_labels_are_kept_in_every_format(kind):
    values = np.uint32([0, 7, 3_000_000_000, 3_000_000_001])[THIRDS]
    scene, image, _ = started(save("a.tif", values, **placed()))
    assert list(labels_of(scene).values()) == [7, 3_000_000_000, 3_000_000_001]
    run("render", "s.toml", "-o", "out", "--format", kind)
    again = render("out/recipe.toml")
    assert same(again.labels, values)
    assert same(again.observed, image.observed)
    run("verify", "s.toml", "--render", "out")


@pytest.mark.parametrize("count", [2, 4, 7])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_mask_for_each_class(count, axis):
    classes = np.arange(16 * 24).reshape(16, 24) // 48 % count
    np.save("a.npy", np.stack([classes == each for each in range(count)], axis).astype("float32"))
    assert same(started("a.npy")[1].labels, classes)


def test_bands_of_measurements_are_no_labels():
    path = save(
        "a.tif",
        [THIRDS, THIRDS * 2, THIRDS * 3],
        names=("2019", "cover", "quality"),
        photometric="MINISBLACK",
    )
    assert '2 "cover"' in run("new", path, status=2).stderr
    assert same(started(path, "--band", "cover")[1].labels, THIRDS * 2)


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_smoothed_colours_go_to_the_nearest_painted_one(name):
    large = Image.new("RGB", (512, 512), (30, 140, 40))
    ImageDraw.Draw(large).ellipse((40, 60, 330, 300), (20, 40, 200))
    ImageDraw.Draw(large).polygon([(300, 500), (500, 250), (480, 490)], (220, 30, 30))
    large.resize((128, 128), Image.Resampling.LANCZOS).save(name, quality=85)
    scene, image, message = started(name)
    assert len(scene.regions) == 3
    assert "goes to the nearest" in message
    painted = np.asarray(large.resize((128, 128), Image.Resampling.NEAREST)).argmax(axis=2)
    found = (image.labels[..., None] >> np.array([16, 8, 0]) & 255).argmax(axis=2)
    assert (found == painted).mean() > 0.99
    run("render", "s.toml", "-o", "out")
    assert same(render("out/recipe.toml").observed, image.observed)


@pytest.mark.parametrize("from_labels", [True, False])
def test_a_sensor_added_to_what_new_wrote_brings_its_looks(from_labels):
    run("new", *([save("a.tif", THIRDS)] if from_labels else []), "-o", "s.toml")
    assert load_scene("s.toml").speckle.looks == 3
    text = Path("s.toml").read_text().replace("[speckle]", '[speckle]\nsensor = "sentinel1-iw-grdh"')
    Path("s.toml").write_text(text)
    assert load_scene("s.toml").speckle.looks == 4.4
    as_first_released = "looks = 3                      # any real number from 0.5 up"
    Path("s.toml").write_text(re.sub("default_looks.*", as_first_released, text))
    with pytest.warns(SpecklesimWarning, match="overrides the looks"):
        assert load_scene("s.toml").speckle.looks == 3


def test_a_pixel_size_in_metres_on_a_grid_in_degrees():
    def scene(size):
        grid = {"width": 300, "height": 300, "crs": "EPSG:4326", "origin": [15, 42], "pixel_size": size}
        return Scene(grid=grid, regions={"a": {"mean": 1}})

    with pytest.raises(InputError, match=r'latitude -2,958.*"10 m"'):
        render(scene(10))
    place = render(scene("10 m")).transform
    corners = [place * corner for corner in ((150, 150), (151, 150), (150, 151))]
    east, north = np.array(transform("EPSG:4326", "EPSG:32633", *zip(*corners, strict=True)))
    assert np.hypot(east - east[0], north - north[0])[1:] == pytest.approx([10, 10], rel=0.004)
