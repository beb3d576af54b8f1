import numpy as np
import pytest
from PIL import Image, ImageDraw

from specklesim import InputError, Scene, render, write_render
from tests.support import run, same, save

LABELS = (np.add.outer(np.arange(40) // 7, np.arange(60) // 11) % 3 + 1).astype(np.uint8)
VOID = np.zeros(LABELS.shape, bool)
VOID[:5, :9] = True
ALPHA = np.where(VOID, 0, 255).astype(np.uint8)
COLOURS = np.array([(9, 9, 9), (255, 0, 0), (0, 0, 200), (200, 200, 200)], np.uint8)
HEX = ("#FF0000", "#0000c8", "#c8c8c8")


def scene(path, labels=(1, 2, 3), **grid):
    regions = {f"r{i}": {"label": label, "mean": i + 1} for i, label in enumerate(labels)}
    return Scene(grid={"labels": path, **grid}, regions=regions)


def picture(array, name="l.png", palette=None, **options):
    image = Image.fromarray(array)
    if palette is not None:
        image.putpalette(palette.ravel().tolist())
    image.save(name, **options)
    return name


def npy(array):
    np.save("l.npy", array)
    return "l.npy"


def holed(value, dtype):
    return np.where(VOID, value, LABELS.astype(dtype)).astype(dtype)


FORMS = {
    "declared": lambda: scene(save("l.tif", holed(255, "uint8"), nodata=255)),
    "undeclared": lambda: scene(save("l.tif", holed(0, "uint8")), nodata=0),
    "mask": lambda: scene(save("l.tif", LABELS, mask=~VOID)),
    "16-bit": lambda: scene(picture(holed(0, "uint16") * 1000), (1000, 2000, 3000), nodata=0),
    "signed": lambda: scene(save("l.tif", -holed(9999, "int16"), nodata=-9999), (-1, -2, -3)),
    "int8": lambda: scene(save("l.tif", -holed(100, "int8"), nodata=-100), (-1, -2, -3)),
    "uint32": lambda: scene(save("l.tif", holed(2**32 - 1, "uint32"), nodata=2**32 - 1)),
    "float nan": lambda: scene(save("l.tif", holed(np.nan, "float32"))),
    "float lowest": lambda: scene(
        save("l.tif", holed(-3.4028235e38, "float32"), nodata=-3.4028234663852886e38)
    ),
    "float -9999": lambda: scene(save("l.tif", holed(-9999, "float64"), nodata=-9999)),
    "grey alpha": lambda: scene(picture(np.dstack([LABELS, ALPHA]))),
    "grey as rgba": lambda: scene(picture(np.dstack([LABELS] * 3 + [ALPHA]))),
    "palette": lambda: scene(picture(holed(0, "uint8"), palette=COLOURS, transparency=0)),
    "palette by colour": lambda: scene(picture(holed(0, "uint8"), palette=COLOURS), HEX, nodata="#090909"),
    "rgb": lambda: scene(picture(COLOURS[holed(0, "uint8")], transparency=(9, 9, 9)), HEX),
    "rgb 16-bit": lambda: scene(
        save("l.tif", np.moveaxis(COLOURS[LABELS], 2, 0) * np.uint16(257), mask=~VOID), HEX
    ),
    "rgba": lambda: scene(picture(np.dstack([COLOURS[LABELS], ALPHA])), HEX),
    "npy int64": lambda: scene(npy(holed(-1, "int64")), nodata=-1),
    "npy float": lambda: scene(npy(np.asfortranarray(holed(np.nan, ">f8")))),
    "npy rgba": lambda: scene(npy(np.dstack([COLOURS[LABELS], ALPHA])), HEX),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_image_and_a_recipe_that_repeats_it(form):
    made = FORMS[form]()
    image = render(made)
    assert same(image.sigma, np.where(VOID, np.nan, LABELS))
    assert same(np.isnan(image.observed), VOID)
    write_render(made, "out")
    assert same(render("out/recipe.toml").observed, image.observed)


@pytest.mark.parametrize("size", [(180, 120), (97, 53), (20, 8)])
def test_resampling_takes_the_nearest_pixel(size):
    got = render(scene(npy(LABELS), width=size[0], height=size[1])).labels
    rows, cols = (
        ((np.arange(new) + 0.5) * old / new).astype(int)
        for new, old in zip(size[::-1], LABELS.shape, strict=True)
    )
    assert same(got, LABELS[np.ix_(rows, cols)])


def test_labels_with_no_region_are_listed_with_counts():
    with pytest.raises(
        InputError, match=rf'no region: 3 \({(LABELS == 3).sum()} pixels\)\. Give .*"rest".*nodata'
    ):
        render(scene(npy(LABELS), (1, 2)))
    assert (render(scene("l.npy", (1, "rest"))).sigma[LABELS > 1] == 2).all()


@pytest.mark.parametrize("damage", ["antialiasing", "jpeg", "jpeg as png"])
def test_damage_is_named(damage):
    image = Image.new("RGB", (400, 400), HEX[0])
    ImageDraw.Draw(image).ellipse((50, 70, 330, 300), HEX[1])
    name = "l.jpg" if damage == "jpeg" else "l.png"
    if damage == "antialiasing":
        image.resize((100, 100), Image.Resampling.BOX).save(name)
    else:
        image.save("l.jpg")
        Image.open("l.jpg").copy().save(name)
    with pytest.raises(InputError, match=r'"#\w{6}" .*antialiasing or JPEG damage'):
        render(scene(name, HEX[:2]))


def test_a_colour_and_its_palette_index_are_one_label():
    with pytest.raises(InputError, match='already belongs to region "r0"'):
        render(scene(picture(LABELS, palette=COLOURS), (1, "#ff0000", "rest")))


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (LABELS / 2, "holds 0.5 at column 0, row 0"),
        (LABELS[0], "rows and columns"),
        (LABELS * 1j, "integers"),
    ],
)
def test_arrays_that_are_no_labels(array, words):
    assert words in run("new", npy(array), status=2).stderr


def test_a_file_cut_short():
    path = save("l.tif", np.ones((900, 900), np.uint8))
    path.write_bytes(path.read_bytes()[:300_000])
    assert "damaged or cut short" in run("new", path, status=2).stderr
