"""The images in a folder, or those that a pattern such as photos/*.png matches."""

import glob
import re
from pathlib import Path

from specklesim.errors import InputError

IMAGE_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".pgm",
    ".ppm",
    ".webp",
    ".jp2",
    ".npy",
)
MAX_IMAGES = 100_000
_WILDCARD = re.compile(r"[*?]|\[.+\]")


def is_zarr_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_one_raster(folder: Path) -> bool:
    """Return whether a folder is one raster, as SNAP's and PolSARpro's folders, Zarr stores and Sentinel-1's products are."""
    has_raw_files = any(folder.glob("*.hdr")) or (
        (folder / "config.txt").exists() and any(folder.glob("*.bin"))
    )
    return (folder / "measurement").is_dir() or has_raw_files or is_zarr_store(folder)


def names_folder_or_pattern(text: str, base: Path = Path()) -> bool:
    """Return whether a name, which starts from the folder `base`, is that of a folder of images or a pattern."""
    if not text.strip() or not text.isprintable():
        return False
    path = base / Path(text.replace("\\", "/")).expanduser()
    if path.is_dir():
        return not is_one_raster(path)
    if path.exists() or "://" in text:
        return False
    return text.endswith(("/", "\\")) or bool(_WILDCARD.search(text))


def in_natural_order(name: str) -> tuple[list[str], str]:
    """Return the sort key by which 2.png comes before 10.png, on any system."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name.lower())], name


def image_names(text: str, base: Path = Path()) -> list[str]:
    """Return the images that `names_folder_or_pattern` stands for, in order. Like `text`, their names start from `base`."""
    named = Path(text.replace("\\", "/")).expanduser()
    if (base / named).is_dir():
        pattern = Path(glob.escape(str(named))) / "*"
        suffixes = ", ".join(IMAGE_SUFFIXES[:5])
        fix = f'put files such as {suffixes} in it, or reach into its folders with "{(named / "**/*").as_posix()}"'
    else:
        pattern = named
        fix = "check the path"
    names = []
    # Hidden files do not match, and so neither do the ._ files that macOS leaves beside pictures.
    for match in map(Path, glob.iglob(str(pattern), root_dir=base, recursive=True)):
        is_asked_for = match.suffix.lower() in IMAGE_SUFFIXES or match.suffix == pattern.suffix != ""
        if is_asked_for and (base / match).is_file():
            names.append(match.as_posix())
        if len(names) > MAX_IMAGES:
            raise InputError(
                f"{text}: there are more than the limit of {MAX_IMAGES:,} images; use a narrower pattern"
            )
    if not names:
        raise InputError(f"{text}: no image is there; {fix}")
    return sorted(names, key=in_natural_order)
