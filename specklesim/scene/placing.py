"""Placing a grid by its `crs`, `origin` and `pixel_size`."""

from affine import Affine
from rasterio.crs import CRS

from specklesim.blocks import Box
from specklesim.fields.specs import in_metres
from specklesim.raster.georef import Georef
from specklesim.scene.tables import GridSettings

#: A size in metres is converted at the grid's centre, which itself depends on the size. So many rounds settle both.
_ROUNDS = 5
#: A first guess, from which those rounds start.
_METRES_PER_DEGREE = 111_000


def grid_transform(settings: GridSettings, crs: CRS | None, box: Box) -> Affine:
    given = settings.pixel_size if isinstance(settings.pixel_size, tuple) else (settings.pixel_size,) * 2
    x, y = settings.origin or (0, 0)
    unit = _METRES_PER_DEGREE if crs and crs.is_geographic else 1
    sizes = [in_metres(size) / unit if isinstance(size, str) else size for size in given]

    def transform() -> Affine:
        return Affine(sizes[0], 0, x, 0, -sizes[1], y)

    for _ in range(_ROUNDS):
        georef = Georef(crs, transform())
        if not any(isinstance(size, str) for size in given) or off_the_earth(georef, box):
            break
        metres = georef.pixel_metres(box.width / 2, box.height / 2)
        for axis, size in enumerate(given):
            if isinstance(size, str) and metres:
                sizes[axis] *= in_metres(size) / metres[axis]
    return transform()


def off_the_earth(georef: Georef, box: Box) -> str | None:
    """How a north-up grid in degrees leaves the Earth, if it does. A global one may pass a pole by a pixel."""
    transform = georef.transform
    if transform is None or not georef.crs or not georef.crs.is_geographic:
        return None
    for latitude in (transform.f, transform.f + transform.e * box.height):
        if abs(latitude) > 90 + min(-transform.e, 5):
            return f"the grid reaches latitude {latitude:,.0f}"
    if transform.a * (box.width - 2) > 360:
        return f"the grid spans {transform.a * box.width:,.0f} degrees of longitude"
    return None
