"""Land-cover legends: each class's name, and illustrative C-band values for it."""

import re
from typing import NamedTuple


class Cover(NamedTuple):
    """A cover has a mean in dB, a Gamma shape, and the length of an exponential correlation in pixels.

    The mean is VV's, and `cross_db` is how far VH lies under it. `colour` is what a map would give it.
    """

    mean_db: float
    shape: float
    length: float
    cross_db: float = 6.5
    colour: str = ""


_WATER = Cover(-22, 12, 12, 8, "#4a8fd0")
_SNOW = Cover(-14, 10, 8, 9, "#f2f8fa")
_BARE = Cover(-17, 5, 6, 9, "#b9ab96")
_FOREST = Cover(-7.5, 6, 2, 6, "#2f7a3d")
_SHRUB = Cover(-10.5, 7, 3, colour="#9aa84e")
_GRASS = Cover(-13, 10, 5, colour="#b5d98a")
_CROPS = Cover(-11, 4, 8, 7, "#e9cf68")
_WETLAND = Cover(-12, 3, 4, colour="#6cc0b4")
_SWAMP = Cover(-6.5, 5, 2, colour="#2a8c7c")
_MOSS = Cover(-15, 8, 5, 8, "#cfd0a4")
_BUILT = Cover(0, 0.8, 1.5, 9, "#cc3b33")
_ROAD = Cover(-17, 10, 4, 9, "#55555a")
_PARK = Cover(-9, 3, 2, colour="#e3b9b3")

#: Words in the name of a class, and the cover that they suggest. The first that matches wins: a "woody wetland"
#: is a swamp, and "water" must not claim "watermelons".
_BY_WORDS = (
    (r"mangroves?|swamps?|woody wetlands?|flooded (forests?|vegetation)", _SWAMP),
    (r"wetlands?|marsh\w*|\w*bogs?|fens?|reeds?", _WETLAND),
    (r"snow|ice|glaciers?", _SNOW),
    (r"water(s|bod\w+|courses?)?|seas?|oceans?|lakes?|rivers?|ponds?|reservoirs?|lagoons?|floods?", _WATER),
    (r"roads?|runways?|highways?|asphalt", _ROAD),
    (r"open space", _PARK),
    (
        r"built\w*|urban|city|cities|towns?|villages?|buildings?|developed|settlements?|residential|industrial",
        _BUILT,
    ),
    (r"artificial|impervious|suburb\w*", _BUILT),
    (r"sc?hrub\w*|scrub\w*|bush\w*|heath\w*|savannahs?|savannas?|rangelands?", _SHRUB),
    (r"\w*forests?|trees?|woods?|woodlands?|orchards?|plantations?|conifer\w*|deciduous|evergreen", _FOREST),
    (
        r"crop\w*|agricultur\w*|arable|cultivated|farm\w*|fields?|vineyards?|corn|maize|wheat|barley|rice|soy\w*",
        _CROPS,
    ),
    (r"stubble", _CROPS),
    (r"grass\w*|pastures?|meadows?|hay|herbaceous", _GRASS),
    (r"bare\w*|barren|sands?|deserts?|rocks?|soil|beach\w*|dunes?|fallow|sparse\w*", _BARE),
    (r"open spaces with little|mines?|quarr(y|ies)|dumps?|scree", _BARE),
    (r"moss\w*|lichens?|tundra", _MOSS),
)

LEGENDS = {
    "worldcover": {
        10: ("tree_cover", _FOREST),
        20: ("shrubland", _SHRUB),
        30: ("grassland", _GRASS),
        40: ("cropland", _CROPS),
        50: ("built_up", _BUILT),
        60: ("bare_or_sparse", _BARE),
        70: ("snow_and_ice", _SNOW),
        80: ("permanent_water", _WATER),
        90: ("herbaceous_wetland", _WETLAND),
        95: ("mangroves", _SWAMP),
        100: ("moss_and_lichen", _MOSS),
    },
    "nlcd": {
        11: ("open_water", _WATER),
        12: ("ice_and_snow", _SNOW),
        21: ("developed_open_space", _PARK),
        22: ("developed_low", Cover(-5, 1.5, 1.5, 7.5)),
        23: ("developed_medium", Cover(-1, 1, 1.5, 9)),
        24: ("developed_high", Cover(3, 0.7, 1.5, 11)),
        31: ("barren_land", _BARE),
        41: ("deciduous_forest", _FOREST),
        42: ("evergreen_forest", Cover(-8.5, 6, 2)),
        43: ("mixed_forest", Cover(-8, 6, 2)),
        51: ("dwarf_scrub", Cover(-12, 7, 3)),
        52: ("shrub_and_scrub", _SHRUB),
        71: ("grassland", _GRASS),
        72: ("sedge", _GRASS),
        73: ("lichens", _MOSS),
        74: ("moss", _MOSS),
        81: ("pasture_and_hay", Cover(-12.5, 8, 6)),
        82: ("cultivated_crops", _CROPS),
        90: ("woody_wetlands", _SWAMP),
        95: ("herbaceous_wetlands", _WETLAND),
    },
}


def is_water(cover: Cover | None) -> bool:
    return cover is _WATER


def names_water(name: str) -> bool:
    """Say whether a class's or a region's name is that of open water."""
    return is_water(cover_for(name))


def cover_for(name: str) -> Cover | None:
    """Return the values for a class, if its name is a known kind of ground.

    >>> cover_for("Open Water").mean_db, cover_for("Watermelons"), cover_for("Non-forest")
    (-22, None, None)
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_\d]+", " ", name).lower()
    words = re.sub(r"\b(non?|not) ?\w+", "", words)
    return next((cover for pattern, cover in _BY_WORDS if re.search(rf"\b({pattern})\b", words)), None)
