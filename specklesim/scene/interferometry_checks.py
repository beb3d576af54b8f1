"""Checking a scene's baselines, sources and interferograms against its dates and its sensor."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from specklesim.base.settings import Problem
from specklesim.scene.interferometry_tables import DeformationSettings
from specklesim.scene.region_table import RegionSettings
from specklesim.scene.tables import OutputSettings, SpeckleSettings
from specklesim.scene.terrain_tables import TerrainSettings
from specklesim.scene.time_tables import AtmosphereSettings

#: Each pair has four files and their headers. This joins a thousand dates to three neighbours each, or 77 dates to all others.
MAX_PAIRS = 3000


def wavelength_conflicts(
    speckle: SpeckleSettings,
    regions: Mapping[str, RegionSettings],
    atmosphere: AtmosphereSettings | None,
    terrain: TerrainSettings | None,
    sources: Sequence[DeformationSettings],
    output: OutputSettings,
) -> Iterator[Problem]:
    users = {
        "velocity": any(region.velocity for region in regions.values()),
        "[atmosphere]": atmosphere,
        "baselines": terrain and terrain.baselines,
        "[[deformation]]": sources,
        "interferograms": output.interferograms,
    }
    if any(users.values()) and speckle.wavelength is None:
        names = " and ".join(name for name, is_set in users.items() if is_set)
        text = f"missing; the phase of {names} needs it. Name a sensor, or write it in metres: Sentinel-1's is 0.05546576"
        yield ("speckle", "wavelength"), text


def baseline_conflicts(speckle: SpeckleSettings, terrain: TerrainSettings | None) -> Iterator[Problem]:
    if terrain and isinstance(terrain.baselines, tuple) and len(terrain.baselines) != speckle.date_count:
        text = (
            f"it has {len(terrain.baselines)} entries, and speckle.dates has {speckle.date_count}; "
            "give one for each date, with 0 for the first, or write { rms = 60 }"
        )
        yield ("terrain", "baselines"), text


def day_of(when: date | int, speckle: SpeckleSettings) -> int:
    """Return the days from the scene's first date to a date, or to the one that has this number from 1."""
    if isinstance(when, int):
        return speckle.days[when - 1]
    return (when - speckle.calendar[0]).days


def deformation_conflicts(
    speckle: SpeckleSettings, sources: Sequence[DeformationSettings]
) -> Iterator[Problem]:
    count = speckle.date_count
    if sources and count == 1:
        yield ("deformation",), "it shows only between two dates or more; set dates in [speckle]"
        return
    for number, source in enumerate(sources):
        past_last = [
            key
            for key in ("since", "until")
            if isinstance(when := getattr(source, key), int) and when > count
        ]
        for key in past_last:
            yield (
                ("deformation", number, key),
                f"the scene has {count} dates; give a number up to that, or a date",
            )
        if (
            source.until
            and not past_last
            and day_of(source.until, speckle) < day_of(source.since or 1, speckle)
        ):
            yield ("deformation", number, "until"), "it ends before it starts; correct since or until"


def date_pairs(dates: int, neighbours: int) -> list[tuple[int, int]]:
    """List the pairs of a network in which each date is joined to so many of those that follow it."""
    return [
        (earlier, later)
        for earlier in range(dates)
        for later in range(earlier + 1, min(earlier + 1 + neighbours, dates))
    ]


def interferogram_conflicts(speckle: SpeckleSettings, output: OutputSettings) -> Iterator[Problem]:
    if not output.interferograms:
        return
    key = ("output", "interferograms")
    if speckle.date_count == 1:
        yield key, "they need two dates or more; set dates in [speckle]"
    if output.quantity != "complex":
        yield (
            key,
            f'they are formed from complex images, not from {output.quantity}; write quantity = "complex"',
        )
    count = len(date_pairs(speckle.date_count, output.interferograms.neighbours))
    if count > MAX_PAIRS:
        yield (*key, "neighbours"), f"it makes {count:,} pairs, past the limit of {MAX_PAIRS:,}; lower it"
