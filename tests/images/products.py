"""Small products in the forms in which they are delivered, written by GDAL, h5py and NumPy alone."""

import datetime
import shutil
from pathlib import Path

import h5py
import numpy as np
from rasterio.crs import CRS
from rasterio.windows import Window

import specklesim
from specklesim.raster.gdal import open_dataset
from tests.support import data_file, placed, save, speckle, zipped

SIDE = 64
GROUND = np.tile(np.where(np.arange(SIDE) < SIDE // 2, 0.1, 0.02), (SIDE, 1))
PLACE = placed(size=30)
DATES = tuple(datetime.date(2024, 1, 1) + datetime.timedelta(12 * step) for step in range(4))
#: As (date, polarization, row, column), in VV and VH.
STACK_MEANS = np.broadcast_to(GROUND * np.reshape([1, 0.2], (2, 1, 1)), (4, 2, SIDE, SIDE))
STACK = speckle(STACK_MEANS)
#: Integers, so that every type of pixel holds them exactly.
_PARTS = np.rint(np.random.default_rng(1).normal(size=(2, SIDE, SIDE)) * np.sqrt(5e4 * GROUND))
COMPLEX = (_PARTS[0] + 1j * _PARTS[1]).astype(np.complex64)

ROME = "rome/S1B_IW_GRDH_1SDV_20211223T051122_20211223T051147_030148_039993_5371.SAFE"
DOWNLOAD = "S1B_IW_GRDH.zip"


def saved(path, values, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return save(path, values, **{"driver": "GTiff", **PLACE, **options})


def snap_product(name, bands):
    Path(f"{name}.data").mkdir()
    for band, values in bands.items():
        save(f"{name}.data/{band}.img", values.astype(np.float32), names=[band], driver="ENVI")
    Path(f"{name}.dim").write_text("<Dimap_Document/>")
    return f"{name}.dim"


def hdf5_product(path, group, images, left=500_000, others=()):
    """As NISAR and OPERA place their images: by dimension scales and a grid mapping. `others` are tables."""
    with h5py.File(path, "w") as file:
        file.attrs["Conventions"] = np.bytes_("CF-1.8")
        grid = file.create_group(group)
        centres = 30 * (np.arange(SIDE) + 0.5)
        for axis, values in {"x": left + centres, "y": 4_000_000 - centres}.items():
            scale = grid.create_dataset(f"{axis}_coordinates", data=values)
            scale.make_scale()
            scale.attrs["standard_name"] = np.bytes_(f"projection_{axis}_coordinate")
            scale.attrs["units"] = np.bytes_("m")
        mapping = grid.create_dataset("projection", data=np.int32(32633))
        mapping.attrs["spatial_ref"] = np.bytes_(CRS.from_epsg(32633).to_wkt())
        mapping.attrs["grid_mapping_name"] = np.bytes_("universal_transverse_mercator")
        for name, values in images.items():
            image = grid.create_dataset(name, data=values)
            image.dims[0].attach_scale(grid["y_coordinates"])
            image.dims[1].attach_scale(grid["x_coordinates"])
            image.attrs["grid_mapping"] = np.bytes_("projection")
        for name in others:
            file[name] = np.ones((9, 3))
    return path


def hyp3_name(date, scale="p"):
    return f"S1A_IW_{date:%Y%m%d}T051500_DVP_RTC30_G_g{scale}uned_A1B2"


def hyp3_folders():
    for date, images in zip(DATES, STACK, strict=True):
        name = hyp3_name(date)
        layers = {"VV": images[0], "VH": images[1]}
        layers |= dict.fromkeys(
            ["area", "dem", "inc_map", "ls_map", "rgb"], np.ones((SIDE, SIDE), np.float32)
        )
        for layer, values in layers.items():
            saved(f"rtc/{name}/{name}_{layer}.tif", values, nodata=0)
        save(f"rtc/{name}/{name}.png", np.ones((8, 8), np.uint8), driver="PNG")
    return "rtc"


def polsarpro_folder(name, elements, polar_type):
    """With no ENVI headers, as PolSARpro itself needs none."""
    Path(name).mkdir()
    keys = {"Nrow": SIDE, "Ncol": SIDE, "PolarCase": "monostatic", "PolarType": polar_type}
    Path(name, "config.txt").write_text(
        "---------\n".join(f"{key}\n{value}\n" for key, value in keys.items())
    )
    for element, values in elements.items():
        values.tofile(f"{name}/{element}.bin")
    return name


def dual_matrices(seed=0):
    """Return (2, 2, rows, cols) of four looks, and its elements."""
    parts = np.random.default_rng(seed).normal(size=(2, 2, 4, SIDE, SIDE)) * np.sqrt(GROUND / 2)
    looks = parts[0] + 1j * parts[1]
    matrices = (np.einsum("ilrc,jlrc->ijrc", looks, looks.conj()) / 4).astype(np.complex64)
    elements = {
        "C11": matrices[0, 0].real,
        "C12_real": matrices[0, 1].real,
        "C12_imag": matrices[0, 1].imag,
        "C22": matrices[1, 1].real,
    }
    return matrices, elements


def rome_grd(windows, intensity=None):
    """Copy a real product's annotation, and give it pixels in these (col, row, width, height). The rest is zeros."""
    product = Path(shutil.copytree(data_file(ROME), Path(ROME).name, copy_function=shutil.copyfile))
    for folder in (product, *(path for path in product.rglob("*") if path.is_dir())):
        folder.chmod(0o755)
    (measurement,) = product.glob("measurement/*.tiff")
    with open_dataset(measurement) as file:
        layout = {"width": file.width, "height": file.height, "count": 1, "dtype": "uint16"}
    measurement.unlink()
    with open_dataset(measurement, "w", driver="GTiff", tiled=True, sparse_ok=True, **layout) as file:
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION="Sentinel-1B IW GRD HR L1")  # by which OTB knows it
        for seed, (col, row, width, height) in enumerate(windows):
            amplitude = 100 * np.sqrt(
                speckle(1.0, 4.4, seed, (height, width)) if intensity is None else intensity
            )
            file.write(np.rint(amplitude).astype(np.uint16), 1, window=Window(col, row, width, height))
    return product, measurement


def download_for(page):
    """Make the Sentinel-1 download that a page of the docs starts from, with fields and lakes in the window that it uses."""
    if DOWNLOAD not in page:
        return
    scene = specklesim.Scene(
        grid={"width": 384, "height": 192},
        mosaic={"field_size": 40},
        regions={"water": {"mean_db": -4}, "crops": {"mean_db": 7}},
        speckle={"sensor": "sentinel1-iw-grdh"},
    )
    product, _ = rome_grd([(9000, 5000, 384, 192)], specklesim.render(scene).observed)
    Path(zipped(product)).rename(DOWNLOAD)
