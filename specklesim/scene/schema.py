"""The scene as a whole: its tables, its ranges and where it came from."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PrivateAttr, ValidationError, model_validator

from specklesim.base.checked_numbers import whole
from specklesim.base.local_paths import BASE_FOLDER, paths_from
from specklesim.base.settings import Problem, Seed, Settings, invalid, parse, problems_of, report, table_keys
from specklesim.errors import InputError
from specklesim.scene import axis_checks
from specklesim.scene.cross_checks import has_own_size, scene_conflicts
from specklesim.scene.ranges import PICTURE, Range, Template
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.shapes import ShapeSettings, text_labels
from specklesim.scene.tables import (
    GridSettings,
    MosaicSettings,
    OutputSettings,
    SpeckleSettings,
    names_vectors,
)
from specklesim.scene.target_tables import TargetSettings
from specklesim.scene.terrain_tables import TerrainSettings
from specklesim.scene.time_tables import AtmosphereSettings, ChangeSettings

FORMAT_VERSION = 1
#: Tables and lists in each other. No scene needs half as many.
MAX_DEPTH = 32


def _version(value: Any) -> int:
    if whole(value, 1, 10**9) > FORMAT_VERSION:
        raise InputError(f"this release reads version {FORMAT_VERSION}, not {value}; upgrade specklesim")
    return FORMAT_VERSION


def _nests_too_deeply(keys: Mapping[str, Any]) -> bool:
    level: list[Any] = [keys]
    for _ in range(MAX_DEPTH):
        contents = (each.values() if isinstance(each, Mapping) else each for each in level)
        level = [item for items in contents for item in items if isinstance(item, dict | list | tuple)]
    return bool(level)


class Scene(Settings):
    """A scene, from the same keys as a scene file. Paths are relative to the current folder.

    Parameters
    ----------
    **keys
        The tables of a scene file as dicts: `grid`, `regions`, and any of `speckle`, `output`, `mosaic`,
        `shapes`, `targets`, `atmosphere`, `changes`, `terrain` and `seed`.
        Each becomes an attribute, with its defaults filled in.

    Raises
    ------
    InputError
        With all of the mistakes, each under its key.

    Examples
    --------
    >>> scene = Scene(grid={"width": 64, "height": 64}, regions={"sea": {"mean_db": -15}})
    >>> scene.speckle.looks
    1.0
    """

    version: Annotated[int, BeforeValidator(_version)] = FORMAT_VERSION
    seed: Seed = 0
    grid: GridSettings
    mosaic: MosaicSettings | None = None
    speckle: SpeckleSettings = SpeckleSettings()
    output: OutputSettings = OutputSettings()
    regions: dict[str, RegionSettings]
    shapes: tuple[ShapeSettings, ...] = ()
    targets: tuple[TargetSettings, ...] = ()
    atmosphere: AtmosphereSettings | None = None
    changes: tuple[ChangeSettings, ...] = ()
    terrain: TerrainSettings | None = None

    _source: Path | None = PrivateAttr(None)
    #: Set if some numbers are ranges. The fields then hold one value from within each.
    _template: Template | None = PrivateAttr(None)

    def __init__(self, /, **keys: object) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise report("scene", problems_of(error)) from None

    # Tells pydantic not to route its own validation through the method above.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="wrap")
    @classmethod
    def _check_ranges(cls, data: Any, handler: Any) -> "Scene":
        if not isinstance(data, Mapping):
            return handler(data)
        if _nests_too_deeply(data):
            raise InputError(f"its tables and lists nest too deeply, past {MAX_DEPTH} levels; is it a scene?")
        problems: list[Problem] = []
        template = Template.of(data, BASE_FOLDER.get(), problems)
        # The last one checked is the one kept.
        for keys in reversed(template.trials()):
            try:
                with text_labels(names_vectors(table_keys(table_keys(keys).get("grid")))):
                    scene = handler(keys)
                found = list(axis_conflicts(scene))
            except ValidationError as error:
                found = problems_of(error)
            said = {at for at, _ in problems}
            problems += [(at, text) for at, text in found if at not in said]
        if problems:
            raise invalid(problems)
        scene._template = template if template.ranges else None
        return scene

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        return scene_conflicts(keys)


def axis_conflicts(scene: Scene) -> Iterator[Problem]:
    """Where its other tables do not fit its polarizations and dates."""
    speckle = scene.speckle
    yield from axis_checks.looks_conflicts(speckle, scene.regions)
    yield from axis_checks.region_axis_conflicts(speckle, scene.regions)
    yield from axis_checks.wavelength_conflicts(speckle, scene.regions, scene.atmosphere)
    yield from axis_checks.change_conflicts(speckle, scene.changes)
    yield from axis_checks.output_conflicts(speckle, scene.output)


def source_path(scene: Scene) -> Path | None:
    """The file that a scene was read from, if any."""
    return scene._source


def set_source_path(scene: Scene, path: Path) -> None:
    scene._source = path


def source_name(scene: Scene) -> str:
    """How messages refer to a scene."""
    return str(scene._source or "scene")


def ranges_of(scene: Scene) -> tuple[Range, ...]:
    """The numbers of a scene that are drawn afresh for each sample."""
    if scene._template:
        return scene._template.ranges
    return ()


def picture_ranges(scene: Scene) -> list[Range]:
    """The folders that its means are drawn from. Their pictures' names start from `start_folder`."""
    return [each for each in ranges_of(scene) if each.kind == PICTURE]


def start_folder(scene: Scene) -> Path:
    """Where the paths of a scene with ranges start."""
    assert scene._template
    return scene._template.folder


def sized_by_its_mean(scene: Scene) -> bool:
    """Whether a scene with ranges leaves its grid's size to a mean image."""
    assert scene._template
    return not has_own_size(table_keys(scene._template.keys))


def drawn(scene: Scene, value: Callable[[Range], Any]) -> Scene:
    """The scene with a value in place of each range."""
    if scene._template is None:
        return scene
    with paths_from(scene._template.folder):
        result = parse(Scene, scene._template.filled(value), source_name(scene))
    result._source = scene._source
    return result
