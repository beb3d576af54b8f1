"""Writing a scene back as keys and as TOML, listing the files that it reads, and its fingerprint."""

from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import Any

import tomlkit

from specklesim.base.number_tables import Numbers
from specklesim.base.unfinished_work import fingerprint
from specklesim.errors import InputError
from specklesim.images.annotation import annotation_files
from specklesim.raster.reading.reader import Raster, raster_fingerprint
from specklesim.scene.interferometry_tables import MetresImage
from specklesim.scene.loading import variants
from specklesim.scene.raster_keys import MeanImage
from specklesim.scene.schema import Scene, picture_ranges, ranges_of, source_path, start_folder
from specklesim.scene.time_tables import VelocityImage
from specklesim.speckle.response import SENSORS
from specklesim.vector.features import vector_files


def scene_keys(scene: Scene, rewrite_path: Callable[[Path], Any] = str) -> dict[str, Any]:
    """Return the scene as plain keys with every default filled in. `rewrite_path` is applied to the paths of its files."""

    def plain(value: Any) -> Any:
        if isinstance(value, Numbers):
            return plain(value.written())
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items() if each is not None and each != ()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, Path):
            return rewrite_path(value)
        if isinstance(value, date):
            return value.isoformat()
        return value

    keys = plain(scene.model_dump())
    # The sensor gives it again. Written out, it would change the fingerprints by which stored work resumes.
    if scene.speckle.sensor and scene.speckle.wavelength == SENSORS[scene.speckle.sensor]["wavelength"]:
        del keys["speckle"]["wavelength"]
    if scene.terrain and isinstance(scene.terrain.orbit, Path):  # the product gives these
        del keys["terrain"]["incidence"], keys["terrain"]["heading"]
    for change in keys.get("changes", ()):
        change.update(change.pop("shape", {}))
    return keys


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(each) for key, each in value.items()})
        return table
    if not isinstance(value, str | int | float | list | date):
        raise InputError(
            "a Python function or SciPy object cannot be written to a file; name the law or use a table"
        )
    return value


def to_toml(keys: dict[str, Any], comment: str) -> str:
    """Lay out scene keys as a person would write them."""

    def table(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: _inline(value) for key, value in entries.items()}

    parts = ["".join(f"# {line}\n" for line in comment.splitlines())]
    single = {key: value for key, value in keys.items() if not isinstance(value, dict | list)}
    parts.append(tomlkit.dumps(single))
    for key, value in keys.items():
        if key == "regions":
            parts += [tomlkit.dumps({key: {name: table(region)}}) for name, region in value.items()]
        elif isinstance(value, list):
            parts += [f"[[{key}]]\n{tomlkit.dumps(table(entry))}" for entry in value]
        elif isinstance(value, dict):
            parts.append(f"[{key}]\n{tomlkit.dumps(table(value))}")
    return "\n".join(part for part in parts if part)


def _rasters(scene: Scene) -> Iterator[Raster]:
    """Yield the rasters that a scene reads. Each is closed, as only its header is wanted."""
    if scene.grid.labels and not scene.grid.has_vectors:
        named = [(scene.grid.labels, scene.grid.band)]
    else:
        named = []
    means = [region.mean for region in scene.regions.values()]
    named += [(mean.image, mean.band) for mean in means if isinstance(mean, MeanImage)]
    velocities = [region.velocity for region in scene.regions.values()]
    named += [(each.image, each.band) for each in velocities if isinstance(each, VelocityImage)]
    coherences = [region.coherence for region in scene.regions.values() if region.coherence]
    named += [(each.image, each.band) for each in coherences if each.image]
    named += [(each.image, each.band) for source in scene.deformation for each in source.images.values()]
    if scene.terrain and isinstance(scene.terrain.dem_error, MetresImage):
        named.append((scene.terrain.dem_error.image, scene.terrain.dem_error.band))
    winds = [region.wind for region in scene.regions.values() if region.wind]
    named += [(each.image, each.band) for wind in winds for each in wind.images]
    named += [(change.labels, change.band) for change in scene.changes if change.labels]
    if scene.terrain and scene.terrain.dem:
        named.append((scene.terrain.dem, scene.terrain.band))
    for path, band in dict.fromkeys(named):
        with Raster(path, band) as raster:
            pass
        yield raster


def _vector_files(scene: Scene) -> list[Path]:
    if scene.grid.labels and scene.grid.has_vectors:
        return vector_files(scene.grid.labels)
    return []


def _product_files(scene: Scene) -> list[Path]:
    if scene.terrain and isinstance(scene.terrain.orbit, Path):
        return annotation_files(scene.terrain.orbit)
    return []


def _pictures(scene: Scene) -> list[Path]:
    return [start_folder(scene) / name for each in picture_ranges(scene) for name in each.values]


def scene_files(scene: Scene) -> list[Path]:
    """Return the files that a scene reads, with its own and its rasters' sidecars."""
    own = source_path(scene)
    files = [own] if own else []
    scene_keys(scene, files.append)  # it is called with each path among the keys
    return (
        files
        + _vector_files(scene)
        + _product_files(scene)
        + _pictures(scene)
        + [path for raster in _rasters(scene) for path in raster.files]
    )


def _ranges(scene: Scene) -> list[object]:
    return [(each.name, each.kind, each.values, each.unit, *(each.link or ())) for each in ranges_of(scene)]


def _keys_with_contents(scene: Scene) -> dict[str, object]:
    of_rasters: dict[Path, list[str]] = {}
    for raster in _rasters(scene):
        of_rasters.setdefault(raster.path, []).append(raster_fingerprint(raster))
    vectors = _vector_files(scene)
    if scene.grid.labels and vectors:
        of_rasters[scene.grid.labels] = [fingerprint("", vectors)]
    annotation = scene.terrain.annotation if scene.terrain else None
    if annotation:
        of_rasters[annotation.path] = [fingerprint(annotation.files)]
    return scene_keys(scene, lambda path: " ".join(of_rasters.get(path) or [fingerprint("", [path])]))


def scene_fingerprint(scene: Scene, more: object) -> str:
    """Return a hash of what a scene says and reads, but not of its comments or of where its files lie.

    Where every raster stands alone and nothing is a choice, it is the same as `release_0_1_fingerprint`.
    """
    keys, *choices = map(_keys_with_contents, variants(scene))
    return fingerprint((keys, _ranges(scene), more, *choices), _pictures(scene))


def release_0_1_fingerprint(scene: Scene, more: object) -> str:
    """Return the fingerprint as release 0.1.0 took it, blind to sidecars and to the files of all choices but one."""
    keys = scene_keys(scene, lambda path: fingerprint("", [path] if path.is_file() else []))
    return fingerprint((keys, _ranges(scene), more))
