"""The folder of a render, and which files in it an earlier render wrote.

Since release 0.3.0 its record says so. An earlier render has none, and is known by what its files say of each other.
"""

import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from specklesim.base.staging import MARK, Destination, Stamp, has_mark
from specklesim.base.swapping import files_in
from specklesim.output.recipe import recipe_text
from specklesim.output.sink import RenderSink
from specklesim.output.zarr_sink import STORE
from specklesim.raster.formats.geotiff import own_tags
from specklesim.raster.formats.polsarpro import FOLDER_MARK, own_files
from specklesim.rendering.layers import LAYERS

#: What follows a layer's name in the file of one date or polarization.
_SPLIT_ENDING = r"(_\d{8})?(_[HV]{2}){0,2}"
#: The arrays of a Zarr store that are not layers.
_COORDINATES = ("x", "y", "spatial_ref", "date", "polarization", "polarization_2")


def _rasters(folder: Path, recipe: dict[str, Any]) -> Iterator[Path]:
    """Yield the rasters that have the recipe's speckle seed.

    A filtered image or another render's may be named like a layer.
    """
    seed = str(recipe.get("speckle", {}).get("seed"))
    ending = _SPLIT_ENDING if recipe["output"].get("split") else ""
    for layer in LAYERS:
        for path in folder.glob(f"{layer}*"):
            if not re.fullmatch(re.escape(layer) + ending, path.stem):
                continue
            if path.suffix == ".tif" and own_tags(path).get("speckle_seed") == seed:
                yield path
            if path.suffix == ".vrt" and has_mark(path):
                tiles = set(re.findall(rf">({layer}-tiles/\d+_\d+\.tif)<", path.read_text(errors="replace")))
                yield path
                yield from (folder / tile for tile in (*tiles, f"{layer}-tiles/{FOLDER_MARK}"))


def _store(store: Path) -> Iterator[Path]:
    if has_mark(store / "zarr.json"):
        yield store / "zarr.json"
        for array in (store / name for name in (*LAYERS, *_COORDINATES)):
            names = (name.as_posix() for name in files_in(array))
            yield from (array / name for name in names if re.fullmatch(r"zarr\.json|c(/\d+)*", name))


def _matrices(folder: Path) -> Iterator[Path]:
    """Yield the files of the render's PolSARpro folders. A date's folder that has a recipe is a render of its own."""
    dates = [path for path in folder.glob(8 * "[0-9]") if not recipe_text(path)]
    for parent in (folder, *dates):
        yield parent / FOLDER_MARK
        yield from (path for kind in ("C2", "C3", "S2") for path in own_files(parent / kind, "looks"))


class RenderFolder(Destination):
    """This destination is a render's folder. `kinds` are the sinks of every format and side file."""

    def __init__(self, folder: Path, inputs: Collection[Path], kinds: list[type[RenderSink]]) -> None:
        super().__init__(folder, "render", inputs, self._unrecorded_files, replaces_all=True)
        self._kinds = kinds

    def record(self) -> dict[Path, Stamp]:
        if re.match(rf"# {MARK} 0\.[12]\.", recipe_text(self.folder)):
            return {}  # an earlier release has rendered over the files of any record
        return super().record()

    def _unrecorded_files(self) -> Iterator[Path]:
        folder = self.folder
        text = recipe_text(folder)
        recipe = {}
        with suppress(ValueError):
            recipe = tomllib.loads(text)
        if "output" not in recipe:  # with no recipe, whatever is there was put there by the user
            return
        yield from _rasters(folder, recipe)
        if recipe["output"].get("format") == "zarr":
            yield from _store(folder / STORE)
        if recipe["output"].get("format") == "polsarpro":
            yield from _matrices(folder)
        yield from (folder / name for name in re.findall(r'"(input-(?:\d+|labels)\.\w+)"', text))
        for kind in self._kinds:
            names = {pattern.format(layer=layer) for pattern in kind.patterns for layer in LAYERS}
            yield from (folder / name for name in names if kind.is_ours(folder / name))
