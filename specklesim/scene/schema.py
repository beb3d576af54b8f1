"""The scene as a whole: its tables, and what they say of each other."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PrivateAttr, ValidationError, model_validator

from specklesim.errors import InputError, plain_name, suggest
from specklesim.scene.mean_image import as_mean, names_image
from specklesim.scene.mosaic import MosaicSettings
from specklesim.scene.ranges import Range, Template
from specklesim.scene.shapes import Shape
from specklesim.scene.tables import (
    REST,
    GridSettings,
    OutputSettings,
    Region,
    SpeckleSettings,
    label_setting,
    mean_setting,
)
from specklesim.scene.targets import Target
from specklesim.settings import (
    BASE_FOLDER,
    Problem,
    Seed,
    Settings,
    invalid,
    parse,
    problems_of,
    report,
    table_keys,
    whole,
)

FORMAT_VERSION = 1
MAX_REGIONS = 10_000
MAX_SHAPES = 100_000
#: Tables and lists in each other. No scene needs half as many.
MAX_DEPTH = 32
#: The size of a mosaic's grid, unless the scene gives one.
MOSAIC_SIDE = 1_000_000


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


def _claims(regions: Mapping[Any, Any]) -> Iterator[Problem]:
    owners: dict[Any, Any] = {}
    for name, region in regions.items():
        keys = table_keys(region)
        if "label" not in keys:
            if keys and len(regions) > 1 and not any(key.startswith("la") for key in keys):
                yield (
                    ("regions", name, "label"),
                    'missing; with several regions, each needs a label or "rest"',
                )
            continue
        with suppress(InputError):
            claimed = label_setting(keys["label"])
            for label in claimed if isinstance(claimed, tuple) else [claimed]:
                if owners.setdefault(label, name) != name:
                    yield ("regions", name, "label"), claimed_twice(label, owners[label])


def _size_from_mean_image(keys: dict[str, Any], regions: Any) -> None:
    """A grid with no size of its own takes that of the first mean image."""
    grid = table_keys(keys.get("grid"))
    if not isinstance(regions, Mapping) or grid.keys() & {"labels", "width", "height"}:
        return
    for region in map(table_keys, regions.values()):
        if names_image(as_mean(region)):
            try:
                with mean_setting(as_mean(region)).open() as raster:
                    height, width = raster.box.shape
            except ValidationError:  # reported under its own key
                height = width = 1
            keys["grid"] = grid | {"width": width, "height": height}
            return


def _prepare_mosaic(keys: dict[str, Any], regions: Mapping[str, Any]) -> Iterator[Problem]:
    """A mosaic needs no size and no labels, so fill them in; and check the regions that it names."""
    grid, mosaic = table_keys(keys.get("grid")), table_keys(keys["mosaic"])
    if "labels" in grid:
        yield ("mosaic",), "it draws the labels itself; remove it, or remove grid.labels"
    keys["grid"] = {"width": MOSAIC_SIDE, "height": MOSAIC_SIDE} | grid
    tables = {name: table_keys(region) or region for name, region in regions.items()}
    unlabelled = [
        each
        for each in tables.values()
        if isinstance(each, dict) and str(each.get("label", REST)).lower() == REST
    ]
    given = [each.get("label") for each in tables.values() if isinstance(each, dict)]
    taken = {str(label) for each in given for label in (each if isinstance(each, list | tuple) else [each])}
    for region, label in zip(
        unlabelled, (n for n in itertools.count(1) if str(n) not in taken), strict=False
    ):
        region["label"] = label
    keys["regions"] = tables
    weights = mosaic["weights"] if isinstance(mosaic.get("weights"), Mapping) else {}
    roads = str(mosaic["roads"]) if "roads" in mosaic else None
    for key, name in [("weights", name) for name in weights] + [("roads", roads)] * (roads is not None):
        if name not in regions:
            yield ("mosaic", key), f'must name a region, and "{name}" is none; {suggest(str(name), regions)}'
    if regions and not any(weights.get(name, name != roads) for name in regions):
        yield ("mosaic",), "no region is left for the fields; add one, or give one a weight above 0"


def claimed_twice(label: int | str, owner: str) -> str:
    return f'label {label} already belongs to region "{owner}"; give each label to one region'


class Scene(Settings):
    """A scene, from the same keys as a scene file. Paths are relative to the current folder.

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
    regions: dict[str, Region]
    shapes: tuple[Shape, ...] = ()
    targets: tuple[Target, ...] = ()

    _source: Path | None = PrivateAttr(None)
    #: Set if some numbers are ranges. The fields then hold one value from within each.
    _template: Template | None = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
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
        for keys in template.trials()[::-1] if template.ranges else [template.keys]:
            try:
                scene = handler(keys)
            except ValidationError as error:
                said = {at for at, _ in problems}
                problems += [(at, text) for at, text in problems_of(error) if at not in said]
        if problems:
            raise invalid(problems)
        scene._template = template if template.ranges else None
        return scene

    @classmethod
    def conflicts(cls, keys: dict[str, Any]) -> Iterator[Problem]:
        regions = keys.get("regions", {})
        _size_from_mean_image(keys, regions)
        if "mosaic" in keys and isinstance(regions, Mapping):
            yield from _prepare_mosaic(keys, regions)
            regions = keys.get("regions", {})
        if "grid" not in keys:
            yield ("grid",), "missing; add [grid] with width and height, or with a labels file"
        for key in ("shapes", "targets"):
            if isinstance(keys.get(key), Mapping):
                keys[key] = [keys[key]]
            elif isinstance(keys.get(key), list | tuple) and len(keys[key]) > MAX_SHAPES:
                yield (
                    (key,),
                    f"there are more than the limit of {MAX_SHAPES:,}; use a labels file or a density",
                )
                del keys[key]
        if plain_name(str(table_keys(keys.get("output")).get("quantity"))) == "complex":
            with suppress(ValidationError):
                if (looks := SpeckleSettings.model_validate(keys.get("speckle", {})).looks) != 1:
                    yield (
                        ("output", "quantity"),
                        f"complex data has one look, not {looks:g}; set looks = 1, or use intensity",
                    )
        if not isinstance(regions, Mapping):
            return
        if not regions:
            yield ("regions",), f"missing; add at least one, such as {Region.example}"
        elif len(regions) > MAX_REGIONS:
            yield ("regions",), f"there are more than the limit of {MAX_REGIONS:,}; merge some"
            keys["regions"] = {}
        else:
            yield from _claims(regions)
            if not table_keys(keys.get("speckle")).keys() & {"response", "sensor"}:
                for name in (name for name, region in regions.items() if "response" in table_keys(region)):
                    yield (
                        ("regions", name, "response"),
                        "it replaces the sensor's, so set response or sensor in [speckle] too",
                    )


def source_name(scene: Scene) -> str:
    """How messages refer to a scene."""
    return str(scene._source or "scene")


def drawn(scene: Scene, value: Callable[[Range], Any]) -> Scene:
    """The scene with a value in place of each range."""
    if scene._template is None:
        return scene
    token = BASE_FOLDER.set(scene._template.folder)
    try:
        result = parse(Scene, scene._template.filled(value), source_name(scene))
    finally:
        BASE_FOLDER.reset(token)
    result._source = scene._source
    return result


def variants(scene: Scene) -> list[Scene]:
    """The scene, and draws of it among which every option of every choice appears."""
    if scene._template is None:
        return [scene]
    most = max((len(each.values) for each in scene._template.ranges if each.kind == "choice"), default=0)
    shares = [(index + 0.5) / most for index in range(most)]
    return [scene, *(drawn(scene, partial(Range.at, share=share)) for share in shares)]
