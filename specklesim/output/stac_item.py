"""item.json, which describes a render to catalogues and loaders as a STAC item (https://stacspec.org)."""

import math
from collections.abc import Iterable
from typing import Any

from scipy.constants import speed_of_light

from specklesim.base.blocks import Box, Progress
from specklesim.base.staging import MARK
from specklesim.base.text import to_json
from specklesim.errors import warn
from specklesim.ground.targets import has_targets
from specklesim.output.geotiff_sinks import GeoTiffSink
from specklesim.output.object_list import OBJECT_LIST
from specklesim.output.polsarpro_sink import matrix_folders
from specklesim.output.preview import PREVIEW
from specklesim.output.recipe import RECIPE
from specklesim.output.sink import Note, RenderSink, format_sink
from specklesim.output.target_list import TARGET_LIST
from specklesim.output.zarr_sink import STORE
from specklesim.raster.georeferencing.footprints import Footprint, footprint
from specklesim.rendering.declaration import Layer
from specklesim.rendering.renderer import Renderer
from specklesim.scene.processing_checks import SAFE
from specklesim.scene.saving import scene_fingerprint
from specklesim.scene.schema import Scene, source_name
from specklesim.version import __version__

ITEM = "item.json"
Json = dict[str, Any]

#: pystac carries the schemas of just these versions, and so validates them with no network.
_STAC_VERSION = "1.1.0"
_EXTENSIONS = {"projection": "2.0.0", "raster": "1.1.0", "sar": "1.0.0", "view": "1.0.0"}
_SCHEMA = "https://stac-extensions.github.io/{}/v{}/schema.json"

#: Each band's highest frequency in GHz, as the sar extension lists them.
_BANDS = {"P": 1, "L": 2, "S": 4, "C": 8, "X": 12.5, "Ku": 18, "K": 26.5, "Ka": math.inf}
_GEOTIFF = "image/tiff; application=geotiff"
#: A VRT has no type of its own, and loaders would pass over one that was called XML.
_MEDIA_TYPES = {"cog": f"{_GEOTIFF}; profile=cloud-optimized", "vrt": None}
#: So many characters of the scene's fingerprint distinguish renders.
_ID_LENGTH = 16


def _dates(scene: Scene) -> Json:
    first, *later = (f"{each.isoformat()}T00:00:00Z" for each in scene.speckle.calendar)
    if later:
        return {"datetime": first, "start_datetime": first, "end_datetime": later[-1]}
    return {"datetime": first}


def _description(scene: Scene) -> str:
    """Describe the item, and name the placeholders: STAC demands some things that a scene need not say."""
    speckle = scene.speckle
    text = f"This image is simulated: no radar acquired it. {MARK} {__version__}, with its ground truth."
    is_placeholder = {
        "the date": isinstance(speckle.dates, int),
        "the polarization": not speckle.polarizations,
        "the frequency band": not speckle.wavelength,
    }
    placeholders = [name for name, is_one in is_placeholder.items() if is_one]
    if placeholders:
        text += f" These are placeholders, as its scene does not give them: {', '.join(placeholders)}."
    return text


def _product_type(renderer: Renderer) -> str:
    scene = renderer.scene
    if scene.terrain and scene.terrain.is_flattened:
        return "RTC"  # radiometrically terrain-corrected
    if scene.terrain and not scene.terrain.in_radar_geometry:
        return "GTC"  # geocoded with a DEM, and not flattened
    if scene.output.quantity == "complex":
        return "SLC"
    if scene.terrain and scene.terrain.geometry == "slant":
        return "MLI"  # multilooked, in slant range
    if renderer.georef.transform and renderer.georef.crs:
        return "GEC"  # geocoded on the ellipsoid
    return "GRD"


def _radar(renderer: Renderer) -> Json:
    scene = renderer.scene
    speckle = scene.speckle
    keys: Json = {
        "sar:instrument_mode": "simulated",
        "sar:product_type": _product_type(renderer),
        "sar:polarizations": list(speckle.polarizations or ["VV"]),
        "sar:frequency_band": "C",
        "sar:looks_equivalent_number": renderer.looks,
    }
    if speckle.wavelength:
        gigahertz = speed_of_light / speckle.wavelength / 1e9
        keys["sar:frequency_band"] = next(band for band, highest in _BANDS.items() if gigahertz < highest)
        keys["sar:center_frequency"] = round(gigahertz, 6)
    if renderer.terrain:
        settings = renderer.terrain.settings
        keys["sar:observation_direction"] = settings.look
        keys["view:incidence_angle"] = round(math.degrees(renderer.geometry.middle_incidence), 9)
        keys["view:azimuth"] = renderer.geometry.bearing % 360
    return keys


def _projection(renderer: Renderer) -> Json:
    """Return the keys of the projection extension. An image that has only control points has no CRS of its own."""
    georef = renderer.georef
    keys: Json = {"proj:code": None, "proj:shape": list(renderer.window.shape)}
    if georef.transform is None or not georef.crs:
        return keys
    keys["proj:transform"] = list(georef.transform[:6])
    authority = georef.crs.to_authority(confidence_threshold=100)
    if authority:
        keys["proj:code"] = ":".join(authority)
    else:
        keys["proj:wkt2"] = georef.crs.to_wkt(version="WKT2_2019")
    return keys


def _footprint(renderer: Renderer) -> Footprint | None:
    ground = renderer.window if renderer.is_on_grid else renderer.needed
    if not ground.area:
        return None
    return footprint(renderer.grid.georef, ground)


def _bands(layer: Layer, names: tuple[str, ...]) -> Json:
    """Describe an asset's bands twice, as loaders of STAC 1.0 read one list and those of 1.1 the other."""
    band: Json = {"data_type": layer.stored_dtype.name.replace("complex64", "cfloat32")}
    # Told of NaN in complex numbers, odc-stac would load nothing else.
    if layer.nodata is not None and layer.dtype.kind != "c":
        band["nodata"] = "nan" if math.isnan(layer.nodata) else layer.nodata
    return {"raster:bands": [band] * len(names), "bands": [{"name": name, **band} for name in names]}


def _asset(name: object, media_type: str | None, title: str, role: str) -> Json:
    asset = {"href": f"./{name}", "title": title, "roles": [role]}
    if media_type:
        asset["type"] = media_type
    return asset


class StacSink(RenderSink):
    """This sink writes the STAC item, for which it needs no blocks."""

    patterns = (ITEM,)

    @classmethod
    def applies(cls, renderer: Renderer) -> bool:
        return bool(renderer.scene.output.stac)

    def _rasters(self) -> Json:
        scene = self.renderer.scene
        name_of_format = scene.output.format
        sink = format_sink(name_of_format)(self.job, self.chunk)
        assets = {}
        if name_of_format == "zarr":
            assets["render"] = _asset(STORE, "application/vnd.zarr", "simulated: every layer", "data")
        if name_of_format == "polsarpro":
            for folder in matrix_folders(scene):
                key = "_".join(["observed", *folder.parts[:-1]])
                assets[key] = _asset(
                    folder.as_posix(), "inode/directory", "simulated: a PolSARpro folder", "data"
                )
        if name_of_format == SAFE:
            for day, name in zip(scene.speckle.calendar, sink.names(), strict=False):
                assets[f"observed_{day:%Y%m%d}"] = _asset(
                    name, "inode/directory", "simulated: a SAFE product", "data"
                )
        if not isinstance(sink, GeoTiffSink):
            return assets
        media_type = _MEDIA_TYPES.get(name_of_format, _GEOTIFF)
        for name, layer in sink.layers.items():
            for file in sink.files_of(name):
                asset = _asset(file.stem + sink.suffix, media_type, f"simulated: {layer.description}", "data")
                assets[file.stem] = asset | _bands(layer, layer.band_names[file.bands])
        return assets

    def _assets(self) -> Json:
        assets = self._rasters()
        if has_targets(self.renderer.scene):
            assets["targets"] = _asset(TARGET_LIST, "text/csv", "the point targets", "metadata")
        if self.renderer.ground.ships:
            assets["objects"] = _asset(
                OBJECT_LIST, "application/geo+json", "the ships and their boxes", "metadata"
            )
        assets["preview"] = _asset(PREVIEW, "image/png", "a preview", "thumbnail")
        assets["recipe"] = _asset(RECIPE, "application/toml", "it renders the same pixels again", "metadata")
        return assets

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        renderer = self.renderer
        scene = renderer.scene
        properties = {
            "title": "Simulated SAR image",
            "description": _description(scene),  # near the file's start, where its mark is looked for
            "keywords": ["simulated", "SAR"],
            "platform": "specklesim",
            "specklesim:simulated": True,
            **_dates(scene),
            **_radar(renderer),
            **_projection(renderer),
        }
        extensions = dict(_EXTENSIONS)
        if not renderer.terrain:
            del extensions["view"]
        item: Json = {
            "type": "Feature",
            "stac_version": _STAC_VERSION,
            "stac_extensions": [_SCHEMA.format(*each) for each in extensions.items()],
            "id": f"simulated-{scene_fingerprint(scene, ITEM)[:_ID_LENGTH]}",
            "properties": properties,
            "geometry": None,
        }
        outline = _footprint(renderer)
        if outline:
            item["geometry"] = outline.geometry
            item["bbox"] = outline.bounds
        else:
            warn(
                f"{source_name(scene)}: output.stac: the image is not georeferenced, so {ITEM} has no geometry; "
                "give [grid] a crs, an origin and a pixel_size"
            )
        item["links"] = []
        item["assets"] = self._assets()
        (self.folder / ITEM).write_text(to_json(item) + "\n", encoding="utf-8")
