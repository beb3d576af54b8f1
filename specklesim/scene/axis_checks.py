"""Mistakes between a scene's polarizations and dates and its other tables, each of which is sound by itself."""

from collections.abc import Iterator, Mapping, Sequence

from specklesim.base.settings import Problem
from specklesim.errors import InputError
from specklesim.scene.region_channels import mean_matrix, season
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.tables import OutputSettings, SpeckleSettings
from specklesim.scene.time_tables import AtmosphereSettings, ChangeSettings
from specklesim.speckle.sensor_looks import MAX_SENSOR_LOOKS

_MATRIX_KEYS = ("scattering", "covariance", "copolar")


def looks_conflicts(speckle: SpeckleSettings, regions: Mapping[str, RegionSettings]) -> Iterator[Problem]:
    looks = speckle.looks
    channels = speckle.channel_count
    if looks < channels - 1 and looks != int(looks):
        text = f"{channels} channels have no Wishart law at {looks:g} looks; use a whole number, or any over {channels - 1}"
        yield ("speckle", "looks"), text
    is_coherent = speckle.date_count > 1 and any(region.coherence for region in regions.values())
    if is_coherent and not 1 <= looks <= MAX_SENSOR_LOOKS:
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


def wavelength_conflicts(
    speckle: SpeckleSettings, regions: Mapping[str, RegionSettings], atmosphere: AtmosphereSettings | None
) -> Iterator[Problem]:
    moves = any(region.velocity for region in regions.values())
    if (moves or atmosphere) and speckle.wavelength is None:
        text = "missing; velocity and [atmosphere] need it to give a phase. Sentinel-1's is 0.05546576 metres"
        yield ("speckle", "wavelength"), text


def change_conflicts(speckle: SpeckleSettings, changes: Sequence[ChangeSettings]) -> Iterator[Problem]:
    if changes and speckle.date_count == 1:
        yield (
            ("changes",),
            "a change needs two dates or more; set dates in [speckle], or paint it with [[shapes]]",
        )
        return
    calendar = speckle.calendar
    for number, change in enumerate(changes):
        if not speckle.dates_from(change.since, change.until):
            text = (
                f"it holds on none of the scene's {len(calendar)} dates, from {calendar[0]} to {calendar[-1]}; "
                "correct since or until"
            )
            yield ("changes", number), text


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
