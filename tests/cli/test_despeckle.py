import numpy as np
import pytest
import rasterio

from specklesim import despeckle, stats, write_render
from tests.support import data_file, plain_scene, read, run, same, save, textured


@pytest.mark.parametrize("name", ["gamma-map", "lee-sigma"])
def test_tags_give_quantity_and_looks_and_the_place_is_kept(name):
    grid = {"crs": "EPSG:32633", "pixel_size": 10}
    write_render(plain_scene(textured(), 600, 2.5, grid=grid, output={"quantity": "db"}), "r")
    assert (
        "db, looks 2.5" in run("despeckle", "r/observed.tif", "f.tif", "--filter", name, "--size", 5).stdout
    )
    with rasterio.open("r/observed.tif") as source, rasterio.open("f.tif") as result:
        assert (result.crs, result.transform, result.tags()["quantity"]) == (
            source.crs,
            source.transform,
            "db",
        )
        assert same(result.read(1), despeckle(source.read(1), name, 2.5, 5, quantity="db"))


def test_bands_integers_and_nodata():
    image = np.random.default_rng(0).integers(0, 40, (3, 30, 30), dtype=np.uint16)
    result = run(
        "despeckle", save("in.tif", image, nodata=0), "f.tif", "--filter", "lee", "--quantity", "amplitude"
    )
    assert "1 is assumed" in result.stderr
    assert same(read("f.tif", None), despeckle(image, "lee", 1, quantity="amplitude", nodata=0))


def test_a_real_single_look_complex_image():
    run("despeckle", source := data_file("s1_iw_slc_vv.tif"), "f.tif", "--filter", "frost", "--damping", 0.2)
    before, after = np.abs(read(source))[450:] ** 2, read("f.tif")[450:]
    assert after.mean() == pytest.approx(before.mean(), rel=0.02)
    assert stats.enl(after) > 3 * stats.enl(before)


def test_refusals_leave_nothing_behind(tmp_path):
    source = save("in.tif", np.float32([[-12, -9]]))
    assert "Is it in dB?" in run("despeckle", source, "f.tif", "--filter", "boxcar", status=2).stderr
    assert "is an input" in run("despeckle", source, source, "--filter", "boxcar", status=2).stderr
    assert "no such file" in run("despeckle", "no.tif", "f.tif", "--filter", "boxcar", status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]
