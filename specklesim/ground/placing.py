"""Placing a grid on the ground: as its rasters lie, or by its `crs`, `origin` and `pixel_size`."""

from dataclasses import replace

from affine import Affine
from rasterio.crs import CRS

from specklesim.base.blocks import Box
from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.fields.lengths import in_metres
from specklesim.raster.georef import Georef
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.schema import Scene, source_name
from specklesim.scene.tables import GridSettings

#: A size in metres is converted at the grid's centre, which itself depends on the size. So many rounds find both.
_ROUNDS = 5
#: A first guess, from which those rounds start.
_METRES_PER_DEGREE = 111_000
#: A pixel this many degrees wide is about a kilometre. One as large that leaves the Earth was meant in metres.
_COARSE_DEGREES = 0.01
#: A global grid may pass a pole by a pixel, but by no more degrees than this.
_PAST_THE_POLE = 5


def place_of_mean_image(scene: Scene, box: Box) -> Georef:
    """With no label file and no pixel size, a grid lies where its first mean image does."""
    if scene.grid.pixel_size:
        return Georef()
    for region in scene.regions.values():
        if isinstance(region.mean, MeanImage):
            with region.mean.open() as image:
                return image.georef.stretched(image.box, box)
    return Georef()


def place_of_dem(scene: Scene, box: Box) -> Georef:
    """A grid that nothing else places lies where its DEM does."""
    assert scene.terrain
    try:
        with scene.terrain.open() as dem:
            return dem.georef.stretched(dem.box, box)
    except InputError as error:
        raise report(source_name(scene), [(("terrain", "dem"), str(error))]) from None


def _off_the_earth(georef: Georef, box: Box) -> str | None:
    """How a north-up grid in degrees leaves the Earth, if it does."""
    transform = georef.transform
    if transform is None or not georef.crs or not georef.crs.is_geographic:
        return None
    top = transform.f
    bottom = transform.f + transform.e * box.height
    for latitude in (top, bottom):
        if abs(latitude) > 90 + min(-transform.e, _PAST_THE_POLE):
            return f"the grid reaches latitude {latitude:,.0f}"
    if transform.a * (box.width - 2) > 360:
        return f"the grid spans {transform.a * box.width:,.0f} degrees of longitude"
    return None


def _transform(settings: GridSettings, crs: CRS | None, box: Box) -> Affine:
    """The north-up transform. A pixel size is in the CRS's own unit, or as text on the ground."""
    given = settings.pixel_size
    if not isinstance(given, tuple):
        given = (given, given)
    x, y = settings.origin or (0, 0)
    metres_per_unit = _METRES_PER_DEGREE if crs and crs.is_geographic else 1
    wanted = {axis: in_metres(size) for axis, size in enumerate(given) if isinstance(size, str)}
    sizes = list(given)
    for axis, metres in wanted.items():
        sizes[axis] = metres / metres_per_unit

    def transform() -> Affine:
        return Affine(sizes[0], 0, x, 0, -sizes[1], y)

    for _ in range(_ROUNDS):
        georef = Georef(crs, transform())
        if not wanted or _off_the_earth(georef, box):
            break
        found = georef.pixel_metres(box.width / 2, box.height / 2)
        if found is None:
            break
        for axis, metres in wanted.items():
            sizes[axis] *= metres / found[axis]
    return transform()


def place_grid(scene: Scene, inherited: Georef, box: Box) -> tuple[Georef, list[str]]:
    """The place that the grid has from its rasters, completed by the scene's keys; and what to warn of."""
    settings = scene.grid

    def mistake(key: str, text: str) -> InputError:
        return report(source_name(scene), [(("grid", key), text)])

    georef = inherited
    if settings.crs:
        crs = CRS.from_user_input(settings.crs)
        if georef.crs and georef.crs != crs:
            raise mistake("crs", "the labels file has another CRS of its own; remove this key")
        georef = replace(georef, crs=crs)
    has_place = georef.transform is not None or bool(georef.gcps)
    if not settings.pixel_size:
        if settings.crs and not has_place:
            raise mistake("pixel_size", "missing; crs needs it to place the grid")
        return georef, []
    if has_place:
        raise mistake("pixel_size", "the labels file is georeferenced already; remove it and origin")

    transform = _transform(settings, georef.crs, box)
    georef = replace(georef, transform=transform)
    fault = _off_the_earth(georef, box)
    if not fault:
        return georef, []
    if abs(transform.f) > 90 + transform.a:
        raise mistake("origin", f"{fault}; this CRS is in degrees, so give [longitude, latitude]")
    if transform.a >= _COARSE_DEGREES:
        fix = f'this CRS counts it in degrees. For metres, write pixel_size = "{transform.a:g} m"'
        raise mistake("pixel_size", f"{fault}; {fix}")
    return georef, [f"{fault}, so part of it has no true place; make it smaller, or use a projected CRS"]
