"""The scene as a whole: its tables, its ranges and where it came from."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PrivateAttr, ValidationError, model_validator

from specklesim.base.input_checks import BASE_FOLDER, integer, paths_from
from specklesim.base.settings import (
    Problem,
    Seed,
    Settings,
    canonical_key,
    invalid,
    number_type,
    parse,
    problems_of,
    report,
    table_keys,
)
from specklesim.base.text import count_text, listed_names, summary
from specklesim.errors import InputError
from specklesim.scene import cross_checks, interferometry_checks, processing_checks
from specklesim.scene.cross_checks import has_own_size, scene_conflicts
from specklesim.scene.interferometry_tables import DeformationSettings
from specklesim.scene.object_tables import ShipSettings, TargetSettings
from specklesim.scene.ranges import KINDS, PICTURE, Range, Template, value_at
from specklesim.scene.raster_keys import with_arrays_saved
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.shapes import ShapeSettings, text_labels
from specklesim.scene.tables import (
    GridSettings,
    MosaicSettings,
    OutputSettings,
    SpeckleSettings,
    names_vectors,
)
from specklesim.scene.terrain_tables import TerrainSettings
from specklesim.scene.time_tables import AtmosphereSettings, ChangeSettings

FORMAT_VERSION = 1
#: Tables and lists in each other. No scene needs half as many.
MAX_DEPTH = 32


def _version(value: Any) -> int:
    if integer(value, 1, 10**9) > FORMAT_VERSION:
        raise InputError(f"this release reads version {FORMAT_VERSION}, not {value}; upgrade specklesim")
    return FORMAT_VERSION


def _nests_too_deeply(keys: Mapping[str, Any]) -> bool:
    level: list[Any] = [keys]
    for _ in range(MAX_DEPTH):
        contents = (each.values() if isinstance(each, Mapping) else each for each in level)
        level = [item for items in contents for item in items if isinstance(item, dict | list | tuple)]
    return bool(level)


@dataclass(frozen=True)
class _GivenKeys:
    """These are a scene's keys as they were written, and where its paths start. They take no part in comparing scenes."""

    keys: Mapping[str, Any] = field(compare=False)
    folder: Path = field(compare=False)


class _DrawnKeys(dict[str, Any]):
    """These are a scene's keys with a value in place of each range, so a sample need not search them for more."""


class Scene(Settings):
    """A scene, from the same keys as a scene file. Paths are relative to the current folder.

    Parameters
    ----------
    **keys
        The tables of a scene file as dicts: `grid`, `regions`, and any of `speckle`, `output`, `mosaic`,
        `shapes`, `targets`, `ships`, `atmosphere`, `changes`, `terrain`, `deformation` and `seed`.
        Each becomes an attribute, with its defaults filled in. Wherever a key takes a raster, it takes an array
        too: `labels`, `mean`, `mean_db`, `velocity`, `coherence`, the wind's `speed` and `direction`, `dem`,
        `dem_error`, and a source's `east`, `north` and `up`.
        A DataArray brings its georeferencing.

    Raises
    ------
    InputError
        With all of the mistakes, each under its key.

    Examples
    --------
    >>> scene = Scene(grid={"width": 64, "height": 64}, regions={"sea": {"mean_db": -15}})
    >>> scene.speckle.looks
    1.0
    >>> scene.replace(speckle={"looks": 4}, seed=7).speckle.looks
    4.0
    """

    section = "The top of the file"

    version: Annotated[int, BeforeValidator(_version, number_type(1, FORMAT_VERSION, int))] = FORMAT_VERSION
    """The version of the file format."""
    seed: Seed = 0
    """It picks the random draw. Another seed gives another image with the same statistics."""
    grid: GridSettings
    """The size, the labels and the georeferencing."""
    mosaic: MosaicSettings | None = None
    """Random fields without end, which serve as labels."""
    speckle: SpeckleSettings = SpeckleSettings()
    """The sensor, its channels and its dates."""
    output: OutputSettings = OutputSettings()
    """What is written."""
    regions: dict[str, RegionSettings]
    """What each kind of ground returns."""
    shapes: tuple[ShapeSettings, ...] = ()
    """Labels that are painted on."""
    targets: tuple[TargetSettings, ...] = ()
    """Bright points at given positions."""
    atmosphere: AtmosphereSettings | None = None
    """A delay that differs on each date."""
    changes: tuple[ChangeSettings, ...] = ()
    """Labels that change between dates."""
    terrain: TerrainSettings | None = None
    """The relief, and the radar's view of it."""
    ships: tuple[ShipSettings, ...] = ()
    """Ships at given positions."""
    deformation: tuple[DeformationSettings, ...] = ()
    """Sources that move the ground between dates."""

    _source: Path | None = PrivateAttr(None)
    #: Set if some numbers are ranges. The fields then hold one value from within each.
    _template: Template | None = PrivateAttr(None)

    _given: _GivenKeys = PrivateAttr()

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
        problems: list[Problem] = []
        if isinstance(data, _DrawnKeys):
            template = Template(data, (), BASE_FOLDER.get().absolute())
        elif _nests_too_deeply(data):
            raise InputError(f"its tables and lists nest too deeply, past {MAX_DEPTH} levels; is it a scene?")
        else:
            data = with_arrays_saved(data)
            template = Template.of(data, BASE_FOLDER.get(), problems)
        # The last one checked is the one kept.
        for keys in reversed(template.trials(problems)):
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
        scene._given = _GivenKeys(dict(data), template.folder)
        return scene

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        return scene_conflicts(keys)

    def replace(self, **keys: object) -> "Scene":
        """Return a copy with some keys changed, which is checked as a new scene is.

        A table changes only the keys that it names, at any depth, and None removes a key. Paths start where the scene's own do.
        """
        with paths_from(self._given.folder):
            return parse(Scene, _merged(self._given.keys, keys), "scene")

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> "Scene":
        """Copy the scene.

        Pydantic's own method takes any value unchecked, so tables that are still raw go through `replace`.
        """
        if any(map(_is_raw, (update or {}).values())):
            return self.replace(**update or {})
        copy = super().model_copy(update=update, deep=deep)
        copy._given = _GivenKeys({**table_keys(self._given.keys), **(update or {})}, self._given.folder)
        return copy

    def __repr__(self) -> str:
        grid = self.grid
        size = (
            f"{grid.width:,} × {grid.height:,} pixels"
            if grid.width and grid.height
            else "the size of its raster"
        )
        speckle = self.speckle
        facts = {
            "labels": grid.labels.name if grid.labels else "a mosaic" * bool(self.mosaic),
            "regions": listed_names(list(self.regions)),
            "speckle": ", ".join(filter(None, [count_text(speckle.looks, "look"), speckle.sensor])),
            "dates": speckle.date_count > 1 and speckle.date_count,
            "polarizations": ", ".join(speckle.polarizations or ()),
            "also": ", ".join(
                key
                for key in ("shapes", "targets", "ships", "changes", "atmosphere", "terrain", "deformation")
                if getattr(self, key)
            ),
            "ranges": len(ranges_of(self)),
            "output": f"{self.output.quantity}, {self.output.format}",
        }
        return summary(f"Scene of {size}, seed {self.seed}", facts)

    __str__ = __repr__


def _is_raw(value: Any) -> bool:
    """Say whether a value is a table, or a list or dict of them, that has not been checked yet."""
    if isinstance(value, Mapping):
        return not value or not all(isinstance(each, RegionSettings) for each in value.values())
    return isinstance(value, list | tuple) and any(isinstance(each, Mapping) for each in value)


#: Each of these keys takes the place of the others.
_LEVEL_KEYS = ("mean", "mean_db", "wind")


def _merged(keys: Any, changes: Any, are_regions: bool = False) -> Any:
    """Lay changes over raw keys. Regions go by their names as written, and other keys in any spelling."""
    if isinstance(keys, Settings):
        keys = {name: getattr(keys, name) for name in keys.model_fields_set}
    if not isinstance(keys, Mapping) or not isinstance(changes, Mapping) or set(KINDS) & {*keys, *changes}:
        return changes
    merged = dict(keys)
    for name, value in changes.items():
        key = canonical_key(name)
        spellings = [
            each for each in merged if each == name or (not are_regions and canonical_key(each) == key)
        ]
        spelling = spellings[0] if spellings else name
        if value is None:
            merged.pop(spelling, None)
            continue
        merged[spelling] = _merged(merged.get(spelling), value, key == "regions")
        if not are_regions and key in _LEVEL_KEYS:
            merged = {
                each: old
                for each, old in merged.items()
                if each == spelling or canonical_key(each) not in _LEVEL_KEYS
            }
    return merged


def axis_conflicts(scene: Scene) -> Iterator[Problem]:
    """Yield the mistakes between a scene's polarizations and dates and its other tables."""
    speckle = scene.speckle
    placed: cross_checks.Placed = {"targets": scene.targets, "ships": scene.ships}
    yield from cross_checks.looks_conflicts(speckle, scene.regions)
    yield from cross_checks.region_axis_conflicts(speckle, scene.regions)
    yield from cross_checks.channel_table_conflicts(speckle, scene.regions, placed)
    yield from cross_checks.presence_conflicts(speckle, placed)
    yield from cross_checks.shape_conflicts(scene.regions, scene.shapes, scene.changes)
    yield from interferometry_checks.wavelength_conflicts(
        speckle, scene.regions, scene.atmosphere, scene.terrain, scene.deformation, scene.output
    )
    yield from interferometry_checks.baseline_conflicts(speckle, scene.terrain)
    yield from interferometry_checks.deformation_conflicts(speckle, scene.deformation)
    yield from interferometry_checks.interferogram_conflicts(speckle, scene.output)
    yield from cross_checks.change_conflicts(speckle, scene.changes)
    yield from cross_checks.output_conflicts(speckle, scene.output)
    yield from processing_checks.processing_conflicts(speckle, scene.terrain, scene.output)
    if scene.output.format == processing_checks.SAFE:
        yield from processing_checks.product_conflicts(speckle, scene.terrain, scene.output)


def all_shapes(scene: Scene) -> list[ShapeSettings]:
    """Return a scene's shapes, and those of its changes."""
    return [*scene.shapes, *(change.shape for change in scene.changes if change.shape)]


def has_natural_shapes(scene: Scene) -> bool:
    return any(shape.is_natural for shape in all_shapes(scene))


def has_factors(scene: Scene) -> bool:
    return any(region.has_factors for region in scene.regions.values())


def has_baselines(scene: Scene) -> bool:
    return scene.speckle.date_count > 1 and bool(scene.terrain and scene.terrain.baselines)


def is_interferometric(scene: Scene) -> bool:
    """Return whether a stack has any of the keys of interferometry. Its render then holds their truth too."""
    coherence_images = [region.coherence and region.coherence.image for region in scene.regions.values()]
    keys = (
        has_baselines(scene),
        scene.deformation,
        scene.atmosphere and scene.atmosphere.stratified,
        scene.output.interferograms,
        *coherence_images,
    )
    return scene.speckle.date_count > 1 and any(keys)


def painted_claim(scene: Scene, shape: ShapeSettings) -> int | str:
    """Return the label that a shape paints, as the scene writes it."""
    if shape.label is None:
        return scene.regions[str(shape.region)].claims[0]
    return shape.label


def source_path(scene: Scene) -> Path | None:
    """Return the file that a scene was read from, if any."""
    return scene._source


def set_source_path(scene: Scene, path: Path) -> None:
    scene._source = path


def source_name(scene: Scene) -> str:
    """Return the name by which messages refer to a scene."""
    return str(scene._source or "scene")


def ranges_of(scene: Scene) -> tuple[Range, ...]:
    """Return the numbers of a scene that are drawn afresh for each sample."""
    if scene._template:
        return scene._template.ranges
    return ()


def picture_ranges(scene: Scene) -> list[Range]:
    """Return the folders that its means or its labels are drawn from. Their pictures' names start from `start_folder`."""
    return [each for each in ranges_of(scene) if each.kind == PICTURE]


def start_folder(scene: Scene) -> Path:
    """Return where the paths of a scene with ranges start."""
    assert scene._template
    return scene._template.folder


def sized_by_its_mean(scene: Scene) -> bool:
    """Return whether a scene with ranges leaves its grid's size to a mean image."""
    assert scene._template
    return not has_own_size(table_keys(scene._template.keys))


def drawn_value(scene: Scene, each: Range) -> Any:
    """Return what stands in the place of a range, in a scene that `drawn` has just returned."""
    return value_at(scene._given.keys, each.key_path)


def drawn(scene: Scene, value: Callable[[Range], Any]) -> Scene:
    """Return the scene with a value in place of each range."""
    if scene._template is None:
        return scene
    problems: list[Problem] = []
    keys = scene._template.filled(value, problems)
    if problems:
        raise report(source_name(scene), problems)
    with paths_from(scene._template.folder):
        result = parse(Scene, _DrawnKeys(keys), source_name(scene))
    result._source = scene._source
    return result
