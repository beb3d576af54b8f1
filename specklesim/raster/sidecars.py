"""What a raster takes from files beside its own."""

from pathlib import Path
from xml.etree import ElementTree

from specklesim.fingerprint import fingerprint
from specklesim.raster.reader import Raster


def _meaning_of_notes(path: Path) -> bytes:
    """A .aux.xml file less the statistics that a GIS program adds by only showing the raster; empty if that is all."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        return path.read_bytes()
    for parent in [*root.iterfind("PAMRasterBand"), root]:
        for child in list(parent):
            only_shown = child.tag == "Metadata" and child.get("domain") in (None, "IMAGE_STRUCTURE")
            if only_shown or child.tag == "Histograms" or (child.tag == "PAMRasterBand" and not len(child)):
                parent.remove(child)
    return b"".join(ElementTree.tostring(root).split()) if len(root) else b""


def sidecars(raster: Raster) -> list[Path]:
    """The other files that hold its pixels, or their scale, nodata or place."""
    others = [path for path in raster.files if path != raster.path.absolute() and path.is_file()]
    others = [path for path in others if path.suffix.lower() not in (".ovr", ".dbf", ".cpg")]
    return [path for path in others if not path.name.endswith(".aux.xml") or _meaning_of_notes(path)]


def raster_fingerprint(raster: Raster) -> str:
    """Changes with what the raster reads as. For one that stands alone it is that of its file."""
    others = sidecars(raster)
    notes = [_meaning_of_notes(path) for path in others if path.name.endswith(".aux.xml")]
    data = [path for path in (raster.path, *others) if path.is_file() and not path.name.endswith(".aux.xml")]
    return fingerprint(notes or "", data)
