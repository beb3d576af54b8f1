"""Each kind of product gives the pixels, the axes and the georeferencing that it was written with."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import zarr

import specklesim
from specklesim import InputError, SpecklesimWarning, despeckle, open_image
from specklesim.raster.gdal import open_dataset
from tests.images.products import (
    COMPLEX,
    DATES,
    GROUND,
    PLACE,
    SIDE,
    STACK,
    STACK_MEANS,
    dual_matrices,
    hdf5_product,
    hyp3_folders,
    hyp3_name,
    polsarpro_folder,
    saved,
    snap_product,
)
from tests.support import data_file, placed, read, run, same, save, speckle, zipped

I_AND_Q = np.array([COMPLEX.real, COMPLEX.imag])
GCOV = "science/LSAR/GCOV/grids/frequencyA"


def as_npy():
    np.save("a.npy", np.moveaxis(I_AND_Q, 0, -1))
    return "a.npy"


def as_iceye():
    with h5py.File("a.h5", "w") as file:
        file["s_i"], file["s_q"] = I_AND_Q.astype(np.int16)
        file["state_vectors"] = np.ones((9, 3))
    return "a.h5"


def as_two_files():
    for name, values in zip(("i_VV", "q_VV"), I_AND_Q, strict=True):
        saved(f"parts/{name}.tif", values)
    return "parts"


def as_gamma(values, image_format):
    values.tofile("a.slc")
    Path("a.slc.par").write_text(
        f"range_samples: {SIDE}\nazimuth_lines: {SIDE}\nimage_format: {image_format}\n"
    )
    return "a.slc"


COMPLEX_FORMS = {
    "channels last": as_npy,
    "named bands": lambda: saved("a.tif", I_AND_Q[::-1], names=["q_VV", "i_VV"]),
    "unnamed bands": lambda: saved("a.tif", I_AND_Q.astype(np.int16)),
    "two files": as_two_files,
    "SICD": lambda: save("a.nitf", I_AND_Q, driver="NITF", ICAT="SAR", ISUBCAT="I,Q"),
    "SNAP": lambda: snap_product("a", {"i_IW1_VV": COMPLEX.real, "q_IW1_VV": COMPLEX.imag}),
    "ICEYE": as_iceye,
    "ISCE": lambda: save("a.slc", COMPLEX, driver="ISCE"),
    "GAMMA": lambda: as_gamma(COMPLEX.astype(">c8"), "FCOMPLEX"),
    "GAMMA, swapped": lambda: as_gamma(COMPLEX.astype("<c8"), "FCOMPLEX"),
    "GAMMA, integers": lambda: as_gamma(np.moveaxis(I_AND_Q, 0, -1).astype(">i2"), "SCOMPLEX"),
}


@pytest.mark.parametrize("form", COMPLEX_FORMS)
def test_complex_data_in_any_form(form):
    path = COMPLEX_FORMS[form]()
    image = open_image(path)
    assert (image.quantity, image.looks) == ("complex", 1)
    assert same(image.read(), COMPLEX)
    run("despeckle", path, "out.tif", "--filter", "lee")
    np.testing.assert_allclose(read("out.tif"), despeckle(np.abs(COMPLEX) ** 2, "lee", 1), rtol=1e-5)


def test_one_part_of_complex_data_is_not_said_to_be_in_db():
    result = run("despeckle", saved("a.tif", COMPLEX.real), "out.tif", "--filter", "boxcar", status=2)
    assert "I or the Q" in result.output
    assert "--quantity" not in result.output


def test_real_ships_as_i_and_q_are_all_known_for_complex():
    with np.load(data_file("ships/chips.npz")) as file:
        chips = next(each for each in file.values() if each.dtype.kind == "c")
    assert {open_image([chip.real, chip.imag]).quantity for chip in chips} == {"complex"}


@pytest.mark.parametrize("looks", [4, 30])
def test_two_bands_in_db_are_not_taken_for_complex_data(looks):
    near_zero = 10 * np.log10(speckle(1.0, looks, shape=(2, SIDE, SIDE)))
    assert open_image(near_zero, quantity="db").shape == (2, SIDE, SIDE)
    assert open_image(saved("a.tif", near_zero, tags={"quantity": "db"})).shape == (2, SIDE, SIDE)
    assert open_image(I_AND_Q, quantity="db").quantity == "complex"


def as_files_of_dates(names):
    for date, images in zip(DATES, STACK, strict=True):
        saved(f"dates/S1_{date:%Y%m%d}.tif", images, names=names)
    return "dates"


def as_opera_rtc():
    for date, images in zip(DATES, STACK, strict=True):
        name = f"rtc/OPERA_L2_RTC-S1_T137-292322-IW1_{date:%Y%m%d}T015906Z_20250830T120333Z_S1A_30_v1.0"
        for layer, values in {
            "VV": images[0],
            "VH": images[1],
            "mask": np.ones((SIDE, SIDE), np.uint8),
        }.items():
            saved(f"{name}_{layer}.tif", values)
    return "rtc"


def as_dated_folders():
    for date, images in zip(DATES, STACK, strict=True):
        for name, values in zip(("vv", "vh"), images, strict=True):
            saved(f"S1A_IW_GRDH_1SDV_{date:%Y%m%d}T051500/measurement/iw-{name}.rtc.tiff", values)
    return "*/measurement/*.tiff"


def as_snap_stack():
    roles = ("mst", "slv1", "slv2", "slv3")
    order = (2, 0, 3, 1)  # the reference date need not be the first
    bands = {
        f"Sigma0_{name}_{role}_{DATES[date]:%d%b%Y}": STACK[date, channel]
        for role, date in zip(roles, order, strict=True)
        for channel, name in enumerate(("VV", "VH"))
    }
    return snap_product("stack", bands | {"elevation": GROUND})


def as_earth_engine():
    names = [
        f"S1A_IW_GRDH_1SDV_{date:%Y%m%d}T051500_AB12_{name}"
        for date in DATES
        for name in ("VV", "VH", "angle")
    ]
    angles = np.full((4, 1, SIDE, SIDE), 35, np.float32)
    return saved("gee.tif", np.concatenate([STACK, angles], axis=1), names=names)


def cube():
    centres = 30 * (np.arange(SIDE) + 0.5)
    coordinates = {
        "t": np.array(DATES, "datetime64[ns]") + np.timedelta64(5, "h"),
        "y": ("y", 4_000_000 - centres, {"standard_name": "projection_y_coordinate", "units": "m"}),
        "x": ("x", 500_000 + centres, {"standard_name": "projection_x_coordinate", "units": "m"}),
    }
    return xarray.Dataset(
        {"VH": (("t", "y", "x"), STACK[:, 1]), "VV": (("t", "y", "x"), STACK[:, 0])}, coordinates
    )


def as_netcdf():
    cube().to_netcdf("cube.nc", engine="scipy")
    return "cube.nc"


def as_netcdf_with_an_axis_of_polarizations():
    """NetCDF-4 is HDF5 whose axes are dimension scales."""
    axes = {name: each.variable for name, each in cube().coords.items()}
    days = [(date - DATES[0]).days for date in DATES]
    axes["t"] = xarray.Variable("t", days, {"units": f"days since {DATES[0]}"})
    axes["channel"] = xarray.Variable("channel", np.array(["VH", "VV"], object))
    with h5py.File("cube.nc", "w") as file:
        file["sigma0"] = STACK[:, ::-1]
        for dim, name in zip(file["sigma0"].dims, ("t", "channel", "y", "x"), strict=True):
            file[name] = axes[name].values
            file[name].attrs.update({key: np.bytes_(text) for key, text in axes[name].attrs.items()})
            file[name].make_scale(name)
            dim.attach_scale(file[name])
    return "cube.nc"


def as_zarr():
    cube().to_zarr("cube.zarr", consolidated=False)
    return "cube.zarr"


STACK_FORMS = {
    "HyP3 folders": hyp3_folders,
    "HyP3 by a pattern": lambda: f"{hyp3_folders()}/**/*",
    "HyP3 zipped": lambda: zipped(hyp3_folders()),
    "OPERA RTC": as_opera_rtc,
    "a file for each date": lambda: as_files_of_dates(["VV", "VH"]),
    "dates in folders": as_dated_folders,
    "SNAP": as_snap_stack,
    "Earth Engine": as_earth_engine,
    "NetCDF": as_netcdf,
    "NetCDF with an axis of polarizations": as_netcdf_with_an_axis_of_polarizations,
    "Zarr": as_zarr,
}


@pytest.mark.parametrize("form", STACK_FORMS)
def test_a_stack_in_any_form(form):
    source = STACK_FORMS[form]()
    image = open_image(source)
    assert image.dims == ("date", "polarization", "row", "column")
    assert image.dates == DATES
    assert image.polarizations == ("VV", "VH")
    assert same(image.read(), STACK)
    assert same(open_image(source, band="vh").read((3, 5, 20, 10)), STACK[:, 1, 5:15, 3:23])
    assert form == "SNAP" or image.transform == PLACE["transform"]

    run("despeckle", source, "out.tif", "--filter", "quegan", "--looks", 4)
    filtered = open_image("out.tif")
    assert filtered.dates == DATES
    assert form not in ("SNAP", "NetCDF") or same(read("out.tif", 2), filtered.read()[0, 1])
    assert same(filtered.read()[:, 1], despeckle(STACK[:, 1], "quegan", 4))


def test_a_classic_netcdf_axis_of_polarizations_is_not_taken_for_dates():
    cube().isel(t=0).to_dataarray("polarization", name="sigma0").to_netcdf("a.nc", engine="scipy")
    image = open_image("a.nc")
    assert image.dims == ("polarization", "row", "column")
    assert same(image.read(), STACK[0, ::-1])


@pytest.mark.parametrize("names", [["VV"], ["VV", "VH"]])
@pytest.mark.parametrize("width", [SIDE, SIDE - 9])
@pytest.mark.parametrize("rows", [1, -1])
def test_netcdf_that_is_stored_as_x_and_then_y_reads_as_the_usual_one(names, width, rows):
    usual = cube()[names].isel(x=slice(width))
    if len(names) == 1:
        usual.x.attrs["axis"] = "X"
    usual.isel(y=slice(None, None, rows)).transpose("t", "x", "y").to_netcdf("a.nc", engine="scipy")
    image = open_image("a.nc", band="VV")
    assert image.transform == PLACE["transform"]
    assert image.dates == DATES
    assert same(image.read(), STACK[:, 0, :, :width])
    assert same(image.read((3, 5, 20, 10)), STACK[:, 0, 5:15, 3:23])


@pytest.mark.parametrize("shape", [(40, 50, 30), (40, 50, 3, 2)])
def test_netcdf_whose_rows_would_be_taken_for_bands_is_refused(shape):
    array = xarray.DataArray(np.ones(shape), dims=("y", "x", "t", "pol")[: len(shape)])
    array.to_netcdf("a.nc", engine="scipy")
    with pytest.raises(InputError, match=r"a\.nc: its rows and columns are not its last two axes"):
        open_image("a.nc")
    array.transpose(..., "y", "x").to_netcdf("b.nc", engine="scipy")
    assert open_image("b.nc").shape == (*shape[2:], 40, 50)


def test_info_says_what_was_read_and_what_was_left_out():
    facts = json.loads(run("info", hyp3_folders(), "--json", "--window", 0, 0, 40, 30).stdout)
    expected = {"width": 40, "height": 30, "quantity": "intensity", "looks": None, "crs": "EPSG:32633"}
    assert facts | expected == facts
    assert facts["dates"] == list(map(str, DATES))
    assert facts["polarizations"] == ["VV", "VH"]
    assert len(facts["left_out"]) == 6 * len(DATES)
    assert "_inc_map.tif: it is no observed image of HyP3 RTC" in run("info", "rtc").stdout


def test_a_pattern_that_the_shell_expanded_gives_the_same():
    hyp3_folders()
    for suffix in ("_VV.tif.xml", ".README.md.txt"):
        Path("rtc", hyp3_name(DATES[0]), hyp3_name(DATES[0]) + suffix).write_text("notes")
    assert same(open_image(sorted(Path("rtc").glob("*/*"))).read(), STACK)


def test_two_unnamed_bands_on_each_date_are_channels():
    image = open_image(as_files_of_dates(None))
    assert image.polarizations == ("band 1", "band 2")
    assert same(despeckle(image, "quegan", 4)[:, 1], despeckle(STACK[:, 1], "quegan", 4))


@pytest.mark.parametrize(
    ("scale", "quantity", "convert"),
    [
        ("p", "intensity", np.array),
        ("a", "amplitude", np.sqrt),
        ("d", "db", lambda power: 10 * np.log10(power)),
    ],
)
def test_hyp3s_name_gives_the_quantity(scale, quantity, convert):
    image = open_image(saved(f"{hyp3_name(DATES[0], scale)}_VV.tif", convert(STACK[0, 0])))
    assert image.quantity == quantity
    np.testing.assert_allclose(image.read(), STACK[0, 0], rtol=1e-5)


def test_a_ratio_of_polarizations_is_left_out():
    image = open_image(saved("a.tif", [*STACK[0], STACK[0, 0] / STACK[0, 1]], names=["VV", "VH", "VV/VH"]))
    assert same(image.read(), STACK[0])
    assert image.left_out == ["a.tif, band VV/VH: it combines two polarizations"]


def test_bands_that_are_derived_are_left_out_by_their_names():
    names = ["VV", "VH", "ratio", "RVI", "localIncidenceAngle"]
    assert open_image(saved("a.tif", np.ones((5, 8, 8), np.float32), names=names)).polarizations == (
        "VV",
        "VH",
    )


def test_an_opera_cslc_has_its_place():
    path = hdf5_product(
        "OPERA_L2_CSLC-S1_T087_20240101T161651Z.h5", "data", {"VV": COMPLEX, "flattening_phase": GROUND}
    )
    image = open_image(path)
    assert same(image.read(), COMPLEX)
    assert (image.crs, image.transform) == tuple(PLACE.values())


def test_nisars_images_are_found_among_its_tables():
    metadata = "science/LSAR/GCOV/metadata"
    tables = [f"{metadata}/attitude/angularVelocity", f"{metadata}/calibrationInformation/frequencyA/HH/nes0"]
    path = hdf5_product(
        "a.h5", GCOV, {"HHHH": STACK[0, 0], "HVHV": STACK[0, 1], "numberOfLooks": GROUND}, others=tables
    )
    assert open_image(path).polarizations == ("HH", "HV")
    assert same(open_image(path, band="HH").read(), STACK[0, 0])
    with pytest.raises(InputError, match="HHHH") as error:
        open_image(path, band="VV")
    assert "angularVelocity" not in str(error.value)


def test_dates_on_different_grids_are_aligned():
    wide = speckle(np.full((2, SIDE, SIDE + 10), 0.1))
    hdf5_product("gcov_20240101.h5", GCOV, {"HHHH": wide[0, :, :SIDE]})
    hdf5_product("gcov_20240113.h5", GCOV, {"HHHH": wide[1, :, 10:]}, left=500_300)
    expected = wide[:, :, :SIDE].copy()
    expected[1, :, :10] = np.nan
    assert same(open_image("gcov_*.h5").read(), expected)
    assert "different grids" in run("despeckle", "gcov_*.h5", "out", "--filter", "quegan").stderr
    assert same(read("out/gcov_20240113.tif"), despeckle(expected, "quegan")[1])


def test_dates_that_cannot_be_aligned_are_refused():
    save("a_20240101.tif", STACK[0, 0])
    save("a_20240113.tif", STACK[1, 0, :50])
    with pytest.raises(InputError, match="put them on one grid"):
        open_image("a_*.tif")
    saved("a_20240101.tif", STACK[0, 0])
    saved("a_20240113.tif", STACK[1, 0], **placed(x=600_000, size=30))
    with pytest.raises(InputError, match="overlap"):
        open_image("a_*.tif")


def test_an_isce_image_in_radar_geometry_has_no_crs():
    save("a.slc", COMPLEX, driver="ISCE")
    assert open_image("a.slc").crs is None
    with pytest.raises(InputError, match=r"name the image itself, a\.slc"):
        open_image("a.slc.xml")


def test_a_zarr_store_with_no_names_for_its_axes():
    zarr.open_group("a.zarr", mode="w", zarr_format=2).create_array("VV", data=STACK[0, 0])
    assert same(open_image("a.zarr").read(), STACK[0, 0])


@pytest.mark.parametrize("order", "<>")
def test_a_polsarpro_folder_with_no_headers(order):
    matrices, elements = dual_matrices()
    folder = polsarpro_folder(
        "C2", {name: each.astype(f"{order}f4") for name, each in elements.items()}, "pp2"
    )
    image = open_image(folder)
    assert image.polarizations == ("VV", "VH")
    np.testing.assert_allclose(image.read(), matrices, atol=1e-8)
    np.testing.assert_allclose(open_image(folder, band="VH").read(), elements["C22"])


def test_a_raw_file_that_is_cut_short_is_refused():
    with pytest.raises(InputError, match=r"a\.slc\.par"):
        open_image(as_gamma(COMPLEX[:-1], "FCOMPLEX"))


def test_a_scattering_matrix_is_four_complex_channels():
    elements = {name: COMPLEX * (number + 1) for number, name in enumerate(("s11", "s21", "s12", "s22"))}
    image = open_image(polsarpro_folder("S2", elements, "full"))
    assert image.polarizations == ("HH", "HV", "VH", "VV")
    assert same(image.read(), np.array(list(elements.values())))


def matrices_as_snap(dates):
    roles = [f"mst_{DATES[0]:%d%b%Y}", f"slv1_{DATES[1]:%d%b%Y}", f"slv2_{DATES[2]:%d%b%Y}"]
    pairs = zip(roles, dates, strict=True)
    return snap_product(
        "a", {f"{name}_{role}": values for role, each in pairs for name, values in each.items()}
    )


def matrices_as_netcdf(dates):
    """Under the names that the library nd gives them."""
    names = {"C11": "C11", "C12_real": "C12__re", "C12_imag": "C12__im", "C22": "C22"}
    variables = {new: (("t", "y", "x"), [each[old] for each in dates]) for old, new in names.items()}
    xarray.Dataset(variables, cube().isel(t=slice(3)).coords).to_netcdf("a.nc", engine="scipy")
    return "a.nc"


@pytest.mark.parametrize("write", [matrices_as_snap, matrices_as_netcdf])
def test_matrices_on_several_dates(write):
    matrices, elements = zip(*map(dual_matrices, range(3)), strict=True)
    path = write(elements)
    image = open_image(path)
    assert image.dates == DATES[:3]
    np.testing.assert_allclose(image.read(), matrices, atol=1e-8)
    run("despeckle", path, "out.tif", "--filter", "boxcar")
    filtered = open_image("out.tif")
    assert filtered.dates == DATES[:3]
    np.testing.assert_allclose(filtered.read()[1], despeckle(matrices[1], "boxcar"), atol=1e-7)


def test_images_that_are_neither_dates_nor_polarizations_must_be_chosen():
    np.savez("a.npz", first=STACK[0, 0], second=STACK[1, 0])
    with pytest.raises(InputError, match="choose one with --band first"):
        open_image("a.npz")
    assert same(open_image("a.npz", band="second").read(), STACK[1, 0])


@pytest.mark.parametrize(
    ("output", "polarizations"),
    [
        ({"format": "geotiff", "quantity": "db"}, ["VV", "VH"]),
        ({"format": "geotiff", "quantity": "covariance", "split": True}, "quad"),
        ({"format": "cog", "quantity": "complex", "split": True}, ["HH", "HV"]),
        ({"format": "vrt", "quantity": "amplitude"}, "quad"),
        ({"format": "zarr", "quantity": "intensity"}, ["VV", "VH"]),
        ({"format": "zarr", "quantity": "covariance"}, ["VV", "VH"]),
        ({"format": "polsarpro", "quantity": "covariance"}, "quad"),
    ],
)
def test_each_format_that_we_write_is_read_back(output, polarizations):
    quantity = output["quantity"]
    looks = 1 if quantity == "complex" else 4
    scene = specklesim.Scene(
        grid={"width": 40, "height": 30, "crs": "EPSG:32633", "origin": [5e5, 4e6], "pixel_size": 30},
        regions={"a": {"mean": 0.1}},
        speckle={"looks": looks, "dates": DATES[:2], "polarizations": polarizations},
        output=output,
    )
    specklesim.write_render(scene, "render")
    made = specklesim.render(scene)
    image = open_image("render")
    assert (image.quantity, image.looks) == (quantity, looks)
    assert (image.dates, image.polarizations) == (DATES[:2], made.polarizations)
    assert (image.crs, image.transform) == tuple(PLACE.values())
    expected = {"db": 10 ** (made.observed / 10), "amplitude": made.observed**2}.get(quantity, made.observed)
    np.testing.assert_allclose(image.read(), expected, rtol=1e-5, atol=1e-8)


def test_every_command_reads_the_same_window():
    """On the left half the ground is −10 dB, and a command that read more would find −17 dB too."""
    for date, images in zip(
        DATES, np.concatenate([STACK, speckle(STACK_MEANS, seed=1)], axis=2), strict=True
    ):
        saved(f"dates/{date}.tif", images, names=["VV", "VH"])
    source = "dates"
    window = ("--window", 0, 0, SIDE // 2, 2 * SIDE)
    run("despeckle", source, "out.tif", "--filter", "lee", "--looks", 4, *window)
    with open_dataset(Path("out.tif")) as file:
        assert file.shape == (2 * SIDE, SIDE // 2)
    scores = json.loads(run("score", "out.tif", "--observed", source, "--json", *window).stdout)
    assert scores["ratio_mean@2024-02-06 VH"] == pytest.approx(1, abs=0.05)
    run("fit", source, "-o", "twin.toml", "--looks", 4, *window)
    twin = specklesim.render(specklesim.load_scene("twin.toml"))
    assert twin.sigma.shape[-2:] == (2 * SIDE, SIDE // 2)
    np.testing.assert_allclose(twin.sigma.mean(axis=(0, 2, 3)), [0.1, 0.02], rtol=0.03)
    run("benchmark", "--real", source, "--filter", "lee", *window)
    for command in (["info"], ["fit"], ["benchmark", "--real"]):
        assert "leaves the image" in run(*command, source, "--window", 60, 0, 10, 10, status=2).output


def test_a_filtered_image_beside_its_input_is_no_date():
    folder = as_files_of_dates(["VV", "VH"])
    run("despeckle", f"{folder}/S1_20240101.tif", f"{folder}/S1_20240101_lee.tif", "--filter", "boxcar")
    assert same(open_image(folder).read(), STACK)


def test_calibration_needs_a_product_with_tables():
    with pytest.raises(InputError, match="only a Sentinel-1 GRD"):
        open_image(saved("a.tif", STACK[0, 0]), calibrate="sigma0")


def test_fit_reads_matrices_and_takes_the_brighter_channel_for_vv():
    """SNAP's C11 of a Sentinel-1 product is VH, and nothing in its files says so."""
    _, elements = dual_matrices()
    flat = {name: values / GROUND for name, values in elements.items()}
    gains = {"C11": 0.01, "C12_real": 0.1, "C12_imag": 0.1, "C22": 1}
    path = snap_product("a", {name: gains[name] * values for name, values in flat.items()})
    with pytest.warns(SpecklesimWarning, match="band 2 is VV and band 1 is VH"):
        twin = specklesim.fit(path, looks=4)
    np.testing.assert_allclose(specklesim.render(twin).sigma.mean(axis=(1, 2)), [1, 0.01], rtol=0.03)
