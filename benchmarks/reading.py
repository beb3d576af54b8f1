"""Reading large files: a striped TIFF against a tiled one, and a whole Sentinel-1 frame against Orfeo ToolBox."""

import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from measure import COMMAND, DATA, heading, process, row
from rasterio.windows import Window

HEIGHT = 1024
#: 512 rows of float32 fit in the cache's 64 MB at the first width, and not at the second.
WIDTHS = (30_000, 36_000)
LAYOUTS = {"tiled": {"tiled": True, "blockxsize": 512, "blockysize": 512}, "striped": {}}


def write(path, width, layout):
    pixels = np.random.default_rng(0).standard_exponential((1, HEIGHT, width), dtype=np.float32)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 3e5, 0, -10, 5e6)}
    shape = {"width": width, "height": HEIGHT, "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", compress="deflate", zlevel=1, **shape, **place, **layout) as file:
        file.write(pixels)


def striped_files():
    heading("Striped files, whole process", "Command", "Width", "s", "Peak MB", "Tiled, s", "Over tiled")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source, scene = folder / "image.tif", folder / "scene.toml"
        scene.write_text('regions.all.mean = "image.tif"')
        commands = {
            "`despeckle`, `tv` of one step": [
                *("despeckle", source, folder / "filtered.tif", "--looks", 1),
                *("--filter", "tv", "--iterations", 1),
            ],
            "`render`, with it as the mean": ["render", scene, "-o", folder / "render"],
        }
        for width in WIDTHS:
            found = {}
            for kind, layout in LAYOUTS.items():
                write(source, width, layout)
                for title, arguments in commands.items():
                    found[title, kind] = np.median([process(*COMMAND, *arguments) for _ in range(3)], axis=0)
            for title in commands:
                time, memory = found[title, "striped"]
                tiled, _ = found[title, "tiled"]
                row(title, f"{width:,}", time, round(memory), tiled, time / tiled)


def write_frame(annotation, product):
    """Copy a real product, and fill its image with speckle, in uncompressed strips as ESA delivers it."""
    shutil.copytree(annotation, product, copy_function=shutil.copyfile)
    for folder in (product, *product.glob("**/")):
        folder.chmod(0o755)
    (measurement,) = product.glob("measurement/*.tiff")
    with rasterio.open(product / "manifest.safe") as file:
        points, crs = file.gcps
        height, width = file.shape
    measurement.unlink()
    random = np.random.default_rng(0)
    layout = {"width": width, "height": height, "count": 1, "dtype": "uint16", "gcps": points, "crs": crs}
    with rasterio.open(measurement, "w", driver="GTiff", **layout) as file:
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION="Sentinel-1B IW GRD HR L1")  # by which OTB knows it
        for top in range(0, height, HEIGHT):
            rows = min(HEIGHT, height - top)
            amplitude = 60 * np.sqrt(random.standard_gamma(4.4, (rows, width), dtype=np.float32))
            file.write(amplitude.astype(np.uint16), 1, window=Window(0, top, width, rows))
    return measurement


def as_downloaded(product):
    """Zip a product of VV, with a copy of each of its files standing in for the VH that its manifest lists."""
    archive = product.with_suffix(".zip")
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as download:
        for path in sorted(product.rglob("*.*")):
            name = path.relative_to(product.parent).as_posix()
            download.write(path, name)
            if "-vv-" in name:
                content = path.read_bytes()
                if path.suffix == ".xml":
                    content = content.replace(b">VV<", b">VH<")
                download.writestr(name.replace("-vv-", "-vh-").replace("-001.", "-002."), content)
    return archive


def whole_frame():
    heading(
        "A Sentinel-1 frame to despeckled σ⁰",
        "By",
        "s",
        "Peak MB",
        "OTB's time over this, for each polarization",
    )
    annotation = next((DATA / "rome").glob("*.SAFE"), None)
    if not annotation or not shutil.which("otbcli_SARCalibration"):
        return row("skipped: it needs OTB, and rome/ in SPECKLESIM_TEST_DATA", *[""] * 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        product = folder / annotation.name
        measurement = write_frame(annotation, product)
        archive = as_downloaded(product)
        calibrated, target = folder / "calibrated.tif", folder / "filtered.tif"
        lee = ["-filter", "lee", "-filter.lee.rad", 3, "-filter.lee.nblooks", 4.4]
        steps = [
            [
                "otbcli_SARCalibration",
                "-in",
                measurement,
                "-out",
                calibrated,
                "-lut",
                "sigma",
                "-removenoise",
                1,
            ],
            ["otbcli_Despeckle", "-in", calibrated, "-out", target, *lee],
        ]
        times, memories = zip(*(process(*step, env={"PROJ_NETWORK": "OFF"}) for step in steps), strict=True)
        calibrated.unlink()
        row("OTB's `SARCalibration` and `Despeckle`, VV", sum(times), round(max(memories)), 1.0)
        # The network comes nearest to the 600 MB in which a frame should stream.
        runs = [("lee", product), ("lee", archive), ("unet", archive)]
        for method, source in runs:
            target.unlink()
            options = ["--filter", method, "--calibrate", "sigma0", "--denoise"]
            time, memory = process(*COMMAND, "despeckle", source, target, *options)
            with rasterio.open(target) as filtered:
                name = f"`despeckle` by `{method}`, {'VV and VH' if filtered.count == 2 else 'VV'} from the {source.suffix}"
                row(name, time, round(memory), filtered.count * sum(times) / time)


if __name__ == "__main__":
    striped_files()
    whole_frame()
