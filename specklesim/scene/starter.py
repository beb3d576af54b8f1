"""The text of a new scene: a ready one, or one for a label image."""

import os
import re
import unicodedata
from pathlib import Path

import tomlkit

from specklesim.base.blocks import Progress
from specklesim.errors import InputError, choose, plain_name, suggest, warn
from specklesim.raster.antialiasing import ADVICE, count_classes
from specklesim.raster.bands import Band
from specklesim.raster.class_names import legend_names, own_names
from specklesim.raster.gdal import flat_memory
from specklesim.raster.labels import LabelFile, label_text
from specklesim.scene.legends import LEGENDS, Cover, cover_for

EXAMPLES = ("demo", "flood", "coast", "subsidence", "training")
MAX_CLASSES = 1000
#: A region's name is cut to this many characters.
_MAX_NAME = 60
#: Placeholder classes span the usual levels of land in C-band, and take these textures in turn.
_DARKEST_DB = -18
_SPAN_DB = 14
_GOLDEN_RATIO = 0.618
_SHAPES = (8, 4, 2)
_LENGTHS = (4, 6, 3, 8)

_HEAD = """\
# A specklesim scene. Render it with `specklesim render` and this file's name.
seed = 0                       # another seed gives another image with the same statistics

[grid]
labels = {path}
{reading}\
# The labels have {width} × {height} pixels, and give the size and the place on the ground.
# To resample them, set width and height here.
{nodata}
[speckle]
default_looks = 3              # any real number from 0.5 up; a sensor brings its own
# sensor = "sentinel1-iw-grdh" # speckle as this sensor forms it
{channels}
[output]
quantity = "intensity"         # or "amplitude", "db"
format = "geotiff"             # or "cog"

# One region for each class. {values}
# A smaller shape gives a rougher texture; with no texture and no correlation, σ is constant.
# A length is in pixels, or on the ground as in "300 m".
"""


def ready_scenes() -> Path:
    """The folder of ready scenes: in the package once installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    if (package / "scenes").is_dir():
        return package / "scenes"
    return package.parent / "scenes"


def relative_path(path: Path, scene: Path) -> str:
    """How a scene file at `scene` should name `path`."""
    place = path.parent.resolve() / path.name
    start = scene.parent.resolve()
    if place.parts[:2] != start.parts[:2]:  # they share no folder, so they will not move together
        return place.as_posix()
    return Path(os.path.relpath(place, start)).as_posix()


def _classes(file: LabelFile, progress: Progress) -> dict[int, int]:
    """Each class's count of pixels, in the order of their labels."""
    path = file.raster.path
    census = count_classes(file, progress)
    classes = sorted(label for label in census.pixels if label != file.nodata)
    if not classes:
        raise InputError(f"{path}: every pixel is nodata; check the file's nodata value and its alpha")
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{path}: has more than the limit of {MAX_CLASSES:,} classes, "
            f"as a photograph, antialiasing or JPEG damage would give; {ADVICE}"
        )
    if not file.takes_nearest_colour and census.looks_blurred(classes, file.raster):
        warn(f"{path}: its {len(classes)} classes look like antialiasing or JPEG damage; {ADVICE}")
    return {label: census.pixels[label] for label in classes}


def _legend(file: LabelFile, legend: str | None) -> dict[int, tuple[str, Cover | None]]:
    """For each label that has a name: that name, and values for it if they are known."""
    if legend is None:
        names = own_names(file)
    elif plain_name(legend) in LEGENDS:
        return dict(LEGENDS[plain_name(legend)])
    elif Path(legend).is_file():
        names = legend_names(Path(legend), file)
    else:
        raise InputError(
            f'unknown legend "{legend}", and no CSV file of that name; {suggest(legend, LEGENDS)}'
        )
    return {label: (name, cover_for(name)) for label, name in names.items()}


def _check_legend(path: Path, legend: str, unknown: list[int], count: int) -> None:
    if len(unknown) == count or (plain_name(legend) in LEGENDS and len(unknown) > count / 2):
        raise InputError(
            f"{path}: most of its classes are not in the {legend} legend; choose another, or none"
        )
    if unknown:
        warn(
            f"{path}: the {legend} legend lacks {', '.join(map(str, unknown))}; those get placeholder values"
        )


def _region_name(name: str, written_label: str, taken: set[str]) -> str:
    """A class's name as a key that no other region has. Only letters, digits, _ and - are kept."""
    label = written_label.strip('#"')
    composed = unicodedata.normalize("NFC", name)  # an accent on its own is no letter
    key = re.sub(r"[^\w-]+", "_", composed.lower())[:_MAX_NAME].strip("_-") or f"class_{label}"
    while key in taken:
        key = f"{key}_{label}"
    taken.add(key)
    if key.isascii():
        return key
    return f'"{key}"'


def _placeholder(rank: int) -> Cover:
    """Steps of the golden ratio keep neighbouring classes apart in level."""
    level = (0.3 + _GOLDEN_RATIO * rank) % 1
    mean_db = round(_DARKEST_DB + _SPAN_DB * level, 1)
    return Cover(mean_db, _SHAPES[rank % len(_SHAPES)], _LENGTHS[rank % len(_LENGTHS)])


def _head(
    file: LabelFile, scene: Path, has_zero: bool, has_covers: bool, polarizations: tuple[str, ...]
) -> str:
    raster = file.raster
    reading = ""
    if raster.band is not None:
        band = raster.band
        if str(band).isdecimal() and band not in raster.names:
            band = int(band)
        reading += tomlkit.dumps({"band": band})
    if file.takes_nearest_colour:
        reading += (
            "nearest_colour = true          # a colour that no region has goes to the nearest that one has\n"
        )
    values = "The values are placeholders: set your own."
    if has_covers:
        values = f"The values are illustrative for C-band{'' if polarizations else ' VV'}, not measured."
    channels = ""
    if polarizations:
        channels = tomlkit.dumps({"polarizations": list(polarizations)})
    return _HEAD.format(
        values=values,
        channels=channels,
        path=tomlkit.string(relative_path(raster.path, scene)).as_string(),
        reading=reading,
        width=raster.width,
        height=raster.height,
        nodata="# nodata = 0                   # if 0 is background, not a class\n" if has_zero else "",
    )


def _means(cover: Cover, polarizations: tuple[str, ...]) -> str:
    """HH is given VV's, and HV that of VH."""
    if not polarizations:
        return str(cover.mean_db)
    means = [f"{name} = {cover.mean_db - cover.cross_db * (name[0] != name[1]):g}" for name in polarizations]
    return f"{{ {', '.join(means)} }}"


def example_files(name: str) -> list[Path]:
    """A ready scene's file, and then any that it reads. Those have its name too."""
    scene = ready_scenes() / f"{choose(name, EXAMPLES, 'example')}.toml"
    return [scene, *scene.parent.glob(f"{scene.stem}.tif")]


def scene_for_labels(
    labels: Path,
    band: Band | None,
    scene: Path,
    legend: str | None,
    polarizations: tuple[str, ...],
    progress: Progress,
) -> tuple[str, list[Path]]:
    """A commented scene, to be saved at `scene`, with a region for each class in `labels`; and the files read."""
    with flat_memory(), LabelFile(labels, band=band, scan=True) as file:
        named = _legend(file, legend)
        classes = _classes(file, progress)
    if legend:
        _check_legend(labels, legend, [label for label in classes if label not in named], len(classes))
    covers = {label: cover for label, (_, cover) in named.items() if cover and label in classes}
    text = _head(file, scene, 0 in classes, bool(covers), polarizations)
    valid = sum(classes.values())
    model = "exponential" if covers else "gaussian"
    taken: set[str] = set()
    for rank, (label, pixels) in enumerate(classes.items()):
        written = label_text(label, file.coloured)
        name = _region_name(named[label][0] if label in named else "", written, taken)
        cover = covers.get(label, _placeholder(rank))
        level = f"mean_db = {_means(cover, polarizations)}"
        if covers and label not in covers:
            level = f"{level:<30} # a placeholder: set your own"
        text += (
            f"\n[regions.{name}]\n"
            f"{f'label = {written}':<30} # {pixels:,} pixels, {pixels / valid:.2%}\n"
            f"{level}\n"
            f'texture = {{ law = "gamma", shape = {cover.shape} }}\n'
            f'correlation = {{ model = "{model}", length = {cover.length} }}\n'
        )
    return text, [*file.raster.files, Path(legend or labels)]
