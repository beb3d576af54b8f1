"""Checking a scene's tables against each other, and filling in the defaults that one gives another.

`scene_conflicts` sees raw keys, which may be wrong in any way. It passes over a mistake within one table, as that
table reports it. The checks against polarizations and dates come afterwards, on tables that are each sound.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from specklesim.base.settings import Problem, Settings, table_keys
from specklesim.errors import InputError, plain_name, suggest
from specklesim.scene.channel_tables import in_channel_order
from specklesim.scene.object_tables import ShipSettings, TargetSettings
from specklesim.scene.processing_checks import take_product_dates
from specklesim.scene.raster_keys import as_mean, names_image
from specklesim.scene.region_table import (
    REST,
    RegionSettings,
    label_setting,
    mean_matrix,
    mean_setting,
    season,
)
from specklesim.scene.shapes import NATURAL_TYPES, ShapeSettings
from specklesim.scene.tables import GridSettings, OutputSettings, SpeckleSettings
from specklesim.scene.terrain_tables import TerrainSettings
from specklesim.scene.time_tables import ChangeSettings
from specklesim.scene.vector_grid import keys_over
from specklesim.speckle.response import MAX_SENSOR_LOOKS

MAX_REGIONS = 10_000
MAX_SHAPES = 100_000
#: The size of the grid of a mosaic or of natural shapes, unless the scene gives one.
ENDLESS_SIDE = 1_000_000


def claimed_twice(label: int | str, owner: str) -> str:
    return f'label {label} already belongs to region "{owner}"; give each label to one region'


def _as_list(labels: Any) -> list[Any]:
    if isinstance(labels, list | tuple):
        return list(labels)
    return [labels]


def has_own_size(keys: Mapping[str, Any]) -> bool:
    return bool(table_keys(keys.get("grid")).keys() & {"labels", "width", "height"})


def _size_from_mean_image(keys: dict[str, Any]) -> None:
    """Give a grid that has no size of its own that of the first mean image."""
    if has_own_size(keys):
        return
    grid = table_keys(keys.get("grid"))
    for region in keys.get("regions", {}).values():
        mean = as_mean(table_keys(region))
        if not names_image(mean):
            continue
        try:
            with mean_setting(mean).open() as raster:
                height, width = raster.box.shape
        except ValidationError:  # reported under its own key
            height = width = 1
        keys["grid"] = grid | {"width": width, "height": height}
        return


def _grid_from_dem(keys: dict[str, Any]) -> Iterator[Problem]:
    """Make a grid that has no labels file and no size of its own cover the DEM."""
    grid = table_keys(keys.get("grid"))
    terrain = table_keys(keys.get("terrain"))
    if "dem" not in terrain or "labels" in grid or grid.keys() >= {"width", "height"}:
        return
    # Stand-ins, so that a mistake in another key is not also reported as a missing size.
    keys["grid"] = {"width": 1, "height": 1} | grid
    try:
        settings = GridSettings.model_validate(keys["grid"])
        settings = settings.model_copy(
            update={side: None for side in ("width", "height") if side not in grid}
        )
        dem = TerrainSettings.model_validate({key: terrain[key] for key in terrain.keys() & {"dem", "band"}})
        with dem.open() as raster:
            keys["grid"] = grid | keys_over(raster, settings)
    except ValidationError:  # reported under their own keys
        return
    except InputError as error:
        yield ("terrain", "dem"), str(error)


def _with_labels(regions: Mapping[str, Any]) -> dict[str, Any]:
    """Return the regions, where each that has no label of its own gets the lowest free one."""
    result = {name: table_keys(region) or region for name, region in regions.items()}
    tables = [each for each in result.values() if isinstance(each, dict)]
    taken = {str(label) for table in tables for label in _as_list(table.get("label"))}
    free = (label for label in itertools.count(1) if str(label) not in taken)
    for table in tables:
        if str(table.get("label", REST)).lower() == REST:
            table["label"] = next(free)
    return result


def _prepare_mosaic(keys: dict[str, Any]) -> Iterator[Problem]:
    """Fill in the size and the labels, which a mosaic does not need, and check the regions that it names."""
    grid = table_keys(keys.get("grid"))
    if "labels" in grid:
        yield ("mosaic",), "it draws the labels itself; remove it, or remove grid.labels"
    keys["grid"] = {"width": ENDLESS_SIDE, "height": ENDLESS_SIDE} | grid
    regions = _with_labels(keys.get("regions", {}))
    keys["regions"] = regions

    mosaic = table_keys(keys["mosaic"])
    weights = mosaic.get("weights")
    if not isinstance(weights, Mapping):
        weights = {}
    named = [("weights", name) for name in weights]
    roads = None
    if "roads" in mosaic:
        roads = str(mosaic["roads"])
        named.append(("roads", roads))
    for key, name in named:
        if name not in regions:
            yield ("mosaic", key), f'must name a region, and "{name}" is none; {suggest(str(name), regions)}'
    if regions and not any(weights.get(name, name != roads) for name in regions):
        yield ("mosaic",), "no region is left for the fields; add one, or give one a weight above 0"


def _prepare_natural_shapes(keys: dict[str, Any]) -> None:
    """Make the grid endless if it has natural shapes, and nothing gives it a size."""
    shapes = [*_as_list(keys.get("shapes")), *_as_list(keys.get("changes"))]
    is_natural = any(plain_name(str(table_keys(each).get("type"))) in NATURAL_TYPES for each in shapes)
    if is_natural and not has_own_size(keys):
        keys["grid"] = {"width": ENDLESS_SIDE, "height": ENDLESS_SIDE} | table_keys(keys.get("grid"))


def _list_conflicts(keys: dict[str, Any], key: str) -> Iterator[Problem]:
    """Take a table in single brackets, such as `[shapes]`, as a list of one. Refuse a list past the limit unread."""
    entries = keys.get(key)
    if isinstance(entries, Mapping):
        keys[key] = [entries]
    elif isinstance(entries, list | tuple) and len(entries) > MAX_SHAPES:
        yield (key,), f"there are more than the limit of {MAX_SHAPES:,}; use a labels file or a density"
        del keys[key]


def _complex_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
    output = table_keys(keys.get("output"))
    forms_interferograms = output.get("interferograms", False) is not False
    is_complex = plain_name(str(output.get("quantity", "complex" * forms_interferograms))) == "complex"
    if not is_complex and "rounding" not in table_keys(keys.get("speckle")):
        return
    try:
        speckle = SpeckleSettings.model_validate(keys.get("speckle", {}))
    except ValidationError:
        return
    rounded = speckle.rounding.of if speckle.rounding else None
    one_look = f"complex data has one look, not {speckle.looks:g}; set looks = 1, or use"
    if is_complex and speckle.looks != 1:
        yield ("output", "quantity"), f"{one_look} intensity"
    if rounded == "complex" and speckle.looks != 1:
        yield ("speckle", "rounding", "of"), f"{one_look} amplitude"
    if is_complex and rounded not in (None, "complex"):
        yield ("speckle", "rounding", "of"), f'the output is complex, so write "complex" for "{rounded}"'


def _label_conflicts(regions: Mapping[str, Any]) -> Iterator[Problem]:
    owners: dict[int | str, str] = {}
    for name, region in regions.items():
        keys = table_keys(region)
        key_path = ("regions", name, "label")
        if "label" not in keys:
            is_misspelt = any(key.startswith("la") for key in keys)  # which is reported as that
            if keys and len(regions) > 1 and not is_misspelt:
                yield key_path, 'missing; with several regions, each needs a label or "rest"'
            continue
        try:
            labels = _as_list(label_setting(keys["label"]))
        except InputError:
            continue
        for label in labels:
            owner = owners.setdefault(label, name)
            if owner != name:
                yield key_path, claimed_twice(label, owner)


def _region_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
    regions = keys.get("regions", {})
    if not regions:
        yield ("regions",), f"missing; add at least one, such as {RegionSettings.example}"
        return
    if len(regions) > MAX_REGIONS:
        yield ("regions",), f"there are more than the limit of {MAX_REGIONS:,}; merge some"
        keys["regions"] = {}
        return
    yield from _label_conflicts(regions)
    if table_keys(keys.get("speckle")).keys() & {"response", "sensor"}:
        return
    for name, region in regions.items():
        if "response" in table_keys(region):
            text = "it replaces the sensor's, so set response or sensor in [speckle] too"
            yield ("regions", name, "response"), text


def scene_conflicts(keys: dict[str, Any]) -> Iterator[Problem]:
    """Yield the mistakes between a scene's tables. It also fills into `keys` what one table implies for another."""
    regions_are_a_table = isinstance(keys.get("regions", {}), Mapping)
    if regions_are_a_table:
        _size_from_mean_image(keys)
        yield from _grid_from_dem(keys)
        if "mosaic" in keys:
            yield from _prepare_mosaic(keys)
        _prepare_natural_shapes(keys)
    if "grid" not in keys:
        yield ("grid",), "missing; add [grid] with width and height, or with a labels file"
    for key in ("shapes", "targets", "ships", "changes", "deformation"):
        yield from _list_conflicts(keys, key)
    yield from _complex_conflicts(keys)
    take_product_dates(keys)
    if regions_are_a_table:
        yield from _region_conflicts(keys)


_MATRIX_KEYS = ("scattering", "covariance", "copolar")


def looks_conflicts(speckle: SpeckleSettings, regions: Mapping[str, RegionSettings]) -> Iterator[Problem]:
    looks = speckle.looks
    channels = speckle.channel_count
    if looks < channels - 1 and looks != int(looks):
        text = f"{channels} channels have no Wishart law at {looks:g} looks; use an integer, or any over {channels - 1}"
        yield ("speckle", "looks"), text
    has_coherence = speckle.date_count > 1 and any(region.coherence for region in regions.values())
    if has_coherence and not 1 <= looks <= MAX_SENSOR_LOOKS:
        yield ("speckle", "looks"), f"with coherence between dates it must be from 1 to {MAX_SENSOR_LOOKS}"


def _region_problems(region: RegionSettings, speckle: SpeckleSettings) -> Iterator[tuple[str, str]]:
    polarizations = speckle.polarizations or ()
    try:
        mean_matrix(region.model_copy(update=dict.fromkeys(_MATRIX_KEYS)), polarizations)
    except InputError as error:
        yield "mean" if region.mean else "mean_db", str(error)
        return
    for key in _MATRIX_KEYS:
        try:
            if getattr(region, key):
                mean_matrix(region, polarizations)
        except InputError as error:
            yield key, str(error)
    try:
        season(region, polarizations, speckle.date_count)
    except InputError as error:
        yield "offsets_db", str(error)


def region_axis_conflicts(
    speckle: SpeckleSettings, regions: Mapping[str, RegionSettings]
) -> Iterator[Problem]:
    for name, region in regions.items():
        tables = isinstance(region.mean, dict) or isinstance(region.mean_db, dict)
        if tables or region.offsets_db or any(getattr(region, key) for key in _MATRIX_KEYS):
            for key, text in _region_problems(region, speckle):
                yield ("regions", name, key), text
        for key, entries in region.wind.lists.items() if region.wind else ():
            if len(entries) != speckle.date_count:
                text = f"it has {len(entries)} entries, and speckle.dates has {speckle.date_count}; give one for each date"
                yield ("regions", name, "wind", key), text


def _tables_by_channel(
    value: Any, *key_path: str | int
) -> Iterator[tuple[tuple[str | int, ...], dict[str, Any]]]:
    """Yield each table by channel that is this value or lies within it, with its key path."""
    if isinstance(value, dict):
        yield key_path, value
    elif isinstance(value, Settings):
        for key, inner in value:
            yield from _tables_by_channel(inner, *key_path, key)


#: What a scene puts at given positions, by the name of its table.
Placed = Mapping[str, Sequence[TargetSettings | ShipSettings]]


def channel_table_conflicts(
    speckle: SpeckleSettings, regions: Mapping[str, RegionSettings], placed: Placed
) -> Iterator[Problem]:
    """Yield the tables of factors, targets and ships that name other channels than the scene's."""
    tables: list[tuple[tuple[str | int, ...], dict[str, Any]]] = [
        ((key, number, "power_db"), each.power_db)
        for key, entries in placed.items()
        for number, each in enumerate(entries)
        if isinstance(each.power_db, dict)
    ]
    for name, region in regions.items():
        for key in ("variation", "parcels", "incidence_slope", "targets", "ships"):
            tables += _tables_by_channel(getattr(region, key), "regions", name, key)
    for key_path, table in tables:
        try:
            in_channel_order(table, speckle.polarizations or ())
        except InputError as error:
            yield key_path, str(error)


def _region_names_of(
    shape: ShapeSettings, regions: Mapping[str, RegionSettings]
) -> Iterator[tuple[str, str]]:
    named = {
        "region": [shape.region] * (shape.region is not None),
        "over": shape.over,
        "spreads_from": shape.spreads_from,
    }
    for key, names in named.items():
        for name in names or ():
            if name not in regions:
                yield key, f'must name a region, and "{name}" is none; {suggest(str(name), regions)}'
    if shape.region in regions and regions[str(shape.region)].label == REST:
        yield (
            "region",
            f'"{shape.region}" has no label of its own to paint; give it one, or give the shape a label',
        )


def shape_conflicts(
    regions: Mapping[str, RegionSettings], shapes: Sequence[ShapeSettings], changes: Sequence[ChangeSettings]
) -> Iterator[Problem]:
    for table, entries in (("shapes", shapes), ("changes", [change.shape for change in changes])):
        for number, shape in enumerate(entries):
            for key, text in _region_names_of(shape, regions) if shape else ():
                yield (table, number, key), text


def change_conflicts(speckle: SpeckleSettings, changes: Sequence[ChangeSettings]) -> Iterator[Problem]:
    if changes and speckle.date_count == 1:
        yield (
            ("changes",),
            "a change needs two dates or more; set dates in [speckle], or paint it with [[shapes]]",
        )
        return
    yield from presence_conflicts(speckle, {"changes": changes})


def presence_conflicts(
    speckle: SpeckleSettings, tables: Mapping[str, Sequence[TargetSettings | ShipSettings | ChangeSettings]]
) -> Iterator[Problem]:
    """Yield the entries whose `since` and `until` leave them no date."""
    for key, entries in tables.items():
        for number, each in enumerate(entries):
            if not speckle.dates_from(each.since, each.until):
                calendar = speckle.calendar
                text = (
                    f"it holds on none of the scene's {len(calendar)} dates, from {calendar[0]} to {calendar[-1]}; "
                    "correct since or until"
                )
                yield (key, number), text


def output_conflicts(speckle: SpeckleSettings, output: OutputSettings) -> Iterator[Problem]:
    if output.quantity != "covariance":
        return
    if speckle.channel_count == 1:
        text = (
            'a covariance needs two polarizations or "quad"; set polarizations in [speckle], or use intensity'
        )
        yield ("output", "quantity"), text
    if speckle.rounding:
        yield (
            ("speckle", "rounding"),
            "a rounded covariance would be no covariance; remove it, or use another quantity",
        )
