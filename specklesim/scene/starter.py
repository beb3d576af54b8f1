"""The text of a new scene: a ready one, or one for the user's own labels and DEM."""

import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import tomlkit

from specklesim.errors import InputError, choose
from specklesim.images.annotation import Annotation
from specklesim.raster.maps.elevation import USUAL_BRIDGE
from specklesim.scene.found_labels import USUAL_PIXEL, FoundLabels, quoted_path
from specklesim.scene.legends import Cover, is_water
from specklesim.scene.object_tables import MAX_DENSITY
from specklesim.stats.polarimetry import is_cross_polarized

ENDLESS_EXAMPLES = ("training", "landscape", "ships")
EXAMPLES = ("demo", "estuary", "flood", "coast", "subsidence", "earthquake", "volcano", *ENDLESS_EXAMPLES)
#: A region's name is cut to this many characters.
_MAX_NAME = 60
#: Placeholder classes span the usual levels of land in C-band, and take these textures in turn.
_DARKEST_DB = -18
_SPAN_DB = 14
_GOLDEN_RATIO = 0.618
_SHAPES = (8, 4, 2)
_LENGTHS = (4, 6, 3, 8)
_USUAL_CROSS_DB = 6.5
#: In metres: the side of a town's block, the width of a shore, and the largest pixel in which single buildings stand out.
_BLOCK_METRES = 90
_SHORE_METRES = 30
_COARSEST_FOR_POINTS = 40
#: A shore is written as at least and at most so many pixels wide.
_SHORE_PIXELS = (1, 12)
#: A building's peak in VV and in VH, the deviation that they share, and each one's own.
_POINT_DB = (0, -15)
_POINT_SPREADS_DB = (3, 3)
#: Water's VH falls so many dB a degree, which is far less than its VV does.
_WATER_CROSS_SLOPE = -0.15
#: The deviation of a crop's yearly cycle, in dB.
_SEASON_DB = 1.5

_HEAD = """\
# A specklesim scene. Render it with `specklesim render` and this file's name.
seed = 0                       # another seed gives another image with the same statistics

{grid}
{terrain}\
[speckle]
{sensor}\
{channels}
[output]
quantity = "intensity"         # or "amplitude", "db"
format = "geotiff"             # or "cog"{formats}

{values}\
# A length is in pixels, or on the ground as in "300 m".
"""
_OF_PLACEHOLDERS = """\
# One region for each class. The values are placeholders: set your own.
# A smaller shape gives a rougher texture; with no texture and no correlation, σ is constant.
"""
_OF_COVERS = """\
# One region for each class, in C-band{channel}. Where its mean is marked as measured, that and its deviations come from a few
# Sentinel-1 chips. All else is illustrative. Deviations are in dB: shared by the channels, and each one's own.
# A mean holds at 35° of incidence. With [terrain], it changes by incidence_slope dB a degree.
"""
_ANY_SENSOR = """\
default_looks = 3              # any real number from 0.5 up; a sensor brings its own
# sensor = "sentinel1-iw-grdh" # speckle as this sensor forms it, on pixels of 10 m; `new --dem` writes it for any
"""
_SENTINEL1 = """\
sensor = "{sensor}"   # its looks and its response, on pixels of its own size
noise_floor_db = {noise}      # thermal noise: "sensor" is by sub-swath, and a number is one level
denoise = true                 # subtracted again, as processors do
"""
_DEM = """\
dem = {path}
bridge = {bridge}                     # voids of up to so many pixels across are interpolated
# fill = 0                     # the height of larger voids, as for a sea; otherwise they are nodata
"""
_GEOID = """\
# geoid = 0                    # most DEMs lie above the geoid: give its height above the ellipsoid here, in metres
"""
_NOMINAL_ORBIT = """\
orbit = "sentinel1"            # or the path of a real product, whose orbit it takes
"""
_PASS = """\
incidence = 38                 # degrees, at the grid's centre
heading = "ascending"          # or "descending", or degrees clockwise from true north
"""
_GEOCODED = """\
geometry = "geocoded"          # as users get it; or "flattened", "ground", "slant"
"""
_ON_MAP = """\
geometry = "map"               # these pixels are too far from Sentinel-1's to be geocoded from them
"""
_USUAL_NOISE_DB = -25
#: The preset for each mode of a real product, by its spacing in metres.
_PRESETS = {("IW", 10): "sentinel1-iw-grdh", ("EW", 40): "sentinel1-ew-grdm"}
#: A scene with terrain starts as Sentinel-1's usual product over land.
_DUAL = ("VV", "VH")


def ready_scenes() -> Path:
    """Return the folder of ready scenes, which is in the package once installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    if (package / "scenes").is_dir():
        return package / "scenes"
    return package.parent / "scenes"


def _region_name(name: str, label: str, taken: set[str]) -> str:
    """Turn a class's name into a key that no other region has. Only letters, digits, _ and - are kept."""
    composed = unicodedata.normalize("NFC", name)  # an accent on its own is no letter
    key = re.sub(r"[^\w-]+", "_", composed.lower())[:_MAX_NAME].strip("_-") or f"class_{label}"
    while key in taken:
        key = f"{key}_{label}"
    taken.add(key)
    if key.isascii():
        return key
    return f'"{key}"'


def _placeholder(rank: int, polarizations: tuple[str, ...], has_covers: bool) -> list[str]:
    """Write the lines of a class of unknown kind. Steps of the golden ratio keep neighbouring classes apart in level."""
    level = (0.3 + _GOLDEN_RATIO * rank) % 1
    mean_db = round(_DARKEST_DB + _SPAN_DB * level, 1)
    mean = f"mean_db = {_by_channel(mean_db, mean_db - _USUAL_CROSS_DB, polarizations)}"
    model = "exponential" if has_covers else "gaussian"
    return [
        _commented(mean, "a placeholder: set your own") if has_covers else mean,
        f'texture = {{ law = "gamma", shape = {_SHAPES[rank % len(_SHAPES)]} }}',
        f'correlation = {{ model = "{model}", length = {_LENGTHS[rank % len(_LENGTHS)]} }}',
    ]


class Viewing(NamedTuple):
    """This is how a new scene is seen: over a `dem`, `like` a real product, or both.

    It has an orbit and is geocoded, unless its grid rules those out.
    """

    dem: Path | None = None
    like: Annotation | None = None
    has_orbit: bool = True
    is_geocoded: bool = True

    @property
    def has_sensor(self) -> bool:
        return bool(self.dem or self.like) and self.is_geocoded


def _terrain(seen: Viewing, scene: Path) -> str:
    if not (seen.dem or seen.like):
        return ""
    text = "[terrain]\n"
    if seen.dem:
        text += _DEM.format(path=quoted_path(seen.dem, scene), bridge=USUAL_BRIDGE)
    if seen.like:
        text += f"orbit = {quoted_path(seen.like.path, scene)}\n"
    else:
        text += _NOMINAL_ORBIT * seen.has_orbit + _PASS
    if seen.dem and seen.has_orbit:
        text += _GEOID
    return text + (_GEOCODED if seen.is_geocoded else _ON_MAP) + "\n"


def _sensor(seen: Viewing) -> str:
    like = seen.like
    date = f"dates = {like.start.date()}\n" if like else ""
    if not seen.has_sensor:
        return _ANY_SENSOR + date
    kind = (like.mode, round(like.spacing[0])) if like else ("IW", 10)
    if like and kind not in _PRESETS:
        raise InputError(
            f"{like.path}: there is no preset for {like.mode} at {kind[1]} m; "
            "give --like a product of IW at 10 m, or of EW at 40 m"
        )
    has_known_noise = not like or like.mode == "IW" or like.noise_tables(None, 0)
    return (
        _SENTINEL1.format(
            sensor=_PRESETS[kind], noise='"sensor"' if has_known_noise else f"{_USUAL_NOISE_DB:<8}"
        )
        + date
    )


def _head(grid: str, seen: Viewing, scene: Path, has_covers: bool, polarizations: tuple[str, ...]) -> str:
    values = _OF_COVERS.format(channel="" if polarizations else " VV") if has_covers else _OF_PLACEHOLDERS
    channels = ""
    if polarizations:
        channels = tomlkit.dumps({"polarizations": list(polarizations)})
    terrain = _terrain(seen, scene)
    formats = '; or "safe", a GRD as ESA delivers it' if terrain and seen.has_orbit else ""
    return _HEAD.format(
        grid=grid, terrain=terrain, sensor=_sensor(seen), channels=channels, formats=formats, values=values
    )


def _commented(line: str, comment: str) -> str:
    return f"{line:<30} # {comment}"


def _inline(table: dict[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {value}" for key, value in table.items()) + " }"


def _by_channel(copolar: float, cross: float, polarizations: tuple[str, ...]) -> str:
    """Write a value for each polarization as TOML. HH is given VV's, and HV that of VH."""
    if not polarizations:
        return f"{copolar:g}"
    return _inline({name: f"{cross if is_cross_polarized(name) else copolar:g}" for name in polarizations})


def _cover_lines(
    cover: Cover, polarizations: tuple[str, ...], pixel_metres: tuple[float, float] | None, seen: Viewing
) -> Iterator[str]:
    """Write the lines of a known kind of ground. Pixels of unknown size are taken to be the usual ones."""
    width, height = pixel_metres or (USUAL_PIXEL, USUAL_PIXEL)
    mean = f"mean_db = {_by_channel(cover.mean_db, cover.mean_db - cover.cross_db, polarizations)}"
    yield _commented(mean, "measured" if cover.is_measured else "illustrative")
    yield f"variation = {_inline(dict(zip(('shared_db', 'own_db'), cover.variation, strict=True)))}"
    if cover.parcels and "streets_db" in cover.parcels:
        size = f'"{_BLOCK_METRES} m"' if pixel_metres else _BLOCK_METRES // USUAL_PIXEL
        yield f"parcels = {_inline({'size': size, **cover.parcels})}"
    elif cover.parcels:
        yield _commented(f"parcels = {_inline(cover.parcels)}", f"over dates, add season_db = {_SEASON_DB}")
    if cover.points and width <= _COARSEST_FOR_POINTS:
        # In coarse pixels a town's points would be a texture, so only so many are drawn.
        density = min(cover.points * width * height / 1e6, MAX_DENSITY / 2)
        # With no sensor a point lies in one pixel, so a larger pixel dilutes it.
        dilution = 0 if seen.has_sensor else max(round(10 * math.log10(width * height / USUAL_PIXEL**2)), 0)
        power = _by_channel(_POINT_DB[0] - dilution, _POINT_DB[1] - dilution, polarizations)
        targets = {"density": f"{density:.2g}", "power_db": power}
        names = ("spread_db", "own_db") if polarizations else ("spread_db",)
        yield f"targets = {_inline({**targets, **dict(zip(names, _POINT_SPREADS_DB, strict=False))})}"
    slope = _by_channel(cover.slope, _WATER_CROSS_SLOPE, polarizations) if is_water(cover) else cover.slope
    yield f"incidence_slope = {slope}"
    if is_water(cover):
        least, most = _SHORE_PIXELS
        yield _commented(
            f"shore = {min(max(round(_SHORE_METRES / width), least), most)}",
            "pixels over which it mixes with the land",
        )
    if is_water(cover) and seen.dem:
        yield _commented("water = true", "it lies level, even where the DEM shows its floor")


def example_files(name: str) -> list[Path]:
    """List a ready scene's file, and then any that it reads. Their names start with its own."""
    scene = ready_scenes() / f"{choose(name, EXAMPLES, 'example')}.toml"
    return [scene, *sorted(scene.parent.glob(f"{scene.stem}*.tif"))]


def _regions(found: FoundLabels, polarizations: tuple[str, ...], seen: Viewing) -> str:
    has_covers = any(each.cover for each in found.classes)
    valid = sum(each.pixels for each in found.classes)
    taken: set[str] = set()
    lines = []
    for rank, each in enumerate(found.classes):
        label = f"label = {each.written}"
        if each.pixels:
            label = _commented(label, f"{each.pixels:,} pixels, {each.pixels / valid:.2%}")
        lines += ["", f"[regions.{_region_name(each.name, each.number, taken)}]", label]
        if each.cover:
            lines += _cover_lines(each.cover, polarizations, found.pixel_metres, seen)
        else:
            lines += _placeholder(rank, polarizations, has_covers)
    return "\n".join(lines) + "\n"


def starter_text(found: FoundLabels, seen: Viewing, scene: Path, polarizations: tuple[str, ...]) -> str:
    """Write a commented scene, to be saved at `scene`, with a region for each class that was found."""
    if seen.like and not polarizations:
        polarizations = seen.like.polarizations
    if seen.dem and not polarizations:
        polarizations = _DUAL
    has_covers = any(each.cover for each in found.classes)
    head = _head(found.grid, seen, scene, has_covers, polarizations)
    return head + _regions(found, polarizations, seen)
