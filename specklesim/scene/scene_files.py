"""The files that a scene reads, and a fingerprint that changes with any of them."""

from collections.abc import Iterator
from pathlib import Path

from specklesim.base.fingerprint import fingerprint
from specklesim.raster.reader import Raster
from specklesim.raster.sidecars import raster_fingerprint
from specklesim.scene.mean_image import MeanImage
from specklesim.scene.resolving import variants
from specklesim.scene.saving import scene_keys
from specklesim.scene.schema import Scene, picture_ranges, ranges_of, source_path, start_folder
from specklesim.scene.time_tables import VelocityImage
from specklesim.vector.kinds import vector_files


def _rasters(scene: Scene) -> Iterator[Raster]:
    """Each is closed, as only what it says of itself is wanted."""
    if scene.grid.labels and not scene.grid.has_vectors:
        named = [(scene.grid.labels, scene.grid.band)]
    else:
        named = []
    means = [region.mean for region in scene.regions.values()]
    named += [(mean.image, mean.band) for mean in means if isinstance(mean, MeanImage)]
    velocities = [region.velocity for region in scene.regions.values()]
    named += [(each.image, each.band) for each in velocities if isinstance(each, VelocityImage)]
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


def _pictures(scene: Scene) -> list[Path]:
    return [start_folder(scene) / name for each in picture_ranges(scene) for name in each.values]


def scene_files(scene: Scene) -> list[Path]:
    """The files that a scene reads, with its own and its rasters' sidecars."""
    own = source_path(scene)
    files = [own] if own else []
    scene_keys(scene, files.append)  # it is called with each path among the keys
    return (
        files
        + _vector_files(scene)
        + _pictures(scene)
        + [path for raster in _rasters(scene) for path in raster.files]
    )


def _ranges(scene: Scene) -> list[object]:
    return [(each.name, each.kind, each.values, each.unit) for each in ranges_of(scene)]


def _keys_with_contents(scene: Scene) -> dict[str, object]:
    of_rasters: dict[Path, list[str]] = {}
    for raster in _rasters(scene):
        of_rasters.setdefault(raster.path, []).append(raster_fingerprint(raster))
    vectors = _vector_files(scene)
    if scene.grid.labels and vectors:
        of_rasters[scene.grid.labels] = [fingerprint("", vectors)]
    return scene_keys(scene, lambda path: " ".join(of_rasters.get(path) or [fingerprint("", [path])]))


def scene_fingerprint(scene: Scene, more: object) -> str:
    """Changes with what a scene says and reads, but not with its comments or where its files lie.

    Where every raster stands alone and nothing is a choice, it is the same as `first_fingerprint`.
    """
    keys, *choices = map(_keys_with_contents, variants(scene))
    return fingerprint((keys, _ranges(scene), more, *choices), _pictures(scene))


def first_fingerprint(scene: Scene, more: object) -> str:
    """As release 0.1.0 took it, blind to sidecars and to the files of all choices but one."""
    keys = scene_keys(scene, lambda path: fingerprint("", [path] if path.is_file() else []))
    return fingerprint((keys, _ranges(scene), more))
