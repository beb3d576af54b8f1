"""A VRT that shows many GeoTIFF tiles as one raster."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd

from specklesim.base.blocks import Box
from specklesim.base.staging import MARK
from specklesim.raster.formats.geotiff import Layout
from specklesim.raster.georeferencing.georef import Georef
from specklesim.version import __version__


def _add_metadata(root: Element, items: Mapping[str, object], **domain: str) -> None:
    metadata = SubElement(root, "Metadata", domain)
    for key, value in items.items():
        SubElement(metadata, "MDI", key=key).text = str(value)


def _add_georef(root: Element, georef: Georef) -> None:
    wkt = georef.crs.to_wkt() if georef.crs else ""
    if georef.gcps:
        points = SubElement(root, "GCPList", Projection=wkt)
        for point in georef.gcps:
            terms = {
                "Id": point.id,
                "Pixel": point.col,
                "Line": point.row,
                "X": point.x,
                "Y": point.y,
                "Z": point.z or 0,
            }
            SubElement(points, "GCP", {key: str(value) for key, value in terms.items()})
    elif wkt:
        SubElement(root, "SRS").text = wkt
    if georef.transform:
        SubElement(root, "GeoTransform").text = ", ".join(map(str, georef.transform.to_gdal()))
    if georef.rpcs:
        _add_metadata(root, georef.rpcs.to_gdal(), domain="RPC")


def write_georef_beside(raster: Path, georef: Georef) -> None:
    """Write control points or polynomials in an .aux.xml file, which GDAL reads with the same elements as a VRT."""
    root = Element("PAMDataset")
    _add_georef(root, georef)
    ElementTree(root).write(raster.with_name(f"{raster.name}.aux.xml"), encoding="utf-8")


def _add_band(root: Element, layout: Layout, number: int) -> Element:
    """Add a band to a VRT. Its `number` counts from 1."""
    kind = typename_fwd[dtype_rev[np.dtype(layout.dtype).name]]
    band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(number))
    SubElement(band, "Description").text = layout.descriptions[number - 1]
    if layout.nodata is not None:
        SubElement(band, "NoDataValue").text = str(layout.nodata)
    if layout.has_palette:
        SubElement(band, "ColorInterp").text = "Palette"
        table = SubElement(band, "ColorTable")
        for index in range(max(layout.palette) + 1):
            rgba = layout.palette.get(index, (0, 0, 0, 255))
            SubElement(table, "Entry", {f"c{n}": str(part) for n, part in enumerate(rgba, 1)})
    return band


def write_vrt(path: Path, layout: Layout, tiles: Iterable[tuple[Box, str]], first_band: int = 0) -> None:
    """Write a VRT of `tiles`, each a box and a path from the VRT's folder. It shows their bands from `first_band` on."""
    height, width = layout.shape
    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    _add_metadata(root, {"software": f"{MARK} {__version__}", "release": __version__, **layout.tags})
    _add_georef(root, layout.georef)
    bands = [_add_band(root, layout, index + 1) for index in range(len(layout.descriptions))]
    for box, name in tiles:
        size = {"xSize": str(box.width), "ySize": str(box.height)}
        for number, band in enumerate(bands, first_band + 1):
            source = SubElement(band, "SimpleSource")
            SubElement(source, "SourceFilename", relativeToVRT="1").text = name
            SubElement(source, "SourceBand").text = str(number)
            SubElement(source, "SrcRect", size, xOff="0", yOff="0")
            SubElement(source, "DstRect", size, xOff=str(box.col), yOff=str(box.row))
    ElementTree(root).write(path, encoding="utf-8")
