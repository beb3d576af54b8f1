"""However an image was saved, it reads as the plain GeoTIFF does."""

import gzip
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.shutil
import xarray
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps
from rasterio.env import get_gdal_config
from scipy.io import savemat

from specklesim import InputError, Scene, SpecklesimWarning, despeckle, fit, render, score
from specklesim.base.blocks import Box
from specklesim.raster.gdal import flat_memory, open_dataset
from specklesim.raster.reading.reader import Raster
from tests.support import data_file, placed, read, run, same, save, speckle, zipped

VV, VH = speckle(0.1, shape=(20, 30)), speckle(0.02, seed=1, shape=(20, 30))


def netcdf(**variables):
    xarray.Dataset(
        {name: (("t", "y", "x")[-each.ndim :], each) for name, each in variables.items()}
    ).to_netcdf("a.nc", engine="scipy")
    return "a.nc"


def hdf5(name="a.h5", **variables):
    with h5py.File(name, "w", userblock_size=512 * name.endswith(".mat")) as file:
        file.update({f"science/{key}" if name == "a.h5" else key: each for key, each in variables.items()})
    return name


def matlab_7_3(**variables):
    with open(hdf5("a.mat", **{name: each.T for name, each in variables.items()}), "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "a.mat"


def matlab(**variables):
    savemat("a.mat", {"looks": 4, "note": "text", **variables})
    return "a.mat"


def npz(**variables):
    np.savez_compressed("a.npz", **variables)
    return "a.npz"


def snap(**bands):
    Path("a.data/tie_point_grids").mkdir(parents=True)
    save("a.data/tie_point_grids/latitude.img", VV[:2], driver="ENVI")
    for name, values in bands.items():
        save(f"a.data/Sigma0_{name.upper()}.img", values, driver="ENVI")
    Path("a.dim").write_text("<Dimap_Document/>")
    return "a.data"


def safe(**bands):
    Path("a.SAFE/measurement").mkdir(parents=True)
    for name, values in bands.items():
        save(f"a.SAFE/measurement/cal-{name}-001.tiff", values)
    return "a.SAFE"


def envi(**bands):
    save("a.img", list(bands.values()), driver="ENVI", names=tuple(bands))
    return "a.hdr"


FORMS = {
    "tiff": lambda **bands: save("a.tif", list(bands.values()), names=tuple(bands)),
    "netcdf": netcdf,
    "hdf5": hdf5,
    "matlab": matlab,
    "matlab 7.3": matlab_7_3,
    "npz": npz,
    "envi": envi,
    "snap": snap,
    "snap's .dim": lambda **bands: snap(**bands) and "a.dim",
    "safe": safe,
    "zipped tiffs": lambda **bands: zipped(*(save(f"{name}.tif", each) for name, each in bands.items())),
    "zipped netcdf": lambda **bands: zipped(netcdf(**bands)),
    "zipped envi": lambda **bands: zipped(envi(**bands), "a.img"),
    "zipped snap": lambda **bands: zipped(snap(**bands), "a.dim"),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_image_opens_with_or_without_its_name(form):
    path = FORMS[form](vh=VH)
    for choice in ([], ["--band", "vh"], ["--band", 1]):
        run("despeckle", path, "f.tif", "--filter", "boxcar", *choice)
        assert same(read("f.tif"), despeckle(VH, "boxcar"))
    assert (
        'no band "hh"'
        in run("despeckle", path, "f.tif", "--filter", "boxcar", "--band", "hh", status=2).stderr
    )


@pytest.mark.parametrize("form", FORMS)
def test_of_two_images_the_one_named_is_read_and_none_by_default(form):
    path = FORMS[form](vv=VV, vh=VH)
    with pytest.raises(InputError, match=r"(?i)regions\.a\.mean: .*vh.*band"):
        Scene(regions={"a": {"mean": str(path)}})
    scene = Scene(regions={"a": {"mean": {"image": path, "band": "VH"}}})
    assert same(render(scene).sigma, VH)
    run("despeckle", path, "f.tif", "--filter", "boxcar", "--band", "vh", "--band", "VV")
    assert same(read("f.tif", None), despeckle([VH, VV], "boxcar"))
    with open_dataset(Path("f.tif")) as file:
        assert ["vh" in name.lower() for name in file.descriptions] == [True, False]
    with Raster(Path(path), "vh") as raster:
        assert same(pickle.loads(pickle.dumps(raster)).read_floats(Box(3, 5, 9, 2)), VH[5:7, 3:12])


@pytest.mark.parametrize("form", [netcdf, hdf5, matlab, matlab_7_3, npz])
def test_a_band_of_a_variable(form):
    stack = np.array([VV, VH])
    path = form(other=VV, stack=np.moveaxis(stack, 0, 2) if form in (matlab, matlab_7_3, hdf5) else stack)
    with Raster(Path(path), "stack:2") as raster:
        assert raster.bands == 1
        assert same(raster.read_floats(raster.box), VH)


@pytest.mark.parametrize("form", [hdf5, matlab, matlab_7_3])
def test_complex_variables(form):
    values = (VV + 1j * VH).astype("c8")
    if form is matlab_7_3:
        values = values.view([("real", "f4"), ("imag", "f4")])
    with Raster(Path(form(slc=values))) as raster:
        assert same(raster.read_floats(raster.box), VV + 1j * VH)


def test_netcdf_keeps_its_place_scale_and_gaps():
    rasterio.shutil.copy(save("a.tif", VV, **placed()), "gdal.nc", driver="netCDF")
    with Raster(Path("gdal.nc")) as raster:
        assert same(raster.read_floats(raster.box), VV)
        assert raster.georef.transform == placed()["transform"]
    data = xarray.Dataset(
        {"v": (("lat", "lon"), np.where(VV > 0.15, np.nan, VV))}, {"lat": range(20), "lon": range(30)}
    )
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -1}
    data.to_netcdf("packed.nc", engine="scipy", encoding={"v": packing})
    with Raster(Path("packed.nc")) as raster:  # its latitudes rise, and a map has north at the top
        np.testing.assert_allclose(raster.read_floats(raster.box), data["v"].values[::-1], atol=1e-4)


def test_a_real_snap_folder():
    run("despeckle", folder := data_file("s1_c2_snap"), "f.tif", "--filter", "boxcar", "--band", "C22")
    before, after = read(folder / "C22.img"), read("f.tif")
    assert after.mean() == pytest.approx(before.mean(), rel=0.02)
    assert (after[before == 0] == 0).mean() > 0.99
    assert "--band C11" in run("despeckle", folder, "f.tif", "--filter", "lee", status=2).stderr


def test_nothing_takes_the_first_band_in_silence():
    path = save("a.tif", [VV, VH], names=("VV", "VH"))
    with pytest.warns(SpecklesimWarning, match=r'1 "VV", 2 "VH".*--band.*first is used'):
        assert score(despeckle(VV, "boxcar"), path)["ratio_mean"] == pytest.approx(1, abs=0.03)
    with (
        pytest.warns(SpecklesimWarning, match="first is used"),
        pytest.raises(InputError, match="valid pixels"),
    ):
        fit(save("b.tif", [VV, VH], names=("before", "after")), "twin.toml")
    pages = [Image.fromarray(each) for each in (VV, VH)]
    pages[0].save("pages.tif", save_all=True, append_images=pages[1:])
    assert "first is used" in run("despeckle", "pages.tif", "f.tif", "--filter", "boxcar").stderr
    run("despeckle", "pages.tif", "f.tif", "--filter", "boxcar", "--band", 2)
    assert same(read("f.tif"), despeckle(VH, "boxcar"))


def test_score_pairs_bands_by_name():
    path = save("a.tif", [VV, VH, VV * 0 + 38], names=("VV", "VH", "angle"))
    assert "--band VV --band VH" in run("despeckle", path, "all.tif", "--filter", "boxcar").stderr
    run("despeckle", path, "vh.tif", "--filter", "boxcar", "--band", 2)
    wanted = pytest.approx(score(despeckle(VH, "boxcar"), VH))
    assert score("vh.tif", path) == wanted
    assert score("vh.tif", path, band=2) == wanted
    assert score("all.tif", path, band="vh") == wanted
    with pytest.raises(InputError, match='its band is "VH"'):
        score("vh.tif", path, band="VV")
    with pytest.raises(InputError, match='no band "HH"'):
        score("all.tif", path, band="HH")


@pytest.mark.parametrize("options", [{}, {"photometric": "RGB"}])
def test_three_float_bands_are_no_colour(options):
    with pytest.raises(InputError, match=r"has 3 bands.*band = 1"):
        Scene(regions={"a": {"mean": save("a.tif", [VV, VH, VV], **options)}})
    assert same(render(Scene(regions={"a": {"mean": save("grey.tif", [VV] * 3, **options)}})).sigma, VV)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_upright(orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    picture = Image.fromarray(np.add.outer(np.arange(20) * 9, np.arange(30)).astype("uint8"))
    picture.save(f"a.{suffix}", exif=exif, **({"quality": 100} if suffix == "jpg" else {}))
    picture.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(picture))
    scene = Scene(regions={"a": {"mean": f"a.{suffix}"}})
    np.testing.assert_allclose(render(scene).sigma, upright, atol=1.01)
    np.testing.assert_allclose(render(scene, (3, 5, 11, 7)).sigma, upright[5:12, 3:14], atol=1.01)


def test_a_file_with_no_place_gets_none():
    Image.fromarray(np.ones((9, 9), "uint8")).save("a.pgm")
    assert render(Scene(grid={"labels": "a.pgm"}, regions={"a": {"mean": 1}})).transform is None


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.tif", b"", "is empty"),
        ("a.tif", b"version https://git-lfs", "git lfs pull"),
        ("a.tif", b"<!DOCTYPE html><html>Sign in", "web page"),
        ("a.tif", b"II*\0junk", "TIFF that is damaged"),
        ("a.tif.gz", gzip.compress(b"II*\0"), "unpack it"),
        ("a.zip", b"PK\3\4junk", "zip archive that is damaged"),
        ("a.img", bytes(999), "ENVI .hdr"),
        ("a.hdr", b"ENVI", "no data such as a.img"),
        ("a.mat", b"MATLAB 5.0 junk", "MATLAB file"),
        ("a.nc", b"CDF\1junk", "NetCDF file"),
        ("a.npy", b"\x93NUMPYjunk", "cut short"),
        ("a.pkl", pickle.dumps(1), "can run code"),
        ("a.zarr/zarr.json", b"{}", "Zarr store"),
        ("a/b.tif", b"", "is a folder; name an image in it, such as a/b.tif"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(name, content, words):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content)
    path = Path(name).parts[0]
    message = run("new", path, status=2).stderr
    assert message.startswith(f"error: {path}: ")
    assert words in message


@given(st.sampled_from(["netcdf", "hdf5", "matlab", "npz", "zipped tiffs", "tiff"]), st.floats(0, 0.95))
def test_a_file_cut_short_is_refused_cleanly_or_reads_right(form, share):
    Path("a.tif").unlink(missing_ok=True)
    path = Path(FORMS[form](vh=VH, vv=VV))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        with Raster(path, "vh") as raster:
            assert same(raster.read_floats(raster.box), VH)
    except InputError as error:
        assert f"{path}: " in str(error)


@pytest.mark.parametrize(
    ("form", "data"), [(envi, "a.img"), (netcdf, "a.nc"), (snap, "a.data/Sigma0_VH.img")]
)
def test_where_gdal_would_read_zeros_for_a_missing_end_the_file_is_refused(form, data):
    path = form(vv=VV, vh=VH)
    if form is envi:
        rasterio.shutil.copy(data, "a.vrt", driver="VRT")
    Path(data).write_bytes(Path(data).read_bytes()[:-8])
    for name in [path, *Path().glob("*.vrt")]:
        assert (
            "cut short" in run("despeckle", name, "f.tif", "--filter", "boxcar", "--band", 1, status=2).stderr
        )


def test_the_cache_grows_to_hold_a_row_of_strips():
    for tiled in (True, False):
        with open_dataset(
            Path("a.tif"),
            "w",
            width=36_000,
            height=600,
            count=1,
            dtype="float32",
            tiled=tiled,
            sparse_ok=True,
        ):
            pass
        with flat_memory(), Raster(Path("a.tif")) as raster:
            raster.read(Box(0, 0, 512, 512))
            assert (get_gdal_config("GDAL_CACHEMAX") > 36_000 * 512 * 4) != tiled
